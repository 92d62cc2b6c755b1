"""The paper's step, with α raised until its rule accepts it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, lowrank, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._methods import composite
from jaxspec._methods import damping as damping_rules
from jaxspec._methods.damping import Rule
from jaxspec._problem.problem import Point, Problem, Proposal, Trial
from jaxspec._tracing import differentiated_as, without_derivatives

# α doubles this many times, as in the paper. After that the first guess was far off, and it grows
# tenfold, so that the limit on trials spans 50 decades.
_DOUBLINGS, _MAX_TRIALS = 10, 60


class Step(NamedTuple):
    """The outcome of a search. If it did not succeed, `point` is where it began."""

    point: Point
    projected: Point | None  # y, for the cubic rule
    damping: jax.Array
    estimates: jax.Array
    num_grads: jax.Array
    succeeded: jax.Array
    met_non_finite: jax.Array


def judge(
    origin: Point, trial: Trial, passed: jax.Array, trials: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return whether to accept a trial, whether to try again, and by what factor to raise α."""
    # A step too short to move x cannot improve under a larger α. It may still have found a
    # smaller subgradient.
    stuck = trial.length == 0
    accepted = jnp.where(stuck, trial.point.grad_norm < origin.grad_norm, passed)
    accepted &= trial.point.finite
    growth = jnp.where(trials <= _DOUBLINGS, 2, 10).astype(trial.length.dtype)
    return accepted, ~accepted & ~stuck & (trials < _MAX_TRIALS), growth


def search(
    rule: Rule,
    problem: Problem,
    point: Point,
    curvature: LowRank | None,
    estimates: jax.Array,
    active: jax.Array,
) -> Step:
    """Take the paper's step, raising α until the rule accepts it and everything is finite."""
    dtype, cost = point.loss.dtype, 1 + rule._projects
    least = jnp.asarray(damping_rules.least(dtype), dtype)

    def attempt(carry: tuple[Step, jax.Array, jax.Array]) -> Any:
        old, floor, going = carry
        damping = jnp.maximum(rule._damping(old.estimates, point, curvature), floor)
        proposal = composite.step(problem, point, curvature, damping, going)
        trial = problem.attempt(point.faded(), proposal)
        finite, projected = trial.point.finite, None
        if rule._projects:
            inside = lowrank.project(curvature, vector.sub(trial.point.x, point.x))
            projected = problem.evaluate(Proposal(vector.add(point.x, inside)))
        passed = rule._accepts(old.estimates, damping, trial, projected)
        num_grads = old.num_grads + cost * going.astype(jnp.int32)
        accepted, again, growth = judge(point, trial, passed, num_grads // cost)
        accepted, again = going & accepted, going & again
        relaxed = rule._relax(old.estimates, damping, trial)
        new = Step(
            *lanes.select(accepted, (trial.point, projected), (old.point, old.projected)),
            damping=jnp.where(going, damping, old.damping),
            estimates=jnp.where(
                again, growth * old.estimates, jnp.where(going, relaxed, old.estimates)
            ),
            num_grads=num_grads,
            succeeded=old.succeeded | accepted,
            met_non_finite=old.met_non_finite | (going & ~finite),
        )
        if not rule._searches:
            floor = growth * jnp.where(
                damping > least, damping, damping_rules.cautious(point.grad_norm, point.x)
            )
        return new, floor, again

    no = jnp.array(False)
    projected = point if rule._projects else None
    first = Step(point, projected, least, rule._guess(estimates, point), jnp.int32(0), no, no)
    last = lanes.loop(lambda carry: carry[2], attempt, (first, least, active))[0]
    # A failed search says nothing of the next one, which starts afresh.
    kept = jnp.where(last.succeeded, last.estimates, 0)
    return last._replace(estimates=jnp.where(active, kept, estimates))


def search_smoothly(
    rule: Rule,
    problem: Problem,
    point: Point,
    curvature: LowRank | None,
    estimates: jax.Array,
    active: jax.Array,
) -> Step:
    """Like `search`, with a derivative. It takes no term, and no rule that projects.

    The trials only multiply the first α by a constant, so the derivative is that of the last one.
    """
    step = without_derivatives(lambda: search(rule, problem, point, curvature, estimates, active))

    def replay() -> Step:
        guess = rule._guess(estimates, point)
        damping = _in_proportion(step.damping, rule._damping(guess, point, curvature))
        x = composite.step(problem, point, curvature, damping, active).x
        # A step too short to move x fails, but still has its derivative.
        taken = step.succeeded | (active & ~step.met_non_finite)
        end = problem.start_smoothly(lanes.select(taken, x, point.x))
        return step._replace(
            point=end._replace(noise=step.point.noise),
            damping=damping,
            estimates=_in_proportion(step.estimates, guess),
        )

    return differentiated_as(lambda: step, replay)


def _in_proportion(value: jax.Array, source: jax.Array) -> jax.Array:
    """Return a value with the derivative that it has as a constant multiple of the source."""
    fixed = jax.lax.stop_gradient(source)
    return value + jnp.where(fixed > 0, value / fixed, 1) * (source - fixed)
