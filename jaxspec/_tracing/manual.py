"""Inside `jax.shard_map`, where each array's type names the mesh axes along which it may vary.

A loop's carry must keep its type. So where each device has a problem of its own, everything that
the library carries is marked as varying, constants included.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")

# Copies agree to within this share. Their mean over the devices rounds, so it cannot be zero.
_COPY_TOLERANCE = 1e-5


def is_active() -> bool:
    """Return whether a `shard_map` encloses this call."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes(*trees: Any) -> frozenset[Any]:
    """Return the axes along which any leaf varies."""
    if not is_active():
        return frozenset()
    traced = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(of_type(jax.typeof(leaf)) for leaf in traced))


def of_type(aval: Any) -> frozenset[Any]:
    """Return the axes along which an array of this type varies."""
    return aval.manual_axis_type.varying


def _ordered(names: frozenset[Any]) -> tuple[Any, ...]:
    return tuple(name for name in jax.sharding.get_abstract_mesh().axis_names if name in names)


def vary(tree: T, names: frozenset[Any]) -> T:
    """Mark each leaf as varying along these axes."""

    def mark(leaf: Any) -> Any:
        missing = _ordered(names - axes(leaf))
        return jax.lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if names else tree


def vary_alike(tree: T, *others: Any) -> T:
    """Mark each leaf as varying wherever any leaf of the tree, or of the others, does."""
    return vary(tree, axes(tree, others))


def replicated(tree: T, names: frozenset[Any]) -> T:
    """Return values that are the same on all devices, marked as varying only along these axes."""

    def combine(leaf: Any) -> Any:
        if not (extra := _ordered(axes(leaf) - names)):
            return leaf
        # The mean is its own transpose, which a symmetric solve relies on.
        reduce = jax.lax.pmean if jnp.issubdtype(leaf.dtype, jnp.inexact) else jax.lax.pmax
        return reduce(leaf, extra)

    return jax.tree.map(combine, tree)


def averaged_over_copies(function: Callable[[T], jax.Array], x: T) -> Callable[[T], jax.Array]:
    """Return a loss whose gradient is the whole one, though JAX does not know that x is replicated.

    That is so under `pmap`, or `shard_map` without `check_vma`. The gradient of a `pmean` is then
    each device's own, and devices that take different steps wait for each other for ever. If x does
    differ between the devices, the loss is NaN.
    """
    manual_axes = jax.sharding.get_abstract_mesh().manual_axes
    untracked = [name for name in manual_axes if not axes(jax.lax.axis_index(name))]
    if not untracked:
        return function
    # The axes that the tangents cross are those over which something that depends on x is summed.
    try:
        pullback = jax.vjp(function, x)[1]
        effects = jax.make_jaxpr(pullback)(jax.eval_shape(function, x)).effects
    except ValueError:  # It has no reverse mode.
        return function
    crossed = {getattr(effect, "name", None) for effect in effects}
    if not (names := tuple(name for name in untracked if name in crossed)):
        return function

    def averaged(x: T) -> jax.Array:
        mean = jax.lax.pmean(x, names)
        same = jax.tree.map(lambda a, b: jnp.all(abs(a - b) <= _COPY_TOLERANCE * abs(b)), x, mean)
        loss = jnp.where(jnp.all(jnp.stack(jax.tree.leaves(same))), function(mean), jnp.nan)
        return jax.lax.pmean(loss, names)

    return averaged
