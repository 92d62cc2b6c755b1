"""The step bounds against a dense NumPy run of the method, and the grade rules against spectra."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxspec import theory

LIPSCHITZ = {"gap": 3, "grad_norm": 5, "tol": 0.25, "L": 8, "sigma": 2, "delta": 1}
CUBIC = {"gap": 3, "tol": 0.25, "L": 8, "eta": 2}
CONVEX = {"gap": 4, "grad_norm": 5, "diameter": 2, "tol": 0.5, "M": 3, "mu": 0.25, "sigma": 2}
BOUNDS = [
    (theory.lipschitz_steps, LIPSCHITZ),
    (theory.cubic_steps, CUBIC),
    (theory.quasi_self_concordant_steps, CONVEX | {"delta": 1}),
]


def test_bounds_match_values_worked_out_from_the_theorems():
    # 24 (16 + 48) + 2 ln 20, and 6 (96 + 512).
    assert theory.lipschitz_steps(**LIPSCHITZ) == 1542
    assert theory.cubic_steps(**CUBIC) == 3648
    # (6 + 6) ln 8 + ln 20 = 27.9, and (6 + 16) ln 8 + ln 20 = 48.7.
    assert theory.quasi_self_concordant_steps(**CONVEX, delta=1) == 4 * 28
    assert theory.quasi_self_concordant_steps(**CONVEX | {"mu": 0}) == 4 * 49


def test_degenerate_cases():
    assert theory.lipschitz_steps(**LIPSCHITZ | {"grad_norm": 0}) == 0
    assert theory.cubic_steps(**CUBIC | {"gap": 0}) == 0
    assert theory.cubic_steps(**CUBIC | {"L": 0, "eta": 0}) == 1
    assert theory.quasi_self_concordant_steps(**CONVEX | {"gap": 0.5}) == 0
    assert theory.quasi_self_concordant_steps(**CONVEX | {"grad_norm": 0}) == 0
    assert theory.cubic_steps(**CUBIC | {"tol": 1e-12}) > 2**64
    with pytest.raises(OverflowError, match="tol"):
        theory.cubic_steps(**CUBIC | {"tol": 1e-200})


def separable_steps(gradient, curvature, x, damping, done):
    """Count the rank-one method's steps on a function with a diagonal Hessian."""
    for step in range(1, 100_000):
        top = np.arange(len(x)) == np.argmax(curvature(x))
        kept = top * curvature(x)
        move = -gradient(x) / (kept + damping(gradient(x), kept))
        if done(x + move, x + top * move):
            return step
        x = x + move
    raise AssertionError("The reference run did not converge.")


def test_non_convex_bounds_cover_a_run():
    # f = 50 x² + cos y has grade 1, infimum −1, and L = σ = 1.
    start, tol = np.array([0.1, 0.5]), 0.05
    gap = 0.5 + math.cos(0.5) + 1
    norm = np.linalg.norm

    def gradient(x):
        return np.array([100 * x[0], -np.sin(x[1])])

    def run(damping, done):
        return separable_steps(
            gradient, lambda x: np.array([100, -np.cos(x[1])]), start, damping, done
        )

    def cubic(g, kept):
        return 1 + optimize.brentq(lambda a: a - norm(g / (kept + a + 1)) / 2, 0, 100)

    taken = run(lambda g, _: math.sqrt(norm(g) / 2) + 1, lambda x, _: norm(gradient(x)) <= tol)
    grad_norm = norm(gradient(start))
    assert 1 < taken <= theory.lipschitz_steps(gap=gap, grad_norm=grad_norm, tol=tol, L=1, sigma=1)
    taken = run(cubic, lambda _, y: norm(gradient(y)) <= tol)
    assert 1 < taken <= theory.cubic_steps(gap=gap, tol=tol, L=1, eta=1)


def test_convex_bound_covers_a_run_and_is_near_it():
    values, start, tol = np.array([1000.0, 50, 1]), np.array([0.0, 0, 1]), 1e-6
    taken = separable_steps(
        lambda x: values * x,
        lambda _: values,
        start,
        lambda *_: 50,
        lambda x, _: values @ x**2 / 2 <= tol,
    )
    given = {"gap": 0.5, "grad_norm": 1, "diameter": 1, "tol": tol, "M": 0, "sigma": 50}
    assert taken <= theory.quasi_self_concordant_steps(**given, mu=1) <= 5 * taken
    assert taken <= theory.quasi_self_concordant_steps(**given, mu=0)


@pytest.mark.parametrize(("bound", "given"), BOUNDS)
def test_bounds_check_every_argument(bound, given):
    for name in given:
        for bad in (-1.0, math.nan, math.inf):
            with pytest.raises(ValueError, match=f"^{name} "):
                bound(**given | {name: bad})
        for bad in (None, "1", np.ones(2)):
            with pytest.raises(TypeError, match=f"^{name} "):
                bound(**given | {name: bad})
    with pytest.raises(ValueError, match="tol must be positive"):
        bound(**given | {"tol": 0})
    with pytest.raises(TypeError, match="gap must be a concrete"):
        jax.jit(lambda gap: bound(**given | {"gap": gap}))(1.0)
    assert bound(**jax.tree.map(jax.numpy.asarray, given)) == bound(**given)


def worst_matrix(rng, size, grade):
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return basis * np.where(np.arange(size) < grade, 1, -1e8) @ basis.T


def measured(matrix):
    return np.sum(np.linalg.eigvalsh(matrix) >= -1e-4)


def test_sum_and_soft_maximum_rules_are_attained():
    rng = np.random.default_rng(0)

    @jax.jit
    @jax.hessian
    def soft_hessian(x, matrices, slopes):
        return jax.nn.logsumexp(matrices @ x @ x / 2 + slopes @ x)

    for grades in itertools.combinations_with_replacement(range(5), 3):
        matrices = np.stack([worst_matrix(rng, 4, grade) for grade in grades])
        assert measured(matrices.sum(axis=0)) == theory.sum_grade(*grades, size=4)
        hessian = soft_hessian(np.zeros(4), matrices, rng.normal(size=(3, 4)))
        assert measured(hessian) == theory.soft_maximum_grade(*grades, size=4)


def test_affine_rule_is_attained():
    rng = np.random.default_rng(1)
    for grade, columns in itertools.product(range(5), range(1, 8)):
        matrix = rng.normal(size=(4, columns))
        hessian = matrix.T @ worst_matrix(rng, 4, grade) @ matrix
        assert measured(hessian) == theory.affine_grade(grade, rows=4, columns=columns)


@pytest.mark.parametrize(
    ("call", "error", "name"),
    [
        (lambda: theory.sum_grade(size=3), ValueError, "grades"),
        (lambda: theory.sum_grade(2, 4, size=3), ValueError, "grades"),
        (lambda: theory.sum_grade(0, size=0), ValueError, "size"),
        (lambda: theory.soft_maximum_grade(1.5, 2, size=3), TypeError, "grades"),
        (lambda: theory.affine_grade(-1, rows=3, columns=2), ValueError, "grade"),
        (lambda: theory.affine_grade(4, rows=3, columns=9), ValueError, "grade"),
        (lambda: theory.affine_grade(1, rows=3, columns=True), TypeError, "columns"),
    ],
)
def test_grade_rules_check_their_arguments(call, error, name):
    with pytest.raises(error, match=f"^{name} "):
        call()
