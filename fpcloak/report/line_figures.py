"""The pictures of a case in 1D, which are curves against x."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import DensityField
from fpcloak.report import style
from fpcloak.report.cut import Cut
from fpcloak.report.medium_figures import LINES, medium_caption, shown_fields
from fpcloak.report.plots import Panel, Plot, moments_to_show
from fpcloak.results.outcome import Outcome

_SIZE, _SMALL = (3.6, 2.1), (2.4, 1.8)
_POINTS, _BINS, _MOST_NAMES, _CROWDED = 1500, 40, 8, 40


def _frame(axes: Axes, cut: Cut, title: str, named: bool = False) -> None:
    """Label the axes, with a line at each wall and outline, and grey where there is no medium."""
    for kind, places in cut.junctions.items():
        look: dict[str, Any] = LINES[kind] | {
            "label": kind if named else None,
            "zorder": 1,
            "clip_on": False,
        }
        if len(places) < _CROWDED or kind != "interface":
            axes.vlines(places, 0, 1, transform=axes.get_xaxis_transform(), **look)
    for _, (low, high) in cut.holes_on_line:
        axes.axvspan(low, high, color=style.NO_MEDIUM, zorder=0)
    axes.set(xlim=cut.box.bounds[:, 0], xlabel="x")
    style.title(axes, title)


def medium_plot(cut: Cut) -> Plot:
    curves: dict[str, tuple[str, Callable[[Array], Array]]] = {
        "diffusivity": ("diffusivity", lambda x: cut.diffusivity(x)[:, 0, 0]),
        "drift": ("drift", lambda x: cut.drift(x)[:, 0]),
        "potential": ("potential in kT", cut.potential),
        "decay": ("rate of decay", cut.decay),
        "density": ("source", cut.source),
    }
    panels = [Panel(partial(_draw_field, cut, *curves[name]), _SIZE) for name in shown_fields(cut)]
    return Plot("The medium", panels, medium_caption(cut))


def _draw_field(cut: Cut, title: str, field: Callable[[Array], Array], axes: Axes) -> None:
    low, high = cut.box.bounds[:, 0]
    steps = np.concatenate([np.empty(0), *cut.junctions.values()])
    beside = np.add.outer(steps, np.array([-1e-8, 1e-8]) * (high - low)).ravel()
    x = np.sort(
        np.r_[np.linspace(low, high, _POINTS)[1:-1], beside[(beside > low) & (beside < high)]]
    )
    values, is_first = field(x[:, None]), title == "diffusivity"
    axes.plot(x, values, **style.STYLES["fem"])
    known = values[np.isfinite(values)]
    if is_first and known.size and known.max() > 30 * known.min():
        axes.set_yscale("log")
        style.logarithmic(axes.yaxis, known.min(), known.max())
    elif known.size and known.min() >= 0:
        axes.set_ylim(0, 1.1 * known.max() or 1)
    _frame(axes, cut, title, named=is_first)
    if is_first:
        _mark_source_and_sinks(cut, axes)


def _mark_source_and_sinks(cut: Cut, axes: Axes) -> None:
    along_axis = axes.get_xaxis_transform()
    if len(starts := np.unique(cut.source_marks.round(12))):
        look: dict[str, Any] = {
            "color": style.GREEN,
            "markeredgecolor": "white",
            "clip_on": False,
            "zorder": 4,
        }
        axes.plot(
            starts, 0 * starts, "*", markersize=14, transform=along_axis, label="source", **look
        )
    named = [(name, ends) for name, ends in cut.holes_on_line if name in cut.case.sinks]
    for name, ends in named if len(named) <= _MOST_NAMES else ():
        text = style.literal(name, 16)
        axes.text(
            ends.mean(), 0.5, text, transform=along_axis, rotation=90, ha="center", va="center"
        )


def _curve(field: DensityField, values: np.ndarray) -> tuple[Array, Array]:
    """Return x and the field's values from left to right, with NaN to break them at each hole."""
    ends = field.cells[np.argsort(field.points[field.cells, 0].mean(axis=1))]
    x, y = field.points[ends, 0], values[ends].astype(float)
    apart = np.flatnonzero(x[1:, 0] - x[:-1, 1] > 1e-9 * np.ptp(x)) + 1
    x, y = (np.insert(z, apart, np.nan, axis=0).ravel() for z in (x, y))
    return x, y


