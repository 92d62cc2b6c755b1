"""Conversion and checks of the user's data. Under a trace only shapes and types are checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO, BCSR

from jaxspec.problems._arrays import Matrix


def concrete(name: str, value: Any) -> np.ndarray | None:
    """Return the value as a NumPy array, or None if it is traced."""
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return None
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None


def count(name: str, value: Any, *, minimum: int = 1, maximum: int | None = None) -> int:
    """Return a static integer within the bounds."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    if maximum is not None and value > maximum:
        raise ValueError(f"{name} must be at most {maximum}, got {value}.")
    return int(value)


def array(
    name: str,
    value: Any,
    shape: tuple[int | None, ...],
    dtype: Any = None,
    *,
    at_least: float | None = None,
    above: float | None = None,
    allow_empty: bool = False,
) -> jax.Array:
    """Return a finite floating array of the shape, in which None stands for any length.

    With no dtype, float32 and float64 are kept, narrower floats become float32, and integers
    become JAX's default float.
    """
    known = concrete(name, value)
    data = jnp.asarray(value) if known is None else known
    floating = jnp.issubdtype(data.dtype, jnp.floating)
    if not (floating or data.dtype.kind in "biu"):
        raise TypeError(
            f"{name} must be a dense array of real numbers, "
            f"got {type(value).__name__} with dtype {data.dtype}."
        )
    _check_shape(name, data.shape, shape, allow_empty=allow_empty)
    if dtype is None:
        dtype = np.float32 if floating and data.dtype.itemsize <= 4 else jnp.result_type(float)
    if known is None:
        return jnp.asarray(data, dtype)
    with np.errstate(over="ignore"):
        known = known.astype(dtype, copy=False)
    if not np.isfinite(known).all():
        raise ValueError(f"{name} must be finite in {known.dtype}, but holds NaN or infinity.")
    if at_least is not None and (known < at_least).any():
        raise ValueError(f"{name} must be at least {at_least}, got {known.min()}.")
    if above is not None and (known <= above).any():
        raise ValueError(f"{name} must be greater than {above}, got {known.min()}.")
    return jnp.asarray(known)


def square(name: str, value: Any, *, at_least: float | None = None) -> jax.Array:
    """Return a finite square matrix."""
    matrix = array(name, value, (None, None), at_least=at_least)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, got shape {matrix.shape}.")
    return matrix


def dense_or_sparse(name: str, value: Any) -> Matrix:
    """Return a finite matrix: BCOO if the value is sparse, in JAX's or SciPy's formats."""
    if not (isinstance(value, BCOO | BCSR) or hasattr(value, "tocoo")):
        return array(name, value, (None, None))
    _check_shape(name, value.shape, (None, None), allow_empty=False)
    if isinstance(value, BCSR):
        value = value.to_bcoo()
    if isinstance(value, BCOO):
        if value.n_batch or value.n_dense:
            value = value.update_layout(n_batch=0, n_dense=0)
        indices, unique = value.indices, value.unique_indices
    else:
        value = value.tocoo(copy=True)
        value.sum_duplicates()
        indices, unique = jnp.asarray(np.column_stack([value.row, value.col])), True
    data = array(name, value.data, (None,), allow_empty=True)
    return BCOO((data, indices), shape=value.shape, unique_indices=unique)


def _check_shape(
    name: str, shape: tuple[int, ...], wanted: tuple[int | None, ...], *, allow_empty: bool
) -> None:
    if len(shape) != len(wanted) or any(
        length not in (None, actual) for length, actual in zip(wanted, shape, strict=True)
    ):
        described = f"have shape {wanted}".replace("None", "any") if wanted else "be a scalar"
        raise ValueError(f"{name} must {described}, got shape {shape}.")
    if 0 in shape and not allow_empty:
        raise ValueError(f"{name} must not be empty, got shape {shape}.")
