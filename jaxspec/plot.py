"""Plots of convergence and of spectra. They need matplotlib, which is imported on first use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxspec import _checks
from jaxspec._driver.result import Result
from jaxspec._spectrum.density import SpectralDensity, default_width
from jaxspec._spectrum.eigenpairs import Eigenpairs

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from matplotlib.axes import Axes

__all__ = ["convergence", "density", "spectrum"]

_AGAINST = {"steps": "steps", "oracle_calls": "gradients + Hessian-vector products"}
_METRICS = {"grad_norm": "gradient norm", "value": "objective", "damping": "damping α"}

_Curve = tuple[np.ndarray, np.ndarray]
_Curves = dict[str | None, list[_Curve]]


def convergence(
    results: Result | Mapping[Any, Result],
    *,
    against: Literal["steps", "oracle_calls"] = "steps",
    metric: Literal["grad_norm", "value", "damping"] = "grad_norm",
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the course of solves that ran with `history=True`.

    Args:
        results: A result, or a dict from labels to results. The lanes of a batched result are
            drawn in one colour.
        against: The horizontal axis. An oracle call is a gradient or a Hessian-vector product.
        metric: The field of the history to draw. The axis is logarithmic unless one is negative.
        optimum: With `metric="value"`, the least value f*, to draw f − f*.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    _check_choice("against", against, _AGAINST)
    _check_choice("metric", metric, _METRICS)
    if optimum is not None and metric != "value":
        raise ValueError('`optimum` is subtracted from the objective, so it needs metric="value".')
    curves: _Curves = {}
    for label, result in _labelled("results", results).items():
        if not isinstance(result, Result):
            raise TypeError(f"`results` must come from minimize or solve, got {type(result)}.")
        if (history := result.history) is None:
            raise ValueError("`results` has no history. Solve with history=True.")
        heights = _rows(getattr(history, metric)) - float(optimum or 0)
        calls = _rows(history.num_grads) + _rows(history.num_hvps)
        curves[label] = [
            (np.arange(end) if against == "steps" else cost[:end], height[:end])
            for cost, height, end in zip(
                calls, heights, np.ravel(result.num_steps) + 1, strict=True
            )
        ]
    ax, drawn = _draw(ax, curves), _heights(curves)
    if np.any(drawn > 0) and (optimum is not None or np.all(drawn >= 0)):
        ax.set_yscale("log")
    ax.set_xlabel(_AGAINST[against])
    ax.set_ylabel(_METRICS[metric] if optimum is None else "objective − optimum")
    _whole_ticks(ax)
    return ax


def spectrum(
    values: ArrayLike | Eigenpairs | Mapping[Any, ArrayLike | Eigenpairs],
    *,
    log: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw eigenvalues in descending order against their index, from 1.

    Args:
        values: What `hessian_spectrum` or `top_eigenpairs` returned, or a dict from labels to
            those. The lanes of a batch are drawn in one colour.
        log: Whether the vertical axis is logarithmic. With zero or negative eigenvalues it is so
            on both sides, and linear near zero.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    curves: _Curves = {}
    for label, item in _labelled("values", values).items():
        array = np.asarray(item.values if isinstance(item, Eigenpairs) else item)
        if array.ndim == 0 or array.dtype.kind not in "iufV":
            raise TypeError(f"`values` must be real eigenvalues or Eigenpairs, got {type(item)}.")
        curves[label] = [(np.arange(len(row)) + 1, -np.sort(-row)) for row in _rows(array)]
    ax, drawn = _draw(ax, curves, marker=".", linewidth=0.7), _heights(curves)
    if log and np.any(drawn):
        sizes = np.abs(drawn)
        # Rounding error around zero would otherwise take up most of the axis.
        if np.all(drawn > 1e-14 * sizes.max()):
            ax.set_yscale("log")
        else:
            least = sizes[sizes > 1e-6 * sizes.max()].min()
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
            ax.autoscale(axis="y")
            ax.grid(axis="y", alpha=0.3)
    ax.set(xlabel="index", ylabel="eigenvalue")
    _whole_ticks(ax)
    return ax


def density(
    densities: SpectralDensity | Mapping[Any, SpectralDensity],
    *,
    width: float | None = None,
    log: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw smoothed densities of eigenvalues.

    Args:
        densities: What `spectral_density` returned, or a dict from labels to those. The lanes of
            a batch are drawn in one colour.
        width: The smoothing, as in `SpectralDensity.evaluate`.
        log: Whether the vertical axis is logarithmic, which shows lone outliers.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    if width is not None:
        width = _checks.nonnegative("width", width, strict=True)
    curves: _Curves = {}
    for label, item in _labelled("densities", densities).items():
        if not isinstance(item, SpectralDensity):
            raise TypeError(f"`densities` must come from spectral_density, got {type(item)}.")
        shape = (-1, *item.nodes.shape[-2:])
        curves[label] = [
            _smoothed(SpectralDensity(nodes=nodes, weights=weights, num_hvps=item.num_hvps), width)
            for nodes, weights in zip(
                item.nodes.reshape(shape), item.weights.reshape(shape), strict=True
            )
        ]
    ax, drawn = _draw(ax, curves), _heights(curves)
    if log and np.any(drawn):
        ax.set_yscale("log")
        # Between the nodes the Gaussians' tails fall without end. Every peak stays in view.
        peaks = drawn[1:-1][(drawn[1:-1] > drawn[:-2]) & (drawn[1:-1] >= drawn[2:])]
        lowest = peaks[peaks > 1e-10 * drawn.max()].min(initial=drawn.max())
        ax.set_ylim(0.01 * lowest, 3 * drawn.max())
    ax.set(xlabel="eigenvalue", ylabel="density")
    return ax


def _smoothed(estimate: SpectralDensity, width: float | None) -> _Curve:
    if not np.all(np.isfinite(estimate.nodes)):
        return np.empty(0), np.empty(0)
    width = float(width or default_width(estimate.nodes.ravel())[0])
    low, high = float(estimate.nodes.min()) - 5 * width, float(estimate.nodes.max()) + 5 * width
    points = np.linspace(low, high, int(np.clip(5 * (high - low) / width, 500, 20_000)))
    return points, np.asarray(estimate.evaluate(points, width=width))


def _check_choice(name: str, value: Any, choices: Mapping[str, str]) -> None:
    if value not in list(choices):
        raise ValueError(f"`{name}` must be one of {list(choices)}, got {value!r}.")


def _labelled(name: str, items: Any) -> dict[str | None, Any]:
    if not isinstance(items, Mapping):
        return {None: items}
    if not items:
        raise ValueError(f"`{name}` is empty.")
    return {str(label): item for label, item in items.items()}


def _rows(array: Any) -> np.ndarray:
    """Return one row for each lane."""
    array = np.asarray(array, float)
    return array.reshape(int(np.prod(array.shape[:-1])), array.shape[-1])


def _heights(curves: _Curves) -> np.ndarray:
    heights = np.concatenate([[], *(y for lanes in curves.values() for _, y in lanes)])
    return heights[np.isfinite(heights)]


def _whole_ticks(ax: Axes) -> None:
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)


def _new_axes() -> Axes:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("jaxspec.plot needs matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def _draw(ax: Axes | None, curves: _Curves, **style: Any) -> Axes:
    ax = _new_axes() if ax is None else ax
    for label, lanes in curves.items():
        look = {**style, "label": label, "alpha": max(0.15, max(len(lanes), 1) ** -0.3)}
        for x, y in lanes:
            # A solve that took no step is a single point, which a line would not show.
            (line,) = ax.plot(x, y, **(look | {"marker": "o"} if len(x) == 1 else look))
            look.update(label=None, color=line.get_color())
    if None not in curves:
        ax.legend()
    return ax
