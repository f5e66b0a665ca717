"""Figures of Π, of the two methods' difference in it, and of several results side by side."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.model.answers.solutions import MassFractions
from fpcloak.report import style
from fpcloak.report.case_wording import has_cloak
from fpcloak.report.outlines import axis_name
from fpcloak.report.plots import Panel, Plot, moments_to_show
from fpcloak.report.wording import label
from fpcloak.results.outcome import Outcome

# A time at which Π is below this share of its last value would be an empty panel.
_EMPTY = 1e-3
_NOTHING = 1e-9


def arrival_moments(result: Outcome) -> list[int]:
    """Return the indices of a few output times by which the bottom wall has taken something."""
    solutions = result.methods.values()
    taken = np.max([np.abs(s.arrival).mean(axis=1) / s.amount for s in solutions], axis=0)
    return moments_to_show(taken > max(_EMPTY * taken[-1], _NOTHING))


def _along_the_wall(axes: Axes, result: Outcome, moment: int, quantity: str) -> None:
    axes.set(xlabel=axis_name(result.case.box, 0), ylabel=quantity, xlim=result.bin_edges[[0, -1]])
    style.title(axes, f"t = {result.times[moment]:g}")


def arrival_plot(result: Outcome, as_a_cloak: bool = False) -> Plot | None:
    caption = "Π(x; t): bin means of the cumulative arrival density on the bottom wall"
    caption += ", averaged over z." if result.case.box.dimension == 3 else "."
    caption += " It is net, and negative where the wall supplies." * (
        "bottom" in result.case.reservoirs
    )
    caption += " It counts whole rings, per unit of the radius." * bool(result.case.box.symmetry)
    caption += " Bars are one standard error." if result.particles else ""
    as_a_cloak = as_a_cloak or has_cloak(result.case) or result.case.is_radial
    panels = [Panel(partial(_draw_arrival, result, as_a_cloak, m)) for m in arrival_moments(result)]
    return Plot("Where they arrive", panels, caption) if panels else None


def _draw_arrival(result: Outcome, as_a_cloak: bool, moment: int, axes: Axes) -> None:
    x = result.bin_centres
    curves = {"free": result.free, "obstacle": result.obstacle, "fem": result.fem}
    if not as_a_cloak:
        del curves["free"]  # a medium is not meant to look like the plain box
    for name, solution in curves.items():
        if solution:
            look: dict[str, Any] = style.STYLES[name] | {"marker": "_" if len(x) == 1 else ""}
            axes.plot(x, solution.arrival[moment], label=label(result, name), **look)
    if result.particles:
        values, errors = result.particles.arrival[moment], result.particles.arrival_stderr[moment]
        axes.errorbar(x, values, errors, label="particles", **style.STYLES["particles"])
    style.widen_if_flat(axes, 0.01)
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 4))
    _along_the_wall(axes, result, moment, "Π")


def residual_plot(result: Outcome) -> Plot | None:
    """Plot Π by particles minus Π by elements, in the standard errors that the elements predict."""
    moments, bins = arrival_moments(result), result.case.bins
    if not (result.fem and result.particles and result.case.mass == 0 and moments):
        return None
    one = result.particles.amount / result.particles.count
    if result.case.is_fed:  # only the particles know the spread of their weights
        errors = np.where(
            result.particles.arrival_stderr > 0, result.particles.arrival_stderr, np.nan
        )
    else:
        predicted = np.maximum(result.fem.arrival / bins, one)
        errors = np.maximum(bins * result.particles.stderr(predicted), bins * one)
    residuals = (result.particles.arrival - result.fem.arrival) / errors
    reach = max(4, 1.1 * np.nanmax(np.abs(residuals[moments]), initial=0))

    def draw(moment: int, axes: Axes) -> None:
        axes.axhspan(-2, 2, color="#e4e4e4")
        axes.axhline(0, color=style.BLUE, linewidth=1)
        axes.plot(result.bin_centres, residuals[moment], "o", color=style.VERMILION, markersize=3)
        axes.set_ylim(-reach, reach)
        _along_the_wall(axes, result, moment, "standard errors")

    caption = (
        "Particles minus finite elements, in Π. If the methods agree, about 19 points in 20 lie "
        "in the grey band. Later times contain the earlier arrivals, so the panels are alike."
    )
    return Plot("Residuals", [Panel(partial(draw, m), (2.3, 1.3)) for m in moments], caption)


def arrival_map_plot(result: Outcome) -> Plot | None:
    """Plot Π(x, z; t) by each method on one colour scale, less Π_free if there is a cloak."""
    moments, relative = arrival_moments(result)[-2:], has_cloak(result.case)
    if result.case.box.dimension < 3 or not moments:
        return None
    names = [name for name in result.solutions if name != "free"]
    maps = {n: result.solutions[n].arrival_map - relative * result.free.arrival_map for n in names}
    values = maps[names[0]][moments]
    colouring: dict[str, Any] = {"cmap": style.COLOUR_MAP, "vmin": 0, "vmax": values.max()}
    if is_signed := relative or "bottom" in result.case.reservoirs:
        reach = max(float(np.abs(values).max()), 1e-3 * result.solutions[names[0]].amount)
        colouring = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    shown = [(name, moment) for moment in moments for name in names]

    def draw(name: str, moment: int, axes: Axes) -> None:
        (left, _, back), (right, _, front) = result.case.box.bounds
        extent = (left, right, back, front)
        image = axes.imshow(maps[name][moment].T, origin="lower", extent=extent, **colouring)
        axes.set(xlabel="x", ylabel="z")
        style.title(axes, f"{label(result, name)}, t = {result.times[moment]:g}")
        if (name, moment) == shown[-1]:
            style.colour_bar(axes, image, extend="both" if is_signed else "max")

    caption = "Π(x, z; t)" + " less the free solution" * relative + ", on one colour scale."
    if particles := result.particles:
        noise = result.case.bins**0.5 * np.sqrt(np.mean(particles.arrival_stderr[-1] ** 2))
        caption += f" The particles' noise reaches {noise:.2g} in each cell."
    panels = [Panel(partial(draw, *each), (2.15, 2.15), each == shown[-1]) for each in shown]
    return Plot("Arrival on the wall", panels, caption)


def overlay_plot(results: Sequence[Outcome], names: Sequence[str]) -> Plot:
    """Plot several results together, each less its own free solution if all have a cloak."""
    relative = all(has_cloak(result.case) for result in results)

    def best(result: Outcome) -> MassFractions:
        exact = result.fem and (result.case.mass == 0 or not result.particles)
        return result.solutions["fem" if exact else "particles"]

    def draw_arrival(axes: Axes) -> None:
        for index, result in enumerate(results):
            arrival = best(result).arrival - relative * result.free.arrival
            axes.plot(result.bin_centres, arrival[-1], markersize=3, **style.series(index))
        axes.set(xlabel="x", ylabel="Π" + " − Π free" * relative + ", at the last time")

    def draw_absorbed(axes: Axes) -> None:
        for index, (result, name) in enumerate(zip(results, names, strict=True)):
            absorbed = best(result).absorbed - relative * result.free.absorbed
            axes.semilogx(
                result.times,
                absorbed,
                label=style.literal(name),
                markersize=3,
                **style.series(index),
            )
        axes.set(xlabel="t", ylabel="A" + " − A free" * relative)

    drawings = [draw_arrival] * any(map(arrival_moments, results)) + [draw_absorbed]
    caption = "Each result" + " less its own free solution" * relative
    caption += ", by finite elements where it has them."
    return Plot("Side by side", [Panel(draw, (3.8, 2.5)) for draw in drawings], caption)
