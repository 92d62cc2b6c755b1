"""The one loop that runs every solver to a stationary point, and decides how it ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import finish, tolerance
from jaxspec._driver.finish import Work
from jaxspec._driver.monitor import Monitor
from jaxspec._driver.result import Answer, History, record
from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.method import Method, State
from jaxspec._status import Status, first_that_holds
from jaxspec._step.problem import Point, Problem

# A run has stalled after this many steps without a record, plus a share of its steps so far:
# the slower the convergence, the longer the gradient norm goes between records.
_PATIENCE = 30
_PATIENCE_SHARE = 4
# After one failed step the solver starts afresh, so a second in a row means that nothing helps.
_MAX_FAILURES = 2
# Within this factor of a tolerance that must be met, one more failure in a row is allowed. That
# step may move to a point of equal value, where the gradient's rounding error is less.
_CLOSE = 1000


class Start(NamedTuple):
    """Where a descent begins."""

    first: Point  # what its progress is measured against
    point: Point
    state: State
    work: Work  # of the run so far
    history: History | None
    active: jax.Array


class Descent(NamedTuple):
    """Where it ended."""

    best: Answer
    state: State
    work: Work
    history: History | None
    tol: jax.Array
    status: jax.Array
    stopped: jax.Array  # whether that was asked for, though it may have converged at the same step

    @classmethod
    def at(cls, start: Start) -> "Descent":
        """Return a descent that has not begun."""
        tol, status = jnp.zeros_like(start.point.loss), jnp.int32(Status.MAX_STEPS)
        so_far = Answer.at(start.point), start.state, start.work, start.history
        return cls(*so_far, tol, status, jnp.array(False))


class _Records(NamedTuple):
    """The extremes of the value and the gradient norm so far."""

    lowest: jax.Array
    highest: jax.Array
    least_grad_norm: jax.Array
    step: jax.Array  # when one of them was last broken


class _Carry(NamedTuple):
    state: State
    best: Answer
    records: _Records
    history: History | None
    step: jax.Array
    active: jax.Array
    stalled: jax.Array
    stopped: jax.Array
    peaks: Vector | None  # the largest size that each coordinate has had, for the default tolerance


def _better(problem: Problem, best: Answer, point: Point, tol: jax.Array) -> jax.Array:
    """Return whether a point is the better answer: by tol, then by value, then by gradient."""
    gain, resolution = best.loss - point.loss, problem.resolution(point)
    lower = (gain > resolution) | ((gain >= -resolution) & (point.grad_norm < best.grad_norm))
    return point.finite & ~(best.grad_norm <= tol) & ((point.grad_norm <= tol) | lower)


def _track(problem: Problem, records: _Records, point: Point, step: jax.Array) -> _Records:
    resolution = problem.resolution(point)
    # A rising value is no stall either: the run is diverging, and will say so.
    lower, higher = (
        point.loss < records.lowest - resolution,
        point.loss > records.highest + resolution,
    )
    return _Records(
        jnp.where(lower, point.loss, records.lowest),
        jnp.where(higher, point.loss, records.highest),
        jnp.minimum(point.grad_norm, records.least_grad_norm),
        jnp.where(lower | higher | (point.grad_norm < records.least_grad_norm), step, records.step),
    )


def entry(state: State, work: Work) -> History:
    """Return the history's entry for a solver's state."""
    return History(state.point.loss, state.point.grad_norm, state.damping, *work[1:])


def _spent(start: Start, state: State) -> Work:
    """Return the run's work, given the solver's state some steps after the start."""
    offsets = map(jnp.subtract, start.work, start.state.tally[:3])
    return Work(*map(jnp.add, offsets, state.tally[:3]))


def _iterate(
    method: Method,
    problem: Problem,
    tol: jax.Array,
    default: bool,
    max_steps: Any,
    monitor: Monitor,
    start: Start,
) -> _Carry:
    """Take the solver's steps until a point meets `tol`, or the run stalls or is stopped."""
    first, origin, taken = start.first, start.point, start.work.num_steps
    limit = finish.solver_steps(max_steps - taken) if default else max_steps - taken

    def advance(carry: _Carry) -> _Carry:
        state, best, records, log, step, active, stalled, stopped, peaks = carry
        state, step = method.step(problem, state, active), step + 1
        # A failed step evaluated nothing new, and its point may be a resumed state's.
        moved = active & (state.tally.failures == 0)
        for point in method.answers(state):
            take = moved & _better(problem, best, point, tol)
            best = lanes.select(take, Answer.at(point), best)
        records = _track(problem, records, state.point, step)
        no_record = step - records.step > _PATIENCE + records.step // _PATIENCE_SHARE
        close = (best.grad_norm <= _CLOSE * tol) & (not default)
        stuck = state.tally.failures >= _MAX_FAILURES + close.astype(jnp.int32)
        stalled |= active & (no_record | stuck | tolerance.is_unbounded(first, best.x, best.loss))
        log = record(log, taken + lanes.highest(step), entry(state, _spent(start, state)), active)
        if default:
            peaks = jax.tree.map(lambda peak, x: jnp.maximum(peak, abs(x)), peaks, best.x)
        stopped |= monitor.should_stop(taken + step, state.point, active)
        active &= ~stalled & ~stopped & ~(best.grad_norm <= tol) & (step < limit)
        if monitor.bar is not None:
            monitor.bar.update(taken + step, max_steps, best.grad_norm)
        return _Carry(state, best, records, log, step, active, stalled, stopped, peaks)

    return lanes.loop(
        lambda carry: carry.active,
        advance,
        _Carry(
            start.state,
            Answer.at(origin),
            _Records(origin.loss, origin.loss, origin.grad_norm, jnp.int32(0)),
            start.history,
            jnp.int32(0),
            start.active & origin.finite & ~(origin.grad_norm <= tol) & (limit > 0),
            jnp.array(False),
            jnp.array(False),
            vector.absolute(origin.x) if default else None,
        ),
    )


