"""The paper's method: gradient descent with spectral preconditioning."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxspec._linalg import lanes, power, vector
from jaxspec._linalg.power import Eigenbasis
from jaxspec._linalg.vector import Vector
from jaxspec._methods import backtracking
from jaxspec._methods import damping as damping_rules
from jaxspec._methods.damping import Rule
from jaxspec._methods.method import Method, State, Tally, options
from jaxspec._problem.problem import Point, Problem


class SpectralGDState(NamedTuple):
    """The state of `spectral_gd`. Its fields are a stored format."""

    tally: Tally
    point: Point
    projected: Point | None  # y, with the cubic rule
    basis: Eigenbasis | None  # None at rank 0
    damping: jax.Array  # the latest α
    estimates: jax.Array  # what an adaptive rule remembers


@options
class SpectralGD(Method):
    """The method and its options."""

    rank: int
    rule: Rule | optax.Schedule
    schedule: power.Schedule
    seed: Any
    by_dual: ClassVar[bool] = True

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        rank, dtype = min(self.rank, vector.size(point.x)), point.loss.dtype
        return SpectralGDState(
            tally=Tally.start(),
            point=point,
            projected=point if damping_rules.projects(self.rule) else None,
            basis=power.init(point.x, rank, self.seed) if rank else None,
            damping=jnp.zeros((), dtype),
            estimates=damping_rules.no_estimates(dtype),
        )

    def step(self, problem: Problem, state: SpectralGDState, active: jax.Array) -> State:
        return self._step(problem, state, active, smooth=False)

    def unrolls(self, problem: Problem, x: Vector) -> bool:
        if problem.term is not None or damping_rules.projects(self.rule):
            return False
        return self.rank == 0 or (self.schedule.most is not None and problem.objective.is_smooth(x))

    def smooth_step(self, problem: Problem, state: SpectralGDState, active: jax.Array) -> State:
        return self._step(problem, state, active, smooth=True)

    def _step(
        self, problem: Problem, state: SpectralGDState, active: jax.Array, *, smooth: bool
    ) -> State:
        basis, num_hvps = state.basis, jnp.int32(0)
        if basis is not None:
            basis, taken = power.iterate(
                # Built inside the loop, so that a step without a refresh pays nothing for it.
                lambda vectors: problem.objective.hessian(state.point.x)(vectors),
                basis,
                jnp.where(active, self.schedule.steps(state.tally.count), 0),
                tol=self.schedule.power_tol,
                most=self.schedule.most if smooth else None,
            )
            num_hvps = taken * len(basis.values)
        curvature = power.positive_part(basis)
        rule = damping_rules.at_step(self.rule, state.tally.count)
        search = backtracking.search_smoothly if smooth else backtracking.search
        step = search(rule, problem, state.point, curvature, state.estimates, active)
        return SpectralGDState(
            tally=state.tally.after_step(
                active, step.num_grads, num_hvps, step.succeeded, step.met_non_finite
            ),
            point=step.point,
            projected=lanes.select(active, step.projected, state.projected),
            basis=basis,
            damping=jnp.where(active, step.damping, state.damping),
            estimates=step.estimates,
        )
