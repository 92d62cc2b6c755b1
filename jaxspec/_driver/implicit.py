"""Derivatives of a solution, from the equation that it satisfies rather than from the steps.

A solution is a fixed point x = prox(x − t∇f(x, θ), θ). Write J for the prox's Jacobian, H for the
Hessian, and b for how the prox moves with θ. Then dx = b + J w, where

    (J − J² + t J H J) w = J (b − t H b − t ∂_θ∇f dθ).

That matrix is symmetric, and positive semi-definite at a minimum. Without a prox, J = I and b = 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxspec._linalg import block, symmetric, vector
from jaxspec._linalg.vector import Vector
from jaxspec._objective.objective import Objective
from jaxspec._objective.products import Hvp
from jaxspec._objective.space import Space
from jaxspec._step.problem import Problem
from jaxspec._tracing import hoist


def attach(problem: Problem, hvp: Hvp, x: Vector, value: jax.Array) -> tuple[Vector, jax.Array]:
    """Return a solution and its value, as functions of all that the problem closes over."""
    term = problem.term
    functions = {"f": hoist(problem.objective.value, x)}
    if term is not None:
        functions |= {"prox": hoist(term.prox, x, value), "psi": hoist(term.value, x)}
    # The rule is traced later, so it may close over the programs but not over their constants.
    programs = {name: pure for name, (pure, _) in functions.items()}
    # A product of the user's own may be an approximation, which a derivative must not use.
    rule = functools.partial(_tangents, programs, "auto" if callable(hvp) else hvp)

    @jax.custom_jvp
    def solution(x: Vector, value: jax.Array, constants: Any) -> tuple[Vector, jax.Array]:
        return x, value

    def solution_jvp(primals: Any, tangents: Any) -> Any:
        # Calling itself is what makes higher derivatives right.
        x, value = solution(*primals)
        return (x, value), rule(x, primals[2], tangents[2])

    solution.defjvp(solution_jvp, symbolic_zeros=True)
    return solution(x, value, {name: constants for name, (_, constants) in functions.items()})


def _along(function: Callable[[Any], Any], constants: Any, tangents: Any) -> Any:
    """Return the derivative of function(constants) along the tangents that are not zero."""
    leaves, treedef = jax.tree.flatten(constants)
    moving = {
        i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)
    }

    def partial(changed: dict[int, Any]) -> Any:
        current = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(treedef, current))

    return jax.jvp(partial, ({i: leaves[i] for i in moving},), (moving,))[1]


def _tangents(
    programs: dict[str, Any], hvp: Hvp, x: Vector, constants: Any, tangents: Any
) -> tuple[Vector, jax.Array]:
    def along(function: Callable[[Any], Any]) -> Any:
        return _along(function, constants, tangents)

    def f(constants: Any, x: Vector) -> jax.Array:
        return programs["f"](constants["f"], x)

    objective = Objective(functools.partial(f, constants), Space.of(x), hvp=hvp)
    block_product = objective.hessian(x)

    def hessian(v: Vector) -> Vector:
        return jax.tree.map(lambda y: y[0], block_product(jax.tree.map(lambda y: y[None], v)))

    pull = along(lambda c: jax.grad(f, 1)(c, x))
    # At a stationary point, the move of x adds nothing to the change in value.
    gain = along(lambda c: f(c, x))
    if "prox" not in programs:
        return symmetric.solve(hessian, vector.scale(-1, pull)), gain

    # Any step t would do. This one keeps both parts of the matrix on one scale.
    probe = jax.tree.map(lambda leaf: leaf[0], block.noise(x, 1, 0))
    size = jax.lax.stop_gradient(vector.norm(hessian(probe)))
    step = jnp.where(size > 0, 1 / size, 1)
    gradient = objective.gradient(x)
    z = vector.add_scaled(x, -step, gradient)

    def prox(constants: Any, z: Vector) -> Vector:
        return programs["prox"](constants["prox"], z, step)

    jacobian = jax.linearize(functools.partial(prox, constants), z)[1]

    def keep(v: Vector) -> Vector:
        return vector.add_scaled(v, -step, hessian(v))

    def matrix(w: Vector) -> Vector:
        return jacobian(vector.sub(w, keep(jacobian(w))))

    push = along(lambda c: prox(c, z))
    w = symmetric.solve(matrix, jacobian(vector.add_scaled(keep(push), -step, pull)))
    gain += vector.dot(gradient, push) + along(lambda c: programs["psi"](c["psi"], prox(c, z)))
    return vector.add(push, jacobian(w)), gain
