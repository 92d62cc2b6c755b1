"""What a method must offer to be run by a solver, and the counts that every state keeps."""

from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._problem.problem import Point, Problem

# A NamedTuple with at least the fields `tally`, `point` and `damping`. That of a method which
# judges its own points also has the flag `settled`: its last step proved the point the answer.
# One that does so only late in a run has the flag `is_late` too. One whose steps may each make
# thousands of products has the property `is_matrix_free`.
State: TypeAlias = Any


class Work(NamedTuple):
    """What has been spent."""

    num_steps: jax.Array
    num_grads: jax.Array
    num_hvps: jax.Array

    @property
    def evaluations(self) -> jax.Array:
        """The gradients and products together."""
        return self.num_grads + self.num_hvps

    def plus(self, other: "Work") -> "Work":
        """Return the sum of two."""
        return jax.tree.map(jnp.add, self, other)

    def minus(self, earlier: "Work") -> "Work":
        """Return what has been spent since an earlier count."""
        return jax.tree.map(jnp.subtract, self, earlier)


class Tally(NamedTuple):
    """The work done since `init`, and how the latest steps went. Its fields are a stored format."""

    count: jax.Array  # type: ignore[assignment]  # optax's name for the number of steps
    num_grads: jax.Array
    num_hvps: jax.Array
    failures: jax.Array  # steps in a row that found nowhere to go
    met_non_finite: jax.Array  # whether a trial was not finite, since before the last good step

    @classmethod
    def start(cls) -> "Tally":
        """Return the tally after the first gradient."""
        return cls(jnp.int32(0), jnp.int32(1), jnp.int32(0), jnp.int32(0), jnp.array(False))

    @property
    def work(self) -> Work:
        """Its counts."""
        return Work(self.count, self.num_grads, self.num_hvps)

    def after_step(
        self, active: jax.Array, num_grads: Any, num_hvps: Any, succeeded: Any, met_non_finite: Any
    ) -> "Tally":
        """Return the tally with one more step."""
        new = Tally(
            self.count + 1,
            self.num_grads + num_grads,
            self.num_hvps + num_hvps,
            jnp.where(succeeded, 0, self.failures + 1),
            met_non_finite | (self.met_non_finite & ~succeeded),
        )
        return lanes.select(active, new, self)


class Method(Protocol):
    """An algorithm on vectors, and its options.

    One whose verdict needs no check, as that on a root, also has the property `is_conclusive`.
    """

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        """Return the first state. Sizes that the options leave open are taken from `like`."""

    def step(self, problem: Problem, state: State, active: jax.Array) -> State:
        """Take one step. A lane that is not active keeps its state and prolongs no loop."""

    def answers(self, state: State) -> tuple[Point, ...]:
        """Return the points of the latest step that may be the answer."""


def may_settle(state: State) -> bool:
    """Return whether a state's method can show that it has the answer."""
    return "settled" in state._fields


def judges_itself(state: State) -> bool:
    """Return whether it says so from its first step on, and also when it can do no more."""
    return may_settle(state) and not hasattr(state, "is_late")


def unevaluated(state: State) -> State:
    """Return a first quasi-Newton state whose first turn is to evaluate its point."""
    return state._replace(tally=state.tally._replace(num_grads=jnp.int32(0)))


def restart(state: State, point: Point) -> State:
    """Return the state moved to a newly evaluated point. What it has learnt is kept."""
    tally = state.tally._replace(num_grads=state.tally.num_grads + 1, failures=jnp.int32(0))
    state = state._replace(point=point, tally=tally)
    return state._replace(settled=jnp.zeros_like(state.settled)) if may_settle(state) else state
