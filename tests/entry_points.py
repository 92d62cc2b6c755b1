"""Every public entry point as a function of params and a centre, with the answer in closed form.

The loss has no matrix product, so that every one in a program is the library's.
"""

import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxspec
from jaxspec import optimizers, prox, rules

SMALL, LARGE = 4, 300
RUN_ALL = bool(os.environ.get("JAXSPEC_RUN_ALL"))
CENTRES = np.linspace(0.3, 0.9, 4)


def loss(params, centre):
    return sum(jnp.sum(jnp.cosh(leaf - centre)) for leaf in jax.tree.leaves(params))


def start(size, dtype=np.float64):
    return {"w": np.zeros((size // 2, 2), dtype), "b": np.zeros(4, dtype)}


class Entry(NamedTuple):
    run: Callable  # (loss, params, centre) ↦ a number
    expected: Callable  # (centre, n) ↦ that number, for params of zero and a centre from 0.2 to 1
    size: int = SMALL


def first(params):
    return jnp.mean(params["b"])


def solved(solver=None, **options):
    def run(loss, params, centre):
        if solver is None:
            return first(jaxspec.minimize(loss, params, (centre,), **options).params)
        return first(jaxspec.solve(solver(loss), params, (centre,), **options).params)

    return run


def stepped(solver):
    def run(loss, params, centre):
        init, update = solver(loss)
        return first(update(init(params, centre), params, centre)[0])

    return run


def trained(tx, steps=1):
    def run(loss, params, centre):
        def step(carry, _):
            params, state = carry
            value, grad = jax.value_and_grad(loss)(params, centre)
            extras = {"value": value, "grad": grad, "value_fn": lambda p: loss(p, centre)}
            updates, state = tx.update(grad, state, params, **extras)
            return (optax.apply_updates(params, updates), state), None

        # As with optax's own, the params must be batched or varying wherever the loss is.
        params = jax.tree.map(lambda leaf: leaf + 0 * centre, params)
        carry = step((params, tx.init(params)), None)[0]
        return first(jax.lax.scan(step, carry, length=steps)[0][0] if steps > 1 else carry[0])

    return run


def slope(**options):
    return derivative_of(solved(**options))


def tool(function, pick):
    return lambda loss, params, centre: pick(function(loss, params, args=(centre,)))


def pairs(function):
    return tool(lambda *a, **k: function(*a, 2, **k), lambda found: found.values[1])


def standard_error(loss, params, centre):
    params = jax.tree.map(lambda leaf: leaf + centre, params)
    return first(jaxspec.covariance(loss, params, (centre,)).standard_errors)


def inverse(loss, params, centre):
    ones = jax.tree.map(jnp.ones_like, params)
    return first(jaxspec.inverse_hessian_product(loss, params, ones, (centre,)))


def residuals_of(loss):
    """They vanish at the centre, with J = I, and hold whatever the loss does."""

    def residuals(params, centre):
        nothing = 0 * loss(params, centre)
        return jax.tree.map(lambda leaf: jnp.sinh(leaf - centre) + nothing, params)

    return residuals


def zeroed(front, **options):
    def run(loss, params, centre):
        return first(front(residuals_of(loss), params, (centre,), **options).params)

    return run


def fitted(loss, params, centre):
    def model(params, centre):
        return jnp.concatenate(list(map(jnp.ravel, residuals_of(loss)(params, centre).values())))

    zeros = np.zeros(SMALL + 4, params["b"].dtype)
    fit = jaxspec.curve_fit(model, params, centre, zeros, 1.0, True)
    return first(fit.params) + first(fit.standard_errors)


def iterated(loss, params, centre):
    def contraction(params, centre):
        return jax.tree.map(lambda x, r: x - r / 8, params, residuals_of(loss)(params, centre))

    return first(jaxspec.fixed_point(contraction, params, (centre,)).params)


def derivative_of(run):
    return lambda loss, params, centre: jax.grad(lambda c: run(loss, params, c))(centre)


def gauss_newton(**options):
    return lambda loss: jaxspec.gauss_newton(residuals_of(loss), **options)


def gd(**options):
    return lambda loss: jaxspec.spectral_gd(loss, **options)


def lbfgs(**options):
    return lambda loss: jaxspec.spectral_lbfgs(loss, **options)


def constrained(loss, params, centre):
    """The params of `b` are held at half the centre."""
    half = jaxspec.Constraint(lambda params, centre: 2 * params["b"], upper=centre)
    return first(jaxspec.minimize(loss, params, (centre,), constraints=half).params)


def centre(c, n):
    return c


def curvature(c, n):
    return np.cosh(c)


def newton(c, n):
    return np.tanh(c)


ENTRY_POINTS = {
    "minimize": Entry(solved(history=True, max_steps=50), centre),
    "minimize-large": Entry(solved(escape_saddles=True), centre, LARGE),
    "minimize-stop": Entry(solved(rank=2, tol=1e-6, stop=lambda s: s.value < 0), centre),
    "simplex": Entry(solved(prox=prox.simplex(), escape_saddles=True), lambda c, n: 1 / n),
    "ball": Entry(
        solved(lbfgs(rank=2, prox=prox.l2_ball(0.1)), tol=1e-6), lambda c, n: 0.1 / n**0.5
    ),
    "groups": Entry(
        solved(
            gd(prox=prox.group_lasso(0.2, groups={"w": np.array([0, 1]), "b": np.arange(4) // 4}))
        ),
        lambda c, n: c - np.arcsinh(0.1),
    ),
    "constraints": Entry(constrained, lambda c, n: c / 2),
    "constraints-derivative": Entry(derivative_of(constrained), lambda c, n: 0.5, LARGE),
    "cubic": Entry(solved(gd(damping=rules.cubic()), tol=1e-6), centre),
    "spectral_gd": Entry(stepped(gd(rank=8, damping=1e-9)), newton),
    "spectral_lbfgs": Entry(stepped(lbfgs(prox=prox.box(0.0, 0.01))), lambda c, n: 0.01),
    "least_squares": Entry(
        zeroed(jaxspec.least_squares, loss="huber", prox=prox.box(0.0, 1.0)), centre
    ),
    "least_squares-staged": Entry(zeroed(jaxspec.least_squares), centre, 100),
    "gauss_newton": Entry(solved(gauss_newton(matrix_free=True)), centre, LARGE),
    "curve_fit": Entry(fitted, lambda c, n: c + 1),
    "root": Entry(zeroed(jaxspec.root), centre),
    "root-large": Entry(derivative_of(zeroed(jaxspec.root)), lambda c, n: 1, LARGE),
    "fixed_point": Entry(iterated, centre),
    "derivative-dense": Entry(slope(rank=0, tol=1e-6), lambda c, n: 1),
    "derivative-iterative": Entry(
        slope(rank=0, tol=1e-6, prox=prox.l1(0.1)), lambda c, n: 1, LARGE
    ),
    "scale_by_spectral": Entry(
        trained(optax.chain(jaxspec.scale_by_spectral(8, 1e-9), optax.scale(-1.0))), newton
    ),
    "sgd": Entry(trained(optimizers.sgd(1.0, momentum=0.0, damping=1e-9)), newton),
    "lbfgs": Entry(trained(optimizers.lbfgs(), 10), centre),
    "top_eigenpairs": Entry(pairs(jaxspec.top_eigenpairs), curvature, LARGE),
    "bottom_eigenpairs": Entry(pairs(jaxspec.bottom_eigenpairs), curvature, LARGE),
    "hessian_spectrum": Entry(tool(jaxspec.hessian_spectrum, jnp.mean), curvature),
    "spectral_density": Entry(
        tool(jaxspec.spectral_density, lambda d: jnp.sum(d.nodes * d.weights)), curvature
    ),
    "grade": Entry(tool(jaxspec.grade, lambda count: count), lambda c, n: n),
    "covariance": Entry(standard_error, lambda c, n: 1),
    "inverse_hessian_product": Entry(inverse, lambda c, n: 1 / np.cosh(c), LARGE),
}


def chosen(*more):
    """Return the entry points that between them reach every layer, or all for `make contract`."""
    few = {"minimize", "derivative-dense", "lbfgs", "bottom_eigenpairs", "covariance"}
    few |= {"curve_fit", *more}
    return {name: entry for name, entry in ENTRY_POINTS.items() if name in few or RUN_ALL}


def check(name, function, centre, always_run, *rest):
    """Lower a jitted entry point, which is where JAX refuses one, and run it if it is named.

    `make contract` runs them all.
    """
    lowered, entry = function.lower(centre, *rest), ENTRY_POINTS[name]
    if name in always_run or RUN_ALL:
        expected = entry.expected(np.asarray(centre), entry.size + 4)
        np.testing.assert_allclose(
            lowered.compile()(centre, *rest), expected, atol=1e-5, err_msg=name
        )
