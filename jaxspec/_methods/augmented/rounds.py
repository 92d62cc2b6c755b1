"""The rounds of the augmented Lagrangian: when one is over, and what the next is to minimise.

A round ends with new multipliers, and with larger penalties if the gaps have shrunk too slowly.
Where even that does not help, the objective is left out until the constraints hold. If they cannot,
their plain sum of squares is minimised, and the problem is infeasible.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods import tolerance
from jaxspec._methods.augmented import sizes
from jaxspec._methods.augmented.lagrangian import Weights
from jaxspec._problem.problem import Answer, Point, Problem

# A penalty's level is its curvature over the objective's. It grows by the first factor if the gaps
# have kept over the first share of their size, and likewise for the second.
_FIRST_LEVEL, _GROWTH, _SLOW, _LEAP, _STAGNANT = 100.0, 10.0, 0.1, 100.0, 0.7
# A round need only leave this multiple of what the gaps are worth (Eckstein and Silva, 2013).
_ROUGH = 3.0
_OVERWHELMING = 1e4  # a pull of the penalties beside which the objective no longer matters
# A step that multiplies the violation by this is taken back, since L may fall without end out
# there. Not so if the violation is under the second share of the constraint's terms.
_BLOW_UP, _SLIGHT = 100.0, 1e-3
# The gaps are to fall to the first share of their terms. Where those are large, they go on towards
# the second number in the user's own units, for as long as rounding allows.
_SHARE, _ABSOLUTE = 1e-10, 1e-8
_NEAR_ZERO = 0.01  # an entry of x counts as no smaller than this share of the largest so far
# After the first number of rounds without progress, gaps within the accuracy of x will do, and a
# larger slope. After the second, the run has stalled.
_SOME_IDLE, _MOST_IDLE = 3, 12


class Phase(enum.IntEnum):
    """What a round minimises. The values are a stored format."""

    START = 0  # nothing: the sizes are yet to be measured
    LAGRANGIAN = 1
    SCALED_VIOLATION = 2
    PLAIN_VIOLATION = 3
    INFEASIBLE = 4


class Round(NamedTuple):
    """What stays the same from step to step. Its fields are a stored format."""

    phase: jax.Array
    estimates: jax.Array  # λ
    level: jax.Array
    curvature: jax.Array  # of the objective at the start, for moves as large as x
    widths: jax.Array  # what each constraint changes by over such a move there
    terms: jax.Array  # the same where it was last measured, for the tolerances
    largest: jax.Array  # entry of x so far, up to 1
    origin: Vector  # where the round began
    gap: jax.Array  # the norm of the scaled gaps there
    limit: jax.Array  # on that of the scaled violations
    least: jax.Array  # the norm of gradient and gaps when it was last halved
    idle: jax.Array  # rounds since then, of those that ran to their end
    restorations: jax.Array

    @classmethod
    def first(cls, x: Vector, zeros: jax.Array) -> "Round":
        """Return the one that measures the start, given a zero for each constraint."""
        zero, none = jnp.zeros((), zeros.dtype), jnp.int32(0)
        scalars = zero, zero, zero, none, none
        return cls(none, zeros, zero + 1, zero + 1, zeros + 1, zeros, zero, x, *scalars)

    def is_in(self, phase: Phase) -> jax.Array:
        """Return whether it is of this phase."""
        return self.phase == phase.value

    def with_patience(self) -> "Round":
        """Return it with no record of progress, or of the lack of it."""
        inf, none = jnp.full_like(self.gap, jnp.inf), jnp.int32(0)
        return self._replace(gap=inf, least=inf, idle=none, restorations=none)

    @property
    def has_objective(self) -> jax.Array:
        """Whether F is a part of L."""
        return self.phase <= Phase.LAGRANGIAN.value

    @property
    def weights(self) -> Weights:
        """Those of its L."""
        scaled = self.level * self.curvature / self.widths / self.widths
        penalties = jnp.where(self.phase >= Phase.PLAIN_VIOLATION.value, 1, scaled)
        return Weights(self.estimates, penalties, self.has_objective.astype(scaled.dtype))


class Reading(NamedTuple):
    """What is known of the point after a turn."""

    point: Point  # of L
    loss: jax.Array  # F
    values: jax.Array  # c
    gaps: jax.Array  # their sizes, and no less than the violations
    violations: jax.Array
    multipliers: jax.Array  # λ⁺
    stepped: jax.Array
    passed: jax.Array  # whether it is a minimum of L
    stuck: jax.Array

    @property
    def residual(self) -> jax.Array:
        """The norm of ∇L and the gaps together."""
        return jnp.hypot(self.point.grad_norm, vector.norm(self.gaps))


class Decision(NamedTuple):
    """What follows a turn."""

    round: Round
    x: Vector  # where to go on from
    is_new: Any = False  # whether L or x has changed
    forgets: Any = False  # whether they have so much that the metric is of no use
    settles: Any = False
    gives_up: Any = False


def _scaled(round: Round, amounts: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum((amounts / round.widths) ** 2))


def _weighted_slope(point: Point, floor: Any) -> jax.Array:
    """Return what a move as large as x could gain, if each entry counts as `floor` larger."""
    return vector.norm(jax.tree.map(lambda g, x: g * (abs(x) + floor), point.slope, point.x))


def _within(problem: Problem, seen: Reading, amounts: jax.Array, bounds: jax.Array) -> jax.Array:
    return jnp.all(amounts <= bounds + 4 * problem.objective.eps * abs(seen.values))


def _is_closed(problem: Problem, seen: Reading, terms: jax.Array) -> jax.Array:
    """Return whether the gaps are as small as they are to get."""
    aims = jnp.minimum(_SHARE * terms, _ABSOLUTE)
    return _within(problem, seen, seen.gaps, jnp.maximum(aims, 8 * problem.objective.eps * terms))


def _is_feasible(problem: Problem, seen: Reading, terms: jax.Array) -> jax.Array:
    """Return whether a negligible move would mend each violation."""
    return _within(problem, seen, seen.violations, problem.accuracy * terms)


def decide(
    problem: Problem, inner: Problem, old: Round, first: Answer, seen: Reading, active: jax.Array
) -> Decision:
    """Return what follows a turn on the problem `inner`, whose phase began at `first`."""
    point, gap = seen.point, _scaled(old, seen.gaps)
    rough = _weighted_slope(point, 1) <= old.curvature * gap * jnp.sqrt(_ROUGH * old.level / 2)
    rough &= seen.stepped & ~_is_closed(inner, seen, old.terms)
    blown = _scaled(old, seen.violations) > old.limit
    over = jnp.where(old.has_objective, rough | blown, _is_feasible(inner, seen, old.terms))
    over |= old.is_in(Phase.START) | seen.passed | seen.stuck

    def end(_: Decision) -> Decision:
        return _end(problem, inner, old, first, seen, rough, blown, active & over)

    no = jnp.array(False)
    return lanes.when(active & over, end, Decision(old, point.x, no, no, no, no))


def _end(
    problem: Problem,
    inner: Problem,
    old: Round,
    first: Answer,
    seen: Reading,
    rough: jax.Array,
    blown: jax.Array,
    active: jax.Array,
) -> Decision:
    x, starts = seen.point.x, old.is_in(Phase.START)
    largest = jnp.maximum(old.largest, jnp.minimum(vector.max_norm(x), 1))
    floor = jnp.where(starts, 1, _NEAR_ZERO * largest)
    # A round that has made progress needs no new sizes.
    usual = old.is_in(Phase.LAGRANGIAN) & rough & ~(blown | seen.passed | seen.stuck)
    usual &= _scaled(old, seen.gaps) <= _STAGNANT * old.gap
    found = lanes.when(
        active & ~usual,
        lambda _: sizes.measure(problem, x, (seen.loss, seen.values), floor),
        sizes.Sizes(old.curvature, old.terms, jnp.array(True)),
    )
    old = old._replace(terms=found.constraints, largest=largest)

    blown &= old.has_objective & ~jnp.all(seen.violations <= _SLIGHT * old.terms)
    decision = lanes.select(
        old.has_objective,
        _after_lagrangian(inner, old, first, seen, found.objective),
        _after_violation(inner, old, seen, found.is_complete),
    )
    decision = lanes.select(blown | ~seen.point.finite, _retreat(old), decision)
    decision = lanes.select(starts, _after_start(problem, old, seen, found), decision)

    new, reach = decision.round, vector.size(x) ** 0.5
    limit = _BLOW_UP * jnp.maximum(_scaled(new, seen.violations), reach)
    new = new._replace(
        level=jnp.minimum(new.level, _highest_level(inner)),
        limit=jnp.where(~starts & (blown | ~seen.point.finite), _GROWTH * old.limit, limit),
        origin=decision.x,
    )
    nudged = new.is_in(Phase.SCALED_VIOLATION) & old.has_objective
    # The violation may be at a saddle, or at its largest.
    moved = problem.nudged(x, jax.tree.map(lambda leaf: jnp.full_like(leaf, largest), x))
    return decision._replace(
        round=new,
        x=lanes.select(nudged, moved, decision.x),
        gives_up=decision.gives_up | (new.idle > _MOST_IDLE),
    )


def _highest_level(problem: Problem) -> float:
    return problem.objective.eps**-0.75


def _after_start(problem: Problem, old: Round, seen: Reading, found: sizes.Sizes) -> Decision:
    """Choose the penalties. Any multipliers of an earlier run are kept."""
    assert problem.constraints is not None
    x, (_, lower, upper, _) = seen.point.x, problem.constraints
    reach = vector.size(x) ** 0.5
    # A constraint that is flat at the start has only the way to its bound to go by.
    slack = jnp.minimum(abs(seen.values - lower), abs(seen.values - upper))
    widths = found.constraints + jnp.where(slack < jnp.inf, slack, 0) / reach
    new = old.with_patience()._replace(
        phase=jnp.int32(Phase.LAGRANGIAN),
        level=jnp.full_like(old.level, _FIRST_LEVEL),
        curvature=jnp.where(found.objective > 0, found.objective, 1) / reach,
        widths=jnp.where(widths > 0, widths, 1),
    )
    return Decision(new, x, is_new=True, gives_up=~seen.point.finite)


def _retreat(old: Round) -> Decision:
    """Begin the round again with larger penalties."""
    new = old._replace(level=_GROWTH * old.level, idle=old.idle + 1, gap=old.gap + jnp.inf)
    return Decision(new, old.origin, is_new=True, forgets=True)


def _after_lagrangian(
    inner: Problem, old: Round, first: Answer, seen: Reading, scale: jax.Array
) -> Decision:
    """Judge the point, given the objective's size there, and update the multipliers."""
    point, accuracy, ended = seen.point, inner.accuracy, seen.passed | seen.stuck
    gap, reach = _scaled(old, seen.gaps), vector.size(seen.point.x) ** 0.5
    closed = _is_closed(inner, seen, old.terms)
    near = _within(inner, seen, seen.gaps, accuracy * old.terms)
    slow, stagnant = (~closed & (gap > kept * old.gap) for kept in (_SLOW, _STAGNANT))

    # The check of L is not proof enough. Under a large penalty, a negligible move would excuse any
    # slope. And where no multipliers exist, tiny gaps are worth much.
    scale += accuracy**0.5 * jnp.minimum(old.curvature * reach, 1)
    lenient = old.idle >= _SOME_IDLE
    share = jnp.where(lenient, accuracy**0.5, accuracy**0.75).astype(gap.dtype)
    stationary = _weighted_slope(point, _NEAR_ZERO * old.largest) <= share * scale
    worth = jnp.sum(abs(seen.multipliers) * seen.gaps)
    settles = seen.passed & stationary & (worth <= accuracy * scale + inner.resolution(point))
    settles &= closed | (near & lenient)

    highest = old.level >= _highest_level(inner)
    factor = jnp.where(stagnant, _LEAP, _GROWTH).astype(gap.dtype)
    factor = jnp.where(slow & ~(near & stagnant), factor, 1)
    # The rounding error of the gradient grows with the penalties.
    factor = jnp.where(ended & near & (seen.stuck | ~stationary), 1 / _GROWTH, factor)
    restores = stagnant & (highest | (old.level * gap > _OVERWHELMING * reach))
    restores &= ~_is_feasible(inner, seen, old.terms)
    counts, halved = ended | highest, seen.residual < old.least / 2
    new = old._replace(
        phase=jnp.where(restores, jnp.int32(Phase.SCALED_VIOLATION), old.phase),
        estimates=jnp.where(restores, 0, seen.multipliers),
        level=factor * old.level,
        gap=gap,
        least=jnp.where(counts & halved, seen.residual, old.least),
        idle=jnp.where(counts, jnp.where(halved, 0, old.idle + 1), old.idle),
    )
    distance = tolerance.distance(first, point) + vector.max_norm(point.x)
    unbounded = tolerance.is_unbounded(first, Answer.at(point), distance)
    return Decision(new, point.x, True, restores | seen.stuck, settles, unbounded)


