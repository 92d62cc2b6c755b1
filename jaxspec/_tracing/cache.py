"""The library's one cache of compiled programs.

An entry is found by a description of the call, and sees the call's own functions only while it is
traced. What JAX then keeps of them depends on what they hold:

- Most hold only operations, and their trace serves under any transformation.
- Custom rules and callbacks are Python code, which holds the user's objects. A plain call drops
  the rules from its trace, and reaches the callbacks through a relay.
  If a rule makes a new callback each time that it runs, the program is not kept.
- Under `grad` or `vmap` that code may yet be needed. It stays, and is checked before each reuse.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import gc
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxspec._tracing import callbacks, edit, scope
from jaxspec._tracing.hoisting import trace
from jaxspec._tracing.leaves import is_data, is_staging, is_transformed, split_data
from jaxspec._tracing.program import Behaviour, Program

P = ParamSpec("P")
T = TypeVar("T")

# Each compiled program holds memory mappings, of which a process may have only so many.
_MAX_ENTRIES = 64


class _Call(NamedTuple):
    """One call, but for its arrays."""

    run: Callable[..., Any]  # run(function, *arrays)
    programs: list[Program]


_current: contextvars.ContextVar[_Call] = contextvars.ContextVar("call")


class _Entry:
    """A `jit` of each function of whichever call is current. It holds no Python code of theirs."""

    def __init__(self) -> None:
        self.relay = callbacks.Relay()
        self.functions: dict[Hashable, Callable[..., Any]] = {}

    def jitted(self, function: Callable[..., Any], options: dict[str, Any]) -> Any:
        """Return the function, compiled with these options of `jax.jit`."""

        def program(*arrays: Any) -> Any:
            return self._trace(_current.get(), function, *arrays)

        if (key := (function, repr(options))) not in self.functions:
            program.__name__ = function.__name__
            self.functions[key] = jax.jit(program, **options)
        return self.functions[key]

    def _trace(self, call: _Call, function: Any, *arrays: Any) -> Any:
        return call.run(function, *arrays)

    def fits(self, call: _Call) -> bool:
        """Return whether it may serve a call that has its key."""
        return True


class _PythonRemoved(_Entry):
    """For a call that no transformation encloses. It keeps none of the user's Python code."""

    def _trace(self, call: _Call, function: Any, *arrays: Any) -> Any:
        closed, treedef = trace(functools.partial(call.run, function), *arrays)
        closed = edit.own_copy(closed, self._without_python)
        # Reference cycles hold the first trace, and so its constants: see `host` for the harm.
        gc.collect()
        return jax.tree.unflatten(treedef, jaxpr_as_fun(closed)(*jax.tree.leaves(arrays)))

    def _without_python(self, equation: Any) -> Any:
        params = {name: edit.without_rule(name, param) for name, param in equation.params.items()}
        if callable(params.get("callback")):
            params["callback"] = self.relay.stand_in(params["callback"])
        if any(params[name] is not param for name, param in equation.params.items()):
            equation = equation.replace(params=params)
        is_pure = equation.primitive.name == "pure_callback"
        return callbacks.in_any_thread(equation) if is_pure else equation


class _WithPython(_Entry):
    """For a call under `grad` or `vmap`. It keeps the Python code that it was traced with."""

    _held: tuple[list[Program], ...] = ()

    def _trace(self, call: _Call, function: Any, *arrays: Any) -> Any:
        if all(programs is not call.programs for programs in self._held):
            self._held += (call.programs,)
        return call.run(function, *arrays)

    def fits(self, call: _Call) -> bool:
        def whole(behaviour: Behaviour) -> Any:
            return behaviour.key, list(map(callbacks.identity, behaviour.callbacks))

        # What the old code reads may have changed since, and JAX may run it again.
        return all(
            whole(seen) == whole(new.behaviour)
            for programs in self._held
            for old, new in zip(programs, call.programs, strict=True)
            for seen in (old.behaviour, old.observe())
        )


_entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_busy: set[Hashable] = set()
_lock = threading.Lock()


