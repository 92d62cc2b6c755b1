"""`escape_saddles`: descents, with a step along negative curvature between one and the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._methods import saddle
from jaxspec._methods.method import State, Work
from jaxspec._problem.problem import Answer, Point
from jaxspec._solve import descent
from jaxspec._solve.descent import Descent, Outcome
from jaxspec._solve.monitor import Log
from jaxspec._solve.result import without_damping
from jaxspec._solve.steps import Task
from jaxspec._status import Status, first_that_holds

# After this many escapes in a row that leave F as it was, the run is going round in a circle.
_MAX_WITHOUT_GAIN = 8


class Escapes(NamedTuple):
    """What the descents that have ended have shown."""

    end: Outcome  # of the last one
    min_eigenvalue: jax.Array
    level: jax.Array  # F at the last saddle
    without_gain: jax.Array  # escapes in a row that left F at that level
    going: jax.Array


def begin(task: Task, first: Descent) -> Escapes:
    """Return that before the first descent."""
    unknown = jnp.full_like(first.own.first.loss, jnp.inf)
    return Escapes(descent.outcome(task, first), unknown, unknown, jnp.int32(0), jnp.array(True))


_Carry = tuple[Descent, Escapes, Log]


def advance(task: Task, current: Descent, escapes: Escapes, log: Log) -> _Carry:
    """Descend and escape in turn, until an end or a pause."""

    def one_descent(carry: _Carry) -> _Carry:
        current, log = descent.advance(task, carry[0], carry[2])
        carry = current, carry[1], log
        if log.allowance is None:
            return _look(task, carry)
        return lanes.when_any(log.has_time, lambda carry: _look(task, carry), carry)

    start = current, escapes, log
    return lanes.loop(lambda carry: carry[1].going & carry[2].has_time, one_descent, start)


def _look(task: Task, carry: _Carry) -> _Carry:
    """Examine the end of a descent, and begin another below it if it is a saddle."""
    (ended, old, log), problem = carry, task.problem
    end = descent.outcome(task, ended)
    converged, stalled = (end.status == code.value for code in (Status.CONVERGED, Status.STALLED))
    origin = problem.start(end.best.x)._replace(noise=end.state.point.noise)
    lower = origin.loss < old.level - problem.resolution(origin)
    without_gain = jnp.where(lower, 0, old.without_gain + 1)
    may_step = (converged | stalled) & (end.work.num_steps < task.max_steps)
    may_step &= without_gain < _MAX_WITHOUT_GAIN
    active = old.going & (end.status != Status.NON_FINITE.value) & ~end.stopped
    found = saddle.examine(problem, origin, may_step, active)

    point, leaves = found.point, found.leaves
    work = end.work.plus(Work(leaves.astype(jnp.int32), found.num_grads + 1, found.num_hvps))
    log = log.with_entry(work.num_steps, without_damping(point, work), leaves)
    log = log.with_step(work.num_steps, point, leaves)
    stopped = task.monitor.should_stop(work.num_steps, point, leaves)
    cases = {
        Status.STOPPED: end.stopped | stopped,
        Status.SADDLE: converged & found.is_saddle,
        Status.NON_FINITE: converged & jnp.isnan(found.min_eigenvalue) & ~leaves,
    }
    end = end._replace(
        best=lanes.select(leaves, Answer.at(point), end.best),
        state=_with_work(end.state, old.end.state, old.level < jnp.inf),
        work=work,
        status=first_that_holds(cases, end.status),
    )

    # What the solver learnt on its way to a saddle says nothing of the way out.
    fresh, going = task.method.init(point, None, end.state), leaves & ~stopped
    first = _as_steep_as(ended.own.first, point, found.slope)
    new = Escapes(end, found.min_eigenvalue, origin.loss, without_gain, going)
    return (
        descent.begin(task, first, Answer.at(point), fresh, work, going),
        lanes.select(old.going, new, old),
        log.after(found.num_grads + found.num_hvps),
    )


def _as_steep_as(first: Answer, point: Point, slope: jax.Array) -> Answer:
    """Return the run's start with a gradient to measure against, which a saddle's is not."""
    return first._replace(
        grad_norm=jnp.maximum(first.grad_norm, jnp.maximum(point.grad_norm, slope))
    )


def _with_work(state: State, earlier: State, restarted: jax.Array) -> State:
    """Return a restarted solver's state, with the work of the one before it in its tally."""
    work = lanes.select(restarted, state.tally.work.plus(earlier.tally.work), state.tally.work)
    tally = state.tally._replace(
        count=work.num_steps, num_grads=work.num_grads, num_hvps=work.num_hvps
    )
    return state._replace(tally=tally)
