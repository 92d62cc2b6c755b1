"""The directions in which F is level at a stationary point of a composite problem.

They lie within the face of ψ, but for active constraints whose multiplier is zero, such as a bound
where the gradient is. Those allow a move to one side only. To find the least curvature on such a
cone is NP-hard, so we first count them as free, and then hold the ones that a way down runs into.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods import composite
from jaxspec._problem.problem import Proposal
from jaxspec._problem.terms import face
from jaxspec._problem.terms.term import Proximal

# A multiplier, or a distance to a constraint, is zero below this many times what is left of F′.
_MARGIN = 4.0
# A direction is followed until a typical coordinate has moved by this many margins.
_TRIAL_LENGTH = 10.0
# A part of it that is cut off adds about its square to the curvature. It blocks the direction if it
# is above this share of what would cancel that curvature.
_BLOCKING = 0.1


class Faces(NamedTuple):
    """The faces still to be searched, each as a z whose prox lies on it."""

    current: Vector
    other: Vector
    has_other: jax.Array
    has_split: jax.Array

    def next(self) -> "Faces":
        """Return them once the current one has been searched."""
        return self._replace(current=self.other, has_other=jnp.array(False))


class Cone(NamedTuple):
    """ψ around a point x = prox(z)."""

    term: Proximal
    metric: face.Metric
    z: Vector
    scales: Vector  # W, the unit of lengths and slopes
    slope: jax.Array  # |W F′|, with its rounding error

    def _prox(self, z: Vector) -> Vector:
        return self.term.prox(z, self.metric.step)

    @property
    def _margin(self) -> jax.Array:
        return _MARGIN * self.slope + float(jnp.finfo(self.slope.dtype).tiny) ** 0.25

    def propose(self, move: Vector) -> Proposal:
        """Return the feasible point that a move of z leads to."""
        return composite.propose(self.term, vector.add(self.z, move), self.metric.step)

    def at(self, faces: Faces) -> face.Face:
        """Return the current face."""
        return face.at(self.term.prox, faces.current, self.metric)

    def widest(self) -> Faces:
        """Return the face on which every constraint with a zero multiplier is free."""
        moves = vector.multiply(vector.scale(self._margin, self.scales), block.probes(self.z, 2, 3))
        moves = block.concatenate(moves, vector.scale(-1, moves))
        ends = jax.vmap(lambda move: self._prox(vector.add(self.z, move)))(moves)
        # Opposite moves cancel, except where the prox lets only one of them through.
        inward = jax.tree.map(lambda y, x: jnp.sum(y - x, axis=0), ends, self._prox(self.z))
        z, no = vector.add(self.z, inward), jnp.array(False)
        return Faces(z, z, no, no)

    def narrow(
        self, faces: Faces, direction: Vector, move: Vector, curvature: jax.Array
    ) -> tuple[Faces, jax.Array]:
        """Return the faces with more constraints held, and whether those block both ways.

        Args:
            faces: Those so far.
            direction: A direction for z.
            move: What it does to x on the current face, of unit length in the scaled variables.
            curvature: Of F along it.
        """
        size = _TRIAL_LENGTH * vector.size(move) ** 0.5 * self._margin
        signs = jnp.array([1, -1], size.dtype)

        def held_back(sign: jax.Array) -> Vector:
            end = self._prox(vector.add_scaled(self.z, sign * size, direction))
            return vector.sub(vector.add_scaled(self._prox(self.z), sign * size, move), end)

        held = jax.vmap(held_back)(signs)
        shares = vector.divide(held, self.scales)
        lengths = block.norms(shares)
        blocked = jnp.min(lengths) > _BLOCKING * jnp.sqrt(abs(curvature)) * size + self.slope
        # Each z must go far enough out to undo `widest`, for its largest entry at the least.
        peaks = jax.vmap(vector.largest)(vector.absolute(shares))
        held = block.scale(jnp.maximum(8 * self._margin / peaks, 1), held)
        ahead, behind = (
            jax.tree.map(lambda z, rows, i=i: z + rows[i], faces.current, held) for i in (0, 1)
        )
        first, second = lanes.select(lengths[0] <= lengths[1], (ahead, behind), (behind, ahead))
        # Only the first split is followed on both sides.
        other = lanes.select(faces.has_split, faces.other, second)
        return Faces(first, other, faces.has_other | ~faces.has_split, jnp.array(True)), blocked
