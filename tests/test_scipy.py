"""`scipy_method` inside SciPy's own drivers, against SciPy's own methods."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import compilations
from numpy.testing import assert_allclose
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    rosen,
    rosen_der,
)
from scipy.sparse import csr_array
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from statsmodels.api import Logit

import jaxspec

minimize = functools.partial(scipy.optimize.minimize, method=jaxspec.scipy_method)
X0 = [-1, 0, 2]


@pytest.fixture(autouse=True)
def default_settings():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        yield


def valley(x, weight=100.0):
    return jnp.sum(weight * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_the_result_is_scipys_and_in_float64_whatever_jaxs_mode(capsys):
    result = minimize(valley, X0, options={"disp": True})
    assert type(result) is OptimizeResult and result.success is True and result.status == 0
    assert type(result.x) is type(result.jac) is np.ndarray and result.x.flags.writeable
    assert result.x.dtype == np.float64 and isinstance(result.fun, float)
    assert_allclose(result.x, 1, atol=1e-9)
    assert result.nfev > result.nit > 0 and "CONVERGED" in capsys.readouterr().out
    assert jnp.zeros(1).dtype == jnp.float32

    short = minimize(valley, X0, options={"maxiter": 3})
    assert (short.success, short.status, short.nit) == (
        False,
        1,
        3,
    ) and "max_steps" in short.message
    assert_allclose([short.fun, *short.jac], [rosen(short.x), *rosen_der(short.x)])


def test_args_tol_and_repeated_calls():
    loose = minimize(valley, X0, args=(100.0,), tol=0.1)
    with compilations() as names:
        tight = minimize(lambda x, w: valley(x, w), np.zeros(3), args=10.0, options={"gtol": 1e-11})
    assert names == [] and np.linalg.norm(tight.jac) <= 1e-11 < np.linalg.norm(loose.jac) <= 0.1


def test_numpy_may_work_on_the_data():
    def fun(x, data):
        return jnp.sum((x - np.log(data)) ** 2)

    for data in (np.array([1.0, 2, 3]), np.array([4.0, 5, 6])):
        with compilations() as names:
            assert_allclose(minimize(fun, X0, (data,), tol=1e-9).x, np.log(data), atol=1e-9)
    assert names == []


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (None, None), (0.3, None)],
        Bounds([-np.inf, -np.inf, 0.3], [0.5, np.inf, np.inf]),
        Bounds(0.3, 0.5),
        np.array([[0.4, 0.4], [-2, 2], [-2, 2]]),
    ],
)
def test_bounds_match_lbfgsb(bounds):
    options = {"ftol": 0, "gtol": 1e-10}
    expected = scipy.optimize.minimize(rosen, X0, jac=rosen_der, bounds=bounds, options=options)
    result = minimize(valley, X0, bounds=bounds, tol=1e-9)
    assert result.success
    assert_allclose([*result.x, *result.jac], [*expected.x, *expected.jac], atol=1e-6)


def test_a_gradient_is_used_if_jax_can_trace_it():
    def opaque(x, weight):
        return jax.lax.stop_gradient(valley(x, weight))

    gradient = jax.grad(valley)
    for fun, jac in [
        (opaque, gradient),
        (lambda x, weight: (opaque(x, weight), list(gradient(x, weight))), True),
        (valley, lambda x, weight: rosen_der(np.asarray(x))),
        (valley, "3-point"),
    ]:
        assert_allclose(minimize(fun, X0, (100.0,), jac=jac, tol=1e-9).x, 1, atol=1e-8)
    with compilations() as names:
        minimize(opaque, np.zeros(3), (10.0,), jac=gradient, tol=1e-9)
    assert names == []


def test_both_forms_of_callback_and_stop_iteration():
    points, results = [], []

    def until_four(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 4:
            raise StopIteration

    whole = minimize(valley, X0, callback=lambda xk: points.append(xk) or True, tol=1e-9)
    assert whole.success and len(points) == whole.nit
    np.testing.assert_array_equal(points[-1], whole.x, strict=True)
    short = minimize(valley, X0, callback=until_four, tol=1e-9)
    assert (short.success, short.status, short.nit) == (False, 99, 4)
    assert_allclose([each.fun for each in results], [*map(rosen, points[:4])])
    np.testing.assert_array_equal(results[-1].x, short.x)


def test_basinhopping_finds_the_global_minimum_with_one_program():
    def bumpy(x):
        return jnp.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    settings = {"method": jaxspec.scipy_method, "tol": 1e-8}
    minimize(bumpy, [1.0], tol=1e-8)
    with compilations() as names:
        result = scipy.optimize.basinhopping(bumpy, [1.0], 40, minimizer_kwargs=settings, rng=0)
    grid = np.linspace(-1, 1, 200_001)
    assert names == [] and abs(result.x[0] - grid[np.argmin(bumpy([grid]))]) < 1e-3


def test_what_a_gradient_closes_over_is_read_at_each_call():
    def solved(t, sign=1):
        def fun(x):
            return jnp.sum((x - t) ** 2)

        return minimize(fun, [0, 0], jac=lambda x: sign * 2 * (x - t), tol=1e-9)

    assert_allclose(solved(np.array([1.0, 2])).x, [1, 2])
    with compilations() as names:
        assert_allclose(solved(np.array([5.0, 7])).x, [5, 7])
        assert not solved(np.array([5.0, 7]), sign=-1).success
    assert names == []


def assigns(x):
    x -= 1
    x[0] *= 2
    return x @ x


def guarded(x):
    try:
        return float(rosen(np.asarray(x)))
    except TypeError:
        return 1e10


def numpy_pair(x):
    return rosen(np.asarray(x)), rosen_der(np.asarray(x))


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(guarded, rosen_der), (numpy_pair, True), (guarded, None), (assigns, None)],
)
def test_a_numpy_objective_is_taken_as_it_is(fun, jac):
    calls = []

    def counted(x):
        calls.append(x.dtype)
        return fun(x)

    result = minimize(counted, X0, jac=jac)
    assert result.success and calls == [np.float64] * result.nfev and result.nhev == 0
    assert_allclose(result.x, 1, atol=1e-6)


def test_numpy_code_keeps_its_meaning_even_if_it_would_trace():
    points = []

    def shift(x):
        x -= 1

    def fun(x, weights):
        points.append(x.copy())
        shift(x)
        return sum(w * (x[i] - w) ** 2 for i, w in enumerate(weights.values()))

    assert_allclose(minimize(fun, [0, 0], ({"z": 1.0, "a": 5.0},)).x, [2, 6], atol=1e-6)
    assert {type(point) for point in points} == {np.ndarray}
    with pytest.raises(IndexError):
        minimize(lambda x: (x[0] - 1) ** 2 + x[2] ** 2, [0, 0])


def test_jax_code_is_compiled_and_gets_its_args_as_they_are():
    calls = []

    def fun(x, targets):
        calls.append(x)
        return jnp.sum((x.at[0].add(1) - jnp.array(list(targets.values()))) ** 4)

    result = minimize(fun, [0, 0], ({"z": 1.0, "a": 5.0},), tol=1e-12)
    assert len(calls) < 10 < result.nfev
    assert_allclose(result.x, [0, 5], atol=1e-3)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("rate", [1e-5, 1e-9])
def test_differences_suit_a_tiny_parameter(rate):
    times = np.linspace(0, 3 / rate, 30)
    data = 2 * np.exp(-rate * times) + np.random.default_rng(0).normal(0, 0.05, 30)
    scaled = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * rate * times) - data, [1, 1], xtol=1e-14, ftol=1e-14
    )
    result = minimize(lambda p: np.sum((p[0] * np.exp(-p[1] * times) - data) ** 2), [1, 2 * rate])
    assert result.success
    assert_allclose(result.x, scaled.x * [1, rate], rtol=1e-6)


def test_differences_suit_a_parameter_that_ends_at_zero():
    for offset in (0, 1, 1e3):
        result = minimize(lambda x: offset + rosen(x + 1), [0.5, -1e-12, 0])  # noqa: B023
        assert result.success
        assert_allclose(result.x, 0, atol=1e-5)


def test_an_array_shared_with_float32_code_serves_both():
    script = """if True:
        import jax, jax.numpy as jnp, numpy as np, pytest, scipy.optimize, jaxspec

        def solve(fun):
            return scipy.optimize.minimize(fun, [0, 0], method=jaxspec.scipy_method).x

        def nested(fun):
            inner = jax.jit(fun)
            return lambda x: inner(x)

        for wrap in (lambda fun: fun, jax.jit, nested):
            for convert in (lambda t: t, jnp.asarray):
                target = np.array([1 + 1e-9, 2 + 1e-9])
                fun = wrap(lambda x: jnp.sum((x - convert(target)) ** 2))
                for _ in range(2):
                    assert abs(solve(fun) - target).max() < 1e-12
                    other = jax.jit(lambda x: x * target)
                    assert other(jnp.ones(2)).dtype == jnp.float32

        kept = jax.make_jaxpr(lambda x: x * target)(jnp.ones(2))
        with pytest.raises(RuntimeError, match="jax_enable_x64"):
            solve(fun)
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=600)


