"""Vectors: pytrees of real arrays that share one dtype."""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

Vector: TypeAlias = Any

add = optax.tree.add
sub = optax.tree.sub
size = optax.tree.size
zeros_like = optax.tree.zeros_like


def dtype(tree: Vector) -> Any:
    """Return the dtype of the leaves."""
    return jax.tree.leaves(tree)[0].dtype


def total(parts: Any) -> jax.Array:
    """Return the sum of a pytree's leaves, which have one shape."""
    return functools.reduce(jnp.add, jax.tree.leaves(parts))


def scale(factor: Any, tree: Vector) -> Vector:
    """Return factor · tree."""
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def add_scaled(base: Vector, factor: Any, other: Vector) -> Vector:
    """Return base + factor · other."""
    return jax.tree.map(lambda a, b: a + factor * b, base, other)


def dot(first: Vector, second: Vector) -> jax.Array:
    """Return the inner product."""
    return total(jax.tree.map(lambda a, b: jnp.sum(a * b), first, second))


def norm(tree: Vector) -> jax.Array:
    """Return the Euclidean norm, also where the squares would overflow or underflow.

    A gradient of 1e-23 in float32 would otherwise have norm zero, and pass any tolerance.
    """
    peak = functools.reduce(jnp.maximum, [jnp.max(jnp.abs(x)) for x in jax.tree.leaves(tree)])
    # The upper end keeps the reciprocal, which compilers like to form, a normal number.
    tiny = jnp.finfo(peak.dtype).tiny
    unit = jnp.clip(peak, tiny, 1 / tiny)
    scaled = jax.tree.map(lambda leaf: leaf / unit, tree)
    return unit * jnp.sqrt(dot(scaled, scaled))


def equal(first: Vector, second: Vector) -> jax.Array:
    """Return whether all entries agree."""
    same = jax.tree.map(lambda a, b: jnp.all(a == b), first, second)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(same))
