"""Hessian products by differences of gradients, for a gradient that cannot be differentiated."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.vector import Map, Vector
from jaxspec._tracing import hoist, with_vmap_rule

_RATIO = 4.0  # between one step length and the next
# How many shorter and longer steps may be tried: 14 and 7 decades.
_MAX_SHORTER, _MAX_LONGER = 24, 12
# Two quotients that differ by more than this share say nothing of their error.
_MEANINGFUL = 0.1
# A projection that moves a point by under one part in so many of the step has only rounded it.
_SAME_POINT = 100


class _Search(NamedTuple):
    length: jax.Array  # the next to try
    factor: jax.Array  # from one length to the next
    trial: jax.Array  # how many have been made in this direction
    last: Vector  # the quotient at the length before
    best: Vector
    spread: jax.Array  # by what share the best differed from the quotient before it
    going: jax.Array


def error(eps: float) -> float:
    """Return the relative error of a central difference at its best step, which is near ∛eps."""
    return eps ** (2 / 3)


def product(
    gradient: Map, x: Vector, eps: float, project: Map | None = None, *, leave: bool = False
) -> Map:
    """Return v ↦ ∇²f(x) v.

    The size of x does not say how quickly f changes. So the step is shortened, and failing that
    lengthened, until the quotients at two lengths agree. They are compared in the weights |v|,
    which makes the comparison the same in any units.

    Args:
        gradient: ∇f.
        x: The point.
        eps: The rounding unit of the gradient.
        project: Onto the set where f may be evaluated. At its edge the quotients are one-sided.
        leave: Whether to step out of that set along what is blocked both ways, as between equal
            bounds. Otherwise that part of v counts as zero.
    """
    enough = 16 * error(eps)

    def multiply(v: Vector) -> Vector:
        size = vector.relative_size(v, x)
        first = eps ** (1 / 3) * _RATIO / jnp.where(size > 0, size, 1)

        def try_length(old: _Search) -> _Search:
            ends, one_sided = _ends(x, vector.scale(2 * old.length, v), project, leave)
            gradients = jax.lax.map(gradient, ends)
            new = jax.tree.map(lambda g: (g[0] - g[1]) / (2 * old.length), gradients)
            change = vector.sub(new, old.last)
            spread = _disagreement(v, new, old.last)
            spread = jnp.where((old.trial > 0) & ~jnp.isnan(spread), spread, jnp.inf)
            better = (spread < old.spread) & (spread < _MEANINGFUL)
            # Richardson's rule takes out the leading term of the error.
            weight = 1 / (jnp.where(one_sided, 1 / old.factor, 1 / old.factor**2) - 1)
            best = lanes.select(better, vector.add_scaled(new, weight, change), old.best)
            down = old.factor < 1
            best = lanes.select((old.trial == 0) & down, new, best)

            # Once they have agreed, a larger difference is rounding, and would only grow.
            passed = (old.spread < _MEANINGFUL) & ~better
            done = (spread <= enough) | passed
            # Quotients of zero end nothing: a long step can clear a narrow well on both sides.
            rounds_away = vector.equal(block.take(ends, 0), block.take(ends, 1))
            ended = rounds_away | (old.trial >= jnp.where(down, _MAX_SHORTER, _MAX_LONGER))
            # If the first pair was the best, or none agreed, the right length may lie above.
            unsettled = ended & ~done & (vector.max_norm(best) > 0)
            turn = down & jnp.where(passed, old.trial == 2, unsettled)
            return _Search(
                length=jnp.where(turn, first, old.length * old.factor),
                factor=jnp.where(turn, _RATIO, old.factor),
                trial=jnp.where(turn, 0, old.trial + 1),
                last=new,
                best=best,
                spread=jnp.where(better, spread, old.spread),
                going=turn | ~((done & (old.trial > 0)) | ended),
            )

        zero = vector.zeros_like(v)
        down, unknown = jnp.full_like(first, 1 / _RATIO), jnp.full_like(first, jnp.inf)
        start = _Search(first, down, jnp.int32(0), zero, zero, unknown, size != 0)
        return lanes.repeat(lambda search: search.going, try_length, start).best

    # A callback may have no rule for `vmap`, and each vector needs a search of its own anyway.
    pure, constants = hoist(multiply, x)
    in_turn = with_vmap_rule(pure, lambda batch: batch.in_turn(batch.own))
    return functools.partial(in_turn, constants)


def _disagreement(v: Vector, first: Vector, second: Vector) -> jax.Array:
    """Return the relative difference of two estimates of H v, or NaN if both are zero."""
    sizes = vector.add(vector.absolute(first), vector.absolute(second))
    weights = vector.absolute(v)
    # In an indefinite H, all of H v may lie where v is zero.
    weights = lanes.select(vector.dot(weights, sizes) == 0, sizes, weights)
    return vector.dot(weights, vector.absolute(vector.sub(first, second))) / vector.dot(
        weights, sizes
    )


def _ends(x: Vector, way: Vector, project: Map | None, leave: bool) -> tuple[Block, jax.Array]:
    """Return two points that differ by `way`, and whether they had to be off centre from x."""
    half = vector.scale(0.5, way)
    ahead, behind = vector.add(x, half), vector.sub(x, half)
    shifted = jnp.array(False)

    def differ(first: Vector, second: Vector) -> jax.Array:
        distance = vector.relative_size(vector.sub(first, second), x)
        return distance > vector.relative_size(way, x) / _SAME_POINT

    if project is not None:
        # Slide the pair inwards, away from a bound ahead and then from one behind.
        inner = project(vector.sub(project(ahead), way))
        shifted = differ(inner, behind)
        ahead, behind = project(vector.add(inner, way)), inner
        if leave:
            whole = vector.add(behind, way)
            ahead = lanes.select(differ(whole, ahead), whole, ahead)
    return jax.tree.map(lambda *ends: jnp.stack(ends), ahead, behind), shifted
