"""Composite terms ψ, for minimising f + ψ. Pass one as `prox`.

A term acts on all leaves together. Where an argument may be given per leaf, it is a number, an
array that broadcasts against every leaf, or a pytree of those that is a prefix of the params.
Every number may be traced. One that is traced and invalid cannot be refused, and ends the solve
as `Status.NON_FINITE`.

Notes:
    - The params must be all float32 or all float64. Bounds and the simplex need real params.
    - `box`, `nonnegative`, `l1` and `elastic_net` are the fast terms. Under any other, and with
      complex params, a step solves a few linear systems of size k = rank + 2 · memory, each built
      in O(k²n). So give bounds as a `box`, and not as a `custom` clip.
    - The solver rescales real params under every built-in term, and under a `custom` projection
      that treats each entry by itself. Under any other, standardise your features, or the run may
      end `STALLED`.
    - `simplex`, and `group_lasso` with labels, gather sharded params.
"""

import itertools
from collections.abc import Callable
from typing import Any

import chex
import jax
import numpy as np

from jaxspec import _checks
from jaxspec._problem.terms import operators as _terms
from jaxspec._problem.terms import separable as _separable
from jaxspec._problem.terms.term import Term

__all__ = [
    "Term",
    "box",
    "custom",
    "elastic_net",
    "group_lasso",
    "l1",
    "l2_ball",
    "nonnegative",
    "simplex",
]


def l1(strength: chex.ArrayTree | float) -> Term:
    """ψ(x) = Σ strength · |x_i|.

    Args:
        strength: May be given per leaf. Zero leaves an intercept unpenalised.
    """
    return _elastic(_weights("strength", strength), 0.0)


def elastic_net(l1: chex.ArrayTree | float, l2: chex.ArrayTree | float) -> Term:
    """ψ(x) = Σ l1 · |x_i| + ½ · l2 · |x_i|².

    Args:
        l1: May be given per leaf.
        l2: May be given per leaf.
    """
    return _elastic(_weights("l1", l1), _weights("l2", l2))


def group_lasso(
    strength: chex.ArrayTree | float,
    *,
    axis: int | None = None,
    groups: chex.ArrayTree | None = None,
) -> Term:
    """ψ(x) = Σ strength · |x_G|, over groups G. By default each leaf is one group.

    Args:
        strength: A number, or one number per leaf.
        axis: Take norms along this axis of each leaf: with `axis=1`, a matrix's rows are groups.
        groups: Integer labels, given per leaf. The entries of a leaf that share a label form a
            group. The labels cannot be traced.
    """
    strength = _weights("strength", strength)
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(strength)):
        raise ValueError("`strength` of group_lasso must be a number, or one number per leaf.")
    if groups is None:
        return _built_in((strength, None), *_terms.group_functions(axis))
    if axis is not None:
        raise ValueError("Give group_lasso either `axis` or `groups`, not both.")
    if _checks.is_traced(groups):
        raise TypeError("`groups` cannot be traced: give the labels as a NumPy array.")
    return _built_in(
        (strength, jax.tree.map(_renumber, groups, is_leaf=lambda node: _is_list_of(int, node))),
        *_terms.group_functions(None),
    )


def nonnegative() -> Term:
    """Constrain every entry to x_i ≥ 0."""
    return box(0.0, np.inf)


def box(lower: chex.ArrayTree | float | None, upper: chex.ArrayTree | float | None) -> Term:
    """Constrain every entry to lower ≤ x_i ≤ upper.

    Args:
        lower: May be given per leaf. None or −inf means no bound.
        upper: May be given per leaf. None or inf means no bound.
    """
    lower, upper = _bound("lower", lower, -np.inf), _bound("upper", upper, np.inf)
    if not _checks.is_traced((lower, upper)):
        _check_order(lower, upper)
    return _built_in((lower, upper), _terms.box_prox, _terms.box_value, _separable.Box)


