"""`root` finds roots in any units, and claims no other point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import Status, prox


def crossing(x, gap, units, scales):
    """A line meets the unit circle if its gap from the centre is at most 1."""
    x = x / units
    return scales * jnp.stack([x @ x - 1, x[0] - gap])


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-14), (np.float32, 1e-5)])
def test_a_root_and_a_near_miss_are_told_apart_in_any_units(dtype, rtol):
    gaps = np.array([0.6, 1 + 100 * rtol, 2], dtype)
    for units, scales in [([1, 1], [1, 1]), ([1e-6, 1e7], [1e-9, 1e-9]), ([1, 1e5], [1e7, 1e-7])]:
        units, scales = np.array([units, scales], dtype)
        results = [jaxspec.root(crossing, units, (gap, units, scales)) for gap in gaps]
        assert [r.status for r in results] == [Status.CONVERGED, *[Status.NOT_A_ROOT] * 2]
        assert_allclose(results[0].params / units, [0.6, 0.8], rtol=rtol)
    assert "no root" in results[-1].message and results[0].message.endswith("vanish.")


def test_without_a_root_it_ends_at_the_least_square():
    ones = np.ones(2)
    result = jaxspec.root(crossing, ones, (np.float64(2), ones, ones))
    best = scipy.optimize.brentq(lambda x: 2 * x * (x**2 - 1) + x - 2, 1, 2)
    assert_allclose(result.params, [best, 0], atol=1e-5)
    assert_allclose(result.residuals, [best**2 - 1, best - 2], atol=1e-6)


def test_bounds_choose_the_root_in_each_lane():
    def solve(lower, upper):
        return jaxspec.root(jnp.sin, (lower + upper) / 2, prox=prox.box(lower, upper))

    result = jax.vmap(solve)(np.array([2.0, 5, -1, 0.5]), np.array([4.0, 7, 0, 2]))
    assert result.status.tolist() == [0, 0, 0, Status.NOT_A_ROOT]
    assert_allclose(result.params, [np.pi, 2 * np.pi, 0, 0.5], rtol=1e-14)


def test_derivatives_are_those_of_keplers_equation():
    def anomaly(mean, eccentricity):
        return jaxspec.root(lambda e: e - eccentricity * jnp.sin(e) - mean, mean).params

    value, slopes = jax.jit(jax.value_and_grad(anomaly, (0, 1)))(0.7, 0.9)
    exact = scipy.optimize.brentq(lambda e: e - 0.9 * np.sin(e) - 0.7, 0, 3, xtol=1e-15)
    assert value == pytest.approx(exact, rel=1e-14)
    assert_allclose(slopes, np.array([1, np.sin(exact)]) / (1 - 0.9 * np.cos(exact)), rtol=1e-10)


CASES = {
    # The function, the start, and the root or None.
    "double": (lambda x: (x - 3) ** 2, [1.0], [3.0]),
    "double at zero": (lambda x: x**2, [1.0], [0.0]),
    "hidden constant": (lambda x: jnp.exp(x) - 1 - 1e-9, [1.0], [1e-9]),
    "large constant": (lambda x: (x + 1e6) ** 2 - 1e12 - 1, [1.0], [5e-7]),
    "overdetermined": (lambda x: jnp.stack([x[0] ** 2 - 2, x[0] ** 3 - 8**0.5]), [1.0], [2**0.5]),
    "badly scaled": (
        lambda x: jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001]),
        [0.0, 1],
        [1.098159e-5, 9.106146],
    ),
    "tail": (lambda x: jnp.exp(-x), [0.0], None),
    "slow tail": (lambda x: 1 / x, [1.0], None),
    "jump": (lambda x: x - 1 + 1e-3 * jnp.where(x < 1, -1, 1), [3.0], None),
    "kink": (lambda x: abs(x - 1) + 1e-6, [3.0], None),
    "tiny floor": (lambda x: x**2 + 1e-30, [1.0], None),
    "constant": (lambda x: 0 * x + 1e-30, [1.0], None),
    "small equation fails": (lambda x: jnp.stack([x[0] - 1, 1e-20 * (x[0] - 2)]), [0.0], None),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_only_roots_succeed(name):
    fun, x0, expected = CASES[name]
    result = jaxspec.root(fun, np.array(x0))
    assert result.success == (expected is not None) and np.isfinite(result.params).all()
    if expected is not None:
        assert_allclose(result.params, expected, rtol=1e-3 if "constant" in name else 1e-6)


@pytest.mark.slow
def test_a_large_boundary_value_problem_has_its_closed_form():
    grid = np.linspace(0, 1, 802)[1:-1]

    def bratu(u):
        return jnp.diff(jnp.pad(u, 1), 2) * 801**2 + jnp.exp(u)

    result = jaxspec.root(bratu, np.zeros(800))
    theta = scipy.optimize.brentq(lambda t: t - 2**0.5 * np.cosh(t / 4), 0, 3)
    exact = -2 * np.log(np.cosh((grid - 0.5) * theta / 2) / np.cosh(theta / 4))
    assert result.success
    assert_allclose(result.params, exact, atol=1e-7)


def test_a_tolerance_accepts_a_noisy_function_and_a_run_resumes():
    def noisy(x):
        return jnp.stack([x**3 - 8, 1e-7 * (2 + jnp.sin(x))])

    first = jaxspec.root(noisy, 5.0, tol=1e-6, max_steps=2)
    rest = jaxspec.root(noisy, first.params, tol=1e-6, state=first.state)
    assert first.status == Status.MAX_STEPS and rest.success
    assert np.linalg.norm(rest.residuals) <= 1e-6 and rest.params == pytest.approx(2, abs=1e-7)


def from_many_starts(fun, *lanes):
    return jax.device_get(jax.jit(jax.vmap(lambda x0, *args: jaxspec.root(fun, x0, args)))(*lanes))


def test_a_function_that_swings_faster_than_float32_can_follow_has_no_root():
    starts = np.r_[0.6131231, 3000.3, np.random.default_rng(0).normal(0, 5, 62)].astype(np.float32)
    result = from_many_starts(lambda x: jnp.sin(x * x) + 2, starts)
    assert (result.status == Status.NOT_A_ROOT).all()


@pytest.mark.slow
def test_a_singular_system_in_float32_succeeds_only_if_it_is_consistent():
    rng = np.random.default_rng(0)
    matrices, rhs = (
        rng.normal(size=(128, 4, 3)) @ rng.normal(size=(128, 3, 4)),
        rng.normal(size=(128, 4)),
    )
    rhs[::4] = np.matvec(matrices[::4], rhs[::4])
    lanes = (each.astype(np.float32) for each in (0 * rhs, matrices, rhs))
    result = from_many_starts(lambda x, matrix, rhs: matrix @ x - rhs, *lanes)
    assert result.status.tolist() == [0, *[Status.NOT_A_ROOT] * 3] * 32
    least = np.matvec(matrices @ np.linalg.pinv(matrices, rtol=1e-10), rhs) - rhs
    assert_allclose(result.residuals, least, atol=2e-3)


def test_two_circles_meet_from_every_start():
    starts = np.stack(np.meshgrid(np.arange(-4, 4.1, 0.5), [0, 0.5, 3]), -1).reshape(-1, 2)
    result = from_many_starts(lambda x: jnp.stack([x @ x - 1, x @ x - 2 * x[0]]), starts)
    assert result.success.all()
    assert_allclose(abs(result.params), [[0.5, 0.75**0.5]] * len(starts), rtol=1e-14)


@pytest.mark.slow
def test_an_underdetermined_root_has_the_derivative_of_least_norm():
    def solve(level):
        result = jaxspec.root(lambda x: x @ x - level, np.array([1.0, 2]))
        return result.params, (result.params, result.success)

    levels = np.r_[1.08, np.linspace(0.1, 9, 63)]
    slopes, (xs, success) = jax.jit(jax.vmap(jax.jacfwd(solve, has_aux=True)))(levels)
    assert success.all()
    assert_allclose(slopes, xs / (2 * levels[:, None]), atol=1e-7)


@pytest.mark.slow
def test_random_quadratic_systems_are_solved_as_often_as_by_minpack_or_end_at_a_minimum():
    def fun(x, cubes, matrix, rhs):
        return cubes @ x @ x + matrix @ x - rhs

    def jacobian(x, cubes, matrix, rhs):
        return cubes @ x + x @ cubes + matrix

    rng = np.random.default_rng(0)
    cubes, matrices, (roots, starts) = (
        rng.normal(size=s) for s in [(96, 4, 4, 4), (96, 4, 4), (2, 96, 4)]
    )
    data = cubes, matrices, np.array(list(map(fun, roots, cubes, matrices, 0 * roots)))
    result, lanes = from_many_starts(fun, 2 * starts, *data), list(zip(*data, strict=True))
    for method in ("hybr", "lm"):
        ends = map(
            lambda x0, args, m=method: scipy.optimize.root(fun, x0, args, m, jacobian),
            2 * starts,
            lanes,
        )
        assert result.success.sum() >= sum(abs(end.fun).max() < 1e-6 for end in ends)
    for x, status, args in zip(result.params, result.status, lanes, strict=True):
        values = fun(x, *args)
        assert status == (Status.CONVERGED if abs(values).max() < 1e-11 else Status.NOT_A_ROOT)
        assert abs(values @ jacobian(x, *args)).max() < 1e-4
