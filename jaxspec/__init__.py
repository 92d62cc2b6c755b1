"""Spectral preconditioning for JAX (Doikov, Stich and Jaggi, ICML 2024)."""

from jaxspec import optimizers, problems, prox, rules, theory
from jaxspec._driver.api import minimize, solve
from jaxspec._driver.result import History, Result, Status
from jaxspec._optax.spectral import scale_by_spectral
from jaxspec._solvers.gd import spectral_gd
from jaxspec._solvers.lbfgs import spectral_lbfgs
from jaxspec._solvers.solver import Solver

__all__ = [
    "History",
    "Result",
    "Solver",
    "Status",
    "minimize",
    "optimizers",
    "problems",
    "prox",
    "rules",
    "scale_by_spectral",
    "solve",
    "spectral_gd",
    "spectral_lbfgs",
    "theory",
]
