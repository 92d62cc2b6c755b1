"""What the plots put on their axes."""

import dataclasses
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspec
from jaxspec import plot

CURVATURES = np.array([1.0, 0.5])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def batch():
    def run(scale):
        solver = jaxspec.spectral_gd(lambda x: 0.5 * x @ (CURVATURES * x) - 1, rank=0, damping=2.0)
        return jaxspec.solve(solver, scale * np.ones(2), tol=1e-3, max_steps=50, history=True)

    return jax.vmap(run)(np.array([1.0, 0.1, 0.0]))


def lane(result, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], result)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_of_one_result(batch):
    ax = plot.convergence(lane(batch, 0))
    (line,) = ax.lines
    steps = np.arange(23)
    assert_array_equal(line.get_xdata(), steps)
    assert_allclose(line.get_ydata(), np.hypot(0.5**steps, 0.5 * 0.75**steps))
    assert ax.get_yscale() == "log" and ax.get_legend() is None
    ax.figure.canvas.draw()


def test_convergence_of_labelled_and_batched_results(batch):
    given = plt.subplots()[1]
    assert plot.convergence({"all": batch, 3: lane(batch, 1)}, ax=given) is given
    assert legend(given) == ["all", "3"] and len(plt.get_fignums()) == 1
    assert [len(line.get_xdata()) for line in given.lines] == [23, 15, 1, 15]
    colours = [line.get_color() for line in given.lines]
    assert colours[0] == colours[1] == colours[2] != colours[3]


def test_oracle_calls_count_gradients_and_products(batch):
    result, steps = lane(batch, 0), np.arange(51)
    history = result.history._replace(num_grads=steps + 1, num_hvps=3 * steps)
    ax = plot.convergence(dataclasses.replace(result, history=history), against="oracle_calls")
    assert_array_equal(ax.lines[0].get_xdata(), 4 * steps[:23] + 1)


def test_negative_values_need_the_optimum_for_a_log_axis(batch):
    assert plot.convergence(batch, metric="value").get_yscale() == "linear"
    ax = plot.convergence(batch, metric="value", optimum=-1)
    assert ax.get_yscale() == "log" and ax.lines[0].get_ydata()[0] == 0.75


@pytest.mark.parametrize(
    ("values", "scale"),
    [([1, 100, 10], "log"), ([5, 0, -2], "symlog"), ([-1, -2], "symlog"), ([0, 0], "linear")],
)
def test_spectrum_shows_every_eigenvalue(values, scale):
    ax = plot.spectrum(values)
    assert_array_equal(ax.lines[0].get_xydata(), list(enumerate(sorted(values)[::-1], 1)))
    low, high = ax.get_ylim()
    assert ax.get_yscale() == scale and low <= min(values) and max(values) <= high
    assert plot.spectrum(values, log=False).get_yscale() == "linear"


def test_spectrum_of_eigenpairs_and_lanes():
    pairs = jaxspec.top_eigenpairs(lambda x: 0.5 * x @ (CURVATURES * x), np.ones(2), 2)
    ax = plot.spectrum({"pairs": pairs, "lanes": np.ones((3, 4))})
    assert legend(ax) == ["pairs", "lanes"] and len(ax.lines) == 4
    assert_allclose(ax.lines[0].get_ydata(), CURVATURES)


def test_density_integrates_to_one_and_shows_an_outlier():
    nodes, weights = np.array([[50.0, 0.0]]), np.array([[1e-6, 1 - 1e-6]])
    estimate = jaxspec.SpectralDensity(nodes=nodes, weights=weights, num_hvps=2)
    ax = plot.density(estimate)
    x, y = ax.lines[0].get_data()
    assert_allclose(np.sum(y) * (x[1] - x[0]), 1, rtol=1e-4)
    assert ax.get_ylim()[0] < y[x > 25].max() < y.max() < ax.get_ylim()[1]

    lanes = jax.tree.map(lambda leaf: np.stack([leaf, 0 * leaf, np.nan * leaf]), estimate)
    ax = plot.density({"lanes": lanes}, width=2.0, log=False)
    assert legend(ax) == ["lanes"] and len(ax.lines) == 3 and ax.get_yscale() == "linear"
    assert_allclose(ax.lines[0].get_ydata().max(), 1 / (2 * np.sqrt(2 * np.pi)), rtol=1e-3)


def test_refusals_open_no_figure(batch):
    for match, call in {
        "history=True": lambda: plot.convergence(dataclasses.replace(batch, history=None)),
        "`against`": lambda: plot.convergence(batch, against="time"),
        "`metric`": lambda: plot.convergence(batch, metric="loss"),
        "`optimum`": lambda: plot.convergence(batch, optimum=0.0),
        "`results` is empty": lambda: plot.convergence({}),
        "`results` must": lambda: plot.convergence([batch]),
        "`values`": lambda: plot.spectrum(batch),
        "`densities`": lambda: plot.density(np.ones(3)),
        "`width`": lambda: plot.density({}, width=0),
    }.items():
        with pytest.raises((TypeError, ValueError), match=match):
            call()
    assert not plt.get_fignums()


def test_matplotlib_is_needed_only_to_draw():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import jaxspec; jaxspec.plot.spectrum([1])"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install matplotlib" in ended.stderr.splitlines()[-1]
