"""A symmetric system H x = b, what is asked of its solve, and what that reports."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector

NOISE_MARGIN = 4.0  # a number within this many times its mean error may be nothing else
_JITTER = 4  # roundings: far enough to change every rounding inside a product, and no further


class System(NamedTuple):
    """An operator, and how well it is known."""

    # Given k, H for its k-th measurement. The first is 0, and later ones may round in other ways.
    product_at: Callable[[Any], Operator]
    eps: float  # the relative error of a product
    scales: Vector | None = None  # a W that brings the rows of W H W near 1, if one is known


class Request(NamedTuple):
    """A right-hand side, and how far to follow it."""

    rhs: Vector
    # With samples of the error in b, the answer is a step that goes downhill: it uses the size of
    # each curvature, and leaves out the flat directions in which b is only error. With None it is
    # H⁻¹ b.
    errors: Block | None
    bounds: Vector  # the residual that an iteration may leave in each entry
    max_products: Any  # of an iteration


class Found(NamedTuple):
    """The answer, and what was met on the way. It is zero where W is."""

    x: Vector
    solved: jax.Array
    curves_down: jax.Array
    down: Vector  # a direction that does so
    softest: jax.Array  # the least size of a curvature that was followed, in the scaled variables
    num_products: jax.Array


def nearby(
    hessian: Callable[[Vector], Operator], x: Vector, eps: float
) -> Callable[[Any], Operator]:
    """Return a `System.product_at` that measures a few roundings from x, whose unit is eps."""

    def product_at(index: Any) -> Operator:
        share = jnp.where(index > 0, _JITTER * eps, 0).astype(vector.dtype(x))
        return hessian(jittered(x, share, index))

    return product_at


def jittered(x: Vector, share: Any, index: Any) -> Vector:
    """Return x with each entry moved at random by about a share of itself."""
    return vector.add_scaled(x, share, vector.multiply(x, block.probe(x, index)))


def known_at_first(
    known: Operator, product_at: Callable[[Any], Operator]
) -> Callable[[Any], Operator]:
    """Return a `System.product_at` whose first measurement has been made already."""
    return lambda index: (
        lambda rows: lanes.branch(index > 0, lambda: product_at(index)(rows), lambda: known(rows))
    )


def rounding(dtype: Any, eps: float) -> float:
    """Return a bound on an eigenvalue's error as a share of |H|, given that of a product."""
    return max(32 * float(jnp.finfo(dtype).eps), 2 * eps)
