"""Functions as they are at this moment: a traced program, and the arrays that it reads.

A user makes a new `lambda` for each data set, or keeps one function and changes what it reads.
Caching by identity would compile the first at every call, and give the second a stale answer.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxspec._tracing import derivatives, edit, scope
from jaxspec._tracing.describe import Key, Survey
from jaxspec._tracing.leaves import is_staging, is_transformed

T = TypeVar("T")


def trace(function: Callable[..., Any], *example: Any) -> tuple[Any, Any]:
    """Return the function's closed jaxpr, and the structure of what it returns."""
    # JAX keeps traces by the function's identity, so it must be shown a new one.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    return closed, jax.tree.structure(shapes)


def _evaluate(jaxpr: Any, treedef: Any, constants: list[Any], *args: Any) -> Any:
    flat = jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*constants, *jax.tree.leaves(args))
    return jax.tree.unflatten(treedef, flat)


def hoist(function: Callable[..., T], *example: Any) -> tuple[Callable[..., T], list[Any]]:
    """Return `(pure, constants)` such that `pure(constants, *args)` is `function(*args)`.

    Unlike `jax.closure_convert`, this lifts out every closed-over array, integers included.
    """
    closed, treedef = trace(function, *example)
    jaxpr, constants = edit.open_program(closed)
    return functools.partial(_evaluate, jaxpr, treedef), constants


def must_stay_visible(pure: Callable[..., Any]) -> bool:
    """Return whether a hoisted function holds a `checkify.check`, or names an axis.

    `custom_vmap` and `custom_linear_solve` would hide those from the transformations around them.
    """
    assert isinstance(pure, functools.partial)
    kinds = {type(effect).__name__ for effect in pure.args[0].effects}
    return not kinds.isdisjoint({"ErrorEffect", "NamedAxisEffect"})


class Behaviour(NamedTuple):
    """What a program does. Two with equal keys differ at most in their callbacks."""

    key: Hashable | None  # None if what is compiled from it must not be used again
    callbacks: tuple[Any, ...] = ()
    holds_python: bool = True  # whether it holds rules or callbacks, and so all that they read


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A function of its constants and arguments, which `compiled` knows by its behaviour."""

    run: Callable[..., Any]
    behaviour: Behaviour
    observe: Callable[[], Behaviour]  # traces its rules again


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Captured:
    """A function as a pytree, to pass to one that is `compiled`."""

    program: Program
    constants: list[Any]

    def __call__(self, *args: Any) -> Any:
        return self.program.run(self.constants, *args)


def capture(function: Callable[..., Any], *example: Any) -> Captured:
    """Trace a function for arguments like these. It may be differentiated in the first of them."""
    if jax.config.values["jax_disable_jit"]:
        return uncached(function)
    closed, treedef = trace(function, *example)
    jaxpr, constants = edit.lift_constants(closed)
    survey = Survey()
    primal = Key(survey.describe(jaxpr), treedef)
    # Arrays inside a loop or a branch stay in the program, which must not hold the user's own.
    own = edit.own_copy(jaxpr) if survey.has_array else jaxpr
    run = scope.as_users(functools.partial(_evaluate, own, treedef))
    if not survey.rules and not survey.callbacks:
        plain = Behaviour(None if survey.has_tracer else primal, holds_python=False)
        return Captured(Program(run, plain, lambda: plain), constants)
    if is_staging():
        # The rules may run long after this call, and the outer program is compiled anyway.
        return uncached(function)

    leaves, structure = jax.tree.flatten(example)
    count, first = len(constants), len(jax.tree.leaves(example[0]))
    avals = [variable.aval for variable in jaxpr.invars]
    # An enclosing transformation may differentiate in whatever it traces.
    moving = [
        i
        for i, leaf in enumerate(constants + leaves)
        if isinstance(leaf, jax.core.Tracer) or count <= i < count + first
    ]

    def replay(*flat: Any) -> Any:
        return jax.tree.leaves(_evaluate(jaxpr, treedef, list(flat[:count]), *flat[count:]))

    observe = functools.partial(_observe, jaxpr, treedef, replay, avals, moving)
    if (behaviour := observe()).key is not None:
        return Captured(Program(run, behaviour, observe), constants)
    # A rule may close over a traced value, which exists only while the function itself runs.
    moving = [i - count for i in moving if i >= count]
    return _untraced(function, _observer(function, structure, avals[count:], moving))


def _observe(
    jaxpr: Any, treedef: Any, function: Callable[..., Any], inputs: list[Any], moving: list[int]
) -> Behaviour:
    survey = Survey()
    primal = survey.describe(jaxpr)
    try:
        rules = derivatives.describe(survey, function, inputs, moving) if survey.rules else None
    except jax.errors.UnexpectedTracerError:
        return Behaviour(None)
    # Under a transformation the cache would hold the rules, and all that they have read.
    unsafe = survey.has_tracer or (survey.has_converted_copy and is_transformed())
    key = None if unsafe else Key(primal, treedef, rules)
    return Behaviour(key, tuple(survey.callbacks))


def _observer(
    function: Callable[..., Any], structure: Any, inputs: list[Any], moving: list[int]
) -> Callable[[], Behaviour]:
    """Return `observe` for a function that is run itself, with its constants in the program."""

    def flat(*leaves: Any) -> Any:
        return jax.tree.leaves(function(*structure.unflatten(leaves)))

    def observe() -> Behaviour:
        return _observe(*trace(function, *structure.unflatten(inputs)), flat, inputs, moving)

    return observe


def uncached(function: Callable[..., Any]) -> Captured:
    """Return a function that is traced only where it is used. Nothing compiled from it is kept."""
    return _untraced(function, lambda: Behaviour(None))


def _untraced(function: Callable[..., Any], observe: Callable[[], Behaviour]) -> Captured:
    run = scope.as_users(lambda constants, *args: function(*args))
    return Captured(Program(run, observe(), observe), [])
