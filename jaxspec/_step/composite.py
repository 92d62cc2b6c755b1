"""The composite step: argmin_y ⟨g, y⟩ + ψ(y) + ½⟨M (y − x), y − x⟩, M = αI + Σ sign_i · b_i b_iᵀ.

With U = B/√α the step is y(u) = prox_{ψ/α}(x − g/α − Uᵀu), where u solves the small system
T(u) = sign · u − U (y(u) − x) = 0. Semismooth Newton solves that, with a search on the dual
function, whose gradient is T (Becker, Fadili and Ochs, arXiv 1801.08691).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, lowrank, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector
from jaxspec._step.problem import Point, Problem, Proposal
from jaxspec._step.term import Proximal

_MAX_NEWTON_STEPS = 50
_MAX_SEARCH_STEPS = 40


def step(
    problem: Problem, point: Point, curvature: LowRank | None, damping: jax.Array, active: jax.Array
) -> Proposal:
    """Return the paper's step in the metric H + αI, composite if the problem has a term."""
    if problem.term is None:
        return Proposal(vector.sub(point.x, lowrank.solve(curvature, damping, point.gradient)))
    factors = None if curvature is None else lowrank.factors(curvature)
    return solve(problem.term, point, factors, damping, active)


class _Newton(NamedTuple):
    dual: jax.Array  # u
    z: Vector  # the argument of the prox
    y: Vector
    residual: jax.Array  # T(u)
    steps: jax.Array
    going: jax.Array


def solve(
    term: Proximal,
    point: Point,
    factors: Block | None,
    damping: jax.Array,
    active: jax.Array,
    *,
    negative: int = 0,
    slack: Any = 0.0,
) -> Proposal:
    """Return the composite step. However inexact, it is feasible and has a true subgradient.

    Args:
        term: ψ.
        point: Supplies x and g.
        factors: The block B, or None for the metric αI.
        damping: α.
        active: False in lanes whose answer is not needed.
        negative: How many of the last factors have the sign −1. M must stay positive definite.
        slack: The error allowed in the optimality condition, as a share of |F′(x)|.
    """
    x, eps = point.x, float(jnp.finfo(damping.dtype).eps)

    def prox(z: Vector) -> Vector:
        return term.prox(z, 1 / damping)

    z = vector.add_scaled(x, -1 / damping, point.gradient)
    y = prox(z)
    if factors is not None:
        factors = vector.scale(jax.lax.rsqrt(damping), factors)
        lengths = jnp.sqrt(jax.vmap(vector.dot)(factors, factors))
        signs = jnp.where(jnp.arange(len(lengths)) < len(lengths) - negative, 1, -1)
        signs = signs.astype(damping.dtype)

        def newton(old: _Newton) -> _Newton:
            slopes = jax.vmap(jax.linearize(prox, old.z)[1])(factors)
            jacobian = jnp.diag(signs) + block.dot(factors, _finite(slopes))
            change = -jnp.linalg.solve(jacobian, old.residual)
            if negative:
                # The dual is convex only along the positive factors, so only they are searched.
                ahead = jnp.where(signs < 0, change, 0)
                z = vector.sub(old.z, block.combine(ahead, factors))
                old, change = old._replace(dual=old.dual + ahead, z=z), change - ahead
            shift = block.combine(change, factors)
            size = _search(prox, x, old, change, shift)
            # z is updated, not rebuilt from u, so that each step also mends the last one's rounding.
            dual, z = old.dual + size * change, vector.add_scaled(old.z, -size, shift)
            y = prox(z)
            residual = signs * dual - block.dot(factors, vector.sub(y, x))
            rounding = 2 * eps * (lengths * jnp.sqrt(vector.dot(z, z)) + jnp.abs(dual))
            excess = jnp.sum(lengths * jnp.maximum(jnp.abs(residual) - rounding, 0))
            going = (damping * excess > slack * point.grad_norm) & (
                old.steps + 1 < _MAX_NEWTON_STEPS
            )
            return _Newton(dual, z, y, residual, old.steps + 1, going)

        residual = -block.dot(factors, vector.sub(y, x))
        last = lanes.loop(
            lambda state: state.going,
            lambda state: lanes.select(state.going, newton(state), state),
            _Newton(jnp.zeros_like(lengths), z, y, residual, jnp.int32(0), active),
        )
        z, y = last.z, last.y

    subgradient = vector.scale(damping, vector.sub(z, y))
    # Under a huge α the prox is lost to rounding, and F′ must not look small because of it.
    return Proposal(y, subgradient, eps * damping * vector.norm(z))


def _finite(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)


def _search(prox: Any, x: Vector, start: _Newton, change: jax.Array, shift: Vector) -> jax.Array:
    """Return a step size in (0, 1] near the dual's minimum along a Newton direction."""
    squared = jnp.sum(change * change)

    def slope(size: jax.Array) -> jax.Array:
        y = prox(vector.add_scaled(start.z, -size, shift))
        return jnp.sum(change * start.dual) + size * squared - vector.dot(shift, vector.sub(y, x))

    zero = jnp.zeros_like(squared)
    enough = 0.01 * jnp.abs(slope(zero))

    def narrow(carry: Any) -> Any:
        size, low, high, steps, going = carry
        value, bend = jax.jvp(slope, (size,), (zero + 1,))
        low, high = jnp.where(value < 0, size, low), jnp.where(value < 0, high, size)
        # Newton's method lands on the root of a linear piece. Bisection finds the piece.
        guess = size - value / bend
        guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
        going &= (jnp.abs(value) > enough) & (low < high) & (steps < _MAX_SEARCH_STEPS)
        return jnp.where(going, guess, size), low, high, steps + 1, going

    carry = zero + 1, zero, zero + 1, jnp.int32(0), start.going
    return lanes.loop(lambda carry: carry[4], narrow, carry)[0]