def run(
    method: Method, problem: Problem, tol: Any, max_steps: Any, monitor: Monitor, start: Start
) -> Descent:
    """Take the solver's steps, and with the default tolerance Newton's after them."""
    first, default = start.first, tol is None
    tol = tolerance.target(first) if default else jnp.asarray(tol, first.loss.dtype)
    last = _iterate(method, problem, tol, default, max_steps, monitor, start)
    best, stalled, log, tally = last.best, last.stalled, last.history, last.state.tally
    work, stopped = _spent(start, last.state), last.stopped
    success, met_non_finite = first.finite & (best.grad_norm <= tol), tally.met_non_finite
    if default:
        # A fixed damping that is too small throws the iterates out, and the user should hear of it.
        diverged = stalled & met_non_finite & (last.state.point.loss > first.loss)
        worth_judging = first.finite & ~diverged & ~tolerance.is_unbounded(first, best.x, best.loss)
        worth_judging &= start.active & ~stopped
        goal = finish.Goal(first, tol, last.peaks, max_steps)
        noise = last.state.point.noise
        end, log = finish.run(problem, goal, monitor, best, noise, work, log, worth_judging)
        best, work, success, stopped = end.best, end.work, end.success, stopped | end.stopped
        stalled = jnp.where(worth_judging, end.stalled, stalled)
        # The tolerance reported is one that decides as the verdict did.
        tol = jnp.where(
            success, jnp.maximum(tol, best.grad_norm), jnp.where(best.grad_norm <= tol, 0, tol)
        )
    unbounded = tolerance.ended_unbounded(problem, first, best)
    non_finite = ~first.finite | (stalled & (unbounded | met_non_finite))
    cases = {
        Status.CONVERGED: success,
        Status.STOPPED: stopped,
        Status.NON_FINITE: non_finite,
        Status.STALLED: stalled,
    }
    status = first_that_holds(cases, Status.MAX_STEPS)
    return Descent(best, last.state, work, log, tol, status, stopped)
