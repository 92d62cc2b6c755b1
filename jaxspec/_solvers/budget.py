"""The default rank and memory of `spectral_lbfgs`: as much of each as pays beside a gradient."""

from jaxspec._objective.cost import Cost
from jaxspec._solvers import prices, schedule
from jaxspec._solvers.prices import Plan

Calendar = schedule.RefreshSchedule  # Pickled states know the class by this name.

# The default keeps its basis within this many numbers: 512 MiB in float64.
BASIS_BUDGET = 2**26
# It keeps its matrix within this many, 32 MiB, and so too any pairs beyond the usual number.
MEMORY_BUDGET = 2**22

USUAL_PAIRS = 10  # as in other L-BFGS codes
# Between the usual number and the first of these, more pairs cost as much as they gain. Above the
# second, the update of R⁻¹ begins to outweigh the passes over the pairs.
_SOME_PAIRS, _MAX_PAIRS = 32, 200
# A rank below the first misses the outliers of common problems. Above the last, the decompositions
# take milliseconds. A multiple of `_RANK_STEP` fills a CPU's vector registers.
_MIN_RANK, _USUAL_RANK, _MAX_RANK, _RANK_STEP = 24, 32, 128, 8
# The rank grows until its products cost this many gradients, and shrinks until its linear algebra
# costs this many steps.
_PRODUCTS_ALLOWANCE, _ALGEBRA_ALLOWANCE = 7, 3

# A memory may cost about what the two loops of textbook L-BFGS do, plus a share of a gradient.
# So an easy problem, which gains nothing from it, loses little. Beside a very cheap gradient, it
# may cost only half as much as the rest of the step.
_ALLOWANCE, _GRADIENT_SHARE = 2.7e4, 0.05
# Where products do not pay, the memory is all there is, and gets more. A matrix forgets nothing.
_PAIRS_SHARE, _MATRIX_SHARE = 0.1, 0.3


def _default_rank(size: int, cost: Cost | None) -> int:
    if size <= _MAX_RANK:
        return size
    rank = _USUAL_RANK
    if cost is not None:
        # More where extra vectors are nearly free, as when the gradient waits on memory.
        affordable = int(_PRODUCTS_ALLOWANCE * cost.gradient / max(cost.column, 1))
        rank = min(max(rank, affordable), _MAX_RANK)
        # Fewer where the objective is so cheap that the linear algebra would dominate.
        allowance = _ALGEBRA_ALLOWANCE * prices.plain_step(cost, size)
        while rank > _MIN_RANK and prices.algebra(size, rank) > allowance:
            rank -= 1
    return min(rank - rank % _RANK_STEP, BASIS_BUDGET // size)


def _affordable_pairs(size: int, allowance: float, has_prox: bool) -> int:
    def price(pairs: int) -> float:
        if not has_prox:
            return prices.memory(size, pairs)
        return prices.composite_step(size, 2 * pairs) - prices.composite_step(size, 2 * USUAL_PAIRS)

    most = min(size, _MAX_PAIRS, MEMORY_BUDGET // (2 * size))
    longer = [pairs for pairs in range(most, USUAL_PAIRS, -1) if price(pairs) <= allowance]
    return longer[0] if longer else USUAL_PAIRS


def _default_memory(size: int, cost: Cost | None, has_prox: bool, alone: bool) -> int | None:
    """Return a number of pairs, or None for a matrix. It is `alone` if products do not pay."""
    gradient = _ALLOWANCE if cost is None else cost.gradient
    base = min(_ALLOWANCE, (prices.STEP_OVERHEAD + gradient) / 2)
    shares = (_PAIRS_SHARE, _MATRIX_SHARE) if alone else (_GRADIENT_SHARE,) * 2
    for_pairs, for_matrix = (base + share * gradient for share in shares)
    fits = size**2 <= MEMORY_BUDGET and prices.memory(size, None) <= for_matrix
    if fits and not has_prox:  # A composite step needs its metric in factors.
        return None
    pairs = _affordable_pairs(size, for_pairs, has_prox)
    return pairs if has_prox or pairs >= _SOME_PAIRS else USUAL_PAIRS


def default_plan(
    size: int, pairs: int | None, cost: Cost | None, has_prox: bool, wants_products: bool
) -> Plan:
    """Return the rank for n = size, and the memory too unless `pairs` names it.

    Without a cost, the gradient is taken to cost a few dozen microseconds.
    """
    rank, named = _default_rank(size, cost), pairs is not None
    products_pay = True
    if cost is not None and not (wants_products or has_prox):
        share = prices.direction(cost, size, rank) / prices.plain_step(cost, size)
        products_pay = share <= prices.BREAK_EVEN
    if not named:
        pairs = _default_memory(size, cost, has_prox, alone=not products_pay)
    if not products_pay and prices.is_long(size, pairs):
        # They are then not compiled either, which halves the time for that.
        return Plan(0, pairs)
    if rank == size and not named:
        # The whole Hessian keeps more digits as eigenpairs than inside a matrix, and its refreshes
        # leave little for pairs to add.
        allowance = 0 if cost is None or has_prox else _GRADIENT_SHARE * cost.gradient
        pairs = min(_affordable_pairs(size, allowance, has_prox), _SOME_PAIRS)
    return Plan(rank, pairs)
