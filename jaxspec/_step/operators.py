"""The prox operators and values of the built-in terms, on the user's pytree.

A value is NaN when the term's own numbers are invalid, which is how traced ones are caught.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxspec._linalg import vector
from jaxspec._objective.space import Params


def _real_dtype(leaf: jax.Array) -> Any:
    return jnp.finfo(leaf.dtype).dtype


def _per_leaf(name: str, option: Any, params: Params, dtype: Any = None) -> Params:
    """Return an option as one array per leaf of the params."""

    def fit(entry: Any, leaf: jax.Array) -> jax.Array:
        entry = jnp.asarray(entry, dtype or _real_dtype(leaf))
        jnp.broadcast_to(entry, leaf.shape)
        return entry

    if isinstance(params, jax.Array) and isinstance(option, list | tuple):
        option = jnp.asarray(option)
    try:
        return jax.tree.map(
            lambda entry, subtree: jax.tree.map(functools.partial(fit, entry), subtree),
            option,
            params,
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` of the prox has shapes {jax.tree.map(jnp.shape, option)}, which do not fit "
            f"the params' shapes {jax.tree.map(jnp.shape, params)}."
        ) from error


def _require_real(name: str, params: Params) -> None:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(params)):
        raise TypeError(f"The prox `{name}` needs real params: complex numbers have no order.")


def _if_valid(valid: jax.Array, value: Any, like: jax.Array) -> jax.Array:
    return jnp.where(jnp.all(valid), jnp.asarray(value, _real_dtype(like)), jnp.nan)


def _squares(leaf: jax.Array) -> jax.Array:
    return jnp.real(leaf * jnp.conj(leaf))


def _root(squares: jax.Array) -> jax.Array:
    """Return the square root, with the derivative 0 at zero."""
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def _shrink(leaf: jax.Array, sizes: jax.Array, threshold: jax.Array) -> jax.Array:
    """Take the threshold off each entry's size, to an exact zero at most."""
    kept = (sizes > threshold) | (threshold == 0)
    factor = jnp.where(kept, 1 - threshold / jnp.where(sizes > threshold, sizes, 1), 0)
    return leaf * factor.astype(leaf.dtype)


def zero(params: Params, *args: Any) -> float:
    """Return the value of a constraint on its domain."""
    return 0.0


def size_value(params: Params, size: Any) -> jax.Array:
    """Return the value of a ball or simplex on its domain."""
    return _if_valid(jnp.asarray(size) >= 0, 0, jax.tree.leaves(params)[0])


