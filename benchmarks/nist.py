"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi

from benchmarks import data
from benchmarks.data import Folder

Model = Callable[[Any, Any], jax.Array]


def _saturation(b: Any, x: Any) -> jax.Array:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: Any, x: Any) -> jax.Array:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b: Any, x: Any) -> jax.Array:
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(
        c * jnp.cos(2 * pi * x / p) + s * jnp.sin(2 * pi * x / p) for p, c, s in cycles
    )


def _gauss(b: Any, x: Any) -> jax.Array:
    peaks = (height * exp(-((x - at) ** 2) / width**2) for height, at, width in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _lanczos(b: Any, x: Any) -> jax.Array:
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def _rational(b: Any, x: Any) -> jax.Array:
    degree = len(b) // 2
    above = sum(b[k] * x**k for k in range(degree + 1))
    return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    """A model, its data, NIST's two starts (rows), and the certified params and deviations."""

    model: Model
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def residuals(self, params: Any, x: Any, y: Any) -> jax.Array:
        return self.model(params, x) - y

    def sum_of_squares(self, params: Any, x: Any, y: Any) -> jax.Array:
        return jnp.sum(self.residuals(params, x, y) ** 2)

    def digits(self, params: Any) -> float:
        return digits(params, self.certified)


def digits(values: Any, certified: np.ndarray) -> float:
    """Return the correct digits of the worst value, of the 11 that are certified."""
    error = np.max(np.abs(np.asarray(values, float) / certified - 1))
    return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0


def read(name: str, folder: Folder) -> Regression:
    """Read ``<folder>/nist/<name>.dat``."""
    text = data.path(folder, f"nist/{name}.dat").read_text("ascii")
    params = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)", text, re.M))
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    # Nelson's model is the only one for log y, and the only one with two predictors.
    x, y = (np.array(x), np.log(y)) if name == "Nelson" else (x[0], y)
    return Regression(MODELS[name], x, y, params[:, :2].T, *params[:, 2:].T)


REGRESSIONS = {name: partial(read, name) for name in MODELS}
