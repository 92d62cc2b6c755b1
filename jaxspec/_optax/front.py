"""optax's calling conventions, around a method that works on vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxspec import _checks
from jaxspec._optax import arguments, core
from jaxspec._optax.arguments import ValueFn
from jaxspec._optax.core import Method
from jaxspec._problem import parts, snapshot
from jaxspec._problem.objective import check_options
from jaxspec._problem.parts import Fixed
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params, Space
from jaxspec._tracing import capture, compiled, manual, scope

_compiled_update = compiled(core.update)


def transformation(
    method: Method, value_fn: ValueFn | None, hvp: Hvp, chunk_size: int | None
) -> optax.GradientTransformationExtraArgs:
    """Return the method as an optax transformation, if the options that all share are valid."""
    default = arguments.check_value_fn(value_fn)
    chunk_size = check_options(arguments.no_objective, hvp, chunk_size)

    def init(params: Params) -> Any:
        # No schedule shapes the first state, and the cache must hold none.
        free, fixed, *_ = parts.split(params, as_model=False)
        return core.init(snapshot.map_schedules(lambda _: _no_schedule, method), free, fixed)

    def update(
        updates: Params,
        state: Any,
        params: Params = None,
        *,
        value: Any = None,
        grad: Params = None,
        value_fn: ValueFn | None = None,
        _incoming: Params = None,  # the updates before a stage of our own
        **extras: Any,
    ) -> tuple[Params, Any]:
        if params is None:
            raise ValueError(
                "`params` is missing, and curvature is measured there. "
                "Call tx.update(grads, opt_state, params, value_fn=loss)."
            )
        # What an optimizer trains is the user's choice, as with `wrt` in nnx.
        given = parts.split(params, as_model=False)
        free, fixed = manual.vary_alike(given.free, updates, state), given.fixed
        if Space.of(free).size == 0:
            return updates, state
        value_fn = default if value_fn is None else arguments.check_value_fn(value_fn)
        loss = (
            arguments.no_objective
            if value_fn is None
            else arguments.as_loss(arguments.bind("value_fn", value_fn, 1, extras))
        )

        def fun(free: Params, fixed: Fixed) -> jax.Array:
            return loss(given.as_argument(free, fixed))

        product = hvp
        if callable(hvp):
            product = arguments.bind("hvp", hvp, 2, extras, or_all=True)
            product = snapshot.free_product(product, given)
        if arguments.has_holes(params):  # They are those of the whole tree.
            value = grad = None
        incoming = updates if _incoming is None else _incoming
        incoming = None if _is_same(incoming, grad) else given.free_part(incoming)
        grad = None if grad is None else given.free_part(grad)
        arrays = core.Arrays(given.free_part(updates), state, free, fixed, value, grad, incoming)
        if _checks.is_traced((arrays, extras)):  # The user's own `jit` compiles it.
            product = scope.as_users(product) if callable(product) else product
            options = snapshot.map_schedules(scope.as_users, method)
            new, state = scope.run_own(
                core.update, options, scope.as_users(fun), product, arrays, chunk_size
            )
        else:
            new, state = _compiled_update(
                snapshot.of_schedules(method),
                arguments.no_objective if value_fn is None else capture(fun, free, fixed),
                capture(product, free, free, fixed) if callable(product) else product,
                # A weak type would come and go between steps, and compile again.
                jax.tree.map(_strong, arrays),
                chunk_size,
            )
        return typed_like(parts.merge(new, fixed, jnp.zeros_like), updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def typed_like(new: Params, old: Params) -> Params:
    """Return new updates in the dtypes of the old, as `optax.apply_if_finite` needs them."""

    def cast(new: Any, old: Any) -> Any:
        is_typed = isinstance(old, jax.Array) and not jax.typeof(old).weak_type
        if new is None or not is_typed or not jnp.issubdtype(old.dtype, jnp.inexact):
            return new
        return new.astype(old.dtype) if jnp.iscomplexobj(new) == jnp.iscomplexobj(old) else new

    return jax.tree.map(cast, new, old, is_leaf=parts.is_none)


def _is_same(first: Params, second: Params) -> bool:
    """Return whether two trees hold the very same arrays."""
    return [*map(id, jax.tree.leaves(first))] == [*map(id, jax.tree.leaves(second))]


def _strong(leaf: Any) -> Any:
    weak = isinstance(leaf, float) or (isinstance(leaf, jax.Array) and leaf.weak_type)
    return jnp.asarray(leaf, jnp.result_type(leaf)) if weak else leaf


def _no_schedule(count: jax.Array) -> float:
    return 0.0
