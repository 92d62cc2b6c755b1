"""What the custom rules in a function do at this moment.

A rule is Python code that runs only when the function is transformed, so it may read state that
the function's own trace does not show.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._tracing.describe import Describer
from jaxspec._tracing.leaves import is_transformed

# A solve takes two derivatives of the objective, and derivatives of its solution take more. Each
# order multiplies the time to trace a rule that calls itself, as that of `odeint` does.
_PLAIN_ORDER, _MAX_ORDER = 2, 4

Flat = Callable[..., Any]


def describe(
    describer: Describer,
    function: Flat,
    inputs: Sequence[Any],
    moving: Sequence[int],
    order: int = 1,
) -> Hashable:
    """Describe the derivatives in the `moving` inputs, up to the order that shows no new rule."""
    moving = [i for i in moving if jnp.issubdtype(inputs[i].dtype, jnp.inexact)]
    known = set(describer.rules)
    for way in (_reverse, _forward):
        derivative = _transform(way, function, moving)
        if (closed := _trace(derivative, inputs)) is not None:
            break
    else:
        # One input that has no derivative must not hide the rules that the others meet.
        alone = [[i] for i in moving] if len(moving) > 1 else []
        return tuple(describe(describer, function, inputs, one, order) for one in alone)
    parts = [describer.describe(closed)]
    if describer.rules != known and order < (_MAX_ORDER if is_transformed() else _PLAIN_ORDER):
        parts.append(describe(describer, derivative, inputs, moving, order + 1))
    if any(name == "custom_vmap_call" for name, _ in describer.rules):
        parts.append(describer.describe(_trace(_transform(_batched, derivative, moving), inputs)))
    return tuple(parts)


def _transform(way: Flat, function: Flat, moving: list[int]) -> Flat:
    def transformed(*inputs: Any) -> list[Any]:
        def partial(changed: dict[int, Any]) -> list[Any]:
            outputs = function(*(changed.get(i, x) for i, x in enumerate(inputs)))
            return [y for y in outputs if jnp.issubdtype(y.dtype, jnp.inexact)]

        return jax.tree.leaves(way(partial, {i: inputs[i] for i in moving}))

    return transformed


def _trace(function: Flat, inputs: Sequence[Any]) -> Any:
    """Return the function's jaxpr, or None if JAX cannot transform it so."""
    try:
        return jax.make_jaxpr(function)(*inputs)
    except jax.errors.UnexpectedTracerError:
        raise
    except Exception:  # Each primitive refuses in its own way.
        return None


def _reverse(function: Flat, point: Any) -> Any:
    outputs, pullback = jax.vjp(function, point)
    return outputs, pullback(outputs)


def _forward(function: Flat, point: Any) -> Any:
    return jax.jvp(function, (point,), (point,))


def _batched(function: Flat, point: Any) -> Any:
    return jax.vmap(function)(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), point))
