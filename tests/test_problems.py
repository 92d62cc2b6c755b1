"""The examples against NumPy formulas, dense Hessians and scikit-learn."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

from jaxspec import problems

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(12, 3)) * (RNG.random((12, 3)) < 0.7)
CLASSES = np.arange(12) % 2
SPECTRUM = [9.0, 2.0, 0.5, -3.0]


def half_square(residual):
    return np.sum(residual**2) / 2


def field_value(x, _, field, projection):
    offset, mixing = field.args
    return np.sin((offset + mixing @ np.tanh(projection @ x)) @ x)


def network_value(params, features, targets, l2):
    (w1, b1), (w2, b2) = params
    chances = special.softmax(np.tanh(features @ w1 + b1) @ w2 + b2, axis=1)
    penalty = l2 * sum(map(half_square, (w1, b1, w2, b2)))
    return -np.log(chances[targets == 1]).mean() + penalty


# For each example: the options of its random instance, the grade, and the objective in NumPy.
EXAMPLES = {
    "quadratic": ({"eigenvalues": SPECTRUM}, 3, lambda x, a, b: x @ a @ x / 2 - b @ x),
    "regularized_quadratic": (
        {"eigenvalues": SPECTRUM, "strength": 0.7},
        3,
        lambda x, a, b, *_: x @ a @ x / 2 - b @ x + 0.7 / 3 * np.linalg.norm(x) ** 3,
    ),
    "vector_field": ({"size": 6, "rank": 2}, 3, field_value),
    "diagonal_network": ({"size": 3}, 3, lambda p, c: half_square(p[0] * p[1] - c)),
    "matrix_factorization": (
        {"rows": 4, "columns": 5, "rank": 3},
        15,
        lambda p, c: half_square(p[0] @ p[1] - c),
    ),
    "deep_matrix_factorization": (
        {"rows": 3, "columns": 2, "rank": 2},
        6,
        lambda p, c: half_square(p[0] @ p[1] @ p[2] - c),
    ),
    "two_layer_network": (
        {"rows": 8, "columns": 3, "classes": 3, "hidden": 2},
        9,
        network_value,
    ),
    "logistic_regression": (
        {"rows": 8, "columns": 3, "condition": 4},
        3,
        lambda x, a, y, _: -special.log_expit(y * (a @ x)).mean() + half_square(x) / 8,
    ),
    "soft_maximum": (
        {"rows": 6, "columns": 3, "smoothing": 0.5, "l2": 0.1},
        3,
        lambda x, a, b, *_: special.logsumexp(2 * (a @ x - b)) / 2 + 0.1 * half_square(x),
    ),
    "matrix_scaling": (
        {"rows": 2, "columns": 3},
        5,
        lambda p, a, *_: np.exp(p[0]) @ a @ np.exp(p[1]) - p[0].sum() - p[1].sum() * 2 / 3,
    ),
    "matrix_balancing": ({"size": 3}, 3, lambda x, a: np.exp(x) @ a @ np.exp(-x)),
}


def maker(name):
    return functools.partial(getattr(problems, f"random_{name}"), **EXAMPLES[name][0])


@functools.cache
def instances(name):
    batch = jax.jit(jax.vmap(maker(name)))(jax.random.split(KEY, 3)[np.array([0, 1, 0])])
    return [jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], batch) for i in range(3)]


def unflatten(point, like):
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    pieces = zip(leaves, ends, strict=True)
    return structure.unflatten([point[end - x.size : end].reshape(x.shape) for x, end in pieces])


@jax.jit
def derivatives(problem, points):
    def fun(point):
        return problem.fun(unflatten(point, problem.x0), *problem.args)

    # One pass for all three, since compilation is most of this file's time.
    def gradient(point):
        both = jax.value_and_grad(fun)(point)
        return both[1], both

    hessians, (values, gradients) = jax.vmap(jax.jacfwd(gradient, has_aux=True))(points)
    return values, gradients, hessians


def probe(problem, points):
    return tuple(map(np.asarray, derivatives(problem, np.asarray(points, float))))


@functools.cache
def survey(name):
    """Return the origin and points on several scales, and the derivatives there."""
    problem = instances(name)[0]
    size = sum(leaf.size for leaf in jax.tree.leaves(problem.x0))
    scales = np.append(0, np.geomspace(0.01, 3, 199))[:, None]
    points = scales * np.random.default_rng(1).normal(size=(200, size))
    return problem, points, *probe(problem, points)


@pytest.mark.parametrize("name", EXAMPLES)
def test_value_and_grade(name):
    problem, points, values, _, hessians = survey(name)
    _, grade, formula = EXAMPLES[name]
    expected = [formula(unflatten(point, problem.x0), *problem.args) for point in points]
    np.testing.assert_allclose(values, expected, rtol=1e-10, atol=1e-12)
    spectra = np.linalg.eigvalsh(hessians)
    measured = np.sum(spectra >= -1e-12 * np.abs(spectra).max(), axis=1)
    assert measured.min() >= problem.grade == grade
    if name in ("quadratic", "regularized_quadratic", "vector_field", "diagonal_network"):
        assert measured.min() == grade


@pytest.mark.parametrize("name", EXAMPLES)
def test_random_instances_follow_their_key(name):
    first, second, again = (
        np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(problem)])
        for problem in instances(name)
    )
    np.testing.assert_allclose(first, again, atol=1e-12)
    assert not np.allclose(first, second)


def test_generators_under_vmap_hold_no_batched_factorization():
    # Two of those at once can deadlock, which no test could wait for.
    def make(key, matrix):
        return (
            problems.random_matrix_factorization(key, rows=5, columns=4, rank=2).args,
            problems.random_quadratic(key, eigenvalues=[1.0, 2.0]).args,
            problems.quadratic(matrix, np.ones(2), grade=2).strong_convexity,
        )

    keys = jax.random.split(jax.random.key(0), 7)
    matrices = np.arange(1.0, 8)[:, None, None] * [[2, 1], [1, 2]]
    program = jax.jit(jax.vmap(make)).lower(keys, matrices)
    calls = [line for line in program.as_text().splitlines() if "@lapack" in line]
    assert calls and not any("tensor<7x" in line for line in calls)
    batch = program.compile()(keys, matrices)
    np.testing.assert_allclose(batch[2], np.arange(1, 8))
    np.testing.assert_allclose(batch[0][0][3], make(keys[3], matrices[3])[0][0], atol=1e-12)
    slope = jax.grad(lambda matrix: make(keys[0], matrix)[2])(matrices[0])
    np.testing.assert_allclose(slope, [[0.5, -0.5], [-0.5, 0.5]])


@pytest.mark.parametrize("name", EXAMPLES)
def test_random_instances_use_the_default_float_and_share_their_structure(name):
    assert {leaf.dtype.name for leaf in jax.tree.leaves(instances(name))} == {"float64"}
    with jax.enable_x64(False):
        problem = jax.eval_shape(maker(name), KEY)
        value = jax.eval_shape(problem.fun, problem.x0, *problem.args)
    assert {leaf.dtype.name for leaf in jax.tree.leaves((problem, value))} == {"float32"}
    assert jax.tree.structure(problem) == jax.tree.structure(instances(name)[0])


def sharpest_ratios(points, hessians):
    """Return lower bounds on L and M from the Hessians at successive points."""
    distances = np.linalg.norm(np.diff(points, axis=0), axis=1)
    changes = np.linalg.norm(np.diff(hessians, axis=0), ord=2, axis=(1, 2))
    # M-quasi-self-concordance makes the logarithm of ⟨∇²f u, u⟩ M-Lipschitz.
    directions = np.random.default_rng(2).normal(size=(20, points.shape[1]))
    forms = np.abs(np.einsum("ui,kij,uj->ku", directions, hessians, directions))
    growth = np.abs(np.diff(np.log(forms), axis=0)).max(axis=1)
    return np.max(changes / distances), np.max(growth / distances)


@pytest.mark.parametrize(
    "name", ["logistic_regression", "soft_maximum", "matrix_scaling", "matrix_balancing"]
)
def test_convex_constants_hold(name):
    problem, points, _, _, hessians = survey(name)
    lipschitz, concordance = sharpest_ratios(points, hessians)
    assert problem.hessian_lipschitz is None or lipschitz <= problem.hessian_lipschitz
    assert concordance <= problem.quasi_self_concordance
    assert np.linalg.eigvalsh(hessians).min() >= problem.strong_convexity - 1e-9


@pytest.mark.parametrize(
    ("build", "direction", "known"),
    [
        (lambda: problems.logistic_regression([[2], [-2]], [0, 1], l2=0), [1], "LM"),
        (lambda: problems.soft_maximum([[2], [-2]], [0, 0], smoothing=3), [1], "LM"),
        (lambda: problems.regularized_quadratic([[-1]], [1], strength=0.7), [1], "L"),
        (lambda: problems.matrix_scaling([[2]], [1], [1]), [1, 1], "M"),
        (lambda: problems.matrix_balancing([[0, 1], [0, 0]]), [1, -1], "M"),
    ],
)
def test_constants_are_attained(build, direction, known):
    problem = jax.jit(build)()
    points = np.linspace(-4, 4, 400)[:, None] * direction
    lipschitz, concordance = sharpest_ratios(points, probe(problem, points)[2])
    for letter, ratio, constant in [
        ("L", lipschitz, problem.hessian_lipschitz),
        ("M", concordance, problem.quasi_self_concordance),
    ]:
        if letter in known:
            assert 0.98 <= ratio / float(constant) <= 1 + 1e-9
        else:
            assert constant is None


def test_quadratics_have_the_given_spectrum_at_the_origin():
    for name in ("quadratic", "regularized_quadratic"):
        problem, *_, hessians = survey(name)
        np.testing.assert_allclose(np.linalg.eigvalsh(hessians[0])[::-1], SPECTRUM)
        assert problem.strong_convexity is None


def test_quadratic_reads_its_grade_from_the_symmetric_part():
    ones = np.ones(3)
    assert problems.quadratic([[1, 4, 0], [0, 1, 0], [0, 0, 1]], ones).grade == 2
    assert problems.quadratic(np.outer([1, 2, 3], [1, 2, 3]), ones).grade == 3
    matrix = np.diag([5.0, 2, 3])
    traced = jax.jit(lambda a: problems.quadratic(a, ones, grade=3))(matrix)
    for problem in (traced, problems.quadratic(matrix, ones)):
        assert float(problem.strong_convexity) == pytest.approx(2)
        assert problem.hessian_lipschitz == problem.quasi_self_concordance == 0
    assert problems.regularized_quadratic(matrix, ones, power=4).hessian_lipschitz is None


def test_constant_vector_field():
    problem = problems.vector_field(jnp.sin, lambda _: jnp.ones(2), np.zeros((0, 2)))
    hessian = probe(problem, [[0.3, 0.4]])[2][0]
    np.testing.assert_allclose(hessian, -np.sin(0.7) * np.ones((2, 2)))
    assert problem.grade == 1


def test_diagonal_network_matches_its_closed_form():
    problem, points, *_, hessians = survey("diagonal_network")
    closed = jax.jit(jax.vmap(problems.diagonal_network_eigenvalues, (0, None)))
    eigenvalues = closed((points[:, :3], points[:, 3:]), *problem.args)
    np.testing.assert_allclose(eigenvalues, np.linalg.eigvalsh(hessians)[:, ::-1], atol=1e-12)


def test_factorization_target_and_start():
    singular = np.linalg.svd(instances("matrix_factorization")[0].args[0], compute_uv=False)
    np.testing.assert_allclose(singular, [100, 10, 1, 0], atol=1e-12)
    x, y = jax.jit(lambda: problems.matrix_factorization(np.ones((400, 100)), 10, KEY).x0)()
    assert (x.shape, y.shape) == ((400, 10), (10, 100))
    np.testing.assert_allclose([np.var(np.asarray(x)) * 4, np.var(np.asarray(y))], 0.01, rtol=0.15)


def test_logistic_regression_matches_scikit_learn_and_is_curved_at_zero():
    labels = np.array(["no", "yes"])[CLASSES]
    fit = LogisticRegression(fit_intercept=False, tol=1e-12).fit(FEATURES, labels)
    problem = problems.logistic_regression(FEATURES, labels)
    _, gradients, hessians = probe(problem, [problem.x0, fit.coef_[0]])
    assert np.linalg.norm(gradients[1]) < 1e-7 < np.linalg.norm(gradients[0])
    np.testing.assert_allclose(hessians[0], (FEATURES.T @ FEATURES / 4 + np.eye(3)) / 12)
    assert all(np.isfinite(part).all() for part in probe(problem, [[1e4] * 3, [-1e4] * 3]))


@jax.jit
def traced_signs(labels):
    return problems.logistic_regression(FEATURES, labels).args[1]


@pytest.mark.parametrize("coding", [(0, 1), (1, 2), (-1.0, 1.0), (False, True), ("cat", "dog")])
def test_labels_in_any_coding(coding):
    labels = np.array(coding)[CLASSES]
    for given in (labels, labels.tolist(), labels.astype(object)):
        signs = problems.logistic_regression(FEATURES, given).args[1]
        np.testing.assert_array_equal(signs, 2 * CLASSES - 1)
    if coding[0] != "cat":
        np.testing.assert_array_equal(traced_signs(labels), 2 * CLASSES - 1)


def test_bad_traced_labels_give_nan():
    for labels in (np.ones(12), np.arange(12.0) % 3, np.where(CLASSES, np.inf, 0)):
        assert np.isnan(traced_signs(labels)).all()
    network = functools.partial(problems.two_layer_network, FEATURES, key=KEY, classes=2)
    targets = jax.jit(lambda labels: network(labels).args[1])(np.arange(12))
    np.testing.assert_array_equal(np.isnan(targets).any(axis=1), np.arange(12) >= 2)


def test_network_sorts_its_classes():
    labels = ["b", "c", "a"] * 4
    targets = jax.jit(lambda: problems.two_layer_network(FEATURES, labels, KEY).args[1])()
    np.testing.assert_array_equal(targets, np.eye(3)[[1, 2, 0] * 4])


def test_sparse_features_match_dense_ones():
    stored = sparse.coo_array(FEATURES)
    indices = np.tile(np.column_stack([stored.row, stored.col]), (2, 1))
    halves = np.tile(stored.data / 2, 2)
    points = np.array([[0, 0, 0], [1, -2, 0.5]])
    build = functools.partial(problems.logistic_regression, labels=CLASSES)
    dense = build(FEATURES)
    variants = [
        build(sparse.csr_matrix(FEATURES)),
        build(sparse.coo_array((halves, tuple(indices.T)), shape=(12, 3))),
        jax.jit(build)(BCOO((halves, indices), shape=(12, 3))),
    ]
    for problem in variants:
        assert isinstance(problem.args[0], BCOO)
        np.testing.assert_allclose(problem.hessian_lipschitz, dense.hessian_lipschitz)
    for actual, expected in zip(probe(variants[1], points), probe(dense, points), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-14)
    compressed = BCSR.from_scipy_sparse(stored.tocsr())
    assert isinstance(jax.eval_shape(build, compressed).args[0], BCOO)


def test_float32_data_stays_float32():
    single = FEATURES.astype(np.float32)
    for build in (
        lambda: problems.logistic_regression(sparse.csr_array(single), CLASSES, l2=np.float64(1)),
        lambda: problems.two_layer_network(sparse.csr_array(single), CLASSES, KEY),
        lambda: problems.regularized_quadratic(single[:3], np.ones(3)),
        lambda: problems.soft_maximum(single, CLASSES),
        lambda: problems.matrix_factorization(single, 2, KEY),
    ):
        problem = jax.eval_shape(build)
        value = jax.eval_shape(problem.fun, problem.x0, *problem.args)
        assert {leaf.dtype.name for leaf in jax.tree.leaves((problem.x0, value))} == {"float32"}


def test_a_zero_entry_does_not_overflow():
    problem = problems.matrix_balancing([[1, 1], [0, 1]])
    values, gradients, _ = probe(problem, [[-500, 500]])
    assert values[0] == 2
    np.testing.assert_array_equal(gradients, 0)


def logistic(features=FEATURES, labels=CLASSES, **options):
    return lambda: problems.logistic_regression(features, labels, **options)


def network(labels, **options):
    return problems.two_layer_network(FEATURES, labels, KEY, **options)


EYE, ONES = np.eye(2), np.ones(2)
WITH_NAN = np.where(np.eye(12, 3), np.nan, FEATURES)
BAD_INPUT = [
    ("labels must hold exactly two classes, got 1", logistic(labels=np.ones(12))),
    ("labels must hold exactly two classes, got 3", logistic(labels=list("abc") * 4)),
    (r"labels must have shape \(12,\)", logistic(labels=CLASSES[1:])),
    ("labels must be finite", logistic(labels=np.where(CLASSES, np.nan, 0))),
    ("labels must be of one type", logistic(labels=["a", None] * 6)),
    ("features must be finite", logistic(WITH_NAN)),
    ("features must be finite", logistic(sparse.csr_array(WITH_NAN))),
    ("features must have shape", logistic(FEATURES[:, 0])),
    ("features must not be empty", logistic(np.ones((0, 3)))),
    ("features must be a rectangular", logistic([[1, 2], [3]])),
    ("features must be a dense array of real", logistic(FEATURES * 1j)),
    ("l2 must be at least 0", logistic(l2=-1)),
    ("l2 must be a scalar", logistic(l2=ONES)),
    ("classes must be given", lambda: jax.jit(network)(CLASSES)),
    ("labels must be integers from 0 to 1", lambda: network(CLASSES + 1, classes=2)),
    ("labels must hold at least two", lambda: network(np.ones(12))),
    ("matrix must be square", lambda: problems.quadratic(FEATURES, ONES)),
    ("vector must have shape", lambda: problems.quadratic(EYE, [1])),
    ("grade must be at most 0", lambda: problems.quadratic(-EYE, ONES, grade=1)),
    ("grade is static", lambda: jax.jit(problems.quadratic)(EYE, ONES)),
    ("eigenvalues fix", lambda: jax.jit(problems.random_quadratic)(KEY, eigenvalues=ONES)),
    ("power must be greater than 2", lambda: problems.regularized_quadratic(EYE, ONES, power=2)),
    ("projection must have fewer", lambda: problems.vector_field(jnp.sin, jnp.sin, EYE)),
    ("field must map", lambda: problems.vector_field(jnp.sin, jnp.sin, EYE[:1])),
    ("outer must be a function", lambda: problems.vector_field(1.0, jnp.sin, EYE[:1])),
    ("rank must be a Python integer", lambda: problems.matrix_factorization(EYE, 1.0, KEY)),
    ("ranks must be a non-empty", lambda: problems.deep_matrix_factorization(EYE, 2, KEY)),
    (
        "rank must be at most 2",
        lambda: problems.random_matrix_factorization(KEY, rows=2, columns=5, rank=3),
    ),
    ("smoothing must be greater", lambda: problems.soft_maximum(EYE, ONES, smoothing=0)),
    ("matrix must be at least 0", lambda: problems.matrix_balancing(-EYE)),
    ("matrix has a row", lambda: problems.matrix_scaling([[1, 1], [0, 0]], ONES, ONES)),
    ("row_sums and column_sums", lambda: problems.matrix_scaling(EYE, ONES, 2 * ONES)),
]


@pytest.mark.parametrize(("message", "call"), BAD_INPUT, ids=[text for text, _ in BAD_INPUT])
def test_bad_input_names_the_argument(message, call):
    with pytest.raises((ValueError, TypeError), match=f"^{message}"):
        call()
