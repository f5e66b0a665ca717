"""The pictures of a fit to measured values: the data, the residuals and their autocorrelation."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.arrays import Flags
from fpcloak.model.answers.fitted import FittedValues
from fpcloak.report import style
from fpcloak.report.plots import Panel, Plot, Plots

_MOST_PANELS, _MOST_NAMED = 12, 7
# With more values than this, each is drawn as a small dot.
_FEW_VALUES = 300
# Times are on a logarithmic axis if half of them lie within this part of the record.
_CROWDED = 0.1


def curve_plots(measured: list[FittedValues]) -> Plots:
    shown = measured[:_MOST_PANELS]
    more = f" These are the first {len(shown)} of {len(measured)}." * (len(measured) > len(shown))
    of_movies = " A movie is shown by its frames' means." * any(m.kind == "movie" for m in shown)

    def panels(draw: Any, height: float) -> list[Panel]:
        return [Panel(partial(draw, each, len(measured) > 1), (3.2, height)) for each in shown]

    return {
        "data": Plot(
            "The data and the fit",
            panels(_draw_data, 2.1),
            f"Points are measured, and lines are amplitude·model + offset.{of_movies}{more}",
        ),
        "residuals": Plot(
            "Residuals",
            panels(_draw_residuals, 1.4),
            "Each value less the fitted one, in standard deviations of the noise. With the right "
            "model about 95% lie in the band, and they wander only as the noise's memory allows.",
        ),
        "autocorrelation": Plot(
            "Autocorrelation of the residuals",
            panels(_draw_autocorrelation, 1.4),
            "Independent noise stays about in the band. The dashed line is noise that remembers "
            "only its last value. A slower fall means a drift, or a model that is too simple.",
        ),
    }


def _each_condition(values: FittedValues) -> Iterator[tuple[Flags, dict[str, Any]]]:
    """Yield which values belong to each condition, and how its points look."""
    size = 3 if len(values.times) <= _FEW_VALUES else 1
    for number, condition in enumerate(values.conditions):
        label = style.literal(condition) if len(values.conditions) <= _MOST_NAMED else None
        look = style.series(number) | {"markersize": size, "markeredgewidth": 0, "linestyle": ""}
        yield values.condition == number, look | {"label": label or None, "alpha": 0.7}


def _frame(axes: Axes, values: FittedValues, is_named: bool) -> None:
    style.title(axes, style.literal(values.name) if is_named else "")
    axes.set_xlabel("t")
    first, middle, last = np.quantile(values.times, [0, 0.5, 1])
    if first > 0 and middle < _CROWDED * last:
        axes.set_xscale("log")
        style.logarithmic(axes.xaxis, first, last)


def _draw_data(values: FittedValues, is_named: bool, axes: Axes) -> None:
    for own, look in _each_condition(values):
        axes.plot(values.times[own], values.observed[own], **look)
        axes.plot(values.times[own], values.fitted[own], color=style.BLACK, linewidth=0.9)
    _frame(axes, values, is_named)
    axes.set_ylabel(style.literal(values.label))


def _draw_residuals(values: FittedValues, is_named: bool, axes: Axes) -> None:
    axes.axhspan(-2, 2, color=style.NO_MEDIUM, alpha=0.5, linewidth=0)
    for own, look in _each_condition(values):
        axes.plot(values.times[own], values.residuals[own], **look)
    _frame(axes, values, is_named)
    reach = max(4.0, 1.1 * np.nanmax(np.abs(values.residuals)))
    axes.set(ylabel="residual", ylim=(-reach, reach))


def _draw_autocorrelation(values: FittedValues, is_named: bool, axes: Axes) -> None:
    lags, band = np.arange(len(values.autocorrelation)), 2 / np.sqrt(values.count)
    axes.axhspan(-band, band, color=style.NO_MEDIUM, alpha=0.5, linewidth=0)
    axes.plot(lags, values.autocorrelation, color=style.BLUE, linewidth=1.2)
    axes.plot(lags, max(values.correlation, 0) ** lags, "--", color=style.BLACK, linewidth=0.9)
    style.title(axes, style.literal(values.name) if is_named else "")
    axes.set(xlabel="readings apart", ylabel="correlation", ylim=(None, 1.05))
