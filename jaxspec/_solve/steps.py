"""The one loop that takes a solver's steps, and keeps the best point that they reach."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._methods.lbfgs import check as checking
from jaxspec._methods.lbfgs import step as quasi_newton
from jaxspec._methods.lbfgs import tolerance
from jaxspec._methods.lbfgs.check import Check
from jaxspec._methods.lbfgs.step import Iterate
from jaxspec._methods.method import Method, State, Work, judges_itself, may_settle
from jaxspec._problem.problem import Answer, Point, Problem
from jaxspec._solve.monitor import Log, Monitor
from jaxspec._solve.result import History

# A run has stalled after this many steps without a record, plus a share of its steps so far:
# the slower the convergence, the longer the gradient norm goes between records.
_PATIENCE, _PATIENCE_SHARE = 30, 4
_FLATTER = 0.99  # a gradient norm is a record below this share of the last
# After a failed step a solver starts afresh, so this many in a row mean that nothing helps. The
# quasi-Newton method has two ways to do so.
_MAX_FAILURES = 2
# A matrix-free step may make thousands of products. So a run also ends after this many for each of
# `max_steps`, or for each of the second number if that is more.
_PRODUCTS_PER_STEP, _FEWEST_STEPS = 8, 5000


class Task(NamedTuple):
    """What stays the same throughout a run."""

    method: Method
    problem: Problem
    tol: Any  # None asks for the check
    max_steps: Any
    monitor: Monitor

    @property
    def is_conclusive(self) -> bool:
        """Whether the method has the last word, as that for roots does."""
        return getattr(self.method, "is_conclusive", False)

    def target(self, first: Answer) -> jax.Array:
        """Return the tolerance given, or else the gradient norm to aim for."""
        if self.tol is None:
            return tolerance.target(first)
        return jnp.asarray(self.tol, first.loss.dtype)


class _Records(NamedTuple):
    """The extremes of the value and the gradient norm so far."""

    lowest: jax.Array
    highest: jax.Array
    least_grad_norm: jax.Array
    step: jax.Array  # when one of them was last broken


class Progress(NamedTuple):
    """Where the steps have led."""

    state: State
    check: Check | None  # for the quasi-Newton method with the default tolerance
    first: Answer  # what the progress is measured against
    kept: Answer  # the best point, but for its x while that is the state's
    is_best: jax.Array
    offset: Work  # of the run's work from the state's tally
    distance: jax.Array  # of the point from the first
    records: _Records | None  # unless the method judges itself
    active: jax.Array
    stalled: jax.Array
    stopped: jax.Array

    @property
    def best(self) -> Answer:
        """The best point. Copying its x a turn late keeps the choice out of that kernel."""
        return self.kept._replace(x=lanes.select(self.is_best, self.state.point.x, self.kept.x))

    @property
    def work(self) -> Work:
        """What the run has spent."""
        return self.offset.plus(self.state.tally.work)

    @property
    def settled(self) -> jax.Array:
        """Whether the point has been found to be the answer, without a tolerance."""
        if self.check is not None:
            return self.check.passed
        return self.state.settled if may_settle(self.state) else jnp.array(False)


def begin(
    task: Task, first: Answer, point: Answer, state: State, work: Work, active: jax.Array
) -> Progress:
    """Return the progress before the first step, after this work."""
    no, check, records = jnp.array(False), None, None
    if task.tol is None and isinstance(state, Iterate):
        check = checking.begin(task.problem, state)
    if task.tol is not None or not judges_itself(state):
        records = _Records(point.loss, point.loss, point.grad_norm, work.num_steps)
    offset = work.minus(state.tally.work)
    if records is not None and isinstance(state, Iterate):  # Its search lets nothing diverge.
        records = records._replace(highest=jnp.full_like(point.loss, jnp.inf))
    return Progress(
        state, check, first, point, no, offset, jnp.zeros_like(point.loss), records, active, no, no
    )


def entry(state: State, work: Work) -> History:
    """Return the history's entry for a solver's state."""
    point = state.point
    return History(point.loss, point.grad_norm, state.damping, work.num_grads, work.num_hvps)


def _is_better(problem: Problem, best: Answer, point: Point, tol: jax.Array) -> jax.Array:
    """Return whether a point is the better answer: by tol, then by value, then by gradient."""
    gain, resolution = best.loss - point.loss, problem.resolution(point)
    lower = (gain > resolution) | ((gain >= -resolution) & (point.grad_norm < best.grad_norm))
    return point.finite & ~(best.grad_norm <= tol) & ((point.grad_norm <= tol) | lower)


def _track(
    problem: Problem, old: _Records, point: Point, step: jax.Array, vanished: Any
) -> _Records:
    # Once the value has all but vanished, only another decade of it is progress.
    resolution = jnp.where(vanished, 0.9 * abs(old.lowest), problem.resolution(point))
    flatter = (point.grad_norm < _FLATTER * old.least_grad_norm) & ~jnp.asarray(vanished)
    # A rising value is no stall either: the run is diverging, and will say so.
    lower, higher = ~(point.loss >= old.lowest - resolution), point.loss > old.highest + resolution
    return _Records(
        jnp.where(lower, point.loss, old.lowest),
        jnp.where(higher, point.loss, old.highest),
        jnp.where(flatter, point.grad_norm, old.least_grad_norm),
        jnp.where(lower | higher | flatter, step, old.step),
    )


def _step(task: Task, old: Progress) -> Progress:
    problem, state, check, active = task.problem, old.state, old.check, old.active
    if check is not None:
        state, check = checking.take_step(problem, old.first, state, check, active, old.distance)
    elif isinstance(state, Iterate):
        state = quasi_newton.take(problem, state, active)[0]
    else:
        state = task.method.step(problem, state, active)
    return old._replace(state=state, check=check)


def _tolerance(task: Task, progress: Progress) -> jax.Array:
    """Return the gradient norm that ends the steps. A method that judges itself has none."""
    state, tol = progress.state, task.target(progress.first)
    judges = progress.check is not None or (task.tol is None and may_settle(state))
    return jnp.where(judges and getattr(state, "is_late", True), -1, tol)


def _with_best(task: Task, old: Progress, new: Progress, started: jax.Array) -> Progress:
    state, best, tol = new.state, old.best, _tolerance(task, new)
    # A failed step may have evaluated nothing new, and its point may be a resumed state's.
    moved = state.tally.count > old.state.tally.count
    moved &= (state.tally.failures == 0) | (state.point.loss != old.state.point.loss)
    if new.check is not None:
        moved &= ~new.check.lost | (state.point.loss < best.loss)
    if not isinstance(state, Iterate):
        for other in task.method.answers(state)[1:]:
            better = moved & _is_better(task.problem, best, other, tol)
            best = lanes.select(better, Answer.at(other), best)
    take = started | (moved & _is_better(task.problem, best, state.point, tol))
    if task.tol is None:
        take |= old.active & new.settled
    kept = lanes.select(take, Answer.at(state.point)._replace(x=best.x), best)
    return new._replace(kept=kept, is_best=take)


def _goes_on(task: Task, progress: Progress, limit: Any) -> Progress:
    state, best, work = progress.state, progress.kept, progress.work
    ended = progress.stalled | progress.stopped | ~best.finite
    ended |= best.grad_norm <= _tolerance(task, progress)
    if task.tol is None:
        ended |= progress.settled
    if getattr(state, "is_matrix_free", False):
        ended |= work.num_hvps // _PRODUCTS_PER_STEP >= jnp.maximum(task.max_steps, _FEWEST_STEPS)
    may_go = work.num_steps < limit
    if progress.check is not None:
        may_go |= progress.check.probing
    return progress._replace(
        active=progress.active & ((state.tally.num_grads == 0) | (may_go & ~ended))
    )


def run(
    task: Task, progress: Progress, log: Log, limit: Any, *, finishes: bool = False
) -> tuple[Progress, Log]:
    """Take steps until one is the answer, or the run stalls, stops, pauses or reaches the limit.

    Steps that finish another solver's run have no damping in the history, and keep its start.
    """
    problem, monitor = task.problem, task.monitor

    def advance(carry: tuple[Progress, Log]) -> tuple[Progress, Log]:
        old, log = carry
        new = _step(task, old)
        state, point, work = new.state, new.state.point, new.work
        first, records, active = old.first, old.records, old.active
        # The quasi-Newton method also takes turns that are no step: its start, and its probes.
        stepped, started = work.num_steps > old.work.num_steps, jnp.array(False)
        if isinstance(state, Iterate) and not finishes:
            started = active & (old.state.tally.num_grads == 0)
            first = lanes.select(started, Answer.at(point)._replace(x=first.x), first)
        row = entry(state, work)
        row = row._replace(damping=0 * row.damping) if finishes else row
        log = log.with_entry(work.num_steps, row, stepped | started)
        log = log.with_step(work.num_steps, point, stepped)
        stopped = old.stopped | monitor.should_stop(work.num_steps, point, stepped)

        new = _with_best(task, old, new, started)
        best = new.kept
        distance = tolerance.distance(first, point)
        stuck = state.tally.failures >= _MAX_FAILURES + isinstance(state, Iterate)
        if records is not None:
            vanished = task.tol is None and tolerance.has_vanished(first, point)
            records = _track(problem, records, point, work.num_steps, vanished)
            stuck |= work.num_steps - records.step > _PATIENCE + records.step // _PATIENCE_SHARE
            stuck |= tolerance.is_unbounded(first, best, distance)
        if new.check is not None:
            stuck = (stuck & ~new.check.probing) | new.check.lost
        if monitor.bar is not None:
            monitor.bar.update(work.num_steps, task.max_steps, best.grad_norm)
        stalled = old.stalled | (active & stuck)
        new = new._replace(
            first=first,
            distance=distance,
            records=records,
            stalled=stalled,
            stopped=stopped,
        )
        return _goes_on(task, new, limit), log.after(work.minus(old.work).evaluations)

    start = _goes_on(task, progress, limit), log
    return lanes.loop(lambda carry: carry[0].active & carry[1].has_time, advance, start)
