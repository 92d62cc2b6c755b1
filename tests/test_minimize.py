"""`minimize` and `solve`: answers, results, batching, resuming and compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    SOLVERS,
    assert_identical,
    classification,
    compilations,
    flat,
    least_squares,
    logistic,
    quadratic,
    quadratic_data,
    sklearn_logistic,
)
from sklearn.datasets import load_breast_cancer

import jaxspec
from jaxspec import Status, problems

ZERO = np.zeros(12)
ARGS = (*classification(), 0.01)
solvers = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)


def reference(features, labels, l2):
    return sklearn_logistic(features, labels, l2, tol=1e-12)


def test_defaults_reach_scikit_learns_optimum_on_unscaled_data():
    features, labels = load_breast_cancer(return_X_y=True)
    problem = problems.logistic_regression(features, labels)
    result = jaxspec.minimize(problem.fun, problem.x0, args=problem.args)
    assert result.success and result.status == Status.CONVERGED and result.num_steps < 100
    np.testing.assert_allclose(
        result.params, reference(features, labels, 1 / len(labels)), atol=1e-5
    )


def test_curvature_removes_outliers_that_plain_lbfgs_pays_for():
    matrix, linear = data = quadratic_data([*np.geomspace(1e6, 1e2, 15), *np.linspace(5, 1, 185)])
    fast, plain = (
        jaxspec.minimize(quadratic, 0 * linear, data, tol=1e-6, rank=r) for r in (None, 0)
    )
    np.testing.assert_allclose(fast.params, np.linalg.solve(matrix, linear), atol=2e-6)
    assert fast.success and plain.num_hvps == 0
    assert 5 * (fast.num_grads + fast.num_hvps) < plain.num_grads

    gapless = quadratic_data(np.linspace(1e4, 1, 200))
    flat_top = jaxspec.minimize(quadratic, 0 * linear, gapless, tol=1e-6, rank=24)
    assert flat_top.success and 0 < flat_top.num_hvps < flat_top.num_grads
    easy = jaxspec.minimize(quadratic, 0 * linear, quadratic_data(np.linspace(2, 1, 200)), tol=1e-6)
    assert easy.success and easy.num_hvps == 0


@solvers
def test_each_lane_gets_its_own_answer_and_status(make):
    sets = [classification(seed=seed, spread=5.0) for seed in range(4)]
    features, labels = map(np.stack, zip(*sets, strict=True))
    features[3, 0, 0] = np.nan
    starts = np.random.default_rng(0).normal(size=(4, 12))
    l2, tol, limit = (
        np.array([0.1, 0.01, 0.01, 0.1]),
        np.array([1e-9, 1e-3, 1e-9, 1e-9]),
        [999, 999, 3, 999],
    )

    def fit(x0, features, labels, l2, tol, limit):
        return jaxspec.solve(
            make(logistic, 4), x0, (features, labels, l2), tol=tol, max_steps=limit
        )

    inputs = starts, features, labels, l2, tol, np.array(limit)
    batch = jax.jit(jax.vmap(fit))(*inputs)
    assert batch.status.tolist() == [0, 0, Status.MAX_STEPS, Status.NON_FINITE]
    np.testing.assert_allclose(batch.params[0], reference(*sets[0], 0.1), atol=1e-7)
    for lane in (1, 2, 3):
        alone = fit(*(column[lane] for column in inputs))
        together = jax.tree.map(lambda leaf, lane=lane: leaf[lane], batch)
        np.testing.assert_allclose(flat(together), flat(alone), rtol=1e-5, atol=1e-8)
    assert "CONVERGED in 2 of 4" in repr(batch)


def test_a_failed_lane_does_not_prolong_the_others():
    calls = []

    def counted(x, scale):
        jax.debug.callback(lambda: calls.append(1))
        return scale * jnp.sum(jnp.cosh(x - 1))

    batch = jax.jit(jax.vmap(lambda scale: jaxspec.minimize(counted, ZERO, (scale,), tol=1e-9)))
    counts = []
    for scales in ([1.0, 1.0], [1.0, np.nan]):
        calls.clear()
        assert batch(np.array(scales)).success[0]
        jax.effects_barrier()
        counts.append(len(calls))
    assert counts[0] == counts[1] < 30


@solvers
def test_history_aux_and_resuming(make):
    def loss(p, features, labels, l2):
        x = jnp.concatenate([p["head"], p["tail"][0].ravel()])
        return logistic(x, features, labels, l2), {"margins": features @ x}

    x0, solver = {"head": np.zeros(4), "tail": [np.zeros((2, 4))]}, make(loss, 4, has_aux=True)
    whole = jaxspec.solve(solver, x0, ARGS, tol=0.0, max_steps=12, history=True)
    assert whole.status == Status.MAX_STEPS and not whole.success and whole.num_steps == 12
    np.testing.assert_allclose(whole.aux["margins"], ARGS[0] @ flat(whole.params), atol=1e-13)
    value, gradient = jax.value_and_grad(logistic)(flat(whole.params), *ARGS)
    np.testing.assert_allclose([whole.value, whole.grad_norm], [value, np.linalg.norm(gradient)])
    assert whole.history.value[-1] == whole.value and whole.history.num_grads[-1] == whole.num_grads
    np.testing.assert_allclose(whole.history.value[0], np.log(2))

    early = jaxspec.solve(
        solver, x0, ARGS, tol=float(whole.history.grad_norm[5]), max_steps=12, history=True
    )
    done = int(early.num_steps)
    assert early.success and np.all(np.isnan(early.history.value[done + 1 :]))
    rest = jaxspec.solve(
        solver, early.params, ARGS, tol=0.0, max_steps=12 - done, state=early.state
    )
    assert rest.num_steps == 12 - done and rest.num_hvps == whole.num_hvps - early.num_hvps
    np.testing.assert_allclose(flat(rest.params), flat(whole.params), rtol=1e-9)

    # A state that had converged on other data proves nothing.
    solved = jaxspec.solve(solver, rest.params, ARGS, tol=1e-6, state=rest.state)
    other = (*classification(seed=5), 0.01)
    moved = jaxspec.solve(solver, solved.params, other, tol=1e-6, state=solved.state)
    np.testing.assert_allclose(flat(moved.params), reference(*other), atol=1e-4)


def test_update_notices_other_params():
    init, update = jaxspec.spectral_gd(quadratic, 0, damping=20.0)
    matrix, linear = data = quadratic_data([5, 3, 1])
    x, _ = update(init(np.zeros(3), *data), np.ones(3), *data)
    np.testing.assert_allclose(x, 1 - (matrix.sum(axis=1) - linear) / 20)


@pytest.mark.parametrize("precision", [None, "highest"])
def test_a_first_call_compiles_each_of_its_programs_once(precision):
    def loss(x):
        return jnp.sum(jnp.cosh(x - 2)) + jnp.sum(x - 2) ** 4

    # They compile in other threads, which a setting such as this does not reach.
    with jax.default_matmul_precision(precision), compilations() as compiled:
        result = jaxspec.minimize(loss, np.zeros(3 if precision else 2), rank=0)
    assert 0 < len(compiled) == len(set(compiled))
    np.testing.assert_allclose(result.params, 2, rtol=1e-6)


def test_new_data_does_not_compile_again():
    def loss(x, features, labels, l2, name):
        assert isinstance(l2, jax.core.Tracer) and isinstance(name, str)
        return logistic(x, features, labels, l2)

    jaxspec.minimize(loss, ZERO, (*ARGS, "first"), tol=1e-8)
    other = (*classification(seed=1), 0.5)
    with compilations() as compiled:
        result = jaxspec.minimize(loss, ZERO + 1, (*other, "second"), tol=1e-9, max_steps=99)
    assert not compiled
    np.testing.assert_allclose(result.params, reference(*other), atol=1e-8)
    assert repr(result).splitlines()[1].strip().startswith("CONVERGED")


def test_chunks_bound_the_memory_and_keep_the_answer():
    args = (*classification(rows=2000, columns=40), 0.1)

    def step(chunk_size):
        solver = jaxspec.spectral_gd(logistic, 19, damping=9.0, chunk_size=chunk_size)
        run = jax.jit(lambda x, args: solver.update(solver.init(x, *args), x, *args)[0])
        program = run.lower(np.zeros(40), args).compile()
        return program(np.zeros(40), args), program.memory_analysis().temp_size_in_bytes

    (whole, much), (chunked, little) = step(None), step(2)
    np.testing.assert_allclose(chunked, whole, atol=1e-12)
    assert little < much / 2


@pytest.mark.parametrize("size", [10**5, 10**7, 10**8])
def test_state_is_linear_in_n_and_the_default_rank_keeps_its_budget(size):
    solver = jaxspec.spectral_lbfgs(lambda x: jnp.sum(jnp.cosh(x)), prox=jaxspec.prox.l1(1.0))
    state = jax.eval_shape(solver.init, jax.ShapeDtypeStruct((size,), np.float32))
    rank = 0 if state.curvature is None else len(state.curvature.values)
    assert rank * size <= 2**26 and (rank > 0) == (size < 10**8)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= (rank + 2 * 10 + 5.01) * size


def test_progress_bar_counts_the_slowest_lane_and_changes_nothing(capsys):
    def fit(tol, progress):
        return jaxspec.solve(
            jaxspec.spectral_gd(logistic, 0), ZERO, ARGS, tol=tol, progress=progress
        )

    tols = np.array([0.1, 1.0])
    quiet = jax.jit(jax.vmap(lambda tol: fit(tol, False)))
    result = jax.vmap(lambda tol: fit(tol, True))(tols)
    jax.effects_barrier()
    steps, shown = int(result.num_steps[0]), capsys.readouterr().err
    assert steps > result.num_steps[1] and f"{steps}/{steps}" in shown and shown.count("\n") == 1
    assert_identical(result.num_steps, quiet(tols).num_steps)


@pytest.mark.slow
@pytest.mark.parametrize("common", [False, True], ids=["own-data", "common-data"])
def test_large_lanes_have_their_own_answers_and_derivatives(common):
    features, targets = np.random.default_rng(0).normal(size=(2, 2, 20_000, 6))
    targets = targets[..., 0]

    def loss(x, features, targets):
        jax.debug.callback(lambda: None)  # An effect must pass through the rule for vmap.
        return least_squares(x.ravel(), features, targets)

    def fit(features, targets):
        result = jaxspec.minimize(loss, np.zeros((2, 3)), (features, targets), rank=0, tol=1e-12)
        return jnp.sum(result.params)

    both = jax.jit(jax.vmap(jax.value_and_grad(fit, 1), (None if common else 0, 0)))
    arguments = features[0] if common else features, targets
    values, slopes = both(*arguments)
    for lane in range(2):
        weights = np.linalg.pinv(features[0 if common else lane]).sum(0)
        np.testing.assert_allclose(slopes[lane], weights, atol=1e-13)
        np.testing.assert_allclose(values[lane], weights @ targets[lane], atol=1e-10)


@pytest.mark.parametrize(
    ("columns", "spread", "dtype"), [(300, 1e3, np.float64), (12, 1e6, np.float32)]
)
@pytest.mark.slow
def test_features_in_many_different_units_are_rescaled(columns, spread, dtype):
    features, labels = classification(2000, columns, spread)
    data = dtype(features), dtype(labels), dtype(1e-3)
    result = jaxspec.minimize(logistic, np.zeros(columns, dtype), data, max_steps=600)
    assert result.success
    expected = logistic(reference(features, labels, 1e-3), features, labels, 1e-3)
    np.testing.assert_allclose(result.value, expected, rtol=1e-6)


def test_products_that_share_no_work_take_no_room_for_a_block():
    def loss(centres, points):
        return -jnp.mean(jax.nn.logsumexp(-jnp.sum((points[:, None] - centres) ** 2, 2), 1))

    def step(chunk_size):
        solver = jaxspec.spectral_gd(loss, 40, damping=1.0, chunk_size=chunk_size)
        run = jax.jit(lambda x, points: solver.update(solver.init(x, points), x, points)[0])
        program = run.lower(points[:8], points).compile()
        return program(points[:8], points), program.memory_analysis().temp_size_in_bytes

    points = np.random.default_rng(0).normal(size=(4000, 5))
    (whole, _), (default, room) = step(40), step(None)
    np.testing.assert_allclose(default, whole, atol=1e-12)
    assert room < 40 * points.nbytes * 8 / 2  # half of one array for the block
