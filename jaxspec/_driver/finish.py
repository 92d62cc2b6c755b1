"""The end of a solve with the default tolerance: Newton steps, until a point passes the verdict.

Usually the solver's own answer passes, or the next one does. Where units or rounding have stopped
the solver short, these steps do the rest of the work.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import tolerance, verdict
from jaxspec._driver.result import Answer, History, record
from jaxspec._driver.verdict import Goal
from jaxspec._linalg import lanes, scaling
from jaxspec._linalg.vector import Vector
from jaxspec._step import linesearch, newton
from jaxspec._step.problem import Problem

# Steps in a row that neither lower F by more than rounding nor halve the Newton step: after so
# many the point is at the floor that rounding sets, and after so many more it is stuck.
_FLOOR_STEPS, _STUCK_STEPS = 2, 8
# Steps in a row with a negligible gain, however they shrink. A minimum that is flatter than a
# parabola, or an infimum at infinity, offers those without end.
_NEGLIGIBLE_STEPS, _NEGLIGIBLE_ITERATIVE_STEPS = 64, 12
# A step that gains less than this share of its promise has met a kink, or a wrong gradient.
_POOR_SHARE = 1e-3
_LONG_RUN = 2000
_PRODUCTS_PER_STEP = 4  # of `max_steps`, for all iterative solves together


class Work(NamedTuple):
    """What this call has spent."""

    num_steps: jax.Array
    num_grads: jax.Array
    num_hvps: jax.Array


class End(NamedTuple):
    """The last point, and how the run ended. Neither flag is set if the steps ran out."""

    best: Answer
    work: Work
    history: History | None
    success: jax.Array
    stalled: jax.Array


class _Progress(NamedTuple):
    """How the latest steps went."""

    idle: jax.Array
    negligible: jax.Array
    poor: jax.Array
    decrement: jax.Array  # the least since F last fell
    excess: jax.Array  # likewise


class _Carry(NamedTuple):
    end: End
    progress: _Progress
    noise: jax.Array
    scales: Vector
    going: jax.Array


def solver_steps(max_steps: Any) -> jax.Array:
    """Return how many steps the solver may take. A long run leaves its last tenth to Newton's."""
    return jnp.maximum(max_steps - max_steps // 10, jnp.minimum(max_steps, _LONG_RUN))


def run(
    problem: Problem,
    goal: Goal,
    best: Answer,
    noise: jax.Array,
    work: Work,
    history: History | None,
    active: jax.Array,
) -> End:
    """Judge the solver's best point, and improve on it for as long as that is needed and allowed."""
    first, eps, solver_hvps = goal.first, problem.objective.eps, work.num_hvps
    patience = _NEGLIGIBLE_STEPS if verdict.forms_matrix(best.x) else _NEGLIGIBLE_ITERATIVE_STEPS

    def advance(carry: _Carry) -> _Carry:
        (best, work, log, _, _), old, noise, scales, going = carry
        may_step = work.num_steps < goal.max_steps
        if not verdict.forms_matrix(best.x):
            may_step &= (work.num_hvps - solver_hvps) // _PRODUCTS_PER_STEP < goal.max_steps
        seen = verdict.judge(problem, goal, best, noise, scales, may_step, going)
        found = seen.newton

        shrank = (found.decrement < old.decrement / 2) | (seen.excess < old.excess / 2)
        idle = jnp.where(shrank, 0, old.idle + 1)
        passable = seen.explained | seen.met_target
        # Along a curved valley, rounding x changes the curvature by more than all of it. The
        # decrement then means nothing, and only the slope says whether the valley still falls.
        at_floor = passable & ~found.valley
        endless = (old.negligible >= patience) & (seen.met_target | (passable & shrank))
        success = seen.accurate | (at_floor & (idle >= _FLOOR_STEPS)) | endless
        stalled = (idle >= _STUCK_STEPS) | (old.poor >= _STUCK_STEPS)
        stalled |= old.negligible >= 2 * patience
        stepping = going & may_step & ~success & ~stalled

        # A step that promises no more than rounding is taken on trust, for the sake of the
        # coordinates that F is too coarse to see.
        ceiling = jnp.where(seen.explained, best.loss + seen.resolution, -jnp.inf)
        search = linesearch.search_far(
            problem,
            seen.model.point,
            lambda size: newton.propose(problem, best.x, found, size),
            ceiling,
            stepping,
        )
        point, moved = search.point, search.succeeded
        success |= stepping & ~moved & at_floor
        stalled |= (stepping & ~moved) | tolerance.is_unbounded(first, point.x, point.loss)

        gain = best.loss - point.loss
        fell = gain > seen.resolution
        slight = jnp.where(seen.met_target, eps * jnp.abs(first.loss - point.loss), 0)
        progress = _Progress(
            idle=idle,
            negligible=jnp.where(gain > seen.resolution + slight, 0, old.negligible + 1),
            poor=jnp.where(fell & (gain < _POOR_SHARE * found.decrement), old.poor + 1, 0),
            decrement=jnp.where(fell, jnp.inf, jnp.minimum(found.decrement, old.decrement)),
            excess=jnp.where(fell, jnp.inf, jnp.minimum(seen.excess, old.excess)),
        )
        work = Work(
            work.num_steps + moved.astype(jnp.int32),
            work.num_grads + seen.num_grads + search.num_grads,
            work.num_hvps + seen.num_hvps,
        )
        entry = History(point.loss, point.grad_norm, jnp.zeros_like(gain), *work[1:])
        log = record(log, work.num_steps, entry, moved)
        end = End(Answer(point.x, point.loss, point.grad_norm), work, None, success, stalled)
        end = lanes.select(going, end, carry.end._replace(history=None))._replace(history=log)
        return _Carry(end, progress, point.noise, seen.model.scaled.scales, moved & ~stalled)

    zero, infinity, no = jnp.int32(0), jnp.full_like(best.loss, jnp.inf), jnp.array(False)
    # A gradient of exactly zero leaves no direction to examine.
    stationary = active & (best.grad_norm == 0)
    end, progress = (
        End(best, work, history, stationary, no),
        _Progress(*[zero] * 3, *[infinity] * 2),
    )
    start = _Carry(end, progress, noise, scaling.none(best.x), active & ~stationary)
    return lanes.loop(lambda carry: carry.going, advance, start).end
