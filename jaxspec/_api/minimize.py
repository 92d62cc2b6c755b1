"""`minimize` and `solve`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxspec import _checks
from jaxspec._api.solvers import spectral_lbfgs
from jaxspec._methods.lbfgs import MemoryOption
from jaxspec._methods.method import State
from jaxspec._migrate import stored
from jaxspec._problem import parts
from jaxspec._problem.constraints import Constraint
from jaxspec._problem.objective import check_args
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params
from jaxspec._problem.terms.term import Term
from jaxspec._solve import eager, program
from jaxspec._solve.call import Call, Options, Postprocessing
from jaxspec._solve.result import Result
from jaxspec._solve.solver import ConstrainedSolver, Solver
from jaxspec._solve.watch import Step, Watch
from jaxspec._tracing import derivatives_around, is_transformed, scope, split_data

MAX_STEPS = 5000  # enough for hard fits, and still only seconds where the gradient is cheap
_CONSTRAINED_STEPS = 50_000  # since that solves a dozen problems, of which the last are stiff


class Monitoring(NamedTuple):
    """The options by which a user follows a run."""

    history: bool
    progress: bool
    callback: Callable[[Step], Any] | None
    stop: Callable[[Step], Any] | None


def minimize(
    fun: Callable[..., Any],
    x0: Params,
    args: tuple[Any, ...] = (),
    *,
    tol: chex.Numeric | None = None,
    max_steps: int | None = None,
    rank: int | None = None,
    memory: MemoryOption = None,
    prox: Term | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    has_aux: bool = False,
    escape_saddles: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Step], Any] | None = None,
    stop: Callable[[Step], Any] | None = None,
    state: State = None,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> Result:
    """Minimise `fun(params, *args)` from `x0`: `solve` with the solver `spectral_lbfgs`.

    Args:
        fun: The objective. It returns a scalar.
        x0: The start: any pytree, such as a whole model. Only its numbers vary, as in `solve`.
        args: The objective's data, as in `solve`.
        tol: The bound on the gradient's Euclidean norm, as in `solve`.
        max_steps: The limit on steps, as in `solve`.
        rank: How many eigenpairs to use, as in `spectral_lbfgs`.
        memory: How many pairs to keep, or "auto", as in `spectral_lbfgs`.
        prox: A term ψ from `jaxspec.prox`, to minimise f + ψ.
        constraints: A `Constraint`, or a list of them. The result then has `multipliers` and
            `violation`. Give bounds on the params themselves as `prox`, which is faster.
        has_aux: Whether `fun` returns `(loss, aux)`.
        escape_saddles: Whether to go on from a saddle to a minimum, as in `solve`.
        history: Whether to record each step in `result.history`.
        progress: Whether to show a tqdm bar.
        callback: Python to call after each step, as in `solve`.
        stop: A traced rule for ending early, as in `solve`.
        state: An earlier result's state, to resume from.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.
    """
    solver = spectral_lbfgs(
        fun,
        rank,
        memory=memory,
        prox=prox,
        constraints=constraints,
        has_aux=has_aux,
        hvp=hvp,
        chunk_size=chunk_size,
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
        callback=callback,
        stop=stop,
        state=state,
    )


def solve(
    solver: Solver,
    x0: Params,
    args: tuple[Any, ...] = (),
    *,
    tol: chex.Numeric | None = None,
    max_steps: int | None = None,
    escape_saddles: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Step], Any] | None = None,
    stop: Callable[[Step], Any] | None = None,
    state: State = None,
) -> Result:
    """Run a solver from `x0` in a compiled loop.

    It works under `jit` and `vmap`. `jax.grad` and `jax.jvp` give the derivatives of the result's
    `params`, `value` and `aux` by implicit differentiation.

    Args:
        solver: From `spectral_gd`, `spectral_lbfgs` or `gauss_newton`.
        x0: The start: any pytree, such as a whole model. Integers become floats. Booleans, leaves
            that are not numbers, and what equinox or nnx would not train are held fixed.
        args: The objective's data. Arrays and floats are traced, and any other leaf, such as an
            int or a string, stays a Python value. The objective is traced at each call, and the
            compiled loop is reused if only its arrays and floats have changed.
        tol: The bound on the Euclidean norm of the gradient, or of F′ with a prox. None asks for
            a point where what is left to go is negligible in every parameter, or gains nothing
            beyond the objective's noise, in any units. The steps of `spectral_lbfgs` then finish
            and check the run of any other solver.
        max_steps: The limit on steps. None is 5,000, or 50,000 with constraints. It cannot be
            traced with `history=True`.
        escape_saddles: Whether to look for negative curvature where the run would end, step along
            it, and go on. Success then also means that none was found, and `result.min_eigenvalue`
            is set. A saddle that the run cannot leave gives `Status.SADDLE`.
        history: Whether to record each step in `result.history`.
        progress: Whether to show a tqdm bar.
        callback: `callback(step)` is called on the host after each step. `step` has `num_steps`,
            which counts from 1, `value`, `grad_norm`, `params` and `aux`, as NumPy values. If it
            returns True, the run ends with `Status.STOPPED`.
        stop: `stop(step)` sees the same, but is traced, and returns a boolean. Under `vmap` each
            lane stops by its own answer.
        state: An earlier result's state, to resume from. Pass that result's params as `x0`.

    Notes:
        - Without a `tol`, the steps aim for a gradient norm of 1e-8 · min(1, |∇f(x0)|), or 1e-5
          times that minimum in float32, so a resumed run aims lower. The check then decides. Where
          it forms no Hessian, each entry of the gradient must be no larger than a change in the
          params' seventh digit would make it, or their fifth in float32. A curved valley with a
          condition number above 1/eps ends `STALLED`.
        - A leaf that is held fixed adds no eigenvalue, and a built-in prox skips it. Where the
          params have a leaf that is no number, a state or an eigenvector has None.
        - `escape_saddles` can miss curvature that is as faint as the gradient left by a loose
          `tol`, and a saddle of third order. Above 128 params it can miss curvature under a
          millionth of the largest, and a clear saddle once in 1,000 runs at most. Above 2,000 it
          gives up after 2,500 products. With a prox it searches the directions that are left free,
          and can miss a way down if over two active constraints have a multiplier of zero.
        - A `callback` adds about a millisecond to a step, and with `has_aux` an evaluation. Under
          `vmap` it is called for each lane that took the step. Its exceptions reach you as
          themselves, but under `jit` as JAX's runtime errors. There it needs the CPU backend, as a
          bar does.
        - Ctrl-C takes effect within a third of a second, or one step if that is longer. It does not
          work under `jit`, `shard_map` or JAX's debugging modes. On several devices it needs a
          callback or a bar.
        - On one CPU, a `vmap` runs all its lanes in lockstep if the objective holds a
          `checkify.check`, reads a `jax.Ref` or names the axis, or under `jit` with a callback or a
          bar.
        - Derivatives use the true Hessian, whatever `hvp` is, and the solve of
          `inverse_hessian_product`. Without a reverse mode, `jax.grad` takes up to 1,000 inputs.
          For a `pure_callback` with a `custom_vjp` they are finite differences of its gradient,
          which must cover each input that you differentiate, and second derivatives are NaN.
    """
    if not isinstance(solver, Solver):
        raise TypeError(
            f"`solver` must come from spectral_gd, spectral_lbfgs or gauss_newton, got {solver!r}. "
            "To minimise a function, call jaxspec.minimize."
        )
    is_constrained = isinstance(solver, ConstrainedSolver)
    if is_constrained and _checks.flag("escape_saddles", escape_saddles):
        raise ValueError("`escape_saddles` cannot be used with `constraints`.")
    if max_steps is None:
        max_steps = _CONSTRAINED_STEPS if is_constrained else MAX_STEPS
    monitoring = Monitoring(history, progress, callback, stop)
    return run(solver, x0, args, tol, max_steps, monitoring, state, escape_saddles=escape_saddles)


def run(
    solver: Solver,
    x0: Params,
    args: tuple[Any, ...],
    tol: chex.Numeric | None,
    max_steps: int,
    monitoring: Monitoring,
    state: State,
    *,
    escape_saddles: bool = False,
    postprocessing: Postprocessing | None = None,
) -> Any:
    """Check the options, and solve. The result is what the postprocessing makes of a `Result`."""
    history, progress, callback, stop = monitoring
    history = _checks.flag("history", history)
    limit = (_checks.static_count if history else _checks.limit)("max_steps", max_steps)
    if tol is not None:
        tol = _checks.nonnegative("tol", tol, finite=False)
    # `jax.debug_nans` would take the history's usual padding for a fault.
    padding = 0.0 if scope.checks_nans() else np.nan
    escapes = _checks.flag("escape_saddles", escape_saddles)
    args, given, aux = check_args(args), parts.split(x0), _Aux()
    watch = Watch(callback, stop, given, lambda arrays: aux.rebuild(arrays))
    if state is not None:
        stored.check_is_state(state)
    keep_aux = aux.arrays if solver._has_aux else None
    solver, free, data = solver._snapshot(given, args, (state, tol, limit), keep_aux)
    evaluate = functools.partial(solver._fun, free, given.fixed, data) if keep_aux else None
    progress, has_callback = _checks.flag("progress", progress), callback is not None
    inputs = solver, free, given.fixed, data, state
    is_eager = eager.is_possible((inputs, tol, limit, postprocessing), progress or has_callback)
    watcher = watch.captured(free, evaluate, has_callback and not is_eager)
    options = Options(
        tol, limit, padding if history else None, escapes, progress, has_callback, watcher
    )
    call = Call(*inputs, options, postprocessing, is_transformed(), derivatives_around() > 0)
    if is_eager:
        result = eager.solve(call, watch)
    else:
        result = program.solve(call)
        watch.finish()
    return dataclasses.replace(
        result, params=given.whole(result.params, given.fixed), aux=aux.rebuild(result.aux)
    )


class _Aux:
    """Carries the structure of aux, and its leaves that are not numbers, around the loop."""

    def __init__(self) -> None:
        self.rebuild: Callable[[Any], Any] = lambda arrays: None

    def arrays(self, aux: Any) -> list[Any]:
        aux = jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, int) else leaf, aux)
        arrays, self.rebuild = split_data(aux)
        return arrays
