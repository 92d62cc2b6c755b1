"""optax's calling conventions, around a method that works on vectors."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax

from jaxspec import _checks
from jaxspec._linalg import lanes
from jaxspec._linalg.vector import Vector
from jaxspec._objective import masks, snapshot, static
from jaxspec._objective.masks import Masks
from jaxspec._objective.objective import Objective, check_options, split_output
from jaxspec._objective.products import Hvp
from jaxspec._objective.space import Params, Space
from jaxspec._solvers import stored
from jaxspec._solvers.adaptive import Adaptive
from jaxspec._step.problem import Problem
from jaxspec._tracing import capture, compiled, manual, scope

ValueFn = Callable[..., Any]


class Call(NamedTuple):
    """The arguments of one `update`, as vectors. What the caller left out is None."""

    problem: Problem
    x: Vector
    updates: Vector
    value: jax.Array | None
    gradient: Vector | None


class Method(Protocol):
    """A transformation of vectors, and its options."""

    def init(self, space: Space, x: Vector, like: Any = None) -> Any:
        """Return the first state, with the count of `like` and its sizes that are left open."""

    def update(self, call: Call, state: Any) -> tuple[Vector, Any]:
        """Return the new updates and state."""


def transformation(
    method: Method, value_fn: ValueFn | None, hvp: Hvp, chunk_size: int | None
) -> optax.GradientTransformationExtraArgs:
    """Return the method as an optax transformation, if the options that all share are valid."""
    default = _check_value_fn(value_fn)
    chunk_size = check_options(_no_objective, hvp, chunk_size)

    def init(params: Params) -> Any:
        # No schedule shapes the first state, and the cache must hold none.
        return _init(_map_schedules(lambda _: _no_schedule, method), *masks.split(params)[:2])

    def update(
        updates: Params,
        state: Any,
        params: Params = None,
        *,
        value: Any = None,
        grad: Params = None,
        value_fn: ValueFn | None = None,
        **extras: Any,
    ) -> tuple[Params, Any]:
        if params is None:
            raise ValueError(
                "`params` is missing, and curvature is measured there. "
                "Call tx.update(grads, opt_state, params, value_fn=loss)."
            )
        parts = masks.split(params)
        free, fixed = manual.vary_alike(parts.free, updates, state), parts.fixed
        if Space.of(free).size == 0:
            return updates, state
        value_fn = default if value_fn is None else _check_value_fn(value_fn)
        loss = _no_objective if value_fn is None else _loss(_bind("value_fn", value_fn, 1, extras))

        def fun(free: Params, fixed: Masks) -> jax.Array:
            return loss(parts.whole(free, fixed))

        product = hvp
        if callable(hvp):
            product = snapshot.free_product(_bind("hvp", hvp, 2, extras), parts)
        grad = None if grad is None else parts.free_part(grad)
        arrays = _Arrays(parts.free_part(updates), state, free, fixed, value, grad)
        if _checks.is_traced((arrays, extras)):
            product = scope.as_users(product) if callable(product) else product
            options = _map_schedules(scope.as_users, method)
            updates, state = scope.run_own(
                _update, options, scope.as_users(fun), product, arrays, chunk_size
            )
        else:
            count = jax.ShapeDtypeStruct((), jnp.int32)
            updates, state = compiled(_update)(
                _map_schedules(lambda schedule: capture(schedule, count), method),
                _no_objective if value_fn is None else capture(fun, free, fixed),
                capture(product, free, free, fixed) if callable(product) else product,
                # A weak type would come and go between steps, and compile again.
                jax.tree.map(_strong, arrays),
                chunk_size,
            )
        return masks.merge(updates, fixed, jnp.zeros_like), state

    return optax.GradientTransformationExtraArgs(init, update)


def around_masks(stage: optax.GradientTransformation) -> optax.GradientTransformation:
    """Return a stage of optax's that sees zeros for a boolean leaf, and leaves that leaf alone."""

    def init(params: Params) -> Any:
        params = static.without(params)
        return stage.init(masks.merge(params, masks.find(params), masks.zeros))

    def update(updates: Params, state: Any, params: Params = None) -> tuple[Params, Any]:
        updates, params = static.without(updates), static.without(params)
        fixed = masks.find(params)
        updates, state = stage.update(masks.merge(updates, fixed, masks.zeros), state, params)
        return masks.merge(updates, fixed, jnp.zeros_like), state

    return optax.GradientTransformation(init, update)


def _map_schedules(change: Callable[[Any], Any], method: Method) -> Method:
    return jax.tree.map(lambda x: change(x) if callable(x) else x, method, is_leaf=callable)


def _strong(leaf: Any) -> Any:
    weak = isinstance(leaf, float) or (isinstance(leaf, jax.Array) and leaf.weak_type)
    return jnp.asarray(leaf, jnp.result_type(leaf)) if weak else leaf


def _no_schedule(count: jax.Array) -> float:
    return 0.0


def check_schedule(name: str, option: Any, *, strict: bool = False) -> Any:
    """Return an option that is a non-negative number, or a function of the step count."""
    if not callable(option):
        return _checks.nonnegative(name, option, strict=strict)
    try:
        inspect.signature(option).bind(0)
    except TypeError:
        raise TypeError(
            f"`{name}` is a function, but not a schedule {name}(count): {option!r}. "
            "If it makes a schedule or a rule, call it."
        ) from None
    return option


def _check_value_fn(value_fn: Any) -> Any:
    if value_fn is not None and not callable(value_fn):
        raise TypeError(f"`value_fn` must be a function value_fn(params), got {value_fn!r}.")
    return value_fn


