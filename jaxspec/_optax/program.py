"""Functions that compare equal when they compute the same thing from their closed-over arrays.

A training loop makes a new `lambda` for each batch, or keeps one function and rebinds a variable
that it reads. Caching by identity would compile the first at every step, and give the second a
stale batch.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.linear_util import WrappedFun

from jaxspec._objective import cost


def _describe(item: Any) -> Hashable:
    if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
        constants = tuple(map(id, getattr(item, "consts", ())))
        return _describe_jaxpr(getattr(item, "jaxpr", item)), constants
    if isinstance(item, tuple | list):
        return tuple(map(_describe, item))
    if isinstance(item, WrappedFun):
        # A custom derivative is wrapped anew in every trace, so it is known by where it is defined.
        return item.debug_info.func_src_info
    try:
        hash(item)
    except TypeError:
        return id(item)
    return item


def _describe_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def names(variables: Any) -> Hashable:
        return tuple(
            (v.aval, np.asarray(v.val).tobytes())
            if isinstance(v, core.Literal)
            else (v.aval, numbers.setdefault(v, len(numbers)))
            for v in variables
        )

    def line(equation: Any) -> Hashable:
        # `out_trees` is a custom_vjp's bookkeeping, and new in every trace.
        params = [item for item in equation.params.items() if item[0] != "out_trees"]
        return (
            equation.primitive,
            names(equation.invars),
            names(equation.outvars),
            _describe(params),
        )

    inputs = names(jaxpr.constvars), names(jaxpr.invars)
    return inputs, tuple(map(line, jaxpr.eqns)), names(jaxpr.outvars)


class _Program:
    def __init__(self, pure: Callable[..., Any], traces: list[Any], treedef: Any) -> None:
        # The first trace's constants are passed to `pure`, so they are no part of the program.
        self.pure, self.key = pure, (_describe_jaxpr(traces[0]), _describe(traces[1:]), treedef)
        self.traces = traces  # The key names some of their parts by `id`, so they must stay alive.

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __call__(self, constants: list[Any], *args: Any) -> Any:
        return self.pure(constants, *args)


def capture(
    function: Callable[..., Any], *example: Any, differentiated: bool = False
) -> Callable[..., Any]:
    """Return the function as a pytree: its arrays are the leaves, and its program the structure.

    If it is a loss that will be `differentiated`, its custom derivatives have to agree too.
    """
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    jaxpr, treedef, constants = closed.jaxpr, jax.tree.structure(shapes), list(closed.consts)

    def pure(constants: list[Any], *args: Any) -> Any:
        run = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, constants))
        return jax.tree.unflatten(treedef, run(*jax.tree.leaves(args)))

    traces = [jaxpr]
    if differentiated and any(name.startswith("custom_") for name in cost.primitives(jaxpr)):
        traces.append(jax.make_jaxpr(jax.grad(pure, 1))(constants, *example))
    return jax.tree_util.Partial(_Program(pure, traces, treedef), constants)
