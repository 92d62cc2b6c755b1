"""What the custom rules in a function do at this moment.

A rule is Python code that runs only when the function is transformed, so it may read state that
the function's own trace does not show.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._tracing.describe import Describer
from jaxspec._tracing.leaves import derivatives_around

_OWN_ORDER = 2  # of the derivatives that the library itself takes

Flat = Callable[..., Any]


def describe(
    describer: Describer,
    function: Flat,
    inputs: Sequence[Any],
    moving: Sequence[int],
    order: int = 1,
) -> Hashable:
    """Describe the derivatives in the `moving` inputs, for as long as they meet rules."""
    moving = [i for i in moving if jnp.issubdtype(inputs[i].dtype, jnp.inexact)]
    for way in (_reverse, _forward):
        derivative = _transform(way, function, moving)
        if (closed := _trace(derivative, inputs)) is not None:
            break
    else:
        # One input that has no derivative must not hide the rules that the others meet.
        alone = [[i] for i in moving] if len(moving) > 1 else []
        return tuple(describe(describer, function, inputs, one, order) for one in alone)
    known, parts = describer.rules, [describer.describe(closed)]
    if describer.rules > known and order < _OWN_ORDER + derivatives_around():
        parts.append(describe(describer, derivative, inputs, moving, order + 1))
    if describer.batching_rules:
        batched = _trace(_transform(_batched, derivative, moving), inputs)
        parts.append(describer.describe(batched))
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
