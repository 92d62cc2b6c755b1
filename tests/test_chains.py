"""Our transformations after other stages of a chain, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxspec
from jaxspec import optimizers, rules

RNG = np.random.default_rng(0)
DESIGN = np.c_[RNG.normal(1, 1, size=(30, 5)) * [5, 2, 1, 1, 1], np.ones(30)]
TARGETS = DESIGN @ RNG.normal(size=6) + RNG.normal(size=30)
GRAM, MOMENT = DESIGN.T @ DESIGN / 30, DESIGN.T @ TARGETS / 30
START = {"a": np.full(5, 0.5), "b": np.array(2.0)}
DECAYS = np.array([0, 0.1, 1, 100])


def spectral(rank, damping):
    return optax.chain(jaxspec.scale_by_spectral(rank, damping), optax.scale(-1.0))


OURS = {
    "lbfgs": (optimizers.lbfgs(), 60),
    "sgd": (optimizers.sgd(0.5, 0.5), 1500),
    "adaptive": (spectral(6, rules.adaptive()), 400),
    "estimate": (spectral(6, None), 400),
}
each_of_ours = pytest.mark.parametrize("name", OURS)


def regression(params):
    return jnp.mean((DESIGN[:, :5] @ params["a"] + params["b"] - TARGETS) ** 2) / 2


def run(before, name, loss=regression, start=START, *, passes_grad=True, steps=None):
    tx = optax.chain(*before, OURS[name][0])

    def step(carry, _):
        params, state = carry
        if name == "lbfgs" and passes_grad:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        else:
            value, grad = jax.value_and_grad(loss)(params)
        known = {"value": value, "grad": grad} if passes_grad else {}
        updates, state = tx.update(grad, state, params, value_fn=loss, **known)
        return (optax.apply_updates(params, updates), state), None

    end = jax.lax.scan(step, (start, tx.init(start)), length=steps or OURS[name][1])[0][0]
    return jax.flatten_util.ravel_pytree(end)[0]


def ridge(decays):
    return np.linalg.solve(GRAM + np.diag(np.broadcast_to(decays, 6)), MOMENT)


@each_of_ours
def test_weight_decay_in_one_dimension(name):
    def solve(decay, x0):
        return run([optax.add_decayed_weights(decay)], name, lambda x: (x - 1) ** 2 / 2, x0)[0]

    decays, starts = np.repeat(DECAYS, 3), np.tile([0.0, 3, -2], 4)
    assert_allclose(jax.vmap(solve)(decays, starts), 1 / (1 + decays), rtol=1e-6)


@each_of_ours
@pytest.mark.parametrize("passes_grad", [True, False])
def test_masked_decay_with_clipping_in_each_lane(name, passes_grad):
    def solve(decay, limit):
        stages = optax.add_decayed_weights(decay, {"a": True, "b": False})
        return run([stages, optax.clip_by_global_norm(limit)], name, passes_grad=passes_grad)

    decays, limits = np.tile(DECAYS, 2), np.repeat([1e9, 1.0], 4)
    expected = [ridge([decay] * 5 + [0]) for decay in decays]
    assert_allclose(jax.vmap(solve)(decays, limits), expected, atol=1e-6)


@each_of_ours
@pytest.mark.parametrize("passes_grad", [True, False])
def test_a_frozen_leaf_stays_and_the_rest_reach_their_minimum(name, passes_grad):
    stages = [optax.add_decayed_weights(0.5), optax.freeze({"a": False, "b": True})]
    found = run(stages, name, passes_grad=passes_grad)
    expected = np.linalg.solve(GRAM[:5, :5] + np.eye(5) / 2, MOMENT[:5] - 2 * GRAM[:5, 5])
    assert found[5] == 2
    assert_allclose(found[:5], expected, atol=1e-6)


@each_of_ours
def test_single_entries_are_frozen_where_the_gradient_is_passed(name):
    free = np.array([True, False, True, False, True, True])
    mask = optax.stateless(lambda u, _: {"a": jnp.where(free[:5], u["a"], 0), "b": u["b"]})
    found = run([mask], name)
    expected = np.linalg.solve(GRAM[free][:, free], (MOMENT - GRAM[:, ~free].sum(1) / 2)[free])
    assert_array_equal(found[~free], 0.5)
    assert_allclose(found[free], expected, atol=1e-6)


@each_of_ours
def test_decay_and_clipping_in_float32(name):
    with jax.enable_x64(False):
        start = jax.tree.map(jnp.asarray, START)
        design, targets = jnp.asarray(np.float32(DESIGN)), np.float32(TARGETS)

        def loss(params):
            return jnp.mean((design @ jnp.append(params["a"], params["b"]) - targets) ** 2) / 2

        stages = [optax.add_decayed_weights(30.0), optax.clip_by_global_norm(5.0)]
        assert_allclose(run(stages, name, loss, start, passes_grad=False), ridge(30), atol=1e-4)


def test_a_frozen_leaf_stays_even_if_its_gradient_starts_at_zero():
    def loss(params):
        return (params["a"] * params["b"] - 1) ** 2 + (params["a"] - 2) ** 2

    found = run([optax.freeze({"a": False, "b": True})], "lbfgs", loss, {"a": 0.0, "b": 3.0})
    assert found[1] == 3
    assert_allclose(found[0], 0.5)


@pytest.mark.parametrize(
    "clip", [optax.clip(1e-3), optax.clip_by_global_norm(1e-3), optax.clip_by_block_rms(1e-3)]
)
def test_clipping_does_not_slow_the_line_search(clip):
    assert_allclose(run([clip], "lbfgs", steps=20), ridge(0), atol=1e-6)
    far = run([clip], "lbfgs", lambda x: jnp.cosh((x - 1000) / 500), 1.0, steps=20)
    assert_allclose(far, 1000, rtol=1e-6)


@pytest.mark.parametrize("name", ["lbfgs", "adaptive"])
def test_decay_gives_a_minimum_to_a_loss_that_has_none(name):
    def separable(x):
        return jnp.mean(
            jax.nn.softplus(-np.sign(TARGETS - 1) * (np.c_[TARGETS, DESIGN[:, 3:]] @ x))
        )

    both = jax.jit(jax.value_and_grad(lambda x: separable(x) + 0.01 * x @ x / 2))
    expected = scipy.optimize.minimize(both, np.zeros(4), jac=True, tol=1e-12).x
    stages = [optax.clip(0.1), optax.add_decayed_weights(0.01)]
    assert_allclose(run(stages, name, separable, np.zeros(4)), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["lbfgs", "adaptive"])
def test_a_stage_of_no_known_kind_ends_where_its_updates_vanish(name):
    prior = optax.stateless(lambda u, x: jax.tree.map(lambda u, x: u + 0.1 * (x - 3), u, x))
    expected = np.linalg.solve(GRAM + 0.1 * np.eye(6), MOMENT + 0.3)
    assert_allclose(run([prior], name, steps=400), expected, atol=1e-6)
    assert_allclose(run([optax.ema(0.5, debias=False)], name, steps=400), ridge(0), atol=1e-6)


def test_a_product_of_your_own_gets_the_decay_too():
    def loss(x):
        return x @ (GRAM @ x) / 2 - MOMENT @ x

    ours = jaxspec.scale_by_spectral(6, rules.adaptive(initial=1e-9), hvp=lambda x, v: GRAM @ v)
    tx, x = optax.chain(optax.add_decayed_weights(50.0), ours), np.ones(6)
    step, _ = tx.update(jax.grad(loss)(x), tx.init(x), x, value_fn=loss)
    assert_allclose(x - step, ridge(50), atol=1e-8)


def test_the_minimum_has_a_derivative_in_the_decay():
    def solve(decay):
        return run([optax.add_decayed_weights(decay)], "lbfgs", steps=40)

    expected = -np.linalg.solve(GRAM + np.eye(6), ridge(1))
    assert_allclose(jax.jvp(solve, (1.0,), (1.0,))[1], expected, rtol=1e-5)


@each_of_ours
@pytest.mark.parametrize("passes_grad", [True, False])
def test_hidden_leaves_get_an_error_that_says_how_to_freeze_them(name, passes_grad):
    ours, grad = OURS[name][0], jax.grad(regression)(START)
    known = {"value": regression(START), "grad": grad} if passes_grad else {}
    stages = {"ours": ours, "other": optax.sgd(0.1)}
    for tx in (
        optax.masked(ours, {"a": True, "b": False}),
        optax.multi_transform(stages, {"a": "ours", "b": "other"}),
    ):
        with pytest.raises(ValueError, match=r"optax\.freeze"):
            tx.update(grad, tx.init(START), START, value_fn=regression, **known)


@pytest.mark.parametrize("momentum", [None, 0.9])
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_narrow_gradients_pass_through_apply_if_finite(momentum, dtype):
    def loss(x):
        return jnp.sum((x.astype(jnp.float32) - 1) ** 2)

    with jax.numpy_dtype_promotion("standard"):
        tx, x = optax.apply_if_finite(optimizers.sgd(0.3, momentum), 3), jnp.zeros(3, dtype)
        grad = jax.grad(loss)(x).astype(jnp.bfloat16)
        step, state = tx.update(grad, tx.init(x), x, value_fn=loss)
        assert_allclose(np.float32(step), 0.15 * (1 - (momentum or 0)), rtol=0.02)
        assert not tx.update(grad * jnp.nan, state, x, value_fn=loss)[0].any()
