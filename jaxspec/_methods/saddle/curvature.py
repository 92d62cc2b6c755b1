"""Whether a symmetric operator H has negative curvature, and what its least eigenvalue is.

The test is a solve with W H W + εI for a random right-hand side, where the scales W bring each row
to a size near 1. While conjugate gradients meet only positive curvature, the residual's part along
a negative eigenvector cannot shrink, so a small residual shows that there is none.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, lowrank, nystrom, rayleigh, scaling, symmetric, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.rayleigh import Limits, Lowest
from jaxspec._linalg.symmetric import iterative
from jaxspec._linalg.symmetric.system import Request, System
from jaxspec._linalg.vector import Map, Vector

# The right-hand side has entries near 1. Its part along an eigenvector is this small once in 10⁴.
_RESIDUAL = 1e-4
# The least eigenvalue is refined until it changes by under this share, or for so many steps.
_SHARE_DENSE, _SHARE_ITERATIVE, _MAX_STEPS = 1e-9, 5e-4, 5000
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
    window: jax.Array  # for how many steps an iteration on H may seem to stand still
    num_products: jax.Array


def blank(like: Vector) -> Outcome:
    """Return an outcome to start a loop with."""
    return Outcome(
        jnp.array(False), vector.zeros_like(like), jnp.int32(_LEAST_WINDOW), jnp.int32(0)
    )


def test(
    product: Operator,
    scales: Vector,
    rounding: Any,
    probe: Vector,
    max_products: Any,
    active: jax.Array,
) -> Outcome:
    """Look for a direction in which W H W has a curvature below −rounding.

    Args:
        product: Multiplies by H.
        scales: W, with no zeros.
        rounding: ε.
        probe: A random vector in the range of H, with entries near 1 / W.
        max_products: The limit on an iteration. One that reaches it has found nothing.
        active: False in lanes whose answer is not needed.
    """
    metric = functools.partial(_unscale, scales)

    def shifted(vectors: Block) -> Block:
        return vector.add_scaled(product(vectors), rounding, metric(vectors))

    solver = symmetric.prepare(System(lambda _: shifted, vector.eps(probe), scales), scales, active)
    bounds = jax.tree.map(lambda w: _RESIDUAL / vector.size(probe) ** 0.5 / w, scales)
    found = solver.solve(Request(probe, block.zeros(probe, 1), bounds, max_products), active)
    negative, down, count = found.curves_down, found.down, found.num_products
    window = jnp.maximum(count // 2, _LEAST_WINDOW)
    if not symmetric.forms_matrix(probe):
        # An iteration ends as soon as its direction curves down at all, which is hardly a way down.
        steepest = rayleigh.minimize(
            functools.partial(block.apply_to_one, product),
            metric,
            lambda residual, value: scaling.apply(scales, scaling.apply(scales, residual)),
            down,
            Limits(_SHARE_DIRECTION, window, lambda _: _NEGLIGIBLE, _DIRECTION_WINDOWS * window),
            negative,
        )
        down, count = steepest.vector, count + steepest.steps
    return Outcome(negative, lanes.select(negative, down, found.x), window, count)


def least_value(
    product: Operator,
    metric: Map,
    scales: Vector,
    rounding: float,
    outcome: Outcome,
    shifts: tuple[jax.Array, jax.Array],
    probe: Vector,
    active: jax.Array,
) -> Lowest:
    """Return the least of vᵀHv / vᵀMv, for an M near I.

    `shifts` are the multiples of M and of W⁻² that were added to H for the outcome's test. The
    other arguments are as in `test`.
    """
    eps, size, dense = vector.eps(probe), vector.size(probe), symmetric.forms_matrix(probe)
    scaled, (tolerance, floor) = scaling.on_both_sides(scales, product), shifts
    rank: Any = iterative.rows_to_keep(size)
    rest: Any  # the curvature that is taken to lie beside the model
    if dense:
        axes = block.identity(probe, size)
        model, rest = nystrom.complete(block.to_matrix(scaled, probe), axes), rounding
    else:
        (values, vectors), rank = _outliers(scaled, block.noise(probe, rank, 0), active)
        model, rest = LowRank(values - values[-1], vectors), values[-1] + rounding

    def precondition(residual: Vector, value: jax.Array) -> Vector:
        # The spectral preconditioner's estimate of (H − θI)⁻¹.
        shift, damping = jnp.maximum(-value, 0), rest + jnp.zeros_like(value)
        if not dense:
            units = jax.tree.map(lambda w: jax.lax.rsqrt(w**-2 + shift), scales)
            inverse = functools.partial(lowrank.solve, model, damping)
            return scaling.on_both_sides(units, inverse)(residual)
        lengths = block.norms(scaling.apply(scales, model.vectors))
        shifted_model = model._replace(values=model.values + shift * lengths**2)
        inverse = functools.partial(lowrank.solve, shifted_model, damping)
        return scaling.on_both_sides(scales, inverse)(residual)

    def error(v: Vector) -> jax.Array:
        # A value that is next to zero would take without end to pin down by iteration.
        least = eps if dense else jnp.maximum(floor - rounding, max(eps, _NEGLIGIBLE))
        return least * vector.dot(v, _unscale(scales, v))

    def unit(v: Vector) -> Vector:
        return vector.scale(1 / vector.norm(vector.divide(v, scales)), v)

    # A way down may be an eigenvector, but not the lowest. The search would then never leave it.
    perturbation = unit(scaling.apply(scales, scaling.apply(scales, probe)))
    share = jnp.where(outcome.negative, _PERTURBATION, 0).astype(vector.dtype(probe))
    start = vector.add_scaled(unit(outcome.vector), share, perturbation)
    limits = Limits(_SHARE_DENSE if dense else _SHARE_ITERATIVE, outcome.window, error, _MAX_STEPS)
    if not dense:
        limits = limits._replace(lower=jnp.where(outcome.negative, -jnp.inf, -tolerance))

    # Where M is singular, the quotient would be one rounding error over another without a shift.
    def shifted(v: Vector) -> Vector:
        return vector.add_scaled(block.apply_to_one(product, v), rounding, _unscale(scales, v))

    lowest = rayleigh.minimize(shifted, metric, precondition, start, limits, active)
    shift = rounding * vector.dot(lowest.vector, _unscale(scales, lowest.vector))
    return Lowest(lowest.value - shift, lowest.vector, lowest.steps + rank)


def _outliers(product: Operator, start: Block, active: jax.Array) -> tuple[LowRank, jax.Array]:
    """Return a model of the top of the spectrum, and the products made."""
    first, rank = nystrom.partial(product, start), block.length(start)
    # From random vectors, the many small eigenvalues blur the large ones. One more block mends it.
    again = active & (first.values[0] > iterative.SPIKED * first.values[-1])
    model = lanes.when(again, lambda model: nystrom.partial(product, model.vectors), first)
    return model, rank * (1 + again.astype(jnp.int32))


def _unscale(scales: Vector, vectors: Vector | Block) -> Vector | Block:
    """Multiply by W⁻², which is the identity of the scaled variables."""
    return vector.divide(vector.divide(vectors, scales), scales)
