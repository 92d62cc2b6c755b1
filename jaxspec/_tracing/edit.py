"""Changes to a traced program that take the user's data and objects out of it."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util

from jaxspec._tracing import host

# Each costs a transfer at every call, and an unrolled loop may hold thousands.
_MAX_LIFTED_FLOATS = 128


def parts(program: Any) -> tuple[Any, list[Any]]:
    """Return the body and the constants of a jaxpr, open or closed. Newer JAX has one class."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", [])


def open_program(closed: Any) -> tuple[Any, list[Any]]:
    """Return a jaxpr whose first inputs are the constants, and those constants."""
    jaxpr, constants = parts(closed)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]), list(constants)


def lift_constants(closed: Any) -> tuple[Any, list[Any]]:
    """Like `open_program`, but its floats and the arrays of inner `jit`s are constants too."""
    lifter, jaxpr = _Lifter(), closed.jaxpr
    outputs = list(map(lifter.operand, lifter.inline(closed, jaxpr.invars, rename=False)))
    inputs = [*lifter.variables, *jaxpr.invars]
    jaxpr = jaxpr.replace(constvars=[], invars=inputs, eqns=lifter.equations, outvars=outputs)
    return jaxpr, lifter.constants


class _Lifter:
    """A class, since a recursive closure would hold the constants in a cycle (see `host`)."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.constants: list[Any] = []
        self.equations: list[Any] = []
        self._room = _MAX_LIFTED_FLOATS

    def _lift(self, value: Any, aval: Any) -> Any:
        self.variables.append(core.Var(aval))
        self.constants.append(value)
        return self.variables[-1]

    def operand(self, atom: Any) -> Any:
        """Return a new variable for a float or a boolean, and anything else as it is."""
        if not (self._room and (_is_float(atom) or _is_flag(atom))):
            return atom
        self._room -= 1
        return self._lift(atom.val, atom.aval)

    def inline(self, closed: Any, inputs: list[Any], rename: bool) -> list[Any]:
        """Append a program's equations, and return its outputs."""
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            names[variable] = self._lift(value, variable.aval)

        def read(atom: Any) -> Any:
            return atom if isinstance(atom, core.Literal) else names.get(atom, atom)

        for equation in jaxpr.eqns:
            inputs, outputs = list(map(read, equation.invars)), equation.outvars
            if _hides_constants(equation):
                # One inner program may be called twice, so it needs new names.
                outputs = self.inline(equation.params["jaxpr"], inputs, rename=True)
            else:
                outputs = [core.Var(v.aval) for v in outputs] if rename else outputs
                inputs = [
                    atom if _is_folded(equation, i, atom) else self.operand(atom)
                    for i, atom in enumerate(inputs)
                ]
                same = inputs == equation.invars and not rename
                self.equations.append(
                    equation if same else equation.replace(invars=inputs, outvars=outputs)
                )
            if outputs is not equation.outvars:
                names.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))


def _is_float(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and jnp.issubdtype(np.result_type(atom.val), jnp.inexact)


def _is_flag(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and np.result_type(atom.val) == np.bool_


def _is_folded(equation: Any, position: int, atom: Any) -> bool:
    """Return whether this is a number from which the compiler makes much faster code."""
    if not _is_float(atom):
        return False
    if equation.primitive.name == "pow":
        return position == 1 and atom.val in (-1, -0.5, 0.5, 1, 2, 3)
    return equation.primitive.name == "broadcast_in_dim" and bool(atom.val == 0)


def _hides_constants(equation: Any) -> bool:
    """Return whether this is a `jit` that closes over arrays, and places nothing on devices."""
    if equation.primitive is not core.primitives.jit_p:
        return False
    params = equation.params
    if not (params["jaxpr"].consts or any(map(_hides_constants, params["jaxpr"].eqns))):
        return False
    shardings = *params["in_shardings"], *params["out_shardings"]
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def own_copy(program: Any, change: Callable[[Any], Any] = lambda equation: equation) -> Any:
    """Return a jaxpr with copies of its constants, and with `change` applied to each equation."""
    return _Copier(change).visit(program)


class _Copier:
    def __init__(self, change: Callable[[Any], Any]) -> None:
        self._change = change
        self._copies: dict[int, Any] = {}

    def visit(self, item: Any) -> Any:
        """Return a parameter, which is the same object if nothing in it had to change."""
        if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
            return self._once(self._program, item)
        if isinstance(item, tuple):
            items = list(map(self.visit, item))
            if _are_same(items, item):
                return item
            return type(item)(*items) if hasattr(item, "_fields") else tuple(items)
        return item

    def _once(self, copy: Callable[[Any], Any], item: Any) -> Any:
        # What was shared stays shared, and so is lowered once.
        if id(item) not in self._copies:
            self._copies[id(item)] = copy(item)
        return self._copies[id(item)]

    def _program(self, item: Any) -> Any:
        body, constants = parts(item)
        equations, outputs = list(map(self._equation, body.eqns)), [*map(_own_atom, body.outvars)]
        if not constants and _are_same(equations + outputs, body.eqns + body.outvars):
            return item
        body = body.replace(eqns=equations, outvars=outputs)
        if not isinstance(item, core.ClosedJaxpr):
            return body
        return core.ClosedJaxpr(body, [self._once(_copy, value) for value in constants])

    def _equation(self, equation: Any) -> Any:
        params = {name: self.visit(param) for name, param in equation.params.items()}
        inputs = list(map(_own_atom, equation.invars))
        same = _are_same([*params.values(), *inputs], [*equation.params.values(), *equation.invars])
        return self._change(equation if same else equation.replace(params=params, invars=inputs))


def _own_atom(atom: Any) -> Any:
    if isinstance(atom, core.Literal) and host.is_remembered(atom.val):
        return core.Literal(_copy(atom.val), atom.aval)
    return atom


def _are_same(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))


def _copy(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.array(value)
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        with jax.ensure_compile_time_eval():
            return value.copy()
    return value


def without_rule(name: str, param: Any) -> Any:
    """Return a parameter for a program that will only be lowered, and so needs no custom rule."""
    if isinstance(param, linear_util.WrappedFun):
        # The names of the results are computed on demand, by a function that holds the rule.
        info = param.debug_info._replace(result_paths=None)
        return linear_util.wrap_init(_dropped, debug_info=info)
    return _dropped if name in ("out_trees", "rule") and callable(param) else param


def _dropped(*args: Any) -> Any:
    raise AssertionError("A program without its rules was transformed.")