def _no_objective(params: Params, fixed: Masks = None) -> Any:
    raise TypeError(
        "`value_fn` is missing, and curvature comes from the loss itself. Call\n"
        "    tx.update(grads, opt_state, params, value_fn=lambda p: loss(p, batch))\n"
        "or, where `update` is called for you, give `value_fn=loss` when you build `tx`."
    )


def _bind(name: str, function: ValueFn, positional: int, extras: dict[str, Any]) -> ValueFn:
    """Return the function with those keywords of `update` that its signature names."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some built-in callables have none.
        return function
    keywords = {key: extra for key, extra in extras.items() if key in signature.parameters}
    try:
        signature.bind(*[None] * positional, **keywords)
    except TypeError as error:
        raise TypeError(
            f"`{name}` cannot be called: {error}. Pass its data to `update` by keyword, as in "
            "tx.update(grads, opt_state, params, value_fn=loss, batch=batch)."
        ) from None
    return lambda *args: function(*args, **keywords)


def _has_holes(params: Params) -> bool:
    def is_hole(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    return any(map(is_hole, jax.tree.leaves(params, is_leaf=is_hole)))


def _loss(value_fn: ValueFn) -> ValueFn:
    """Return the function with errors in the terms of `update`."""

    def loss(params: Params) -> jax.Array:
        try:
            output = value_fn(params)
        except Exception as error:
            if not _has_holes(params):
                raise
            raise ValueError(
                "`value_fn` failed on params with holes: optax.masked and optax.partition hide "
                "some leaves, but leave `value_fn` as it is. Optimise the trainable part alone, "
                "with value_fn=lambda trainable: loss({**frozen, **trainable})."
            ) from error
        if isinstance(output, tuple | list):
            raise TypeError(
                "`value_fn` must return the scalar loss alone, got a tuple. "
                "Write value_fn=lambda p: loss(p)[0]."
            )
        try:
            return split_output(output, has_aux=False)[0]
        except (TypeError, ValueError) as error:
            raise type(error)(str(error).replace("`fun`", "`value_fn`")) from None

    return loss


class _StandIn(NamedTuple):
    leaf: jax.Array


@compiled
def _init(method: Method, params: Params, fixed: Masks = None) -> Any:
    space = Space.of(params)
    if space.size:
        state = method.init(space, space.encode(params))
        if fixed is not None:
            state = stored.widen(state, method.init(*stored.encode(params, fixed), state))
        return manual.vary_alike(state, params)

    # optax.tree_map_params finds the params in a state by calling `init` on a tree with no leaves.
    def replace(node: Any) -> Any:
        if isinstance(node, Adaptive):
            # Its structure depends on the number of params, so one leaf stands for all of it.
            return node.log_size
        return params if isinstance(node, _StandIn) else node

    state = _init(method, _StandIn(jnp.zeros((), jnp.float32)))
    return jax.tree.map(replace, state, is_leaf=lambda x: isinstance(x, _StandIn | Adaptive))


def _check_state(method: Method, state: Any, params: Params, fixed: Masks) -> Any:
    """Return the state as JAX arrays if `init` could have made it."""
    space = Space.of(params)
    expected = jax.eval_shape(lambda: method.init(space, space.encode(params)))
    if type(state) is not type(expected):
        raise TypeError(
            f"`state` must be a {type(expected).__name__}, got {type(state).__name__}. "
            "The order of the arguments is update(grads, opt_state, params)."
        )
    state = jax.tree.map(jnp.asarray, state)
    expected = jax.eval_shape(lambda: method.init(*stored.encode(params, fixed), state))
    if len({_layout(state), _layout(expected)}) > 1:
        raise ValueError("`state` was made for other params, or with other options such as `rank`.")
    return state


def _layout(tree: Any) -> Any:
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _ascent(grad: Any, update: Any) -> Any:
    """Return `grad`, conjugated if that brings it closer to the update.

    optax takes conj(jax.grad) as `updates`, while callers pass `grad` either way round.
    """
    if not jnp.iscomplexobj(grad):
        return grad
    return jnp.where(jnp.sum(jnp.imag(grad) * jnp.imag(update)) < 0, jnp.conj(grad), grad)


class _Arrays(NamedTuple):
    """The arrays of one `update`, without the leaves that are held fixed."""

    updates: Params
    state: Any
    params: Params
    fixed: Masks
    value: Any
    grad: Params


def _update(
    method: Method, fun: ValueFn, hvp: Hvp, arrays: _Arrays, chunk_size: int | None
) -> tuple[Params, Any]:
    updates, state, params, fixed, value, grad = arrays
    given, space = _check_state(method, state, params, fixed), Space.of(params)
    state, x = manual.vary_alike(given, params), space.encode(params)
    updates, grad, value = manual.vary((updates, grad, value), manual.axes(params))
    if fixed is not None:
        blank = method.init(space, x, given)
        state, trained = stored.narrow(given, blank)
        # A basis that reached into the masks is no longer orthonormal without them.
        state = lanes.select(trained, blank, state)
    _checks.like_params(updates, params, "`updates` must have")
    if grad is not None:
        _checks.like_params(grad, params, "`grad` must have")
        grad = space.encode(jax.tree.map(_ascent, grad, updates))
    if value is not None:
        if jnp.size(value) != 1:
            raise ValueError(f"`value` must be the scalar loss, got shape {jnp.shape(value)}.")
        value = jnp.asarray(value, space.dtype).reshape(())
    problem = Problem(Objective(fun, space, (fixed,), hvp=hvp, chunk_size=chunk_size))
    call = Call(problem, x, space.encode(updates), value, grad)
    direction, state = method.update(call, state)
    state = state if fixed is None else stored.widen(state, given)
    return space.decode(direction), manual.vary_alike(state)
