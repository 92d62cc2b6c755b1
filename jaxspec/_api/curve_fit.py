"""`curve_fit` and its result: the params, their errors, and those of the fitted curve."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxspec import _checks
from jaxspec._api import fit_data as data
from jaxspec._api import fit_digits, fit_rows
from jaxspec._api import fit_errors as errors
from jaxspec._api import minimize as api
from jaxspec._api.least_squares import LeastSquaresResult, cheapest_solver, objective_of
from jaxspec._linalg import block
from jaxspec._linalg.vector import Vector
from jaxspec._methods.method import State
from jaxspec._problem import parts, squares
from jaxspec._problem.objective import check_args
from jaxspec._problem.problem import Problem
from jaxspec._problem.space import Params, Space
from jaxspec._problem.squares import Residuals, flatten
from jaxspec._problem.terms.term import Term
from jaxspec._solve import implicit
from jaxspec._solve.call import Setup
from jaxspec._solve.result import Result
from jaxspec._solve.watch import Step
from jaxspec._spectrum import covariance
from jaxspec._status import Advice


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(LeastSquaresResult):
    """The outcome of `curve_fit`: a `LeastSquaresResult` whose residuals are (model − y) / sigma.

    Attributes:
        standard_errors: The roots of the covariance's diagonal, shaped like the params.
        covariance: SciPy's `pcov`, in the order of `jax.flatten_util.ravel_pytree(params)`. A
            parameter that is redundant or at a bound has inf on the diagonal, and NaN in the rest
            of its row and column. So have all, if there are too few points.
    """

    standard_errors: Params
    covariance: jax.Array
    # R with covariance = R Rᵀ for the free params, and finite even so. It gives a curve's errors.
    _spread: jax.Array
    _freedom: jax.Array  # the degrees of freedom of their scale, which are inf if it was given
    _independence: Any = 1.0  # the least singular value of J, with columns of length 1
    _bad_entry: Any = -1  # the first of y where the model is finite, but its derivative is not

    def _advice(self) -> Advice:
        advice, entries = super()._advice(), np.ravel(self._bad_entry)
        if not np.any(entries >= 0):
            return advice
        shape = np.shape(self.residuals)[np.ndim(self.status) :]
        row = fit_rows.describe(entries[entries >= 0][0], shape)
        cause = (
            f"The model's derivative is NaN or infinite in {row}, as that of a root or a power is "
            "where x is 0. Mend the model there with jnp.where, on its input as well as its "
            f"output, or start elsewhere. {fit_rows.HOW}"
        )
        return advice._replace(bad_start=cause, ran_off=cause)

    def _lines(self) -> dict[str, Any]:
        return super()._lines() | {"standard_errors": self.standard_errors}


class _WithErrors(NamedTuple):
    """The postprocessing of `curve_fit`."""

    absolute_sigma: bool
    num_left_out: Any

    def attach(self, problem: Problem, result: Result) -> tuple[Vector, jax.Array]:
        return implicit.attach(problem, result.params, result.value)

    def conclude(self, setup: Setup, x: Vector, result: Result) -> Result:
        objective, problem, space = objective_of(setup), setup.problem, setup.space
        residuals, loss = objective.as_given(x), objective.loss
        plain = squares.Residuals(lambda x: squares.flatten(objective.as_given(x), space.dtype), x)
        columns = plain.jacobian(x)[1]
        is_bad = ~jnp.all(jnp.isfinite(columns), axis=0)
        finite = jnp.isfinite(result.value)
        bad_entry = jnp.argmax(is_bad).astype(jnp.int32) % residuals.size
        if loss is not None:
            weights = loss.stiffness(residuals).astype(space.dtype).ravel()
            columns *= jnp.tile(weights, 1 + jnp.iscomplexobj(residuals))
        if problem.separable is not None:
            columns = jnp.where(problem.free_coordinates(x)[:, None], columns, 0)

        inverse = errors.invert(columns, plain.count, objective.eps)
        (size, count), undetermined = columns.shape, inverse.undetermined
        count = jnp.asarray(count, jnp.int32) - self.num_left_out * (
            1 + jnp.iscomplexobj(residuals)
        )
        undetermined |= count < size + (not self.absolute_sigma)
        variance, freedom = jnp.array([1, jnp.inf], space.dtype)
        if not self.absolute_sigma:
            cost = result.value if problem.term is None else objective.value(x)
            freedom = (count - inverse.rank).astype(space.dtype)
            variance = 2 * cost / jnp.maximum(freedom, 1)
        units = jnp.sqrt(variance) / inverse.norms
        units = jnp.where(finite & ~jnp.any(is_bad) & (not problem.needs_dual), units, jnp.nan)
        undetermined &= jnp.isfinite(units)
        # Taken before the units are squared, these stay in range where the covariance does not.
        roots = jnp.sqrt(jnp.where(undetermined, 1, block.diagonal(inverse.matrix)))
        deviations = block.from_coordinates(jnp.where(undetermined, jnp.inf, units * roots), x)
        matrix = units[:, None] * inverse.matrix * units
        return Fit(
            **vars(result),
            residuals=residuals,
            standard_errors=parts.with_zeros(space, deviations, setup.fixed),
            covariance=covariance.in_layout(matrix, undetermined, result.params, setup.fixed),
            _spread=units[:, None] * inverse.root,
            _freedom=freedom,
            _independence=inverse.least,
            _bad_entry=jnp.where(finite & jnp.any(is_bad), bad_entry, -1),
        )


def curve_fit(
    model: Callable[..., Any],
    p0: Params,
    x: Any,
    y: Any,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    args: tuple[Any, ...] = (),
    loss: str | None = None,
    loss_scale: chex.Numeric = 1.0,
    prox: Term | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int = api.MAX_STEPS,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Step], Any] | None = None,
    stop: Callable[[Step], Any] | None = None,
    state: State = None,
) -> Fit:
    """Fit `model(params, x, *args)` to `y` by `least_squares`, and return the params' errors too.

    The errors are SciPy's, in any units. A parameter that is redundant or at a bound has an error
    of inf, and the others are as if it were held fixed. It works under `jit`, `vmap` and `grad`.

    Args:
        model: Returns an array of y's shape, real or complex.
        p0: The start: any pytree, as in `solve`, of at most 8,192 numbers.
        x: The model's input: an array, a table, or any pytree. Integers that could wrap around
            become floats, unless the model needs them as they are, as for an index.
        y: The observed values. A point that is masked, here or in `x`, is left out.
        sigma: Their standard deviations, as a number or an array like `y`, or their covariance
            matrix. An entry of inf leaves its point out, so lanes may have different numbers of
            points. One that is traced and not positive ends the fit as `Status.NON_FINITE`.
        absolute_sigma: Whether to take `sigma` as it is. Otherwise only its ratios count, and the
            covariance is scaled by the residuals' variance.
        args: Further arguments of the model.
        loss: A robust loss, as in `least_squares`.
        loss_scale: The size from which a residual counts as an outlier, in units of `sigma`.
        prox: A term ψ from `jaxspec.prox`, such as bounds. The errors leave a penalty's own
            curvature out. Under a term that couples the params, such as a simplex, they are NaN.
        tol: The bound on the gradient's Euclidean norm, as in `solve`.
        max_steps: The limit on steps.
        has_aux: Whether `model` returns `(curve, aux)`.
        history: Whether to record each step in `result.history`.
        progress: Whether to show a tqdm bar.
        callback: Python to call after each step, as in `solve`.
        stop: A traced rule for ending early, as in `solve`.
        state: An earlier result's state, to resume from.

    Notes:
        - With too few points the fit is returned, and its errors are not finite. With
          `absolute_sigma`, as many points as params are enough.
        - If the model is not finite at a point that is left out, it gets a used point's `x` there.
        - A `RuntimeWarning` says when float32 cannot hold the data. Under `jit` or `vmap` it comes
          only for data that are not traced.
    """
    data.check_model(model, check_args(args))
    if (size := Space.of(parts.split(p0, "p0").free).size) > covariance.MAX_SIZE:
        raise ValueError(
            f"`p0` holds {size:,} numbers, and a covariance is limited to {covariance.MAX_SIZE:,}. "
            "Use jaxspec.least_squares."
        )
    misfit, inputs, is_offset = data.prepare(model, p0, x, y, sigma, check_args(args), has_aux)
    solver = cheapest_solver(misfit, loss, loss_scale, prox, has_aux)
    postprocessing = _WithErrors(
        _checks.flag("absolute_sigma", absolute_sigma), misfit.num_left_out
    )
    monitoring = api.Monitoring(history, progress, callback, stop)
    fit = api.run(
        solver, p0, inputs, tol, max_steps, monitoring, state, postprocessing=postprocessing
    )
    if is_offset:
        fit_digits.check_fit(fit._independence)
    return fit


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
