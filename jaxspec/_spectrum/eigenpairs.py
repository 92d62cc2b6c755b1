"""`top_eigenpairs`, `bottom_eigenpairs` and their result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxspec import _checks
from jaxspec._linalg import block, krylov
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params
from jaxspec._spectrum.batches import Batches
from jaxspec._spectrum.hessian import Request
from jaxspec._status import Status, first_that_holds
from jaxspec._tracing import compiled

_MESSAGES = {
    Status.CONVERGED: "Every residual is within tol.",
    Status.MAX_STEPS: (
        "max_steps ran out. Raise it or tol, or choose a rank that ends at a gap in the spectrum. "
        "If the residuals do not fall, check that the Hessian product is linear and symmetric."
    ),
    Status.STALLED: (
        "tol is below the rounding error of the Hessian products. Raise it, leave it as None, or "
        "use float64."
    ),
    Status.NON_FINITE: (
        "A Hessian product is NaN or infinite. Check the params and the data, and that the "
        "objective has two derivatives here (a norm at zero does not)."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Eigenpairs:
    """Eigenpairs from either end of the spectrum. A pytree: `vmap` adds a lane axis to each field.

    After a Hessian product that is not finite, the values, vectors and residuals are NaN.

    Attributes:
        values: The eigenvalues λ: descending from the top, or ascending from the bottom.
        vectors: Orthonormal eigenvectors v: the params' pytree with a leading axis on each leaf,
            in float32 or float64 (or their complex types). They are zero on a boolean leaf.
        residuals: |Hv − λv| for each pair. The Hessian has an eigenvalue that close to λ.
        converged: Whether every pair met `tol` and the search for repeated values ended.
        status: A `Status` code.
        num_hvps: Hessian-vector products made. One product with all the batches counts as one.
    """

    values: jax.Array
    vectors: Params
    residuals: jax.Array
    converged: jax.Array
    status: jax.Array
    num_hvps: jax.Array

    @property
    def message(self) -> str:
        """The status in words, with what to try. For a batch, one line for each status in it."""
        statuses = map(Status, np.unique(np.asarray(self.status)))
        return "\n".join(f"{status.name}: {_MESSAGES[status]}" for status in statuses)


def top_eigenpairs(
    fun: Callable[..., Any],
    params: Params,
    rank: int,
    args: tuple[Any, ...] = (),
    *,
    tol: chex.Numeric | None = None,
    max_steps: int = 2000,
    batches: Batches | None = None,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
    seed: int = 0,
) -> Eigenpairs:
    """Return the algebraically largest eigenpairs of the Hessian of `fun(params, *args)`.

    The method is thick-restart block Lanczos, which never forms a large Hessian. A repeated
    eigenvalue comes with its full multiplicity. It works under `jit` and `vmap`.

    Args:
        fun: The objective. It returns a scalar.
        params: The point: any pytree of numbers. A complex number counts as two real ones,
            and a boolean as none.
        rank: How many pairs. A rank above the number of parameters gives them all.
        args: The objective's data.
        tol: The bound on each relative residual |Hv − λv| / |λ|. None means 1e-8 in float64 and
            1e-4 otherwise, or the products' rounding error where that is larger. An eigenvalue
            that is zero to within that error is always held to that error.
        max_steps: The limit on steps. A step multiplies max(2, rank // 5) vectors, or one at
            rank 1.
        batches: A sequence of argument tuples, to average the Hessians of
            `fun(params, *batch, *args)`. Batches of unequal sizes are weighted by their number of
            rows, so a loss that is a mean over rows gives the Hessian of all the data.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.
        seed: Chooses the random start.

    Notes:
        - It holds about (5 · rank + 50) · n numbers, and as many again at a restart. Expect many
          more products if the rank ends inside a cluster, or a value is often repeated.
        - Take an eigenvalue for zero if it is under this share of the largest: 7e-15 in float64,
          4e-6 in float32, 2e-3 in float16 and 2e-2 in bfloat16. With finite differences it is
          6e-10, or 4e-4 in float32.
        - `STALLED` means that your `tol` is below that rounding error. After `MAX_STEPS`, each
          value is near some eigenvalue, which may not be a top one.
        - All `batches` are on the device at once, and each distinct shape adds to the program, so
          pad them if most differ.
        - The pairs are not differentiable. For the gradient of a simple eigenvalue, pass
          `jax.lax.stop_gradient(params)`, and differentiate ⟨v, Hv⟩ at the v returned.
    """
    request = Request.checked(fun, params, args, batches, has_aux, hvp, chunk_size)
    return _eigenpairs(krylov.top, request, *_checked(rank, tol, max_steps, seed))


def bottom_eigenpairs(
    fun: Callable[..., Any],
    params: Params,
    rank: int,
    args: tuple[Any, ...] = (),
    *,
    tol: chex.Numeric | None = None,
    max_steps: int = 2000,
    batches: Batches | None = None,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
    seed: int = 0,
) -> Eigenpairs:
    """Return the algebraically least eigenpairs of the Hessian of `fun(params, *args)`, ascending.

    The method and the arguments are those of `top_eigenpairs`. The bottom of a spectrum is usually
    the more crowded end, and needs more products. With up to 2,000 parameters, a search that has
    not ended after n products forms the matrix.
    """
    request = Request.checked(fun, params, args, batches, has_aux, hvp, chunk_size)
    return _eigenpairs(krylov.bottom, request, *_checked(rank, tol, max_steps, seed))


def _checked(rank: int, tol: Any, max_steps: Any, seed: Any) -> tuple[int, Any, Any, Any]:
    return (
        _checks.static_count("rank", rank),
        None if tol is None else _checks.nonnegative("tol", tol),
        _checks.limit("max_steps", max_steps),
        _checks.seed(seed),
    )


@compiled
def _eigenpairs(
    search: Callable[..., krylov.Found],
    request: Request,
    rank: int,
    tol: Any,
    max_steps: Any,
    seed: Any,
) -> Eigenpairs:
    hessian = request.hessian()
    space, rank = hessian.space, min(rank, hessian.space.size)
    if rank == 0:
        empty, yes = jnp.zeros(0, space.dtype), jnp.array(True)
        found = krylov.Found(empty, block.zeros(hessian.x, 0), empty, jnp.int32(0), *[yes] * 3)
    else:
        accuracy, seed = krylov.Accuracy(tol, hessian.rounding), seed.astype(jnp.uint32)
        found = search(hessian.operator(), hessian.x, rank, accuracy, max_steps, seed)
    failures = {
        Status.NON_FINITE: ~found.finite,
        Status.MAX_STEPS: ~found.finished,
        Status.STALLED: ~found.accurate,
    }
    status = first_that_holds(failures, Status.CONVERGED)
    values, vectors, residuals = jax.tree.map(
        lambda leaf: jnp.where(found.finite, leaf, jnp.nan), found[:3]
    )
    return Eigenpairs(
        values=values,
        vectors=jax.vmap(lambda v: hessian.as_params(v, request.fixed))(vectors),
        residuals=residuals,
        converged=found.finite & found.finished & found.accurate,
        status=status,
        num_hvps=found.num_products,
    )
