"""The direct step under a separable term: with every memory, and where H is stiff."""

import jax
import numpy as np
import pytest
import scipy.optimize
from cases import least_squares, symmetric

import jaxspec
from jaxspec import prox

# (n, options)
LAYOUTS = {
    "defaults": (9, {}),
    "no-rank": (130, {"rank": 0, "memory": "auto"}),
    "rank-with-the-defaults-memory": (130, {"rank": 8, "memory": "auto"}),
    "named-memory": (130, {"memory": 20, "hvp": "forward_over_reverse"}),
    "named-rank": (130, {"rank": 8}),
    "no-memory": (9, {"rank": 9, "memory": 0}),
}


def spiked(size):
    """Return features and targets whose Hessian has four outliers."""
    features = symmetric(np.sqrt(size * np.r_[1e4, 3e3, 1e3, 300, np.linspace(9, 1, size - 4)]))
    return features, features @ np.random.default_rng(1).normal(size=size)


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.slow
def test_every_memory_finds_the_bounds_that_hold_and_ignores_the_rest(name):
    size, options = LAYOUTS[name]
    data, start = spiked(size), np.zeros(size)

    @jax.jit
    def fit(side, max_steps):
        box = None if side is None else prox.box(-side, side)
        settings = {"prox": box, "tol": 1e-7, "max_steps": max_steps, **options}
        return jaxspec.minimize(least_squares, start, data, **settings)

    result = fit(0.7, 300)
    truth = scipy.optimize.lsq_linear(*data, bounds=(-0.7, 0.7), method="bvls", tol=1e-14)
    assert result.success
    assert 0 < np.count_nonzero(truth.active_mask) < size
    np.testing.assert_allclose(result.params, truth.x, atol=1e-6)
    np.testing.assert_array_equal(abs(result.params) == 0.7, truth.active_mask != 0)

    free, boxed = fit(None, 6), fit(1e3, 6)
    np.testing.assert_allclose(boxed.params, free.params, atol=1e-7)


@pytest.mark.slow
def test_ill_conditioned_least_squares_in_a_box_has_no_failing_search():
    @jax.jit
    def fit(*data):
        return jaxspec.minimize(least_squares, np.zeros(100), data, prox=prox.box(-1, 1))

    for seed, spread in enumerate([1e2, 1e3, 1e4, 1e5, 1e6]):
        features, rng = symmetric(np.geomspace(spread, 1, 100), seed), np.random.default_rng(seed)
        targets = features @ rng.normal(size=100) + rng.normal(size=100)
        truth = scipy.optimize.lsq_linear(features, targets, (-1, 1), "bvls", 1e-15, max_iter=9999)
        result = fit(features, targets)
        assert result.success and result.num_grads < min(100, 2 * result.num_steps + 10)
        np.testing.assert_allclose(result.params, truth.x, atol=1e-5)


@pytest.mark.parametrize("size", [8, 40])
@pytest.mark.slow
def test_sparse_fits_with_a_singular_hessian_match_an_active_set_method(size):
    rng, places = np.random.default_rng(0), np.linspace(0, 1, 60)
    widths = np.geomspace(2.5, 8, 12)[:, None, None] / size
    blurs = np.exp(-(((places[:, None] - np.linspace(0, 1, size)) / widths) ** 2))
    spikes = np.maximum(rng.normal(-0.5, 1, (12, size)), 0)
    seen = np.einsum("lij,lj->li", blurs, spikes) + rng.normal(0, 0.01, (12, 60))

    def fit(*data):
        return jaxspec.minimize(least_squares, np.zeros(size), data, prox=prox.nonnegative())

    result = jax.jit(jax.vmap(fit))(blurs, seen)
    truth, norms = zip(*map(scipy.optimize.nnls, blurs, seen), strict=True)
    assert np.all(result.success) and np.max(result.num_steps) < 100
    np.testing.assert_allclose(result.value, np.square(norms) / 120, rtol=1e-8)
    np.testing.assert_array_equal(result.params == 0, np.array(truth) == 0)


def test_an_elastic_net_has_exact_zeros():
    features, targets = data = spiked(130)
    options = {"prox": prox.elastic_net(2.0, 0.5), "rank": 8, "memory": "auto", "tol": 1e-7}
    result = jaxspec.minimize(least_squares, np.ones(130), data, **options)
    x = np.asarray(result.params)
    slope = features.T @ (features @ x - targets) / 130 + 0.5 * x
    assert result.success and 10 < np.sum(x == 0) < 120
    np.testing.assert_allclose(slope[x != 0], -2 * np.sign(x[x != 0]), atol=1e-7)
    assert np.max(abs(slope[x == 0])) <= 2