def test_another_numpy_objective_compiles_nothing_and_has_curvature():
    def solved(centre):
        def fun(x):
            return np.cosh(np.asarray(x) - centre).sum() - 3 * np.cos(x[0])

        return minimize(fun, [np.pi, 0, 0], options={"escape_saddles": True})

    solved(np.array([np.pi, 1, 2]))
    with compilations() as names:
        result = solved(np.array([np.pi, 3, 4]))
    # The start is at a maximum along the first axis, where only the curvature shows the way.
    assert names == [] and result.success and abs(result.x[0] - np.pi) > 1
    assert_allclose(result.x[1:], [3, 4], atol=1e-6)


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_a_numpy_objectives_exception_arrives_as_itself(kind):
    error, calls = kind("mine"), []

    def fails(x):
        calls.append(np.asarray(x))
        if len(calls) == 5:
            raise error
        return numpy_pair(x)

    with pytest.raises(kind) as caught:
        minimize(fails, X0, jac=True)
    assert caught.value is error and len(calls) == 5


def test_differences_keep_within_the_bounds():
    def fun(x):
        assert 0 <= x[0] <= 0.5 and x[2] == 0.3
        return guarded(x)

    bounds = [(0, 0.5), (None, None), (0.3, 0.3)]
    expected = scipy.optimize.minimize(rosen, X0, jac=rosen_der, bounds=bounds, tol=1e-14)
    result = minimize(fun, X0, bounds=bounds, tol=1e-7, options={"maxiter": np.inf})
    assert result.success
    assert_allclose([*result.x, result.jac[0]], [*expected.x, expected.jac[0]], atol=1e-6)


