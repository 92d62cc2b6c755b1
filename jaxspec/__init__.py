"""Spectral preconditioning for JAX (Doikov, Stich and Jaggi, ICML 2024)."""

from jaxspec import optimizers, plot, problems, prox, rules, theory
from jaxspec._api.curve_fit import Fit, curve_fit
from jaxspec._api.least_squares import LeastSquaresResult, least_squares
from jaxspec._api.minimize import minimize, solve
from jaxspec._api.root import RootResult as _RootResult
from jaxspec._api.root import fixed_point, root
from jaxspec._api.scipy import scipy_method
from jaxspec._api.solvers import gauss_newton, spectral_gd, spectral_lbfgs
from jaxspec._migrate import pickles as _pickles
from jaxspec._migrate.upgrade import upgrade_state
from jaxspec._optax.spectral import scale_by_spectral
from jaxspec._problem.constraints import Constraint
from jaxspec._solve.result import ExaminedResult as _ExaminedResult
from jaxspec._solve.result import History, Result
from jaxspec._solve.solver import Solver
from jaxspec._spectrum.covariance import Covariance, covariance
from jaxspec._spectrum.dense import grade, hessian_spectrum
from jaxspec._spectrum.density import SpectralDensity, spectral_density
from jaxspec._spectrum.eigenpairs import Eigenpairs, bottom_eigenpairs, top_eigenpairs
from jaxspec._spectrum.inverse import inverse_hessian_product
from jaxspec._status import Status

__all__ = [
    "Constraint",
    "Covariance",
    "Eigenpairs",
    "Fit",
    "History",
    "LeastSquaresResult",
    "Result",
    "Solver",
    "SpectralDensity",
    "Status",
    "bottom_eigenpairs",
    "covariance",
    "curve_fit",
    "fixed_point",
    "gauss_newton",
    "grade",
    "hessian_spectrum",
    "inverse_hessian_product",
    "least_squares",
    "minimize",
    "optimizers",
    "plot",
    "problems",
    "prox",
    "root",
    "rules",
    "scale_by_spectral",
    "scipy_method",
    "solve",
    "spectral_density",
    "spectral_gd",
    "spectral_lbfgs",
    "theory",
    "top_eigenpairs",
    "upgrade_state",
]

_pickles.register([History, Result, _ExaminedResult, LeastSquaresResult, Fit, _RootResult])
