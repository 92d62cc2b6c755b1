"""Control flow that stays cheap under `vmap`.

A lane is one element of a `vmap`'s batch: one problem. Without `vmap` there is a single lane.

A `while_loop` whose predicate is batched copies its whole carry on every trip, and a batched
`cond` runs both branches. Here a predicate is reduced over the lanes first, so code runs only when
some lane needs it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxspec._linalg.packing import Packed
from jaxspec._tracing import manual

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def highest(value: jax.Array) -> jax.Array:
    """Return the largest value of a scalar ≥ 0 in any lane of any enclosing `vmap`."""
    return value


@highest.def_vmap
def _highest_batched(size: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    zero = jnp.zeros((), value.dtype)
    # XLA can crash on a maximum over no lanes inside another batch.
    return zero if size == 0 else highest(jnp.max(value, initial=zero)), False


def any_lane(flag: jax.Array) -> jax.Array:
    """Return whether the flag is set in any lane."""
    return highest(flag)


@jax.custom_batching.custom_vmap
def false_in_each(arrays: Any) -> jax.Array:
    """Return False, with a lane axis for each `vmap` that gives one to any of the arrays."""
    return jnp.array(False)


@false_in_each.def_vmap
def _false_batched(size: int, batched: list[Any], arrays: Any) -> tuple[jax.Array, bool]:
    return jnp.broadcast_to(false_in_each(arrays), size), True


def select(flag: jax.Array, chosen: T, otherwise: T) -> T:
    """Choose between two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def once(*flags: jax.Array) -> tuple[jax.Array, ...]:
    """Return the flags, computed once rather than again inside each kernel that reads them."""
    return tuple(jax.lax.optimization_barrier(jnp.stack(flags)))


def loop(going: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """Repeat the body while any lane is going. The body must leave the other lanes as they are."""
    return loop_packed(going, body, Packed.of(manual.vary_alike(start))).unpacked()


def loop_packed(
    going: Callable[[T], jax.Array], body: Callable[[T], T], start: Packed[T]
) -> Packed[T]:
    """Like `loop`, for a carry that is packed already, and stays so."""
    varying = manual.axes(start)
    return jax.lax.while_loop(
        lambda carry: any_lane(going(carry.unpacked())),
        lambda carry: Packed.of(manual.vary(body(carry.unpacked()), varying), carry),
        manual.vary(start, varying),
    )


@jax.custom_batching.custom_vmap
def _if_going(flag: jax.Array, new: Any, old: Any) -> Any:
    """Like `select` in a loop's body, where without lanes the flag is set and no copy is needed."""
    return new


@_if_going.def_vmap
def _if_going_batched(size: int, batched: list[Any], flag: jax.Array, new: Any, old: Any) -> Any:
    axes = tuple(jax.tree.map(lambda each: 0 if each else None, part) for part in batched)
    if batched[0]:
        chosen = jax.vmap(select, axes)(flag, new, old)
    else:  # An outer `vmap` may yet select between the two, so they need the same shapes.
        chosen = _if_going(flag, *jax.vmap(lambda *pair: pair, axes[1:])(new, old))
    return chosen, jax.tree.map(lambda _: True, new)


def repeat(going: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """Like `loop`, for a body that need not look after the lanes that have ended."""
    return loop(going, lambda carry: _if_going(going(carry), body(carry), carry), start)


def branch(flag: jax.Array, if_any: Callable[[], T], if_none: Callable[[], T]) -> T:
    """Return `if_any()` in all lanes if the flag is set in any, and otherwise `if_none()`."""
    varying = manual.axes(flag)
    return jax.lax.cond(
        any_lane(flag),
        lambda: manual.vary(if_any(), varying),
        lambda: manual.vary(if_none(), varying),
    )


def when(flag: jax.Array, change: Callable[[T], T], value: T) -> T:
    """Return `change(value)` where the flag is set, at no cost if it is set in no lane."""
    flag, value = manual.vary_alike((flag, value))
    return when_any(flag, lambda value: select(flag, change(value), value), value)


def when_any(flag: jax.Array, change: Callable[[T], T], value: T) -> T:
    """Return `change(value)` in all lanes if the flag is set in any, and otherwise the value."""

    def changed(packed: Packed[T]) -> Packed[T]:
        return Packed.of(change(packed.unpacked()), packed)

    def trip(carry: tuple[jax.Array, Packed[T]]) -> tuple[jax.Array, Packed[T]]:
        # The `cond` keeps the compiler from hoisting part of the change out of the loop.
        needed, packed = carry
        return jnp.zeros_like(needed), jax.lax.cond(needed, changed, lambda same: same, packed)

    # Zero or one trips: unlike a `cond` alone, a loop that does not run copies nothing.
    start = any_lane(flag), Packed.of(value)
    return jax.lax.while_loop(lambda carry: carry[0], trip, start)[1].unpacked()
