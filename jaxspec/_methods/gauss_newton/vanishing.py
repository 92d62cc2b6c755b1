"""Whether each residual is no more than its own rounding error, in any units.

Rounding x changes a residual by eps times the size of its terms, which J shows. Constants inside
the function may be far larger than those. Their rounding shows as scatter along a short line, or
as a step that the residual ignores although J says that it should not. The noise of
the sum of squares cannot serve, since the largest equation hides all the others in it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, vector
from jaxspec._linalg.vector import Map, Vector
from jaxspec._problem.squares import Residuals
from jaxspec._tracing import explicit

_MARGIN = 8  # of a residual over the mean of its rounding error
# The line has so many points on each side of x, eps to this power apart. A jump of the function
# spoils few of their differences, and so does not pass for noise.
_POINTS, _SPACING_POWER = 8, 0.75
# The steps to ignore range from that spacing to eps to this power, in so many sizes.
_LONGEST_POWER, _RUNGS = 0.25, 12


class Rounding(NamedTuple):
    """What is known of the residuals at a point."""

    vanish: jax.Array  # all of them
    sizes: jax.Array  # of each and its terms


def measure(residuals: Residuals, project: Map, x: Vector, reach: Vector, eps: float) -> Rounding:
    """Examine x. For `sizes`, each of its entries counts as being as large as that of `reach`."""
    values, forward, _ = residuals.linearize(x)

    def moved(share: jax.Array, index: jax.Array) -> Vector:
        return project(vector.add_scaled(x, share, vector.multiply(x, block.probe(x, index))))

    def linear_changes(share: jax.Array, index: jax.Array) -> jax.Array:
        """Return what J makes of a move as large as x, one as large as `reach`, and a rung."""
        probe = block.probe(x, index)
        span = vector.sub(moved(share, index), moved(-share, index))
        moves = jax.tree.map(lambda *each: jnp.stack(each), x, reach, vector.zeros_like(x))
        moves = vector.add(vector.multiply(probe, moves), block.combine(last, block.of_one(span)))
        return abs(jax.vmap(forward)(moves))

    spans = eps**_SPACING_POWER * np.arange(1, _POINTS + 1, dtype=values.dtype)
    rungs = np.geomspace(eps**_SPACING_POWER, eps**_LONGEST_POWER, _RUNGS, dtype=values.dtype)
    shares, probes = np.r_[spans, rungs], np.r_[np.zeros(_POINTS, int), np.arange(_RUNGS)]
    # The centre is taken again, since `values` is compiled apart and may round another way.
    places = np.r_[0, shares, -shares].astype(values.dtype), np.r_[0, probes, probes]
    seen = jax.lax.map(lambda place: residuals.at(moved(*place)), places)
    last = jnp.array([[0], [0], [1]], values.dtype)
    changes = jax.lax.map(lambda rung: linear_changes(*rung), (rungs, np.arange(_RUNGS)))
    seen, changes, values = explicit.gathered((seen, changes, values))
    centre, sides = seen[0], seen[1:].reshape(2, len(shares), len(values))
    own, wide, expected = jnp.unstack(changes, axis=1)

    wiggles = jnp.nan_to_num(abs(jnp.diff(sides[:, :_POINTS], 3, axis=1)), posinf=0)
    scatter = jnp.median(wiggles, axis=(0, 1))
    ignored = jnp.where(jnp.all(sides[:, _POINTS:] == centre, axis=0), expected, 0)
    noise = jnp.fmax(scatter, jnp.max(ignored, axis=0))
    error = eps * jnp.mean(own, axis=0) + noise
    # A function that swings faster than the floats can follow shows noise too, but stays bounded.
    swing = jnp.max(jnp.nan_to_num(abs(sides - centre), nan=jnp.inf), axis=(0, 1))
    crosses = (swing >= _MARGIN * abs(values)) | jnp.any(ignored > 0, axis=0)
    vanish = (values == 0) | (jnp.isfinite(error) & (abs(values) <= _MARGIN * error) & crosses)
    return Rounding(jnp.all(vanish), abs(values) + jnp.mean(wide, axis=0))
