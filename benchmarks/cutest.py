"""The CUTEst problems that sif2jax implements: free, bounded, constrained, and equations."""

import re
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.constrained import Program
from benchmarks.data import Folder
from benchmarks.problems import Box, Builder, Case, make_case

SMALL, LARGE = 100, 5000
_BOUNDED_QUADRATICS = ("BQP1VAR", "BQPGABIM", "BQPGASIM")
_CONSTRAINED = ("_constrained_minimisation", "_quadratic_problems")
# These are large, and take minutes to load or import the whole package.
_HEAVY = ("cleuven", "a0", "cmpc")


def _import(module: str) -> Any:
    """Return a module of sif2jax's problems without running its packages' ``__init__``.

    Those import the constrained problems too, and one of them takes over two minutes to load.
    """
    for package in ["sif2jax", "sif2jax.cutest", *(f"sif2jax.cutest.{p}" for p in _CONSTRAINED)]:
        spec = sys.modules[package].__spec__ if package in sys.modules else find_spec(package)
        if spec is None:
            raise ModuleNotFoundError(f"the CUTEst problems need {package}")
        sys.modules.setdefault(package, module_from_spec(spec))
    return import_module(f"sif2jax.cutest.{module}")


def _start(problem: Any, is_bounded: bool) -> tuple[np.ndarray, Box | None]:
    x0 = np.asarray(problem.y0, float)
    box = Box(*np.asarray(problem.bounds, float)) if is_bounded else None
    return (x0 if box is None else x0.clip(*box)), box


def _case(problem: Any, is_bounded: bool, folder: Folder) -> Case:
    args, (x0, box) = problem.args, _start(problem, is_bounded)
    return make_case(lambda x: problem.objective(x, args), x0, (), term=box)


def minimisations() -> dict[str, Builder]:
    """Return the small problems, the bounded ones and the large ones, in that order."""
    free = _import("_unconstrained_minimisation").unconstrained_minimisation_problems
    bounded = _import("_bounded_minimisation").bounded_minimisation_problems
    for name in _BOUNDED_QUADRATICS:
        bounded += (getattr(_import(f"_quadratic_problems.{name.lower()}"), name)(),)
    groups: dict[str, dict[str, Builder]] = {"small": {}, "bounded": {}, "large": {}}
    for name, problem in sorted({each.name: each for each in free + bounded}.items()):
        is_bounded, size = any(problem is each for each in bounded), problem.num_variables()
        group = "bounded" if is_bounded else "small" if size <= SMALL else "large"
        if size <= (SMALL if is_bounded else LARGE):
            groups[group][f"{group}/{name}"] = partial(_case, problem, is_bounded)
    return groups["small"] | groups["bounded"] | groups["large"]


class Equations(NamedTuple):
    residuals: Callable[[Any], jax.Array]
    x0: np.ndarray
    box: Box | None


def _equations(problem: Any, folder: Folder) -> Equations:
    x0, box = _start(problem, problem.bounds is not None)
    return Equations(lambda x: jnp.ravel(problem.constraint(x)[0]), x0, box)


def equations() -> dict[str, Callable[[Folder], Equations]]:
    """Return the small systems. Many have more equations than unknowns, and no root."""
    problems = _import("_nonlinear_equations").nonlinear_equations_problems
    unique = sorted({each.name: each for each in problems}.items())
    return {
        name: partial(_equations, each) for name, each in unique if each.num_variables() <= SMALL
    }


def _program(problem: Any, folder: Folder) -> Program:
    args, (x0, box) = problem.args, _start(problem, problem.bounds is not None)
    equal, above = (ravel_pytree(part)[0].size for part in problem.constraint(jnp.asarray(x0)))
    return Program(
        lambda x: problem.objective(x, args),
        lambda x: ravel_pytree(problem.constraint(x))[0],
        np.zeros(equal + above),
        np.r_[np.zeros(equal), np.full(above, np.inf)],
        x0,
        box=box,
    )


def programs() -> dict[str, Callable[[Folder], Program]]:
    """Return the small problems with general constraints."""
    found = {}
    for package in _CONSTRAINED:
        listing = Path(_import(package).__spec__.origin).read_text()
        for module, name in re.findall(r"^from \.(\w+) import \(?\s*(\w+)", listing, re.MULTILINE):
            if not module.startswith(_HEAVY):
                found[name] = getattr(_import(f"{package}.{module}"), name)()
    return {
        name: partial(_program, each)
        for name, each in sorted(found.items())
        if hasattr(each, "constraint") and each.num_variables() <= SMALL
    }
