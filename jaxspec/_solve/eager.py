"""A solve that no `jit` encloses: runs of compiled steps, with Python between one and the next.

There Python acts on Ctrl-C and other signals, calls the callback and moves the bar. A pause changes
no number, so the answer does not depend on the clock that times the pauses. The steps that finish
another solver's run are a program of their own, which is compiled when it is first needed.
"""

import contextlib
import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import lanes
from jaxspec._linalg.packing import Packed
from jaxspec._solve import descent, loop, progress
from jaxspec._solve.monitor import Latest, Log
from jaxspec._solve.program import Call, Setting
from jaxspec._solve.result import Result
from jaxspec._solve.watch import Watch
from jaxspec._tracing import (
    Runner,
    bound,
    concrete,
    derivatives_around,
    is_staging,
    is_transformed,
    jax_arrays,
    manual,
    scope,
    without_derivatives,
)

# Seconds between pauses. At each, a large solve takes some milliseconds to get its memory again.
_PERIOD = 0.3
_UNLIMITED = 2**31 - 1

Paused = Packed[loop.Run]


class _Report(NamedTuple):
    """What Python needs at a pause. Each part is None unless someone follows it."""

    left: jax.Array  # whether any lane has work left, and whether that is for `_finish` to do
    for_callback: Any  # the arguments of `Watch.call`
    for_bar: Any  # those of `Bar.show`


def is_possible() -> bool:
    """Return whether a solve may pause. JAX's debugging modes need it as one program."""
    return not (is_staging() or manual.is_active() or scope.is_debugging())


def solve(call: Call, watch: Watch) -> Result:
    """Run a solve in parts."""
    with bound(solve, call) as run, contextlib.ExitStack() as stack:
        bar = None
        if call.observers.progress:
            bar = stack.enter_context(contextlib.closing(progress.Bar()))
        ended = _run_in_parts(run, call, watch, bar)
        conclude = _with_derivatives if derivatives_around() else _result
        result, for_bar = run(conclude, ended)
        if bar is not None:
            bar.show(*for_bar)
    return result


def _run_in_parts(run: Runner, call: Call, watch: Watch, bar: progress.Bar | None) -> Paused:
    has_callback, transformed = call.observers.has_callback, is_transformed()
    paused: Any = None
    stop, allowance, is_new = None, 1, run.is_new
    if not _may_span_devices(call):
        paused, lane = run(_begin, keep_unused=True)
        if has_callback:
            stop = concrete.on_each_lane(lambda _: np.False_, lane)
    elif bar is None and not has_callback:
        allowance = _UNLIMITED  # A second part would be compiled anew, for its shardings.

    # Donation spares a copy of the state at each pause.
    options = {} if transformed else {"donate_argnums": 1}
    if is_new and paused is not None and not transformed:
        _compile_together(run, paused, stop, options)
    going, finishing = True, False
    while going:
        start, order = time.perf_counter(), np.int32(allowance)
        paused, report = run(_finish if finishing else _advance, paused, order, stop, **options)
        going, finishing = np.asarray(report.left)
        if bar is not None:
            bar.show(*report.for_bar)
        if has_callback:
            stop = watch.call(*report.for_callback)
            going = going or bool(lanes.any_lane(stop) if transformed else stop)
        elif jax.process_count() == 1:  # Several must pause alike, and their clocks differ.
            seconds = max(time.perf_counter() - start, 1e-6)
            allowance = int(min(max(allowance * _PERIOD / seconds, 1), _UNLIMITED))
    return paused


def _compile_together(run: Runner, paused: Paused, stop: Any, options: dict[str, Any]) -> None:
    """Compile the programs that a run is sure to reach."""
    with run.compiling() as start:
        start(_advance, paused, np.int32(1), stop, **options)
        start(_result, paused)


def _may_span_devices(call: Call) -> bool:
    """Unlike `may_be_sharded`, this sees the arrays themselves, and so where they lie."""
    if jax.device_count() == 1:
        return False
    return not jax.sharding.get_abstract_mesh().empty or any(
        isinstance(leaf, jax.core.Tracer) or len(leaf.sharding.device_set) > 1
        for leaf in jax_arrays(call)
    )


def _begin(call: Call) -> tuple[Paused, jax.Array]:
    """Return the run before its first step, and False. Under `vmap` all have the call's lanes."""
    paused = without_derivatives(lambda: Packed.of(Setting(call).begin()))
    no = lanes.false_in_each(jax.lax.stop_gradient(jax_arrays(call)))
    return jax.tree.map(lambda leaf: jnp.where(no, jnp.zeros_like(leaf), leaf), paused), no


def _advance(
    call: Call, paused: Paused | None, allowance: jax.Array, stop: Any, finishes: bool = False
) -> tuple[Paused, _Report]:
    """Begin unless the run has, and go on for so many gradients and products."""
    setting, observers = Setting(call), call.observers
    task = setting.task

    def part() -> tuple[Paused, tuple[jax.Array, jax.Array], Any]:
        run = setting.begin() if paused is None else setting.take_up(paused.unpacked())
        if stop is not None:
            run = run._replace(descent=descent.halted(run.descent, stop))
        latest = None
        if observers.progress or observers.has_callback:
            latest = Latest(jnp.int32(0), run.descent.own.best)
        run = run._replace(log=Log(run.log.history, allowance, latest))
        run = loop.advance(task, run, descent.finish_steps if finishes else descent.take_steps)
        ended, latest = Packed.of(run._replace(log=Log(run.log.history))), run.log.latest
        for_callback = for_bar = None
        if latest is not None and observers.has_callback:
            for_callback = setting.step(*latest), latest.num_steps > 0, call.fixed
        if latest is not None and observers.progress:
            taken = run.descent.work.num_steps
            for_bar = jnp.maximum(taken, latest.num_steps), task.max_steps, latest.point.grad_norm
        stepping = run.descent.own.active | (run.escapes is not None)
        return ended, (run.going, stepping), (for_callback, for_bar)

    with_lanes = functools.partial(setting.in_groups, carried=paused)
    ended, flags, (for_callback, for_bar) = without_derivatives(part, with_lanes)
    going, stepping = map(lanes.any_lane, flags)
    for_bar = None if for_bar is None else progress.summary(*for_bar)
    return ended, _Report(jnp.stack([going, going & ~stepping]), for_callback, for_bar)


def _finish(call: Call, paused: Paused, allowance: jax.Array, stop: Any) -> tuple[Paused, _Report]:
    return _advance(call, paused, allowance, stop, finishes=True)


def _result(call: Call, paused: Paused, differentiable: bool = False) -> tuple[Result, Any]:
    """Return the result of a run that has ended."""
    setting = Setting(call)
    result = without_derivatives(lambda: setting.result(paused.unpacked()))
    shown = result.num_steps, result.num_steps, result.grad_norm
    for_bar = progress.summary(*shown) if call.observers.progress else None
    return setting.for_user(result, differentiable), for_bar


def _with_derivatives(call: Call, paused: Paused) -> tuple[Result, Any]:
    return _result(call, paused, differentiable=True)
