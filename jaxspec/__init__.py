"""Spectral preconditioning for JAX (Doikov, Stich and Jaggi, ICML 2024).

Notes:
    - Every call traces your functions as they are then, and reuses the programs of the 32 latest
      problems, or of fewer if the process is short of memory mappings. A warm call outside `jit`
      costs that trace and 2 to 3 ms. A custom derivative rule adds about 10 ms, and `odeint` half a
      second.
    - A function that cannot be compared with the last call's compiles every time, unless the call
      is under `jit`. That is one with an `io_callback`, a `jax.debug.callback`, a `pure_callback`
      of anything but a module's own function, a `custom_vmap`, or a rule with `symbolic_zeros`. In
      float32 mode it is also one whose custom rule, or `jit` inside a loop, reads a float64 NumPy
      array. A new value of a float that JAX may fold away, such as an exponent of 2, sometimes
      compiles.
    - A kept program holds your custom rules, and any array that a `jit` inside a loop closes over,
      but none of your other data. You may change a NumPy input straight after a call.
    - `jax.export` takes a symbolic number of rows or lanes, and the defaults are then those for
      1,000 rows. To export for a mesh that this host lacks, put the sharding on the params'
      `ShapeDtypeStruct`s, and not in `in_shardings` alone.
    - A `jax.Ref` is read once, when a solve begins, and writing to one is an error.
    - `checkify` sees your own checks at every evaluation, and makes its automatic ones at the start
      and the answer. Its float checks may report NaNs that the solver discards. A healthy solve
      does not trip `jax.debug_nans`.
    - A mesh's axes may be Auto or Explicit. Under `pmap`, or with `check_vma=False`, each device's
      params are taken for a copy of the same ones, and the gradient of a `pmean` is averaged. Over
      a named `vmap` nothing is.
"""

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