def _after_violation(inner: Problem, old: Round, seen: Reading, has_sizes: jax.Array) -> Decision:
    """Take the objective in again, or go on towards the least violation.

    Without the constraints' sizes, as where they are about to overflow, a violation cannot be told
    from rounding. The run then ends with no verdict.
    """
    feasible, plain = _is_feasible(inner, seen, old.terms), ~old.is_in(Phase.SCALED_VIOLATION)
    returns, count = feasible | (seen.stuck & ~plain), old.restorations + 1
    # Each return has larger penalties, lest the objective lead into the same trap.
    back = old._replace(
        phase=jnp.int32(Phase.LAGRANGIAN),
        level=_FIRST_LEVEL * _LEAP ** count.astype(old.level.dtype),
        gap=old.gap + jnp.inf,
        idle=jnp.maximum(old.idle, 2 * count),
        restorations=count,
    )
    ended = seen.passed | seen.stuck
    last = jnp.where(has_sizes, jnp.int32(Phase.INFEASIBLE), jnp.int32(Phase.PLAIN_VIOLATION))
    on = old._replace(phase=jnp.minimum(old.phase + ended.astype(jnp.int32), last))
    new = lanes.select(returns, back, on)
    changes = new.phase != old.phase
    gives_up = new.is_in(Phase.INFEASIBLE) | (plain & ended & ~returns)
    return Decision(new, seen.point.x, changes, changes, gives_up=gives_up)
