"""A scalar function of ⟨u(x), x⟩, for a vector field u of low rank."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxspec.problems import _checks
from jaxspec.problems._arrays import matmul
from jaxspec.problems._problem import Problem

_Map = Callable[[jax.Array], jax.Array]


def vector_field(outer: _Map, field: _Map, projection: Any) -> Problem:
    """Return f(x) = φ(⟨u(x), x⟩) with u(x) = v(Wx), started at zero.

    The grade is n − r − 1: the function f is constant along the directions orthogonal to u(x) and
    to the r rows of W. Constant fields (r = 0) and affine ones of rank r have this form.

    The paper claims that grade whenever rank(∇u + ∇²u·x) ≤ r, which is not enough, because the
    curvature of ⟨u(x), x⟩ is that of 2∇u + ∇²u·x. On the positive orthant, uᵢ = ln xᵢ meets the
    paper's condition with r = 0, yet φ(t) = −t makes f strictly concave. The form above meets the
    corrected condition.

    Args:
        outer: φ, a twice differentiable function of a scalar.
        field: v, a twice differentiable map from shape (r,) to shape (n,). Bind its arrays with
            `jax.tree_util.Partial`, so that new values do not recompile.
        projection: W, of shape (r, n) with 0 ≤ r < n.

    Returns:
        The problem, with `args = (φ, v, W)` and the two functions wrapped as pytrees.
    """
    projection = _checks.array("projection", projection, (None, None), allow_empty=True)
    rank, size = projection.shape
    if rank >= size:
        raise ValueError(f"projection must have fewer rows than columns, got {projection.shape}.")
    return Problem(
        fun=_vector_field,
        x0=jnp.zeros(size, projection.dtype),
        args=(
            _as_pytree("outer", outer, (), (), projection.dtype),
            _as_pytree("field", field, (rank,), (size,), projection.dtype),
            projection,
        ),
        grade=size - rank - 1,
    )


def random_vector_field(key: jax.Array, *, size: int, rank: int) -> Problem:
    """Return a `vector_field` with φ = sin and u(x) = c + U tanh(Wx).

    The entries of c, U and W are N(0, 1/n).

    Args:
        key: A PRNG key.
        size: The number of variables n.
        rank: The rank r of the field, from 0 to n − 1.

    Returns:
        The problem, in JAX's default float type.
    """
    size = _checks.count("size", size)
    rank = _checks.count("rank", rank, minimum=0, maximum=size - 1)
    rows = jax.random.normal(key, (2 * rank + 1, size)) / size**0.5
    field = Partial(_tanh_field, rows[0], rows[1 : rank + 1].T)
    return vector_field(jnp.sin, field, rows[rank + 1 :])


def _as_pytree(
    name: str, function: _Map, takes: tuple[int, ...], gives: tuple[int, ...], dtype: Any
) -> Partial:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}.")
    wrapped = function if isinstance(function, Partial) else Partial(function)
    result = jax.eval_shape(wrapped, jax.ShapeDtypeStruct(takes, dtype))
    if getattr(result, "shape", None) != gives:
        raise ValueError(f"{name} must map shape {takes} to shape {gives}, but returns {result}.")
    return wrapped


def _tanh_field(offset: jax.Array, mixing: jax.Array, projected: jax.Array) -> jax.Array:
    return offset + matmul(mixing, jnp.tanh(projected))


def _vector_field(x: jax.Array, outer: _Map, field: _Map, projection: jax.Array) -> jax.Array:
    return outer(jnp.sum(field(matmul(projection, x)) * x))
