"""Whether a symmetric operator H has negative curvature, and what its least eigenvalue is.

The test is made on W H W + εI, for scales W that bring each row to a size near 1, so it does not
depend on the variables' units. A small operator is decomposed. A large one is solved for a random
right-hand side by conjugate gradients. While those meet only positive curvature, the residual's
part along a negative eigenvector cannot shrink, so a small residual shows that there is none.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, conjugate, lanes, lowrank, outliers, rayleigh, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.outliers import Outliers
from jaxspec._linalg.rayleigh import Limits, Lowest
from jaxspec._linalg.vector import Map, Vector

# The right-hand side has entries near 1. Its part along an eigenvector is this small once in 10⁴.
_RESIDUAL = 1e-4
# The least eigenvalue is refined until it changes by under this share, or for so many steps.
_SHARE_DENSE, _SHARE_ITERATIVE, _MAX_STEPS = 1e-9, 1e-4, 5000
# A direction to step along needs far less, and gets only so many windows.
_SHARE_DIRECTION, _DIRECTION_WINDOWS = 0.05, 4
_NEGLIGIBLE = 1e-9  # a change of curvature in the scaled variables that is not worth iterating for
# The quotient may stand still for a while before it falls again, so it is judged over a window of
# steps: half of what the linear solve took, and at least this many.
_LEAST_WINDOW = 10
_PERTURBATION = 0.01  # the share of a random vector in the start: enough to be found, no more


class Outcome(NamedTuple):
    """The outcome, and what `least_value` starts from."""

    negative: jax.Array
    vector: Vector  # a direction of negative curvature, or else one that is rich in the softest
    model: LowRank | Outliers  # of W H W: the sizes of all its eigenvalues, or its outliers
    window: jax.Array  # for how many steps an iteration on H may seem to stand still
    num_products: jax.Array


def blank(like: Vector, dense: bool) -> Outcome:
    """Return an outcome to start a loop with."""
    size, zero = vector.size(like), jnp.int32(0)
    model: LowRank | Outliers = outliers.none(like)
    if dense:
        model = LowRank(jnp.zeros(size, vector.dtype(like)), block.zeros(like, size))
    return Outcome(jnp.array(False), vector.zeros_like(like), model, zero + _LEAST_WINDOW, zero)


def test(
    product: Operator,
    scales: Vector,
    rounding: Any,
    probe: Vector,
    axes: Block | None,
    max_products: Any,
    active: jax.Array,
) -> Outcome:
    """Look for a direction in which W H W has a curvature below −rounding.

    Args:
        product: Multiplies by H.
        scales: W, with no zeros.
        rounding: ε.
        probe: A random vector in the range of H, with entries near 1 / W.
        axes: The coordinate vectors, if the matrix is to be formed.
        max_products: The limit on an iteration. One that reaches it has found nothing.
        active: False in lanes whose answer is not needed.
    """
    if axes is None:
        return _iterative(product, scales, rounding, probe, max_products, active)
    weights = block.dot(axes, scales)
    matrix = weights[:, None] * block.dot(axes, product(axes)) * weights
    values, columns = jnp.linalg.eigh(jnp.where(jnp.isfinite(matrix), matrix, 0))
    # The decomposition's own error grows with the largest value.
    values += rounding * jnp.maximum(jnp.max(abs(values)) / 4, 1)
    directions, negative = columns.T * weights, values[0] < 0
    # A random mixture of all the ways down breaks every symmetry at once.
    mixture = jnp.minimum(values, 0) * block.probe(values, 0)
    softest = block.matmul(directions, block.dot(axes, probe)) / jnp.maximum(values, rounding)
    found = block.combine(block.matmul(jnp.where(negative, mixture, softest), directions), axes)
    model = LowRank(abs(values), block.combine(columns.T, axes))
    return Outcome(negative, found, model, jnp.int32(_LEAST_WINDOW), jnp.int32(0))


def _iterative(
    product: Operator,
    scales: Vector,
    rounding: Any,
    probe: Vector,
    max_products: Any,
    active: jax.Array,
) -> Outcome:
    metric = functools.partial(_unscale, scales)

    def shifted(vectors: Block) -> Block:
        return vector.add_scaled(product(vectors), rounding, metric(vectors))

    eps = vector.eps(probe)
    model = outliers.find(scaling.on_both_sides(scales, shifted), probe, eps, active)
    precondition = scaling.on_both_sides(scales, model.precondition)
    end = conjugate.solve(
        shifted,
        probe,
        precondition,
        lambda residual, slope: slope <= _RESIDUAL**2,
        lambda direction, curvature, slope: curvature > 0,
        max_products,
        active,
    )
    negative = end.refused & (end.curvature <= 0)
    window = jnp.maximum(end.steps // 2, _LEAST_WINDOW)
    # The iteration ends as soon as its direction curves down at all, which is hardly a way down.
    steepest = rayleigh.minimize(
        functools.partial(block.apply_to_one, product),
        metric,
        lambda residual, value: precondition(residual),
        end.direction,
        Limits(_SHARE_DIRECTION, window, lambda _: _NEGLIGIBLE, _DIRECTION_WINDOWS * window),
        negative,
    )
    found = lanes.select(negative, steepest.vector, end.x)
    return Outcome(negative, found, model, window, model.num_products + end.steps + steepest.steps)


def least_value(
    product: Operator,
    metric: Map,
    scales: Vector,
    rounding: float,
    outcome: Outcome,
    probe: Vector,
    axes: Block | None,
    active: jax.Array,
) -> Lowest:
    """Return the least of vᵀHv / vᵀMv, for an M near I. The other arguments are as in `test`."""
    eps, model = vector.eps(probe), outcome.model

    def precondition(residual: Vector, value: jax.Array) -> Vector:
        # An estimate of (H − θI)⁻¹, from what `test` found of W H W.
        shift = jnp.maximum(-value, 0)
        if isinstance(model, Outliers):
            units = jax.tree.map(lambda w: jax.lax.rsqrt(w**-2 + shift), scales)
            return scaling.on_both_sides(units, model.precondition)(residual)
        lengths = block.norms(scaling.apply(scales, model.vectors))
        shifted_model = model._replace(values=model.values + shift * lengths**2)
        inverse = functools.partial(lowrank.solve, shifted_model, jnp.full_like(shift, rounding))
        return scaling.on_both_sides(scales, inverse)(residual)

    def error(v: Vector) -> jax.Array:
        # A value that is next to zero would take without end to pin down by iteration.
        return (max(eps, _NEGLIGIBLE) if axes is None else eps) * vector.dot(v, _unscale(scales, v))

    def unit(v: Vector) -> Vector:
        return vector.scale(1 / vector.norm(vector.divide(v, scales)), v)

    # A way down may be an eigenvector, but not the lowest. The search would then never leave it.
    perturbation = unit(scaling.apply(scales, scaling.apply(scales, probe)))
    share = jnp.where(outcome.negative, _PERTURBATION, 0).astype(vector.dtype(probe))
    start = vector.add_scaled(unit(outcome.vector), share, perturbation)
    limits = Limits(
        _SHARE_ITERATIVE if axes is None else _SHARE_DENSE, outcome.window, error, _MAX_STEPS
    )

    # Where M is singular, the quotient would be one rounding error over another without a shift.
    def shifted(v: Vector) -> Vector:
        return vector.add_scaled(block.apply_to_one(product, v), rounding, _unscale(scales, v))

    lowest = rayleigh.minimize(shifted, metric, precondition, start, limits, active)
    shift = rounding * vector.dot(lowest.vector, _unscale(scales, lowest.vector))
    return lowest._replace(value=lowest.value - shift)


def _unscale(scales: Vector, vectors: Vector | Block) -> Vector | Block:
    """Multiply by W⁻², which is the identity of the scaled variables."""
    return vector.divide(vector.divide(vectors, scales), scales)
