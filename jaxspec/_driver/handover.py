"""The signs by which a solver with the default tolerance hands over to the check before its time.

A solver believes every value of F. Once its gains are no more than F's noise, it would gamble on
that, and drift to wherever the noise is largest. The check measures the noise at each point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import tolerance
from jaxspec._linalg import block, vector
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.method import State
from jaxspec._step.problem import Point, Problem
from jaxspec._step.survey import Survey

# Where terms cancel more and more as the gains fall, the two meet near √eps of F's range. From this
# many times that on, a gain that rises again is doubted.
_LATE = 40
# It must rise by this factor, which doubles with each unfounded doubt after the first few.
_RISE, _FREE_DOUBTS = 3, 2
_NEAR = 1e-3  # noise below this share of the gains leaves the doubt unfounded
_ERROR_SHARE = 1 / 16  # of x, over which the error of the gradient is taken to be one of F
_MEMORY = 0.25  # by which the memory of a gain fades at each step
# The solver has met noise or kinks after this many steps that each took over so many gradients, to
# gain under this share of both F and the run's gain.
_MAX_LABOURED, _LONG_SEARCH, _SLIGHT = 3, 5, 1e-6


class Signs(NamedTuple):
    """What the solver's steps have shown."""

    peaks: Vector  # the largest size that each coordinate has had
    recent: jax.Array  # the gain of the latest steps
    least: jax.Array  # of `recent`, since the noise was measured
    unfounded: jax.Array  # doubts so far
    laboured: jax.Array  # long searches since the last gain that was not slight
    doubted: jax.Array  # the last step counts only if there is little noise where it began

    @classmethod
    def at(cls, point: Point) -> "Signs":
        """Return those before the first step."""
        zero, infinity = jnp.zeros_like(point.loss), jnp.full_like(point.loss, jnp.inf)
        return cls(
            vector.absolute(point.x), zero, infinity, jnp.int32(0), jnp.int32(0), jnp.array(False)
        )

    @property
    def at_noise_or_kinks(self) -> jax.Array:
        """Whether the searches have become long and their gains slight."""
        return self.laboured >= _MAX_LABOURED

    @property
    def harmless_noise(self) -> jax.Array:
        """The noise that leaves a doubt unfounded."""
        return _NEAR * self.least

    def after_step(self, problem: Problem, first: Point, before: State, after: State) -> "Signs":
        """Return them with one more step. It is doubted if the gains were small, and rise again."""
        old, new, eps = before.point, after.point, problem.objective.loss_eps
        gain, total = abs(old.loss - new.loss), abs(first.loss - old.loss)
        late = self.least < _LATE * eps**0.5 * (total + abs(old.loss))
        rise = (_RISE << jnp.clip(self.unfounded - _FREE_DOUBTS, 0, 20)).astype(gain.dtype)
        resolution = problem.resolution(old._replace(noise=0))
        doubted = late & (gain > rise * self.least + resolution)
        recent = jnp.maximum(gain, _MEMORY * self.recent)
        long = after.tally.num_grads - before.tally.num_grads > _LONG_SEARCH
        slight = gain <= _SLIGHT * jnp.minimum(total, abs(old.loss)) + resolution
        return Signs(
            peaks=jax.tree.map(lambda peak, x: jnp.maximum(peak, abs(x)), self.peaks, old.x),
            recent=recent,
            least=jnp.where(doubted | (recent == 0), self.least, jnp.minimum(self.least, recent)),
            unfounded=self.unfounded,
            laboured=jnp.where(slight, self.laboured + long.astype(jnp.int32), 0),
            doubted=doubted,
        )

    def cleared(self) -> "Signs":
        """Return them once a doubt has proved unfounded."""
        return self._replace(
            least=self.recent, unfounded=self.unfounded + 1, doubted=jnp.array(False)
        )


def is_noisy(problem: Problem, first: Point, measured: Survey, harmless: jax.Array) -> jax.Array:
    """Return whether terms cancel at a point, with more than harmless noise."""
    # The value may happen to round alike at all samples. The gradient seldom does so too.
    point, error = measured.point, block.mean_size(measured.errors)
    noise = jnp.maximum(
        point.noise, _ERROR_SHARE * vector.max_norm(vector.multiply(error, point.x))
    )
    return tolerance.terms_cancel(problem, first, point._replace(noise=noise)) & (noise > harmless)
