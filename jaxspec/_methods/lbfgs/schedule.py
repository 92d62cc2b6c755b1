"""When `spectral_lbfgs` refreshes H.

It reviews its progress at set steps, and refreshes at a review if the gradient has been shrinking
slowly for what a refresh costs. The review steps usually depend on the step count alone, so the
lanes of a `vmap` refresh together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import vector
from jaxspec._methods.lbfgs import budget
from jaxspec._methods.lbfgs.budget import Plan
from jaxspec._problem.problem import Point, Problem, no_prox_acted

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
    shortest_wait: Any  # in steps
    least_gap: float  # the least λ₁/α for which H repays its use in each step


def policy(problem: Problem, point: Point, plan: Plan) -> Policy:
    """Return the policy at a point."""
    (rank, pairs), cost, size = plan, problem.objective.cost(point.x), vector.size(point.x)
    use, step = (
        budget.use_price(size, plan, problem.needs_dual),
        budget.step_price(cost, size, pairs),
    )
    if problem.needs_dual:
        step += use / 2 + 2 * budget.STEP_OVERHEAD
    # Linearizing the gradient takes about two of them.
    direction = budget.direction_price(cost, size, rank)
    price = (2 * cost.gradient + rank * direction + 3 * budget.STEP_OVERHEAD) / step
    # The more a direction costs beside a pair, the longer the steps must have failed to do without.
    costliness = direction / step / budget.BREAK_EVEN
    soon, late = (
        _in_steps(price * min(max(costliness**2, least), _LONGEST_WAIT))
        for least in (_SHORTEST_WAIT, _LONG_MEMORY_WAIT)
    )
    adds_little = rank < size and plan.is_long(size)
    wait: Any = late if adds_little else soon
    if adds_little and problem.separable is not None:
        # Pairs learn nothing of the entries that are held, so then no memory stands in for H.
        wait = jnp.where(no_prox_acted(point), jnp.int32(late), soon)
    # The number of steps goes with the root of the condition number. So H must lower that by the
    # square of what it adds to each step, and twice that leaves a margin.
    gap = max(2 * (1 + use / step) ** 2, _LONG_MEMORY_GAP if adds_little else 0)
    return Policy(price, wait, gap)


def _in_steps(wait: float) -> int:
    return max(_MIN_STEPS, round(wait))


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
    price, shortest, previous = policy.price, policy.shortest_wait, schedule.previous
    wait = jnp.clip(2 * previous, shortest, _in_steps(_LONGEST_WAIT * price))
    at_review_step = count >= previous + wait
    periods = wait.astype(grad_norm.dtype) / jnp.maximum(
        jnp.asarray(shortest, grad_norm.dtype), price
    )
    slow = grad_norm > schedule.level * _FAST**-periods
    return at_review_step & slow & (count >= schedule.resume), schedule._replace(
        previous=jnp.where(at_review_step, count, previous),
        level=jnp.where(at_review_step | (count == 0), grad_norm, schedule.level),
    )


def after_stale(
    schedule: RefreshSchedule, count: jax.Array, stale: jax.Array, full_rank: bool
) -> RefreshSchedule:
    """Act on a step that showed H to be stale, if it did.

    A part of the Hessian is dropped, and did not help. The whole leaves some params where they are
    while the rest make up for them, perhaps in another basin, so it is reviewed at once.
    """
    if not full_rank:
        return postpone(schedule, count, stale)
    waited = count >= schedule.previous + _MIN_STEPS
    return schedule._replace(previous=jnp.where(stale & waited, 0, schedule.previous))


def postpone(schedule: RefreshSchedule, count: jax.Array, flag: Any) -> RefreshSchedule:
    """Put off the next refresh if the flag is set, since the last did not help."""
    return schedule._replace(resume=jnp.where(flag, _BACKOFF * count, schedule.resume))
