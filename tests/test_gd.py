"""The paper's method and its rules, against the dense formulas and the theorems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import classification, logistic, quadratic, quadratic_data, top_part

import jaxspec
from jaxspec import rules, theory

SIZE = 10
X0 = np.linspace(-1, 1, SIZE)
SPECTRA = [
    np.geomspace(100, 1, SIZE),
    [9, 7, 5, 1, 0, -1, -20, -30, -40, -50],
    [4, -1, -2, -6, -6, -7, -7, -8, -8, -9],
]
EXACT = {"power_steps": 3000, "power_tol": 1e-13}


def trajectory(solver, x0, args, steps):
    def step(carry, _):
        carry = solver.update(carry[1], carry[0], *args)
        return carry, carry

    xs, states = jax.lax.scan(step, (x0, solver.init(x0, *args)), length=steps)[1]
    return np.vstack([x0, np.asarray(xs)]), jax.device_get(states)


@pytest.mark.parametrize("rank", [0, 3, SIZE + 5])
def test_one_step_is_the_dense_formula(rank):
    solver = jaxspec.spectral_gd(quadratic, rank, damping=60.0, **EXACT)
    for spectrum in SPECTRA:
        matrix, linear = data = quadratic_data(spectrum)
        x, _ = solver.update(solver.init(X0, *data), X0, *data)
        metric = top_part(matrix, rank) + 60 * np.eye(SIZE)
        np.testing.assert_allclose(
            x, X0 - np.linalg.solve(metric, matrix @ X0 - linear), atol=1e-10
        )


def test_full_rank_without_damping_is_newtons_method():
    matrix, linear = data = quadratic_data(SPECTRA[0])
    solver = jaxspec.spectral_gd(quadratic, SIZE + 5, damping=0.0, **EXACT)
    x, _ = solver.update(solver.init(X0, *data), X0, *data)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, linear), atol=1e-12)


def test_steps_follow_the_spectrum_without_its_outliers():
    def steps(outlier, tail, rank=3):
        matrix, _ = quadratic_data([outlier, outlier / 2, outlier / 4, *np.linspace(tail, 1, 27)])
        solver = jaxspec.spectral_gd(quadratic, rank)
        result = jaxspec.solve(
            solver, np.ones(30), (matrix, np.zeros(30)), tol=1e-6, max_steps=10**5
        )
        assert result.success
        return int(result.num_steps)

    base = steps(1e3, 10)
    assert steps(1e7, 10) < 1.5 * base < 15 * 15
    assert 5 * base < steps(1e7, 100) < 20 * base
    assert steps(1e3, 10, rank=0) > 30 * base


def test_schedule_sets_the_number_of_products():
    solver = jaxspec.spectral_gd(quadratic, 2, power_steps=3, refresh_every=4, warmup_steps=5)
    result = jaxspec.solve(solver, X0, quadratic_data(SPECTRA[0]), max_steps=9, history=True)
    np.testing.assert_array_equal(np.diff(result.history.num_hvps), [16, 0, 0, 0, 6, 0, 0, 0, 6])


def wavy(x, diagonal, depth):
    """The Hessian is diag(diagonal − depth · cos x), which is max(depth)-Lipschitz."""
    return jnp.sum(diagonal / 2 * x**2 + depth * jnp.cos(x))


def wavy_numbers(xs, diagonal, depth):
    values = np.sum(diagonal / 2 * xs**2 + depth * np.cos(xs), axis=-1)
    return values, np.linalg.norm(diagonal * xs - depth * np.sin(xs), axis=-1)


# Three outliers, then eigenvalues within [−1.5, 2.5]. So L = 2, σ₃ = 2.5 and f ≥ −20.
WAVY = np.array([300.0, 200, 100, *[0.5] * 7]), np.full(SIZE, 2.0)


@pytest.mark.parametrize("rule", [rules.lipschitz(2.0, 2.5, 1e-9), rules.adaptive()])
def test_progress_lemma_holds_at_every_step(rule):
    xs, states = trajectory(jaxspec.spectral_gd(wavy, 3, damping=rule, **EXACT), X0, WAVY, 80)
    values, norms = wavy_numbers(xs, *WAVY)
    assert np.all(-np.diff(values) >= norms[1:] ** 2 / (8 * states.damping) - 1e-13)
    bound = theory.lipschitz_steps(gap=values[0] + 20, grad_norm=norms[0], tol=1.0, L=2, sigma=2.5)
    assert 0 < np.argmax(norms <= 1.0) <= bound and norms[-1] < 1e-8
    if not rule._searches:
        np.testing.assert_allclose(states.damping, np.sqrt(norms[:-1]) + 2.5 + 1e-9, rtol=1e-6)


def test_cubic_rule_meets_its_lemmas():
    solver = jaxspec.spectral_gd(wavy, 3, damping=rules.cubic(2.0, 2.5), **EXACT)
    xs, states = trajectory(solver, X0, WAVY, 40)
    steps, (values, _) = np.diff(xs, axis=0), wavy_numbers(xs, *WAVY)
    r = np.linalg.norm(steps, axis=1)
    np.testing.assert_allclose(states.damping - 2.5, 2.0 * r / 2, rtol=1e-9, atol=1e-14)
    # The top eigenvectors are the first three axes.
    ys = xs[:-1] + steps * (np.arange(SIZE) < 3)
    np.testing.assert_allclose(states.projected.x, ys, atol=1e-10)
    norms = wavy_numbers(ys, *WAVY)[1]
    assert np.all(-np.diff(values) >= 2 / 3 * r**3 + 2.5 / 2 * r**2 - 1e-13)
    assert np.all(norms <= 2 * 2.5 * r + 2 * r**2 + 1e-12)
    bound = theory.cubic_steps(gap=values[0] + 20, tol=0.1, L=2, eta=2.5)
    assert norms[-1] < 0.1 and np.argmax(norms <= 0.1) < bound

    gradient = WAVY[0] * X0 - WAVY[1] * np.sin(X0)
    hessian = top_part(np.diag(WAVY[0] - WAVY[1] * np.cos(X0)), 3)

    def negated(alpha):
        solved = np.linalg.solve(hessian + (alpha + 2.5) * np.eye(SIZE), gradient)
        return solved @ gradient / 2 + 2 * alpha**3 / (3 * 2.0**2)

    best = scipy.optimize.minimize_scalar(negated, bounds=(0, 50), options={"xatol": 1e-9}).x
    np.testing.assert_allclose(states.damping[0] - 2.5, best, rtol=1e-5)


def test_cubic_rule_does_not_pay_for_negative_curvature():
    # The last coordinate's curvature swings between −50 and 50, and is positive at the minimum.
    def long_waves(x, diagonal):
        return diagonal / 2 @ x[:-1] ** 2 + 50 * 100**2 * jnp.cos(x[-1] / 100)

    def steps(rule):
        solver = jaxspec.spectral_gd(long_waves, 3, damping=rule, power_steps=300, power_tol=1e-9)
        result = jaxspec.solve(
            solver, X0, (np.array([300.0, 200, *np.linspace(1, 0.5, 7)]),), tol=1e-6
        )
        assert result.success
        return result.num_steps

    # L = 50 / 100, σ₃ = 50 and σ₃⁺ = 1.
    assert 3 * steps(rules.cubic(0.5, 1.0)) < steps(rules.lipschitz(0.5, 50.0))


def test_solve_returns_the_projected_point_when_that_meets_tol():
    # The step overshoots outside the top eigenvector, where y does not move.
    data = np.diag([100.0, 1.0]), np.zeros(2)
    solver = jaxspec.spectral_gd(quadratic, 1, damping=rules.cubic(1e-9, 1e-6), **EXACT)
    result = jaxspec.solve(solver, np.array([1.0, 1e-4]), data, tol=1e-3)
    assert result.success and result.num_steps == 1 and result.state.point.grad_norm > 1
    np.testing.assert_allclose(result.params, [0, 1e-4], atol=1e-6)


@pytest.mark.parametrize("rule", [rules.cubic(), rules.cubic(L=2.0)])
def test_cubic_rule_adapts_missing_constants(rule):
    result = jaxspec.solve(jaxspec.spectral_gd(wavy, 3, damping=rule), X0, WAVY, history=True)
    assert result.success and result.num_steps < 100
    assert wavy_numbers(np.asarray(result.params), *WAVY)[1] <= 1e-8
    assert np.all(np.diff(result.history.value[: result.num_steps + 1]) <= 1e-13)


def test_quasi_self_concordant_rule_meets_its_lemma_and_bound():
    features, labels = classification(columns=SIZE, spread=4.0)
    args, mu = (features, labels, 0.05), 0.05
    concordance = np.linalg.norm(features, axis=1).max()
    sigma = np.linalg.eigvalsh(features.T @ features / (4 * len(labels)))[-4] + mu
    rule = rules.quasi_self_concordant(concordance, sigma, 1e-9)
    xs, states = trajectory(jaxspec.spectral_gd(logistic, 3, damping=rule, **EXACT), X0, args, 300)
    values, grads = jax.device_get(jax.vmap(lambda x: jax.value_and_grad(logistic)(x, *args))(xs))
    norms = np.linalg.norm(grads, axis=1)
    np.testing.assert_allclose(states.damping, concordance * norms[:-1] + sigma, rtol=1e-6)
    gained = -np.sum(grads[1:] * np.diff(xs, axis=0), axis=1)
    assert np.all(gained >= norms[1:] ** 2 / (2 * states.damping) - 1e-20)
    gaps = values - scipy.optimize.minimize(jax.jit(logistic), X0, args, tol=1e-12).fun
    bound = theory.quasi_self_concordant_steps(
        gap=gaps[0],
        grad_norm=norms[0],
        diameter=np.sqrt(2 * gaps[0] / mu),
        tol=1e-8,
        M=concordance,
        mu=mu,
        sigma=sigma,
    )
    assert gaps[-1] < 1e-8 and np.argmax(gaps < 1e-8) <= bound


def test_composite_progress_lemma_uses_the_subgradient():
    rule, term = rules.lipschitz(2.0, 2.5, 1e-9), jaxspec.prox.l1(0.7)
    xs, states = trajectory(
        jaxspec.spectral_gd(wavy, 3, damping=rule, prox=term, **EXACT), X0, WAVY, 30
    )
    gradients = WAVY[0] * xs - WAVY[1] * np.sin(xs)
    hessians = (WAVY[0] - WAVY[1] * np.cos(xs[:-1])) * (np.arange(SIZE) < 3)
    slopes = np.diff(gradients, axis=0) - (hessians + states.damping[:, None]) * np.diff(xs, axis=0)
    norms = np.linalg.norm(slopes, axis=1)
    np.testing.assert_allclose(states.point.grad_norm, norms, atol=1e-9)
    np.testing.assert_allclose(states.damping[1:], np.sqrt(norms[:-1]) + 2.5, atol=1e-4)
    values = wavy_numbers(xs, *WAVY)[0] + 0.7 * np.abs(xs).sum(axis=1)
    assert np.all(-np.diff(values) >= norms**2 / (8 * states.damping) - 1e-13)
