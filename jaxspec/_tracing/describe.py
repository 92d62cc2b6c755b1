"""The key of a traced program: two are equal only if they compute the same.

A custom rule is Python code, and may read what the program itself does not show. So the key also
describes the derivatives of each operation that has one.
"""

import enum
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.linear_util import WrappedFun

from jaxspec._tracing import bits
from jaxspec._tracing.leaves import derivatives_around, is_staging

_OWN_ORDER = 2  # of the derivatives that the library itself takes
_PLAIN = int | str | bytes | enum.Enum | np.dtype | None
# Python code whose whole effect shows elsewhere: in the derivatives, or in a reduction's jaxpr.
# The policy of a `checkpoint` changes no value.
_DESCRIBED_ELSEWHERE = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "reduce": ("computation",),
    "remat2": ("policy",),
}

# JAX keeps the trace of a `jit`, and of the rules in it, so each need be described only once.
_described: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


class Incomparable(Exception):
    """The program holds something of which no key can tell whether it has changed."""


def describe(jaxpr: Any) -> tuple[Hashable, list[np.ndarray]]:
    """Return a program's key, and the NumPy arrays inside it, whose contents the key leaves out."""
    describer = _Describer()
    try:
        return describer.program(jaxpr, _OWN_ORDER + describer.around), describer.arrays
    except (AttributeError, KeyError, TypeError) as error:  # A later JAX may have other parameters.
        raise Incomparable from error


def digest(array: Any) -> bytes:
    """Return a hash of an array's contents."""
    return hashlib.sha256(np.asarray(array).tobytes()).digest()


