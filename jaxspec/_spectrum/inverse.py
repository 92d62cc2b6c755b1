"""`inverse_hessian_product`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg import symmetric
from jaxspec._problem import parts
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params
from jaxspec._spectrum.batches import Batches
from jaxspec._spectrum.hessian import Request
from jaxspec._tracing import compiled, manual


def inverse_hessian_product(
    fun: Callable[..., Any],
    params: Params,
    vector: Params,
    args: tuple[Any, ...] = (),
    *,
    batches: Batches | None = None,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> Params:
    """Return H⁻¹ vector, where H is the Hessian of `fun(params, *args)`.

    It is the solve behind the derivatives of a solution: dense up to 128 parameters, and by
    conjugate gradients above that. It works under `jit` and `vmap`, and can be differentiated.

    Args:
        fun: The objective. It returns a scalar.
        params: The point: any pytree of numbers. A complex number counts as two real ones,
            and a boolean as none.
        vector: A pytree like `params`.
        args: The objective's data.
        batches: Argument tuples to average the Hessian over, as in `top_eigenpairs`.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.

    Returns:
        A pytree like `params`, in float32 or float64, and zero on a boolean leaf. Every other entry
        is NaN if the solve did not converge, or if H is singular and there is no solution.

    Notes:
        - Once the params' units are taken out, the condition number may be up to 1e10, or 1e6 in
          float32. Above 128 params, a soft direction with under 1e-10 of the vector in it (1e-6 in
          float32) can be missed. Above 2,048, a spectrum that is spread evenly over many decades
          gives NaN.
        - For a singular Hessian, the derivative of a solution uses the pseudo-inverse up to 256
          params. With more it is NaN if the system has no solution, and above 2,048 it may have a
          part along flat directions.
        - It does not check that the point is a minimum.
    """
    vector = parts.split(params).free_part(vector)
    vector = parts.split(vector, "vector", as_model=False).free
    request = Request.checked(fun, params, args, batches, has_aux, hvp, chunk_size, others=vector)
    _check(vector, request)
    return _solve(request, manual.vary_alike(vector, request.params))


def _check(vector: Params, request: Request) -> None:
    advice = "For several vectors, use jax.vmap."
    _checks.like_params(vector, request.params, "`vector` must have", advice)
    pairs = zip(*map(jax.tree.leaves, (vector, request.params)), strict=True)
    if any(jnp.iscomplexobj(v) and not jnp.iscomplexobj(x) for v, x in pairs):
        raise TypeError("`vector` is complex where the params are real.")


@compiled
def _solve(request: Request, vector: Params) -> Params:
    hessian = request.hessian()
    rhs = hessian.space.encode(vector)
    found = symmetric.solve(hessian.operator(), hessian.system(), rhs, least_squares=False)
    return hessian.as_params(found, request.fixed)
