"""When `spectral_lbfgs` refreshes H.

It reviews its progress at set steps, and refreshes at a review if the gradient has been shrinking
slowly for what a refresh costs. The review steps depend on the step count alone, so the lanes of a
`vmap` refresh together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._objective.cost import Cost
from jaxspec._solvers import prices
from jaxspec._solvers.prices import Plan

# The waits between reviews, in multiples of a refresh's price. Between the first and the last, the
# run triples in length from one review to the next. A long memory waits the second at the least.
_SHORTEST_WAIT, _LONG_MEMORY_WAIT, _LONGEST_WAIT = 0.5, 2.0, 6.0
_MIN_STEPS = 3  # between reviews, since fewer show no rate of progress
# No refresh while the gradient shrinks this much within its price, or within the shortest wait: the
# run would then be over before it had paid.
_FAST = 1000.0
# A long memory deals with eigenvalues that stand out by less than this in a few steps.
_LONG_MEMORY_GAP = 10.0
# After a refresh that did not help, the run grows by this factor before the next. So all those
# together cost a share of the run that keeps falling.
_BACKOFF = 5


class Policy(NamedTuple):
    """What a refresh costs a problem, and so how it is scheduled."""

    price: float  # in steps
    shortest_wait: float  # in steps
    least_gap: float  # the least λ₁/α for which H repays its use in each step


def policy(cost: Cost, size: int, plan: Plan, has_prox: bool) -> Policy:
    """Return the policy for n = size."""
    rank, pairs = plan
    # A step's cost, and what H adds to it. A matrix has taken H in, and pays nothing more.
    step = prices.plain_step(cost, size) + prices.memory(size, pairs)
    use = 0 if pairs is None else prices.low_rank_solves(size, rank)
    if has_prox:
        plain, full = (prices.composite_step(size, count + 2 * (pairs or 0)) for count in (0, rank))
        step, use = step + (plain + full) / 2, full - plain
    price = prices.refresh(cost, size, rank) / step
    adds_little = rank < size and prices.is_long(size, pairs)
    # The more a direction costs beside a pair, the longer the steps must have failed to do without.
    costliness = prices.direction(cost, size, rank) / step / prices.BREAK_EVEN
    least = _LONG_MEMORY_WAIT if adds_little else _SHORTEST_WAIT
    wait = min(max(costliness**2, least), _LONGEST_WAIT)
    # The number of steps goes with the root of the condition number. So H must lower that by the
    # square of what it adds to each step, and twice that leaves a margin.
    gap = max(2 * (1 + use / step) ** 2, _LONG_MEMORY_GAP if adds_little else 0)
    return Policy(price, wait * price, gap)


class RefreshSchedule(NamedTuple):
    """A state's `calendar`. Its fields are a stored format."""

    previous: jax.Array  # the step of the last review
    level: jax.Array  # the gradient norm then
    resume: jax.Array  # no refresh before this step


def init(dtype: jnp.dtype) -> RefreshSchedule:
    """Return the schedule before the first step."""
    return RefreshSchedule(jnp.int32(0), jnp.zeros((), dtype), jnp.int32(0))


def refresh_is_due(
    schedule: RefreshSchedule, count: jax.Array, grad_norm: jax.Array, policy: Policy
) -> tuple[jax.Array, RefreshSchedule]:
    """Return whether to refresh before step number `count`, and the schedule afterwards."""
    price, previous = policy.price, schedule.previous
    waits = policy.shortest_wait, _LONGEST_WAIT * price
    shortest, longest = (max(_MIN_STEPS, round(wait)) for wait in waits)
    wait = jnp.clip(2 * previous, shortest, longest)
    at_review_step = count >= previous + wait
    periods = wait.astype(grad_norm.dtype) / max(price, shortest)
    slow = grad_norm > schedule.level * _FAST**-periods
    return at_review_step & slow & (count >= schedule.resume), schedule._replace(
        previous=jnp.where(at_review_step, count, previous),
        level=jnp.where(at_review_step | (count == 0), grad_norm, schedule.level),
    )


def postpone(schedule: RefreshSchedule, count: jax.Array, flag: jax.Array) -> RefreshSchedule:
    """Put off the next refresh if the flag is set, since the last did not help."""
    return schedule._replace(resume=jnp.where(flag, _BACKOFF * count, schedule.resume))
