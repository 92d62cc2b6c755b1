"""`callback`, `stop` and Ctrl-C, against the history of a run that nobody watches."""

import functools
import gc
import os
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import compilations, rosenbrock
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import Status
from jaxspec._solve import eager


def loss(params):
    return rosenbrock(params["x"]), {"sum": jnp.sum(params["x"]), "note": "text"}


START = {"x": np.zeros(4), "mask": np.array([True, False]), "name": "valley"}


class Recorder:
    def __init__(self, answer=lambda step: None):
        self.steps, self.answer = [], answer

    def __call__(self, step):
        self.steps.append(step)
        return self.answer(step)


def watched(answer, x0=START, **options):
    recorder = Recorder(answer)
    options |= {"has_aux": True, "history": True, "max_steps": 99, "tol": 1e-8}
    return jaxspec.minimize(loss, x0, callback=recorder, **options), recorder.steps


def test_the_callback_sees_each_step_once_and_in_order():
    result, steps = watched(lambda step: [1])  # Only True stops.
    assert result.success and [step.num_steps for step in steps] == [
        *range(1, result.num_steps + 1)
    ]
    assert_allclose([step.value for step in steps], result.history.value[1 : len(steps) + 1])
    assert_allclose(
        [step.grad_norm for step in steps], result.history.grad_norm[1 : len(steps) + 1]
    )
    for step in steps:
        x = step.params["x"]
        assert type(x) is np.ndarray and x.dtype == np.float64 and step.params["name"] == "valley"
        assert_allclose([step.value, step.aux["sum"]], [rosenbrock(x), x.sum()], atol=1e-14)
        assert step.aux["note"] == "text" and list(step.params["mask"]) == [True, False]


def test_true_stops_the_run_and_the_result_resumes():
    whole, _ = watched(lambda step: False)
    with compilations() as names:
        result, steps = watched(lambda step: step.num_steps == 5)
    assert names == [] and len(steps) == result.num_steps == 5
    assert result.status == Status.STOPPED and not result.success and "state=" in result.message
    assert result.value == steps[-1].value
    rest, _ = watched(lambda step: None, result.params, state=result.state)
    assert rest.success and rest.num_steps == whole.num_steps - 5
    np.testing.assert_array_equal(rest.params["x"], whole.params["x"])


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
def test_an_exception_arrives_as_itself(kind):
    error, seen = kind("mine"), []

    def fail(step):
        seen.append(step)
        raise error

    with pytest.raises(kind) as caught:
        watched(fail)
    assert caught.value is error and len(seen) == 1
    assert watched(lambda step: None)[0].success


def test_the_cache_keeps_no_callback():
    class Answer:
        def __call__(self, step):
            return None

    answer = Answer()
    alive = weakref.ref(answer)
    watched(answer)
    del answer
    gc.collect()
    assert alive() is None


@pytest.mark.slow
def test_newton_steps_and_escapes_are_seen_and_can_be_stopped():
    # The start is a saddle. After it, the units leave the soft coordinate to Newton's method.
    def fun(x):
        return (x[0] ** 2 - 1) ** 2 + 1e-12 * (x[1] - 50 * x[0] ** 2) ** 2

    def run(last):
        recorder = Recorder(lambda step: step.num_steps == last)
        options = {"escape_saddles": True, "history": True, "max_steps": 99}
        solver = jaxspec.spectral_gd(fun, 0)
        return jaxspec.solve(solver, np.zeros(2), callback=recorder, **options), recorder.steps

    whole, steps = run(None)
    assert whole.success and [step.num_steps for step in steps] == [*range(1, whole.num_steps + 1)]
    special = 1 + np.flatnonzero(whole.history.damping[1 : len(steps) + 1] == 0)
    assert special[0] == 1 and len(special) > 1
    for last in (1, 2, special[1] - 1, special[1]):
        result, seen = run(last)
        assert result.status == Status.STOPPED and result.num_steps == len(seen) == last
        assert result.value == seen[-1].value and np.isnan(result.min_eigenvalue)


def test_each_lane_stops_by_its_own_rule_under_jit_and_is_shown_only_its_own_steps():
    recorder = Recorder()

    def fit(level):
        def stop(step):
            return (step.value < level) & (step.aux["sum"] > 0) & step.params["mask"][0]

        options = {"has_aux": True, "tol": 1e-8, "history": True, "max_steps": 99}
        result = jaxspec.minimize(loss, START, stop=stop, callback=recorder, **options)
        return result.status, result.num_steps, result.history.value

    levels = np.array([2, 0.1, -1])
    status, counts, values = jax.jit(jax.vmap(fit))(levels)
    jax.effects_barrier()
    assert list(status) == [Status.STOPPED, Status.STOPPED, Status.CONVERGED]
    assert counts[:2].tolist() == [int(np.argmax(values[2] < level)) for level in levels[:2]]
    assert len(recorder.steps) == sum(counts)


def test_an_exception_arrives_through_vmap_and_grad_which_still_works():
    def fit(t, callback):
        solver = jaxspec.spectral_gd(lambda x: jnp.cosh(x - 2 * t), 0)
        return jaxspec.solve(solver, 0.0, tol=1e-9, callback=callback).params

    slopes = jax.vmap(jax.grad(fit), (0, None))
    assert_allclose(slopes(np.array([0.5, 1]), lambda step: None), 2)
    with pytest.raises(ZeroDivisionError):
        slopes(np.array([0.5, 1]), lambda step: 1 / 0)


