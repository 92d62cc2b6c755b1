"""`hessian_spectrum` and `grade`, from the dense Hessian."""

import math
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg import block
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params
from jaxspec._spectrum.batches import Batches
from jaxspec._spectrum.hessian import Hessian, Request
from jaxspec._tracing import compiled

# The decomposition holds about four n × n matrices: 8.6 GB at this size in float64.
MAX_SIZE = 2**14
_MAX_ROWS = 256  # built at a time: a wider block is no faster, and takes more room


def hessian_spectrum(
    fun: Callable[..., Any],
    params: Params,
    args: tuple[Any, ...] = (),
    *,
    batches: Batches | None = None,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> jax.Array:
    """Return all eigenvalues of the Hessian of `fun(params, *args)`, descending.

    It builds the dense matrix a few rows at a time, in O(n²) memory and O(n³) time, and refuses
    more than 16,384 parameters. It works under `jit` and `vmap`.

    Args:
        fun: The objective. It returns a scalar.
        params: The point: any pytree of numbers. A complex number counts as two real ones,
            and a boolean as none.
        args: The objective's data.
        batches: Argument tuples to average the Hessian over, as in `top_eigenpairs`.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.

    Returns:
        The n eigenvalues. All are NaN if any entry of the Hessian is not finite.
    """
    request = Request.checked(fun, params, args, batches, has_aux, hvp, chunk_size, _check_size)
    return _spectrum(request)


def grade(
    fun: Callable[..., Any],
    params: Params,
    args: tuple[Any, ...] = (),
    *,
    tol: chex.Numeric | None = None,
    batches: Batches | None = None,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> jax.Array:
    """Count the eigenvalues of the Hessian at `params` that are at least zero.

    The paper's grade τ of a function is the least such count over its domain. The cost and the
    limit on size are those of `hessian_spectrum`.

    Args:
        fun: The objective. It returns a scalar.
        params: The point: any pytree of numbers. A complex number counts as two real ones,
            and a boolean as none.
        args: The objective's data.
        tol: Eigenvalues down to −tol · max|λ| count as zero. None means the products' rounding
            error: 7e-15 in float64 and 4e-6 in float32.
        batches: Argument tuples to average the Hessian over, as in `top_eigenpairs`.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.

    Returns:
        The count, or −1 if any entry of the Hessian is not finite.
    """
    if tol is not None:
        tol = _checks.nonnegative("tol", tol)
    request = Request.checked(fun, params, args, batches, has_aux, hvp, chunk_size, _check_size)
    return _grade(request, tol)


def _check_size(size: int) -> None:
    if size > MAX_SIZE:
        raise ValueError(
            f"`params` holds {size:,} numbers, and the dense Hessian is limited to {MAX_SIZE:,}. "
            "Use jaxspec.spectral_density for the whole spectrum, or jaxspec.top_eigenpairs."
        )


def _eigenvalues(hessian: Hessian) -> jax.Array:
    size, product = hessian.space.size, hessian.operator()
    chunks = math.ceil(size / min(hessian.chunk_size, _MAX_ROWS))
    rows = math.ceil(size / chunks)

    def build(first: jax.Array) -> jax.Array:
        images = product(block.identity(hessian.x, rows, first))
        return jax.vmap(hessian.flatten)(images)

    matrix = jax.lax.map(build, rows * jnp.arange(chunks)).reshape(-1, size)[:size]
    finite = jnp.all(jnp.isfinite(matrix))
    values = jnp.linalg.eigvalsh(jnp.where(finite, matrix, 0))
    return jnp.where(finite, values[::-1], jnp.nan)


@compiled
def _spectrum(request: Request) -> jax.Array:
    return _eigenvalues(request.hessian())


@compiled
def _grade(request: Request, tol: Any) -> jax.Array:
    hessian = request.hessian()
    values = _eigenvalues(hessian)
    zero = jnp.asarray(hessian.rounding if tol is None else tol, values.dtype) * abs(values).max()
    return jnp.where(jnp.isnan(values[0]), -1, jnp.sum(values >= -zero))
