"""A boolean leaf among the params is held fixed, and is no dimension of the problem."""

import pickle
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_identical, compilations
from numpy.testing import assert_allclose, assert_array_equal
from stores import through_orbax

import jaxspec
from jaxspec import optimizers, prox

MASK = np.array([True, False, True])
TARGET = np.array([1, 2, 3], np.float32)
WEIGHTS = np.array([1, 10, 100], np.float32)
START = {"mask": MASK, "w": np.zeros(3, np.float32)}


def loss(params, target=TARGET):
    assert params["mask"].dtype == bool
    return WEIGHTS @ (params["w"] - jnp.where(params["mask"], target, 0)) ** 2 / 2


def test_masks_come_back_and_new_ones_do_not_compile():
    def fun(params):
        return jnp.where(params["on"], loss(params), loss(params, -TARGET))

    for mask, on in [(MASK, True), (jnp.asarray(~MASK), False)]:
        with compilations() as compiled:
            result = jaxspec.minimize(fun, {**START, "mask": mask, "on": on})
        assert result.success and result.value.dtype == np.float32
        assert_array_equal(result.params["mask"], mask, strict=True)
        assert_array_equal(result.params["on"], on, strict=True)
        assert_allclose(result.params["w"], np.where(mask, TARGET, 0) * (2 * on - 1), atol=1e-4)
        assert len(result.state.curvature.values) == 3
    assert not compiled


@pytest.mark.slow
def test_vmap_over_masks_with_derivatives_and_a_prox():
    term = prox.box({"longer": 0, "mask": None, "w": -9}, np.float32([9, 9, 2.5]))

    def solution(target, mask):
        start = {**START, "mask": mask, "longer": np.ones(5, bool)}
        params = jaxspec.minimize(loss, start, (target,), rank=0, prox=term).params
        return params["w"].sum(), params

    masks = np.stack([MASK, ~MASK])
    slopes, params = jax.jit(jax.vmap(jax.grad(solution, has_aux=True), (None, 0)))(TARGET, masks)
    assert_array_equal(params["mask"], masks, strict=True)
    assert_allclose(params["w"], [[1, 0, 2.5], [0, 2, 0]], atol=1e-4)
    assert_allclose(slopes, [[1, 0, 0], [0, 1, 0]], atol=1e-4)


def test_update_notices_a_new_mask_and_a_custom_prox_sees_it():
    term = prox.custom(lambda p, step: {**p, "w": jnp.where(p["mask"], p["w"], 7)})
    solver = jaxspec.spectral_gd(loss, 0, damping=100.0, prox=term)
    params, state = solver.update(solver.init(START), START)
    assert_allclose(params["w"], [0.01, 7, 3], rtol=1e-5)
    usual = solver.update(state, params)[1].tally.num_grads
    params, state = solver.update(state, {**params, "mask": np.ones(3, bool)})
    assert state.tally.num_grads == usual + 1
    assert_allclose(params["w"], [0.0199, 6.5, 3], rtol=1e-5)


def by_jvp(params, vector):
    return jax.jvp(lambda p: {**p, "w": WEIGHTS * p["w"]}, (params,), (vector,))[1]


def by_arithmetic(params, vector):
    return jax.tree.map(lambda leaf: WEIGHTS.astype(leaf.dtype) * leaf, vector)


@pytest.mark.parametrize("hvp", ["auto", by_jvp, by_arithmetic])
def test_a_mask_adds_no_eigenvalue(hvp):
    assert_allclose(jaxspec.hessian_spectrum(loss, START, hvp=hvp), WEIGHTS[::-1], rtol=1e-5)


def test_eigenvectors_are_zero_on_a_mask():
    pairs = jaxspec.top_eigenpairs(loss, START, 5)
    assert_allclose(abs(pairs.vectors["w"]), np.eye(3)[::-1], atol=1e-5)
    assert_array_equal(pairs.vectors["mask"], np.zeros((3, 3), np.float32), strict=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda p: jaxspec.minimize(jnp.sum, p),
        lambda p: jaxspec.spectral_gd(jnp.sum).init(p),
        lambda p: jaxspec.grade(jnp.sum, p),
        lambda p: optimizers.sgd(0.1).init(p),
    ],
)
def test_params_with_only_booleans_are_refused(call):
    for params in (MASK, True, [MASK, np.zeros(0)]):
        with pytest.raises(ValueError, match="`params` holds only booleans"):
            call(params)


SOLVERS = {
    "gd": jaxspec.spectral_gd(loss, 2),
    "lbfgs": jaxspec.spectral_lbfgs(loss, 4),
    "lbfgs-default": jaxspec.spectral_lbfgs(loss),
}
OPTIMIZERS = {
    "optimizers.sgd": optimizers.sgd(0.3, rank=3),
    "optimizers.lbfgs": optimizers.lbfgs(rank=4),
    "scale_by_spectral": optax.chain(jaxspec.scale_by_spectral(3), optax.scale(-1.0)),
}


# Two steps from START: the weights, the state in NumPy arrays, and flax's bytes of that state.
STORED = Path(__file__).with_name("states-1-masks.pickle")


@pytest.mark.parametrize("name", ["gd", "lbfgs", *OPTIMIZERS])
def test_states_of_format_1_that_trained_a_mask_fit_a_new_init(name, tmp_path):
    _, state, packed = pickle.loads(STORED.read_bytes())[name]
    shapes = jax.eval_shape({**SOLVERS, **OPTIMIZERS}[name].init, START)
    template = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    assert_identical(jax.tree.map(np.zeros_like, state), template)
    assert_identical(flax.serialization.from_bytes(template, packed), state)
    assert_identical(through_orbax(state, template, tmp_path), state)


def assert_solved(params):
    assert_array_equal(params["mask"], MASK, strict=True)
    assert_allclose(params["w"], [1, 0, 3], atol=1e-2)


def test_a_solver_resumes_from_format_1_with_a_higher_rank_than_is_left():
    weights, state, _ = pickle.loads(STORED.read_bytes())["lbfgs-default"]
    params = {**START, "w": weights}
    for _ in range(10):
        params, state = SOLVERS["lbfgs-default"].update(state, params)
    assert_solved(params)
    assert state.tally.count == 12


@pytest.mark.parametrize(("name", "steps"), [("optimizers.sgd", 200), ("optimizers.lbfgs", 10)])
def test_optimizers_take_float0_and_start_afresh_or_from_format_1(name, steps):
    @jax.jit
    def step(params, state):
        grads = jax.grad(loss, allow_int=True)(params)
        updates, state = OPTIMIZERS[name].update(grads, state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    weights, saved, _ = pickle.loads(STORED.read_bytes())[name]
    for state in (saved, OPTIMIZERS[name].init(START)):
        params = {**START, "w": weights}
        for _ in range(steps):
            params, state = step(params, state)
        assert_solved(params)


def test_an_eager_update_sees_the_mask_and_leaves_it_alone():
    tx, grads = jaxspec.scale_by_spectral(3, 0.0), jax.grad(loss, allow_int=True)(START)
    updates, _ = tx.update(grads, tx.init(START), START, value_fn=loss)
    assert_array_equal(updates["mask"], np.zeros(3, bool), strict=True)
    assert_allclose(updates["w"], [-1, 0, -3], atol=1e-3)
