"""Functions as they are at this moment: a traced program, and the arrays that it reads.

A user makes a new `lambda` for each data set, or keeps one function and changes what it reads.
Caching by identity would compile the first at every call, and give the second a stale answer.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from jaxspec._tracing import derivatives, edit, scope
from jaxspec._tracing.describe import Describer, Key
from jaxspec._tracing.hoisting import evaluate, trace
from jaxspec._tracing.leaves import is_staging, is_transformed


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
    # The usual case: the trace is all there is to the function, and its description is the key.
    closed, treedef = trace(function, *example)
    jaxpr, constants = edit.lift_constants(closed)
    describer = Describer()
    primal = Key(describer.describe(jaxpr), treedef)
    # Arrays inside a loop or a branch stay in the program, which must not hold the user's own.
    own = edit.own_copy(jaxpr) if describer.has_array else jaxpr
    run = scope.as_users(functools.partial(evaluate, own, treedef))
    if not describer.rules and not describer.callbacks:
        plain = Behaviour(None if describer.has_tracer else primal, holds_python=False)
        return Captured(Program(run, plain, lambda: plain), constants)
    if is_staging():
        # The rules may run long after this call, and the outer program is compiled anyway.
        return uncached(function)

    # Custom rules run only under a derivative, so the key must describe the derivatives too.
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
        return jax.tree.leaves(evaluate(jaxpr, treedef, list(flat[:count]), *flat[count:]))

    observe = functools.partial(_observe, jaxpr, treedef, replay, avals, moving)
    if (behaviour := observe()).key is not None:
        return Captured(Program(run, behaviour, observe), constants)
    # A rule may close over a traced value, which exists only while the function itself runs.
    moving = [i - count for i in moving if i >= count]
    return _untraced(function, _observer(function, structure, avals[count:], moving))


def _observe(
    jaxpr: Any, treedef: Any, function: Callable[..., Any], inputs: list[Any], moving: list[int]
) -> Behaviour:
    describer = Describer()
    primal = describer.describe(jaxpr)
    try:
        rules = (
            derivatives.describe(describer, function, inputs, moving) if describer.rules else None
        )
    except jax.errors.UnexpectedTracerError:
        return Behaviour(None)
    # Under a transformation the cache would hold the rules, and all that they have read.
    unsafe = describer.has_tracer or (describer.has_converted_copy and is_transformed())
    key = None if unsafe else Key(primal, treedef, rules)
    return Behaviour(key, tuple(describer.callbacks))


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
