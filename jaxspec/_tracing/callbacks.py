"""Telling host callbacks apart, though an objective may make its own anew in every trace."""

import dataclasses
import functools
import numbers
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

_VALUES = numbers.Number | str | bytes | np.generic | np.dtype | jax.tree_util.PyTreeDef


def _parts(item: Any) -> list[Any] | None:
    """Return what a function or a container is made of, or None for any other object."""
    if isinstance(item, types.FunctionType):
        return [item.__code__, *(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__]
    if isinstance(item, types.CellType):
        try:
            return [item.cell_contents]
        except ValueError:  # The variable is not assigned yet.
            return []
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, dict):
        return [*item, *item.values()]
    if isinstance(item, tuple | list):
        return list(item)
    if hasattr(item, "callback_func") and dataclasses.is_dataclass(item):  # JAX's wrapper
        return [getattr(item, field.name) for field in dataclasses.fields(item)]
    return None


def same(first: Any, second: Any, assumed: frozenset[tuple[int, int]] = frozenset()) -> bool:
    """Return whether two callbacks run the same code on what are, for now, the same values."""
    pair = id(first), id(second)
    if first is second or pair in assumed:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, _VALUES | jax.ShapeDtypeStruct):
        return repr(first) == repr(second) and bool(first == second)
    if isinstance(first, np.ndarray):
        return first.dtype == second.dtype and np.array_equal(first, second)
    if isinstance(first, types.FunctionType) and first.__globals__ is not second.__globals__:
        return False
    left, right = _parts(first), _parts(second)
    # An empty list is most likely a log that the callback is about to fill.
    if left is None or right is None or len(left) != len(right) or first == []:
        return False
    return all(same(a, b, assumed | {pair}) for a, b in zip(left, right, strict=True))


def source(callback: Any) -> Hashable:
    """Return the code of a callback and of the functions that it wraps."""
    found, seen, queue = [], {}, [callback]
    while queue:
        item = queue.pop()
        if isinstance(item, types.CodeType):
            found.append((item.co_filename, item.co_firstlineno, item.co_name))
        elif id(item) not in seen and (callable(item) or isinstance(item, types.CellType)):
            seen[id(item)] = item
            queue += _parts(item) or []
    return tuple(found)


def position(callback: Any, known: Sequence[Any]) -> int | None:
    """Return the index of the same callback, if there is one."""
    return next((i for i, other in enumerate(known) if same(callback, other)), None)


class Relay:
    """Lets a compiled program call the callbacks of the current call, and hold none of its own."""

    def __init__(self) -> None:
        self.current: Sequence[Any] = ()
        self.ambiguous = False

    def stand_in(self, callback: Any, known: Sequence[Any]) -> Callable[..., Any]:
        """Return what to call in place of a callback, from among those that the trace showed."""
        index = position(callback, known)
        if index is None:
            # A derivative rule makes its callback, and any object in it, each time it is traced.
            matches = [i for i, other in enumerate(known) if source(other) == source(callback)]
            if len(matches) != 1:
                self.ambiguous |= bool(matches)
                return callback
            index = matches[0]
        return functools.partial(self._call, index)

    def _call(self, index: int, *args: Any, **kwargs: Any) -> Any:
        return self.current[index](*args, **kwargs)
