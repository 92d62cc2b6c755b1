"""Block Lanczos: a symmetric operator's extreme eigenpairs by thick restarts, and its density.

The basis V is stored with its images H V and grows by Ritz residuals. In exact arithmetic those
span the next Lanczos block. In floating point they are true residuals, and correct their own error.
A restart also keeps the last change of the Ritz vectors, as conjugate gradients keep their last
direction. Without that, a few dozen outliers at the far end of the spectrum would stall it.

A narrow block needs the fewest products, but a block of b vectors sees only b copies of a repeated
eigenvalue. So when b values agree, the search starts again from new random vectors beside the
pairs found, until such a round finds nothing larger.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, cholesky, lanes, power, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector

_MIN_STEPS = 5  # of a round: in many dimensions a random vector can pass for an eigenvector
_PATIENCE = 10  # steps at the level of rounding, before a lower tolerance is given up
_CLUSTER = 30  # values within so many tolerances of each other may be copies
_MAX_PROJECTIONS = 4  # two passes of Gram-Schmidt do, unless a direction had to be replaced
_DENSE_SIZE = 2000  # up to which `bottom` may form the matrix: 32 MB, and about a second
# The default bounds on a relative residual: near √eps, which leaves an eigenvalue right to eps.
_TOL_FLOAT64, _TOL_OTHERWISE = 1e-8, 1e-4
# A missed eigenvector starts with a share near 1/√n of a random vector, and only gains. It has less
# than this of that share about once in a thousand runs.
_LEAST_SHARE = 1e-3


class Accuracy(NamedTuple):
    """The residual that a pair should reach."""

    tol: Any  # relative to |λ|, or None for a default that allows for rounding
    rounding: Any  # the products' error, relative to |H|

    def bounds(self, values: jax.Array, norm: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the residuals asked for, and those that rounding is sure to allow."""
        default = _TOL_FLOAT64 if values.dtype == jnp.float64 else _TOL_OTHERWISE
        goals = jnp.asarray(default if self.tol is None else self.tol, values.dtype) * abs(values)
        attainable = jnp.maximum(goals, self.rounding * norm)
        if self.tol is None:
            return attainable, attainable
        # A zero eigenvalue has no relative error.
        return jnp.where(abs(values) <= self.rounding * norm, attainable, goals), attainable


class Found(NamedTuple):
    """Ritz pairs, and how their search ended."""

    values: jax.Array
    vectors: Block
    residuals: jax.Array
    num_products: jax.Array
    finite: jax.Array
    finished: jax.Array  # before the limit on steps
    accurate: jax.Array


class _Basis(NamedTuple):
    """Orthonormal vectors in the first `filled` rows, and zeros below."""

    vectors: Block  # V
    images: Block | None  # H V, if residuals are wanted
    core: jax.Array  # V H Vᵀ
    filled: jax.Array


class _Search(NamedTuple):
    basis: _Basis
    values: jax.Array
    weights: jax.Array
    residuals: jax.Array
    directions: Block  # where the basis grows next
    followed: jax.Array  # the weights of the pairs whose residuals those are, and a step earlier
    norm: jax.Array  # the largest |λ| seen
    earlier: jax.Array  # the values that the last round ended with
    steps: jax.Array
    round_start: jax.Array
    steps_at_floor: jax.Array  # with every residual as low as rounding is sure to allow
    finite: jax.Array
    finished: jax.Array


