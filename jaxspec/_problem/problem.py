"""F = f + ψ: points, and how much a step between two of them gained."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, vector
from jaxspec._linalg.vector import Vector
from jaxspec._problem.constraints import Constraints
from jaxspec._problem.objective import Objective
from jaxspec._problem.terms.separable import Separable, least_subgradient
from jaxspec._problem.terms.term import Proximal

# A step below this share of its coordinate is negligible: it leaves six right digits with room to
# spare, or in float32 four.
NEGLIGIBLE_FLOAT64, NEGLIGIBLE_FLOAT32 = 2e-7, 2e-5
_ROUNDINGS = 16  # in a value of f, as a guess for a sum of many terms
# A value that contradicts the slopes shows noise. That is recorded with a margin, and fades by a
# factor at each step, since the noise falls with F's terms.
NOISE_MARGIN, _NOISE_DECAY = 4, 0.9
_NUDGE = 1e-3  # of an entry: far above rounding, and still in the same basin
_UNEXPLAINED = 8  # times what the slopes explain
_CANCELLED = 64  # roundings of F's quadratic terms: any more noise than that is a wall in f


class Point(NamedTuple):
    """An iterate and what is known there. Its fields are a stored format."""

    x: Vector
    loss: jax.Array  # F(x)
    gradient: Vector  # ∇f(x)
    subgradient: Vector | None  # ψ′(x), None without a prox
    grad_norm: jax.Array  # |F′(x)| = |∇f(x) + ψ′(x)|
    noise: jax.Array  # the rounding error seen in differences of F

    @property
    def slope(self) -> Vector:
        """F′(x)."""
        return _plus(self.gradient, self.subgradient)

    @property
    def finite(self) -> jax.Array:
        """Whether the value and the gradient are finite."""
        return Answer.at(self).finite

    def faded(self) -> "Point":
        """Return it with the noise that the next step starts from."""
        return self._replace(noise=_NOISE_DECAY * self.noise)


class Answer(NamedTuple):
    """A point that a solve may return."""

    x: Vector
    loss: jax.Array
    grad_norm: jax.Array

    @classmethod
    def at(cls, point: "Point | Answer") -> "Answer":
        """Return a point as an answer."""
        return cls(point.x, point.loss, point.grad_norm)

    @property
    def finite(self) -> jax.Array:
        """Whether the value and the gradient are finite."""
        return jnp.isfinite(self.loss) & jnp.isfinite(self.grad_norm)


class Proposal(NamedTuple):
    """Where a step leads. With a prox, `subgradient` is within `error` of ∂ψ(x)."""

    x: Vector
    subgradient: Vector | None = None
    error: Any = 0.0


class Trial(NamedTuple):
    """A proposal, evaluated. The slopes are those of F along the step, at its two ends."""

    point: Point
    decrease: jax.Array
    slope_before: jax.Array
    slope_after: jax.Array
    length: jax.Array
    resolution: jax.Array  # of F at its end
    shares: jax.Array  # Σ (s_i / x_i)² of the step s
    excess: jax.Array  # by how much F has risen beyond what its slopes allow


def _plus(gradient: Vector, subgradient: Vector | None) -> Vector:
    return gradient if subgradient is None else vector.add(gradient, subgradient)


def no_prox_acted(point: Point) -> Any:
    """Return whether no prox acted on the step that led here."""
    if point.subgradient is None:
        return True
    return vector.max_norm(point.subgradient) == 0


def point_from(x: Vector, loss: jax.Array, gradient: Vector) -> Point:
    """Return the point of a smooth problem whose value and gradient are already known."""
    return Point(x, loss, gradient, None, vector.norm(gradient), jnp.zeros_like(loss))


class Problem(NamedTuple):
    """The smooth objective f, and the term ψ and the general constraints if there are any."""

    objective: Objective
    term: Proximal | None = None
    by_dual: bool = False  # whether each step is to be the paper's composite one, whatever ψ is
    constraints: Constraints | None = None

    @property
    def separable(self) -> Separable | None:
        """The term, if it is separable. Each point then has the shortest F′ that there is."""
        return None if self.term is None or self.by_dual else self.term.separable

    @property
    def needs_dual(self) -> bool:
        """Whether a step is the composite one, which takes a dual problem to find."""
        return self.term is not None and self.separable is None

    @property
    def accuracy(self) -> float:
        """The share of a coordinate below which a step is negligible."""
        wide = self.objective.space.dtype == jnp.float64
        return max(NEGLIGIBLE_FLOAT64 if wide else NEGLIGIBLE_FLOAT32, self.objective.eps)

    def project(self, x: Vector) -> Vector:
        """Return the nearest point where F may be evaluated."""
        return x if self.term is None else self.term.project(x)

    def nudged(self, x: Vector, typical: Vector) -> Vector:
        """Return a point near x, off any saddle or symmetry. A zero goes by the typical entries."""
        largest = vector.max_norm(typical)
        zero = jnp.where(largest > 0, jnp.minimum(largest, 1), 1)
        sizes = jax.tree.map(lambda x, t: jnp.where(t == 0, zero, abs(x) + abs(t)), x, typical)
        move = vector.multiply(sizes, block.probe(x, 1))
        return self.project(vector.add_scaled(x, _NUDGE, move))

    def free_coordinates(self, x: Vector) -> jax.Array:
        """Return whether each of `block.coordinates` is off the bounds and kinks of the term."""
        assert self.separable is not None
        held = self.separable.piece(x, vector.zeros_like(x)).touches(x)
        return block.coordinates(vector.without(held, jax.tree.map(jnp.ones_like, x))) > 0

    def unevaluated(self, x: Vector) -> Point:
        """Return x, projected if it is infeasible, as a point where nothing is known."""
        x, zero = self.project(x), jnp.zeros((), vector.dtype(x))
        subgradient = None if self.term is None else self.term.subgradient(x)
        return Point(x, zero + jnp.inf, vector.zeros_like(x), subgradient, zero + jnp.inf, zero)

    def start(self, x: Vector) -> Point:
        """Evaluate at x, projected if it is infeasible."""
        point = self.unevaluated(x)
        return self.evaluate(Proposal(point.x, point.subgradient))

    def start_smoothly(self, x: Vector) -> Point:
        """Like `start` without a term. Its derivative is finite even where the gradient is zero."""
        point = self.start(x)
        return point._replace(grad_norm=vector.smooth_norm(point.gradient))

    def evaluate(self, proposal: Proposal) -> Point:
        """Evaluate at a proposal, rounded to the params' dtypes."""
        return self._measure(proposal, lambda x, gradient: [])[0]

    def known(self, proposal: Proposal, value: jax.Array, gradient: Vector) -> Point:
        """Like `evaluate`, for a caller that has f and its gradient there."""
        return self._measure(proposal, lambda x, gradient: [], (value, gradient))[0]

    def _measure(
        self, proposal: Proposal, pairs: Callable[[Vector, Vector], list[Any]], known: Any = None
    ) -> tuple[Point, list[jax.Array]]:
        """Evaluate, and take the inner products of `pairs(x, F′)` in the same pass as |F′|."""
        x = self.objective.space.round(proposal.x)
        loss, gradient = known or self.objective.value_and_grad(x)
        subgradient, error = proposal.subgradient, proposal.error
        if self.separable is not None:
            subgradient, error = least_subgradient(self.separable, x, gradient), 0.0
        slope = _plus(gradient, subgradient)
        grad_norm, *products = vector.norm_and_dots(slope, *pairs(x, slope))
        if self.term is not None:
            loss, grad_norm = loss + self.term.value(x), grad_norm + error
        noise = jnp.zeros_like(loss)
        return Point(x, loss, gradient, subgradient, grad_norm, noise), products

    def resolution(self, point: Point) -> jax.Array:
        """Return the change in F that rounding alone can explain."""
        return point.noise + _ROUNDINGS * self.objective.loss_eps * jnp.abs(point.loss)

    def is_noisy(self, point: Point) -> jax.Array:
        """Return whether F has shown more noise than its size explains, as where terms cancel."""
        return 2 * point.noise > self.resolution(point)

    def is_smooth_at(self, point: Point) -> Any:
        """Return False if the step there may have crossed kinks of ψ, as a composite one can."""
        return no_prox_acted(point) if self.needs_dual else True

    def attempt(
        self, origin: Point, proposal: Proposal, known: Any = None, scales: Vector | None = None
    ) -> Trial:
        """Evaluate a step. Its decrease is −inf if it leads to anything not finite.

        This is where every method learns the noise of F, from values that contradict the slopes.

        Args:
            origin: Where the step begins.
            proposal: Where it ends.
            known: The value and the gradient of f there, if the caller has them.
            scales: The units in which to take lengths, if they are not the user's.
        """

        def pairs(x: Vector, slope: Vector) -> list[Any]:
            step, old_slope = vector.sub(x, origin.x), _plus(origin.gradient, proposal.subgradient)
            shares = jax.tree.map(lambda s, x: jnp.where(s == 0, 0, s / x), step, origin.x)
            lengths = [v if scales is None else vector.divide(v, scales) for v in (step, x)]
            return [(old_slope, step), (slope, step), *((v, v) for v in (shares, *lengths))]

        point, products = self._measure(proposal, pairs, known)
        before, after, shares, step_squared, x_squared = products
        # An infinite x can still have a finite value and gradient.
        point = point._replace(loss=jnp.where(jnp.isfinite(before), point.loss, jnp.nan))
        drop, finite, eps = origin.loss - point.loss, point.finite, vector.eps(point.x)

        # While the slope only rises or only falls, F changes by something between its two ends.
        excess = jnp.where(finite, -drop - jnp.maximum(before, after), 0)
        shortfall = drop + jnp.minimum(before, after)
        mismatch = jnp.maximum(excess, jnp.where(finite & self.is_smooth_at(point), shortfall, 0))
        # Over a very short step that is rounding, which is far above eps·|f| where terms cancel.
        # An entry at zero has no short steps, and goes by the others if the slopes explain nothing.
        unexplained = mismatch > _UNEXPLAINED * (abs(before) + abs(after))
        rounding = (shares <= eps) | ((step_squared <= eps**1.5 * x_squared) & unexplained)
        terms = _CANCELLED * eps * abs(after - before) * x_squared
        rounding &= (mismatch - abs(origin.loss)) * step_squared <= terms
        noise = jnp.maximum(origin.noise, jnp.where(rounding, NOISE_MARGIN * mismatch, 0))
        resolution = self.resolution(origin._replace(noise=noise))

        # Gradients stay accurate long after differences of f have drowned, so the trapezoid rule
        # then stands in. Not so after a long step onto a plateau beyond the minimum.
        plateau = point.grad_norm <= eps**2 * origin.grad_norm + proposal.error
        plateau &= (step_squared > eps**0.5 * x_squared) & (x_squared > 0) & no_prox_acted(point)
        decrease = jnp.where((abs(drop) <= resolution) & ~plateau, -(before + after) / 2, drop)
        return Trial(
            point=point._replace(noise=noise),
            decrease=jnp.where(finite, decrease, -jnp.inf),
            slope_before=before,
            slope_after=after,
            length=jnp.sqrt(step_squared),
            resolution=resolution,
            shares=shares,
            excess=excess,
        )
