"""Class labels in any coding, turned into numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.problems import _checks


def signs(labels: Any, rows: int, dtype: Any) -> jax.Array:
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


def one_hot(labels: Any, rows: int, classes: int | None, dtype: Any) -> jax.Array:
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
