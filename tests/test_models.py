"""Whole models as params, and objectives that have no reverse mode."""

import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from cases import compilations, flat, regression
from flax import nnx
from numpy.testing import assert_allclose

import jaxspec

FEATURES, TARGETS = regression(columns=3)
DESIGN = np.c_[FEATURES, np.ones(len(TARGETS))]
BEST = np.linalg.lstsq(DESIGN, TARGETS)[0]


def mlp(depth=0, activation=jnp.tanh):
    return eqx.nn.MLP(3, "scalar", 4, depth, activation, key=jax.random.key(0))


def squares(model):
    return jnp.sum((jax.vmap(model)(FEATURES) - TARGETS) ** 2) / 2


def numbers(model):
    return flat(eqx.filter(model, eqx.is_array))


def test_an_equinox_model_comes_back_callable():
    def fit(model):
        return jaxspec.minimize(squares, model, tol=1e-3, rank=0)

    model = mlp(1, lambda x: x)  # It is linear, so least squares has its answer.
    result = fit(model)
    assert result.success and result.params.activation is model.activation
    assert_allclose(jax.vmap(result.params)(FEATURES), DESIGN @ BEST, atol=1e-3)
    assert "CONVERGED" in repr(result)
    with compilations() as names:
        again = fit(mlp(1, lambda x: x))
    assert names == [] and again.value == result.value
    assert fit(mlp(1, jnp.tanh)).value != result.value


def test_equinoxs_own_settings_stay_as_they_are():
    def penalised(model):
        return squares(model) + 1e-12 * optax.tree.norm(eqx.filter(model, eqx.is_array)) ** 2

    model = eqx.nn.Sequential([eqx.nn.Dropout(0.3), mlp()])
    model, steps = eqx.nn.inference_mode(model), []
    result = jaxspec.minimize(penalised, model, tol=1e-9, rank=0, callback=steps.append)
    dropout = result.params.layers[0]
    assert result.success and dropout.inference is True and type(dropout.p) is float
    assert dropout.p == steps[-1].params.layers[0].p == 0.3
    assert_allclose(numbers(result.params), BEST, atol=1e-8)


class Normalised(nnx.Module):
    def __init__(self):
        wide = {"param_dtype": jnp.float64, "rngs": nnx.Rngs(0)}
        self.norm = nnx.BatchNorm(3, use_bias=False, use_scale=False, **wide)
        self.dropout, self.linear = nnx.Dropout(0.5, rngs=nnx.Rngs(1)), nnx.Linear(3, 1, **wide)

    def __call__(self, x):
        return self.linear(self.dropout(self.norm(x)))[:, 0]


def test_only_an_nnx_models_params_vary():
    def loss(model):
        return jnp.sum((model(FEATURES) - TARGETS) ** 2) / 2

    def others(model):
        return jax.tree.leaves(nnx.state(model, nnx.Any(nnx.BatchStat, nnx.RngCount)))

    with jax.numpy_dtype_promotion("standard"):
        model = Normalised()
        model.eval()
        short = jaxspec.minimize(loss, model, tol=1e-9, rank=0, max_steps=2)
        result = jaxspec.minimize(loss, short.params, tol=1e-9, rank=0, state=short.state)
        assert_allclose(result.params(FEATURES), DESIGN @ BEST, atol=1e-6)
    assert result.success and len(others(model)) == 3
    for found, given in zip(others(result.params), others(model), strict=True):
        np.testing.assert_array_equal(found, given, strict=True)


def test_a_state_that_trained_the_statistics_too_resumes():
    def loss(params):
        weights, mean = (leaf[...] for leaf in params)
        return jnp.sum(((FEATURES - mean) @ weights - TARGETS) ** 2)

    options, zeros = {"tol": 1e-9, "rank": 2}, jnp.zeros(3)
    trained = jaxspec.minimize(loss, (zeros, zeros), max_steps=5, **options)
    params = nnx.Param(trained.params[0]), nnx.BatchStat(trained.params[1])
    layout = jax.tree.structure(jax.eval_shape(jaxspec.spectral_lbfgs(loss, 2).init, params))
    state = layout.unflatten(jax.tree.leaves(trained.state))
    result = jaxspec.minimize(loss, params, state=state, **options)
    assert result.success
    assert_allclose(result.params[0][...], np.linalg.lstsq(FEATURES - params[1][...], TARGETS)[0])