def top(
    product: Operator, like: Vector, rank: int, accuracy: Accuracy, max_steps: Any, seed: Any
) -> Found:
    """Return the top `rank` pairs, for a rank from 1 to n. A step is one block product."""
    width = _width(rank)
    # A restart keeps four blocks beyond the wanted pairs, and has room for eight more.
    kept = rank + 4 * width
    capacity = kept + max(16, 8 * width)
    if vector.size(like) <= capacity + width:
        return _complete(product, like, rank, accuracy)
    dtype, index = vector.dtype(like), np.arange(rank + width)
    limit = jnp.maximum(jnp.asarray(max_steps, jnp.int32), math.ceil(rank / width))

    def step(old: _Search) -> _Search:
        fresh, stream = old.steps == old.round_start, seed + 7919 * old.steps.astype(jnp.uint32)
        checking = old.round_start > 0
        basis = lanes.when(
            (fresh & checking) | (old.basis.filled + width > capacity),
            lambda _: _restart(old, kept, jnp.where(fresh, rank, kept + width)),
            old.basis,
        )
        directions = lanes.select(fresh, block.noise(like, width, stream), old.directions)
        basis, _ = _grow(basis, product, directions, stream + 1)
        all_values, weights, finite = _ritz(basis)
        norm = jnp.maximum(old.norm, jnp.max(abs(all_values)))
        values, present = all_values[: len(index)], jnp.int32(index) < basis.filled
        errors = _errors(basis.vectors, basis.images, values, weights[: len(index)])
        residuals = block.norms(errors)

        # A later round also needs the pair after the last, to show that nothing lies above it.
        wanted = (index < rank) | ((index == rank) & checking)
        leeway = jnp.where(index < rank, 0, least_share(like) * (values[rank - 1] - values))
        goals, attainable = (jnp.maximum(bound, leeway) for bound in accuracy.bounds(values, norm))
        unmet = wanted & ~(present & (residuals <= goals))
        near = jnp.all(~wanted | (present & (residuals <= attainable)))
        steps, steps_at_floor = old.steps + 1, old.steps_at_floor + near.astype(jnp.int32)
        settled = ~jnp.any(unmet) | (near & (steps_at_floor > _PATIENCE))
        settled &= steps - old.round_start >= _MIN_STEPS
        found_larger = jnp.any(values[:rank] - old.earlier > attainable[:rank])
        again = settled & found_larger & _may_hide_copies(values[:rank], attainable[:rank], width)

        # The basis grows by the residuals that are furthest from their goals.
        excess = residuals / jnp.maximum(attainable, jnp.finfo(dtype).tiny)
        priority = jnp.where(unmet, 2 + excess, (index >= rank).astype(dtype))
        chosen = jax.lax.top_k(jnp.where(present, priority, -1), width)[1]
        return _Search(
            basis=basis,
            values=all_values,
            weights=weights,
            residuals=residuals[:rank],
            directions=block.take(errors, chosen),
            followed=jnp.stack([weights[chosen], old.followed[0]]),
            norm=norm,
            earlier=jnp.where(again, values[:rank], old.earlier),
            steps=steps,
            round_start=jnp.where(again, steps, old.round_start),
            steps_at_floor=jnp.where(again, 0, steps_at_floor),
            finite=finite,
            finished=settled & ~again,
        )

    zero, square = jnp.int32(0), jnp.zeros((capacity, capacity), dtype)
    start = _Search(
        basis=_Basis(block.zeros(like, capacity), block.zeros(like, capacity), square, zero),
        values=jnp.zeros(capacity, dtype),
        weights=square,
        residuals=jnp.zeros(rank, dtype),
        directions=block.zeros(like, width),
        followed=jnp.zeros((2, width, capacity), dtype),
        norm=jnp.zeros((), dtype),
        earlier=jnp.full(rank, -jnp.inf, dtype),
        steps=zero,
        round_start=zero,
        steps_at_floor=zero,
        finite=jnp.array(True),
        finished=jnp.array(False),
    )
    end = lanes.repeat(lambda s: s.finite & ~s.finished & (s.steps < limit), step, start)
    values, vectors = end.values[:rank], block.combine(end.weights[:rank], end.basis.vectors)
    accurate = jnp.all(end.residuals <= accuracy.bounds(values, end.norm)[0])
    count = width * end.steps
    return Found(values, vectors, end.residuals, count, end.finite, end.finished, accurate)


def bottom(
    product: Operator, like: Vector, rank: int, accuracy: Accuracy, max_steps: Any, seed: Any
) -> Found:
    """Return the bottom `rank` pairs, ascending.

    The bottom of a Hessian's spectrum is usually crowded, and restarts then cost far more than n
    products. So once it has made that many, a small problem forms the matrix.
    """

    def negated(vectors: Block) -> Block:
        return vector.scale(-1, product(vectors))

    size, enough = vector.size(like), math.ceil(vector.size(like) / _width(rank))
    small = size <= _DENSE_SIZE
    limit = jnp.minimum(max_steps, enough) if small else max_steps
    found = top(negated, like, rank, accuracy, limit, seed)

    def complete(old: Found) -> Found:
        new = _complete(negated, like, rank, accuracy)
        return new._replace(num_products=old.num_products + new.num_products)

    if small:
        found = lanes.when(found.finite & ~found.finished & (max_steps >= enough), complete, found)
    return found._replace(values=-found.values)


def quadrature(
    product: Operator, start: Vector, steps: int, seed: Any
) -> tuple[jax.Array, jax.Array]:
    """Return the nodes and weights of the Gauss rule for vᵀg(H)v / vᵀv, where v is the start.

    If v lies in fewer eigenspaces than there are steps, the other nodes have no weight. After a
    product that is not finite, all are NaN.
    """

    def step(carry: tuple[_Basis, Block]) -> tuple[_Basis, Block]:
        basis, image = carry
        return _grow(basis, product, image, seed + basis.filled.astype(jnp.uint32))

    core = jnp.zeros((steps, steps), vector.dtype(start))
    first = _Basis(block.zeros(start, steps), None, core, jnp.int32(0)), block.of_one(start)
    basis, _ = lanes.loop(lambda carry: carry[0].filled < steps, step, first)
    nodes, weights, finite = _ritz(basis)
    return jnp.where(finite, nodes, jnp.nan), jnp.where(finite, weights[:, 0] ** 2, jnp.nan)


