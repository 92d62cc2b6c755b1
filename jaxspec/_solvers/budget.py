"""How much `spectral_lbfgs` spends on curvature: its memory, its rank, and when it refreshes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._objective.cost import MULTIPLY_ADD, Cost

# The default keeps its basis within this many numbers: 512 MiB in float64.
BASIS_BUDGET = 2**26
# It keeps its matrix within this many, 32 MiB, and so too any pairs beyond the usual number.
MEMORY_BUDGET = 2**22

USUAL_PAIRS, _SOME_PAIRS, _LONG_PAIRS, _MAX_PAIRS = 10, 32, 64, 200
_MIN_RANK, _USUAL_RANK, _MAX_RANK = 24, 32, 128

# In the units of `Cost`.
_STEP_OVERHEAD = 1.5e4
_REFRESH_OVERHEAD = 5e4
_NYSTROM_OVERHEAD = 2e5
_VECTOR_WORK = 10.0  # of a step, for each parameter
_PASS = 0.08  # one number of the solver's own matrix-vector products
_MATRIX_ENTRY = 0.35  # two products and an update

# A memory may cost about what the two loops of textbook L-BFGS do, plus a share of a gradient.
# So an easy problem, which gains nothing from it, loses little. Beside a very cheap gradient, it
# may cost only half as much as the rest of the step.
_ALLOWANCE, _GRADIENT_SHARE = 2.7e4, 0.05
# Where products are no bargain, the memory is all there is. A matrix also forgets nothing.
_PAIRS_SHARE, _MATRIX_SHARE = 0.1, 0.3
# A pair shows the curvature along one direction for the price of a step. A refresh is a bargain
# if it shows one for less than this share of that.
_BARGAIN = 0.6

# The waits between refreshes, in multiples of a refresh's price. Between these limits, the run
# triples in length from one to the next. A long memory gets longer to manage by itself.
_SHORTEST_WAIT, _PATIENT_WAIT, _LONGEST_WAIT = 0.5, 2.0, 6.0
# No refresh while the gradient shrinks this much within its price, or within the shortest wait.
_FAST = 1000.0
# A long memory deals with eigenvalues that stand out by less than this in a few steps.
_CLEAR_GAP = 10.0


class Plan(NamedTuple):
    """The sizes of a state."""

    rank: int
    pairs: int | None  # None stands for a dense matrix


def _memory_cost(size: int, pairs: int | None) -> float:
    """Return what the memory adds to a smooth step."""
    if pairs is None:
        return _MATRIX_ENTRY * size**2
    return _PASS * pairs * 5 * (size + pairs)


def _algebra_cost(size: int, rank: int) -> float:
    eigh = 0.3 * rank**2 * (rank + 120)
    nystrom = 2 * eigh + 20 * MULTIPLY_ADD * size * rank**2 + _NYSTROM_OVERHEAD
    return eigh if rank == size else nystrom


def _dual_cost(size: int, count: int) -> float:
    """Return the cost of two Newton steps on the dual of a composite step with so many factors."""
    return 2 * (_STEP_OVERHEAD + 2 * MULTIPLY_ADD * count**2 * (size + count) + count * size)


class Prices(NamedTuple):
    """What curvature costs, in steps."""

    refresh: float
    wait: float  # the shortest between refreshes
    worthwhile_gap: float  # the least λ₁/α that repays its use


def _is_long(size: int, pairs: int | None) -> bool:
    """Return whether a memory can hold all that a refresh would find."""
    return pairs is None or pairs >= min(size, _LONG_PAIRS)


def plain_step(cost: Cost, size: int) -> float:
    """Return the cost of a step that uses no curvature."""
    return cost.gradient + _STEP_OVERHEAD + _VECTOR_WORK * size


def _direction_price(cost: Cost, size: int, rank: int, step: float) -> float:
    """Return how many steps each direction of a refresh costs."""
    return (cost.column + _algebra_cost(size, rank) / max(rank, 1)) / step


def prices(cost: Cost, size: int, plan: Plan, has_prox: bool) -> Prices:
    """Return the prices for n = size."""
    rank, pairs = plan
    refresh = 2 * cost.gradient + rank * cost.column + _algebra_cost(size, rank) + _REFRESH_OVERHEAD
    step = plain_step(cost, size) + _memory_cost(size, pairs)
    use = 0 if pairs is None else 4 * _PASS * rank * size
    if has_prox:
        plain, full = (_dual_cost(size, count + 2 * (pairs or 0)) for count in (0, rank))
        step, use = step + (plain + full) / 2, full - plain
    price, adds_little = refresh / step, rank < size and _is_long(size, pairs)
    least = _PATIENT_WAIT if adds_little else _SHORTEST_WAIT
    # The dearer each direction is beside a pair, the longer the steps must have failed to do.
    dearness = _direction_price(cost, size, rank, step) / _BARGAIN
    share = min(max(dearness**2, least), _LONGEST_WAIT)
    # Steps go with the root of the conditioning.
    gap = max(2 * (1 + use / step) ** 2, _CLEAR_GAP if adds_little else 0)
    return Prices(price, share * price, gap)


def _default_rank(size: int, cost: Cost | None) -> int:
    if size <= _MAX_RANK:
        return size
    rank = _USUAL_RANK
    if cost is not None:
        # More where extra vectors are nearly free, as when the gradient waits on memory.
        rank = min(max(rank, int(7 * cost.gradient / max(cost.column, 1))), _MAX_RANK)
        # Fewer where the objective is so cheap that the linear algebra would dominate.
        while rank > _MIN_RANK and _algebra_cost(size, rank) > 3 * plain_step(cost, size):
            rank -= 1
    return min(rank - rank % 8, BASIS_BUDGET // size)


def _affordable_pairs(size: int, allowance: float, has_prox: bool) -> int:
    def price(pairs: int) -> float:
        if not has_prox:
            return _memory_cost(size, pairs)
        return _dual_cost(size, 2 * pairs) - _dual_cost(size, 2 * USUAL_PAIRS)

    most = min(size, _MAX_PAIRS, MEMORY_BUDGET // (2 * size))
    longer = [pairs for pairs in range(most, USUAL_PAIRS, -1) if price(pairs) <= allowance]
    return longer[0] if longer else USUAL_PAIRS


def default_plan(
    size: int, pairs: int | None, cost: Cost | None, has_prox: bool, wants_products: bool
) -> Plan:
    """Return the rank for n = size, and the memory too unless `pairs` names it.

    Without a cost, the gradient is taken to cost a few dozen microseconds.
    """
    rank, named = _default_rank(size, cost), pairs is not None
    dear = False
    if cost is not None and not (wants_products or has_prox):
        dear = _direction_price(cost, size, rank, plain_step(cost, size)) > _BARGAIN
    if pairs is None:
        gradient = _ALLOWANCE if cost is None else cost.gradient
        base = min(_ALLOWANCE, (_STEP_OVERHEAD + gradient) / 2)
        shares = (_PAIRS_SHARE, _MATRIX_SHARE) if dear else (_GRADIENT_SHARE,) * 2
        for_pairs, for_matrix = (base + share * gradient for share in shares)
        fits = size**2 <= MEMORY_BUDGET and _memory_cost(size, None) <= for_matrix
        if has_prox or not fits:  # A composite step needs its metric in factors.
            pairs = _affordable_pairs(size, for_pairs, has_prox)
            # A few more pairs than usual cost as much as they gain.
            pairs = pairs if has_prox or pairs >= _SOME_PAIRS else USUAL_PAIRS
    if dear and _is_long(size, pairs):
        # Products that would not pay are not compiled either, which halves the time for that.
        return Plan(0, pairs)
    if rank == size and not named:
        # The whole Hessian keeps more digits as eigenpairs than inside a matrix, and its refreshes
        # leave little for pairs to add.
        spare = 0 if cost is None or has_prox else _GRADIENT_SHARE * cost.gradient
        pairs = min(_affordable_pairs(size, spare, has_prox), _SOME_PAIRS)
    return Plan(rank, pairs)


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
    calendar: Calendar, count: jax.Array, grad_norm: jax.Array, prices: Prices
) -> tuple[jax.Array, Calendar]:
    """Return whether to refresh now, and the calendar afterwards."""
    price, previous = prices.refresh, calendar.previous
    shortest, longest = (max(3, round(wait)) for wait in (prices.wait, _LONGEST_WAIT * price))
    wait = jnp.clip(2 * previous, shortest, longest)
    today = count >= previous + wait
    periods = wait.astype(grad_norm.dtype) / max(price, shortest)
    slow = grad_norm > calendar.level * _FAST**-periods
    return today & slow & (count >= calendar.resume), calendar._replace(
        previous=jnp.where(today, count, previous),
        level=jnp.where(today | (count == 0), grad_norm, calendar.level),
    )


def postpone(calendar: Calendar, count: jax.Array, flag: jax.Array) -> Calendar:
    """If a refresh did not help, let the run grow fivefold before the next."""
    return calendar._replace(resume=jnp.where(flag, 5 * count, calendar.resume))
