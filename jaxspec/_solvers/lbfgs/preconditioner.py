"""The spectral preconditioner γ W (H + αI)⁻¹ W, on which a quasi-Newton memory builds."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, lowrank, scaling, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector


class Preconditioner(NamedTuple):
    """The fields of a state that make its initial matrix."""

    curvature: LowRank | None  # H
    damping: jax.Array  # α
    scale: jax.Array  # γ
    scaling: Vector | None  # W

    @property
    def rank(self) -> int:
        """τ."""
        return 0 if self.curvature is None else len(self.curvature.values)

    @property
    def is_full_rank(self) -> bool:
        """Whether H has room for the whole Hessian."""
        return self.curvature is not None and block.spans_all(self.curvature.vectors)

    @property
    def has_curvature(self) -> jax.Array:
        """Whether H is not zero."""
        return jnp.array(False) if self.curvature is None else self.curvature.values[0] > 0

    def without_curvature(self, flag: jax.Array) -> "Preconditioner":
        """Return it with H = 0 if the flag is set. The basis stays, to start a refresh from."""
        if self.curvature is None:
            return self
        values = jnp.where(flag, 0, self.curvature.values)
        return self._replace(curvature=self.curvature._replace(values=values))

    def damped(self, damping: jax.Array, rhs: Vector) -> Vector:
        """Return W (H + damping · I)⁻¹ W rhs."""
        inverse = functools.partial(lowrank.solve, self.curvature, damping)
        return scaling.on_both_sides(self.scaling, inverse)(rhs)

    def unscaled(self, rhs: Vector) -> Vector:
        """Apply it but for γ, at no cost for H while that is zero."""
        plain = self._replace(curvature=None).damped(self.damping, rhs)
        if self.curvature is None:
            return plain
        used = self.has_curvature
        return lanes.branch(
            used, lambda: lanes.select(used, self.damped(self.damping, rhs), plain), lambda: plain
        )

    def claimed_curvature(self, step: Vector) -> jax.Array:
        """Return the part of sᵀ M⁻¹ s that is due to H, with M this matrix.

        In float32, what is within H's rounding error does not count. Along a valley as narrow as
        that, every H would look stale, and each refresh would only clear the pairs that can follow
        it. In float64 such valleys are rare, and are crossed more often with the refreshes.
        """
        if self.curvature is None:
            return jnp.zeros_like(self.scale)
        values, vectors = self.curvature
        step = step if self.scaling is None else vector.divide(step, self.scaling)

        def claimed() -> jax.Array:
            squares = block.dot(vectors, step) ** 2
            if values.dtype == jnp.float64:
                return block.matmul(values, squares) / self.scale
            known = values - 16 * vector.eps(step) * values[0]
            return jnp.maximum(block.matmul(known, squares), 0) / self.scale

        if self.is_full_rank:  # It is then too small to be worth a branch.
            return claimed()
        return lanes.branch(self.has_curvature, claimed, lambda: jnp.zeros_like(self.scale))

    def diagonal(self, like: Vector) -> Vector:
        """Return its diagonal."""
        entries = scaling.none(like)
        if self.curvature is not None:
            entries = lowrank.inverse_diagonal(self.curvature, self.damping)
        entries = vector.scale(self.scale / self.damping, entries)
        return scaling.apply(self.scaling, scaling.apply(self.scaling, entries))

    def apply(self, rhs: Vector) -> Vector:
        """Apply it."""
        return vector.scale(self.scale, self.unscaled(rhs))
