"""The prox made linear at a point, which turns a composite problem into a linear system.

Let y = prox(z) in the metric T⁻¹, with T diagonal, and let J be the Jacobian there. Moving z by w
moves y by J w, and the subgradient T⁻¹(z − y) by T⁻¹(w − J w). So within the face of ψ that y lies
on, F has the Hessian

    Jᵀ H J + Jᵀ T⁻¹ (I − J).

That is symmetric, since J T is, and positive semi-definite at a minimum. Without a prox it is H.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector
from jaxspec._problem.terms.term import Proximal

# Where f is nearly flat, a gradient step is kept to this many times 1 + |x|.
_LONGEST_STEP = 1e3


class Metric(NamedTuple):
    """T, and where to take the prox in order to find the face of x."""

    step: Any  # as the prox takes it: a vector, or one number
    steps: Vector
    used: Vector  # 1 on the entries of the gradient that count, and 0 on the rest

    def scales(self, of_hessian: Vector) -> Vector:
        """Return scales for the Hessian within a face. Where f is flat, ψ may still curve."""
        return jax.tree.map(lambda w, t: jnp.where(w > 0, w, jnp.sqrt(t)), of_hessian, self.steps)

    def descend(self, x: Vector, gradient: Vector) -> Vector:
        """Return z = x − T g."""
        return vector.sub(x, vector.multiply(self.steps, vector.multiply(self.used, gradient)))


def metric(term: Proximal, x: Vector, gradient: Vector, scales: Vector) -> Metric:
    """Return a metric in which a gradient step suits each coordinate, given the Hessian's scales.

    A step that is too short rounds away, and hides an active bound. One that is too long lets the
    gradient's rounding error carry a free coordinate to a bound.
    """
    info = jnp.finfo(vector.dtype(x))

    def own(x: jax.Array, g: jax.Array, scale: jax.Array) -> jax.Array:
        longest = jnp.where(g == 0, jnp.inf, _LONGEST_STEP * (1 + abs(x)) / abs(g))
        step = jnp.minimum(jnp.where(scale > 0, scale * scale, jnp.inf), longest)
        return jnp.where(step < jnp.inf, jnp.maximum(step, info.tiny), 1)

    steps = jax.tree.map(own, x, gradient, scales)
    if term.takes_steps:
        return Metric(steps, steps, jax.tree.map(jnp.ones_like, x))

    # One step must serve all. It is the shortest that visibly moves each coordinate which its own
    # step would move, and the other coordinates stay where they are.
    visible = jax.tree.map(lambda x: float(info.eps) ** 0.5 * abs(x), x)
    used = jax.tree.map(lambda t, g, v: (t * abs(g) > v).astype(t.dtype), steps, gradient, visible)
    needed = vector.multiply(used, vector.divide(visible, vector.absolute(gradient)))
    shortest = vector.least(steps)
    step = jnp.maximum(vector.largest(needed), shortest)
    moves = vector.scale(-step, vector.multiply(used, gradient))
    # At a solution the prox undoes that move. Elsewhere it may throw a stiff coordinate far out.
    moves = vector.sub(term.prox(vector.add(x, moves), step), x)
    roots = jax.tree.map(jnp.sqrt, steps)
    near = vector.norm(vector.divide(moves, roots)) <= 2 * vector.norm(
        vector.multiply(roots, gradient)
    )
    step = jnp.where(near, step, shortest)
    return Metric(step, jax.tree.map(lambda t: jnp.full_like(t, step), steps), used)


class Face(NamedTuple):
    """J and T."""

    jacobian: Callable[[Vector], Vector]
    steps: Vector

    def transpose(self, slope: Vector) -> Vector:
        """Multiply by Jᵀ, which leaves the part of a gradient that acts within the face."""
        return vector.divide(self.jacobian(vector.multiply(self.steps, slope)), self.steps)

    def hessian(self, product: Operator) -> Operator:
        """Return F's Hessian within the face, given f's."""

        def reduced(vectors: Block) -> Block:
            moves = jax.vmap(self.jacobian)(vectors)
            bends = vector.divide(vector.sub(vectors, moves), self.steps)
            return jax.vmap(self.transpose)(vector.add(product(moves), bends))

        return reduced


def at(prox: Callable[[Vector, Any], Vector], z: Vector, metric: Metric) -> Face:
    """Return the face of prox(z)."""
    return Face(jax.linearize(lambda z: prox(z, metric.step), z)[1], metric.steps)
