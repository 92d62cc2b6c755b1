"""The solve of a large symmetric system, by conjugate gradients.

It first tries the user's own units, which is cheap and usually enough. If the true residual does
not bear that answer out, it scales the variables and refines to the last digit.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, conjugate, lanes, outliers, scaling, vector
from jaxspec._linalg.block import Operator
from jaxspec._linalg.symmetric.system import SAMPLES, System, is_small, tolerance
from jaxspec._linalg.vector import Map, Vector

# Most systems need no scaling. They get this many products to reach this relative residual.
_UNSCALED_PRODUCTS, _UNSCALED_RESIDUAL = 500, 1e-10
_UNSCALED_MARGIN = 100  # that answer's error is only estimated, so it must be this much smaller
_SPIKED = 20.0  # a spread of step sizes from which a preconditioner pays
_MAX_ROUNDS = 4  # of iterative refinement: one that needs more is not converging
# Scales that spread less than this are tried last. Without them, a singular H gets its least norm.
_MILD_SPREAD = 30.0


def solve(system: System, rhs: Vector, max_products: int) -> tuple[Vector, jax.Array]:
    """Return the answer, and whether it is accurate."""
    product = system.product_at(0)
    x, accurate = _unscaled(product, rhs, system.eps, min(_UNSCALED_PRODUCTS, max_products))
    return lanes.when(
        ~accurate, lambda _: _scaled(system, product, rhs, max_products, ~accurate), (x, accurate)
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
    share = tolerance(eps) / _UNSCALED_MARGIN
    # The error is at most the residual over the least eigenvalue.
    small = vector.norm(residual) <= share * end.softest * vector.norm(end.x)
    accurate = end.converged & (small | (end.steps == 0))

    # The norms say nothing of an entry in small units. Its residual must be small beside its terms.
    def unmet(terms: Vector) -> jax.Array:
        return accurate & ~vector.within(residual, vector.scale(share, terms))

    def add_sample(carry: Any) -> Any:
        terms, samples, _ = carry
        image = product(vector.multiply(end.x, block.probes(rhs, 1, samples)))
        terms = vector.add(terms, block.mean_size(image))
        return terms, samples + 1, unmet(terms)

    start = vector.absolute(rhs), jnp.int32(0), unmet(vector.absolute(rhs))
    failed = lanes.loop(lambda c: c[2] & (c[1] < SAMPLES), add_sample, start)[2]
    return vector.scale(unit, end.x), accurate & ~failed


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
        old, accurate, attempts = carry
        used, going = lanes.select(mild == (attempts == 0), uniform, scales), active & ~accurate
        stiff = outliers.find(scaling.on_both_sides(used, product), rhs, system.eps, going)
        precondition = scaling.on_both_sides(used, stiff.precondition)
        found = _refine(product, rhs, precondition, scales, system.eps, max_products, going)
        return *lanes.select(accurate, (old, accurate), found), attempts + 1

    start = rhs, jnp.array(False), jnp.int32(0)
    x, accurate, _ = lanes.loop(lambda c: active & ~c[1] & (c[2] < 2), attempt, start)
    return vector.scale(unit, x), accurate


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
    # One block product gives H x, and samples of |H| |x|: the terms that cancel in each entry.
    weights = block.concatenate(block.of_one(scaling.none(rhs)), block.probes(rhs, SAMPLES, 0))

    def usable(direction: Vector, curvature: jax.Array, slope: jax.Array) -> jax.Array:
        return abs(curvature) > eps * vector.norm(vector.divide(direction, scales)) ** 2

    def one_round(carry: Any) -> Any:
        x, accurate, rounds, going = carry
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
        small = end.converged & is_small(end.x, x, terms, scales, eps)
        # With a null space, the residual's rounding error has no solution, and calls for none.
        rounding = vector.within(residual, vector.add_scaled(floors, 32 * eps, terms))
        rounding &= vector.norm(vector.multiply(scales, residual)) <= eps**0.5 * vector.norm(
            vector.multiply(scales, rhs)
        )
        singular = end.refused & rounding
        x = lanes.select(going & ~singular, vector.add(x, end.x), x)
        accurate |= going & (small | singular)
        return (
            x,
            accurate,
            rounds + 1,
            going & ~accurate & end.converged & (rounds + 1 < _MAX_ROUNDS),
        )

    start = vector.zeros_like(rhs), jnp.array(False), jnp.int32(0), active
    return lanes.loop(lambda carry: carry[3], one_round, start)[:2]
