"""`escape_saddles`: a step along negative curvature between one descent and the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._methods import saddle
from jaxspec._methods.method import State, Work
from jaxspec._problem.problem import Answer
from jaxspec._solve import descent, loop
from jaxspec._solve.descent import End, Outcome
from jaxspec._solve.loop import Progress, Task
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


def begin(task: Task, first: Progress) -> Escapes:
    """Return that before the first descent has ended."""
    unknown = jnp.full_like(first.first.loss, jnp.inf)
    end = descent.outcome(task, first, End.of(task, first))
    return Escapes(end, unknown, unknown, jnp.int32(0), jnp.array(True))


def examine(task: Task, own: Progress, last: End, old: Escapes) -> tuple[Progress, Escapes]:
    """Examine the end of a descent, and begin another below it if it is a saddle."""
    problem, end = task.problem, descent.outcome(task, own, last)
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
    cases = {
        Status.STOPPED: end.stopped,
        Status.SADDLE: converged & found.is_saddle,
        Status.NON_FINITE: converged & jnp.isnan(found.min_eigenvalue),
    }
    end = end._replace(
        state=_with_work(end.state, old.end.state, old.level < jnp.inf),
        work=work,
        status=first_that_holds(cases, end.status),
    )
    new = Escapes(end, found.min_eigenvalue, origin.loss, without_gain, leaves)

    # What the method learnt on its way to a saddle says nothing of the way out. Nor can progress be
    # measured against a saddle's gradient.
    state = task.method.init(point, None, end.state)
    steepest = jnp.maximum(own.first.grad_norm, jnp.maximum(point.grad_norm, found.slope))
    history = end.history and end.history._with_entry(point, 0, work, leaves)
    first = own.first._replace(grad_norm=steepest)
    progress = loop.begin(task, first, Answer.at(point), state, work, history, leaves)
    if task.watch is not None:
        progress = progress.halted(task.watch(work.num_steps, point, leaves))
    # A lane that has ended must not be finished again either.
    return progress.halted(~leaves), lanes.select(old.going, new, old)


def _with_work(state: State, earlier: State, restarted: jax.Array) -> State:
    """Return a restarted method's state, with the work of the one before it in its tally."""
    work = lanes.select(restarted, state.tally.work.plus(earlier.tally.work), state.tally.work)
    tally = state.tally._replace(
        count=work.num_steps, num_grads=work.num_grads, num_hvps=work.num_hvps
    )
    return state._replace(tally=tally)
