"""`gauss_newton`: the paper's step for a sum of squares, with JᵀJ in the place of H.

Read `step` first. Its curvature is `formed` or `matrix_free`, as `choice` decides, and `proposal`
keeps it to a prox. `plateau` may refute its answer. `cheapest` may let the quasi-Newton method go
first, and `roots` runs the same steps on equations.
"""

from typing import Any

import jax

from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton import choice, plateau, step
from jaxspec._methods.gauss_newton.formed import Formed
from jaxspec._methods.gauss_newton.matrix_free import MatrixFree
from jaxspec._methods.gauss_newton.step import GaussNewtonState
from jaxspec._methods.method import Method, State, options, unevaluated
from jaxspec._problem.problem import Point, Problem


@options
class GaussNewton(Method):
    """The method and its option."""

    matrix_free: bool | None = None

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        matrix_free = self.matrix_free
        if matrix_free is None and problem is not None:
            matrix_free = not choice.forms_jacobian(problem, point.x)
        elif matrix_free is None:
            matrix_free = not isinstance(getattr(like, "curvature", None), Formed)
        return step.first(point, (MatrixFree if matrix_free else Formed).blank(point.x))

    def start(self, problem: Problem, x: Vector) -> State:
        if self.matrix_free or problem.needs_dual or not choice.forms_jacobian(problem, x):
            return super().start(problem, x)
        return unevaluated(self.init(problem.unevaluated(x), problem))

    def step(self, problem: Problem, state: GaussNewtonState, active: jax.Array) -> State:
        return step.take(problem, state, active)

    def doubts(self, problem: Problem, state: State) -> Any:
        return plateau.is_possible(problem, state)

    def refutes(self, problem: Problem, state: State, x: Vector) -> jax.Array:
        return plateau.hides_slope(problem, x, state.course.floor)
