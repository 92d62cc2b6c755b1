"""A function split into a pure program and the arrays that it closes over.

JAX's custom rules cannot see closed-over arrays, and a compiled program cannot change them. So they
must become arguments first.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

T = TypeVar("T")

# Each costs a transfer at every call, and an unrolled loop may hold thousands.
_MAX_LIFTED = 128
_OWN_REF = "InternalMutableArrayEffect"  # of a function that makes a `jax.Ref` for itself


def trace(function: Callable[..., Any], *example: Any) -> tuple[Any, Any]:
    """Return the function's closed jaxpr, and the structure of what it returns."""
    # JAX keeps traces by the function's identity, so it must be shown a new one.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    return _with_refs_read(closed), jax.tree.structure(shapes)


def _with_refs_read(closed: Any) -> Any:
    """Return a jaxpr that holds the present value of each `jax.Ref` that it closes over."""
    jaxpr, constants = closed.jaxpr, closed.consts
    is_ref = [isinstance(constant, jax.Ref) for constant in constants]
    if not any(is_ref):
        return closed
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects):
        raise ValueError(
            "The function writes to a jax.Ref, but it is evaluated many times at trial points, and "
            "must give the same value each time. Only read the Ref, and return the rest as aux."
        )
    values = [x[...] if flag else x for x, flag in zip(constants, is_ref, strict=True)]

    def reading(*args: Any) -> Any:
        own = [jax.new_ref(x) if flag else x for x, flag in zip(values, is_ref, strict=True)]
        return jax.core.eval_jaxpr(jaxpr, own, *args)

    return jax.make_jaxpr(reading)(*closed.in_avals)


def evaluate(jaxpr: Any, treedef: Any, constants: list[Any], *args: Any) -> Any:
    """Run a jaxpr whose first inputs are its constants."""
    flat = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*constants, *jax.tree.leaves(args))
    return jax.tree.unflatten(treedef, flat)


def hoist(function: Callable[..., T], *example: Any) -> tuple[Callable[..., T], list[Any]]:
    """Return `(pure, constants)` such that `pure(constants, *args)` is `function(*args)`.

    Unlike `jax.closure_convert`, this lifts out every closed-over array, integers included.
    """
    closed, treedef = trace(function, *example)
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars]
    )
    return functools.partial(evaluate, jaxpr, treedef), list(closed.consts)


def lift_constants(closed: Any) -> tuple[Any, list[Any]]:
    """Return a jaxpr whose first inputs are its arrays and floats, and those constants."""
    jaxpr = closed.jaxpr
    constants: dict[Any, Any] = {}
    equations: list[Any] = []
    outputs = _inline(closed, jaxpr.invars, constants, equations)
    limit = len(constants) + _MAX_LIFTED

    def lift(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        # An integer may be an index or a count, which the compiler needs to know.
        aval: Any = atom.aval
        is_number = jnp.issubdtype(aval.dtype, jnp.inexact) or aval.dtype == bool
        if not (aval.shape or (is_number and len(constants) < limit)):
            return atom
        constants[variable := core.Var(atom.aval)] = atom.val
        return variable

    for i, equation in enumerate(equations):
        inputs = [atom if _is_folded(equation, atom) else lift(atom) for atom in equation.invars]
        if inputs != equation.invars:
            equations[i] = equation.replace(invars=inputs)
    outputs = list(map(lift, outputs))
    inputs = [*constants, *jaxpr.invars]
    jaxpr = jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=outputs)
    return jaxpr, list(constants.values())


def _is_folded(equation: Any, atom: Any) -> bool:
    """Return whether this is a number from which the compiler makes much faster code."""
    if not isinstance(atom, core.Literal) or jnp.ndim(atom.val):
        return False
    if equation.primitive.name == "pow":
        return atom is equation.invars[1] and atom.val in (-1, -0.5, 0.5, 1, 2, 3)
    return equation.primitive.name == "broadcast_in_dim" and not any(np.array(atom.val).tobytes())