def least_share(like: Vector) -> float:
    """Return the least part that a missed eigenvector is likely to have in a Ritz vector."""
    return _LEAST_SHARE / math.sqrt(vector.size(like))


def _width(rank: int) -> int:
    """Return the block's size. Two vectors at the least can show that a value is repeated."""
    return 1 if rank == 1 else max(2, rank // 5)


def _complete(product: Operator, like: Vector, rank: int, accuracy: Accuracy) -> Found:
    """Form the matrix, and decompose it."""
    size = vector.size(like)
    vectors = block.identity(like, size)
    images = product(vectors)
    values, weights, finite = power.rayleigh_ritz(vectors, images)
    norm, values, weights = jnp.max(abs(values)), values[:rank], weights[:rank]
    residuals = block.norms(_errors(vectors, images, values, weights))
    accurate = jnp.all(residuals <= accuracy.bounds(values, norm)[0])
    vectors = block.combine(weights, vectors)
    return Found(values, vectors, residuals, jnp.int32(size), finite, jnp.array(True), accurate)


def _errors(vectors: Block, images: Block, values: jax.Array, weights: jax.Array) -> Block:
    """Return H v − λ v for each Ritz pair."""
    scaled = block.combine(values[:, None] * weights, vectors)
    return vector.sub(block.combine(weights, images), scaled)


def _may_hide_copies(values: jax.Array, attainable: jax.Array, width: int) -> jax.Array:
    """Return whether `width` values agree, and one more like them would displace the last."""
    count = len(values) - width + 1
    first, last, attainable = values[:count], values[width - 1 :], attainable[:count]
    return jnp.any((first - last <= _CLUSTER * attainable) & (first - values[-1] > attainable))


def _grow(
    basis: _Basis, product: Operator, directions: Block, seed: jax.Array
) -> tuple[_Basis, Block]:
    """Add what the directions have outside the basis, or new directions where that is nothing.

    Returns:
        The basis, and the images of its new vectors.
    """
    small = 8 * math.sqrt(block.length(directions)) * float(jnp.finfo(basis.core.dtype).eps)

    def project(carry: tuple[Block, jax.Array, jax.Array]) -> tuple[Block, jax.Array, jax.Array]:
        new, overlap, passes = carry
        new = cholesky.orthonormalize(
            vector.sub(new, block.combine(overlap.T, basis.vectors)), seed
        )
        return new, block.dot(basis.vectors, new), passes + 1

    def going(carry: tuple[Block, jax.Array, jax.Array]) -> jax.Array:
        _, overlap, passes = carry
        return (passes == 0) | ((jnp.max(abs(overlap)) > small) & (passes < _MAX_PROJECTIONS))

    def write(rows: jax.Array, new: jax.Array, axis: int = 0) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(rows, new, basis.filled, axis)

    start = directions, block.dot(basis.vectors, directions), jnp.int32(0)
    new = lanes.repeat(going, project, start)[0]
    vectors, images = jax.tree.map(write, basis.vectors, new), product(new)
    border = block.dot(vectors, images)
    core = write(write(basis.core, border.T), border, axis=1)
    kept = None if basis.images is None else jax.tree.map(write, basis.images, images)
    return _Basis(vectors, kept, core, basis.filled + block.length(new)), images


def _ritz(basis: _Basis) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Like `power.rayleigh_ritz` on the filled rows, with zeros in the place of the others."""
    present = jnp.arange(len(basis.core), dtype=jnp.int32) < basis.filled
    unit = vector.norm(basis.core)
    finite = jnp.isfinite(unit)
    core = jnp.where(finite & (unit > 0), basis.core / unit, 0)
    # The spectrum now lies in [−1, 1], so at −2 the empty rows come last.
    values, columns = jnp.linalg.eigh(core - 2 * jnp.diag((~present).astype(core.dtype)))
    weights = jnp.where(present[:, None] & present, columns.T[::-1], 0)
    return jnp.where(present, unit * values[::-1], 0), weights, finite


def _restart(search: _Search, kept: int, count: jax.Array) -> _Basis:
    """Keep the first `count` of these: the top `kept` Ritz vectors, and then their last change."""
    basis, count, rest = search.basis, count.astype(jnp.int32), search.weights[kept:]
    change = jnp.linalg.qr(block.matmul(rest, search.followed[1].T))[0].T
    # In the basis of the Ritz vectors the core is diagonal. Taken from V anew, it would drift.
    rows = jnp.eye(len(search.values), dtype=change.dtype)
    rows = rows.at[kept : kept + len(change), kept:].set(change)
    rows = jnp.where(jnp.arange(len(rows), dtype=jnp.int32)[:, None] < count, rows, 0)
    weights = block.matmul(rows, search.weights)
    vectors, images = block.combine(weights, (basis.vectors, basis.images))
    return _Basis(vectors, images, block.matmul(rows * search.values, rows.T), count)
