"""The one loop that runs every solver, and decides when and how it ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import finish, tolerance
from jaxspec._driver.progress import Bar
from jaxspec._driver.result import Answer, History, Result, record
from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.solver import Method, State, restart
from jaxspec._status import Status
from jaxspec._step.problem import Point, Problem

# A run has stalled after this many steps without a record, plus a share of its steps so far:
# the slower the convergence, the longer the gradient norm wanders between records.
_PATIENCE = 30
_PATIENCE_SHARE = 4
_MAX_FAILURES = 2
# Within this factor of a tolerance that must be met, one more failure in a row is allowed.
_CLOSE = 1000


class _Records(NamedTuple):
    lowest: jax.Array
    highest: jax.Array
    flattest: jax.Array
    step: jax.Array  # when one of them was last broken


class _Carry(NamedTuple):
    state: State
    best: Answer
    records: _Records
    history: History | None
    step: jax.Array
    active: jax.Array
    stalled: jax.Array
    peaks: Vector | None  # the largest size that each coordinate has had, for the default tolerance


def _resume(state: State, fresh: Point, x0: Vector) -> State:
    """Return the state as it is if its point is still true, or else moved to the fresh one."""
    old, eps = state.point, jnp.finfo(fresh.loss.dtype).eps
    # A stored subgradient is that of the last step, which a fresh evaluation cannot reproduce.
    true = vector.equal(old.x, x0) & (jnp.abs(old.loss - fresh.loss) <= 8 * eps * jnp.abs(old.loss))
    true &= vector.norm(vector.sub(old.gradient, fresh.gradient)) <= 1e-3 * old.grad_norm
    return restart(state, lanes.select(true, old, fresh))


def _better(problem: Problem, best: Answer, point: Point, tol: jax.Array) -> jax.Array:
    """Return whether a point is the better answer: by tol, then by value, then by gradient."""
    gain, resolution = best.loss - point.loss, problem.resolution(point)
    lower = (gain > resolution) | ((gain >= -resolution) & (point.grad_norm < best.grad_norm))
    return point.finite & ~(best.grad_norm <= tol) & ((point.grad_norm <= tol) | lower)


def _track(problem: Problem, records: _Records, point: Point, step: jax.Array) -> _Records:
    resolution = problem.resolution(point)
    # A rising value is no stall either: the run is diverging, and will say so.
    lower, higher = (
        point.loss < records.lowest - resolution,
        point.loss > records.highest + resolution,
    )
    return _Records(
        jnp.where(lower, point.loss, records.lowest),
        jnp.where(higher, point.loss, records.highest),
        jnp.minimum(point.grad_norm, records.flattest),
        jnp.where(lower | higher | (point.grad_norm < records.flattest), step, records.step),
    )


def run(
    method: Method,
    problem: Problem,
    x0: Vector,
    state: State,
    tol: Any,
    max_steps: Any,
    history: bool,
    progress: bool,
) -> Result:
    """Run from x0, and from a state unless that is None. The result's params are a vector."""
    # Only fresh evaluations can be the answer, so a state from other data cannot fake a success.
    first = problem.start(x0)
    spent = (0, 0, 0) if state is None else state.tally[:3]
    if state is None:
        state = method.init(first, problem)
    else:
        like = jax.eval_shape(lambda: method.init(first, None, state))
        state = _resume(problem.objective.space.pack(state, like), first, x0)
    default, dtype = tol is None, first.loss.dtype
    tol = tolerance.target(first) if default else jnp.asarray(tol, dtype)
    limit = finish.solver_steps(max_steps) if default else max_steps
    bar = Bar() if progress else None

    def entry(state: State) -> History:
        point, tally = state.point, state.tally
        counts = tally.num_grads - spent[1], tally.num_hvps - spent[2]
        return History(point.loss, point.grad_norm, state.damping, *counts)

    def advance(carry: _Carry) -> _Carry:
        state, best, records, log, step, active, stalled, peaks = carry
        state, step = method.step(problem, state, active), step + 1
        # A failed step evaluated nothing new, and its point may be a resumed state's.
        moved = active & (state.tally.failures == 0)
        for point in method.answers(state):
            take = moved & _better(problem, best, point, tol)
            best = lanes.select(take, Answer(point.x, point.loss, point.grad_norm), best)
        records = _track(problem, records, state.point, step)
        idle = step - records.step > _PATIENCE + records.step // _PATIENCE_SHARE
        close = (best.grad_norm <= _CLOSE * tol) & (not default)
        stuck = state.tally.failures >= _MAX_FAILURES + close.astype(jnp.int32)
        stalled |= active & (idle | stuck | tolerance.is_unbounded(first, best.x, best.loss))
        log = record(log, lanes.highest(step), entry(state), active)
        if default:
            peaks = jax.tree.map(lambda peak, x: jnp.maximum(peak, abs(x)), peaks, best.x)
        active &= ~stalled & ~(best.grad_norm <= tol) & (step < limit)
        if bar is not None:
            bar.update(step, max_steps, best.grad_norm)
        return _Carry(state, best, records, log, step, active, stalled, peaks)

    def blank(new: jax.Array) -> jax.Array:
        empty = jnp.nan if new.dtype == dtype else 0
        return jnp.full(max_steps + 1, empty, new.dtype).at[0].set(new)

    last = lanes.loop(
        lambda carry: carry.active,
        advance,
        _Carry(
            state,
            Answer(first.x, first.loss, first.grad_norm),
            _Records(first.loss, first.loss, first.grad_norm, jnp.int32(0)),
            jax.tree.map(blank, entry(state)) if history else None,
            jnp.int32(0),
            first.finite & ~(first.grad_norm <= tol) & (max_steps > 0),
            jnp.array(False),
            vector.absolute(first.x) if default else None,
        ),
    )

    best, stalled, log, tally = last.best, last.stalled, last.history, last.state.tally
    work = finish.Work(*(total - before for total, before in zip(tally[:3], spent, strict=True)))
    success, met_non_finite = first.finite & (best.grad_norm <= tol), tally.met_non_finite
    if default:
        # A fixed damping that is too small throws the iterates out, and the user should hear of it.
        diverged = stalled & met_non_finite & (last.state.point.loss > first.loss)
        sound = first.finite & ~diverged & ~tolerance.is_unbounded(first, best.x, best.loss)
        goal = finish.Goal(first, tol, last.peaks, max_steps)
        end, log = finish.run(problem, goal, best, last.state.point.noise, work, log, sound)
        best, work, success = end.best, end.work, end.success
        stalled = jnp.where(sound, end.stalled, stalled)
        # The tolerance reported is one that decides as the verdict did.
        tol = jnp.where(
            success, jnp.maximum(tol, best.grad_norm), jnp.where(best.grad_norm <= tol, 0, tol)
        )
    if bar is not None:
        bar.close(work.num_steps, best.grad_norm)
    ran_off = tolerance.ran_off(problem, first, best)
    non_finite = ~first.finite | (stalled & (ran_off | met_non_finite))
    status = jnp.select(
        [success, non_finite, stalled],
        [jnp.int32(code) for code in (Status.CONVERGED, Status.NON_FINITE, Status.STALLED)],
        jnp.int32(Status.MAX_STEPS),
    )
    return Result(
        params=best.x,
        value=best.loss,
        grad_norm=best.grad_norm,
        tol=tol,
        num_steps=work.num_steps,
        num_grads=work.num_grads,
        num_hvps=work.num_hvps,
        status=status,
        success=success,
        aux=None,
        history=log,
        state=last.state,
    )
