"""Derivatives through a solve, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import classification, least_squares, logistic, quadratic, quadratic_data, regression

import jaxspec
from jaxspec import prox


def newton(fun, **options):
    """The quickest solver to compile. The derivative does not depend on the solver."""
    return jaxspec.spectral_gd(fun, 1000, **options)


def with_derivative(mode, fit, argnums=0):
    """Return a program for `fit` and its derivative, which holds the solver only once."""
    both = jax.jit(mode(lambda *args: (fit(*args),) * 2, argnums, has_aux=True))
    return lambda *args: both(*args)[::-1]


def differences(function, x, step=1e-5):
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), function(x + step), function(x - step))


def test_ridge_matches_its_closed_form_in_both_modes():
    features, targets = regression()
    rows = np.arange(len(targets))  # Closed-over integers are not differentiated.

    def fit(l2, targets):
        def loss(p, targets):
            x = jnp.concatenate(p)
            return least_squares(x, features[rows], targets) + l2 / 2 * x @ x, jnp.sum(x)

        result = jaxspec.minimize(
            loss, (np.zeros(5), np.zeros(7)), (targets,), has_aux=True, tol=1e-12
        )
        return jnp.concatenate(result.params), result.value, result.aux

    def exact(l2, targets):
        x = jnp.linalg.solve(
            features.T @ features / 60 + l2 * np.eye(12), features.T @ targets / 60
        )
        return x, least_squares(x, features, targets) + l2 / 2 * x @ x, jnp.sum(x)

    for mode in (jax.jacrev, jax.jacfwd):
        found, expected = (jax.jit(mode(f, (0, 1)))(0.3, targets) for f in (fit, exact))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), found, expected)


def test_second_derivatives_under_vmap():
    # x = asinh(t), and the value is √(1 + t²) − t·asinh(t).
    def fit(t):
        result = jaxspec.solve(newton(lambda x: jnp.cosh(x) - t * x), 0.0, tol=1e-13)
        return jnp.stack([result.params, result.value])

    t = np.array([0.5, 2.0])
    expected = np.stack([-t / (1 + t**2) ** 1.5, -1 / np.sqrt(1 + t**2)], axis=1)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(fit)))(t), expected, rtol=1e-9)


def test_large_problems_use_conjugate_gradients():
    matrix, linear = quadratic_data(np.geomspace(100, 1, 300))
    found = jax.jit(
        jax.grad(lambda b: jaxspec.minimize(quadratic, 0 * linear, (matrix, b), rank=0).params[0])
    )
    np.testing.assert_allclose(found(linear), np.linalg.inv(matrix)[0], atol=1e-10)


def test_a_singular_hessian_gives_the_pseudo_inverse_and_bad_scaling_does_not():
    @jax.jit
    def derivative(matrix):
        fit = lambda b: jaxspec.solve(newton(quadratic), np.zeros(4), (matrix, b)).params  # noqa: E731
        return jax.jacrev(fit)(matrix @ np.ones(4))

    singular, _ = quadratic_data([50, 1, 0, 0])
    np.testing.assert_allclose(derivative(singular), np.linalg.pinv(singular, 1e-10), atol=1e-9)
    ignored = np.diag([2.0, 0, 1, 4])
    np.testing.assert_allclose(derivative(ignored), np.diag([0.5, 0, 1, 0.25]), atol=1e-12)
    scaled = np.diag([1e9, 1, 1e-9, 1])
    np.testing.assert_allclose(derivative(scaled), np.linalg.inv(scaled), rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize(
    "term",
    [
        lambda t: prox.l1(0.1 * t),
        lambda t: prox.box(-0.1 * t, 0.15),
        lambda t: prox.l2_ball(0.3 * t),
        lambda t: prox.simplex(total=t),
        lambda t: prox.custom(lambda z, step: z / (1 + step * t), lambda x: t / 2 * x @ x),
    ],
    ids=["l1", "box", "ball", "simplex", "closure"],
)
@pytest.mark.slow
def test_composite_derivatives_match_finite_differences(term):
    features, labels = classification(spread=3.0)

    def fit(t):
        solver = newton(logistic, prox=term(t))
        result = jaxspec.solve(solver, np.zeros(12), (t * features, labels, 0.01), tol=1e-13)
        return jnp.append(result.params, result.value)

    both = with_derivative(jax.jacrev, fit)
    np.testing.assert_allclose(both(0.9)[1], differences(both, 0.9)[0], atol=1e-7)


def test_reverse_mode_passes_through_a_custom_vjp():
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (square(x), x), lambda x, bar: (2 * x * bar,))

    def fit(t):
        return jaxspec.solve(newton(lambda x: square(x - 3 * t) + square(x)), 0.0).params

    np.testing.assert_allclose(jax.grad(fit)(1.0), 1.5)


def minimiser(matrix, linear, **options):
    """The derivative of a quadratic's minimiser is the same anywhere, so no step is needed."""
    solver = jaxspec.spectral_gd(quadratic, 0, **options)
    return jaxspec.solve(solver, 0 * linear, (matrix, linear), tol=0.0, max_steps=0).params


