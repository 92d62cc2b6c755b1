"""How much `spectral_lbfgs` spends on curvature: its rank, and when it refreshes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._objective.cost import MULTIPLY_ADD, Cost

# The default rank keeps the basis within this many numbers: 512 MiB in float64.
BASIS_BUDGET = 2**26

_MIN_RANK, _USUAL_RANK, _MAX_RANK = 24, 32, 128

# In the units of `Cost`.
_STEP_OVERHEAD = 1.5e4
_REFRESH_OVERHEAD = 5e4
_PASS = 0.15  # one number of the solver's own matrix-vector products

# The waits between refreshes, in multiples of a refresh's price. Between these limits, the run
# triples in length from one to the next.
_FIRST_WAIT, _SHORTEST_WAIT, _LONGEST_WAIT = 0.1, 0.7, 6.0
# No refresh while the steps that it would cost shrink the gradient this much by themselves.
_FAST = 1000.0


def _step_cost(cost: Cost, size: int, memory: int) -> float:
    return cost.gradient + _STEP_OVERHEAD + _PASS * (5 * memory + 20) * size


def _algebra_cost(size: int, rank: int) -> float:
    eigh = 1.2 * rank**2 * (rank + 100)
    return eigh if rank == size else 3 * eigh + 12 * MULTIPLY_ADD * size * rank**2


def _dual_cost(size: int, count: int) -> float:
    """Return the cost of two Newton steps on the dual of a composite step with so many factors."""
    return 2 * (_STEP_OVERHEAD + MULTIPLY_ADD * count**2 * (size + count) + 2 * count * size)


def default_rank(size: int, memory: int, cost: Cost | None) -> int:
    """Return the rank for n = size. Without a cost, it depends on the size alone."""
    if size <= _MAX_RANK:
        return size
    rank = _USUAL_RANK
    if cost is not None:
        # More where extra vectors are nearly free, as when the gradient waits on memory.
        rank = min(max(rank, int(7 * cost.gradient / max(cost.column, 1))), _MAX_RANK)
        # Fewer where the objective is so cheap that the linear algebra would dominate.
        while rank > _MIN_RANK and _algebra_cost(size, rank) > 3 * _step_cost(cost, size, memory):
            rank -= 1
    return min(rank - rank % 8, BASIS_BUDGET // size)


class Prices(NamedTuple):
    """What curvature costs, in steps of plain L-BFGS."""

    refresh: float
    use: float  # the extra cost of each step that applies it

    @property
    def worthwhile_gap(self) -> float:
        """The least λ₁/α that repays its use, as steps go with the root of the conditioning."""
        return 2 * (1 + self.use) ** 2


def prices(cost: Cost, size: int, rank: int, memory: int, has_prox: bool) -> Prices:
    """Return the prices for n = size."""
    refresh = 2 * cost.gradient + rank * cost.column + _algebra_cost(size, rank) + _REFRESH_OVERHEAD
    step = _step_cost(cost, size, memory)
    use = 4 * _PASS * rank * size
    if has_prox:
        plain, full = (_dual_cost(size, count + 2 * memory) for count in (0, rank))
        step, use = step + (plain + full) / 2, full - plain
    return Prices(refresh / step, use / step)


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


def consult(
    calendar: Calendar, count: jax.Array, grad_norm: jax.Array, price: float
) -> tuple[jax.Array, Calendar]:
    """Return whether to refresh now, at a price in steps, and the calendar afterwards."""
    shares = _FIRST_WAIT, _SHORTEST_WAIT, _LONGEST_WAIT
    first, shortest, longest = (max(3, round(share * price)) for share in shares)
    previous = calendar.previous
    wait = jnp.where(previous == 0, first, jnp.clip(2 * previous, shortest, longest))
    today = count >= previous + wait
    slow = grad_norm > calendar.level * _FAST ** (-wait.astype(grad_norm.dtype) / max(price, 3))
    return today & slow & (count >= calendar.resume), calendar._replace(
        previous=jnp.where(today, count, previous),
        level=jnp.where(today | (count == 0), grad_norm, calendar.level),
    )


def postpone(calendar: Calendar, count: jax.Array, flag: jax.Array) -> Calendar:
    """If a refresh found nothing to use, let the run grow fivefold before the next."""
    return calendar._replace(resume=jnp.where(flag, 5 * count, calendar.resume))
