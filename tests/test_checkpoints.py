"""Solver states are a stored format: they restore whole, and the run goes on."""

import functools
import pickle
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_identical, classification, flat, logistic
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


def wide(x, units):
    error = x / units - 1
    return jnp.sum((error + jnp.roll(error, 1) / 2) ** 2 + error**4)


# Calls that leave the rank open, with their sizes: today a full rank, a matrix, pairs, and a prox.
# The last names its rank, and leaves its memory open.
DEFAULTS = {"small": 12, "dense": 130, "pairs": 129, "box": 130, "optax": 130, "auto": 130}


def default_run(name):
    """Return the units, the first state, and a function that takes steps from any."""
    units = np.geomspace(1, 1e3, DEFAULTS[name])
    if name != "optax":
        options = {
            "box": {"prox": jaxspec.prox.box(0, 2e3)},
            "pairs": {"memory": 12},
            "auto": {"rank": 4, "memory": "auto"},
        }
        solver = jaxspec.spectral_lbfgs(wide, **options.get(name, {}))
        state, step = solver.init(0 * units, units), lambda x, state: solver.update(state, x, units)
    else:
        tx, fun = optax.chain(jaxspec.optimizers.lbfgs()), lambda x: wide(x, units)
        state = tx.init(0 * units)

        def step(x, state):
            updates, state = tx.update(jax.grad(fun)(x), state, x, value_fn=fun)
            return x + updates, state

    run = jax.jit(lambda steps, *start: jax.lax.fori_loop(0, steps, lambda _, c: step(*c), start))
    return units, state, run


