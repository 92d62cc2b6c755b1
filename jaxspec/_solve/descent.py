"""One descent to a stationary point, and how it ended.

With the default tolerance only the quasi-Newton method can check a point. So its steps finish the
run of any other solver that has not settled the matter itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._methods.lbfgs import budget, check, layout, tolerance
from jaxspec._methods.lbfgs.layout import SpectralLBFGSState
from jaxspec._methods.lbfgs.step import Iterate
from jaxspec._methods.method import State, Work, unevaluated
from jaxspec._problem.problem import Answer
from jaxspec._solve import steps
from jaxspec._solve.monitor import Log
from jaxspec._solve.steps import Progress, Task
from jaxspec._status import Status, first_that_holds

# A run that may take more steps than this leaves the last tenth of them to the finish. A shorter
# limit is more likely meant for the solver's own steps, as in a run that is to be resumed.
_LONG_RUN = 2000


class Descent(NamedTuple):
    """A descent under way."""

    own: Progress  # the solver's steps
    finish: Progress | None = None
    due: Any = False  # whether that may have yet to begin

    @property
    def going(self) -> jax.Array:
        """Whether there is more to do."""
        return self.own.active | self.due | (self.finish is not None and self.finish.active)

    @property
    def work(self) -> Work:
        """What the run has spent."""
        if self.finish is None:
            return self.own.work
        return lanes.select(self.finish.state.tally.num_grads > 0, self.finish.work, self.own.work)


class Outcome(NamedTuple):
    """Where it ended."""

    best: Answer
    state: State
    work: Work
    tol: jax.Array
    status: jax.Array
    stopped: jax.Array  # whether that was asked for, though it may have converged at the same step


def begin(
    task: Task, first: Answer, point: Answer, state: State, work: Work, active: jax.Array
) -> Descent:
    """Return a descent from a point, whose progress is measured against `first`."""
    if isinstance(state, SpectralLBFGSState):
        state = layout.unpack(state)
    own = steps.begin(task, first, point, state, work, active)
    if task.tol is not None or task.is_conclusive or isinstance(state, Iterate):
        return Descent(own, None, jnp.array(False))
    # It is made anew when it is due. Zeros are the cheapest to make.
    return Descent(own, jax.tree.map(jnp.zeros_like, _begin_finish(task, own)), active)


def _for_finish(task: Task) -> Task:
    """Return the task with the direct step within bounds, where the solver took the paper's."""
    term = task.problem.term
    return task._replace(problem=task.problem._replace(term=term and term._replace(by_dual=False)))


def _begin_finish(task: Task, own: Progress) -> Progress:
    task = _for_finish(task)
    problem, x = task.problem, own.best.x
    size = vector.size(x)
    plan = budget.for_problem(problem, x, size if size <= budget.MAX_RANK else 0, None)
    state = unevaluated(layout.first(plan, problem.unevaluated(x), 0, textbook=False))
    finish = steps.begin(task, own.first, own.best, state, own.work, jnp.array(True))
    return finish._replace(check=check.begin(problem, state, near=True))


def advance(task: Task, descent: Descent, log: Log) -> tuple[Descent, Log]:
    """Go on to the end or to a pause.

    All lanes end their own steps before any begins the finish, so a pause changes no arithmetic.
    """
    descent, log = take_steps(task, descent, log)
    return (descent, log) if descent.finish is None else finish_steps(task, descent, log)


def take_steps(task: Task, descent: Descent, log: Log) -> tuple[Descent, Log]:
    """Run the solver until it ends or pauses."""
    limit = task.max_steps
    if descent.finish is not None:
        limit = jnp.maximum(limit - limit // 10, jnp.minimum(limit, _LONG_RUN))
    own, log = steps.run(task, descent.own, log, limit)
    if descent.finish is None:
        return descent._replace(own=own), log
    first, best, state = own.first, own.best, own.state
    # A fixed damping that is too small throws the iterates out, and the user should hear of it.
    diverged = own.stalled & state.tally.met_non_finite & (state.point.loss > first.loss)
    is_open = best.finite & ~(
        own.settled | own.stopped | diverged | tolerance.is_unbounded(first, best, own.distance)
    )
    is_open &= (own.work.num_steps < task.max_steps) | (best.grad_norm == 0)
    return Descent(own, descent.finish, descent.due & (own.active | is_open)), log


def finish_steps(task: Task, descent: Descent, log: Log) -> tuple[Descent, Log]:
    """Run the quasi-Newton method from the solver's best point, until it ends or pauses."""
    arriving = descent.due & log.has_time
    finish = lanes.select(arriving, _begin_finish(task, descent.own), descent.finish)
    assert finish is not None
    finish, log = steps.run(_for_finish(task), finish, log, task.max_steps, finishes=True)
    return Descent(descent.own, finish, descent.due & ~arriving), log


def halted(descent: Descent, flag: jax.Array) -> Descent:
    """Return a descent that paused after a step, as if that step had stopped it where flagged."""
    own, finish = (
        each and each._replace(active=each.active & ~flag, stopped=each.stopped | flag)
        for each in (descent.own, descent.finish)
    )
    return Descent(own or descent.own, finish, descent.due & ~flag)


def _ending(last: Progress) -> tuple[Any, ...]:
    non_finite = last.state.tally.met_non_finite | (last.check is not None and last.check.spike)
    return last.best, last.settled, last.stalled, last.stopped, non_finite, last.distance


def outcome(task: Task, descent: Descent) -> Outcome:
    """Return how a descent has ended."""
    own, finish, first = descent.own, descent.finish, descent.own.first
    tol, ending = task.target(first), _ending(own)
    if finish is not None:
        ending = lanes.select(finish.state.tally.num_grads > 0, _ending(finish), ending)
    best, success, stalled, stopped, non_finite, distance = ending
    if task.tol is not None:
        success = first.finite & (best.grad_norm <= tol)
    else:
        success &= ~tolerance.is_in_trough(first, best, distance)
        stalled |= ending[1]
        # The tolerance reported is one that decides as the verdict did.
        failed = jnp.where(best.grad_norm <= tol, jnp.where(best.grad_norm == 0, -1, 0 * tol), tol)
        tol = jnp.where(success, jnp.maximum(tol, best.grad_norm), failed)
    non_finite |= tolerance.ended_unbounded(task.problem, first, best, distance)
    cases = {
        Status.CONVERGED: success,
        Status.STOPPED: stopped,
        Status.NON_FINITE: ~first.finite | (stalled & non_finite),
        Status.STALLED: stalled,
    }
    state = layout.pack(own.state) if isinstance(own.state, Iterate) else own.state
    return Outcome(
        best, state, descent.work, tol, first_that_holds(cases, Status.MAX_STEPS), stopped
    )
