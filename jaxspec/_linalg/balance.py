"""Scales W that are learnt from the steps alone, a little at each.

In the variables x / W, a step is s / W and the gradient's change is W y. In the right units, each
coordinate has the same share of the one as of the other, and the two are nearly parallel. So each
pair moves W towards that balance, which lowers |Wy| |s/W| / sᵀy: one over the cosine of their
angle. Each pair is also a test of the W that was learnt without it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, scaling, vector
from jaxspec._linalg.vector import Vector

# The most that a pair changes log W. Faster is noisier, and this spans ten decades in 80 steps.
_RATE = 0.15
# The weight of the latest pair in the evidence, which is thus a mean over about ten.
_SMOOTHING = 0.1
# W stays within this power of the dtype's range, so that its fourth power does not overflow.
_RANGE = 0.2


class Balance(NamedTuple):
    """A candidate for W, and how it has suited recent pairs. Its fields are a stored format."""

    scales: Vector
    evidence: jax.Array  # the mean log of the squared cosine under it over that under the baseline


def init(like: Vector) -> Balance:
    """Return W = I, with no evidence."""
    return Balance(scaling.none(like), jnp.zeros((), vector.dtype(like)))


def learn(
    old: Balance, baseline: Vector, step: Vector, change: Vector, slope: Vector, flag: jax.Array
) -> tuple[Balance, jax.Array]:
    """Take in a pair if the flag is set. Also return |Wy|² for the old W.

    Args:
        old: The candidate.
        baseline: The scales to compare it with.
        step: s.
        change: y.
        slope: Not zero where a coordinate that stood still was only too small to move.
        flag: Whether the pair is valid.
    """
    # A coordinate that stood still, as on a bound, shows nothing of its own curvature.
    felt, change = change, jax.tree.map(lambda s, y: jnp.where(s == 0, 0, y), step, change)
    own, theirs = (
        (vector.multiply(scales, change), jax.tree.map(jnp.divide, step, scales))
        for scales in (old.scales, baseline)
    )
    # |Wy|² and |s/W|²: under the candidate, under the baseline, and under I.
    yy, ss, baseline_yy, baseline_ss, plain_yy, plain_ss = vector.dots(
        *((part, part) for part in (*own, *theirs, change, step))
    )
    # Only ratios matter, so the common factor is kept near 1, where nothing overflows.
    centre = ((plain_yy / yy) * (ss / plain_ss)) ** 0.25
    # sᵀy is the same under any W, so it drops out of the ratio of the cosines.
    gain = jnp.log((baseline_yy / yy) * (baseline_ss / ss))
    flag &= jnp.isfinite(gain + centre) & (centre > 0)
    most = float(jnp.finfo(centre.dtype).max) ** _RANGE
    # The barrier keeps the compiler from working these out again for every entry.
    per_yy, per_ss, centre = jax.lax.optimization_barrier(jnp.stack([1 / yy, 1 / ss, centre]))

    def adjust(*entries: jax.Array) -> jax.Array:
        scale, y, s, slope, felt = entries
        # A scale grows if its coordinate has more of s than of y, and shrinks if it has less.
        y_share, s_share = per_yy * y * y, per_ss * s * s
        moved, up, down = y_share + s_share > 0, 1 + _RATE / 2, 1 - _RATE / 2
        ratio = (up * s_share + down * y_share) / (down * s_share + up * y_share)
        new = jnp.clip(scale * centre * jnp.where(moved, ratio, up / down), 1 / most, most)
        # One that was too small to move grows until the others' moves would show most in it.
        grows = (slope != 0) & (per_yy * (scale * felt) ** 2 < 1)
        return jnp.where(moved | grows, new, scale)

    scales = jax.tree.map(adjust, old.scales, *own, slope, felt)
    new = Balance(scales, old.evidence + _SMOOTHING * (gain - old.evidence))
    return lanes.select(flag, new, old), yy
