"""Descriptions of traced programs: equal only if they compute the same, and free of user data."""

import hashlib
import os
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.linear_util import WrappedFun

from jaxspec._tracing import callbacks, edit, host

_JAX = os.path.join(os.path.dirname(jax.__file__), "_src")
# The derivative rules defined here read nothing but their arguments.
_STATELESS = (
    *(os.path.join(_JAX, *path) for path in [("nn", ""), ("numpy", ""), ("lax", "other.py")]),
    os.path.join(_JAX, "scipy", "special.py"),
    os.path.join(os.path.dirname(os.path.dirname(__file__)), "_"),
)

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
    """Stands for one object while that lives, without keeping it alive if that can be helped."""

    def __init__(self, item: Any) -> None:
        self._hash = id(item)
        try:
            self._get: Any = weakref.ref(item)
        except TypeError:
            self._get = lambda: item

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        item = self._get()
        return isinstance(other, _Identity) and item is not None and item is other._get()


class Describer:
    """Describes programs, and notes the Python code in them, which no description covers.

    Attributes:
        rules: The operations that have a derivative or batching rule of the user's own.
        callbacks: The distinct host callbacks. A description has only their places in this list.
        has_array: Whether some array is part of a program, and no input to it.
        has_tracer: Whether such an array belongs to an enclosing transformation.
        has_converted_copy: Whether one would hide changes to a NumPy array while it is held.
    """

    def __init__(self) -> None:
        self.rules: set[tuple[str, Hashable]] = set()
        self.callbacks: list[Any] = []
        self.has_array = self.has_tracer = self.has_converted_copy = False
        self._changeable = 0  # how many parts were met that may differ at the next look

    def describe(self, item: Any) -> Hashable:
        """Return the description of a jaxpr, or of a parameter of an operation."""
        if item is None or isinstance(item, str | np.dtype):
            return item
        if isinstance(item, tuple | list):
            return tuple(map(self.describe, item))
        if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
            body, constants = edit.parts(item)
            return _described.get(body) or self._program(body), self.describe(constants)
        if isinstance(item, np.ndarray | jax.Array):
            return self._array(item)
        if isinstance(item, dict):
            return self.describe(list(item.items()))
        if isinstance(item, WrappedFun):
            # A rule is wrapped anew in every trace, so it is known by where it is defined.
            return item.debug_info.func_src_info
        try:
            hash(item)
        except TypeError:
            return _Identity(item)
        return id(type(item)), item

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
        lines = [(names(e.invars), names(e.outvars), self._operation(e)) for e in jaxpr.eqns]
        key = Key(inputs, *lines, names(jaxpr.outvars))
        if self._changeable == before:
            _described[jaxpr] = key
        return key

    def _operation(self, equation: Any) -> Hashable:
        params = [(name, self._param(name, param)) for name, param in equation.params.items()]
        description = equation.primitive, equation.ctx, *params
        if _has_user_rule(equation):
            self._changeable += 1
            self.rules.add((equation.primitive.name, description))
        return description

    def _param(self, name: str, param: Any) -> Hashable:
        if not callable(param):
            return self.describe(param)
        if name == "callback":
            self._changeable += 1
            if (index := callbacks.position(param, self.callbacks)) is None:
                index = len(self.callbacks)
                self.callbacks.append(param)
            return index, callbacks.source(param)
        # These are new in every trace. What a rule does shows in the traces of the derivatives,
        # and a `checkpoint`'s policy changes no value.
        if name in ("out_trees", "rule", "policy"):
            return callbacks.source(param)
        return self.describe(param)


def _has_user_rule(equation: Any) -> bool:
    name, params = equation.primitive.name, equation.params
    if name == "custom_vmap_call":
        info = getattr(params["rule"], "debug", None)
        return info is None or not _file(info).startswith(_STATELESS)
    rules = [param for param in params.values() if isinstance(param, WrappedFun)]
    if all(_file(rule.debug_info).startswith(_STATELESS) for rule in rules):
        return False
    return not (name == "custom_jvp_call" and _is_relu(params["call_jaxpr"].jaxpr))


def _is_relu(jaxpr: Any) -> bool:
    """Return whether this is the body of JAX's relu, whose rule `defjvps` hides the source of."""
    info = jaxpr.debug_info
    own = info.func_name in ("relu", "relu6") and _file(info).startswith(_JAX)
    # A user's rule around it takes over its name.
    return own and not any(e.primitive.name == "custom_jvp_call" for e in jaxpr.eqns)


def _file(debug_info: Any) -> str:
    return debug_info.func_filename or ""
