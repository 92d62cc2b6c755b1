"""The Newton step at a point, clear of the gradient's rounding error where that would dominate it.

It is the same step in any units. Where the Hessian is indefinite, it uses the curvature's size.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, conjugate, dense, lanes, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.scaled import Scaled
from jaxspec._linalg.vector import Vector
from jaxspec._step import composite, face
from jaxspec._step.problem import Point, Problem, Proposal
from jaxspec._step.term import Proximal

# A slope of at most this many times its mean rounding error may be nothing else.
NOISE_MARGIN = 4.0
# A step below this share of its coordinate is negligible: it leaves six right digits with room to
# spare, or in float32 four.
NEGLIGIBLE_FLOAT64, NEGLIGIBLE_FLOAT32 = 2e-7, 2e-5
# Each costs a linear solve. Near a minimum the first face is right, and far from it the line search
# makes do with an inexact step.
_MAX_FACES = 8


class Model(NamedTuple):
    """What is known of f around a point."""

    point: Point
    product: Operator  # by the Hessian
    scaled: Scaled
    errors: Block  # samples of the gradient's rounding error
    bounds: Vector  # the residual that an iterative solve may leave in each entry
    max_products: Any  # of an iterative solve
    eps: float  # the relative error of a product


class Newton(NamedTuple):
    """The step, and what it promises."""

    step: Vector
    slope: Vector  # F′, as far as it acts within the face of ψ
    decrement: jax.Array  # gᵀ H⁻¹ g: twice the decrease that the model predicts
    exact: jax.Array  # whether its linear system was solved
    valley: jax.Array  # whether it follows a true slope along a direction with hardly any curvature
    num_products: jax.Array
    prox_input: Vector | None = None  # with a prox: the z whose prox is the step's end
    metric: face.Metric | None = None


def find(problem: Problem, model: Model, active: jax.Array) -> Newton:
    """Return the Newton step of F."""
    if problem.term is not None:
        return _composite(problem.term, model, active)
    return _solve(model, model.point.x, model.point.gradient, active)


def propose(problem: Problem, x: Vector, newton: Newton, size: jax.Array) -> Proposal:
    """Return the point that lies a share of the way along the step, kept feasible by the prox."""
    if problem.term is None:
        return Proposal(vector.add_scaled(x, size, newton.step))
    assert newton.metric is not None
    z = vector.add_scaled(x, size, vector.sub(newton.prox_input, x))
    return composite.propose(problem.term, z, vector.scale(size, newton.metric.step))


def _solve(model: Model, x: Vector, slope: Vector, active: jax.Array) -> Newton:
    solve = _iterative if model.scaled.axes is None else _direct
    step, *flags = solve(model, slope, active)
    # With no curvature to go by, the line search starts from a step as long as the coordinate.
    step = jax.tree.map(
        lambda d, w, g, x: jnp.where(w > 0, d, -jnp.sign(g) * (1 + abs(x))),
        *(step, model.scaled.scales, slope, x),
    )
    return Newton(step, slope, jnp.abs(vector.dot(slope, step)), *flags)


def _direct(model: Model, slope: Vector, active: jax.Array) -> tuple[Any, ...]:
    axes, eps = model.scaled.axes, model.eps
    matrix = block.dot(axes, model.scaled.product(axes))
    scales, gradient = block.dot(axes, model.scaled.scales), block.dot(axes, slope)
    modes = dense.decompose(matrix, scales, axes, lambda rows, _: model.product(rows), eps, active)
    # Along each mode the step is the slope over the curvature, unless the slope is only noise.
    slopes = block.matmul(modes.directions, gradient)
    noise = jnp.mean(abs(block.matmul(modes.directions, block.dot(axes, model.errors))), axis=1)
    # A few samples may understate it in one of many flat directions, but not in all.
    null = abs(modes.values) < 16 * eps * modes.top
    noise = jnp.where(null, jnp.maximum(noise, jnp.mean(noise, where=null)), noise)
    whole = abs(block.dot(axes, model.point.gradient))
    noise += eps * (block.matmul(abs(modes.directions), whole) + vector.norm(scales * gradient))
    # Along a flat direction, noise over next to no curvature would be a long step to nowhere.
    flat = abs(modes.values) < eps**0.5 * modes.top
    slopes = jnp.where(flat & (abs(slopes) <= NOISE_MARGIN * noise), 0, slopes)
    weights = -slopes / jnp.maximum(abs(modes.values), eps**2 * modes.top)
    step = block.combine(block.matmul(weights, modes.directions), axes)
    valley = jnp.any(modes.soft & (abs(slopes) > 2 * NOISE_MARGIN * noise))
    return step, jnp.array(True), valley, modes.num_products


def _iterative(model: Model, slope: Vector, active: jax.Array) -> tuple[Any, ...]:
    scales, eps = model.scaled.scales, model.eps
    unit = vector.norm(vector.multiply(scales, slope))
    unit = jnp.where(unit > 0, unit, 1)
    rhs = jax.tree.map(lambda g, w: jnp.where(w > 0, -g / unit, 0), slope, scales)
    # Far from the minimum, a bound that goes by the size of x may be out of reach.
    bounds = jax.tree.map(lambda b, w: b / unit + eps / w, model.bounds, scales)

    def squared_length(direction: Vector) -> jax.Array:
        return vector.norm(vector.divide(direction, scales)) ** 2

    def exceeds_noise(direction: Vector, slope: jax.Array) -> jax.Array:
        # The iteration seeks out the residual's own error, which then lines up with the direction
        # by up to √n times more than another sample does.
        sizes = vector.absolute(direction)
        sampled = vector.size(sizes) ** 0.5 * jnp.mean(abs(block.dot(model.errors, direction)))
        noise = jnp.minimum(sampled, vector.dot(sizes, block.mean_size(model.errors)))
        noise += eps * vector.dot(sizes, vector.absolute(model.point.gradient))
        return slope > NOISE_MARGIN * (noise / unit + eps * jnp.sqrt(squared_length(direction)))

    def usable(direction: Vector, curvature: jax.Array, slope: jax.Array) -> jax.Array:
        curvature = curvature / squared_length(direction)
        return (curvature > eps**0.5) | ((curvature > eps**2) & exceeds_noise(direction, slope))

    precondition = scaling.on_both_sides(scales, lambda residual: residual)
    converged = conjugate.within(bounds)
    end = conjugate.solve(
        model.product, rhs, precondition, converged, usable, model.max_products, active
    )
    # A direction that curves down, or not at all, still leads downhill.
    last = vector.dot(end.direction, end.residual)
    curvature = jnp.maximum(abs(end.curvature), eps**2 * squared_length(end.direction))
    size = jnp.where(end.refused & exceeds_noise(end.direction, last), last / curvature, 0)
    step = vector.scale(unit, vector.add_scaled(end.x, size, end.direction))
    return step, end.converged | end.refused, jnp.array(False), end.steps


def _composite(term: Proximal, model: Model, active: jax.Array) -> Newton:
    """Minimise the model on one face of ψ after another, until the step ends on its own face."""
    x, gradient, product = model.point.x, model.point.gradient, model.scaled.product
    metric = face.metric(term, x, gradient, model.scaled.scales)
    rounding = 16 * vector.eps(x)
    scales = metric.scales(model.scaled.scales)

    def model_gradient(y: Vector) -> Vector:
        return vector.add(gradient, block.apply_to_one(product, vector.sub(y, x)))

    def on_face(carry: Any) -> Any:
        old, z, faces, going = carry
        here = face.at(term.prox, z, metric)
        slope = here.transpose(vector.add(model_gradient(here.point), term.subgradient(here.point)))
        within = model._replace(
            product=here.hessian(model.product),
            scaled=model.scaled._replace(scales=scales, product=here.hessian(product)),
            errors=jax.vmap(here.transpose)(model.errors),
        )
        found = _solve(within, x, slope, going)
        end, prox_input = (
            vector.add(here.point, here.jacobian(found.step)),
            vector.add(z, found.step),
        )
        step = vector.sub(end, x)

        # What the face holds back of the model's gradient may now point away from it.
        unmet = vector.add(
            model_gradient(end), vector.divide(vector.sub(prox_input, end), metric.steps)
        )
        unmet = vector.sub(unmet, here.transpose(unmet))
        z = vector.sub(prox_input, vector.multiply(metric.steps, unmet))
        # The face was right if the prox moves the end by under a tenth of the step.
        leeway = jax.tree.map(
            lambda d, x, z: abs(d) / 10 + rounding * (abs(x) + abs(z)), step, x, z
        )
        settled = vector.within(vector.sub(term.prox(z, metric.step), end), leeway)

        gain = -vector.dot(vector.add(gradient, term.subgradient(x)), step)
        first, descends = faces == 0, settled & ((faces == 0) | (gain >= 0))
        decrement = jnp.maximum(jnp.where(first, found.decrement, 0), abs(gain))
        flags = found.exact & descends, found.valley
        new = Newton(step, slope, decrement, *flags, old.num_products, prox_input, None)
        # The faces may cycle. The first one's step is then the one that is sure to descend.
        new = lanes.select(going & (descends | first), new, old)
        count = found.num_products + 2 * (model.scaled.axes is None)
        new = new._replace(num_products=old.num_products + jnp.where(going, count, 0))
        return new, z, faces + 1, going & ~settled & (faces + 1 < _MAX_FACES)

    zero = vector.zeros_like(x)
    blank = Newton(zero, zero, jnp.zeros_like(model.point.loss), ~active, ~active, jnp.int32(0), x)
    start = blank, metric.descend(x, gradient), jnp.int32(0), active
    return lanes.loop(lambda carry: carry[3], on_face, start)[0]._replace(metric=metric)
