"""Convex sums of exponentials: the soft maximum, matrix scaling and matrix balancing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.problems import _checks
from jaxspec.problems._arrays import Matrix, matmul, row_norms, squared_norm
from jaxspec.problems._problem import Problem


def soft_maximum(matrix: Any, offsets: Any, *, smoothing: Any = 1.0, l2: Any = 0.0) -> Problem:
    """Return f(x) = s ln Σᵢ exp((⟨aᵢ, x⟩ − bᵢ)/s) + (l2/2)‖x‖², started at zero.

    f is convex. With R = maxᵢ‖aᵢ‖, M = 2R/s, L = (2R)³ / (6√3 s²) and μ = l2. With l2 = 0 it is
    bounded below only if the convex hull of the aᵢ contains zero.

    Args:
        matrix: The rows aᵢ, dense or sparse as in `logistic_regression`.
        offsets: b, one entry a row.
        smoothing: s > 0. The first term exceeds the true maximum by at most s ln(rows).
        l2: The penalty's weight, at least 0.

    Returns:
        The problem, with `args = (matrix, b, s, l2)`.
    """
    matrix = _checks.dense_or_sparse("matrix", matrix)
    offsets = _checks.array("offsets", offsets, matrix.shape[:1], matrix.dtype)
    smoothing = _checks.array("smoothing", smoothing, (), matrix.dtype, above=0)
    l2 = _checks.array("l2", l2, (), matrix.dtype, at_least=0)
    # s²∇³f[u, u, u] is the third central moment of ⟨aᵢ, u⟩, which lies in an interval this wide.
    width = 2 * row_norms(matrix).max()
    return Problem(
        fun=_soft_maximum,
        x0=jnp.zeros(matrix.shape[1], matrix.dtype),
        args=(matrix, offsets, smoothing, l2),
        grade=matrix.shape[1],
        hessian_lipschitz=width**3 / (6 * 3**0.5 * smoothing**2),
        quasi_self_concordance=width / smoothing,
        strong_convexity=l2,
    )


def random_soft_maximum(
    key: jax.Array, *, rows: int, columns: int, smoothing: Any = 1.0, l2: Any = 0.0
) -> Problem:
    """Return a `soft_maximum` with entries uniform on [−1, 1], centred so that it has a minimum.

    Args:
        key: A PRNG key.
        rows: The number of affine pieces, at least 2.
        columns: The number of variables.
        smoothing: s > 0.
        l2: The penalty's weight, at least 0.

    Returns:
        The problem, in JAX's default float type.
    """
    shape = _checks.count("rows", rows, minimum=2), _checks.count("columns", columns) + 1
    entries = jax.random.uniform(key, shape, minval=-1)
    entries -= entries.mean(axis=0)
    return soft_maximum(entries[:, :-1], entries[:, -1], smoothing=smoothing, l2=l2)


def matrix_scaling(matrix: Any, row_sums: Any, column_sums: Any) -> Problem:
    """Return f(x, y) = Σᵢⱼ Aᵢⱼ exp(xᵢ + yⱼ) − ⟨r, x⟩ − ⟨c, y⟩, started at zero.

    At a minimum, diag(eˣ) A diag(eʸ) has row sums r and column sums c. One exists if A is
    positive; with zeros it depends on their pattern. f is convex, with M = √2 and μ = 0.

    Args:
        matrix: A, non-negative, with no row or column of zeros.
        row_sums: r, positive.
        column_sums: c, positive, with the same total as r.

    Returns:
        The problem, with params `(x, y)` and `args = (A, r, c)`.
    """
    given = {"matrix": matrix, "row_sums": row_sums, "column_sums": column_sums}
    matrix = _checks.array("matrix", matrix, (None, None), at_least=0)
    row_sums = _checks.array("row_sums", row_sums, matrix.shape[:1], matrix.dtype, above=0)
    column_sums = _checks.array("column_sums", column_sums, matrix.shape[1:], matrix.dtype, above=0)
    _check_scalable(matrix.dtype, **{name: _checks.concrete(name, given[name]) for name in given})
    start = jnp.zeros_like(row_sums), jnp.zeros_like(column_sums)
    return Problem(
        fun=_matrix_scaling,
        x0=start,
        args=(matrix, row_sums, column_sums),
        grade=sum(matrix.shape),
        quasi_self_concordance=jnp.asarray(2**0.5, matrix.dtype),
        strong_convexity=jnp.zeros((), matrix.dtype),
    )


def random_matrix_scaling(key: jax.Array, *, rows: int, columns: int) -> Problem:
    """Return a `matrix_scaling` of a log-normal A, to row sums 1 and column sums rows/columns.

    Args:
        key: A PRNG key.
        rows: The number of rows of A.
        columns: The number of columns of A.

    Returns:
        The problem, in JAX's default float type.
    """
    rows, columns = _checks.count("rows", rows), _checks.count("columns", columns)
    matrix = jnp.exp(jax.random.normal(key, (rows, columns)))
    return matrix_scaling(matrix, np.ones(rows), np.full(columns, rows / columns))


def matrix_balancing(matrix: Any) -> Problem:
    """Return f(x) = Σᵢⱼ Aᵢⱼ exp(xᵢ − xⱼ), started at zero.

    At a minimum, each row of diag(eˣ) A diag(e⁻ˣ) has the same sum as the matching column. One
    exists if A is irreducible. f is convex, with M = √2 and μ = 0.

    Args:
        matrix: A, square and non-negative.

    Returns:
        The problem, with `args = (A,)`.
    """
    matrix = _checks.square("matrix", matrix, at_least=0)
    return Problem(
        fun=_matrix_balancing,
        x0=jnp.zeros(len(matrix), matrix.dtype),
        args=(matrix,),
        grade=len(matrix),
        quasi_self_concordance=jnp.asarray(2**0.5, matrix.dtype),
        strong_convexity=jnp.zeros((), matrix.dtype),
    )


def random_matrix_balancing(key: jax.Array, *, size: int) -> Problem:
    """Return a `matrix_balancing` of a log-normal A.

    Args:
        key: A PRNG key.
        size: The number of rows and of columns of A.

    Returns:
        The problem, in JAX's default float type.
    """
    size = _checks.count("size", size)
    return matrix_balancing(jnp.exp(jax.random.normal(key, (size, size))))


def _check_scalable(
    dtype: Any,
    matrix: np.ndarray | None,
    row_sums: np.ndarray | None,
    column_sums: np.ndarray | None,
) -> None:
    if matrix is not None and not (matrix.any(axis=0).all() and matrix.any(axis=1).all()):
        raise ValueError("matrix has a row or a column of zeros, which no scaling can change.")
    if row_sums is not None and column_sums is not None:
        totals = row_sums.sum(dtype=float), column_sums.sum(dtype=float)
        if not np.isclose(*totals, rtol=100 * np.finfo(dtype).eps, atol=0):
            raise ValueError(
                f"row_sums and column_sums must have equal totals, got {totals[0]} and {totals[1]}."
            )


def _soft_maximum(
    x: jax.Array, matrix: Matrix, offsets: jax.Array, smoothing: jax.Array, l2: jax.Array
) -> jax.Array:
    pieces = matmul(matrix, x) - offsets
    return smoothing * jax.nn.logsumexp(pieces / smoothing) + l2 / 2 * squared_norm(x)


def _scaled_total(matrix: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    # A zero entry must stay zero even where its exponential would overflow.
    return jnp.sum(matrix * jnp.exp(jnp.where(matrix > 0, x[:, None] + y, 0)))


def _matrix_scaling(
    params: tuple[jax.Array, jax.Array],
    matrix: jax.Array,
    row_sums: jax.Array,
    column_sums: jax.Array,
) -> jax.Array:
    x, y = params
    return _scaled_total(matrix, x, y) - jnp.sum(row_sums * x) - jnp.sum(column_sums * y)


def _matrix_balancing(x: jax.Array, matrix: jax.Array) -> jax.Array:
    return _scaled_total(matrix, x, -x)
