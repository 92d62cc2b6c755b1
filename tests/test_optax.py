"""The optax transformations, each against an answer of its own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from cases import compilations
from jax.experimental.ode import odeint

import jaxspec
from jaxspec import optimizers, rules

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(200, 8)) * [30, 10, 1, 1, 1, 1, 1, 1]
LABELS = np.sign(FEATURES @ (RNG.normal(size=8) / FEATURES.std(0)) + RNG.logistic(size=200))
ROTATION = np.linalg.qr(RNG.normal(size=(8, 8)))[0]
SPECTRUM = np.array([1e4, 1e3, 1e2, 4, 3, 2, 1, -0.5])
HESSIAN = (ROTATION * SPECTRUM) @ ROTATION.T
GRADIENT = RNG.normal(size=8)
ZERO = np.zeros(8)


def logistic(x, rows=slice(None)):
    margins = jnp.asarray(LABELS)[rows] * (jnp.asarray(FEATURES)[rows] @ x)
    return jnp.mean(jax.nn.softplus(-margins)) + 0.005 * x @ x


def quadratic(x, hessian=HESSIAN):
    return x @ (hessian @ x) / 2


def preconditioned(rank, damping, vector, spectrum=SPECTRUM):
    top = (ROTATION[:, :rank] * spectrum[:rank]) @ ROTATION[:, :rank].T
    return np.linalg.solve(top + damping * np.eye(8), vector)


@functools.cache
def minimum():
    return scipy.optimize.minimize(jax.jit(jax.value_and_grad(logistic)), ZERO, jac=True, tol=1e-10)


def iterates(tx, steps, fun=logistic, x=ZERO, extras=True):
    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        known = {"value": value, "grad": grad} if extras else {}
        updates, state = tx.update(grad, state, x, value_fn=fun, **known)
        x = optax.apply_updates(x, updates)
        return (x, state), x

    return np.asarray(jax.lax.scan(step, (x, tx.init(x)), length=steps)[1])


@pytest.mark.parametrize(
    ("rank", "damping", "options", "extras"),
    [
        (2, 0.5, {"refresh_every": 3, "power_steps": 5, "power_tol": 1e-2, "seed": 7}, False),
        (0, rules.lipschitz(5.0, 300.0), {}, False),
        (8, rules.quasi_self_concordant(2.0, 0.1), {}, True),
        (2, rules.adaptive(), {}, True),
        (2, rules.cubic(), {}, False),
    ],
)
def test_reproduces_spectral_gd(rank, damping, options, extras):
    solver = jaxspec.spectral_gd(logistic, rank, damping=damping, **options)
    x, state, expected = ZERO, solver.init(ZERO), []
    for _ in range(12):
        x, state = solver.update(state, x)
        expected.append(x)
    tx = optax.chain(jaxspec.scale_by_spectral(rank, damping, **options), optax.scale(-1))
    np.testing.assert_allclose(iterates(tx, 12, extras=extras), expected, rtol=1e-8, atol=1e-12)


def test_in_a_chain_with_clipping_decay_momentum_and_schedules():
    damping, rate = optax.linear_schedule(8.0, 4.0, 4), optax.linear_schedule(0.5, 0.25, 4)
    tx = optax.chain(
        optax.clip(50.0),
        optax.add_decayed_weights(0.1),
        jaxspec.scale_by_spectral(3, damping, warmup_steps=30),
        optax.sgd(rate, momentum=0.5),
    )
    x, trace, expected = GRADIENT, 0.0, []
    for count in range(5):
        changed = np.clip(HESSIAN @ x, -50, 50) + 0.1 * x
        trace = 0.5 * trace + preconditioned(3, 8.0 - count, changed)
        x = x - (0.5 - count / 16) * trace
        expected.append(x)
    np.testing.assert_allclose(iterates(tx, 5, quadratic, GRADIENT), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "search",
    [
        optax.scale_by_zoom_linesearch(15),
        optax.scale_by_backtracking_linesearch(15, store_grad=True),
    ],
)
def test_with_a_line_search(search):
    # A damping this small diverges without one.
    tx = optax.chain(jaxspec.scale_by_spectral(2, 0.01), optax.scale(-1), search)
    # optax's line searches mix dtypes.
    with jax.numpy_dtype_promotion("standard"):
        last = iterates(tx, 200)[-1]
    assert logistic(last) == pytest.approx(minimum().fun, abs=1e-8)


def test_multisteps_with_an_injected_damping_that_changes():
    inner = optax.inject_hyperparams(jaxspec.scale_by_spectral, static_args="rank")
    tx = optax.MultiSteps(inner(3, 1.0, warmup_steps=30), 2, accumulator_dtype=float)
    state = tx.init(ZERO)
    state.inner_opt_state.hyperparams["damping"] = jnp.float64(7)
    update = jax.jit(functools.partial(tx.update, value_fn=quadratic))
    with jax.numpy_dtype_promotion("standard"):  # MultiSteps multiplies by a flag.
        first, state = update(GRADIENT, state, ZERO)
        second, state = update(3 * GRADIENT, state, ZERO)
    np.testing.assert_array_equal(first, 0)
    np.testing.assert_allclose(second, preconditioned(3, 7, 2 * GRADIENT), rtol=1e-7)


def test_default_damping_lane_by_lane():
    spectra = np.array(
        [
            [1e4, 1e3, 1e2, 4, 3, 2, 1, 1],  # the third eigenvalue
            1e-12 * np.array([1e4, 1e3, 1e2, 4, 3, 2, 1, 1]),  # the same, whatever the scale
            [1e4, 1e3, 10, 0, 0, 0, 0, -200],  # at least half the size of a negative one
            np.zeros(8),  # no curvature, so a step of length 1 + |x|
            np.full(8, np.nan),
        ]
    )
    hessians = (ROTATION * spectra[:, None]) @ ROTATION.T
    gradients = np.array([1, 1e-12, 1, 1, 1])[:, None] * GRADIENT
    tx = jaxspec.scale_by_spectral(2, warmup_steps=60, value_fn=quadratic)

    def update(gradient, hessian):
        return tx.update(gradient, tx.init(ZERO), ZERO, hessian=hessian, unnamed="ignored")

    directions, state = jax.jit(jax.vmap(update))(gradients, hessians)
    length = np.linalg.norm(GRADIENT)
    np.testing.assert_allclose(state.damping[:2], [1e2, 1e-10], rtol=1e-6)
    assert 100 < state.damping[2] < 201
    np.testing.assert_allclose(directions[:2], [preconditioned(2, 1e2, GRADIENT)] * 2, rtol=1e-6)
    np.testing.assert_allclose(directions[3:], [GRADIENT / length] * 2)
    assert state.warm.tolist() == [True, True, True, True, False]


@pytest.mark.parametrize(
    "hvp",
    [
        lambda x, vector, factor: factor * (HESSIAN @ vector),
        lambda x, vector, **batch: batch["factor"] * (HESSIAN @ vector),
    ],
)
def test_own_product_in_chunks_gets_the_batch(hvp):
    tx = jaxspec.scale_by_spectral(3, 5.0, warmup_steps=30, hvp=hvp, chunk_size=2)
    direction, _ = tx.update(GRADIENT, tx.init(ZERO), ZERO, value_fn=quadratic, factor=2.0)
    np.testing.assert_allclose(direction, preconditioned(3, 5, GRADIENT, 2 * SPECTRUM), rtol=1e-7)


def test_a_python_loop_compiles_once_and_sees_each_batch(caplog):
    tx = jaxspec.scale_by_spectral(8, 1.0)
    state, hessian = tx.init(ZERO), None

    def rebinding(x):
        return quadratic(x, hessian)

    for count in range(4):
        hessian = jnp.asarray(np.diag(np.arange(8.0) + count))
        value_fn = rebinding if count < 2 else functools.partial(quadratic, hessian=hessian)
        with jax.log_compiles():
            direction, state = tx.update(GRADIENT, state, ZERO, value_fn=value_fn)
        np.testing.assert_allclose(direction, GRADIENT / (np.arange(8) + count + 1))
    assert caplog.text.count("Finished XLA compilation of jit(update)") == 1


@pytest.mark.parametrize(
    ("build", "argument"),
    [
        (lambda: jaxspec.scale_by_spectral(2, -1.0), "damping"),
        (lambda: jaxspec.scale_by_spectral(2, rules.adaptive), "damping"),
        (lambda: jaxspec.scale_by_spectral(2, refresh_every=0), "refresh_every"),
        (lambda: jaxspec.scale_by_spectral(2, 0.0).init(ZERO), "damping"),
        (lambda: optimizers.sgd(-0.1), "learning_rate"),
        (lambda: optimizers.sgd(0.1, 1.0), "momentum"),
        (lambda: optimizers.sgd(0.1, damping=0.0), "damping"),
        (lambda: optimizers.sgd(0.1, damping=rules.adaptive()), "damping"),
        (lambda: optimizers.sgd(0.1, curvature_decay=1.5), "curvature_decay"),
        (lambda: optimizers.lbfgs(memory_size=-1), "memory_size"),
        (lambda: optimizers.lbfgs(-1.0), "learning_rate"),
    ],
)
def test_refusals(build, argument):
    with pytest.raises((TypeError, ValueError), match=f"`{argument}`"):
        build()


def test_lbfgs_in_a_loop_written_for_optax():
    evaluations = []

    def fun(x):
        jax.debug.callback(lambda: evaluations.append(None))
        return logistic(x)

    tx = optimizers.lbfgs(hvp=lambda x, v: jax.jvp(jax.grad(logistic), (x,), (v,))[1])
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state, trials = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        trials += optax.tree.get(state, "info").num_linesearch_steps
        return optax.apply_updates(x, updates), state, trials

    def unfinished(carry):
        count, grad = optax.tree.get(carry[1], "count"), optax.tree.get(carry[1], "grad")
        return (count == 0) | ((count < 100) & (optax.tree.norm(grad) >= 1e-8))

    solve = jax.jit(lambda x: jax.lax.while_loop(unfinished, step, (x, tx.init(x), jnp.int32(0))))
    x, state, trials = solve(ZERO)
    jax.effects_barrier()
    np.testing.assert_allclose(x, minimum().x, atol=1e-6)
    assert optax.tree.get(state, "value") == pytest.approx(minimum().fun, abs=1e-12)
    # SciPy's L-BFGS-B shows what the run would take without the preconditioner.
    peer = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(logistic)), ZERO, jac=True, method="L-BFGS-B", tol=1e-15
    )
    assert len(evaluations) == 1 + int(trials) < peer.nfev / 2

    _, state, _ = solve(np.full(8, np.nan))
    assert optax.tree.get(state, "count") == 1


def test_lbfgs_learning_rate_shortens_the_step_and_drops_the_cached_value():
    def first_step(rate):
        tx = optimizers.lbfgs(rate, rank=0, value_fn=logistic)
        return tx.update(jax.grad(logistic)(ZERO), tx.init(ZERO), ZERO)

    steps, state = jax.jit(jax.vmap(first_step))(np.array([1.0, 0.25, 4.0]))
    np.testing.assert_allclose(steps[1:], [steps[0] / 4, steps[0]])
    np.testing.assert_allclose(state.value[:2], [logistic(steps[0]), np.inf])
    assert state.value[0] < logistic(ZERO)


def test_sgd_averages_the_hessians_of_the_batches_it_refreshes_on():
    roots = np.random.default_rng(1).normal(size=(9, 8, 8))
    hessians = roots @ roots.mT
    hessians[4] = np.nan
    tx = optimizers.sgd(0.5, 0.25, rank=8, damping=2.0, refresh_every=2, curvature_decay=0.7)

    def step(state, hessian):
        return tx.update(GRADIENT, state, ZERO, value_fn=quadratic, hessian=hessian)[::-1]

    _, updates = jax.lax.scan(step, tx.init(ZERO), hessians)
    average = 0.7 * (hessians[0] + hessians[2] + hessians[6]) / 3 + 0.3 * hessians[8]
    expected = -0.5 * (1 - 0.25**9) * np.linalg.solve(average + 2 * np.eye(8), GRADIENT)
    np.testing.assert_allclose(updates[-1], expected, rtol=1e-9)


def test_sgd_beats_adam_on_unscaled_minibatches():
    rng = np.random.default_rng(2)
    order = np.concatenate([rng.permutation(200) for _ in range(30)]).reshape(-1, 20)

    def best_excess(optimizer):
        def train(rate):
            cosine = optax.cosine_decay_schedule(1.0, len(order))
            tx = optimizer(lambda count: rate * cosine(count).astype(float))

            def step(carry, batches):
                (x, state), (rows, others) = carry, batches
                grad = jax.grad(logistic)(x, rows)
                updates, state = tx.update(grad, state, x, value_fn=logistic, rows=others)
                return (optax.apply_updates(x, updates), state), None

            return logistic(jax.lax.scan(step, (ZERO, tx.init(ZERO)), (order, order[::-1]))[0][0])

        with jax.numpy_dtype_promotion("standard"):  # optax's schedules mix dtypes.
            return np.nanmin(jax.jit(jax.vmap(train))(np.geomspace(1e-3, 1, 7))) - minimum().fun

    assert best_excess(functools.partial(optimizers.sgd, rank=2)) < best_excess(optax.adam) / 3


def optax_loop(tx, fun, x, steps):
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry, _):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(step, (x, tx.init(x)), length=steps)[0][0]


@pytest.mark.parametrize("dtype", [jnp.bfloat16, None])
def test_lbfgs_keeps_its_value_in_the_dtype_of_the_loss(dtype):
    def fun(x):
        return jnp.sum(jnp.cosh(x.astype(dtype or jnp.float32) - 0.5))

    tx = jaxspec.optimizers.lbfgs(value_dtype=dtype)
    found = optax_loop(tx, fun, jnp.zeros(3, jnp.bfloat16), 10)
    np.testing.assert_allclose(np.asarray(found, float), 0.5, atol=4e-3)
    with pytest.raises(TypeError, match="`value_dtype` must be a floating dtype"):
        jaxspec.optimizers.lbfgs(value_dtype=int)


def test_the_derivative_through_an_lbfgs_loop_stays_right_long_after_it_has_converged():
    def fit(t):
        tx = jaxspec.optimizers.lbfgs()
        return optax_loop(tx, lambda x: jnp.sum(jnp.cosh(x) - t * x), np.zeros(3), 100)

    t = np.array([0.5, 1, 2])
    found, slopes = jax.jit(lambda t: jax.jvp(fit, (t,), (np.ones(3),)))(t)
    np.testing.assert_allclose([found, slopes], [np.arcsinh(t), 1 / np.hypot(1, t)], rtol=1e-9)


def test_eager_updates_through_odeint_compile_once():
    def fun(params):
        times = jnp.linspace(0, 1, 3)
        path = odeint(lambda y, t, rate: -rate * y, 1.0, times, params["rate"])
        return jnp.sum((path - np.exp(-np.linspace(0, 1, 3))) ** 2)

    # The unused leaf starts weakly typed, and so does its gradient.
    tx, params, counts = jaxspec.optimizers.lbfgs(rank=0), {"rate": 0.3, "unused": 1.0}, []
    state, gradient = tx.init(params), jax.jit(jax.grad(fun))
    for _ in range(3):
        grad = gradient(params)
        with compilations() as names:
            updates, state = tx.update(grad, state, params, value_fn=fun)
        params, counts = optax.apply_updates(params, updates), [*counts, len(names)]
    assert counts[0] > 0 and counts[1:] == [0, 0] and abs(params["rate"] - 1) < 0.2
