"""A whole run: from the user's start and state, through its descents, to the result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.lbfgs import SpectralLBFGS
from jaxspec._methods.method import State, Work, restart, unevaluated
from jaxspec._problem.problem import Answer, Point
from jaxspec._solve import descent, escape, steps
from jaxspec._solve.descent import Descent
from jaxspec._solve.escape import Escapes
from jaxspec._solve.monitor import Log
from jaxspec._solve.result import ExaminedResult, History, Result
from jaxspec._solve.steps import Task
from jaxspec._status import Status
from jaxspec._tracing import manual

# A stored gradient is still that of this objective if a fresh one agrees to within this share. Two
# programs round differently, and near a minimum that is a large part of it.
_SAME_GRADIENT = 1e-3

Part = Callable[[Task, Descent, Log], tuple[Descent, Log]]


class Options(NamedTuple):
    """The options of `solve`, checked."""

    tol: Any
    max_steps: Any
    history: bool
    escape_saddles: bool
    padding: Any  # of the history


class Run(NamedTuple):
    """A run under way."""

    descent: Descent
    escapes: Escapes | None
    log: Log

    @property
    def going(self) -> jax.Array:
        """Whether there is more to do."""
        return (self.descent if self.escapes is None else self.escapes).going


def _resume(state: State, fresh: Point, x0: Vector) -> State:
    """Return the state as it is if its point is still true, or else moved to the fresh one."""
    old, eps = state.point, jnp.finfo(fresh.loss.dtype).eps
    # A stored subgradient is that of the last step, which a fresh evaluation cannot reproduce.
    true = vector.equal(old.x, x0) & (jnp.abs(old.loss - fresh.loss) <= 8 * eps * jnp.abs(old.loss))
    true &= vector.norm(vector.sub(old.gradient, fresh.gradient)) <= _SAME_GRADIENT * old.grad_norm
    return restart(state, lanes.select(true, old, fresh))


def _history(state: State, work: Work, max_steps: int, padding: Any) -> History:
    """Return a history that holds the start alone."""

    def row(first: jax.Array) -> jax.Array:
        empty = padding if jnp.issubdtype(first.dtype, jnp.floating) else 0
        return jnp.full(max_steps + 1, empty, first.dtype).at[0].set(first)

    return jax.tree.map(row, steps.entry(state, work))


def begin(task: Task, x0: Vector, state: State, options: Options) -> Run:
    """Return a run from x0, and from a state unless that is None."""
    method, problem = task.method, task.problem
    # Only fresh evaluations can be the answer, so a state from other data cannot fake a success.
    work = Work(jnp.int32(0), jnp.int32(1), jnp.int32(0))
    if state is None and isinstance(method, SpectralLBFGS):
        # Its loop evaluates the start too, which spares a compiled copy of the objective.
        first = problem.unevaluated(x0)
        state = unevaluated(method.init(first, problem))
        work = state.tally.work
    elif state is None:
        first = problem.start(x0)
        if not task.is_conclusive and (lost := problem.objective.underflows(first.x)) is not False:
            first = first._replace(grad_norm=jnp.where(lost, jnp.nan, first.grad_norm))
        state = method.init(first, problem)
    else:
        first = problem.start(x0)
        like = jax.eval_shape(lambda: method.init(first, None, state))
        state = _resume(problem.objective.space.pack(state, like), first, x0)
    log = Log(_history(state, work, task.max_steps, options.padding) if options.history else None)
    start = descent.begin(task, Answer.at(first), Answer.at(first), state, work, jnp.array(True))
    escapes = escape.begin(task, start) if options.escape_saddles else None
    return manual.vary_alike(Run(start, escapes, log))


def advance(task: Task, run: Run, part: Part = descent.advance) -> Run:
    """Go on to the end, or until the log's allowance is used up.

    With a `part` of a descent, do only that. A run that escapes from saddles has no such parts.
    """
    if run.escapes is not None:
        return Run(*escape.advance(task, run.descent, run.escapes, run.log))
    current, log = part(task, run.descent, run.log)
    return Run(current, None, log)


def result(task: Task, run: Run) -> Result:
    """Return the result of a run that has ended. Its params are a vector."""
    make: Callable[..., Result]
    if run.escapes is None:
        end, make = descent.outcome(task, run.descent), Result
    else:
        end = run.escapes.end
        make = functools.partial(ExaminedResult, min_eigenvalue=run.escapes.min_eigenvalue)
    if task.monitor.bar is not None:
        task.monitor.bar.update(end.work.num_steps, end.work.num_steps, end.best.grad_norm, True)
    return make(
        params=end.best.x,
        value=end.best.loss,
        grad_norm=end.best.grad_norm,
        tol=end.tol,
        num_steps=end.work.num_steps,
        num_grads=end.work.num_grads,
        num_hvps=end.work.num_hvps,
        status=end.status,
        success=end.status == Status.CONVERGED.value,
        aux=None,
        history=run.log.history,
        state=end.state,
    )
