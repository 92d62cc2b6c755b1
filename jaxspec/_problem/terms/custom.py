"""A term of the user's own, traced as it is at one call."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxspec._problem.parts import Fixed, Parts
from jaxspec._problem.space import Params, Space
from jaxspec._problem.terms import term
from jaxspec._problem.terms.term import Term
from jaxspec._tracing import capture, manual, split_data


def snapshot(own: Term, params: Parts) -> Term:
    """Return a term of the free params, with any functions of the user's as they are now."""
    # Only a built-in term takes steps, and that reads nothing but its arguments.
    if own._takes_steps:
        return own
    free, fixed = params.free, params.fixed
    space = Space.of(free)
    term.check_dtypes(space)  # On others, the functions would fail less clearly.
    data, rebuild = split_data(own._args)

    def prox(free: Params, step: jax.Array, fixed: Fixed, data: list[Any]) -> Params:
        return params.free_part(own._prox(params.as_argument(free, fixed), step, *rebuild(data)))

    def value(free: Params, fixed: Fixed, data: list[Any]) -> Any:
        return own._value(params.as_argument(free, fixed), *rebuild(data))

    step = manual.vary_alike(np.ones((), space.dtype), free)
    functions = capture(prox, free, step, fixed, data), capture(value, free, fixed, data)
    return dataclasses.replace(
        own, _args=(*functions, fixed, data), _prox=_captured_prox, _value=_captured_value
    )


def _captured_prox(free: Params, step: jax.Array, prox: Any, value: Any, *args: Any) -> Params:
    return prox(free, manual.vary_alike(step, free), *args)


def _captured_value(free: Params, prox: Any, value: Any, *args: Any) -> Any:
    return value(free, *args)
