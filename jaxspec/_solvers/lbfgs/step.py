"""One step of the quasi-Newton method whose initial matrix is γ W (H + αI)⁻¹ W."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._solvers.lbfgs import paths, refresh, schedule, secant
from jaxspec._solvers.lbfgs.memory import Memory
from jaxspec._solvers.lbfgs.preconditioner import Preconditioner
from jaxspec._solvers.lbfgs.prices import Plan
from jaxspec._solvers.lbfgs.schedule import Policy, RefreshSchedule
from jaxspec._solvers.method import Tally
from jaxspec._step import linesearch
from jaxspec._step.problem import Point, Problem


class Iterate(NamedTuple):
    """All that the method carries from one step to the next."""

    tally: Tally
    point: Point
    initial: Preconditioner
    memory: Memory
    schedule: RefreshSchedule


def take(problem: Problem, old: Iterate, active: jax.Array) -> Iterate:
    """Refresh H if that is due, search along the memory's direction, and learn from the step."""
    old = _with_unit_step_if_lost(old, active)
    rank = old.initial.rank
    if rank:
        policy = schedule.policy(problem, old.point, Plan(rank, old.memory.length))
        old = _refresh_if_due(problem, old, policy, active)
    tally, origin, initial, memory, reviews = old

    path, from_pairs = paths.choose(problem, origin, initial, memory)
    # Where even fresh curvature fails, the gradient is mostly rounding error, and may be less
    # at a neighbouring point.
    accept_equal_value = tally.failures == 2
    found = linesearch.search(
        problem, origin, path, initial.damping / initial.scale, active, accept_equal_value
    )
    tally = tally.after_step(active, found.num_grads, 0, found.succeeded, found.met_non_finite)

    pair = secant.measure(problem, origin, found, initial, memory.first_size, from_pairs, active)
    memory, initial, stale = memory.learn(problem, initial, pair)
    if rank:
        reviews = schedule.after_step(reviews, tally.count, stale, policy)
    return Iterate(tally, found.point, initial, memory, reviews)


def _with_unit_step_if_lost(old: Iterate, active: jax.Array) -> Iterate:
    """Choose α and γ for a step of unit length, if nothing is known of the curvature.

    A failed step shows that what is known is wrong, as it is at the foot of a steep wall.
    """
    initial = old.initial
    lost = active & ((initial.damping == 0) | (old.tally.failures == 1))
    damping = jnp.where(lost, old.point.grad_norm, initial.damping)
    scale = jnp.where(lost, 1, initial.scale)
    return old._replace(initial=initial._replace(damping=damping, scale=scale))


def _refresh_if_due(problem: Problem, old: Iterate, policy: Policy, active: jax.Array) -> Iterate:
    """Measure H again if that is worth its cost, or if the last step failed."""
    tally, point, initial, memory, reviews = old
    slow, reviewed = schedule.refresh_is_due(reviews, tally.count, point.grad_norm, policy)
    wanted = memory.gains_from_refresh(initial.rank, tally.count) | (reviews.previous == 0)
    failed = tally.failures == 1
    due = active & ((slow & wanted) | failed)

    def measure(carry: tuple[Preconditioner, jax.Array]) -> tuple[Preconditioner, jax.Array]:
        stale, num_hvps = carry
        fresh, count = refresh.run(problem, point, stale, memory, tally, policy.least_gap)
        # Eigenvectors have no derivative where eigenvalues meet, and a minimum does not need one.
        return jax.lax.stop_gradient(fresh), num_hvps + count

    fresh, num_hvps = lanes.when(due, measure, (initial, tally.num_hvps))
    reviews = lanes.select(active, reviewed, reviews)
    return Iterate(
        tally._replace(num_hvps=num_hvps),
        point,
        fresh,
        memory.after_refresh(due, initial, fresh),
        schedule.postpone(reviews, tally.count, due & ~fresh.has_curvature),
    )