class _Describer:
    """Each method describes its part with the derivatives up to an `order`."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.around, self._is_staging = derivatives_around(), is_staging()
        self._reverse_rules = 0  # met so far. JAX keeps no trace of those, but runs them again.

    def program(self, program: Any, order: int) -> Hashable:
        jaxpr = getattr(program, "jaxpr", program)
        numbers: dict[Any, int] = {}

        def names(atoms: Any) -> Hashable:
            return tuple(
                (atom.aval, self._value(atom.val, order))
                if isinstance(atom, core.Literal)
                else (atom.aval, numbers.setdefault(atom, len(numbers)))
                for atom in atoms
            )

        constants = self._value(getattr(program, "consts", []), order)
        inputs = names(jaxpr.constvars), names(jaxpr.invars)
        lines = [(names(e.invars), names(e.outvars), self._operation(e, order)) for e in jaxpr.eqns]
        # Unlike a tuple, a frozenset remembers its hash.
        return frozenset([(constants, inputs, *lines, names(jaxpr.outvars))])

    def _operation(self, equation: Any, order: int) -> Hashable:
        name, params = equation.primitive.name, dict(equation.params)
        for code in _DESCRIBED_ELSEWHERE.get(name, ()):
            params.pop(code, None)
        body = None
        if name == "jit":
            program = params.pop("jaxpr")
            body = self._once(program, lambda: program, order)
        elif name == "custom_jvp_call" and order > 0:
            rule = equation.params["jvp_jaxpr_fun"].f
            body = self._once(rule, lambda: self._derivative(equation, _forward), order - 1)
        elif name == "custom_vjp_call" and order > 0:
            if self.around:  # A derivative of the cached program would run an earlier call's rule.
                raise Incomparable
            self._reverse_rules += 1
            body = self.program(self._derivative(equation, _reverse), order - 1)
        elif name == "pure_callback":
            # A program calls its callback as it is then. But one made anew is never met again.
            body = params.pop("callback")
            if not _is_global(getattr(body, "callback_func", None)) or bits.may_round(equation):
                raise Incomparable
        return equation.primitive, equation.ctx, body, self._value(params, order)

    def _once(self, owner: Any, program: Callable[[], Any], order: int) -> Hashable:
        known, use = _described.setdefault(owner, {}), (order, self.around, self._is_staging)
        if use in known:
            self.arrays += known[use][1]
            return known[use][0]
        start, reverse_rules = len(self.arrays), self._reverse_rules
        description = self.program(program(), order)
        if self._reverse_rules == reverse_rules:
            known[use] = description, self.arrays[start:]
        return description

    def _derivative(self, equation: Any, way: Callable[..., Any]) -> Any:
        """Return the trace of an operation's rule. A `custom_jvp` then keeps to that trace."""
        # Under `jit` there is no telling which derivatives will be taken, and a rule that sees
        # symbolic zeros may differ with the inputs that move.
        if self._is_staging or equation.params["symbolic_zeros"]:
            raise Incomparable
        inputs = [core.Var(atom.aval) for atom in equation.invars]
        info = equation.params["call_jaxpr"].jaxpr.debug_info
        alone = [equation.replace(invars=inputs)]
        jaxpr = core.Jaxpr([], inputs, equation.outvars, alone, equation.effects, info)
        function = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))
        # One input that moves runs the whole rule. The first ones may be closed over, and cannot.
        last = max((i for i, v in enumerate(inputs) if _is_float(v.aval)), default=None)

        def derivative(*xs: Any) -> Any:
            if last is not None:
                return way(lambda x: function(*xs[:last], x, *xs[last + 1 :]), xs[last])

        try:
            return jax.make_jaxpr(derivative)(*(variable.aval for variable in inputs))
        except Exception as error:  # For one, the rule may close over a value of a finished trace.
            raise Incomparable from error

    def _value(self, item: Any, order: int) -> Any:
        if isinstance(item, _PLAIN):
            return type(item), item
        if isinstance(item, float | complex | np.generic):
            return type(item), np.asarray(item).tobytes()  # 0.0 == -0.0, and nan != nan
        if isinstance(item, tuple | list):
            return tuple(self._value(each, order) for each in item)
        if isinstance(item, dict):
            return self._value(list(item.items()), order)
        if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
            return self.program(item, order)
        if isinstance(item, np.ndarray) and not is_conversion(item):
            if item.ndim == 0 and not _is_remembered(item):
                return item.dtype, item.tobytes()
            self.arrays.append(item)
            return item.shape, item.dtype
        if isinstance(item, jax.Array) and _is_readable(item):
            return item.shape, item.dtype, digest(item)
        if not _is_of_jax(item):
            raise Incomparable
        # What can `expand` is an operation written in Python.
        return type(item), self._value(vars(item), order) if hasattr(item, "expand") else item


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _forward(function: Callable[[Any], Any], x: Any) -> Any:
    return jax.jvp(function, (x,), (x,))


def _reverse(function: Callable[[Any], Any], x: Any) -> Any:
    values, pullback = jax.vjp(lambda x: list(filter(_is_float, function(x))), x)
    return values, pullback(values)


def _is_remembered(array: Any) -> bool:
    """Return whether this is a NumPy array that a trace has read, or what JAX made of one."""
    return weakref.getweakrefcount(array) > 0  # JAX's table refers weakly to both.


def is_conversion(array: np.ndarray) -> bool:
    """Return whether this is JAX's copy in another dtype, which hides changes while it is held."""
    return _is_remembered(array) and not _is_remembered(array.base)


def _is_readable(array: jax.Array) -> bool:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return not (isinstance(array, jax.core.Tracer) or is_key) and array.is_fully_addressable


def _is_global(function: Any) -> bool:
    """Return whether a function was defined at the top of a module."""
    return getattr(function, "__qualname__", "").isidentifier()


def _is_of_jax(item: Any) -> bool:
    """Return whether this is a mesh, a type or the like, which holds none of the user's code."""
    if isinstance(item, frozenset):
        return all(isinstance(each, _PLAIN) or _is_of_jax(each) for each in item)
    source = item if _is_global(item) else type(item)
    if str(getattr(source, "__module__", "")).partition(".")[0] not in ("jax", "jaxlib"):
        return False
    if _is_global(item) or isinstance(item, jax.sharding.Mesh) or hasattr(item, "expand"):
        return True
    return isinstance(item, Hashable) and not (
        callable(item) or isinstance(item, WrappedFun | jax.Array)
    )
