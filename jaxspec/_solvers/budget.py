"""How much `spectral_lbfgs` spends on curvature: its rank, and when it refreshes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._objective.cost import MULTIPLY_ADD, Cost

# The default rank keeps the basis within this many numbers: 512 MiB in float64.
BASIS_BUDGET = 2**26

_USUAL_RANK = 32
_MAX_RANK = 128
_STEP_OVERHEAD = 8e3  # in the units of `Cost`
_REFRESH_OVERHEAD = 3e4
_PASS = 0.15  # one number of the solver's own matrix-vector products


def _step_cost(cost: Cost, size: int, memory: int) -> float:
    return cost.gradient + _STEP_OVERHEAD + _PASS * (5 * memory + 20) * size


def default_rank(size: int, memory: int, cost: Cost | None) -> int:
    """Return the rank for n = size. Without a cost, it depends on the size alone."""
    rank = float(_USUAL_RANK)
    if cost is not None:
        # More where extra vectors are nearly free, as when the gradient waits on memory.
        rank = min(max(rank, 8 * cost.gradient / max(cost.column, 1)), _MAX_RANK)
        # Fewer where applying the preconditioner would cost more than half the rest of a step.
        rank = min(rank, max(8, _step_cost(cost, size, memory) / (8 * _PASS * size)))
    # The whole Hessian is worth more than its extra vectors cost.
    if size <= min(3.2 * rank, _MAX_RANK):
        return size
    return min(int(rank), BASIS_BUDGET // size)


def refresh_cost(cost: Cost, size: int, rank: int, memory: int) -> float:
    """Return how many steps cost as much as one refresh."""
    eigh = 1.2 * rank**2 * (rank + 100)
    algebra = eigh if rank == size else 2 * eigh + 6 * MULTIPLY_ADD * size * rank**2
    refresh = 2 * cost.gradient + rank * cost.column + algebra + _REFRESH_OVERHEAD
    return refresh / _step_cost(cost, size, memory)


class Calendar(NamedTuple):
    """When a refresh is next considered.

    The dates depend on the step count alone, so the lanes of a `vmap` refresh together.
    """

    previous: jax.Array  # the last date
    level: jax.Array  # the gradient norm then
    resume: jax.Array  # no refresh before this step


def start(dtype: jnp.dtype) -> Calendar:
    """Return the calendar before the first step."""
    return Calendar(jnp.int32(0), jnp.zeros((), dtype), jnp.int32(0))


FIRST, LOW, HIGH, GAIN = 0.5, 1.0, 4.0, 1000.0


def consult(
    calendar: Calendar, count: jax.Array, grad_norm: jax.Array, price: float
) -> tuple[jax.Array, Calendar]:
    """Return whether to refresh now, at a price in steps, and the calendar afterwards."""
    first, shortest, longest = (max(3, round(share * price)) for share in (FIRST, LOW, HIGH))
    previous = calendar.previous
    wait = jnp.where(previous == 0, first, jnp.clip(previous // 2, shortest, longest))
    today = count >= previous + wait
    # No refresh while the steps that it would cost gain this much by themselves.
    slow = grad_norm > calendar.level * GAIN ** (-wait.astype(grad_norm.dtype) / max(price, 3))
    return today & slow & (count >= calendar.resume), calendar._replace(
        previous=jnp.where(today, count, previous),
        level=jnp.where(today | (count == 0), grad_norm, calendar.level),
    )


def postpone(calendar: Calendar, count: jax.Array, flag: jax.Array) -> Calendar:
    """If a refresh found nothing to use, let the run treble in length before the next."""
    return calendar._replace(resume=jnp.where(flag, 3 * count, calendar.resume))
