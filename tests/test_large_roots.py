"""Newton-Krylov steps and `fixed_point`, against sparse and dense Newton steps in SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
import scipy.sparse.linalg
from cases import assert_identical, symmetric
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import Status

SIDE = 24
LINE = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIDE, SIDE)) * (SIDE + 1) ** 2
WIND = sparse.diags_array([-1.0, 1], offsets=[-1, 1], shape=(SIDE, SIDE)) * (SIDE + 1) / 2
DIFFUSION, CONVECTION = sparse.kronsum(LINE, LINE), sparse.kronsum(WIND, WIND / 2)


def flow(u, heat, speed):
    """Bratu's problem with convection."""
    line, wind = (jnp.asarray(each.toarray(), u.dtype) for each in (LINE, WIND))
    return line @ u + u @ line + speed * (wind @ u / 2 - u @ wind) - heat * jnp.exp(u)


def exact_flow(heat, speed):
    """Return the solution, and the derivatives of its sum."""
    u, linear = np.zeros(SIDE**2), DIFFUSION + speed * CONVECTION
    for _ in range(12):
        jacobian = (linear - sparse.diags_array(heat * np.exp(u))).tocsc()
        u -= scipy.sparse.linalg.spsolve(jacobian, linear @ u - heat * np.exp(u))
    slopes = scipy.sparse.linalg.spsolve(jacobian, np.c_[np.exp(u), -CONVECTION @ u])
    return u.reshape(SIDE, SIDE), slopes.sum(axis=0)


@functools.partial(jax.jit, static_argnames="preconditioner")
def solve_flow(heat, speed, preconditioner=None):
    def total(*args):
        x0 = jnp.zeros((SIDE, SIDE), heat.dtype)
        result = jaxspec.root(flow, x0, args, preconditioner=preconditioner)
        return jnp.sum(result.params), result

    return jax.grad(total, (0, 1), has_aux=True)(heat, speed)


@pytest.mark.parametrize(
    ("dtype", "accuracy"),
    [(np.float64, 1e-12), pytest.param(np.float32, 1e-4, marks=pytest.mark.slow)],
)
def test_a_large_system_and_its_derivative_are_solved_with_the_jacobian_itself(dtype, accuracy):
    for args in [(6, 0), (6, 30), (1, 300)]:
        (slopes, result), (u, wanted) = solve_flow(*np.array(args, dtype)), exact_flow(*args)
        assert result.success and result.num_steps < 12 and result.num_hvps < 2000
        assert_allclose(result.params, u, atol=accuracy)
        assert_allclose(slopes, wanted, rtol=accuracy**0.5, atol=accuracy**0.5)


def fast_poisson(vector):
    values, basis = (np.asarray(each) for each in np.linalg.eigh(LINE.toarray()))
    return basis @ (basis.T @ vector @ basis / np.add.outer(values, values)) @ basis.T


def sparse_solve(u, vector, heat, speed):
    def on_host(u, vector, heat, speed):
        bend = sparse.diags_array(float(heat) * np.exp(np.ravel(u)))
        jacobian = (DIFFUSION + float(speed) * CONVECTION - bend).tocsc()
        return scipy.sparse.linalg.spsolve(jacobian, np.ravel(vector)).reshape(u.shape)

    return jax.pure_callback(on_host, vector, u, vector, heat, speed, vmap_method="sequential")


@pytest.mark.slow
@pytest.mark.parametrize(("preconditioner", "most"), [(fast_poisson, 150), (sparse_solve, 80)])
def test_a_preconditioner_spares_products_and_changes_no_answer(preconditioner, most):
    (slopes, result), (u, wanted) = solve_flow(6.0, 3.0, preconditioner), exact_flow(6, 3)
    assert result.success and result.num_hvps < most
    assert_allclose(result.params, u, atol=1e-12)
    assert_allclose(slopes, wanted, rtol=1e-6)


