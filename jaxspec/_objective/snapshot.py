"""The user's objective and Hessian product as they are at one call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspec._objective import masks
from jaxspec._objective.masks import Masks
from jaxspec._objective.objective import split_output
from jaxspec._objective.products import Hvp
from jaxspec._objective.space import Params
from jaxspec._tracing import capture, split_data


class Snapshot(NamedTuple):
    """Functions of the free params, as a pytree that holds none of the user's objects."""

    fun: Callable[..., Any]  # fun(free, masks, data)
    hvp: Hvp  # a mode, or hvp(free, vector, masks, data)
    masks: Masks
    data: list[Any]  # the arrays and floats in `args`, and then any in the functions themselves

    @property
    def args(self) -> tuple[Masks, list[Any]]:
        """The functions' last arguments."""
        return self.masks, self.data


def take(
    fun: Callable[..., Any],
    hvp: Hvp,
    free: Params,
    fixed: Masks,
    args: tuple[Any, ...],
    has_aux: bool,
    keep_aux: Callable[[Any], Any] | None = None,
) -> Snapshot:
    """Trace the functions. The new `fun` returns the loss, or `(loss, keep_aux(aux))`."""
    if not any(leaf.size for leaf in jax.tree.leaves(free)):
        raise ValueError("`params` holds no numbers: every leaf is None or empty.")
    data, rebuild = split_data((args, fun, hvp))

    def loss(free: Params, fixed: Masks, data: list[Any]) -> Any:
        args, fun, _ = rebuild(data)
        value, aux = split_output(fun(masks.merge(free, fixed), *args), has_aux)
        return value if keep_aux is None else (value, keep_aux(aux))

    def product(free: Params, vector: Params, fixed: Masks, data: list[Any]) -> Params:
        args, _, hvp = rebuild(data)
        return free_product(lambda *pair: hvp(*pair, *args))(free, vector, fixed)

    return Snapshot(
        capture(loss, free, fixed, data),
        capture(product, free, free, fixed, data) if callable(hvp) else hvp,
        fixed,
        data,
    )


def free_product(hvp: Callable[[Params, Params], Params]) -> Callable[..., Params]:
    """Return the user's Hessian product as a function of the free params, a vector and masks."""

    def product(free: Params, vector: Params, fixed: Masks) -> Params:
        params = masks.merge(free, fixed)
        try:
            image = hvp(params, masks.merge(vector, fixed, masks.zeros))
        except TypeError:
            if fixed is None:
                raise
            # Arithmetic needs floats in a mask's place, but `jax.jvp` insists on float0.
            image = hvp(params, masks.merge(vector, fixed, _no_tangent))
        return masks.drop(image, fixed)

    return product


def _no_tangent(mask: jax.Array) -> np.ndarray:
    return np.zeros(mask.shape, jax.dtypes.float0)
