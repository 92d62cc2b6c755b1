"""H⁻¹ b, right or NaN, for a symmetric H that may be badly scaled, singular or indefinite.

A small H is formed and made diagonal, and a large one goes to an iteration. Both work in
variables x / W where H's rows have a size near 1, so no answer depends on the units. Either solve
is repeated on what the true residual leaves, and the answer is judged by that correction, entry by
entry. A norm of the residual would show only the stiff directions.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, cg, lanes, minres, scaling, vector
from jaxspec._linalg.block import Operator
from jaxspec._linalg.vector import Vector
from jaxspec._tracing import Batch, hoist, with_vmap_rule
from jaxspec._tracing.linear import linear_solve

_DENSE_SIZE = 128  # up to which the matrix costs about as much as an iteration
_LEAST_SQUARES_SIZE = 256  # up to which a system with no solution may get the least-squares one
# Up to this size the matrix is formed if the iteration fails: that takes seconds, and beats a NaN.
_FALLBACK_SIZE = 2048
# Scales can smear a spectrum that was clustered, so the user's own units get the first number of
# products. The scaled iteration gets the second, where there is no fallback.
_UNSCALED_PRODUCTS, _MAX_PRODUCTS = 500, 10_000
_MAX_ROUNDS = 4  # a refinement that needs more is not converging
_SAMPLES = 3  # of the terms that cancel in H x, which are needed only to within a small factor
# The largest correction that an answer may still need, as a share of it. With products this
# accurate or better it is the first, which allows a condition number of 1e10 in float64. Otherwise
# it is the second, which allows 1e6 in float32.
_FINE_EPS, _FINE_TOLERANCE, _COARSE_TOLERANCE = 1e-9, 1e-4, 0.05
# To make a product round in another way, the point moves by so many roundings, and the directions
# lengthen by this share, which is no power of two.
_JITTER, _LENGTHENING = 4, 0.19
# To tell a soft value from zero it is measured this many more times, and must then exceed its
# scatter by the second factor.
_REPEATS, _SCATTER_MARGIN = 3, 32


def forms_matrix(like: Vector) -> bool:
    """Return whether an operator on such vectors is best formed as a matrix."""
    return vector.size(like) <= _DENSE_SIZE


def rounding(dtype: Any, eps: float) -> float:
    """Return a bound on an eigenvalue's error as a share of |H|, given that of a product."""
    return max(32 * float(jnp.finfo(dtype).eps), 2 * eps)


def jittered(x: Vector, share: Any, seed: Any) -> Vector:
    """Return x with each entry moved at random by about a share of itself."""
    return vector.add_scaled(x, share, vector.multiply(x, block.probe(x, seed)))


class System(NamedTuple):
    """H = hessian(x), and how well it is known."""

    hessian: Callable[[Vector], Operator]
    x: Vector
    x_eps: float  # the rounding unit of x, as the objective sees it
    eps: float  # the relative error of a product
    scales: Vector | None = None  # W, for an H whose rows may be nothing but rounding error
    is_saddle: bool = False  # whether H is known to be indefinite


class Modes(NamedTuple):
    """Directions b of about unit scaled length, with bᵀ H b = values and bᵀ H c = 0 otherwise."""

    values: jax.Array
    directions: jax.Array  # in rows, as coordinates
    weights: jax.Array  # W. It is zero on a row that is zero or not finite, which has no direction.
    soft: jax.Array  # whether the matrix alone could not give the value accurately
    flat: jax.Array  # whether rounding could have made it, and it does not come out the same again
    rounding: jax.Array  # the largest value that the rounding of H's entries could make of a zero
    finite: jax.Array  # whether all products were


def factor(system: System) -> Modes:
    """Form the matrix, and make it diagonal.

    Its entries are rounded, and that swamps any eigenvalue below eps · |H|. A product with a soft
    direction is often far more accurate, as it is for a sum of squares. So after pass 0 has
    decomposed the matrix, pass 1 multiplies the soft directions again and decomposes them among
    themselves. Later passes only see how far those values scatter.
    """
    size, eps, dtype = vector.size(system.x), system.eps, vector.dtype(system.x)
    eye = jnp.eye(size, dtype=dtype)

    def one_pass(carry: tuple[Modes, jax.Array]) -> tuple[Modes, jax.Array]:
        old, passes = carry
        first, soft, both = passes == 0, old.soft, old.soft[:, None] & old.soft
        core, known = _measure(system, old.directions, passes)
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
        values, columns = jnp.linalg.eigh(
            jnp.where(both, schur / unit, jnp.where(soft, 0, markers))
        )
        values = jnp.where(soft, unit * values, old.values)
        directions = old.directions * weights - block.matmul(coupling, old.directions)
        top = jnp.maximum(jnp.max(abs(values)), 1)
        new = Modes(
            values=values,
            directions=block.matmul(columns.T, directions),
            weights=jnp.where(first, weights, old.weights),
            # Below this, the matrix gives under a third of a value's digits.
            soft=jnp.where(first, abs(values) < eps ** (2 / 3) * top, soft),
            flat=~first & soft & (abs(values) <= jnp.minimum(old.rounding, (32 * eps) ** 2 * top)),
            rounding=4 * size**0.5 * eps * top,
            finite=old.finite & jnp.all(known > 0),
        )
        scatter = abs(block.diagonal(schur) - old.values)
        lost = soft & (abs(old.values) <= jnp.minimum(old.rounding, _SCATTER_MARGIN * scatter))
        return lanes.select(passes < 2, new, old._replace(flat=old.flat | lost)), passes + 1

    zeros, everything = jnp.zeros_like(block.coordinates(system.x)), jnp.ones(size, bool)
    start = Modes(zeros + 1, eye, zeros, everything, ~everything, jnp.sum(zeros), jnp.array(True))

    def going(carry: tuple[Modes, jax.Array]) -> jax.Array:
        return jnp.any(carry[0].soft) & (carry[1] < 2 + _REPEATS)

    return lanes.repeat(going, one_pass, (start, jnp.int32(0)))[0]


