"""`callback` and `stop`: the user's view of each step, and their say in whether to go on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback

from jaxspec._driver import interrupt
from jaxspec._objective.masks import Masks, Parts
from jaxspec._objective.space import Params, Space
from jaxspec._tracing import capture, is_staging, manual, split_data, uncached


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
    """The user's two functions during one call."""

    def __init__(self, callback: Any, stop: Any) -> None:
        self._callback, self._stop = _check("callback", callback), _check("stop", stop)
        # Under `jit` the call has returned long before its steps are taken.
        self._waits = not is_staging()
        self._listens = self._waits and interrupt.can_listen()
        self._errors: list[BaseException] = []

    def captured(
        self, start: Parts, evaluate: Callable[[], Any] | None, rebuild_aux: Callable[[Any], Any]
    ) -> Any:
        """Return `should_stop(step, active, masks)` as it is now, or None if there is no need.

        Args:
            start: The params. The function's step has only the free ones.
            evaluate: Returns the loss and the arrays of aux, if there is any.
            rebuild_aux: Makes the user's aux from those.
        """
        if self._callback is None and self._stop is None:
            return None

        def should_stop(step: Step, active: jax.Array, fixed: Masks) -> jax.Array:
            step = step._replace(params=start.whole(step.params, fixed), aux=rebuild_aux(step.aux))
            stop = jnp.array(False) if self._stop is None else _as_flag(self._stop(step))
            if self._callback is not None:
                stop |= self._call_host(step, active)
            return active & stop

        if manual.is_active():  # An example would need the right axes for each of its arrays.
            return uncached(should_stop)
        number = np.zeros((), Space.of(start.free).dtype)
        aux = None if evaluate is None else jax.eval_shape(evaluate)[1]
        example = Step(np.int32(0), number, number, start.free, aux)
        return capture(should_stop, example, np.True_, start.fixed)

    def _call_host(self, step: Step, active: jax.Array) -> jax.Array:
        arrays, rebuild = split_data(step)
        # The host may run in another thread, where a scoped 64-bit mode is off.
        dtypes = [_wide_dtype(leaf) for leaf in arrays]
        sent = [_as_bits(leaf, dtype) for leaf, dtype in zip(arrays, dtypes, strict=True)]
        callback, errors, waits, listens = self._callback, self._errors, self._waits, self._listens

        def on_host(active: Any, *sent: Any) -> np.bool_:
            if errors or (listens and interrupt.was_interrupted()):
                return np.True_
            if not np.asarray(active):
                return np.False_
            try:
                answer = callback(rebuild(list(map(_from_bits, sent, dtypes))))
            except BaseException as error:
                if not waits:
                    raise
                errors.append(error)
                return np.True_
            # What a `plot` or a `write` happens to return is no request to stop.
            is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
            return np.bool_(is_flag and np.size(answer) == 1 and bool(answer))

        return io_callback(on_host, jax.ShapeDtypeStruct((), bool), active, *sent)

    def finish(self) -> None:
        """Wait for the last callback, and raise what any has raised."""
        if self._callback is not None and self._waits:
            jax.effects_barrier()
            if self._errors:
                raise self._errors.pop()


def _as_flag(answer: Any) -> jax.Array:
    dtype = np.dtype(bool) if isinstance(answer, bool) else getattr(answer, "dtype", None)
    if dtype != np.bool_ or np.size(answer) != 1:
        found = repr(answer) if dtype is None else f"{dtype}{list(np.shape(answer))}"
        raise TypeError(f"`stop` must return one boolean, got {found}.")
    return jnp.reshape(answer, ())


def _wide_dtype(leaf: Any) -> np.dtype | None:
    dtype = jax.typeof(leaf).dtype
    return dtype if dtype in (np.float64, np.complex128, np.int64, np.uint64) else None


def _as_bits(leaf: Any, dtype: np.dtype | None) -> Any:
    if dtype == np.complex128:
        leaf = jnp.stack([leaf.real, leaf.imag], axis=-1)
    return leaf if dtype is None else jax.lax.bitcast_convert_type(leaf, np.uint32)


def _from_bits(bits: Any, dtype: np.dtype | None) -> Any:
    if jnp.issubdtype(bits.dtype, jax.dtypes.prng_key):
        return bits
    array = np.array(bits)  # A copy, which the user may keep.
    if dtype is not None:
        shape = array.shape[: -2 if dtype == np.complex128 else -1]
        array = array.reshape(-1).view(dtype).reshape(shape)
    return array[()]
