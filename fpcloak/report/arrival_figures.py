"""Figures of Π and of the two methods' difference."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fpcloak.report import style
from fpcloak.report.wording import label, spread
from fpcloak.results.outcome import Outcome


def arrival_figure(result: Outcome, make: Callable[..., Figure] = Figure) -> Figure:
    moments, x = spread(len(result.times), style.MOST_PANELS), result.bin_centres
    figure, row = style.panels(len(moments), make=make)
    curves = {"free": result.free, "obstacle": result.obstacle, "fem": result.fem}
    for axes, moment in zip(row, moments, strict=True):
        for name, solution in curves.items():
            if solution:
                marker = "_" if len(x) == 1 else ""
                line = style.STYLES[name]
                axes.plot(
                    x, solution.arrival[moment], marker=marker, label=label(result, name), **line
                )
        if result.particles:
            values, errors = result.particles.arrival, result.particles.arrival_stderr
            marks = style.STYLES["particles"]
            axes.errorbar(x, values[moment], errors[moment], label="particles", **marks)
        # Otherwise an empty wall would be drawn at the scale of its rounding errors.
        low, high = axes.get_ylim()
        if high - low < 2e-3:
            axes.set_ylim((low + high) / 2 - 1e-3, (low + high) / 2 + 1e-3)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set(title=f"t = {result.times[moment]:g}", xlabel="x", xlim=result.bin_edges[[0, -1]])
    row[0].set_ylabel("Π(x; t)")
    style.legend(figure, row[0])
    return figure


def residual_figure(result: Outcome) -> Figure:
    """Particles minus finite elements, in the standard errors that the latter predict."""
    assert result.fem and result.particles
    moments, bins = spread(len(result.times), style.MOST_PANELS), result.case.bins
    predicted = np.maximum(result.fem.arrival / bins, 1 / result.particles.count)
    errors = np.maximum(bins * result.particles.stderr(predicted), bins / result.particles.count)
    residuals = (result.particles.arrival - result.fem.arrival) / errors
    figure, row = style.panels(len(moments), 2.4, sharey=True)
    for axes, moment in zip(row, moments, strict=True):
        axes.axhspan(-2, 2, color="#e4e4e4")
        axes.axhline(0, color=style.BLUE, linewidth=1)
        axes.plot(result.bin_centres, residuals[moment], "o", color=style.VERMILION, markersize=3)
        axes.set(title=f"t = {result.times[moment]:g}", xlabel="x", xlim=result.bin_edges[[0, -1]])
    reach = max(4, 1.1 * np.abs(residuals[moments]).max())
    row[0].set(ylabel="residual / standard error", ylim=(-reach, reach))
    return figure


def arrival_map_figure(result: Outcome) -> Figure:
    """Π(x, z; t) − Π_free for each method, on one colour scale."""
    moments = spread(len(result.times), style.MOST_PANELS)
    names = [name for name in result.solutions if name != "free"]
    maps = [(result.solutions[n].arrival_map - result.free.arrival_map)[moments] for n in names]
    reach = max(float(np.abs(maps[0]).max()), 1e-3)
    figure = Figure(figsize=(2.5 * len(moments) + 1.6, 2.5 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), len(moments), squeeze=False, sharex=True, sharey=True)
    width, _, depth = result.case.box.sides
    extent = (-width / 2, width / 2, -depth / 2, depth / 2)
    for row, name, differences in zip(grid, names, maps, strict=True):
        for axes, moment, difference in zip(row, moments, differences, strict=True):
            image = axes.imshow(
                difference.T, origin="lower", extent=extent, cmap="RdBu_r", vmin=-reach, vmax=reach
            )
            axes.set_title(f"{label(result, name)}, t = {result.times[moment]:g}", fontsize=9)
        row[0].set_ylabel("z")
    for axes in grid[-1]:
        axes.set_xlabel("x")
    figure.colorbar(image, ax=grid, label="Π − Π free", extend="both")
    return figure


def overlay_figure(results: Sequence[Outcome], names: Sequence[str]) -> Figure:
    """Each result's departure from its own free solution, at its last time."""
    figure, (left, right) = style.panels(2, 3.6)
    figure.set_figwidth(9)
    for index, (result, name) in enumerate(zip(results, names, strict=True)):
        solution = result.fem if result.fem and result.case.mass == 0 else result.particles
        assert solution is not None
        line: dict[str, Any] = {
            "color": style.COLOURS[index % len(style.COLOURS)],
            "marker": style.MARKERS[index % len(style.MARKERS)],
            "markersize": 3,
        }
        text = " " + name.replace("$", r"\$")  # Matplotlib gives $ and a leading _ a meaning
        left.plot(
            result.bin_centres, (solution.arrival - result.free.arrival)[-1], label=text, **line
        )
        right.semilogx(result.times, solution.absorbed - result.free.absorbed, **line)
    left.set(xlabel="x", ylabel="Π − Π free, at the last time")
    right.set(xlabel="t", ylabel="A − A free")
    style.legend(figure, left)
    return figure
