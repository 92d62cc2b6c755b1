"""The modules by which pickled states and results know classes that have moved since."""

import sys
import types
from collections.abc import Iterable

from jaxspec._methods.gauss_newton.cheapest import StagedState
from jaxspec._methods.gauss_newton.formed import Formed
from jaxspec._methods.gauss_newton.matrix_free import MatrixFree
from jaxspec._methods.gauss_newton.roots import RootState
from jaxspec._methods.gauss_newton.step import Course, GaussNewtonState
from jaxspec._methods.gd import SpectralGDState
from jaxspec._methods.lbfgs.metric import Dense
from jaxspec._methods.lbfgs.schedule import RefreshSchedule
from jaxspec._methods.method import Tally
from jaxspec._migrate.layout import Adaptive, LongPairs, SpectralLBFGSState
from jaxspec._problem.problem import Point

# Below `jaxspec`. Add the old name of a module when a stored class leaves it, and remove none.
_FORMER_MODULES = """
    _driver _driver.result _fitting _fitting.curve_fit _fitting.least_squares _fitting.root
    _step _step.problem _solvers _solvers.adaptive _solvers.budget _solvers.gd _solvers.memory
    _solvers.method _solvers.schedule _solvers.solver _solvers.lbfgs _solvers.lbfgs.adaptive
    _solvers.lbfgs.estimates _solvers.lbfgs.layout _solvers.lbfgs.metric _solvers.lbfgs.schedule
    _solvers.gauss_newton _solvers.gauss_newton.cheapest _solvers.gauss_newton.formed
    _solvers.gauss_newton.matrix_free _solvers.gauss_newton.roots _solvers.gauss_newton.step
"""
_STATES = (
    *(Point, Tally, SpectralGDState),
    *(SpectralLBFGSState, Adaptive, LongPairs, Dense, RefreshSchedule),
    *(GaussNewtonState, Course, Formed, MatrixFree, StagedState, RootState),
)
_FORMER_NAMES = {"Calendar": "RefreshSchedule"}


def register(results: Iterable[type]) -> None:
    """Let pickle find every class of a state, and these of results, in each former module."""
    classes = {kind.__name__: kind for kind in (*_STATES, *results)}
    classes |= {old: classes[new] for old, new in _FORMER_NAMES.items()}
    for name in _FORMER_MODULES.split():
        module = types.ModuleType(f"jaxspec.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
