"""H⁻¹ b, right or NaN: the solve, repeated on what the true residual leaves.

An answer is judged by the correction that its own residual calls for, entry by entry. A norm of
the residual would show only the stiff directions.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, scaling, symmetric, vector
from jaxspec._linalg.block import Operator
from jaxspec._linalg.symmetric import Prepared, direct
from jaxspec._linalg.symmetric.direct import Direct
from jaxspec._linalg.symmetric.iterative import Iterative
from jaxspec._linalg.symmetric.system import Request, System
from jaxspec._linalg.vector import Vector
from jaxspec._tracing import Batch, hoist, with_vmap_rule
from jaxspec._tracing.linear import linear_solve

# Up to this size the matrix is formed if the iteration fails: that takes seconds, and beats a NaN.
_FALLBACK_SIZE = 2048
# Up to this size, a system with no solution may get the least-squares one.
_LEAST_SQUARES_SIZE = 256
_MAX_PRODUCTS = 10_000  # of one iteration, where there is no fallback
_MAX_ROUNDS = 4  # a refinement that needs more is not converging
_SAMPLES = 3  # of the terms that cancel in H x, which are needed only to within a small factor
# The largest correction that an answer may still need, as a share of it. With products this
# accurate or better it is the first, which allows a condition number of 1e10 in float64. Otherwise
# it is the second, which allows 1e6 in float32.
_FINE_EPS, _FINE_TOLERANCE, _COARSE_TOLERANCE = 1e-9, 1e-4, 0.05
# Most large systems need no scaling. They get this many products to reach this relative residual.
_UNSCALED_PRODUCTS, _UNSCALED_RESIDUAL = 500, 1e-10
_UNSCALED_MARGIN = 100  # that answer's error is only estimated, so it must be this much smaller
# Scales that spread less than this are tried last. Without them, a singular H gets its least norm.
_MILD_SPREAD = 30.0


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
    # Zeros that do not depend on b, so that lanes which differ only in b share the matrix.
    like = jax.tree.map(jnp.zeros_like, rhs)

    def directly(rhs: Vector) -> tuple[Vector, jax.Array]:
        solver, yes = direct.factor(system, like, jnp.array(True)), jnp.array(True)
        x, accurate = _refine(solver, system.product_at(0), solver.scales, rhs, 0, yes)
        solvable = (least_squares and size <= _LEAST_SQUARES_SIZE) | solver.solve(
            Request(rhs, None, rhs, 0), yes
        ).solved
        return x, accurate & solvable & solver.modes.finite

    if symmetric.forms_matrix(rhs):
        x, accurate = directly(rhs)
    else:
        x, accurate = _iterate(system, rhs, _MAX_PRODUCTS if size > _FALLBACK_SIZE else size)
        if size <= _FALLBACK_SIZE:
            x, accurate = lanes.when(
                ~accurate, lambda _: _one_matrix_at_a_time(directly, rhs), (x, accurate)
            )
    return jax.tree.map(lambda leaf: jnp.where(accurate, leaf, jnp.nan), x)


def _tolerance(eps: float) -> float:
    return _FINE_TOLERANCE if eps < _FINE_EPS else max(_COARSE_TOLERANCE, 8 * eps)


def _refine(
    solver: Prepared,
    product: Operator,
    scales: Vector,
    rhs: Vector,
    max_products: int,
    active: jax.Array,
) -> tuple[Vector, jax.Array]:
    """Solve, and solve again for what the true residual leaves, until that changes little."""
    eps, unit = solver.eps, vector.max_norm(vector.multiply(scales, rhs))
    # One block product gives H x, and samples of |H| |x|: the terms that cancel in each entry.
    weights = block.concatenate(block.of_one(scaling.none(rhs)), block.probes(rhs, _SAMPLES, 0))

    def one_round(carry: Any) -> Any:
        x, accurate, rounds, going = carry
        images = product(vector.multiply(x, weights))
        residual = vector.sub(rhs, block.take(images, 0))
        terms = vector.add(block.mean_size(images), vector.absolute(rhs))
        # Until x is known, the largest entry of the scaled b sets the scale.
        floor = unit * jnp.where(rounds == 0, eps**0.75, eps**2).astype(unit.dtype)
        floors = vector.divide(jax.tree.map(lambda w: jnp.full_like(w, floor), scales), scales)
        bounds = vector.add_scaled(floors, eps / 16, terms)
        found = solver.solve(Request(residual, None, bounds, max_products), going)
        # The pseudo-inverse serves whether or not b has a solution. An iteration does not.
        solved = found.solved | isinstance(solver, Direct)

        scaled = vector.absolute(vector.divide(x, scales))
        sizes = jax.tree.map(
            lambda x, w, term: x + w * term + eps * vector.largest(scaled), scaled, scales, terms
        )
        correction = vector.divide(found.x, scales)
        small = solved & vector.within(correction, vector.scale(_tolerance(eps), sizes))
        # With a null space, the residual's rounding error has no solution, and calls for none.
        singular = ~solved & (found.num_products < max_products)
        singular &= vector.within(residual, vector.add_scaled(floors, 32 * eps, terms))
        singular &= vector.max_norm(vector.multiply(scales, residual)) <= eps**0.5 * unit
        x = lanes.select(going & ~singular, vector.add(x, found.x), x)
        accurate |= going & (small | singular)
        return x, accurate, rounds + 1, going & ~accurate & solved & (rounds + 1 < _MAX_ROUNDS)

    start = vector.zeros_like(rhs), jnp.array(False), jnp.int32(0), active
    return lanes.loop(lambda carry: carry[3], one_round, start)[:2]


def _iterate(system: System, rhs: Vector, max_products: int) -> tuple[Vector, jax.Array]:
    """Try the user's own units, which is cheap. Failing that, refine with scales and without."""
    ones, product = scaling.none(rhs), system.product_at(0)
    plain = Iterative(product, ones, system.eps, jnp.int32(0))
    x, accurate = _once(plain, rhs, min(_UNSCALED_PRODUCTS, max_products))

    def refined(_: Any) -> tuple[Vector, jax.Array]:
        scales = symmetric.prepare(system, ones, ~accurate).scales
        smallest = scaling.least_positive(scales)
        mild = vector.largest(scales) < _MILD_SPREAD * smallest
        uniform = jax.tree.map(lambda w: jnp.where(w > 0, smallest, 0), scales)
        # An entry without a scale has a row that is zero or not finite. Its equation is left out of
        # the solve, and must hold even so.
        left_out = jax.tree.map(lambda w: jnp.where(w > 0, jnp.inf, 0), scales)

        def attempt(carry: Any) -> Any:
            old, done, attempts = carry
            solver = plain._replace(scales=lanes.select(mild == (attempts == 0), uniform, scales))
            found = _refine(solver, product, scales, rhs, max_products, ~accurate & ~done)
            return *lanes.select(done, (old, done), found), attempts + 1

        start = rhs, jnp.array(False), jnp.int32(0)
        x, done, _ = lanes.loop(lambda c: ~accurate & ~c[1] & (c[2] < 2), attempt, start)
        return x, done & vector.within(vector.sub(rhs, block.apply_to_one(product, x)), left_out)

    return lanes.when(~accurate, refined, (x, accurate))


