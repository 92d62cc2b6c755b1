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
    found = jax.grad(
        lambda b: jaxspec.minimize(quadratic, 0 * linear, (matrix, b), rank=0).params[0]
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
def test_composite_derivatives_match_finite_differences(term):
    features, labels = classification(spread=3.0)

    def fit(t):
        solver = newton(logistic, prox=term(t))
        result = jaxspec.solve(solver, np.zeros(12), (t * features, labels, 0.01), tol=1e-13)
        return jnp.append(result.params, result.value)

    both = jax.jit(lambda t: (fit(t), jax.jacrev(fit)(t)))
    np.testing.assert_allclose(both(0.9)[1], differences(both, 0.9)[0], atol=1e-7)


def test_reverse_mode_passes_through_a_custom_vjp():
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (square(x), x), lambda x, bar: (2 * x * bar,))

    def fit(t):
        return jaxspec.solve(newton(lambda x: square(x - 3 * t) + square(x)), 0.0).params

    np.testing.assert_allclose(jax.grad(fit)(1.0), 1.5)
