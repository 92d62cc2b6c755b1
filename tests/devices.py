"""The contract on four devices. Run as a script, since their number is fixed when JAX starts."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from entry_points import CENTRES, check, chosen, loss, start
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scripts import run_checks

import jaxspec


def put(mesh, tree, *axes):
    return jax.device_put(tree, NamedSharding(mesh, P(*axes)))


def shard_map():
    """Each row of the mesh has a problem of its own, whose data is split along that row."""
    mesh = jax.make_mesh((2, 2), ("problems", "data"))

    def averaged(params, centre):
        weight = 0.5 + jax.lax.axis_index("data").astype(float)
        return jax.lax.pmean(weight * loss(params, centre), "data")

    more = "spectral_density", "constraints", "fixed_point", "spectral_lbfgs"
    for name, entry in chosen(*more).items():

        @jax.shard_map(mesh=mesh, in_specs=P("problems"), out_specs=P("problems"))
        def run(centres, entry=entry):
            return entry.run(averaged, start(entry.size), centres[0])[None]

        centres = put(mesh, CENTRES[:2], "problems")
        check(name, jax.jit(run), centres, {"minimize", "derivative-dense"})


def explicit_vmap():
    mesh = jax.make_mesh((4,), ("lanes",))
    for name, entry in chosen().items():
        run = jax.vmap(lambda centre, entry=entry: entry.run(loss, start(entry.size), centre))
        check(name, jax.jit(run), put(mesh, CENTRES, "lanes"), {"lbfgs"})
    with jax.set_mesh(mesh):
        fit = jax.vmap(lambda c: jaxspec.minimize(loss, start(4), (c,), tol=1e-9).params["b"])
        found = fit(put(mesh, CENTRES, "lanes"))
    np.testing.assert_allclose(found, np.outer(CENTRES, np.ones(4)))
    assert found.addressable_shards[0].data.shape == (1, 4)


def explicit_params():
    mesh = jax.make_mesh((2,), ("entries",))
    terms = {"simplex", "groups", "spectral_lbfgs"}
    for name, entry in chosen(*terms, "derivative-iterative").items():
        run = jax.jit(lambda centre, params, entry=entry: entry.run(loss, params, centre))
        check(name, run, 0.5, terms, put(mesh, start(entry.size), "entries"))


def sharded_rows():
    """A fit whose data are split by rows, beside a residual that is not."""
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(400, 5)), rng.normal(size=400)
    ridge = np.linalg.inv(matrix.T @ matrix + np.eye(5))
    for kind in (AxisType.Auto, AxisType.Explicit):
        x, y = put(jax.make_mesh((4,), ("rows",), (kind,)), (matrix, targets), "rows")
        found = jaxspec.least_squares(lambda p, x, y: (x @ p - y, p), np.zeros(5), (x, y))
        np.testing.assert_allclose(found.params, ridge @ matrix.T @ targets, rtol=1e-8)
        fit = jaxspec.curve_fit(lambda p, x: x @ p, np.zeros(5), x, y, 1.0, True)
        np.testing.assert_allclose(fit.covariance, np.linalg.inv(matrix.T @ matrix), atol=1e-12)


def collectives():
    """What the manual says of `pmean` under `pmap`, and of params split by `shard_map`."""

    def fit(fun, x0, centre):
        return jaxspec.solve(jaxspec.spectral_gd(fun, 1), x0, (centre,), tol=1e-9)

    def mean(x, centre):
        return jax.lax.pmean((x - centre) ** 2, "d")

    common = jax.pmap(lambda x0, c: fit(mean, x0, c), "d")
    np.testing.assert_allclose(common(np.zeros(4), CENTRES).params, CENTRES.mean())
    assert np.all(common(np.arange(4.0), CENTRES).status == jaxspec.Status.NON_FINITE)
    # A mean of the data alone leaves each device its own problem.
    own = jax.pmap(lambda c: fit(lambda x, c: (x - c + jax.lax.pmean(c, "d")) ** 2, 0.0, c), "d")
    np.testing.assert_allclose(own(CENTRES).params, CENTRES - CENTRES.mean())

    mesh = jax.make_mesh((4,), ("d",))
    split = jax.shard_map(
        lambda x: fit(mean, x, 1.0).params, mesh=mesh, in_specs=P("d"), out_specs=P("d")
    )
    with pytest.raises(ValueError, match="params differ between devices"):
        jax.jit(split)(put(mesh, jnp.zeros(4), "d"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_num_cpu_devices", 4)
    warnings.simplefilter("error")
    run_checks(globals(), sys.argv[1:])
