"""Warnings of data that a fit in float32 cannot resolve."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxspec._api import fit_rows

_OFFSET = 10  # data lie far from zero if their middle is this many times their range
_BLURRED = 1e-4  # rounding must not move them by more than this share of that range
_DEPENDENT = 3e-4  # a singular value of J that leaves under half of float32's digits


def _columns(tree: Any) -> Iterator[np.ndarray]:
    """Yield the finite values of each variable. The points are a table's longer axis."""
    for array in fit_rows.known_arrays(tree):
        table = array if array.ndim == 2 else array.reshape(1, -1)
        for column in table.T if len(table) >= len(table.T) else table:
            yield column[np.isfinite(column)].astype(float)


def check(x: Any, y: Any) -> bool:
    """Warn of data that rounding would blur. Otherwise return whether any lie far from zero."""
    is_offset = False
    for name, tree in (("x", x), ("y", y.compressed() if np.ma.is_masked(y) else y)):
        for column in _columns(tree):
            if column.size == 0 or (span := np.ptp(column)) == 0:
                continue
            is_offset |= bool(abs(np.mean(column)) > _OFFSET * span)
            with np.errstate(over="ignore"):
                error = np.max(abs(column - column.astype(np.float32)))
            if error > _BLURRED * span and not jax.enable_x64.value:
                _warn(f"float32 rounds `{name}` by up to {error:.3g}, in a range of {span:.3g}.", 5)
                return False
    return is_offset


def check_fit(independence: Any) -> None:
    """Warn if a fit to data far from zero has this least singular value."""
    if fit_rows.is_known(independence) and float(independence) < _DEPENDENT:
        _warn("The data lie so far from zero that float32 cannot tell the params apart.", 4)


def _warn(cause: str, stacklevel: int) -> None:
    warnings.warn(
        f"{cause} The fit may be far off. Subtract an offset from the data, or fit in float64: "
        'call jax.config.update("jax_enable_x64", True), and give `p0` in float64.',
        RuntimeWarning,
        stacklevel,
    )
