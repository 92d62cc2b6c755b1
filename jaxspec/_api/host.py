"""A function of one NumPy vector, which JAX calls on the host."""

import contextvars
import functools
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

# (x, whether the derivative is wanted) ↦ the value, and the derivative or None
Evaluate = Callable[[np.ndarray, bool], tuple[Any, Any]]
Shape = tuple[int, ...]

_STEP = np.finfo(float).eps ** (1 / 3)  # balances a central difference's bias and rounding
_NEAR_ENOUGH, _MAX_TRIES = 30, 8  # a step need be no closer to the best one than this factor


def in_shape(derivative: Any, shape: Shape) -> Any:
    """Return what a user's `jac` gave in this shape, if that is the only way to read it."""
    found, wanted = ([side for side in each if side != 1] for each in (derivative.shape, shape))
    if found != wanted and [derivative.size] != list(shape):
        raise ValueError(f"`jac` must return shape {shape}, got {derivative.shape}.")
    return derivative.reshape(shape)


class HostFunction:
    """The user's code, for JAX to call. It is for one call that no `jit` encloses.

    Args:
        evaluate: The user's code. Where it gives no derivative, differences stand in.
        lower: The bounds that those differences must keep within.
        upper: Likewise.
        shape: That of its value: () for an objective, and (m,) for constraints.

    Attributes:
        error: What that code raised. It is not called again, and all later values are NaN.
        count: How often it was called.
    """

    def __init__(
        self, evaluate: Evaluate, lower: np.ndarray, upper: np.ndarray, shape: Shape
    ) -> None:
        self._evaluate, self._lower, self._upper, self._shape = evaluate, lower, upper, shape
        self.error: BaseException | None = None
        self.count = 0
        self._first: tuple[np.ndarray, np.ndarray] | None = None  # the sizes of the first x and f
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # x and f
        self._handle = np.uint32(next(_handles) % 2**32)
        _functions[int(self._handle)] = self
        # XLA calls from its own threads, perhaps two at once. They lack the caller's `np.errstate`.
        self._context, self._lock = contextvars.copy_context(), threading.Lock()

    def for_jax(self) -> Callable[[jax.Array], jax.Array]:
        """Return it with one derivative. Its handle is data, so all such share one program."""
        return jax.tree_util.Partial(_value, self._shape, self._handle)

    def guarded(self, x: np.ndarray, with_slope: bool) -> list[np.ndarray]:
        """Evaluate for a compiled program, which no exception may reach."""
        with self._lock, jax.enable_x64(True):
            try:
                if self.error is None:
                    return self._context.run(self.value_and_slope if with_slope else self._value, x)
            except BaseException as error:
                self.error = error
        return [np.full(each.shape, np.nan) for each in _outputs(self._shape, x, with_slope)]

    def value_and_slope(self, x: np.ndarray) -> list[np.ndarray]:
        """Evaluate now, and let any exception through."""
        value, slope = self._checked(x, with_slope=True)
        self._last = x, value
        if slope is None:
            slope = np.stack([self._difference(x, value, i) for i in range(x.size)], axis=-1)
        elif not isinstance(slope, np.ndarray) and hasattr(slope, "toarray"):
            slope = slope.toarray()
        return [value, in_shape(np.array(slope, float), self._shape + x.shape)]

    def _value(self, x: np.ndarray) -> list[np.ndarray]:
        if self._last is not None and np.array_equal(x, self._last[0]):
            return [self._last[1]]
        return [self._checked(x)[0]]

    def _checked(self, x: np.ndarray, with_slope: bool = False) -> tuple[np.ndarray, Any]:
        self.count += 1
        value, slope = self._evaluate(x.copy(), with_slope)
        if not self._shape and (isinstance(value, tuple) or value is None or np.size(value) != 1):
            raise ValueError(f"`fun` must return a scalar loss, got {value!r}.")
        return np.array(value, float).reshape(self._shape), slope

    def _difference(self, x: np.ndarray, value: np.ndarray, index: int) -> np.ndarray:
        """Return the slope of a parabola through x and two neighbours within the bounds.

        The step begins in proportion to the entry, and changes until the parabola bends by about
        _STEP² of f's size. So it suits a tiny rate, and also an entry that is merely near zero.
        """
        below, above = x[index] - self._lower[index], self._upper[index] - x[index]
        longest = min(_STEP * max(1, abs(x[index])), (below + above) / 4)
        if longest == 0:
            return np.zeros_like(value)
        start, first = self._first = self._first or (abs(x), abs(value))
        size = np.maximum(abs(value), np.clip(first, sys.float_info.min, 1))
        shortest, axis = min(_STEP * abs(x[index]), longest), np.arange(x.size) == index
        step = min(max(shortest, _STEP * start[index]) or longest, longest)
        for _ in range(_MAX_TRIES):
            a, b = (-1, -2) if above < step else (1, 2) if below < step else (1, -1)
            ends = [self._checked(x + k * step * axis)[0] for k in (a, b)]
            with np.errstate(all="ignore"):
                near, far = ends - value
                slope = (b * b * near - a * a * far) / (a * b * (b - a) * step)
                # A constraint's value is no guide to its size, since it may be zero.
                terms = size + abs(slope * x[index]) * bool(self._shape)
                bend = float(np.max(abs(far / b - near / a) / terms, initial=0))
            factor = _STEP / max(bend, sys.float_info.epsilon) ** 0.5 if bend < np.inf else _STEP
            moved = np.any(near) or np.any(far)
            better = min(max(factor * step, shortest), longest) if moved else longest
            if step / _NEAR_ENOUGH <= better <= step * _NEAR_ENOUGH:
                break
            step = better
        return slope


_handles = itertools.count()
_functions: weakref.WeakValueDictionary[int, HostFunction] = weakref.WeakValueDictionary()


def _outputs(shape: Shape, x: Any, with_slope: bool) -> list[jax.ShapeDtypeStruct]:
    shapes = [shape, shape + x.shape] if with_slope else [shape]
    return [jax.ShapeDtypeStruct(each, x.dtype) for each in shapes]


def _on_host(words: Any, handle: Any, _: Any, with_slope: Any) -> list[np.ndarray]:
    function, x = _functions[int(np.asarray(handle))], bits.decode(words, np.dtype(float))
    return list(map(bits.encode_on_host, function.guarded(x, bool(with_slope))))


def _call(shape: Shape, handle: jax.Array, x: jax.Array, with_slope: bool) -> list[jax.Array]:
    # JAX takes the derivative of words to be zero. With a part of x too, it refuses a second one.
    sent = bits.encode(x), handle, x[:1].astype(np.float32), with_slope
    like = _outputs(shape, x, with_slope)
    return bits.call_host(_on_host, *sent, like=like, vmap_method="sequential")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(shape: Shape, handle: jax.Array, x: jax.Array) -> jax.Array:
    return _call(shape, handle, x, False)[0]


@_value.defjvp
def _slope(shape: Shape, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value, slope = _call(shape, primals[0], primals[1], True)
    return value, jnp.sum(slope * jnp.broadcast_to(tangents[1], slope.shape), axis=-1)
