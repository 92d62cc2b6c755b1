"""`covariance` and `inverse_hessian_product`, against statsmodels, NIST, SciPy and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from cases import flat, least_squares, quadratic, quadratic_data, regression, symmetric
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import covariance, inverse_hessian_product

PRECISIONS = [(np.float64, 1e-6), (np.float32, 5e-3)]


def logit(x, features, labels):
    scores = features @ x
    return jnp.sum(jax.nn.softplus(scores) - labels * scores)


def raw_data():
    """An intercept, an income, a concentration, a year and two groups."""
    rng = np.random.default_rng(0)
    columns = np.c_[np.ones(500), rng.normal(size=(500, 3))]
    labels = rng.uniform(size=500) < 1 / (1 + np.exp(-columns @ [0.3, 1, -1, 0.5]))
    groups = rng.integers(2, size=(500, 2))
    return np.c_[columns * [1, 1e5, 1e-4, 1] + [0, 3e5, 0, 50], groups], labels.astype(float)


FEATURES, LABELS = raw_data()


def fit_logit(features, dtype=np.float64):
    args = features.astype(dtype), LABELS.astype(dtype)
    return covariance(logit, jaxspec.minimize(logit, np.zeros(6, dtype), args).params, args)


@pytest.mark.parametrize(("dtype", "error"), PRECISIONS)
def test_logistic_regression_on_raw_features_matches_statsmodels(dtype, error):
    fit, expected = fit_logit(FEATURES, dtype), sm.Logit(LABELS, FEATURES).fit(disp=0)
    assert fit.matrix.dtype == fit.standard_errors.dtype == dtype and "every" in fit.message
    assert_allclose(fit.standard_errors, expected.bse, rtol=error)
    units = np.outer(expected.bse, expected.bse)
    assert_allclose(np.asarray(fit.matrix) / units, expected.cov_params() / units, atol=2 * error)


@pytest.mark.parametrize(("dtype", "error"), PRECISIONS)
@pytest.mark.parametrize(
    ("weights", "undetermined"),
    [([1, 0, 0, 0, -1], [0, 4, 5]), ([0, 3.3, 0, 0, 0], [1, 5]), ([0, 0, 0, 0, 0], [5])],
    ids=["dummy trap", "copy", "unused"],
)
def test_a_redundant_feature_spoils_only_its_own_errors(weights, undetermined, dtype, error):
    kept = FEATURES[:, :5]
    fit = fit_logit(np.c_[kept, kept @ weights], dtype)
    expected = np.r_[sm.Logit(LABELS, kept).fit(disp=0).bse, 0]
    expected[undetermined] = np.inf
    assert_allclose(fit.standard_errors, expected, rtol=error)
    assert np.all(np.isfinite(fit.matrix) == np.outer(*[np.isfinite(expected)] * 2))
    assert "do not determine" in fit.message


def test_a_separated_class_has_no_error():
    kept, apart = FEATURES[:, :5], (np.arange(500) < 50) & (LABELS == 1)
    expected = sm.Logit(LABELS[~apart], kept[~apart]).fit(disp=0).bse
    assert_allclose(fit_logit(np.c_[kept, apart]).standard_errors, [*expected, np.inf], rtol=1e-6)


@pytest.mark.parametrize("miss", [0, 1e-15, -1e-15, 3e-14, -3e-14, 1e-9, -1e-9, 1e-4, -1e-4])
def test_a_product_of_two_params_is_undetermined_on_either_side_of_its_valley(miss):
    def product(x):
        return logit(x[:6].at[4].multiply(x[6]), FEATURES, LABELS)

    expected = sm.Logit(LABELS, FEATURES).fit(disp=0)
    params, errors = np.r_[expected.params, 3 + miss], np.r_[expected.bse, np.inf]
    params[4], errors[4] = params[4] / 3, np.inf
    assert_allclose(covariance(product, params).standard_errors, errors, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "error"), PRECISIONS)
def test_longley_matches_nists_certified_deviations(dtype, error):
    certified = [890420.383607373, 84.9149257747669, 0.334910077722432e-1, 0.488399681651699]
    certified += [0.214274163161675, 0.226073200069370, 455.478499142212]
    data = sm.datasets.longley.load()
    design, targets = sm.add_constant(np.asarray(data.exog)), np.asarray(data.endog)
    params, (squares,), *_ = np.linalg.lstsq(design, targets)
    args = design.astype(dtype), targets.astype(dtype)
    fit = covariance(lambda x, a, b: jnp.sum((a @ x - b) ** 2), params.astype(dtype), args)
    assert_allclose(
        fit.standard_errors * float(2 * squares / (16 - 7)) ** 0.5, certified, rtol=error
    )


def test_gauss_newton_matches_curve_fit_and_the_hessian_adds_the_residuals_curvature():
    times = np.linspace(1, 900, 8)
    heights = 240 * (1 - np.exp(-5e-3 * times)) + 25 * np.random.default_rng(0).normal(size=8)

    def residuals(x):
        return x[0] * (1 - jnp.exp(-x[1] * times)) - heights

    def jacobian(x):
        return np.c_[1 - np.exp(-x[1] * times), x[0] * times * np.exp(-x[1] * times)]

    settings = {"jac": lambda _, *x: jacobian(x), "ftol": 1e-15, "xtol": 1e-15}
    params, expected = scipy.optimize.curve_fit(
        lambda _, *x: residuals(x), times, 0 * times, (240, 5e-3), **settings
    )
    errors = np.asarray(residuals(params))
    variance = errors @ errors / 6

    def loss(x):
        return residuals(x) @ residuals(x) / (2 * variance)

    def gauss_newton(x, vector):
        rows = jax.jacfwd(residuals)(x)
        return rows @ vector @ rows / variance

    assert_allclose(covariance(loss, params, hvp=gauss_newton).matrix, expected, rtol=1e-6)
    across, along = (errors @ (times**k * np.exp(-params[1] * times)) for k in (1, 2))
    hessian = (
        np.linalg.inv(expected) + np.array([[0, across], [across, -params[0] * along]]) / variance
    )
    assert_allclose(covariance(loss, params).matrix, np.linalg.inv(hessian), rtol=1e-6)
    assert not np.allclose(np.linalg.inv(hessian), expected, rtol=1e-3, atol=0)


NO_MINIMUM = {
    "saddle": (symmetric([1, -1e-4, 2]), [0, 0, 0], "saddle"),
    "saddle in small units": (np.diag([1e9, -1e-9, 1]), [0, 0, 0], "saddle"),
    "slight tie": (np.array([[0, 1e-5, 0], [1e-5, 1, 0], [0, 0, 2]]), [0, 0, 0], "saddle"),
    "maximum": (-np.eye(3), [0, 0, 0], "maximum"),
    "slope": (np.eye(3), [0, 0.2, 0], "not a minimum"),
    "slope without curvature": (np.diag([1.0, 0, 2]), [0, 1, 0], "not a minimum"),
    "slope along a trough": (symmetric([1, 0, 2]), [1, 1, 1], "not a minimum"),
    "NaN": (np.diag([1, np.nan, 2]), [0, 0, 0], "NaN or infinite"),
}


@pytest.mark.parametrize("name", NO_MINIMUM)
def test_a_point_that_is_no_minimum_gets_no_numbers(name):
    matrix, linear, reason = NO_MINIMUM[name]
    fit = covariance(quadratic, np.zeros(3), (matrix, np.array(linear, float)))
    assert np.isnan(fit.matrix).all() and np.isnan(fit.standard_errors).all()
    assert reason in fit.message


def test_lanes_are_judged_one_by_one():
    matrices = np.stack([symmetric([1, 2, 3]), symmetric([1, -2, 3]), np.diag([4.0, 0, 1])])
    fit = jax.jit(jax.vmap(lambda a: covariance(quadratic, np.zeros(3), (a, np.zeros(3)))))(
        matrices
    )
    first = np.sqrt(np.diag(np.linalg.inv(matrices[0])))
    assert_allclose(fit.standard_errors, [first, [np.nan] * 3, [0.5, np.inf, 1]])
    assert len(fit.message.splitlines()) == 3


def tree_loss(params, matrix):
    z = params["z"]
    x = jnp.concatenate([params["a"].ravel(), params["c"][None], jnp.stack([z.real, z.imag])])
    return x @ matrix @ x / 2, "aux"


TREE = {"a": np.zeros((2, 2)), "b": np.array([True, False]), "c": 0, "e": np.zeros(0), "z": 0j}


def test_pytrees_keep_their_order_with_booleans_and_complex_numbers():
    matrix, free = symmetric(np.arange(1, 8)), [0, 1, 2, 3, 6, 7, 8]
    inverse, expected = np.linalg.inv(matrix), np.zeros((9, 9))
    expected[np.ix_(free, free)] = inverse
    fit = covariance(tree_loss, TREE, (matrix,), has_aux=True)
    assert_allclose(fit.matrix, expected, atol=1e-12)
    errors = np.sqrt(np.diag(expected))
    assert_allclose(flat(fit.standard_errors), [*errors[:7], errors[7] + 1j * errors[8]])
    assert jax.tree.map(np.shape, fit.standard_errors) == jax.tree.map(np.shape, TREE)

    found = inverse_hessian_product(tree_loss, TREE, TREE | {"c": 1}, (matrix,), has_aux=True)
    assert_allclose(flat(found), [*expected[6, :7], expected[6, 7] + 1j * expected[6, 8]])


def test_bad_input_is_refused():
    def never(x):
        raise AssertionError("The size is checked before any tracing.")

    with pytest.raises(ValueError, match=r"200,000 numbers.*inverse_hessian_product"):
        covariance(never, np.zeros(200_000))
    with pytest.raises(ValueError, match="scalar loss"):
        covariance(jnp.square, np.zeros(2))
    for vector, kind, message in [
        (np.ones((4, 2)), ValueError, r"`vector` must have the params' shapes.*vmap"),
        ({"x": np.ones(2)}, ValueError, "`vector` must have the params' shapes"),
        ("ones", TypeError, "vector is 'ones'"),
        (np.ones(2, complex), TypeError, "`vector` is complex"),
    ]:
        with pytest.raises(kind, match=message):
            inverse_hessian_product(jnp.linalg.norm, np.ones(2), vector)


def spiked(x, rest, rows, spikes):
    return (jnp.sum(rest * x**2) + jnp.sum(spikes * (rows @ x) ** 2)) / 2


@pytest.mark.parametrize(
    ("dtype", "top", "error"), [("float64", 1e8, 1e-8), ("float32", 1e5, 2e-3)]
)
@pytest.mark.slow
def test_ten_spikes_among_200000(dtype, top, error):
    rng, rest = np.random.default_rng(0), np.linspace(1, 3, 200_000)
    rows, rhs = np.linalg.qr(rng.normal(size=(len(rest), 10)))[0].T, rng.normal(size=len(rest))
    spikes = np.geomspace(top, 100, 10)
    core = np.diag(1 / spikes) + (rows / rest) @ rows.T
    expected = (rhs - np.linalg.solve(core, rows @ (rhs / rest)) @ rows) / rest
    rhs, *args = (each.astype(dtype) for each in (rhs, rest, rows, spikes))
    assert_allclose(inverse_hessian_product(spiked, 0 * rhs, rhs, args), expected, atol=error)


@pytest.mark.slow
def test_an_outlier_costs_about_one_product():
    calls = []

    def counted(x, vector, matrix, linear):
        jax.debug.callback(lambda _: calls.append(1), vector)
        return matrix @ vector

    def count(spikes):
        matrix, rhs = quadratic_data([*spikes, *np.linspace(10, 1, 300)])
        calls.clear()
        found = inverse_hessian_product(quadratic, rhs, rhs, (matrix, rhs), hvp=counted)
        assert_allclose(found, np.linalg.solve(matrix, rhs), atol=1e-8)
        return len(calls)

    # Chebyshev's bound for the flat rest is 37 steps, and a second solve checks the first. Without
    # deflation, the spikes would add 300 to each.
    assert count([]) <= 2 * 42 and count(np.geomspace(1e6, 1e2, 20)) <= 2 * (42 + 30)


@pytest.mark.slow
@pytest.mark.parametrize("size", [20, 300])
def test_each_lane_is_right_or_nan(size):
    rest, units = np.linspace(1, 9, size - 1), np.r_[1e-12, np.ones(size - 1)]
    spectra = [[1, *rest], [1e7, *rest], [-3, *rest], [1e-9, *rest], [0, *rest], [np.nan, *rest]]
    matrices = np.stack([symmetric(values) for values in spectra])
    # An entry in tiny units adds nothing to the norm of the residual, and must be right even so.
    matrices = np.r_[[matrices[0] * units * units[:, None]], matrices]
    rhs = np.random.default_rng(0).normal(size=(len(matrices), size))
    rhs[0] *= units

    @jax.jit
    @jax.vmap
    def solve(matrix, rhs):
        return inverse_hessian_product(quadratic, 0 * rhs, rhs, (matrix, rhs))

    found = solve(matrices, rhs)
    assert_allclose(found[0], np.linalg.solve(matrices[1], rhs[0] / units) / units, rtol=1e-6)
    assert_allclose(
        found[1:5], np.linalg.solve(matrices[1:5], rhs[1:5, :, None])[..., 0], rtol=1e-4
    )
    assert np.isnan(found[5:]).all()
    assert not solve(matrices, 0 * rhs)[:5].any()


@pytest.mark.slow
def test_too_wide_a_spectrum_gives_nan():
    # The fourth power of a Laplacian, with a condition number of 1e25 that no units explain.
    def beam(x):
        return jnp.sum(jnp.diff(jnp.pad(x, 4), 4) ** 2)

    assert np.isnan(inverse_hessian_product(beam, np.zeros(2100), np.ones(2100))).all()


def test_batches_and_derivatives():
    features, targets = regression()
    batches = [(features[:25], targets[:25]), (features[25:], targets[25:])]

    def solve(ridge, vector):
        def loss(x, *batch):
            return least_squares(x, *batch) + ridge * x @ x / 2

        return inverse_hessian_product(loss, np.zeros(12), vector, batches=batches)

    inverse = np.linalg.inv(features.T @ features / 60 + 0.5 * np.eye(12))
    by_ridge, by_vector = jax.jit(jax.jacrev(solve, (0, 1)))(0.5, features[0])
    assert_allclose(by_vector, inverse, atol=1e-12)
    assert_allclose(by_ridge, -inverse @ inverse @ features[0], atol=1e-12)


@pytest.mark.parametrize("curvatures", [[1e-4, 1e-2, 1.0], [-1e-4, 1e-2, 1.0], [0, 1e-2, 1.0]])
def test_the_objective_is_evaluated_only_near_the_point(curvatures):
    centre, matrix, seen = np.array([1.0, -2.0, 0.0]), symmetric(curvatures), []

    def wide(x):
        jax.debug.callback(seen.append, x)
        return (x - centre) @ matrix @ (x - centre) / 2

    fit = covariance(wide, centre + 1e-3)
    jax.effects_barrier()
    assert np.max(abs(np.array(seen) - centre) / (1 + abs(centre))) < 0.11
    if curvatures[0] > 0:
        assert_allclose(fit.matrix, np.linalg.inv(matrix), rtol=1e-6)
    assert ("saddle" in fit.message) == (curvatures[0] < 0)


@pytest.mark.slow
def test_rates_fitted_through_an_adaptive_solver_have_their_errors():
    times, truth = np.linspace(0, 10, 30), np.array([1.5, 1.0, 3.0, 1.0])

    def path(rates):
        def field(y, time, r):
            return jnp.stack([y[0] * (r[0] - r[1] * y[1]), y[1] * (r[3] * y[0] - r[2])])

        return odeint(field, jnp.ones(2), times, rates)

    def misfit(rates, seen):
        return jnp.sum((path(rates) - seen) ** 2) / 2

    with jax.numpy_dtype_promotion("standard"):
        fit, slopes = covariance(misfit, truth, (path(truth),)), jax.jacrev(path)(truth)
    slopes = np.reshape(slopes, (-1, 4))
    assert_allclose(fit.matrix, np.linalg.inv(slopes.T @ slopes), rtol=1e-3)
