"""The end of a solve with the default tolerance: Newton steps, until a point passes the verdict.

Usually the solver's own answer passes, or the next one does. Where units or noise have stopped the
solver short, these steps do the rest of the work. Each round makes one move, measures the noise
where it ends, and finds the Newton step there.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import handover, kinks, tolerance, verdict
from jaxspec._driver.monitor import Log, Monitor
from jaxspec._driver.result import Answer, without_damping
from jaxspec._driver.verdict import Goal, Verdict
from jaxspec._linalg import block, lanes, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.method import Work
from jaxspec._step import linesearch, newton, survey
from jaxspec._step.newton import Newton, Path
from jaxspec._step.problem import Point, Problem
from jaxspec._step.survey import Survey

# A run that may take more steps than this leaves the last tenth of them to Newton's method. A
# shorter limit is more likely meant for the solver's own steps, as in a run that is to be resumed.
_LONG_RUN = 2000
# The products of one iterative solve. Once the gains are negligible it gets the second number.
_MAX_PRODUCTS, _MAX_LATE_PRODUCTS = 2000, 100
_PRODUCTS_PER_STEP = 4  # of `max_steps`, for all iterative solves together
# Where terms cancel, a step moves no entry by more than this share of 1 + its size. Further out the
# value may be wholly wrong, and too coarse to show any noise.
_CAUTIOUS = 0.2
# A kick goes this share of the way back to the start. It is repeated while it gains the second
# share of the run's gain.
_KICK, _KICK_GAIN = 1e-3, 1e-6


class Arrival(NamedTuple):
    """What the solver hands over."""

    point: Point
    work: Work
    crawled: jax.Array  # towards a value of zero, for so long that it has used up the patience
    doubted: jax.Array  # it wants to go on, unless terms cancel here with more than harmless noise
    harmless_noise: jax.Array


class End(NamedTuple):
    """The best point, and how the run ended. No flag is set if the steps ran out."""

    best: Answer
    work: Work
    success: jax.Array
    stalled: jax.Array
    stopped: jax.Array
    unbounded: jax.Array  # it stalled in a spike, or against values that are not finite
    handed_back: jax.Array  # a doubt was unfounded, and the solver is to go on

    @classmethod
    def at(cls, point: Point | Answer, work: Work) -> "End":
        """Return the end of a run that nothing has ended."""
        return cls(Answer.at(point), work, *[jnp.array(False)] * 5)


class _Move(enum.IntEnum):
    STAY = 0  # at first
    NEWTON = 1
    KICK = 2  # off the kinks on which Newton's method has stalled, where BFGS could not start
    BFGS = 3


class _Plan(NamedTuple):
    """The next move."""

    move: jax.Array
    path: Path
    size: jax.Array  # of its first trial
    seen: Verdict

    def is_a(self, move: _Move) -> jax.Array:
        return self.move == move.value


class Check(NamedTuple):
    """The check between two of its rounds."""

    end: End
    point: Point
    errors: Block  # of its gradient
    scales: Vector
    matrix: jax.Array | None  # of BFGS
    kicked_at: jax.Array  # F before the last kick
    plan: _Plan
    longest: jax.Array  # the limit on a step's size, after one into noise
    level: jax.Array  # F after the last notable gain
    idle: jax.Array  # rounds since then
    on_tail: jax.Array  # where an exact step gains no more than a rough one
    settled: jax.Array  # the last move has shown that the point passes
    going: jax.Array


def solver_steps(max_steps: Any) -> jax.Array:
    """Return how many of the steps the solver may take."""
    return jnp.maximum(max_steps - max_steps // 10, jnp.minimum(max_steps, _LONG_RUN))


def begin(problem: Problem, arrival: Arrival, active: jax.Array) -> Check:
    """Return the check of the solver's best point, before its first round."""
    point, x, zero = arrival.point, arrival.point.x, jnp.zeros_like(arrival.point.loss)
    prox_step = None
    if problem.term is not None:
        prox_step = scaling.none(x) if problem.term.takes_steps else zero + 1
    stay = Path(vector.zeros_like(x), prox_step)
    return Check(
        end=End.at(point, arrival.work),
        point=point._replace(noise=zero),
        errors=block.zeros(x, survey.SAMPLES),
        scales=vector.zeros_like(x),
        matrix=jnp.zeros((vector.size(x),) * 2, zero.dtype)
        if newton.forms_matrix(problem, x)
        else None,
        plan=_Plan(jnp.int32(_Move.STAY), stay, zero, Verdict.blank(zero)),
        kicked_at=zero + jnp.inf,
        longest=zero + jnp.inf,
        level=point.loss,
        idle=jnp.where(arrival.crawled, jnp.int32(verdict.patience(x) - 1), 0),
        on_tail=jnp.array(False),
        settled=jnp.array(False),
        going=active,
    )