@jax.jit
def inverse_times(matrix, vector):
    return jax.jvp(lambda linear: minimiser(matrix, linear), (vector,), (vector,))[1]


@pytest.mark.parametrize("size", [20, 300, 2100])
@pytest.mark.parametrize(
    ("dtype", "decades", "error"), [("float64", 10, 1e-5), ("float32", 6, 0.05)]
)
@pytest.mark.slow
def test_ill_conditioned_derivatives_are_right_or_nan(size, dtype, decades, error):
    rng = np.random.default_rng(0)
    vector, units = rng.normal(size=size), np.logspace(0, decades, size)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    spikes = np.r_[np.logspace(decades, 2, 10), np.linspace(3, 1, size - 10)]

    def check(spectrum, units, *, may_fail=False):
        matrix = units[:, None] * (rotation * spectrum) @ rotation.T * units
        matrix, rhs = ((matrix + matrix.T) / 2).astype(dtype), (units * vector).astype(dtype)
        found = units * np.asarray(inverse_times(matrix, rhs), float)
        expected = np.linalg.solve(matrix / units / units[:, None], rhs / units)
        if not (may_fail and np.all(np.isnan(found))):
            np.testing.assert_allclose(found, expected, atol=error * np.abs(expected).max())

    check(np.linspace(1, 30, size), units)
    check(spikes, np.ones(size))
    if size < 2048:
        check(units, np.ones(size))
    if size == 300:
        check(units**1.6, np.ones(size), may_fail=True)
    diagonal = inverse_times(np.diag(units).astype(dtype), np.ones(size, dtype))
    np.testing.assert_allclose(diagonal, 1 / units, rtol=error / 100)


def test_a_large_singular_system_has_its_least_solution_or_nan():
    matrix, linear = quadratic_data([*np.linspace(9, 1, 290), *np.zeros(10)])
    expected = np.linalg.pinv(matrix, 1e-10) @ matrix @ linear
    np.testing.assert_allclose(inverse_times(matrix, matrix @ linear), expected, atol=1e-9)
    assert np.all(np.isnan(inverse_times(matrix, linear)))


def test_a_valley_that_the_hessians_entries_cannot_show():
    times = np.float32(2460000 + 100 * np.arange(31))

    def line(targets):
        solver = newton(lambda x: jnp.sum((x[0] + x[1] * times - targets) ** 2))
        return jaxspec.solve(solver, np.float32([0, 0]), tol=0.0, max_steps=0).params[1]

    centred = 100 * (np.arange(31) - 15.0)
    found = jax.grad(line)(np.zeros(31, np.float32))
    np.testing.assert_allclose(found, centred / (centred @ centred), atol=1e-6)


@pytest.mark.parametrize(
    "box", [prox.box, lambda *ends: prox.custom(clip, args=ends)], ids=["box", "custom"]
)
def test_bounds_beside_a_stiff_direction(box):
    @jax.jit
    def slopes(t, lower, upper):
        def fit(t, lower, upper):
            solver = newton(
                lambda x: (1e8 * x[0] ** 2 + (x[1] - t) ** 2) / 2,
                prox=box(jnp.stack([-1, lower]), jnp.stack([1, upper])),
            )
            return jaxspec.solve(
                solver, jnp.stack([0, jnp.clip(t, lower, upper)]), tol=0.0, max_steps=0
            ).params[1]

        return jnp.stack(jax.grad(fit, (0, 1, 2))(t, lower, upper))

    cases = [(50, -100, 100, [1, 0, 0]), (50, -100, 49, [0, 0, 1]), (50, 51, 100, [0, 1, 0])]
    for *numbers, expected in cases:
        with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
            np.testing.assert_allclose(slopes(*np.float32(numbers)), expected, atol=1e-5)