@contextlib.contextmanager
def _entry(key: Hashable | None, make: Callable[[], _Entry], call: _Call) -> Iterator[_Entry]:
    """Lend the entry for a key, or a new one, with its relay set to the call's callbacks."""
    own = [each for program in call.programs for each in program.behaviour.callbacks]
    # The relay finds a callback by its first place among those of all the programs.
    identities = list(map(callbacks.identity, own))
    places = tuple(map(identities.index, identities))
    with _lock:
        # A relay serves one call at a time, so each thread that needs one gets its own entry.
        slot = next(s for n in itertools.count() if (s := (key, places, n)) not in _busy)
        if own:
            _busy.add(slot)
        entry = _entries.get(slot)
    try:
        if entry is None or not entry.fits(call):
            entry = make()
        entry.relay.current = own
        yield entry
    finally:
        with _lock:
            _busy.discard(slot)
            _entries.pop(slot, None)
            if entry is not None:
                entry.relay.current = ()
                if key is not None and entry.relay.is_complete:
                    _entries[slot] = entry
            if len(_entries) > _MAX_ENTRIES:
                _entries.popitem(last=False)


def _settings() -> Any:
    """Return JAX's settings in this thread."""
    return jax.config.values, jax.sharding.get_abstract_mesh()


def _compile(lowered: jax.stages.Lowered, settings: Any) -> None:
    # Under other settings than the caller's, JAX would not find the program again.
    if _settings() == settings:
        lowered.compile()


class Runner(NamedTuple):
    """Compiles and runs functions of one call's arguments."""

    entry: _Entry
    call: _Call
    data: list[Any]
    waits: bool  # for the answer

    @property
    def is_new(self) -> bool:
        """Whether nothing has been compiled for such a call."""
        return not self.entry.functions

    def __call__(self, function: Callable[..., Any], *arrays: Any, **options: Any) -> Any:
        """Return `function(*args, *arrays)`. `options` are those of `jax.jit`."""
        result = self._as_current(self.entry.jitted(function, options), *arrays)
        return jax.block_until_ready(result) if self.waits else result

    @contextlib.contextmanager
    def compiling(self) -> Iterator[Callable[..., None]]:
        """Lend a function like this one that only compiles, in a thread. The block awaits all."""
        threads, jobs = concurrent.futures.ThreadPoolExecutor(), []

        def start(function: Callable[..., Any], *arrays: Any, **options: Any) -> None:
            lowered = self._as_current(self.entry.jitted(function, options).lower, *arrays)
            jobs.append(threads.submit(_compile, lowered, _settings()))

        try:
            yield start
            for job in jobs:
                job.result()
        finally:
            threads.shutdown(wait=False)

    def _as_current(self, function: Callable[..., T], *arrays: Any) -> T:
        token = _current.set(self.call)
        try:
            return function(self.data, *arrays)
        finally:
            _current.reset(token)


def _leaf_key(leaf: Any) -> Any:
    if isinstance(leaf, Program):
        return leaf.behaviour.key
    return None if is_data(leaf) else (type(leaf), leaf)


def _is_host_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0


@contextlib.contextmanager
def bound(owner: Hashable, *args: Any) -> Iterator[Runner]:
    """Lend a runner of functions of `args`.

    Of `args`, arrays and floats are traced, and every other leaf is held static. A function of the
    user's must go through `capture` first. To `jax.jit`, `args` are one argument. The functions of
    one `owner` share an entry of the cache.
    """
    leaves, treedef = jax.tree.flatten(args)
    data, rebuild = split_data(leaves)

    def apply(function: Callable[..., Any], *arrays: Any) -> Any:
        def of_arrays(data: list[Any], *rest: Any) -> Any:
            return function(*jax.tree.unflatten(treedef, rebuild(data)), *rest)

        return scope.run_own(of_arrays, *arrays)

    programs = [leaf for leaf in leaves if isinstance(leaf, Program)]
    call = _Call(apply, programs)
    behaviours, staged = [program.behaviour for program in programs], is_staging()
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in data)
    # JAX may read a NumPy array in place after the call has returned, when the user is free
    # to change it. So wait for the answer, or else give JAX a copy.
    borrowed = any(map(_is_host_array, data)) and not staged
    if borrowed and traced:
        data = [np.array(leaf) if _is_host_array(leaf) else leaf for leaf in data]

    known = all(behaviour.key is not None for behaviour in behaviours)
    if not known and is_transformed() and not staged:
        gc.collect()  # The last such call's constants may linger: see `host`.
    kind = _Entry
    if any(each.holds_python for each in behaviours) and not jax.config.values["jax_disable_jit"]:
        kind = _WithPython if traced or (is_transformed() and not known) else _PythonRemoved
    key = (owner, kind, treedef, *map(_leaf_key, leaves)) if known else None
    waits = not traced and not staged and (borrowed or any(b.callbacks for b in behaviours))

    with _entry(key, kind, call) as entry:
        yield Runner(entry, call, data, waits)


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
