"""64-bit numbers as pairs of 32-bit words, on their way to and from a host callback.

The callback may run in one of XLA's threads. A scoped 64-bit mode is off there, so JAX would round
the numbers themselves to 32 bits.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core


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


def _decode_on_device(words: jax.Array, dtype: Any) -> jax.Array:
    """Undo `encode_on_host`."""
    if dtype == np.complex128:
        parts = _decode_on_device(words, np.float64)
        return jax.lax.complex(parts[..., 0], parts[..., 1])
    return jax.lax.bitcast_convert_type(words, dtype) if is_wide(dtype) else words


def call_host(function: Callable[..., Any], *words: Any, like: list[Any], **options: Any) -> Any:
    """Like `jax.pure_callback`, for a function that returns a list, after `encode_on_host`."""
    shapes = jax.eval_shape(lambda: [encode(jnp.zeros(each.shape, each.dtype)) for each in like])
    sent = jax.pure_callback(function, shapes, *words, **options)
    return list(map(_decode_on_device, sent, [each.dtype for each in like]))


def is_scoped() -> bool:
    """Return whether 64-bit mode is on in this thread alone."""
    return bool(jax.enable_x64.value) and not jax.enable_x64.get_global()


def may_round(equation: Any) -> bool:
    """Return whether this is a `pure_callback` that may lose its 64-bit numbers."""
    atoms = *equation.invars, *equation.outvars
    is_callback = equation.primitive.name == "pure_callback"
    return is_callback and is_scoped() and any(is_wide(atom.aval.dtype) for atom in atoms)


def without_rounding(program: Any) -> Any:
    """Return a closed jaxpr in which each callback that `may_round` exchanges words."""

    @functools.cache  # What was shared stays shared, and so is lowered once.
    def edited(program: Any) -> Any:
        body = getattr(program, "jaxpr", program)
        equations = [
            _with_words(e) if may_round(e) else e.replace(params=jax.tree.map(visit, e.params))
            for e in body.eqns
        ]
        body = body.replace(eqns=equations)
        is_closed = isinstance(program, core.ClosedJaxpr)
        return core.ClosedJaxpr(body, program.consts) if is_closed else body

    def visit(param: Any) -> Any:
        return edited(param) if isinstance(param, core.ClosedJaxpr | core.Jaxpr) else param

    return edited(program)


def _with_words(equation: Any) -> Any:
    inputs, outputs = ([v.aval for v in each] for each in (equation.invars, equation.outvars))
    callback, sharding = equation.params["callback"], equation.params["sharding"]

    def on_host(*sent: Any) -> list[Any]:
        with jax.enable_x64(True):
            arrays = map(decode, sent, [aval.dtype for aval in inputs])
            answers = list(map(np.asarray, callback(*map(jax.device_put, arrays))))
        found, wanted = ([(x.shape, x.dtype) for x in each] for each in (answers, outputs))
        if found != wanted:
            raise TypeError(f"A callback returned the shapes and dtypes {found}, not {wanted}.")
        return list(map(encode_on_host, answers))

    def call(*arrays: Any) -> list[Any]:
        return call_host(on_host, *map(encode, arrays), like=outputs, sharding=sharding)

    (new,) = jax.make_jaxpr(jax.jit(call))(*inputs).eqns
    return new.replace(invars=equation.invars, outvars=equation.outvars)
