"""The ways to multiply by the Hessian without forming it."""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp

from jaxspec._linalg import vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.vector import Map, Vector
from jaxspec._problem import cost
from jaxspec._tracing.linear import linear_solve

Mode: TypeAlias = Literal[
    "auto", "forward_over_reverse", "reverse_over_reverse", "finite_differences"
]
Hvp: TypeAlias = Mode | Callable[..., Any]


def forward_over_reverse(gradient: Map, x: Vector) -> Map:
    """Return v ↦ ∇²f(x) v as the forward derivative of the gradient."""
    return jax.linearize(gradient, x)[1]


def reverse_over_reverse(gradient: Map, x: Vector) -> Map:
    """Return v ↦ ∇²f(x) v as the reverse derivative of the gradient."""
    pullback = jax.vjp(gradient, x)[1]
    return lambda v: pullback(v)[0]


EXACT = {"forward_over_reverse": forward_over_reverse, "reverse_over_reverse": reverse_over_reverse}


def check(hvp: Hvp) -> Hvp:
    """Return the `hvp` option if it is valid."""
    names = ["auto", *EXACT, "finite_differences"]
    if not callable(hvp) and hvp not in names:
        raise ValueError(
            f"`hvp` must be one of {names} or a function hvp(params, vector, *args), got {hvp!r}."
        )
    return hvp


def refusal(function: Callable[[Vector], Any], x: Vector) -> Exception | None:
    """Return the error that tracing a derivative raises, if it does."""
    try:
        jax.eval_shape(function, x)
    except Exception as error:  # Each primitive refuses in its own way.
        return error
    return None


def failure(way: Callable[[Map, Vector], Map], function: Map, x: Vector) -> Exception | None:
    """Return why a block of a function's derivatives cannot be taken in this way, if it cannot."""

    def block_product(x: Vector) -> Any:
        pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), x)
        return jax.vmap(way(function, x))(pair)

    return _failure(jax.jit(block_product), x)


def _failure(jitted: Any, *inputs: Any) -> Exception | None:
    if (error := refusal(lambda inputs: jitted(*inputs), inputs)) is not None:
        return error
    # This one traces, and would fail only when the whole solve is lowered.
    if "custom_lin" in cost.primitives(jitted.trace(*inputs).jaxpr.jaxpr):
        return TypeError("a custom_vjp function has no forward derivative")
    return None


def in_one_pass(gradient: Map, x: Vector, vectors: Block) -> Block | None:
    """Return a block's forward derivatives beside the gradient itself, or None if there are none.

    That keeps nothing for a second block, and so is a smaller program than `forward_over_reverse`.
    """
    jitted = jax.jit(jax.vmap(lambda x, v: jax.jvp(gradient, (x,), (v,))[1], (None, 0)))
    return jitted(x, vectors) if _failure(jitted, x, vectors) is None else None


def resolve(mode: str, gradient: Map, x: Vector) -> str:
    """Return the first way that works for "auto". Refuse any other way that does not work."""
    if mode == "auto":
        working = (name for name in EXACT if failure(EXACT[name], gradient, x) is None)
        return next(working, "finite_differences")
    if mode in EXACT and (error := failure(EXACT[mode], gradient, x)) is not None:
        raise TypeError(
            f'`hvp="{mode}"` cannot differentiate this objective twice. '
            f'Set hvp="{resolve("auto", gradient, x)}", or leave it at "auto".'
        ) from error
    return mode


def as_linear(product: Map, inputs: Any) -> Map:
    """Return a symmetric map as one that JAX can transpose. Its derivative in `inputs` is NaN."""

    def total(tree: Any, dtype: Any) -> jax.Array:
        return vector.total(jax.tree.map(lambda leaf: jnp.real(jnp.sum(leaf)).astype(dtype), tree))

    def linear(v: Vector) -> Vector:
        dtype = vector.dtype(v)
        one = jax.custom_jvp(lambda inputs: jnp.ones((), dtype))
        one.defjvp(lambda primals, tangents: (one(*primals), jnp.nan * total(tangents, dtype)))
        multiply = functools.partial(vector.scale, one(inputs))
        return linear_solve(multiply, v, product)

    return linear
