"""Whether a point is the answer, by tests that give the same result in any units.

A gradient norm cannot tell: it adds up entries in different units, and it is as small on a plateau
or in a narrow valley as at a minimum. So the steps go on until their model predicts no decrease,
and then the model is measured afresh, by further turns of the same loop. Where H is the whole
Hessian, that is a refresh: the point passes if the Newton step is negligible in every coordinate,
or if several in a row gain nothing. Otherwise `probes` decide.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._linalg.vector import Vector
from jaxspec._methods import tolerance
from jaxspec._methods.lbfgs import probes, search, step
from jaxspec._methods.lbfgs.probes import Probes
from jaxspec._methods.lbfgs.step import Iterate, Report, Request
from jaxspec._methods.method import State
from jaxspec._problem.problem import Answer, Point, Problem

# A predicted decrease below eps to this power of F's span may be the noise of an inner solver.
_NOISY_POWER = 0.36
# The model is spent after so many slight predictions in a row, or after so many hidden by rounding
# that do not halve. Without Newton's steps, the second grows with the length of the run.
_SLIGHT_STEPS, _IDLE_STEPS, _IDLE_SHARE = 4, 6, 5
_LONG_IDLE_STEPS = 24  # if they are long, since a curved valley or a plateau takes dozens to cross
# A Newton step within this factor of a negligible one will do, if it cuts the slope by as much.
_NEARLY = 100
# A narrow valley shows only once the rest is gone. So a run that is short of its target goes on
# until its steps are this much less than negligible, or the second if they are Newton's.
_DEPTH, _NEWTON_DEPTH = 1000, 10
# In a spike, rounding x changes F by this share, as it does where a variance has collapsed.
_SPIKE = 1e-4
# Noise of this share of the run's gain leaves nothing to believe. While the params are adrift,
# which is how terms come to cancel, so does the second times an inner solver's.
_SWAMPED, _ADRIFT = 1e-2, 5
_DRIFT = 2  # they are so once their distance from the start has grown by this, for no large gain
_TRAVELLED = 0.5  # a run has left its start once an entry has moved by this share of 1 + its size


class Check(NamedTuple):
    """What the latest steps have shown. With constraints, its fields are a stored format."""

    slight_steps: jax.Array
    idle_steps: jax.Array
    least: jax.Array  # the predicted decrease before the idle steps
    level: jax.Array  # and F
    anchor: tuple[jax.Array, jax.Array]  # F and the distance after the last large gain
    probes: Probes | None  # unless Newton's step is proof enough
    newton: jax.Array  # whether the next step is to be that
    valley: jax.Array  # whether the last refresh found a slope where rounding hid the curvature
    spike: jax.Array  # F has fallen into a well that is narrower than the floats can follow
    lost: jax.Array  # in that, or in noise
    passed: jax.Array

    @property
    def probing(self) -> jax.Array:
        """Whether the next turn belongs to the probes, and is no step."""
        return jnp.array(False) if self.probes is None else self.probes.turns > 0


def begin(problem: Problem, iterate: State, *, near: bool) -> Check | None:
    """Return the check from a point that may be `near` the answer, or None for another method."""
    if not isinstance(iterate, Iterate):
        return None
    check = blank(iterate.point, proves(problem, iterate))
    return check._replace(newton=jnp.array(near and iterate.metric.is_full_rank))


def proves(problem: Problem, iterate: Iterate) -> bool:
    """Return whether Newton's step is proof enough."""
    # A product of the user's own may be an approximation, and the dual needs a large α.
    is_exact = not callable(problem.objective.hvp) and not problem.needs_dual
    return iterate.metric.is_full_rank and is_exact


def blank(point: Point, by_newton: bool) -> Check:
    """Return a check that has seen no step."""
    zero, none, no = jnp.zeros_like(point.loss), jnp.int32(0), jnp.array(False)
    samples = None if by_newton else probes.none(point)
    return Check(none, none, zero, zero, (zero + jnp.inf, zero), samples, no, no, no, no, no)


def take_step(
    problem: Problem,
    first: Answer,
    old: Iterate,
    check: Check,
    active: jax.Array,
    distance: jax.Array,
) -> tuple[Iterate, Check]:
    """Take a step or make a probe, and judge the point, which is at a distance from the first."""
    # A refresh costs all lanes alike, so those that are ready wait for the rest.
    if old.metric.is_full_rank:
        active &= ~(check.newton & lanes.any_lane(active & ~check.newton))
    rough = problem.objective.eps**_NOISY_POWER
    noisy = rough * tolerance.span(first, old.point)
    request, going, verdict = Request(check.newton, check.least < noisy, slight=noisy), active, None
    if check.probes is not None:
        verdict, offset = probes.before_turn(
            problem, first, old.point, old.metric, check.probes, active
        )
        old = _rescaled(problem, old, verdict.damping, offset)
        going &= check.probes.turns != 1
        request = request._replace(probe=going & check.probing, offset=offset)
    new, report = step.take(problem, old, going, request)
    point, stepped = new.point, new.tally.count > old.tally.count
    judged, spent = _after_step(problem, first, old.point, new, report, check)
    check, passed = lanes.select(stepped, judged, check), stepped & spent

    stiffness = 0.0 if report.hessian is None else report.hessian.stiffness
    if check.probes is not None and verdict is not None:
        check = check._replace(
            probes=probes.after_turn(check.probes, old.point, report.found, active, due=passed),
            slight_steps=jnp.where(passed, 0, check.slight_steps),
            idle_steps=jnp.where(passed, 0, check.idle_steps),
        )
        passed, stiffness = verdict.passed, jnp.maximum(stiffness, verdict.stiffness)
    passed |= active & (point.grad_norm == 0) & point.finite

    travelled = distance > _TRAVELLED
    adrift = (passed | report.refreshed) & stepped & ~report.found.is_within(search.SHORT)
    gained = check.anchor[0] - point.loss > _SWAMPED * (first.loss - point.loss)
    check = check._replace(anchor=lanes.select(gained, (point.loss, distance), check.anchor))
    adrift |= distance > _DRIFT * check.anchor[1]
    share = jnp.where(adrift, min(_ADRIFT * rough, _SWAMPED), _SWAMPED).astype(point.loss.dtype)
    swamped = problem.is_noisy(point) & (point.noise > share * (first.loss - point.loss))
    swamped &= travelled
    spike = check.spike | _is_spike(problem, first, point, stiffness, travelled)
    spike |= swamped & (point.grad_norm > first.grad_norm) & (point.loss < first.loss)
    lost = spike | swamped
    return new, check._replace(passed=(check.passed | passed) & ~lost, lost=lost, spike=spike)


