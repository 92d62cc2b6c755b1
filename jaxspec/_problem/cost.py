"""A crude estimate of what an objective costs, from the sizes of the arrays in its trace.

It answers one question: are Hessian products, and a long memory, cheap beside a gradient? That
shapes the state and the program, so it cannot wait for the run. The unit is about a nanosecond.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
from jax.extend import core

MULTIPLY_ADD = 0.03  # one term of a matrix product
_READ, _CACHE = 0.08, 2**21  # one number of its operands, and four times that if they are so many
_START, _ENTRY = 20.0, 0.15  # of any other operation: starting it, and each number that it makes
# These are slower by a factor, but a block of Hessian products evaluates them only once.
_FUNCTIONS, _SLOWER = {"log", "log1p", "pow", "tanh", "sin", "cos", "lgamma", "digamma"}, 24
# These are slower by half of that, and a block repeats them for each vector.
_KERNELS = {
    "gather",
    "scatter-add",
    "fft",
    "cholesky",
    "lu",
    "triangular_solve",
    "eigh",
    "svd",
    "qr",
}
_KERNELS |= {"conv_general_dilated", "bcoo_dot_general"}
_CALLBACK = 1e5  # a guess. Finite differences take four of those for a product.
# These only rename or join arrays. So a cost is the same however the params are packed.
_FREE = {"reshape", "squeeze", "split", "concatenate", "broadcast_in_dim", "convert_element_type"}
_OPEN_LENGTH = 1000  # a guess, for an axis whose length an export leaves symbolic


class Cost(NamedTuple):
    """The costs of one gradient, and of one more vector in a block of Hessian products."""

    gradient: float
    column: float
    width: int  # the largest array that each vector of a block needs for itself
    shared: float  # what a block pays once, and separate products would each pay

    @property
    def shares_little(self) -> bool:
        """Whether a block saves under a tenth of what separate products would cost."""
        return self.shared < self.column / 10


def size(shape: Iterable[Any]) -> int:
    """Return how many numbers an array of this shape holds, or a guess if that is left open."""
    return math.prod(_OPEN_LENGTH if jax.export.is_symbolic_dim(n) else n for n in shape)


def primitives(jaxpr: Any) -> set[str]:
    """Return the names of a program's operations, nested ones included."""
    own = {equation.primitive.name for equation in jaxpr.eqns}
    return own.union(*map(primitives, core.subjaxprs(jaxpr)))


def _size(variable: Any) -> int:
    return size(getattr(variable.aval, "shape", ()))


def _operation(equation: Any, varying: list[bool]) -> Cost:
    name, output = equation.primitive.name, max(map(_size, equation.outvars), default=0)
    if name in _FREE:
        return Cost(0.0, 0.0, output, 0.0)
    if name in ("pure_callback", "io_callback"):
        return Cost(_CALLBACK, 4 * _CALLBACK, output, 0.0)
    if name == "dot_general":  # A block reads the data once, which is what makes products cheap.
        left, axes = equation.invars[0].aval.shape, equation.params["dimension_numbers"][0][0]
        reads = [_READ * n * (4 if n > _CACHE else 1) for n in map(_size, equation.invars)]
        own = sum(read for read, flag in zip(reads, varying, strict=True) if flag)
        shared = _START + sum(reads) - own
        own += MULTIPLY_ADD * output * size(left[axis] for axis in axes)
        return Cost(shared + own, sum(varying) * own, output, shared)
    work = _START + _ENTRY * output
    if name in _KERNELS:
        return Cost(_SLOWER / 2 * work, _SLOWER * work, output, 0.0)
    factor = _SLOWER if name in _FUNCTIONS else 1
    return Cost(factor * work, 1.5 * _ENTRY * output, output, _START)


def estimate(jaxpr: Any, varying: list[bool] | None = None) -> Cost:
    """Return the cost of a gradient's program. Only what depends on `varying` inputs counts."""
    if varying is None or len(varying) != len(jaxpr.invars):
        varying = [True] * len(jaxpr.invars)
    live = {variable for variable, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    gradient, column, width, shared = 0.0, 0.0, 1, 0.0
    for equation in jaxpr.eqns:
        flags = [isinstance(each, core.Var) and each in live for each in equation.invars]
        if not any(flags):
            continue
        live.update(equation.outvars)
        trips, inner = 1, core.jaxprs_in_params(equation.params)
        if equation.primitive.name == "scan":  # Its constants stay as they are, and the rest vary.
            trips, fixed = size([equation.params["length"]]), equation.params.get("num_consts", 0)
            flags = flags[:fixed] + [True] * (len(flags) - fixed)
        parts = [estimate(each, flags) for each in inner if equation.primitive.name not in _KERNELS]
        for part in parts or [_operation(equation, flags)]:
            gradient += trips * part.gradient
            column += trips * part.column
            shared += trips * part.shared
            width = max(width, part.width, *map(_size, equation.outvars))
    return Cost(gradient, column, width, shared)
