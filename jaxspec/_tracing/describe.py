"""Descriptions of traced programs: equal only if they compute the same, and free of user data."""

import enum
import functools
import hashlib
import sys
import types
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.extend.linear_util import WrappedFun

from jaxspec._tracing import callbacks, edit, host

_IMMUTABLE = int | float | complex | str | bytes | enum.Enum | np.generic | np.dtype | None
# These parameters are Python code that is new in every trace. What a rule does shows in the traces
# of the derivatives, a reduction has a jaxpr too, and a `checkpoint`'s policy changes no value.
_DESCRIBED_ELSEWHERE = ("out_trees", "rule", "computation", "policy")

# JAX traces a `jit` inside the objective once, so it need be described only once.
_described: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Key:
    """A large description, hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._parts == other._parts


class _Identity:
    """Stands for one object while that lives, without keeping it alive."""

    def __init__(self, item: Any) -> None:
        self._hash, self._get = id(item), weakref.ref(item)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        item = self._get()
        return isinstance(other, _Identity) and item is not None and item is other._get()


class Describer:
    """Describes programs, and notes the Python code in them, which no description covers.

    Attributes:
        rules: How many operations have a derivative or batching rule that is not JAX's own.
        batching_rules: Whether any of those is a batching rule.
        callbacks: The distinct host callbacks. A description has only their places in this list.
        has_array: Whether some array is part of a program, and no input to it.
        has_tracer: Whether such an array belongs to an enclosing transformation.
        has_converted_copy: Whether one would hide changes to a NumPy array while it is held.
    """

    def __init__(self) -> None:
        self.rules, self.batching_rules = 0, False
        self.callbacks: list[Any] = []
        self.has_array = self.has_tracer = self.has_converted_copy = False
        self._changeable = 0  # how many parts were met that may differ at the next look

    def describe(self, item: Any, owner: Any = None) -> Any:
        """Return the description of a jaxpr, or of a parameter of an operation in `owner`."""
        if isinstance(item, _IMMUTABLE):
            return type(item), item
        if isinstance(item, tuple | list):
            return tuple(self.describe(each, owner) for each in item)
        if isinstance(item, dict):
            return self.describe(list(item.items()), owner)
        if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
            body, constants = edit.parts(item)
            return _described.get(body) or self._program(body), self.describe(constants, body)
        if isinstance(item, np.ndarray | jax.Array):
            return self._array(item)
        if _is_value_of_jax(item):
            return type(item), item
        # Anything else proves nothing, unless JAX itself has kept the trace that holds it.
        return _Identity(owner)

    def _array(self, array: Any) -> Hashable:
        self._changeable += 1
        self.has_array = True
        if isinstance(array, jax.Array):
            self.has_tracer |= isinstance(array, jax.core.Tracer)
            return _Identity(array)
        self.has_converted_copy |= host.is_remembered_copy(array)
        # A NumPy array may have been changed in place.
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()

    def _number(self, value: Any) -> Hashable:
        return self._array(value) if host.is_remembered(value) else np.asarray(value).tobytes()

    def _program(self, jaxpr: Any) -> Hashable:
        numbers: dict[Any, int] = {}

        def names(variables: Any) -> Hashable:
            return tuple(
                (v.aval, self._number(v.val))
                if isinstance(v, core.Literal)
                else (v.aval, numbers.setdefault(v, len(numbers)))
                for v in variables
            )

        before, inputs = self._changeable, (names(jaxpr.constvars), names(jaxpr.invars))
        lines = [(names(e.invars), names(e.outvars), self._line(e, jaxpr)) for e in jaxpr.eqns]
        key = Key(inputs, *lines, names(jaxpr.outvars))
        if self._changeable == before:
            _described[jaxpr] = key
        return key

    def _line(self, equation: Any, owner: Any) -> Hashable:
        params = [(name, self._param(name, p, owner)) for name, p in equation.params.items()]
        return equation.primitive, equation.ctx, *params

    def _param(self, name: str, param: Any, owner: Any) -> Hashable:
        if name == "callback" and callable(param):
            self._changeable += 1
            known, own = list(map(callbacks.identity, self.callbacks)), callbacks.identity(param)
            if own not in known:
                self.callbacks.append(param)
            return [*known, own].index(own)
        if isinstance(param, WrappedFun) and id(rule := _rule(param)) in _code_of_jax().rules:
            return rule
        if isinstance(param, WrappedFun) or name == "rule":
            self._changeable += 1
            self.rules += 1
            self.batching_rules |= name == "rule"
            return None
        return None if name in _DESCRIBED_ELSEWHERE else self.describe(param, owner)


def _is_value_of_jax(item: Any) -> bool:
    """Return whether this is a mesh, a type or the like, which holds none of the user's code."""
    if isinstance(item, frozenset):
        return all(isinstance(each, _IMMUTABLE) or _is_value_of_jax(each) for each in item)
    if callable(item):
        return isinstance(item, jax.sharding.Mesh) or id(item) in _code_of_jax().functions
    # What can `expand` is an operation written in Python.
    package = type(item).__module__.partition(".")[0]
    return (
        package in ("jax", "jaxlib") and isinstance(item, Hashable) and not hasattr(item, "expand")
    )


class _Code(NamedTuple):
    """What was made on importing JAX, by its ids. It can read none of the user's data."""

    functions: dict[int, Any]
    rules: dict[int, Any]


def _code_of_jax() -> _Code:
    return _find_code(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _find_code(num_modules: int) -> _Code:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
    items = [item for module in modules for item in list(getattr(module, "__dict__", {}).values())]
    # A rule with static arguments may be handed a function of the user's.
    rules = [f.jvp for f in items if type(f) is jax.custom_jvp and f.jvp and not f.nondiff_argnums]
    functions = [f for f in items if type(f) is types.FunctionType]
    return _Code(*({id(f): f for f in found} for found in (functions, rules)))


def _rule(thunk: WrappedFun) -> Any:
    """Return the function given to `defjvp`, or None if it is not found under JAX's wrappers."""
    try:
        rule = _closed_over(_closed_over(thunk.f, "fn"), "jvp").f
        # A program that has been replayed, as under `vmap`, wraps the thunk once more.
        is_wrapper = rule.__globals__ is jax.custom_jvp.defjvp.__globals__
        inner = _closed_over(rule, "jvp_jaxpr_fun") if is_wrapper else None
    except AttributeError:
        return None
    return rule if inner is None else _rule(inner)


def _closed_over(function: Any, name: str) -> Any:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    return cells[name].cell_contents if name in cells else None
