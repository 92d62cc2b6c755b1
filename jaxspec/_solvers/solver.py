"""What every solver shares: the `init` / `update` pair around a method, and its bookkeeping."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._objective import masks, snapshot
from jaxspec._objective.masks import Masks, Parts
from jaxspec._objective.objective import Objective, check_options
from jaxspec._objective.products import Hvp
from jaxspec._objective.space import Params, Space
from jaxspec._solvers import stored
from jaxspec._step import operators, term
from jaxspec._step.problem import Point, Problem
from jaxspec._step.term import Term
from jaxspec._tracing import capture, compiled, manual, split_data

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

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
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
        parts = masks.split(params)
        solver, free, data = self._snapshot(parts, args)
        return _init(solver, free, parts.fixed, data)

    def update(self, state: State, params: Params, *args: Any) -> tuple[Params, State]:
        """Take one step, and return the new params and state.

        If `params` are not those last returned, the objective is evaluated at them first.
        """
        check_is_state(state)
        parts = masks.split(params)
        solver, free, data = self._snapshot(parts, args, state)
        free, state = _update(solver, state, free, parts.fixed, data)
        return parts.whole(free, parts.fixed), state

    def __iter__(self) -> Iterator[Callable[..., Any]]:
        return iter((self.init, self.update))

    def _snapshot(
        self,
        params: Parts,
        args: tuple[Any, ...],
        others: Any = None,
        keep_aux: Callable[[Any], Any] | None = None,
    ) -> tuple["Solver", Params, list[Any]]:
        """Return this solver with the user's functions as they are now, and the inputs for them.

        Its objective is `fun(free, fixed, data)`, and has an aux only with `keep_aux`. `others`
        holds any further arrays that decide the steps.
        """
        params = params._replace(
            free=manual.vary_alike(params.free, self._method, self._prox, others)
        )
        now = snapshot.take(self._fun, self._hvp, params, args, self._has_aux, keep_aux)
        params = params._replace(free=now.free)
        prox = None if self._prox is None else _capture_term(self._prox, params)
        solver = dataclasses.replace(
            self, _fun=now.fun, _hvp=now.hvp, _prox=prox, _has_aux=keep_aux is not None
        )
        return solver, now.free, now.data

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


def _capture_term(own: Term, params: Parts) -> Term:
    """Return a term of the free params, with any functions of the user's as they are now."""
    if getattr(own._prox, "__module__", None) == operators.__name__:
        return own
    free, fixed, _ = params
    space = Space.of(free)
    term.check_dtypes(space)  # On others, the functions would fail less clearly.
    data, rebuild = split_data(own._args)

    def prox(free: Params, step: jax.Array, fixed: Masks, data: list[Any]) -> Params:
        return params.free_part(own._prox(params.whole(free, fixed), step, *rebuild(data)))

    def value(free: Params, fixed: Masks, data: list[Any]) -> Any:
        return own._value(params.whole(free, fixed), *rebuild(data))

    step = manual.vary_alike(np.ones((), space.dtype), free)
    functions = capture(prox, free, step, fixed, data), capture(value, free, fixed, data)
    return dataclasses.replace(
        own, _args=(*functions, fixed, data), _prox=_captured_prox, _value=_captured_value
    )


def _captured_prox(free: Params, step: jax.Array, prox: Any, value: Any, *args: Any) -> Params:
    return prox(free, manual.vary_alike(step, free), *args)


def _captured_value(free: Params, prox: Any, value: Any, *args: Any) -> Any:
    return value(free, *args)


def check_is_state(state: State) -> None:
    """Refuse what is no solver's state."""
    if not isinstance(getattr(state, "point", None), Point):
        raise TypeError(
            f"`state` must come from a solver's init or update, or a Result; got "
            f"{type(state).__name__}. The order of the arguments is update(state, params, *args)."
        )


def _check_state(method: Method, state: State, x: Vector, has_prox: bool) -> State:
    """Return the state as JAX arrays if the method could have made it for this vector."""

    def describe(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)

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


def _blank(method: Method, x: Vector, has_prox: bool, like: State) -> State:
    """Return a first state for this vector, at a point where nothing is known."""
    zero, zeros = jnp.zeros((), vector.dtype(x)), vector.zeros_like(x)
    return method.init(Point(x, zero, zeros, zeros if has_prox else None, zero, zero), None, like)


def load_state(solver: Solver, state: State, free: Params, fixed: Masks) -> tuple[State, Any]:
    """Return a checked state for the free params, and whether it was made with other masks."""
    method, has_prox = solver._method, solver._prox is not None
    x = stored.encode(free, fixed)[1]
    state = manual.vary_alike(_check_state(method, state, x, has_prox), free)
    if fixed is None:
        return state, False
    blank = _blank(method, Space.of(free).encode(free), has_prox, state)
    position = masks.drop(state.point.x, fixed)
    changed = ~vector.equal(state.point.x, _with_masks(position, fixed, vector.dtype(x)))
    state, trained = stored.narrow(state._replace(point=state.point._replace(x=position)), blank)
    # A basis that reached into the masks is no longer orthonormal without them.
    blank = blank._replace(tally=state.tally, point=state.point)
    return lanes.select(trained, blank, state), changed | trained


def store_state(solver: Solver, state: State, free: Params, fixed: Masks, like: State) -> State:
    """Undo `load_state`. `like` is the state that was loaded, if any."""
    if fixed is None:
        return state
    space, x = stored.encode(free, fixed)
    like = state if like is None else like
    state = stored.widen(state, _blank(solver._method, x, solver._prox is not None, like))
    # The point names its masks, so that `update` can tell when they change.
    position = _with_masks(state.point.x, fixed, space.dtype)
    return state._replace(point=state.point._replace(x=position))


def _with_masks(x: Vector, fixed: Masks, dtype: Any) -> Vector:
    return masks.merge(x, fixed, lambda mask: mask.astype(dtype) if mask.size else None)


def restart(state: State, point: Point) -> State:
    """Return the state moved to a newly evaluated point. What it has learnt is kept."""
    tally = state.tally._replace(num_grads=state.tally.num_grads + 1, failures=jnp.int32(0))
    return state._replace(point=point, tally=tally)


@compiled
def _init(solver: Solver, free: Params, fixed: Masks, data: list[Any]) -> State:
    space = Space.of(free)
    problem = solver._problem(space, (fixed, data))
    state = solver._method.init(problem.start(space.encode(free)), problem)
    return manual.vary_alike(store_state(solver, state, free, fixed, None))


@compiled
def _update(
    solver: Solver, given: State, free: Params, fixed: Masks, data: list[Any]
) -> tuple[Params, State]:
    space = Space.of(free)
    problem, x = solver._problem(space, (fixed, data)), space.encode(free)
    state, other_masks = load_state(solver, given, free, fixed)
    moved = ~vector.equal(x, state.point.x) | other_masks
    point = lanes.when(moved, lambda _: problem.start(x), state.point)
    state = lanes.select(moved, restart(state, point), state)
    state = solver._method.step(problem, state, point.finite)
    return space.decode(state.point.x), store_state(solver, state, free, fixed, given)
