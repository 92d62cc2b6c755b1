"""Plots of convergence, spectra and fits. They need matplotlib, which is imported on first use."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxspec import _checks
from jaxspec._api.curve_fit import Fit, curve_and_margin
from jaxspec._api.fit_arrays import as_array
from jaxspec._problem.objective import check_args
from jaxspec._solve.result import Result
from jaxspec._spectrum.density import SpectralDensity, default_width
from jaxspec._spectrum.eigenpairs import Eigenpairs

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from matplotlib.axes import Axes

__all__ = ["convergence", "density", "fit", "spectrum"]

_AGAINST = {"steps": "steps", "oracle_calls": "gradients + Hessian-vector products"}
_METRICS = {"grad_norm": "gradient norm", "value": "objective", "damping": "damping α"}
_CURVE_POINTS = 1000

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


def fit(
    result: Fit,
    model: Callable[..., Any],
    x: ArrayLike,
    y: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    args: tuple[Any, ...] = (),
    level: float = 0.95,
    points: ArrayLike | None = None,
    axes: tuple[Axes, Axes] | None = None,
) -> tuple[Axes, Axes]:
    """Draw the data and the fitted curve with its confidence band, and the residuals below.

    The band holds the true curve at any one x with the probability `level`, if the model is nearly
    linear across the params' errors. It treats a parameter at a bound as fixed.

    Args:
        result: What `curve_fit` returned, or one lane of a batch.
        model: The model that was fitted.
        x: Its input, with one number for each row of `y`.
        y: The data. Each column, and each part of a complex one, gets a colour.
        sigma: As in `curve_fit`, to draw error bars.
        args: Further arguments of the model.
        level: The band's confidence level.
        points: Where to draw the curve. None takes an even grid over the range of `x`. Give `x`
            itself if the model works only there.
        axes: The axes for the curve and for the residuals. None makes a new figure.

    Returns:
        Those two axes.
    """
    if not isinstance(result, Fit):
        raise TypeError(f"`result` must come from curve_fit, got {type(result)}.")
    if np.ndim(result.status):
        raise ValueError(
            "`result` is a batch. Take lane i by jax.tree.map(lambda a: a[i], result)."
        )
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, got {level}.")
    x, y = (np.asanyarray(as_array(*pair)) for pair in (("x", x), ("y", y)))
    if x.ndim != 1 or y.shape[:1] != x.shape or y.shape != result.residuals.shape:
        raise ValueError(
            f"`x` must have one number for each row of the `y` that was fitted, of shape "
            f"{result.residuals.shape}. They have shapes {x.shape} and {y.shape}."
        )
    if points is None:
        dtype = x.dtype if x.dtype.kind == "f" else float
        points = np.linspace(
            np.nanmin(x), np.nanmax(x), max(_CURVE_POINTS, 2 * len(x)), dtype=dtype
        )
    points, bars = np.asarray(points), None if sigma is None else np.asarray(sigma)
    if bars is not None and bars.shape != y.shape and bars.shape == (y.size, y.size):
        bars = np.sqrt(np.diag(bars)).reshape(y.shape)
    shape, order = points.shape + y.shape[1:], np.argsort(points)
    curve, margin = curve_and_margin(result, model, points, check_args(args), shape, level)

    if axes is None:
        axes = _pyplot().subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    top, bottom = axes
    is_complex = np.iscomplexobj(result.residuals)

    def columns(array: Any) -> np.ndarray:
        table = np.reshape(array, (len(array), -1)).T
        return np.ma.concatenate([table.real, table.imag]) if is_complex else table

    curves, margins = columns(curve[order]), columns(margin[order])
    misfits = columns(np.ma.array(-np.asarray(result.residuals), mask=np.ma.masked_invalid(y).mask))
    lengths = None if bars is None else np.broadcast_to(bars, y.shape).reshape(len(y), -1).T
    for index, seen in enumerate(columns(y)):
        middle, half = curves[index], margins[index]
        color = top.plot(points[order], middle, zorder=3)[0].get_color()
        top.fill_between(points[order], middle - half, middle + half, color=color, alpha=0.3, lw=0)
        dots: dict[str, Any] = {"fmt": ".", "ms": 4, "color": color if len(curves) > 1 else "0.3"}
        yerr = None if lengths is None else lengths[index % len(lengths)]
        top.errorbar(x, seen, yerr, elinewidth=0.6, **dots)
        bottom.errorbar(x, misfits[index], **dots)
    bottom.axhline(0, color="0.6", linewidth=0.8)
    top.set_ylabel("y")
    bottom.set(xlabel="x", ylabel="y − curve" if sigma is None else "(y − curve) / σ")
    return top, bottom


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


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("jaxspec.plot needs matplotlib: pip install matplotlib") from error
    return plt


def _draw(ax: Axes | None, curves: _Curves, **style: Any) -> Axes:
    if ax is None:
        ax = _pyplot().subplots(layout="constrained")[1]
    for label, lanes in curves.items():
        look = {**style, "label": label, "alpha": max(0.15, max(len(lanes), 1) ** -0.3)}
        for x, y in lanes:
            # A solve that took no step is a single point, which a line would not show.
            (line,) = ax.plot(x, y, **(look | {"marker": "o"} if len(x) == 1 else look))
            look.update(label=None, color=line.get_color())
    if None not in curves:
        ax.legend()
    return ax
