"""Solver states are a stored format: they restore whole, and the run goes on bit for bit."""

import functools
import pickle
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_identical, classification, logistic
from stores import STORES

import jaxspec

ARGS = (*classification(), 0.01)
X0 = {"weights": np.zeros(12), "empty": np.zeros(0)}


def loss(params, *args):
    return logistic(params["weights"], *args)


SOLVERS = {
    "gd": jaxspec.spectral_gd(loss, damping=jaxspec.rules.cubic()),
    "gd-rank0": jaxspec.spectral_gd(loss, 0, prox=jaxspec.prox.l1(0.01)),
    "lbfgs": jaxspec.spectral_lbfgs(loss, 3),
    "lbfgs-rank0": jaxspec.spectral_lbfgs(loss, 0, memory=0),
}


def advance(solver, params, state):
    for _ in range(7):
        params, state = solver.update(state, params, *ARGS)
    return params, state


@pytest.mark.parametrize("name", SOLVERS)
def test_a_restored_run_is_bit_identical(name, tmp_path):
    solver = SOLVERS[name]
    template = solver.init(X0, *ARGS)
    params, state = advance(solver, jax.tree.map(jnp.asarray, X0), template)
    expected = advance(solver, params, state)
    assert expected[1].point.loss < state.point.loss
    for store in STORES:
        restored = store(state, template, tmp_path)
        assert_identical(advance(solver, params, restored), expected)


OPTIMIZERS = {
    "scale_by_spectral": optax.chain(jaxspec.scale_by_spectral(), optax.scale(-1.0)),
    "optimizers.sgd": jaxspec.optimizers.sgd(0.3, rank=3),
    "optimizers.lbfgs": jaxspec.optimizers.lbfgs(rank=3),
}


def start_and_advance(name):
    """Return the first state, and a function that takes seven steps from any."""
    if name in SOLVERS:
        return SOLVERS[name].init(X0, *ARGS), functools.partial(advance, SOLVERS[name])

    @jax.jit
    def step(params, state):
        fun = lambda params: loss(params, *ARGS)  # noqa: E731
        updates, state = OPTIMIZERS[name].update(jax.grad(fun)(params), state, params, value_fn=fun)
        return optax.apply_updates(params, updates), state

    def advance_optimizer(params, state):
        for _ in range(7):
            params, state = step(params, state)
        return params, state

    return OPTIMIZERS[name].init(X0), advance_optimizer


@pytest.mark.parametrize("name", [*SOLVERS, *OPTIMIZERS])
def test_states_of_format_1_still_open(name):
    # Seven steps from X0: the params, the state in NumPy arrays, and flax's bytes of that state.
    stored = pickle.loads(Path(__file__).with_name("states-1.pickle").read_bytes())
    (params, state, packed), (template, go_on) = stored[name], start_and_advance(name)
    assert_identical(flax.serialization.from_bytes(template, packed), state)
    assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, template)
    assert loss(go_on(params, state)[0], *ARGS) < loss(params, *ARGS) < np.log(2)


@pytest.mark.parametrize("file", ["states-1-prox.pickle", "states-2.pickle"])
@pytest.mark.parametrize("rank", [3, 12])
def test_composite_states_still_open(file, rank):
    # Unfinished runs on features in many units. In format 2 the basis holds the scales.
    params, state, packed = pickle.loads(Path(__file__).with_name(file).read_bytes())[rank]
    args = (*classification(spread=1e6), 0.01)
    solver = jaxspec.spectral_lbfgs(logistic, rank, prox=jaxspec.prox.box(-1, 1))
    assert_identical(flax.serialization.from_bytes(solver.init(params, *args), packed), state)
    result = jaxspec.solve(solver, params, args, tol=1e-6, state=state)
    gradient = jax.grad(logistic)(result.params, *args)
    assert result.success and np.linalg.norm(gradient[abs(result.params) < 1]) < 2e-6
