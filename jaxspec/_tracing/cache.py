"""The library's one cache of compiled programs.

An entry is found by a description of the call, and sees the call's own functions only while it is
traced. What JAX then keeps of them depends on what they hold:

- Most hold only operations, and their trace serves under any transformation.
- Custom rules and callbacks are Python code, which holds the user's objects. A plain call drops
  the rules from its trace, and reaches the callbacks through a relay.
- Under `grad` or `vmap` that code may yet be needed. It stays, and is checked before each reuse.
"""

import collections
import contextvars
import functools
import gc
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxspec._tracing import callbacks, edit, scope
from jaxspec._tracing.hoisting import trace
from jaxspec._tracing.leaves import is_data, is_staging, is_transformed, split_data
from jaxspec._tracing.program import Program

P = ParamSpec("P")
T = TypeVar("T")

# Each compiled program holds memory mappings, of which a process may have only so many.
_MAX_ENTRIES = 64


class _Call(NamedTuple):
    """One call, but for its data."""

    run: Callable[[list[Any]], Any]
    programs: list[Program]

    @property
    def callbacks(self) -> list[Any]:
        return [each for program in self.programs for each in program.behaviour.callbacks]


_current: contextvars.ContextVar[_Call] = contextvars.ContextVar("call")


class _Entry:
    """A `jit` of whichever call is current."""

    def __init__(self, name: str, body: Callable[[_Call, list[Any]], Any]) -> None:
        def program(data: list[Any]) -> Any:
            return body(_current.get(), data)

        program.__name__ = name
        self._jitted = jax.jit(program)

    def fits(self, call: _Call) -> bool:
        """Return whether it may serve a call that has its key."""
        return True

    def __call__(self, call: _Call, data: list[Any]) -> Any:
        token = _current.set(call)
        try:
            return self._jitted(data)
        finally:
            _current.reset(token)


class _WithoutPython(_Entry):
    """For programs that hold no Python code."""

    def __init__(self, name: str) -> None:
        super().__init__(name, lambda call, data: call.run(data))


class _PythonRemoved(_Entry):
    """For a call that no transformation encloses. It keeps none of the user's Python code."""

    def __init__(self, name: str) -> None:
        self._relay = callbacks.Relay()
        super().__init__(name, functools.partial(_remove_python, self._relay))

    def fits(self, call: _Call) -> bool:
        return not self._relay.ambiguous

    def __call__(self, call: _Call, data: list[Any]) -> Any:
        if not call.callbacks:
            return super().__call__(call, data)
        self._relay.current = call.callbacks
        try:
            return jax.block_until_ready(super().__call__(call, data))
        finally:
            self._relay.current = ()


def _remove_python(relay: callbacks.Relay, call: _Call, data: list[Any]) -> Any:
    def change(name: str, param: Any) -> Any:
        if name == "callback" and callable(param):
            return relay.stand_in(param, call.callbacks)
        return edit.without_rule(name, param)

    closed, treedef = trace(call.run, data)
    closed = edit.own_copy(closed, change)
    # Reference cycles hold the first trace, and so its constants: see `host` for the harm.
    gc.collect()
    return jax.tree.unflatten(treedef, jaxpr_as_fun(closed)(*data))


class _WithPython(_Entry):
    """For a call under `grad` or `vmap`. It keeps the Python code that it was traced with."""

    def __init__(self, name: str) -> None:
        held: list[list[Program]] = []

        def body(call: _Call, data: list[Any]) -> Any:
            held.append(call.programs)
            return call.run(data)

        self._held = held
        super().__init__(name, body)

    def fits(self, call: _Call) -> bool:
        # What the old code reads may have changed since, and JAX may run it again.
        return all(
            seen.key == new.behaviour.key
            and callbacks.same(seen.callbacks, new.behaviour.callbacks)
            for programs in self._held
            for old, new in zip(programs, call.programs, strict=True)
            for seen in (old.behaviour, old.observe())
        )


_entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_busy: set[Hashable] = set()
_lock = threading.Lock()


def _run(key: Hashable, make: Callable[[], _Entry], call: _Call, data: list[Any]) -> Any:
    with _lock:
        # A relay serves one call at a time, so each thread that needs one gets its own entry.
        key = next((key, n) for n in itertools.count() if (key, n) not in _busy)
        if call.callbacks:
            _busy.add(key)
        entry = _entries.get(key)
    try:
        if entry is None or not entry.fits(call):
            entry = make()
        with _lock:
            _entries[key] = entry
            _entries.move_to_end(key)
            if len(_entries) > _MAX_ENTRIES:
                _entries.popitem(last=False)
        return entry(call, data)
    finally:
        _busy.discard(key)


def _leaf_key(leaf: Any) -> Any:
    if isinstance(leaf, Program):
        return leaf.behaviour.key
    return None if is_data(leaf) else (type(leaf), leaf)


def _is_host_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Like `jax.jit`, with arrays and floats traced and every other leaf held static.

    A function of the user's must go through `capture` first.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, treedef = jax.tree.flatten((args, kwargs))
        data, rebuild = split_data(leaves)

        def run(data: list[Any]) -> T:
            args, kwargs = jax.tree.unflatten(treedef, rebuild(data))
            return function(*args, **kwargs)

        programs = [leaf for leaf in leaves if isinstance(leaf, Program)]
        call = _Call(functools.partial(scope.run_own, run), programs)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in data)
        # JAX may read a NumPy array in place after the call has returned, when the user is free
        # to change it. So wait for the answer, or else give JAX a copy.
        borrowed = any(map(_is_host_array, data))
        if borrowed and traced and not is_staging():
            data = [np.array(leaf) if _is_host_array(leaf) else leaf for leaf in data]

        behaviours = [program.behaviour for program in call.programs]
        if any(behaviour.key is None for behaviour in behaviours):
            if is_transformed() and not is_staging():
                gc.collect()  # The last such call's constants may linger: see `host`.
            result = _WithoutPython(function.__name__)(call, data)
        else:
            kind: Callable[[str], _Entry] = _WithoutPython
            if any(behaviour.holds_python for behaviour in behaviours):
                kind = _WithPython if traced else _PythonRemoved
            # The relay finds a callback by its first place among those of all the programs.
            places = tuple(callbacks.position(each, call.callbacks) for each in call.callbacks)
            key = function, kind, treedef, places, *map(_leaf_key, leaves)
            result = _run(key, functools.partial(kind, function.__name__), call, data)
        if borrowed and not traced and not is_staging():
            jax.block_until_ready(result)
        return result

    return wrapper
