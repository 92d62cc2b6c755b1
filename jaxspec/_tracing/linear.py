"""`jax.lax.custom_linear_solve`, made to work under `checkify` and `shard_map`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import checkify

from jaxspec._tracing import manual
from jaxspec._tracing.hoisting import hoist, must_stay_visible

_Map = Callable[[Any], Any]


def linear_solve(multiply: _Map, rhs: Any, solve: _Map, transposed: _Map | None = None) -> Any:
    """Return `solve(rhs)`, with the derivatives of the inverse of `multiply`.

    That is symmetric, unless a solve with its transpose is given.
    """
    if len(leaves := jax.tree.leaves(rhs)) > 1:
        # JAX transposes a solve only if every leaf of its input depends on the tangents.
        nothing = 0 * sum(leaf.sum() for leaf in leaves)
        rhs = jax.tree.map(lambda leaf: leaf + nothing, rhs)
    parts = [hoist(function, rhs) for function in (multiply, solve, transposed) if function]
    own, varying = manual.axes(rhs), manual.axes(rhs, [constants for _, constants in parts])

    def prepared(pure: Callable[..., Any], constants: list[Any]) -> _Map:
        # JAX marks every operand as varying, but leaves the programs typed as they were.
        marked = manual.vary(constants, varying)

        def call(vector: Any) -> Any:
            inputs = list(map(manual.replicated, marked, map(manual.axes, constants)))
            vector = manual.replicated(vector, own)
            if must_stay_visible(pure):
                # `checkify` cannot reach in here, and has seen the objective at this point already.
                return manual.vary(checkify.checkify(pure)(inputs, vector)[1], varying)
            return manual.vary(pure(inputs, vector), varying)

        return call

    forward, *inverses = (prepared(*part) for part in parts)
    found = jax.lax.custom_linear_solve(
        forward,
        manual.vary(rhs, varying),
        lambda _, rhs: inverses[0](rhs),
        None if transposed is None else lambda _, rhs: inverses[1](rhs),
        symmetric=transposed is None,
    )
    return manual.replicated(found, own)