def run(
    problem: Problem, goal: Goal, monitor: Monitor, arrival: Arrival, check: Check, log: Log
) -> tuple[Check, Log]:
    """Judge the point, and improve on it while that is needed and allowed."""

    def one_round(carry: tuple[Check, Log]) -> tuple[Check, Log]:
        old, log = carry
        new = _move(problem, goal, monitor, arrival, old)
        before, work = old.end.work, new.end.work
        entry, moved = without_damping(new.point, work), work.num_steps > before.num_steps
        log = log.with_step(work.num_steps, entry, new.point, moved)
        new = _examine(problem, goal, arrival, new)
        new = new._replace(end=lanes.select(old.going, new.end, old.end))
        return new, log.after(new.end.work.minus(before).evaluations)

    return lanes.loop(lambda carry: carry[0].going & carry[1].has_time, one_round, (check, log))


def halted(check: Check, flag: jax.Array) -> Check:
    """Return the check as if it had been stopped straight after its last move."""
    end = check.end._replace(success=check.end.success & (check.settled | ~flag))
    return check._replace(end=end, going=check.going & ~flag)


def _search(problem: Problem, goal: Goal, old: Check) -> Survey:
    origin, plan = old.point, old.plan
    cancels, is_kick = tolerance.terms_cancel(problem, goal.first, origin), plan.is_a(_Move.KICK)
    # A Newton step that F cannot tell from none is taken on trust, for the params too fine for it.
    rise = jnp.where(plan.is_a(_Move.NEWTON), problem.resolution(origin), -jnp.inf)
    route = survey.Route(
        path=functools.partial(plan.path.propose, problem, origin.x),
        size=plan.size,
        may_grow=~is_kick & ~cancels & (old.longest == jnp.inf),
        ceiling=jnp.where(is_kick, jnp.inf, origin.loss + rise),
    )
    units = vector.scale(abs(origin.loss) ** 0.5, old.scales)
    tried = survey.run(problem, origin, route, units, old.going)
    # A few samples may all round alike, so cancellation that has been seen is remembered.
    noise = jnp.maximum(tried.point.noise, jnp.where(cancels, origin.noise / 2, 0))
    return tried._replace(point=tried.point._replace(noise=noise))


def _move(problem: Problem, goal: Goal, monitor: Monitor, arrival: Arrival, old: Check) -> Check:
    """Make the planned move, keep it if F can be trusted there, and see if that ends the run."""
    first, origin, plan, going = goal.first, old.point, old.plan, old.going
    is_first, is_newton, is_kick, is_bfgs = map(plan.is_a, _Move)
    tried = _search(problem, goal, old)
    outcome = verdict.after_step(problem, goal, plan.seen, origin, plan.size, tried, old.level)
    trusted = outcome.trusted | is_kick
    trusted, moved = lanes.once(trusted, going & trusted & (tried.size > 0))
    point, errors = lanes.select(trusted, (tried.point, tried.errors), (origin, old.errors))

    renewed = moved & (outcome.notable | is_kick)
    idle = jnp.where(renewed, 0, old.idle + (~is_first).astype(jnp.int32))
    stuck = ~is_first & ((tried.size == 0) | (idle >= verdict.patience(point.x)))
    success = is_newton & (outcome.settled | (outcome.quiet & stuck))
    cancels, blocked = tolerance.terms_cancel(problem, first, point), stuck & tried.met_non_finite
    # The kick leads uphill, and BFGS may not win that back.
    higher = (is_kick | is_bfgs) & (point.loss > old.end.best.loss)
    best = lanes.select(higher, old.end.best, Answer.at(point))
    worthwhile = old.kicked_at - best.loss > _KICK_GAIN * abs(first.loss - best.loss)
    kick = stuck & ~is_kick & worthwhile & ~cancels & ~blocked & (old.matrix is not None)
    handed_back = (
        is_first
        & arrival.doubted
        & ~handover.is_noisy(problem, first, tried, arrival.harmless_noise)
    )

    work = old.end.work.plus(Work(moved.astype(jnp.int32), tried.num_grads, jnp.int32(0)))
    stopped = monitor.should_stop(work.num_steps, point, moved)
    end = End(best, work, success, stuck & ~kick, stopped, blocked, going & handed_back)

    matrix = old.matrix
    if matrix is not None:
        fresh = kinks.first_matrix(point, goal.peaks, abs(first.loss - point.loss))
        matrix = jnp.where(is_kick, fresh, kinks.update(matrix, origin, point))
    move = jnp.where(is_kick | is_bfgs, jnp.int32(_Move.BFGS), _Move.NEWTON.value)
    return old._replace(
        end=end,
        point=point,
        errors=errors,
        matrix=matrix,
        kicked_at=jnp.where(kick, best.loss, old.kicked_at),
        plan=plan._replace(move=jnp.where(kick, _Move.KICK.value, move)),
        longest=jnp.where(renewed, jnp.inf, jnp.where(trusted, old.longest, tried.size / 4)),
        level=jnp.where(renewed, point.loss, old.level),
        idle=jnp.where(kick, 0, idle),
        on_tail=outcome.on_tail,
        settled=success,
        going=going & ~(success | end.stalled | stopped | handed_back),
    )


