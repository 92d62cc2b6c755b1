"""Data as people hold them, turned into plain arrays: the one place where a fit converts."""

import datetime
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxspec import _checks

_NUMBER = numbers.Number, np.bool_
_PRODUCTS = {"mul", "square", "integer_pow", "pow", "dot_general", "reduce_prod", "cumprod"}


class _ReadByName(Exception):
    """The model has asked a table for one of its columns."""


@jax.tree_util.register_pytree_node_class
class Columns:
    """A table's columns, to be read by name as items or as attributes."""

    def __init__(self, arrays: dict[str, Any], dates: tuple[str, ...], on_read: Any = None) -> None:
        self._arrays, self._dates, self._on_read = arrays, dates, on_read

    def __getitem__(self, name: str | list[str]) -> Any:
        if isinstance(name, list):
            return jnp.stack([self[each] for each in name], axis=1)
        if self._on_read is not None and isinstance(name, str):
            raise self._on_read
        if name in self._dates:
            raise _dates_error(f"x[{name!r}]")
        return self._arrays[name]

    def __len__(self) -> int:
        return len(next(iter(self._arrays.values())))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (*self._arrays, *self._dates):
            raise AttributeError(name)
        return self[name]

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return list(self._arrays.values()), (tuple(self._arrays), self._dates)

    @classmethod
    def tree_unflatten(cls, names: Any, arrays: Any) -> "Columns":
        return cls(dict(zip(names[0], arrays, strict=True)), names[1])


def _dates_error(name: str) -> TypeError:
    return TypeError(
        f"`{name}` holds dates or durations. Pass numbers in a unit of your choice, counted from a "
        'date near the data: (t - t[0]) / np.timedelta64(1, "D") gives days.'
    )


def _holds_dates(array: np.ndarray) -> bool:
    if array.dtype != object:
        return array.dtype.kind in "Mm"
    kinds = datetime.date, datetime.timedelta, datetime.time
    return any(isinstance(x, kinds) or type(x).__name__ == "Period" for x in array.flat)


def _is_number_or_missing(item: Any) -> bool:
    return isinstance(item, _NUMBER) or item is None or type(item).__name__ == "NAType"


def as_array(name: str, values: Any) -> Any:
    """Return anything like an array as one that JAX takes. A masked array stays masked."""
    if isinstance(values, jax.Array):
        return values
    if _checks.is_traced(values):
        return jnp.asarray(values)
    array = values if np.ma.is_masked(values) else np.asarray(values)
    if _holds_dates(array):
        raise _dates_error(name)
    if array.dtype == object and all(map(_is_number_or_missing, np.ma.getdata(array).flat)):
        flat = [x if isinstance(x, _NUMBER) else np.nan for x in np.ma.getdata(array).flat]
        dtype = complex if any(isinstance(x, complex) for x in flat) else float
        plain = np.array(flat, dtype).reshape(array.shape)
        array = np.ma.array(plain, mask=np.ma.getmask(array)) if np.ma.is_masked(array) else plain
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_inputs(x: Any, run: Callable[[Any], Any]) -> Any:
    """Return x with arrays for its tables and sequences. `run(x)` traces the model."""
    is_sequence = isinstance(x, list | tuple)
    if isinstance(x, range) or (is_sequence and all(map(np.isscalar, jax.tree.leaves(x)))):
        return as_array("x", x)
    if is_sequence and _holds_dates(np.fromiter(x, object, len(x))):
        raise _dates_error("x")
    names = getattr(getattr(x, "dtype", None), "names", None) or getattr(x, "columns", ())
    if names := [name for name in names if isinstance(name, str)]:
        dates = tuple(name for name in names if _holds_dates(np.asarray(x[name])))
        arrays = {name: as_array("x", x[name]) for name in names if name not in dates}
        try:
            run(Columns(arrays, dates, _ReadByName()))
        except _ReadByName:
            return Columns(arrays, dates)
        except Exception:  # The model takes it for a matrix.
            return as_array("x", x)
    return jax.tree.map(lambda leaf: as_array("x", leaf) if _is_array(leaf) else leaf, x)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, range) or (hasattr(leaf, "__array__") and not np.isscalar(leaf))


def _is_integer(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.integer)


def as_floats(array: Any, dtype: Any) -> Any:
    """Return integers as floats, since their powers would wrap around."""
    return array.astype(dtype) if _is_integer(array) else array


def _multiplies_integers(jaxpr: Any) -> bool:
    products = [each for each in jaxpr.eqns if each.primitive.name in _PRODUCTS]
    own = any(jnp.issubdtype(each.outvars[0].aval.dtype, jnp.integer) for each in products)
    return own or any(map(_multiplies_integers, core.subjaxprs(jaxpr)))


def _has_room_for_sums(array: Any) -> bool:
    """Return whether integers are signed and wide, and fit the type that JAX will give them."""
    most = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype)).max
    fits = isinstance(array, jax.Array) or np.all(abs(array) <= most)
    return bool(array.dtype.kind == "i" and array.dtype.itemsize >= 4 and fits)


def with_floats(inputs: Any, dtype: Any, trace: Callable[[Any], Any]) -> Any:
    """Return inputs with floats for the integers that could wrap, if the model can take floats.

    The others stay, since a difference of integers is exact. `trace` gives the model's jaxpr.
    """
    leaves, treedef = jax.tree.flatten(inputs)

    def attempt(group: list[int]) -> tuple[list[Any], Any]:
        trial = [as_floats(x, dtype) if i in group else x for i, x in enumerate(leaves)]
        try:
            with warnings.catch_warnings(action="error", category=DeprecationWarning):
                return trial, trace(jax.tree.unflatten(treedef, trial))
        except Exception:  # They are indices, counts or bits.
            return leaves, None

    places = [place for place, leaf in enumerate(leaves) if _is_integer(leaf)]
    if places and (jaxpr := attempt([])[1]) is not None and not _multiplies_integers(jaxpr):
        places = [place for place in places if not _has_room_for_sums(leaves[place])]
    for group in [places, *([place] for place in places)]:
        if any(_is_integer(leaves[place]) for place in group):
            leaves = attempt(group)[0]
    return jax.tree.unflatten(treedef, leaves) if places else inputs
