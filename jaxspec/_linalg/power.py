"""The paper's power method: hot-started orthogonal iteration for the top eigenpairs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector


class Eigenbasis(NamedTuple):
    """Ritz pairs of a symmetric operator H, and what the next iteration starts from."""

    values: jax.Array  # descending
    vectors: Block  # V
    images: Block  # H V
    shift: jax.Array  # an estimate of how far below zero the spectrum reaches


def init(like: Vector, rank: int, seed: Any) -> Eigenbasis:
    """Return a start that stands for H = 0, for a rank from 1 to n."""
    dtype = vector.dtype(like)
    return Eigenbasis(
        values=jnp.zeros(rank, dtype),
        vectors=block.identity(like, rank),
        images=block.noise(like, rank, seed),
        shift=jnp.zeros((), dtype),
    )


def rayleigh_ritz(vectors: Block, images: Block) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the Ritz values (descending), their vectors' weights (rows), and if all is finite."""
    return _decompose(block.dot(vectors, images))


def _decompose(core: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    finite = jnp.isfinite(vector.norm(core))
    values, columns = jnp.linalg.eigh(jnp.where(finite, core, 0))
    return values[::-1], columns.T[::-1], finite


def residuals(basis: Eigenbasis) -> jax.Array:
    """Return |H v − λ v| for each pair."""
    return block.norms(vector.sub(basis.images, block.scale(basis.values, basis.vectors)))


def positive_part(basis: Eigenbasis | None) -> LowRank | None:
    """Return the preconditioner H ⪰ 0."""
    return None if basis is None else LowRank(jnp.maximum(basis.values, 0), basis.vectors)


def iterate(
    product: Operator, basis: Eigenbasis, steps: Any, *, tol: Any = None
) -> tuple[Eigenbasis, jax.Array]:
    """Take up to `steps` steps towards the algebraically largest eigenpairs.

    Each step costs one block product, and zero steps cost nothing. With `tol`, it stops once every
    residual is within tol · max|λ|. A product that is not finite leaves the basis as it was.

    Returns:
        The new basis and the number of steps taken.
    """
    complete = block.spans_all(basis.vectors)
    steps = jnp.asarray(steps, jnp.int32)

    def step(carry: tuple[Eigenbasis, jax.Array, jax.Array]) -> Any:
        old, taken, going = carry
        if complete:
            vectors = block.identity(block.take(old.vectors, 0), len(old.values))
        else:
            # The margin breaks ties between eigenvalues of one size and opposite signs.
            shift = old.shift + 0.05 * jnp.maximum(old.values[-1], 0)
            vectors = block.orthonormalize(vector.add_scaled(old.images, shift, old.vectors))
        images = product(vectors)
        values, weights, finite = rayleigh_ritz(vectors, images)
        # The shift wears off as the operator changes, which shows as a loss of symmetry between
        # two products. It grows in jumps, since creeping up would settle on a tie.
        ahead, behind = jax.vmap(vector.dots)((old.vectors, images), (old.images, vectors))
        shift = old.shift - jnp.minimum(0.05 * old.shift, jnp.max(jnp.abs(ahead - behind)))
        too_small = -values[-1] > shift
        shift = jnp.where(too_small, -1.25 * values[-1], shift)
        new = Eigenbasis(
            values, block.combine(weights, vectors), block.combine(weights, images), shift
        )
        again = going & finite & (taken + 1 < steps) & (not complete)
        if tol is not None:
            # Pairs found under too small a shift may be the most negative ones.
            close = jnp.max(residuals(new)) <= jnp.asarray(tol, shift.dtype) * jnp.max(abs(values))
            again &= ~close | too_small
        return lanes.select(going & finite, new, old), taken + going.astype(jnp.int32), again

    start = basis, jnp.int32(0), steps > 0
    return lanes.when(start[2], lambda carry: lanes.loop(lambda c: c[2], step, carry), start)[:2]


class Schedule(NamedTuple):
    """How many steps of the power method each step of an optimiser takes."""

    power_steps: Any
    warmup_steps: Any
    refresh_every: Any
    power_tol: Any

    def checked(self) -> "Schedule":
        """Return the schedule if its options are valid."""
        return Schedule(
            _checks.count("power_steps", self.power_steps),
            _checks.count("warmup_steps", self.warmup_steps),
            _checks.count("refresh_every", self.refresh_every, minimum=1),
            None if self.power_tol is None else _checks.nonnegative("power_tol", self.power_tol),
        )

    def steps(self, count: jax.Array) -> jax.Array:
        """Return the limit for the optimiser's step number `count`."""
        regular, extra, every = (jnp.asarray(option, jnp.int32) for option in self[:3])
        return jnp.where(count % every == 0, regular, 0) + jnp.where(count == 0, extra, 0)


def absolute(matrix: jax.Array, axes: Block) -> LowRank:
    """Return |H| + shift · I, given H's matrix in a complete basis. One not finite gives H = 0.

    The shift is the size of the most negative eigenvalue. Where H bends down by that much, it is
    changing by as much, and a long step along an eigenvalue near zero could land in any basin.
    """
    values, weights, _ = _decompose(matrix)
    order = jnp.argsort(-jnp.abs(values))
    return LowRank(
        jnp.abs(values)[order] + jnp.maximum(-values[-1], 0), block.combine(weights[order], axes)
    )


def nystrom(product: Operator, vectors: Block) -> LowRank:
    """Take one step of the iteration, and return a model of |H|.

    The model lives on H V rather than on V, so one product buys the accuracy of about two. It is
    the Nyström form H V (Vᵀ H V)⁻¹ Vᵀ H where that is positive definite. A product that is not
    finite gives H = 0.
    """
    rank = block.length(vectors)
    if block.spans_all(vectors):
        axes = block.identity(block.take(vectors, 0), rank)
        return absolute(block.dot(axes, product(axes)), axes)
    images = product(vectors)
    ritz, weights, finite = rayleigh_ritz(vectors, images)
    info, negative = jnp.finfo(ritz.dtype), jnp.maximum(-ritz[-1], 0)
    unit = jnp.maximum(jnp.maximum(ritz[0], negative), info.tiny)
    images = jax.tree.map(lambda leaf: jnp.where(finite, leaf / unit, 0), images)
    squares = block.matmul(block.matmul(weights, block.dot(images, images)), weights.T)
    # A Ritz value of an indefinite operator can vanish while H v does not. |H v| never does.
    floor = rank * float(info.eps)
    definite = negative <= floor * unit
    sizes = jnp.where(definite, ritz / unit, jnp.sqrt(jnp.abs(block.diagonal(squares))))
    scales = jax.lax.rsqrt(jnp.maximum(sizes, floor))
    values, columns = jnp.linalg.eigh(squares * jnp.outer(scales, scales), symmetrize_input=False)
    weights = block.matmul(columns.T[::-1] * scales, weights)
    vectors = block.orthonormalize(block.combine(weights, images))
    return LowRank(unit * jnp.maximum(values[::-1], 0), vectors)
