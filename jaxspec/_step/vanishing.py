"""Whether each residual is no more than its own rounding error, in any units.

Rounding x changes a residual by eps times the size of its terms, which J shows. Constants inside
the function may be far larger than those. Their rounding shows as scatter along a short line, or
as a step that the residual ignores although J says that it should not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, vector
from jaxspec._linalg.vector import Map, Vector
from jaxspec._objective.squares import Residuals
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

    def at(share: jax.Array, index: jax.Array, signs: tuple[int, ...]) -> jax.Array:
        shares = share * np.array(signs, values.dtype)
        return jax.lax.map(lambda share: residuals.at(moved(share, index)), shares)

    spans = eps**_SPACING_POWER * np.arange(1, _POINTS + 1, dtype=values.dtype)
    line = jax.lax.map(lambda span: at(span, jnp.int32(0), (1, -1)), spans)
    wiggles = jnp.nan_to_num(abs(jnp.diff(line, 3, axis=0)), posinf=0)
    scatter = jnp.median(explicit.gathered(wiggles), axis=(0, 1))

    def rung(share: jax.Array, index: jax.Array) -> tuple[jax.Array, ...]:
        probe = block.probe(x, index)
        span = vector.sub(moved(share, index), moved(-share, index))
        moves = jax.tree.map(lambda *each: jnp.stack(each), x, reach, vector.zeros_like(x))
        moves = vector.add(vector.multiply(probe, moves), block.combine(last, block.of_one(span)))
        own, wide, change = abs(jax.vmap(forward)(moves))
        # The centre is taken again, since `values` is compiled apart and may round another way.
        seen = at(share, index, (0, 1, -1))
        return own, wide, jnp.where(jnp.all(seen == seen[0], axis=0), change, 0)

    last = jnp.array([[0], [0], [1]], values.dtype)
    shares = np.geomspace(eps**_SPACING_POWER, eps**_LONGEST_POWER, _RUNGS, dtype=values.dtype)
    own, wide, ignored = jax.lax.map(lambda pair: rung(*pair), (shares, np.arange(_RUNGS)))
    own, wide, ignored, values = explicit.gathered((own, wide, ignored, values))
    noise = jnp.fmax(scatter, jnp.max(ignored, axis=0))
    error = eps * jnp.mean(own, axis=0) + noise
    vanish = (values == 0) | (jnp.isfinite(error) & (abs(values) <= _MARGIN * error))
    return Rounding(jnp.all(vanish), abs(values) + jnp.mean(wide, axis=0))
