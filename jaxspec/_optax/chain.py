"""What the earlier stages of a chain have made of the objective.

They hand on only their result u, and `value_fn` knows nothing of them. So u is compared with the
gradient g. Where it is zero, the params are frozen. Where u = a (g + λ x), with one factor a and a
λ for each leaf, they are clipping and weight decay, and the objective is f + ½ λ |x|². What that
leaves unexplained enters as a linear term, so the steps can end only where u is zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.vector import Vector
from jaxspec._optax.core import Call
from jaxspec._problem.objective import Objective
from jaxspec._problem.problem import Point, Problem, point_from


class Stages(NamedTuple):
    """Their effect around x."""

    x: Vector
    frozen: Vector
    decay: Vector  # λ: one number for each leaf
    slope: Vector  # of the linear term
    stiffness: jax.Array  # of a term ½ |y − x|² beside it, without which F could be unbounded

    @property
    def penalise(self) -> jax.Array:
        """Whether they add anything to f."""
        return (vector.largest(self.decay) > 0) | (self.stiffness > 0)

    def penalty(self, y: Vector) -> jax.Array:
        """Return what they add to f(y)."""
        step = vector.sub(y, self.x)
        slope = vector.add_scaled(self.slope, self.stiffness / 2, step)
        return vector.dot(vector.multiply(self.decay, y), y) / 2 + vector.dot(slope, step)

    def pinned(self, y: Vector) -> Vector:
        """Return y with its frozen entries as they are in x."""
        return jax.tree.map(jnp.where, self.frozen, self.x, y)


class _Altered(Objective):
    """The objective that the whole chain minimises."""

    stages: Stages  # set by `read`

    def _value(self, x: Vector) -> jax.Array:
        y = self.stages.pinned(x)
        return super()._value(y) + self.stages.penalty(y)

    def _own_product(self, hvp: Callable[..., Any], params: Any, direction: Vector) -> Vector:
        own = functools.partial(super()._own_product, hvp, params)
        decay = jax.tree.map(lambda rate: rate + self.stages.stiffness, self.stages.decay)
        return _restricted(own, self.stages.frozen, decay, direction)


def _restricted(product: Callable[[Any], Any], frozen: Vector, decay: Vector, vectors: Any) -> Any:
    vectors = vector.without(frozen, vectors)
    return vector.without(frozen, vector.add(product(vectors), vector.multiply(decay, vectors)))


def frozen(call: Call) -> Vector:
    """Return which entries must stay where they are. Only a known gradient shows single ones."""
    if call.incoming is None:
        return jax.tree.map(lambda _: jnp.array(False), call.x)
    leaves = jax.tree.map(lambda u: jnp.all(u == 0), call.incoming)
    if call.gradient is None:
        return leaves
    single = jax.tree.map(lambda u, g: (u == 0) & (g != 0), call.incoming, call.gradient)
    return jax.tree.map(jnp.logical_or, leaves, single)


def _along(x: Vector, other: Vector) -> Vector:
    """Return the multiple of x that is nearest to the other vector, leaf by leaf."""
    return jax.tree.map(lambda x, v: vector.divide(*vector.dots((x, v), (x, x))), x, other)


def _decay(x: Vector, excess: Vector) -> Vector:
    return jax.tree.map(lambda rate: jnp.maximum(rate, 0), _along(x, excess))


def _fit(call: Call, held: Vector, gradient: Vector) -> tuple[jax.Array, Vector, jax.Array]:
    """Return a and λ by least squares, and whether they explain the updates."""
    x, u, g = (vector.without(held, each) for each in (call.x, call.incoming, gradient))
    eps, size = call.eps, vector.norm(jax.lax.stop_gradient(g))
    scale = jnp.ones_like(size)
    # With fewer entries, some a would explain any updates at all.
    if vector.size(x) >= len(jax.tree.leaves(x)) + 2:
        across = [vector.sub(v, vector.multiply(_along(x, v), x)) for v in (u, g)]
        u_across, g_across = vector.scale(1 / size, jax.lax.stop_gradient(across))
        shared, own = vector.dots((u_across, g_across), (g_across, g_across))
        # Where g is a multiple of x, as at the answer, only 1 is a safe guess.
        scale = jnp.where(shared > 0, (shared + eps**1.5) / (own + eps**1.5), scale)
    excess = vector.add_scaled(vector.scale(-1, g), 1 / scale, u)
    decay = _decay(x, excess)
    pull = vector.multiply(decay, x)
    left = vector.norm(vector.sub(excess, pull))
    return scale, decay, left <= eps**0.5 * (size + vector.norm(pull))


def hessian_times(call: Call, vectors: Block) -> Block:
    """Multiply by f's Hessian in the free entries, plus the weight decay if that is plain to see.

    Anything else is left out, since the loss may have seen another batch than the updates did.
    """
    objective, gradient = call.problem.objective, call.gradient
    product = objective.hessian(call.x)
    if call.incoming is None:
        return product(vectors)
    held, decay = frozen(call), jax.tree.map(lambda _: 0.0, call.x)
    if gradient is not None or not callable(objective.hvp):
        gradient = objective.gradient(call.x) if gradient is None else gradient
        _, decay, explained = _fit(call, held, gradient)
        decay = jax.tree.map(lambda rate: jnp.where(explained, rate, 0), decay)
    return _restricted(product, held, decay, vectors)


def with_gradient(call: Call) -> Call:
    """Return the call with the value and the gradient that the caller left out."""
    objective = call.problem.objective
    if call.gradient is not None:
        return call if call.value is not None else call._replace(value=objective.value(call.x))
    value, gradient = objective.value_and_grad(call.x)
    return call._replace(value=value if call.value is None else call.value, gradient=gradient)


def read(call: Call, ignores_clipping: Any) -> tuple[Problem, Point, Stages | None]:
    """Return the problem that the chain poses, its point at x, and the stages if there are any.

    Where it `ignores_clipping`, updates with the gradient's signs pose the plain problem. If they
    come from a penalty after all, some sign will differ on the way to that problem's minimum.
    """
    call = with_gradient(call)
    x, value, gradient = call.x, call.value, call.gradient
    assert value is not None
    if call.incoming is None:
        return call.problem, point_from(x, value, gradient), None

    held = frozen(call)
    scale, _, explained = _fit(call, held, gradient)
    free, gradient = vector.without(held, x), vector.without(held, gradient)
    clipped = vector.equal(*(jax.tree.map(jnp.sign, v) for v in (call.incoming, gradient)))
    clipped &= ignores_clipping
    target = vector.scale(1 / jnp.where(explained, scale, 1), call.incoming)
    target = jax.tree.map(lambda g, u: jnp.where(clipped, g, u), gradient, target)
    decay = _decay(free, vector.sub(target, gradient))
    slope = vector.sub(vector.sub(target, gradient), vector.multiply(decay, free))
    stiffness = jax.lax.stop_gradient(vector.norm(slope) / vector.extent(x))
    stages = Stages(x, held, decay, slope, stiffness)

    altered = call.objective_of(_Altered)
    altered.stages = stages
    return Problem(altered), point_from(x, value + stages.penalty(x), target), stages
