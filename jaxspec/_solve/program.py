"""A call of `solve` inside a trace, and the one program that runs it from start to end."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax

from jaxspec._linalg import vector
from jaxspec._linalg.packing import Packed
from jaxspec._linalg.vector import Vector
from jaxspec._methods import stored
from jaxspec._methods.method import State
from jaxspec._methods.solver import Solver
from jaxspec._problem.parts import Fixed
from jaxspec._problem.problem import Answer, Point, Problem
from jaxspec._problem.space import Params, Space
from jaxspec._solve import batching, implicit, loop
from jaxspec._solve.monitor import Monitor
from jaxspec._solve.progress import FedBar
from jaxspec._solve.result import Result
from jaxspec._solve.steps import Task
from jaxspec._solve.watch import Step
from jaxspec._tracing import compiled, show_to_checkify, without_derivatives

T = TypeVar("T")


class Observers(NamedTuple):
    """Who follows a run."""

    progress: bool
    has_callback: bool
    watcher: Any  # from `Watch.captured`


class Ending(Protocol):
    """What a front such as `curve_fit` adds to a solve, within its program. It is a pytree."""

    def for_derivatives(self, problem: Problem, result: Result) -> Problem:
        """Return a problem with the same solution, whose derivatives are to be taken."""

    def conclude(self, setting: "Setting", x: Vector, result: Result) -> Result:
        """Return the whole result, given its params as a vector too."""


class Call(NamedTuple):
    """The arguments of `solve`, as a pytree for `compiled`."""

    solver: Solver  # its snapshot
    x0: Params  # the free params
    fixed: Fixed
    data: list[Any]
    state: State
    options: loop.Options
    observers: Observers
    ending: Ending | None


class Setting:
    """The problem that a call poses, on vectors. Build one inside each trace."""

    def __init__(self, call: Call, bar: FedBar | None = None) -> None:
        self._call, solver, options = call, call.solver, call.options
        self.space, self.fixed = Space.fastest(call.x0), call.fixed
        self.problem = solver._problem(self.space, (call.fixed, call.data))
        self.x0 = self.space.encode(call.x0)
        monitor = Monitor(bar, None if call.observers.watcher is None else self._watch)
        self._state_size = 0  # until it has seen a run
        self.task = Task(solver._method, self.problem, options.tol, options.max_steps, monitor)

    def _params_and_aux(self, x: Vector) -> tuple[Params, Any]:
        call, params = self._call, self.space.decode(x)
        has_aux = call.solver._has_aux
        return params, call.solver._fun(params, call.fixed, call.data)[1] if has_aux else None

    def step(self, num_steps: jax.Array, point: Point | Answer) -> Step:
        """Return a step as the user sees it, but for the leaves that do not vary."""
        return Step(num_steps, point.loss, point.grad_norm, *self._params_and_aux(point.x))

    def _watch(self, num_steps: jax.Array, point: Point, active: jax.Array) -> jax.Array:
        return self._call.observers.watcher(self.step(num_steps, point), active, self._call.fixed)

    def begin(self) -> loop.Run:
        """Return the run before its first step."""
        call, state = self._call, self._call.state
        if state is not None:
            has_prox = self.problem.term is not None
            state = stored.load(self.task.method, state, call.x0, call.fixed, has_prox)[0]
        return self.take_up(loop.begin(self.task, self.x0, state, call.options))

    def take_up(self, run: loop.Run) -> loop.Run:
        """Return a run as it is, and note its size for `in_groups`."""
        self._state_size = vector.size(run.descent.own.state)
        return run

    def in_groups(self, solve: Callable[..., T], carried: Any = None) -> Callable[..., T]:
        """Return a hoisted solve, which has begun or taken up a run, with its rule for `vmap`."""
        work = batching.lane_work(self.problem, self.x0, self._state_size)
        return batching.in_groups(solve, work, vector.size(carried))

    def result(self, run: loop.Run) -> Result:
        """Return the result of a run that has ended, in terms of vectors."""
        return Packed.of(loop.result(self.task, run)).unpacked(as_outputs=True)

    def for_user(self, result: Result, differentiable: bool = True) -> Result:
        """Return a result in terms of the free params."""
        call, x, value = self._call, result.params, result.value
        if differentiable:  # Derivatives come from the equation that the answer satisfies.
            problem = self.problem
            if call.ending is not None:
                problem = call.ending.for_derivatives(problem, result)
            x, value = implicit.attach(problem, x, value)
        leaves, state = self.space.unpack((x, result.state), as_outputs=True)
        params, aux = self._params_and_aux(leaves)
        state = stored.store(self.task.method, state, call.x0, call.fixed, call.state)
        result = dataclasses.replace(result, params=params, value=value, aux=aux, state=state)
        return result if call.ending is None else call.ending.conclude(self, x, result)


@compiled
def solve(call: Call) -> Result:
    """Run a solve without a pause."""
    observers = call.observers
    setting = Setting(call, FedBar() if observers.progress else None)
    if jax.config.values["jax_disable_jit"]:
        setting.problem.start(setting.x0)  # The loop is traced even so. This lets a debugger in.

    def whole() -> Result:
        return setting.result(loop.advance(setting.task, setting.begin()))

    if observers.progress or observers.has_callback:  # Those follow all lanes step by step.
        return setting.for_user(without_derivatives(whole))
    result = without_derivatives(whole, setting.in_groups)
    for x in (setting.problem.project(setting.x0), result.params):
        show_to_checkify(functools.partial(setting.problem.objective.value, x))
    return setting.for_user(result)
