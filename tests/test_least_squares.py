"""`least_squares` and `gauss_newton`, against SciPy, NumPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import compilations, regression
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet

import jaxspec
from jaxspec import Status, prox

TIMES = np.linspace(0, 4, 30)
START = np.array([1.0, 0.5, 0.0])


def decay(x, seen):
    return x[0] * jnp.exp(-x[1] * TIMES) + x[2] - seen


def readings(seed=0, noise=0.05):
    return 2.5 * np.exp(-1.3 * TIMES) + 0.4 + np.random.default_rng(seed).normal(0, noise, 30)


def linear(x, matrix, targets):
    return matrix @ x - targets


def by_scipy(residuals, x0, *args, **options):
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    fun, jac = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    return scipy.optimize.least_squares(fun, x0, jac, args=args, **tight, **options)


def test_the_result_is_scipys_and_a_second_call_compiles_nothing():
    for seed in range(2):
        with compilations() as compiled:
            result = jaxspec.least_squares(decay, START, (readings(seed),))
        expected = by_scipy(decay, START, readings(seed))
        assert result.success and result.num_steps < 15 and (seed == 0 or not compiled)
        assert_allclose(result.params, expected.x, rtol=1e-7)
        assert_allclose(result.value, expected.cost, rtol=1e-12)
        assert_allclose(result.residuals, expected.fun, atol=1e-7)


def test_a_step_is_the_damped_one_in_scaled_variables():
    init, update = jaxspec.gauss_newton(decay)
    x0, seen = np.array([2.0, 1.0, 0.3]), readings()
    state = init(x0, seen)
    jacobian, damping = jax.jacfwd(decay)(x0, seen), float(state.damping)
    gram = jacobian.T @ jacobian
    step = np.linalg.solve(gram + damping * np.diag(np.diag(gram)), jacobian.T @ decay(x0, seen))
    assert_allclose(update(state, x0, seen)[0], x0 - step, rtol=1e-10)
    # Other params than those it returned get their own Jacobian.
    elsewhere = update(init(START, seen), START, seen)[1]._replace(damping=state.damping)
    elsewhere = elsewhere._replace(norms=state.norms)
    assert_allclose(update(elsewhere, x0, seen)[0], x0 - step, rtol=1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_units_change_neither_the_answer_nor_the_status(dtype):
    def in_units(x, seen, units, scale):
        x = x / units
        return scale * (x[0] * jnp.exp(-x[1] * TIMES.astype(dtype)) + x[2] - seen)

    expected, seen = by_scipy(decay, START, readings()).x, readings().astype(dtype)
    for units, scale in [([1, 1, 1], 1), ([1e9, 1e-8, 1], 1e-9), ([1e-7, 1e6, 1e3], 1e8)]:
        units = np.array(units, dtype)
        result = jaxspec.least_squares(
            in_units, START.astype(dtype) * units, (seen, units, dtype(scale))
        )
        assert result.success and result.num_steps < 15 and result.params.dtype == dtype
        assert_allclose(result.params / units, expected, rtol=1e-7 if dtype is np.float64 else 1e-4)


def test_squares_out_of_range_are_no_success():
    for scale, status in [(1e-22, Status.NON_FINITE), (1e22, Status.NON_FINITE), (0, 0)]:
        result = jaxspec.least_squares(
            lambda x, s: s * (x - 1), np.float32(3), (np.float32(scale),)
        )
        assert result.status == status and result.params == 3
        assert status == 0 or "rescale" in result.message


def test_large_residuals_converge_quickly():
    t = np.arange(1, 21) / 5

    def brown_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = jaxspec.least_squares(brown_dennis, np.array([25.0, 5, -5, -1]))
    # Moré, Garbow and Hillstrom's value. Plain Levenberg-Marquardt takes over 200 steps.
    assert result.success and result.num_steps < 40
    assert 2 * result.value == pytest.approx(85822.2016, abs=1e-3)


@pytest.mark.parametrize("shape", [(40, 6), (3, 20)], ids=["tall", "wide"])
def test_rank_deficient_jacobians(shape):
    rng = np.random.default_rng(0)
    for rank in (2, min(shape)):
        matrix = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
        targets = rng.normal(size=shape[0])
        result = jaxspec.least_squares(linear, np.zeros(shape[1]), (matrix, targets))
        best = np.linalg.lstsq(matrix, targets)[0]
        assert result.success and result.num_steps < 12
        assert_allclose(result.residuals, matrix @ best - targets, atol=1e-9)
        assert np.linalg.norm(result.params) < 10 * np.linalg.norm(best)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses_mean_what_scipys_do(loss):
    seen = readings() + 3 * (np.arange(30) % 7 == 3)
    result = jaxspec.least_squares(decay, START, (seen,), loss=loss, loss_scale=0.1)
    expected = by_scipy(decay, START, seen, loss=loss, f_scale=0.1)
    assert result.success and result.num_steps < 40
    assert_allclose(result.value, expected.cost, rtol=1e-10)
    assert_allclose(result.params, expected.x, rtol=1e-6)
    assert_allclose(result.residuals, expected.fun, atol=1e-6)


def test_pytrees_of_complex_residuals_and_params_with_a_fixed_leaf_and_aux():
    rng = np.random.default_rng(0)
    matrix, targets = (rng.normal(size=s) + 1j * rng.normal(size=s) for s in [(9, 3), 9])

    def residuals(params):
        misfit = matrix @ params["z"] - targets
        shift = jnp.where(params["on"], params["shift"] - 2, params["shift"])
        return {"first": misfit[:4], "rest": (misfit[4:], shift)}, {"twice": 2 * params["shift"]}

    x0 = {"z": np.zeros(3, complex), "shift": 0.0, "on": np.array(True)}
    result = jaxspec.least_squares(residuals, x0, has_aux=True)
    best, (squares,) = np.linalg.lstsq(matrix, targets)[:2]
    assert result.success and result.params["on"]
    assert_allclose(result.params["z"], best, rtol=1e-9)
    assert_allclose([result.value, result.aux["twice"]], [squares / 2, 4], rtol=1e-9)
    assert_allclose(result.residuals["first"], (matrix @ best - targets)[:4], rtol=1e-8)


def test_a_batch_within_bounds_has_each_lanes_own_answer_and_status():
    seen = np.stack([readings(seed, 0.2) for seed in range(40)])
    seen[7, 3] = np.nan
    lower, upper = np.array([0, 0, 0.4]), np.array([2.5, np.inf, 1])
    result = jax.vmap(
        lambda seen: jaxspec.least_squares(decay, START, (seen,), prox=prox.box(lower, upper))
    )(seen)
    assert result.status.tolist() == [Status.NON_FINITE * (lane == 7) for lane in range(40)]
    assert "NaN in the data" in result.message
    assert 5 < np.sum(result.params[:, 0] == 2.5) < 35
    for lane in range(8, 40):
        expected = by_scipy(decay, START.clip(lower, upper), seen[lane], bounds=(lower, upper))
        assert_allclose(result.params[lane], expected.x, rtol=1e-6)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_the_elastic_net_is_scikit_learns(matrix_free):
    features, targets = regression()
    term = prox.elastic_net(12.0, 12.0)
    solver = jaxspec.gauss_newton(linear, prox=term, matrix_free=matrix_free)
    result = jaxspec.solve(solver, np.zeros(12), (features, targets))
    expected = ElasticNet(0.4, fit_intercept=False, tol=1e-14).fit(features, targets).coef_
    assert result.success and 0 < np.count_nonzero(expected) < 12
    assert_allclose(result.params, expected, atol=1e-7)
    assert np.array_equal(result.params == 0, expected == 0)


@pytest.mark.slow
def test_a_term_that_couples_the_params():
    features, targets = regression()
    expected = scipy.optimize.minimize(
        lambda x: np.sum(linear(x, features, targets) ** 2) / 2000,
        np.zeros(12),
        method="SLSQP",
        bounds=[(0, 1)] * 12,
        constraints=scipy.optimize.LinearConstraint(np.ones(12), 1, 1),
        tol=1e-15,
    ).x
    x0, args, simplex = np.zeros(12), (features, targets), prox.simplex()
    results = [jaxspec.least_squares(linear, x0, args, prox=simplex)]
    for matrix_free in (False, True):
        solver = jaxspec.gauss_newton(linear, prox=simplex, matrix_free=matrix_free)
        results.append(jaxspec.solve(solver, x0, args))
    for result in results:
        assert result.success
        assert_allclose(result.params, expected, atol=1e-6)


def chain(x, gaps):
    """Positions from noisy, saturating readings of the gaps to the next and the fifth neighbour."""
    return jnp.concatenate([x[:1], jnp.arcsinh(jnp.diff(x)), x[5:] - x[:-5]]) - gaps


@pytest.mark.slow
def test_a_large_problem_is_solved_without_its_jacobian():
    size, rng = 3000, np.random.default_rng(0)
    truth = np.cumsum(rng.normal(size=size))
    gaps = np.asarray(chain(truth, 0.0)) + rng.normal(0, 0.01, 2 * size - 5)
    solve = jax.jit(lambda gaps: jaxspec.least_squares(chain, np.zeros(size), (gaps,)))
    program = solve.lower(gaps).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * size * len(gaps) / 10
    result = program(gaps)
    assert result.success and result.num_steps < 200

    identity = scipy.sparse.eye_array(size, format="csr")
    slopes = scipy.sparse.diags_array(1 / np.sqrt(1 + np.diff(result.params) ** 2))
    rows = identity[:1], slopes @ (identity[1:] - identity[:-1]), identity[5:] - identity[:-5]
    jacobian = scipy.sparse.vstack(rows).tocsc()
    step = scipy.sparse.linalg.spsolve(jacobian.T @ jacobian, jacobian.T @ result.residuals)
    assert np.max(abs(step)) < 1e-6 * np.max(abs(truth))


@pytest.mark.slow
def test_dear_jacobians_wait_until_the_problem_has_proved_hard():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 150)))[0] for rows in (400, 150))
    matrices = np.stack([(left * np.geomspace(1, least, 150)) @ right for least in (0.5, 1e-7)])
    args = matrices, matrices.sum(axis=2)
    result = jax.vmap(lambda *args: jaxspec.least_squares(linear, np.zeros(150), args))(*args)
    assert result.success.all() and result.state.tally.num_hvps[0] < 150
    assert result.state.is_late.tolist() == [False, True]
    assert_allclose(result.params, 1, rtol=1e-6)


@pytest.mark.slow
def test_an_ill_conditioned_problem_within_bounds():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 100)))[0] for rows in (300, 100))
    matrix = (left * np.geomspace(1, 1e-6, 100)) @ right
    targets = matrix @ rng.normal(size=100) + rng.normal(0, 1e-5, 300)
    result = jaxspec.least_squares(linear, np.zeros(100), (matrix, targets), prox=prox.box(-2, 2))
    best = scipy.optimize.lsq_linear(matrix, targets, (-2, 2), "bvls", tol=1e-20, max_iter=10_000)
    assert result.success and result.value == pytest.approx(best.cost, rel=1e-8)


def test_products_without_a_jacobian_are_limited_too():
    def mesh(u):
        return jnp.diff(jnp.pad(u, 1), 2) * 1e6 + 1

    result = jaxspec.solve(jaxspec.gauss_newton(mesh, matrix_free=True), np.zeros(1000), tol=1e-9)
    assert result.status == Status.MAX_STEPS and 40_000 <= result.num_hvps < 50_000


def test_derivatives_use_the_true_hessian():
    seen = readings(noise=0.5)
    x = by_scipy(decay, START, seen).x

    def cost(x, seen):
        return jnp.sum(decay(x, seen) ** 2) / 2

    def fit(seen):
        result = jaxspec.least_squares(decay, START, (seen,))
        return result.params, result.value

    mixed, jacobian = jax.jacfwd(jax.grad(cost), 1)(x, seen), jax.jacfwd(decay)(x, seen)
    expected = -np.linalg.solve(jax.hessian(cost)(x, seen), mixed)
    assert np.max(abs(expected - np.linalg.pinv(jacobian))) > 1e-2
    of_params, of_value = jax.jit(jax.jacrev(fit))(seen)
    assert_allclose(of_params, expected, atol=1e-6)
    assert_allclose(of_value, -decay(x, seen), atol=1e-6)


def test_history_callback_stop_and_resuming_follow_the_same_steps():
    args, values = (readings(),), []
    whole = jaxspec.least_squares(
        decay, START, args, max_steps=20, history=True, callback=lambda s: values.append(s.value)
    )
    assert whole.success and len(values) == whole.num_steps
    assert_allclose(whole.history.value[1 : len(values) + 1], values, rtol=1e-14)
    first = jaxspec.least_squares(decay, START, args, stop=lambda step: step.num_steps == 2)
    assert first.status == Status.STOPPED and first.value == pytest.approx(values[1], rel=1e-12)
    rest = jaxspec.least_squares(decay, first.params, args, state=first.state)
    assert rest.success and rest.num_steps == whole.num_steps - 2
    assert_allclose(rest.params, whole.params, rtol=1e-10)
    short = jaxspec.least_squares(decay, START, args, max_steps=1)
    assert short.status == Status.MAX_STEPS and short.value == pytest.approx(values[0], rel=1e-12)
    # A state that has settled on other data is no proof.
    other = jaxspec.least_squares(decay, rest.params, (readings(1),), state=rest.state)
    assert_allclose(other.params, by_scipy(decay, START, readings(1)).x, rtol=1e-7)


def test_a_tolerance_bounds_the_gradient():
    for tol, status in [(1e-3, Status.CONVERGED), (1e-10, Status.CONVERGED), (0.0, Status.STALLED)]:
        result = jaxspec.least_squares(decay, START, (readings(),), tol=tol)
        gradient = jax.jacfwd(decay)(result.params, readings()).T @ result.residuals
        assert result.status == status and np.linalg.norm(gradient) <= tol + 1e-9 * (tol == 0)


def by_reverse_mode_only(x, seen):
    return odeint(lambda y, t: -x[1] * y, x[0], TIMES, rtol=1e-11, atol=1e-11) + x[2] - seen


def by_forward_mode_only(x, seen):
    def halve(carry):
        return carry[0] + 1, jnp.sqrt(carry[1])

    roots = jax.lax.while_loop(lambda c: c[0] < 2, halve, (0, jnp.exp(-4 * x[1] * TIMES)))[1]
    return x[0] * roots + x[2] - seen


@pytest.mark.parametrize("residuals", [by_reverse_mode_only, by_forward_mode_only])
@pytest.mark.slow
def test_either_mode_of_differentiation_is_enough(residuals):
    with jax.numpy_dtype_promotion("standard"):
        result = jaxspec.least_squares(residuals, START, (readings(),))
    assert result.success
    assert_allclose(result.params, by_scipy(decay, START, readings()).x, rtol=1e-6)


HARD = {
    # The residuals, the start, and the least sum of squares.
    "singular": (
        lambda x: jnp.stack(
            [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2]
        ),
        [3.0, -1, 0, 1],
        0.0,
    ),
    "valley": (lambda x: jnp.stack([1e4 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], 0.0),
    "no slope at the minimum": (lambda x: 1 + x**2, [3.0, -2], 2.0),
    "idle parameter": (lambda x: jnp.stack([x[0] - 1, x[0] - 3]), [0.0, 5], 2.0),
    "edge of the domain": (lambda x: jnp.log(x) + 20, [1.0], 0.0),
    "at the answer": (lambda x: x - 1, [1.0, 1], 0.0),
    "kink": (lambda x: 1 + abs(x - 1), [3.0], 1.0),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_hard_problems_end_at_the_least_sum(name):
    residuals, x0, least = HARD[name]
    result = jaxspec.least_squares(residuals, np.array(x0))
    assert result.success or name == "kink"
    assert 2 * result.value == pytest.approx(least, rel=1e-9, abs=1e-20)


def test_a_wrong_derivative_is_no_success_and_loses_nothing():
    wrong = jax.custom_jvp(lambda x: x)
    wrong.defjvp(lambda primals, tangents: (primals[0], -tangents[0]))
    result = jaxspec.least_squares(lambda x: wrong(x) - 1, np.array([3.0, 4]))
    assert result.status == Status.STALLED and result.num_steps < 100
    assert_allclose(result.params, [3, 4], rtol=1e-10)


@pytest.mark.parametrize(
    ("residuals", "options", "error", "message"),
    [
        (decay, {"loss": "l1"}, ValueError, "`loss` must be None or one of.*'huber'"),
        (decay, {"loss": "huber", "loss_scale": 0}, ValueError, "loss_scale"),
        (lambda x, seen: (decay(x, seen), "text"), {}, TypeError, "has_aux"),
        (lambda x, seen: x > 0, {}, TypeError, "floating arrays"),
        (lambda x, seen: x[:0], {}, ValueError, "no residuals"),
        (decay, {"has_aux": True}, TypeError, "pair"),
        (None, {}, TypeError, "must be a function"),
    ],
)
def test_bad_input_is_named(residuals, options, error, message):
    with pytest.raises(error, match=message):
        jaxspec.least_squares(residuals, START, (readings(),), **options)
