"""The promise: no false success, no NaN answer, and a status that names the cause.

All objectives are branches of one function, so each solver compiles once.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import rosenbrock, symmetric
from hypothesis import given
from hypothesis import strategies as st

import jaxspec
from jaxspec import Status

pytestmark = pytest.mark.slow

SIZE = 4
ONES, TARGET = np.ones(SIZE), np.array([0.3, -1.1, 2.7, 0.9])
MATRIX = symmetric([100, 10, 3, 1])


def huber(e):
    return jnp.sum(jnp.where(jnp.abs(e) < 1, e * e / 2, jnp.abs(e) - 0.5))


OBJECTIVES = {
    "bowl": lambda x: (x - TARGET) @ MATRIX @ (x - TARGET) + jnp.sum(jnp.cosh(x - TARGET)) - SIZE,
    "expanded": lambda x: x @ MATRIX @ x / 2 - (MATRIX @ TARGET) @ x + TARGET @ MATRIX @ TARGET / 2,
    "rosenbrock": rosenbrock,
    "constant": lambda x: 0 * jnp.sum(x) + 1,
    "singular": lambda x: (jnp.sum(x) - 1) ** 2,
    "quartic": lambda x: jnp.sum((x - TARGET) ** 4),
    "repeated": lambda x: jnp.sum((x - TARGET) ** 2),
    "hilltop": lambda x: jnp.sum((x * x - 1) ** 2),
    "huber": lambda x: huber(x - TARGET),
    "relu": lambda x: jnp.sum(jax.nn.relu(TARGET - x)) + jnp.sum(jax.nn.relu(x - TARGET - 1) ** 2),
    "log": lambda x: jnp.sum(1e3 * x - jnp.log(x)),
    "sqrt": lambda x: jnp.sum(50 * x - jnp.sqrt(x)),
    "exp": lambda x: jnp.sum(jnp.exp(900 * x) - 1800 * x),
    "cusp": lambda x: jnp.abs(x[0]) ** 1.5 + jnp.sum(jnp.array([1.0, 30, 900]) * (x[1:] - 1) ** 2),
    "kink": lambda x: jnp.sum(jnp.abs(x - TARGET) + 0.3 * (x - TARGET)),
    "slope": lambda x: -jnp.sum(x),
    "dome": lambda x: -x @ MATRIX @ x,
    "trough": lambda x: (x[0] - x[1]) ** 2 - jnp.sum(x),
    "pit": lambda x: jnp.sum(jnp.log(x)),
}


def objective(x, index, scale, offset):
    return scale * jax.lax.switch(index, list(OBJECTIVES.values()), x) + offset


def dear(x, index, *args):
    """The same, with a branch never taken that prices Hessian products out."""
    work = jax.lax.cond(
        index < 0, lambda: jnp.sum(jnp.tile(x, 10**5) ** 3), lambda: 0 * x.dtype.type(1)
    )
    return objective(x, index, *args) + work


gradient = jax.jit(jax.grad(objective))
SOLVERS = {
    "gd": jaxspec.spectral_gd(objective, 3),
    "lbfgs": jaxspec.spectral_lbfgs(objective),
    "lbfgs-dense": jaxspec.spectral_lbfgs(dear),
    "lbfgs-rank2": jaxspec.spectral_lbfgs(objective, 2),
}


@pytest.fixture(params=SOLVERS, scope="module")
def run(request):
    def run(name, x0, *, scale=1.0, offset=0.0, **options):
        args = np.int32(list(OBJECTIVES).index(name)), scale, offset
        result = jax.device_get(jaxspec.solve(SOLVERS[request.param], x0, args, **options))
        assert result.success == (result.status == Status.CONVERGED)
        assert np.all(np.isfinite(result.params))
        if result.success:
            # Every minimum here has a curvature below 1e7, so with the defaults little is left.
            true_norm = np.linalg.norm(gradient(result.params, *args) / scale)
            assert true_norm <= options.get("tol", 1e-4 * scale) / scale * (1 + 1e-6) + 1e-13
        return result

    return run


@pytest.mark.parametrize(
    ("name", "x0", "answer", "error"),
    [
        ("constant", ONES, ONES, 0),
        ("singular", ONES, ONES / 4, 1e-5),
        ("quartic", ONES, TARGET, 2e-3),
        ("repeated", ONES, TARGET, 1e-8),
        ("hilltop", ONES / 100, ONES, 1e-8),
        ("huber", 500 * ONES, TARGET, 1e-8),
        ("rosenbrock", 100 * ONES, ONES, 1e-7),
        ("log", ONES / 5, ONES / 1e3, 1e-12),
        ("sqrt", ONES / 5, ONES / 1e4, 1e-12),
        ("exp", -ONES, ONES * np.log(2) / 900, 1e-12),
        ("cusp", np.array([0.0, 3, 3, 3]), [0, 1, 1, 1], 1e-8),
    ],
)
def test_awkward_curvature_and_domains(run, name, x0, answer, error):
    result = run(name, x0, max_steps=50_000)
    assert result.success
    np.testing.assert_allclose(result.params, answer, rtol=0, atol=error)


def test_relu_loss_reaches_its_flat_bottom(run):
    result = run("relu", -9 * ONES)
    assert result.success and result.value < 1e-15


@pytest.mark.parametrize("name", ["bowl", "expanded"])
@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e6), (1e-200, 0), (1e200, 0)]
)
def test_the_minimiser_does_not_depend_on_the_scale(run, name, scale, offset):
    result = run(name, ONES, scale=float(scale), offset=float(offset))
    assert result.success and result.num_steps < 400
    np.testing.assert_allclose(result.params, TARGET, atol=1e-5)


@pytest.mark.parametrize("name", ["bowl", "expanded"])
@pytest.mark.parametrize("distance", [0, 1e-15, 1e-11])
def test_a_start_at_the_optimum_succeeds(run, name, distance):
    result = run(name, TARGET + distance)
    assert result.success and result.num_steps < 150
    np.testing.assert_allclose(result.params, TARGET, atol=1e-12)


def test_a_nan_at_the_start_returns_the_start(run):
    result = run("log", -ONES)
    assert result.status == Status.NON_FINITE and result.num_steps == 0 and "NaN" in result.message
    np.testing.assert_array_equal(result.params, -ONES)


@pytest.mark.parametrize("name", ["slope", "dome", "trough", "pit"])
def test_an_unbounded_objective_returns_its_best_finite_point(run, name):
    result = run(name, ONES + TARGET / 9)
    # Along a trough, gradient steps cannot grow, so they run out before anything overflows.
    assert result.status == Status.NON_FINITE or (name, result.num_steps) == ("trough", 5000)
    assert "bounded below" in result.message
    assert -np.inf < result.value < -100


def test_a_tolerance_below_rounding_stalls_promptly(run):
    result = run("expanded", ONES, offset=1.0, tol=1e-30, max_steps=10**6)
    assert result.status == Status.STALLED or result.grad_norm == 0
    assert result.num_steps < 300 and result.tol == 1e-30
    np.testing.assert_allclose(result.params, TARGET, atol=1e-12)


def test_a_kink_is_not_taken_for_rounding(run):
    result = run("kink", ONES)
    assert result.status == Status.STALLED and result.value < OBJECTIVES["kink"](ONES)


@given(
    st.sampled_from(list(OBJECTIVES)),
    st.lists(st.floats(-1e3, 1e3), min_size=SIZE, max_size=SIZE),
    st.floats(-20, 20),
    st.floats(-20, 2),
    st.integers(0, 200),
)
def test_the_promise_holds_on_drawn_problems(run, name, x0, scale, tol, max_steps):
    scale, x0 = 10**scale, np.array(x0)
    tol = scale * 10**tol
    result = run(name, x0, scale=scale, tol=tol, max_steps=max_steps)
    start = scale * float(OBJECTIVES[name](x0))
    assert result.num_steps <= max_steps
    if np.isfinite(start):
        assert result.value <= start + 1e-9 * abs(start) or result.success
        assert result.success == (result.grad_norm <= tol)


def test_a_fixed_damping_backs_off_from_nan_and_reports_divergence():
    def solve(name, damping, x0):
        args = np.int32(list(OBJECTIVES).index(name)), 1.0, 0.0
        return jaxspec.solve(jaxspec.spectral_gd(objective, 0, damping=damping), x0, args)

    backed_off = solve("sqrt", 3e5, ONES / 5)
    assert backed_off.success
    np.testing.assert_allclose(backed_off.params, ONES / 1e4, rtol=1e-6)
    diverged = solve("repeated", 0.5, ONES)
    assert diverged.status == Status.NON_FINITE
    np.testing.assert_array_equal(diverged.params, ONES)


def test_a_tolerance_inside_the_gradients_rounding_error_is_still_sought():
    times = np.linspace(1, 100, 50)
    design, targets = np.vander(times, 4), np.sin(times) + 1e-3 * times**3

    def fit(start):
        return jaxspec.minimize(lambda x: jnp.sum((design @ x - targets) ** 2), start, tol=2e-7)

    # Giving up at the first failed steps solves about half of these, and going on nine in ten.
    results = jax.jit(jax.vmap(fit))(np.random.default_rng(0).normal(size=(256, 4)))
    assert np.mean(results.success) > 0.8
    np.testing.assert_allclose(results.params[0], np.linalg.lstsq(design, targets)[0], rtol=1e-7)


def test_a_dear_objective_takes_no_hessian_products():
    dear, cheap = (
        jaxspec.solve(SOLVERS[name], ONES, (np.int32(0), 1.0, 0.0))
        for name in ("lbfgs-dense", "lbfgs")
    )
    assert dear.num_hvps == 0 < cheap.num_hvps