def _inline(
    closed: Any, inputs: list[Any], constants: dict[Any, Any], equations: list[Any]
) -> list[Any]:
    """Append a program's constants and equations, opening each `jit` that closes over arrays.

    Return its outputs. All get new names, since one program may be called twice.
    """
    jaxpr = closed.jaxpr
    own = [core.Var(variable.aval) for variable in jaxpr.constvars]
    constants.update(zip(own, closed.consts, strict=True))
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*own, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if _hides_constants(equation):
            outputs = _inline(equation.params["jaxpr"], read(equation.invars), constants, equations)
        else:
            outputs = [core.Var(variable.aval) for variable in equation.outvars]
            equations.append(equation.replace(invars=read(equation.invars), outvars=outputs))
        names.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _hides_constants(equation: Any) -> bool:
    """Return whether this is a `jit` that closes over arrays, and places nothing on devices."""
    if equation.primitive is not core.primitives.jit_p:
        return False
    params = equation.params
    if not (params["jaxpr"].consts or any(map(_hides_constants, params["jaxpr"].eqns))):
        return False
    shardings = *params["in_shardings"], *params["out_shardings"]
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def _effects(pure: Callable[..., Any]) -> set[str]:
    assert isinstance(pure, functools.partial)
    return {type(effect).__name__ for effect in pure.args[0].effects}


def must_stay_visible(pure: Callable[..., Any]) -> bool:
    """Return whether a hoisted function holds a `checkify.check`, or names an axis.

    `custom_vmap` and `custom_linear_solve` would hide those from the transformations around them.
    """
    return not _effects(pure).isdisjoint({"ErrorEffect", "NamedAxisEffect"})


def without_derivatives(
    function: Callable[[], T], wrap: Callable[[Any], Any] = lambda pure: pure
) -> T:
    """Return `function()`, which no derivative enters. `wrap` may change the hoisted function."""
    pure, constants = hoist(function)
    return wrap(pure)(jax.lax.stop_gradient(constants))


def show_to_checkify(function: Callable[[], Any]) -> None:
    """Trace a function whose result is not used, so that only `checkify` makes anything of it.

    Its automatic checks cannot reach into a function with a rule for `vmap`.
    """
    pure, constants = hoist(function)
    if _effects(pure) <= {_OWN_REF}:  # Any other would really happen.
        pure(jax.lax.stop_gradient(constants))


class Batch(NamedTuple):
    """A call under `vmap`, as a rule of `with_vmap_rule` sees it."""

    size: int
    own: dict[int, Any]  # the leaves of the arguments that have a lane axis, by their places
    shared: dict[int, Any]  # the others
    lane: Callable[[dict[int, Any]], Any]  # the function of one lane's part of `own`
    lane_with_rule: Callable[[dict[int, Any]], Any]  # the same, ready for an outer `vmap`

    def in_turn(self, own: dict[int, Any]) -> Any:
        """Run the lanes one after another."""
        return jax.lax.map(self.lane_with_rule, own)


def with_vmap_rule(pure: Callable[..., T], rule: Callable[[Batch], T]) -> Callable[..., T]:
    """Return a hoisted function whose lanes under `vmap` are all computed by `rule`."""
    if must_stay_visible(pure) or _OWN_REF in _effects(pure):  # Older JAX cannot lower that.
        return pure
    wrapped = jax.custom_batching.custom_vmap(pure)

    @wrapped.def_vmap
    def batched(size: int, has_lanes: list[Any], *args: Any) -> tuple[T, Any]:
        (leaves, treedef), flags = jax.tree.flatten(args), jax.tree.leaves(has_lanes)
        own = {i: leaf for i, leaf in enumerate(leaves) if flags[i]}
        shared = {i: leaf for i, leaf in enumerate(leaves) if not flags[i]}

        def call(function: Callable[..., T], own: dict[int, Any]) -> T:
            return function(
                *jax.tree.unflatten(treedef, [own.get(i, x) for i, x in enumerate(leaves)])
            )

        result = rule(
            Batch(size, own, shared, *(functools.partial(call, f) for f in (pure, wrapped)))
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
