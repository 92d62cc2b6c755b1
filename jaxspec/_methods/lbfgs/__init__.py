"""`spectral_lbfgs`: a quasi-Newton method that starts from the spectral preconditioner.

Read `step` first: it is the whole method, and calls `refresh`, `paths`, `search` and `learning` in
turn. `check` judges the answer by asking for such steps. `budget` chooses the sizes, and `layout`
converts a stored state on its way in and out.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax

from jaxspec import _checks
from jaxspec._linalg import vector
from jaxspec._methods.lbfgs import budget, layout, step
from jaxspec._methods.lbfgs.layout import Adaptive, SpectralLBFGSState
from jaxspec._methods.lbfgs.prices import Plan
from jaxspec._methods.method import State
from jaxspec._methods.solver import Solver, make_solver
from jaxspec._problem.problem import Point, Problem
from jaxspec._problem.products import Hvp
from jaxspec._problem.terms.term import Term

MemoryOption: TypeAlias = int | Literal["auto"] | None


class SpectralLBFGS(NamedTuple):
    """The method and its options."""

    rank: int | None
    memory: MemoryOption
    seed: Any

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        size, pairs = vector.size(point.x), None if self.memory == "auto" else self.memory
        if layout.is_kept(like, self.rank, self.memory, size):
            plan, textbook = layout.plan_of(like), not isinstance(like.pairs, Adaptive)
        elif self.rank is not None and self.memory != "auto":
            plan, textbook = Plan(self.rank, budget.USUAL_PAIRS if pairs is None else pairs), True
        else:
            plan, textbook = budget.for_problem(problem, point.x, self.rank, pairs), False
        plan = plan._replace(rank=min(plan.rank, size))
        return layout.pack(layout.first(plan, point, self.seed, textbook=textbook))

    def step(self, problem: Problem, state: SpectralLBFGSState, active: jax.Array) -> State:
        return layout.pack(step.take(problem, layout.unpack(state), active)[0])

    def answers(self, state: SpectralLBFGSState) -> tuple[Point, ...]:
        return (state.point,)


def check_memory(name: str, memory: Any) -> MemoryOption:
    """Return a number of pairs, "auto" or None, if the option is one of those."""
    if not isinstance(memory, str):
        return None if memory is None else _checks.static_count(name, memory)
    if memory != "auto":
        raise ValueError(f'`{name}` must be a number of pairs, "auto" or None, got {memory!r}.')
    return "auto"


def make_method(rank: int | None, memory: MemoryOption, seed: Any) -> SpectralLBFGS:
    """Return the method if its options are valid."""
    rank = None if rank is None else _checks.static_count("rank", rank)
    return SpectralLBFGS(rank, check_memory("memory", memory), _checks.seed(seed))


def spectral_lbfgs(
    fun: Callable[..., Any],
    rank: int | None = None,
    *,
    memory: MemoryOption = None,
    prox: Term | None = None,
    seed: int = 0,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> Solver:
    """Return a quasi-Newton method that starts from (H + αI)⁻¹: the solver that `minimize` uses.

    It keeps as much curvature as pays beside a gradient: a dense matrix, up to 200 pairs, or 10.
    H is refreshed by one block Hessian product whenever progress is slow for what that costs, and
    is dropped while the top of the spectrum is flat. Params whose units differ widely are
    rescaled. After a failed line search it starts afresh.

    Args:
        fun: The objective, `fun(params, *args)`.
        rank: τ. None chooses up to 128 from the size of the params and the objective's cost, or 0
            where Hessian products would not pay, and keeps the basis within 2²⁶ numbers. A number
            fixes the state's layout for good, and runs textbook L-BFGS on top of H, unless
            `memory` is "auto".
        memory: How many pairs to keep. "auto" chooses by price, and keeps a matrix or any more
            than 10 pairs within 2²² numbers. None is 10 with a named rank, and otherwise "auto".
        prox: A term ψ from `jaxspec.prox`, to minimise f + ψ.
        seed: Chooses the random start of the basis.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.
    """
    return make_solver(make_method(rank, memory, seed), fun, prox, has_aux, hvp, chunk_size)
