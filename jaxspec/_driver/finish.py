"""The end of a solve with the default tolerance: Newton steps, until a point passes the verdict.

Usually the solver's own answer passes, or the next one does. Where units or rounding have stopped
the solver short, these steps do the rest of the work.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import tolerance, verdict
from jaxspec._driver.monitor import Monitor
from jaxspec._driver.result import Answer, History, record, without_damping
from jaxspec._driver.verdict import Goal, Verdict
from jaxspec._linalg import lanes, scaling, vector
from jaxspec._linalg.vector import Vector
from jaxspec._step import linesearch, newton
from jaxspec._step.problem import Problem

# A run that may take more steps than this leaves the last tenth of them to Newton's method. A
# shorter limit is more likely meant for the solver's own steps, as in a run that is to be resumed.
_LONG_RUN = 2000
# The products of one iterative solve. Once the gains are negligible it gets the second number.
_MAX_PRODUCTS, _MAX_LATE_PRODUCTS = 2000, 200
_PRODUCTS_PER_STEP = 4  # of `max_steps`, for all iterative solves together
_STEP_PRICE = 30  # of a Newton step, roughly, in steps of the solver
# After this many steps in a row that neither lower F by more than rounding nor halve the Newton
# step, a point with no true slope is at the floor that rounding sets.
_FLOOR_STEPS = 2
# A minimum that is flatter than a parabola, or an infimum at infinity, offers gains without end.
# Once the gradient has met its target, those below this share of the run's gain are negligible.
_NEGLIGIBLE_DENSE, _NEGLIGIBLE_ITERATIVE = 1e-14, 1e-10
# How many steps may make negligible gains, or twice as many while the Newton step keeps halving. A
# plateau may take dozens to cross, but an iterative step is too costly for that.
_PATIENCE_DENSE, _PATIENCE_ITERATIVE = 48, 6
# Twice that many steps in a row that gain under this share of their promise mean a kink.
_POOR_SHARE = 1e-3


class Work(NamedTuple):
    """What this call has spent."""

    num_steps: jax.Array
    num_grads: jax.Array
    num_hvps: jax.Array


class End(NamedTuple):
    """The last point, and how the run ended. No flag is set if the steps ran out."""

    best: Answer
    work: Work
    success: jax.Array
    stalled: jax.Array
    stopped: jax.Array


class _Progress(NamedTuple):
    """How the latest steps went."""

    idle: jax.Array  # steps in a row after which nothing had fallen or halved
    negligible: jax.Array  # steps since F was at `level`
    poor: jax.Array  # steps in a row that gained far less than they promised
    valley: jax.Array  # for how many more steps a slope along a valley is remembered
    decrement: jax.Array  # the least since F last fell
    excess: jax.Array  # likewise
    level: jax.Array  # F after the last gain that was not negligible

    def halved(self, seen: Verdict) -> jax.Array:
        """Return whether the Newton step is still shrinking, by its gain or by its length."""
        return (seen.newton.decrement < self.decrement / 2) | (seen.excess < self.excess / 2)

    def after_step(self, seen: Verdict, loss: jax.Array, negligible: jax.Array) -> "_Progress":
        gain, decrement = seen.model.point.loss - loss, seen.newton.decrement
        fell, poor = gain > seen.resolution, _POOR_SHARE * decrement
        # Gains that F cannot show one by one may add up to one that it can.
        notable = self.level - loss > negligible
        return _Progress(
            idle=jnp.where(self.halved(seen), 0, self.idle + 1),
            negligible=jnp.where(notable, 0, self.negligible + 1),
            poor=jnp.where(jnp.maximum(gain, seen.resolution) < poor, self.poor + 1, 0),
            valley=jnp.where(seen.newton.valley, _FLOOR_STEPS, jnp.maximum(self.valley - 1, 0)),
            decrement=jnp.where(fell, jnp.inf, jnp.minimum(decrement, self.decrement)),
            excess=jnp.where(fell, jnp.inf, jnp.minimum(seen.excess, self.excess)),
            level=jnp.where(notable, loss, self.level),
        )


class _Decision(NamedTuple):
    """What a verdict means, in the light of the steps before it."""

    success: jax.Array
    stalled: jax.Array
    degenerate: jax.Array  # the gains are negligible, and have been for long
    at_floor: jax.Array  # it is a success if one more step gains nothing


def _decide(seen: Verdict, progress: _Progress, vanished: jax.Array, patience: int) -> _Decision:
    """Apply the conditions of docs/success.md. `vanished` says that F itself is negligible."""
    # Along a curved valley, rounding x changes the curvature by more than all of it. The decrement
    # then means nothing, and only the slope says whether the valley still falls. That cannot matter
    # where the value itself has all but vanished.
    valley, halved = seen.newton.valley, progress.halved(seen)
    no_valley = ~valley & (progress.valley == 0)
    # Short of accurate, a point can pass only if rounding or the gradient's target speaks for it.
    eligible = seen.explained | seen.met_target
    idle = ~halved & (progress.idle + 1 >= _FLOOR_STEPS)
    out_of_patience = progress.negligible >= jnp.where(halved & ~vanished, 2 * patience, patience)
    stalled = out_of_patience | (progress.poor >= 2 * patience)
    degenerate = (out_of_patience & (no_valley | halved)) | (stalled & vanished)
    success = no_valley & (seen.accurate | (eligible & idle & ~seen.downhill))
    success |= (degenerate & eligible) | (seen.model.point.grad_norm == 0)
    return _Decision(success, stalled, degenerate, eligible & (~valley | vanished))


class _Carry(NamedTuple):
    end: End
    history: History | None
    on_target: Answer  # the latest point whose gradient met the target, if any has
    progress: _Progress
    noise: jax.Array
    scales: Vector
    going: jax.Array


def solver_steps(max_steps: Any) -> jax.Array:
    """Return how many of the steps the solver may take."""
    return jnp.maximum(max_steps - max_steps // 10, jnp.minimum(max_steps, _LONG_RUN))


def run(
    problem: Problem,
    goal: Goal,
    monitor: Monitor,
    best: Answer,
    noise: jax.Array,
    work: Work,
    history: History | None,
    active: jax.Array,
) -> tuple[End, History | None]:
    """Judge the solver's best point, and improve on it while that is needed and allowed."""
    first, solver_hvps, dense = goal.first, work.num_hvps, verdict.forms_matrix(best.x)
    patience = _PATIENCE_DENSE if dense else _PATIENCE_ITERATIVE
    share = _NEGLIGIBLE_DENSE if dense else max(_NEGLIGIBLE_ITERATIVE, problem.objective.eps)

    def advance(carry: _Carry) -> _Carry:
        (best, work, *_), log, on_target, progress, noise, scales, going = carry
        may_step = work.num_steps < goal.max_steps
        if not dense:
            may_step &= (work.num_hvps - solver_hvps) // _PRODUCTS_PER_STEP < goal.max_steps
        late = (on_target.grad_norm <= goal.tol) & (progress.negligible > 0)
        max_products = jnp.where(late, _MAX_LATE_PRODUCTS, _MAX_PRODUCTS)
        seen = verdict.judge(problem, goal, best, noise, scales, max_products, may_step, going)
        on_target = lanes.select(seen.met_target, best, on_target)
        has_met = on_target.grad_norm <= goal.tol
        small_gain = jnp.where(has_met, share * abs(first.loss - best.loss), 0)
        negligible = seen.resolution + small_gain

        vanished = abs(best.loss) < small_gain
        success, stalled, degenerate, at_floor = _decide(seen, progress, vanished, patience)
        # Steps of negligible gain may have raised the gradient. The point before them will do.
        go_back = degenerate & ~success & has_met & (on_target.loss - best.loss <= negligible)
        stepping = going & may_step & ~success & ~stalled

        # A step that promises no more than rounding is taken on trust, for the sake of the
        # coordinates that F is too coarse to see.
        search = linesearch.search_far(
            problem,
            seen.model.point,
            lambda size: newton.propose(problem, best.x, seen.newton, size),
            jnp.minimum(1, linesearch.LONGEST / vector.relative_size(seen.newton.step, best.x)),
            jnp.where(seen.explained, best.loss + seen.resolution, -jnp.inf),
            stepping,
        )
        point, moved = search.point, search.succeeded
        success |= go_back | (stepping & ~moved & at_floor)
        stalled |= (stepping & ~moved) | tolerance.is_unbounded(first, point.x, point.loss)

        work = Work(
            work.num_steps + moved.astype(jnp.int32),
            work.num_grads + seen.num_grads + search.num_grads,
            work.num_hvps + seen.num_hvps,
        )
        entry = without_damping(point, *work[1:])
        answer = lanes.select(go_back, on_target, Answer.at(point))
        stopped = monitor.should_stop(work.num_steps, point, moved, _STEP_PRICE)
        return _Carry(
            lanes.select(going, End(answer, work, success, stalled, stopped), carry.end),
            record(log, work.num_steps, entry, moved),
            on_target,
            progress.after_step(seen, point.loss, negligible),
            point.noise,
            seen.model.scaled.scales,
            moved & ~stalled & ~stopped,
        )

    zero, infinity = jnp.int32(0), jnp.full_like(best.loss, jnp.inf)
    # A gradient of exactly zero leaves no direction to examine.
    stationary = active & (best.grad_norm == 0)
    start = _Carry(
        End(best, work, stationary, jnp.array(False), jnp.array(False)),
        history,
        best,
        _Progress(zero, zero, zero, zero, infinity, infinity, best.loss),
        noise,
        scaling.none(best.x),
        active & ~stationary,
    )
    return lanes.loop(lambda carry: carry.going, advance, start)[:2]
