"""`Solver`: the `init` / `update` pair around a method, on the user's params."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._methods.method import CANNOT_UNROLL, Method, State, restart
from jaxspec._migrate import layout, stored
from jaxspec._problem import constraints, parts, snapshot
from jaxspec._problem.equations import Equations
from jaxspec._problem.objective import Objective, check_options, split_output
from jaxspec._problem.parts import Fixed, Parts
from jaxspec._problem.problem import Point, Problem
from jaxspec._problem.products import Hvp
from jaxspec._problem.robust import Loss
from jaxspec._problem.space import Params, Space
from jaxspec._problem.squares import SumOfSquares, split_residuals
from jaxspec._problem.terms import term
from jaxspec._problem.terms.term import Term
from jaxspec._tracing import compiled, differentiated_as, forward_only, manual


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """A pair of pure functions, as `spectral_gd`, `spectral_lbfgs` and `gauss_newton` return.

    Both compile themselves, and work under `jit`, `vmap` and `scan`. They assume that the
    objective stays the same from step to step: minibatches belong to the optax transformations.

    Notes:
        - Every state has `point`, with its `loss`, `gradient` and `grad_norm`; `tally`, with the
          `count` of steps, `num_grads`, `num_hvps` and the `failures` in a row; and the latest
          `damping`.
        - A state is a pytree of arrays, with no PRNG key and no empty array. Its vectors have the
          params' structure, in float64 if any leaf is and otherwise in float32. A complex leaf has
          a last axis of two, and an empty leaf is None.
    """

    _method: Method
    _fun: Callable[..., Any]
    _prox: Term | None
    _has_aux: bool
    _hvp: Hvp
    _chunk_size: int | None

    _split_output = staticmethod(split_output)

    def init(self, params: Params, *args: Any) -> State:
        """Return the first state, for `fun(params, *args)`."""
        given = parts.split(params)
        solver, free, data = self._snapshot(given, args)
        return _init(solver, free, given.fixed, data)

    def update(self, state: State, params: Params, *args: Any) -> tuple[Params, State]:
        """Take one step, and return the new params and state.

        If `params` are not those last returned, the objective is evaluated at them first.
        """
        stored.check_is_state(state)
        given = parts.split(params)
        solver, free, data = self._snapshot(given, args, state)
        free, state = _update(solver, state, free, given.fixed, data)
        return given.whole(free, given.fixed), state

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
        options = [value for name, value in vars(self).items() if name not in ("_fun", "_hvp")]
        params = params._replace(free=manual.vary_alike(params.free, options, others))
        now = snapshot.take(
            self._fun, self._hvp, params, args, self._has_aux, keep_aux, self._split_output
        )
        params = params._replace(free=now.free)
        prox = None if self._prox is None else term.snapshot(self._prox, params)
        method, has_aux = snapshot.of_schedules(self._method), keep_aux is not None
        solver = dataclasses.replace(
            self, _method=method, _fun=now.fun, _hvp=now.hvp, _prox=prox, _has_aux=has_aux
        )
        return solver, now.free, now.data

    def _objective(self, space: Space, args: tuple[Any, ...], **options: Any) -> Objective:
        return Objective(self._fun, space, args, **options)

    def _problem(self, space: Space, args: tuple[Any, ...]) -> Problem:
        bound = None if self._prox is None else term.bind(self._prox, space)
        objective = self._objective(
            space,
            args,
            has_aux=self._has_aux,
            hvp=self._hvp,
            chunk_size=self._chunk_size,
            project=None if bound is None else bound.project,
        )
        return Problem(objective, bound, self._method.by_dual)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SquaresSolver(Solver):
    """A `Solver` for half the sum of the squares of residuals, or of a robust loss."""

    _loss: Loss | None

    _split_output = staticmethod(split_residuals)

    def _objective(self, space: Space, args: tuple[Any, ...], **options: Any) -> Objective:
        return SumOfSquares(self._fun, space, args, self._loss, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class EquationsSolver(SquaresSolver):
    """A `Solver` for equations. Its `_hvp` is their preconditioner, which has the same form."""

    def _objective(self, space: Space, args: tuple[Any, ...], **options: Any) -> Objective:
        own = options.pop("hvp")
        return Equations(self._fun, space, args, own if callable(own) else None, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ConstrainedSolver(Solver):
    """A `Solver` with general constraints."""

    _constraints: Any  # the user's option, or its snapshot

    def _snapshot(
        self,
        params: Parts,
        args: tuple[Any, ...],
        others: Any = None,
        keep_aux: Callable[[Any], Any] | None = None,
    ) -> tuple["Solver", Params, list[Any]]:
        if manual.is_active():
            # Devices that differ only in their constraints differ in the params.
            others = others, constraints.at_start(self._constraints, params, args)
        solver, free, data = super()._snapshot(params, args, others, keep_aux)
        assert isinstance(solver, ConstrainedSolver)
        taken = constraints.snapshot(self._constraints, params._replace(free=free), args, data)
        return dataclasses.replace(solver, _constraints=taken), free, data

    def _problem(self, space: Space, args: tuple[Any, ...]) -> Problem:
        bound = constraints.bind(self._constraints, space, args)
        return super()._problem(space, args)._replace(constraints=bound)


def make_solver(
    method: Method, fun: Any, prox: Any, has_aux: bool, hvp: Hvp, chunk_size: int | None
) -> Solver:
    """Return a solver if the options that all solvers share are valid."""
    chunk_size = check_options(fun, hvp, chunk_size)
    return Solver(method, fun, term.check(prox), bool(has_aux), hvp, chunk_size)


def make_squares_solver(
    method: Method, residuals: Callable[..., Any], loss: Loss | None, prox: Any, has_aux: bool
) -> SquaresSolver:
    """Return a solver of residuals if its options are valid."""
    if not callable(residuals):
        raise TypeError(f"The residuals must be a function of (params, *args), got {residuals!r}.")
    return SquaresSolver(method, residuals, term.check(prox), bool(has_aux), "auto", None, loss)


@compiled
def _init(solver: Solver, free: Params, fixed: Fixed, data: list[Any]) -> State:
    space = Space.of(free)
    problem = solver._problem(space, (fixed, data))
    x = space.encode(free)
    start = problem.start_smoothly if solver._method.unrolls(problem, x) else problem.start
    state = layout.pack(solver._method.init(start(x), problem))
    return manual.vary_alike(stored.store(solver._method, state, free, fixed, None))


@compiled
def _update(
    solver: Solver, given: State, free: Params, fixed: Fixed, data: list[Any]
) -> tuple[Params, State]:
    space = Space.of(free)
    problem, x = solver._problem(space, (fixed, data)), space.encode(free)
    state, other_masks = stored.load(solver._method, given, free, fixed, problem.term is not None)
    moved = ~vector.equal(x, state.point.x) | other_masks
    method, unrolls = solver._method, solver._method.unrolls(problem, x)

    def here() -> Point:
        return lanes.when(moved, lambda _: problem.start(x), state.point)

    def afresh() -> Point:
        # The params may equal the state's and yet move another way, as if they were detached.
        point = problem.start_smoothly(x)
        return point._replace(noise=jnp.where(moved, 0, state.point.noise))

    def step() -> State:
        point = differentiated_as(here, afresh) if unrolls else here()
        old = layout.unpack(lanes.select(moved, restart(state, point), state._replace(point=point)))
        take = method.smooth_step if unrolls else method.update
        return layout.pack(take(problem, old, point.finite))

    new = step() if unrolls else forward_only(step, CANNOT_UNROLL)
    return space.decode(new.point.x), stored.store(method, new, free, fixed, given)
