"""A symmetric system H x = b, and when an answer to it is good enough.

An answer is judged by the correction that its own residual calls for, entry by entry. A norm of
the residual would show only the stiff directions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, vector
from jaxspec._linalg.block import Operator
from jaxspec._linalg.vector import Vector

SAMPLES = 3  # of a quantity that is only needed to within a small factor, such as a rounding error
_JITTER = 4  # roundings: far enough to change every rounding inside a product, and no further
# The largest correction that an answer may still need, as a share of it. With products this
# accurate or better it is the first, which allows a condition number of 1e10 in float64. Otherwise
# it is the second, which allows 1e6 in float32.
_FINE_EPS, _FINE_TOLERANCE, _COARSE_TOLERANCE = 1e-9, 1e-4, 0.05


class System(NamedTuple):
    """An operator, and how well it is known."""

    # Given k, H at a point that is k-th among several a few roundings apart. The first is 0.
    product_at: Callable[[Any], Operator]
    eps: float  # the relative error of a product
    scales: Vector | None = None  # a W that suits H, if one is known


def nearby(
    hessian: Callable[[Vector], Operator], x: Vector, eps: float
) -> Callable[[Any], Operator]:
    """Return a `System.product_at`, given H as a function of x and the rounding unit of x."""

    def product_at(index: Any) -> Operator:
        probe = block.probe(x, index)
        share = jnp.where(index > 0, _JITTER * eps, 0).astype(vector.dtype(x))
        return hessian(vector.add_scaled(x, share, vector.multiply(x, probe)))

    return product_at


def tolerance(eps: float) -> float:
    """Return the largest correction that an answer may still need, as a share of it."""
    return _FINE_TOLERANCE if eps < _FINE_EPS else max(_COARSE_TOLERANCE, 8 * eps)


def is_small(correction: Vector, x: Vector, terms: Vector, scales: Vector, eps: float) -> jax.Array:
    """Judge each entry by its own size and that of the terms |H||x| + |b| coupled to it."""
    correction, x = vector.divide(correction, scales), vector.divide(x, scales)
    floor = eps * vector.max_norm(x)
    sizes = jax.tree.map(lambda x, w, term: abs(x) + w * term + floor, x, scales, terms)
    return vector.within(correction, vector.scale(tolerance(eps), sizes))
