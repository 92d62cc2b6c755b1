"""Whether steps that all succeed still lead anywhere."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._problem.problem import Answer, Point, Problem

# A run has stalled after this many steps without a record, plus a quarter of its steps so far:
# the slower the convergence, the longer the gradient norm goes between records.
_PATIENCE = 30
_FLATTER = 0.99  # a gradient norm is a record below this share of the last


class Records(NamedTuple):
    """The extremes of the value and the gradient norm so far. Its fields are a stored format."""

    lowest: jax.Array
    highest: jax.Array
    least_grad_norm: jax.Array
    step: jax.Array  # when one of them was last broken

    @classmethod
    def at(cls, point: Point | Answer, step: jax.Array) -> "Records":
        """Return those of one point."""
        return cls(point.loss, point.loss, point.grad_norm, step)

    def after(self, problem: Problem, point: Point, step: jax.Array, vanished: Any) -> "Records":
        """Return them with the point of this step, whose value may have `vanished`."""
        # Once the value has all but vanished, only another decade of it is progress.
        resolution = jnp.where(vanished, 0.9 * abs(self.lowest), problem.resolution(point))
        flatter = (point.grad_norm < _FLATTER * self.least_grad_norm) & ~jnp.asarray(vanished)
        # A rising value is no stall either: the run is diverging, and will say so.
        lower = ~(point.loss >= self.lowest - resolution)
        higher = point.loss > self.highest + resolution
        return Records(
            jnp.where(lower, point.loss, self.lowest),
            jnp.where(higher, point.loss, self.highest),
            jnp.where(flatter, point.grad_norm, self.least_grad_norm),
            jnp.where(lower | higher | flatter, step, self.step),
        )

    def are_stale(self, step: jax.Array) -> jax.Array:
        """Return whether the run has stalled by this step."""
        return step - self.step > _PATIENCE + (self.step >> 2)
