"""`covariance` and its result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block
from jaxspec._problem import parts
from jaxspec._problem.parts import Fixed
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params, Space
from jaxspec._spectrum import information
from jaxspec._spectrum.hessian import Request
from jaxspec._status import first_that_holds
from jaxspec._tracing import compiled

# The decompositions hold about twelve n × n matrices: 6.4 GB at this size in float64.
MAX_SIZE = 2**13

_FINE, _UNDETERMINED, _SADDLE, _SLOPE, _NON_FINITE = range(5)
_MESSAGES = (
    "The point is a minimum, and the data determine every parameter.",
    "The data do not determine the parameters whose error is inf, or not in this precision. The "
    "other errors hold. Look for redundant features, a symmetry, separated classes, or a kink.",
    "The point is a saddle or a maximum, so all is NaN. Fit with escape_saddles=True.",
    "The point is not a minimum, so all is NaN: a Newton step would move it by over 0.1 standard "
    "errors. Finish the fit. Hold a parameter that is at its bound fixed, outside the params.",
    "The objective or one of its first two derivatives is NaN or infinite here, so all is NaN.",
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Covariance:
    """The outcome of `covariance`. A pytree: under `vmap` each field gains a lane axis.

    Attributes:
        standard_errors: The roots of the matrix's diagonal, shaped like the params, in float32 or
            float64. A complex entry holds the errors of its two parts, and a boolean one zero.
        matrix: The inverse Hessian, in the order of `jax.flatten_util.ravel_pytree(params)`. A
            complex number takes two rows. A parameter that the data cannot tell has inf on the
            diagonal, and NaN in the rest of its row and column.
    """

    standard_errors: Params
    matrix: jax.Array
    _outcome: jax.Array = dataclasses.field(repr=False)

    @property
    def message(self) -> str:
        """Why any numbers are not finite, and what to try. For a batch, a line for each reason."""
        return "\n".join(_MESSAGES[code] for code in np.unique(np.asarray(self._outcome)))


def covariance(
    fun: Callable[..., Any],
    params: Params,
    args: tuple[Any, ...] = (),
    *,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> Covariance:
    """Return the covariance and standard errors of a maximum-likelihood fit: the inverse Hessian.

    The parameters' units do not matter. One that the data cannot tell gets an error of inf, and the
    others stay right. At a point that is no minimum, everything is NaN. It takes O(n²) memory and
    O(n³) time, and refuses more than 8,192 parameters. It works under `jit` and `vmap`.

    Args:
        fun: The negative log-likelihood, summed over the data and not averaged.
        params: Its minimum: any pytree of numbers. Boolean leaves are held fixed.
        args: The objective's data.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian, as in `spectral_gd`. A product of your own, such as
            Gauss-Newton, takes the Hessian's place.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.

    Notes:
        - The error is inf for a redundant feature, a product of two params, a separated class, or a
          parameter on a kink. It may be finite though it should not, for a parameter with a tiny
          part in a redundancy, one whose curvature is mostly rounding error, or one on a kink that
          also has a smooth penalty.
        - A point over 0.1 standard errors from the minimum counts as no minimum. A parameter at its
          bound has no error: hold it fixed, and pass the others.
        - For a sum of squares the Hessian is JᵀJ + Σ rᵢ∇²rᵢ, and `curve_fit` drops the sum. Both
          are sound, and they agree for a linear model.
    """
    request = Request.checked(fun, params, args, None, has_aux, hvp, chunk_size, _check_size)
    return _covariance(request)


def _check_size(size: int) -> None:
    if size > MAX_SIZE:
        raise ValueError(
            f"`params` holds {size:,} numbers, and `covariance` is limited to {MAX_SIZE:,}. Use "
            "jaxspec.inverse_hessian_product: for a unit vector it gives one column of the matrix."
        )


def in_layout(
    matrix: jax.Array, undetermined: jax.Array, params: Params, fixed: Fixed
) -> jax.Array:
    """Return a covariance of the free params as users get it: with zeros for the fixed ones."""
    unknown = np.where(np.eye(len(matrix), dtype=bool), np.inf, np.nan).astype(matrix.dtype)
    matrix = jnp.where(undetermined[:, None] | undetermined, unknown, matrix)
    if fixed is None:
        return matrix
    sizes = jax.tree.map(lambda leaf: np.ones(Space.of(leaf).size, bool), params)
    free = parts.merge(sizes, fixed, lambda held: np.zeros(Space.of(held).size, bool))
    places = np.concatenate(jax.tree.leaves(free))
    return jnp.zeros((len(places),) * 2, matrix.dtype).at[np.ix_(places, places)].set(matrix)


@compiled
def _covariance(request: Request) -> Covariance:
    hessian = request.hessian()
    inverse, undetermined, finite, stationary, saddle = information.invert(hessian)
    failures = {
        _NON_FINITE: ~finite,
        _SLOPE: ~stationary,
        _SADDLE: saddle,
        _UNDETERMINED: undetermined.any(),
    }
    outcome = first_that_holds(failures, _FINE)
    inverse = jnp.where(outcome <= _UNDETERMINED, inverse, jnp.nan)
    undetermined &= outcome <= _UNDETERMINED
    errors = hessian.unflatten(jnp.sqrt(jnp.where(undetermined, jnp.inf, block.diagonal(inverse))))
    return Covariance(
        standard_errors=hessian.as_params(errors, request.fixed),
        matrix=in_layout(inverse, undetermined, request.params, request.fixed),
        _outcome=outcome,
    )
