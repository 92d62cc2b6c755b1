"""Quadratics, plain and regularised by a power of the norm."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.problems import _checks
from jaxspec.problems._arrays import least_eigenvalue, matmul, orthonormal, squared_norm
from jaxspec.problems._problem import Problem


def quadratic(matrix: Any, vector: Any, *, grade: int | None = None) -> Problem:
    """Return f(x) = ½⟨Ax, x⟩ − ⟨b, x⟩, started at zero.

    The grade is the number of non-negative eigenvalues of A, up to rounding. L = 0. If A ⪰ 0,
    M = 0 and μ is its least eigenvalue; otherwise f has no minimum.

    Args:
        matrix: A, of shape (n, n). Only its symmetric part matters.
        vector: b, of shape (n,).
        grade: A grade that you know to hold. Required if A is traced, and checked if it is not.

    Returns:
        The problem, with `args = (A, b)` and A made symmetric.
    """
    known = _checks.concrete("matrix", matrix)
    matrix = _checks.square("matrix", matrix)
    vector = _checks.array("vector", vector, matrix.shape[:1], matrix.dtype)
    matrix = (matrix + matrix.T) / 2
    if known is None:
        if grade is None:
            raise ValueError("grade is static, so it must be given when matrix is traced.")
        limit, least = len(matrix), least_eigenvalue(matrix)
    else:
        known = known.astype(matrix.dtype)
        eigenvalues = np.linalg.eigvalsh((known + known.T) / 2)
        rounding = np.sqrt(len(known)) * np.finfo(known.dtype).eps * np.abs(eigenvalues).max()
        limit, least = int(np.sum(eigenvalues >= -rounding)), jnp.asarray(eigenvalues[0])
    grade = limit if grade is None else _checks.count("grade", grade, minimum=0, maximum=limit)
    return _build(matrix, vector, grade, least)


def random_quadratic(key: jax.Array, *, eigenvalues: Any) -> Problem:
    """Return a `quadratic` with a given spectrum, uniformly random eigenvectors and b ~ N(0, I).

    Args:
        key: A PRNG key.
        eigenvalues: The spectrum of A. It fixes the grade, so it cannot be traced: inside `jit`,
            use a list or a NumPy array.

    Returns:
        The problem, in JAX's default float type.
    """
    known = _checks.concrete("eigenvalues", eigenvalues)
    if known is None:
        raise ValueError("eigenvalues fix the static grade: pass a list or a NumPy array.")
    values = _checks.array("eigenvalues", known, (None,), jnp.result_type(float))
    basis_key, vector_key = jax.random.split(key)
    basis = orthonormal(basis_key, len(values), len(values))
    matrix = matmul(basis * values, basis.T)
    vector = jax.random.normal(vector_key, values.shape)
    return _build((matrix + matrix.T) / 2, vector, int(np.sum(known >= 0)), values.min())


def regularized_quadratic(
    matrix: Any, vector: Any, *, strength: Any = 1.0, power: float = 3.0, grade: int | None = None
) -> Problem:
    """Return f(x) = ½⟨Ax, x⟩ − ⟨b, x⟩ + (σ/p)‖x‖ᵖ, started at zero.

    It has the grade and the μ of the `quadratic`, and always has a minimum. L = 2σ when p = 3.

    Args:
        matrix: A, of shape (n, n). Only its symmetric part matters.
        vector: b, of shape (n,).
        strength: σ > 0.
        power: p > 2. L is left as None if it is traced.
        grade: As in `quadratic`.

    Returns:
        The problem, with `args = (A, b, σ, p)`.
    """
    return _regularize(quadratic(matrix, vector, grade=grade), strength, power)


def random_regularized_quadratic(
    key: jax.Array, *, eigenvalues: Any, strength: Any = 1.0, power: float = 3.0
) -> Problem:
    """Return a `regularized_quadratic` with the A and b of `random_quadratic`.

    Args:
        key: A PRNG key.
        eigenvalues: The spectrum of A, not traced.
        strength: σ > 0.
        power: p > 2.

    Returns:
        The problem, in JAX's default float type.
    """
    return _regularize(random_quadratic(key, eigenvalues=eigenvalues), strength, power)


def _build(matrix: jax.Array, vector: jax.Array, grade: int, least: jax.Array) -> Problem:
    convex = grade == len(vector)
    zero = jnp.zeros((), vector.dtype)
    return Problem(
        fun=_quadratic,
        x0=jnp.zeros_like(vector),
        args=(matrix, vector),
        grade=grade,
        hessian_lipschitz=zero,
        quasi_self_concordance=zero if convex else None,
        strong_convexity=jnp.maximum(least, 0) if convex else None,
    )


def _regularize(plain: Problem, strength: Any, power: float) -> Problem:
    strength = _checks.array("strength", strength, (), plain.x0.dtype, above=0)
    exponent = _checks.array("power", power, (), plain.x0.dtype, above=2)
    return Problem(
        fun=_regularized_quadratic,
        x0=plain.x0,
        args=(*plain.args, strength, exponent),
        grade=plain.grade,
        hessian_lipschitz=2 * strength if _checks.concrete("power", power) == 3 else None,
        strong_convexity=plain.strong_convexity,
    )


def _quadratic(x: jax.Array, matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(x * (matmul(matrix, x) / 2 - vector))


def _regularized_quadratic(
    x: jax.Array, matrix: jax.Array, vector: jax.Array, strength: jax.Array, power: jax.Array
) -> jax.Array:
    squared = squared_norm(x)
    # The term's Hessian is zero at the origin, where the chain rule would give 0 · ∞.
    origin = squared == 0
    term = jnp.where(origin, 0, jnp.where(origin, 1, squared) ** (power / 2))
    return _quadratic(x, matrix, vector) + strength / power * term
