"""The solve of a small symmetric system, through the eigenvectors of its scaled matrix.

The entries of H are rounded, and that swamps any eigenvalue below eps · |H|. A product with a soft
direction is often far more accurate, as it is for a sum of squares. So the directions that the
matrix shows to be soft are multiplied again, and decomposed among themselves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, lanes, scaling, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.symmetric.system import NOISE_MARGIN, Found, Request, System
from jaxspec._linalg.vector import Vector

# Each further measurement lengthens the directions by this share. It is no power of two, so that
# the product rounds in another way.
_LENGTHENING = 0.19
# A value is soft below eps to this power, times the largest: the matrix gives under a third of its
# digits.
_SOFT_POWER = 2 / 3
# To tell a soft value from zero it is measured this many more times, and must then exceed its
# scatter by the second factor.
_REPEATS, _SCATTER_MARGIN = 3, 32


class Modes(NamedTuple):
    """Directions b with bᵀ H b = values, and bᵀ H c = 0 between any two, in coordinates.

    They have about unit length in the scaled variables.
    """

    values: jax.Array
    directions: jax.Array  # in rows
    weights: jax.Array  # W. It is zero on a row that is zero or not finite, which has no direction.
    soft: jax.Array  # whether the matrix alone could not give the value accurately
    top: jax.Array  # the largest size of a value, and at least 1
    scatter: jax.Array  # by how much a soft value changed when it was measured again
    finite: jax.Array  # whether all products were


class Direct(NamedTuple):
    """H, made diagonal."""

    modes: Modes
    scales: Vector
    eps: float
    num_products: jax.Array
    flat_basis: jax.Array | None = None  # orthonormal columns

    @property
    def rounding(self) -> jax.Array:
        """The largest value that the rounding of H's entries could make of a zero."""
        return 4 * len(self.modes.values) ** 0.5 * self.eps * self.modes.top

    @property
    def flat(self) -> jax.Array:
        """The modes whose value rounding could have made, and does not come out the same again."""
        modes, sizes = self.modes, abs(self.modes.values)
        lost = jnp.maximum(_SCATTER_MARGIN * modes.scatter, (32 * self.eps) ** 2 * modes.top)
        return modes.soft & (sizes <= jnp.minimum(self.rounding, lost))

    def solve(self, request: Request, active: jax.Array) -> Found:
        """Solve. Without errors it is by the pseudo-inverse, and `solved` says if that solves."""
        modes, eps, rhs = self.modes, self.eps, block.coordinates(request.rhs)
        sizes = abs(modes.values)
        if request.errors is None:
            x, solved = self._pseudo_inverse(rhs)
        else:
            slopes, noise = _slopes(modes, request.rhs, request.errors, eps)
            # Along a flat direction, noise over next to no curvature is a long step to nowhere.
            idle = (sizes < eps**0.5 * modes.top) & (abs(slopes) <= NOISE_MARGIN * noise)
            weights = jnp.where(idle, 0, slopes / jnp.maximum(sizes, eps**2 * modes.top))
            x, solved = block.matmul(weights, modes.directions), jnp.array(True)

        def along(weights: jax.Array) -> Vector:
            return block.from_coordinates(block.matmul(weights, modes.directions), self.scales)

        # A random mixture of all the ways down breaks every symmetry at once.
        down = jnp.minimum(modes.values, 0) * block.probe(modes.values, 0)
        return Found(
            x=block.from_coordinates(x, self.scales),
            solved=solved,
            curves_down=jnp.any(modes.values < 0),
            down=along(down),
            softest=jnp.min(sizes),
            num_products=jnp.int32(0),
        )

    def _pseudo_inverse(self, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        # The scaling skews the inverse. Projecting out the flat directions on both sides mends it.
        modes, flat, basis = self.modes, self.flat, self.flat_basis
        assert basis is not None

        def project(v: jax.Array) -> jax.Array:
            return v - block.matmul(basis, block.matmul(v, basis))

        slopes = block.matmul(modes.directions, project(rhs))
        x = project(block.matmul(jnp.where(flat, 0, slopes / modes.values), modes.directions))
        # The system has a solution if b has no part along a flat direction.
        missed = jnp.where(modes.weights == 0, rhs, rhs - project(rhs))
        return x, vector.within(missed, self.eps**0.5 * (abs(rhs) + jnp.mean(abs(rhs))))


def _slopes(modes: Modes, rhs: Vector, errors: Block, eps: float) -> tuple[jax.Array, jax.Array]:
    """Return b's part along each mode, and the mean error of that."""
    rows = jax.vmap(block.coordinates)(block.concatenate(block.of_one(rhs), errors))
    parts = block.matmul(rows, modes.directions.T)
    slopes, noise = parts[0], block.mean_size(parts[1:])
    # A few samples may understate it in one of many flat directions, but not in all.
    null = (abs(modes.values) < 16 * eps * modes.top).astype(noise.dtype)
    pooled, count, total = vector.dots((null, noise), (null, null), (abs(slopes), 1 + 0 * null))
    return slopes, jnp.maximum(noise, null * pooled / jnp.maximum(count, 1)) + eps * total


def factor(system: System, like: Vector, active: jax.Array) -> Direct:
    """Form the matrix and make it diagonal, and measure the soft values until `flat` is known."""
    size, eps, dtype = vector.size(like), system.eps, vector.dtype(like)
    eye = jnp.eye(size, dtype=dtype)

    # Pass 0 decomposes the matrix, with every direction counted as soft. Pass 1 decomposes the soft
    # ones again from their own products. Later passes only see how far those values scatter.
    def one_pass(carry: Any) -> Any:
        old, passes, going = carry
        first, soft, both = passes == 0, old.soft, old.soft[:, None] & old.soft
        length = 1 + _LENGTHENING * passes.astype(dtype)
        vectors = block.from_coordinates(length * old.directions, like)
        images = system.product_at(passes)(vectors)
        # An entry that is not finite in some product makes its whole coordinate unknown.
        known = jax.tree.map(lambda rows: jnp.isfinite(jnp.sum(rows, axis=0)), images)
        images = jax.tree.map(lambda flag, rows: jnp.where(flag, rows, 0), known, images)
        known = block.coordinates(jax.tree.map(lambda flag: flag.astype(dtype), known))
        # Row k holds the product with direction k, which is the accurate one if k is soft.
        core = block.dot(images, vectors) / length**2

        if system.scales is None:
            weights = scaling.unit_diagonal(known[:, None] * core)
        else:
            weights = jnp.where(jnp.any(core != 0, axis=1), block.coordinates(system.scales), 0)
        weights = jnp.where(first, known * weights, 1)
        core = weights[:, None] * core * weights + eye * (weights == 0).astype(dtype)
        # Eliminating the stiff directions leaves the Schur complement among the soft ones.
        coupling = jnp.where(soft[:, None] & ~soft, core / old.values, 0)
        schur = jnp.where(both, core - block.matmul(coupling, core.T), 0)
        unit = jnp.maximum(size * jnp.max(abs(schur)), jnp.finfo(dtype).tiny)
        # Outside the soft block's spectrum and ascending, these keep the others in their places.
        markers = eye * (3 * jnp.sign(old.values) + np.arange(size, dtype=dtype) / size)
        columns, values = jax.lax.linalg.eigh(
            jnp.where(both, (schur + schur.T) / (2 * unit), jnp.where(soft, 0, markers)),
            symmetrize_input=False,
        )
        values = jnp.where(soft, unit * values, old.values)
        top = jnp.maximum(jnp.maximum(abs(values[0]), abs(values[-1])), 1)
        directions = old.directions * weights - block.matmul(coupling, old.directions)
        new = Modes(
            values=values,
            directions=block.matmul(columns.T, directions),
            weights=jnp.where(first, weights, old.weights),
            soft=jnp.where(first, abs(values) < eps**_SOFT_POWER * top, soft),
            top=top,
            scatter=old.scatter,
            finite=old.finite & jnp.all(known > 0),
        )
        scatter = jnp.where(soft, abs(block.diagonal(schur) - old.values), 0)
        new = lanes.select(passes < 2, new, old._replace(scatter=jnp.maximum(old.scatter, scatter)))
        going_on = going & jnp.any(new.soft) & (passes <= _REPEATS)
        return lanes.select(going, new, old), passes + going.astype(jnp.int32), going_on

    zeros = jnp.zeros_like(block.coordinates(like))
    everything, one = jnp.ones(size, bool), jnp.ones((), dtype)
    start = Modes(zeros + 1, eye, zeros, everything, one, zeros, jnp.array(True))
    modes, passes, _ = lanes.loop(lambda carry: carry[2], one_pass, (start, jnp.int32(0), active))
    solver = Direct(modes, block.from_coordinates(modes.weights, like), eps, size * passes)
    return solver._replace(flat_basis=_flat_basis(solver))


def _flat_basis(solver: Direct) -> jax.Array:
    modes, flat = solver.modes, solver.flat

    def orthonormal(_: jax.Array) -> jax.Array:
        order, rows = jnp.argsort(~flat), modes.directions
        rows = jnp.where(abs(rows) > 32 * solver.eps * modes.weights, rows, 0)
        return jnp.where(flat[order], jnp.linalg.qr(rows[order].T)[0], 0)

    return lanes.when(jnp.any(flat), orthonormal, jnp.zeros_like(modes.directions))
