"""The composite term ψ, and how it acts on vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec import _checks
from jaxspec._linalg import vector
from jaxspec._linalg.vector import Vector
from jaxspec._problem.parts import Fixed, Parts
from jaxspec._problem.space import Params, Space
from jaxspec._problem.terms.entrywise import is_entrywise
from jaxspec._problem.terms.operators import is_number, per_entry
from jaxspec._problem.terms.separable import ElasticNet, Separable
from jaxspec._tracing import capture, manual, split_data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """A closed convex term ψ of the objective f + ψ, as the functions of `jaxspec.prox` return.

    It is a pytree, so it can be passed through `jit` and batched with `vmap`.
    """

    _args: tuple[Any, ...]
    _prox: Callable[..., Params] = dataclasses.field(metadata={"static": True})
    _value: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    # Whether `_prox` also takes a step for each entry, as a pytree like the params.
    _takes_steps: bool = dataclasses.field(default=False, metadata={"static": True})
    # The `Separable` whose fields are `_args`, if there is one.
    _separable: Any = dataclasses.field(default=None, metadata={"static": True})


class Proximal(NamedTuple):
    """ψ as functions of vectors."""

    prox: Callable[[Vector, Any], Vector]  # argmin_y  ψ(y) + ½ Σ (y_i − z_i)² / step_i
    value: Callable[[Vector], jax.Array]  # on its domain
    takes_steps: bool  # whether the step may be a vector, and not only a number
    separable: Separable | None = None  # the same term, if a step under it needs no dual

    def project(self, x: Vector) -> Vector:
        """Return the nearest point of the domain: the prox, as its step goes to zero."""
        dtype = jax.tree.leaves(x)[0].dtype
        return self.prox(x, jnp.asarray(jnp.finfo(dtype).tiny, dtype))

    def scaled(self, weight: jax.Array) -> "Proximal":
        """Return weight · ψ, which has the same domain even if the weight is zero."""
        tiny = jnp.finfo(weight.dtype).tiny

        def prox(z: Vector, step: Any) -> Vector:
            return self.prox(z, jax.tree.map(lambda t: jnp.maximum(weight * t, tiny), step))

        separable = self.separable
        if isinstance(separable, ElasticNet):
            separable = vector.scale(weight, separable)
        return Proximal(prox, lambda x: weight * self.value(x), self.takes_steps, separable)

    def subgradient(self, x: Vector) -> Vector:
        """Return some subgradient. A norm has the derivative NaN at zero, where 0 is one."""
        return jax.tree.map(lambda s: jnp.where(jnp.isnan(s), 0, s), jax.grad(self.value)(x))


def check(prox: Any) -> Term | None:
    """Return the `prox` option if it is valid."""
    if prox is not None and not isinstance(prox, Term):
        raise TypeError(
            f"`prox` must come from jaxspec.prox, such as jaxspec.prox.l1(0.1), got {prox!r}. "
            "Wrap your own operator in jaxspec.prox.custom."
        )
    return prox


def _check_dtypes(space: Space) -> None:
    """Refuse params that a prox cannot keep feasible."""
    if space.eps > jnp.finfo(space.dtype).eps:
        dtypes = sorted({leaf.dtype.name for leaf in space.leaves})
        raise TypeError(
            f"`prox` needs params that are all float32 or all float64, got {dtypes}: rounding a "
            "leaf could carry it out of the constraint set. Cast the params first."
        )


def bind(term: Term, space: Space) -> Proximal:
    """Return the term as functions of the space's vectors."""
    _check_dtypes(space)

    def on_params(params: Params, step: Any) -> Params:
        moved = term._prox(params, step, *term._args)
        _checks.like_params(moved, params, "`prox` must keep")
        return moved

    def prox(z: Vector, step: Any) -> Vector:
        if not is_number(step):
            # A projection of the user's own gets here only if it ignores the step.
            step = space.decode(step) if term._takes_steps else jnp.ones((), space.dtype)
        return space.encode(on_params(space.decode(z), step))

    def value(x: Vector) -> jax.Array:
        return jnp.asarray(term._value(space.decode(x), *term._args), space.dtype).reshape(())

    # The two parts of a complex number would get steps of their own, and its size couples them.
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in space.leaves):
        return Proximal(prox, value, False)
    if term._separable is not None:
        like = space.treedef.unflatten(space.leaves)
        fields = zip(term._separable._fields, term._args, strict=True)
        vectors = (space.encode(per_entry(name, option, like)) for name, option in fields)
        separable = term._separable(*vectors)
        if space.packed:  # On the one vector, the count of leaves costs nothing.
            return Proximal(
                lambda z, step: term._prox(z, step, *separable),
                lambda x: jnp.asarray(term._value(x, *separable), space.dtype).reshape(()),
                True,
                separable,
            )
        return Proximal(prox, value, True, separable)
    example = space.treedef.unflatten(space.leaves), jax.ShapeDtypeStruct((), space.dtype)
    return Proximal(prox, value, term._takes_steps or is_entrywise(on_params, *example))


def snapshot(own: Term, params: Parts) -> Term:
    """Return a term of the free params, with any functions of the user's as they are now."""
    # Only a built-in term takes steps, and that reads nothing but its arguments.
    if own._takes_steps:
        return own
    free, fixed = params.free, params.fixed
    space = Space.of(free)
    _check_dtypes(space)  # On others, the functions would fail less clearly.
    data, rebuild = split_data(own._args)

    def prox(free: Params, step: jax.Array, fixed: Fixed, data: list[Any]) -> Params:
        return params.free_part(own._prox(params.as_argument(free, fixed), step, *rebuild(data)))

    def value(free: Params, fixed: Fixed, data: list[Any]) -> Any:
        return own._value(params.as_argument(free, fixed), *rebuild(data))

    step = manual.vary_alike(np.ones((), space.dtype), free)
    functions = capture(prox, free, step, fixed, data), capture(value, free, fixed, data)
    return dataclasses.replace(
        own, _args=(*functions, fixed, data), _prox=_captured_prox, _value=_captured_value
    )


def _captured_prox(free: Params, step: jax.Array, prox: Any, value: Any, *args: Any) -> Params:
    return prox(free, manual.vary_alike(step, free), *args)


def _captured_value(free: Params, prox: Any, value: Any, *args: Any) -> Any:
    return value(free, *args)