def test_other_leaves_reach_every_function_untouched_and_stay_out_of_the_state():
    marker, key = object(), jax.random.key(3)
    start = {"x": np.zeros(2), "f": jnp.cosh, "name": "a", "key": key, "it": marker, "on": True}

    def check(params):
        assert params["on"] and params["name"] == "a" and params["it"] is marker

    def fun(params):
        check(params)
        return jnp.sum(params["f"](params["x"] - jax.random.normal(params["key"], (2,))))

    def hvp(params, vector):
        check(params)
        return {**params, "x": vector["x"]}

    def clip(params, step):
        check(params)
        return {**params, "x": jnp.clip(params["x"], -9, 9)}

    solver = jaxspec.spectral_gd(fun, 2, hvp=hvp, prox=jaxspec.prox.custom(clip))
    params, state = solver.update(solver.init(start), start)
    state = flax.serialization.from_bytes(solver.init(start), flax.serialization.to_bytes(state))
    result = jaxspec.solve(solver, params, state=state, tol=1e-9)
    check(result.params)
    assert result.params["key"] is key and result.params["f"] is jnp.cosh
    assert_allclose(result.params["x"], jax.random.normal(key, (2,)), atol=1e-8)


def test_the_spectrum_tools_take_a_model_and_answer_like_its_gradient():
    model = jaxspec.minimize(squares, mlp(), tol=1e-9).params
    inverse, gradient = np.linalg.inv(DESIGN.T @ DESIGN), eqx.filter_grad(squares)(mlp())
    errors = jaxspec.covariance(squares, model).standard_errors
    assert jax.tree.structure(errors) == jax.tree.structure(gradient)
    assert_allclose(flat(errors), np.sqrt(np.diag(inverse)))
    step = jaxspec.inverse_hessian_product(squares, model, gradient)
    assert_allclose(numbers(mlp()) - flat(step), BEST)


@pytest.mark.parametrize("tx", [jaxspec.optimizers.lbfgs(), jaxspec.optimizers.sgd(1.0, 0.0)])
def test_the_optimizers_take_a_model(tx):
    @eqx.filter_jit
    def step(model, state):
        updates, state = tx.update(eqx.filter_grad(squares)(model), state, model, value_fn=squares)
        return eqx.apply_updates(model, updates), state

    model, state = mlp(), tx.init(mlp())
    for _ in range(40):
        model, state = step(model, state)
    assert_allclose(numbers(model), BEST, atol=1e-6)


def test_params_without_any_array_are_refused():
    class Plain:
        weights = np.zeros(2)

    with pytest.raises(TypeError, match=r"params is <.*Plain.*not an array.*must be a pytree"):
        jaxspec.minimize(squares, Plain())


def root(square):
    """Heron's iteration, for as many steps as it needs."""
    return jax.lax.while_loop(
        lambda y: jnp.max(abs(y * y - square) / square) > 1e-15,
        lambda y: (y + square / y) / 2,
        square + 1,
    )


def looped(x, t):
    return jnp.sum(root(1 + (x - t) ** 2)) + x @ x / 4


def solution(t):
    return scipy.optimize.brentq(lambda x: (x - t) / np.hypot(1, x - t) + x / 2, -9, 9, xtol=1e-14)


@pytest.mark.parametrize(("size", "prox"), [(3, None), (3, jaxspec.prox.box(-5, 5)), (150, None)])
@pytest.mark.slow
def test_a_while_loop_is_solved_in_forward_mode_and_its_solution_has_derivatives(size, prox):
    def fit(t):
        result = jaxspec.minimize(looped, np.zeros(size), (t,), prox=prox)
        return result.params[-1], result

    centres = np.linspace(-1, 2, size)
    with pytest.raises(ValueError, match="Reverse-mode"):
        jax.grad(looped)(centres, centres)
    slopes, result = jax.jit(jax.grad(fit, has_aux=True))(centres)
    assert result.success
    assert_allclose(result.params, [*map(solution, centres)], atol=1e-7)
    slope = (solution(2 + 1e-5) - solution(2 - 1e-5)) / 2e-5
    assert_allclose(slopes, slope * np.eye(size)[-1], atol=1e-6)


def test_the_other_entry_points_use_forward_mode_too():
    x, tx = np.zeros(2), jaxspec.optimizers.lbfgs()
    assert_allclose(jaxspec.hessian_spectrum(looped, x, (1.0,)), 2**-1.5 + 0.5)
    updates, _ = tx.update(jax.jacfwd(looped)(x, 1.0), tx.init(x), x, value_fn=looped, t=1.0)
    assert looped(optax.apply_updates(x, updates), 1.0) < looped(x, 1.0)


def test_forward_mode_is_refused_for_many_params_and_hides_no_other_error():
    with pytest.raises(ValueError, match=r"no reverse mode.*1,000.*1,001.*lax\.scan"):
        jaxspec.minimize(looped, np.zeros(1001), (1.0,))
    with pytest.raises(ValueError, match="Pure callbacks do not support JVP"):
        jaxspec.minimize(lambda x: jax.pure_callback(np.cosh, x, x), 1.0)
