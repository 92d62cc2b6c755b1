"""`spectral_lbfgs` in the shape of `optax.lbfgs`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from jaxspec import _checks
from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.lbfgs import MemoryOption, SpectralLBFGS, check_memory, make_method
from jaxspec._methods.method import State
from jaxspec._migrate import layout
from jaxspec._migrate.layout import SpectralLBFGSState
from jaxspec._optax import chain, front
from jaxspec._optax.arguments import ValueFn
from jaxspec._optax.core import Call
from jaxspec._problem.problem import Problem, point_from
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params, Space
from jaxspec._solve import implicit
from jaxspec._tracing import is_transformed, without_derivatives


class LinesearchInfo(NamedTuple):
    """What the latest step cost, under the name that optax's line searches use."""

    num_linesearch_steps: jax.Array


class LBFGSState(NamedTuple):
    """The state of `optimizers.lbfgs`. Its fields are a stored format."""

    value: jax.Array  # the loss at the next params, or inf if it is not known
    grad: Params  # its gradient, as jax.grad gives it
    info: LinesearchInfo
    noise: jax.Array  # the rounding error seen in the loss, negated once the chain has added to it
    solver: SpectralLBFGSState  # without its point, which each call supplies


class LBFGS(NamedTuple):
    """The method and its options."""

    solver: SpectralLBFGS
    learning_rate: Any
    value_dtype: Any

    def _stored(self, value: jax.Array) -> jax.Array:
        return value if self.value_dtype is None else value.astype(self.value_dtype)

    def init(self, space: Space, x: Vector, like: Any = None) -> LBFGSState:
        unknown, zeros = jnp.full((), jnp.inf, space.dtype), vector.zeros_like(x)
        point = point_from(x, unknown, zeros)
        solver = layout.first(self.solver, point, like and like.solver)._replace(point=None)
        if like is not None:
            solver = solver._replace(tally=like.solver.tally)
        info = LinesearchInfo(jnp.int32(0))
        return LBFGSState(self._stored(unknown), space.decode(zeros), info, point.noise, solver)

    def _step(self, problem: Problem, state: State, active: jax.Array) -> State:
        if not is_transformed():  # Under `jax.disable_jit`, a traced step would compile its loops.
            return self.solver.step(problem, state, active)
        # The derivative of the steps themselves explodes once they are down to rounding error.
        state = without_derivatives(lambda: self.solver.step(problem, state, active))
        x, loss = implicit.attach(problem, state.point.x, state.point.loss)
        return state._replace(point=state.point._replace(x=x, loss=loss))

    def update(self, call: Call, state: LBFGSState) -> tuple[Vector, LBFGSState]:
        objective, tally = call.problem.objective, state.solver.tally
        space, penalised = objective.space, jnp.signbit(state.noise)
        problem, origin, stages = chain.read(call, ignores_clipping=~penalised)
        origin = origin._replace(noise=abs(state.noise))
        active = origin.finite & (origin.grad_norm > 0)
        working = layout.unpack(state.solver._replace(point=origin))
        solver = layout.pack(self._step(problem, working, active))

        point, arrives = solver.point, jnp.array(True)
        noise = point.noise
        if stages is not None:
            # The caller takes the loss's own value and gradient from the state.
            x, differs = stages.pinned(point.x), stages.penalise | vector.largest(stages.frozen)
            point = lanes.branch(
                differs, lambda: lanes.select(differs, call.problem.start(x), point), lambda: point
            )
            noise = jnp.where(penalised | stages.penalise, -noise, noise)
        step = vector.sub(point.x, call.x)
        if self.learning_rate is not None:
            rate = self.learning_rate
            rate = jnp.asarray(rate(tally.count) if callable(rate) else rate, space.dtype)
            step, arrives = vector.scale(jnp.minimum(rate, 1), step), rate >= 1
        if space.eps > jnp.finfo(space.dtype).eps:
            # A narrow dtype may hold both ends of the step, but not their difference.
            arrives &= vector.equal(space.round(vector.add(call.x, space.round(step))), point.x)
        arrives &= call.eps <= space.eps  # Narrower updates round the step.

        # Every call counts, or a loop that waits for `count` would never leave a NaN start.
        counted = solver.tally._replace(count=optax.safe_increment(tally.count))
        return step, LBFGSState(
            value=self._stored(jnp.where(arrives, point.loss, jnp.inf)),
            grad=optax.tree.conj(space.decode(point.gradient)),
            info=LinesearchInfo(solver.tally.num_grads - tally.num_grads),
            noise=noise,
            solver=solver._replace(point=None, tally=counted),
        )


def lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: MemoryOption = None,
    *,
    rank: int | None = None,
    seed: int = 0,
    value_fn: ValueFn | None = None,
    value_dtype: DTypeLike | None = None,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Return `spectral_lbfgs` as an optimiser that stands wherever `optax.lbfgs()` does.

    Call it as `tx.update(grad, opt_state, params, value=value, grad=grad, value_fn=loss)`. The
    state holds the next `value` and `grad` for `optax.value_and_grad_from_state`. It has its own
    line search, which respects weight decay and freezing earlier in a chain, and undoes clipping.
    Where the loss or its gradient is not finite, the update is zero.
    A derivative through the loop is that of the minimum, by implicit differentiation.

    Args:
        learning_rate: The share of each step to take, or a schedule of it. None, or anything from
            1 up, takes the step that the line search found. Less costs one more gradient a step.
        memory_size: How many pairs to keep. "auto" chooses pairs or a dense matrix from the number
            of params. None is 10 with a named rank, and otherwise "auto".
        rank: τ. Zero is plain L-BFGS. None chooses from the number of params.
        seed: Chooses the random start of the basis.
        value_fn: The loss to use when `update` is given none.
        value_dtype: The loss's dtype, which `optax.value_and_grad_from_state` needs the state's
            `value` to have. None means float64 if any param is, and otherwise float32.
        hvp: How to multiply by the Hessian, as in `scale_by_spectral`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.

    Returns:
        A transformation whose updates go to `optax.apply_updates`.

    Notes:
        - `init` cannot see the loss, so the default memory goes by n alone. From about 130 to 1,700
          params it is larger than optax's 10 pairs, and up to about 250 it is a dense matrix. Set
          `memory_size` if your gradient is very cheap.
        - The state's `info` has only `num_linesearch_steps`. `optax.tree.get(state, "failures")`
          counts failed searches in a row. `optax.tree_map_params` treats the memory as one leaf
          that is no param.
        - The state's `value` and `grad` are those of `value_fn`, without any weight decay. A step
          costs one more gradient if you pass no `grad`, and one more under decay or freezing.
        - It also runs in `optimistix.OptaxMinimiser`.
    """
    if learning_rate is not None:
        learning_rate = _checks.schedule("learning_rate", learning_rate)
    solver = make_method(rank, check_memory("memory_size", memory_size), seed)
    if value_dtype is not None and not jnp.issubdtype(value_dtype, jnp.floating):
        raise TypeError(f"`value_dtype` must be a floating dtype, got {value_dtype!r}.")
    method = LBFGS(solver, learning_rate, None if value_dtype is None else jnp.dtype(value_dtype))
    return front.transformation(method, value_fn, hvp, chunk_size)
