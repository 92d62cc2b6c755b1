"""A solve that no `jit` encloses: chunks of the compiled loop, with Python between them.

There Python acts on Ctrl-C and other signals, calls the callback and moves the bar. A pause changes
no number, so the answer does not depend on the clock that times the pauses. The finish, the escape
from a saddle and a doubt of the answer are programs of their own, compiled when first needed.
"""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import lanes
from jaxspec._linalg.packing import Packed
from jaxspec._solve import descent, escape, loop
from jaxspec._solve.call import Call, Setup
from jaxspec._solve.descent import End
from jaxspec._solve.escape import Escapes
from jaxspec._solve.loop import Progress
from jaxspec._solve.result import Result
from jaxspec._solve.watch import Bar, Watch, summary
from jaxspec._tracing import (
    Runner,
    bound,
    is_staging,
    jax_arrays,
    manual,
    scope,
    without_derivatives,
)

# Seconds between pauses. At each, a large solve takes some milliseconds to get its memory again.
_PERIOD = 0.3
_UNLIMITED = 2**31 - 1

Paused = Packed[Progress]


def is_possible(inputs: Any, followed: bool) -> bool:
    """Return whether a solve of these inputs is to pause. It is `followed` by a callback or a bar.

    JAX's debugging modes need it as one program. On several devices a second chunk would be
    compiled anew, for its shardings.
    """
    if is_staging() or manual.is_active() or scope.is_debugging():
        return False
    if followed or jax.device_count() == 1:
        return True
    return jax.sharding.get_abstract_mesh().empty and not any(
        isinstance(leaf, jax.core.Tracer) or len(leaf.sharding.device_set) > 1
        for leaf in jax_arrays(inputs)
    )


class _Report(NamedTuple):
    """What Python needs at a pause. The last two are None unless someone follows the run."""

    left: jax.Array  # whether any lane goes on with this stage, needs a finish, is in doubt
    for_callback: Any  # the arguments of `Watch.call`
    for_bar: Any  # those of `Bar.show`


def solve(call: Call, watch: Watch) -> Result:
    """Run a solve in chunks."""
    bar = Bar() if call.options.progress else None
    with bound(solve, call) as run, contextlib.ExitStack() as stack:
        if bar is not None:
            stack.callback(bar.close)
        driver = _Driver(run, call, watch, bar)
        is_new, own = run.is_new, run(_begin, keep_unused=True)
        if is_new and not call.transformed and not call.options.escape_saddles:
            with run.compiling() as start:  # These two are sure to be needed.
                start(_own_steps, own, np.int32(1), **driver.options)
                start(_result, own, None, None)
        (own, finish), escapes = driver.descend(own), None
        while call.options.escape_saddles:
            (own, escapes), report = run(_examine, own, finish, escapes)
            own, finish = driver.follow(own, report), None
            if not np.asarray(report.left)[0]:
                break
            own, finish = driver.descend(own)
        result, for_bar = run(_doubted_result if driver.doubts else _result, own, finish, escapes)
        if bar is not None:
            bar.show(*for_bar)
    return result


class _Driver:
    """Runs the chunks of one call, and acts between them."""

    def __init__(self, run: Runner, call: Call, watch: Watch, bar: Bar | None) -> None:
        self._run, self._watch, self._bar = run, watch, bar
        self.doubts = False
        # Donation spares a copy of the state at each pause.
        self.options = {} if call.transformed else {"donate_argnums": 1}
        # A callback sees each step. Several processes must pause alike, and their clocks differ.
        self._timed = not call.options.has_callback and jax.process_count() == 1

    def descend(self, start: Paused) -> tuple[Paused, Paused | None]:
        """Return the progress after the method's own steps, and after any that finish them."""
        own, unfinished = self._in_chunks(_own_steps, start)
        if not unfinished:
            return own, None
        return own, self._in_chunks(_finishing_steps, self._run(_begin_finish, own))[0]

    def _in_chunks(self, steps: Callable[..., Any], paused: Paused) -> tuple[Paused, bool]:
        allowance, going = 1, True
        while going:
            start = time.perf_counter()
            paused, report = self._run(steps, paused, np.int32(allowance), **self.options)
            going, unfinished, doubts = np.asarray(report.left)
            if self._timed:
                seconds = max(time.perf_counter() - start, 1e-6)
                allowance = int(min(max(allowance * _PERIOD / seconds, 1), _UNLIMITED))
            paused = self.follow(paused, report)
        self.doubts |= bool(doubts)
        return paused, unfinished

    def follow(self, paused: Paused, report: _Report) -> Paused:
        """Move the bar and call the callback. Return the run, halted if that asks for it."""
        if self._bar is not None:
            self._bar.show(*report.for_bar)
        if report.for_callback is None:
            return paused
        return self._run(_halt, paused, self._watch.call(*report.for_callback), **self.options)


