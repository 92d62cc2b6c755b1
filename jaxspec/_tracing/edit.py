"""Changes to a traced program that take the user's data and objects out of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util

# Each costs a transfer at every call, and an unrolled loop may hold thousands.
_MAX_LIFTED_FLOATS = 128


def lift_constants(closed: Any) -> tuple[Any, list[Any]]:
    """Return an equal jaxpr and its constants, among them its floats and those of inner `jit`s."""
    variables: list[Any] = []
    constants: list[Any] = []
    equations: list[Any] = []
    room = _MAX_LIFTED_FLOATS

    def lift(value: Any, aval: Any) -> Any:
        variables.append(core.Var(aval))
        constants.append(value)
        return variables[-1]

    def operand(atom: Any, equation: Any = None, position: int = 0) -> Any:
        nonlocal room
        if not (room and _is_float(atom)) or (equation and _is_folded(equation, position, atom)):
            return atom
        room -= 1
        return lift(atom.val, atom.aval)

    def inline(closed: Any, inputs: list[Any], rename: bool) -> list[Any]:
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            names[variable] = lift(value, variable.aval)

        def read(atom: Any) -> Any:
            return atom if isinstance(atom, core.Literal) else names.get(atom, atom)

        for equation in jaxpr.eqns:
            inputs, outputs = list(map(read, equation.invars)), equation.outvars
            if _hides_constants(equation):
                outputs = inline(equation.params["jaxpr"], inputs, rename=True)
            else:
                # One inner program may be called twice.
                outputs = [core.Var(v.aval) for v in outputs] if rename else outputs
                inputs = [operand(atom, equation, i) for i, atom in enumerate(inputs)]
                if inputs != equation.invars or rename:
                    equations.append(equation.replace(invars=inputs, outvars=outputs))
                else:
                    equations.append(equation)
            if outputs is not equation.outvars:
                names.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    outputs = list(map(operand, inline(closed, closed.jaxpr.invars, rename=False)))
    return closed.jaxpr.replace(constvars=variables, eqns=equations, outvars=outputs), constants


def _is_float(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and jnp.issubdtype(np.result_type(atom.val), jnp.inexact)


def _is_folded(equation: Any, position: int, literal: Any) -> bool:
    """Return whether the compiler makes much faster code from knowing this number."""
    name = equation.primitive.name
    if name == "pow":
        return position == 1 and literal.val in (-1, -0.5, 0.5, 1, 2, 3)
    return name == "broadcast_in_dim" and bool(literal.val == 0)


def _hides_constants(equation: Any) -> bool:
    """Return whether this is a `jit` that closes over arrays, and places nothing on devices."""
    if equation.primitive is not core.primitives.jit_p:
        return False
    params = equation.params
    if not (params["jaxpr"].consts or any(map(_hides_constants, params["jaxpr"].eqns))):
        return False
    shardings = *params["in_shardings"], *params["out_shardings"]
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def own_copy(program: Any, change: Callable[[str, Any], Any] = lambda name, param: param) -> Any:
    """Return a jaxpr with copies of its constants, and with `change` applied to each parameter."""
    copies: dict[int, Any] = {}

    def visit(name: str, item: Any) -> Any:
        if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
            # What was shared stays shared, and so is lowered once.
            if id(item) not in copies:
                copies[id(item)] = visit_program(item)
            return copies[id(item)]
        if isinstance(item, tuple):
            parts = [visit(name, part) for part in item]
            if all(new is old for new, old in zip(parts, item, strict=True)):
                return item
            return type(item)(*parts) if hasattr(item, "_fields") else tuple(parts)
        return change(name, item)

    def visit_program(item: Any) -> Any:
        if isinstance(item, core.ClosedJaxpr):
            jaxpr = visit("", item.jaxpr)
            if jaxpr is item.jaxpr and not item.consts:
                return item
            constants = [copies.setdefault(id(value), _copy(value)) for value in item.consts]
            return core.ClosedJaxpr(jaxpr, constants)
        equations = list(map(visit_equation, item.eqns))
        same = all(new is old for new, old in zip(equations, item.eqns, strict=True))
        return item if same else item.replace(eqns=equations)

    def visit_equation(equation: Any) -> Any:
        params = {name: visit(name, param) for name, param in equation.params.items()}
        same = all(params[name] is param for name, param in equation.params.items())
        return equation if same else equation.replace(params=params)

    return visit("", program)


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
        return linear_util.wrap_init(_dropped, debug_info=param.debug_info)
    return _dropped if name in ("out_trees", "rule") and callable(param) else param


def _dropped(*args: Any) -> Any:
    raise AssertionError("A program without its rules was transformed.")
