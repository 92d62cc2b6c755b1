"""The paper's method: gradient descent with spectral preconditioning."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, power, vector
from jaxspec._linalg.power import Eigenbasis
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
    rule: Rule
    schedule: power.Schedule
    seed: Any
    by_dual: ClassVar[bool] = True

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        rank, dtype = min(self.rank, vector.size(point.x)), point.loss.dtype
        return SpectralGDState(
            tally=Tally.start(),
            point=point,
            projected=point if self.rule._projects else None,
            basis=power.init(point.x, rank, self.seed) if rank else None,
            damping=jnp.zeros((), dtype),
            estimates=damping_rules.no_estimates(dtype),
        )

    def step(self, problem: Problem, state: SpectralGDState, active: jax.Array) -> State:
        basis, num_hvps = state.basis, jnp.int32(0)
        if basis is not None:
            basis, taken = power.iterate(
                # Built inside the loop, so that a step without a refresh pays nothing for it.
                lambda vectors: problem.objective.hessian(state.point.x)(vectors),
                basis,
                jnp.where(active, self.schedule.steps(state.tally.count), 0),
                tol=self.schedule.power_tol,
            )
            num_hvps = taken * len(basis.values)
        curvature = power.positive_part(basis)
        step = backtracking.search(
            self.rule, problem, state.point, curvature, state.estimates, active
        )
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