@dataclass(frozen=True, eq=False)
class LineView:
    """A solution's fields as curves against x."""

    field: DensityField
    cut: Cut

    def exit_time_panels(self) -> list[Panel]:
        return [self._panel(self.field.exit_time, "mean exit time", _SIZE)]

    def steady_panels(self) -> list[Panel]:
        return [self._panel(self.field.steady, "steady density", _SIZE)]

    def density_panels(self, moments: list[int], remaining: Array) -> tuple[list[Panel], str]:
        times, density = self.cut.case.times, self.field.density
        panels = [self._panel(density[k], f"t = {times[k]:g}", _SMALL) for k in moments]
        return panels, "The finite-element density P(x; t)."

    def _panel(self, values: Any, title: str, size: tuple[float, float]) -> Panel:
        def draw(axes: Axes) -> None:
            axes.plot(*_curve(self.field, values), **style.STYLES["fem"])
            axes.set_ylim(bottom=0)
            _frame(axes, self.cut, title)

        return Panel(draw, size)


def _bin_edges(cut: Cut) -> Array:
    """Return the edges of a histogram's bins. None straddles a jump, unless those are too many."""
    even = np.linspace(cut.box.bounds[0, 0], cut.box.bounds[1, 0], _BINS + 1)
    steps = np.concatenate([even[[0, -1]], *cut.junctions.values()])
    if len(steps) > _CROWDED:
        return even
    apart = np.abs(even[:, None] - steps).min(axis=1) > 0.4 * (even[1] - even[0])
    return np.unique(np.r_[even[apart], steps])


def _draw_histogram(cut: Cut, x: Array, weights: Array, axes: Axes, with_errors: bool) -> None:
    edges = _bin_edges(cut)
    masses, squares = (np.histogram(x, edges, weights=w)[0] for w in (weights, weights**2))
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    filled = cut.is_filled(middles[:, None])
    errors = (np.sqrt(squares) / widths)[filled] if with_errors else None
    look = style.STYLES["particles"]
    axes.errorbar(middles[filled], (masses / widths)[filled], errors, label="particles", **look)


def snapshot_plot(result: Outcome, cut: Cut) -> Plot | None:
    if not (result.particles and result.particles.tracks):
        return None
    snapshots, field = result.particles.tracks.snapshots[..., 0], result.fem and result.fem.field

    def draw(moment: int, axes: Axes) -> None:
        x = snapshots[moment, np.isfinite(snapshots[moment])].astype(float)
        _draw_histogram(cut, x, np.full(len(x), 1 / snapshots.shape[1]), axes, with_errors=True)
        if isinstance(field, DensityField):
            axes.plot(
                *_curve(field, field.density[moment]),
                label="finite elements",
                **style.STYLES["fem"],
            )
        axes.set_ylim(bottom=0)
        _frame(axes, cut, f"t = {result.times[moment]:g}")

    moments = moments_to_show(np.isfinite(snapshots).any(axis=1))
    panels = [Panel(partial(draw, moment), _SMALL) for moment in moments]
    caption = "The density of the particles that are still diffusing. Bars are one standard error."
    return Plot("Particles", panels, caption) if panels else None


def visits_plot(result: Outcome, cut: Cut, caption: str) -> Plot | None:
    if not (visits := result.particles and result.particles.visits):
        return None
    has_left = bool(result.fem and result.fem.remaining[-1] < 0.01)

    def draw(axes: Axes) -> None:
        _draw_histogram(cut, visits.position[:, 0], visits.duration / visits.count, axes, False)
        field = result.fem and result.fem.field
        if isinstance(field, DensityField) and field.steady is not None and has_left:
            axes.plot(*_curve(field, field.steady), label="steady state", **style.STYLES["fem"])
        axes.set_ylim(bottom=0)
        _frame(axes, cut, "time spent per length")

    return Plot("Time spent", [Panel(draw, _SIZE)], caption)
