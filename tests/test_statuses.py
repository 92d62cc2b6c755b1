"""A status is true in any units: success only at the answer, and success wherever that is found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import SOLVERS

import jaxspec
from benchmarks import planted
from jaxspec import Status, prox

pytestmark = pytest.mark.slow

solvers = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)


def stiff_and_soft(x, stiffness, softness):
    """The first coordinate's gradient is never below its rounding error. The rest belong at 50."""
    wall = (stiffness * x[0] - 1) ** 2 + (stiffness * x[0] - 2.1) ** 2
    return wall + softness * jnp.sum(
        jnp.linspace(1, 3, len(x) - 1, dtype=x.dtype) * (x[1:] - 50) ** 2
    )


@pytest.mark.parametrize(
    ("name", "size", "term"),
    [
        ("lbfgs", 2, prox.box(-99, 99)),
        ("gd", 2, None),
        ("lbfgs", 200, None),
        ("gd", 200, prox.box(-99, 99)),
    ],
)
def test_a_stiff_coordinate_does_not_excuse_a_soft_one_at_any_exit(name, size, term):
    solver = SOLVERS[name](stiff_and_soft, prox=term)
    for stiffness, softness in np.float32([(1e4, 1), (1e8, 1), (1, 1e-9), (1e8, 1e-9)]):
        x0 = np.float32([1.55 / stiffness] + [0] * (size - 1))
        for max_steps in (0, 1, 2, 5, 5000):
            result = jaxspec.solve(solver, x0, (stiffness, softness), max_steps=max_steps)
            assert result.num_steps <= max_steps
            if result.success or max_steps == 5000:
                assert result.status == Status.CONVERGED
                np.testing.assert_allclose(result.params[1:], 50, rtol=1e-4)
                np.testing.assert_allclose(result.params[0], 1.55 / stiffness, rtol=1e-4)
            elif max_steps == 0:
                assert result.status == Status.MAX_STEPS


SHAPES = {
    "steep": (lambda x: jnp.exp(1e3 * x) - 2e3 * x, 0.1, np.log(2) / 1e3),
    "steeper": (lambda x: jnp.exp(1e3 * x) - 2e3 * x, 0.6, np.log(2) / 1e3),
    "flat": (lambda x: -jnp.exp(-((x - 15) ** 2) / 2), 0.0, 15),
    "flatter": (lambda x: -jnp.exp(-((x - 15) ** 2) / 2), -20.0, 15),
    "flat beside a constant": (lambda x: 1 - jnp.exp(-((x - 15) ** 2) / 2), 0.0, 15),
    "soft": (lambda x: 1e-20 * jnp.sqrt(1 + (x - 3e5) ** 2), 0.0, 3e5),
}


def shape(x, index):
    return jax.lax.switch(index, [function for function, _, _ in SHAPES.values()], x)


@pytest.mark.parametrize(
    ("name", "term"), [("lbfgs", None), ("gd", None), ("lbfgs", prox.box(-1e9, 1e9))]
)
def test_steep_walls_and_flat_tails_are_solved(name, term):
    for index, (_, x0, answer) in enumerate(SHAPES.values()):
        result = jaxspec.solve(SOLVERS[name](shape, prox=term), x0, (np.int32(index),))
        assert result.success
        np.testing.assert_allclose(result.params, answer, rtol=1e-6)


def test_a_steep_wall_is_left_with_a_given_tolerance_too():
    result = jaxspec.minimize(shape, 0.1, (np.int32(0),), tol=1e-6)
    assert result.success and result.tol == 1e-6
    np.testing.assert_allclose(result.params, np.log(2) / 1e3, rtol=1e-8)


def squares(x, features, targets):
    return jnp.sum((features @ x - targets) ** 2)


