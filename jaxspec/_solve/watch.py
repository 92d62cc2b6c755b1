"""`callback`, `stop` and `progress`: the user's view of each step, and their say in it."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback

from jaxspec._linalg import lanes
from jaxspec._problem.parts import Fixed, Parts
from jaxspec._problem.space import Params, Space
from jaxspec._tracing import bits, capture, is_staging, manual, split_data, uncached


class Step(NamedTuple):
    """A solve after one of its steps."""

    num_steps: Any
    value: Any
    grad_norm: Any
    params: Params
    aux: Any


def _check(name: str, function: Any) -> Any:
    """Return an option that is None or a function of a step."""
    if function is not None and not callable(function):
        raise TypeError(f"`{name}` must be a function {name}(step), got {function!r}.")
    return function


class Watch:
    """The user's two functions during one call.

    Args:
        callback: Python to call after each step, or None.
        stop: A traced rule, or None.
        start: The params. A solve's own steps have only the free ones.
        rebuild_aux: Makes the user's aux from its arrays.
    """

    def __init__(
        self, callback: Any, stop: Any, start: Parts, rebuild_aux: Callable[[Any], Any]
    ) -> None:
        self._callback, self._stop = _check("callback", callback), _check("stop", stop)
        self._start, self._rebuild_aux = start, rebuild_aux
        # Under `jit` the call has returned long before its steps are taken.
        self._waits = not is_staging()
        self._errors: list[BaseException] = []

    def _whole(self, step: Step, fixed: Fixed) -> Step:
        params, aux = self._start.as_argument(step.params, fixed), self._rebuild_aux(step.aux)
        return step._replace(params=params, aux=aux)

    def captured(
        self, free: Params, evaluate: Callable[[], Any] | None, with_callback: bool
    ) -> Any:
        """Return `should_stop(step, active, fixed)` for the compiled loop, or None if none is due.

        Args:
            free: The free params.
            evaluate: Returns the loss and the arrays of aux, if there is any.
            with_callback: Whether the loop is to call the callback too.
        """
        if not with_callback and self._stop is None:
            return None

        def should_stop(step: Step, active: jax.Array, fixed: Fixed) -> jax.Array:
            step = self._whole(step, fixed)
            stop = jnp.array(False) if self._stop is None else _as_flag(self._stop(step))
            if with_callback:
                stop |= self._call_from_loop(step, active)
            return active & stop

        if manual.is_active():  # An example would need the right axes for each of its arrays.
            return uncached(should_stop)
        number = np.zeros((), Space.of(free).dtype)
        aux = None if evaluate is None else jax.eval_shape(evaluate)[1]
        example = Step(np.int32(0), number, number, free, aux)
        return capture(should_stop, example, np.True_, self._start.fixed)

    def call(self, step: Step, active: Any, fixed: Fixed) -> Any:
        """Call the callback now, for each active lane, and return whether it asks to stop."""
        data, rebuild = split_data(self._whole(step, fixed))
        arrays = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in data]

        def on_lane(active: Any, *arrays: Any) -> np.bool_:
            return _is_true(active and self._callback(rebuild(list(map(bits.copy, arrays)))))

        return _on_each_lane(on_lane, active, *arrays)

    def _call_from_loop(self, step: Step, active: jax.Array) -> jax.Array:
        arrays, rebuild = split_data(step)
        dtypes = [jax.typeof(leaf).dtype for leaf in arrays]
        callback, errors, waits = self._callback, self._errors, self._waits

        def on_host(active: Any, *sent: Any) -> np.bool_:
            if errors or not np.asarray(active):
                return np.bool_(bool(errors))
            try:
                return _is_true(callback(rebuild(list(map(bits.decode, sent, dtypes)))))
            except BaseException as error:
                if not waits:
                    raise
                errors.append(error)
                return np.True_

        flag = jax.ShapeDtypeStruct((), bool)
        return io_callback(on_host, flag, active, *map(bits.encode, arrays))

    def finish(self) -> None:
        """Wait for the last callback from the compiled loop, and raise what any has raised."""
        if self._callback is not None and self._waits:
            jax.effects_barrier()
            if self._errors:
                raise self._errors.pop()


def _is_true(answer: Any) -> np.bool_:
    # What a `plot` or a `write` happens to return is no request to stop.
    is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return np.bool_(is_flag and np.size(answer) == 1 and bool(answer))


def _as_flag(answer: Any) -> jax.Array:
    dtype = np.dtype(bool) if isinstance(answer, bool) else getattr(answer, "dtype", None)
    if dtype != np.bool_ or np.size(answer) != 1:
        found = repr(answer) if dtype is None else f"{dtype}{list(np.shape(answer))}"
        raise TypeError(f"`stop` must return one boolean, got {found}.")
    return jnp.reshape(answer, ())


class Bar:
    """One bar for each run, however many lanes it has."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("`progress=True` needs tqdm: pip install tqdm") from error
        self._open = tqdm
        self._bar: Any = None
        self._lock = threading.Lock()  # Threads that run one `jit` share its bar.

    def show(self, step: Any, total: Any, grad_norm: Any, *, last: bool = False) -> None:
        """Show what `summary` gives, and close the bar after the last."""
        with self._lock:
            if self._bar is None:
                self._bar = self._open(total=int(total), unit="step", desc="jaxspec")
            self._bar.total = int(total)
            self._bar.set_postfix_str(f"grad_norm={float(grad_norm):.2e}", refresh=False)
            self._bar.update(int(step) - self._bar.n)
        if last:
            self.close()

    def show_from_program(self, *numbers: Any, last: bool = False) -> None:
        """Like `show` of their `summary`, inside a trace."""
        jax.debug.callback(functools.partial(self.show, last=last), *summary(*numbers))

    def close(self) -> None:
        """Close the bar, if it is open."""
        with self._lock:
            if self._bar is not None:
                self._bar.close()
                self._bar = None


def summary(step: jax.Array, total: Any, grad_norm: jax.Array) -> tuple[jax.Array, ...]:
    """Return the largest of each over the lanes."""
    shown = step, jnp.asarray(total), jnp.where(jnp.isnan(grad_norm), 0, grad_norm)
    return tuple(map(lanes.highest, shown))


def _on_each_lane(ask: Callable[..., np.bool_], *arrays: Any) -> Any:
    """Return `ask(*arrays)` for the values of each lane. No `jit` may enclose this."""
    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        return ask(*arrays)
    # Each transformation hands its rule the arrays that it wraps. The body itself never runs.
    over_lanes = jax.custom_batching.custom_vmap(lambda *arrays: jnp.array(False))

    @over_lanes.def_vmap
    def in_turn(size: int, batched: list[bool], *arrays: Any) -> tuple[jax.Array, bool]:
        pairs = list(zip(map(_indexable, arrays), batched, strict=True))
        rows = ([x[i] if has_lanes else x for x, has_lanes in pairs] for i in range(size))
        return jnp.array([_on_each_lane(ask, *row) for row in rows], bool), True

    opened = jax.custom_jvp(lambda *arrays: over_lanes(*arrays))
    no_tangent = np.zeros((), jax.dtypes.float0)
    opened.defjvp(lambda arrays, _: (_on_each_lane(ask, *arrays), no_tangent))
    return opened(*arrays)


def _indexable(array: Any) -> Any:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return array if is_key or isinstance(array, jax.core.Tracer) else np.asarray(array)
