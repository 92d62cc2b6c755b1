"""Products of unknown factors fitted to a target. Each is convex in any one factor."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec.problems import _checks
from jaxspec.problems._arrays import matmul, orthonormal, squared_norm
from jaxspec.problems._problem import Problem


def diagonal_network(target: Any, key: jax.Array) -> Problem:
    """Return f(x, y) = ½‖x ∘ y − c‖², of grade n in 2n variables.

    Args:
        target: c, of shape (n,).
        key: A PRNG key for the start, whose entries are N(0, 1). Zero is a stationary point.

    Returns:
        The problem, with params `(x, y)` and `args = (c,)`.
    """
    target = _checks.array("target", target, (None,))
    x, y = jax.random.normal(key, (2, len(target)), target.dtype)
    return Problem(fun=_diagonal_network, x0=(x, y), args=(target,), grade=len(target))


def random_diagonal_network(key: jax.Array, *, size: int) -> Problem:
    """Return a `diagonal_network` with c ~ N(0, I).

    Args:
        key: A PRNG key.
        size: The length n of c.

    Returns:
        The problem, in JAX's default float type.
    """
    target_key, start_key = jax.random.split(key)
    target = jax.random.normal(target_key, (_checks.count("size", size),))
    return diagonal_network(target, start_key)


def diagonal_network_eigenvalues(params: tuple[Any, Any], target: Any) -> jax.Array:
    """Return the spectrum of the Hessian of a `diagonal_network`, in closed form.

    Each coordinate gives the pair ½[x² + y² ± √((x² − y²)² + 4(2xy − c)²)].

    Args:
        params: The point `(x, y)`.
        target: c, of shape (n,).

    Returns:
        The 2n eigenvalues, descending.
    """
    target = _checks.array("target", target, (None,))
    x, y = _checks.array("params", params, (2, len(target)), target.dtype)
    middle = (x**2 + y**2) / 2
    spread = jnp.hypot((x**2 - y**2) / 2, 2 * x * y - target)
    return jnp.sort(jnp.concatenate([middle + spread, middle - spread]), descending=True)


def matrix_factorization(target: Any, rank: int, key: jax.Array) -> Problem:
    """Return f(X, Y) = ½‖XY − C‖², of grade max(rows, columns) · rank.

    Args:
        target: C, of shape (rows, columns).
        rank: The number of columns of X and of rows of Y.
        key: A PRNG key for the start. A factor's entries are N(0, 1/side), for its longer side.

    Returns:
        The problem, with params `(X, Y)` and `args = (C,)`.
    """
    return deep_matrix_factorization(target, [_checks.count("rank", rank)], key)


def random_matrix_factorization(
    key: jax.Array, *, rows: int, columns: int, rank: int, condition: Any = 100.0
) -> Problem:
    """Return a `matrix_factorization` whose minimum is zero.

    Args:
        key: A PRNG key.
        rows: The number of rows of C.
        columns: The number of columns of C.
        rank: The rank of C and of the factors.
        condition: The singular values of C fall geometrically from this to 1. Its singular vectors
            are uniformly random.

    Returns:
        The problem, in JAX's default float type.
    """
    return random_deep_matrix_factorization(
        key, rows=rows, columns=columns, rank=rank, depth=2, condition=condition
    )


def deep_matrix_factorization(target: Any, ranks: Sequence[int], key: jax.Array) -> Problem:
    """Return f(X₁, …, X_d) = ½‖X₁ ⋯ X_d − C‖², whose grade is the size of the largest factor.

    Args:
        target: C, of shape (rows, columns).
        ranks: The d − 1 inner dimensions, from left to right.
        key: A PRNG key for the start. A factor's entries are N(0, 1/side), for its longer side.

    Returns:
        The problem, with the tuple of factors as params and `args = (C,)`.
    """
    target = _checks.array("target", target, (None, None))
    if not hasattr(ranks, "__len__") or len(ranks) == 0:
        raise ValueError(f"ranks must be a non-empty sequence of integers, got {ranks!r}.")
    inner = [_checks.count(f"ranks[{index}]", rank) for index, rank in enumerate(ranks)]
    shapes = list(itertools.pairwise([target.shape[0], *inner, target.shape[1]]))
    factors = tuple(
        jax.random.normal(factor_key, shape, target.dtype) / max(shape) ** 0.5
        for factor_key, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    )
    grade = max(factor.size for factor in factors)
    return Problem(fun=_matrix_factorization, x0=factors, args=(target,), grade=grade)


def random_deep_matrix_factorization(
    key: jax.Array, *, rows: int, columns: int, rank: int, depth: int = 3, condition: Any = 100.0
) -> Problem:
    """Return a `deep_matrix_factorization` of the C of `random_matrix_factorization`.

    Args:
        key: A PRNG key.
        rows: The number of rows of C.
        columns: The number of columns of C.
        rank: The rank of C, and every inner dimension.
        depth: The number of factors d, at least 2.
        condition: The singular values of C fall geometrically from this to 1.

    Returns:
        The problem, in JAX's default float type.
    """
    rows, columns = _checks.count("rows", rows), _checks.count("columns", columns)
    rank = _checks.count("rank", rank, maximum=min(rows, columns))
    depth = _checks.count("depth", depth, minimum=2)
    condition = _checks.array("condition", condition, (), jnp.result_type(float), at_least=1)
    left_key, right_key, start_key = jax.random.split(key, 3)
    left, right = orthonormal(left_key, rows, rank), orthonormal(right_key, columns, rank)
    target = matmul(left * condition ** jnp.linspace(1, 0, rank), right.T)
    return deep_matrix_factorization(target, [rank] * (depth - 1), start_key)


def _diagonal_network(params: tuple[jax.Array, jax.Array], target: jax.Array) -> jax.Array:
    x, y = params
    return squared_norm(x * y - target) / 2


def _matrix_factorization(factors: tuple[jax.Array, ...], target: jax.Array) -> jax.Array:
    return squared_norm(functools.reduce(matmul, factors) - target) / 2
