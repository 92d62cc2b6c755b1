"""The Newton step at a point, clear of the gradient's rounding error where that would dominate it.

It is the same step in any units. Where the Hessian is indefinite, it uses the curvature's size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, symmetric, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.symmetric.system import Request, System, known_at_first
from jaxspec._linalg.vector import Vector
from jaxspec._step import composite, face
from jaxspec._step.problem import Point, Problem, Proposal
from jaxspec._step.term import Proximal

# A step below this share of its coordinate is negligible: it leaves six right digits with room to
# spare, or in float32 four.
NEGLIGIBLE_FLOAT64, NEGLIGIBLE_FLOAT32 = 2e-7, 2e-5
# Each costs a linear solve. Near a minimum the first face is right, and far from it the line search
# makes do with an inexact step.
_MAX_FACES = 8


class Model(NamedTuple):
    """What is known of f around a point."""

    point: Point
    errors: Block  # samples of the gradient's rounding error
    hessian: Callable[[], Operator]
    eps: float  # the relative error of a product
    scales: Vector  # an earlier estimate of the Hessian's scales W
    bounds: Callable[[Vector], Vector]  # given W, the residual that an iteration may leave
    max_products: Any  # of an iteration


class Path(NamedTuple):
    """The curve from x to the prox of x + move."""

    move: Vector
    prox_step: Any = None

    def propose(self, problem: Problem, x: Vector, size: jax.Array) -> Proposal:
        """Return the point that lies a share of the way along."""
        z = vector.add_scaled(x, size, self.move)
        if problem.term is None:
            return Proposal(z)
        return composite.propose(problem.term, z, vector.scale(size, self.prox_step))


class Newton(NamedTuple):
    """The step, and what it promises."""

    step: Vector
    path: Path
    scales: Vector  # W, which is zero for a coordinate whose curvature is zero or unknown
    promise: jax.Array  # how far F may fall
    solved: jax.Array  # whether its linear system was
    within_error: jax.Array  # whether it follows nothing but the gradient's rounding error
    num_products: jax.Array


def accuracy(problem: Problem) -> float:
    """Return the share of a coordinate below which a step is negligible."""
    wide = problem.objective.space.dtype == jnp.float64
    return max(NEGLIGIBLE_FLOAT64 if wide else NEGLIGIBLE_FLOAT32, problem.objective.eps)


def forms_matrix(problem: Problem, x: Vector) -> bool:
    """Return whether the Newton step comes from the dense Hessian, or else from an iteration."""
    return symmetric.forms_matrix(x, _shares_work(problem, x))


def _shares_work(problem: Problem, x: Vector) -> bool:
    # With a prox, one matrix serves every face.
    return problem.term is not None or not problem.objective.cost(x).shares_little


def find(problem: Problem, model: Model, active: jax.Array) -> Newton:
    """Return the Newton step of F."""
    if problem.term is not None:
        return _composite(problem.term, model, active)
    shares_work = _shares_work(problem, model.point.x)
    system = System(lambda _: model.hessian(), model.eps, shares_work=shares_work)
    return _solve(system, model, model.point.gradient, model.errors, active)


def _solve(system: System, model: Model, slope: Vector, errors: Block, active: jax.Array) -> Newton:
    x, rhs = model.point.x, vector.scale(-1, slope)
    solver = symmetric.prepare(system, model.scales, active, only_for=(rhs, errors))
    scales = solver.scales
    found = solver.solve(Request(rhs, errors, model.bounds(scales), model.max_products), active)
    # With no curvature to go by, the line search starts from a step as long as the coordinate.
    reach = jax.tree.map(lambda g, x: jnp.sign(g) * (1 + abs(x)), rhs, x)
    step = jax.tree.map(lambda d, w, far: jnp.where(w > 0, d, far), found.x, scales, reach)
    decrement, fall, most = vector.dots((rhs, step), (rhs, found.valley), (rhs, reach))
    # Along a curved valley, rounding x changes the curvature by more than all of it. Only the slope
    # then says what is left to gain.
    length = vector.relative_size(found.valley, x)
    promise = jnp.maximum(abs(decrement) / 2, jnp.where(length > 0, fall / length, 0))
    count = solver.num_products + found.num_products
    flags = found.solved, found.within_error
    return Newton(step, Path(step), scales, jnp.minimum(promise, most), *flags, count)


def _composite(term: Proximal, model: Model, active: jax.Array) -> Newton:
    """Minimise the model on one face of ψ after another, until the step ends on its own face."""
    x, gradient, exact = model.point.x, model.point.gradient, model.hessian()
    product, scales, num_products = symmetric.tabulate(exact, model.scales, active)
    metric, dense = face.metric(term, x, gradient, scales), symmetric.forms_matrix(x)
    rounding = 16 * vector.eps(x)

    def model_gradient(y: Vector) -> Vector:
        return vector.add(gradient, block.apply_to_one(product, vector.sub(y, x)))

    product_at = known_at_first(product, lambda _: exact) if dense else lambda _: product

    def on_face(carry: Any) -> Any:
        old, z, faces, going = carry
        here = face.at(term.prox, z, metric)
        slope = here.transpose(vector.add(model_gradient(here.point), term.subgradient(here.point)))
        system = System(lambda k: here.hessian(product_at(k)), model.eps, metric.scales(scales))
        # The slope is what is left when ψ has cancelled f's gradient, and has the errors of that.
        roundings = vector.multiply(gradient, block.probes(x, block.length(model.errors), 5))
        errors = jax.vmap(here.transpose)(vector.add_scaled(model.errors, model.eps, roundings))
        found = _solve(system, model, slope, errors, going)
        end = vector.add(here.point, here.jacobian(found.step))
        step, prox_input = vector.sub(end, x), vector.add(z, found.step)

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
        new = old._replace(
            step=step,
            path=Path(vector.sub(prox_input, x), old.path.prox_step),
            promise=jnp.maximum(jnp.where(first, found.promise, 0), abs(gain) / 2),
            solved=found.solved & descends,
            within_error=found.within_error & descends,
        )
        # The faces may cycle. The first one's step is then the one that is sure to descend.
        new = lanes.select(going & (descends | first), new, old)
        # The first pass over a face used the matrix. An iteration made two more, for gradients.
        count = found.num_products + (-vector.size(x) if dense else 2)
        new = new._replace(num_products=old.num_products + jnp.where(going, count, 0))
        return new, z, faces + 1, going & ~settled & (faces + 1 < _MAX_FACES)

    zero, no, count = vector.zeros_like(x), jnp.array(False), jnp.int32(num_products)
    nothing = jnp.zeros_like(model.point.loss)
    blank = Newton(zero, Path(zero, metric.step), scales, nothing, no, no, count)
    start = blank, metric.descend(x, gradient), jnp.int32(0), active
    return lanes.loop(lambda carry: carry[3], on_face, start)[0]
