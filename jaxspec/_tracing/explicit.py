"""Arrays sharded along explicit mesh axes, which JAX refuses to reshape, sort or scatter."""

from typing import TypeVar

import jax
from jax.sharding import PartitionSpec

T = TypeVar("T")


def gathered(tree: T) -> T:
    """Return each leaf whole on every device."""

    def gather(leaf: jax.Array) -> jax.Array:
        sharding = jax.typeof(leaf).sharding
        return (
            jax.reshard(leaf, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else leaf
        )

    return jax.tree.map(gather, tree)


def sharded_like(tree: T, like: T) -> T:
    """Return each leaf sharded as another tree's is, which undoes `gathered`."""

    def scatter(leaf: jax.Array, like: jax.Array) -> jax.Array:
        sharding = jax.typeof(like).sharding
        return jax.reshard(leaf, sharding) if any(sharding.spec) else leaf

    return jax.tree.map(scatter, tree, like)
