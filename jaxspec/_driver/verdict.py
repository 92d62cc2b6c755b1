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
from jaxspec._linalg.vector import Vector
from jaxspec._step import newton
from jaxspec._step.newton import Model, Newton
from jaxspec._step.problem import Point, Problem

# Up to this size the Hessian is formed, as it is by a refresh of the default solver.
_DENSE_SIZE = 128
_MAX_PRODUCTS = 2000  # of one iterative solve
_SAMPLES = 4  # of the gradient's rounding error
_JITTER = 8.0  # how many roundings away from x they are taken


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


def _nearby(problem: Problem, x: Vector, sizes: Vector) -> tuple[Block, float]:
    """Return x and some feasible points a few roundings from it, and that share of its size."""
    space, eps = problem.objective.space, problem.objective.eps
    share = min(_JITTER * eps, eps + 1e-5)
    weights = jnp.asarray([0] + [share] * _SAMPLES, space.dtype)
    shifts = block.scale(weights, vector.multiply(sizes, block.probes(x, _SAMPLES + 1, 1)))
    points = jax.vmap(lambda shift: space.round(problem.project(vector.add(x, shift))))(shifts)
    return jax.tree.map(lambda rows, x: rows.at[0].set(x), points, x), share


def judge(
    problem: Problem,
    goal: Goal,
    answer: Answer,
    noise: jax.Array,
    scales: Vector,
    may_step: jax.Array,
    active: jax.Array,
) -> Verdict:
    """Examine a point.

    Args:
        problem: F.
        goal: The start, and the run's targets.
        answer: The point.
        noise: The rounding error seen so far in differences of F.
        scales: An earlier estimate of the Hessian's scales, to start from.
        may_step: Whether the Newton step is wanted even if the point is plainly not the answer.
        active: False in lanes whose verdict is not needed.
    """
    objective, x, first = problem.objective, answer.x, goal.first
    (own, coupled), eps = _accuracy(problem), objective.eps
    exact = objective.hessian(x, true=True)

    def product(vectors: Block) -> Block:
        # At a cusp the curvature is infinite or NaN, and the line search has to do without it.
        return jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, 0), exact(vectors))

    hessian = scaled.measure(product, scales, forms_matrix(x), active)
    scales = hessian.scales

    # A coordinate that tends to zero has no size of its own, and is held to a share of its peak.
    sizes = jax.tree.map(lambda x, peak: jnp.maximum(abs(x), own**0.5 * peak), x, goal.peaks)
    points, share = _nearby(problem, x, sizes)
    gradients = jax.lax.map(objective.gradient, points)
    gradient = jax.tree.map(lambda rows: rows[0], gradients)
    shifts, changes = jax.tree.map(lambda rows: rows[1:] - rows[0], (points, gradients))
    predicted = hessian.product(shifts)

    # From here on each coordinate is in its own unit W, in which the curvature is about 1. The
    # terms are |H||x|, the size of what cancels in each entry of the gradient.
    sizes = vector.divide(sizes, scales)
    terms = vector.scale(1 / share, vector.multiply(scales, block.mean_size(predicted)))
    terms = jax.tree.map(jnp.maximum, terms, sizes)
    # The jump at a kink is far larger than any rounding error, and must not pass for one.
    cap = vector.divide(
        jax.tree.map(lambda t: eps**0.5 * (t + abs(answer.loss) ** 0.5), terms), scales
    )
    errors = jax.tree.map(
        lambda error, cap: jnp.where(abs(error) <= cap, error, 0),
        vector.sub(changes, predicted),
        cap,
    )
    error = vector.multiply(scales, block.mean_size(errors))
    allowed = jax.tree.map(
        lambda size, term, error: own * size + coupled * term + newton.NOISE_MARGIN * error,
        *(sizes, terms, error),
    )

    point = Point(
        x, answer.loss, gradient, None if problem.term is None else x, answer.grad_norm, noise
    )
    met_target = answer.grad_norm <= goal.tol
    resolution = problem.resolution(point) + eps * vector.dot(
        vector.absolute(gradient), vector.absolute(x)
    )
    lattice = (eps * vector.norm(terms)) ** 2 + (newton.NOISE_MARGIN * vector.norm(error)) ** 2

    def each_alone_gains_nothing(slope: Vector) -> jax.Array:
        bounds = jax.tree.map(lambda bound: resolution**0.5 + 4 * bound, allowed)
        return vector.within(vector.multiply(scales, slope), bounds)

    if problem.term is None:
        active &= may_step | met_target | each_alone_gains_nothing(gradient)
    # A solve that stops at this residual can miss only directions that much softer than the rest.
    depth = jnp.where(met_target, max(eps / 16, 1e-5 * own), eps / 16).astype(resolution.dtype)
    bounds = vector.divide(vector.scale(depth, terms), scales)
    model = Model(point, product, hessian, errors, bounds, _MAX_PRODUCTS, objective.product_eps(x))
    found = newton.find(problem, model, active)

    step, slope = vector.divide(found.step, scales), vector.multiply(scales, found.slope)
    # A coordinate without curvature has no unit, and must simply have no slope.
    sloped = vector.largest(jax.tree.map(lambda w, d: (w == 0) & (d != 0), scales, found.step))
    tiny = float(jnp.finfo(resolution.dtype).tiny)
    excess = vector.largest(jax.tree.map(lambda d, a: abs(d) / (a + tiny), step, allowed))
    level = vector.within(slope, jax.tree.map(lambda a, t: 4 * (a + own * t), allowed, terms))
    gained = jnp.where(met_target, own * abs(first.loss - answer.loss), 0)
    accurate = found.exact & (excess <= 1) & level & ~sloped
    accurate &= found.decrement <= resolution + gained
    explained = (found.decrement <= resolution + lattice) & each_alone_gains_nothing(found.slope)
    # The value's own error is unknown where large constants cancel inside f.
    explained |= vector.within(step, vector.scale(eps**0.5, sizes)) & ~sloped

    # Far along an endless trough, rounding excuses as large a gradient as the run began with.
    before = vector.norm(vector.multiply(scales, first.gradient))
    sane = active & ~(tolerance.is_far(first, x) & (vector.norm(slope) > 0.01 * before))
    stationary = answer.grad_norm == 0
    count = hessian.num_products + found.num_products + _SAMPLES * (hessian.axes is None)
    return Verdict(
        model=model,
        newton=found,
        met_target=met_target,
        accurate=stationary | (sane & accurate),
        explained=sane & explained,
        excess=excess,
        resolution=resolution + lattice,
        num_grads=jnp.int32(_SAMPLES + 1),
        num_hvps=count,
    )
