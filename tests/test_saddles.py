"""`escape_saddles`, against closed forms and NumPy's eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import compilations, flat, symmetric
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import Status, prox

DTYPES = [np.float64, np.float32]


def well(x, matrix, quartic, linear, units, offset):
    """If the least eigenvalue λ is negative, the minimum of the plain form is −λ² / 4."""
    x = units * x
    return offset + x @ matrix @ x / 2 + quartic * (x @ x) ** 2 / 4 + linear @ x


def well_data(matrix, quartic=1, linear=0, units=1, offset=0, dtype=np.float64):
    linear, units = (np.broadcast_to(each, len(matrix)) for each in (linear, units))
    return tuple(np.asarray(each, dtype) for each in (matrix, quartic, linear, units, offset))


def escape(matrix, x0=0, *, options=None, dtype=np.float64, **data):
    x0 = np.broadcast_to(x0, len(matrix)).astype(dtype)
    args = well_data(matrix, dtype=dtype, **data)
    return jaxspec.minimize(well, x0, args, escape_saddles=True, **(options or {}))


def least_eigenvalue(fun, params, *args):
    x, unravel = jax.flatten_util.ravel_pytree(params)
    hessian = jax.jit(jax.hessian(lambda x: fun(unravel(x), *args)))(x)
    return np.linalg.eigvalsh(np.asarray(hessian, float))[0]


SADDLE = symmetric([-1, 2, 3])


@pytest.mark.parametrize("dtype", DTYPES)
def test_it_leaves_a_saddle_from_a_zero_gradient_or_from_its_stable_side(dtype):
    for matrix, x0 in [(SADDLE, 0), (np.diag([-1, 2, 3]), [0, 1, -2])]:
        result = escape(matrix, x0, dtype=dtype)
        assert result.success and result.status == Status.CONVERGED
        assert result.min_eigenvalue.dtype == dtype
        assert_allclose([result.value, result.min_eigenvalue], [-0.25, 2], rtol=1e-4)
    assert "min_eigenvalue" in repr(result)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("values", [[1, 2, 3], [0, 1, 2], [0, 0, 0]])
def test_a_minimum_is_left_alone(values, dtype):
    result = escape(symmetric(values), dtype=dtype)
    assert result.success and result.num_steps == 0 and not result.params.any()
    assert_allclose(result.min_eigenvalue, values[0], atol=1e-6)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("spread", [np.geomspace, np.linspace])
@pytest.mark.slow
def test_a_shallow_way_down_beside_stiff_directions(spread, dtype):
    result = escape(symmetric([-0.4, *spread(1, 1e4, 499)]), dtype=dtype)
    assert result.success
    assert_allclose([result.value, result.min_eigenvalue], [-0.04, 0.8], rtol=5e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_estimate_at_a_large_minimum_and_at_a_large_saddle(dtype):
    for least in (1, 0, -0.4):
        matrix = symmetric([least, *np.linspace(1, 100, 499)])
        result = escape(matrix, dtype=dtype, options={"max_steps": 0})
        assert result.status == (Status.SADDLE if least < 0 else Status.CONVERGED)
        assert_allclose(result.min_eigenvalue, least, atol=2e-3)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [3, 500])
def test_units_and_offsets_hide_no_saddle(size, dtype):
    matrix, units = symmetric([-1, *np.linspace(1, 9, size - 1)]), np.geomspace(1e-5, 1e5, size)
    for data in ({"units": units}, {"offset": 1e12}):
        result = escape(matrix, dtype=dtype, **data)
        x = data.get("units", 1) * np.asarray(result.params, float)
        assert result.success
        assert_allclose(x @ matrix @ x / 2 + (x @ x) ** 2 / 4, -0.25, rtol=1e-4)


@pytest.mark.parametrize(("size", "error"), [(3, 1e-6), (500, 1e-3)])
def test_the_least_eigenvalue_is_right_where_numpy_loses_it_to_rounding(size, error):
    matrix, units = symmetric(np.linspace(1, 3, size)), np.roll(np.geomspace(1e6, 1e-6, size), 1)
    largest = np.linalg.eigvalsh(np.linalg.inv(matrix) / units / units[:, None])[-1]
    assert_allclose(escape(matrix, units=units).min_eigenvalue, 1 / largest, rtol=error)


def test_many_stiff_directions_hide_no_saddle():
    matrix = symmetric([-0.1, *np.geomspace(1e2, 1e7, 60), *np.linspace(1, 9, 439)])
    result = escape(matrix, options={"max_steps": 0})
    assert result.status == Status.SADDLE
    assert_allclose(result.min_eigenvalue, -0.1, rtol=1e-3)


@pytest.mark.parametrize(("count", "top"), [(60, 1e7), (200, 1e6)])
def test_they_hide_none_where_the_matrix_is_too_large_to_form(count, top):
    rng, size = np.random.default_rng(0), 2500
    signs = rng.choice([-1.0, 1.0], size)

    def rotated(x, values):
        return values @ jax.scipy.fft.dct(signs * x, norm="ortho") ** 2 / 2 + (x @ x) ** 2 / 4

    for least, status in [(-0.1, Status.SADDLE), (0.5, Status.CONVERGED)]:
        values = [least, *np.geomspace(1e2, top, count), *np.linspace(1, 9, size - 1 - count)]
        args = (rng.permutation(values),)
        with jax.numpy_dtype_promotion("standard"):
            result = jaxspec.minimize(
                rotated, np.zeros(size), args, escape_saddles=True, max_steps=0
            )
        assert result.status == status
        assert_allclose(result.min_eigenvalue, least, rtol=1e-3)


def test_a_loose_tolerance_does_not_end_on_the_slope_below_a_saddle():
    for depth in np.geomspace(0.1, 0.4, 7):
        result = escape(np.diag([-depth, 2, 3]), options={"tol": 0.1})
        assert result.success and result.num_steps > 0 and result.min_eigenvalue > 0


@pytest.mark.slow
def test_a_saddle_without_steps_left_says_so_and_resumes():
    stuck = escape(SADDLE, options={"max_steps": 0})
    assert stuck.status == Status.SADDLE and not stuck.success and "max_steps" in stuck.message
    assert_allclose(stuck.min_eigenvalue, -1)
    short = escape(SADDLE, options={"max_steps": 1})
    assert short.status == Status.MAX_STEPS and short.num_steps == 1 and short.value < 0
    args = well_data(SADDLE)
    assert_allclose(short.min_eigenvalue, least_eigenvalue(well, short.params, *args))
    assert_allclose(escape(SADDLE, short.params, options={"state": short.state}).value, -0.25)


def test_awkward_points_are_no_success():
    def fun(x, kind):
        flat = jax.lax.stop_gradient(x @ x)  # The derivatives then predict what no step gains.
        wall = jnp.where(x[0] == 0, x[1] ** 2, jnp.nan)
        kink = 10 * jnp.sign(x) @ x + (x @ x) ** 2
        cusp = x @ x + (x[0] * jnp.sign(x[0]) + (kind != 3).astype(x.dtype)) ** 1.5
        return jnp.stack([flat, wall, kink, cusp, 2 * x[1] ** 2])[kind] - x @ x

    solver = jaxspec.spectral_gd(fun, 0)
    expected = [Status.SADDLE] * 3 + [Status.NON_FINITE] * 2
    for kind, status in enumerate(expected):
        result = jaxspec.solve(solver, np.zeros(2), (np.int32(kind),), tol=0.0, escape_saddles=True)
        assert result.status == status and not result.success, kind
        assert np.all(np.isfinite(result.params))
        if status == Status.SADDLE:
            assert not result.params.any() and np.isclose(result.min_eigenvalue, -2)


def factorization(factors, target):
    return jnp.sum((factors[0] @ factors[1] - target) ** 2) / 2


@pytest.mark.parametrize(("side", "dtype"), [(6, np.float32), (50, np.float64)])
@pytest.mark.slow
def test_a_symmetry_is_no_saddle_at_any_tolerance(side, dtype):
    rng = np.random.default_rng(0)
    target = rng.normal(size=(side, 3)) @ rng.normal(size=(3, side))
    target = (target + 0.1 * rng.normal(size=target.shape)).astype(dtype)
    best = np.sum(np.linalg.svdvals(target)[3:] ** 2) / 2
    zeros = np.zeros((side, 3), dtype), np.zeros((3, side), dtype)
    for tol in (1e-2, 1e-4):
        options = {"tol": tol, "escape_saddles": True}
        result = jaxspec.minimize(factorization, zeros, (target,), **options)
        assert result.success and np.isclose(result.value, best, rtol=1e-3)
        least = least_eigenvalue(factorization, result.params, target)
        assert_allclose(result.min_eigenvalue, least, rtol=0.02, atol=1e-5)
        assert jaxspec.minimize(factorization, result.params, (target,), **options).num_steps == 0


def test_a_symmetry_along_an_axis_hides_no_shallow_saddle():
    # At (1, 0, 0) the circle's direction has a row of its own, which the scaling makes steep.
    def hat(x):
        return (x[0] ** 2 + x[1] ** 2 - 1) ** 2 + bent(x[2], x[3])

    def bent(a, b):
        return (a + b) ** 2 - 1e-3 * (a - b) ** 2 + (a - b) ** 4

    solver = jaxspec.spectral_gd(hat, 4)
    result = jaxspec.solve(solver, np.array([1 - 1e-10, 0, 0, 0]), tol=1e-8, escape_saddles=True)
    assert result.success and np.isclose(result.value, -2.5e-7, rtol=1e-4, atol=0)


@pytest.mark.parametrize("width", [2, 16])
@pytest.mark.slow
def test_a_deep_network_at_zero_has_no_curvature_and_is_left_even_so(width):
    inputs = np.random.default_rng(0).normal(size=(30, 3))

    def loss(layers):
        outputs = jnp.tanh(inputs @ layers[0]) @ layers[1] @ layers[2]
        return jnp.mean((outputs - np.tanh(inputs @ [1, -1, 0.5])) ** 2)

    zeros = np.zeros((3, width)), np.zeros((width, width)), np.zeros(width)
    assert least_eigenvalue(loss, zeros) == 0
    result = jaxspec.minimize(loss, zeros, tol=1e-6, escape_saddles=True)
    assert result.success and result.value < 1e-6


def mixture(means, points):
    return -jnp.sum(jax.nn.logsumexp(-((points[:, None] - means) ** 2) / 2, axis=1))


@pytest.mark.slow
def test_the_papers_method_with_a_history_parts_equal_means():
    points = np.random.default_rng(0).normal(np.repeat([-12, 0, 15], 40))
    points -= points.mean()
    solver, options = jaxspec.spectral_gd(mixture), {"tol": 1e-8, "max_steps": 200}
    result = jaxspec.solve(
        solver, np.zeros(3), (points,), escape_saddles=True, history=True, **options
    )
    assert result.success
    assert_allclose(np.sort(result.params), points.reshape(3, -1).mean(1), atol=1e-7)
    values, counts = (row[: result.num_steps + 1] for row in result.history[::3])
    assert np.all(np.diff(values) < 1e-9) and values[-1] == result.value
    assert np.all(np.diff(counts) > 0) and counts[-1] <= result.num_grads
    escapes = list(result.history.damping[1:]).count(0)
    assert escapes > 0 and result.state.tally.count == result.num_steps - escapes

    plain = jaxspec.solve(solver, np.zeros(3), (points,), **options)
    assert plain.success and np.ptp(plain.params) < 1e-6 and plain.min_eigenvalue is None
    # orbax restores a stored result only into the structure that it had.
    assert jax.tree_util.flatten_one_level_with_keys(plain)[0][-1][0].name == "state"


@pytest.mark.slow
def test_each_lane_has_its_own_end_and_derivative():
    def fit(depth, max_steps):
        args = (jnp.diag(jnp.stack([-depth, 2, 3])), *well_data(SADDLE)[1:])
        result = jaxspec.minimize(well, np.zeros(3), args, max_steps=max_steps, escape_saddles=True)
        return result.params[0] ** 2, result

    depths, limits = np.array([1.0, 4, -1, 1, np.nan]), np.array([99, 99, 99, 0, 99])
    slopes, result = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(depths, limits)
    assert list(result.status) == [0, 0, 0, Status.SADDLE, Status.NON_FINITE]
    assert_allclose(result.min_eigenvalue, [2, 6, 1, -1, np.nan], rtol=1e-6)
    assert_allclose(slopes[:3], [1, 1, 0], atol=1e-7)
    assert list(result.num_steps[2:]) == [0, 0, 0]


ORTHANT = {
    "the way down is infeasible": ([[0, 1, 0], [1, 0, 0], [0, 0, 1]], 0),
    "it hides a feasible one": ([[0, 10, 0], [10, 0, 0], [0, 0, -1]], -0.25),
    "one bound must be held": ([[1, 10, 0], [10, -1, 0], [0, 0, 1]], -0.25),
    "the other must": ([[-1, 10, 0], [10, 1, 0], [0, 0, 1]], -0.25),
    "two must": ([[1, 10, 10], [10, 1, 10], [10, 10, -1]], -0.25),
    "none": ([[1, -3, 0], [-3, 1, 0], [0, 0, 1]], -1),
}


@pytest.mark.parametrize("name", ORTHANT)
@pytest.mark.slow
def test_bounds_with_a_zero_multiplier_allow_one_side(name):
    matrix, value = ORTHANT[name]
    result = escape(matrix, options={"prox": prox.nonnegative()})
    assert result.success and result.params.min() >= 0 and result.min_eigenvalue > -1e-12
    assert_allclose(result.value, value, atol=1e-10)


def test_a_bound_with_a_multiplier_is_no_way_down():
    options = {"prox": prox.nonnegative()}
    result = escape(np.diag([-1, 2, 3]), linear=[5, -1, -1], quartic=0, options=options)
    assert result.success and np.isclose(result.min_eigenvalue, 2)
    assert_allclose(result.params, [0, 1 / 2, 1 / 3], atol=1e-7)
    assert escape(-np.eye(3), linear=5, options=options).min_eigenvalue == np.inf
    # A multiplier far below what is left of the gradient is none.
    result = escape(np.diag([-1, 2, 3]), linear=[1e-20, -1e-3, 0], options=options)
    assert result.success and result.value < -0.25


# The term; and for each case the diagonal, the start, the least value and the curvature there.
TERMS = {
    "l1": (prox.l1(np.array([0, 0.1, 0.1])), [([-1, -2, 3], 0, 1, -0.25, 2)]),
    "ball": (
        prox.l2_ball(1.0),
        [
            ([-3, -2, 3], [0, 1, 0], 0, -1.5, 1),
            ([-3, 0, 3], [0, 1, 0], 0, -1.5, 3),
            ([-3, -3, 3], 0, 0, -1.5, 0),
        ],
    ),
    "simplex": (
        prox.simplex(),
        [
            ([-1, -1, -1], 1 / 3, 0, -0.5, np.inf),
            ([0, -1, 1], [1, 0, 0], 0, -0.5, np.inf),
            ([1, 1, 1], 1 / 3, 0, 1 / 6, 1),
        ],
    ),
    # On an axis F is λ r²/2 + r⁴/4 + r, which for λ = −4.5 has its minimum −3 at r = 2.
    "group": (prox.group_lasso(1.0), [([-4.5, -4, 3], [0, 2, 0], 1, -3, 0.5)]),
    "custom": (prox.custom(lambda z, step: jnp.clip(z, 0, 1)), [([-3, -2, 3], 0, 0, -2.5, 3)]),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.slow
def test_each_term_brings_its_own_curvature(name):
    term, cases = TERMS[name]
    solver = jaxspec.spectral_gd(well, 3, prox=term)
    for diagonal, x0, quartic, value, least in cases:
        x0, args = np.broadcast_to(x0, 3), well_data(np.diag(diagonal), quartic)
        result = jaxspec.solve(solver, x0, args, tol=1e-9, escape_saddles=True)
        assert result.success
        assert_allclose([result.value, result.min_eigenvalue], [value, least], atol=1e-6)


@pytest.mark.slow
def test_a_large_nonnegative_factorization_from_zero_in_float32():
    rng = np.random.default_rng(0)
    target = np.float32(rng.uniform(size=(50, 3)) ** 3 @ rng.uniform(size=(3, 50)) ** 3)
    zeros = np.zeros((50, 3), np.float32), np.zeros((3, 50), np.float32)
    options = {"prox": prox.nonnegative(), "tol": 1e-3, "escape_saddles": True}
    result = jaxspec.minimize(factorization, zeros, (target,), **options)
    assert result.success and flat(result.params).min() >= 0
    assert result.value < 1e-4 * np.linalg.svdvals(target)[2] ** 2


def test_left_off_it_makes_no_search():
    result = jaxspec.solve(jaxspec.spectral_gd(well, 0), np.zeros(3), well_data(SADDLE), tol=1e-6)
    assert result.success and result.num_hvps == 0 and result.min_eigenvalue is None


def test_new_data_compile_nothing():
    escape(SADDLE)
    with compilations() as names:
        escape(2 * SADDLE)
    assert names == []


def test_a_traced_flag_is_refused():
    with pytest.raises(TypeError, match=r"`escape_saddles`.*cannot be traced"):
        jax.jit(lambda on: jaxspec.minimize(jnp.cos, 0.0, escape_saddles=on))(True)
