"""The rules that choose α. `backtracking` takes a step under any of them."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax

from jaxspec import _checks
from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector
from jaxspec._methods.method import options
from jaxspec._problem.problem import Point, Trial

# The cubic rule's root is bisected in its logarithm, so this many halvings span any dtype's range.
_MAX_BISECTIONS = 80


class Rule:
    """A way to choose the damping α, as the functions of `jaxspec.rules` return.

    It is a pytree, so it can be passed through `jit` and batched with `vmap`.
    """

    # Whether it also evaluates at y = x + P (x⁺ − x), with P the projector onto the image of H.
    _projects: ClassVar[bool] = False

    @property
    def _searches(self) -> bool:
        """Whether α depends on trial values of the objective."""
        return False

    def _guess(self, estimates: jax.Array, point: Point) -> jax.Array:
        """Return the estimates to try first. A rule carries two from step to step, or zeros."""
        return estimates

    def _damping(self, estimates: jax.Array, point: Point, curvature: LowRank | None) -> jax.Array:
        """Return α."""
        raise NotImplementedError

    def _accepts(self, estimates: jax.Array, damping: jax.Array, trial: Trial, y: Any) -> Any:
        """Return whether a step passes, given the projected point y if the rule has one."""
        return True

    def _relax(self, estimates: jax.Array, damping: jax.Array, trial: Trial) -> jax.Array:
        """Return the estimates that an accepted step leaves to the next."""
        return estimates


def _like(point: Point, constant: Any) -> jax.Array:
    return jnp.asarray(constant, point.loss.dtype)


def least(dtype: Any) -> float:
    """Return the least α. Zero would make a NaN of a zero gradient, and could never grow."""
    return float(jnp.finfo(dtype).tiny) ** 0.75


def cautious(grad_norm: jax.Array, x: Vector) -> jax.Array:
    """Return the α at which a step from x is no longer than 1 + |x|, whatever H is."""
    return grad_norm / (1 + vector.smooth_norm(x))


@options
class Constant(Rule):
    """The same α at every point."""

    damping: Any

    def _damping(self, estimates: jax.Array, point: Point, curvature: LowRank | None) -> jax.Array:
        return _like(point, self.damping)


@options
class GradientRegularised(Rule):
    """α = √(L |F′| / 2) + M |F′| + offset: the rules of two of the theorems."""

    lipschitz: Any
    concordance: Any
    offset: Any

    def _damping(self, estimates: jax.Array, point: Point, curvature: LowRank | None) -> jax.Array:
        root = jnp.sqrt(_like(point, self.lipschitz) / 2) * jnp.sqrt(point.grad_norm)
        return root + _like(point, self.concordance) * point.grad_norm + _like(point, self.offset)


@options
class Adaptive(Rule):
    """Halve α, then double it until F(x) − F(x⁺) ≥ |F′(x⁺)|² / (8α)."""

    initial: Any

    @property
    def _searches(self) -> bool:
        return True

    def _guess(self, estimates: jax.Array, point: Point) -> jax.Array:
        first = cautious(point.grad_norm, point.x) if self.initial is None else self.initial
        return jnp.where(estimates > 0, estimates, _like(point, first))

    def _damping(self, estimates: jax.Array, point: Point, curvature: LowRank | None) -> jax.Array:
        return estimates[0]

    def _accepts(self, estimates: jax.Array, damping: jax.Array, trial: Trial, y: Any) -> Any:
        return made_progress(trial, damping)

    def _relax(self, estimates: jax.Array, damping: jax.Array, trial: Trial) -> jax.Array:
        return estimates / 2


@options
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
        eta = cautious(point.grad_norm, point.x)
        return jnp.where(estimates > 0, estimates, jnp.stack([eta / vector.extent(point.x), eta]))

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
        # It at least halves, as in the adaptive rule, and one lucky step cannot take it far lower.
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
        return (high - low > 4 * jnp.finfo(norm.dtype).eps * high) & (steps < _MAX_BISECTIONS)

    low = jnp.maximum(bound(eta + jnp.max(values)), jnp.finfo(norm.dtype).tiny)
    return lanes.repeat(wide, halve, (low, bound(eta), jnp.int32(0)))[1]


def checked(damping: Any) -> Rule | optax.Schedule:
    """Return the rule or the schedule that a `damping` option stands for."""
    if isinstance(damping, Rule):
        return damping
    damping = _checks.schedule("damping", damping)
    if callable(damping):
        return lambda count: _checks.nonnegative("damping", damping(count))
    return Constant(damping)


def projects(damping: Any) -> bool:
    """Return whether this is a rule that also evaluates at a projected point."""
    return isinstance(damping, Rule) and damping._projects


def at_step(damping: Rule | optax.Schedule, count: jax.Array) -> Rule:
    """Return the rule for one step."""
    return damping if isinstance(damping, Rule) else Constant(damping(count))


def no_estimates(dtype: Any) -> jax.Array:
    """Return what a rule remembers before its first step."""
    return jnp.zeros(2, dtype)


def made_progress(trial: Trial, damping: jax.Array) -> jax.Array:
    """Return whether F(x) − F(x⁺) ≥ |F′(x⁺)|² / (8α), the inequality of the progress lemma."""
    return trial.decrease >= trial.point.grad_norm * (trial.point.grad_norm / (8 * damping))
