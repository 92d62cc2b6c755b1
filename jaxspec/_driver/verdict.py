"""Whether a point is the answer, by tests that give the same result in any units.

A gradient norm cannot tell: it adds up entries in different units, and it is as small on a plateau
or in a narrow valley as at a minimum. The Newton step can. It is the distance that is left in each
coordinate, and its decrement gᵀH⁻¹g is twice the value that is left.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import tolerance
from jaxspec._driver.result import Answer
from jaxspec._linalg import block, scaled, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.scaled import Scaled
from jaxspec._linalg.vector import Vector
from jaxspec._step import newton
from jaxspec._step.newton import Model, Newton
from jaxspec._step.problem import Point, Problem

# Up to this size the Hessian is formed, as it is by a refresh of the default solver.
_DENSE_SIZE = 128
_SAMPLES = 4  # of the gradient's rounding error
_JITTER = 4.0  # how many roundings away from x they are taken


class Goal(NamedTuple):
    """What a point is measured against."""

    first: Point
    tol: jax.Array  # the target for the gradient norm
    peaks: Vector  # the largest size that each coordinate has had
    max_steps: Any


class Verdict(NamedTuple):
    """A point's Newton step, and what it shows."""

    model: Model
    newton: Newton
    met_target: jax.Array  # by the gradient norm
    accurate: jax.Array  # the step is negligible: this is the answer
    explained: jax.Array  # rounding can explain the step: the answer, if following it gains nothing
    downhill: jax.Array  # the slope along the step is more than the gradient's rounding error
    excess: jax.Array  # by what factor the step exceeds a negligible one, in its worst coordinate
    resolution: jax.Array  # the change in F that rounding, of F or of x, can explain
    num_grads: jax.Array
    num_hvps: jax.Array


def forms_matrix(x: Vector) -> bool:
    """Return whether the Newton step comes from the dense Hessian, or else from an iteration."""
    return vector.size(x) <= _DENSE_SIZE


def _accuracy(problem: Problem) -> tuple[float, float]:
    """Return a negligible step, as a share of the coordinate and of what is coupled to it."""
    own, coupled = (2e-7, 1e-11) if problem.objective.space.dtype == jnp.float64 else (2e-5, 0)
    eps = problem.objective.eps
    return max(own, eps), max(coupled, min(4 * eps, eps + 1e-6))


class _Rounding(NamedTuple):
    """The gradient at x, and what rounding does to it and to the value."""

    gradient: Vector
    errors: Block  # samples of its error
    terms: Vector  # W |H| |x|: the size of what cancels in each entry, in the entry's own unit
    error: Vector  # the samples' mean size, likewise
    value_error: jax.Array  # the mean size of the error in f


def _measure_rounding(problem: Problem, answer: Answer, hessian: Scaled) -> _Rounding:
    """Evaluate at pairs of points a few roundings from x, and take off what the Hessian explains.

    The two of a pair lie on opposite sides, so that the third derivative does not pass for noise.
    """
    objective, x, scales = problem.objective, answer.x, hessian.scales
    space, eps = objective.space, objective.eps
    share = min(_JITTER * eps, eps + 1e-5)
    # A small x may be added to larger numbers inside f, and has to move far enough to change those.
    root = abs(answer.loss) ** 0.5
    sizes = jax.tree.map(lambda x, w: abs(x) + jnp.minimum(w * root, 64 * abs(x)), x, scales)
    shifts = vector.multiply(vector.scale(share, sizes), block.probes(x, _SAMPLES, 1))
    shifts = block.concatenate(shifts, vector.scale(-1, shifts))
    points = jax.vmap(lambda shift: space.round(problem.project(vector.add(x, shift))))(shifts)
    points = block.concatenate(points, block.of_one(x))
    values, gradients = jax.lax.map(objective.value_and_grad, points)
    gradient = block.take(gradients, -1)
    shifts, changes, rises = jax.tree.map(
        lambda rows: rows[:_SAMPLES] - rows[_SAMPLES:-1], (points, gradients, values)
    )
    predicted = hessian.product(shifts)
    terms = vector.scale(0.5 / share, vector.multiply(scales, block.mean_size(predicted)))
    terms = jax.tree.map(jnp.maximum, terms, vector.absolute(vector.divide(x, scales)))

    def without_jumps(error: jax.Array, scale: jax.Array, terms: jax.Array) -> jax.Array:
        # The jump at a kink is far larger than any rounding error, and must not pass for one.
        limit = eps**0.5 * (terms + root)
        return jnp.where(scale * abs(error) <= limit, error, 0)

    errors = jax.tree.map(without_jumps, vector.sub(changes, predicted), scales, terms)
    misses = abs(rises - block.dot(shifts, gradient))
    value_error = jnp.mean(jnp.where(jnp.isfinite(misses), misses, 0))
    error = vector.multiply(scales, block.mean_size(errors))
    return _Rounding(gradient, errors, terms, error, value_error)


