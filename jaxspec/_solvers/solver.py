"""What every solver shares: the `init` / `update` pair around a method, and its bookkeeping."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._objective.objective import Objective, check_options
from jaxspec._objective.products import Hvp
from jaxspec._objective.space import Params, Space, as_params
from jaxspec._step import term
from jaxspec._step.problem import Point, Problem
from jaxspec._step.term import Term
from jaxspec._tracing import compiled

# A NamedTuple with at least the fields `tally`, `point` and `damping`.
State: TypeAlias = Any


class Tally(NamedTuple):
    """The work done since `init`, and how the latest steps went."""

    count: jax.Array  # type: ignore[assignment]  # optax's name for the number of steps
    num_grads: jax.Array
    num_hvps: jax.Array
    failures: jax.Array  # steps in a row that found nowhere to go
    met_non_finite: jax.Array  # whether a trial was not finite, since before the last good step

    @classmethod
    def start(cls) -> "Tally":
        """Return the tally after the first gradient."""
        return cls(jnp.int32(0), jnp.int32(1), jnp.int32(0), jnp.int32(0), jnp.array(False))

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
    """An algorithm on vectors, and its options."""

    def init(self, point: Point, objective: Objective | None, like: State = None) -> State:
        """Return the first state. Sizes that the options leave open are taken from `like`."""

    def step(self, problem: Problem, state: State, active: jax.Array) -> State:
        """Take one step. A lane that is not active keeps its state and prolongs no loop."""

    def answers(self, state: State) -> tuple[Point, ...]:
        """Return the points of the latest step that may be the answer."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """A pair of pure functions, as `spectral_gd` and `spectral_lbfgs` return.

    Both compile themselves, and work under `jit`, `vmap` and `scan`. They assume that the
    objective stays the same from step to step: minibatches belong to the optax transformations.
    """

    _method: Method
    _fun: Callable[..., Any]
    _prox: Term | None
    _has_aux: bool
    _hvp: Hvp
    _chunk_size: int | None

    def init(self, params: Params, *args: Any) -> State:
        """Return the first state, for `fun(params, *args)`."""
        return _init(self, traced_ints(params), args)

    def update(self, state: State, params: Params, *args: Any) -> tuple[Params, State]:
        """Take one step, and return the new params and state.

        If `params` are not those last returned, the objective is evaluated at them first.
        """
        return _update(self, state, traced_ints(params), args)

    def __iter__(self) -> Iterator[Callable[..., Any]]:
        return iter((self.init, self.update))

    def _problem(self, space: Space, args: tuple[Any, ...]) -> Problem:
        bound = None if self._prox is None else term.bind(self._prox, space)
        objective = Objective(
            self._fun,
            space,
            args,
            has_aux=self._has_aux,
            hvp=self._hvp,
            chunk_size=self._chunk_size,
            project=None if bound is None else bound.project,
        )
        return Problem(objective, bound)


def make_solver(
    method: Method, fun: Any, prox: Any, has_aux: bool, hvp: Hvp, chunk_size: int | None
) -> Solver:
    """Return a solver if the options that all solvers share are valid."""
    chunk_size = check_options(fun, hvp, chunk_size)
    return Solver(method, fun, term.check(prox), bool(has_aux), hvp, chunk_size)


def traced_ints(params: Params) -> Params:
    """Return the params with Python ints as floats, lest each new start compile again."""
    return jax.tree.map(lambda leaf: float(leaf) if isinstance(leaf, int) else leaf, params)


def check_state(method: Method, state: State, x: Vector, has_prox: bool) -> State:
    """Return the state as JAX arrays if the method could have made it for this vector."""

    def describe(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)

    if not isinstance(getattr(state, "point", None), Point):
        raise TypeError(
            f"`state` must come from a solver's init or update, or a Result; got "
            f"{type(state).__name__}. The order of the arguments is update(state, params, *args)."
        )
    state = jax.tree.map(jnp.asarray, state)
    if describe(state.point.x) != describe(x):
        raise ValueError(
            f"`state` was made for other params: {describe(state.point.x)}, not {describe(x)}."
        )
    point = state.point._replace(subgradient=x if has_prox else None)
    if describe(state) != describe(jax.eval_shape(lambda: method.init(point, None, state))):
        raise ValueError(
            "`state` was made by another solver, or with another rank, memory, rule or prox."
        )
    return state


def restart(state: State, point: Point) -> State:
    """Return the state moved to a newly evaluated point. What it has learnt is kept."""
    tally = state.tally._replace(num_grads=state.tally.num_grads + 1, failures=jnp.int32(0))
    return state._replace(point=point, tally=tally)


@compiled
def _init(solver: Solver, params: Params, args: tuple[Any, ...]) -> State:
    params = as_params(params)
    space = Space.of(params)
    problem = solver._problem(space, args)
    return solver._method.init(problem.start(space.encode(params)), problem.objective)


@compiled
def _update(
    solver: Solver, state: State, params: Params, args: tuple[Any, ...]
) -> tuple[Params, State]:
    params = as_params(params)
    space, method = Space.of(params), solver._method
    problem, x = solver._problem(space, args), space.encode(params)
    state = check_state(method, state, x, problem.term is not None)
    moved = ~vector.equal(x, state.point.x)
    point = lanes.when(moved, lambda _: problem.start(x), state.point)
    state = lanes.select(moved, restart(state, point), state)
    state = method.step(problem, state, point.finite)
    return space.decode(state.point.x), state
