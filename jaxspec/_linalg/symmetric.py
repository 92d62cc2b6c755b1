"""H⁻¹ b for a symmetric operator that may be badly scaled or singular. It is right, or NaN.

An answer is judged by the correction that its own residual calls for, entry by entry. A norm of
the residual would show only the stiff directions.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, conjugate, dense, lanes, outliers, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Map, Vector
from jaxspec._tracing import Batch, hoist, with_vmap_rule
from jaxspec._tracing.linear import linear_solve

# Up to this size the matrix is formed at once. Up to the next, it is if the iteration fails.
DENSE_SIZE = 256
_FALLBACK_SIZE = 2048

_MAX_PRODUCTS = 10_000  # of one run of conjugate gradients
# Most systems need no scaling. They get this many products to reach this relative residual.
_UNSCALED_PRODUCTS, _UNSCALED_RESIDUAL = 500, 1e-10
_SPIKED = 20.0  # a spread of step sizes from which a preconditioner pays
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


def nearby(
    hessian: Callable[[Vector], Operator], x: Vector, eps: float
) -> Callable[[Any], Operator]:
    """Return a `System.product_at`, given H as a function of x and the rounding unit of x."""

    def product_at(index: Any) -> Operator:
        probe = block.probe(x, index)
        share = jnp.where(index > 0, 4 * eps, 0).astype(vector.dtype(x))
        return hessian(vector.add_scaled(x, share, vector.multiply(x, probe)))

    return product_at


def solve(product: Operator, system: System, rhs: Vector, *, least_squares: bool) -> Vector:
    """Return the solution, or NaN in every entry if it cannot be had to the working accuracy.

    A singular system gets the solution of least norm.

    Args:
        product: Multiplies by H. Derivatives of the solution go through this alone.
        system: The same H, for the solve itself.
        rhs: The right-hand side.
        least_squares: Whether a small system with no solution gets the least-squares one.
    """

    multiply = functools.partial(block.apply_to_one, product)
    return linear_solve(multiply, rhs, lambda rhs: _solve(system, rhs, least_squares))


def _solve(system: System, rhs: Vector, least_squares: bool) -> Vector:
    size = vector.size(rhs)
    if size <= DENSE_SIZE:
        x, sound, consistent = _direct(system, rhs)
        sound &= consistent | least_squares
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
    floor = eps * vector.max_norm(x)
    sizes = jax.tree.map(lambda x, w, term: abs(x) + w * term + floor, x, scales, terms)
    return vector.within(correction, vector.scale(_tolerance(eps), sizes))


class Factored(NamedTuple):
    """A small H, in the coordinates of `axes`."""

    axes: Block
    matrix: jax.Array  # zero if it is not finite
    finite: jax.Array
    scales: jax.Array
    modes: dense.Modes
    flat: jax.Array  # the modes whose value is zero but for rounding


def factor(system: System, product: Operator, like: Vector) -> Factored:
    """Form the matrix from `product`, which is the system's first, and make it diagonal."""
    size, eps = vector.size(like), system.eps
    axes = block.identity(vector.zeros_like(like), size)
    matrix = block.dot(axes, product(axes))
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
    doubtful = modes.soft & (sizes <= dense.rounding(modes, eps))
    flat = doubtful & ((sizes <= 32 * modes.scatter) | (sizes <= (32 * eps) ** 2 * modes.top))
    return Factored(axes, matrix, finite, scales, modes, flat)


def _direct(system: System, rhs: Vector) -> tuple[Vector, jax.Array, jax.Array]:
    """Return the pseudo-inverse's answer, whether that is accurate, and whether it solves."""
    eps, product = system.eps, system.product_at(0)
    axes, matrix, finite, scales, modes, flat = factor(system, product, rhs)
    b = block.dot(axes, rhs)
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

    def rule(batch: Batch) -> Any:
        if any(place < len(constants) for place in batch.own):
            return batch.in_turn(batch.own)
        return _one_matrix_at_a_time(jax.vmap(batch.lane), batch.own)

    return with_vmap_rule(pure, rule)(constants, rhs)


def _iterative(system: System, rhs: Vector, max_products: int) -> tuple[Vector, jax.Array]:
    """Run conjugate gradients in one way after another, until one succeeds."""
    product = system.product_at(0)
    x, sound = _unscaled(product, rhs, system.eps, min(_UNSCALED_PRODUCTS, max_products))
    return lanes.when(
        ~sound, lambda _: _scaled(system, product, rhs, max_products, ~sound), (x, sound)
    )