def test_a_rule_for_stopping_needs_no_host_and_so_can_be_exported():
    def fit(x0):
        solver = jaxspec.spectral_gd(rosenbrock, 0)
        return jaxspec.solve(solver, x0, tol=1e-6, stop=lambda step: step.value < 0.5).value

    assert 0.1 < jax.export.export(jax.jit(fit))(np.zeros(2)).call(np.zeros(2)) < 0.5


def endless(x0, max_steps, callback=None):
    solver = jaxspec.spectral_gd(rosenbrock, 0, damping=1e12)
    return jaxspec.solve(solver, x0, tol=0.0, max_steps=max_steps, callback=callback).status


@pytest.mark.parametrize(
    ("run", "kind"),
    [
        (lambda limit: endless(np.zeros(2), limit), KeyboardInterrupt),
        (lambda limit: endless(np.zeros(2), limit), TimeoutError),
        (lambda limit: endless(np.zeros(2), limit, lambda step: None), KeyboardInterrupt),
        (lambda limit: endless(np.zeros(50_000), limit), KeyboardInterrupt),
        (lambda limit: jax.vmap(lambda x: endless(x, limit))(np.zeros((1, 2))), TimeoutError),
    ],
    ids=["ctrl-c", "alarm", "callback", "large", "vmap"],
)
def test_a_signal_ends_a_run_that_would_take_hours_with_its_handlers_own_exception(run, kind):
    def handler(*_):
        raise kind

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Python delivers signals to the main thread alone.")
    run(1)
    before = signal.signal(signal.SIGINT, handler)
    try:
        with pytest.raises(kind):
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
            run(2**31 - 1)
        assert run(3) == Status.MAX_STEPS
    finally:
        signal.signal(signal.SIGINT, before)


def test_an_eager_solve_calls_back_in_the_callers_thread_beside_its_bar(capsys):
    threads, solver = set(), jaxspec.spectral_gd(jnp.cosh, 0)
    options = {"callback": lambda _: threads.add(threading.current_thread()), "progress": True}
    assert jaxspec.solve(solver, 1.0, tol=1e-6, **options).success
    assert threads == {threading.current_thread()} and "100%" in capsys.readouterr().err


@pytest.mark.parametrize("lanes", [False, True])
def test_pauses_change_no_number(lanes, monkeypatch):
    # The offset makes terms cancel, so that the solver has doubts and the check takes over.
    def fit(offset):
        def fun(x):
            return (rosenbrock(x) + offset) - offset + 1e-9 * (x[0] - 50 * x[1] ** 2) ** 2

        return jaxspec.minimize(fun, np.zeros(3), rank=0, history=True, max_steps=300)

    def run(period):
        monkeypatch.setattr(eager, "_PERIOD", period)
        return jax.vmap(fit)(np.array([0, 1e3, 1e8])) if lanes else fit(1e3)

    often, seldom = run(0), run(1e9)
    assert np.all(often.success) and np.all(often.num_steps > 10)
    jax.tree.map(np.testing.assert_array_equal, often, seldom)


def test_a_batch_with_a_callback_compiles_once_and_stops_each_lane_by_its_own_answer():
    def run(level):
        recorder = Recorder(lambda step: step.value < level)
        solver = jaxspec.spectral_gd(lambda x: jnp.cosh(x) - 1, 0, damping=9.0)
        fit = functools.partial(jaxspec.solve, solver, tol=0.0, callback=recorder)
        return jax.vmap(fit)(np.array([1.0, 2.0])), recorder.steps

    run(0.2)
    with compilations() as names:
        result, steps = run(0.1)
    assert names == [] and list(result.status) == [Status.STOPPED] * 2
    assert len(steps) == sum(result.num_steps) and result.num_steps[0] < result.num_steps[1]
    assert sorted(step.value for step in steps if step.value < 0.1) == sorted(result.value)


def test_threads_show_their_own_bars(capsys):
    def run(x0):
        solver = jaxspec.spectral_gd(rosenbrock, 0, damping=1e12)
        return jaxspec.solve(solver, np.full(2, -x0 / 9), tol=0.0, max_steps=x0 + 50, progress=True)

    run(0)
    with ThreadPoolExecutor(4) as pool:
        assert [result.num_steps for result in pool.map(run, range(8))] == [*range(50, 58)]
    shown = capsys.readouterr().err
    assert all(f"{count}/{count} " in shown for count in range(50, 58))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"callback": True}, r"`callback` must be a function callback\(step\)"),
        ({"stop": 5}, r"`stop` must be a function stop\(step\)"),
        ({"stop": lambda step: None}, "`stop` must return one boolean, got None"),
        ({"stop": lambda step: step.value}, r"one boolean, got float64\[\]"),
        ({"stop": lambda step: step.params > 0}, r"one boolean, got bool\[2\]"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(TypeError, match=message):
        jaxspec.minimize(rosenbrock, np.zeros(2), **options)
