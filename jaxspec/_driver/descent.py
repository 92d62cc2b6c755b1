"""One descent to a stationary point: the solver's steps, the check, and how they ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import finish, handover, steps, tolerance
from jaxspec._driver.finish import Arrival, Check
from jaxspec._driver.monitor import Log
from jaxspec._driver.result import Answer
from jaxspec._driver.steps import Origin, Progress, Task
from jaxspec._linalg import lanes, vector
from jaxspec._solvers.method import State, Work
from jaxspec._status import Status, first_that_holds
from jaxspec._step.problem import Point


class Descent(NamedTuple):
    """A descent under way. Unless it is checked, it is the solver's steps alone."""

    origin: Origin
    progress: Progress
    check: Check | None = None
    due: Any = None  # whether the check has yet to see the solver's last steps

    @property
    def going(self) -> jax.Array:
        """Whether there is more to do."""
        if self.check is None:
            return self.progress.active
        return self.check.going | self.check.end.handed_back | self.due


class Outcome(NamedTuple):
    """Where it ended."""

    best: Answer
    state: State
    work: Work
    tol: jax.Array
    status: jax.Array
    stopped: jax.Array  # whether that was asked for, though it may have converged at the same step


def begin(
    task: Task, first: Point, point: Point, state: State, work: Work, active: jax.Array
) -> Descent:
    """Return a descent from a point, whose progress is measured against `first`."""
    origin, progress = Origin.of(first, work, state), steps.begin(task, point, state, active)
    if not task.is_checked:
        return Descent(origin, progress)
    idle = finish.begin(task.problem, _arrival(origin, progress), jnp.array(False))
    # The first turn overwrites it. Zeros are the cheapest to make.
    return Descent(origin, progress, jax.tree.map(jnp.zeros_like, idle), active)


def advance(task: Task, descent: Descent, log: Log) -> tuple[Descent, Log]:
    """Take the solver's steps, and without a `tol` Newton's after them, until an end or a pause.

    All lanes end the one before any begins the other, so a pause changes no lane's arithmetic.
    """
    if descent.check is None:
        return take_steps(task, descent, log)
    return lanes.loop(
        lambda carry: carry[0].going & carry[1].has_time,
        lambda carry: check_answer(task, *take_steps(task, *carry)),
        (descent, log),
    )


def take_steps(task: Task, descent: Descent, log: Log) -> tuple[Descent, Log]:
    """Run the solver until it ends or pauses."""
    origin, due, judges_itself = descent.origin, descent.due, descent.progress.signs is None
    if descent.check is not None and not judges_itself:
        task = task._replace(problem=task.problem._replace(wary=True))
    progress, log = steps.run(task, origin, descent.progress, log)
    if descent.check is not None and judges_itself:
        due &= progress.active | _needs_check(task, origin, progress)
    return descent._replace(progress=progress, due=due), log


def _needs_check(task: Task, origin: Origin, last: Progress) -> Any:
    """Return whether the solver's last steps have left it open if their point is the answer."""
    if last.signs is not None:
        return ~last.settled
    may_step = origin.taken + last.step < task.max_steps
    return origin.first.finite & ~last.settled & ~last.stopped & (last.stalled | may_step)


def _arrival(origin: Origin, last: Progress) -> Arrival:
    assert isinstance(last.best, Point)
    crawled = last.stalled & tolerance.has_vanished(origin.first, last.best)
    signs, work = last.signs or handover.Signs.at(last.best), origin.spent(last.state)
    return Arrival(last.best, work, crawled, signs.doubted, signs.harmless_noise)


def _with_doubted_step(task: Task, descent: Descent, flag: jax.Array) -> Progress:
    """Return the progress with its last step counted where the flag is set."""
    last, tol = descent.progress, steps.target(task, descent.origin.first)
    better = flag & steps.is_better(task.problem, last.best, last.state.point, tol)
    return last._replace(best=lanes.select(better, last.state.point, last.best))


