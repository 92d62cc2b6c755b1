"""The inexact Newton method: a Krylov solve with J itself, and a search on the residuals' norm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import bicgstab, lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.equations import rounding
from jaxspec._methods.equations.rounding import Past
from jaxspec._methods.method import MAX_FAILURES, Tally, Work
from jaxspec._problem.equations import equations_of
from jaxspec._problem.problem import Point, Problem, Proposal

# The share of the residual that a solve may leave is the error of the last step's model (Eisenstat
# and Walker), within these. A looser solve would throw away a Krylov space that was dear to build.
_LOOSEST, _TIGHTEST_POWER = 1e-2, 0.6
_AIM = 0.05  # of the rounding error, beyond which no solve need go
_PROBES = 8  # for the rounding errors. With fewer, one row in thousands would cancel in all.
_DECREASE, _MAX_TRIALS = 1e-4, 12
# The first step may multiply the residuals by this. From a smooth start it mostly overshoots, and
# full steps then come back far sooner than damped ones would arrive.
_BOLD = 100
_SLOW, _SLOW_STEPS = 0.9, 5  # it gives up after so many steps in a row that keep this share


class NewtonState(NamedTuple):
    """The state of `root` for a large square system. Its fields are a stored format."""

    tally: Tally
    point: Point
    damping: jax.Array  # always zero
    residuals: Vector
    bounds: Vector  # of their rounding errors
    forcing: jax.Array  # the share that the next solve may leave
    past: Past
    slow_steps: jax.Array
    measured: jax.Array  # the count of gradients when the residuals were last those of the point
    settled: jax.Array

    @property
    def is_unevaluated(self) -> jax.Array:
        return self.measured != self.tally.num_grads


def first(point: Point) -> NewtonState:
    """Return the state before the first turn, which evaluates the point."""
    zeros, zero, none = vector.zeros_like(point.x), jnp.zeros_like(point.loss), jnp.int32(0)
    rest = zero + _LOOSEST, Past(zeros, zero), none, none - 1, jnp.array(False)
    return NewtonState(Tally.start(), point, zero, zeros, zeros, *rest)


def _excess(residuals: Vector, bounds: Vector) -> jax.Array:
    """Return the norm of what rounding cannot explain, which large equations cannot hide."""
    return vector.norm(jax.tree.map(lambda r, b: jnp.maximum(abs(r) - b, 0), residuals, bounds))


def take(problem: Problem, old: NewtonState, tol: Any, active: jax.Array) -> NewtonState:
    """Take a step, or evaluate the point if that is still to do."""
    equations, x = equations_of(problem), old.point.x
    stays = active & old.is_unevaluated
    steps, before = active & ~stays, _excess(old.residuals, old.bounds)
    product, inverse = jax.linearize(equations.square, x)[1], equations.inverse(x)
    eps = equations.eps
    # Residuals that are all rounding would lead the solve away from the rest.
    rhs = jax.tree.map(lambda r, b: jnp.where(abs(r) > b / 4, -r, 0), old.residuals, old.bounds)
    aim = jnp.minimum(_AIM * vector.norm(old.bounds), _AIM * before)
    aim = aim if tol is None else jnp.maximum(aim, jnp.asarray(tol / 2, aim.dtype))
    share = jnp.minimum(jnp.maximum(old.forcing, aim / vector.norm(rhs)), 0.5)
    found = bicgstab.solve(lambda v: product(inverse(v)), rhs, share, steps)
    direction = lanes.select(steps & (found.left < 1), inverse(found.x), vector.zeros_like(x))

    is_bold = old.tally.count == 0

    def attempt(carry: Any) -> Any:
        size, _, _, trials = carry
        y = equations.space.round(problem.project(vector.add_scaled(x, size, direction)))
        after = _excess(equations.square(y), old.bounds)
        # The minimum of a parabola through the squares, within the usual safeguards.
        shrink = size / ((after / before) ** 2 - 1 + 2 * size)
        following = size * jnp.minimum(jnp.fmax(shrink, 0.1), 0.5)
        passed = after <= jnp.where(is_bold & (size == 1), _BOLD, 1 - _DECREASE * size) * before
        return jnp.where(passed, size, following), y, passed, trials + 1

    start = jnp.ones_like(before), x, jnp.array(False), jnp.int32(0)
    searches = steps & (found.left < 1)
    size, y, passed, trials = lanes.repeat(
        lambda carry: searches & ~carry[2] & (carry[3] < _MAX_TRIALS), attempt, start
    )

    y = lanes.select(passed, y, x)
    residuals, product = jax.linearize(equations.square, y)
    length, norm = vector.norm(y), vector.norm(residuals)
    anew = stays & ~vector.equal(residuals, old.residuals)  # A resumed run goes on as it was.
    past = old.past.after(anew, residuals, length)
    bounds = rounding.bounds(product, y, past, eps, _PROBES)
    gradient = jax.linear_transpose(product, y)(residuals)[0]
    point = problem.known(Proposal(y, old.point.subgradient), norm * norm / 2, gradient)
    passed &= point.finite & ~old.past.blurs(length, vector.norm(bounds), before)

    after = _excess(residuals, bounds)
    error = jnp.where(size == 1, after / before, 1)
    forcing = jnp.clip(error * error, eps**_TIGHTEST_POWER, _LOOSEST)
    slow_steps = jnp.where(after > _SLOW * before, old.slow_steps + steps.astype(jnp.int32), 0)
    gives_up = steps & (~passed | (slow_steps >= _SLOW_STEPS))
    work = Work(passed.astype(jnp.int32), trials + 1, found.num_products + _PROBES)
    failures = jnp.where(gives_up, jnp.int32(MAX_FAILURES), 0)
    tally = Tally(*old.tally.work.plus(work), failures, old.tally.met_non_finite)
    is_root = (after == 0) | (tol is not None and norm <= tol)
    forcing = jnp.where(stays, jnp.where(anew, _LOOSEST, old.forcing), forcing)
    rest = forcing, past, slow_steps, tally.num_grads, is_root & point.finite
    new = NewtonState(tally, point, old.damping, residuals, bounds, *rest)
    failed = old._replace(tally=tally, measured=tally.num_grads)
    return lanes.select(active, lanes.select(stays | passed, new, failed), old)
