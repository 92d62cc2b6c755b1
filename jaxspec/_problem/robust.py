"""SciPy's robust losses, as a change of the residuals that keeps their cost a sum of squares.

With z = |r / C|², a residual costs ½ C² ρ(z). That is half the square of r √(ρ(z) / z), so the
methods need not know of the loss.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec import _checks


def _huber(z: jax.Array) -> jax.Array:
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(z) - 1)


def _soft_l1(z: jax.Array) -> jax.Array:
    return 2 * z / (1 + jnp.sqrt(1 + z))  # 2 (√(1 + z) − 1), without the cancellation


_RHO: dict[str, Callable[[jax.Array], jax.Array]] = {
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class Loss(NamedTuple):
    """ρ by its name, and C."""

    name: str
    scale: Any

    def _squares(self, residuals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return where ρ(z) differs from z by more than rounding, and z there."""
        real = jnp.real(residuals)
        scale = jnp.asarray(self.scale, real.dtype)
        scale = jnp.where(scale > 0, scale, jnp.nan)
        z = (real / scale) ** 2
        if jnp.iscomplexobj(residuals):
            z += (jnp.imag(residuals) / scale) ** 2
        matters = ~(z < jnp.finfo(z.dtype).eps)
        return matters, jnp.where(matters, z, 1)

    def shrink(self, residuals: jax.Array) -> jax.Array:
        """Return the factor that turns each residual into the root of its cost."""
        matters, z = self._squares(residuals)
        return jnp.where(matters, jnp.sqrt(_RHO[self.name](z) / z), 1)

    def stiffness(self, residuals: jax.Array) -> jax.Array:
        """Return the root of each cost's curvature, by which SciPy weighs the Jacobian's rows."""
        matters, z = self._squares(residuals)

        def derivative(function: Callable[[jax.Array], jax.Array]) -> Any:
            return lambda z: jax.jvp(function, (z,), (1 + 0 * z,))[1]

        slope = derivative(_RHO[self.name])
        curvature = jnp.maximum(slope(z) + 2 * z * derivative(slope)(z), jnp.finfo(z.dtype).eps)
        return jnp.where(matters, jnp.sqrt(curvature), 1)


def check(name: Any, scale: Any) -> Loss | None:
    """Return the loss that the options name, or None for plain squares."""
    scale = _checks.nonnegative("loss_scale", scale, strict=True)
    if name is None or (isinstance(name, str) and name == "linear"):
        return None
    if not isinstance(name, str) or name not in _RHO:
        raise ValueError(f"`loss` must be None or one of {['linear', *_RHO]}, got {name!r}.")
    return Loss(name, scale)
