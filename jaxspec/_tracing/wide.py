"""64-bit mode for one call, in a process that otherwise runs without it.

JAX keeps one conversion of each NumPy array, whatever the mode, for as long as any trace holds it.
So a trace from before the call would give it rounded data, and one from the call would break later
code. Both are found, and let go.
"""

import contextlib
import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxspec._tracing import bits
from jaxspec._tracing.describe import is_conversion
from jaxspec._tracing.hoisting import lift_constants, trace

# Traces a function of no arguments, to learn which arrays it reads.
Examine = Callable[[Callable[[], Any]], None]

# From the cheapest way to free a trace to the surest.
_CLEANUPS = (lambda: gc.collect(1), gc.collect, jax.clear_caches, gc.collect)


class RoundedDataError(RuntimeError):
    """JAX holds only a 32-bit copy of an array that the function reads."""


@contextlib.contextmanager
def mode() -> Iterator[Examine]:
    """Turn the mode on. Each function that is to be traced in it must be examined first."""
    held: list[weakref.ref[Any]] = []

    def reads_rounded(function: Callable[[], Any]) -> bool:
        try:
            constants = lift_constants(trace(function)[0])[1]
        except TypeError as error:
            if bits.is_scoped() and "same dtypes" in str(error) and "32" in str(error):
                return True
            raise
        arrays = [x for x in constants if isinstance(x, np.ndarray) and x.ndim and bits.is_scoped()]
        held.extend(weakref.ref(x) for x in arrays if bits.is_wide(x.dtype))
        return any(not bits.is_wide(x.dtype) and is_conversion(x) for x in arrays)

    def examine(function: Callable[[], Any]) -> None:
        if not reads_rounded(function):
            return
        jax.clear_caches()
        gc.collect()
        if reads_rounded(function):
            raise RoundedDataError(
                "The objective reads data of which JAX holds a 32-bit copy, or mixes 32-bit and "
                '64-bit arrays. Call jax.config.update("jax_enable_x64", True) at the start of '
                "your program."
            )

    try:
        with jax.enable_x64(True):
            yield examine
    finally:
        for cleanup in _CLEANUPS:
            if any(array() is not None for array in held):
                cleanup()
