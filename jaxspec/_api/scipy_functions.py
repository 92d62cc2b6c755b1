"""SciPy's `fun` and `jac` as one function: traced if it is plainly JAX's, and else on the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec import _checks
from jaxspec._api.host import HostFunction, in_shape
from jaxspec._problem.objective import split_output
from jaxspec._problem.products import refusal
from jaxspec._tracing import as_new, bits, capture, wide

Function = Callable[[Any], Any]


class UserFunctions:
    """The two, with their `args` bound as they are.

    Attributes:
        host: What calls them on NumPy vectors, if `for_jax` found that necessary.
        num_calls: How often `fun` has run on NumPy vectors, apart from that.
    """

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...], *, is_scalar: bool) -> None:
        # For jac=True, SciPy wraps the function in a cache that compares NumPy arrays.
        if type(fun).__name__ == "MemoizeJac":
            fun, jac = fun.fun, True
        self._given, self._args, self.num_calls = (fun, jac), args, 0
        self._is_scalar = is_scalar
        self.host: HostFunction | None = None

    def for_jax(self, x0: np.ndarray, sides: list[np.ndarray], examine: wide.Examine) -> Function:
        """Return the function, with the user's derivative as its own. x0 is within the sides."""
        if (traced := self._traced(x0, examine)) is not None:
            return traced if self._is_scalar else lambda x: jnp.ravel(jnp.asarray(traced(x)))
        shape = () if self._is_scalar else (np.size(self._on_numpy(x0, False)[0]),)
        self.host = HostFunction(self._on_numpy, sides[0], sides[1], shape)
        return self.host.for_jax()

    def _on_numpy(self, x: np.ndarray, with_slope: bool) -> tuple[Any, Any]:
        (fun, jac), args = self._given, self._args
        if jac is True:
            return fun(x, *args)
        return fun(x.copy(), *args), jac(x, *args) if with_slope and callable(jac) else None

    def _traced(self, x0: np.ndarray, examine: wide.Examine) -> Function | None:
        with_slope = functools.partial(_with_slope, self._is_scalar)
        fun, jac = (self._bound(each) if callable(each) else each for each in self._given)
        if not self._is_of_jax(fun, x0, examine):
            return None
        if jac is True:
            both = fun
            return functools.partial(with_slope, lambda x: both(x)[0], lambda x: both(x)[1])
        if not callable(jac):
            return fun
        if _traces(jac, x0, examine):
            return functools.partial(with_slope, fun, jac)
        slope = jax.grad(lambda x: jnp.sum(jnp.asarray(fun(x))))
        return fun if refusal(slope, x0) is None else None

    def _bound(self, function: Any) -> Function:
        # A `jit` would keep its trace, and with it the conversions that `wide` has to let go.
        if isinstance(function, jax.stages.Wrapped) and bits.is_scoped():
            function = getattr(function, "__wrapped__", function)
            return lambda x: function(jnp.asarray(x), *map(_on_device, self._args))
        return lambda x: function(x, *map(as_new, self._args))

    def _is_of_jax(self, fun: Function, x0: np.ndarray, examine: wide.Examine) -> bool:
        """Return whether it makes a JAX array of a NumPy vector, and leaves that vector alone."""
        x, made = x0.copy(), []
        try:
            examine(lambda: made.append(_checks.is_traced(fun(x))))
        except (AttributeError, TypeError, jax.errors.JAXIndexError):
            # It may need `x.at`, or index x by a traced number. Or it wants a number of JAX.
            return _traces(fun, x0, examine)
        self.num_calls += not made[-1]
        return made[-1] and np.array_equal(x, x0, equal_nan=True) and _traces(fun, x0, examine)


def _on_device(arg: Any) -> Any:
    return jnp.asarray(as_new(arg)) if isinstance(arg, np.ndarray) else arg


def _traces(function: Function, x0: np.ndarray, examine: wide.Examine) -> bool:
    def traced() -> Any:
        # NumPy code may catch the tracer's error, and return a penalty that would be taken for f.
        if not _checks.is_traced(output := function(jax.device_put(x0.copy()))):
            raise TypeError("The result does not depend on the input.")
        return output

    try:
        examine(traced)
    except wide.RoundedDataError:
        raise
    except Exception:
        return False
    return True


def _with_slope(is_scalar: bool, fun: Function, jac: Function, x: jax.Array) -> jax.Array:
    # Their arrays become inputs of the rule, so that other data need no other program.
    functions = [capture(function, x) for function in (fun, jac)]
    run_fun, run_jac = (function.program.run for function in functions)

    @jax.custom_jvp
    def value(x: jax.Array, constants: list[Any]) -> jax.Array:
        output = run_fun(constants[0], x)
        return split_output(output, has_aux=False)[0] if is_scalar else jnp.asarray(output).ravel()

    @value.defjvp
    def slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        x, constants = primals
        rows, output = jnp.asarray(run_jac(constants[1], x)), value(*primals)
        rows = in_shape(rows, output.shape + x.shape)
        change = jnp.sum(rows * jnp.broadcast_to(tangents[0], rows.shape), axis=-1)
        return output, change.astype(output.dtype)

    return value(x, [function.constants for function in functions])
