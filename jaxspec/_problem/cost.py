"""What an objective costs, estimated from its traced program.

The unit is a nanosecond on a small CPU, but only ratios are used. Nothing is timed, so the choices
made from these estimates are the same on every run and machine.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend import core

MULTIPLY_ADD = 0.03  # one term of a matrix-matrix product
_CACHED_READ, _STREAMED_READ = 0.08, 0.3  # one number of a matrix
_CACHE = 2**21  # numbers
_ELEMENT = 0.12  # one entry of arithmetic, which fuses with its neighbours
_TANGENT = 1.5  # the derivative of such work, as a multiple of it
_INDEXED = 0.8  # one entry of a gather or a scatter
_FACTOR_TERM = 0.15  # one term of a factorization or a triangular solve
_FFT_STEP = 0.25  # one of the N log₂ N steps of an FFT or a sort
_OPERATION = 20.0  # starting an operation
_LIBRARY_CALL = 500.0  # starting a factorization, which a block does once for each vector
_CALLBACK = 1e5  # a guess, for a call to the host
_SMALL_LOOP = 32  # numbers that one trip computes
_LOOP_TRIPS = 10  # a guess, for loops of unknown length
_OPEN_LENGTH = 1000  # a guess, for an axis whose length an export leaves symbolic

# One entry of a function that a Hessian product evaluates once, whatever the number of vectors.
_FUNCTIONS = {
    name: price
    for price, names in {
        0.6: "sqrt rsqrt",
        1.5: "exp exp2 expm1 tanh logistic erf erfc",
        4.0: "log log1p pow cbrt sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh",
        15.0: "lgamma digamma polygamma igamma igammac erf_inv bessel_i0e bessel_i1e zeta",
    }.items()
    for name in names.split()
}
# The terms of a factorization of an m × n matrix, as a multiple of m · n · min(m, n).
_FACTORIZATIONS = {"cholesky": 0.2, "lu": 0.4, "qr": 1.5, "eigh": 4, "svd": 8, "eig": 15}
# These only rename or join arrays. So a cost is the same however the params are packed.
_FREE = {"reshape", "squeeze", "split", "concatenate", "broadcast_in_dim", "convert_element_type"}


class Cost(NamedTuple):
    """The costs of one gradient, and of one more vector in a block Hessian product."""

    gradient: float
    column: float
    width: int  # the largest array that each vector of a block needs for itself
    shared: float  # what a block pays once, and separate products would each pay

    @property
    def shares_little(self) -> bool:
        """Whether a block saves under a tenth of what separate products would cost."""
        return self.shared < self.column / 10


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


def size(shape: Iterable[Any]) -> int:
    """Return how many numbers an array of this shape holds, or a guess if that is left open."""
    return math.prod(_OPEN_LENGTH if jax.export.is_symbolic_dim(n) else n for n in shape)


def _size(variable: Any) -> int:
    return size(getattr(variable.aval, "shape", ()))


def _product(equation: Any, varying: list[bool]) -> Cost:
    """Price a bilinear operation. A block reads an operand that stays fixed only once."""
    (left, right), name = equation.invars[:2], equation.primitive.name
    output = _size(equation.outvars[0])
    if name == "dot_general":
        axes = equation.params["dimension_numbers"][0][0]
        arithmetic = MULTIPLY_ADD * output * size(left.aval.shape[axis] for axis in axes)
    elif name == "conv_general_dilated":
        features = size([right.aval.shape[equation.params["dimension_numbers"].rhs_spec[0]]])
        arithmetic = 4 * MULTIPLY_ADD * output * _size(right) / max(features, 1)
    else:
        # Each stored entry meets a whole row of the dense operand, through a gather and a scatter.
        output = _size(left) * size(equation.invars[2].aval.shape[1:])
        arithmetic = 2 * _INDEXED * output
    reads = [
        count * (_CACHED_READ if count <= _CACHE else _STREAMED_READ)
        for count in map(_size, equation.invars)
    ]
    own = sum(read for read, flag in zip(reads, varying, strict=True) if flag)
    shared = _OPERATION + sum(reads) - own
    return Cost(shared + own + arithmetic, sum(varying) * (own + arithmetic), output, shared)


def _operation(equation: Any, varying: list[bool]) -> Cost:
    name, inputs = equation.primitive.name, [_size(variable) for variable in equation.invars]
    output = max(map(_size, equation.outvars), default=0)
    if name in _FREE:
        return Cost(0.0, 0.0, output, 0.0)
    if name in ("dot_general", "conv_general_dilated", "bcoo_dot_general"):
        return _product(equation, varying)
    if name in ("pure_callback", "io_callback"):
        # Finite differences take at least four gradients for a product.
        return Cost(_CALLBACK, 4 * _CALLBACK, output, 0.0)
    if name in _FACTORIZATIONS or name == "triangular_solve":
        side = min(size([n]) for n in equation.invars[0].aval.shape[-2:])
        terms = side * (
            _FACTORIZATIONS[name] * inputs[0] if name in _FACTORIZATIONS else output / 2
        )
        work = _LIBRARY_CALL + _FACTOR_TERM * terms
        return Cost(work, 2 * work, output, 0.0)
    if name == "gather" or name.startswith("scatter"):
        work = _INDEXED * (output if name == "gather" else inputs[2])
    elif name in ("slice", "dynamic_slice", "dynamic_update_slice"):
        work = _ELEMENT * (inputs[1] if name == "dynamic_update_slice" else output)
    elif name in ("fft", "sort"):
        work = _FFT_STEP * max(output, *inputs) * math.log2(1 + output)
    else:
        work = _ELEMENT * max([output, *inputs])
    return Cost(
        _OPERATION + work + _FUNCTIONS.get(name, 0) * output, _TANGENT * work, output, _OPERATION
    )


def _is_small(loop: Any) -> bool:
    """Return whether XLA makes one kernel of a loop, which then has next to no overhead."""
    equations = [equation for body in _subprograms(loop) for equation in body.eqns]
    simple = not any(
        any(_subprograms(each)) or each.primitive.name == "dot_general" for each in equations
    )
    return (
        simple and sum(_size(each.outvars[0]) for each in equations if each.outvars) <= _SMALL_LOOP
    )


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
        length = size([equation.params["length"]]) if equation.primitive.name == "scan" else None
        trips = _LOOP_TRIPS if equation.primitive.name == "while" else length
        if trips:
            # What a loop carries may come to vary, but a scan's constants stay as they are.
            fixed = equation.params.get("num_consts", 0)
            flags = flags[:fixed] + [True] * (len(flags) - fixed)
        parts = [estimate(inner, flags) for inner in _subprograms(equation)]
        if not parts or equation.primitive.name.startswith(("scatter", "reduce")):
            parts = [_operation(equation, flags)]
        if trips and _is_small(equation):
            works = [part.gradient / _OPERATION for part in parts]
            parts = [Cost(work, _TANGENT * work, 1, 0.0) for work in works]
        for part in parts:
            gradient += (trips or 1) * part.gradient
            column += (trips or 1) * part.column
            shared += (trips or 1) * part.shared
            width = max(width, part.width, *map(_size, equation.outvars if trips else ()))
    return Cost(gradient, column, width, shared)
