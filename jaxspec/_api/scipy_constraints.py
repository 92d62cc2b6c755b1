"""SciPy's three forms of a constraint, as a `Constraint`."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from jaxspec._api.scipy_functions import UserFunctions
from jaxspec._linalg import block
from jaxspec._problem.constraints import Constraint

_UPPER_BOUNDS = {"eq": 0.0, "ineq": np.inf}  # of a dict, whose lower bound is zero


def parse(option: Any, size: int) -> list[tuple[Any, Any, Any]]:
    """Return each constraint's function and bounds. One that is not linear is `UserFunctions`."""
    single = isinstance(option, Mapping | LinearConstraint | NonlinearConstraint | Constraint)
    return [_parse(each, size) for each in ([option] if single else option or ())]


def _parse(given: Any, size: int) -> tuple[Any, Any, Any]:
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in _UPPER_BOUNDS or not callable(given.get("fun")):
            raise ValueError(
                f'A constraint needs a "type" of "eq" or "ineq", and a function "fun"; got {given}.'
            )
        args = tuple(given.get("args", ()))
        functions = UserFunctions(given["fun"], given.get("jac"), args, is_scalar=False)
        return functions, 0.0, _UPPER_BOUNDS[kind]
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        raise TypeError(
            f"A constraint must be a dict, a LinearConstraint or a NonlinearConstraint, got "
            f"{given!r}. A jaxspec.Constraint is for jaxspec.minimize."
        )
    if np.any(given.keep_feasible):
        warnings.warn("keep_feasible is ignored: only `bounds` always hold.", OptimizeWarning, 6)
    if isinstance(given, NonlinearConstraint):
        return UserFunctions(given.fun, given.jac, (), is_scalar=False), given.lb, given.ub
    if given.A.shape[1] != size:
        raise ValueError(
            f"A LinearConstraint's matrix has the shape {given.A.shape}, but x0 has {size} entries."
        )
    if not scipy.sparse.issparse(given.A):
        return Partial(block.matmul, np.array(given.A, float)), given.lb, given.ub
    matrix = given.A.tocoo()
    parts = matrix.data.astype(float), matrix.row, matrix.col, matrix.shape[0]
    return Partial(_sparse_product, *parts), given.lb, given.ub


def _sparse_product(entries: Any, rows: Any, columns: Any, count: int, x: jax.Array) -> jax.Array:
    return jax.ops.segment_sum(entries * x[columns], rows, count)
