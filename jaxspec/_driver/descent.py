"""The one loop that runs every solver to a stationary point, and decides how it ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import finish, handover, tolerance
from jaxspec._driver.finish import Work
from jaxspec._driver.monitor import Monitor
from jaxspec._driver.result import Answer, History, record
from jaxspec._linalg import lanes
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
    best: Answer | Point  # the whole point if it is to be judged
    records: _Records
    history: History | None
    step: jax.Array
    active: jax.Array
    stalled: jax.Array
    stopped: jax.Array
    signs: handover.Signs | None  # with the default tolerance


def _better(problem: Problem, best: Answer | Point, point: Point, tol: jax.Array) -> jax.Array:
    """Return whether a point is the better answer: by tol, then by value, then by gradient."""
    gain, resolution = best.loss - point.loss, problem.resolution(point)
    lower = (gain > resolution) | ((gain >= -resolution) & (point.grad_norm < best.grad_norm))
    return point.finite & ~(best.grad_norm <= tol) & ((point.grad_norm <= tol) | lower)


def _track(
    problem: Problem, records: _Records, point: Point, step: jax.Array, vanished: Any
) -> _Records:
    # Once the value has all but vanished, only another decade of it is progress.
    resolution = jnp.where(vanished, 0.9 * abs(records.lowest), problem.resolution(point))
    steeper = (point.grad_norm >= records.least_grad_norm) | vanished
    # A rising value is no stall either: the run is diverging, and will say so.
    lower, higher = (
        point.loss < records.lowest - resolution,
        point.loss > records.highest + resolution,
    )
    return _Records(
        jnp.where(lower, point.loss, records.lowest),
        jnp.where(higher, point.loss, records.highest),
        jnp.minimum(point.grad_norm, records.least_grad_norm),
        jnp.where(lower | higher | ~steeper, step, records.step),
    )


def entry(state: State, work: Work) -> History:
    """Return the history's entry for a solver's state."""
    return History(state.point.loss, state.point.grad_norm, state.damping, *work[1:])


def _spent(start: Start, state: State) -> Work:
    """Return the run's work, given the solver's state some steps after the start."""
    offsets = map(jnp.subtract, start.work, start.state.tally[:3])
    return Work(*map(jnp.add, offsets, state.tally[:3]))


def _begin(start: Start, default: bool) -> _Carry:
    origin, no, none = start.point, jnp.array(False), jnp.int32(0)
    records = _Records(origin.loss, origin.loss, origin.grad_norm, none)
    best, signs = (origin, handover.Signs.at(origin)) if default else (Answer.at(origin), None)
    active = start.active & origin.finite
    return _Carry(start.state, best, records, start.history, none, active, no, no, signs)


def _iterate(
    method: Method,
    problem: Problem,
    tol: jax.Array,
    max_steps: Any,
    monitor: Monitor,
    start: Start,
    carry: _Carry,
) -> _Carry:
    """Take the solver's steps until a point meets `tol`, or the run stalls or is stopped."""
    first, taken, default = start.first, start.work.num_steps, carry.signs is not None
    limit = finish.solver_steps(max_steps - taken) if default else max_steps - taken

    def goes_on(carry: _Carry) -> _Carry:
        ended = carry.stalled | carry.stopped | (carry.best.grad_norm <= tol)
        return carry._replace(active=carry.active & ~ended & (carry.step < limit))

    def advance(old: _Carry) -> _Carry:
        state, best, records, log, step, active, stalled, stopped, signs = old
        state, step = method.step(problem, state, active), step + active.astype(jnp.int32)
        # A failed step evaluated nothing new, and its point may be a resumed state's.
        moved, going = active & (state.tally.failures == 0), active
        if signs is not None:
            signs = lanes.select(active, signs.after_step(problem, first, old.state, state), signs)
            moved, going = moved & ~signs.doubted, going & ~signs.doubted
            stalled |= going & signs.at_noise_or_kinks
        for point in method.answers(state):
            take = moved & _better(problem, best, point, tol)
            best = lanes.select(take, point if default else Answer.at(point), best)
        vanished = default and tolerance.has_vanished(first, state.point)
        records = _track(problem, records, state.point, step, vanished)
        no_record = step - records.step > _PATIENCE + records.step // _PATIENCE_SHARE
        close = (best.grad_norm <= _CLOSE * tol) & (not default)
        stuck = state.tally.failures >= _MAX_FAILURES + close.astype(jnp.int32)
        stalled |= going & (no_record | stuck | tolerance.is_unbounded(first, best.x, best.loss))
        log = record(log, taken + step, entry(state, _spent(start, state)), active)
        stopped |= monitor.should_stop(taken + step, state.point, active)
        if monitor.bar is not None:
            monitor.bar.update(taken + step, max_steps, best.grad_norm)
        return goes_on(_Carry(state, best, records, log, step, going, stalled, stopped, signs))

    return lanes.loop(lambda carry: carry.active, advance, goes_on(carry))


