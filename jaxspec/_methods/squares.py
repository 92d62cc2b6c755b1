"""A solver whose function returns residuals."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxspec._methods.method import Method
from jaxspec._methods.solver import Solver
from jaxspec._problem.objective import Objective
from jaxspec._problem.robust import Loss
from jaxspec._problem.space import Space
from jaxspec._problem.squares import SumOfSquares, split_residuals
from jaxspec._problem.terms import term


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SquaresSolver(Solver):
    """A `Solver` for half the sum of their squares, or of a robust loss."""

    _loss: Loss | None

    _split_output = staticmethod(split_residuals)

    def _objective(self, space: Space, args: tuple[Any, ...], **options: Any) -> Objective:
        return SumOfSquares(self._fun, space, args, self._loss, **options)


def make_squares_solver(
    method: Method, residuals: Callable[..., Any], loss: Loss | None, prox: Any, has_aux: bool
) -> SquaresSolver:
    """Return a solver if its options are valid."""
    if not callable(residuals):
        raise TypeError(f"The residuals must be a function of (params, *args), got {residuals!r}.")
    return SquaresSolver(method, residuals, term.check(prox), bool(has_aux), "auto", None, loss)
