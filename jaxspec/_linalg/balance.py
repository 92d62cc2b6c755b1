"""Scales W that are learnt from the steps alone, a little at each.

In the right units, a coordinate has the same share of a step s as of the gradient's change y. So
each pair moves W towards that balance, which lowers |Wy| |s/W| / sᵀy, the secant of the angle
between the two. Each pair is also a test of the W that was learnt without it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, scaling, vector
from jaxspec._linalg.vector import Vector

# The most that a pair changes log W. Faster is noisier, and this spans ten decades in 80 steps.
_RATE = 0.15
_LATEST = 0.1  # the weight of the latest pair in the evidence


class Balance(NamedTuple):
    """A candidate for W, and how well it has foretold recent pairs."""

    scales: Vector
    evidence: jax.Array  # the mean log of the factor by which it beat its rival's squared secant


def init(like: Vector) -> Balance:
    """Return W = I, with no evidence."""
    return Balance(scaling.none(like), jnp.zeros((), vector.dtype(like)))


def learn(
    old: Balance, rival: Vector, step: Vector, change: Vector, slope: Vector, flag: jax.Array
) -> tuple[Balance, jax.Array]:
    """Take in a pair if the flag is set. Also return |Wy|² for the old W.

    Args:
        old: The candidate.
        rival: The scales to compare it with.
        step: s.
        change: y.
        slope: Not zero where a coordinate that stood still was only too small to move.
        flag: Whether the pair is sound.
    """
    # A coordinate that stood still, as on a bound, shows nothing of its own curvature.
    change = jax.tree.map(lambda s, y: jnp.where(s == 0, 0, y), step, change)
    own, theirs = (
        (vector.multiply(scales, change), jax.tree.map(jnp.divide, step, scales))
        for scales in (old.scales, rival)
    )
    stiff, soft, rival_stiff, rival_soft, changes, steps = vector.dots(
        *((part, part) for part in (*own, *theirs, change, step))
    )
    # Only ratios matter, so the common factor is kept near 1, where nothing overflows.
    centre = jnp.sqrt(jnp.sqrt(changes / stiff) * jnp.sqrt(soft / steps))
    gain = jnp.log((rival_stiff / stiff) * (rival_soft / soft))
    flag &= jnp.isfinite(gain + jnp.log(centre))
    most = float(jnp.finfo(centre.dtype).max) ** 0.2
    of_pull, of_move, centre = jax.lax.optimization_barrier(
        jnp.stack([1 / stiff, 1 / soft, centre])
    )

    def nudge(scale: jax.Array, pull: jax.Array, move: jax.Array, slope: jax.Array) -> jax.Array:
        pull, move = of_pull * pull * pull, of_move * move * move
        shown, up, down = pull + move > 0, 1 + _RATE / 2, 1 - _RATE / 2
        factor = jnp.where(shown, (up * move + down * pull) / (down * move + up * pull), up / down)
        new = jnp.clip(scale * centre * factor, 1 / most, most)
        return jnp.where(shown | (slope != 0), new, scale)

    scales = jax.tree.map(nudge, old.scales, *own, slope)
    new = Balance(scales, old.evidence + _LATEST * (gain - old.evidence))
    return lanes.select(flag, new, old), stiff
