"""Runs in a process of its own, since the number of devices is fixed when JAX starts.

python sharded.py CHECK... | --cluster PORT PROCESS
"""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scripts import run_checks

import jaxspec

ROWS, COLUMNS, OUTPUTS, RANK, L2 = 96, 52, 3, 8, 0.1
rng = np.random.default_rng(0)
FEATURES = rng.normal(size=(ROWS, COLUMNS)) * np.append([30, 20], np.ones(COLUMNS - 2))
TARGETS = rng.normal(size=(ROWS, OUTPUTS))
START = {"weights": np.zeros((COLUMNS, OUTPUTS)), "bias": np.zeros(OUTPUTS)}
DESIGN = np.c_[FEATURES, np.ones(ROWS)]
HESSIAN = DESIGN.T @ DESIGN / ROWS + L2 * np.eye(COLUMNS + 1)
ANSWER = np.linalg.solve(HESSIAN, DESIGN.T @ TARGETS / ROWS)


def loss(params, features, targets):
    # Written as a sum, which needs no word on where its result lives.
    outputs = jnp.sum(features[:, :, None] * params["weights"], axis=1) + params["bias"]
    penalty = L2 * optax.tree.norm(params, squared=True)
    return (jnp.sum((outputs - targets) ** 2) / ROWS + penalty) / 2


def make_mesh(kind=AxisType.Auto):
    return jax.make_mesh((4,), ("devices",), axis_types=(kind,))


def put(mesh, array, *spec):
    return jax.make_array_from_callback(
        array.shape, NamedSharding(mesh, P(*spec)), array.__getitem__
    )


def assert_close(found, expected, atol=1e-6):
    for shard in found.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], atol=atol)


def assert_solved(result):
    assert result.success
    assert_close(result.params["weights"], ANSWER[:-1])
    assert_close(result.params["bias"], ANSWER[-1])


def run_sharded(function, *arguments):
    """Run a function, after checking that no device holds the whole of a block of weights."""
    program = jax.jit(function).lower(*arguments).compile()
    text = program.as_text()
    assert "all-reduce" in text
    whole = re.findall(rf".*= \w+\[\d+,{COLUMNS},{OUTPUTS}\].*", text)
    assert not whole, whole[:3]
    return program(*arguments)


def assert_split(block):
    assert block["weights"].addressable_shards[0].data.shape[1:] == (COLUMNS // 4, OUTPUTS)


def split_params(mesh):
    params = {"weights": put(mesh, START["weights"], "devices"), "bias": put(mesh, START["bias"])}
    return params, (put(mesh, FEATURES, None, "devices"), put(mesh, TARGETS))


def data():
    mesh = make_mesh()
    args = put(mesh, FEATURES, "devices"), put(mesh, TARGETS, "devices")
    assert_solved(jaxspec.minimize(loss, START, args))
    stopped = jaxspec.minimize(
        loss, START, args, tol=0.0, rank=0, callback=lambda step: step.num_steps == 3
    )
    assert stopped.status == jaxspec.Status.STOPPED and stopped.num_steps == 3


def params(kind=AxisType.Auto):
    result = run_sharded(
        lambda p, a: jaxspec.minimize(loss, p, a, rank=RANK), *split_params(make_mesh(kind))
    )
    assert_solved(result)
    assert result.num_hvps > 0
    assert_split(result.state.curvature.vectors)
    assert_split(result.state.pairs.steps)


def explicit():
    with jax.set_mesh(make_mesh(AxisType.Explicit)):
        params(AxisType.Explicit)
        start, args = split_params(make_mesh(AxisType.Explicit))
        result = run_sharded(lambda p, a: jaxspec.minimize(loss, p, a, tol=1e-8), start, args)
    assert_solved(result)
    assert_split(result.state.pairs.memory.matrix)


def steps():
    """The paper's step, by the solver and by optax, and the eigenpairs."""
    start, args = split_params(make_mesh())
    values, vectors = np.linalg.eigh(HESSIAN)
    top = (vectors[:, -2:] * values[-2:]) @ vectors[:, -2:].T
    step = np.linalg.solve(top + 5 * np.eye(COLUMNS + 1), DESIGN.T @ TARGETS / ROWS)[:-1]
    options = {"rank": 2 * OUTPUTS, "damping": 5.0, "warmup_steps": 8}

    solver = jaxspec.spectral_gd(loss, **options)
    state = solver.init(start, *args)
    assert_split(state.basis.vectors)
    moved, state = run_sharded(solver.update, state, start, *args)
    assert_close(moved["weights"], step, 1e-10)
    assert_split(state.basis.vectors)

    tx = jaxspec.scale_by_spectral(**options)

    def update(state, p, args):
        return tx.update(jax.grad(loss)(p, *args), state, p, value_fn=lambda p: loss(p, *args))

    updates, state = run_sharded(update, tx.init(start), start, args)
    assert_close(updates["weights"], -step, 1e-10)
    assert_split(state.basis.vectors)

    pairs = run_sharded(lambda p, a: jaxspec.top_eigenpairs(loss, p, 2, a), start, args)
    np.testing.assert_allclose(pairs.values, values[-1])
    assert_split(pairs.vectors)


def composite():
    start, args = split_params(make_mesh())
    term = jaxspec.prox.l1(0.05)
    result = run_sharded(
        lambda p, a: jaxspec.minimize(loss, p, a, rank=RANK, prox=term), start, args
    )
    x = np.r_[result.params["weights"], [result.params["bias"]]]
    gradient = HESSIAN @ (x - ANSWER)
    assert result.success and 0 < np.count_nonzero(x) < x.size
    np.testing.assert_allclose(gradient[x != 0], -0.05 * np.sign(x[x != 0]), atol=1e-7)
    assert np.all(np.abs(gradient[x == 0]) <= 0.05 + 1e-7)


def lanes():
    factors = np.arange(1.0, 9.0)[:, None, None]
    fit = jax.jit(jax.vmap(lambda targets: jaxspec.minimize(loss, START, (FEATURES, targets))))
    result = fit(put(make_mesh(), factors * TARGETS, "devices"))
    assert np.all(result.success)
    assert_close(result.params["weights"], factors * ANSWER[:-1])
    assert all(len(leaf.addressable_shards[0].data) == 2 for leaf in jax.tree.leaves(result.state))


if __name__ == "__main__":
    cluster = sys.argv[2:] if sys.argv[1] == "--cluster" else None
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
    run_checks(globals(), ["params"] if cluster else sys.argv[1:])
