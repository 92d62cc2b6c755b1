"""`minimize` and `solve`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._driver import batching, implicit, loop
from jaxspec._driver.result import Result
from jaxspec._objective import masks
from jaxspec._objective.masks import Masks
from jaxspec._objective.objective import check_args
from jaxspec._objective.products import Hvp
from jaxspec._objective.space import Params, Space
from jaxspec._solvers.lbfgs import spectral_lbfgs
from jaxspec._solvers.solver import Solver, State, check_is_state, load_state, store_state
from jaxspec._step.term import Term
from jaxspec._tracing import compiled, hoist, split_data

_MAX_STEPS = 5000


def minimize(
    fun: Callable[..., Any],
    x0: Params,
    args: tuple[Any, ...] = (),
    *,
    tol: chex.Numeric | None = None,
    max_steps: int = _MAX_STEPS,
    rank: int | None = None,
    memory: int | None = None,
    prox: Term | None = None,
    has_aux: bool = False,
    escape_saddles: bool = False,
    history: bool = False,
    progress: bool = False,
    state: State = None,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> Result:
    """Minimise `fun(params, *args)` from `x0`: `solve` with the solver `spectral_lbfgs`.

    Args:
        fun: The objective. It returns a scalar.
        x0: The start: any pytree of numbers. Boolean leaves are held fixed.
        args: The objective's data, as in `solve`.
        tol: The bound on the gradient's Euclidean norm, as in `solve`.
        max_steps: The limit on steps.
        rank: How many eigenpairs to use, as in `spectral_lbfgs`.
        memory: How many pairs to keep, as in `spectral_lbfgs`.
        prox: A term ψ from `jaxspec.prox`, to minimise f + ψ.
        has_aux: Whether `fun` returns `(loss, aux)`.
        escape_saddles: Whether to go on from a saddle to a minimum, as in `solve`.
        history: Whether to record each step in `result.history`.
        progress: Whether to show a tqdm bar.
        state: An earlier result's state, to resume from.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.
    """
    solver = spectral_lbfgs(
        fun, rank, memory=memory, prox=prox, has_aux=has_aux, hvp=hvp, chunk_size=chunk_size
    )
    return solve(
        solver,
        x0,
        args,
        tol=tol,
        max_steps=max_steps,
        escape_saddles=escape_saddles,
        history=history,
        progress=progress,
        state=state,
    )


def solve(
    solver: Solver,
    x0: Params,
    args: tuple[Any, ...] = (),
    *,
    tol: chex.Numeric | None = None,
    max_steps: int = _MAX_STEPS,
    escape_saddles: bool = False,
    history: bool = False,
    progress: bool = False,
    state: State = None,
) -> Result:
    """Run a solver from `x0` in one compiled loop.

    It works under `jit` and `vmap`. `jax.grad` and `jax.jvp` give the derivatives of the result's
    `params`, `value` and `aux` by implicit differentiation.

    Args:
        solver: From `spectral_gd` or `spectral_lbfgs`.
        x0: The start: any pytree of numbers. Integers become floats, and boolean leaves are held
            fixed.
        args: The objective's data. Arrays and floats are traced, and any other leaf, such as an
            int or a string, stays a Python value. The objective is traced at each call, and the
            compiled loop is reused if only its arrays and floats have changed.
        tol: The bound on the Euclidean norm of the gradient, or of F′ with a prox. None asks for
            a point whose Newton step is negligible in every parameter, or gains nothing beyond
            rounding, in any units. Newton steps then finish a run that the solver left short.
        max_steps: The limit on steps. It cannot be traced with `history=True`.
        escape_saddles: Whether to look for negative curvature where the run would end, step along
            it, and go on. Success then also means that none was found, and `result.min_eigenvalue`
            is set. A saddle that the run cannot leave gives `Status.SADDLE`.
        history: Whether to record each step in `result.history`.
        progress: Whether to show a tqdm bar.
        state: An earlier result's state, to resume from. Pass that result's params as `x0`.
    """
    if not isinstance(solver, Solver):
        raise TypeError(
            f"`solver` must come from spectral_gd or spectral_lbfgs, got {solver!r}. "
            "To minimise a function, call jaxspec.minimize."
        )
    limit = (_checks.static_count if history else _checks.limit)("max_steps", max_steps)
    if tol is not None:
        tol = _checks.nonnegative("tol", tol, finite=False)
    flags = {"history": history, "progress": progress, "escape_saddles": escape_saddles}
    options = loop.Options(tol, limit, **{key: _checks.flag(key, flags[key]) for key in flags})
    args, (free, fixed), aux = check_args(args), masks.split(x0), _Aux()
    if state is not None:
        check_is_state(state)
    solver, data = solver._snapshot(free, fixed, args, aux.arrays if solver._has_aux else None)
    result = _solve(solver, free, fixed, data, state, options)
    return dataclasses.replace(
        result, params=masks.merge(result.params, fixed), aux=aux.rebuild(result.aux)
    )


class _Aux:
    """Carries the structure of aux, and its leaves that are not numbers, around the loop."""

    def __init__(self) -> None:
        self.rebuild: Callable[[Any], Any] = lambda arrays: None

    def arrays(self, aux: Any) -> list[Any]:
        aux = jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, int) else leaf, aux)
        arrays, self.rebuild = split_data(aux)
        return arrays


@compiled
def _solve(
    solver: Solver,
    x0: Params,
    fixed: Masks,
    data: list[Any],
    given: State,
    options: loop.Options,
) -> Result:
    method, space, args = solver._method, Space.of(x0), (fixed, data)
    state = None if given is None else load_state(solver, given, x0, fixed)[0]
    space = space.packed_if_faster()
    problem = solver._problem(space, args)
    x = space.encode(x0)
    run, arrays = hoist(lambda: loop.run(method, problem, x, state, options))
    if not options.progress:
        layout = jax.eval_shape(lambda: method.init(problem.start(x), problem, state))
        state_size = sum(leaf.size for leaf in jax.tree.leaves(layout))
        run = batching.in_turn_if_faster(run, problem.objective.cost(x), state_size)
    # Differentiation never enters the loop, whatever the objective closes over.
    result = run(jax.lax.stop_gradient(arrays))
    x, value = implicit.attach(problem, solver._hvp, result.params, result.value)
    params = space.decode(x)
    aux = solver._fun(params, *args)[1] if solver._has_aux else None
    state = store_state(solver, space.unpack(result.state), x0, fixed, given)
    return dataclasses.replace(result, params=params, value=value, aux=aux, state=state)
