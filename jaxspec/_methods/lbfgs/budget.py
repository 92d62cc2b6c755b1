"""The default rank and memory of `spectral_lbfgs`: as much of each as pays beside a gradient.

Prices are in the units of `Cost`. They are rough timings on a CPU, and only their ratios matter.
"""

from typing import NamedTuple

from jaxspec._linalg import vector
from jaxspec._linalg.vector import Vector
from jaxspec._problem.cost import MULTIPLY_ADD, Cost
from jaxspec._problem.problem import Problem

BASIS_BUDGET = 2**26  # numbers in the default's basis: 512 MiB in float64
MEMORY_BUDGET = 2**22  # in its matrix, or in any pairs beyond the usual number: 32 MiB

USUAL_PAIRS = 10  # as in other L-BFGS codes
# Between the usual number and the first of these, more pairs cost as much as they gain. The second
# can hold all that a refresh would find. Above the third, the update of R⁻¹ outweighs the rest.
_SOME_PAIRS, _LONG_PAIRS, _MAX_PAIRS = 32, 64, 200
# A rank below the first misses the outliers of common problems. Above the last, the decompositions
# take milliseconds.
_MIN_RANK, _USUAL_RANK, MAX_RANK = 24, 32, 128
_CHEAP_MATRIX = 512  # params, up to which a matrix pays under any constraints
_RANK_GRADIENTS = 7  # a rank above the usual one gets products worth so many gradients
# A pair shows the curvature along one direction for the price of a step. A refresh pays if it shows
# one for less than this share of that.
BREAK_EVEN = 0.6

STEP_OVERHEAD = 1.5e4  # starting the kernels of one step, whatever n is
_PAIR_ENTRY, _MATRIX_ENTRY = 0.4, 0.35  # what a step spends on each number of a memory
# A memory may cost about what the two loops of textbook L-BFGS do, plus a share of a gradient, so
# that an easy problem loses little. Where products do not pay it gets the larger shares.
_ALLOWANCE, _SHARE, _PAIRS_SHARE, _MATRIX_SHARE = 2.7e4, 0.05, 0.1, 0.3


class Plan(NamedTuple):
    """The sizes of a state."""

    rank: int
    pairs: int | None  # None stands for a dense matrix

    def is_long(self, size: int) -> bool:
        """Return whether the memory leaves little for a refresh to add, for n = size."""
        return self.pairs is None or self.pairs >= min(size, _LONG_PAIRS)


def step_price(cost: Cost, size: int, pairs: int | None = 0) -> float:
    """Return the price of a smooth step without H, for n = size."""
    return cost.gradient + STEP_OVERHEAD + 10 * size + _memory_price(size, pairs)


def _memory_price(size: int, pairs: int | None) -> float:
    return _MATRIX_ENTRY * size**2 if pairs is None else _PAIR_ENTRY * pairs * (size + pairs)


def _algebra_price(size: int, rank: int) -> float:
    """Return what a refresh spends on turning its products into eigenpairs."""
    # Below a side of about 120, `eigh` takes more time in its loops than in arithmetic.
    eigh = 0.3 * rank**2 * (rank + 120)
    # Nyström takes two of those, and about twenty products of a block with a block.
    return eigh if rank == size else 2 * eigh + 20 * MULTIPLY_ADD * size * rank**2 + 2e5


def direction_price(cost: Cost, size: int, rank: int) -> float:
    """Return what a refresh pays for the curvature along each of its directions."""
    return cost.column + _algebra_price(size, rank) / max(rank, 1)


def use_price(size: int, plan: Plan, needs_dual: bool) -> float:
    """Return what H adds to each step. A matrix has taken it in, and pays nothing more."""
    rank, pairs = plan
    if pairs is None:
        return 0
    if needs_dual:  # Two Newton steps on the dual each form the Gram matrix of all the factors.
        return 4 * MULTIPLY_ADD * rank * (rank + 4 * pairs) * (size + rank)
    return 0.8 * _PAIR_ENTRY * rank * size


def _default_rank(size: int, cost: Cost | None) -> int:
    if size <= MAX_RANK:
        return size
    rank = _USUAL_RANK
    if cost is not None:
        # More where extra vectors are nearly free, as when the gradient waits on memory.
        rank = min(max(rank, int(_RANK_GRADIENTS * cost.gradient / max(cost.column, 1))), MAX_RANK)
        # Fewer where the objective is so cheap that the linear algebra would cost three steps.
        while rank > _MIN_RANK and _algebra_price(size, rank) > 3 * step_price(cost, size):
            rank -= 1
    return min(rank - rank % 8, BASIS_BUDGET // size)  # Eight fill a CPU's vector registers.


def _default_memory(size: int, gradient: float, products_pay: bool) -> int | None:
    base = min(_ALLOWANCE, (STEP_OVERHEAD + gradient) / 2)
    for_pairs, for_matrix = (_SHARE, _SHARE) if products_pay else (_PAIRS_SHARE, _MATRIX_SHARE)
    if size**2 <= MEMORY_BUDGET and _memory_price(size, None) <= base + for_matrix * gradient:
        return None
    lengths = range(_SOME_PAIRS, min(size, _MAX_PAIRS, MEMORY_BUDGET // (2 * size)) + 1)
    affordable = (m for m in lengths if _memory_price(size, m) <= base + for_pairs * gradient)
    return max(affordable, default=USUAL_PAIRS)


def choose(
    size: int,
    rank: int | None,
    pairs: int | None,
    cost: Cost | None,
    *,
    needs_dual: bool = False,
    wants_products: bool = False,
) -> Plan:
    """Return the plan for n = size, with whichever of the rank and the pairs is None chosen.

    Without a cost, the gradient is taken to cost a few dozen microseconds.
    """
    named_rank = rank is not None
    rank = _default_rank(size, cost) if rank is None else min(rank, size)
    if needs_dual:  # It needs its metric in factors, and pays for the square of their number.
        return Plan(rank, USUAL_PAIRS if pairs is None else pairs)
    products_pay = cost is None or wants_products
    if cost is not None:
        products_pay |= direction_price(cost, size, rank) <= BREAK_EVEN * step_price(cost, size)
    if pairs is None and not (rank == size and (products_pay or named_rank)):
        pairs = _default_memory(size, _ALLOWANCE if cost is None else cost.gradient, products_pay)
    plan = Plan(rank, pairs)
    # Products that are left out are not compiled either, which halves the time for that.
    return Plan(0, pairs) if plan.is_long(rank) and not (named_rank or products_pay) else plan


def for_problem(problem: Problem | None, x: Vector, rank: int | None, pairs: int | None) -> Plan:
    """Like `choose`, for a problem if that is known."""
    if problem is None:
        return choose(vector.size(x), rank, pairs, None)
    objective = problem.objective
    options = {"needs_dual": problem.needs_dual, "wants_products": objective.names_product}
    return choose(vector.size(x), rank, pairs, objective.cost(x), **options)


def for_penalties(problem: Problem, x: Vector, count: int) -> Plan:
    """Like `for_problem`, for a Lagrangian with so many constraints.

    Each active one adds a large eigenvalue. A matrix holds any number of those from round to round,
    where H would have to be measured again, and pairs forget them.
    """
    size = vector.size(x)
    fits = size**2 <= MEMORY_BUDGET and not problem.needs_dual
    if fits and (size <= _CHEAP_MATRIX or count > _USUAL_RANK):
        return Plan(0, None)
    return for_problem(problem, x, None, None)
