"""The compiled program of a solve: the loop, and what goes around it."""

import dataclasses
import functools
from typing import Any

import jax

from jaxspec._driver import batching, loop
from jaxspec._driver.monitor import Observers
from jaxspec._driver.result import Result
from jaxspec._linalg.vector import Vector
from jaxspec._objective.masks import Masks
from jaxspec._objective.space import Params, Space
from jaxspec._solvers import stored
from jaxspec._solvers.method import State
from jaxspec._solvers.solver import Solver
from jaxspec._step import implicit
from jaxspec._tracing import compiled, without_derivatives


@compiled
def solve(
    solver: Solver,
    x0: Params,
    fixed: Masks,
    data: list[Any],
    given: State,
    options: loop.Options,
    observers: Observers,
) -> Result:
    """Run a solver's snapshot on the free params."""
    method, space, args = solver._method, Space.of(x0), (fixed, data)
    has_prox = solver._prox is not None
    state = None if given is None else stored.load(method, given, x0, fixed, has_prox)[0]
    space = space.packed_if_faster()
    problem = solver._problem(space, args)

    def params_and_aux(x: Vector) -> tuple[Params, Any]:
        params = space.decode(x)
        return params, solver._fun(params, *args)[1] if solver._has_aux else None

    x = space.encode(x0)
    if jax.config.values["jax_disable_jit"]:
        problem.start(x)  # The loop is traced even so. This lets a debugger into the objective.
    cost = problem.objective.cost(x)
    monitor = observers.monitor(params_and_aux, fixed, cost, space.size)

    def with_lanes(run: Any) -> Any:
        if observers.progress or observers.has_callback:  # Those follow all lanes step by step.
            return run
        layout = jax.eval_shape(lambda: method.init(problem.start(x), problem, state))
        state_size = sum(leaf.size for leaf in jax.tree.leaves(layout))
        return batching.in_groups(run, batching.lane_work(problem, x, state_size))

    run = functools.partial(loop.run, method, problem, x, state, options, monitor)
    result = without_derivatives(run, with_lanes)
    # Derivatives come from the equation that the answer satisfies.
    x, value = implicit.attach(problem, result.params, result.value)
    params, aux = params_and_aux(x)
    state = stored.store(method, space.unpack(result.state), x0, fixed, given)
    return dataclasses.replace(result, params=params, value=value, aux=aux, state=state)
