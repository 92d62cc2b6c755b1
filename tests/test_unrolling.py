"""Derivatives through `update`, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import rules

RNG = np.random.default_rng(0)
DESIGN, DATA, START = RNG.normal(size=(9, 6)), RNG.normal(size=9), RNG.normal(size=6) / 3


def residuals(x, data):
    return jnp.tanh(DESIGN @ x) - data


def loss(x, data):
    return jnp.sum(residuals(x, data) ** 2)


def by_solver(solver, x, *args, steps=3):
    def step(carry, _):
        return solver.update(carry[1], carry[0], *args), None

    return jax.lax.scan(step, (x, solver.init(x, *args)), length=steps)[0]


def by_chain(tx, fun, x, steps=3):
    def step(carry, _):
        x, state = carry
        updates, state = tx.update(jax.grad(fun)(x), state, x, value_fn=fun)
        return (x + updates, state), None

    return jax.lax.scan(step, (x, tx.init(x)), length=steps)[0][0]


def assert_matches_differences(function, point, modes=(jax.jacrev, jax.jacfwd), rtol=1e-5):
    function, point = jax.jit(function), np.asarray(point, float)
    steps = 1e-6 * np.eye(len(point))
    expected = np.stack([function(point + s) - function(point - s) for s in steps], -1) / 2e-6
    assert abs(expected).max() > 1e-3
    for mode in modes:
        assert_allclose(jax.jit(mode(function))(point), expected, rtol=rtol, atol=rtol / 10)


@pytest.mark.parametrize(
    ("rank", "rule", "options"),
    [
        (2, lambda a: a, {}),
        (0, lambda a: 5 * a, {}),
        (6, lambda a: lambda count: a / (1 + count.astype(float)), {}),
        (3, lambda a: rules.adaptive(initial=a), {"refresh_every": 2, "power_steps": 2}),
    ],
)
def test_spectral_gd_in_the_damping_the_data_and_the_start(rank, rule, options):
    def unrolled(inputs):
        solver = jaxspec.spectral_gd(loss, rank, damping=rule(inputs[0]), **options)
        x, state = by_solver(solver, inputs[1:7], inputs[7:])
        return jnp.append(x, state.point.loss)

    assert_matches_differences(unrolled, np.r_[8, START, DATA])


@pytest.mark.parametrize(
    "build",
    [
        lambda a: optax.chain(jaxspec.scale_by_spectral(2, a), optax.scale(-1.0)),
        lambda a: optax.chain(jaxspec.scale_by_spectral(2, rules.adaptive()), optax.scale(-1.0)),
        lambda a: optax.chain(
            optax.add_decayed_weights(a / 8), jaxspec.optimizers.sgd(a / 20, rank=2)
        ),
    ],
)
def test_a_chain_in_its_option_and_the_data(build):
    def unrolled(inputs):
        return by_chain(build(inputs[0]), lambda x: loss(x, inputs[1:]), START)

    assert_matches_differences(unrolled, np.r_[8, DATA])


def test_eager_steps_and_lanes_have_the_closed_form():
    def two_steps(damping, target):
        solver = jaxspec.spectral_gd(lambda x: jnp.sum((x - target) ** 2) / 2, 3, damping=damping)
        x = jnp.zeros(3)
        state = solver.init(x)
        for _ in range(2):
            x, state = solver.update(state, x)
        return x[0]  # target · (1 − (α / (1 + α))²)

    slopes = jax.grad(two_steps, (0, 1))
    assert_allclose(slopes(1.0, 2.0), [-0.5, 0.75], rtol=1e-6)
    # At a target of zero it starts at the minimum.
    found = jax.vmap(slopes)(np.array([3.0, 1]), np.array([2.0, 0]))
    assert_allclose(found, [[-3 / 16, 0], [7 / 16, 0.75]], rtol=1e-6)


@pytest.mark.parametrize(("rank", "values"), [(4, [1, 1, 1, 1]), (3, [5, 5, 0, 0])])
def test_repeated_eigenvalues_that_the_data_would_split(rank, values):
    def unrolled(inputs):
        def fun(x):
            return np.array(values, float) @ x**2 / 2 + inputs[0] * x[0] * x[1] - jnp.sum(x)

        return by_solver(jaxspec.spectral_gd(fun, rank, damping=2.0), np.ones(4) / 2)[0]

    assert_matches_differences(unrolled, [0], rtol=1e-4)


def test_a_schedule_gives_each_step_its_damping():
    solver = jaxspec.spectral_gd(
        lambda x: x**2 / 2, 1, damping=lambda count: 1.0 + count.astype(float)
    )
    x, state = by_solver(solver, 1.0)
    assert_allclose([x, state.damping], [1 / 2 * 2 / 3 * 3 / 4, 3])
    assert jaxspec.solve(solver, 1.0, tol=0.011).num_steps == 90


@pytest.mark.parametrize(
    "solver",
    [
        jaxspec.spectral_lbfgs(loss),
        jaxspec.spectral_gd(loss, damping=8.0, prox=jaxspec.prox.l1(0.01)),
        jaxspec.spectral_gd(loss, damping=rules.cubic()),
        jaxspec.gauss_newton(residuals),
    ],
)
def test_steps_that_cannot_be_unrolled_point_to_minimize(solver):
    with pytest.raises(NotImplementedError, match=r"cannot be unrolled.*jaxspec\.minimize"):
        jax.grad(lambda data: by_solver(solver, START, data)[0][0])(DATA)


def test_quasi_newton_steps_have_a_forward_derivative():
    def unrolled(data):
        return by_solver(jaxspec.spectral_lbfgs(loss), START, data, steps=2)[0]

    assert_matches_differences(unrolled, DATA, modes=[jax.jacfwd])
