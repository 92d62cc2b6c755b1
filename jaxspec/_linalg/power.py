"""The paper's power method: hot-started orthogonal iteration for the top eigenpairs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg import block, cholesky, lanes, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector
from jaxspec._tracing import differentiated_as, manual

# Orthogonal iteration finds the eigenvalues of largest size. It runs on H + shift · I, where those
# are the largest. The shift is raised by this share of the last value, which breaks ties between
# eigenvalues of one size and opposite signs.
_MARGIN = 0.05
_DECAY = 0.05  # the most that a step takes off the shift, as a share: too small a one costs more
_JUMP = 1.25  # times the most negative Ritz value, since creeping up would settle on a tie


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
    return decompose(block.dot(vectors, images))


def decompose(core: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Like `rayleigh_ritz`, given Vᵀ H V."""
    finite = jnp.isfinite(vector.norm(core))
    values, columns = jnp.linalg.eigh(jnp.where(finite, core, 0))
    return values[::-1], columns.T[::-1], finite


def _rayleigh_ritz_smoothly(
    vectors: Block, images: Block
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Like `rayleigh_ritz`, but equal values are moved a little apart to have a derivative."""
    core = block.dot(vectors, images)
    values, weights, finite = decompose(jax.lax.stop_gradient(core))
    # How the basis turns within its span is taken out first, or it would turn those values too.
    back = block.dot(jax.lax.stop_gradient(vectors), vectors)
    back = block.matmul(cholesky.inverse_factor(block.matmul(back, back.T)), back)
    weights = block.matmul(weights, back)
    info = jnp.finfo(values.dtype)
    least = info.eps**0.5 * abs(values[1:]) + 8 * info.eps * jnp.max(abs(values)) + info.tiny**0.5
    offsets = jnp.pad(jnp.cumsum(least), (1, 0))
    nudges = jnp.diag(values + offsets - jax.lax.cummin(values + offsets))
    values, turn, _ = decompose(block.matmul(block.matmul(weights, core), weights.T) - nudges)
    return values, block.matmul(turn, weights), finite


def residuals(basis: Eigenbasis) -> jax.Array:
    """Return |H v − λ v| for each pair."""
    return block.norms(vector.sub(basis.images, block.scale(basis.values, basis.vectors)))


def positive_part(basis: Eigenbasis | None) -> LowRank | None:
    """Return the preconditioner H ⪰ 0."""
    return None if basis is None else LowRank(jnp.maximum(basis.values, 0), basis.vectors)


def iterate(
    product: Operator, basis: Eigenbasis, steps: Any, *, tol: Any = None, most: int | None = None
) -> tuple[Eigenbasis, jax.Array]:
    """Take up to `steps` steps towards the algebraically largest eigenpairs.

    Each step costs one block product, and zero steps cost nothing. With `tol`, it stops once every
    residual is within tol · max|λ|. A product that is not finite leaves the basis as it was.
    Given the `most` that `steps` can be, the result has a derivative.

    Returns:
        The new basis and the number of steps taken.
    """
    complete = block.spans_all(basis.vectors)
    steps = jnp.asarray(steps, jnp.int32)

    def step(carry: tuple[Eigenbasis, jax.Array, jax.Array], smooth: bool = False) -> Any:
        old, taken, going = carry
        if complete:
            like = jax.lax.stop_gradient(block.take(old.vectors, 0))
            vectors = block.identity(like, len(old.values))
        else:
            shift = old.shift + _MARGIN * jnp.maximum(old.values[-1], 0)
            qr = cholesky.orthonormalize_smoothly if smooth else cholesky.orthonormalize
            vectors = qr(vector.add_scaled(old.images, shift, old.vectors))
        images = product(vectors)
        ritz = _rayleigh_ritz_smoothly if smooth else rayleigh_ritz
        values, weights, finite = ritz(vectors, images)
        # The shift wears off as the operator changes, which shows as a loss of symmetry between
        # two products.
        ahead, behind = jax.vmap(vector.dots)((old.vectors, images), (old.images, vectors))
        shift = old.shift - jnp.minimum(_DECAY * old.shift, jnp.max(jnp.abs(ahead - behind)))
        too_small = -values[-1] > shift
        shift = jnp.where(too_small, -_JUMP * values[-1], shift)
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

    def looped() -> tuple[Eigenbasis, jax.Array]:
        return lanes.when(start[2], lambda c: lanes.loop(lambda c: c[2], step, c), start)[:2]

    def unrolled() -> tuple[Eigenbasis, jax.Array]:
        def trip(carry: Any, _: None) -> Any:
            return lanes.branch(carry[2], lambda: step(carry, smooth=True), lambda: carry), None

        return jax.lax.scan(trip, manual.vary_alike(start), length=most)[0][:2]

    return looped() if most is None else differentiated_as(looped, unrolled)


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

    @property
    def most(self) -> int | None:
        """The most steps of a refresh, unless an option is an array."""
        regular, extra = self.power_steps, self.warmup_steps
        return regular + extra if isinstance(regular, int) and isinstance(extra, int) else None

    def steps(self, count: jax.Array) -> jax.Array:
        """Return the limit for the optimiser's step number `count`."""
        regular, extra, every = (jnp.asarray(option, jnp.int32) for option in self[:3])
        return jnp.where(count % every == 0, regular, 0) + jnp.where(count == 0, extra, 0)
