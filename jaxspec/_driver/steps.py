"""The one loop that takes a solver's steps, and keeps the best point that they reach."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import finish, handover, tolerance
from jaxspec._driver.monitor import Log, Monitor
from jaxspec._driver.result import Answer, History
from jaxspec._linalg import lanes
from jaxspec._solvers.method import Method, State, Work, judges_itself, may_settle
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

    @property
    def is_checked(self) -> bool:
        """Whether the check has the last word, and neither a tolerance nor the method."""
        return self.tol is None and not self.is_conclusive


class Origin(NamedTuple):
    """Where a descent began."""

    first: Point  # what its progress is measured against
    taken: jax.Array  # the steps before it
    offset: Work  # of the run's work from the solver's tally

    @classmethod
    def of(cls, first: Point, work: Work, state: State) -> "Origin":
        """Return the origin of a descent that starts with this state, after this work."""
        return cls(first, work.num_steps, work.minus(state.tally.work))

    def spent(self, state: State) -> Work:
        """Return the run's work, given the solver's state some steps later."""
        return self.offset.plus(state.tally.work)


class _Records(NamedTuple):
    """The extremes of the value and the gradient norm so far."""

    lowest: jax.Array
    highest: jax.Array
    least_grad_norm: jax.Array
    step: jax.Array  # when one of them was last broken


class Progress(NamedTuple):
    """Where the steps have led."""

    state: State
    best: Answer | Point  # the whole point if it is to be judged
    records: _Records | None  # unless the method judges itself
    step: jax.Array
    active: jax.Array
    stalled: jax.Array
    stopped: jax.Array
    signs: handover.Signs | None  # likewise, and with the default tolerance

    @property
    def settled(self) -> jax.Array:
        """Whether the method has found the answer by its own judgement."""
        return self.state.settled if may_settle(self.state) else jnp.array(False)


def is_better(problem: Problem, best: Answer | Point, point: Point, tol: jax.Array) -> jax.Array:
    """Return whether a point is the better answer: by tol, then by value, then by gradient."""
    gain, resolution = best.loss - point.loss, problem.resolution(point)
    lower = (gain > resolution) | ((gain >= -resolution) & (point.grad_norm < best.grad_norm))
    return point.finite & ~(best.grad_norm <= tol) & ((point.grad_norm <= tol) | lower)


def _track(
    problem: Problem, records: _Records, point: Point, step: jax.Array, vanished: Any
) -> _Records:
    # Once the value has all but vanished, only another decade of it is progress.
    resolution = jnp.where(vanished, 0.9 * abs(records.lowest), problem.resolution(point))
    flatter = (point.grad_norm < records.least_grad_norm) & ~jnp.asarray(vanished)
    # A rising value is no stall either: the run is diverging, and will say so.
    lower, higher = (
        point.loss < records.lowest - resolution,
        point.loss > records.highest + resolution,
    )
    return _Records(
        jnp.where(lower, point.loss, records.lowest),
        jnp.where(higher, point.loss, records.highest),
        jnp.minimum(point.grad_norm, records.least_grad_norm),
        jnp.where(lower | higher | flatter, step, records.step),
    )


def entry(state: State, work: Work) -> History:
    """Return the history's entry for a solver's state."""
    point = state.point
    return History(point.loss, point.grad_norm, state.damping, work.num_grads, work.num_hvps)


def begin(task: Task, point: Point, state: State, active: jax.Array) -> Progress:
    """Return the progress before the first step."""
    no, none, checked = jnp.array(False), jnp.int32(0), task.tol is None
    records = signs = None
    if not (checked and judges_itself(state)):
        records = _Records(point.loss, point.loss, point.grad_norm, none)
        signs = handover.Signs.at(point) if checked else None
    best = point if checked else Answer.at(point)
    return Progress(state, best, records, none, active & point.finite, no, no, signs)


def target(task: Task, first: Point) -> jax.Array:
    """Return the gradient norm at which the solver ends."""
    return tolerance.target(first) if task.tol is None else jnp.asarray(task.tol, first.loss.dtype)


def run(task: Task, origin: Origin, progress: Progress, log: Log) -> tuple[Progress, Log]:
    """Take the solver's steps until one meets the target, or the run stalls, stops or pauses."""
    method, problem, max_steps, monitor = task.method, task.problem, task.max_steps, task.monitor
    first, taken, default = origin.first, origin.taken, task.tol is None
    limit = finish.solver_steps(max_steps - taken) if task.is_checked else max_steps - taken
    # A method that judges itself has no target, since a gradient norm depends on the units.
    settles, tol = default and may_settle(progress.state), target(task, first)

    def tol_for(state: State) -> jax.Array:
        return jnp.where(getattr(state, "is_late", True), -1, tol) if settles else tol

    def goes_on(carry: Progress) -> Progress:
        arrived = carry.best.grad_norm <= tol_for(carry.state)
        if settles:
            arrived |= carry.settled
        ended = carry.stalled | carry.stopped | arrived
        if getattr(carry.state, "is_matrix_free", False):
            spent = origin.spent(carry.state).num_hvps // _PRODUCTS_PER_STEP
            ended |= spent >= jnp.maximum(max_steps, _FEWEST_STEPS)
        return carry._replace(active=carry.active & ~ended & (carry.step < limit))

    def advance(carry: tuple[Progress, Log]) -> tuple[Progress, Log]:
        old, log = carry
        state, best, records, step, active, stalled, stopped, signs = old
        state, step = method.step(problem, state, active), step + active.astype(jnp.int32)
        # Lanes that keep in step write in one place. A doubt takes a lane out of step.
        place = taken + (lanes.highest(step) if signs is None else step)
        log = log.with_step(place, entry(state, origin.spent(state)), state.point, active)
        stopped |= monitor.should_stop(taken + step, state.point, active)
        # A failed step evaluated nothing new, and its point may be a resumed state's.
        moved, going = active & (state.tally.failures == 0), active
        if signs is not None:
            signs = lanes.select(active, signs.after_step(problem, first, old.state, state), signs)
            moved, going = moved & (stopped | ~signs.doubted), going & ~signs.doubted
            stalled |= going & signs.at_noise_or_kinks
        for point in method.answers(state):
            take = moved & is_better(problem, best, point, tol_for(state))
            if settles:
                take |= active & state.settled
            best = lanes.select(take, point if default else Answer.at(point), best)
        close = (best.grad_norm <= _CLOSE * tol) & (not default)
        stuck = state.tally.failures >= _MAX_FAILURES + close.astype(jnp.int32)
        if records is not None:
            vanished = default and tolerance.has_vanished(first, state.point)
            records = _track(problem, records, state.point, step, vanished)
            stuck |= step - records.step > _PATIENCE + records.step // _PATIENCE_SHARE
            stuck |= tolerance.is_unbounded(first, best.x, best.loss)
        stalled |= going & stuck
        if monitor.bar is not None:
            monitor.bar.update(taken + step, max_steps, best.grad_norm)
        new = Progress(state, best, records, step, going, stalled, stopped, signs)
        return goes_on(new), log.after(state.tally.work.minus(old.state.tally.work).evaluations)

    start = goes_on(progress), log
    return lanes.loop(lambda carry: carry[0].active & carry[1].has_time, advance, start)
