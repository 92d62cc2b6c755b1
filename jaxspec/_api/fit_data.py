"""The data of a curve fit: their checks, and the residuals in units of `sigma`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec import _checks
from jaxspec._api import fit_arrays, fit_digits, fit_rows
from jaxspec._problem import parts, products
from jaxspec._problem.space import Params, Space
from jaxspec._tracing import capture, compiled, split_data


def _numbers(name: str, values: Any, kinds: str) -> Any:
    values = fit_arrays.as_array(name, values)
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
    used: Any  # which entries of y count, or None if all do
    is_matrix: bool
    has_aux: bool

    @property
    def num_left_out(self) -> Any:
        """How many entries of y do not count."""
        return np.int32(0) if self.used is None else (~self.used).sum(dtype=np.int32)

    def __call__(self, params: Any, x: Any, *args: Any) -> Any:
        curve, aux = evaluate(self.model, params, x, args, self.has_aux, np.shape(self.y))
        y = jnp.asarray(self.y)
        with jax.numpy_dtype_promotion("standard"):
            misfit = curve - y
            misfit = misfit if self.used is None else jnp.where(self.used, misfit, 0)
            real = jnp.finfo(jnp.result_type(misfit, 1.0)).dtype
            if self.is_matrix:
                factor = jnp.asarray(self.sigma, misfit.dtype)
                whitened = jax.scipy.linalg.solve_triangular(factor, misfit.ravel(), lower=True)
                misfit = whitened.reshape(y.shape)
            elif self.sigma is not None:
                misfit /= jnp.maximum(jnp.asarray(self.sigma, real), 0)
        return (misfit, aux) if self.has_aux else misfit


class Data(NamedTuple):
    """A fit's data, checked and converted."""

    misfit: Misfit
    inputs: tuple[Any, ...]  # x, and then the `args`
    is_offset: bool  # whether the fit is in float32, and some of them lie far from zero


def prepare(
    model: Any, p0: Params, x: Any, y: Any, sigma: Any, args: tuple[Any, ...], has_aux: bool
) -> Data:
    """Return the data if they are valid. With a bad traced `sigma` the misfit is not finite."""
    given, y = parts.split(p0, "p0"), _numbers("y", y, "biufcV")
    dtype, shape = Space.of(given.free).dtype, y.shape

    def curve(free: Params, inputs: Any) -> jax.Array:
        params = given.as_argument(free, given.fixed)
        return evaluate(model, params, inputs[0], inputs[1:], has_aux, shape)[0]

    def of_data(inputs: Any) -> tuple[Any, list[Any]]:
        data, rebuild = split_data(inputs)
        return (lambda free, data: curve(free, rebuild(data))), data

    def trace(inputs: Any) -> Any:
        function, data = of_data(inputs)
        return jax.make_jaxpr(function)(given.free, data).jaxpr

    def is_finite(inputs: Any) -> Any:
        function, data = of_data(inputs)
        flags = _is_finite(capture(function, given.free, data), given.free, data)
        return np.asarray(flags) if fit_rows.is_known(flags) else flags

    x = fit_arrays.as_inputs(x, lambda x: jax.eval_shape(lambda: curve(given.free, (x, *args))))
    inputs, masked = fit_rows.unmasked((x, *args), shape)
    is_offset = dtype == np.float32 and fit_digits.check(inputs[0], y)
    inputs = fit_arrays.with_floats(inputs, dtype, trace)
    if np.ma.is_masked(y):
        y, masked = y.data, masked | y.mask
    sigma, used, is_matrix = _weights(sigma, ~masked)
    y = fit_arrays.as_floats(y, dtype)
    xp = fit_rows.module(y, used)
    fit_rows.refuse("y", used & ~xp.isfinite(y))
    if leaves_out := not (fit_rows.is_known(used) and used.all()):
        inputs = fit_rows.harmless(inputs, used, is_finite)
    if any(not np.isfinite(leaf).all() for leaf in fit_rows.known_arrays(inputs[0])):
        fit_rows.refuse("x", used & ~is_finite(inputs))  # The model may make sense of a NaN.
    misfit = Misfit(model, y, sigma, used if leaves_out else None, is_matrix, bool(has_aux))
    return Data(misfit, inputs, is_offset)


@compiled
def _is_finite(curve: Callable[..., jax.Array], free: Params, data: list[Any]) -> jax.Array:
    """Return at which points the curve and its derivative are finite."""
    free, data = jax.lax.stop_gradient((free, data))

    def both(free: Params) -> jax.Array:
        value, change = jax.jvp(lambda free: curve(free, data), (free,), (free,))
        return value + change

    return jnp.isfinite(both(free) if products.refusal(both, free) is None else curve(free, data))


def _weights(sigma: Any, used: Any) -> tuple[Any, Any, bool]:
    """Return the deviations or the covariance's factor, the entries that count, and which it is."""
    if sigma is None:
        return None, used, False
    sigma, shape = _numbers("sigma", sigma, "iufV"), used.shape
    sigma = np.ma.filled(sigma.astype(float), np.inf) if np.ma.is_masked(sigma) else sigma
    xp = fit_rows.module(sigma)
    sigma = fit_arrays.as_floats(sigma, float)
    if sigma.shape != shape and sigma.shape == (used.size, used.size):
        if not used.all():
            both = np.outer(used, used)
            sigma = xp.where(both, sigma, np.eye(used.size, dtype=sigma.dtype))
        return _factor(sigma), used, True
    _check_shape(sigma, shape)
    used = used & (xp.asarray(sigma) != np.inf)
    if xp is jnp or not used.all():
        sigma = xp.where(used, sigma, 1)
    if xp is np and not np.all(np.asarray(sigma) > 0):
        raise ValueError(
            f"`sigma` must be positive, but its least entry is {np.min(sigma)}. {fit_rows.HOW}"
        )
    return sigma, used, False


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


def _check_shape(sigma: Any, shape: tuple[int, ...]) -> None:
    fits = sigma.ndim == len(shape) and all(
        own == size or own == 1 for own, size in zip(sigma.shape, shape, strict=True)
    )
    if sigma.ndim > 0 and not fits:
        raise ValueError(
            f"`sigma` must be a number, an array of y's shape {shape}, or a square covariance "
            f"matrix with a row for each entry of y. It has shape {sigma.shape}."
        )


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
