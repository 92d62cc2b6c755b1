"""`escape_saddles`: descents, with a step along negative curvature between one and the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver.descent import Descent
from jaxspec._driver.finish import Work
from jaxspec._driver.monitor import Monitor
from jaxspec._driver.result import Answer, record, without_damping
from jaxspec._driver.steps import Start
from jaxspec._linalg import lanes
from jaxspec._solvers.method import Method, State
from jaxspec._status import Status, first_that_holds
from jaxspec._step import saddle
from jaxspec._step.problem import Point, Problem

# After this many escapes in a row that leave F as it was, the run is going round in a circle.
_MAX_WITHOUT_GAIN = 8


class _Carry(NamedTuple):
    start: Start
    end: Descent
    min_eigenvalue: jax.Array
    level: jax.Array  # F at the last saddle
    without_gain: jax.Array  # escapes in a row that left F at that level


def run(
    method: Method,
    problem: Problem,
    monitor: Monitor,
    descend: Callable[[Start], Descent],
    start: Start,
    max_steps: Any,
) -> tuple[Descent, jax.Array]:
    """Return the last descent, and the least eigenvalue where it ended."""

    def advance(carry: _Carry) -> _Carry:
        start, going = carry.start, carry.start.active
        end = descend(start)
        converged, stalled = (
            end.status == code.value for code in (Status.CONVERGED, Status.STALLED)
        )
        origin = problem.start(end.best.x)._replace(noise=end.state.point.noise)
        lower = origin.loss < carry.level - problem.resolution(origin)
        without_gain = jnp.where(lower, 0, carry.without_gain + 1)
        may_step = (converged | stalled) & (end.work.num_steps < max_steps)
        may_step &= without_gain < _MAX_WITHOUT_GAIN
        active = going & (end.status != Status.NON_FINITE.value) & ~end.stopped
        found = saddle.examine(problem, origin, may_step, active)

        point, leaves = found.point, found.leaves
        spent = leaves.astype(jnp.int32), found.num_grads + 1, found.num_hvps
        work = Work(*map(jnp.add, end.work, spent))
        entry = without_damping(point, *work[1:])
        log = record(end.history, work.num_steps, entry, leaves)
        stopped = monitor.should_stop(work.num_steps, point, leaves)
        cases = {
            Status.STOPPED: end.stopped | stopped,
            Status.SADDLE: converged & found.is_saddle,
            Status.NON_FINITE: converged & jnp.isnan(found.min_eigenvalue) & ~leaves,
        }
        status = first_that_holds(cases, end.status)
        end = end._replace(
            best=lanes.select(leaves, Answer.at(point), end.best),
            state=_with_work(end.state, carry.end.state, start.work.num_steps > 0),
            work=work,
            history=log,
            status=status,
        )

        # What the solver learnt on its way to a saddle says nothing of the way out.
        fresh = method.init(point, None, end.state)
        first = _as_steep_as(start.first, point, found.slope)
        return _Carry(
            Start(first, point, fresh, work, log, leaves & ~stopped),
            lanes.select(going, end, carry.end._replace(history=log)),
            jnp.where(going, found.min_eigenvalue, carry.min_eigenvalue),
            origin.loss,
            without_gain,
        )

    unknown = jnp.full_like(start.point.loss, jnp.inf)
    first = _Carry(start, Descent.at(start), unknown, unknown, jnp.int32(0))
    last = lanes.loop(lambda carry: carry.start.active, advance, first)
    return last.end, last.min_eigenvalue


def _as_steep_as(first: Point, point: Point, slope: jax.Array) -> Point:
    """Return the run's start with a gradient to measure against, which a saddle's is not."""
    steep = first._replace(gradient=point.gradient, grad_norm=jnp.maximum(point.grad_norm, slope))
    return lanes.select(steep.grad_norm > first.grad_norm, steep, first)


def _with_work(state: State, earlier: State, restarted: jax.Array) -> State:
    """Return a restarted solver's state, with the work of the one before it in its tally."""
    before = lanes.select(restarted, earlier.tally[:3], (0, 0, 0))
    count, num_grads, num_hvps = map(jnp.add, state.tally[:3], before)
    tally = state.tally._replace(count=count, num_grads=num_grads, num_hvps=num_hvps)
    return state._replace(tally=tally)
