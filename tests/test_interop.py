"""Exports with open sizes or for other devices, `jax.Ref`, and `checkify`'s automatic checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import compilations, regression
from jax import export
from jax.experimental import checkify
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxspec

FEATURES, TARGETS = regression(columns=3)


def fit(features, targets):
    def loss(x):
        return jnp.mean((features @ x - targets) ** 2)

    return jaxspec.minimize(loss, jnp.zeros(3)).params


def test_an_export_takes_any_number_of_rows_and_lanes():
    shapes = export.symbolic_args_specs((FEATURES, TARGETS[None]), ("rows, 3", "lanes, rows"))
    exported = export.export(jax.jit(jax.vmap(fit, (None, 0))))(*shapes)
    features, targets = FEATURES[:9], np.stack([TARGETS[:9], TARGETS[-9:]])
    assert_allclose(exported.call(features, targets), np.linalg.lstsq(features, targets.T)[0].T)


def test_an_export_can_be_for_a_mesh_that_this_host_lacks():
    def solve(params):
        def loss(params):
            return sum(jnp.sum(jnp.cosh(leaf - 1)) for leaf in params)

        return jaxspec.minimize(loss, params, tol=1e-6, rank=0).params

    sharding = NamedSharding(AbstractMesh((4,), ("devices",)), PartitionSpec("devices"))
    shapes = [jax.ShapeDtypeStruct((size,), float, sharding=sharding) for size in (400, 808)]
    exported = export.export(jax.jit(solve))(shapes)
    assert exported.nr_devices == 4 and [x.shape for x in exported.out_avals] == [(400,), (808,)]


def test_a_ref_is_read_as_it_is_at_each_call():
    ref = jax.new_ref(jnp.ones(2))

    def loss(x, ref):
        return jnp.sum(jnp.cosh(x - ref[...]))

    def closed_over(x0):
        return jaxspec.minimize(lambda x: loss(x, ref), x0, tol=1e-9).params

    def passed(x0):
        return jaxspec.minimize(loss, x0, (ref,), tol=1e-9, rank=0).params

    runs = [closed_over, jax.jit(jax.vmap(passed))]
    for run, x0 in zip(runs, [np.zeros(2), np.zeros((1, 2))], strict=True):
        ref[...] = jnp.ones(2)
        assert_allclose(run(x0), 1)
        ref[...] = jnp.full(2, 3.0)
        with compilations() as names:
            assert_allclose(run(x0), 3)
        assert names == []


def test_writing_to_a_ref_is_refused():
    count = jax.new_ref(jnp.zeros(()))

    def loss(x):
        count[...] += 1
        return x @ x

    with pytest.raises(ValueError, match=r"writes to a jax\.Ref.*aux"):
        jaxspec.minimize(loss, np.ones(2))


def test_checkify_reports_an_index_out_of_bounds_and_nothing_of_ours():
    def solve(index):
        def loss(x):
            return jnp.sum((x - jnp.arange(3.0)[index]) ** 2)

        return jaxspec.minimize(loss, jnp.zeros(2), tol=1e-9).params

    checked = jax.jit(checkify.checkify(solve, checkify.all_checks))
    error, params = checked(2)
    assert error.get() is None
    assert_allclose(params, 2)
    assert "index 7 is out of bounds" in checked(7)[0].get()
