"""`covariance` against NIST's certified standard deviations, in both precisions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxspec
from benchmarks import nist, report
from benchmarks.nist import Regression
from benchmarks.options import Options

NOTES = (
    "The largest relative difference between a standard error and NIST's, at the minimum next to "
    "the certified params. The loss is the sum of squares over twice the residual variance, which "
    "is estimated in float64. NIST certifies the Gauss-Newton errors, so those should agree, and "
    "the Hessian's need not. inf marks a parameter reported as undetermined."
)


def differences(problem: Regression) -> list[float]:
    """Return those of the Gauss-Newton matrix and of the Hessian, in float64 and in float32."""
    fit = jaxspec.minimize(problem.sum_of_squares, problem.certified, (problem.x, problem.y))
    variance, found = float(fit.value) / (len(problem.y) - len(fit.params)), []

    def loss(params: Any, *data: Any) -> jax.Array:
        return problem.sum_of_squares(params, *data) / (2 * variance)

    def gauss_newton(params: Any, vector: Any, *data: Any) -> jax.Array:
        jacobian = jax.jacfwd(problem.residuals)(params, *data)
        return jacobian @ vector @ jacobian / variance

    for dtype in (jnp.float64, jnp.float32):
        params, *data = (np.asarray(a, dtype) for a in (fit.params, problem.x, problem.y))
        for hvp in (gauss_newton, "auto"):
            errors = jaxspec.covariance(loss, params, tuple(data), hvp=hvp).standard_errors
            found.append(float(np.max(np.abs(errors / problem.deviations - 1))))
    return found


def run(options: Options) -> None:
    lines = []
    for problem in options.build(nist.BUILDERS):
        lines.append([problem.name, *(f"{each:.1e}" for each in differences(problem))])
        jax.clear_caches()
    kinds = [f"{kind}, float{bits}" for bits in (64, 32) for kind in ("Gauss-Newton", "Hessian")]
    report.publish(options, "errors", NOTES, report.table(["data", *kinds], lines))