def _once(solver: Iterative, rhs: Vector, max_products: int) -> tuple[Vector, jax.Array]:
    """Solve without scales. Also return whether the true residual bears the answer out."""
    product, share = solver.product, _tolerance(solver.eps) / _UNSCALED_MARGIN
    goal = max(_UNSCALED_RESIDUAL, 8 * solver.eps) * vector.max_norm(rhs)
    bounds = vector.scale(goal, solver.scales)
    found = solver.solve(Request(rhs, None, bounds, max_products), jnp.array(True))
    residual = vector.sub(rhs, block.apply_to_one(product, found.x))
    # The error is at most the residual over the least eigenvalue.
    small = vector.norm(residual) <= share * found.softest * vector.norm(found.x)
    accurate = found.solved & (small | (vector.max_norm(residual) == 0))

    # The norms say nothing of an entry in small units. Its residual must be small beside its terms.
    def unmet(terms: Vector) -> jax.Array:
        return accurate & ~vector.within(residual, vector.scale(share, terms))

    def add_sample(carry: Any) -> Any:
        terms, samples, _ = carry
        image = product(vector.multiply(found.x, block.probes(rhs, 1, samples)))
        terms = vector.add(terms, block.mean_size(image))
        return terms, samples + 1, unmet(terms)

    start = vector.absolute(rhs), jnp.int32(0), unmet(vector.absolute(rhs))
    failed = lanes.loop(lambda c: c[2] & (c[1] < _SAMPLES), add_sample, start)[2]
    return found.x, accurate & ~failed


def _one_matrix_at_a_time(function: Callable[[Vector], Any], rhs: Vector) -> Any:
    """Return function(rhs). Under `vmap`, lanes that do not share their operator go in turn."""
    pure, constants = hoist(function, rhs)
    count = len(constants)  # The rule outlives this trace, so it must not hold the constants.

    def rule(batch: Batch) -> Any:
        if any(place < count for place in batch.own):
            return batch.in_turn(batch.own)
        return _one_matrix_at_a_time(jax.vmap(batch.lane), batch.own)

    return with_vmap_rule(pure, rule)(constants, rhs)