def frozen(file):
    return pickle.loads(Path(__file__).with_name(file).read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("name", DEFAULTS)
def test_default_states_of_every_format_resume(name):
    units, template, run = default_run(name)
    starts = []
    for file in [f"states-{each}.pickle" for each in ("1-defaults", "2-defaults", 3, 4, 6)]:
        if name not in frozen(file):
            continue
        params, state, packed = frozen(file)[name]
        upgraded = jaxspec.upgrade_state(flax.serialization.msgpack_restore(packed), template)
        assert jax.tree.map(np.shape, upgraded) == jax.tree.map(np.shape, template)
        assert_identical(optax.tree.get(upgraded, "tally"), optax.tree.get(state, "tally"))
        starts.append((params, upgraded))
        if (file[:8], name) == ("states-4", "small"):  # Unpickled, it goes on with its pairs.
            starts.append((params, state))
        if (file[:8], name) in [("states-1", "dense"), ("states-1", "optax"), ("states-3", "box")]:
            # Unpickled, it runs in its old layout, and the upgrade keeps that one's direction.
            old, new = (run(1, params, each)[0] - params for each in (state, upgraded))
            assert old @ new == pytest.approx(np.linalg.norm(old) * np.linalg.norm(new), rel=1e-9)
    assert_identical(upgraded, state)
    for start in starts:
        np.testing.assert_allclose(run(500, *start)[0], units, rtol=1e-6)


def test_a_batch_is_upgraded_lane_by_lane_and_a_misfit_is_named():
    _, template, _ = default_run("pairs")
    state = frozen("states-1-defaults.pickle")["pairs"][1]
    twice = functools.partial(jax.tree.map, lambda leaf: np.stack([leaf, leaf]))
    batch = jaxspec.upgrade_state(flax.serialization.to_state_dict(twice(state)), twice(template))
    np.testing.assert_allclose(flat(batch), flat(twice(jaxspec.upgrade_state(state, template))))
    with pytest.raises(ValueError, match=r"shape \(129,\) at .*x"):
        jaxspec.upgrade_state(state, default_run("small")[1])
    with pytest.raises(ValueError, match=r"`saved` has no \.pairs"):
        jaxspec.upgrade_state({"params": state}, template)


def test_a_default_state_resumes_under_the_options_that_were_once_the_defaults():
    first = jaxspec.minimize(loss, X0, ARGS, tol=1e-8, max_steps=3)
    solver = jaxspec.spectral_lbfgs(loss, 12, memory=10)
    assert jaxspec.solve(solver, first.params, ARGS, tol=1e-8, state=first.state).success


def test_a_state_without_pairs_takes_todays_rank():
    units = np.geomspace(1, 3, 130)
    earlier, today = (jaxspec.spectral_lbfgs(wide, rank, memory=0) for rank in (40, None))
    x, state = earlier.update(earlier.init(0 * units, units), 0 * units, units)
    upgraded = jaxspec.upgrade_state(state, template := today.init(x, units))
    assert jax.tree.map(np.shape, upgraded) == jax.tree.map(np.shape, template)
    assert_identical((upgraded.tally, upgraded.point), (state.tally, state.point))


def misfits(x, units):
    error = x / units - 1
    return jnp.concatenate([error + jnp.roll(error, 1) / 2, error**2])


FITS = {
    "formed": functools.partial(
        jaxspec.solve, jaxspec.gauss_newton(misfits, prox=jaxspec.prox.nonnegative())
    ),
    "matrix-free": functools.partial(
        jaxspec.solve, jaxspec.gauss_newton(misfits, matrix_free=True)
    ),
    "root": functools.partial(jaxspec.root, misfits),
    "staged": functools.partial(jaxspec.least_squares, misfits),
}
UNITS = np.geomspace(1, 10, 70)


def square(x, units):
    first, second = jnp.split(misfits(x, units), 2)
    return first + second * (x / units - 1)


SOLVES = {
    "constrained": functools.partial(
        jaxspec.minimize,
        wide,
        constraints=jaxspec.Constraint(lambda x, units: x[:5] / units[:5], 1, 1),
    ),
    "newton": functools.partial(jaxspec.root, square, matrix_free=True),
    "anderson": functools.partial(jaxspec.fixed_point, lambda x, units: x - square(x, units) / 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS | SOLVES)
def test_states_of_formats_5_and_7_resume(name, tmp_path):
    # Two or three steps from zero, stored as in format 1.
    params, state, packed = frozen(f"states-{5 if name in FITS else 7}.pickle")[name]
    solve = (FITS | SOLVES)[name]
    template = jax.eval_shape(lambda: solve(0 * UNITS, (UNITS,)).state)
    template = jax.tree.map(jnp.zeros_like, template)
    assert_identical(flax.serialization.from_bytes(template, packed), state)
    result = solve(params, (UNITS,), state=state)
    assert result.success and result.state.tally.count > 2
    np.testing.assert_allclose(result.params, UNITS, rtol=1e-6)
    assert_identical(
        jaxspec.upgrade_state(flax.serialization.msgpack_restore(packed), template), state
    )
    for store in STORES:
        restored = store(jax.tree.map(jnp.asarray, state), template, tmp_path)
        assert_identical(solve(params, (UNITS,), state=restored), result)


@pytest.mark.slow
def test_a_large_root_of_format_5_resumes_as_it_is_or_with_newtons_steps():
    # `matrix_free=False` gives the layout that every such root had.
    units = np.geomspace(1, 10, 210)
    solve = functools.partial(jaxspec.root, square, args=(units,))
    old = solve(0 * units, matrix_free=False, max_steps=2)
    template = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: solve(0 * units).state))
    upgraded = jaxspec.upgrade_state(flax.serialization.to_state_dict(old.state), template)
    assert_identical(*((each.tally, each.point) for each in (upgraded, old.state)))
    for state in (old.state, upgraded):
        result = solve(old.params, state=state)
        assert result.success and type(result.state) is type(state)
        np.testing.assert_allclose(result.params, units, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "other"),
    [("staged", "matrix-free"), ("matrix-free", "staged"), ("matrix-free", "jacobian")],
)
def test_a_fit_is_upgraded_to_the_method_that_is_chosen_today(name, other):
    params, state, packed = frozen("states-5.pickle")[name]
    with_jacobian = jaxspec.gauss_newton(misfits, matrix_free=False)
    fit = FITS.get(other) or functools.partial(jaxspec.solve, with_jacobian)
    template = fit(0 * UNITS, (UNITS,), max_steps=0).state
    upgraded = jaxspec.upgrade_state(flax.serialization.msgpack_restore(packed), template)
    assert jax.tree.map(np.shape, upgraded) == jax.tree.map(np.shape, template)
    assert_identical((upgraded.tally, upgraded.point), (state.tally, state.point))
    np.testing.assert_allclose(fit(params, (UNITS,), state=upgraded).params, UNITS, rtol=1e-6)


def test_a_matrix_is_upgraded_to_pairs_with_its_point_and_its_scales():
    params, state, packed = frozen("states-6.pickle")["dense"]
    units, solver = np.geomspace(1, 1e3, 130), jaxspec.spectral_lbfgs(wide, memory=12)
    saved = flax.serialization.msgpack_restore(packed)
    upgraded = jaxspec.upgrade_state(saved, solver.init(params, units))
    assert_identical(*((each.tally, each.point, each.scaling) for each in (upgraded, state)))
    result = jaxspec.solve(solver, params, (units,), state=upgraded)
    np.testing.assert_allclose(result.params, units, rtol=1e-6)


