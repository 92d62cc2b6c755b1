"""General constraints, by the quasi-Newton method on an augmented Lagrangian L.

Read `lagrangian` first, and then `step`, which is one turn of the loop. `rounds` changes the
multipliers and the penalties between two turns, in the units that `sizes` measures.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._linalg.vector import Vector
from jaxspec._methods.augmented import lagrangian, step
from jaxspec._methods.augmented.rounds import Round
from jaxspec._methods.augmented.step import AugmentedState
from jaxspec._methods.lbfgs import SpectralLBFGS, budget, check
from jaxspec._methods.lbfgs.step import first as first_iterate
from jaxspec._methods.method import Method, State, options, unevaluated
from jaxspec._problem.problem import Point, Problem


@options
class Augmented(Method):
    """The method, with the options of the one inside it. It checks its own answer."""

    inner: SpectralLBFGS
    is_conclusive: ClassVar[bool] = True
    last_is_best: ClassVar[bool] = True  # by L, which weighs the value against the violation

    def init(self, point: Point, problem: Problem | None, like: State = None) -> AugmentedState:
        if problem is None:
            if not isinstance(like, AugmentedState):
                raise ValueError("`state` was made by a solver without constraints.")
            inner, proves = self.inner.init(point, None, like.inner), like.check.probes is None
            zeros = jnp.zeros(like.multipliers.shape, point.loss.dtype)
            return step.first(inner, check.blank(point, proves), zeros)
        assert problem.constraints is not None
        zeros = jnp.zeros_like(problem.constraints.lower)
        sub = lagrangian.of(problem, Round.first(point.x, zeros).weights)
        if self.inner.rank is None and self.inner.memory in (None, "auto"):
            plan = budget.for_penalties(sub, point.x, len(zeros))
            inner = first_iterate(plan, point, self.inner.seed, textbook=False)
        else:
            inner = self.inner.init(point, sub)
        state = step.first(inner, check.blank(point, check.proves(sub, inner)), zeros)
        violations = problem.constraints.violations(problem.constraints.values(point.x))
        return state._replace(violation=jnp.max(violations, initial=0))

    def start(self, problem: Problem, x: Vector) -> AugmentedState:
        state = unevaluated(self.init(problem.unevaluated(x), problem))
        return state._replace(violation=state.point.loss)  # likewise unknown

    def step(self, problem: Problem, state: AugmentedState, active: jax.Array) -> AugmentedState:
        return step.take(problem, state, active)

    def update(self, problem: Problem, state: AugmentedState, active: jax.Array) -> AugmentedState:
        def is_over(new: AugmentedState) -> jax.Array:
            return new.settled | (new.tally.failures > 0)

        def going(new: AugmentedState) -> jax.Array:
            stays = (new.tally.count == state.tally.count) & ~is_over(new)
            return active & (new.is_unevaluated | stays)

        # A run that is over only looks whether its problem has changed.
        start = state._replace(measured=jnp.where(is_over(state), -1, state.measured))
        end = lanes.loop(going, lambda new: step.take(problem, new, going(new)), start)
        return lanes.select(is_over(state) & (end.checksum == state.checksum), state, end)
