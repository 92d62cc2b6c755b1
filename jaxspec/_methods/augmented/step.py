"""One turn of the augmented Lagrangian: one of the quasi-Newton method on L, and what follows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._linalg.vector import Vector
from jaxspec._methods import tolerance
from jaxspec._methods.augmented import lagrangian, rounds, sizes
from jaxspec._methods.augmented.rounds import Decision, Phase, Reading, Round
from jaxspec._methods.lbfgs import check as checking
from jaxspec._methods.lbfgs.check import Check
from jaxspec._methods.lbfgs.step import Iterate
from jaxspec._methods.method import MAX_FAILURES, Tally
from jaxspec._methods.records import Records
from jaxspec._problem.problem import Answer, Point, Problem


class Baseline(NamedTuple):
    """What the check measures L against. Its fields are a stored format."""

    loss: jax.Array  # where the phase began, or NaN until that is evaluated
    grad_norm: jax.Array
    span: jax.Array  # the furthest from it that a round has ended


class AugmentedState(NamedTuple):
    """The state of `spectral_lbfgs` with constraints. Its fields are a stored format."""

    tally: Tally
    point: Point  # with F, ∇L, and the norm of that and the gaps together
    damping: jax.Array
    multipliers: jax.Array
    violation: jax.Array
    settled: jax.Array
    inner: Iterate  # whose tally has no gradient while L is to be evaluated again
    check: Check
    records: Records
    baseline: Baseline
    round: Round
    checksum: jax.Array  # of F and c at the point, to tell whether a resumed problem is the same
    measured: jax.Array  # the count of gradients after the last turn

    @property
    def is_unevaluated(self) -> jax.Array:
        return self.measured != self.tally.num_grads

    @property
    def is_infeasible(self) -> jax.Array:
        return self.round.is_in(Phase.INFEASIBLE)

    @property
    def multiplier_units(self) -> tuple[jax.Array, jax.Array]:
        """A typical curvature of the objective, and a typical size of each multiplier."""
        return self.round.curvature, self.round.curvature / self.round.widths


def first(inner: Iterate, check: Check, zeros: jax.Array) -> AugmentedState:
    """Return the state before the first turn, given a zero for each constraint."""
    point, zero = inner.point, jnp.zeros_like(inner.point.loss)
    return AugmentedState(
        tally=inner.tally,
        point=point,
        damping=zero,
        multipliers=zeros,
        violation=zero + jnp.inf,
        settled=jnp.array(False),
        inner=inner,
        check=check,
        records=Records.at(point, inner.tally.count),
        baseline=Baseline(zero, zero, zero),
        round=Round.first(point.x, zeros),
        checksum=zero + jnp.inf,
        measured=jnp.int32(-1),
    )


def take(problem: Problem, old: AugmentedState, active: jax.Array) -> AugmentedState:
    """Take a step on L, probe it, or evaluate it afresh."""
    constraints, round, baseline = problem.constraints, old.round, old.baseline
    assert constraints is not None
    if round.estimates.shape != constraints.lower.shape:
        raise ValueError("`state` was made for another number of constraints.")
    weights, resumes = round.weights, active & old.is_unevaluated
    sub, before = lagrangian.of(problem, weights), _moved(old.inner, resumes, old.point.x)
    starting, level = active & (before.tally.num_grads == 0), before.point.loss
    # L rises from round to round, so the check is shown a start as far above it as any has been.
    above = level + jnp.fmax(abs(baseline.loss - level), baseline.span)
    start = Answer(round.origin, above, baseline.grad_norm)
    blank = checking.blank(before.point, old.check.probes is None)
    check = lanes.select(starting, blank, old.check)
    inner, check = checking.take_step(
        sub, start, before, check, active, tolerance.distance(start, before.point)
    )
    point, stepped = inner.point, inner.tally.count > before.tally.count
    begins = starting & jnp.isnan(baseline.loss)
    baseline = lanes.select(begins, Baseline(point.loss, point.grad_norm, baseline.span), baseline)

    count = inner.tally.count
    records = old.records.after(sub, point, count, False)
    records = lanes.select(starting, Records.at(point, count), records)
    stuck = ((inner.tally.failures >= MAX_FAILURES) | records.are_stale(count)) & ~check.probing

    loss, values = sizes.evaluate(problem, point.x)
    gaps, multipliers = weights.gaps(constraints, values)
    violations = constraints.violations(values)
    seen = Reading(
        point=point,
        loss=loss,
        values=values,
        gaps=jnp.maximum(abs(gaps), violations),
        violations=violations,
        multipliers=multipliers,
        stepped=stepped,
        passed=check.passed,
        stuck=stuck | check.lost | ~point.finite,
    )
    checksum = loss + jnp.sum(values + violations)
    is_other = resumes & (checksum != old.checksum)
    round = round._replace(phase=jnp.where(is_other, jnp.int32(Phase.START), round.phase))
    # A run that goes on from its answer, as within another box, has not been idle.
    round = lanes.select(resumes & old.check.passed, round.with_patience(), round)
    decision = rounds.decide(problem, sub, round, Answer(round.origin, *baseline[:2]), seen, active)

    spent = inner.tally.work.minus(before.tally.work)
    tally = Tally(
        *old.tally.work.plus(spent),
        failures=jnp.where(decision.gives_up, jnp.int32(MAX_FAILURES), 0),
        met_non_finite=inner.tally.met_non_finite,
    )
    # While F is left out, ∇L is no measure of a solution.
    residual = seen.residual + jnp.where(round.has_objective, 0, round.curvature)
    shown = (
        point._replace(loss=loss, grad_norm=residual),
        jnp.where(round.has_objective, multipliers, 0),
        jnp.max(violations, initial=0),
        checksum,
    )
    kept = old.point, old.multipliers, old.violation, old.checksum
    point, multipliers, violation, checksum = lanes.select(
        active & (point.finite | resumes), shown, kept
    )
    return AugmentedState(
        tally=lanes.select(active, tally, old.tally),
        point=point,
        damping=inner.damping,
        multipliers=multipliers,
        violation=violation,
        settled=(old.settled & ~is_other) | decision.settles,
        inner=_for_next_round(inner, decision),
        check=check,
        records=records,
        baseline=_next_baseline(baseline, round, decision, inner.point),
        round=decision.round,
        checksum=checksum,
        measured=jnp.where(active, tally.num_grads, old.measured),
    )


def _moved(inner: Iterate, flag: jax.Array, x: Vector) -> Iterate:
    """Return the iterate at x and not yet evaluated, if the flag is set."""
    point, tally = inner.point, inner.tally
    unknown = point._replace(x=x, grad_norm=jnp.full_like(point.grad_norm, jnp.inf))
    # A gradient that is not finite would spoil the evaluation that is to replace it.
    unknown = unknown._replace(gradient=jax.tree.map(jnp.zeros_like, x))
    return inner._replace(
        point=lanes.select(flag, unknown, point),
        tally=tally._replace(num_grads=jnp.where(flag, 0, tally.num_grads)),
    )


def _for_next_round(inner: Iterate, decision: Decision) -> Iterate:
    """New multipliers or penalties leave most of what the metric knows true."""
    inner, forgets = _moved(inner, decision.is_new, decision.x), decision.forgets
    point, metric, tally = inner.point, inner.metric, inner.tally
    return inner._replace(
        tally=tally._replace(failures=jnp.where(decision.is_new, 0, tally.failures)),
        point=point._replace(noise=jnp.where(forgets, 0, point.noise)),
        metric=metric.restart(forgets, jnp.zeros_like(metric.damping), metric.scales),
    )


def _next_baseline(old: Baseline, round: Round, decision: Decision, point: Point) -> Baseline:
    reached = jnp.fmax(old.span, abs(old.loss - point.loss))
    span = jnp.where(decision.is_new & ~decision.forgets, reached, old.span)
    anew = decision.round.phase != round.phase
    return Baseline(jnp.where(anew, jnp.nan, old.loss), old.grad_norm, jnp.where(anew, 0, span))
