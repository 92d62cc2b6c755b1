"""Derivatives of a solution, from the equation that it satisfies rather than from the steps.

Without a prox, ∇f(x, θ) = 0, so H dx = −p with p = ∂_θ∇f dθ. With one, a solution is a fixed point
x = prox(x − T∇f(x, θ), θ). Write J for the prox's Jacobian, and b for how the prox moves with θ.
Then dx = b + J w, where the Hessian within the face (see `terms/face.py`) takes w to

    Jᵀ (T⁻¹ b − H b − p).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxspec._linalg import block, scaling, symmetric, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Map, Vector
from jaxspec._problem import differences, gradients, products
from jaxspec._problem.cost import Cost
from jaxspec._problem.objective import Objective
from jaxspec._problem.problem import Problem
from jaxspec._problem.products import Hvp, as_linear
from jaxspec._problem.space import Space
from jaxspec._problem.terms import face
from jaxspec._problem.terms.operators import is_number
from jaxspec._problem.terms.term import Proximal
from jaxspec._tracing import hoist, manual, scope

Constants = dict[str, list[Any]]


class _Programs(NamedTuple):
    """The problem, apart from the arrays that it closes over."""

    functions: dict[str, Callable[..., Any]]
    hvp: Hvp
    eps: float
    cost: Cost
    is_saddle: bool

    def value(self, constants: Constants, x: Vector) -> jax.Array:
        return self.functions["f"](constants["f"], x)

    def prox(self, constants: Constants, z: Vector, step: Any) -> Vector:
        name = "prox" if is_number(step) else "prox_with_steps"
        return self.functions[name](constants[name], z, manual.vary_alike(step, z))

    def term(self, constants: Constants) -> Proximal | None:
        if "prox" not in self.functions:
            return None
        prox = functools.partial(self.prox, constants)
        value = functools.partial(self.functions["psi"], constants["psi"])
        return Proximal(prox, value, "prox_with_steps" in self.functions)

    def problem(self, constants: Constants, x: Vector, hvp: Hvp) -> Problem:
        term = self.term(constants)
        project = None if term is None else term.project
        value = functools.partial(self.value, constants)
        return Problem(
            Objective(value, Space.of(x), hvp=hvp, project=project, eps=self.eps, cost=self.cost),
            term,
        )


def attach(
    problem: Problem, x: Vector, value: jax.Array, *, is_saddle: bool = False
) -> tuple[Vector, jax.Array]:
    """Return a solution and its value, as functions of all that the problem closes over."""
    term = problem.term
    hoisted = {"f": hoist(problem.objective.value, x)}
    if term is not None:
        hoisted |= {"prox": hoist(term.prox, x, value), "psi": hoist(term.value, x)}
        if term.takes_steps:
            hoisted["prox_with_steps"] = hoist(term.prox, x, x)
    # The rule is traced later, so it may close over the programs but not over their constants.
    functions = {name: pure for name, (pure, _) in hoisted.items()}
    # A product of the user's own may be an approximation, which a derivative must not use.
    hvp = "auto" if callable(problem.objective.hvp) else problem.objective.hvp
    programs = _Programs(
        functions, hvp, problem.objective.eps, problem.objective.cost(x), is_saddle
    )

    @jax.custom_jvp
    def solution(x: Vector, value: jax.Array, constants: Any) -> tuple[Vector, jax.Array]:
        return x, value

    def solution_jvp(primals: Any, tangents: Any) -> Any:
        # Calling itself is what makes higher derivatives right.
        x, value = solution(*primals)
        with scope.relaxed():
            return (x, value), _tangents(programs, x, _Perturbation.of(primals[2], tangents[2]))

    solution.defjvp(solution_jvp, symbolic_zeros=True)
    return solution(x, value, {name: constants for name, (_, constants) in hoisted.items()})


class _Perturbation(NamedTuple):
    """θ and dθ. Only the constants whose tangent is not zero are moving, by function and place."""

    constants: Constants
    moving: dict[tuple[str, int], Any]
    tangents: dict[tuple[str, int], Any]

    @classmethod
    def of(cls, constants: Constants, tangents: Constants) -> "_Perturbation":
        keyed = {(name, i): t for name in tangents for i, t in enumerate(tangents[name])}
        keyed = {key: t for key, t in keyed.items() if not isinstance(t, SymbolicZero)}
        return cls(constants, {(name, i): constants[name][i] for name, i in keyed}, keyed)

    def only(self, name: str) -> "_Perturbation":
        kept = ({key: part[key] for key in part if key[0] == name} for part in self[1:])
        return _Perturbation(self.constants, *kept)

    def moved_to(self, moving: dict[tuple[str, int], Any]) -> Constants:
        return {
            name: [moving.get((name, i), array) for i, array in enumerate(arrays)]
            for name, arrays in self.constants.items()
        }

    def derivative(self, function: Callable[[Constants], Any]) -> Any:
        return jax.jvp(lambda m: function(self.moved_to(m)), (self.moving,), (self.tangents,))[1]

    def by_columns(self, function: Callable[[Constants], Any]) -> Any:
        """Like `derivative`, but through the Jacobian if it is small, so that JAX can transpose."""
        space = Space.of(self.moving)
        if not 0 < space.size <= gradients.MAX_FORWARD_SIZE:
            return self.derivative(function)
        axes = block.identity(jax.lax.stop_gradient(space.encode(self.moving)), space.size)
        columns = jax.vmap(
            lambda axis: self._replace(tangents=space.decode(axis)).derivative(function)
        )
        weights = block.dot(axes, space.encode(self.tangents))
        return jax.tree.map(
            lambda rows: block.combine(weights.astype(rows.dtype), rows), columns(axes)
        )


def _tangents(programs: _Programs, x: Vector, theta: _Perturbation) -> tuple[Vector, jax.Array]:
    # Higher derivatives differentiate the `traced` problem. The solve itself needs only values.
    traced = programs.problem(theta.constants, x, "auto")
    fixed_x, fixed_constants = jax.lax.stop_gradient((x, theta.constants))
    fixed = programs.problem(fixed_constants, fixed_x, programs.hvp)
    mixed, value_tangent = _change_of_gradient_and_value(programs, fixed, x, theta)
    if traced.objective.has_exact_products(x):
        hessian = traced.objective.hessian(x)
    else:
        term = fixed.term
        project = None if term is None else term.project
        # A bound that moves takes the constraint set along, out of the present one.
        quotient = differences.product(
            fixed.objective.gradient, fixed_x, programs.eps, project, leave=True
        )
        linear = as_linear(quotient, (x, theta.moving))

        def hessian(one: Block) -> Block:
            return block.of_one(linear(block.take(one, 0)))

    def hessian_at(x: Vector) -> Operator:
        return fixed.objective.hessian(fixed.project(x))

    eps = fixed.objective.product_eps(fixed_x)
    system = symmetric.System(hessian_at, fixed_x, programs.eps, eps, is_saddle=programs.is_saddle)
    if traced.term is None or fixed.term is None:
        rhs = vector.scale(-1, mixed)
        return symmetric.solve(hessian, system, rhs, least_squares=True), value_tangent

    # With a prox: find the face that x lies on, and solve within it.
    gradient = traced.objective.gradient(x)
    fixed_gradient = jax.lax.stop_gradient(gradient)
    scales = scaling.equilibrate(hessian_at(fixed_x), fixed_x, jnp.array(True))[0]
    metric = face.metric(fixed.term, fixed_x, fixed_gradient, scales)
    z = metric.descend(x, gradient)
    here = face.at(traced.term.prox, z, metric)
    fixed_face = face.at(fixed.term.prox, jax.lax.stop_gradient(z), metric)
    system = system._replace(
        hessian=lambda x: fixed_face.hessian(hessian_at(x)), scales=metric.scales(scales)
    )

    def prox(constants: Constants) -> Vector:
        return programs.prox(constants, z, metric.step)

    prox_tangent = theta.derivative(prox)  # b
    multiply: Map = functools.partial(block.apply_to_one, hessian)
    if not fixed.objective.value_and_grad.is_reverse(x):
        multiply = as_linear(multiply, (x, theta.moving))
    slope = vector.add(multiply(prox_tangent), mixed)
    rhs = here.transpose(vector.sub(vector.divide(prox_tangent, metric.steps), slope))
    w = symmetric.solve(here.hessian(hessian), system, rhs, least_squares=True)
    value_tangent += vector.dot(gradient, prox_tangent)
    value_tangent += theta.derivative(lambda c: programs.functions["psi"](c["psi"], prox(c)))
    return vector.add(prox_tangent, here.jacobian(w)), value_tangent


def _change_of_gradient_and_value(
    programs: _Programs, fixed: Problem, x: Vector, theta: _Perturbation
) -> tuple[Vector, jax.Array]:
    """Return p, and how f changes with θ. At a stationary point, the move of x adds nothing."""

    def exact(x: Vector) -> tuple[jax.Array, Vector]:
        return theta.derivative(lambda c: value_and_grad(c, x))

    def value_and_grad(constants: Constants, x: Vector) -> tuple[jax.Array, Vector]:
        return gradients.ValueAndGrad(functools.partial(programs.value, constants))(x)

    if products.refusal(exact, x) is None:
        if fixed.objective.value_and_grad.is_reverse(x):
            return exact(x)[::-1]
        return theta.only("f").by_columns(lambda c: value_and_grad(c, x))[::-1]

    # A callback has only the gradient of its own rule. p is a part of the Hessian in x and θ.
    theta = theta.only("f")
    space = Space.of((x, theta.moving))
    point = space.encode((x, theta.moving))

    def value(point: Vector) -> jax.Array:
        x, moving = space.decode(point)
        return programs.value(theta.moved_to(moving), x)

    def project(point: Vector) -> Vector:
        x, moving = space.decode(point)
        return space.encode((fixed.project(x), moving))

    eps = max(programs.eps, space.eps)
    quotient = differences.product(
        jax.grad(value), point, eps, None if fixed.term is None else project
    )
    direction = space.encode((vector.zeros_like(x), theta.tangents))
    mixed = space.decode(as_linear(quotient, point)(direction))[0]
    return mixed, vector.dot(jax.grad(value)(point), direction).astype(vector.dtype(x))