def _measure(system: System, rows: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return rows H rowsᵀ, rounded anew for each index, and 1 on each finite coordinate."""
    share = jnp.where(index > 0, _JITTER * system.x_eps, 0).astype(rows.dtype)
    length = 1 + _LENGTHENING * index.astype(rows.dtype)
    vectors = block.from_coordinates(length * rows, system.x)
    images = system.hessian(jittered(system.x, share, index))(vectors)
    known = jax.tree.map(lambda leaf: jnp.isfinite(jnp.sum(leaf, axis=0)), images)
    images = jax.tree.map(lambda flag, leaf: jnp.where(flag, leaf, 0), known, images)
    known = block.coordinates(jax.tree.map(lambda flag: flag.astype(rows.dtype), known))
    # Row k holds the product with direction k, which is the accurate one if k is soft.
    return block.dot(images, vectors) / length**2, known


def solve(product: Operator, system: System, rhs: Vector, *, least_squares: bool) -> Vector:
    """Return the solution, or NaN in every entry if it cannot be had to the working accuracy.

    A singular system gets the solution of least norm.

    Args:
        product: Multiplies by H. Derivatives of the solution go through this alone.
        system: The same H, for the solve itself.
        rhs: The right-hand side.
        least_squares: Whether a small system with no solution gets the least-squares one.
    """
    size = vector.size(rhs)
    directly = functools.partial(_directly, system, least_squares and size <= _LEAST_SQUARES_SIZE)

    def inverse(rhs: Vector) -> Vector:
        if forms_matrix(rhs):
            x, accurate = directly(rhs)
        else:
            x, accurate = or_by_matrix(_iteratively(system, rhs), directly, rhs)
        return jax.tree.map(lambda leaf: jnp.where(accurate, leaf, jnp.nan), x)

    return linear_solve(functools.partial(block.apply_to_one, product), rhs, inverse)


def or_by_matrix(
    found: tuple[Vector, jax.Array], directly: Callable[[Vector], Any], rhs: Vector
) -> tuple[Vector, jax.Array]:
    """Return an iteration's answer and whether it holds, or else `directly(rhs)` if that fits."""
    if vector.size(rhs) > _FALLBACK_SIZE:
        return found
    return lanes.when(~found[1], lambda _: _one_matrix_at_a_time(directly, rhs), found)


def _directly(system: System, least_squares: bool, rhs: Vector) -> tuple[Vector, jax.Array]:
    """Return the pseudo-inverse's answer, and whether it holds."""
    modes, yes = factor(system), jnp.array(True)

    def span_flat(_: jax.Array) -> jax.Array:
        order, rows = jnp.argsort(~modes.flat), modes.directions
        rows = jnp.where(abs(rows) > 32 * system.eps * modes.weights, rows, 0)
        return jnp.where(modes.flat[order], jnp.linalg.qr(rows[order].T)[0], 0)

    basis = lanes.when(jnp.any(modes.flat), span_flat, jnp.zeros_like(modes.directions))

    def project(v: jax.Array) -> jax.Array:
        return v - block.matmul(basis, block.matmul(v, basis))

    def correct(residual: Vector, bounds: Vector, active: jax.Array) -> Any:
        # The scaling skews the inverse. Projecting out the flat directions on both sides mends it.
        slopes = block.matmul(modes.directions, project(block.coordinates(residual)))
        x = block.matmul(jnp.where(modes.flat, 0, slopes / modes.values), modes.directions)
        return block.from_coordinates(project(x), rhs), yes, ~yes

    scales, b = block.from_coordinates(modes.weights, rhs), block.coordinates(rhs)
    x, accurate = _refine(correct, system.hessian(system.x), scales, system.eps, rhs, yes)
    # The system has a solution if b has no part along a flat direction.
    missed = jnp.where(modes.weights == 0, b, b - project(b))
    solvable = vector.within(missed, system.eps**0.5 * (abs(b) + jnp.mean(abs(b))))
    return x, accurate & modes.finite & (least_squares | solvable)


def _iteratively(system: System, rhs: Vector) -> tuple[Vector, jax.Array]:
    """Return the answer of an iteration, without scales or else with, and if it holds."""
    product, scales, size = system.hessian(system.x), system.scales, vector.size(rhs)
    if scales is None:
        scales = scaling.equilibrate(product, system.x, jnp.array(True))[0]
    least = scaling.least_positive(scales)
    uniform = jax.tree.map(lambda w: jnp.where(w > 0, least, 0), scales)
    most = _MAX_PRODUCTS if size > _FALLBACK_SIZE else size
    iterate = minres.solve if system.is_saddle else functools.partial(cg.solve, deflate=True)

    def attempt(carry: Any) -> Any:
        _, done, attempts = carry
        units = lanes.select(attempts == 0, uniform, scales)
        limit = jnp.where(attempts == 0, min(_UNSCALED_PRODUCTS, most), most).astype(jnp.int32)

        def scaled(z: Vector) -> Vector:
            image = block.apply_to_one(product, vector.multiply(units, z))
            return jax.tree.map(lambda w, y: jnp.where(w > 0, w * y, 0), units, image)

        def correct(residual: Vector, bounds: Vector, active: jax.Array) -> Any:
            residual, bounds = vector.multiply(units, residual), vector.multiply(units, bounds)
            z, solved, steps = iterate(
                scaled, residual, bounds, active, max_steps=limit, flat=system.eps
            )
            return vector.multiply(units, z), solved, ~solved & (steps < limit)

        found = _refine(correct, product, scales, system.eps, rhs, ~done)
        return *lanes.select(done, carry[:2], found), attempts + 1

    start = rhs, jnp.array(False), jnp.int32(0)
    x, accurate, _ = lanes.loop(lambda carry: ~carry[1] & (carry[2] < 2), attempt, start)
    # An entry without a scale has a row that is zero or not finite. Its equation was left out of
    # the solve, and must hold even so.
    left_out = jax.tree.map(lambda w: jnp.where(w > 0, jnp.inf, 0), scales)
    return x, accurate & vector.within(vector.sub(rhs, block.apply_to_one(product, x)), left_out)


def _refine(
    correct: Callable[[Vector, Vector, jax.Array], tuple[Vector, jax.Array, jax.Array]],
    product: Operator,
    scales: Vector,
    eps: float,
    rhs: Vector,
    active: jax.Array,
) -> tuple[Vector, jax.Array]:
    """Solve, and solve again for what the true residual leaves. Return x, and if it has settled.

    `correct(residual, bounds, active)` returns a solution whose own residual is to be within the
    bounds, whether it is, and whether a flat direction was in the way.
    """
    tolerance = _FINE_TOLERANCE if eps < _FINE_EPS else max(_COARSE_TOLERANCE, 8 * eps)
    unit = vector.max_norm(vector.multiply(scales, rhs))
    # One block product gives H x, and samples of |H| |x|: the terms that cancel in each entry.
    weights = block.concatenate(block.of_one(scaling.none(rhs)), block.probes(rhs, _SAMPLES, 0))

    def one_round(carry: Any) -> Any:
        x, accurate, rounds, going = carry
        images = product(vector.multiply(x, weights))
        residual = vector.sub(rhs, block.take(images, 0))
        terms = vector.add(block.mean_size(images), vector.absolute(rhs))
        # Until x is known, the largest entry of the scaled b sets the scale.
        floor = unit * jnp.where(rounds == 0, eps**0.75, eps**2).astype(unit.dtype)
        floors = vector.scale(floor, vector.divide(scaling.none(rhs), scales))
        step, solved, singular = correct(
            residual, vector.add_scaled(floors, eps / 16, terms), going
        )

        scaled = vector.absolute(vector.divide(x, scales))
        sizes = jax.tree.map(
            lambda x, w, term: x + w * term + eps * vector.largest(scaled), scaled, scales, terms
        )
        small = solved & vector.within(vector.divide(step, scales), vector.scale(tolerance, sizes))
        # With a null space, the residual's rounding error has no solution, and calls for none.
        singular &= vector.within(residual, vector.add_scaled(floors, 32 * eps, terms))
        singular &= vector.max_norm(vector.multiply(scales, residual)) <= eps**0.5 * unit
        x = lanes.select(going & ~singular, vector.add(x, step), x)
        accurate |= going & (small | singular)
        return x, accurate, rounds + 1, going & ~accurate & solved & (rounds + 1 < _MAX_ROUNDS)

    start = vector.zeros_like(rhs), jnp.array(False), jnp.int32(0), active
    return lanes.loop(lambda carry: carry[3], one_round, start)[:2]


def _one_matrix_at_a_time(function: Callable[[Vector], Any], rhs: Vector) -> Any:
    """Return function(rhs). Under `vmap`, lanes that do not share their operator go in turn."""
    pure, constants = hoist(function, rhs)
    count = len(constants)  # The rule outlives this trace, so it must not hold the constants.

    def rule(batch: Batch) -> Any:
        if any(place < count for place in batch.own):
            return batch.in_turn(batch.own)
        return _one_matrix_at_a_time(jax.vmap(batch.lane), batch.own)

    return with_vmap_rule(pure, rule)(constants, rhs)
