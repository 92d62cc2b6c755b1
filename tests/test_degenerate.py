"""Fits with no minimum, no single one, noise or kinks, against closed forms and other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

import jaxspec
from benchmarks import degenerate
from jaxspec import Status, covariance

pytestmark = pytest.mark.slow

precisions = pytest.mark.parametrize("dtype", ["float64", "float32"])


@pytest.fixture(autouse=True)
def standard_promotion():
    """The families are written as users write them."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def solved(family, dtype, seeds=12, may_stall=False):
    for seed in range(seeds):
        fit = family(np.random.default_rng(seed))
        result, right_value, right_status = degenerate.attempt(fit, dtype)
        if may_stall and result.status == Status.STALLED:
            continue
        assert right_value and right_status, (seed, result.status, result.value, fit.least)
        assert np.all(np.isfinite(result.params))
        yield fit, result


def errors(fun, params, args):
    with jax.enable_x64(params.dtype == np.float64):
        found = covariance(fun, params, tuple(np.asarray(each, params.dtype) for each in args))
        return np.asarray(found.standard_errors)


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        (degenerate.equal_data, "float64"),
        (degenerate.equal_data, "float32"),
        (degenerate.perfect_fit, "float64"),
        (degenerate.collapsing_variance, "float32"),
        (degenerate.lone_point, "float32"),
    ],
)
def test_a_variance_that_collapses_is_called_unbounded(family, dtype):
    for _, result in solved(family, dtype, seeds=20):
        assert not result.success and "seems unbounded below" in result.message


@precisions
def test_a_narrow_well_is_no_spike(dtype):
    for width in [1e-2, 1e-4] + [1e-8, 1e-11] * (dtype == "float64"):
        y = (3 + width * np.array([-1, -0.5, 0, 0.5, 1])).astype(dtype).astype(float)
        fit = degenerate.Fit(degenerate.normal, np.zeros(2), (np.ones((5, 1)), y), Status.CONVERGED)
        result = degenerate.attempt(fit, dtype).result
        assert result.success
        assert_allclose(np.exp(result.params), [y.std(), np.exp(3)], rtol=1e-2)


@precisions
def test_a_least_value_that_cancels_to_just_below_zero_is_no_spike(dtype):
    def expanded(x, matrix, centre):
        return x @ matrix @ x - 2 * centre @ matrix @ x + centre @ matrix @ centre

    values = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        root, centre = rng.normal(size=(9, 3)), rng.normal(size=3) * 30
        fit = degenerate.Fit(expanded, np.zeros(3), (root.T @ root, centre), Status.CONVERGED)
        result = degenerate.attempt(fit, dtype).result
        assert result.success
        assert_allclose(result.params, centre, atol=1e-3)
        values.append(result.value)
    assert min(values) < 0


@precisions
def test_a_flat_direction_is_followed_only_while_the_value_is_true(dtype):
    successes = list(solved(degenerate.underdispersed, dtype, may_stall=dtype == "float32"))
    assert len(successes) >= 8
    for fit, result in successes:
        # The log of a Poisson mean has the variance 1 / Σ y.
        mean_error, size_error = errors(fit.fun, result.params, fit.args)
        assert_allclose(mean_error, fit.args[0].sum() ** -0.5, rtol=0.02)
        assert size_error > 1


def test_an_adaptive_solver_ends_at_its_noise():
    results = [result for _, result in solved(degenerate.adaptive_ode, "float64", seeds=8)]
    assert max(result.num_grads for result in results) < 300


def test_a_rough_objective_ends_at_its_noise():
    assert all(result.num_grads < 400 for _, result in solved(degenerate.rough_bowl, "float64"))


