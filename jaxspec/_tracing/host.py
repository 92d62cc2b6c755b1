"""NumPy arrays that the user may change in place.

JAX remembers its conversion of a NumPy array for as long as both live, and goes on using it after
the array has changed. That gives stale numbers wherever the conversion is a copy, as of float64
data in float32 mode. So no cache may hold a conversion, and nor may a reference cycle.
"""

import weakref
from typing import Any

import numpy as np


def as_new(leaf: Any) -> Any:
    """Return a NumPy array as a new object, of which JAX can hold no conversion."""
    return leaf.view() if type(leaf) is np.ndarray else leaf


def is_remembered(value: Any) -> bool:
    """Return whether a traced constant is JAX's conversion of an array that still exists."""
    # JAX's table refers weakly to both, and drops the entry when either is freed.
    return isinstance(value, np.ndarray) and weakref.getweakrefcount(value) > 0


def is_remembered_copy(value: Any) -> bool:
    """Return whether it is also a copy, and not a view of that array."""
    return is_remembered(value) and not is_remembered(value.base)
