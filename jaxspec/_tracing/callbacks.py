"""Host callbacks in a compiled program: which are the same, and how the program reaches them."""

import functools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._tracing import bits


def identity(callback: Any) -> Hashable:
    """Return what two live callbacks share only if they run the same code on the same objects."""
    if isinstance(callback, types.FunctionType):
        defaults = *(callback.__defaults__ or ()), *(callback.__kwdefaults__ or {}).values()
        parts = callback.__code__, callback.__globals__, *(callback.__closure__ or ()), *defaults
        return tuple(map(id, parts))
    if isinstance(callback, types.MethodType):
        return identity(callback.__func__), id(callback.__self__)
    if isinstance(callback, _wrapper()):
        return identity(callback.callback_func), callback.in_tree
    return id(callback)


@functools.cache
def _wrapper() -> Any:
    """Return the class in which JAX wraps a callback anew at each use."""
    closed = jax.make_jaxpr(lambda: jax.pure_callback(int, jax.ShapeDtypeStruct((), bool)))()
    kind = type(closed.eqns[0].params["callback"])
    return kind if [*getattr(kind, "__annotations__", ())] == ["callback_func", "in_tree"] else ()


class Relay:
    """Lets a compiled program call the callbacks of the current call, and hold none of its own."""

    def __init__(self) -> None:
        self.current: Sequence[Any] = ()
        self.is_complete = True  # False if a rule makes a new callback each time that it runs

    def stand_in(self, callback: Any) -> Callable[..., Any]:
        """Return what to call in place of one of the current callbacks."""
        known = list(map(identity, self.current))
        if identity(callback) not in known:
            self.is_complete = False
            return callback
        return functools.partial(self._call, known.index(identity(callback)))

    def _call(self, index: int, *args: Any, **kwargs: Any) -> Any:
        return self.current[index](*args, **kwargs)


def in_any_thread(equation: Any) -> Any:
    """Return a `pure_callback` equation that keeps its 64-bit numbers where that mode is off."""
    inputs, outputs = ([v.aval for v in each] for each in (equation.invars, equation.outvars))
    if not any(bits.is_wide(aval.dtype) for aval in inputs + outputs):
        return equation
    callback, sharding = equation.params["callback"], equation.params["sharding"]

    def on_host(*sent: Any) -> list[Any]:
        with jax.enable_x64(True):
            arrays = map(bits.decode, sent, [aval.dtype for aval in inputs])
            answers = list(map(np.asarray, callback(*map(jax.device_put, arrays))))
        found, wanted = ([(x.shape, x.dtype) for x in each] for each in (answers, outputs))
        if found != wanted:
            raise TypeError(f"A callback returned the shapes and dtypes {found}, not {wanted}.")
        return list(map(bits.encode_on_host, answers))

    def call(*arrays: Any) -> list[Any]:
        like = jax.eval_shape(lambda: [bits.encode(jnp.zeros(a.shape, a.dtype)) for a in outputs])
        sent = jax.pure_callback(on_host, like, *map(bits.encode, arrays), sharding=sharding)
        return list(map(bits.decode_on_device, sent, [aval.dtype for aval in outputs]))

    (new,) = jax.make_jaxpr(jax.jit(call))(*inputs).eqns
    return new.replace(invars=equation.invars, outvars=equation.outvars)
