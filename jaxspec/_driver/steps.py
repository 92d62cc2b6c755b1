"""The one loop that takes a solver's steps, and keeps the best point that they reach."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import finish, handover, tolerance
from jaxspec._driver.finish import Work
from jaxspec._driver.monitor import Monitor
from jaxspec._driver.result import Answer, History, record
from jaxspec._linalg import lanes
from jaxspec._solvers.method import Method, State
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
    records: _Records
    history: History | None
    step: jax.Array
    active: jax.Array
    stalled: jax.Array
    stopped: jax.Array
    signs: handover.Signs | None  # with the default tolerance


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
    return History(state.point.loss, state.point.grad_norm, state.damping, *work[1:])


def spent(start: Start, state: State) -> Work:
    """Return the run's work, given the solver's state some steps after the start."""
    offsets = map(jnp.subtract, start.work, start.state.tally[:3])
    return Work(*map(jnp.add, offsets, state.tally[:3]))


def begin(start: Start, default: bool) -> Progress:
    """Return the progress before the first step, with the default tolerance or a given one."""
    origin, no, none = start.point, jnp.array(False), jnp.int32(0)
    records = _Records(origin.loss, origin.loss, origin.grad_norm, none)
    best, signs = (origin, handover.Signs.at(origin)) if default else (Answer.at(origin), None)
    active = start.active & origin.finite
    return Progress(start.state, best, records, start.history, none, active, no, no, signs)


def run(
    method: Method,
    problem: Problem,
    tol: jax.Array,
    max_steps: Any,
    monitor: Monitor,
    start: Start,
    carry: Progress,
) -> Progress:
    """Take the solver's steps until a point meets `tol`, or the run stalls or is stopped."""
    first, taken, default = start.first, start.work.num_steps, carry.signs is not None
    limit = finish.solver_steps(max_steps - taken) if default else max_steps - taken

    def goes_on(carry: Progress) -> Progress:
        ended = carry.stalled | carry.stopped | (carry.best.grad_norm <= tol)
        return carry._replace(active=carry.active & ~ended & (carry.step < limit))

    def advance(old: Progress) -> Progress:
        state, best, records, log, step, active, stalled, stopped, signs = old
        state, step = method.step(problem, state, active), step + active.astype(jnp.int32)
        stopped |= monitor.should_stop(taken + step, state.point, active)
        # A failed step evaluated nothing new, and its point may be a resumed state's.
        moved, going = active & (state.tally.failures == 0), active
        if signs is not None:
            signs = lanes.select(active, signs.after_step(problem, first, old.state, state), signs)
            moved, going = moved & (stopped | ~signs.doubted), going & ~signs.doubted
            stalled |= going & signs.at_noise_or_kinks
        for point in method.answers(state):
            take = moved & is_better(problem, best, point, tol)
            best = lanes.select(take, point if default else Answer.at(point), best)
        vanished = default and tolerance.has_vanished(first, state.point)
        records = _track(problem, records, state.point, step, vanished)
        no_record = step - records.step > _PATIENCE + records.step // _PATIENCE_SHARE
        close = (best.grad_norm <= _CLOSE * tol) & (not default)
        stuck = state.tally.failures >= _MAX_FAILURES + close.astype(jnp.int32)
        stalled |= going & (no_record | stuck | tolerance.is_unbounded(first, best.x, best.loss))
        # Lanes that keep in step write in one place. A doubt takes a lane out of step.
        place = taken + (step if default else lanes.highest(step))
        log = record(log, place, entry(state, spent(start, state)), active)
        if monitor.bar is not None:
            monitor.bar.update(taken + step, max_steps, best.grad_norm)
        return goes_on(Progress(state, best, records, log, step, going, stalled, stopped, signs))

    return lanes.loop(lambda carry: carry.active, advance, goes_on(carry))
