"""An objective of one NumPy vector, which JAX calls on the host."""

import contextvars
import itertools
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._tracing import bits

# (x) ↦ the value, and the gradient or None
Evaluate = Callable[[np.ndarray], tuple[Any, Any]]

_STEP = np.finfo(float).eps ** (1 / 3)  # balances a central difference's bias and rounding
_NEAR_ENOUGH, _MAX_TRIES = 30, 8  # a step need be no closer to the best one than this factor


def shaped_like(gradient: Any, x: Any) -> Any:
    """Return what a user's `jac` gave in the shape of x, if it has as many entries."""
    if gradient.size != x.size:
        raise ValueError(f"`jac` must return shape {x.shape}, got {gradient.shape}.")
    return gradient.reshape(x.shape)


class HostObjective:
    """The user's code, which `host_value` reaches. It is for one call that no `jit` encloses.

    Args:
        evaluate: The user's code. Where it gives no gradient, differences stand in.
        lower: The bounds that those differences must keep within.
        upper: Likewise.

    Attributes:
        handle: Its number. That is data, so all such objectives share one compiled program.
        error: What that code raised. It is not called again, and all later values are NaN.
        count: How often it was called.
    """

    def __init__(self, evaluate: Evaluate, lower: np.ndarray, upper: np.ndarray) -> None:
        self._evaluate, self._lower, self._upper = evaluate, lower, upper
        self.error: BaseException | None = None
        self.count = 0
        self._first: tuple[np.ndarray, float] | None = None  # the sizes of the first x and f
        self.handle = np.uint32(next(_handles) % 2**32)
        _objectives[int(self.handle)] = self
        # XLA calls from its own threads, perhaps two at once. They lack the caller's `np.errstate`.
        self._context, self._lock = contextvars.copy_context(), threading.Lock()

    def guarded(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate for a compiled program, which no exception may reach."""
        with self._lock, jax.enable_x64(True):
            try:
                if self.error is None:
                    return self._context.run(self.value_and_grad, x)
            except BaseException as error:
                self.error = error
        return np.full((), np.nan), np.full(x.shape, np.nan)

    def value_and_grad(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate now, and let any exception through."""
        value, gradient = self._checked(x)
        if gradient is None:
            return value, np.array([self._difference(x, float(value), i) for i in range(x.size)])
        return value, shaped_like(np.array(gradient, float), x)

    def _checked(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        self.count += 1
        value, gradient = self._evaluate(x.copy())
        if isinstance(value, tuple) or value is None or np.size(value) != 1:
            raise ValueError(f"`fun` must return a scalar loss, got {value!r}.")
        return np.array(value, float).reshape(()), gradient

    def _difference(self, x: np.ndarray, value: float, index: int) -> float:
        """Return the slope of a parabola through x and two neighbours within the bounds.

        The step begins in proportion to the entry, and changes until the parabola bends by about
        _STEP² of f's size. So it suits a tiny rate, and also an entry that is merely near zero.
        """
        below, above = x[index] - self._lower[index], self._upper[index] - x[index]
        longest = min(_STEP * max(1, abs(x[index])), (below + above) / 4)
        if longest == 0:
            return 0.0
        start, first = self._first = self._first or (abs(x), abs(value))
        size = max(abs(value), min(first, 1), sys.float_info.min)
        shortest, axis = min(_STEP * abs(x[index]), longest), np.arange(x.size) == index
        step = min(max(shortest, _STEP * start[index]) or longest, longest)
        for _ in range(_MAX_TRIES):
            a, b = (-1, -2) if above < step else (1, 2) if below < step else (1, -1)
            near, far = (float(self._checked(x + k * step * axis)[0]) - value for k in (a, b))
            slope = (b * b * near - a * a * far) / float(a * b * (b - a) * step)
            bend = abs(far / b - near / a) / size
            factor = _STEP / max(bend, sys.float_info.epsilon) ** 0.5 if bend < np.inf else _STEP
            better = longest if near == far == 0 else min(max(factor * step, shortest), longest)
            if step / _NEAR_ENOUGH <= better <= step * _NEAR_ENOUGH:
                break
            step = better
        return slope


_handles = itertools.count()
_objectives: weakref.WeakValueDictionary[int, HostObjective] = weakref.WeakValueDictionary()


def _on_host(words: Any, handle: Any, _: Any) -> list[np.ndarray]:
    both = _objectives[int(np.asarray(handle))].guarded(bits.decode(words, np.dtype(float)))
    return list(map(bits.encode_on_host, both))


def _value_and_grad(x: jax.Array, handle: jax.Array) -> list[jax.Array]:
    # JAX takes the derivative of words to be zero. With a part of x too, it refuses a second one.
    sent = bits.encode(x), handle, x[:1].astype(np.float32)
    like = [jax.ShapeDtypeStruct((), x.dtype), x]
    return bits.call_host(_on_host, *sent, like=like, vmap_method="sequential")


@jax.custom_jvp
def host_value(x: jax.Array, handle: jax.Array) -> jax.Array:
    """Return the value of the `HostObjective` with this handle. JAX can differentiate it once."""
    return _value_and_grad(x, handle)[0]


@host_value.defjvp
def _slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value, gradient = _value_and_grad(*primals)
    return value, jnp.sum(gradient * tangents[0])
