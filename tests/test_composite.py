"""Composite problems: the step's optimality condition, and answers from other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import (
    SOLVERS,
    classification,
    flat,
    least_squares,
    logistic,
    regression,
    rosenbrock,
    sklearn_logistic,
)
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet, Lasso, MultiTaskLasso

import jaxspec
from jaxspec import prox
from jaxspec._linalg.lowrank import LowRank
from jaxspec._methods import composite
from jaxspec._problem.problem import point_from
from jaxspec._problem.space import Space
from jaxspec._problem.terms import term

SIZE = 12
ZERO = np.zeros(SIZE)
LABELS = np.array([7, 7, 7, 2, 2, 40, 40, 40, 40, 2, 5, 5])
LOWER, UPPER = (
    np.where(np.arange(SIZE) % 3, -0.3, -np.inf),
    np.where(np.arange(SIZE) % 2, 0.2, np.inf),
)
solvers = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)


# Each of these is the distance from s to the subdifferential at y, or inf outside the domain.
def off_l1(y, s, strength=0.5):
    return np.linalg.norm(
        np.where(y == 0, np.maximum(abs(s) - strength, 0), s - strength * np.sign(y))
    )


def off_groups(y, s):
    def one(y, s):
        size = np.linalg.norm(y)
        return np.linalg.norm(s - 0.8 * y / size) if size else max(np.linalg.norm(s) - 0.8, 0)

    return max(one(y[label == LABELS], s[label == LABELS]) for label in LABELS)


def off_box(y, s, lower=LOWER, upper=UPPER):
    allowed = np.where(y == lower, np.minimum(s, 0), np.where(y == upper, np.maximum(s, 0), 0))
    return np.linalg.norm(s - allowed) if np.all((lower <= y) & (y <= upper)) else np.inf


def off_ball(y, s):
    size = np.linalg.norm(y)
    allowed = max(s @ y, 0) * y / size**2 if size > 1.5 - 1e-12 else 0
    return np.linalg.norm(s - allowed) if size <= 1.5 + 1e-15 else np.inf


def off_simplex(y, s):
    feasible = np.all(y >= 0) and abs(y.sum() - 2) < 1e-12
    return off_box(y, s - s[y > 0].mean(), 0, np.inf) if feasible else np.inf


TERMS = {
    "l1": (prox.l1(0.5), off_l1),
    "elastic_net": (prox.elastic_net(0.5, 2.0), lambda y, s: off_l1(y, s - 2 * y)),
    "group_lasso": (prox.group_lasso(0.8, groups=LABELS), off_groups),
    "nonnegative": (prox.nonnegative(), lambda y, s: off_box(y, s, 0, np.inf)),
    "box": (prox.box(LOWER, UPPER), off_box),
    "l2_ball": (prox.l2_ball(1.5), off_ball),
    "simplex": (prox.simplex(total=2.0), off_simplex),
    "custom": (
        prox.custom(lambda z, t, c: z / (1 + t * c), lambda x, c: c / 2 * x @ x, args=(3.0,)),
        lambda y, s: np.linalg.norm(s - 3 * y),
    ),
}


@jax.jit
def composite_step(psi, x, gradient, curvature, damping):
    bound = term.bind(psi, Space.of(x))
    point = point_from(bound.project(x), 0 * damping, gradient)
    return point.x, composite.solve(
        bound, point, composite.factors_of(curvature), damping, jnp.array(True)
    )


@pytest.mark.parametrize("name", TERMS)
@given(st.integers(0, 2**31 - 1), st.floats(0, 6), st.floats(-2, 1))
def test_step_meets_its_optimality_condition(name, seed, ratio, exponent):
    rng, damping, (psi, distance) = np.random.default_rng(seed), 10**exponent, TERMS[name]
    vectors = np.linalg.qr(rng.normal(size=(SIZE, 4)))[0].T
    values, gradient = (
        damping * np.array([10**ratio, 10 ** (ratio / 2), 1, 0]),
        rng.normal(size=SIZE),
    )
    step = composite_step(psi, rng.normal(size=SIZE), gradient, LowRank(values, vectors), damping)
    x, (y, subgradient, _) = jax.device_get(step)
    needed = -gradient - ((vectors.T * values) @ vectors + damping * np.eye(SIZE)) @ (y - x)
    scale = 1e-12 * 10**ratio * (100 + np.linalg.norm(needed))
    assert distance(y, needed) <= scale
    np.testing.assert_allclose(subgradient, needed, atol=scale)


@solvers
def test_lasso_and_elastic_net_match_scikit_learn(make):
    data = regression()
    for psi, model in [
        (prox.l1(0.2), Lasso(0.2)),
        (prox.l1(50.0), Lasso(50.0)),
        (prox.elastic_net(0.1, 0.3), ElasticNet(0.4, l1_ratio=0.25)),
    ]:
        truth = model.set_params(fit_intercept=False, tol=1e-14, max_iter=10**5).fit(*data).coef_
        result = jaxspec.solve(make(least_squares, 4, prox=psi), np.ones(SIZE), data)
        assert result.success and np.any(truth == 0)
        np.testing.assert_allclose(result.params, truth, atol=1e-7)
        np.testing.assert_array_equal(result.params == 0, truth == 0)


@pytest.mark.slow
def test_a_whole_path_of_l1_logistic_fits_is_one_vmap():
    features, labels = classification()
    strengths = np.geomspace(0.003, 3, 6)

    def fit(strength):
        return jaxspec.minimize(logistic, ZERO, (features, labels, 0.0), prox=prox.l1(strength))

    path = jax.jit(jax.vmap(fit))(strengths)
    assert np.all(path.success) and len(set(np.sum(path.params == 0, axis=1).tolist())) > 3
    for strength, params, value in zip(strengths, path.params, path.value, strict=True):
        settings = {"l1_ratio": 1, "tol": 1e-10, "max_iter": 10**4, "random_state": 0}
        truth = sklearn_logistic(features, labels, float(strength), **settings)
        expected = (
            np.logaddexp(0, -labels * (features @ truth)).mean() + strength * abs(truth).sum()
        )
        np.testing.assert_allclose(value, expected, rtol=1e-10)
        np.testing.assert_array_equal(params == 0, truth == 0)


@pytest.mark.slow
def test_group_lasso_by_rows_matches_scikit_learn_and_spares_the_intercept():
    features, first = regression()
    targets = np.stack([first, first**2 / 9 + 3], axis=1)

    def loss(p):
        return 0.5 * jnp.sum((features @ p["weights"] + p["bias"] - targets) ** 2) / len(targets)

    psi = prox.group_lasso({"weights": 0.3, "bias": 0}, axis=1)
    result = jaxspec.minimize(loss, {"weights": np.zeros((SIZE, 2)), "bias": np.zeros(2)}, prox=psi)
    model = MultiTaskLasso(0.3, tol=1e-14, max_iter=10**5).fit(features, targets)
    assert result.success and np.any(model.coef_ == 0)
    np.testing.assert_allclose(
        flat(result.params), flat([model.intercept_, model.coef_.T]), atol=1e-6
    )
    np.testing.assert_array_equal(result.params["weights"] == 0, model.coef_.T == 0)


@solvers
def test_bounds_match_scipy_and_are_never_left(make):
    seen = []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return rosenbrock(x)

    lower, upper, x0 = (
        np.array([-np.inf, 0.1, 0.1, -2]),
        np.array([0.7, np.inf, 3, 3]),
        np.full(4, 5.0),
    )
    result = jaxspec.solve(make(watched, prox=prox.box(lower, upper)), x0)
    truth = scipy.optimize.minimize(
        scipy.optimize.rosen,
        x0,
        jac=scipy.optimize.rosen_der,
        bounds=scipy.optimize.Bounds(lower, upper),
        tol=1e-15,
    )
    assert result.success and result.params[0] == 0.7
    np.testing.assert_allclose(result.params, truth.x, atol=1e-6)
    np.testing.assert_array_equal(seen[0], np.clip(x0, lower, upper))
    assert len(seen) > 10 and np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["l2_ball", "simplex"])
def test_minimize_reaches_a_constrained_stationary_point(name):
    (psi, distance), (features, targets) = TERMS[name], regression()
    result = jaxspec.minimize(
        least_squares, np.full(SIZE, -3.0), (features, targets), prox=psi, rank=4
    )
    x = np.asarray(result.params)
    gradient = features.T @ (features @ x - targets) / len(targets)
    assert result.success and np.linalg.norm(gradient) > 0.01
    assert distance(x, -gradient) <= 2 * result.tol


def test_nonnegative_least_squares_in_float32_matches_scipy():
    data = tuple(np.float32(part) for part in regression())
    result = jaxspec.minimize(least_squares, np.float32(ZERO), data, prox=prox.nonnegative())
    truth = scipy.optimize.nnls(*data)[0]
    assert result.success and result.params.dtype == np.float32
    np.testing.assert_allclose(result.params, truth, atol=1e-4)
    np.testing.assert_array_equal(result.params == 0, truth == 0)


def test_bounds_per_leaf_and_complex_l1():
    params = {"a": jnp.array([-5.0, 5.0]), "b": (jnp.array(-5.0), jnp.array(5.0))}
    bound = term.bind(
        prox.box({"a": -1, "b": None}, {"a": np.array([2, 3]), "b": 4}), Space.of(params)
    )
    np.testing.assert_array_equal(flat(bound.project(params)), [-1, 3, -5, 4])
    space = Space.of(z := jnp.array([3 + 4j, 0.3j]))
    shrunk = term.bind(prox.l1(1.0), space).prox(space.encode(z), jnp.array(1.0))
    np.testing.assert_allclose(space.decode(shrunk), [2.4 + 3.2j, 0])


def test_a_prox_lost_to_rounding_is_no_success():
    # At the smooth minimiser, under this damping, x and the prox of x agree in every bit.
    solver = jaxspec.spectral_gd(lambda x: (x - 1) ** 2, 0, damping=1e30, prox=prox.l1(0.5))
    assert jaxspec.solve(solver, 1.0, tol=1e-6).status == jaxspec.Status.STALLED


def test_a_resumed_state_does_not_vouch_for_another_strength():
    data = regression()
    first = jaxspec.solve(
        jaxspec.spectral_gd(least_squares, 4, prox=prox.l1(0.2)), np.ones(SIZE), data
    )
    solver = jaxspec.spectral_gd(least_squares, 4, prox=prox.l1(0.05))
    second = jaxspec.solve(solver, first.params, data, state=first.state)
    truth = Lasso(0.05, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(*data).coef_
    np.testing.assert_allclose(second.params, truth, atol=1e-7)


def test_traced_crossed_bounds_fail_their_lane():
    def fit(upper):
        solver = jaxspec.spectral_gd(lambda x: (x - 3) ** 2, 0, prox=prox.box(0.0, upper))
        return jaxspec.solve(solver, 0.5)

    result = jax.vmap(fit)(np.array([1.0, -1.0]))
    assert result.status.tolist() == [jaxspec.Status.CONVERGED, jaxspec.Status.NON_FINITE]
    assert result.params[0] == 1


def test_the_quasi_newton_step_is_sound_on_collinear_features():
    # One-hot groups make the Hessian singular, and the step's dual a saddle that is hard to solve.
    rng = np.random.default_rng(0)
    features = np.eye(4)[rng.integers(4, size=(400, 10))].reshape(400, 40)
    data = features, np.sign(features @ rng.normal(size=40) + rng.logistic(size=400)), 1e-5
    result = jaxspec.minimize(logistic, np.zeros(40), data, prox=prox.box(-1, 1), tol=1e-9)
    value_and_grad = jax.jit(jax.value_and_grad(logistic))
    options = {"jac": True, "bounds": [(-1, 1)] * 40, "tol": 1e-14}
    expected = scipy.optimize.minimize(value_and_grad, np.zeros(40), data, **options)
    assert result.success and result.num_grads <= result.num_steps + 5
    np.testing.assert_allclose(result.value, expected.fun, rtol=1e-8)
