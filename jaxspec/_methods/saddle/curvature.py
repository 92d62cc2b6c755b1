"""F around a stationary point: its Hessian R within a face, and where that curves least.

A direction w moves x by J w, and J is I without a prox. In the params' own units its curvature is
wᵀRw / |J w|². That is below σ for some w just if R − σ JᵀJ has a negative eigenvalue, in any
variables. So it is looked for in variables w / W where the rows have a size near 1, and where no
choice of units can hide it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import (
    block,
    cg,
    krylov,
    lanes,
    lowrank,
    nystrom,
    power,
    scaling,
    symmetric,
    vector,
)
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector
from jaxspec._methods.saddle.cone import Cone, Faces
from jaxspec._problem.problem import Point, Problem
from jaxspec._problem.terms import face
from jaxspec._problem.terms.face import Face
from jaxspec._problem.terms.term import Proximal

_LEAST_ROUNDING = 1e-12  # a scaled curvature above −this counts as none, in any precision
_GRADIENT_ROUNDINGS = 4  # as a share of the terms that cancel in it
_LEVEL = 16  # a slope within this many times its rounding error is nothing else
# A faint curvature beside many flat ones shows only in a tiny residual. So Lanczos goes on to this
# share of a curvature's rounding error, or to the second number, below which it is not worth it.
_RESIDUAL_SHARE, _LEAST_RESIDUAL = 1 / 16, 1e-9
_MAX_STEPS = 2500  # of one run of it: enough to find a scaled curvature of −1e-6
_ACCURACY = 1e-3  # of the least eigenvalue, where Lanczos has to find it
# The limits on a sequence of searches. Most need one or two, and many only in wild units.
MAX_ROUNDS, MAX_PRODUCTS = 40, 4 * _MAX_STEPS


class Neighbourhood(NamedTuple):
    """F around a point. Lengths and slopes are in the variables x / W."""

    origin: Point
    product: Operator  # by f's Hessian, with zeros for what is not finite
    finite: jax.Array  # whether that Hessian is, in the directions that matter
    rounding: float  # of a curvature
    scales: Vector  # W
    slope: jax.Array  # |W F′|, with its rounding error
    is_level: jax.Array  # whether that is nothing but rounding error
    cone: Cone | None
    num_products: jax.Array

    def face(self, faces: Faces | None) -> Face:
        """Return the current face. Without a prox it is the whole space."""
        if self.cone is None or faces is None:
            return Face(lambda direction: direction, self.scales)
        return self.cone.at(faces)


class Direction(NamedTuple):
    """A direction w whose move J w has unit length."""

    vector: Vector
    move: Vector
    curvature: jax.Array  # wᵀRw
    value: jax.Array  # the same in the params' own units


def measure(problem: Problem, origin: Point, active: jax.Array) -> Neighbourhood:
    """Return the neighbourhood of a point."""
    objective, x, gradient = problem.objective, origin.x, origin.gradient
    exact = objective.hessian(x, true=True)
    if symmetric.forms_matrix(x):
        matrix = block.to_matrix(exact, x)
        known = jnp.isfinite(jnp.sum(matrix, axis=0))
        matrix = jnp.where(known[:, None] & known, matrix, 0)
        product: Operator = functools.partial(block.times_matrix, matrix)
        scales, count = scaling.equilibrate(product, x, active)[0], jnp.int32(len(matrix))
    else:
        product = functools.partial(_finite_part, exact)
        scales, count = scaling.equilibrate(product, x, active)

    if problem.term is None:
        longest = vector.largest(scales)
        slope, unit = gradient, jnp.where(longest > 0, longest, 1)
        scales = jax.tree.map(lambda w: jnp.where(w > 0, w, unit), scales)
    else:
        if problem.term.separable is None:
            scales = _shortened(problem.term, origin, scales)
        metric = face.metric(problem.term, x, gradient, scales)
        z = metric.descend(x, gradient)
        # With a prox, the slope that is left is that of a proximal gradient step.
        slope = vector.divide(vector.sub(x, problem.term.prox(z, metric.step)), metric.steps)
        scales = jax.tree.map(
            lambda w, t: jnp.minimum(w, t**0.5), metric.scales(scales), metric.steps
        )
    terms = vector.norm(vector.divide(x, scales)) + vector.norm(vector.multiply(scales, gradient))
    left = vector.norm(vector.multiply(scales, slope))
    error = _GRADIENT_ROUNDINGS * objective.eps * terms
    cone = None if problem.term is None else Cone(problem.term, metric, z, scales, left + error)
    widest = exact if cone is None else cone.at(cone.widest()).hessian(exact)
    image = block.apply_to_one(scaling.on_both_sides(scales, widest), scales)
    return Neighbourhood(
        origin=origin,
        product=product,
        finite=jnp.isfinite(vector.norm(image)),
        rounding=max(_LEAST_ROUNDING, symmetric.rounding(left.dtype, objective.product_eps(x))),
        scales=scales,
        slope=left + error,
        is_level=left <= _LEVEL * error,
        cone=cone,
        num_products=count + 1,
    )


def _finite_part(product: Operator, vectors: Block) -> Block:
    return jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, 0), product(vectors))


def _shortened(term: Proximal, origin: Point, scales: Vector) -> Vector:
    """Return W, shortened where f's curvature is nothing beside ψ's and J would all but vanish."""
    metric = face.metric(term, origin.x, origin.gradient, scales)
    here = face.at(term.prox, metric.descend(origin.x, origin.gradient), metric)
    moves = here.jacobian(vector.multiply(scales, block.probe(scales, 1)))
    least = vector.eps(scales) ** 0.5

    def shorten(move: jax.Array, w: jax.Array) -> jax.Array:
        return jnp.where((move != 0) & (abs(move) < least * w), least**0.5 * w, w)

    return jax.tree.map(shorten, moves, scales)


def _along(around: Neighbourhood, here: Face, direction: Vector) -> Direction:
    move = here.jacobian(direction)
    length = vector.norm(vector.divide(move, around.scales))
    direction, move = vector.scale(1 / length, (direction, move))
    curvature = vector.dot(direction, block.apply_to_one(here.hessian(around.product), direction))
    return Direction(direction, move, curvature, curvature / vector.norm(move) ** 2)


def _flattening(product: Operator, like: Vector) -> tuple[Operator, jax.Array, int]:
    """Return an S for which S A S lacks A's top outliers, how far its norm falls, and the products.

    Restarted Lanczos would have to find those again and again. S A S has A's inertia.
    """
    rank = cg.rows_to_keep(vector.size(like))
    start = block.noise(like, rank, 0)
    # From random vectors, the many small eigenvalues blur the large ones. One more block mends it.
    values, vectors = nystrom.partial(product, nystrom.partial(product, start).vectors)
    rest = jnp.maximum(values[-1], vector.eps(like) ** 0.5 * values[0])
    roots = jnp.sqrt(jnp.where(values > rest, values / rest, 1))
    shrink = functools.partial(
        lowrank.solve, lowrank.LowRank(roots - 1, vectors), jnp.ones_like(rest)
    )
    return jax.vmap(shrink), roots[0] ** 2, 2 * rank


def lowest(
    around: Neighbourhood, here: Face, shift: jax.Array, active: jax.Array, residual: Any = 0.0
) -> tuple[Direction, jax.Array, jax.Array]:
    """Return the lowest Ritz vector of R − σ JᵀJ, whether its value is below σ, and the products.

    Where the lowest eigenvalue is repeated, it is a random one of its vectors, so that it breaks
    every symmetry. Lanczos may stop at the `residual`.
    """
    # A negative σ stiffens the soft rows, which would then swamp the others.
    units = jax.tree.map(lambda w: jax.lax.rsqrt(w**-2 + jnp.maximum(-shift, 0)), around.scales)

    def shifted(vectors: Block) -> Block:
        squares = jax.vmap(lambda w: here.transpose(here.jacobian(w)))(vectors)
        return vector.add_scaled(here.hessian(around.product)(vectors), -shift, squares)

    scaled = scaling.on_both_sides(units, shifted)
    if symmetric.forms_matrix(units):
        values, rows, _ = power.decompose(block.to_matrix(scaled, units))
        weights = jnp.where(values <= values[-1] + around.rounding, block.probe(values, 0), 0)
        z, count = block.from_coordinates(block.matmul(weights, rows), units), jnp.int32(0)
    else:
        residual = jnp.maximum(residual, max(around.rounding * _RESIDUAL_SHARE, _LEAST_RESIDUAL))
        shrink, spread, count = _flattening(scaled, units)
        accuracy = krylov.Accuracy(
            krylov.least_share(units), (spread * residual).astype(shift.dtype)
        )
        steps = jnp.where(active, _MAX_STEPS, 0)
        pairs = krylov.bottom(lambda v: shrink(scaled(shrink(v))), units, 1, accuracy, steps, 0)
        z, count = block.take(shrink(pairs.vectors), 0), count + pairs.num_products + 1
    found = _along(around, here, vector.multiply(units, z))
    error = around.rounding * vector.norm(vector.divide(found.vector, units)) ** 2
    return found, active & (found.curvature - shift * vector.norm(found.move) ** 2 < -error), count


def least_eigenvalue(
    around: Neighbourhood, here: Face, last: Direction, active: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the least curvature in the params' own units, or inf on a vertex, and the products.

    This is Dinkelbach's method: the curvature of one lowest vector is the σ of the next search. It
    falls to the least one as fast as Newton's method does.
    """
    share = 0.0 if symmetric.forms_matrix(around.scales) else _ACCURACY
    if around.cone is not None:
        # The last direction may be one that the prox undoes, whose curvature is 0 / 0.
        probe = here.jacobian(vector.multiply(around.scales, block.probe(around.scales, 2)))
        has_room = vector.norm(vector.divide(probe, around.scales)) > vector.eps(probe) ** 0.75
        last, active = _along(around, here, probe), active & has_room

    def step(carry: Any) -> Any:
        value, curvature, products, rounds, going = carry
        found, below, count = lowest(around, here, value, going, share * abs(curvature))
        products += jnp.where(going, count, 0)
        going = below & (value - found.value > share * abs(value))
        going &= (rounds < MAX_ROUNDS) & (products < MAX_PRODUCTS)
        return jnp.where(below, found.value, value), found.curvature, products, rounds + 1, going

    start = last.value, last.curvature, jnp.int32(0), jnp.int32(1), active
    value, _, products, *_ = lanes.loop(lambda carry: carry[-1], step, start)
    return jnp.where(active, value, jnp.inf), products
