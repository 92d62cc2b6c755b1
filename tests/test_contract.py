"""Every public entry point under each transformation and debugging mode of one device."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from entry_points import CENTRES, ENTRY_POINTS, RUN_ALL, check, chosen, first, loss, start
from jax.experimental import checkify
from jax.flatten_util import ravel_pytree

import jaxspec


@pytest.mark.parametrize("name", chosen())
@pytest.mark.slow
def test_checkify_around_a_named_vmap(name):
    entry = ENTRY_POINTS[name]

    def lane(centre):
        def checked(params, half):
            checkify.check(first(params) < 1e30, "too far")
            # The centre arrives as an argument, through a closure, and by the lane's number.
            own = jnp.asarray(CENTRES)[jax.lax.axis_index("lanes")]
            return loss(params, half + jax.lax.stop_gradient(centre) - own)

        return entry.run(checked, start(entry.size), centre)

    def run(centres):
        return checkify.checkify(jax.vmap(lane, axis_name="lanes"))(centres)[1]

    with jax.numpy_rank_promotion("raise"):
        check(name, jax.jit(run), CENTRES, {"minimize"})


@pytest.mark.parametrize("name", ENTRY_POINTS if RUN_ALL else ["minimize", "sgd", "covariance"])
@pytest.mark.slow
def test_eager_calls_trip_no_debugging_mode(name):
    entry = ENTRY_POINTS[name]

    def run(centre):
        return entry.run(lambda p, c: loss(p, c + 0 * centre), start(entry.size), centre)

    expected = entry.expected(0.5, entry.size + 4)
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(run(0.5), expected, atol=1e-5)
        with jax.disable_jit():
            np.testing.assert_allclose(run(0.5), expected, atol=1e-5)


@pytest.mark.slow
def test_an_eager_solve_leaks_no_tracer_that_its_objective_closes_over():
    def fit(centre):
        solver = jaxspec.spectral_gd(lambda x: jnp.cosh(x - centre), 0)
        return jaxspec.solve(solver, 0.0, tol=1e-9).params

    with jax.checking_leaks():
        np.testing.assert_allclose(jax.vmap(jax.grad(fit))(CENTRES), 1)


def test_the_modes_still_watch_the_users_own_functions():
    def fit(fun):
        return jaxspec.solve(jaxspec.spectral_gd(fun, 0), np.ones(2), tol=1e-6)

    def guarded(x):
        checkify.check(x[0] > 0.5, "x fell to {x}", x=x[0])
        return x @ x

    assert "x fell to" in checkify.checkify(lambda: fit(guarded).value)()[0].get()
    for disabled in (False, True):
        with jax.disable_jit(disabled):
            with (
                jax.numpy_rank_promotion("raise"),
                pytest.raises(ValueError, match="rank_promotion"),
            ):
                fit(lambda x: jnp.sum(x * jnp.ones((2, 2))))
            with (
                jax.debug_nans(True),
                pytest.raises(FloatingPointError, match="log" if disabled else "nan"),
            ):
                fit(lambda x: jnp.sum(jnp.log(-x)))


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.slow
def test_lowers_for_cuda_and_tpu_at_full_precision_and_leaks_no_tracer(name):
    entry = ENTRY_POINTS[name]
    leaks = jax.check_tracer_leaks(RUN_ALL or name in ("spectral_gd", "inverse_hessian_product"))
    with jax.enable_x64(False), leaks:
        run = jax.jit(lambda params, c: entry.run(lambda p, d: loss(p, d + 0 * c), params, c))
        export = jax.export.export(run, platforms=["cuda", "tpu"])
        text = export(start(entry.size, np.float32), np.float32(0.5)).mlir_module()
    assert "lapack" not in text and "callback" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert [line for line in products if "HIGHEST" not in line] == []


def test_an_export_for_several_platforms_runs_on_this_one():
    fit = jax.vmap(lambda c: first(jaxspec.minimize(loss, start(4), (c,), tol=1e-9).params))
    exported = jax.export.export(jax.jit(fit), platforms=["cuda", "cpu"])(CENTRES)
    np.testing.assert_allclose(exported.call(CENTRES), CENTRES)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spectral_gd", "scale_by_spectral", "sgd", "spectral_lbfgs"])
def test_forward_derivatives_pass_through_a_single_step(name):
    # Below full rank, with distinct eigenvalues. The step of lbfgs ends on a bound.
    def weighted(params, centre):
        return jnp.sum(np.geomspace(1, 3, 44) * jnp.cosh(ravel_pytree(params)[0] - centre))

    run = ENTRY_POINTS[name].run
    both = jax.jit(lambda c: jax.jvp(lambda c: run(weighted, start(40), c), (c,), (1.0,)))
    slope = (both(0.5 + 1e-6)[0] - both(0.5 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(both(0.5)[1], slope, rtol=1e-4, atol=1e-9)
