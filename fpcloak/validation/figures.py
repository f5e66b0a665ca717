"""This module draws the figures that only the validation report has."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon
from matplotlib.ticker import NullFormatter, ScalarFormatter

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import ParticleSolution
from fpcloak.model.cloaks.planar import PlanarCloak
from fpcloak.report import style
from fpcloak.report.medium_figures import medium_plot
from fpcloak.user_result import Result

# The output time of the designs that is pictured, and the excess density that saturates it.
_MOMENT, _LARGEST_EXCESS = 2, 0.1


def schemes_figure(cases: Mapping[str, Sequence[Result]]) -> Figure:
    """Draw Π at the last time for each case: by elements, by ``adaptive``, and as published."""
    marks = style.STYLES["particles"]
    triangles: dict[str, Any] = marks | {"color": style.GREEN, "fmt": "^"}
    figure, row = style.panels(len(cases), 3.2)
    for axes, (name, (elements, adaptive, published)) in zip(row, cases.items(), strict=True):
        x = elements.bin_centres
        for key, label in (("free", "free"), ("fem", "finite elements")):
            axes.plot(x, elements.solutions[key].arrival[-1], label=label, **style.STYLES[key])
        for result, label, look in (
            (adaptive, "adaptive", marks),
            (published, "published scheme", triangles),
        ):
            assert result.particles is not None
            values, errors = result.particles.arrival[-1], result.particles.arrival_stderr[-1]
            axes.errorbar(x, values, errors, label=label, **look)
        axes.set(title=name, xlabel="x")
    row[0].set_ylabel("Π(x; 0.5)")
    style.legend(figure, row[0])
    return figure


def convergence_figure(sizes: Sequence[float], errors: Mapping[int, Sequence[float]]) -> Figure:
    """Draw the error against the mesh size for each degree, with its ideal slope."""
    figure, (axes,) = style.panels(1, 3.2)
    for (degree, values), colour, marker in zip(errors.items(), style.COLOURS, "os", strict=False):
        axes.loglog(sizes, values, marker, color=colour, label=f"degree {degree}")
        ideal = [values[-1] * (size / sizes[-1]) ** (2 * degree) for size in sizes]
        axes.loglog(sizes, ideal, color=colour, linewidth=1, label=f"slope {2 * degree}")
    axes.set(xlabel="mesh size / L", ylabel="largest error of A(t)", xticks=sizes)
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())
    style.legend(figure, axes)
    return figure


def held_figure(cloaks: Mapping[str, tuple[Result, Array]]) -> Figure:
    """Draw the flux through cloaks between two reservoirs: against time, and along the wall."""
    figure, (in_time, along_x) = style.panels(2, 3.6)
    figure.set_figwidth(8)
    times = np.geomspace(0.02, 20, 200)
    for (name, (result, by_bin)), colour in zip(cloaks.items(), style.COLOURS, strict=False):
        assert result.fem
        in_time.semilogx(times, result.fem.rate_at(times, "bottom"), color=colour, label=name)
        along_x.plot(result.bin_centres, by_bin, color=colour)
    orders = np.arange(1, 50)[:, None]
    plain = 1 + 2 * ((-1.0) ** orders * np.exp(-((orders * np.pi) ** 2) * times)).sum(axis=0)
    in_time.semilogx(times, plain, label="plain box", **style.STYLES["free"])
    along_x.axhline(1, **style.STYLES["free"])
    in_time.set(xlabel="t", ylabel="flux through the bottom wall")
    along_x.set(xlabel="x", ylabel="steady flux", ylim=in_time.get_ylim())
    style.legend(figure, in_time, 3)
    return figure


def switched_figure(delays: Array, forms: Mapping[str, tuple[Array, Array]]) -> Figure:
    """Draw the flux beyond the plain box's after a cloak is switched on, and after it is off."""
    figure, panels = style.panels(2, 3.6)
    figure.set_figwidth(8)
    for (name, fluxes), colour in zip(forms.items(), style.COLOURS, strict=False):
        for axes, flux in zip(panels, fluxes, strict=True):
            axes.semilogx(delays, flux, color=colour, label=name)
    for axes, way in zip(panels, ("on", "off"), strict=True):
        axes.axhline(0, **style.STYLES["free"])
        axes.set_ylim(-0.8, 0.8)
        axes.set(xlabel=f"time since it was switched {way}", ylabel="flux − plain flux")
    style.legend(figure, panels[0], 3)
    return figure


