"""The transformations inside flax, equinox and optimistix, each fitting one linear model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from flax import linen, nnx
from flax.training.train_state import TrainState

import jaxspec
from jaxspec import optimizers

RNG = np.random.default_rng(0)
INPUTS = (RNG.normal(size=(40, 3)) * [30, 1, 1]).astype(np.float32)
TARGETS = (INPUTS @ [0.1, 1, -1] + 0.5 + RNG.normal(0, 0.1, 40)).astype(np.float32)
ANSWER = np.linalg.lstsq(np.c_[INPUTS, np.ones(40)], TARGETS)[0]


def error(predictions):
    return jnp.mean((predictions.ravel() - TARGETS) ** 2)


def assert_fitted(weights, bias):
    np.testing.assert_allclose(np.append(weights, bias), ANSWER, atol=1e-3)


def test_linen_train_state_with_the_loss_given_at_construction():
    model = linen.Dense(1)

    def loss(params):
        return error(model.apply(params, INPUTS))

    tx = optax.chain(jaxspec.scale_by_spectral(1, value_fn=loss), optax.scale(-1.0))
    params = {"params": {"kernel": np.zeros((3, 1), np.float32), "bias": np.zeros(1, np.float32)}}
    state = TrainState.create(apply_fn=model.apply, params=params, tx=tx)

    def step(_, state):
        return state.apply_gradients(grads=jax.grad(loss)(state.params))

    fitted = jax.lax.fori_loop(0, 60, step, state).params["params"]
    assert_fitted(fitted["kernel"], fitted["bias"])


@pytest.mark.parametrize("tx", [optimizers.sgd(0.5, 0.5, rank=1), optimizers.lbfgs()])
def test_nnx_optimizer(tx):
    model = nnx.Linear(3, 1, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, params = nnx.split(model, nnx.Param)

        def loss(params):
            return error(nnx.merge(graph, params)(INPUTS))

        optimizer.update(model, jax.grad(loss)(params), value_fn=loss)

    for _ in range(60):
        step(model, optimizer)
    assert_fitted(model.kernel[...], model.bias[...])


def test_equinox_model_with_a_frozen_leaf():
    linear = eqx.nn.Linear(3, 1, dtype=jnp.float32, key=jax.random.key(0))
    model = eqx.nn.Sequential([linear, eqx.nn.Lambda(jnp.negative)])
    model = eqx.tree_at(lambda m: m[0].bias, model, jnp.zeros(1, jnp.float32))
    trainable, frozen = eqx.partition(model, lambda leaf: eqx.is_array(leaf) and leaf.ndim == 2)
    tx = optimizers.sgd(0.5, 0.5)

    def loss(trainable, inputs):
        return error(jax.vmap(eqx.combine(trainable, frozen))(inputs))

    @eqx.filter_jit
    def step(trainable, state, inputs):
        grads = jax.grad(loss)(trainable, inputs)
        updates, state = tx.update(grads, state, trainable, value_fn=loss, inputs=inputs)
        return eqx.apply_updates(trainable, updates), state

    state = tx.init(trainable)
    for _ in range(60):
        trainable, state = step(trainable, state, INPUTS)
    without_bias = np.linalg.lstsq(INPUTS, TARGETS)[0]
    np.testing.assert_allclose(-trainable[0].weight[0], without_bias, atol=1e-3)


def test_optimistix_minimiser():
    solver = optimistix.OptaxMinimiser(optimizers.lbfgs(), rtol=1e-5, atol=1e-5)
    start = jnp.zeros(3, jnp.float32), jnp.zeros((), jnp.float32)
    solution = optimistix.minimise(
        lambda p, inputs: error(inputs @ p[0] + p[1]), solver, start, INPUTS
    )
    assert_fitted(*solution.value)
