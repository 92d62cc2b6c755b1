"""Composite terms ψ, written apart from the library so that the harness can judge it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxspec


class L1(NamedTuple):
    """ψ(x) = strength · |x|₁."""

    strength: float

    def value(self, x: jax.Array) -> jax.Array:
        return self.strength * jnp.sum(jnp.abs(x))

    def prox(self, x: jax.Array, step: float) -> jax.Array:
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * self.strength, 0)

    def least_subgradient(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        """Return the shortest vector in ``grad + ∂ψ(x)``."""
        at_zero = grad - np.clip(grad, -self.strength, self.strength)
        return np.where(x == 0, at_zero, grad + self.strength * np.sign(x))

    def for_jaxspec(self) -> Any:
        return jaxspec.prox.l1(self.strength)


class Box(NamedTuple):
    """ψ is 0 where every coordinate lies in [lower, upper], and infinite elsewhere."""

    lower: Any
    upper: Any

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.where(jnp.all((self.lower <= x) & (x <= self.upper)), 0.0, jnp.inf)

    def least_subgradient(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        """Return the shortest vector in ``grad + ∂ψ(x)``."""
        blocked = np.where(grad > 0, x <= self.lower, x >= self.upper)
        return np.where(blocked, 0, grad)

    def for_jaxspec(self) -> Any:
        return jaxspec.prox.box(self.lower, self.upper)


Term = L1 | Box
