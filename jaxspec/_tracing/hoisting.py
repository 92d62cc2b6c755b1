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

_OWN_REF = "InternalMutableArrayEffect"  # of a function that makes a `jax.Ref` for itself


def trace(function: Callable[..., Any], *example: Any) -> tuple[Any, Any]:
    """Return the function's closed jaxpr, and the structure of what it returns."""
    # JAX keeps traces by the function's identity, so it must be shown a new one.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    return _with_refs_read(closed), jax.tree.structure(shapes)


def _with_refs_read(closed: Any) -> Any:
    """Return a jaxpr that holds the present value of each `jax.Ref` that it closes over."""
    jaxpr, constants = edit.parts(closed)
    is_ref = [isinstance(constant, jax.Ref) for constant in constants]
    if not any(is_ref):
        return closed
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects):
        raise ValueError(
            "The function writes to a jax.Ref, but it is evaluated many times at trial points, and "
            "must give the same value each time. Only read the Ref, and return the rest as aux."
        )
    values = [x[...] if flag else x for x, flag in zip(constants, is_ref, strict=True)]

    def reading(*args: Any) -> Any:
        own = [jax.new_ref(x) if flag else x for x, flag in zip(values, is_ref, strict=True)]
        return jax.core.eval_jaxpr(jaxpr, own, *args)

    return jax.make_jaxpr(reading)(*closed.in_avals)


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


def _effects(pure: Callable[..., Any]) -> set[str]:
    assert isinstance(pure, functools.partial)
    return {type(effect).__name__ for effect in pure.args[0].effects}


def must_stay_visible(pure: Callable[..., Any]) -> bool:
    """Return whether a hoisted function holds a `checkify.check`, or names an axis.

    `custom_vmap` and `custom_linear_solve` would hide those from the transformations around them.
    """
    return not _effects(pure).isdisjoint({"ErrorEffect", "NamedAxisEffect"})


def without_derivatives(
    function: Callable[[], T], wrap: Callable[[Any], Any] = lambda pure: pure
) -> T:
    """Return `function()`, which no derivative enters. `wrap` may change the hoisted function."""
    pure, constants = hoist(function)
    return wrap(pure)(jax.lax.stop_gradient(constants))


def show_to_checkify(function: Callable[[], Any]) -> None:
    """Trace a function whose result is not used, so that only `checkify` makes anything of it.

    Its automatic checks cannot reach into a function with a rule for `vmap`.
    """
    pure, constants = hoist(function)
    if _effects(pure) <= {_OWN_REF}:  # Any other would really happen.
        pure(jax.lax.stop_gradient(constants))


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
    if must_stay_visible(pure) or _OWN_REF in _effects(pure):  # Older JAX cannot lower that.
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
