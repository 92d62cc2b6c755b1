"""Tracing helpers: a `jit` that accepts any argument, and access to closed-over values."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

P = ParamSpec("P")
T = TypeVar("T")

# A compiled program keeps its function alive, with any data that it closes over.
_MAX_PROGRAMS = 64


class _Static:
    """A leaf that is part of the program: compared by value, or by identity if unhashable."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self.key: Any = hash(value), type(value), value
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | float | complex)


@functools.lru_cache(_MAX_PROGRAMS)
def _program(function: Callable[..., T], treedef: Any, statics: tuple[_Static | None, ...]) -> Any:
    def program(data: list[Any]) -> T:
        leaves = [d if s is None else s.value for d, s in zip(data, statics, strict=True)]
        args, kwargs = treedef.unflatten(leaves)
        return function(*args, **kwargs)

    program.__name__ = function.__name__
    return jax.jit(program)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Like `jax.jit`, with arrays and floats traced and every other leaf held static."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, treedef = jax.tree.flatten((args, kwargs))
        statics = tuple(None if _is_data(leaf) else _Static(leaf) for leaf in leaves)
        data = [leaf if s is None else None for leaf, s in zip(leaves, statics, strict=True)]
        return _program(function, treedef, statics)(data)

    return call


def hoist(function: Callable[..., T], *example: Any) -> tuple[Callable[..., T], list[Any]]:
    """Return `(pure, constants)` such that `pure(constants, *args)` is `function(*args)`.

    Unlike `jax.closure_convert`, this lifts out every closed-over array, integers included.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, treedef = closed.jaxpr, jax.tree.structure(shapes)

    def pure(constants: list[Any], *args: Any) -> T:
        flat = jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*jax.tree.leaves(args))
        return jax.tree.unflatten(treedef, flat)

    return pure, list(closed.consts)
