"""The library's one cache of compiled programs.

A user makes a new `lambda` for each data set, or keeps one function and changes what it reads.
Caching by identity would compile the first at every call, and give the second a stale answer. So
each call traces the function. The trace is the key, and the arrays that it reads are arguments.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxspec._tracing import bits, scope
from jaxspec._tracing.describe import Incomparable, describe, digest
from jaxspec._tracing.hoisting import evaluate, lift_constants, trace
from jaxspec._tracing.leaves import is_data, is_staging, is_transformed, lane_counts, split_data

P = ParamSpec("P")
T = TypeVar("T")

# The programs of one problem hold 1,000 to 3,000 memory mappings, and Linux ends a process that
# asks for more than 65,530. Above this many, only the fewest entries are kept.
_MAX_MAPPINGS = 10_000
_MIN_ENTRIES, _MAX_ENTRIES = 4, 32


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A function of its constants and arguments."""

    run: Callable[..., Any]
    key: Hashable | None = None  # None if what is compiled from it must not be used again
    arrays: Sequence[tuple[np.ndarray, bytes]] = ()  # those inside it, with their digests


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Captured:
    """A function as a pytree, to pass to one that is `compiled`."""

    program: Program
    constants: list[Any]

    def __call__(self, *args: Any) -> Any:
        return self.program.run(self.constants, *args)


# In float32 mode JAX reads its own copy of a float64 NumPy array for as long as any trace holds
# that copy, and so misses a change in place. No kept trace holds one. But a dropped trace may, and
# it lingers in reference cycles. This is set from such a drop until the next call collects them.
_may_hide_changes = threading.Event()


def capture(function: Callable[..., Any], *example: Any) -> Captured:
    """Return a function as it is at this moment, for arguments like these."""
    if _may_hide_changes.is_set():
        _may_hide_changes.clear()
        gc.collect()
    if jax.config.values["jax_disable_jit"]:
        return uncached(function)
    closed, treedef = trace(function, *example)
    jaxpr, constants = lift_constants(closed)
    try:
        description, arrays = describe(jaxpr)
    except Incomparable:
        return uncached(function)
    digests = tuple(map(digest, arrays))
    run = scope.as_users(functools.partial(evaluate, jaxpr, treedef))
    key = description, treedef, digests
    return Captured(Program(run, key, list(zip(arrays, digests, strict=True))), constants)


def uncached(function: Callable[..., Any]) -> Captured:
    """Return a function that is traced only where it is used. Nothing compiled from it is kept."""
    return Captured(Program(scope.as_users(lambda constants, *args: function(*args))), [])


@dataclasses.dataclass
class _Entry:
    """What has been compiled for one key."""

    functions: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    arrays: list[tuple[np.ndarray, bytes]] = dataclasses.field(default_factory=list)

    def is_intact(self) -> bool:
        """Return whether the arrays in its traces are unchanged. JAX may lower those again."""
        return all(digest(array) == old for array, old in self.arrays)


_entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


def _find(key: Hashable) -> _Entry:
    """Return the entry for a key. A new one takes the room of those that were used longest ago."""
    with _lock:
        entry = _entries.get(key)
        if entry is None or not entry.is_intact():
            entry = _entries[key] = _Entry()
            _entries.move_to_end(key)
            while len(_entries) > _MIN_ENTRIES and _is_full():
                _entries.popitem(last=False)
        _entries.move_to_end(key)
    return entry


def _is_full() -> bool:
    try:
        mappings = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # Only Linux has that file, and that limit.
        mappings = 0
    return len(_entries) > _MAX_ENTRIES or mappings > _MAX_MAPPINGS


