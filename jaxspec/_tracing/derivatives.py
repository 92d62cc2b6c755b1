"""What the custom rules in a function do at this moment.

A rule is Python code that runs only when the function is transformed, so it may read state that
the function's own trace does not show.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from jaxspec._tracing.describe import Survey

# The second derivative of a solution takes the third of the objective.
_MAX_ORDER = 4

Flat = Callable[..., Any]


def describe(
    survey: Survey, function: Flat, inputs: Sequence[Any], moving: Sequence[int], order: int = 1
) -> Hashable:
    """Describe the derivatives in the `moving` inputs, up to the order that shows no new rule."""
    moving = [i for i in moving if jnp.issubdtype(inputs[i].dtype, jnp.inexact)]
    known = set(survey.rules)
    closed = _trace((_reverse, _forward), function, inputs, moving)
    if closed is None:
        # One input that has no derivative must not hide the rules that the others meet.
        alone = [[i] for i in moving] if len(moving) > 1 else []
        return tuple(describe(survey, function, inputs, one, order) for one in alone)
    parts = [survey.describe(closed)]
    if survey.rules != known and order < _MAX_ORDER:
        parts.append(describe(survey, jaxpr_as_fun(closed), inputs, moving, order + 1))
    if any(name == "custom_vmap_call" for name, _ in survey.rules):
        parts.append(survey.describe(_trace((_batched,), jaxpr_as_fun(closed), inputs, moving)))
    return tuple(parts)


def _trace(ways: Sequence[Flat], function: Flat, inputs: Sequence[Any], moving: list[int]) -> Any:
    """Return the jaxpr of the first transformation that works, or None."""
    for way in ways:

        def transformed(*inputs: Any, way: Flat = way) -> Any:
            def partial(changed: dict[int, Any]) -> list[Any]:
                outputs = function(*(changed.get(i, x) for i, x in enumerate(inputs)))
                return [y for y in outputs if jnp.issubdtype(y.dtype, jnp.inexact)]

            return way(partial, {i: inputs[i] for i in moving})

        try:
            return jax.make_jaxpr(transformed)(*inputs)
        except jax.errors.UnexpectedTracerError:
            raise
        except Exception:  # Each primitive refuses in its own way.
            continue
    return None


def _reverse(function: Flat, point: Any) -> Any:
    outputs, pullback = jax.vjp(function, point)
    return outputs, pullback(outputs)


def _forward(function: Flat, point: Any) -> Any:
    return jax.jvp(function, (point,), (point,))


def _batched(function: Flat, point: Any) -> Any:
    return jax.vmap(function)(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), point))
