"""H⁻¹ b for a symmetric operator that may be badly scaled or singular. It is right, or NaN.

An answer is judged by the correction that its own residual calls for, entry by entry. A norm of
the residual would show only the stiff directions.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, conjugate, dense, lanes, lowrank, power, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector
from jaxspec._tracing import hoist

# Up to this size the matrix is formed at once. Up to the next, it is if the iteration fails.
DENSE_SIZE = 256
_FALLBACK_SIZE = 2048

_MAX_PRODUCTS = 10_000  # of one run of conjugate gradients
_RANK, _BASIS_BUDGET = 32, 2**25  # of the preconditioner
_MAX_ROUNDS = 4  # of iterative refinement
_SAMPLES = 3
# Scales that spread less than this are tried last. Without them, a singular H gets its least norm.
_MILD_SPREAD = 30.0


class System(NamedTuple):
    """An operator, and how well it is known."""

    # Given k, H at a point that is k-th among several a few roundings apart. The first is 0.
    product_at: Callable[[Any], Operator]
    eps: float  # the relative error of a product
    scales: Vector | None = None  # a W that suits H, if one is known


def solve(system: System, rhs: Vector) -> Vector:
    """Return the solution, or NaN in every entry if it cannot be had to the working accuracy.

    A singular system gets the solution of least norm. If it has none, a small one gets the
    least-squares solution.
    """
    size = vector.size(rhs)
    if size <= DENSE_SIZE:
        x, sound, _ = _direct(system, rhs)
    else:
        x, sound = _iterative(system, rhs, _MAX_PRODUCTS if size > _FALLBACK_SIZE else size)
    if DENSE_SIZE < size <= _FALLBACK_SIZE:

        def fallback(old: tuple[Vector, jax.Array]) -> tuple[Vector, jax.Array]:
            x, sound, consistent = _one_matrix_at_a_time(functools.partial(_direct, system), rhs)
            return x, sound & consistent

        x, sound = lanes.when(~sound, fallback, (x, sound))
    return jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.nan), x)


def _tolerance(eps: float) -> float:
    """Return the largest correction that an answer may still need, as a share of it."""
    return 1e-4 if eps < 1e-9 else max(0.05, 8 * eps)


def _is_small(
    correction: Vector, x: Vector, terms: Vector, scales: Vector, eps: float
) -> jax.Array:
    """Judge each entry by its own size and that of the terms |H||x| + |b| coupled to it."""
    correction, x = vector.divide(correction, scales), vector.divide(x, scales)
    floor = eps * vector.largest(vector.absolute(x))
    sizes = jax.tree.map(lambda x, w, term: abs(x) + w * term + floor, x, scales, terms)
    return vector.within(correction, vector.scale(_tolerance(eps), sizes))


def _direct(system: System, rhs: Vector) -> tuple[Vector, jax.Array, jax.Array]:
    """Return the pseudo-inverse's answer, whether that is accurate, and whether it solves."""
    size, eps, product = vector.size(rhs), system.eps, system.product_at(0)
    axes = block.identity(vector.zeros_like(rhs), size)
    matrix, b = block.dot(axes, product(axes)), block.dot(axes, rhs)
    finite = jnp.all(jnp.isfinite(matrix))
    matrix = jnp.where(finite, matrix, 0)
    scales = (
        scaling.unit_diagonal(matrix) if system.scales is None else block.dot(axes, system.scales)
    )

    def again(vectors: Block, count: jax.Array) -> Block:
        return system.product_at(count - 1)(vectors)

    modes = dense.decompose(matrix, scales, axes, again, eps, jnp.array(True), _SAMPLES)
    # A value that rounding could have made is taken for zero, unless it comes out the same again.
    sizes = abs(modes.values)
    doubtful = modes.soft & (sizes <= 4 * size**0.5 * eps * modes.top)
    flat = doubtful & ((sizes <= 32 * modes.scatter) | (sizes <= (32 * eps) ** 2 * modes.top))
    inverse = jnp.where(flat, 0, 1 / modes.values)

    # The scaling skews the inverse. Projecting out the flat directions, on both sides, mends that.
    def flat_basis(_: jax.Array) -> jax.Array:
        order = jnp.argsort(~flat)
        rows = jnp.where(abs(modes.directions) > 32 * eps * scales, modes.directions, 0)
        return jnp.where(flat[order], jnp.linalg.qr(rows[order].T)[0], 0)

    basis = lanes.when(jnp.any(flat), flat_basis, jnp.zeros_like(matrix))

    def project(v: jax.Array) -> jax.Array:
        return v - block.matmul(basis, block.matmul(v, basis))

    def refine(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x = carry[0]
        residual = b - block.dot(axes, block.apply_to_one(product, block.combine(x, axes)))
        weights = inverse * block.matmul(modes.directions, project(residual))
        correction = project(block.matmul(weights, modes.directions))
        return x + correction, correction

    x, correction = jax.lax.fori_loop(0, 3, refine, (jnp.zeros_like(b), jnp.zeros_like(b)))
    terms = block.matmul(abs(matrix), abs(x)) + abs(b)
    sound = finite & _is_small(correction, x, terms, scales, eps)
    missed = jnp.where(jnp.all(matrix == 0, axis=1), b, b - project(b))
    consistent = vector.within(missed, eps**0.5 * (abs(b) + jnp.mean(abs(b))))
    return block.combine(x, axes), sound, consistent


def _one_matrix_at_a_time(function: Callable[[Vector], Any], rhs: Vector) -> Any:
    """Return function(rhs). Under `vmap`, lanes that do not share their operator go in turn."""
    pure, constants = hoist(function, rhs)
    wrapped = jax.custom_batching.custom_vmap(pure)

    @wrapped.def_vmap
    def rule(count: int, batched: list[Any], constants: list[Any], rhs: Vector) -> tuple[Any, Any]:
        leaves, treedef = jax.tree.flatten((constants, rhs))
        own = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(batched)) if flag}

        def lane(run: Callable[..., Any], own: dict[int, Any]) -> Any:
            return run(*jax.tree.unflatten(treedef, [own.get(i, x) for i, x in enumerate(leaves)]))

        if any(batched[0]):
            result = jax.lax.map(functools.partial(lane, wrapped), own)
        else:
            result = _one_matrix_at_a_time(jax.vmap(functools.partial(lane, pure)), own)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped(constants, rhs)