def _with_check(
    method: Method, problem: Problem, tol: jax.Array, max_steps: Any, monitor: Monitor, start: Start
) -> tuple[_Carry, finish.End]:
    """Run the solver, and then the check. That may find a doubt unfounded, and hand back."""
    first = start.first

    def one_turn(carry: tuple[_Carry, finish.End, Work]) -> tuple[_Carry, finish.End, Work]:
        old, ended, offset = carry
        last = _iterate(method, problem, tol, max_steps, monitor, start._replace(work=offset), old)
        assert last.signs is not None and isinstance(last.best, Point)
        best, state, doubted = last.best, last.state, last.signs.doubted
        # A fixed damping that is too small throws the iterates out, and the user should hear of it.
        diverged = last.stalled & state.tally.met_non_finite & (state.point.loss > first.loss)
        wanted = old.active & ~last.stopped & ~diverged
        wanted &= ~tolerance.is_unbounded(first, best.x, best.loss)
        goal = finish.Goal(first, tol, last.signs.peaks, max_steps)
        work = _spent(start._replace(work=offset), state)
        crawled = last.stalled & tolerance.has_vanished(first, best)
        arrival = finish.Arrival(
            best, work, last.history, crawled, doubted, last.signs.harmless_noise
        )
        end, log = finish.run(problem, goal, monitor, arrival, wanted)
        end = end._replace(stalled=jnp.where(wanted, end.stalled, last.stalled))
        back = end.handed_back
        resumed = last._replace(
            best=lanes.select(back & _better(problem, best, state.point, tol), state.point, best),
            history=log,
            active=back,
            signs=last.signs.cleared(),
        )
        offset = offset._replace(num_grads=offset.num_grads + end.work.num_grads - work.num_grads)
        return resumed, lanes.select(old.active, end, ended), offset

    begun = _begin(start, default=True), finish.End.at(start.point, start.work), start.work
    return lanes.loop(lambda carry: carry[0].active, one_turn, begun)[:2]


def run(
    method: Method, problem: Problem, tol: Any, max_steps: Any, monitor: Monitor, start: Start
) -> Descent:
    """Take the solver's steps, and with the default tolerance Newton's after them."""
    first = start.first
    if tol is None:
        tol = tolerance.target(first)
        last, end = _with_check(method, problem._replace(wary=True), tol, max_steps, monitor, start)
        best, work, success, stalled = end.best, end.work, end.success, end.stalled
        stopped = last.stopped | end.stopped
        non_finite = end.unbounded | last.state.tally.met_non_finite
        # The tolerance reported is one that decides as the verdict did.
        tol = jnp.where(
            success, jnp.maximum(tol, best.grad_norm), jnp.where(best.grad_norm <= tol, 0, tol)
        )
    else:
        tol = jnp.asarray(tol, first.loss.dtype)
        begun = _begin(start, default=False)
        last = _iterate(method, problem, tol, max_steps, monitor, start, begun)
        best, work = (
            Answer(last.best.x, last.best.loss, last.best.grad_norm),
            _spent(start, last.state),
        )
        success, stalled = first.finite & (best.grad_norm <= tol), last.stalled
        stopped, non_finite = last.stopped, last.state.tally.met_non_finite
    non_finite |= tolerance.ended_unbounded(problem, first, best)
    cases = {
        Status.CONVERGED: success,
        Status.STOPPED: stopped,
        Status.NON_FINITE: ~first.finite | (stalled & non_finite),
        Status.STALLED: stalled,
    }
    status = first_that_holds(cases, Status.MAX_STEPS)
    return Descent(best, last.state, work, last.history, tol, status, stopped)
