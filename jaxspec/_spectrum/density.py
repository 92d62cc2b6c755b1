"""`spectral_density` and its result."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxspec import _checks
from jaxspec._linalg import block, krylov
from jaxspec._linalg.vector import Vector
from jaxspec._problem.objective import CHUNK_BUDGET
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params
from jaxspec._spectrum.batches import Batches
from jaxspec._spectrum.hessian import Request
from jaxspec._tracing import compiled


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SpectralDensity:
    """The outcome of `spectral_density`. A pytree: under `vmap` each field gains a lane axis.

    `jnp.sum(weights * g(nodes))` estimates the mean of g(λ) over the eigenvalues. After a Hessian
    product that is not finite, the nodes and weights are NaN.

    Attributes:
        nodes: Points in the range of the spectrum: one descending row for each probe.
        weights: The share of the eigenvalues that each node stands for. They sum to one.
        num_hvps: Hessian-vector products made. One product with all the batches counts as one.
    """

    nodes: jax.Array
    weights: jax.Array
    num_hvps: jax.Array

    def evaluate(self, points: ArrayLike, *, width: chex.Numeric | None = None) -> jax.Array:
        """Return the density at the points, with each node spread into a Gaussian.

        Args:
            points: Where to evaluate it: an array of any shape.
            width: The Gaussians' standard deviation. None means 1% of the nodes' range.

        Returns:
            An array with any lane axes first, and then the shape of `points`.
        """
        where = jnp.asarray(points, self.nodes.dtype)
        shape = self.nodes.shape[:-2] + (1,) * where.ndim + (-1,)
        nodes, weights = self.nodes.reshape(shape), self.weights.reshape(shape)
        if width is None:
            spread = default_width(nodes)
        else:
            spread = jnp.asarray(_checks.nonnegative("width", width, strict=True), nodes.dtype)
        bells = jnp.exp(-0.5 * ((where[..., None] - nodes) / spread) ** 2) / spread
        return jnp.sum(weights * bells, axis=-1) / math.sqrt(2 * math.pi)


def default_width(nodes: jax.Array) -> jax.Array:
    """Return 1% of the range along the last axis, kept above zero where the nodes coincide."""
    size = jnp.max(abs(nodes), axis=-1, keepdims=True)
    span = jnp.maximum(jnp.ptp(nodes, axis=-1, keepdims=True), 1e-2 * size)
    return 0.01 * jnp.where(span == 0, 1, span)


def spectral_density(
    fun: Callable[..., Any],
    params: Params,
    args: tuple[Any, ...] = (),
    *,
    num_steps: int = 64,
    num_probes: int = 8,
    batches: Batches | None = None,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
    seed: int = 0,
) -> SpectralDensity:
    """Estimate how the eigenvalues of the Hessian of `fun(params, *args)` are distributed.

    The method is stochastic Lanczos quadrature with random signs as probes. A probe holds
    `num_steps` vectors while it runs. It works under `jit` and `vmap`.

    Args:
        fun: The objective. It returns a scalar.
        params: The point: any pytree of numbers. A complex number counts as two real ones,
            and a boolean as none.
        args: The objective's data.
        num_steps: Products, and so nodes, for each probe; at most n are used. More resolve finer
            detail.
        num_probes: How many random vectors. The weights' error falls as 1/√(n · num_probes).
        batches: Argument tuples to average the Hessian over, as in `top_eigenpairs`.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Run at most so many probes at once.
        seed: Chooses the probes.

    Notes:
        - The extreme nodes are accurate, but a lone outlier's weight is noisy, and a count of
          eigenvalues is poor where its threshold cuts through a cluster.
    """
    num_steps = _checks.static_count("num_steps", num_steps, minimum=1)
    num_probes = _checks.static_count("num_probes", num_probes, minimum=1)
    request = Request.checked(fun, params, args, batches, has_aux, hvp, chunk_size)
    return _spectral_density(request, num_steps, num_probes, _checks.seed(seed))


@compiled
def _spectral_density(request: Request, steps: int, count: int, seed: Any) -> SpectralDensity:
    hessian = request.hessian()
    size, steps = hessian.space.size, min(steps, hessian.space.size)
    operator, seed = hessian.operator(), seed.astype(jnp.uint32)

    def quadrature(noise: Vector) -> tuple[jax.Array, jax.Array]:
        signs = jax.tree.map(lambda leaf: jnp.copysign(jnp.ones_like(leaf), leaf), noise)
        return krylov.quadrature(operator, signs, steps, seed + 1)

    # A divisor, since a last chunk of another size would be compiled apart.
    room = min(hessian.chunk_size, max(1, CHUNK_BUDGET // (steps * size)))
    together = max(k for k in range(1, min(room, count) + 1) if count % k == 0)
    noise = block.noise(hessian.x, count, seed)
    nodes, weights = jax.lax.map(quadrature, noise, batch_size=together if together > 1 else None)
    finite = jnp.all(jnp.isfinite(nodes))
    return SpectralDensity(
        nodes=jnp.where(finite, nodes, jnp.nan),
        weights=jnp.where(finite, weights / count, jnp.nan),
        num_hvps=jnp.int32(steps * count),
    )
