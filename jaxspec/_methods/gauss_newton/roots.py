"""Equations, by Gauss-Newton steps on a weighted sum of their squares.

In a plain sum, an equation in small units is lost beside the others. So when the steps stop short
of a root, or crawl, each equation is divided by the size of its terms, and they go on. The last
round has no weights again, so that a run without a root ends at a least square.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton import GaussNewton, choice, step, vanishing
from jaxspec._methods.gauss_newton.model import residuals_of
from jaxspec._methods.gauss_newton.step import GaussNewtonState
from jaxspec._methods.method import MAX_FAILURES, Method, State, Tally, options
from jaxspec._problem.equations import equations_of
from jaxspec._problem.problem import Point, Problem

_LAST_ROUND = 3  # the first is 0
_CRAWL = 40  # steps that have not halved the sum
# A root's entry of zero is only ever approached. So the point is also tried with zeros for the
# entries below eps to these powers, as a share of their own past or of the other entries.
_ZERO_POWERS = 0.75, 0.25


class RootState(NamedTuple):
    """The state of `root`. Its fields are a stored format."""

    tally: Tally
    point: Point  # of the plain sum
    damping: jax.Array
    weighted: GaussNewtonState
    weights: jax.Array  # at a root, those that even out its equations
    peaks: Vector  # the largest size that each coordinate has had
    round: jax.Array
    level: jax.Array  # the weighted sum when it was last halved
    age: jax.Array  # steps since then
    measured: jax.Array  # the count of gradients when `weighted` was last at the point
    settled: jax.Array

    @property
    def is_matrix_free(self) -> bool:
        return bool(self.weighted.is_matrix_free)


@options
class WeightedSquares(Method):
    """The method and its options. It needs no check of its answer."""

    tol: Any  # on the residuals' norm, or None
    matrix_free: bool | None
    is_conclusive: ClassVar[bool] = True

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        if problem is None:
            shape, method = jnp.shape(getattr(like, "weights", 0)), GaussNewton()
        else:
            shape = jax.eval_shape(residuals_of(problem, point.x).at, point.x).shape
            method = GaussNewton(self.matrix_free)
            if self.matrix_free is None:
                method = GaussNewton(not choice.forms_jacobian(problem, point.x, for_root=True))
        inner = method.init(point, problem, getattr(like, "weighted", None))
        weights, none = jnp.ones(shape, point.loss.dtype), jnp.int32(0)
        progress = vector.absolute(point.x), none, point.loss, none, inner.tally.num_grads
        return RootState(
            inner.tally, point, inner.damping, inner, weights, *progress, inner.settled
        )

    def step(self, problem: Problem, state: RootState, active: jax.Array) -> State:
        return lanes.select(active, _take(problem, state, self.tol, active), state)


def _take(problem: Problem, old: RootState, tol: Any, active: jax.Array) -> RootState:
    """Take a step on the weighted sum. If that can do little more, see whether it is a root."""
    x, moved = old.point.x, active & (old.measured != old.tally.num_grads)
    if old.weights.shape != jax.eval_shape(residuals_of(problem, x).at, x).shape:
        raise ValueError("`state` was made for another number of equations.")
    weighted = problem._replace(objective=equations_of(problem).weighted(x, old.weights))
    before = lanes.when(
        moved, lambda inner: GaussNewton().init(weighted.start(x), None, inner), old.weighted
    )
    inner = step.take(weighted, before, active)
    peaks = jax.tree.map(lambda peak, x: jnp.maximum(peak, abs(x)), old.peaks, inner.point.x)

    level = jnp.where(moved, before.point.loss, old.level)
    halved = inner.point.loss < level / 2
    age = jnp.where(halved | moved, 0, old.age + 1)
    ended = ~halved & (inner.settled | (inner.tally.failures > 0))
    ended |= (age >= _CRAWL) & (old.round < _LAST_ROUND)
    due = active & (ended | inner.settled)
    is_root, x, sizes = _examine(problem, inner, peaks, old.weights, due)

    # A run that had given up starts over when it is resumed.
    round = jnp.where(old.round > _LAST_ROUND, 0, old.round) + ended.astype(jnp.int32)
    weights = jnp.where(is_root | (ended & (round < _LAST_ROUND)), _even(sizes), old.weights)
    weights = jnp.where(~is_root & (round >= _LAST_ROUND), 1, weights)
    nudges = ended & ~is_root & (round == _LAST_ROUND - 1)
    x = lanes.select(nudges, problem.nudged(x, peaks), x)
    differs = active & (is_root | nudges | jnp.any(old.weights != 1))
    point = lanes.when(differs, lambda _: problem.start(x), inner.point)
    if tol is not None:
        is_root |= jnp.sqrt(2 * point.loss) <= tol

    spent = (
        inner.tally.num_grads
        - before.tally.num_grads
        + moved.astype(jnp.int32)
        + differs.astype(jnp.int32)
    )
    products = inner.tally.num_hvps - before.tally.num_hvps
    tally = old.tally.after_step(active, spent, products, active, False)
    gives_up = ~is_root & (round > _LAST_ROUND)
    tally = tally._replace(failures=jnp.where(gives_up, jnp.int32(MAX_FAILURES), 0))
    return RootState(
        tally=tally,
        point=point,
        damping=inner.damping,
        weighted=inner,
        weights=weights,
        peaks=peaks,
        round=jnp.where(is_root, 0, round),
        level=jnp.where(halved, inner.point.loss, level),
        age=age,
        measured=jnp.where(ended | is_root, -1, tally.num_grads),
        settled=is_root,
    )


def _examine(
    problem: Problem, state: GaussNewtonState, peaks: Vector, like: jax.Array, active: jax.Array
) -> tuple[jax.Array, Vector, jax.Array]:
    """Return whether there is a root, that or else the point, and the sizes of the equations."""
    x, eps, norms = state.point.x, problem.objective.eps, state.curvature.norms
    # An entry this large would matter as much as all of them do.
    whole = vector.norm(vector.multiply(norms, x)) + jnp.sqrt(2 * abs(state.point.loss))
    typical = jax.tree.map(lambda norm: jnp.where(norm > 0, whole / norm, 0), norms)
    past = jax.tree.map(jnp.maximum, peaks, typical)
    reach = jax.tree.map(lambda p, t: jnp.where(p > eps**0.5 * t, p, t), peaks, typical)
    shares = jnp.array([0, *(eps**power for power in _ZERO_POWERS)], like.dtype)

    def attempt(carry: Any) -> Any:
        found, tries, going = carry
        y = jax.tree.map(lambda x, past: jnp.where(abs(x) < shares[tries] * past, 0, x), x, past)
        y = problem.project(y)
        seen = vanishing.measure(residuals_of(problem, x), problem.project, y, reach, eps)
        found = lanes.select(
            going & (seen.vanish | (tries == 0)), (seen.vanish, y, seen.sizes), found
        )
        return found, tries + 1, going & ~seen.vanish & (tries + 1 < len(shares))

    start = (jnp.array(False), x, like), jnp.int32(0), active
    return lanes.loop(lambda carry: carry[2], attempt, start)[0]


def _even(sizes: jax.Array) -> jax.Array:
    """Return weights under which the equations' terms are of size 1."""
    info = jnp.finfo(sizes.dtype)
    known = (sizes > 0) & (sizes < jnp.inf)
    sizes = jnp.where(known, sizes, jnp.min(sizes, where=known, initial=1))
    # With more, a run could follow a tail like that of exp(−x) until it underflows to a false root.
    return jnp.minimum(1 / sizes, float(info.eps) / float(info.tiny) ** 0.5)
