"""The method of `least_squares`: Gauss-Newton, the quasi-Newton one, or first that and then this.

Prices cannot show how well a problem is conditioned. On an easy one the quasi-Newton method is done
before a few dear Jacobians are formed. So it runs until it fails, or has spent what a Gauss-Newton
run would.
"""

from typing import Any, NamedTuple

import jax

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton import GaussNewton, choice
from jaxspec._methods.gauss_newton.step import GaussNewtonState
from jaxspec._methods.lbfgs import SpectralLBFGS, budget
from jaxspec._methods.method import Method, State, Tally, options
from jaxspec._problem.problem import Point, Problem


class StagedState(NamedTuple):
    """The state of both in turn. Its fields are a stored format."""

    tally: Tally
    point: Point
    damping: jax.Array
    early: Any  # the quasi-Newton method's, without the tally and the point
    late: Any  # Gauss-Newton's, likewise
    is_late: jax.Array  # whether that has taken over
    settled: jax.Array

    @property
    def is_matrix_free(self) -> bool:
        return bool(self.late.is_matrix_free)


def _bare(state: State) -> State:
    return state._replace(tally=None, point=None)


def _beside(other: State, bare: State) -> State:
    return bare._replace(tally=other.tally, point=other.point)


@options
class _Staged(Method):
    quasi_newton: SpectralLBFGS

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        first, size = self.quasi_newton, vector.size(point.x)
        if like is None and budget.for_problem(problem, point.x, None, None) == (size, None):
            first = SpectralLBFGS(None, budget.USUAL_PAIRS, 0)  # Checkpoints have this layout.
        early = first.init(point, problem, getattr(like, "early", None))
        late = GaussNewton().init(point, problem, getattr(like, "late", None))
        no = late.settled
        return StagedState(early.tally, point, early.damping, _bare(early), _bare(late), no, no)

    def step(self, problem: Problem, state: StagedState, active: jax.Array) -> State:
        patience = choice.quasi_newton_budget(problem, state.point.x) or 0
        is_hard = (state.tally.num_grads > patience) | (state.tally.failures > 0)
        is_late = active & (state.is_late | is_hard)
        early = self.quasi_newton.step(problem, _beside(state, state.early), active & ~is_late)
        late = lanes.when_any(
            is_late,
            lambda old: GaussNewton().step(problem, old, is_late),
            _beside(early, state.late),
        )
        return StagedState(
            tally=late.tally,
            point=late.point,
            damping=lanes.select(is_late | state.is_late, late.damping, early.damping),
            early=_bare(early),
            late=_bare(late),
            is_late=is_late | state.is_late,
            settled=lanes.select(is_late, late.settled, state.settled),
        )


@options
class Cheapest(Method):
    """Whichever of the three the prices favour, or has made the state."""

    quasi_newton: SpectralLBFGS

    def _of_state(self, state: State) -> Method:
        if isinstance(state, StagedState):
            return _Staged(self.quasi_newton)
        return GaussNewton() if isinstance(state, GaussNewtonState) else self.quasi_newton

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        if problem is None:
            return self._of_state(like).init(point, None, like)
        patience = choice.quasi_newton_budget(problem, point.x)
        if patience is None:
            return self.quasi_newton.init(point, problem)
        return (_Staged(self.quasi_newton) if patience else GaussNewton()).init(point, problem)

    def step(self, problem: Problem, state: State, active: jax.Array) -> State:
        return self._of_state(state).step(problem, state, active)

    def start(self, problem: Problem, x: Vector) -> State:
        if choice.quasi_newton_budget(problem, x) == 0:
            return GaussNewton().start(problem, x)
        return super().start(problem, x)

    def doubts(self, problem: Problem, state: State) -> Any:
        state = state.late if isinstance(state, StagedState) else state
        return self._of_state(state).doubts(problem, state)

    def refutes(self, problem: Problem, state: State, x: Vector) -> jax.Array:
        state = state.late if isinstance(state, StagedState) else state
        return self._of_state(state).refutes(problem, state, x)
