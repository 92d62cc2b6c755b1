"""The rules that choose α, and the search that all of them share."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg import block, lanes, lowrank, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._step import composite
from jaxspec._step.problem import Point, Problem, Proposal, Trial

_MAX_TRIALS = 60
_DOUBLINGS = 10  # After these, α grows tenfold: the first guess was far off.


class Rule:
    """A way to choose the damping α, as the functions of `jaxspec.rules` return.

    It is a pytree, so it can be passed through `jit` and batched with `vmap`.
    """

    # A rule may carry two estimates from step to step. Zero stands for "none yet".
    _projects: ClassVar[bool] = False

    @property
    def _searches(self) -> bool:
        """Whether α depends on trial values of the objective."""
        return False

    def _guess(self, estimates: jax.Array, point: Point) -> jax.Array:
        """Return the estimates to try first."""
        return estimates

    def _damping(self, estimates: jax.Array, point: Point, curvature: LowRank | None) -> jax.Array:
        raise NotImplementedError

    def _accepts(self, estimates: jax.Array, damping: jax.Array, trial: Trial, y: Any) -> Any:
        return True

    def _relax(self, estimates: jax.Array, damping: jax.Array, trial: Trial) -> jax.Array:
        """Return the estimates that an accepted step leaves to the next."""
        return estimates


@dataclass_transform(frozen_default=True)
def _rule(cls: type) -> Any:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def _like(point: Point, constant: Any) -> jax.Array:
    return jnp.asarray(constant, point.loss.dtype)


def _reach(point: Point) -> jax.Array:
    """Return the length of a first step."""
    return 1 + vector.norm(point.x)


@_rule
class GradientRegularised(Rule):
    """α = √(L |F′| / 2) + M |F′| + offset: a constant, and the rules of two of the theorems."""

    lipschitz: Any
    concordance: Any
    offset: Any

    def _damping(self, estimates: jax.Array, point: Point, curvature: LowRank | None) -> jax.Array:
        root = jnp.sqrt(_like(point, self.lipschitz) / 2) * jnp.sqrt(point.grad_norm)
        return root + _like(point, self.concordance) * point.grad_norm + _like(point, self.offset)


@_rule
class Adaptive(Rule):
    """Halve α, then double it until F(x) − F(x⁺) ≥ |F′(x⁺)|² / (8α)."""

    initial: Any

    @property
    def _searches(self) -> bool:
        return True

    def _guess(self, estimates: jax.Array, point: Point) -> jax.Array:
        first = point.grad_norm / _reach(point) if self.initial is None else self.initial
        return jnp.where(estimates > 0, estimates, _like(point, first))

    def _damping(self, estimates: jax.Array, point: Point, curvature: LowRank | None) -> jax.Array:
        return estimates[0]

    def _accepts(self, estimates: jax.Array, damping: jax.Array, trial: Trial, y: Any) -> Any:
        return made_progress(trial, damping)

    def _relax(self, estimates: jax.Array, damping: jax.Array, trial: Trial) -> jax.Array:
        return estimates / 2


@_rule
class Cubic(Rule):
    """α = α* + η, with α* = L·r/2. The estimates stand in for L and η where those are None."""

    lipschitz: Any
    eta: Any
    _projects: ClassVar[bool] = True

    @property
    def _searches(self) -> bool:
        return self.lipschitz is None or self.eta is None

    def _constants(self, estimates: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(
            estimate if given is None else jnp.asarray(given, estimates.dtype)
            for given, estimate in zip((self.lipschitz, self.eta), estimates, strict=True)
        )

    def _guess(self, estimates: jax.Array, point: Point) -> jax.Array:
        eta = point.grad_norm / _reach(point)
        return jnp.where(estimates > 0, estimates, jnp.stack([eta / _reach(point), eta]))

    def _damping(self, estimates: jax.Array, point: Point, curvature: LowRank | None) -> jax.Array:
        lipschitz, eta = self._constants(estimates)
        return _cubic_root(lipschitz, eta, point, curvature) + eta

    def _accepts(self, estimates: jax.Array, damping: jax.Array, trial: Trial, y: Any) -> Any:
        if not self._searches:
            return True
        # The two lemmas behind the theorem, on the decrease and on the gradient at y.
        (lipschitz, eta), r = self._constants(estimates), trial.length
        decreased = trial.decrease >= (lipschitz * r / 3 + eta / 2) * r * r
        return decreased & (y.grad_norm <= (2 * eta + lipschitz * r) * r)

    def _relax(self, estimates: jax.Array, damping: jax.Array, trial: Trial) -> jax.Array:
        # Each shrinks towards what the step measured: the third derivative from the error of the
        # trapezoid rule, and the curvature that H missed from the slope left at the end.
        r = trial.length
        third = 12 * jnp.abs(trial.decrease + (trial.slope_before + trial.slope_after) / 2) / r**3
        missed = trial.slope_after / r**2 + damping
        measured = jnp.nan_to_num(jnp.stack([third, missed]))
        return jnp.clip(measured, estimates / 8, estimates / 2)


def _cubic_root(
    lipschitz: jax.Array, eta: jax.Array, point: Point, curvature: LowRank | None
) -> jax.Array:
    """Return α*, the root of α = (L/2)·r(α) with r(α) = |(H + (α + η) I)⁻¹ g|, by bisection."""
    norm = point.grad_norm
    values, parts = jnp.zeros(1, norm.dtype), norm[None]
    if curvature is not None:
        inside = block.dot(curvature.vectors, point.gradient)
        values, parts = curvature.values, inside
        if not block.spans_all(curvature.vectors):
            rest = vector.norm(vector.sub(point.gradient, block.combine(inside, curvature.vectors)))
            values, parts = jnp.pad(values, (0, 1)), jnp.append(parts, rest)

    # |g| / (a₁ + α + η) ≤ r(α) ≤ |g| / (α + η), and each bound gives a quadratic equation in α.
    def bound(floor: jax.Array) -> jax.Array:
        root = jnp.sqrt(2 * lipschitz) * jnp.sqrt(norm)
        return jnp.where(root > 0, root / 2 * (root / (floor + jnp.hypot(floor, root))), 0)

    def halve(carry: Any) -> Any:
        low, high, steps = carry
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        below = middle < lipschitz / 2 * vector.norm(parts / (values + middle + eta))
        return jnp.where(below, middle, low), jnp.where(below, high, middle), steps + 1

    def wide(carry: Any) -> jax.Array:
        low, high, steps = carry
        return (high - low > 4 * jnp.finfo(norm.dtype).eps * high) & (steps < 80)

    low = jnp.maximum(bound(eta + jnp.max(values)), jnp.finfo(norm.dtype).tiny)
    return lanes.repeat(wide, halve, (low, bound(eta), jnp.int32(0)))[1]


def as_rule(damping: Any) -> Rule:
    """Return the rule that a `damping` option stands for."""
    if isinstance(damping, Rule):
        return damping
    if callable(damping):
        raise TypeError(
            f"`damping` must be a number or a rule such as jaxspec.rules.adaptive(), got the "
            f"function {damping!r}. If that makes a rule, call it."
        )
    return GradientRegularised(0.0, 0.0, _checks.nonnegative("damping", damping))


def no_estimates(dtype: Any) -> jax.Array:
    """Return what a rule remembers before its first step."""
    return jnp.zeros(2, dtype)


def choose(rule: Rule, point: Point, curvature: LowRank | None) -> jax.Array:
    """Return α for a rule that needs no trial."""
    return rule._damping(no_estimates(point.loss.dtype), point, curvature)


class Step(NamedTuple):
    """The outcome of a search. If it did not succeed, `point` is where it began."""

    point: Point
    projected: Point | None  # y, for the cubic rule
    damping: jax.Array
    estimates: jax.Array
    num_grads: jax.Array
    succeeded: jax.Array
    met_non_finite: jax.Array


def made_progress(trial: Trial, damping: jax.Array) -> jax.Array:
    """Return whether F(x) − F(x⁺) ≥ |F′(x⁺)|² / (8α), the inequality of the progress lemma."""
    return trial.decrease >= trial.point.grad_norm * (trial.point.grad_norm / (8 * damping))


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
    # An α of zero would make a NaN of a zero gradient, and could never grow.
    least = jnp.asarray(jnp.finfo(dtype).tiny ** 0.75, dtype)

    def attempt(carry: tuple[Step, jax.Array, jax.Array]) -> Any:
        old, floor, going = carry
        damping = jnp.maximum(rule._damping(old.estimates, point, curvature), floor)
        trial = problem.attempt(point, composite.step(problem, point, curvature, damping, going))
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
            floor = growth * jnp.where(damping > least, damping, point.grad_norm / _reach(point))
        return new, floor, again

    no = jnp.array(False)
    projected = point if rule._projects else None
    first = Step(point, projected, least, rule._guess(estimates, point), jnp.int32(0), no, no)
    last = lanes.loop(lambda carry: carry[2], attempt, (first, least, active))[0]
    # A failed search says nothing of the next one, which starts afresh.
    kept = jnp.where(last.succeeded, last.estimates, 0)
    return last._replace(estimates=jnp.where(active, kept, estimates))
