"""What a method must offer to be run by a solver, and the counts that every state keeps."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._linalg.vector import Vector
from jaxspec._problem.problem import Point, Problem

# A NamedTuple with at least `tally`, `point` and `damping`. The loop also heeds these:
# - `projected`, a second point that may be the answer;
# - `settled`, a flag that the last step proved the point to be the answer;
# - `is_late`, a flag that the steps which can prove that have begun;
# - `is_matrix_free`, which says that a step may make thousands of products;
# - `is_unevaluated`, a flag that the next turn is to evaluate the point;
# - `is_infeasible`, a flag that the method has given up at the least violation of the constraints.
State: TypeAlias = Any

# After a failed step a method starts afresh, the quasi-Newton one in two ways. So this many
# failures in a row mean that nothing helps.
MAX_FAILURES = 3

CANNOT_UNROLL = (
    "These steps cannot be unrolled for this derivative, since they hold loops of unknown length. "
    "Differentiate the solution instead: jax.grad works through jaxspec.minimize and "
    "jaxspec.least_squares. Steps that can be unrolled are those of spectral_gd and "
    "scale_by_spectral, without a prox, the cubic rule, finite differences or a traced power_steps "
    "or warmup_steps."
)


@dataclass_transform(frozen_default=True)
def options(cls: type) -> Any:
    """Make a class into a frozen pytree of its fields."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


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


class Method:
    """An algorithm on vectors. The fields of a subclass are its `options`."""

    by_dual: ClassVar[bool] = False  # see `Problem`
    is_conclusive: ClassVar[bool] = False  # whether it says when to give up, and needs no check
    in_lockstep: ClassVar[bool] = False  # whether its steps are too light to run a batch in groups
    last_is_best: ClassVar[bool] = False  # whether values are no way to compare its points

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        """Return the first state. Sizes that the options leave open are taken from `like`."""
        raise NotImplementedError

    def step(self, problem: Problem, state: State, active: jax.Array) -> State:
        """Take one step. A lane that is not active keeps its state and prolongs no loop."""
        raise NotImplementedError

    def update(self, problem: Problem, state: State, active: jax.Array) -> State:
        """Like `step`, for a user's own loop, where no call is to be spent on evaluations alone."""
        return self.step(problem, state, active)

    def unrolls(self, problem: Problem, x: Vector) -> bool:
        """Return whether it has a `smooth_step`."""
        return False

    def smooth_step(self, problem: Problem, state: State, active: jax.Array) -> State:
        """Like `step`, with derivatives in either mode."""
        raise NotImplementedError

    def needs_finish(self, state: State) -> bool:
        """Return whether its steps may end before the answer is known."""
        return not self.is_conclusive

    def finisher(self, like: Vector) -> "Method | None":
        """Return the method that goes on from there, if that is not the quasi-Newton one."""
        return None

    def doubts(self, problem: Problem, state: State) -> Any:
        """Return whether a point near the state needs `refutes`, or False if none ever does."""
        return False

    def refutes(self, problem: Problem, state: State, x: Vector) -> jax.Array:
        """Return whether a point that has passed for the answer is known to be none."""
        raise NotImplementedError

    def start(self, problem: Problem, x: Vector) -> State:
        """Return the first state of a whole solve."""
        point = problem.start(x)
        if not self.is_conclusive and (lost := problem.objective.underflows(point.x)) is not False:
            point = point._replace(grad_norm=jnp.where(lost, jnp.nan, point.grad_norm))
        return self.init(point, problem)


def unevaluated(state: State) -> State:
    """Return a first state whose point is left to the loop, which spares a copy of f."""
    return state._replace(tally=state.tally._replace(num_grads=jnp.int32(0)))


def restart(state: State, point: Point) -> State:
    """Return the state moved to a newly evaluated point. What it has learnt is kept."""
    tally = state.tally._replace(num_grads=state.tally.num_grads + 1, failures=jnp.int32(0))
    if hasattr(state, "settled"):
        state = state._replace(settled=jnp.zeros_like(state.settled))
    return state._replace(point=point, tally=tally)
