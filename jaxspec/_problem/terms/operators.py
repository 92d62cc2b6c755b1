"""The prox operators and values of the built-in terms, on the user's pytree.

A prox takes one step for all entries, or a pytree of steps shaped like the params.
A value is NaN when the term's own numbers are invalid, which is how traced ones are caught.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxspec._linalg import lanes, vector
from jaxspec._problem.space import Params
from jaxspec._tracing import explicit

_MAX_SECULAR_STEPS = 40  # Newton's method needs a few, and more where the steps span many decades


def is_number(step: Any) -> bool:
    """Return whether a prox's step is one number for all entries."""
    return isinstance(step, jax.Array) and step.ndim == 0


def step_per_leaf(step: Any, params: Params) -> Params:
    """Return a prox's step as one array per leaf."""
    return jax.tree.map(lambda _: step, params) if is_number(step) else step


def _real_dtype(leaf: jax.Array) -> Any:
    return jnp.finfo(leaf.dtype).dtype


def _like_sequence(items: Any, sequence: Any) -> Any:
    """Return the items in a list, a tuple or a named tuple like this one."""
    return getattr(sequence, "_make", type(sequence))(items)


def _per_leaf(name: str, option: Any, params: Params, dtype: Any = None) -> Params:
    """Return an option as one array per leaf of the params."""

    def fit(entry: Any, leaf: jax.Array) -> jax.Array:
        entry = jnp.asarray(entry, dtype or _real_dtype(leaf))
        jnp.broadcast_to(entry, leaf.shape)
        return entry

    if isinstance(params, jax.Array | jax.ShapeDtypeStruct) and isinstance(option, list | tuple):
        option = jnp.asarray(option)

    def spread(entry: Any, subtree: Params) -> Params:
        try:
            return jax.tree.map(functools.partial(fit, entry), subtree)
        except ValueError:  # An array may also have one entry for each item of a list.
            if not (isinstance(subtree, list | tuple) and jnp.shape(entry)[:1] == (len(subtree),)):
                raise
            return jax.tree.map(spread, _like_sequence(list(entry), subtree), subtree)

    if isinstance(params, list | tuple) and isinstance(option, list | tuple):
        option = _like_sequence(option, params) if len(option) == len(params) else option
    try:
        return jax.tree.map(spread, option, params)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` of the prox has shapes {jax.tree.map(jnp.shape, option)}, which do not fit "
            f"the params' shapes {jax.tree.map(jnp.shape, params)}."
        ) from error


def per_entry(name: str, option: Any, params: Params) -> Params:
    """Return an option with the shapes of the params."""
    leaves = _per_leaf(name, option, params)
    return jax.tree.map(lambda entry, leaf: jnp.broadcast_to(entry, leaf.shape), leaves, params)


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


def _secular_root(
    squares: Callable[[jax.Array], jax.Array], start: jax.Array, needed: jax.Array
) -> jax.Array:
    """Solve squares(r) = Σ (c_i / (a_i + b_i r))² = 1, entry by entry of r, from a lower bound.

    One over its square root is concave and nearly linear in r, so Newton's method climbs to the
    root without overshooting, and in one step if all a_i / b_i agree. Where not needed, r is 1.
    """
    close = 4 * float(jnp.finfo(start.dtype).eps)

    def excess(root: jax.Array) -> jax.Array:
        return jnp.where(needed, jax.lax.rsqrt(jnp.where(needed, squares(root), 1)), root) - 1

    def newton(function: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
        def improve(carry: Any) -> Any:
            root, _, steps = carry
            value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
            return (
                jnp.where(value < 0, root - value / slope, root),
                jnp.any(value < -close),
                steps + 1,
            )

        first = start, jnp.any(needed), jnp.int32(0)
        return lanes.repeat(lambda c: c[1] & (c[2] < _MAX_SECULAR_STEPS), improve, first)[0]

    start = jax.lax.stop_gradient(jnp.where(needed, start, 1))
    return jax.lax.custom_root(excess, start, newton, lambda f, y: y / f(jnp.ones_like(y)))


def zero(params: Params, *args: Any) -> float:
    """Return the value of a constraint on its domain."""
    return 0.0


def size_value(params: Params, size: Any) -> jax.Array:
    """Return the value of a ball or simplex on its domain."""
    return _if_valid(jnp.asarray(size) >= 0, 0, jax.tree.leaves(params)[0])


def elastic_prox(params: Params, step: Any, l1: Any, l2: Any) -> Params:
    """Soft-threshold, then scale down."""

    def apply(leaf: jax.Array, step: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
        threshold = step * l1
        if jnp.iscomplexobj(leaf):
            leaf = _shrink(leaf, _root(_squares(leaf)), threshold)
        else:
            kept = jnp.abs(leaf) >= threshold
            leaf = jnp.where(kept, leaf - jnp.sign(leaf) * threshold, 0)
        return leaf / (1 + step * l2).astype(leaf.dtype)

    weights = _per_leaf("strength", l1, params), _per_leaf("l2", l2, params)
    return jax.tree.map(apply, params, step_per_leaf(step, params), *weights)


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

    def over_groups(entries: jax.Array, labels: Any, *, largest: bool = False) -> jax.Array:
        """Return each group's sum, or its largest entry."""
        if labels is not None:
            reduce = jax.ops.segment_max if largest else jax.ops.segment_sum
            entries, labels = explicit.gathered((entries, labels))
            labels = jnp.broadcast_to(labels, entries.shape).ravel()
            return reduce(entries.ravel(), labels, entries.size)
        if axis is not None and not -entries.ndim <= axis < entries.ndim:
            # A bias beside a matrix: each entry is its own group.
            if entries.ndim > 1:
                raise ValueError(f"`axis` is {axis}, but a leaf has shape {entries.shape}.")
            return entries
        if largest:
            return jnp.max(entries, axis, keepdims=True, initial=-jnp.inf)
        return jnp.sum(entries, axis, keepdims=True)

    def of_entries(by_group: jax.Array, labels: Any) -> jax.Array:
        return by_group if labels is None else by_group[labels]

    def norms(leaf: jax.Array, labels: Any) -> jax.Array:
        return _root(over_groups(_squares(leaf), labels))

    def shrink_unevenly(leaf: jax.Array, thresholds: jax.Array, labels: Any) -> jax.Array:
        """Return leaf · r / (r + thresholds), with r the norm of each group of the answer."""
        penalised = thresholds > 0
        thresholds = jnp.where(penalised, thresholds, 1)

        def squares(sizes: Any) -> jax.Array:
            return over_groups((leaf / (thresholds + of_entries(sizes, labels))) ** 2, labels)

        start = jnp.maximum(over_groups(abs(leaf) - thresholds, labels, largest=True), 0)
        kept = (start > 0) | (squares(jnp.zeros_like(start)) > 1)
        sizes = of_entries(jnp.where(kept, _secular_root(squares, start, kept), 0), labels)
        return jnp.where(penalised, leaf * (sizes / (sizes + thresholds)), leaf)

    def options(params: Params, strength: Any, groups: Any) -> list[Params]:
        labels = [] if groups is None else [_per_leaf("groups", groups, params, jnp.int32)]
        return [_per_leaf("strength", strength, params), *labels]

    def prox(params: Params, step: Any, strength: Any, groups: Any) -> Params:
        def apply(leaf: jax.Array, step: jax.Array, strength: jax.Array, labels: Any = None) -> Any:
            if not is_number(step):
                return shrink_unevenly(leaf, step * strength, labels)
            return _shrink(leaf, of_entries(norms(leaf, labels), labels), step * strength)

        steps = step_per_leaf(step, params)
        return jax.tree.map(apply, params, steps, *options(params, strength, groups))

    def value(params: Params, strength: Any, groups: Any) -> jax.Array:
        def one(leaf: jax.Array, strength: jax.Array, labels: Any = None) -> jax.Array:
            return _if_valid(strength >= 0, strength * jnp.sum(norms(leaf, labels)), leaf)

        return vector.total(jax.tree.map(one, params, *options(params, strength, groups)))

    return prox, value


def box_prox(params: Params, step: Any, lower: Any, upper: Any) -> Params:
    """Clip to the bounds."""
    _require_real("box", params)

    # Unlike `clip`, whose derivative on a bound is ½, this one's derivative is a projector.
    def clip(leaf: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        # Between equal bounds an entry is held even if nothing pushes it against them.
        below = (leaf < lower) | (lower == upper)
        return jnp.where(leaf > upper, upper, jnp.where(below, lower, leaf))

    bounds = _per_leaf("lower", lower, params), _per_leaf("upper", upper, params)
    return jax.tree.map(clip, params, *bounds)


def box_value(params: Params, lower: Any, upper: Any) -> jax.Array:
    """Return the value of a box on its domain."""
    bounds = _per_leaf("lower", lower, params), _per_leaf("upper", upper, params)
    return vector.total(jax.tree.map(lambda x, a, b: _if_valid(a <= b, 0, x), params, *bounds))


def _sum_of_squares(params: Params) -> jax.Array:
    return vector.total(jax.tree.map(lambda leaf: jnp.sum(_squares(leaf)), params))


def ball_prox(params: Params, step: Any, radius: Any) -> Params:
    """Scale down to the radius: each entry by 1 + μ · step, for the one μ that reaches it."""
    length = _root(_sum_of_squares(params))
    # A few roundings short of the radius, so that rounding never lands outside it.
    radius = jnp.asarray(radius, length.dtype) * (1 - 2 * float(jnp.finfo(length.dtype).eps))
    outside = length > radius
    if not is_number(step):
        unit = jnp.where(outside & (radius > 0), radius, 1)

        def shrunk(multiplier: jax.Array) -> Params:
            return jax.tree.map(lambda leaf, t: leaf / (1 + multiplier * t), params, step)

        starts = jax.tree.map(
            lambda x, t: jnp.max((abs(x) / unit - 1) / t, initial=0), params, step
        )
        multiplier = _secular_root(
            lambda multiplier: _sum_of_squares(vector.scale(1 / unit, shrunk(multiplier))),
            vector.largest(starts),
            outside,
        )
        params = shrunk(jnp.where(outside, multiplier, 0))
        length = _root(_sum_of_squares(params))
    factor = jnp.where(outside, radius / jnp.where(outside, length, 1), 1)
    return jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype), params)


def simplex_prox(params: Params, step: Any, total: Any) -> Params:
    """Project onto the simplex: take μ · step off each entry, for the μ that leaves the total."""
    _require_real("simplex", params)
    # optax's projection would serve for one step, but for mixing dtypes, which strict promotion
    # refuses.
    flat, unravel = ravel_pytree(explicit.gathered(params))
    total = jnp.asarray(total, flat.dtype)
    steps = jnp.ones_like(flat) if is_number(step) else ravel_pytree(explicit.gathered(step))[0]

    def level(flat: jax.Array, support: jax.Array) -> jax.Array:
        return (jnp.sum(flat, where=support) - total) / jnp.sum(steps, where=support)

    fixed, weights = jax.lax.stop_gradient((flat, steps))
    # The projection ignores a common offset, which would otherwise swamp the entries. With steps
    # of many sizes, taking it off would do the swamping.
    offset = jnp.max(fixed) if is_number(step) else 0
    flat, fixed = flat - offset, fixed - offset
    order = jnp.argsort(-fixed / weights)
    levels = (jnp.cumsum(fixed[order]) - total) / jnp.cumsum(weights[order])
    support = (fixed / weights > jnp.max(levels)).at[order[0]].set(True)
    # The second pass takes out the rounding error of the first.
    for _ in range(2):
        flat = flat - level(flat, support) * steps
    return explicit.sharded_like(unravel(jnp.where(support & (flat >= 0), flat, 0)), params)
