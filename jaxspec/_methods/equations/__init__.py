"""The methods of `root` and `fixed_point`.

`newton` serves a large square system, and `anderson` a fixed point. Both are quick, and may fail
where a sum of squares still falls. Gauss-Newton steps then finish the run, and alone can say that
there is no root nearby.
"""

from typing import Any, ClassVar

import jax

from jaxspec._linalg import vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.equations import anderson, newton
from jaxspec._methods.equations.anderson import AndersonState
from jaxspec._methods.equations.newton import NewtonState
from jaxspec._methods.gauss_newton.roots import RootState, WeightedSquares
from jaxspec._methods.method import Method, State, options, unevaluated
from jaxspec._problem.equations import equations_of
from jaxspec._problem.problem import Point, Problem

_SMALL = 32  # unknowns, whose Jacobian takes no more memory than an iteration would
_LARGE = 200  # unknowns, beyond which factorizing J costs more than a Krylov solve mostly does


@options
class Root(Method):
    """Whichever method suits the system, or has made the state."""

    tol: Any  # on the residuals' norm, or None
    matrix_free: bool | None
    is_conclusive: ClassVar[bool] = True

    @property
    def _squares(self) -> WeightedSquares:
        return WeightedSquares(self.tol, self.matrix_free)

    def _takes_newton(self, problem: Problem, x: Vector) -> bool:
        equations, size = equations_of(problem), vector.size(x)
        asked = self.matrix_free or equations.preconditioner is not None
        if not (asked or (self.matrix_free is None and size > _LARGE)):
            return False
        residuals = equations.residuals(x)
        is_possible = residuals.count == size and residuals.has_forward and residuals.has_reverse
        if equations.preconditioner is not None and not is_possible:
            raise ValueError(
                "A `preconditioner` needs as many equations as unknowns, and a function with "
                f"derivatives in both modes. There are {residuals.count} equations in {size}."
            )
        return is_possible

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        if isinstance(like, NewtonState) or (problem and self._takes_newton(problem, point.x)):
            return newton.first(point)
        return self._squares.init(point, problem, like)

    def start(self, problem: Problem, x: Vector) -> State:
        if self._takes_newton(problem, x):
            return unevaluated(newton.first(problem.unevaluated(x)))
        return self._squares.start(problem, x)

    def step(self, problem: Problem, state: State, active: jax.Array) -> State:
        if isinstance(state, RootState):
            return self._squares.step(problem, state, active)
        return newton.take(problem, state, self.tol, active)

    def needs_finish(self, state: State) -> bool:
        return not isinstance(state, RootState)

    def finisher(self, like: Vector) -> Method:
        return self._squares


@options
class FixedPoint(Method):
    """The method and its option."""

    tol: Any
    is_conclusive: ClassVar[bool] = True
    in_lockstep: ClassVar[bool] = True

    def init(self, point: Point, problem: Problem | None, like: State = None) -> AndersonState:
        return anderson.first(point)

    def start(self, problem: Problem, x: Vector) -> AndersonState:
        return unevaluated(anderson.first(problem.unevaluated(x)))

    def step(self, problem: Problem, state: AndersonState, active: jax.Array) -> AndersonState:
        return anderson.take(problem, state, self.tol, active)

    def needs_finish(self, state: State) -> bool:
        return True

    def finisher(self, like: Vector) -> Method:
        # Under `vmap` a Jacobian would take its memory in every lane, needed or not.
        return WeightedSquares(self.tol, vector.size(like) > _SMALL)
