"""The composite step: argmin_y ⟨g, y⟩ + ψ(y) + ½⟨M (y − x), y − x⟩, M = αI + Σ sign_i · b_i b_iᵀ.

With U = B/√α the step is y(u) = prox_{ψ/α}(x − g/α − Uᵀu), where u solves the small system
T(u) = sign · u − U (y(u) − x) = 0. Semismooth Newton solves that, with a search on the dual
function, whose gradient is T (Becker, Fadili and Ochs, arXiv 1801.08691).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, lowrank, scaling, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Map, Vector
from jaxspec._problem.problem import Point, Problem, Proposal
from jaxspec._problem.terms.operators import step_per_leaf
from jaxspec._problem.terms.term import Proximal

# Newton's method usually needs under five steps, and its search one or two. An inexact step is
# still feasible, so these limits only bound the time.
_MAX_NEWTON_STEPS, _MAX_SEARCH_STEPS = 50, 40
_LEVEL = 0.01  # the search ends at this share of its first slope
# With negative factors the dual is a saddle, on which Newton's method can cycle. After this many
# steps they are dropped. That leaves a convex dual, and a larger metric, whose step still descends.
_MAX_SADDLE_STEPS = 10


class Factors(NamedTuple):
    """The vectors b_i = weights[i] · rows[i], scaled on use to save passes over the block."""

    rows: Block
    weights: jax.Array
    norms: jax.Array  # of the rows
    negative: int = 0  # how many of the last have the sign −1; M must stay positive definite
    optional: int = 0  # how many of the first cost nothing while weights[0] is zero


def factors_of(curvature: LowRank) -> Factors:
    """Return the factors of H."""
    return Factors(curvature.vectors, jnp.sqrt(curvature.values), jnp.ones_like(curvature.values))


def usable_scales(problem: Problem, scales: Vector) -> Vector:
    """Return W, for a dual in powers of two: x / W is then exact, so a bound stays a bound."""
    if not problem.needs_dual:
        return scales
    return jax.tree.map(lambda w: jax.lax.reduce_precision(w, jnp.finfo(w.dtype).nexp, 0), scales)


def step(
    problem: Problem, point: Point, curvature: LowRank | None, damping: jax.Array, active: jax.Array
) -> Proposal:
    """Return the paper's step in the metric H + αI, composite if the problem has a term."""
    if problem.term is None:
        return Proposal(vector.sub(point.x, lowrank.solve(curvature, damping, point.gradient)))
    factors = None if curvature is None else factors_of(curvature)
    return solve(problem.term, point, factors, damping, active)


def solve(
    term: Proximal,
    point: Point,
    factors: Factors | None,
    damping: jax.Array,
    active: jax.Array,
    slack: Any = 0.0,
    scales: Vector | None = None,
) -> Proposal:
    """Return the composite step. However inexact, it is feasible and has a true subgradient.

    Args:
        term: ψ.
        point: Supplies x and g.
        factors: B, or None for the metric αI.
        damping: α.
        active: False in lanes whose answer is not needed.
        slack: The error allowed in the optimality condition, as a share of |F′(x)|.
        scales: W, if B and α are those of the variables x / W: see `usable_scales`.
    """
    to_users, step = functools.partial(scaling.apply, scales), 1 / damping

    def to_scaled(x: Vector) -> Vector:
        return x if scales is None else vector.divide(x, scales)

    centre, size = to_scaled(point.x), point.grad_norm
    z = vector.add_scaled(centre, -step, to_users(point.gradient))
    if scales is not None:
        step, size = to_users(vector.scale(step, scales)), vector.norm(to_users(point.slope))
    if factors is not None:
        factors = factors._replace(weights=factors.weights * jax.lax.rsqrt(damping))

        def prox(z: Vector) -> Vector:
            return to_scaled(term.prox(to_users(z), step))

        z = _solve_dual(prox, centre, z, factors, slack * size / damping, active)
    return propose(term, to_users(z), step)


def propose(term: Proximal, z: Vector, step: Any) -> Proposal:
    """Return prox(z) with its subgradient, for a step that is a number or a vector."""
    y = term.prox(z, step)
    steps = step_per_leaf(step, z)
    subgradient, size = (jax.tree.map(jnp.divide, v, steps) for v in (vector.sub(z, y), z))
    # Under a tiny step the prox is lost to rounding, and F′ must not look small because of it.
    return Proposal(y, subgradient, jnp.finfo(vector.dtype(z)).eps * vector.norm(size))


