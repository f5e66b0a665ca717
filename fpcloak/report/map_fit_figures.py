"""The picture of a fitted map and its error, in which what is not determined is hatched."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted_map import FittedMap
from fpcloak.model.case import Case
from fpcloak.report import style
from fpcloak.report.cut import Cut
from fpcloak.report.plots import Plot, Plots
from fpcloak.report.views import row

_NOT_DETERMINED = "not determined"
_HATCH: dict[str, Any] = {"hatch": "////", "edgecolor": style.GREY, "linewidth": 0}
_VEIL = (1.0, 1.0, 1.0, 0.7)


def map_plots(case: Case, maps: dict[str, FittedMap]) -> Plots:
    if not maps:
        return {}
    cut, panels = Cut(case), []
    for key, fitted in maps.items():
        name = "D" if fitted.is_diffusivity else "U"
        owner = key.removesuffix(".values").rpartition(".")[0]
        name += "" if owner == "medium" else f" in {style.literal(owner)}"
        if case.box.dimension == 1:
            panels += row([cut], partial(_draw_line, fitted, name))
        else:
            panels += row([cut], partial(_draw_values, fitted, name), bar={"extend": "neither"})
            panels += row([cut], partial(_draw_error, fitted, name), bar={"extend": "neither"})
    shown = (
        "The band reaches two standard errors"
        if case.box.dimension == 1
        else "Each pixel is a value"
    )
    caption = (
        f"{shown}. The error covers noise, smoothing, and features that the data cannot see. "
        "Hatched parts are not determined: they follow from smoothness alone."
    )
    return {"map": Plot("The fitted map and its error", panels, caption)}


def _on_the_grid(fitted: FittedMap, numbers: Any) -> tuple[list[Array], Any]:
    """Return the borders of the pixels along each axis, and some numbers as [x][y]."""
    points = fitted.points.reshape(numbers.size, -1)
    nodes = [np.unique(along) for along in points.T]
    borders = []
    for along in nodes:
        half = np.diff(along).mean() / 2 if len(along) > 1 else 1e6 * (np.ptp(points) or 1)
        borders.append(np.r_[along - half, along[-1] + half])
    in_order = numbers.ravel()[np.lexsort(points.T[::-1])]
    return borders, in_order.reshape([len(along) for along in nodes])


def _draw_line(fitted: FittedMap, name: str, cut: Cut, axes: Axes) -> tuple[str, None]:
    (borders,), values = _on_the_grid(fitted, fitted.values)
    errors, is_known = (_on_the_grid(fitted, each)[1] for each in (fitted.error, fitted.determined))
    x, reach = (borders[1:] + borders[:-1]) / 2, 2 * np.outer([-1, 1], errors)
    band = values * np.exp(reach) if fitted.is_diffusivity else values + reach
    axes.fill_between(x, *band, color=style.BLUE, alpha=0.2, linewidth=0, label="± 2 errors")
    axes.plot(x, values, marker="o", markersize=3, label="fitted", **style.STYLES["fem"])
    for pixel in np.flatnonzero(~is_known & ~np.isnan(values)):
        ends = borders[pixel : pixel + 2]
        axes.axvspan(*ends, facecolor=(1, 1, 1, 0.4), zorder=2.5, label=_NOT_DETERMINED, **_HATCH)
    if fitted.is_diffusivity and np.nanmax(band) > 8 * np.nanmin(band):
        axes.set_yscale("log")
        style.logarithmic(axes.yaxis, *axes.get_ylim())
    axes.set_ylabel("D" if fitted.is_diffusivity else "U [kT]")
    return f"fitted {name}", None


def _draw_values(fitted: FittedMap, name: str, cut: Cut, axes: Axes) -> tuple[str, Any]:
    # The scale is that of what is known, and no finer than its error.
    is_shown = fitted.determined if fitted.determined.any() else ~np.isnan(fitted.values)
    low, high = np.percentile(fitted.values[is_shown], [0, 100])
    margin = max(np.median(fitted.stderr[is_shown]) - (high - low) / 2, 0)
    if fitted.is_diffusivity and high > 8 * low:
        norm: Normalize = LogNorm(low, high)
    else:
        norm = Normalize(max(low - margin, 0 if fitted.is_diffusivity else -np.inf), high + margin)
    colours = _paint(axes, fitted, fitted.values, norm=norm, cmap=style.COLOUR_MAP)
    _veil(axes, fitted, _VEIL)
    return f"fitted {name}", colours


def _draw_error(fitted: FittedMap, name: str, cut: Cut, axes: Axes) -> tuple[str, Any]:
    low, high = np.nanmin(fitted.error), np.nanmax(fitted.error)
    norm = LogNorm(min(low, high / 3), high)
    colours = _paint(axes, fitted, fitted.error, norm=norm, cmap="YlOrBr")
    _veil(axes, fitted, (1, 1, 1, 0))
    return (
        f"relative error of {name}" if fitted.is_diffusivity else f"error of {name} [kT]",
        colours,
    )


def _paint(axes: Axes, fitted: FittedMap, numbers: Array, **colouring: Any) -> Any:
    borders, pixels = _on_the_grid(fitted, numbers)
    return axes.pcolormesh(*borders, np.ma.masked_invalid(pixels.T), **colouring)


def _veil(axes: Axes, fitted: FittedMap, colour: tuple[float, ...]) -> None:
    """Cover the pixels that are not determined."""
    (x, y), is_open = _on_the_grid(fitted, ~fitted.determined & ~np.isnan(fitted.values))
    columns, rows = np.nonzero(is_open)
    if len(columns):
        sides = np.diff(y)[rows], np.diff(x)[columns]
        look = {"color": colour, "label": _NOT_DETERMINED, "align": "edge", **_HATCH}
        axes.bar(x[columns], *sides, bottom=y[rows], **look)
