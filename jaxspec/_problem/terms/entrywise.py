"""Recognising a projection that treats each entry by itself, which is the same in any units."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

_ENTRYWISE = {
    *("abs", "add", "clamp", "div", "max", "min", "mul", "neg", "sign", "sub"),
    *("and", "eq", "ge", "gt", "le", "lt", "ne", "not", "or", "select_n"),
    *("convert_element_type", "copy"),
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_MIXED = frozenset({-1})


def is_entrywise(prox: Callable[[Any, Any], Any], params: Any, step: Any) -> bool:
    """Return whether each entry of prox(params, step) depends on that entry of params alone."""
    jaxpr = jax.make_jaxpr(prox)(params, step).jaxpr
    own = [frozenset({leaf}) for leaf in range(len(jaxpr.invars) - 1)]
    found = _sources(jaxpr, [*own, _MIXED])
    return len(found) == len(own) and all(a <= b for a, b in zip(found, own, strict=True))


def _sources(jaxpr: Any, inputs: list[frozenset[int]]) -> list[frozenset[int]]:
    """Return the leaves that each output reads entry by entry, and −1 if it reads any otherwise."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: list[Any]) -> list[frozenset[int]]:
        nothing: frozenset[int] = frozenset()
        return [known.get(a, nothing) if isinstance(a, core.Var) else nothing for a in atoms]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        if name in _CALLS:
            results = _sources(equation.params[_CALLS[name]].jaxpr, operands)
        else:
            union = frozenset().union(*operands)
            results = [_MIXED if union and name not in _ENTRYWISE else union] * len(
                equation.outvars
            )
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
