"""Gradients in reverse mode, or in forward mode for a function that has no other."""

import functools
from collections.abc import Callable

import jax

from jaxspec._linalg import block, vector
from jaxspec._linalg.vector import Vector
from jaxspec._problem.products import refusal

# Forward mode takes one pass for each parameter.
MAX_FORWARD_SIZE = 1000
_PASSES = 128  # at a time, which bounds their memory


class ValueAndGrad:
    """x ↦ (f(x), ∇f(x)). One trace of the function serves every place that evaluates it."""

    def __init__(self, function: Callable[[Vector], jax.Array]) -> None:
        self._function = function
        self._reverse = jax.jit(jax.value_and_grad(function))
        self._forward = jax.jit(functools.partial(_forward, function))
        self._is_reverse: bool | None = None

    def __call__(self, x: Vector) -> tuple[jax.Array, Vector]:
        return (self._reverse if self.is_reverse(x) else self._forward)(x)

    def is_reverse(self, x: Vector) -> bool:
        """Return False if the function needs forward mode. Raise an error if that cannot serve."""
        if self._is_reverse is None:
            if (error := refusal(self._reverse, x)) is not None:
                _check_forward(self._function, x, error)
            self._is_reverse = error is None
        return self._is_reverse


def _check_forward(function: Callable[[Vector], jax.Array], x: Vector, error: Exception) -> None:
    if refusal(lambda x: jax.jvp(function, (x,), (x,)), x) is not None:
        raise error
    if vector.size(x) > MAX_FORWARD_SIZE:
        raise ValueError(
            "The objective has no reverse mode, as with a lax.while_loop inside. Forward mode "
            f"takes a pass for each parameter, so it is limited to {MAX_FORWARD_SIZE:,}, and there "
            f"are {vector.size(x):,}. Use lax.scan with a fixed length, or write a custom_vjp."
        ) from error


def _forward(function: Callable[[Vector], jax.Array], x: Vector) -> tuple[jax.Array, Vector]:
    axes = block.identity(jax.lax.stop_gradient(x), vector.size(x))
    values, slopes = jax.lax.map(lambda v: jax.jvp(function, (x,), (v,)), axes, batch_size=_PASSES)
    return values[0], block.combine(slopes, axes)