def test_statsmodels_fits_with_it():
    rng = np.random.default_rng(0)
    features = np.c_[np.ones(200), rng.normal(size=(200, 11))]
    model = Logit(features @ rng.normal(0, 0.5, 12) > rng.logistic(size=200), features)
    fit = model.fit(method="minimize", min_method=jaxspec.scipy_method, disp=False)
    assert fit.mle_retvals["converged"]
    assert_allclose(fit.params, model.fit(disp=False).params, rtol=1e-6)


def test_scikit_learns_gaussian_process_fits_with_it():
    def optimizer(objective, theta, bounds):
        result = minimize(objective, theta, jac=True, bounds=bounds)
        assert result.success
        return result.x, result.fun

    rng = np.random.default_rng(0)
    inputs = rng.uniform(0, 5, (30, 1))
    targets = np.sin(inputs[:, 0]) + rng.normal(0, 0.1, 30)
    ours, theirs = (
        GaussianProcessRegressor(1.0 * RBF() + WhiteKernel(), optimizer=way).fit(inputs, targets)
        for way in (optimizer, "fmin_l_bfgs_b")
    )
    assert ours.log_marginal_likelihood_value_ >= theirs.log_marginal_likelihood_value_ - 1e-9
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-3)


def test_callbacks_get_float64_in_any_thread():
    # The suite's own 64-bit mode is global, and so would hide the fault.
    script = """if True:
        import jax, numpy as np, scipy.optimize, jaxspec
        from scipy.optimize import rosen, rosen_der

        def call(function, like, x):
            return jax.pure_callback(lambda x: function(np.asarray(x)), like, x)

        fun = jax.custom_vjp(lambda x: call(rosen, x[0], x))
        fun.defvjp(lambda x: (fun(x), x), lambda x, bar: (bar * call(rosen_der, x, x),))
        settings = {"method": jaxspec.scipy_method, "tol": 1e-9, "options": {"rank": 0}}
        result = scipy.optimize.minimize(fun, np.full(100, 1.1), **settings)
        assert result.success and abs(result.x - 1).max() < 1e-8, result

        pair = lambda x: (rosen(np.asarray(x)), rosen_der(np.asarray(x)))
        result = scipy.optimize.minimize(pair, np.full(100, 1.1), jac=True, **settings)
        assert result.success and abs(result.x - 1).max() < 1e-8, result
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=600)


def margins(x, radius=0.8):
    return np.array([radius - x @ x, 5 - x[0]])


def margins_jacobian(x, radius=0.8):
    return np.array([-2 * x, [-1, 0, 0]])


PLANE = np.array([[1.0, -1, 1]])
FORMS = {
    "dicts": [
        {"type": "eq", "fun": lambda x: PLANE @ x - 0.5},
        {"type": "ineq", "fun": margins, "jac": margins_jacobian, "args": (0.8,)},
    ],
    "classes": [LinearConstraint(PLANE, 0.5, 0.5), NonlinearConstraint(margins, 0, np.inf)],
    "sparse and JAX": (
        LinearConstraint(csr_array(PLANE), 0.5, 0.5),
        NonlinearConstraint(
            lambda x: jnp.stack([0.8 - x @ x, 5 - x[0]]),
            0,
            np.inf,
            lambda x: jnp.stack([-2 * x, -jnp.eye(3)[0]]),
        ),
    ),
}


@pytest.mark.parametrize(
    "form", ["dicts", *(pytest.param(f, marks=pytest.mark.slow) for f in list(FORMS)[1:])]
)
def test_scipys_constraints_give_slsqps_answer(form):
    options = {"bounds": [(0, 2)] * 3, "constraints": FORMS["dicts"], "jac": rosen_der}
    wanted = minimize(rosen, np.ones(3), method="SLSQP", tol=1e-12, **options)
    fun = rosen if form == "dicts" else valley
    result = minimize(fun, np.ones(3), bounds=options["bounds"], constraints=FORMS[form])
    assert result.success and result.maxcv == result.constr_violation < 1e-8
    assert_allclose([result.fun, *result.x], [wanted.fun, *wanted.x], atol=1e-6)
    pull = result.v[0] @ PLANE + result.v[1] @ margins_jacobian(result.x)
    assert_allclose(result.jac, -pull, atol=1e-5)
    assert result.v[1][0] < 0 == result.v[1][1]


@pytest.mark.slow
def test_a_numpy_constraint_may_be_impossible_or_raise():
    def run(fun):
        return minimize(rosen, np.ones(3), constraints={"type": "eq", "fun": fun})

    impossible = run(lambda x: np.sum(x * x) + 1)
    assert impossible.status == jaxspec.Status.INFEASIBLE and impossible.maxcv == pytest.approx(1)
    with compilations() as names, pytest.raises(KeyError, match="missing"):
        run(lambda x: np.sum(x) if x[0] > 0.9 else {}["missing"])
    assert names == []


@pytest.mark.parametrize(
    ("fun", "options", "kind", "message"),
    [
        (np.exp, {}, ValueError, "must return a scalar loss"),
        (guarded, {"jac": lambda x: x[:2]}, ValueError, r"`jac` must return shape \(3,\)"),
        (lambda x: {}["missing"], {}, KeyError, "missing"),
        (valley, {"constraints": {"type": "leq", "fun": sum}}, ValueError, '"eq" or "ineq"'),
        (valley, {"constraints": [sum]}, TypeError, "must be a dict"),
        (valley, {"constraints": LinearConstraint([1, 1], 0)}, ValueError, "x0 has 3 entries"),
        (valley, {"constraints": NonlinearConstraint(sum, 1, 0)}, ValueError, "not be above"),
        (valley, {"constraints": LinearConstraint(X0, 0, 1, True)}, OptimizeWarning, "keep_feas"),
        (valley, {"bounds": [(0, 1)] * 2}, ValueError, "each of the 3 entries"),
        (valley, {"bounds": [(1, 0)] * 3}, ValueError, "crossed"),
        (valley, {"jac": lambda x: x[:2]}, ValueError, r"`jac` must return shape \(3,\)"),
        (valley, {"options": {"ftol": 1e-3}}, OptimizeWarning, "Unknown solver options: ftol"),
    ],
)
def test_bad_input_says_what_to_do(fun, options, kind, message):
    with pytest.raises(kind, match=message):
        minimize(fun, X0, **options)