def _iterative(system: System, rhs: Vector, max_products: int) -> tuple[Vector, jax.Array]:
    """Run preconditioned conjugate gradients with the scaling and without, until one succeeds."""
    product, scales = system.product_at(0), system.scales
    if scales is None:
        scales = scaling.equilibrate(product, scaling.none(rhs), jnp.array(True))[0]
    smallest = vector.least(jax.tree.map(lambda w: jnp.where(w > 0, w, jnp.inf), scales))
    mild = vector.largest(scales) < _MILD_SPREAD * smallest
    uniform = jax.tree.map(lambda w: jnp.where(w > 0, smallest, 0), scales)
    unit = vector.largest(vector.absolute(vector.multiply(scales, rhs)))
    unit = jnp.where(unit > 0, unit, 1)
    rhs = vector.scale(1 / unit, rhs)

    def attempt(carry: Any) -> Any:
        old, sound, attempts = carry
        used = lanes.select(mild == (attempts == 0), uniform, scales)
        precondition = _preconditioner(product, used, system.eps)
        found = _refine(product, rhs, precondition, scales, system.eps, max_products, ~sound)
        return *lanes.select(sound, (old, sound), found), attempts + 1

    start = rhs, jnp.array(False), jnp.int32(0)
    x, sound, _ = jax.lax.while_loop(lambda c: lanes.any_lane(~c[1]) & (c[2] < 2), attempt, start)
    return vector.scale(unit, x), sound


def _preconditioner(product: Operator, scales: Vector, eps: float) -> Callable[[Vector], Vector]:
    """Return r ↦ W (H + αI)⁻¹ W r, where H + αI is the Nyström model of W·product·W."""
    rank = max(1, min(_RANK, _BASIS_BUDGET // vector.size(scales)))
    start = block.noise(scales, rank, 0)
    values, vectors = power.nystrom(scaling.on_both_sides(scales, product), start)
    # Smaller values are rounding error, and inverting them would blow up a null space.
    damping = jnp.min(values, where=values > 8 * rank * eps * values[0], initial=values[0])
    damping = jnp.where(damping > 0, damping, 1)
    model = lowrank.LowRank(jnp.maximum(values / damping - 1, 0), vectors)
    inverse = functools.partial(lowrank.solve, model, jnp.ones_like(damping))
    return scaling.on_both_sides(scales, inverse)


def _refine(
    product: Operator,
    rhs: Vector,
    precondition: Callable[[Vector], Vector],
    scales: Vector,
    eps: float,
    max_products: int,
    active: jax.Array,
) -> tuple[Vector, jax.Array]:
    """Solve, and solve again for what the true residual leaves, until that changes little."""
    weights = block.concatenate(
        jax.tree.map(lambda leaf: leaf[None], scaling.none(rhs)), block.probes(rhs, _SAMPLES, 0)
    )

    def usable(direction: Vector, curvature: jax.Array, slope: jax.Array) -> jax.Array:
        return abs(curvature) > eps * vector.norm(vector.divide(direction, scales)) ** 2

    def one_round(carry: Any) -> Any:
        x, sound, rounds, going = carry
        images = product(vector.multiply(x, weights))
        residual = vector.sub(rhs, jax.tree.map(lambda leaf: leaf[0], images))
        terms = vector.add(block.mean_size(images), vector.absolute(rhs))
        # Until x is known, the largest entry of the scaled rhs, which is 1, sets the scale.
        floor = jnp.where(rounds == 0, eps**0.75, eps**2).astype(vector.dtype(x))
        floors = vector.divide(jax.tree.map(lambda w: jnp.full_like(w, floor), scales), scales)
        bounds = vector.add_scaled(floors, eps / 16, terms)
        end = conjugate.solve(product, residual, precondition, bounds, usable, max_products, going)
        small = end.converged & _is_small(end.x, x, terms, scales, eps)
        # With a null space, the residual's rounding error has no solution, and calls for none.
        rounding = vector.within(residual, vector.add_scaled(floors, 32 * eps, terms))
        rounding &= vector.norm(vector.multiply(scales, residual)) <= eps**0.5 * vector.norm(
            vector.multiply(scales, rhs)
        )
        singular = end.refused & rounding
        x = lanes.select(going & ~singular, vector.add(x, end.x), x)
        sound |= going & (small | singular)
        return x, sound, rounds + 1, going & ~sound & end.converged & (rounds + 1 < _MAX_ROUNDS)

    start = vector.zeros_like(rhs), jnp.array(False), jnp.int32(0), active
    return lanes.loop(lambda carry: carry[3], one_round, start)[:2]