class Runner(NamedTuple):
    """Compiles and runs functions of one call's arguments."""

    entry: _Entry
    data: list[Any]
    rebuild: Callable[[list[Any]], Any]  # makes the arguments from their data
    programs: list[Program]
    guards_callbacks: bool  # against a 64-bit mode that XLA's threads do not share

    @property
    def is_new(self) -> bool:
        """Whether nothing has been compiled for such a call."""
        return not self.entry.functions

    def __call__(self, function: Callable[..., Any], *arrays: Any, **options: Any) -> Any:
        """Return `function(*args, *arrays)`. `options` are those of `jax.jit`."""
        # Once the call returns, the user may change a NumPy input, or what a callback reads.
        return jax.block_until_ready(self._as_current(self._jitted(function, options), *arrays))

    @contextlib.contextmanager
    def compiling(self) -> Iterator[Callable[..., None]]:
        """Lend a function like this one that only compiles, in a thread. The block awaits all."""
        threads, jobs = concurrent.futures.ThreadPoolExecutor(), []

        def start(function: Callable[..., Any], *arrays: Any, **options: Any) -> None:
            lowered = self._as_current(self._jitted(function, options).lower, *arrays)
            jobs.append(threads.submit(_compile, lowered, _settings()))

        try:
            yield start
            for job in jobs:
                job.result()
        finally:
            threads.shutdown(wait=False)

    def _jitted(self, function: Callable[..., Any], options: dict[str, Any]) -> Any:
        def program(*arrays: Any) -> Any:
            # JAX traces again for new settings, and must then see the functions of that call.
            return _current.get()._trace(function, *arrays)

        if (key := (function, repr(options))) not in self.entry.functions:
            program.__name__ = function.__name__
            self.entry.functions[key] = jax.jit(program, **options)
        return self.entry.functions[key]

    def _as_current(self, function: Callable[..., T], *arrays: Any) -> T:
        token = _current.set(self)
        try:
            return function(self.data, *arrays)
        finally:
            _current.reset(token)

    def _trace(self, function: Callable[..., Any], *arrays: Any) -> Any:
        def of_arrays(data: list[Any], *rest: Any) -> Any:
            return function(*self.rebuild(data), *rest)

        self.entry.arrays += [each for program in self.programs for each in program.arrays]
        run = functools.partial(scope.run_own, of_arrays)
        if not self.guards_callbacks:
            return run(*arrays)
        # A rule may hold a callback too, so only the whole program shows them all.
        closed, treedef = trace(run, *arrays)
        outputs = jaxpr_as_fun(bits.without_rounding(closed))(*jax.tree.leaves(arrays))
        return treedef.unflatten(outputs)


_current: contextvars.ContextVar[Runner] = contextvars.ContextVar("runner")


def _settings() -> Any:
    """Return JAX's settings in this thread."""
    return jax.config.values, jax.sharding.get_abstract_mesh()


def _compile(lowered: jax.stages.Lowered, settings: Any) -> None:
    # Under other settings than the caller's, JAX would not find the program again.
    if _settings() == settings:
        lowered.compile()


def _leaf_key(leaf: Any) -> Any:
    if isinstance(leaf, Program):
        return leaf.key
    return getattr(leaf, "shape", ()) if is_data(leaf) else (type(leaf), leaf)


@contextlib.contextmanager
def bound(owner: Hashable, *args: Any) -> Iterator[Runner]:
    """Lend a runner of functions of `args`.

    Of `args`, arrays and floats are traced, and every other leaf is held static. A function of the
    user's must go through `capture` first. To `jax.jit`, `args` are one argument. The functions of
    one `owner` share an entry of the cache.
    """
    leaves, treedef = jax.tree.flatten(args)
    data, rebuild = split_data(args)
    if is_transformed() and not is_staging():  # There is no waiting for a tracer.
        data = [np.array(leaf) if _is_host_array(leaf) else leaf for leaf in data]
    programs = [leaf for leaf in leaves if isinstance(leaf, Program)]
    entry, is_kept = _Entry(), all(program.key is not None for program in programs)
    if is_kept:
        # With the shapes in the key, no entry gathers programs without end.
        entry = _find((owner, treedef, lane_counts(), *map(_leaf_key, leaves)))
    guards = (
        not is_kept
        and bits.is_scoped()
        and not is_transformed()
        and not jax.config.values["jax_disable_jit"]
    )
    try:
        yield Runner(entry, data, rebuild, programs, guards)
    finally:
        if not (is_kept or jax.enable_x64.value or is_staging()):
            _may_hide_changes.set()


def _is_host_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Like `jax.jit`, with the arguments treated as `bound` treats its own."""

    @functools.wraps(function)
    def flat(args: Any, kwargs: Any) -> T:
        return function(*args, **kwargs)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with bound(flat, args, kwargs) as run:
            return run(flat)

    return wrapper
