"""A function split into a pure program and the arrays that it closes over.

JAX's custom rules cannot see closed-over arrays, so they must become arguments first. This is for
the library's own functions inside a trace. `program.capture` builds on it for the user's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxspec._tracing import edit

T = TypeVar("T")


def trace(function: Callable[..., Any], *example: Any) -> tuple[Any, Any]:
    """Return the function's closed jaxpr, and the structure of what it returns."""
    # JAX keeps traces by the function's identity, so it must be shown a new one.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    return closed, jax.tree.structure(shapes)


def evaluate(jaxpr: Any, treedef: Any, constants: list[Any], *args: Any) -> Any:
    """Run a jaxpr whose first inputs are its constants."""
    flat = jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*constants, *jax.tree.leaves(args))
    return jax.tree.unflatten(treedef, flat)


def hoist(function: Callable[..., T], *example: Any) -> tuple[Callable[..., T], list[Any]]:
    """Return `(pure, constants)` such that `pure(constants, *args)` is `function(*args)`.

    Unlike `jax.closure_convert`, this lifts out every closed-over array, integers included.
    """
    closed, treedef = trace(function, *example)
    jaxpr, constants = edit.open_program(closed)
    return functools.partial(evaluate, jaxpr, treedef), constants


def must_stay_visible(pure: Callable[..., Any]) -> bool:
    """Return whether a hoisted function holds a `checkify.check`, or names an axis.

    `custom_vmap` and `custom_linear_solve` would hide those from the transformations around them.
    """
    assert isinstance(pure, functools.partial)
    kinds = {type(effect).__name__ for effect in pure.args[0].effects}
    return not kinds.isdisjoint({"ErrorEffect", "NamedAxisEffect"})


def without_derivatives(
    function: Callable[[], T], wrap: Callable[[Any], Any] = lambda pure: pure
) -> T:
    """Return `function()`, which no derivative enters. `wrap` may change the hoisted function."""
    pure, constants = hoist(function)
    return wrap(pure)(jax.lax.stop_gradient(constants))


class Batch(NamedTuple):
    """A call under `vmap`, as a rule of `with_vmap_rule` sees it."""

    size: int
    own: dict[int, Any]  # the leaves of the arguments that have a lane axis, by their places
    shared: dict[int, Any]  # the others
    lane: Callable[[dict[int, Any]], Any]  # the function of one lane's part of `own`
    lane_with_rule: Callable[[dict[int, Any]], Any]  # the same, ready for an outer `vmap`

    def in_turn(self, own: dict[int, Any]) -> Any:
        """Run the lanes one after another."""
        return jax.lax.map(self.lane_with_rule, own)


def with_vmap_rule(pure: Callable[..., T], rule: Callable[[Batch], T]) -> Callable[..., T]:
    """Return a hoisted function whose lanes under `vmap` are all computed by `rule`."""
    if must_stay_visible(pure):
        return pure
    wrapped = jax.custom_batching.custom_vmap(pure)

    @wrapped.def_vmap
    def batched(size: int, has_lanes: list[Any], *args: Any) -> tuple[T, Any]:
        (leaves, treedef), flags = jax.tree.flatten(args), jax.tree.leaves(has_lanes)
        own = {i: leaf for i, leaf in enumerate(leaves) if flags[i]}
        shared = {i: leaf for i, leaf in enumerate(leaves) if not flags[i]}

        def call(function: Callable[..., T], own: dict[int, Any]) -> T:
            return function(
                *jax.tree.unflatten(treedef, [own.get(i, x) for i, x in enumerate(leaves)])
            )

        result = rule(
            Batch(size, own, shared, *(functools.partial(call, f) for f in (pure, wrapped)))
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
