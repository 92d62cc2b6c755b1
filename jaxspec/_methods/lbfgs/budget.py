"""The default rank and memory of `spectral_lbfgs`: as much of each as pays beside a gradient."""

from jaxspec._linalg import vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.lbfgs import prices
from jaxspec._methods.lbfgs.prices import Plan
from jaxspec._problem.cost import Cost
from jaxspec._problem.problem import Problem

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
_MIN_RANK, _USUAL_RANK, MAX_RANK, _RANK_STEP = 24, 32, 128, 8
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
    if size <= MAX_RANK:
        return size
    rank = _USUAL_RANK
    if cost is not None:
        # More where extra vectors are nearly free, as when the gradient waits on memory.
        affordable = int(_PRODUCTS_ALLOWANCE * cost.gradient / max(cost.column, 1))
        rank = min(max(rank, affordable), MAX_RANK)
        # Fewer where the objective is so cheap that the linear algebra would dominate.
        allowance = _ALGEBRA_ALLOWANCE * prices.plain_step(cost, size)
        while rank > _MIN_RANK and prices.algebra(size, rank) > allowance:
            rank -= 1
    return min(rank - rank % _RANK_STEP, BASIS_BUDGET // size)


def _affordable_pairs(size: int, allowance: float, needs_dual: bool) -> int:
    def price(pairs: int) -> float:
        if not needs_dual:
            return prices.memory(size, pairs)
        return prices.composite_step(size, 2 * pairs) - prices.composite_step(size, 2 * USUAL_PAIRS)

    most = min(size, _MAX_PAIRS, MEMORY_BUDGET // (2 * size))
    longer = [pairs for pairs in range(most, USUAL_PAIRS, -1) if price(pairs) <= allowance]
    return longer[0] if longer else USUAL_PAIRS


def _default_memory(size: int, cost: Cost | None, needs_dual: bool, alone: bool) -> int | None:
    """Return a number of pairs, or None for a matrix. It is `alone` if products do not pay."""
    gradient = _ALLOWANCE if cost is None else cost.gradient
    base = min(_ALLOWANCE, (prices.STEP_OVERHEAD + gradient) / 2)
    shares = (_PAIRS_SHARE, _MATRIX_SHARE) if alone else (_GRADIENT_SHARE,) * 2
    for_pairs, for_matrix = (base + share * gradient for share in shares)
    fits = size**2 <= MEMORY_BUDGET and prices.memory(size, None) <= for_matrix
    if fits and not needs_dual:  # The dual needs its metric in factors.
        return None
    pairs = _affordable_pairs(size, for_pairs, needs_dual)
    return pairs if needs_dual or pairs >= _SOME_PAIRS else USUAL_PAIRS


def choose(
    size: int,
    rank: int | None,
    pairs: int | None,
    cost: Cost | None,
    *,
    needs_dual: bool,
    wants_products: bool,
) -> Plan:
    """Return the plan for n = size, with whichever of the rank and the pairs is None chosen.

    Without a cost, the gradient is taken to cost a few dozen microseconds.
    """
    named_rank, named_pairs = rank is not None, pairs is not None
    rank = _default_rank(size, cost) if rank is None else min(rank, size)
    products_pay = True
    if cost is not None and not (wants_products or needs_dual):
        share = prices.direction(cost, size, rank) / prices.plain_step(cost, size)
        products_pay = share <= prices.BREAK_EVEN
    if not named_pairs:
        pairs = _default_memory(size, cost, needs_dual, alone=not products_pay)
    if not (named_rank or products_pay) and (
        pairs is None or pairs >= min(rank, prices.LONG_PAIRS)
    ):
        # They are then not compiled either, which halves the time for that.
        return Plan(0, pairs)
    if rank == size and not named_pairs:
        pairs = USUAL_PAIRS if needs_dual else None
    return Plan(rank, pairs)


def for_problem(problem: Problem | None, x: Vector, rank: int | None, pairs: int | None) -> Plan:
    """Like `choose`, for a problem if that is known."""
    return choose(
        vector.size(x),
        rank,
        pairs,
        None if problem is None else problem.objective.cost(x),
        needs_dual=problem is not None and problem.needs_dual,
        wants_products=problem is not None and problem.objective.names_product,
    )
