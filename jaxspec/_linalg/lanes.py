"""Control flow that stays cheap under `vmap`.

A `while_loop` whose predicate is batched copies its whole carry on every trip, and a batched
`cond` runs both branches. Here a predicate is reduced over the lanes first, so code runs only when
some lane needs it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def highest(value: jax.Array) -> jax.Array:
    """Return the largest value of a scalar ≥ 0 in any lane of any enclosing `vmap`."""
    return value


@highest.def_vmap
def _highest_batched(size: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return highest(jnp.max(value, initial=jnp.zeros((), value.dtype))), False


def any_lane(flag: jax.Array) -> jax.Array:
    """Return whether the flag is set in any lane."""
    return highest(flag)


def select(flag: jax.Array, chosen: T, otherwise: T) -> T:
    """Choose between two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def when(flag: jax.Array, change: Callable[[T], T], value: T) -> T:
    """Return `change(value)` where the flag is set, at no cost if it is set in no lane."""
    # Zero or one trips: unlike `cond`, a loop that does not run leaves its buffers in place.
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), select(flag, change(carry[1]), carry[1])),
        (any_lane(flag), value),
    )[1]