def clip(x, step, lower, upper):
    return jnp.clip(x, lower, upper)


def on_host(x, t):
    """Σ exp(x) + (x₀ − x₁)² / 2 − t·x, computed by NumPy, which refuses x outside [−1, 2]."""

    def value(x, t):
        assert np.all((x >= -1) & (x <= 2))
        return np.sum(np.exp(x)) + (x[0] - x[1]) ** 2 / 2 - t @ x

    def gradient(x, t):
        assert np.all((x >= -1) & (x <= 2))
        return np.exp(x) + (x - x[::-1]) - t

    def call(function, like, *args):
        return jax.pure_callback(lambda *args: function(*map(np.asarray, args)), like, *args)

    function = jax.custom_vjp(lambda x, t: call(value, np.zeros(()), x, t))
    function.defvjp(
        lambda x, t: (function(x, t), (x, t)),
        lambda saved, bar: (bar * call(gradient, np.zeros(2), *saved), -bar * saved[0]),
    )
    return function(x, t)


@pytest.mark.slow
def test_a_numpy_objective_has_derivatives_and_is_kept_within_its_bounds():
    def fit(t, upper):
        result = jaxspec.solve(
            newton(on_host, prox=prox.box(-1.0, upper)), np.zeros(2), (t,), tol=1e-10
        )
        return jnp.append(result.params, result.value)

    for mode in (jax.jacfwd, jax.jacrev):
        both = with_derivative(mode, fit, (0, 1))
        (*x, _), (by_t, by_upper) = both(np.array([2.0, 3.0]), 2.0)
        hessian = np.diag(np.exp(x)) + 2 * np.eye(2) - 1
        np.testing.assert_allclose(by_t, [*np.linalg.inv(hessian), -np.array(x)], atol=1e-7)
        np.testing.assert_allclose(by_upper, 0, atol=1e-7)

        (*x, _), (by_t, by_upper) = both(np.array([2.0, 30.0]), 2.0)
        softness, slope = 1 / (np.exp(x[0]) + 1), np.exp(2) + 2 - x[0] - 30
        np.testing.assert_allclose(by_t[:2], [[softness, 0], [0, 0]], atol=1e-7)
        np.testing.assert_allclose(by_upper, [softness, 1, slope], atol=1e-6)


def test_equal_bounds_carry_their_entry_whatever_the_gradient():
    def fit(level):
        box = prox.box(jnp.stack([level, -9.0]), jnp.stack([level, 9.0]))
        solver = newton(lambda x: (x[0] - 1) ** 2 + (x[1] - 2 * x[0]) ** 2, prox=box)
        return jaxspec.solve(solver, np.array([1.0, 2.0]), tol=1e-12).params

    found = jax.jit(jax.vmap(jax.jacrev(fit)))(np.array([0.0, 1.0, 2.0]))
    np.testing.assert_allclose(found, [[1, 2]] * 3, atol=1e-12)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), (np.float32, 2e-3)])
def test_finite_differences_find_their_own_step(dtype, error):
    def fun(x, rate, t):
        return (x[0] - 1000) ** 2 / 2 + jnp.exp(rate * x[1]) / rate**2 - t * x[1]

    @jax.jit
    def curvatures(rate):
        x, options = jnp.stack([1000, 1 / rate]), {"hvp": "finite_differences"}
        solver = jaxspec.spectral_gd(fun, 0, **options)
        slope = jax.grad(
            lambda t: jaxspec.solve(solver, x, (rate, t), tol=0.0, max_steps=0).params[1]
        )
        return 1 / slope(np.e / rate), jaxspec.top_eigenpairs(
            fun, x, 1, (rate, np.e / rate), **options
        ).values[0]

    for rate in dtype([1, 1e6, 1e-6]):
        np.testing.assert_allclose(curvatures(rate), np.e, rtol=error)


def test_finite_differences_do_not_step_over_a_narrow_well():
    def well(x):
        return -jnp.exp(-(((x[0] - 1e6) / 0.1) ** 2) / 2) + 0 * x[1]

    found = jaxspec.hessian_spectrum(well, np.array([1e6, 0]), hvp="finite_differences")
    np.testing.assert_allclose(found, [100, 0], atol=1e-3)
