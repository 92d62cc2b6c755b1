"""The paper's method: gradient descent with spectral preconditioning."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg import lanes, power, vector
from jaxspec._linalg.power import Eigenbasis
from jaxspec._methods import backtracking
from jaxspec._methods import damping as damping_rules
from jaxspec._methods.damping import Rule
from jaxspec._methods.method import State, Tally
from jaxspec._methods.solver import Solver, make_solver
from jaxspec._problem.problem import Point, Problem
from jaxspec._problem.products import Hvp
from jaxspec._problem.terms import term
from jaxspec._problem.terms.term import Term


class SpectralGDState(NamedTuple):
    """The state of `spectral_gd`. Its fields are a stored format."""

    tally: Tally
    point: Point
    projected: Point | None  # y, with the cubic rule
    basis: Eigenbasis | None  # None at rank 0
    damping: jax.Array  # the latest α
    estimates: jax.Array  # what an adaptive rule remembers


class SpectralGD(NamedTuple):
    """The method and its options."""

    rank: int
    rule: Rule
    schedule: power.Schedule
    seed: Any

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

    def answers(self, state: SpectralGDState) -> tuple[Point, ...]:
        return (state.point,) if state.projected is None else (state.point, state.projected)


def spectral_gd(
    fun: Callable[..., Any],
    rank: int = 3,
    *,
    damping: chex.Numeric | Rule | None = None,
    prox: Term | None = None,
    power_steps: int = 1,
    refresh_every: int = 1,
    warmup_steps: int = 4,
    power_tol: float | None = None,
    seed: int = 0,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> Solver:
    """Return the paper's method, x⁺ = x − (H + αI)⁻¹ ∇f(x).

    H holds the Hessian's `rank` largest eigenpairs, with any negative eigenvalue set to zero. A
    hot-started power method tracks them. For speed, prefer `spectral_lbfgs`.

    Args:
        fun: The objective, `fun(params, *args)`.
        rank: τ. Zero is gradient descent, and n or more is the regularised Newton method.
        damping: α: a number, or a rule from `jaxspec.rules`. None means `rules.adaptive()`.
            Whatever the rule, α is raised for a step that would lead to NaN or inf.
        prox: A term ψ from `jaxspec.prox`, to minimise f + ψ.
        power_steps: Steps of the power method in each refresh. Each is one block Hessian product.
        refresh_every: Refresh H once in so many steps.
        warmup_steps: Extra steps of the power method in the first refresh.
        power_tol: End a refresh early once every |H v − λ v| is within this share of the top |λ|.
        seed: Chooses the power method's random start.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian: "forward_over_reverse", "reverse_over_reverse",
            "finite_differences", or your own `hvp(params, vector, *args)`, such as a Gauss-Newton
            product. "auto" takes the first of the three that works.
        chunk_size: Multiply at most so many vectors at once, to save memory. By default all of
            them, unless an array inside the product would exceed 2²⁵ numbers. On a CPU, vectors
            that share next to no work go one at a time.
    """
    rule = damping_rules.Adaptive(None) if damping is None else damping_rules.as_rule(damping)
    if prox is not None and rule._projects:
        raise ValueError(
            "`damping=rules.cubic(...)` cannot be used with `prox`: its guarantee holds at "
            "projected points, which the theory defines only for smooth problems. "
            "Use rules.adaptive(), rules.lipschitz(...) or rules.quasi_self_concordant(...)."
        )
    schedule = power.Schedule(power_steps, warmup_steps, refresh_every, power_tol).checked()
    method = SpectralGD(_checks.static_count("rank", rank), rule, schedule, _checks.seed(seed))
    return make_solver(method, fun, term.through_dual(term.check(prox)), has_aux, hvp, chunk_size)
