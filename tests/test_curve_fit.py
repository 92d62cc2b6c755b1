"""`curve_fit` and `plot.fit`, against SciPy, statsmodels and NIST's certified values."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import Status, plot, prox

X, P0 = np.linspace(0, 4, 30), np.array([1.0, 0.5, 0.0])
SIGMA = np.linspace(0.02, 0.1, 30)
Y = 2.5 * np.exp(-1.3 * X) + 0.4 + np.random.default_rng(0).normal(0, SIGMA)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.6 ** abs(np.subtract.outer(range(30), range(30)))


def decay(p, x):
    return p[0] * jnp.exp(-p[1] * x) + p[2]


def by_scipy(model, p0, x, y, *args, **options):
    jacobian = jax.jit(jax.jacfwd(model))
    return scipy.optimize.curve_fit(
        lambda x, *p: np.asarray(model(np.array(p), x)),
        x,
        y,
        p0,
        *args,
        jac=lambda x, *p: np.asarray(jacobian(np.array(p), x)),
        method="trf",
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
        **options,
    )


@pytest.mark.parametrize(
    ("sigma", "absolute"),
    [(None, False), (0.05, True), (SIGMA, False), (CORRELATED, True)],
    ids=["none", "number", "array", "matrix"],
)
def test_params_and_covariance_are_scipys(sigma, absolute):
    fit = jaxspec.curve_fit(decay, P0, X, Y, sigma, absolute)
    sigma = np.full(30, sigma) if isinstance(sigma, float) else sigma
    params, covariance = by_scipy(decay, P0, X, Y, sigma, absolute)
    assert fit.success and "standard_errors" in repr(fit)
    assert_allclose(fit.params, params, rtol=1e-7)
    assert_allclose(fit.covariance, covariance, rtol=1e-6)
    assert_allclose(fit.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-6)


def test_a_robust_fit_has_scipys_covariance():
    y = Y + (np.arange(30) % 7 == 3)
    fit = jaxspec.curve_fit(decay, P0, X, y, loss="soft_l1", loss_scale=0.1)
    covariance = by_scipy(decay, P0, X, y, loss="soft_l1", f_scale=0.1)[1]
    assert_allclose(fit.covariance, covariance, rtol=1e-5)


# MGH10 of NIST's Statistical Reference Datasets (Meyer, 1970), which is in the public domain.
OHMS = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
THERMISTOR = np.arange(50.0, 130, 5), np.array(OHMS.split(), float)
CERTIFIED = [5.6096364710e-03, 6.1813463463e03, 3.4522363462e02]
DEVIATIONS = [1.5687892471e-04, 2.3309021107e01, 7.8486103508e-01]


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 2e-2)])
def test_a_certified_fit_in_raw_units(dtype, rtol):
    def model(b, x):
        return b[0] * jnp.exp(b[1] / (x + b[2]))

    # From the far start, the way leads through a b[0] of 1e-50.
    for start in [[0.02, 4000, 250]] + [[2, 400000, 25000]] * (dtype == np.float64):
        fit = jaxspec.curve_fit(model, *(np.array(a, dtype) for a in (start, *THERMISTOR)))
        assert fit.success and fit.covariance.dtype == dtype
        assert_allclose(fit.params, CERTIFIED, rtol=rtol)
        assert_allclose(fit.standard_errors, DEVIATIONS, rtol=rtol)


def test_a_redundant_parameter_costs_only_its_own_error():
    def model(p, x):
        return jnp.where(p["on"], p["a"] * p["b"] * jnp.exp(-p["rate"] * x) + p["floor"], 0)

    p0 = {"a": 1.0, "b": 2.0, "floor": 0.0, "on": True, "rate": 0.5, "unused": 1.0}
    fit = jaxspec.curve_fit(model, p0, X, Y)
    errors, (params, covariance) = fit.standard_errors, by_scipy(decay, P0, X, Y)
    assert fit.success and fit.params["a"] * fit.params["b"] == pytest.approx(params[0], rel=1e-7)
    assert errors["a"] == errors["b"] == errors["unused"] == np.inf and errors["on"] == 0
    assert_allclose([errors["rate"], errors["floor"]], np.sqrt(np.diag(covariance))[1:], rtol=1e-6)
    assert fit.covariance[2, 4] == pytest.approx(covariance[1, 2], rel=1e-6)


def test_in_a_batch_a_bound_or_bad_data_costs_only_its_own_lane():
    y, sigma = np.stack([Y, Y - 0.2, Y, Y]), np.stack([SIGMA] * 4)
    y[2, 5], sigma[3, 0] = np.nan, -1
    box = prox.box(np.array([0, 0, 0.3]), np.inf)
    fit = jax.vmap(lambda y, s: jaxspec.curve_fit(decay, P0, X, y, s, prox=box))(y, sigma)
    assert fit.status.tolist() == [0, 0, Status.NON_FINITE, Status.NON_FINITE]
    assert "NaN in the data" in fit.message and not np.isfinite(fit.standard_errors[2:]).any()
    assert_allclose(fit.covariance[0], by_scipy(decay, P0, X, Y, SIGMA)[1], rtol=1e-6)
    held = by_scipy(lambda p, x: decay([*p, 0.3], x), P0[:2], X, y[1], SIGMA)[1]
    assert fit.params[1, 2] == 0.3 and fit.standard_errors[1, 2] == np.inf
    assert_allclose(fit.covariance[1, :2, :2], held, rtol=1e-6)


def test_points_with_an_infinite_sigma_are_left_out():
    sigma = np.where(np.arange(30) % 3, SIGMA, np.inf)
    fit, kept = jaxspec.curve_fit(decay, P0, X, Y, sigma), np.isfinite(sigma)
    assert_allclose(fit.covariance, by_scipy(decay, P0, X[kept], Y[kept], SIGMA[kept])[1], 1e-6)


@pytest.mark.parametrize("count", [2, 3])
def test_too_few_points_give_a_fit_without_finite_errors(count):
    fit = jaxspec.curve_fit(decay, P0, X[::10][:count].tolist(), Y[::10][:count].tolist())
    assert fit.success and fit.value < 1e-25 and not np.isfinite(fit.standard_errors).any()


@pytest.mark.slow
def test_the_errors_have_derivatives():
    def errors(y):
        return jaxspec.curve_fit(decay, P0, X, y).standard_errors[1]

    direction = np.random.default_rng(1).normal(size=30)
    above, below = (by_scipy(decay, P0, X, Y + h * direction)[1][1, 1] for h in (1e-4, -1e-4))
    slope = (np.sqrt(above) - np.sqrt(below)) / 2e-4
    assert jax.jit(jax.grad(errors))(Y) @ direction == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (lambda p, x: decay(p, x)[:, None], {}, ValueError, r"\(30, 1\), but y has shape \(30,\)"),
        (lambda p, x: jnp.sum(decay(p, x) ** 2), {}, ValueError, "not a loss"),
        (lambda p, x: (decay(p, x), 1.0), {}, TypeError, "has_aux"),
        (lambda x, a, b, c: a * x, {}, TypeError, r"model\(params, x\)"),
        (decay, {"sigma": 0.0}, ValueError, "`sigma` must be positive"),
        (decay, {"sigma": np.nan * SIGMA}, ValueError, "`sigma` must be positive"),
        (decay, {"sigma": SIGMA[:, None]}, ValueError, r"has shape \(30, 1\)"),
        (decay, {"sigma": -CORRELATED}, ValueError, "positive definite"),
        (decay, {"loss": "tukey"}, ValueError, "`loss` must be"),
    ],
)
def test_bad_input_is_named(model, options, error, message):
    with pytest.raises(error, match=message):
        jaxspec.curve_fit(model, P0, X, Y, **options)


def parabola(p, x):
    return p[0] + p[1] * x + p[2] * x**2


def test_the_plot_has_the_band_of_linear_regression():
    fit, points = jaxspec.curve_fit(parabola, P0, X, Y, SIGMA), np.linspace(-1, 5, 7)
    top, bottom = plot.fit(fit, parabola, X, Y, sigma=SIGMA, level=0.9, points=points)
    regression = sm.WLS(Y, np.vander(X, 3), SIGMA**-2).fit()
    expected = regression.get_prediction(np.vander(points, 3))
    assert_allclose(top.lines[0].get_ydata(), expected.predicted_mean, rtol=1e-8)
    assert_allclose(top.lines[1].get_xydata(), np.c_[X, Y])
    outline = top.collections[0].get_paths()[0].vertices
    band = [np.unique(outline[outline[:, 0] == point, 1]) for point in points]
    assert_allclose(band, expected.conf_int(alpha=0.1), rtol=1e-8)
    assert_allclose(bottom.lines[0].get_ydata(), regression.wresid, atol=1e-7)
    with pytest.raises(ValueError, match="batch"):
        plot.fit(jax.tree.map(lambda leaf: leaf[None], fit), parabola, X, Y)
    with pytest.raises(ValueError, match="one number for each row"):
        plot.fit(fit, parabola, X[1:], Y)
    plt.close("all")


def test_complex_data_are_fitted_and_drawn_as_their_two_parts():
    def model(p, x):
        return jax.lax.complex(p[0] * x, p[1] + 0 * x)

    fit = jaxspec.curve_fit(model, P0[:2], X, X + 1j * Y, 0.1, True)
    assert_allclose(fit.params, [1, Y.mean()], rtol=1e-9)
    assert_allclose(fit.standard_errors, 0.1 / np.sqrt([X @ X, 30]), rtol=1e-9)
    top = plot.fit(fit, model, X, X + 1j * Y)[0]
    heights = top.collections[1].get_paths()[0].vertices[:, 1]
    assert np.ptp(heights) == pytest.approx(2 * 1.959964 * 0.1 / 30**0.5, rel=1e-6)
    plt.close("all")
