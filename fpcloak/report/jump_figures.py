"""The pictures of a fit to trajectories: the jumps, their residuals, and longer lags."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.fitted import FittedJumps
from fpcloak.report import style
from fpcloak.report.plots import Panel, Plot, Plots

_MOST_SETS, _MOST_KEYS = 4, 6
# A cell with fewer jumps shows no residual.
_FEWEST_JUMPS = 5
_POINTS: dict[str, Any] = {"color": style.VERMILION, "fmt": "o", "markersize": 3, "elinewidth": 0.9}
_BAND: dict[str, Any] = {"color": style.NO_MEDIUM, "alpha": 0.5, "linewidth": 0}


def jump_plots(sets: list[FittedJumps]) -> Plots:
    shown = sets[:_MOST_SETS]
    more = f" These are the first {len(shown)} of {len(sets)} sets." * (len(sets) > len(shown))

    def panels(of_one: Callable[[FittedJumps], list[Panel]]) -> list[Panel]:
        return [_named(panel, each.name) for each in shown for panel in of_one(each)]

    return {
        "data": Plot(
            "The data and the fit",
            panels(_data_panels),
            "The lengths of the jumps that span no gap, beside those that the fitted case predicts "
            f"from the same starts. Then where the jumps start.{more}",
        ),
        "residuals": Plot(
            "Residuals",
            panels(_residual_panels),
            "A jump's residual on an axis is the standard normal value with the same rank as its "
            "end has in the predicted law. By place, their mean shows a wrong drift and their "
            "spread a wrong D, each in standard errors. With the right model 95% lie within ±2. "
            "Noise gives successive residuals a negative correlation.",
        ),
        "lags": Plot(
            "Longer lags",
            panels(_lag_panels),
            "The root mean square of the residuals of longer jumps, and the values that those ask "
            "for. A value's bar is one standard error of its difference from the fit's. Noise that "
            "is not modelled, or a missing wall, makes D fall with the lag.",
        ),
    }


def _named(panel: Panel, name: str) -> Panel:
    def draw(axes: Axes) -> None:
        panel.draw(axes)
        style.title(axes, style.literal(name))

    return Panel(draw, panel.size, panel.bar)


def _is_flat(jumps: FittedJumps) -> bool:
    return len(jumps.pictures["place_edges"]) == 2


def _data_panels(jumps: FittedJumps) -> list[Panel]:
    return [
        Panel(partial(_draw_lengths, jumps.pictures)),
        Panel(partial(_draw_starts, jumps.pictures), bar=_is_flat(jumps)),
    ]


def _residual_panels(jumps: FittedJumps) -> list[Panel]:
    pictures = jumps.pictures
    counts, dimension = pictures["place_counts"], len(pictures["place_edges"])
    roots = np.sqrt(np.where(counts >= _FEWEST_JUMPS, counts, np.nan))
    scores = {"spread": (pictures["place_spreads"] - 1) * roots * np.sqrt(2 * dimension)}
    scores |= {
        f"mean along {axis}": means * roots
        for axis, means in zip("xy", pictures["place_means"], strict=False)
    }
    edges = pictures["place_edges"]
    if _is_flat(jumps):
        by_place = [Panel(partial(_draw_map, edges, *each), bar=True) for each in scores.items()]
    else:
        by_place = [Panel(partial(_draw_line, edges[0], scores))]
    along_tracks = [Panel(partial(_draw_correlations, pictures["correlations"]))]
    along_tracks *= bool(len(pictures["correlations"]))
    return [Panel(partial(_draw_law, pictures)), *by_place, *along_tracks]


def _lag_panels(jumps: FittedJumps) -> list[Panel]:
    values = {"rms residual": (*jumps.pictures["spreads"].T, 1.0)}
    for key, own in list(jumps.by_lag.items())[:_MOST_KEYS]:
        values[key] = own, jumps.stderr_by_lag[key], own[0]
    return [
        Panel(partial(_draw_lags, jumps.lags, name, *each), (1.9, 1.9))
        for name, each in values.items()
    ]


def _middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _draw_histogram(edges: Array, counts: Array, density: Array, axes: Axes) -> None:
    """Draw counts as a density on a logarithmic axis, beside the predicted one."""
    unit, middles, is_seen = 1 / (counts.sum() * np.diff(edges)), _middles(edges), counts > 0
    values, errors = (unit * counts)[is_seen], (unit * np.sqrt(counts))[is_seen]
    axes.errorbar(middles[is_seen], values, errors, label="measured", **_POINTS)
    axes.plot(middles, density, color=style.BLUE, linewidth=1.4, label="fitted")
    low, high = 0.3 * unit.min(), 2 * max(values.max(), np.nan_to_num(density).max())
    axes.set(yscale="log", ylim=(low, high), ylabel="density")
    style.logarithmic(axes.yaxis, low, high)


def _draw_lengths(pictures: dict[str, Array], axes: Axes) -> None:
    edges, counts = pictures["length_edges"], pictures["length_counts"]
    _draw_histogram(edges, counts, pictures["length_density"], axes)
    axes.set_xlabel("length of a jump")


def _draw_law(pictures: dict[str, Array], axes: Axes) -> None:
    edges = pictures["residual_edges"]
    _draw_histogram(edges, pictures["residual_counts"], np.diff(ndtr(edges)) / np.diff(edges), axes)
    axes.set_xlabel("residual")


def _draw_starts(pictures: dict[str, Array], axes: Axes) -> None:
    edges, counts = pictures["place_edges"], pictures["place_counts"]
    if len(edges) == 1:
        axes.stairs(counts, edges[0], fill=True, color=style.SKY)
        axes.set(xlabel="x", ylabel="jumps")
        return
    colours = axes.pcolormesh(
        *edges, np.ma.masked_equal(counts.T, 0), cmap=style.COLOUR_MAP, vmin=0
    )
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    style.colour_bar(axes, colours, "jumps")


def _draw_map(edges: Array, name: str, scores: Array, axes: Axes) -> None:
    reach = max(4.0, np.abs(np.nan_to_num(scores)).max())
    colours = axes.pcolormesh(*edges, scores.T, cmap="RdBu_r", vmin=-reach, vmax=reach)
    axes.set(xlabel="x", ylabel="y", aspect="equal", facecolor=style.NO_MEDIUM)
    style.colour_bar(axes, colours, name, extend="neither")


def _draw_line(edges: Array, scores: dict[str, Array], axes: Axes) -> None:
    axes.axhspan(-2, 2, **_BAND)
    for number, (name, own) in enumerate(scores.items(), 2):
        axes.plot(_middles(edges), own, linewidth=0.5, ms=3, label=name, **style.series(number))
    reach = max(4.0, 1.1 * np.abs(np.nan_to_num([*scores.values()])).max())
    axes.set(xlabel="x", ylabel="standard errors", ylim=(-reach, reach))


def _draw_correlations(correlations: Array, axes: Axes) -> None:
    apart, band = np.arange(1, len(correlations) + 1), 2 / np.sqrt(correlations[:, 2])
    axes.fill_between(apart, -band, band, **_BAND)
    for number, name in enumerate(("residuals", "their squares")):
        look = style.series(4 + number)
        axes.plot(apart, correlations[:, number], linewidth=0.8, ms=3, label=name, **look)
    axes.set(xlabel="jumps apart", ylabel="correlation", xticks=apart[:: 1 + len(apart) // 6])


def _draw_lags(
    lags: Counts, name: str, values: Array, errors: Array, expected: float, axes: Axes
) -> None:
    axes.axhline(expected, color=style.BLUE, linewidth=1.2)
    axes.errorbar(lags, values, errors, **_POINTS)
    axes.set(xscale="log", xlabel="lag in frames", ylabel=style.literal(name))
    axes.set_xticks(lags, map(str, lags))
    axes.minorticks_off()
