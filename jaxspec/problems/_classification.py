"""Classifiers: logistic regression and a network with one hidden layer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.problems import _checks
from jaxspec.problems._arrays import Matrix, matmul, row_norms, squared_norm
from jaxspec.problems._problem import Problem


def logistic_regression(features: Any, labels: Any, *, l2: Any = None) -> Problem:
    """Return f(x) = meanᵢ ln(1 + exp(−yᵢ⟨aᵢ, x⟩)) + (l2/2)‖x‖², started at zero.

    There is no intercept. f is convex, with L = meanᵢ‖aᵢ‖³ / (6√3), M = maxᵢ‖aᵢ‖ and μ = l2.

    Args:
        features: The rows aᵢ: a dense array, a BCOO or BCSR matrix, or a SciPy sparse matrix.
        labels: One label a row, of two classes in any coding: numbers, booleans or strings. The
            class that sorts last gets y = +1, and the other y = −1. Traced labels cannot raise an
            error, so with any other number of classes they make f NaN.
        l2: The penalty's weight, at least 0. The default, 1/rows, is scikit-learn's C = 1.

    Returns:
        The problem, with `args = (features, y, l2)`. Sparse features stay sparse, as BCOO.
    """
    features = _checks.dense_or_sparse("features", features)
    return _build_logistic(features, _signs(labels, features.shape[0], features.dtype), l2)


def random_logistic_regression(
    key: jax.Array, *, rows: int, columns: int, condition: Any = 100.0, l2: Any = None
) -> Problem:
    """Return a `logistic_regression` with Gaussian features and labels drawn from the model.

    Args:
        key: A PRNG key.
        rows: The number of samples.
        columns: The number of features.
        condition: The variances of the features fall geometrically from this to 1.
        l2: The penalty's weight. The default is 1/rows.

    Returns:
        The problem, in JAX's default float type.
    """
    features, labels = _random_samples(key, rows, columns, 2, condition)
    return _build_logistic(features, 2 * labels.astype(features.dtype) - 1, l2)


def two_layer_network(
    features: Any,
    labels: Any,
    key: jax.Array,
    *,
    hidden: int = 16,
    classes: int | None = None,
    l2: Any = None,
    scale: Any = 0.05,
) -> Problem:
    """Return the mean cross-entropy of the logits tanh(AW₁ + b₁)W₂ + b₂, plus (l2/2)‖params‖².

    It is convex in the last layer, so the grade is that layer's size, (hidden + 1) · classes.

    Args:
        features: A, one sample a row, dense or sparse as in `logistic_regression`.
        labels: One label a row, in any coding. The logits follow the sorted classes.
        key: A PRNG key for the start.
        hidden: The width of the hidden layer.
        classes: The number of classes, required if labels are traced. If it is given, labels must
            be integers from 0 to `classes - 1`; traced ones outside that range make f NaN.
        l2: The penalty's weight, at least 0. The default is 1/rows.
        scale: The standard deviation of the start's entries.

    Returns:
        The problem, with params `((W₁, b₁), (W₂, b₂))` and `args = (A, one-hot labels, l2)`.
    """
    features = _checks.dense_or_sparse("features", features)
    rows, columns = features.shape
    targets = _one_hot(labels, rows, classes, features.dtype)
    hidden = _checks.count("hidden", hidden)
    scale = _checks.array("scale", scale, (), features.dtype, at_least=0)
    first_key, last_key = jax.random.split(key)
    first = scale * jax.random.normal(first_key, (columns + 1, hidden), features.dtype)
    last = scale * jax.random.normal(last_key, (hidden + 1, targets.shape[1]), features.dtype)
    return Problem(
        fun=_two_layer_network,
        x0=((first[:-1], first[-1]), (last[:-1], last[-1])),
        args=(features, targets, _penalty(l2, features)),
        grade=last.size,
    )


def random_two_layer_network(
    key: jax.Array, *, rows: int, columns: int, classes: int, hidden: int = 16, l2: Any = None
) -> Problem:
    """Return a `two_layer_network` with N(0, 1) features and labels from a linear softmax model.

    Args:
        key: A PRNG key.
        rows: The number of samples.
        columns: The number of features.
        classes: The number of classes.
        hidden: The width of the hidden layer.
        l2: The penalty's weight. The default is 1/rows.

    Returns:
        The problem, in JAX's default float type.
    """
    data_key, start_key = jax.random.split(key)
    classes = _checks.count("classes", classes, minimum=2)
    features, labels = _random_samples(data_key, rows, columns, classes, 1.0)
    return two_layer_network(features, labels, start_key, hidden=hidden, classes=classes, l2=l2)


def _random_samples(
    key: jax.Array, rows: int, columns: int, classes: int, condition: Any
) -> tuple[jax.Array, jax.Array]:
    rows, columns = _checks.count("rows", rows), _checks.count("columns", columns)
    condition = _checks.array("condition", condition, (), jnp.result_type(float), at_least=1)
    normal_key, label_key = jax.random.split(key)
    white, weights = jnp.split(jax.random.normal(normal_key, (rows + classes, columns)), [rows])
    labels = jax.random.categorical(label_key, matmul(white, weights.T) * (2 / columns**0.5))
    return white * condition ** jnp.linspace(0.5, 0, columns), labels


def _penalty(l2: Any, features: Matrix) -> jax.Array:
    weight = 1 / features.shape[0] if l2 is None else l2
    return _checks.array("l2", weight, (), features.dtype, at_least=0)


def _build_logistic(features: Matrix, signs: jax.Array, l2: Any) -> Problem:
    l2 = _penalty(l2, features)
    norms = row_norms(features)
    # The loss ℓ of a margin has |ℓ‴| ≤ 1 / (6√3) and |ℓ‴| ≤ ℓ″.
    return Problem(
        fun=_logistic_regression,
        x0=jnp.zeros(features.shape[1], features.dtype),
        args=(features, signs, l2),
        grade=features.shape[1],
        hessian_lipschitz=jnp.mean(norms**3) / (6 * 3**0.5),
        quasi_self_concordance=norms.max(),
        strong_convexity=l2,
    )


def _logistic_regression(
    x: jax.Array, features: Matrix, signs: jax.Array, l2: jax.Array
) -> jax.Array:
    # softplus has its own derivative rule. A form built on max and abs has no curvature at zero,
    # which is every margin at the start.
    return jnp.mean(jax.nn.softplus(-signs * matmul(features, x))) + l2 / 2 * squared_norm(x)


def _two_layer_network(
    params: Any, features: Matrix, targets: jax.Array, l2: jax.Array
) -> jax.Array:
    (first_weights, first_bias), (last_weights, last_bias) = params
    logits = matmul(jnp.tanh(matmul(features, first_weights) + first_bias), last_weights)
    losses = -jnp.sum(targets * jax.nn.log_softmax(logits + last_bias), axis=1)
    return jnp.mean(losses) + l2 / 2 * squared_norm(params)


def _signs(labels: Any, rows: int, dtype: Any) -> jax.Array:
    """Return +1 for the class that sorts last and −1 for the other."""
    known = _checks.concrete("labels", labels)
    if known is None:
        labels = _one_per_row(jnp.asarray(labels), rows)
        first, last = labels == labels.min(), labels == labels.max()
        # Traced values cannot raise, and NaN keeps a solver from reporting success.
        valid = jnp.all((first != last) & jnp.isfinite(labels))
        return jnp.where(valid, 2 * last.astype(dtype) - 1, jnp.nan)
    names, indices = _encode(known, rows)
    if len(names) != 2:
        raise ValueError(
            f"labels must hold exactly two classes, got {len(names)}: "
            f"{np.array2string(names, threshold=6)}."
        )
    return jnp.asarray(2 * indices - 1, dtype)


def _one_hot(labels: Any, rows: int, classes: int | None, dtype: Any) -> jax.Array:
    """Return a row of indicators for each label. With `classes`, labels are the column indices."""
    known = _checks.concrete("labels", labels)
    if classes is None:
        if known is None:
            raise ValueError("classes must be given when labels are traced.")
        names, indices = _encode(known, rows)
        if len(names) < 2:
            raise ValueError(f"labels must hold at least two classes, got only {names}.")
        return jax.nn.one_hot(indices, len(names), dtype=dtype)
    classes = _checks.count("classes", classes, minimum=2)
    if known is not None and not set(_encode(known, rows)[0].tolist()) <= set(range(classes)):
        raise ValueError(f"labels must be integers from 0 to {classes - 1} when classes is given.")
    values = _checks.array("labels", labels, (rows,), dtype)
    matches = values[:, None] == jnp.arange(classes, dtype=dtype)
    return jnp.where(matches.any(axis=1, keepdims=True), matches.astype(dtype), jnp.nan)


def _one_per_row(labels: Any, rows: int) -> Any:
    if labels.shape != (rows,):
        raise ValueError(
            f"labels must have shape ({rows},), one for each row of features, got {labels.shape}."
        )
    return labels


def _encode(labels: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        names, indices = np.unique(_one_per_row(labels, rows), return_inverse=True)
    except TypeError as error:
        raise ValueError(f"labels must be of one type, with none missing: {error}") from None
    if any(isinstance(name, float) and not np.isfinite(name) for name in names.tolist()):
        raise ValueError("labels must be finite, but hold NaN or infinity.")
    return names, indices
