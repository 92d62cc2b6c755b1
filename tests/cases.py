"""Objectives and dense references that several test files share, so their programs are too."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from sklearn.linear_model import LogisticRegression

import jaxspec

SOLVERS = {"gd": jaxspec.spectral_gd, "lbfgs": jaxspec.spectral_lbfgs}


def symmetric(eigenvalues, seed=0):
    size = len(eigenvalues)
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    return (rotation * np.asarray(eigenvalues, float)) @ rotation.T


def quadratic(x, matrix, linear):
    return 0.5 * x @ matrix @ x - linear @ x


def quadratic_data(eigenvalues, seed=0):
    return symmetric(eigenvalues, seed), np.random.default_rng(seed + 1).normal(
        size=len(eigenvalues)
    )


def top_part(matrix, rank):
    """The paper's Hessian of spectral order `rank`, without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
    return (vectors * np.maximum(values, 0)) @ vectors.T


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def logistic(x, features, labels, l2):
    return jnp.mean(jax.nn.softplus(-labels * (features @ x))) + l2 / 2 * x @ x


def sklearn_logistic(features, labels, strength, **settings):
    """scikit-learn's weights for the mean loss plus `strength` times its penalty."""
    # Version 1.10 replaces C with its inverse, and liblinear with newton-cd-gram.
    if hasattr(LogisticRegression(), "alpha"):
        settings["alpha"], l1_solver = strength * len(labels), "newton-cd-gram"
    else:
        settings["C"], l1_solver = 1 / (strength * len(labels)), "liblinear"
    solver = l1_solver if settings.get("l1_ratio") else "newton-cholesky"
    model = LogisticRegression(fit_intercept=False, solver=solver, **settings)
    return model.fit(features, labels).coef_[0]


def least_squares(x, features, targets):
    return 0.5 * jnp.mean((features @ x - targets) ** 2)


def classification(rows=120, columns=12, spread=30.0, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns))
    labels = np.sign(features @ rng.normal(size=columns) + 2 * rng.normal(size=rows))
    return features * np.geomspace(1, spread, columns), labels


def regression(rows=60, columns=12, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    truth = rng.normal(size=columns) * (rng.uniform(size=columns) < 0.6)
    return features, features @ truth + 0.3 * rng.normal(size=rows)


def flat(tree):
    with jax.numpy_dtype_promotion("standard"):
        return np.asarray(ravel_pytree(tree)[0])


@contextlib.contextmanager
def compilations():
    """Yield a list of the programs that XLA compiles in the block."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)
