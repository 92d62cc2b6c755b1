"""The data of a curve fit: their checks, and the residuals in units of `sigma`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec import _checks


def as_data(values: Any) -> Any:
    """Return a sequence of numbers, or a table, as an array. Anything else stays as it is."""
    if isinstance(values, jax.Array | np.ndarray):
        return values
    is_sequence = isinstance(values, list | tuple | range)
    if hasattr(values, "__array__") or isinstance(values, range):
        return np.asarray(values)
    if is_sequence and all(map(np.isscalar, jax.tree.leaves(values))):
        return np.asarray(values)
    return values


def _numbers(name: str, values: Any, kinds: str) -> Any:
    if np.ma.is_masked(values):
        raise ValueError(f"`{name}` has masked entries. Leave them out, or give them sigma=inf.")
    if not isinstance(values, jax.Array):
        values = jnp.asarray(values) if _checks.is_traced(values) else np.asarray(values)
    if values.dtype.kind not in kinds:
        raise TypeError(f"`{name}` must be an array of numbers, got dtype {values.dtype}.")
    return values


def check_model(model: Any, args: tuple[Any, ...]) -> None:
    """Refuse a model that cannot take the params, x and these arguments."""
    try:
        inspect.signature(model, follow_wrapped=False).bind(None, None, *args)
    except ValueError:  # It has no signature to go by.
        pass
    except TypeError as error:
        raise TypeError(
            f"`model` must be a function model(params, x), and take `args` after those: {error}. "
            "For SciPy's f(x, a, b), pass lambda params, x: f(x, *params)."
        ) from None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Misfit:
    """The residuals of a model, as a function of (params, x, *args)."""

    model: Callable[..., Any]
    y: Any
    sigma: Any  # None, standard deviations, or the Cholesky factor of a covariance
    is_matrix: bool
    has_aux: bool

    @classmethod
    def checked(cls, model: Any, y: Any, sigma: Any, has_aux: bool) -> "Misfit":
        """Return them if the data are valid. With a bad traced `sigma` they are not finite."""
        y, is_matrix = _numbers("y", y, "biufcV"), False
        if sigma is not None:
            sigma = _numbers("sigma", sigma, "iufV")
            is_matrix = sigma.shape != y.shape and sigma.shape == (y.size, y.size)
            sigma = _factor(sigma) if is_matrix else _deviations(sigma, y.shape)
        return cls(model, y, sigma, is_matrix, bool(has_aux))

    @property
    def num_left_out(self) -> Any:
        """How many entries of y have an infinite `sigma`."""
        if self.sigma is None or self.is_matrix:
            return np.int32(0)
        xp = jnp if _checks.is_traced(self.sigma) else np
        return xp.sum(xp.broadcast_to(xp.isinf(self.sigma), self.y.shape), dtype=np.int32)

    def __call__(self, params: Any, x: Any, *args: Any) -> Any:
        curve, aux = evaluate(self.model, params, x, args, self.has_aux, np.shape(self.y))
        y = jnp.asarray(self.y)
        with jax.numpy_dtype_promotion("standard"):
            misfit = curve - y
            real = jnp.finfo(jnp.result_type(misfit, 1.0)).dtype
            if self.is_matrix:
                factor = jnp.asarray(self.sigma, misfit.dtype)
                whitened = jax.scipy.linalg.solve_triangular(factor, misfit.ravel(), lower=True)
                misfit = whitened.reshape(y.shape)
            elif self.sigma is not None:
                misfit /= jnp.maximum(jnp.asarray(self.sigma, real), 0)
        return (misfit, aux) if self.has_aux else misfit


def evaluate(
    model: Any, params: Any, x: Any, args: tuple[Any, ...], has_aux: bool, shape: Any
) -> tuple[jax.Array, Any]:
    """Return the model's curve if it has this shape, and its aux."""
    output = model(params, x, *args)
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True`, `model` must return a pair (curve, aux).")
    curve, aux = output if has_aux else (output, None)
    if not hasattr(curve, "dtype"):
        raise TypeError(
            f"`model` must return one array like y, got {type(curve).__name__}. If that is "
            "(curve, aux), set `has_aux=True`. For a pytree of residuals, use least_squares."
        )
    if curve.shape == () and shape != ():
        raise ValueError(
            f"`model` returned a scalar, but y has shape {shape}. It must return the curve at each "
            "x, and not a loss. To minimise a loss, use jaxspec.minimize."
        )
    if curve.shape != shape:
        raise ValueError(
            f"`model` returned shape {curve.shape}, but y has shape {shape}. They must be the "
            "same, and are not broadcast. For a batch of fits, use jax.vmap."
        )
    return curve, aux


def _deviations(sigma: Any, shape: tuple[int, ...]) -> Any:
    fits = sigma.ndim == len(shape) and all(
        own == size or own == 1 for own, size in zip(sigma.shape, shape, strict=True)
    )
    if sigma.ndim > 0 and not fits:
        raise ValueError(
            f"`sigma` must be a number, an array of y's shape {shape}, or a square covariance "
            f"matrix with a row for each entry of y. It has shape {sigma.shape}."
        )
    if not _checks.is_traced(sigma) and not np.all(np.asarray(sigma) > 0):
        raise ValueError(f"`sigma` must be positive, but its least entry is {np.min(sigma)}.")
    return sigma


def _factor(covariance: Any) -> Any:
    if _checks.is_traced(covariance):
        return jnp.linalg.cholesky(covariance)
    matrix = np.asarray(covariance, float)
    units = np.sqrt(abs(np.diag(matrix)))
    if np.all(abs(matrix - matrix.T) <= 1e-5 * np.outer(units, units)):
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            pass
    raise ValueError(
        "`sigma` is a covariance matrix, so it must be symmetric and positive definite."
    )
