"""The linear algebra, against dense NumPy, on drawn examples."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import symmetric
from hypothesis import given
from hypothesis import strategies as st

from jaxspec._linalg import cholesky, lanes, lowrank, nystrom, pairs, power, vector

SIZE, RANK = 12, 3
seeds = st.integers(0, 2**31 - 1)
dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def split(rows):
    """A dense vector or block as a pytree with leaves of different ranks."""
    return {
        "a": rows[..., :6].reshape(*rows.shape[:-1], 2, 3),
        "b": rows[..., 6:11],
        "c": rows[..., 11],
    }


def join(tree):
    lead = tree["c"].shape
    return jnp.concatenate([leaf.reshape(*lead, -1) for leaf in tree.values()], axis=-1)


norm, orthonormalize, solve = map(jax.jit, (vector.norm, cholesky.orthonormalize, lowrank.solve))


@dtypes
@given(seeds, st.floats(-0.95, 0.95))
def test_norm_neither_overflows_nor_underflows(dtype, seed, reach):
    entries = np.random.default_rng(seed).normal(size=SIZE).astype(dtype)
    scale = 2.0 ** round(reach * (np.finfo(dtype).maxexp - 20))
    found = float(norm(split(entries * dtype(scale))))
    np.testing.assert_allclose(found / scale, np.linalg.norm(entries), rtol=1e-6)


def test_norm_of_a_long_float32_vector_is_accurate():
    np.testing.assert_allclose(norm(np.full(4_000_000, 0.1, np.float32)), 200, rtol=1e-5)


@dtypes
@given(seeds, st.integers(0, 5), st.floats(0, 12))
def test_orthonormalize_keeps_the_span_and_fills_what_is_missing(dtype, seed, true_rank, decades):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(5, true_rank)) @ rng.normal(size=(true_rank, SIZE))
    rows = (rows * np.logspace(decades, -decades, 5)[:, None]).astype(dtype)
    basis, eps = np.asarray(join(orthonormalize(split(rows)))), np.finfo(dtype).eps
    np.testing.assert_allclose(basis @ basis.T, np.eye(5), atol=30 * eps)
    missed = np.linalg.norm(rows - rows @ basis.T @ basis, axis=1)
    assert np.all(missed <= 300 * eps * np.linalg.norm(rows, axis=1))


@pytest.mark.parametrize("rank", [RANK, SIZE])
@given(seeds, st.floats(-3, 3))
def test_low_rank_solve_matches_the_dense_one(rank, seed, exponent):
    rng = np.random.default_rng(seed)
    vectors = np.linalg.qr(rng.normal(size=(SIZE, rank)))[0].T
    values, rhs = np.append(10 ** rng.uniform(-3, 3, rank - 1), 0), rng.normal(size=SIZE)
    found = solve(lowrank.LowRank(values, split(vectors)), 10**exponent, split(rhs))
    dense = np.linalg.solve((vectors.T * values) @ vectors + 10**exponent * np.eye(SIZE), rhs)
    np.testing.assert_allclose(join(found), dense, atol=1e-8 * np.linalg.norm(dense))


def test_float32_solve_survives_a_ratio_beyond_its_precision():
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, 1)))[0].T.astype(np.float32)
    curvature = lowrank.LowRank(np.float32([1e8]), split(vectors))
    found = np.asarray(join(solve(curvature, np.float32(1), split(1e8 * vectors[0]))))
    np.testing.assert_allclose(found @ vectors[0], 1, rtol=1e-3)


@jax.jit
def iterate(matrix, basis, steps, tol):
    return power.iterate(lambda v: split(join(v) @ matrix), basis, steps, tol=tol)


def fresh(seed=0):
    return power.init(split(jnp.zeros(SIZE)), RANK, seed)


@pytest.mark.parametrize(
    "spectrum",
    [
        [9, 7, 5, *np.linspace(2, 0, 9)],
        [9, 7, 5, 1, 1, 0, 0, -1, -20, -30, -40, -50],
        [5, 5, 5, 1, 1, 0, 0, -1, -1, -5, -5, -5],
        [4, -1, -2, *np.linspace(-5, -9, 9)],
        -np.arange(1.0, 13),
        [3, *[0] * 11],
        [0] * 12,
    ],
)
@given(seeds)
def test_power_method_finds_the_algebraically_largest(spectrum, seed):
    matrix = symmetric(spectrum, seed)
    basis, taken = iterate(matrix, fresh(seed), 3000, 1e-10)
    vectors = np.asarray(join(basis.vectors))
    assert taken < 3000
    np.testing.assert_allclose(basis.values, spectrum[:RANK], atol=1e-8)
    np.testing.assert_allclose(vectors @ matrix, basis.values[:, None] * vectors, atol=1e-8)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(RANK), atol=1e-13)


def test_power_method_is_hot_started_and_counts_its_steps():
    matrix = symmetric([9, 7, 5, *np.linspace(2, 0, 9)])
    basis, cold = iterate(matrix, fresh(), 500, 1e-8)
    assert cold > 10 and iterate(matrix, basis, 500, 1e-8)[1] == 1
    assert [iterate(matrix, fresh(), steps, 0.0)[1] for steps in (0, 4)] == [0, 4]


def test_basis_recovers_from_an_operator_that_annihilates_it():
    basis, _ = iterate(np.diag([3.0, 2, 1, *[0] * 9]), fresh(), 400, 0.0)
    basis, _ = iterate(np.diag([*[0] * 9, 4.0, 5, 6]), basis, 20, 0.0)
    np.testing.assert_allclose(basis.values, [6, 5, 4], rtol=1e-10)


def test_a_product_that_is_not_finite_leaves_the_basis():
    basis, _ = iterate(symmetric(np.arange(12.0)), fresh(), 5, 0.0)
    after, _ = iterate(np.full((SIZE, SIZE), np.nan), basis, 5, 0.0)
    np.testing.assert_array_equal(join(after.vectors), join(basis.vectors))


@jax.jit
def nystrom_model(matrix, start):
    return nystrom.partial(lambda v: split(join(v) @ matrix), split(start))


@given(seeds)
def test_nystrom_matches_its_formula(seed):
    matrix, start = symmetric(np.geomspace(1e4, 1, SIZE), seed), np.eye(RANK, SIZE)
    values, vectors = nystrom_model(matrix, start)
    images, vectors = start @ matrix, np.asarray(join(vectors))
    dense = images.T @ np.linalg.solve(images @ start.T, images)
    np.testing.assert_allclose((vectors.T * values) @ vectors, dense, atol=1e-7)


@jax.jit
def estimates(steps, changes, kept, diagonal, rhs):
    def add(memory, pair):
        step, change, keep = pair
        return pairs.push(memory, split(step), split(change), step @ change, keep), None

    memory, _ = jax.lax.scan(add, pairs.init(split(rhs), 4), (steps, changes, kept))
    solved = pairs.solve(memory, lambda v: split(join(v) / diagonal), split(rhs))[0]
    plus, minus = map(join, pairs.corrections(memory, lambda v: split(join(v) * diagonal)))
    return join(solved), jnp.diag(diagonal) + plus.T @ plus - minus.T @ minus


@given(seeds, st.lists(st.booleans(), min_size=9, max_size=9))
def test_compact_lbfgs_matches_the_bfgs_recursion(seed, kept):
    rng = np.random.default_rng(seed)
    steps, diagonal, rhs = (
        rng.normal(size=(9, SIZE)),
        rng.uniform(1, 5, SIZE),
        rng.normal(size=SIZE),
    )
    changes = steps * rng.uniform(1, 9, (9, SIZE))
    dense = np.diag(diagonal)
    for s, y in zip(steps[kept][-4:], changes[kept][-4:], strict=True):
        dense = dense - np.outer(dense @ s, dense @ s) / (s @ dense @ s) + np.outer(y, y) / (s @ y)
    solved, hessian = estimates(steps, changes, np.array(kept), diagonal, rhs)
    np.testing.assert_allclose(hessian, dense, atol=1e-10)
    np.testing.assert_allclose(solved, np.linalg.solve(dense, rhs), atol=1e-10)


def test_when_runs_only_if_some_lane_needs_it():
    calls = []

    def change(value):
        jax.debug.callback(lambda: calls.append(1))
        return value + 1

    run = jax.jit(jax.vmap(functools.partial(lanes.when, change=change, value=0.0)))
    np.testing.assert_array_equal(run(np.array([False, False])), [0, 0])
    assert not calls
    np.testing.assert_array_equal(run(np.array([False, True])), [0, 1])
    assert calls