CASES = {
    # The function of 300 unknowns, its start, and its root or None.
    "flat start": (lambda x: x**3 - 8, 0.0, 2.0),
    "overshoot": (lambda x: jnp.arctan(x - 1), 30.0, 1.0),
    "zero": (lambda x: jnp.sinh(x) + jnp.roll(x, 1) / 2, 1.0, 0.0),
    "hidden constant": (lambda x: jnp.exp(x) - 1 - 1e-9, 1.0, 1e-9),
    "a shift, which stalls every Krylov method": (
        lambda x: jnp.roll(x, 1) - np.eye(300)[0],
        0.0,
        np.eye(300)[-1],
    ),
    "no root": (lambda x: x**2 + 1, 1.0, None),
    "inconsistent": (lambda x: x - jnp.roll(x, 1) - 1, 0.0, None),
    "a small equation fails": (lambda x: (x - 1).at[0].set(1e-20 * (x[0] ** 2 + 1)), 0.5, None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_where_newtons_steps_fail_the_status_is_still_true(name):
    fun, x0, expected = CASES[name]
    result = jaxspec.root(fun, np.full(300, x0))
    assert result.status == (Status.NOT_A_ROOT if expected is None else Status.CONVERGED)
    assert expected is None or abs(result.params - expected).max() < 1e-13


@pytest.mark.slow
def test_a_small_unknown_is_not_lost_beside_large_ones_in_float32():
    units = np.r_[1e-6, np.full(299, 1e3)].astype(np.float32)
    result = jaxspec.root(lambda x: x + x * (x / units) ** 2 - 2 * units, 0 * units)
    assert result.success
    assert_allclose(result.params, units, rtol=1e-3)


@pytest.mark.slow
def test_a_complex_pytree_within_a_tol_resumes_as_an_unbroken_run():
    def fun(params):
        return [params["a"] ** 2 + 1, params["b"].ravel() ** 3 - 8]

    run = functools.partial(jaxspec.root, fun, matrix_free=True, tol=1e-6)
    x0 = {"a": np.array(1 + 2j), "b": np.full((2, 2), 3.0)}
    whole, short = run(x0), run(x0, max_steps=2)
    rest = run(short.params, state=short.state)
    assert short.status == Status.MAX_STEPS and whole.success and 0 < whole.value < 1e-12
    assert_identical(rest.params, whole.params)
    assert_allclose([whole.params["a"], *whole.params["b"].ravel()], [1j, 2, 2, 2, 2], atol=1e-6)


def layer(z, weights, row):
    return jnp.tanh(weights @ z + row)


@pytest.mark.parametrize(
    ("dtype", "accuracy"),
    [(np.float64, 1e-11), pytest.param(np.float32, 1e-3, marks=pytest.mark.slow)],
)
def test_a_batch_of_layers_has_the_equilibria_and_gradients_of_plain_iteration(dtype, accuracy):
    weights = symmetric(np.linspace(-0.9, 0.995, 12)) + 0.01 * np.eye(12, k=1)
    rows = np.random.default_rng(0).normal(size=(4, 12)) * np.array([[3], [0.1], [0.001], [0]])

    def total(row):
        result = jaxspec.fixed_point(layer, np.ones(12, dtype), (weights.astype(dtype), row))
        return jnp.sum(result.params), result

    slopes, result = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(rows.astype(dtype))
    z = np.ones_like(rows)
    for _ in range(20_000):
        z = np.tanh(z @ weights.T + rows)
    assert result.success.all() and result.num_steps.max() < 400
    assert_allclose(result.params, z, atol=accuracy)
    for slope, bend in zip(slopes, 1 - z**2, strict=True):
        wanted = bend * np.linalg.solve(np.eye(12) - weights.T * bend, np.ones(12))
        assert_allclose(slope, wanted, atol=accuracy**0.5 * abs(wanted).max())


@pytest.mark.slow
def test_a_fixed_point_has_second_derivatives_and_a_first_through_a_custom_vjp():
    def heron(a, half=lambda x: x / 2):
        return jaxspec.fixed_point(lambda x: half(x + a / x), 1.0).params

    half = jax.custom_vjp(lambda x: x / 2)
    half.defvjp(lambda x: (x / 2, None), lambda _, g: (g / 2,))
    assert jax.grad(heron)(4.0, half) == pytest.approx(1 / 4)
    assert jax.grad(jax.grad(heron))(4.0) == pytest.approx(-1 / 32)


@pytest.mark.slow
def test_each_lane_finds_its_fixed_point_or_says_that_there_is_none():
    def solve(x0, a, b, c):
        return jaxspec.fixed_point(lambda x: a * x * x + b * x + c, x0)

    # With the start, the coefficients and the fixed point.
    lanes = [
        (1, 0, 0.5, 1, 2),
        (1, 0, 0.99999, 1, 1e5),
        (1, 0, -3, 4, 1),
        (5, 0, 2, 1, -1),
        (0.3, -4, 4, 0, 0.75),
        (1, 0, 0.5, 0, 0),
        (1e200, 1, 0, 0, np.inf),
        (1, 0, 1, 1, np.nan),
        (1, 0, 1, 1e-9, np.nan),
        (1, 1, 0, 1, np.nan),
    ]
    *inputs, wanted = np.array(lanes).T
    result, found = jax.vmap(solve)(*inputs), np.isfinite(wanted)
    assert result.status.tolist() == [0] * 6 + [Status.NON_FINITE] + [Status.NOT_A_ROOT] * 3
    assert_allclose(result.params[found], wanted[found], rtol=1e-9, atol=1e-20)
    assert result.params[-1] == pytest.approx(0.5, abs=1e-6)
    assert result.residuals[-1] == pytest.approx(0.75)


@pytest.mark.slow
def test_a_fixed_point_takes_a_model_with_aux_and_resumes_as_an_unbroken_run():
    def fun(params, rate):
        return params | {"x": rate * jnp.cos(params["x"] * np.array([1, 0.5]))}, "aux"

    run = functools.partial(jaxspec.fixed_point, fun, args=(1.3,), has_aux=True, tol=1e-9)
    x0 = {"x": np.zeros(2), "act": jnp.tanh, "flag": np.array(True)}
    whole, short = run(x0), run(x0, max_steps=4)
    rest = run(short.params, state=short.state)
    assert short.status == Status.MAX_STEPS and whole.success and whole.aux == "aux"
    assert_identical(rest.params["x"], whole.params["x"])
    assert_allclose(whole.params["x"], 1.3 * np.cos(whole.params["x"] * np.array([1, 0.5])), 1e-8)


@pytest.mark.parametrize(
    ("front", "fun", "options", "message"),
    [
        (jaxspec.root, jnp.sum, {"preconditioner": abs}, "1 equations in 3"),
        (jaxspec.root, jnp.sin, {"preconditioner": jnp.sum}, "`preconditioner` must return"),
        (jaxspec.root, jnp.sin, {"preconditioner": np.eye(3)}, "must be a function"),
        (jaxspec.root, jnp.sin, {"preconditioner": abs, "matrix_free": False}, "no use"),
        (jaxspec.fixed_point, jnp.sum, {}, "`fun` must return the params' shapes"),
        (jaxspec.fixed_point, jnp.sin, {"has_aux": True}, "a pair"),
    ],
)
def test_bad_input_is_named(front, fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        front(fun, np.ones(3), **options)
