"""`curve_fit` on data as people hold them, against NumPy and SciPy."""

import collections
import decimal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import Status, curve_fit, prox

X = np.linspace(1, 5, 12)
Y = 2 * X + 1 + np.random.default_rng(0).normal(0, 0.1, 12)
KEPT = np.arange(12) % 4 != 1
HOLES = np.where(KEPT, 0, np.nan)
SIGMA = np.where(KEPT, 1, np.inf)


def line(p, x):
    return p[0] * x + p[1]


def assert_is_line(fit, x=X, y=Y):
    params, covariance = np.polyfit(x, y, 1, cov=True)
    assert fit.success
    assert_allclose(np.array(fit.params), params, rtol=1e-8)
    assert_allclose(fit.covariance, covariance, rtol=1e-6)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.usefixtures("float32")
def test_integers_do_not_wrap():
    for x in ([200, 300], np.array([200, 300], np.int16), jnp.array([200, 300])):
        for y in ([16e8, 81e8], np.array([16 * 10**8, 81 * 10**8])):
            assert_allclose(curve_fit(lambda a, x: a * x**4, 2.0, x, y).params, 1, rtol=1e-6)


@pytest.mark.usefixtures("float32")
def test_integers_that_index_stay_integers():
    x = {"group": np.array([0, 1, 0, 1]), "size": np.array([200, 300, 400, 500])}
    y = np.array([1, 2, 1, 2]) * x["size"] ** 4.0
    fit = curve_fit(lambda a, x: a[x["group"]] * x["size"] ** 4, np.ones(2), x, y)
    assert_allclose(fit.params, [1, 2], rtol=1e-6)


@pytest.mark.usefixtures("float32")
def test_a_difference_of_integers_stays_exact():
    def fit(seconds):
        return curve_fit(
            lambda p, x: line(p, (x - x[0]).astype(float)), np.ones(2), seconds, Y
        ).params

    steps = np.arange(12)
    assert_allclose(jax.jit(fit)(1_700_000_000 + steps), np.polyfit(steps, Y, 1), rtol=1e-5)


@pytest.mark.usefixtures("float32")
def test_data_beyond_float32_get_a_warning():
    with pytest.warns(RuntimeWarning, match="rounds `x`.*float64"):
        curve_fit(line, np.ones(2), 1_700_000_000 + 60 * np.arange(12), Y)
    years = np.arange(2000, 2012)
    with pytest.warns(RuntimeWarning, match="float64") as caught:
        curve_fit(jnp.polyval, np.zeros(3), years, Y)
    assert caught[0].filename == __file__
    # Any warning would fail these.
    assert_allclose(curve_fit(line, np.ones(2), years, Y).params, np.polyfit(years, Y, 1), 1e-3)
    fit = curve_fit(lambda p, x: jnp.polyval(p, x - 2005), np.zeros(3), years, Y)
    assert_allclose(fit.params, np.polyfit(years - 2005, Y, 2), rtol=1e-3)


@pytest.mark.parametrize(
    ("x", "y", "sigma"),
    [
        (X, np.ma.array(Y + 100 * ~KEPT, mask=~KEPT), None),
        (np.ma.masked_invalid(X + HOLES), Y, 2.0),
        (X, Y, np.ma.array(np.ones(12), mask=~KEPT)),
        (X + HOLES, Y + HOLES, SIGMA),
        (X, np.ma.masked_invalid(Y + HOLES), np.eye(12) + np.outer(~KEPT, ~KEPT)),
    ],
)
def test_missing_points_are_left_out(x, y, sigma):
    assert_is_line(curve_fit(line, np.ones(2), x, y, sigma), X[KEPT], Y[KEPT])


def test_a_missing_input_is_harmless_in_a_branch_that_is_not_taken():
    x = np.ma.masked_invalid(X + HOLES)
    fit = curve_fit(lambda p, x: jnp.where(x > 0, line(p, x), 0), np.ones(2), x, Y)
    assert_is_line(fit, X[KEPT], Y[KEPT])


def test_a_model_that_ties_its_points_together_still_sees_those_left_out():
    fit = curve_fit(lambda p, x: line(p, jnp.cumsum(x)), np.ones(2), X, Y + HOLES, SIGMA)
    assert_is_line(fit, np.cumsum(X)[KEPT], Y[KEPT])


