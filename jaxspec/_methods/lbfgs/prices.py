"""What the parts of a `spectral_lbfgs` step cost, beside the objective's own `Cost`.

The unit is that of `Cost`, about a nanosecond. The constants are rough timings of compiled code on
a CPU, and only their ratios matter.
"""

from typing import NamedTuple

from jaxspec._problem.cost import MULTIPLY_ADD, Cost

STEP_OVERHEAD = 1.5e4  # starting the kernels of one step, whatever n is
_REFRESH_OVERHEAD = 5e4  # likewise for a refresh
_NYSTROM_OVERHEAD = 2e5  # and for its small factorizations, below full rank
_VECTOR_WORK = 10.0  # of a step, for each parameter
_PASS = 0.08  # one number of the solver's own matrix-vector products
_MATRIX_ENTRY = 0.35  # two products and an update

# A pair shows the curvature along one direction for the price of a step. A refresh pays if it shows
# one for less than this share of that.
BREAK_EVEN = 0.6
# With this many pairs, the memory can hold all that a refresh would find.
LONG_PAIRS = 64


class Plan(NamedTuple):
    """The sizes of a state."""

    rank: int
    pairs: int | None  # None stands for a dense matrix


def is_long(size: int, pairs: int | None) -> bool:
    """Return whether a memory leaves little for a refresh to add."""
    return pairs is None or pairs >= min(size, LONG_PAIRS)


def plain_step(cost: Cost, size: int) -> float:
    """Return the cost of a step that uses no curvature, for n = size."""
    return cost.gradient + STEP_OVERHEAD + _VECTOR_WORK * size


def memory(size: int, pairs: int | None) -> float:
    """Return what the memory adds to a smooth step: for pairs, five passes over S or Y and R⁻¹."""
    if pairs is None:
        return _MATRIX_ENTRY * size**2
    return _PASS * pairs * 5 * (size + pairs)


def low_rank_solves(size: int, rank: int) -> float:
    """Return what H adds to a smooth step with pairs: two solves, of two passes each."""
    return 4 * _PASS * rank * size


def composite_step(size: int, count: int) -> float:
    """Return the cost of two Newton steps on the dual of a composite step with so many factors."""
    return 2 * (STEP_OVERHEAD + 2 * MULTIPLY_ADD * count**2 * (size + count) + count * size)


def algebra(size: int, rank: int) -> float:
    """Return what a refresh spends on turning its products into eigenpairs."""
    # Below a side of about 120, `eigh` takes more time in its loops than in arithmetic.
    eigh = 0.3 * rank**2 * (rank + 120)
    # Nyström takes two of those, and about twenty products of a block with a block.
    nystrom = 2 * eigh + 20 * MULTIPLY_ADD * size * rank**2 + _NYSTROM_OVERHEAD
    return eigh if rank == size else nystrom


def refresh(cost: Cost, size: int, rank: int) -> float:
    """Return the cost of a refresh. Linearizing the gradient takes about two of them."""
    return 2 * cost.gradient + rank * cost.column + algebra(size, rank) + _REFRESH_OVERHEAD


def direction(cost: Cost, size: int, rank: int) -> float:
    """Return what a refresh pays for the curvature along each of its directions."""
    return cost.column + algebra(size, rank) / max(rank, 1)