def _stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of the setup into one of the call, which no derivative enters.

    Under `vmap` all of its outputs have the call's lanes, so that the next is compiled only once.
    """

    @functools.wraps(function)
    def of_call(call: Call, *arrays: Any) -> Any:
        if not call.transformed:
            return function(Setup(call), *arrays)
        outputs = without_derivatives(lambda: function(Setup(call), *arrays))
        no = lanes.false_in_each(jax.lax.stop_gradient(jax_arrays(call)))
        return jax.tree.map(lambda leaf: jnp.where(no, jnp.zeros_like(leaf), leaf), outputs)

    return of_call


@_stage
def _begin(setup: Setup) -> Paused:
    return Packed.of(setup.begin())


@_stage
def _begin_finish(setup: Setup, own: Paused) -> Paused:
    return Packed.of(descent.begin_finish(setup.task, own.unpacked()))


def _halt(call: Call, paused: Paused, flag: jax.Array) -> Paused:
    return Packed.of(paused.unpacked().halted(flag), paused)


def _steps(call: Call, start: Paused, allowance: jax.Array, finishes: bool) -> tuple[Paused, Any]:
    """Go on for so many gradients and products."""
    setup = Setup(call)
    task = descent.finishing(setup.task, setup.x0) if finishes else setup.task
    chunk = functools.partial(loop.run, task, start, allowance)
    paused = without_derivatives(chunk, setup.in_groups) if call.transformed else chunk()
    progress = paused.unpacked()
    stepped = progress.work.num_steps > start.unpacked().work.num_steps
    unfinished = loop.needs_finish(task, progress) and descent.is_unfinished(task, progress)
    return paused, _report(
        setup, progress, stepped, progress.active, unfinished, descent.is_in_doubt(task, progress)
    )


def _own_steps(call: Call, start: Paused, allowance: jax.Array) -> tuple[Paused, _Report]:
    return _steps(call, start, allowance, finishes=False)


def _finishing_steps(call: Call, start: Paused, allowance: jax.Array) -> tuple[Paused, _Report]:
    return _steps(call, start, allowance, finishes=True)


def _report(setup: Setup, progress: Progress, stepped: jax.Array, *left: Any) -> _Report:
    count, point = progress.work.num_steps, progress.state.point
    for_callback = for_bar = None
    if setup.options.has_callback:
        for_callback = without_derivatives(lambda: setup.step(count, point)), stepped, setup.fixed
    if setup.options.progress:
        for_bar = summary(count, setup.task.max_steps, point.grad_norm)
    flags = [lanes.any_lane(jnp.asarray(flag)) for flag in left]
    return _Report(jnp.stack(flags), for_callback, for_bar)


@_stage
def _escape(
    setup: Setup, own: Paused, finish: Any, old: Packed[Escapes] | None
) -> tuple[Paused, Packed[Escapes]]:
    task, ended = setup.task, own.unpacked()
    escapes = escape.begin(task, ended) if old is None else old.unpacked()
    last = End.of(task, ended, finish and finish.unpacked())
    progress, escapes = escape.examine(task, ended, last, escapes)
    return Packed.of(progress, own), Packed.of(escapes)


def _examine(call: Call, *ended: Any) -> tuple[Any, _Report]:
    own, escapes = _escape(call, *ended)
    going = escapes.unpacked().going
    return (own, escapes), _report(Setup(call), own.unpacked(), going, going)


def _doubted_result(call: Call, own: Paused, finish: Any, escapes: Any) -> tuple[Result, Any]:
    return _result(call, own, finish, escapes, may_doubt=True)


def _result(
    call: Call, own: Paused, finish: Any, escapes: Any, may_doubt: bool = False
) -> tuple[Result, Any]:
    """Return the result of a run that has ended, and what the bar is to show last."""
    setup = Setup(call)

    def of_vectors() -> Result:
        if escapes is not None:
            return setup.result(escapes.unpacked().end, escapes.unpacked().min_eigenvalue)
        end = End.of(setup.task, own.unpacked(), finish and finish.unpacked())
        return setup.result(descent.outcome(setup.task, own.unpacked(), end, may_doubt=may_doubt))

    result = without_derivatives(of_vectors) if call.transformed else of_vectors()
    shown = result.num_steps, result.num_steps, result.grad_norm
    for_bar = summary(*shown) if call.options.progress else None
    return setup.for_user(result), for_bar
