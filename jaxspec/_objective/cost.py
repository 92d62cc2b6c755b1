"""What an objective costs, estimated from its traced program.

The unit is a nanosecond on a small CPU, but only ratios are used. Nothing is timed, so the choices
made from these estimates are the same on every run and machine.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend import core

READ = 0.6  # one number of a matrix that streams from memory
MULTIPLY_ADD = 0.07  # one term of a matrix-matrix product
_ELEMENT = 0.3  # one entry of any other operation
_OPERATION = 100.0  # starting an operation
_LOOP_TRIPS = 10  # a guess, for loops of unknown length


class Cost(NamedTuple):
    """The costs of one gradient, and of one more vector in a block Hessian product."""

    gradient: float
    column: float
    width: int  # the largest array that each vector of a block needs for itself
    shared: float  # the part of a gradient's cost that a whole block pays only once


def _subprograms(equation: Any) -> Iterator[Any]:
    for param in equation.params.values():
        for item in param if isinstance(param, tuple | list) else (param,):
            if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
                yield getattr(item, "jaxpr", item)


def primitives(jaxpr: Any) -> Iterator[str]:
    """Yield the name of each operation, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in _subprograms(equation):
            yield from primitives(inner)


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _operation(equation: Any) -> Cost:
    inputs = [_size(variable) for variable in equation.invars]
    output = max(map(_size, equation.outvars), default=0)
    name = equation.primitive.name
    if name == "dot_general":
        shape = equation.invars[0].aval.shape
        depth = math.prod(shape[axis] for axis in equation.params["dimension_numbers"][0][0])
        arithmetic = MULTIPLY_ADD * output * depth
    elif name == "conv_general_dilated":
        features = equation.invars[1].aval.shape[equation.params["dimension_numbers"].rhs_spec[0]]
        arithmetic = MULTIPLY_ADD * output * inputs[1] / max(features, 1)
    elif name == "bcoo_dot_general":
        # Each stored entry meets a whole row of the dense operand, through a gather and a scatter.
        output = inputs[0] * math.prod(equation.invars[2].aval.shape[1:])
        arithmetic = 4 * READ * output
    else:
        entries = _ELEMENT * max([output, *inputs])
        return Cost(_OPERATION + entries, entries / 2, output, _OPERATION)
    shared = _OPERATION + READ * sum(inputs)
    return Cost(shared + arithmetic, arithmetic, output, shared)


def estimate(jaxpr: Any, varying: list[bool] | None = None) -> Cost:
    """Return the cost of a gradient's program. Only what depends on `varying` inputs counts."""
    if varying is None or len(varying) != len(jaxpr.invars):
        varying = [True] * len(jaxpr.invars)
    live = {variable for variable, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    gradient, column, width, shared = 0.0, 0.0, 1, 0.0
    for equation in jaxpr.eqns:
        flags = [isinstance(v, core.Var) and v in live for v in equation.invars]
        if not any(flags):
            continue
        live.update(equation.outvars)
        trips = {"while": _LOOP_TRIPS, "scan": equation.params.get("length")}.get(
            equation.primitive.name
        )
        parts = [estimate(inner, None if trips else flags) for inner in _subprograms(equation)]
        if not parts or equation.primitive.name.startswith(("scatter", "reduce")):
            parts = [_operation(equation)]
        for part in parts:
            gradient += (trips or 1) * part.gradient
            column += (trips or 1) * part.column
            shared += (trips or 1) * part.shared
            width = max(width, part.width, *map(_size, equation.outvars if trips else ()))
    return Cost(gradient, column, width, shared)
