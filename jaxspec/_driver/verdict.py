"""Whether a point is the answer, by tests that give the same result in any units.

A gradient norm cannot tell: it adds up entries in different units, and it is as small on a plateau
or in a narrow valley as at a minimum. The Newton step can. It is the distance that is left in each
coordinate, and its decrement gᵀH⁻¹g is twice the value that is left.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import rounding, tolerance
from jaxspec._driver.result import Answer
from jaxspec._linalg import block, scaled, vector
from jaxspec._linalg.vector import Vector
from jaxspec._step import newton
from jaxspec._step.newton import Model, Newton
from jaxspec._step.problem import Point, Problem

# Up to this size the Hessian is formed, as it is by a refresh of the default solver.
_DENSE_SIZE = 128
# A step is also negligible below this share of the terms coupled to its coordinate, in float64.
_COUPLED = 1e-11
# Once the gradient has met its target, an iterative solve goes on to this share of a negligible
# step. It then misses only directions that are this much softer than the rest.
_SOLVE_DEPTH = 1e-5
_SLOPE_MARGIN = 4  # a slope may be this many times the negligible step, since W is only an estimate
# A run that has run away must have lost all but this share of its first slope.
_FLATTENED = 0.01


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
    wide = problem.objective.space.dtype == jnp.float64
    own, coupled = (newton.NEGLIGIBLE_FLOAT64, _COUPLED) if wide else (newton.NEGLIGIBLE_FLOAT32, 0)
    eps = problem.objective.eps
    # Neither is below rounding: four roundings of the coupled terms, or with 16 bits about one.
    return max(own, eps), max(coupled, min(4 * eps, eps + 1e-6))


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
    gradient, errors, terms, error, value_error = rounding.measure(problem, answer, hessian)
    noise = jnp.maximum(noise, newton.NOISE_MARGIN * value_error)
    # With a prox, the line search needs only the shape of a subgradient here, so x stands in.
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
    # F cannot show a change below `resolution`. And rounding x or the gradient leaves a Newton step
    # that promises `rounding_gain`, even at the minimum.
    x_sensitivity = vector.dot(vector.absolute(gradient), vector.absolute(x))
    resolution = problem.resolution(point) + eps * x_sensitivity
    rounding_gain = (eps * vector.norm(terms)) ** 2 + (
        newton.NOISE_MARGIN * vector.norm(error)
    ) ** 2

    def no_coordinate_gains(slope: Vector) -> jax.Array:
        # At unit curvature, a slope g along one coordinate offers a gain of g² / 2.
        bounds = jax.tree.map(lambda bound: resolution**0.5 + _SLOPE_MARGIN * bound, allowed)
        return vector.within(vector.multiply(scales, slope), bounds)

    if problem.term is None:  # The solve is skipped if the slope alone fails the point.
        active &= may_step | met_target | no_coordinate_gains(gradient)
    residual_share = jnp.where(met_target, max(eps / 16, _SOLVE_DEPTH * own), eps / 16).astype(
        resolution.dtype
    )
    bounds = vector.divide(
        vector.scale(residual_share, jax.tree.map(jnp.maximum, terms, sizes)), scales
    )
    model = Model(point, product, hessian, errors, bounds, max_products, objective.product_eps(x))
    found = newton.find(problem, model, active)
    step, slope = vector.divide(found.step, scales), vector.multiply(scales, found.slope)

    # A coordinate without curvature has no unit, and must simply have no slope.
    flat_but_sloped = vector.largest(
        jax.tree.map(lambda w, d: (w == 0) & (d != 0), scales, found.step)
    )
    tiny = float(jnp.finfo(resolution.dtype).tiny)
    excess = vector.largest(jax.tree.map(lambda d, bound: abs(d) / (bound + tiny), step, allowed))
    is_level = vector.within(
        slope, vector.scale(_SLOPE_MARGIN, vector.add_scaled(allowed, own, terms))
    )
    gained = jnp.where(met_target, own * abs(first.loss - answer.loss), 0)
    accurate = found.exact & (excess <= 1) & is_level & ~flat_but_sloped
    accurate &= found.decrement <= resolution + gained

    # Failing that, rounding may be all that the step comes from.
    explained = (found.decrement <= resolution + rounding_gain) & no_coordinate_gains(found.slope)
    # Where large constants cancel inside f, its rounding error is unknown, but the step is tiny.
    explained |= vector.within(step, vector.scale(eps**0.5, sizes)) & ~flat_but_sloped
    slope_error = 2 * newton.NOISE_MARGIN * jnp.mean(abs(block.dot(errors, found.step)))

    # Far along an endless trough, rounding excuses as large a gradient as the run began with.
    before = vector.norm(vector.multiply(scales, first.gradient))
    bounded = active & ~(
        tolerance.has_run_away(first, x, answer.loss) & (vector.norm(slope) > _FLATTENED * before)
    )
    count = hessian.num_products + found.num_products + rounding.SAMPLES * (not forms_matrix(x))
    return Verdict(
        model=model,
        newton=found,
        met_target=met_target,
        accurate=bounded & accurate,
        explained=bounded & explained,
        downhill=found.decrement > slope_error + rounding_gain + eps * x_sensitivity,
        excess=excess,
        resolution=resolution + rounding_gain,
        num_grads=jnp.int32(2 * rounding.SAMPLES + 1),
        num_hvps=count,
    )