def _after_step(
    problem: Problem, first: Answer, origin: Point, new: Iterate, report: Report, old: Check
) -> tuple[Check, jax.Array]:
    """Count a step, and return whether its model is spent."""
    point, found, accuracy = new.point, report.found, problem.accuracy
    predicted, slight = found.predicted, tolerance.slight(first, point)
    negligible = slight + problem.resolution(point)
    no_gain = origin.loss - point.loss <= negligible
    quiet, on_target = (
        no_gain & (predicted <= negligible),
        point.grad_norm <= tolerance.target(first),
    )
    depth = _DEPTH if report.hessian is None else _NEWTON_DEPTH
    bound = jnp.where(on_target, slight, (accuracy / depth) ** 2 * tolerance.span(first, point))
    is_slight = quiet & (predicted <= bound)
    # Once the value has all but vanished, only another decade of it is progress.
    factor = jnp.where(tolerance.has_vanished(first, point), 10, 2).astype(predicted.dtype)
    idle = quiet & (factor * predicted >= old.least) & (old.level - point.loss <= negligible)
    counts = is_slight & (old.newton | (report.hessian is None))
    check = old._replace(
        slight_steps=jnp.where(counts, old.slight_steps + 1, 0),
        idle_steps=jnp.where(idle, old.idle_steps + 1, 0),
        least=jnp.where(idle, old.least, predicted),
        level=jnp.where(idle, old.level, point.loss),
    )
    spent = check.slight_steps >= _SLIGHT_STEPS
    if report.hessian is None:
        # A first step, or one after a failure, has no model to predict anything. A composite step
        # is inexact, so that one failure does not show its model to be spent.
        conclusive = quiet & (not problem.needs_dual)
        spent |= ~found.passed & (conclusive | (new.tally.count == 1) | (new.tally.failures == 2))
        idle_long = _IDLE_SHARE * (check.idle_steps - 2 * _IDLE_STEPS + 1) > new.tally.count
        return check, spent | idle_long

    still, near = found.is_within(accuracy), found.is_within(_NEARLY * accuracy)
    landed = found.passed & (found.size == 1) & (_NEARLY * abs(found.after) <= -found.before)
    # Where noise has swallowed what a long step was to gain, more would only lead into more noise.
    swallowed = quiet & problem.is_noisy(point) & ~found.is_within(search.SHORT)
    spent |= (check.idle_steps >= _LONG_IDLE_STEPS) | (near & (check.idle_steps >= _IDLE_STEPS))
    spent |= (still & no_gain) | (landed & (near | (predicted <= _NEARLY * accuracy * bound)))
    spent |= swallowed | (quiet & ~found.passed)
    spent &= report.refreshed & (old.newton | ~found.passed)
    # The slope along such a valley is noisy, and may vanish once by chance.
    valley = jnp.where(
        report.refreshed,
        jnp.minimum(report.hessian.valley, abs(point.loss)) > negligible,
        old.valley,
    )
    spent &= (on_target | report.hessian.informative) & ~(valley | old.valley)
    wanted = still | is_slight | swallowed | (quiet & (old.newton | (check.idle_steps > 1)))
    return check._replace(newton=wanted & (new.tally.failures < 2), valley=valley), spent


def _rescaled(problem: Problem, old: Iterate, damping: jax.Array, scales: Vector) -> Iterate:
    """Start afresh in the units that the probes have found, if they give a damping for those."""
    flag = damping > 0
    if old.metric.is_full_rank:
        return old
    if problem.term is not None and not problem.term.takes_steps:
        scales = old.metric.scales
    return old._replace(
        tally=old.tally._replace(failures=jnp.where(flag, 0, old.tally.failures)),
        metric=old.metric.restart(flag, damping, scales),
        adaptation=old.adaptation and old.adaptation.with_scales(flag, scales),
    )


def _is_spike(
    problem: Problem,
    first: Answer,
    point: Point,
    stiffness: jax.Array | float,
    travelled: jax.Array,
) -> jax.Array:
    eps, loss = problem.objective.eps, point.loss
    grain, floor = eps * eps * stiffness, eps * abs(first.loss)
    # A sum of squares may vanish into its rounding error, but that is far below where it began.
    above_zero = travelled & (grain > _SPIKE * tolerance.span(first, point) + floor)
    return above_zero | ((loss < -floor) & (grain > _SPIKE * -loss))
