"""The arguments of a solve, the problem that they pose on vectors, and the way back to a result."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax

from jaxspec._linalg.packing import Packed
from jaxspec._linalg.vector import Vector
from jaxspec._methods.method import State
from jaxspec._migrate import layout, stored
from jaxspec._problem.parts import Fixed
from jaxspec._problem.problem import Point, Problem
from jaxspec._problem.space import Params, Space
from jaxspec._solve import batching, descent, implicit, multipliers
from jaxspec._solve.descent import Outcome
from jaxspec._solve.loop import Progress, Task
from jaxspec._solve.result import ConstrainedResult, ExaminedResult, History, Result
from jaxspec._solve.solver import Solver
from jaxspec._solve.watch import Bar, Step
from jaxspec._status import Status
from jaxspec._tracing import manual

T = TypeVar("T")


class Options(NamedTuple):
    """The options of `solve`, checked."""

    tol: Any
    max_steps: Any
    padding: Any  # of the history, or None if there is to be none
    escape_saddles: bool
    progress: bool
    has_callback: bool
    watcher: Any  # from `Watch.captured`


class Postprocessing(Protocol):
    """What a call such as `curve_fit` adds to a solve, within its program. It is a pytree."""

    def attach(self, problem: Problem, result: Result) -> tuple[Vector, jax.Array]:
        """Return the params and the value with their derivatives, like `implicit.attach`."""

    def conclude(self, setup: "Setup", x: Vector, result: Result) -> Result:
        """Return the whole result, given its params as a vector too."""


class Call(NamedTuple):
    """The arguments of `solve`, as a pytree for `compiled`."""

    solver: Solver  # its snapshot
    x0: Params  # the free params
    fixed: Fixed
    data: list[Any]
    state: State
    options: Options
    postprocessing: Postprocessing | None
    transformed: bool  # whether `jit`, `vmap` or `grad` encloses the call
    differentiable: bool  # whether a derivative may be taken of it


class Setup:
    """The problem that a call poses, on vectors. Build one inside each trace."""

    def __init__(self, call: Call, bar: Bar | None = None) -> None:
        self._call, self._bar, self.options = call, bar, call.options
        self.space, self.fixed = Space.fastest(call.x0), call.fixed
        self.problem = call.solver._problem(self.space, (call.fixed, call.data))
        self.x0 = self.space.encode(call.x0)
        tol, max_steps = call.options.tol, call.options.max_steps
        watch = None if call.options.watcher is None and bar is None else self._watch
        self.task = Task(call.solver._method, self.problem, tol, max_steps, watch)

    def _params_and_aux(self, x: Vector) -> tuple[Params, Any]:
        call, params = self._call, self.space.decode(x)
        has_aux = call.solver._has_aux
        return params, call.solver._fun(params, call.fixed, call.data)[1] if has_aux else None

    def step(self, num_steps: jax.Array, point: Point) -> Step:
        """Return a step as the user sees it, but for the leaves that do not vary."""
        return Step(num_steps, point.loss, point.grad_norm, *self._params_and_aux(point.x))

    def _watch(self, num_steps: jax.Array, point: Point, active: jax.Array) -> jax.Array:
        if self._bar is not None:
            self._bar.show_from_program(num_steps, self.task.max_steps, point.grad_norm)
        if self.options.watcher is None:
            return active & False
        return self.options.watcher(self.step(num_steps, point), active, self.fixed)

    def begin(self) -> Progress:
        """Return the run before its first step."""
        call, method, state, history = self._call, self.task.method, self._call.state, None
        if state is not None:
            has_prox = self.problem.term is not None
            state = stored.load(method, state, call.x0, call.fixed, has_prox)[0]
            like = jax.eval_shape(lambda: stored.blank(method, self.x0, has_prox, state))
            state = layout.unpack(self.space.pack(state, like))
        if self.options.padding is not None:
            history = History._blank(self.task.max_steps, self.options.padding, self.space.dtype)
        return manual.vary_alike(descent.begin(self.task, self.x0, state, history))

    def in_groups(self, solve: Callable[..., T], size: int = 0) -> Callable[..., T]:
        """Return a hoisted solve with its rule for `vmap`, given the size of any state it makes."""
        if self.task.method.in_lockstep:
            return solve
        return batching.in_groups(solve, batching.lane_work(self.problem, self.x0, size))

    def result(self, end: Outcome, min_eigenvalue: jax.Array | None = None) -> Result:
        """Return the result of a run that has ended, in terms of vectors."""
        fields = {
            "params": end.best.x,
            "value": end.best.loss,
            "grad_norm": end.best.grad_norm,
            "tol": end.tol,
            "status": end.status,
            "success": end.status == Status.CONVERGED.value,
            "aux": None,
            "history": end.history,
            "state": layout.pack(end.state),
            **end.work._asdict(),
        }
        if self.problem.constraints is not None:
            more = {"multipliers": end.state.multipliers, "violation": end.state.violation}
            result: Result = ConstrainedResult(**fields, **more)
        elif min_eigenvalue is not None:
            result = ExaminedResult(**fields, min_eigenvalue=min_eigenvalue)
        else:
            result = Result(**fields)
        return Packed.of(result).unpacked(as_outputs=True)

    def for_user(self, result: Result) -> Result:
        """Return a result in terms of the free params."""
        call, x, value = self._call, result.params, result.value
        if (constraints := self.problem.constraints) is not None:
            assert isinstance(result, ConstrainedResult)
            flat, units = result.multipliers, result.state.multiplier_units
            if call.differentiable:
                x, value, flat = multipliers.attach(self.problem, x, value, flat, units)
            result = dataclasses.replace(result, multipliers=constraints.as_given(flat))
        elif call.differentiable and call.postprocessing is not None:
            x, value = call.postprocessing.attach(self.problem, result)
        elif call.differentiable:
            x, value = implicit.attach(self.problem, x, value)
        leaves, state = self.space.unpack((x, result.state), as_outputs=True)
        params, aux = self._params_and_aux(leaves)
        state = stored.store(self.task.method, state, call.x0, call.fixed, call.state)
        result = dataclasses.replace(result, params=params, value=value, aux=aux, state=state)
        return (
            result if call.postprocessing is None else call.postprocessing.conclude(self, x, result)
        )
