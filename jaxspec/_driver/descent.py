"""One descent to a stationary point: the solver's steps, the check, and how they ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import finish, steps, tolerance
from jaxspec._driver.finish import Work
from jaxspec._driver.monitor import Monitor
from jaxspec._driver.result import Answer, History
from jaxspec._driver.steps import Start
from jaxspec._linalg import lanes
from jaxspec._solvers.method import Method, State
from jaxspec._status import Status, first_that_holds
from jaxspec._step.problem import Point, Problem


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


def _with_check(
    method: Method, problem: Problem, tol: jax.Array, max_steps: Any, monitor: Monitor, start: Start
) -> tuple[steps.Progress, finish.End]:
    """Run the solver, and then the check. That may find a doubt unfounded, and hand back."""
    first = start.first

    def one_turn(
        carry: tuple[steps.Progress, finish.End, Work],
    ) -> tuple[steps.Progress, finish.End, Work]:
        old, ended, offset = carry
        last = steps.run(method, problem, tol, max_steps, monitor, start._replace(work=offset), old)
        assert last.signs is not None and isinstance(last.best, Point)
        best, state, doubted = last.best, last.state, last.signs.doubted
        # A fixed damping that is too small throws the iterates out, and the user should hear of it.
        diverged = last.stalled & state.tally.met_non_finite & (state.point.loss > first.loss)
        wanted = old.active & ~last.stopped & ~diverged
        goal = finish.Goal(first, tol, last.signs.peaks, max_steps)
        work = steps.spent(start._replace(work=offset), state)
        crawled = last.stalled & tolerance.has_vanished(first, best)
        arrival = finish.Arrival(
            best, work, last.history, crawled, doubted, last.signs.harmless_noise
        )
        end, log = finish.run(problem, goal, monitor, arrival, wanted)
        end = end._replace(stalled=jnp.where(wanted, end.stalled, last.stalled))
        back = end.handed_back
        resumed = last._replace(
            best=lanes.select(
                back & steps.is_better(problem, best, state.point, tol), state.point, best
            ),
            history=log,
            active=back,
            signs=last.signs.cleared(),
        )
        offset = offset._replace(num_grads=offset.num_grads + end.work.num_grads - work.num_grads)
        return resumed, lanes.select(old.active, end, ended), offset

    begun = steps.begin(start, default=True), finish.End.at(start.point, start.work), start.work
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
        failed = jnp.where(best.grad_norm <= tol, jnp.where(best.grad_norm == 0, -1, 0 * tol), tol)
        tol = jnp.where(success, jnp.maximum(tol, best.grad_norm), failed)
    else:
        tol = jnp.asarray(tol, first.loss.dtype)
        begun = steps.begin(start, default=False)
        last = steps.run(method, problem, tol, max_steps, monitor, start, begun)
        best, work = Answer.at(last.best), steps.spent(start, last.state)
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
