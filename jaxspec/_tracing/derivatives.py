"""Derivatives of code whose loops JAX cannot differentiate in reverse."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxspec._tracing.hoisting import hoist, with_vmap_rule
from jaxspec._tracing.leaves import is_transformed

T = TypeVar("T")


def differentiated_as(function: Callable[[], T], twin: Callable[[], T]) -> T:
    """Return `function()`. Under a derivative, `twin` computes the same in its place."""
    if not is_transformed():
        return function()
    (plain, own), (smooth, others) = hoist(function), hoist(twin)
    both = jax.custom_jvp(lambda own, others: plain(own))
    both.defjvp(lambda primals, dots: _jvp(smooth, primals[1], dots[1]), symbolic_zeros=True)
    return both(own, others)


def forward_only(function: Callable[[], T], advice: str) -> T:
    """Return `function()`. A derivative that JAX cannot take of it raises an error with advice."""
    if not is_transformed():
        return function()
    pure, constants = hoist(function)

    def rule(primals: Any, dots: Any) -> Any:
        try:
            changes, inputs = hoist(lambda: _floats(_jvp(pure, primals[0], dots[0])[1]))
        except (TypeError, NotImplementedError) as error:
            raise NotImplementedError(advice) from error
        # JAX cannot batch the derivative of a function with a rule for `vmap`, as `jacfwd` would.
        found = with_vmap_rule(changes, lambda batch: batch.in_turn(batch.own))(inputs)
        marked, values = (_untransposable.bind(x, advice=advice) for x in found), pure(*primals)
        return values, jax.tree.map(
            lambda x: next(marked) if _is_float(x) else _no_change(x), values
        )

    guarded = jax.custom_jvp(lambda constants: pure(constants))
    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(constants)


def _jvp(pure: Callable[..., Any], constants: list[Any], dots: list[Any]) -> Any:
    """Differentiate in the constants that move, and in no others."""
    moving = {i: dot for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)}

    def moved(new: dict[int, Any]) -> Any:
        return pure([new.get(i, constant) for i, constant in enumerate(constants)])

    return jax.jvp(moved, ({i: constants[i] for i in moving},), (moving,))


def _is_float(array: Any) -> bool:
    return jax.numpy.issubdtype(array.dtype, jax.numpy.inexact)


def _floats(tree: Any) -> list[jax.Array]:
    return list(filter(_is_float, jax.tree.leaves(tree)))


def _no_change(array: jax.Array) -> Any:
    return jax.custom_derivatives.zero_from_primal(array, symbolic_zeros=True)


def _refuse(cotangent: Any, *_: Any, advice: str) -> Any:
    if type(cotangent) is ad.Zero:
        return [None]
    raise NotImplementedError(advice)


# The identity. Only its transposition shows that a derivative is a reverse one, and is really used.
_untransposable = Primitive("untransposable")
_untransposable.def_impl(lambda x, advice: x)
_untransposable.def_abstract_eval(lambda x, advice: x)
mlir.register_lowering(_untransposable, lambda context, x, advice: [x])
batching.defvectorized(_untransposable)
ad.deflinear2(_untransposable, _refuse)
