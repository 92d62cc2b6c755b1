"""Checks of options and shapes, with errors that name the argument."""

import inspect
import numbers
import operator
from typing import Any

import jax
import numpy as np


def is_traced(tree: Any) -> bool:
    """Return whether any leaf's value is unknown until the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def flag(name: str, value: Any) -> bool:
    """Return an option that decides what is compiled, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` decides what is compiled, so it must be True or False and cannot be traced. "
            "Close over it, or list it in `static_argnames` of jax.jit."
        )
    return bool(value)


def static_count(name: str, value: Any, *, minimum: int = 0) -> int:
    """Return an integer option that fixes array shapes, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` fixes array shapes, so it must be a Python int and cannot be traced. "
            "Close over it, or list it in `static_argnames` of jax.jit or in `static_args` of "
            "optax.inject_hyperparams."
        )
    return operator.index(count(name, value, minimum=minimum))


def count(name: str, value: Any, *, minimum: int = 0) -> Any:
    """Return an integer option that may be traced."""
    _scalar(name, value, "iu", "an integer")
    if not is_traced(value) and np.asarray(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {value}.")
    return value


def limit(name: str, value: Any) -> Any:
    """Return a limit on steps as an int32, so that another limit does not compile again."""
    most = np.iinfo(np.int32).max
    if not is_traced(count(name, value)):
        return np.int32(min(int(value), most))
    return jax.numpy.minimum(value, min(np.iinfo(value.dtype).max, most)).astype(np.int32)


def seed(value: Any) -> Any:
    """Return a seed as an array, so that another seed does not compile again."""
    _scalar("seed", value, "iu", "an integer")
    return np.uint32(value % 2**32) if isinstance(value, int) else value


def nonnegative(name: str, value: Any, *, strict: bool = False, finite: bool = True) -> Any:
    """Return a real scalar option that may be traced, as a float if it is a Python number."""
    _scalar(name, value, "iufV", "a real number")
    if not is_traced(value):
        number = float(np.asarray(value))
        if not (number > 0 if strict else number >= 0) or (finite and number == np.inf):
            wanted = ("finite and " if finite else "") + ("positive" if strict else "non-negative")
            raise ValueError(f"`{name}` must be {wanted}, got {value}.")
    return float(value) if isinstance(value, numbers.Real) else value


def schedule(name: str, option: Any, *, strict: bool = False) -> Any:
    """Return an option that is a non-negative number, or a function of the step count."""
    if not callable(option):
        return nonnegative(name, option, strict=strict)
    try:
        inspect.signature(option).bind(0)
    except TypeError:
        raise TypeError(
            f"`{name}` is a function, but not a schedule {name}(count): {option!r}. "
            "If it makes a schedule or a rule, call it."
        ) from None
    return option


def like_params(tree: Any, params: Any, requirement: str, advice: str = "") -> None:
    """Refuse a tree without the params' shapes. The requirement reads like "`hvp` must return"."""
    found, wanted = (jax.tree.map(jax.numpy.shape, each) for each in (tree, params))
    if found != wanted:
        raise ValueError(
            f"{requirement} the params' shapes {wanted}, got {found}. {advice}".strip()
        )


def _scalar(name: str, value: Any, kinds: str, wanted: str) -> None:
    dtype = value.dtype if hasattr(value, "dtype") else np.dtype(type(value))
    if getattr(dtype, "kind", "O") not in kinds:
        raise TypeError(f"`{name}` must be {wanted}, got {value!r}.")
    if np.ndim(value) != 0:
        raise ValueError(
            f"`{name}` must be a scalar, got shape {np.shape(value)}. "
            "To try several values, use jax.vmap."
        )
