"""Solver states on their way in and out: their checks, and the places of fixed leaves.

A stored state has floats in each fixed array's place, and the rank and the dtype that it would have
if those varied. The methods work on a state without them, so it is converted on the way in and out.
We store zeros there, but an older state may have learnt curvature in those entries.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.method import Method, State
from jaxspec._migrate import layout
from jaxspec._problem import parts
from jaxspec._problem.parts import Fixed, is_none
from jaxspec._problem.problem import Point
from jaxspec._problem.space import Params, Space
from jaxspec._tracing import manual


def encode(free: Params, fixed: Fixed) -> tuple[Space, Vector]:
    """Return the space of stored vectors, and the params' vector in it."""
    params = parts.merge(free, fixed, parts.as_floats)
    space = Space.of(params)
    return space, space.encode(params)


def widen(state: Any, wider: Any) -> Any:
    """Return a working state in a stored layout, padded with zeros."""

    def pad(leaf: Any, like: Any) -> Any:
        if leaf is None:
            return None if like is None else jnp.zeros_like(like)
        widths = [(0, wide - size) for wide, size in zip(like.shape, leaf.shape, strict=True)]
        leaf = leaf.astype(like.dtype)
        return leaf if leaf.shape == like.shape else jnp.pad(leaf, widths)

    return jax.tree.map(pad, state, wider, is_leaf=is_none)


def narrow(state: Any, first: Any, keep: tuple[str, ...] = ()) -> tuple[Any, jax.Array]:
    """Undo `widen`, given a first state in the working layout. Also return whether it was reset.

    A basis that reached into those places is no longer orthonormal without them. Such a state is
    reset to the first one, but for the fields to `keep`.
    """
    used = [jnp.array(False)]

    def cut(like: Any, leaf: Any) -> Any:
        if like is None:
            used.extend(jnp.any(part != 0) for part in jax.tree.leaves(leaf))
            return None
        return leaf[tuple(map(slice, like.shape))].astype(like.dtype)

    state, reset = jax.tree.map(cut, first, state, is_leaf=is_none), jnp.any(jnp.stack(used))
    first = first._replace(**{name: getattr(state, name) for name in keep})
    return lanes.select(reset, first, state), reset


def _describe(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)


def same_layout(first: Any, second: Any) -> bool:
    """Return whether two pytrees of arrays have one structure, and the same shapes and dtypes."""
    return bool(jax.tree.flatten(_describe(first)) == jax.tree.flatten(_describe(second)))


def check_is_state(state: State) -> None:
    """Refuse what is no solver's state."""
    if not isinstance(getattr(state, "point", None), Point):
        raise TypeError(
            f"`state` must come from a solver's init or update, or a Result; got "
            f"{type(state).__name__}. The order of the arguments is update(state, params, *args)."
        )


def _check_state(method: Method, state: State, x: Vector, has_prox: bool) -> State:
    """Return the state as JAX arrays if the method could have made it for this vector."""
    state = jax.tree.map(jnp.asarray, state)
    if not same_layout(state.point.x, x):
        raise ValueError(
            f"`state` was made for other params: {_describe(state.point.x)}, not {_describe(x)}."
        )
    if not same_layout(state, jax.eval_shape(lambda: blank(method, x, has_prox, state))):
        raise ValueError(
            "`state` was made by another solver, or with another rank, memory, rule or prox."
        )
    return state


def blank(method: Method, x: Vector, has_prox: bool, like: State) -> State:
    """Return a first stored state for this vector, at a point where nothing is known."""
    zero, zeros = jnp.zeros((), vector.dtype(x)), vector.zeros_like(x)
    point = Point(x, zero, zeros, zeros if has_prox else None, zero, zero)
    return layout.first(method, point, like)


def load(
    method: Method, state: State, free: Params, fixed: Fixed, has_prox: bool
) -> tuple[State, Any]:
    """Return a checked state for the free params, and whether the fixed arrays have changed."""
    x = encode(free, fixed)[1]
    state = manual.vary_alike(_check_state(method, state, x, has_prox), free)
    if fixed is None:
        return state, False
    first = blank(method, Space.of(free).encode(free), has_prox, state)
    position = parts.drop(state.point.x, fixed)
    changed = ~vector.equal(state.point.x, _with_fixed(position, fixed, x))
    state = state._replace(point=state.point._replace(x=position))
    state, reset = narrow(state, first, keep=("tally", "point"))
    return state, changed | reset


def store(method: Method, state: State, free: Params, fixed: Fixed, like: State) -> State:
    """Undo `load`. `like` is the state that was loaded, if any."""
    if fixed is None:
        return state
    x = encode(free, fixed)[1]
    like = state if like is None else like
    state = widen(state, blank(method, x, state.point.subgradient is not None, like))
    # The point holds the fixed arrays, so that `update` can tell when they change.
    position = _with_fixed(state.point.x, fixed, x)
    return state._replace(point=state.point._replace(x=position))


def _with_fixed(x: Vector, fixed: Fixed, encoded: Vector) -> Vector:
    return jax.tree.map(
        lambda held, own, other: own if held is None else other, fixed, x, encoded, is_leaf=is_none
    )
