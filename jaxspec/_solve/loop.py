"""The one loop that takes a method's steps, and keeps the best point that they reach."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._linalg.packing import Packed
from jaxspec._methods import tolerance
from jaxspec._methods.lbfgs import check as checking
from jaxspec._methods.lbfgs.check import Check
from jaxspec._methods.method import MAX_FAILURES, Method, State, Work
from jaxspec._methods.records import Records
from jaxspec._problem.problem import Answer, Point, Problem
from jaxspec._solve.result import History

# A matrix-free step may make thousands of products. So a run also ends after this many for each of
# `max_steps`, or for each of the second number if that is more.
_PRODUCTS_PER_STEP, _FEWEST_STEPS = 8, 5000
# A run that may take more steps than this leaves the last tenth of them to its finish. A shorter
# limit is more likely meant for the method's own steps, as in a run that is to be resumed.
_LONG_RUN = 2000


class Task(NamedTuple):
    """What stays the same throughout a run."""

    method: Method
    problem: Problem
    tol: Any  # None asks for the check
    max_steps: Any
    # Is shown the number and the point of a step, in the flagged lanes. Says whether to stop.
    watch: Callable[[jax.Array, Point, jax.Array], jax.Array] | None
    finishes: bool = False  # whether these steps go on from those of another method

    def target(self, first: Answer) -> jax.Array:
        """Return the tolerance given, or else the gradient norm to aim for."""
        if self.tol is None:
            return tolerance.target(first)
        return jnp.asarray(self.tol, first.loss.dtype)


class Progress(NamedTuple):
    """Where the steps have led."""

    state: State
    check: Check | None  # for the quasi-Newton method with the default tolerance
    first: Answer  # what the progress is measured against
    kept: Answer  # the best point, but for its x while that is the state's
    is_best: jax.Array
    offset: Work  # of the run's work from the state's tally
    distance: jax.Array  # of the point from the first
    records: Records | None  # unless the method says by itself when to give up
    history: History | None
    clock: jax.Array  # gradients and products, at least one for each turn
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
    def settled(self) -> Any:
        """Whether the point has been found to be the answer, without a tolerance."""
        if self.check is not None:
            return self.check.passed
        return getattr(self.state, "settled", jnp.array(False))

    def halted(self, flag: jax.Array) -> "Progress":
        """Return it as stopped by the user where the flag is set."""
        return self._replace(active=self.active & ~flag, stopped=self.stopped | flag)


def begin(
    task: Task,
    first: Answer,
    point: Answer,
    state: State,
    work: Work,
    history: History | None,
    active: jax.Array,
) -> Progress:
    """Return the progress before the first step from a point, after this work."""
    no, check, records = jnp.array(False), None, None
    if task.tol is None:
        check = checking.begin(task.problem, state, near=task.finishes)
    if not task.method.is_conclusive:
        records = Records.at(point, work.num_steps)
    progress = Progress(
        state=state,
        check=check,
        first=first,
        kept=point,
        is_best=no,
        offset=work.minus(state.tally.work),
        distance=jnp.zeros_like(point.loss),
        records=records,
        history=history,
        clock=jnp.int32(0),
        active=active,
        stalled=no,
        stopped=no,
    )
    return _goes_on(task, progress)


def needs_finish(task: Task, progress: Progress) -> bool:
    """Return whether the method may leave it to another to find its answer, or to check it."""
    return task.tol is None and progress.check is None and task.method.needs_finish(progress.state)


def run(task: Task, start: Packed[Progress], allowance: Any = None) -> Packed[Progress]:
    """Take steps until one is the answer, or the run stalls, stops or reaches its limit.

    With an allowance of gradients and products, pause once that is spent. Only this loop pauses.
    """
    clock = start.unpacked().clock

    def going(progress: Progress) -> jax.Array:
        if allowance is None:
            return progress.active
        return progress.active & (lanes.highest(progress.clock - clock) < allowance)

    return lanes.loop_packed(going, lambda old: _turn(task, old), start)


def _turn(task: Task, old: Progress) -> Progress:
    """Take a step. The quasi-Newton method also takes turns to evaluate its start, and to probe."""
    problem, first, check, active = task.problem, old.first, old.check, old.active
    if check is None:
        state = task.method.step(problem, old.state, active)
    else:
        state, check = checking.take_step(problem, first, old.state, check, active, old.distance)
    new, point = old._replace(state=state, check=check), state.point
    work = new.work
    stepped = work.num_steps > old.work.num_steps
    started = active & _is_unevaluated(old.state) & (not task.finishes)
    new = _with_best(task, old, new, started)

    distance, records = tolerance.distance(first, point), old.records
    stuck = state.tally.failures >= MAX_FAILURES
    if records is not None:
        vanished = task.tol is None and tolerance.has_vanished(first, point)
        records = records.after(problem, point, work.num_steps, vanished)
        stuck |= records.are_stale(work.num_steps)
        stuck |= tolerance.is_unbounded(first, new.kept, distance)
    if check is not None:
        stuck = (stuck & ~check.probing) | check.lost

    history, damping = old.history, 0 if task.finishes else state.damping
    new = new._replace(
        first=lanes.select(started, Answer.at(point)._replace(x=first.x), first),
        distance=distance,
        records=records,
        history=history and history._with_entry(point, damping, work, stepped | started),
        clock=old.clock + jnp.maximum(work.minus(old.work).evaluations, 1),
        stalled=old.stalled | (active & stuck),
    )
    if task.watch is not None:
        new = new.halted(task.watch(work.num_steps, point, stepped))
    return _goes_on(task, new)


def _is_better(problem: Problem, best: Answer, point: Point, tol: jax.Array) -> jax.Array:
    """Return whether a point is the better answer: by tol, then by value, then by gradient."""
    gain, resolution = best.loss - point.loss, problem.resolution(point)
    lower = (gain > resolution) | ((gain >= -resolution) & (point.grad_norm < best.grad_norm))
    return point.finite & ~(best.grad_norm <= tol) & ((point.grad_norm <= tol) | lower)


def _with_best(task: Task, old: Progress, new: Progress, started: jax.Array) -> Progress:
    state, best, tol = new.state, old.best, _enough(task, new)
    # A failed step may have evaluated nothing new, and its point may be a resumed state's.
    moved = state.tally.count > old.state.tally.count
    moved &= (state.tally.failures == 0) | (state.point.loss != old.state.point.loss)
    if new.check is not None:
        moved &= ~new.check.lost | (state.point.loss < best.loss)
    if (other := getattr(state, "projected", None)) is not None:
        better = moved & _is_better(task.problem, best, other, tol)
        best = lanes.select(better, Answer.at(other), best)
    take = started | (moved & _is_better(task.problem, best, state.point, tol))
    if task.method.last_is_best:
        take = old.active
    elif task.tol is None:
        take |= old.active & new.settled
    kept = lanes.select(take, Answer.at(state.point)._replace(x=best.x), best)
    return new._replace(kept=kept, is_best=take)


def _enough(task: Task, progress: Progress) -> Any:
    """Return the gradient norm that ends the steps, or −1 if it is for a judge to end them."""
    state, target = progress.state, task.target(progress.first)
    if task.tol is not None:
        return target
    if progress.check is not None:
        return -1
    return jnp.where(getattr(state, "is_late", hasattr(state, "settled")), -1, target)


def _goes_on(task: Task, progress: Progress) -> Progress:
    state, best, work, limit = progress.state, progress.kept, progress.work, task.max_steps
    ended = progress.stalled | ~best.finite | (best.grad_norm <= _enough(task, progress))
    if task.tol is None:
        ended |= progress.settled
    if getattr(state, "is_matrix_free", False):
        ended |= work.num_hvps // _PRODUCTS_PER_STEP >= jnp.maximum(limit, _FEWEST_STEPS)
    if needs_finish(task, progress):
        limit = jnp.maximum(limit - limit // 10, jnp.minimum(limit, _LONG_RUN))
    may_go = (work.num_steps < limit) | (progress.check is not None and progress.check.probing)
    return progress._replace(active=progress.active & (_is_unevaluated(state) | (may_go & ~ended)))


def _is_unevaluated(state: State) -> jax.Array:
    return getattr(state, "is_unevaluated", state.tally.num_grads == 0)