def elastic_prox(params: Params, step: jax.Array, l1: Any, l2: Any) -> Params:
    """Soft-threshold, then scale down."""

    def apply(leaf: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
        threshold = step * l1
        if jnp.iscomplexobj(leaf):
            leaf = _shrink(leaf, _root(_squares(leaf)), threshold)
        else:
            kept = jnp.abs(leaf) >= threshold
            leaf = jnp.where(kept, leaf - jnp.sign(leaf) * threshold, 0)
        return leaf / (1 + step * l2).astype(leaf.dtype)

    weights = _per_leaf("strength", l1, params), _per_leaf("l2", l2, params)
    return jax.tree.map(apply, params, *weights)


def elastic_value(params: Params, l1: Any, l2: Any) -> jax.Array:
    """Return Σ l1 |x| + ½ l2 |x|²."""

    def value(leaf: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
        sizes = _root(_squares(leaf)) if jnp.iscomplexobj(leaf) else jnp.sign(leaf) * leaf
        return _if_valid((l1 >= 0) & (l2 >= 0), jnp.sum(sizes * (l1 + l2 / 2 * sizes)), leaf)

    weights = _per_leaf("strength", l1, params), _per_leaf("l2", l2, params)
    return vector.total(jax.tree.map(value, params, *weights))


@functools.cache
def group_functions(axis: int | None) -> tuple[Callable[..., Params], Callable[..., jax.Array]]:
    """Return the prox and value of the group lasso. One pair an axis, so programs are reused."""

    def norms(leaf: jax.Array, labels: jax.Array | None) -> jax.Array:
        if labels is not None:
            labels = jnp.broadcast_to(labels, leaf.shape).ravel()
            return _root(jax.ops.segment_sum(_squares(leaf).ravel(), labels, leaf.size))
        if axis is not None and not -leaf.ndim <= axis < leaf.ndim:
            # A bias beside a matrix: each entry is its own group.
            if leaf.ndim > 1:
                raise ValueError(f"`axis` is {axis}, but a leaf has shape {leaf.shape}.")
            return _root(_squares(leaf))
        return _root(jnp.sum(_squares(leaf), axis, keepdims=True))

    def each_leaf(function: Any, params: Params, strength: Any, groups: Any) -> Params:
        options = [_per_leaf("strength", strength, params)]
        if groups is not None:
            options.append(_per_leaf("groups", groups, params, jnp.int32))
        return jax.tree.map(function, params, *options)

    def prox(params: Params, step: jax.Array, strength: Any, groups: Any) -> Params:
        def apply(leaf: jax.Array, strength: jax.Array, labels: Any = None) -> jax.Array:
            sizes = norms(leaf, labels)
            return _shrink(leaf, sizes if labels is None else sizes[labels], step * strength)

        return each_leaf(apply, params, strength, groups)

    def value(params: Params, strength: Any, groups: Any) -> jax.Array:
        def one(leaf: jax.Array, strength: jax.Array, labels: Any = None) -> jax.Array:
            return _if_valid(strength >= 0, strength * jnp.sum(norms(leaf, labels)), leaf)

        return vector.total(each_leaf(one, params, strength, groups))

    return prox, value


def box_prox(params: Params, step: jax.Array, lower: Any, upper: Any) -> Params:
    """Clip to the bounds."""
    _require_real("box", params)

    # Unlike `clip`, whose derivative on a bound is ½, this one's derivative is a projector.
    def clip(leaf: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return jnp.where(leaf < lower, lower, jnp.where(leaf > upper, upper, leaf))

    bounds = _per_leaf("lower", lower, params), _per_leaf("upper", upper, params)
    return jax.tree.map(clip, params, *bounds)


def box_value(params: Params, lower: Any, upper: Any) -> jax.Array:
    """Return the value of a box on its domain."""
    bounds = _per_leaf("lower", lower, params), _per_leaf("upper", upper, params)
    return vector.total(jax.tree.map(lambda x, a, b: _if_valid(a <= b, 0, x), params, *bounds))


def ball_prox(params: Params, step: jax.Array, radius: Any) -> Params:
    """Scale down to the radius."""
    length = _root(vector.total(jax.tree.map(lambda leaf: jnp.sum(_squares(leaf)), params)))
    # A few roundings short of the radius, so that rounding never lands outside it.
    radius = jnp.asarray(radius, length.dtype) * (1 - 2 * float(jnp.finfo(length.dtype).eps))
    factor = jnp.where(length > radius, radius / jnp.where(length > radius, length, 1), 1)
    return jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype), params)


def simplex_prox(params: Params, step: jax.Array, total: Any) -> Params:
    """Project onto the simplex."""
    _require_real("simplex", params)
    # optax's projection would serve, but for mixing dtypes, which strict promotion refuses.
    total = jnp.asarray(total, step.dtype)
    flat, unravel = ravel_pytree(params)
    # The projection ignores a common offset, which would otherwise swamp the entries.
    flat = flat - jax.lax.stop_gradient(jnp.max(flat))
    ordered = -jnp.sort(-jax.lax.stop_gradient(flat))
    levels = (jnp.cumsum(ordered) - total) / jnp.arange(1, flat.size + 1, dtype=flat.dtype)
    support = flat > jnp.max(levels)
    level = (jnp.sum(flat, where=support) - total) / jnp.sum(support, dtype=flat.dtype)
    return unravel(jnp.where(support, jnp.maximum(flat - level, 0), 0))