def check_answer(task: Task, old: Descent, log: Log) -> tuple[Descent, Log]:
    """Run the check after the solver's steps. It may find a doubt unfounded, and hand back."""
    problem, origin, first = task.problem._replace(wary=True), old.origin, old.origin.first
    last = old.progress
    assert old.check is not None and old.due is not None
    state, arrival, arriving = last.state, _arrival(origin, last), old.due & log.has_time
    # A fixed damping that is too small throws the iterates out, and the user should hear of it.
    diverged = last.stalled & state.tally.met_non_finite & (state.point.loss > first.loss)
    wanted = arrival.point.finite & ~last.stopped & ~diverged & _needs_check(task, origin, last)
    fresh = finish.begin(problem, arrival, wanted)
    fresh = fresh._replace(
        end=fresh.end._replace(stalled=last.stalled & ~wanted, success=last.settled)
    )
    check = lanes.select(arriving, fresh, old.check)
    peaks = vector.absolute(first.x) if last.signs is None else last.signs.peaks
    goal = finish.Goal(first, steps.target(task, first), peaks, task.max_steps)
    check, log = finish.run(problem, goal, task.monitor, arrival, check, log)
    if last.signs is None:
        return Descent(origin, last, check, old.due & ~arriving), log

    back = check.end.handed_back & ~lanes.any_lane(check.going)
    resumed = _with_doubted_step(task, old, back)._replace(
        active=last.active | back, signs=lanes.select(back, last.signs.cleared(), last.signs)
    )
    samples = jnp.where(back, check.end.work.num_grads - arrival.work.num_grads, 0)
    offset = origin.offset._replace(num_grads=origin.offset.num_grads + samples)
    check = check._replace(end=check.end._replace(handed_back=check.end.handed_back & ~back))
    return Descent(
        origin._replace(offset=offset), resumed, check, (old.due & ~arriving) | back
    ), log


def halted(task: Task, descent: Descent, flag: jax.Array) -> Descent:
    """Return a descent that paused after a step, as if that step had stopped it where flagged."""
    last, check = descent.progress, descent.check
    if check is not None:
        check = finish.halted(check, flag)
    if last.signs is not None:
        last = _with_doubted_step(task, descent, flag & last.signs.doubted & descent.due)
    last = last._replace(active=last.active & ~flag, stopped=last.stopped | flag)
    return descent._replace(progress=last, check=check)


def _end(descent: Descent) -> finish.End:
    """Return the check's end, or the method's own where the check has measured nothing."""
    last, check = descent.progress, descent.check
    if check is not None and last.signs is not None:
        return check.end
    own = finish.End.at(last.best, descent.origin.spent(last.state))
    own = own._replace(success=last.settled, stalled=last.stalled)
    if check is None:
        return own
    return lanes.select(check.end.work.num_grads > own.work.num_grads, check.end, own)


def outcome(task: Task, descent: Descent) -> Outcome:
    """Return how a descent has ended."""
    first, last = descent.origin.first, descent.progress
    tol, stopped, non_finite = (
        steps.target(task, first),
        last.stopped,
        last.state.tally.met_non_finite,
    )
    if task.tol is not None:
        best, work = Answer.at(last.best), descent.origin.spent(last.state)
        success, stalled = first.finite & (best.grad_norm <= tol), last.stalled
    else:
        end = _end(descent)
        best, work, success, stalled = end.best, end.work, end.success, end.stalled
        stopped, non_finite = stopped | end.stopped, non_finite | end.unbounded
        # The tolerance reported is one that decides as the verdict did.
        failed = jnp.where(best.grad_norm <= tol, jnp.where(best.grad_norm == 0, -1, 0 * tol), tol)
        tol = jnp.where(success, jnp.maximum(tol, best.grad_norm), failed)
    non_finite |= tolerance.ended_unbounded(task.problem, first, best)
    cases = {
        Status.CONVERGED: success,
        Status.STOPPED: stopped,
        Status.NON_FINITE: ~first.finite | (stalled & non_finite),
        Status.STALLED: stalled,
    }
    return Outcome(best, last.state, work, tol, first_that_holds(cases, Status.MAX_STEPS), stopped)