def l2_ball(radius: chex.Numeric = 1.0) -> Term:
    """Constrain the Euclidean norm of all the params to at most `radius`."""
    return _built_in((_checks.nonnegative("radius", radius),), _terms.ball_prox, _terms.size_value)


def simplex(*, total: chex.Numeric = 1.0) -> Term:
    """Constrain all the params to be non-negative and to sum to `total`."""
    return _built_in(
        (_checks.nonnegative("total", total, strict=True),), _terms.simplex_prox, _terms.size_value
    )


def custom(
    prox: Callable[..., Any], value: Callable[..., Any] | None = None, *, args: tuple[Any, ...] = ()
) -> Term:
    """Make a term of your own closed convex ψ. JAX must be able to differentiate both functions.

    Args:
        prox: `prox(params, step, *args)` returns argmin_y step · ψ(y) + ½|y − params|².
        value: `value(params, *args)` returns ψ where it is finite. Leave it out only if ψ is a
            constraint, and `prox` a projection.
        args: Data for both. New data here does not compile again, whereas a new closure does.
    """
    if not callable(prox) or not (value is None or callable(value)):
        raise TypeError(f"`prox` and `value` must be functions, got {prox!r} and {value!r}.")
    return Term(tuple(args), prox, _terms.zero if value is None else value)


def _built_in(
    args: tuple[Any, ...], prox: Callable[..., Any], value: Callable[..., Any], kind: Any = None
) -> Term:
    return Term(args, prox, value, _takes_steps=True, _separable=kind)


def _elastic(l1: Any, l2: Any) -> Term:
    return _built_in((l1, l2), _terms.elastic_prox, _terms.elastic_value, _separable.ElasticNet)


def _numbers(name: str, tree: Any, absent: float, valid: Callable[[Any], Any], wanted: str) -> Any:
    def check(leaf: Any) -> Any:
        if leaf is None:
            return absent
        if not _checks.is_traced(leaf):
            if np.asarray(leaf).dtype.kind not in "iuf":
                raise TypeError(f"`{name}` must hold real numbers, got {leaf!r}.")
            if not np.all(valid(np.asarray(leaf))):
                raise ValueError(f"`{name}` must be {wanted}, got {leaf}.")
        return float(leaf) if isinstance(leaf, int) else leaf

    return jax.tree.map(check, tree, is_leaf=lambda node: node is None)


def _weights(name: str, tree: Any) -> Any:
    return _numbers(name, tree, 0.0, lambda x: np.isfinite(x) & (x >= 0), "finite and non-negative")


def _bound(name: str, tree: Any, absent: float) -> Any:
    return _numbers(
        name, tree, absent, lambda x: ~np.isnan(x) & (x != -absent), f"finite or {absent}"
    )


def _check_order(lower: Any, upper: Any) -> None:
    if any(getattr(side, "ndim", 0) for side in (lower, upper)):
        # Beside an array, a list of numbers stands for an array too.
        lower, upper = (np.asarray(s) if _is_list_of(float, s) else s for s in (lower, upper))
    sides = [jax.tree.leaves_with_path(tree) for tree in (lower, upper)]
    for (first, low), (second, high) in itertools.product(*sides):
        # Two bounds meet on a leaf when the path of one begins the path of the other.
        meet = all(a == b for a, b in zip(first, second, strict=False))
        if meet and np.any(np.asarray(low) > np.asarray(high)):
            raise ValueError(f"The bounds are crossed: `lower` is {low} and `upper` is {high}.")


def _is_list_of(kind: type, node: Any) -> bool:
    return isinstance(node, list | tuple) and all(isinstance(item, kind) for item in node)


def _renumber(labels: Any) -> np.ndarray:
    """Return labels from 0 up, so that a leaf's size bounds them."""
    labels = np.asarray(labels)
    if labels.dtype.kind not in "iu":
        raise TypeError(f"`groups` must hold integer labels, got dtype {labels.dtype}.")
    return np.unique(labels, return_inverse=True)[1].reshape(labels.shape).astype(np.int32)