def raw_regression(size, first, span, dtype):
    """An intercept, times, incomes and noise, with NumPy's fit to them once centred."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(3 * size + 25, size))
    features[:, 0], features[:, 1] = 1, first + np.linspace(0, span, len(features))
    features[:, 2:3] = np.exp(11 + features[:, 2:3])
    features = features.astype(dtype)
    standard = features.astype(float)
    standard[:, 1:] = (standard[:, 1:] - standard[:, 1:].mean(0)) / standard[:, 1:].std(0)
    targets = (standard @ rng.normal(size=size) + rng.normal(size=len(features))).astype(dtype)
    return features, targets, standard @ np.linalg.lstsq(standard, targets.astype(float))[0]


@pytest.mark.parametrize(
    ("size", "dtype", "term"),
    [
        (2, np.float64, None),
        (2, np.float32, None),
        (6, np.float64, prox.l2_ball(1e12)),
        (6, np.float64, prox.custom(lambda x, step: x + jnp.maximum(-1e12 - jnp.mean(x), 0))),
        (150, np.float64, None),
    ],
)
def test_raw_dates_and_incomes_are_features_like_any_other(size, dtype, term):
    times = [(2460000, 3000), (1.7e9, 3e7), (1.7e9, 86400)]
    for first, span in times if dtype == np.float64 else times[:2]:
        features, targets, fitted = raw_regression(size, first, span, dtype)
        result = jaxspec.minimize(squares, np.zeros(size, dtype), (features, targets), prox=term)
        assert result.success
        found = features.astype(float) @ np.asarray(result.params, float)
        np.testing.assert_allclose(found, fitted, atol=1e-6 if dtype == np.float64 else 2e-3)


def test_the_solver_itself_rescales_with_a_prox():
    problem = planted.draw(3, 150, "float64", "box")
    box, data = prox.box(*problem.numbers), problem.data
    # With tol=0 no Newton step helps. Unscaled, these units give a condition number of 1e20.
    with jax.numpy_dtype_promotion("standard"):
        result = jaxspec.minimize(
            planted.objective, problem.x0, (data,), prox=box, tol=0.0, max_steps=1500
        )
    np.testing.assert_allclose(result.params / data.units, data.centre, atol=1e-5)


def test_a_small_gradient_in_a_falling_valley_is_no_success():
    times = np.linspace(0, 1.15, 24, dtype=np.float32)

    def decays(b):
        return jnp.exp(-times[:, None] * b[3:]) @ b[:3]

    seen = decays(np.float32([0.1, 0.9, 1.6, 1, 3, 5]))
    for x0 in np.float32([(1.2, 5.6, 6.5, 0.3, 5.5, 7.6), (0.5, 3.6, 4, 0.7, 4.2, 6.3)]):
        result = jaxspec.minimize(lambda b: jnp.sum((decays(b) - seen) ** 2), x0)
        # Rounding the 24 residuals hides a gain of about 1e-11. The gradient meets its target from
        # 1e-7 on.
        assert result.success and result.value < 1e-10


def test_the_steps_that_finish_a_run_count_and_are_recorded():
    solver, x0 = jaxspec.spectral_gd(stiff_and_soft, 0), np.array([0.55, -1])
    result = jaxspec.solve(solver, x0, (1.0, 1e-12), history=True, max_steps=200)
    steps, history = int(result.num_steps), result.history
    assert result.success and steps > result.state.tally.count
    assert history.value[steps] == result.value and np.isnan(history.value[steps + 1])
    assert history.damping[steps] == 0 < history.damping[1]
    np.testing.assert_allclose(result.params, [1.55, 50], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "size", "dtype", "terms"),
    [
        ("lbfgs", 12, "float64", ["none"]),
        ("lbfgs", 12, "float32", ["none"]),
        ("lbfgs", 12, "float32", ["inactive-box", "box"]),
        ("gd", 4, "float64", ["l1"]),
        ("lbfgs", 300, "float32", ["none"]),
    ],
)
def test_random_units_scales_and_offsets(name, size, dtype, terms):
    for term in terms:
        for seed in range(25 if size < 100 else 4):
            verdict = planted.attempt(planted.draw(seed, size, dtype, term), term, SOLVERS[name])
            assert verdict.success and verdict.error <= planted.ACCURACY[dtype], (term, seed)
            assert verdict.slope_error <= 10 * planted.ACCURACY[dtype], (term, seed)


@pytest.mark.parametrize("term", ["groups", "ball"])
def test_an_exact_answer_under_a_term_that_cancels_the_gradient_is_a_success(term):
    for seed in (4, 12, 32, 45):
        verdict = planted.attempt(planted.draw(seed, 2, "float64", term), term)
        assert verdict.success and verdict.error < 1e-9