def test_padding_under_a_log_spoils_no_lane_and_no_derivative():
    def slope(y, x, sigma):
        fit = curve_fit(lambda p, x: p[0] * jnp.log(p[1] * x), np.ones(2), x, y, sigma)
        return fit.params[0], fit.success

    lanes = np.stack([Y, Y + HOLES]), np.stack([X, X * KEPT]), np.stack([X * 0 + 1, SIGMA])
    (slopes, success), changes = jax.vmap(jax.value_and_grad(slope, has_aux=True))(*lanes)
    weights = np.linalg.pinv(np.vander(np.log(X[KEPT]), 2))[0]
    assert success.all() and not changes[1, ~KEPT].any()
    assert_allclose(slopes, [np.polyfit(np.log(X), Y, 1)[0], weights @ Y[KEPT]], rtol=1e-8)
    assert_allclose(changes[1, KEPT], weights, rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X, Y + HOLES, "`y` is NaN.* row 1.*mask it.*sigma=inf"),
        (X + HOLES, Y, "`x` is NaN.* row 1.*mask it.*sigma=inf"),
        (X, pd.Series(Y + HOLES, dtype="Float64"), "`y` is NaN"),
        (X, [None, *Y[1:]], "`y` is NaN.* row 0"),
    ],
)
def test_any_other_nan_is_named(x, y, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(line, np.ones(2), x, y)


def test_a_model_may_make_sense_of_a_nan():
    fit = curve_fit(lambda p, x: line(p, jnp.nan_to_num(x)), np.ones(2), X + HOLES, Y)
    assert_is_line(fit, X * KEPT)


TABLE = pd.DataFrame({"t": X, "one": 1, "day": pd.date_range("2020", periods=12), "site": "a"})


@pytest.mark.parametrize(
    ("model", "x", "y"),
    [
        (line, X.astype(">f8"), Y.astype(">f8")),
        (line, X.astype(object), np.array([decimal.Decimal(y) for y in Y])),
        (lambda p, x: p[0] * x[0] + p[1] * x[1], (TABLE.t, TABLE.one), pd.Series(Y)),
        (lambda p, x: p[0] * x["t"] + p[1] * x.one, TABLE, Y),
        (lambda p, x: x[["t", "one"]] @ p, TABLE, Y),
        (lambda p, x: x @ p, TABLE[["t", "one"]], Y),
        (lambda p, x: line(p, x["t"]), TABLE[["t"]].to_records(), Y),
    ],
)
def test_tables_and_unusual_arrays(model, x, y):
    assert_is_line(curve_fit(model, np.ones(2), x, y))


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (line, TABLE.day),
        (line, TABLE.day.to_numpy() - TABLE.day.to_numpy()[0]),
        (line, list(TABLE.day.dt.date)),
        (line, TABLE.day.dt.tz_localize("UTC")),
        (lambda p, x: line(p, x["day"]), TABLE),
    ],
)
def test_dates_get_an_error_that_says_what_to_pass(model, x):
    with pytest.raises(TypeError, match=r"dates.*timedelta64"):
        curve_fit(model, np.ones(2), x, Y)


@pytest.mark.parametrize("p0", [[1.0, 1.0], (1, 1), collections.namedtuple("P", "a b")(1.0, 1.0)])
def test_bounds_in_any_sequence(p0):
    for lower, upper in [
        ((0, 0), [1.5, np.inf]),
        (np.zeros(2), (1.5, None)),
        (0, np.array([1.5, 9])),
    ]:
        fit = curve_fit(line, p0, X, Y, prox=prox.box(lower, upper))
        assert type(fit.params) is type(p0)
        assert_allclose(list(fit.params), [1.5, np.mean(Y - 1.5 * X)], rtol=1e-8)


@pytest.mark.parametrize(
    "model", [lambda p, x: jnp.sqrt(p[0] * x) + p[1], lambda p, x: 9 / (1 + (p[0] / x) ** p[1])]
)
def test_a_row_without_a_derivative_is_named_and_can_be_left_out(model):
    x = np.where(np.arange(12) == 7, 0, X)
    y = np.array(model(jnp.array([2, 1.5]), jnp.asarray(x)))
    fit = curve_fit(model, np.ones(2), x, y)
    assert fit.status == Status.NON_FINITE and "row 7" in fit.message
    assert np.isnan(fit.standard_errors).all() and np.isnan(fit.covariance).all()
    fit = curve_fit(model, np.ones(2), x, np.ma.array(y, mask=x == 0))
    assert fit.success
    assert_allclose(fit.params, [2, 1.5], rtol=1e-8)


def test_errors_beside_a_bound_on_two_devices():
    script = """if True:
        import jax, numpy as np, jaxspec
        jax.config.update("jax_num_cpu_devices", 2)
        x, y = np.arange(4.0), np.array([0, 2, 4, 7.0])
        box = jaxspec.prox.box(-9, np.array([1, 9]))
        fit = jaxspec.curve_fit(lambda p, x: p[0] * x + p[1], np.zeros(2), x, y, prox=box)
        np.testing.assert_allclose(fit.standard_errors, [np.inf, np.std(y - x, ddof=1) / 2], 1e-5)
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=600)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("count", [2, 3])
def test_a_plateau_is_no_success(count, dtype):
    x = np.outer([5, 15, 25, 30, 40, 50, 100], np.linspace(0, 1, count)).astype(dtype)
    y, p0 = np.geomspace(2, 1, count, dtype=dtype), np.ones(2, dtype)
    fits = jax.vmap(lambda x: curve_fit(lambda p, x: p[0] * jnp.exp(p[1] * x), p0, x, y))(x)
    assert fits.success[0] and np.all(fits.value[fits.success] < 1e-10)


@pytest.mark.parametrize("spectrum", [np.geomspace(1, 1e-9, 6), np.repeat([1, 1e-9], 3)])
def test_an_ill_conditioned_fit_ends_on_its_true_bounds(spectrum):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(300, rows, 6)))[0] for rows in (12, 6))
    matrices = left * spectrum @ right
    truths = rng.normal(1, 0.7, (300, 6))
    targets = np.einsum("lij,lj->li", matrices, truths)

    def solve(matrix, target):
        return jaxspec.least_squares(
            lambda x: matrix @ x - target, np.zeros(6), prox=prox.nonnegative()
        )

    fits = jax.vmap(solve)(matrices, targets)
    least = np.array(
        [scipy.optimize.nnls(*pair)[1] for pair in zip(matrices, targets, strict=True)]
    )
    assert np.mean(fits.success) > 0.95
    assert np.all((np.sqrt(2 * fits.value) <= least * (1 + 1e-6) + 1e-14)[fits.success])