def _unscaled(
    product: Operator, rhs: Vector, eps: float, max_products: int
) -> tuple[Vector, jax.Array]:
    """Solve once in the given units. Also return whether the true residual bears that out."""
    unit = vector.norm(rhs)
    unit = jnp.where(unit > 0, unit, 1)
    rhs, goal = vector.scale(1 / unit, rhs), max(_UNSCALED_RESIDUAL, 8 * eps)

    def run(precondition: Map, active: jax.Array, **options: float) -> conjugate.Solved:
        def converged(residual: Vector, slope: jax.Array) -> jax.Array:
            return vector.dot(residual, residual) <= goal**2

        always = jnp.array(True)
        return conjugate.solve(
            product,
            rhs,
            precondition,
            converged,
            lambda *_: always,
            max_products,
            active,
            **options,
        )

    def without_outliers(_: conjugate.Solved) -> conjugate.Solved:
        found = outliers.find(product, rhs, eps, spiked)
        return run(found.precondition, spiked & found.complete)

    # Outliers show within a few steps, so a flat spectrum pays nothing for a preconditioner.
    end = run(lambda residual: residual, jnp.array(True), max_spread=_SPIKED)
    spiked = ~end.converged & ~end.refused & (end.steps < max_products)
    end = lanes.when(spiked, without_outliers, end)
    residual = vector.sub(rhs, block.apply_to_one(product, end.x))
    share = _tolerance(eps) / 100
    small = vector.norm(residual) <= share * end.softest * vector.norm(end.x)
    sound = end.converged & (small | (end.steps == 0))

    # The norms say nothing of an entry in small units. Its residual must be small beside its terms.
    def unmet(terms: Vector) -> jax.Array:
        return sound & ~vector.within(residual, vector.scale(share, terms))

    def add_sample(carry: Any) -> Any:
        terms, samples, _ = carry
        image = product(vector.multiply(end.x, block.probes(rhs, 1, samples)))
        terms = vector.add(terms, block.mean_size(image))
        return terms, samples + 1, unmet(terms)

    start = vector.absolute(rhs), jnp.int32(0), unmet(vector.absolute(rhs))
    failed = lanes.loop(lambda c: c[2] & (c[1] < _SAMPLES), add_sample, start)[2]
    return vector.scale(unit, end.x), sound & ~failed


def _scaled(
    system: System, product: Operator, rhs: Vector, max_products: int, active: jax.Array
) -> tuple[Vector, jax.Array]:
    """Solve to the last digit with the scaling and without, until one succeeds."""
    scales = system.scales
    if scales is None:
        scales = scaling.equilibrate(product, scaling.none(rhs), active)[0]
    smallest = scaling.least_positive(scales)
    mild = vector.largest(scales) < _MILD_SPREAD * smallest
    uniform = jax.tree.map(lambda w: jnp.where(w > 0, smallest, 0), scales)
    unit = vector.max_norm(vector.multiply(scales, rhs))
    unit = jnp.where(unit > 0, unit, 1)
    rhs = vector.scale(1 / unit, rhs)

    def attempt(carry: Any) -> Any:
        old, sound, attempts = carry
        used, going = lanes.select(mild == (attempts == 0), uniform, scales), active & ~sound
        stiff = outliers.find(scaling.on_both_sides(used, product), rhs, system.eps, going)
        precondition = scaling.on_both_sides(used, stiff.precondition)
        found = _refine(product, rhs, precondition, scales, system.eps, max_products, going)
        return *lanes.select(sound, (old, sound), found), attempts + 1

    start = rhs, jnp.array(False), jnp.int32(0)
    x, sound, _ = lanes.loop(lambda c: active & ~c[1] & (c[2] < 2), attempt, start)
    return vector.scale(unit, x), sound


def _refine(
    product: Operator,
    rhs: Vector,
    precondition: Map,
    scales: Vector,
    eps: float,
    max_products: int,
    active: jax.Array,
) -> tuple[Vector, jax.Array]:
    """Solve, and solve again for what the true residual leaves, until that changes little."""
    weights = block.concatenate(block.of_one(scaling.none(rhs)), block.probes(rhs, _SAMPLES, 0))

    def usable(direction: Vector, curvature: jax.Array, slope: jax.Array) -> jax.Array:
        return abs(curvature) > eps * vector.norm(vector.divide(direction, scales)) ** 2

    def one_round(carry: Any) -> Any:
        x, sound, rounds, going = carry
        images = product(vector.multiply(x, weights))
        residual = vector.sub(rhs, block.take(images, 0))
        terms = vector.add(block.mean_size(images), vector.absolute(rhs))
        # Until x is known, the largest entry of the scaled rhs, which is 1, sets the scale.
        floor = jnp.where(rounds == 0, eps**0.75, eps**2).astype(vector.dtype(x))
        floors = vector.divide(jax.tree.map(lambda w: jnp.full_like(w, floor), scales), scales)
        converged = conjugate.within(vector.add_scaled(floors, eps / 16, terms))
        end = conjugate.solve(
            product, residual, precondition, converged, usable, max_products, going
        )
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
