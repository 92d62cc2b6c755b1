"""The default solver's memory and scales: the space that they take, and the work that they save."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import classification, flat, logistic, quadratic, quadratic_data, symmetric

import jaxspec
from benchmarks import broyden as reference
from jaxspec._linalg import broyden


def bfgs(matrix, s, y):
    projection = np.eye(len(s)) - np.outer(y, s) / (s @ y)
    return projection.T @ matrix @ projection + np.outer(s, s) / (s @ y)


def split(array):
    return {"a": array[..., :4].reshape(*array.shape[:-1], 2, 2), "b": array[..., 4:]}


@pytest.mark.parametrize("size", [6, 7])
@pytest.mark.parametrize("stiffness", [0.05, 1.0, 20.0])
def test_the_dense_update_is_the_textbooks(size, stiffness):
    matrix, s = symmetric(np.geomspace(1, 9, size)), np.random.default_rng(1).normal(size=size)
    y = stiffness * symmetric(np.geomspace(0.1, 1, size), 2) @ s
    b, h = s @ np.linalg.solve(matrix, s) / (s @ y), y @ matrix @ y / (s @ y)

    def update(y, **flags):
        flags = {"first": False, "broyden": False, "flag": True} | flags
        arrays = jax.tree.map(jnp.asarray, (split(matrix), split(s), split(y), b))
        rows = jax.jit(broyden.update)(*arrays, **flags)
        return np.c_[rows["a"].reshape(size, 4), rows["b"]]

    np.testing.assert_allclose(update(y, first=True), bfgs(matrix / h, s, y), atol=1e-11)
    grown = max(1, b**0.75 / h**0.25) * matrix
    np.testing.assert_allclose(update(y), bfgs(grown, s, y), atol=1e-11)
    expected = reference.update(matrix.copy("F"), s, y, b)
    np.testing.assert_allclose(update(y, broyden=True), expected, atol=1e-10)
    np.testing.assert_allclose(expected @ y, s, atol=1e-12)
    np.testing.assert_array_equal(update(y * np.nan), matrix)
    np.testing.assert_array_equal(update(y, flag=False), matrix)


def chain(x, units=1.0):
    """Its Hessian products cost as much as gradients. Its minimiser is `units`."""
    error = x / units - 1
    return jnp.sum(error**2) / 2e3 + jnp.sum((jnp.diff(error) * jnp.diff(error)) / 2)


def layout(fun, size, *args, **options):
    x = jax.ShapeDtypeStruct((size,), np.float64)
    return jax.eval_shape(jaxspec.spectral_lbfgs(fun, **options).init, x, *args)


@pytest.mark.parametrize("size", [2048, 2049, 10**5])
def test_a_dear_gradient_gets_no_more_memory_than_the_manual_allows(size):
    data = [jax.ShapeDtypeStruct(shape, np.float64) for shape in [(10**5, size), (10**5,), ()]]
    memory = layout(logistic, size, *data).pairs.memory
    assert 2**19 < sum(leaf.size for leaf in jax.tree.leaves(memory)) <= 1.02 * 2**22


def test_memory_can_be_named_and_a_named_rank_keeps_ten_pairs():
    assert layout(chain, 200, memory=7).pairs.memory.pairs.steps.shape == (7, 200)
    assert layout(chain, 200, rank=3).pairs.steps.shape == (10, 200)
    result = jaxspec.minimize(chain, np.zeros(20), rank=0, memory=3, tol=1e-9)
    assert result.state.pairs.steps.shape == (3, 20)
    np.testing.assert_allclose(result.params, 1, atol=1e-5)
    for bad in (-1, 2.5, "dense"):
        with pytest.raises((TypeError, ValueError), match="`memory`"):
            jaxspec.minimize(chain, np.zeros(20), memory=bad)


def test_a_named_rank_can_have_the_defaults_memory():
    units = np.geomspace(1, 30, 140)
    named, auto = (
        jaxspec.minimize(chain, 0 * units, (units,), rank=16, memory=memory, tol=1e-9)
        for memory in (None, "auto")
    )
    np.testing.assert_allclose(auto.params, units, rtol=1e-4)
    assert 3 * auto.num_grads < 2 * named.num_grads


@pytest.mark.parametrize(
    ("dtype", "tol", "share"), [(np.float64, 1e-9, 0.9), (np.float32, 1e-6, 0.3)]
)
@pytest.mark.slow
def test_a_stale_hessian_is_measured_again_unless_it_is_only_rounded(dtype, tol, share):
    # Osborne's two decays, rounded from NIST's Statistical Reference Dataset MGH17, and its far
    # start. From there the rates are on a plateau, whose curvature collapses as soon as they leave
    # it. The valley beyond is too narrow for a Hessian in float32.
    times, truth = dtype(np.arange(0, 330, 10)), dtype([0.375, 1.94, -1.46, 0.0129, 0.0221])

    def model(x):
        return x[0] + x[1] * jnp.exp(-x[3] * times) + x[2] * jnp.exp(-x[4] * times)

    def fit(x0):
        return jaxspec.minimize(lambda x: jnp.sum((model(x) - model(truth)) ** 2), x0, tol=tol)

    starts = np.random.default_rng(0).uniform(0.99, 1.01, (200, 5)) * [50, 150, -100, 1, 2]
    assert np.mean(np.asarray(jax.jit(jax.vmap(fit))(dtype(starts)).value) < 1e-10) > share


@pytest.mark.parametrize("size", [30, 380, 1500])
def test_the_state_of_minimize_fits_the_solver_however_the_params_are_split(size):
    def loss(params):
        return chain(params[0].ravel()) + chain(params[1])

    x0 = jnp.zeros((2, size // 2)), jnp.zeros(9)
    whole = jax.eval_shape(lambda: jaxspec.minimize(loss, x0, tol=1e-3).state)
    assert whole == jax.eval_shape(jaxspec.spectral_lbfgs(loss).init, x0)


def lbfgsb_gradients(fun, x0, tol, *args):
    both = jax.jit(jax.value_and_grad(fun))
    norms = []

    def counted(x):
        value, gradient = both(x, *args)
        norms.append(np.linalg.norm(gradient))
        return value, gradient

    options = {"ftol": 0, "gtol": tol / len(x0), "maxiter": 3000}
    scipy.optimize.minimize(counted, x0, jac=True, method="L-BFGS-B", options=options)
    return next((count for count, norm in enumerate(norms) if norm <= tol), len(norms))


@pytest.mark.slow
@pytest.mark.parametrize("size", [150, 300])
def test_a_long_memory_needs_far_fewer_gradients_than_lbfgs(size):
    def loss(x, spectrum):
        waves = jnp.fft.rfft(x - jnp.cos(jnp.arange(float(size)) ** 2), norm="ortho")
        return jnp.sum(spectrum * (waves.real**2 + waves.imag**2))

    spectrum = np.maximum(1e5 * 0.7 ** np.arange(size // 2 + 1), 1)
    result = jaxspec.minimize(loss, np.zeros(size), (spectrum,), tol=1e-5)
    assert result.success
    np.testing.assert_allclose(result.params, np.cos(np.arange(size) ** 2), atol=1e-5)
    assert 4 * result.num_grads < lbfgsb_gradients(loss, np.zeros(size), 1e-5, spectrum)


def test_outliers_cost_the_default_few_steps_once_it_takes_products():
    matrix, linear = data = quadratic_data([*np.geomspace(1e6, 1e2, 20), *np.linspace(2, 1, 130)])
    result = jaxspec.minimize(quadratic, 0 * linear, data, tol=1e-6, hvp="forward_over_reverse")
    assert result.success and result.num_hvps > 0
    # Without them, each outlier takes several steps.
    assert result.num_steps < 50
    np.testing.assert_allclose(result.params, np.linalg.solve(matrix, linear), atol=2e-6)


def test_dense_lanes_match_single_solves_and_resume_exactly():
    def fit(units, limit, x0=None, state=None):
        x0 = jnp.zeros(140) if x0 is None else x0
        return jaxspec.minimize(chain, x0, (units,), tol=1e-9, max_steps=limit, state=state)

    units = np.array([1.0, 3.0, np.nan])[:, None] * np.linspace(1, 2, 140)
    batch = jax.vmap(fit)(units, np.array([999, 9, 999]))
    assert batch.success.tolist() == [True, False, False] and batch.num_steps[1] == 9
    np.testing.assert_allclose(batch.params[0], units[0], atol=1e-5)
    early, whole = fit(units[1], 9), fit(units[1], 20)
    stopped = jax.tree.map(lambda leaf: leaf[1], batch.state)
    np.testing.assert_allclose(flat(stopped), flat(early.state), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(fit(units[1], 11, early.params, early.state).params, whole.params)


def test_lanes_whose_matrices_would_fill_the_memory_run_in_groups():
    features, labels = classification(3000, 200, 1.0)
    fit = jax.vmap(
        lambda l2: (
            jaxspec.minimize(logistic, np.zeros(200), (features, labels, l2), tol=1e-5).params
        )
    )
    strengths = np.geomspace(3, 30, 301)
    program = jax.jit(fit).lower(strengths).compile()
    assert program.memory_analysis().temp_size_in_bytes < 301 * 200**2 * 8 * 2.5
    gradients = jax.vmap(jax.grad(logistic), (0, None, None, 0))
    assert np.abs(gradients(program(strengths), features, labels, strengths)).max() < 1e-5


@pytest.mark.parametrize("case", ["small", "larger", "box"])
def test_units_are_learnt_from_the_steps(case):
    def loss(x, units):
        error = x / units - 1
        return jnp.sum((error + jnp.roll(error, 1) / 2) ** 2)

    size = 250 if case == "larger" else 140
    units = 10 ** np.random.default_rng(0).uniform(-4, 4, size)
    box = jaxspec.prox.box(-units, 2 * units) if case == "box" else None
    result = jaxspec.minimize(loss, np.zeros(size), (units,), tol=1e-8, max_steps=600, prox=box)
    assert result.success
    np.testing.assert_allclose(result.params / units, 1, atol=1e-3)
    assert np.corrcoef(np.log(result.state.scaling), np.log(units))[0, 1] > 0.95


@pytest.mark.parametrize("memory", [None, 20])
def test_a_refresh_that_holds_the_run_back_is_undone(memory):
    def loss(x, matrix, linear, claimed):
        return quadratic(x, matrix, linear)

    def product(x, v, matrix, linear, claimed):
        return claimed @ v

    def run(claimed):
        options = {"hvp": product, "memory": memory, "tol": 1e-6}
        return jaxspec.minimize(loss, 0 * linear, (matrix, linear, claimed), **options)

    # One product says that the soft directions are stiff. The other finds nothing to use.
    matrix, linear = quadratic_data(np.geomspace(3e3, 1, 150))
    misled, unmoved = run(1e3 * np.linalg.matrix_power(matrix, -3)), run(np.eye(150))
    assert misled.success and misled.num_hvps > 0
    assert 2 * misled.num_grads < 3 * unmoved.num_grads
    np.testing.assert_allclose(misled.params, np.linalg.solve(matrix, linear), atol=1e-5)


def test_a_matrix_is_stored_and_resumed_beside_a_boolean_leaf():
    def loss(params):
        return chain(params["x"], jnp.where(params["mask"], 2.0, 1.0))

    start = {"mask": np.arange(130) % 3 == 0, "x": np.zeros(130)}
    early = jaxspec.minimize(loss, start, tol=1e-9, max_steps=9)
    whole = jaxspec.minimize(loss, start, tol=1e-9, max_steps=20)
    rest = jaxspec.minimize(loss, early.params, tol=1e-9, max_steps=11, state=early.state)
    np.testing.assert_allclose(rest.params["x"], whole.params["x"], rtol=1e-9)
