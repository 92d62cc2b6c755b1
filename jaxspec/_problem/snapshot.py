"""The user's objective and Hessian product as they are at one call."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._problem import parts
from jaxspec._problem.objective import split_output
from jaxspec._problem.parts import Fixed, Parts
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params
from jaxspec._tracing import capture, manual, split_data

T = TypeVar("T")


class Snapshot(NamedTuple):
    """Functions of the free params, as a pytree that holds none of the user's objects."""

    fun: Callable[..., Any]  # fun(free, fixed, data)
    hvp: Hvp  # a mode, or hvp(free, vector, fixed, data)
    free: Params
    data: list[Any]  # the arrays and floats in `args`, and then any in the functions themselves


def take(
    fun: Callable[..., Any],
    hvp: Hvp,
    params: Parts,
    args: tuple[Any, ...],
    has_aux: bool,
    keep_aux: Callable[[Any], Any] | None = None,
    split: Callable[[Any, bool], tuple[Any, Any]] = split_output,
) -> Snapshot:
    """Trace the functions. The new `fun` returns the loss, or `(loss, keep_aux(aux))`.

    `split` checks what the user's returns, and takes it apart into those two.
    """
    free, fixed = params.free, params.fixed
    if not any(leaf.size for leaf in jax.tree.leaves(free)):
        raise ValueError("`params` holds no numbers: every leaf is None or empty.")
    data, rebuild = split_data((args, fun, hvp))

    def loss(free: Params, fixed: Fixed, data: list[Any]) -> Any:
        args, fun, _ = rebuild(data)
        value, aux = split(fun(params.as_argument(free, fixed), *args), has_aux)
        return value if keep_aux is None else (value, keep_aux(aux))

    def product(free: Params, vector: Params, fixed: Fixed, data: list[Any]) -> Params:
        args, _, hvp = rebuild(data)
        return free_product(lambda *pair: hvp(*pair, *args), params)(free, vector, fixed)

    if manual.is_active():
        # JAX would add up the gradients of devices that have different losses but the same start.
        closed, shapes = jax.make_jaxpr(loss, return_shape=True)(free, fixed, data)
        values = closed.out_avals[: len(jax.tree.leaves(shapes[0] if keep_aux else shapes))]
        free = manual.vary(free, manual.axes(free).union(*map(manual.of_type, values)))
    return Snapshot(
        capture(loss, free, fixed, data),
        capture(product, free, free, fixed, data) if callable(hvp) else hvp,
        free,
        data,
    )


def free_product(hvp: Callable[[Params, Params], Params], given: Parts) -> Callable[..., Params]:
    """Return the user's Hessian product in the form that a snapshot holds."""

    def product(free: Params, vector: Params, fixed: Fixed) -> Params:
        params = given.as_argument(free, fixed)
        try:
            image = hvp(params, parts.merge(vector, fixed, parts.zeros))
        except TypeError:
            if fixed is None:
                raise
            # Arithmetic needs floats in a mask's place, but `jax.jvp` insists on float0.
            image = hvp(params, parts.merge(vector, fixed, _no_tangent))
        return given.free_part(image)

    return product


def _no_tangent(held: jax.Array) -> Any:
    is_float = jnp.issubdtype(held.dtype, jnp.inexact)
    return jnp.zeros_like(held) if is_float else np.zeros(held.shape, jax.dtypes.float0)


def map_schedules(change: Callable[[Any], Any], options: T) -> T:
    """Return a method with each schedule among its options changed."""
    return jax.tree.map(lambda x: change(x) if callable(x) else x, options, is_leaf=callable)


def of_schedules(options: T) -> T:
    """Return a method with its schedules as they are now."""
    count = jax.ShapeDtypeStruct((), jnp.int32)
    return map_schedules(lambda schedule: capture(schedule, count), options)
