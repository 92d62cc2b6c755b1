"""The functions that a user gives a transformation, checked and bound, with errors in its terms."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import optax

from jaxspec._problem.objective import split_output
from jaxspec._problem.parts import Fixed
from jaxspec._problem.space import Params

ValueFn = Callable[..., Any]


def check_value_fn(value_fn: Any) -> Any:
    """Return an option that is None or a function."""
    if value_fn is not None and not callable(value_fn):
        raise TypeError(f"`value_fn` must be a function value_fn(params), got {value_fn!r}.")
    return value_fn


def no_objective(params: Params, fixed: Fixed = None) -> Any:
    """Stand in for a missing `value_fn`, which is an error only once a method needs it."""
    raise TypeError(
        "`value_fn` is missing, and curvature comes from the loss itself. Call\n"
        "    tx.update(grads, opt_state, params, value_fn=lambda p: loss(p, batch))\n"
        "or, where `update` is called for you, give `value_fn=loss` when you build `tx`."
    )


def bind(
    name: str, function: ValueFn, positional: int, extras: dict[str, Any], *, or_all: bool = False
) -> ValueFn:
    """Return the function with those keywords of `update` that its signature names.

    With `or_all`, one that takes any keyword gets them all. optax's `value_fn` does not.
    """
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some built-in callables have none.
        return function
    keywords = {key: extra for key, extra in extras.items() if key in signature.parameters}
    if or_all and any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        keywords = extras
    try:
        signature.bind(*[None] * positional, **keywords)
    except TypeError as error:
        raise TypeError(
            f"`{name}` cannot be called: {error}. Pass its data to `update` by keyword, as in "
            "tx.update(grads, opt_state, params, value_fn=loss, batch=batch)."
        ) from None
    return lambda *args: function(*args, **keywords)


def has_holes(params: Params) -> bool:
    """Return whether `optax.masked` has hidden any leaves."""

    def is_hole(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    return any(map(is_hole, jax.tree.leaves(params, is_leaf=is_hole)))


def as_loss(value_fn: ValueFn) -> ValueFn:
    """Return the function with errors in the terms of `update`."""

    def loss(params: Params) -> jax.Array:
        try:
            output = value_fn(params)
        except Exception as error:
            if not has_holes(params):
                raise
            raise ValueError(
                "`value_fn` failed on params with holes: optax.masked and optax.multi_transform "
                "(optax.partition) hide some leaves, but leave `value_fn` as it is. To freeze "
                "those, write optax.chain(optax.freeze(mask), tx). Or optimise the trainable part "
                "alone, with value_fn=lambda trainable: loss({**frozen, **trainable})."
            ) from error
        if isinstance(output, tuple | list):
            raise TypeError(
                "`value_fn` must return the scalar loss alone, got a tuple. "
                "Write value_fn=lambda p: loss(p)[0]."
            )
        try:
            return split_output(output, has_aux=False)[0]
        except (TypeError, ValueError) as error:
            raise type(error)(str(error).replace("`fun`", "`value_fn`")) from None

    return loss