class _Newton(NamedTuple):
    dual: jax.Array  # u
    z: Vector  # the argument of the prox
    residual: jax.Array  # T(u)
    steps: jax.Array
    going: jax.Array


def _solve_dual(
    prox: Map, x: Vector, z: Vector, factors: Factors, allowed: jax.Array, active: jax.Array
) -> Vector:
    """Return the prox's argument at the root of T, given U and that argument at u = 0."""
    rows, weights = factors.rows, factors.weights
    count, eps = len(weights), float(jnp.finfo(weights.dtype).eps)
    signs = jnp.where(jnp.arange(count) < count - factors.negative, 1, -1).astype(weights.dtype)
    lengths = weights * factors.norms

    def residual_at(dual: jax.Array, z: Vector) -> jax.Array:
        return signs * dual - weights * block.dot(rows, vector.sub(prox(z), x))

    def newton(old: _Newton) -> _Newton:
        dropped = (signs < 0) & (old.steps >= _MAX_SADDLE_STEPS)
        gram = jnp.outer(jnp.where(dropped, 0, weights), weights) * _gram(prox, old.z, factors)
        target = jnp.where(dropped, -old.dual, old.residual)
        change = -jnp.linalg.solve(jnp.diag(signs) + gram, target)
        shift = block.combine(weights * change, rows)
        # Only a whole step takes the dropped factors out.
        whole = (old.steps == _MAX_SADDLE_STEPS) & jnp.any(dropped & (old.dual != 0))
        size = _search(prox, x, old._replace(going=old.going & ~whole), signs, change, shift)
        # z is updated, not rebuilt from u, so each step also mends the last one's rounding.
        dual, z = old.dual + size * change, vector.add_scaled(old.z, -size, shift)
        residual = residual_at(dual, z)
        # Uᵀ T(u) is the error in the optimality condition. What rounding explains does not count.
        rounding = 2 * eps * (lengths * jnp.sqrt(vector.dot(z, z)) + jnp.abs(dual))
        excess = jnp.sum(lengths * jnp.maximum(jnp.abs(residual) - rounding, 0), where=~dropped)
        going = (excess > allowed) & (old.steps + 1 < _MAX_NEWTON_STEPS)
        return _Newton(dual, z, residual, old.steps + 1, going)

    zero = jnp.zeros_like(weights)
    start = _Newton(zero, z, residual_at(zero, z), jnp.int32(0), active)
    end = lanes.loop(
        lambda state: state.going, lambda old: lanes.select(old.going, newton(old), old), start
    )
    return end.z


def _gram(prox: Map, z: Vector, factors: Factors) -> jax.Array:
    """Return the inner products of the rows under the prox's Jacobian at z."""
    jacobian = jax.vmap(jax.linearize(prox, z)[1])

    def without_first(count: int) -> jax.Array:
        rows = jax.tree.map(lambda leaf: leaf[count:], factors.rows)
        images = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), jacobian(rows))
        return jnp.pad(block.dot(rows, images), (count, 0))

    if not 0 < factors.optional < len(factors.weights):
        return without_first(0)
    needed = factors.weights[0] > 0
    return lanes.branch(needed, lambda: without_first(0), lambda: without_first(factors.optional))


def _search(
    prox: Map, x: Vector, start: _Newton, signs: jax.Array, change: jax.Array, shift: Vector
) -> jax.Array:
    """Return a step size in (0, 1] near where the dual is level along a Newton direction."""

    def slope(size: jax.Array) -> jax.Array:
        y = prox(vector.add_scaled(start.z, -size, shift))
        own = jnp.sum(signs * change * (start.dual + size * change))
        return own - vector.dot(shift, vector.sub(y, x))

    zero = jnp.zeros((), change.dtype)
    first = slope(zero)

    def narrow(carry: Any) -> Any:
        size, low, high, steps, going = carry
        value, derivative = jax.jvp(slope, (size,), (zero + 1,))
        short = jnp.sign(value) == jnp.sign(first)
        low, high = jnp.where(short, size, low), jnp.where(short, high, size)
        # Newton's method lands on the root of a linear piece. Bisection finds the piece.
        guess = size - value / derivative
        guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
        going &= (jnp.abs(value) > _LEVEL * jnp.abs(first)) & (low < high)
        going &= steps < _MAX_SEARCH_STEPS
        return jnp.where(going, guess, size), low, high, steps + 1, going

    carry = zero + 1, zero, zero + 1, jnp.int32(0), start.going
    return lanes.loop(lambda carry: carry[4], narrow, carry)[0]
