"""optax's calling conventions, around a method that works on vectors."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax

from jaxspec import _checks
from jaxspec._linalg.vector import Vector
from jaxspec._objective.objective import Objective, check_options, split_output
from jaxspec._objective.products import Hvp
from jaxspec._objective.space import Params, Space, as_params
from jaxspec._optax.program import capture
from jaxspec._step.problem import Problem
from jaxspec._tracing import compiled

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

    def init(self, space: Space, x: Vector) -> Any:
        """Return the first state."""

    def update(self, call: Call, state: Any) -> tuple[Vector, Any]:
        """Return the new updates and state."""


def transformation(
    method: Method, value_fn: ValueFn | None, hvp: Hvp, chunk_size: int | None
) -> optax.GradientTransformationExtraArgs:
    """Return the method as an optax transformation, if the options that all share are valid."""
    default = _check_value_fn(value_fn)
    chunk_size = check_options(_no_objective, hvp, chunk_size)

    def init(params: Params) -> Any:
        return _init(method, as_params(params))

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
        params = as_params(params)
        if Space.of(params).size == 0:
            return updates, state
        value_fn = default if value_fn is None else _check_value_fn(value_fn)
        fun = _no_objective if value_fn is None else _loss(_bind("value_fn", value_fn, 1, extras))
        product = _bind("hvp", hvp, 2, extras) if callable(hvp) else hvp
        arrays = updates, state, params, value, grad
        if _checks.is_traced((arrays, extras)):
            return _update(method, fun, product, chunk_size, *arrays)
        fun = fun if value_fn is None else capture(fun, params, differentiated=True)
        product = capture(product, params, params) if callable(product) else product
        run = _update if _checks.is_traced((fun, product)) else compiled(_update)
        return run(method, fun, product, chunk_size, *arrays)

    return optax.GradientTransformationExtraArgs(init, update)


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


def _no_objective(params: Params) -> Any:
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
def _init(method: Method, params: Params) -> Any:
    space = Space.of(params)
    if space.size:
        return method.init(space, space.encode(params))

    # optax.tree_map_params finds the params in a state by calling `init` on a tree with no leaves.
    def is_stand_in(node: Any) -> bool:
        return isinstance(node, _StandIn)

    state = _init(method, _StandIn(jnp.zeros((), jnp.float32)))
    return jax.tree.map(lambda x: params if is_stand_in(x) else x, state, is_leaf=is_stand_in)


def _check_like(name: str, tree: Params, params: Params) -> None:
    shapes = [jax.tree.map(jnp.shape, each) for each in (tree, params)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"`{name}` must have the params' shapes {shapes[1]}, got {shapes[0]}.")


def _check_state(method: Method, state: Any, params: Params) -> Any:
    """Return the state as JAX arrays if `init` could have made it."""
    expected = jax.eval_shape(lambda: _init(method, params))
    if type(state) is not type(expected):
        raise TypeError(
            f"`state` must be a {type(expected).__name__}, got {type(state).__name__}. "
            "The order of the arguments is update(grads, opt_state, params)."
        )
    state = jax.tree.map(jnp.asarray, state)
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


def _update(
    method: Method,
    fun: ValueFn,
    hvp: Hvp,
    chunk_size: int | None,
    updates: Params,
    state: Any,
    params: Params,
    value: Any,
    grad: Params,
) -> tuple[Params, Any]:
    state, space = _check_state(method, state, params), Space.of(params)
    _check_like("updates", updates, params)
    if grad is not None:
        _check_like("grad", grad, params)
        grad = space.encode(jax.tree.map(_ascent, grad, updates))
    if value is not None:
        if jnp.size(value) != 1:
            raise ValueError(f"`value` must be the scalar loss, got shape {jnp.shape(value)}.")
        value = jnp.asarray(value, space.dtype).reshape(())
    problem = Problem(Objective(fun, space, hvp=hvp, chunk_size=chunk_size))
    call = Call(problem, space.encode(params), space.encode(updates), value, grad)
    direction, state = method.update(call, state)
    return space.decode(direction), state
