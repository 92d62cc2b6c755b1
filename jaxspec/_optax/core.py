"""One `init` or `update` on the free params: from pytrees to a method's vectors, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg.vector import Vector
from jaxspec._migrate import stored
from jaxspec._migrate.layout import Adaptive
from jaxspec._optax.arguments import ValueFn
from jaxspec._problem.objective import Objective
from jaxspec._problem.parts import Fixed
from jaxspec._problem.problem import Problem
from jaxspec._problem.products import Hvp
from jaxspec._problem.space import Params, Space
from jaxspec._tracing import compiled, manual


class Call(NamedTuple):
    """The arguments of one `update`, as vectors. What the caller left out is None."""

    problem: Problem
    objective_of: Callable[[Any], Any]  # builds its objective anew, as this subclass
    x: Vector
    updates: Vector
    value: jax.Array | None
    gradient: Vector | None
    incoming: Vector | None  # from the chain's earlier stages, unless that is `gradient` itself
    eps: float  # the rounding unit of the coarsest of these


class Method(Protocol):
    """A transformation of vectors, and its options."""

    def init(self, space: Space, x: Vector, like: Any = None) -> Any:
        """Return the first state, with the count of `like` and its sizes that are left open."""

    def update(self, call: Call, state: Any) -> tuple[Vector, Any]:
        """Return the new updates and state."""


class _StandIn(NamedTuple):
    leaf: jax.Array


@compiled
def init(method: Method, params: Params, fixed: Fixed = None) -> Any:
    """Return the first state."""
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

    state = init(method, _StandIn(jnp.zeros((), jnp.float32)))
    return jax.tree.map(replace, state, is_leaf=lambda x: isinstance(x, _StandIn | Adaptive))


def _check_state(method: Method, state: Any, params: Params, fixed: Fixed) -> Any:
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
    if not stored.same_layout(state, expected):
        raise ValueError("`state` was made for other params, or with other options such as `rank`.")
    return state


def _ascent(grad: Any, update: Any) -> Any:
    """Return `grad`, conjugated if that brings it closer to the update.

    optax takes conj(jax.grad) as `updates`, while callers pass `grad` either way round.
    """
    if not jnp.iscomplexobj(grad):
        return grad
    return jnp.where(jnp.sum(jnp.imag(grad) * jnp.imag(update)) < 0, jnp.conj(grad), grad)


class Arrays(NamedTuple):
    """The arrays of one `update`, without the leaves that are held fixed."""

    updates: Params
    state: Any
    params: Params
    fixed: Fixed
    value: Any
    grad: Params
    incoming: Params


def update(
    method: Method, fun: ValueFn, hvp: Hvp, arrays: Arrays, chunk_size: int | None
) -> tuple[Params, Any]:
    """Return the new updates and state."""
    updates, state, params, fixed, value, grad, incoming = arrays
    given, space = _check_state(method, state, params, fixed), Space.of(params)
    state, x = manual.vary_alike(given, params), space.encode(params)
    updates, grad, value, incoming = manual.vary(
        (updates, grad, value, incoming), manual.axes(params)
    )
    if fixed is not None:
        state = stored.narrow(given, method.init(space, x, given))[0]
    _checks.like_params(updates, params, "`updates` must have")
    if grad is not None:
        _checks.like_params(grad, params, "`grad` must have")
        grad = space.encode(jax.tree.map(_ascent, grad, updates))
    if value is not None:
        if jnp.size(value) != 1:
            raise ValueError(f"`value` must be the scalar loss, got shape {jnp.shape(value)}.")
        value = jnp.asarray(value, space.dtype).reshape(())
    dtypes = map(jnp.result_type, jax.tree.leaves((params, updates, incoming)))
    eps = max(float(jnp.finfo(each).eps) for each in dtypes if jnp.issubdtype(each, jnp.inexact))
    incoming = None if incoming is None else space.encode(incoming)

    def objective_of(kind: Any) -> Any:
        return kind(fun, space, (fixed,), hvp=hvp, chunk_size=chunk_size)

    problem = Problem(objective_of(Objective))
    call = Call(problem, objective_of, x, space.encode(updates), value, grad, incoming, eps)
    direction, state = method.update(call, state)
    state = state if fixed is None else stored.widen(state, given)
    return space.decode(direction), manual.vary_alike(state)
