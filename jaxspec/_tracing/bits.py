"""64-bit numbers as pairs of 32-bit words, on their way to and from a host callback.

The callback may run in one of XLA's threads. A scoped 64-bit mode is off there, so JAX would round
the numbers themselves to 32 bits.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_wide(dtype: Any) -> bool:
    """Return whether a dtype exists only in 64-bit mode."""
    return dtype in (np.float64, np.complex128, np.int64, np.uint64)


def encode(array: Any) -> Any:
    """Return a JAX array as words if it is wide, along new last axes."""
    dtype = jax.typeof(array).dtype
    if dtype == np.complex128:
        array = jnp.stack([array.real, array.imag], axis=-1)
    return jax.lax.bitcast_convert_type(array, np.uint32) if is_wide(dtype) else array


def copy(array: Any) -> Any:
    """Return a NumPy copy, which the user may keep. A random key stays as it is."""
    return array if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else np.array(array)[()]


def decode(words: Any, dtype: Any) -> Any:
    """Undo `encode` on the host, with a copy."""
    if not is_wide(dtype):
        return copy(words)
    shape = words.shape[: -2 if dtype == np.complex128 else -1]
    return np.asarray(words).flatten().view(dtype).reshape(shape)[()]


def encode_on_host(array: np.ndarray) -> np.ndarray:
    """Like `encode`, for a NumPy array."""
    if not is_wide(array.dtype):
        return array
    return array.flatten().view(np.uint32).reshape(array.shape + (2,) * (array.itemsize // 8))


def decode_on_device(words: jax.Array, dtype: Any) -> jax.Array:
    """Undo `encode_on_host`."""
    if dtype == np.complex128:
        parts = decode_on_device(words, np.float64)
        return jax.lax.complex(parts[..., 0], parts[..., 1])
    return jax.lax.bitcast_convert_type(words, dtype) if is_wide(dtype) else words
