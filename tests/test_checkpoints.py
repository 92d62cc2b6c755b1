"""Solver states are a stored format: they restore whole, and the run goes on bit for bit."""

import pickle

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from cases import assert_identical, classification, logistic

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


def with_orbax(state, template, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", template)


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
    for restored in (
        pickle.loads(pickle.dumps(state)),
        flax.serialization.from_bytes(template, flax.serialization.to_bytes(state)),
        with_orbax(state, template, tmp_path),
    ):
        assert_identical(advance(solver, params, restored), expected)