def tracked_figure(start: Array, ticks: Array, changes: Mapping[str, Array]) -> Figure:
    """Draw how each cloak changes where a jump from ``start`` ends, outside the cloak."""
    figure = Figure(figsize=(2.6 * len(changes) + 1.2, 3.0), layout="constrained")
    row = figure.subplots(1, len(changes), sharey=True)
    limit = max(np.nanmax(np.abs(change)) for change in changes.values())
    for axes, (name, change) in zip(row, changes.items(), strict=True):
        colours = axes.pcolormesh(
            ticks, ticks, change, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
        )
        axes.plot(*start, marker="+", color=style.BLACK)
        axes.set(title=name, xlabel="x", aspect="equal", facecolor=style.NO_MEDIUM)
    row[0].set_ylabel("y")
    style.colour_bar(row[-1], colours, "change, over the plain peak", "neither")
    return figure


def designs_figure(designs: Mapping[str, tuple[Result, ParticleSolution]], empty: Result) -> Figure:
    """Draw how each cloak disturbs the density around it, and the arrivals below it."""
    figure = Figure(figsize=(2.3 * len(designs) + 1.4, 4.6), layout="constrained")
    above, below = figure.subplots(2, len(designs), sharex=True, sharey="row", height_ratios=(3, 2))
    for column, (name, (result, particles)) in enumerate(designs.items()):
        colours = _draw_excess(above[column], result, empty)
        above[column].set_title(name)
        _draw_arrivals(below[column], result, particles)
    time = empty.case.times[_MOMENT]
    above[0].set_ylabel("y")
    below[0].set_ylabel(f"Π(x; {time:g})")
    style.colour_bar(above[-1], colours, f"P − P free at t = {time:g}", "both")
    style.legend(figure, below[0])
    return figure


def buildable_figure(designs: Mapping[str, Result]) -> Figure:
    """Draw the diffusivity and the potential of each design, and the arrivals below it."""
    figure = Figure(figsize=(9.0, 2.3 * len(designs) + 0.3), layout="constrained")
    rows = figure.subplots(len(designs), 3, squeeze=False)
    for row, (name, result) in zip(rows, designs.items(), strict=True):
        for axes, panel in zip(row, medium_plot(result.case).panels, strict=False):
            panel.draw(axes)
        assert result.particles
        _draw_arrivals(row[-1], result, result.particles)
        row[-1].set(title=name, ylabel=f"Π(x; {result.case.times[_MOMENT]:g})")
    style.legend(figure, rows[0, -1])
    return figure


def _draw_arrivals(axes: Axes, result: Result, particles: ParticleSolution) -> None:
    x = result.bin_centres
    for key, label in (("fem", "finite elements"), ("free", "free")):
        axes.plot(x, result.solutions[key].arrival[_MOMENT], label=label, **style.STYLES[key])
    values, errors = particles.arrival[_MOMENT], particles.arrival_stderr[_MOMENT]
    axes.errorbar(x, values, errors, label="particles", zorder=1, **style.STYLES["particles"])
    axes.set(xlabel="x", xticks=(-0.4, 0, 0.4))


def _draw_excess(axes: Axes, result: Result, empty: Result) -> ScalarMappable:
    assert result.fem and result.fem.field and empty.fem and empty.fem.field
    field, free, cloak = result.fem.field, empty.fem.field, result.case.cloak
    upwards = np.argsort(free.points[:, 1])
    expected = np.interp(
        field.points[:, 1], free.points[upwards, 1], free.density[_MOMENT, upwards]
    )
    colours = axes.tripcolor(
        field.points[:, 0],
        field.points[:, 1],
        field.density[_MOMENT] - expected,
        triangles=field.cells,
        shading="gouraud",
        cmap="RdBu_r",
        vmin=-_LARGEST_EXCESS,
        vmax=_LARGEST_EXCESS,
        rasterized=True,
    )
    look: dict[str, Any] = {"facecolor": style.NO_MEDIUM, "edgecolor": style.BLACK, "lw": 0.7}
    if isinstance(cloak, PlanarCloak):
        axes.add_patch(Polygon(cloak.core_vertices(), **look))
    else:
        axes.add_patch(Circle((0, 0), cloak.inner_radius, **look))
    axes.set(xlim=(-0.5, 0.5), ylim=(-0.5, 0.5), aspect="equal", yticks=(-0.4, 0, 0.4))
    return colours
