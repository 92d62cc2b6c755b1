"""The modules by which pickled states know classes that have moved since."""

import sys
import types

from jaxspec._solvers.lbfgs.layout import Adaptive, LongPairs
from jaxspec._solvers.lbfgs.metric import Dense
from jaxspec._solvers.lbfgs.schedule import RefreshSchedule

_FORMER_MODULES: dict[str, dict[str, type]] = {
    "adaptive": {"Adaptive": Adaptive},
    "budget": {"Calendar": RefreshSchedule},
    "lbfgs.adaptive": {"Adaptive": Adaptive},
    "lbfgs.estimates": {"Dense": Dense, "LongPairs": LongPairs},
    "memory": {"Dense": Dense, "LongPairs": LongPairs},
    "schedule": {"RefreshSchedule": RefreshSchedule},
}


def register() -> None:
    """Let pickle import each former module."""
    for name, classes in _FORMER_MODULES.items():
        module = types.ModuleType(f"{__package__}.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
