"""What each of the three optax transformations promises."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from stores import STORES

import jaxspec
from jaxspec import optimizers


def descent(rank, **options):
    return optax.chain(jaxspec.scale_by_spectral(rank, **options), optax.scale(-1.0))


BUILD = {
    "scale_by_spectral": descent,
    "sgd": lambda rank, **options: optimizers.sgd(0.5, 0.5, rank=rank, **options),
    "lbfgs": lambda rank, **options: optimizers.lbfgs(rank=rank, **options),
}
each = pytest.mark.parametrize("name", BUILD)

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
HESSIAN = (ROTATION * [1e3, 1e2, 3, 2, 1.5, 1]) @ ROTATION.T
CENTRE = np.linspace(-1, 1, 6)
START = {"w": np.zeros(6)}


def loss(params, weight=1.0):
    error = params["w"] - CENTRE
    return weight * error @ HESSIAN @ error / 2


def stepper(tx, fun):
    def step(params, state, **batch):
        value, grad = jax.value_and_grad(fun)(params, **batch)
        updates, state = tx.update(
            optax.tree.conj(grad), state, params, value=value, grad=grad, value_fn=fun, **batch
        )
        return optax.apply_updates(params, updates), state

    return jax.jit(step)


@functools.cache
def compiled(name, rank):
    tx = BUILD[name](rank)
    return stepper(tx, loss), tx.init(START)


def run(step, params, state, steps):
    for _ in range(steps):
        params, state = step(params, state, weight=1.0)
    return params, state


def layout(tree):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype, leaf.weak_type), tree)


def assert_identical(first, second):
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), first, second)


@each
def test_cuts_the_top_of_the_spectrum(name):
    # Gradient descent would need about 20,000 steps.
    step, state = compiled(name, 2)
    params, _ = run(step, START, state, 120)
    np.testing.assert_allclose(params["w"], CENTRE, atol=1e-8)


@each
@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("store", STORES)
def test_resumes_bit_for_bit(name, rank, store, tmp_path):
    step, fresh = compiled(name, rank)
    params, state = run(step, START, fresh, 4)
    # Through the host, since arrays that are committed to a device would compile again.
    restored = jax.device_get(store(state, fresh, tmp_path))
    resumed = run(step, params, restored, 12)
    assert_identical(resumed, run(step, params, state, 12))
    assert loss(resumed[0]) < loss(params)


@each
@pytest.mark.parametrize("good_steps", [0, 11])
def test_a_nan_batch_leaves_the_curvature_sound(name, good_steps):
    step, state = compiled(name, 2)
    params, before = run(step, START, state, good_steps)
    _, state = step(params, before, weight=np.nan)
    if name == "sgd":
        state = (before[0], *state[1:])  # optax's own momentum is for optax.zero_nans to guard.
    if name != "lbfgs":
        assert_identical(optax.tree.get(state, "basis"), optax.tree.get(before, "basis"))
    params, _ = run(step, params, state, 120)
    np.testing.assert_allclose(params["w"], CENTRE, atol=1e-8)


@each
def test_mixed_leaves_and_a_rank_above_n(name):
    start = {
        "half": jnp.zeros(2, jnp.bfloat16),
        "complex": jnp.zeros((), jnp.complex64),
        "single": jnp.zeros((1, 2), jnp.float32),
        "ignored": jnp.ones((), jnp.float32),
        "empty": jnp.zeros((0, 3), jnp.float32),
        "none": None,
    }

    def fun(params):
        half = jnp.sum((params["half"].astype(jnp.float32) - 0.5) ** 2)
        error = params["complex"] - (1 - 2j)
        return half + 3 * jnp.real(error * error.conj()) + jnp.sum((params["single"] + 1) ** 2)

    tx = BUILD[name](50)
    step, fresh = stepper(tx, fun), tx.init(start)
    params, state = start, fresh
    for _ in range(40):
        params, state = step(params, state)
    assert layout((params, state)) == layout((start, fresh))
    np.testing.assert_allclose(params["half"].astype(float), 0.5, atol=1e-2)
    np.testing.assert_allclose(params["complex"], 1 - 2j, atol=1e-2)
    np.testing.assert_allclose(params["single"], -1, atol=1e-2)
    np.testing.assert_allclose(params["ignored"], 1, atol=1e-2)


@each
def test_injected_hyperparameters_and_wrappers_keep_the_state(name):
    factory, static, options = {
        "scale_by_spectral": (jaxspec.scale_by_spectral, ["rank"], {"damping": 2.0}),
        "sgd": (optimizers.sgd, [], {"learning_rate": 0.1}),
        "lbfgs": (optimizers.lbfgs, ["memory_size"], {"learning_rate": 0.5}),
    }[name]
    tx = optax.apply_if_finite(optax.inject_hyperparams(factory, static)(**options), 3)
    state = tx.init(START)
    _, after = jax.eval_shape(stepper(tx, loss), START, state)
    assert jax.tree.map(lambda x: x.dtype, after) == jax.tree.map(lambda x: x.dtype, state)


@each
def test_tree_map_params_finds_the_vectors(name):
    _, state = compiled(name, 2)
    marked = optax.tree_map_params(BUILD[name](2), lambda leaf: "vector", state)
    marks = [isinstance(leaf, str) for leaf in jax.tree.leaves(marked)]
    assert marks == [leaf.shape[-1:] == (6,) for leaf in jax.tree.leaves(state)]


@each
@pytest.mark.parametrize(
    ("options", "argument"),
    [
        ({"rank": -1}, "rank"),
        ({"rank": 1.5}, "rank"),
        ({"hvp": "exact"}, "hvp"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"seed": 0.5}, "seed"),
        ({"value_fn": 3.0}, "value_fn"),
    ],
)
def test_refuses_bad_options(name, options, argument):
    with pytest.raises((TypeError, ValueError), match=f"`{argument}`"):
        BUILD[name](**{"rank": 2, **options})


@each
def test_refuses_a_traced_rank(name):
    with pytest.raises(TypeError, match=r"`rank`.*static_args"):
        jax.eval_shape(lambda rank: BUILD[name](rank).init(START), 2)


@each
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"value_fn": None}, r"tx\.update\(grads, opt_state, params, value_fn="),
        ({"value_fn": lambda p: p["w"]}, "`value_fn` must return a scalar"),
        ({"value_fn": lambda p: (loss(p), 0)}, "`value_fn` must return the scalar loss alone"),
        ({"value_fn": lambda p, batch: loss(p)}, "`value_fn`.*batch"),
        ({"params": None}, "`params`"),
        ({"value": np.zeros(2)}, "`value`"),
        ({"grad": np.zeros(6)}, "`grad`"),
    ],
)
def test_refuses_bad_calls(name, changes, message):
    _, state = compiled(name, 2)
    with pytest.raises((TypeError, ValueError), match=message):
        BUILD[name](2).update(START, state, **{"params": START, "value_fn": loss, **changes})


@each
def test_refuses_another_state(name):
    with pytest.raises(ValueError, match="`state` was made for other params"):
        BUILD[name](2).update(START, compiled(name, 0)[1], START, value_fn=loss)


@each
def test_explains_the_holes_of_a_mask(name):
    params = {**START, "frozen": np.ones(())}
    tx = optax.masked(BUILD[name](2), {"w": True, "frozen": False})
    with pytest.raises(ValueError, match=r"optax\.masked.*trainable"):
        tx.update(
            params, tx.init(params), params, value_fn=lambda p: loss(p) * jnp.exp(p["frozen"])
        )
