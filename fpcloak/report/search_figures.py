"""The pictures of a fit, and of where a medium matters."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.answers.fitted import Histogram
from fpcloak.model.answers.sensitivity import SensitivityField
from fpcloak.model.case import Case
from fpcloak.report import style
from fpcloak.report.curve_fit_figures import curve_plots
from fpcloak.report.cut import Cut
from fpcloak.report.jump_figures import jump_plots
from fpcloak.report.movie_figures import movie_plots
from fpcloak.report.plots import Panel, Plot, Plots
from fpcloak.report.views import draw_field, row
from fpcloak.results.searches import FitOutcome

_MOST_PANELS = 12


def fit_plots(found: FitOutcome) -> Plots:
    """Return the plots of all data sets. Those with one name are joined."""
    plots: dict[str, Plot] = {}
    of_movies = (movie_plots(each) for each in found.measured if each.kind == "movie")
    of_others = _arrival_plots(found.histograms), curve_plots(found.measured)
    for own in (*of_others, *of_movies, jump_plots(found.jumps)):
        for name, plot in own.items():
            if plot and plot.panels and name in plots:
                panels = [*plots[name].panels, *plot.panels]
                plots[name] = Plot(plot.heading, panels, f"{plots[name].caption} {plot.caption}")
            elif plot and plot.panels:
                plots[name] = plot
    return {**plots}


def _arrival_plots(histograms: list[Histogram]) -> Plots:
    groups: dict[tuple[str, str], list[Histogram]] = {}
    for each in (each for each in histograms if each.observed.any()):
        groups.setdefault((each.condition, each.axis), []).append(each)
    shown = list(groups.values())[:_MOST_PANELS]
    sinks = list(dict.fromkeys(each.sink for each in histograms))
    more = f" These are the first {_MOST_PANELS} of {len(groups)}." * (len(groups) > _MOST_PANELS)
    return {
        "data": Plot(
            "The data and the fit",
            [Panel(partial(_draw_data, group, sinks)) for group in shown],
            "Lines are the fitted densities. A point is to its line as a bin's count is to the "
            f"expected one, with a bar of one standard error. That allows for censoring.{more}",
        ),
        "residuals": Plot(
            "Residuals",
            [Panel(partial(_draw_residuals, group, sinks), (2.3, 1.3)) for group in shown],
            "Each bin's count less the expected one, in standard deviations. With the right model "
            "they show no trend, and 95% lie in the band.",
        ),
    }


def _look(histogram: Histogram, sinks: list[str]) -> dict:
    return style.series(sinks.index(histogram.sink)) | {"markersize": 3}


def _centres(histogram: Histogram) -> Array:
    """Return the median of what is predicted in each bin, since the outer bins are wide."""
    places, values = histogram.curve
    so_far = np.cumsum(values * np.gradient(places))
    ends = np.interp(histogram.edges, places, so_far)
    return np.clip(
        np.interp((ends[1:] + ends[:-1]) / 2, so_far, places),
        *(histogram.edges[s] for s in np.s_[:-1, 1:]),
    )


def _frame(axes: Axes, group: list[Histogram]) -> None:
    axes.set_xlabel(group[0].axis)
    style.title(axes, style.literal(group[0].condition))
    if group[0].axis == "t":
        centres = np.concatenate([_centres(each) for each in group])
        low, high = centres[centres > 0].min() / 2, max(each.edges[-1] for each in group)
        axes.set(xscale="log", xlim=(low, high))
        style.logarithmic(axes.xaxis, low, high)


def _draw_data(group: list[Histogram], sinks: list[str], axes: Axes) -> None:
    for each in group:
        look, centres = _look(each, sinks), _centres(each)
        unit = np.interp(centres, *each.curve) / np.maximum(each.expected, 1e-9)
        axes.plot(*each.curve, color=look["color"], linewidth=1.2)
        values, errors = unit * each.observed, unit * np.sqrt(each.observed)
        axes.errorbar(centres, values, errors, linestyle="", label=style.literal(each.sink), **look)
    _frame(axes, group)
    axes.set(ylabel="rate of arrival" if group[0].axis == "t" else "density of x", ylim=(0, None))


def _draw_residuals(group: list[Histogram], sinks: list[str], axes: Axes) -> None:
    axes.axhspan(-2, 2, color=style.NO_MEDIUM, alpha=0.5, linewidth=0)
    for each in group:
        look = _look(each, sinks)
        axes.plot(
            _centres(each), each.residuals, linewidth=0.5, label=style.literal(each.sink), **look
        )
    _frame(axes, group)
    reach = max(4.0, *(1.1 * np.abs(each.residuals).max() for each in group))
    axes.set(ylabel="residual", ylim=(-reach, reach))


def sensitivity_plot(case: Case, field: SensitivityField, goal: str) -> Plot:
    if case.box.dimension == 3:
        raise InputError("A sensitivity is drawn in 1D and 2D. In 3D use its arrays.")
    cut, panels = Cut(case), []
    for name, values in {"ln D": field.diffusivity, "U": field.potential}.items():
        panels += row([cut], partial(_draw_change, field, name, values), bar={"extend": "both"})
    subject = "the root mean square of Π − Π free" if goal == "cloaking" else goal
    return Plot(
        "Where the medium matters",
        panels,
        f"The change of {subject} with ln D and with U in a unit volume. Where it is positive, a "
        "higher value raises it. A reactive edge adds a narrow peak, which is off the scale.",
    )


def _draw_change(
    field: SensitivityField, name: str, values: Array, cut: Cut, axes: Axes
) -> tuple[str, Any]:
    # The peaks on reactive edges are as high as the mesh is fine, so they leave the scale.
    title, inner, least = f"change with {name}", field.cells, 0.0
    if field.on_reactive_edge is not None and field.on_reactive_edge.any():
        inner = inner[~field.on_reactive_edge[inner].any(axis=1)]
        least = 0.01 * np.abs(values[field.on_reactive_edge]).max()
    if field.points.shape[1] == 1:
        if least:
            axes.set_ylim(1.3 * max(np.abs(values[inner]).max(), least) * np.array([-1, 1]))
        return title, draw_field(axes, cut, field, values)
    # It is infinite at corners and at a point source, so the scale goes by area.
    sides = field.points[inner[:, 1:]] - field.points[inner[:, :1]]
    sizes, areas = np.abs(values[inner]).mean(axis=1), np.abs(np.linalg.det(sides))
    top = max(float(np.quantile(sizes, 0.99, weights=areas, method="inverted_cdf")), least) or 1.0
    return title, draw_field(axes, cut, field, values, cmap="RdBu_r", vmin=-top, vmax=top)
