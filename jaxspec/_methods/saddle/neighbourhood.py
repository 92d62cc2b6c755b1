"""F around a stationary point: its Hessian in scaled variables, and the directions to search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, scaling, symmetric, vector
from jaxspec._linalg.block import Operator
from jaxspec._linalg.vector import Vector
from jaxspec._methods.saddle.cone import Cone, Faces
from jaxspec._problem.problem import Point, Problem, Proposal
from jaxspec._problem.terms import face

_ROUNDINGS = 4  # in the gradient, as a share of the terms that cancel in it
_LEVEL = 16  # a slope within this many times its rounding error is nothing else


class Neighbourhood(NamedTuple):
    """F around a point. Lengths and slopes are in the variables x / W."""

    origin: Point
    exact: Operator  # by f's Hessian
    product: Operator  # the same, with zeros for what is not finite
    scales: Vector  # W
    num_products: Any
    slope: jax.Array  # |W F′|, with its rounding error
    is_level: jax.Array  # whether that is nothing but rounding error
    cone: Cone | None

    def propose(self, move: Vector) -> Proposal:
        if self.cone is None:
            return Proposal(vector.add(self.origin.x, move))
        return self.cone.propose(move)


class Subspace(NamedTuple):
    """The directions w being searched. Each moves x by J w, and J is I without a prox."""

    within: Callable[[Operator], Operator]  # F's Hessian among them, given f's
    move: Callable[[Vector], Vector]
    transpose: Callable[[Vector], Vector]

    @classmethod
    def of(cls, around: Neighbourhood, faces: Faces | None) -> "Subspace":
        if around.cone is None or faces is None:
            return cls(lambda product: product, lambda w: w, lambda w: w)
        here = around.cone.at(faces)
        return cls(here.hessian, here.jacobian, here.transpose)

    def metric(self, direction: Vector) -> Vector:
        return self.transpose(self.move(direction))

    def probe(self, scales: Vector) -> tuple[Vector, jax.Array]:
        """Return a random slope within the subspace, and whether there is any direction at all."""
        noise = block.probe(scales, 2)
        probe = self.transpose(vector.divide(noise, scales))
        size = vector.norm(vector.multiply(scales, probe))
        return probe, size > float(jnp.finfo(size.dtype).eps) ** 0.75


def measure(problem: Problem, origin: Point, active: jax.Array) -> Neighbourhood:
    """Return the neighbourhood of a point."""
    objective, x, gradient = problem.objective, origin.x, origin.gradient
    exact, ones = objective.hessian(x, true=True), scaling.none(x)
    product, scales, count = symmetric.tabulate(exact, ones, active)
    if symmetric.forms_matrix(x):
        # The rows' lengths set the scales. A saddle's diagonal may be zero, and says nothing.
        scales = scaling.equilibrate(product, ones, active)[0]
    if problem.term is None:
        longest = vector.largest(scales)
        slope, unit = gradient, jnp.where(longest > 0, longest, 1)
        scales = jax.tree.map(lambda w: jnp.where(w > 0, w, unit), scales)
    else:
        metric = face.metric(problem.term, x, gradient, scales)
        z = metric.descend(x, gradient)
        # With a prox, the slope that is left is that of a proximal gradient step.
        slope = vector.divide(vector.sub(x, problem.term.prox(z, metric.step)), metric.steps)
        scales = jax.tree.map(
            lambda w, t: jnp.minimum(w, t**0.5), metric.scales(scales), metric.steps
        )
    terms = vector.norm(vector.divide(x, scales)) + vector.norm(vector.multiply(scales, gradient))
    left, rounding = vector.norm(vector.multiply(scales, slope)), _ROUNDINGS * objective.eps * terms
    level_cone = (
        None if problem.term is None else Cone(problem.term, metric, z, scales, left + rounding)
    )
    is_level = left <= _LEVEL * rounding
    return Neighbourhood(
        origin, exact, product, scales, count, left + rounding, is_level, level_cone
    )
