"""`spectral_lbfgs`: a quasi-Newton method that starts from the spectral preconditioner.

Read `step` first: it is the whole method, and calls `refresh`, `paths`, `search` and `learning` in
turn. `check` judges the answer by asking for such steps. `budget` chooses the sizes.
"""

from typing import Any, Literal, TypeAlias

import jax

from jaxspec import _checks
from jaxspec._linalg.vector import Vector
from jaxspec._methods.lbfgs import budget, step
from jaxspec._methods.lbfgs.budget import Plan
from jaxspec._methods.lbfgs.step import Iterate
from jaxspec._methods.method import Method, State, options, unevaluated
from jaxspec._problem.problem import Point, Problem

MemoryOption: TypeAlias = int | Literal["auto"] | None


@options
class SpectralLBFGS(Method):
    """The method and its options."""

    rank: int | None
    memory: MemoryOption
    seed: Any

    def init(self, point: Point, problem: Problem | None, like: State = None) -> Iterate:
        pairs = None if self.memory == "auto" else self.memory
        if isinstance(like, Iterate):
            plan, textbook = like.metric.plan, like.adaptation is None
        elif self.rank is not None and self.memory != "auto":
            plan, textbook = Plan(self.rank, budget.USUAL_PAIRS if pairs is None else pairs), True
        else:
            plan, textbook = budget.for_problem(problem, point.x, self.rank, pairs), False
        return step.first(plan, point, self.seed, textbook=textbook)

    def step(self, problem: Problem, state: Iterate, active: jax.Array) -> Iterate:
        return step.take(problem, state, active)[0]

    def start(self, problem: Problem, x: Vector) -> Iterate:
        return unevaluated(self.init(problem.unevaluated(x), problem))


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
