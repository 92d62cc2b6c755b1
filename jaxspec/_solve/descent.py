"""One descent to a stationary point: how it begins, who finishes it, and how it ended.

With the default tolerance only the quasi-Newton method can check a point. So its steps finish the
run of any other method that has not settled the matter itself.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods import tolerance
from jaxspec._methods.lbfgs import SpectralLBFGS, budget
from jaxspec._methods.method import State, Work, restart
from jaxspec._problem.problem import Answer, Point
from jaxspec._solve import loop
from jaxspec._solve.loop import Progress, Task
from jaxspec._solve.result import History
from jaxspec._status import Status, first_that_holds

# A stored gradient is still that of this objective if a fresh one agrees to within this share. Two
# programs round differently, and near a minimum that is a large part of it.
_SAME_GRADIENT = 1e-3


class Outcome(NamedTuple):
    """Where a descent ended."""

    best: Answer
    state: State  # of the method itself, and not of its finish
    work: Work
    history: History | None
    tol: jax.Array
    status: jax.Array
    stopped: jax.Array  # whether that was asked for, though it may have converged at the same step


def begin(task: Task, x0: Vector, state: State, history: History | None) -> Progress:
    """Return a descent from x0, and from a working state unless that is None."""
    if state is None:
        state = task.method.start(task.problem, x0)
        first, work = state.point, state.tally.work
    elif hasattr(state, "is_unevaluated"):
        first, work = task.problem.unevaluated(x0), Work(*[jnp.int32(0)] * 3)
        state = restart(state, first)
    else:
        # Only fresh evaluations can be the answer, so a state from other data fakes no success.
        first, work = task.problem.start(x0), Work(jnp.int32(0), jnp.int32(1), jnp.int32(0))
        state = _resume(state, first, x0)
    yes = jnp.array(True)
    history = history and history._with_entry(state.point, state.damping, work, yes)
    return loop.begin(task, Answer.at(first), Answer.at(first), state, work, history, yes)


def _resume(state: State, fresh: Point, x0: Vector) -> State:
    """Return the state as it is if its point is still true, or else moved to the fresh one."""
    old, eps = state.point, jnp.finfo(fresh.loss.dtype).eps
    # A stored subgradient is that of the last step, which a fresh evaluation cannot reproduce.
    true = vector.equal(old.x, x0) & (jnp.abs(old.loss - fresh.loss) <= 8 * eps * jnp.abs(old.loss))
    true &= vector.norm(vector.sub(old.gradient, fresh.gradient)) <= _SAME_GRADIENT * old.grad_norm
    return restart(state, lanes.select(true, old, fresh))


def is_unfinished(task: Task, own: Progress) -> jax.Array:
    """Return whether a method's own steps have ended at a point that is still to be checked."""
    first, best, state = own.first, own.kept, own.state
    # A fixed damping that is too small throws the iterates out, and the user should hear of it.
    diverged = own.stalled & state.tally.met_non_finite & (state.point.loss > first.loss)
    over = own.settled | own.stopped | diverged | tolerance.is_unbounded(first, best, own.distance)
    return best.finite & ~over & ((own.work.num_steps < task.max_steps) | (best.grad_norm == 0))


def finishing(task: Task, like: Vector) -> Task:
    """Return the task of the steps that finish a run. The usual take the whole Hessian, or none."""
    size = vector.size(like)
    usual = SpectralLBFGS(size if size <= budget.MAX_RANK else 0, "auto", 0)
    method = task.method.finisher(like) or usual
    return task._replace(method=method, problem=task.problem._replace(by_dual=False), finishes=True)


def begin_finish(task: Task, own: Progress) -> Progress:
    """Return the progress of those steps, which begin at the method's best point."""
    best, active = own.best, is_unfinished(task, own)
    task = finishing(task, best.x)
    state = task.method.start(task.problem, best.x)
    return loop.begin(task, own.first, best, state, own.work, own.history, active)


class End(NamedTuple):
    """What is kept of the last steps."""

    best: Answer
    work: Work
    history: History | None
    distance: jax.Array
    settled: jax.Array
    stalled: jax.Array
    stopped: jax.Array
    non_finite: Any

    @classmethod
    def _after(cls, last: Progress) -> "End":
        non_finite = last.state.tally.met_non_finite | (last.check is not None and last.check.spike)
        flags = last.settled, last.stalled, last.stopped, non_finite
        return cls(last.best, last.work, last.history, last.distance, *flags)

    @classmethod
    def of(cls, task: Task, own: Progress, finish: Progress | None = None) -> "End":
        """Return that of a method's own steps, or of the finish in the lanes that needed it."""
        if finish is None:
            return cls._after(own)
        return lanes.select(is_unfinished(task, own), cls._after(finish), cls._after(own))


def is_in_doubt(task: Task, own: Progress) -> Any:
    """Return whether the method wants a closer look at any answer that the run ends with."""
    return task.tol is None and task.method.doubts(task.problem, own.state)


def outcome(task: Task, own: Progress, end: End, *, may_doubt: bool = True) -> Outcome:
    """Return how a descent has ended. Unless it `may_doubt`, no lane `is_in_doubt`."""
    first = own.first
    best, tol, stalled = end.best, task.target(first), end.stalled
    if task.tol is not None:
        success = first.finite & (best.grad_norm <= tol)
    else:
        success = end.settled
        if not task.method.is_conclusive:
            success &= ~tolerance.is_in_trough(first, best, end.distance)
        if may_doubt and (doubted := is_in_doubt(task, own)) is not False:
            refutes = functools.partial(task.method.refutes, task.problem, own.state, best.x)
            success = lanes.when(success & doubted, lambda _: ~refutes(), success)
        stalled |= end.settled
        # The tolerance reported is one that decides as the verdict did.
        failed = jnp.where(best.grad_norm <= tol, jnp.where(best.grad_norm == 0, -1, 0 * tol), tol)
        tol = jnp.where(success, jnp.maximum(tol, best.grad_norm), failed)
    ran_off = end.non_finite | tolerance.ended_unbounded(task.problem, first, best, end.distance)
    cases = {
        Status.CONVERGED: success,
        Status.STOPPED: end.stopped,
        Status.INFEASIBLE: getattr(own.state, "is_infeasible", False),
        Status.NON_FINITE: ~first.finite | (stalled & ran_off),
        Status.STALLED: stalled,
    }
    status = first_that_holds(cases, Status.MAX_STEPS)
    return Outcome(best, own.state, end.work, end.history, tol, status, end.stopped)
