"""The spectrum tools against dense NumPy and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import symmetric
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import Status, grade, hessian_spectrum, problems, spectral_density, top_eigenpairs

N, RANK = 120, 6
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
TOOLS = [functools.partial(top_eigenpairs, rank=1), hessian_spectrum, spectral_density, grade]
TOOLS += [functools.partial(jaxspec.bottom_eigenpairs, rank=1)]


def above(top, high, low):
    return np.concatenate([top, np.linspace(high, low, N - len(top))])


SPECTRA = {
    "no gap": above([], 1, 0.01),
    "spiked": above([1e4, 1e3, 1e2], 10, 1),
    "two triples": above([100] * 3 + [5] * 3, 4.9, 0.1),
    "five copies": above([3] * 5, 1, -1),
    "more copies than the rank": above([3] * 20, 1, -1),
    "nearly equal": above([3 + 2e-8, 3 + 1e-8, 3, 3 - 1e-6], 2, 0.1),
    "two values": above([5] * 5, 1, 1),
    "zero": above([], 0, 0),
    "identity": above([], 1, 1),
    "rank three": above([3, 2, 1], 0, 0),
    "negative definite": above([], -1, -100),
    "negative semidefinite": above([0] * 4, -1, -5),
    "large negative": np.concatenate([np.linspace(2, 1, N - 3), [-10, -100, -1000]]),
}


def quadratic(x, matrix):
    return 0.5 * x @ matrix @ x


def rotated(spectrum, dtype=np.float64):
    return ((ROTATION * spectrum) @ ROTATION.T).astype(dtype)


def top(matrix, **options):
    return top_eigenpairs(quadratic, np.zeros(N, matrix.dtype), RANK, (matrix,), **options)


def density(matrix, **options):
    return spectral_density(quadratic, np.zeros(N, matrix.dtype), (matrix,), **options)


def moments(estimate, powers):
    nodes, weights = np.asarray(estimate.nodes, float), np.asarray(estimate.weights, float)
    return [np.sum(weights * nodes**power) for power in powers]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SPECTRA)
def test_bottom_eigenpairs_match_eigh(name, dtype):
    for matrix in (rotated(SPECTRA[name], dtype), rotated(-SPECTRA[name], dtype)):
        pairs = jaxspec.bottom_eigenpairs(quadratic, np.zeros(N, dtype), RANK, (matrix,))
        exact, columns = (
            np.linalg.eigvalsh(matrix.astype(float)),
            np.asarray(pairs.vectors, float).T,
        )
        error = (1e-8 if dtype == np.float64 else 1e-4) * np.abs(exact).max()
        assert pairs.converged
        assert_allclose(pairs.values, exact[:RANK], atol=error)
        assert_allclose(matrix @ columns, columns * exact[:RANK], atol=2 * error)
        assert_allclose(columns.T @ columns, np.eye(RANK), atol=1e-5)


def test_a_crowded_bottom_costs_at_most_twice_the_matrix_and_a_clear_one_far_less():
    def bottom(values, **options):
        args = (symmetric(values),)
        return jaxspec.bottom_eigenpairs(quadratic, np.zeros(500), 2, args, **options)

    crowded, clear = [-0.4, *np.geomspace(1, 1e4, 499)], [-9, -8, *np.linspace(1, 2, 498)]
    for values, most in [(crowded, 1000), (clear, 50)]:
        pairs = bottom(values)
        assert pairs.converged and pairs.num_hvps <= most
        assert_allclose(pairs.values, values[:2], rtol=1e-9)
    assert bottom(crowded, max_steps=20).status == Status.MAX_STEPS


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SPECTRA)
def test_eigenpairs_match_eigh_at_any_scale(name, dtype):
    eps = np.finfo(dtype).eps
    for seed, scale in enumerate([1, 1e-12, 1e12]):
        matrix = rotated(scale * SPECTRA[name], dtype)
        pairs = top(matrix, seed=seed)
        assert pairs.converged and pairs.status == Status.CONVERGED
        assert pairs.values.dtype == pairs.vectors.dtype == pairs.residuals.dtype == dtype
        matrix, values, vectors = (
            np.asarray(a, float) for a in (matrix, pairs.values, pairs.vectors)
        )
        exact = np.linalg.eigvalsh(matrix)[::-1]
        rounding, tol = eps * np.abs(exact).max(), 1e-8 if dtype == np.float64 else 1e-4
        assert_allclose(values, exact[:RANK], rtol=tol, atol=64 * rounding)
        assert_allclose(vectors @ vectors.T, np.eye(RANK), atol=200 * eps)
        residuals = np.linalg.norm(vectors @ matrix - values[:, None] * vectors, axis=1)
        assert_allclose(pairs.residuals, residuals, rtol=1e-3, atol=8 * rounding)
        assert np.all(residuals <= tol * np.abs(values) + 40 * rounding)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SPECTRA)
def test_dense_spectrum_and_grade_at_any_scale(name, dtype):
    for scale in [1, 1e-12, 1e12]:
        exact = scale * SPECTRA[name]
        where = quadratic, np.zeros(N, dtype), (rotated(exact, dtype),)
        # Seven does not divide n, so the last chunk is padded.
        values = hessian_spectrum(*where, chunk_size=7)
        assert values.dtype == dtype
        assert_allclose(values, exact, rtol=0, atol=50 * np.finfo(dtype).eps * np.abs(exact).max())
        assert grade(*where) == np.sum(exact >= 0)


def test_grade_takes_a_tolerance():
    where = quadratic, np.zeros(3), (np.diag([100, -1e-3, -1.0]),)
    assert [grade(*where, tol=tol) for tol in (1e-6, 1e-4, 1e-1)] == [1, 2, 3]


def test_a_looser_tolerance_costs_fewer_products():
    loose, tight = (top(rotated(SPECTRA["spiked"]), tol=tol) for tol in (1e-3, 1e-10))
    assert loose.converged and tight.converged and loose.num_hvps < tight.num_hvps
    assert np.all(loose.residuals <= 1e-3 * loose.values)
    assert np.all(tight.residuals <= 1e-10 * tight.values)
    assert top(rotated(SPECTRA["rank three"]), tol=1e-10).converged


def test_failures_name_their_cause():
    matrix = rotated(SPECTRA["no gap"])
    short = top(matrix, max_steps=6)
    assert not short.converged and short.status == Status.MAX_STEPS and short.num_hvps == 12
    assert "max_steps" in short.message
    distances = np.abs(np.asarray(short.values)[:, None] - SPECTRA["no gap"]).min(axis=1)
    assert np.all(distances <= short.residuals)
    assert np.all(top(matrix, max_steps=0).values > 0)

    strict = top(matrix, tol=1e-30)
    assert not strict.converged and strict.status == Status.STALLED and strict.num_hvps < 400
    assert_allclose(strict.values, SPECTRA["no gap"][:RANK], rtol=1e-13)


def test_a_search_cut_short_never_passes_with_a_copy_missing():
    exact = SPECTRA["two triples"]
    runs = [top(rotated(exact), max_steps=limit) for limit in range(5, 250, 5)]
    assert runs[-1].converged and not runs[0].converged
    assert all(np.allclose(run.values, exact[:RANK]) for run in runs if run.converged)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_products_that_are_not_finite_are_reported(bad):
    matrix = rotated(SPECTRA["spiked"])
    matrix[3, 3] = bad
    pairs = top(matrix)
    assert not pairs.converged and pairs.status == Status.NON_FINITE and pairs.num_hvps == 2
    assert np.isnan(pairs.values).all() and "NaN" in pairs.message
    assert np.isnan(hessian_spectrum(quadratic, np.zeros(N), (matrix,), chunk_size=7)).all()
    assert grade(quadratic, np.zeros(N), (matrix,)) == -1
    assert np.isnan(density(matrix).weights).all()


def test_a_norm_at_zero_has_no_eigenpairs():
    assert top_eigenpairs(jnp.linalg.norm, np.zeros(3), 2).status == Status.NON_FINITE


def test_lanes_are_independent_under_jit_and_vmap():
    spectra = [SPECTRA["two triples"], SPECTRA["spiked"], np.full(N, np.nan)]

    def tools(matrix, tol):
        where = quadratic, jnp.zeros(N), (matrix,)
        return top(matrix, tol=tol), grade(*where), density(matrix, num_probes=2)

    matrices = np.stack([rotated(spectrum) for spectrum in spectra])
    pairs, grades, estimates = jax.jit(jax.vmap(tools))(matrices, np.full(3, 1e-8))
    assert pairs.converged.tolist() == [True, True, False] and grades.tolist() == [N, N, -1]
    assert pairs.num_hvps[2] < pairs.num_hvps[1] < pairs.num_hvps[0]
    assert_allclose(pairs.values, np.stack(spectra)[:, :RANK], rtol=1e-8)
    assert_allclose(estimates.nodes.max(axis=(1, 2)), [100, 1e4, np.nan])
    assert np.isfinite(estimates.evaluate(np.zeros(4))).tolist() == [[b] * 4 for b in (1, 1, 0)]


def test_diagonal_network_matches_its_closed_form():
    x, y, c = np.random.default_rng(1).normal(size=(3, 30))
    fun = lambda p: 0.5 * jnp.sum((p["x"] * p["y"] - c) ** 2)  # noqa: E731
    root = np.sqrt((x**2 - y**2) ** 2 + 4 * (2 * x * y - c) ** 2)
    exact = np.sort(np.concatenate([x**2 + y**2 + root, x**2 + y**2 - root]) / 2)[::-1]
    params = {"x": x, "y": y, "empty": np.zeros((0, 2)), "none": None}
    assert_allclose(hessian_spectrum(fun, params), exact, atol=1e-13)

    pairs = top_eigenpairs(fun, params, 1)
    assert pairs.converged and pairs.vectors["none"] is None
    assert pairs.vectors["empty"].shape == (1, 0, 2)
    u, v = np.asarray(pairs.vectors["x"][0]), np.asarray(pairs.vectors["y"][0])
    assert_allclose(y**2 * u + (2 * x * y - c) * v, exact[0] * u, atol=1e-6)
    assert_allclose(u @ u + v @ v, 1)


def test_a_factorization_has_at_least_its_proven_grade():
    rng = np.random.default_rng(2)
    random = functools.partial(problems.random_matrix_factorization, rows=5, columns=3, rank=2)
    shapes = jax.eval_shape(lambda: random(jax.random.key(0)))
    for _ in range(5):
        problem = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), shapes)
        assert problem.grade <= grade(problem.fun, problem.x0, problem.args) < 16


def test_one_parameter_from_an_integer():
    fun = lambda x: -(x**3)  # noqa: E731
    pairs = top_eigenpairs(fun, 2, 5)
    assert pairs.converged and pairs.values.tolist() == [-12] and abs(pairs.vectors) == 1
    assert hessian_spectrum(fun, jnp.array([2])).tolist() == [-12]
    assert_allclose(moments(spectral_density(fun, 2), [0, 1]), [1, -12])


def test_rank_zero():
    pairs = top_eigenpairs(lambda p: jnp.sum(p["w"] ** 2), {"w": np.ones((2, 3)), "b": 1.0}, 0)
    assert pairs.converged and pairs.num_hvps == 0
    assert pairs.values.shape == (0,) and pairs.vectors["w"].shape == (0, 2, 3)


def test_half_precision_beside_float32():
    curvatures = np.concatenate([[8, 4], np.linspace(1, 0.1, 58)]).astype(np.float32)

    def fun(p):
        return 0.5 * jnp.sum(curvatures * jnp.concatenate([x.astype("float32") for x in p]) ** 2)

    params = np.ones(40, jnp.bfloat16), np.ones(10, np.float16), np.ones(10, np.float32)
    assert_allclose(hessian_spectrum(fun, params), curvatures, rtol=1e-2)
    pairs = top_eigenpairs(fun, params, 2)
    assert pairs.converged and pairs.vectors[0].dtype == np.float32
    assert_allclose(pairs.values, [8, 4], rtol=1e-2)


def test_complex_params_have_a_real_hessian_of_twice_the_size():
    factor = np.random.default_rng(3).normal(size=(4, 4, 2)) @ [1, 1j]
    matrix = factor + factor.conj().T
    pairs = top_eigenpairs(lambda z: 0.5 * jnp.vdot(z, matrix @ z).real, np.ones(4, complex), 3)
    exact, vectors = np.repeat(np.linalg.eigvalsh(matrix)[::-1], 2)[:3], np.asarray(pairs.vectors)
    assert_allclose(pairs.values, exact)
    assert_allclose(vectors @ matrix.T, exact[:, None] * vectors, atol=1e-12)


@pytest.mark.parametrize("hvp", ["reverse_over_reverse", "finite_differences"])
def test_other_products_and_aux(hvp):
    x, fun = np.linspace(1, 0, 5), lambda x: (jnp.sum(jnp.exp(x)), {"aux": x})
    pairs = top_eigenpairs(fun, x, 2, has_aux=True, hvp=hvp, chunk_size=2)
    assert pairs.converged
    assert_allclose(pairs.values, np.exp(x[:2]), rtol=1e-8)


def test_own_product_gets_the_batch_and_the_args():
    hvp = lambda x, v, batch, shift: batch * v + shift * v  # noqa: E731
    batches = [(np.array([1.0, 5]),), (np.array([3.0, 7]),)]
    values = hessian_spectrum(lambda x, *_: x.sum(), np.ones(2), (10.0,), batches=batches, hvp=hvp)
    assert_allclose(values, [16, 12])


def squares(x, features, targets):
    return 0.5 * jnp.mean((features @ x - targets) ** 2)


def split(size, cuts):
    features = np.random.default_rng(4).normal(size=(cuts[-1], size))
    batches = [(part, np.ones(len(part))) for part in np.split(features, cuts[:-1])]
    return batches, np.linalg.eigvalsh(features.T @ features / len(features))[::-1]


def test_unequal_batches_give_the_hessian_of_all_the_data():
    batches, exact = split(40, [30, 60, 60, 90, 97])  # with an empty one and a short one
    assert_allclose(hessian_spectrum(squares, np.ones(40), batches=iter(batches)), exact)
    nodes = spectral_density(squares, np.ones(40), batches=batches, num_probes=1).nodes
    assert_allclose(nodes[0], exact, rtol=1e-8)
    batches, exact = split(3, [4, 8, 9])
    assert_allclose(top_eigenpairs(squares, np.ones(3), 2, batches=batches).values, exact[:2])


def test_sparse_batches_are_weighted_by_rows():
    parts = [np.array([[1.0, 2]]), np.array([[3.0, 0], [0, 0], [0, 0]])]
    stored = [(part[part != 0], np.argwhere(part)) for part in parts]
    batches = [(sparse.BCOO(s, shape=p.shape), 1.0) for s, p in zip(stored, parts, strict=True)]
    exact = np.linalg.eigvalsh(sum(part.T @ part for part in parts) / 4)[::-1]
    assert_allclose(hessian_spectrum(squares, np.ones(2), batches=batches), exact)


def test_a_long_sequence_is_traced_once():
    traces = []

    def fun(x, features, number):
        traces.append(number)
        return squares(x, features, number.astype(float))

    def count(length, shift):
        before = len(traces)
        batches = [(np.full((3, 1), shift + i), i) for i in range(length)]
        values = hessian_spectrum(fun, np.ones(1), batches=batches)
        assert_allclose(values, np.mean((shift + np.arange(length)) ** 2))
        return len(traces) - before

    assert count(2, 0.0) == count(50, 0.0) == count(50, 1.0) == 1


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SPECTRA)
def test_density_of_a_diagonal_matrix_has_exact_moments(name, dtype):
    # Random signs weigh every coordinate alike, which leaves only the quadrature's error.
    for scale in [1, 1e-24, 1e24]:
        exact = SPECTRA[name]
        estimate = density(np.diag(scale * exact).astype(dtype))
        nodes, size = np.asarray(estimate.nodes, float) / scale, np.abs(exact).max() or 1
        assert estimate.nodes.dtype == dtype
        assert exact[-1] - 1e-4 * size <= nodes.min() and nodes.max() <= exact[0] + 1e-4 * size
        found = [np.sum(np.asarray(estimate.weights) * (nodes / size) ** k) for k in range(5)]
        wanted = [np.mean((exact / size) ** k) for k in range(5)]
        assert_allclose(found, wanted, atol=200 * np.finfo(dtype).eps)


def test_density_estimates_the_share_of_negative_eigenvalues():
    exact = np.concatenate([np.linspace(3, 1, 90), np.linspace(-1, -2, 30)])
    estimate, other = (density(rotated(exact), seed=seed) for seed in (0, 1))
    assert_allclose(np.sum(estimate.weights[estimate.nodes < 0]), 0.25, atol=0.05)
    assert not np.allclose(estimate.weights, other.weights)
    points = np.linspace(-4, 5, 901)
    bells = np.exp(-0.5 * ((points[:, None] - exact) / 0.3) ** 2) / (0.3 * np.sqrt(2 * np.pi))
    assert_allclose(estimate.evaluate(points, width=0.3), bells.mean(axis=1), atol=0.06)
    assert_allclose(0.01 * np.sum(estimate.evaluate(points)), 1)


@pytest.mark.parametrize("tool", [hessian_spectrum, grade])
def test_dense_tools_refuse_a_large_problem_before_tracing_it(tool):
    with pytest.raises(ValueError, match=r"`params` holds 16,385 .*spectral_density"):
        tool(lambda x: pytest.fail("traced"), np.zeros(16_385))


def test_the_size_of_the_papers_network_is_accepted():
    shape = jax.ShapeDtypeStruct((12_730,), float)
    assert jax.eval_shape(lambda x: hessian_spectrum(lambda x: x @ x, x), shape).shape == (12_730,)


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize(
    ("match", "change"),
    [
        ("`fun` must be a function", {"fun": None}),
        ("scalar loss", {"fun": lambda x: x}),
        ("has_aux=True", {"fun": lambda x: (x.sum(), x)}),
        ("must return a pair", {"has_aux": True}),
        ("`params` holds no numbers", {"params": {"a": np.zeros(0)}}),
        (r"params\['a'\]", {"params": {"a": "relu"}}),
        ("`args` must be a tuple", {"args": np.ones(2)}),
        ("`hvp` must be", {"hvp": "exact"}),
        ("`chunk_size` must be at least 1", {"chunk_size": 0}),
        ("`batches` .* empty", {"batches": []}),
        ("`batches` .* got int", {"batches": 3}),
        ("`batches` .* holds a ndarray", {"batches": (np.ones(2), np.ones(2))}),
    ],
)
def test_refusals_shared_by_all_tools(tool, match, change):
    with pytest.raises((TypeError, ValueError), match=match):
        tool(**{"fun": jnp.sum, "params": np.ones(2), **change})


@pytest.mark.parametrize(
    ("tool", "name", "value"),
    [
        (TOOLS[0], "rank", -1),
        (TOOLS[0], "rank", 1.5),
        (TOOLS[0], "tol", -1.0),
        (TOOLS[0], "max_steps", -1),
        (TOOLS[0], "seed", 0.5),
        (grade, "tol", np.nan),
        (spectral_density, "num_steps", 0),
        (spectral_density, "num_probes", 0),
    ],
)
def test_refusals_of_options(tool, name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        tool(jnp.sum, np.ones(2), **{name: value})


def test_a_traced_rank_is_refused():
    with pytest.raises(TypeError, match="`rank` fixes array shapes"):
        jax.jit(lambda rank: jaxspec.top_eigenpairs(jnp.sum, np.ones(2), rank))(1)
