"""Untidy input that must simply work: types, sizes, and objectives that are awkward to derive."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import SOLVERS, classification, flat, least_squares, logistic, regression
from jax.experimental import sparse
from jax.experimental.ode import odeint

import jaxspec

solvers = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)


def signature(tree):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype, leaf.weak_type), tree)


@solvers
def test_float32_ends_in_success_with_the_default_tol(make):
    features, labels = classification(rows=2000, spread=1e3)
    truth = jaxspec.minimize(logistic, np.zeros(12), (features, labels, 1e-3)).params
    with jax.enable_x64(False):
        result = jaxspec.solve(make(logistic, 12), np.zeros(12), (features, labels, 1e-3))
    assert result.success and result.params.dtype == result.value.dtype == np.float32
    np.testing.assert_allclose(result.params, truth, rtol=2e-3, atol=1e-7)


MIXED = {
    "half": jnp.zeros(3, jnp.float16),
    "brain": jnp.zeros((2, 1), jnp.bfloat16),
    "single": np.zeros(2, np.float32),
    "complex": jnp.zeros(2, jnp.complex64),
    "ignored": jnp.ones(2, jnp.float32),
    "empty": jnp.zeros((0, 3), jnp.float32),
    "absent": None,
}
GOAL = {"half": 0.7, "brain": -1.3, "single": 2.1, "complex": 1 - 2j}


def mixed_loss(p):
    assert jax.tree.map(lambda x: x.dtype, p) == jax.tree.map(lambda x: x.dtype, MIXED)
    errors = [p[name].astype(jnp.complex64).ravel() - goal for name, goal in GOAL.items()]
    errors = jnp.concatenate(errors)
    weights = jnp.arange(1, 10, dtype=jnp.float32)
    return jnp.sum(weights * jnp.real(errors * jnp.conj(errors)), keepdims=True)


@pytest.mark.slow
@solvers
def test_mixed_leaves_keep_their_dtypes(make):
    solver = make(mixed_loss, 3)
    result = jaxspec.solve(solver, MIXED)
    assert result.success and result.params["absent"] is None
    assert signature(result.params) == signature(jax.tree.map(jnp.asarray, MIXED))
    for name, goal in GOAL.items():
        np.testing.assert_allclose(np.asarray(result.params[name], complex), goal, atol=0.01)
    np.testing.assert_allclose(result.params["ignored"], 1, atol=0.1)

    state = jax.eval_shape(solver.init, MIXED)
    params, stepped = jax.eval_shape(solver.update, state, MIXED)
    assert signature(stepped) == signature(state) == signature(result.state)
    assert signature(params) == signature(result.params)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
@pytest.mark.slow
def test_narrow_params_with_a_wider_loss(dtype):
    features, targets = regression()
    wide = np.float64 if dtype == jnp.float32 else np.float32

    def loss(x):
        return least_squares(x.astype(wide), wide(features), wide(targets))

    result, truth = (
        jaxspec.minimize(loss, jnp.zeros(12, dtype)),
        np.linalg.lstsq(features, targets)[0],
    )
    assert result.success and result.params.dtype == dtype
    assert np.linalg.norm(np.asarray(jax.grad(loss)(result.params), float)) <= 1.01 * float(
        result.tol
    )
    np.testing.assert_allclose(
        np.asarray(result.params, float), truth, atol=max(4 * float(jnp.finfo(dtype).eps), 1e-4)
    )


@solvers
def test_integer_starts_are_converted_and_rank_may_exceed_n(make):
    start = jnp.array([1, 2]), 1
    result = jaxspec.solve(make(lambda p: jnp.sum(jnp.cosh(jnp.append(*p) - 0.25)), 5), start)
    assert result.success
    for found, given in zip(result.params, start, strict=True):
        np.testing.assert_allclose(found, np.full(np.shape(given), 0.25), atol=1e-8, strict=True)


def test_a_bare_int_is_a_start():
    result = jaxspec.minimize(lambda x: jnp.cosh(x - 0.25), 1, tol=1e-9)
    np.testing.assert_allclose(result.params, np.float64(0.25), atol=1e-8, strict=True)


TARGET = np.array([0.5, -1.0, 2.0])
WEIGHTS = np.array([1.0, 30.0, 900.0])


def plain(x):
    return WEIGHTS @ jnp.cosh(x - TARGET)


def with_rule(forward):
    function = jax.custom_vjp(forward)
    function.defvjp(lambda x: (function(x), x), lambda x, bar: (bar * jax.grad(plain)(x),))
    return function


def on_host(function, like):
    return lambda x: jax.pure_callback(
        lambda x: np.asarray(function(np.asarray(x) - TARGET)), like, x
    )


@jax.custom_vjp
def called_back(x):
    return on_host(lambda e: WEIGHTS @ np.cosh(e), np.zeros(()))(x)


called_back.defvjp(
    lambda x: (called_back(x), x),
    lambda x, bar: (bar * on_host(lambda e: WEIGHTS * np.sinh(e), np.zeros(3))(x),),
)


def integrated(x):
    flow = odeint(
        lambda y, t, x: x - y, jnp.zeros(3), jnp.array([0.0, 1.0]), x, rtol=1e-11, atol=1e-11
    )
    return plain(flow[-1] / (1 - np.exp(-1)))


def scanned(x):
    return jax.lax.scan(lambda s, a: (s + a[0] * jnp.cosh(a[1]), None), 0.0, (WEIGHTS, x - TARGET))[
        0
    ]


def gauss_newton(x, v):
    return WEIGHTS * jnp.cosh(x - TARGET) * v


AWKWARD = {
    "custom_vjp": (with_rule(plain), "auto"),
    "callback": (called_back, "auto"),
    "odeint": (integrated, "auto"),
    "scan": (scanned, "forward_over_reverse"),
    "reverse": (plain, "reverse_over_reverse"),
    "differences": (plain, "finite_differences"),
    "own": (called_back, gauss_newton),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_every_kind_of_objective_gets_its_true_curvature(name):
    fun, hvp = AWKWARD[name]
    with jax.numpy_dtype_promotion("standard"):  # odeint mixes integers and floats
        result = jaxspec.solve(jaxspec.spectral_gd(fun, 3, hvp=hvp), np.zeros(3), tol=1e-5)
    assert result.success
    np.testing.assert_allclose(result.params, TARGET, atol=1e-5)
    np.testing.assert_allclose(result.state.basis.values, WEIGHTS[::-1], rtol=1e-3)


def test_minimize_takes_a_callback():
    result = jaxspec.minimize(called_back, np.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.params, TARGET, atol=1e-8)


def test_a_product_that_cannot_work_names_the_one_that_can():
    with (
        jax.numpy_dtype_promotion("standard"),
        pytest.raises(TypeError, match='hvp="reverse_over_reverse"'),
    ):
        jaxspec.minimize(integrated, np.zeros(3), hvp="forward_over_reverse")


@pytest.mark.slow
def test_sparse_data():
    features, targets = regression()
    features = np.where(np.abs(features) > 1, features, 0)
    with jax.numpy_dtype_promotion("standard"):  # so does BCOO
        result = jaxspec.minimize(
            least_squares, np.zeros(12), (sparse.BCOO.fromdense(features), targets)
        )
    assert result.success and result.num_hvps > 0
    np.testing.assert_allclose(
        flat(result.params), np.linalg.lstsq(features, targets)[0], atol=1e-7
    )
