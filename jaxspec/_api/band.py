"""A fitted curve, and how far it may be from the true one."""

from typing import Any

import jax
import numpy as np
import scipy.special

from jaxspec._api import fit_data as data
from jaxspec._api.curve_fit import Fit
from jaxspec._linalg import block
from jaxspec._linalg.vector import Vector
from jaxspec._problem import parts
from jaxspec._problem.space import Space
from jaxspec._problem.squares import Residuals, flatten


def curve_and_margin(
    fit: Fit, model: Any, x: Any, args: tuple[Any, ...], shape: tuple[int, ...], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the curve at x, and the half width of each entry's confidence interval.

    The interval is that of the model's tangent at the fit. For a complex curve, the margin's real
    and imaginary parts are those of the curve's.
    """
    given = parts.split(fit.params)
    space = Space.of(given.free)

    def curve(vector: Vector) -> jax.Array:
        params = given.as_argument(space.decode(vector), given.fixed)
        return data.evaluate(model, params, x, args, fit.aux is not None, shape)[0]

    vector = space.encode(given.free)
    values = np.asarray(jax.jit(curve)(vector))
    flat = Residuals(lambda vector: flatten(curve(vector), space.dtype), vector)
    errors = block.norms(block.matmul(jax.jit(flat.jacobian)(vector)[1].T, fit._spread))
    margins = scipy.special.stdtrit(float(fit._freedom), (1 + level) / 2) * np.asarray(errors)
    real, *imaginary = margins.reshape(-1, *shape)
    return values, real + 1j * imaginary[0] if imaginary else real