def judge(
    problem: Problem,
    goal: Goal,
    answer: Answer,
    noise: jax.Array,
    scales: Vector,
    max_products: Any,
    may_step: jax.Array,
    active: jax.Array,
) -> Verdict:
    """Examine a point.

    Args:
        problem: F.
        goal: The start, and the run's targets.
        answer: The point.
        noise: The rounding error seen so far in differences of F.
        scales: An earlier estimate of the Hessian's scales W, to start from.
        max_products: The limit on an iterative solve.
        may_step: Whether the Newton step is wanted even if the point is plainly not the answer.
        active: False in lanes whose verdict is not needed.
    """
    objective, x, first = problem.objective, answer.x, goal.first
    (own, coupled), eps = _accuracy(problem), objective.eps
    # At a cusp the curvature is infinite or NaN, and the line search has to do without it.
    product = scaled.finite_part(objective.hessian(x, true=True))
    hessian = scaled.measure(product, scales, forms_matrix(x), active)
    gradient, errors, terms, error, value_error = _measure_rounding(problem, answer, hessian)
    noise = jnp.maximum(noise, newton.NOISE_MARGIN * value_error)
    point = Point(
        x, answer.loss, gradient, None if problem.term is None else x, answer.grad_norm, noise
    )
    met_target = answer.grad_norm <= goal.tol

    # From here on, steps and slopes are in each coordinate's own unit W, where its curvature is 1.
    # A coordinate that tends to zero has no size of its own, and is held to a share of its peak.
    scales = hessian.scales
    sizes = jax.tree.map(lambda x, peak: jnp.maximum(abs(x), own**0.5 * peak), x, goal.peaks)
    sizes = vector.divide(sizes, scales)
    allowed = jax.tree.map(
        lambda size, terms, error: own * size + coupled * terms + newton.NOISE_MARGIN * error,
        *(sizes, terms, error),
    )
    # F cannot show a change below `resolution`. Rounding x or the gradient makes one of `lattice`.
    moves = vector.dot(vector.absolute(gradient), vector.absolute(x))
    resolution = problem.resolution(point) + eps * moves
    lattice = (eps * vector.norm(terms)) ** 2 + (newton.NOISE_MARGIN * vector.norm(error)) ** 2

    def no_coordinate_gains(slope: Vector) -> jax.Array:
        bounds = jax.tree.map(lambda bound: resolution**0.5 + 4 * bound, allowed)
        return vector.within(vector.multiply(scales, slope), bounds)

    if problem.term is None:
        active &= may_step | met_target | no_coordinate_gains(gradient)
    # An iterative solve that leaves this residual misses only directions far softer than the rest.
    depth = jnp.where(met_target, max(eps / 16, 1e-5 * own), eps / 16).astype(resolution.dtype)
    bounds = vector.divide(vector.scale(depth, jax.tree.map(jnp.maximum, terms, sizes)), scales)
    model = Model(point, product, hessian, errors, bounds, max_products, objective.product_eps(x))
    found = newton.find(problem, model, active)
    step, slope = vector.divide(found.step, scales), vector.multiply(scales, found.slope)

    # A coordinate without curvature has no unit, and must simply have no slope.
    sloped = vector.largest(jax.tree.map(lambda w, d: (w == 0) & (d != 0), scales, found.step))
    tiny = float(jnp.finfo(resolution.dtype).tiny)
    excess = vector.largest(jax.tree.map(lambda d, bound: abs(d) / (bound + tiny), step, allowed))
    level = vector.within(slope, vector.scale(4, vector.add_scaled(allowed, own, terms)))
    gained = jnp.where(met_target, own * abs(first.loss - answer.loss), 0)
    accurate = found.exact & (excess <= 1) & level & ~sloped
    accurate &= found.decrement <= resolution + gained

    explained = (found.decrement <= resolution + lattice) & no_coordinate_gains(found.slope)
    # Where large constants cancel inside f, its rounding error is unknown, but the step is tiny.
    explained |= vector.within(step, vector.scale(eps**0.5, sizes)) & ~sloped
    doubt = 2 * newton.NOISE_MARGIN * jnp.mean(abs(block.dot(errors, found.step)))

    # Far along an endless trough, rounding excuses as large a gradient as the run began with.
    before = vector.norm(vector.multiply(scales, first.gradient))
    sane = active & ~(
        tolerance.plunged(first, x, answer.loss) & (vector.norm(slope) > 0.01 * before)
    )
    count = hessian.num_products + found.num_products + _SAMPLES * (not forms_matrix(x))
    return Verdict(
        model=model,
        newton=found,
        met_target=met_target,
        accurate=sane & accurate,
        explained=sane & explained,
        downhill=found.decrement > doubt + lattice + eps * moves,
        excess=excess,
        resolution=resolution + lattice,
        num_grads=jnp.int32(2 * _SAMPLES + 1),
        num_hvps=count,
    )