def _newton(problem: Problem, goal: Goal, old: Check, may_step: Any, active: jax.Array) -> Newton:
    point, objective, is_bfgs = old.point, problem.objective, old.plan.is_a(_Move.BFGS)

    def hessian() -> Operator:
        true = objective.hessian(point.x, true=True)
        if old.matrix is None:
            return true
        # A round of BFGS is rare, and so pays for both rather than add a branch to every program.
        own = functools.partial(block.times_matrix, old.matrix)
        return lambda vectors: lanes.select(is_bfgs, own(vectors), true(vectors))

    met_target = point.grad_norm <= goal.tol
    late = ((old.idle > 0) | old.on_tail) & (met_target | tolerance.has_vanished(goal.first, point))
    max_products = jnp.where(late, _MAX_LATE_PRODUCTS, _MAX_PRODUCTS)
    model = newton.Model(
        point=point,
        # To BFGS, a jump of the gradient is no error.
        errors=jax.tree.map(lambda rows: jnp.where(is_bfgs, 0, rows), old.errors),
        hessian=hessian,
        eps=objective.product_eps(point.x),
        scales=old.scales,
        bounds=functools.partial(verdict.residual_bounds, problem, goal, point, old.errors),
        max_products=jnp.where(may_step | met_target, max_products, 0),
    )
    return newton.find(problem, model, active & (point.grad_norm > 0))


def _examine(problem: Problem, goal: Goal, arrival: Arrival, old: Check) -> Check:
    """Judge the point by its Newton step, and plan the next move."""
    first, point, end, work = goal.first, old.point, old.end, old.end.work
    is_kick, is_bfgs = old.plan.is_a(_Move.KICK), old.plan.is_a(_Move.BFGS)
    may_step = work.num_steps < goal.max_steps
    if old.matrix is None:
        may_step &= (work.num_hvps - arrival.work.num_hvps) // _PRODUCTS_PER_STEP < goal.max_steps
    judging = old.going & ~is_kick
    found = _newton(problem, goal, old, may_step, judging)
    seen = verdict.judge(problem, goal, point, old.errors, found)

    # BFGS's matrix proves nothing, but it may lead to where the gradient is exactly zero.
    proves = ~is_bfgs | ((point.grad_norm == 0) & (point.loss <= end.best.loss))
    passed = end.success | (judging & proves & seen.accurate)
    unbounded = tolerance.is_unbounded(first, point.x, point.loss)
    end = end._replace(
        work=work._replace(num_hvps=work.num_hvps + found.num_products),
        success=passed & ~seen.untrue & ~unbounded,
        stalled=end.stalled | passed | unbounded,
        unbounded=end.unbounded | unbounded | seen.spike,
        handed_back=end.handed_back & ~unbounded,
    )

    tiny = float(jnp.finfo(point.loss.dtype).tiny)
    projection = jax.tree.map(lambda step: jnp.full_like(step, tiny), found.path.prox_step)
    kick = Path(vector.scale(_KICK, vector.sub(first.x, point.x)), projection)
    reach = jnp.where(tolerance.terms_cancel(problem, first, point), _CAUTIOUS, linesearch.LONGEST)
    size = jnp.minimum(jnp.minimum(1, reach / seen.length), old.longest)
    plan = old.plan._replace(
        path=lanes.select(is_kick, kick, found.path),
        size=jnp.where(is_kick, 1, size),
        seen=seen._replace(promise=jnp.where(is_bfgs, 0, seen.promise)),
    )
    scales = lanes.select(judging, found.scales, old.scales)
    return old._replace(
        end=end, scales=scales, plan=plan, going=old.going & ~end.stalled & may_step
    )