def test_a_wrong_gradient_or_a_wall_is_not_taken_for_noise():
    def fun(x, tilt, wall):
        unseen = tilt * jnp.sum(x - jax.lax.stop_gradient(x))
        return 1 + jnp.sum((x - 1) ** 2) + unseen + jnp.where(x[0] > 0.995, wall, 0)

    for tilt, wall in [(0.5, 0.0), (0.0, 1e6)]:
        result = jaxspec.minimize(fun, np.array([0.9, 0.8]), (tilt, wall))
        assert result.status == Status.STALLED and result.num_grads < 10_000


@precisions
def test_a_separated_class_costs_only_its_own_errors(dtype):
    for fit, result in solved(degenerate.separated_class, dtype):
        features, classes = fit.args
        expected = sm.Logit(classes[:100, 1], features[:100]).fit(disp=0)
        assert_allclose(result.params[::2], expected.params, atol=1e-4)
        found = errors(fit.fun, result.params, fit.args)
        assert_allclose(found[::2], expected.bse, rtol=1e-3)
        assert np.all(np.isinf(found[1::2]))


def test_a_tail_whose_curvature_has_rounded_to_zero_costs_only_its_own_errors():
    fit = degenerate.separated_class(np.random.default_rng(6))
    features, classes = fit.args
    expected = sm.Logit(classes[:100, 1], features[:100]).fit(disp=0)
    params = np.float32(np.c_[expected.params, [-1717.5, 356.3, -48.4]].ravel())
    assert_allclose(errors(fit.fun, params, fit.args)[::2], expected.bse, rtol=1e-3)


def test_iris_is_no_saddle_in_float32():
    points, labels = load_iris(return_X_y=True)
    features, classes = np.c_[np.ones(150), points], np.eye(3)[labels][:, [1, 2, 0]]
    fit = degenerate.Fit(degenerate.multinomial, np.zeros(10), (features, classes), Status(0))
    result = degenerate.attempt(fit, "float32").result
    expected = sm.Logit(classes[50:, 1], features[50:]).fit(disp=0).bse
    assert result.success
    assert_allclose(errors(fit.fun, result.params, fit.args)[::2], expected, rtol=5e-3)


def laplace(p, features, y):
    return jnp.sum(abs(y - features @ p[1:])) * jnp.exp(-p[0]) + len(y) * p[0]


@precisions
def test_a_kink_costs_only_its_own_errors(dtype):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        features, y = rng.normal(size=(100, 3)), rng.laplace(size=100)
        dual = scipy.optimize.linprog(-y, A_eq=features.T, b_eq=np.zeros(3), bounds=(-1, 1))
        params = np.r_[np.log(-dual.fun / 100), -dual.eqlin.marginals].astype(dtype)
        # The log of the scale has the variance 1 / m.
        assert_allclose(errors(laplace, params, (features, y)), [0.1] + [np.inf] * 3, rtol=1e-3)
        assert np.all(np.isnan(errors(laplace, params + params.dtype.type(0.5), (features, y))))


@pytest.mark.parametrize(("size", "dtype"), [(11, "float32"), (31, "float64")])
def test_quantile_regression_ends_as_low_as_bfgs(size, dtype):
    loss = jax.jit(jax.value_and_grad(degenerate.pinball))
    for fit, result in solved(lambda rng: degenerate.quantile(rng, size), dtype, seeds=3):
        peer = scipy.optimize.minimize(loss, fit.x0, fit.args, jac=True, method="BFGS")
        assert result.value <= peer.fun + (1e-3 if dtype == "float32" else 0)


def test_kinks_within_bounds():
    features, y, level = degenerate.quantile(np.random.default_rng(0)).args
    rows = np.c_[features, np.eye(500), -np.eye(500)]
    least = scipy.optimize.linprog(
        np.repeat([0, level, 1 - level], [11, 500, 500]), None, None, rows, y
    )
    options = {"prox": jaxspec.prox.nonnegative()}
    result = jaxspec.minimize(degenerate.pinball, np.zeros(11), (features, y, level), **options)
    assert result.status == Status.STALLED and result.params.min() == 0
    assert_allclose(result.value, least.fun, atol=2e-3)