# Pickle stores each class by its module and name. Add a name when a class moves, and remove none.
PICKLED_NAMES = """
    _driver.result.ExaminedResult _driver.result.History _driver.result.Result
    _linalg.balance.Balance _linalg.lowrank.LowRank _linalg.pairs.Pairs _linalg.power.Eigenbasis
    _optax.lbfgs.LBFGSState _optax.lbfgs.LinesearchInfo _optax.sgd.AveragedSpectralState
    _optax.spectral.ScaleBySpectralState _solvers.adaptive.Adaptive _solvers.budget.Calendar
    _solvers.gd.SpectralGDState _solvers.lbfgs.SpectralLBFGSState _solvers.memory.Dense
    _solvers.memory.LongPairs _solvers.method.Tally _solvers.schedule.RefreshSchedule
    _solvers.solver.Tally _step.problem.Point _solvers.lbfgs.adaptive.Adaptive
    _solvers.lbfgs.estimates.Dense _solvers.lbfgs.estimates.LongPairs
    _solvers.lbfgs.layout.SpectralLBFGSState _solvers.lbfgs.schedule.RefreshSchedule
    _solvers.gauss_newton.step.GaussNewtonState _solvers.gauss_newton.step.Course
    _solvers.gauss_newton.formed.Formed _solvers.gauss_newton.matrix_free.MatrixFree
    _solvers.gauss_newton.roots.RootState _fitting.least_squares.LeastSquaresResult
    _solvers.gauss_newton.cheapest.StagedState _fitting.curve_fit.Fit _fitting.root.RootResult
    _solvers.lbfgs.layout.Adaptive _solvers.lbfgs.layout.LongPairs _solvers.lbfgs.metric.Dense
    _solve.result.ExaminedResult _solve.result.History _solve.result.Result _api.curve_fit.Fit
    _api.least_squares.LeastSquaresResult _api.root.RootResult _problem.problem.Point
    _methods.method.Tally _methods.gd.SpectralGDState _methods.lbfgs.metric.Dense
    _methods.lbfgs.schedule.RefreshSchedule _migrate.layout.SpectralLBFGSState
    _migrate.layout.Adaptive _migrate.layout.LongPairs _methods.gauss_newton.step.Course
    _methods.gauss_newton.step.GaussNewtonState _methods.gauss_newton.formed.Formed
    _methods.gauss_newton.matrix_free.MatrixFree _methods.gauss_newton.roots.RootState
    _methods.gauss_newton.cheapest.StagedState _solve.result.ConstrainedResult
    _methods.augmented.step.AugmentedState _methods.augmented.step.Baseline
    _methods.augmented.rounds.Round _methods.lbfgs.check.Check _methods.lbfgs.probes.Probes
    _methods.records.Records _methods.equations.newton.NewtonState _methods.equations.rounding.Past
    _methods.equations.anderson.AndersonState _methods.equations.anderson.Memory
"""


def test_every_class_in_a_state_is_known_by_a_frozen_name():
    def classes(tree):
        children = tree.values() if isinstance(tree, dict) else tree
        inner = map(classes, children) if isinstance(tree, tuple | dict) else []
        return {type(tree)}.union(*inner)

    names = {f"jaxspec.{name}" for name in PICKLED_NAMES.split()}
    for name in names:
        module, _, kind = name.rpartition(".")
        assert isinstance(pickle.loads(f"c{module}\n{kind}\n.".encode()), type)
    states = [jax.eval_shape(solver.init, X0, *ARGS) for solver in SOLVERS.values()]
    states += [jax.eval_shape(tx.init, X0) for tx in OPTIMIZERS.values()]
    states += [jax.eval_shape(jaxspec.optimizers.lbfgs().init, np.zeros(n)) for n in (12, 130)]
    states += [jax.eval_shape(fit, UNITS, (UNITS,)).state for fit in (FITS | SOLVES).values()]
    used = {f"{kind.__module__}.{kind.__name__}" for kind in classes(tuple(states))}
    ours = {name for name in used if name.startswith("jaxspec")}
    assert "jaxspec._methods.lbfgs.metric.Dense" in ours and ours <= names
