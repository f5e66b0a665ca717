"""Pictures of an image on its own grid: its voxels, its pore space, and the fields in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from fpcloak.arrays import Array, Flags
from fpcloak.inputs.formula import AXES
from fpcloak.model.answers.grid_field import GridField
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.voxels.pores import pores_of
from fpcloak.report import style
from fpcloak.report.case_wording import source_sentence, walls_sentence
from fpcloak.report.cut import wall_kind
from fpcloak.report.image_wording import image_lines
from fpcloak.report.map_wording import reading_lines
from fpcloak.report.medium_figures import BLUES, LINES, SOURCE_MARK, size_for
from fpcloak.report.plots import Panel, Plot
from fpcloak.report.slices import Slice, slices_of

_ALONE, _IN_A_ROW = 3.6, 2.3  # inches
# A scale ends at this percentile, since a field peaks at edges and sources.
_PEAK = 99.0

type Drawing = Callable[[Slice, Axes], Any]


def medium_plot(case: Case) -> Plot:
    """Plot an image's D on every slice, and any other field of its medium on the first."""
    planes = slices_of(case)
    medium, box = planes[0].medium, case.box
    panels = _by_zone(planes, "diffusivity", medium.diffusivity * box.diffusivity, case)
    others = {
        "potential in kT": medium.potential,
        "rate of decay": medium.decay / box.time_scale,
        "source density": medium.densities * (case.source.kind == "density"),
    }
    for title, values in others.items():
        if values.any():
            panels += _by_zone(planes[:1], title, values, case)
    sentences = [walls_sentence(case), source_sentence(case), *image_lines(case)]
    sentences += ["Grey has no medium."] * (medium.porosity < 1)
    caption = " ".join([*sentences, *(f"Read {line}" for line in reading_lines(case))])
    return Plot("The medium", panels, caption)


def _by_zone(planes: list[Slice], title: str, values: Array, case: Case) -> list[Panel]:
    medium = planes[0].medium
    low, high = values[medium.filled].min(), values[medium.filled].max()
    scale = LogNorm(low, high) if high > 8 * low > 0 else Normalize(low, high)
    if low == high:
        title, scale = f"{title} {low:.4g}", Normalize(low - abs(low), low + abs(low))

    def draw(plane: Slice, axes: Axes) -> Any:
        shown = np.where(medium.filled, values, np.nan)[plane.zones]
        colours = _paint(plane, axes, shown, cmap=BLUES, norm=scale)
        _mark_boundaries(plane, axes)
        if case.source.position:
            axes.plot(*plane.point[list(plane.axes)], marker="*", markersize=13, **SOURCE_MARK)
        return colours

    return _row(planes, draw, title, bar=None if low == high else "neither", named=True)


def _mark_boundaries(plane: Slice, axes: Axes) -> None:
    """Draw the membranes, and the holes that take particles."""
    reactivities = plane.medium.reactivities[plane.zones]
    holes = {"reactive": np.isfinite(reactivities), "absorbing": np.isinf(reactivities)}
    for kind, marked in holes.items():
        if (marked := marked & (reactivities > 0)).any():
            _fill(plane, axes, marked, LINES[kind]["color"], f"{kind} hole")
    if len(lines := plane.faces(plane.medium.enclosure[plane.zones])):
        axes.plot(*lines.T, color=style.PURPLE, linewidth=0.9, label="membrane")


def draining_plot(case: Case) -> Plot | None:
    assert case.voxels
    return _pore_plot(case, pores_of(case.voxels).drains, "reaches a sink")


def connected_plot(case: Case, axis: int | None) -> Plot | None:
    """Plot which pores join the reservoirs on an ``axis``, or go on through a periodic medium."""
    assert case.voxels
    meaning = "goes on without end" if axis is None else "joins the reservoirs"
    return _pore_plot(case, pores_of(case.voxels).connected(axis), meaning)


def _pore_plot(case: Case, connected: Flags, meaning: str) -> Plot | None:
    """Plot the pore space. ``connected`` marks some parts, and ``meaning`` says what they do."""
    planes = slices_of(case)
    pores = pores_of(planes[0].medium)
    if pores.medium.porosity == 1 and pores.count == 2:
        return None
    parts = pores.part[pores.medium.inside]

    def draw(plane: Slice, axes: Axes) -> None:
        part = plane.of(parts)
        _fill(plane, axes, connected[part], style.BLUE, meaning)
        _fill(plane, axes, (part > 0) & ~connected[part], style.BLACK, "does not")

    share = pores.voxels[connected].sum() / pores.voxels.sum()
    caption = (
        f"The medium fills {100 * pores.medium.porosity:.4g}% of the box, and {100 * share:.4g}% "
        f"of it {meaning}. The number of its separate parts is {pores.count - 1:,}. Voxels that "
        "share only an edge or a corner are not joined."
    )
    return Plot("Connected pore space", _row(planes, draw, "pore space"), caption)


@dataclass(frozen=True, eq=False)
class GridView:
    """A solution's fields on slices through an image's grid."""

    field: GridField
    case: Case

    def exit_time_panels(self) -> list[Panel]:
        return self._on_all_slices(self.field.exit_time, "exit time", "cividis")

    def steady_panels(self) -> list[Panel]:
        return self._on_all_slices(self.field.steady, "steady density", style.COLOUR_MAP)

    def density_panels(self, moments: list[int], remaining: Array) -> tuple[list[Panel], str]:
        """Return panels of P over its mean in the medium, which share a scale, and a caption."""
        plane, density = slices_of(self.case)[0], self.field.density
        relative = {moment: density[moment] / density[moment].mean() for moment in moments}
        top, panels = float(np.clip(_top(relative[moments[-1]]), 2, 10)), []
        for moment, values in relative.items():
            draw = partial(_draw_field, self.field.on_grid(values), top, style.COLOUR_MAP)
            bar = "max" if moment == moments[-1] else None
            panels += _row([plane], draw, f"t = {self.case.times[moment]:g}", bar, side=_IN_A_ROW)
        return panels, "The finite-element density, over its mean in the medium."

    def _on_all_slices(self, values: Any, title: str, colours: str) -> list[Panel]:
        top = _top(values[np.isfinite(values)])
        draw = partial(_draw_field, self.field.on_grid(values), top, colours)
        return _row(slices_of(self.case), draw, title, "max")


def flux_plot(case: Case, flux: Any) -> Plot:
    planes = slices_of(case)
    speed = np.sqrt(np.einsum("...a,...a", flux, flux))
    top = _top(speed[speed > 0])
    speed[~planes[0].medium.filled[planes[0].medium.image]] = np.nan
    caption = (
        "The size of the flux in each voxel, over its mean along the gradient in the whole box. "
        "Bright channels carry most of it, and dead ends are dark."
    )
    draw = partial(_draw_field, speed, top, style.COLOUR_MAP)
    return Plot("Flux", _row(planes, draw, "flux", "max"), caption)


def _top(values: Any) -> float:
    return float(np.percentile(values, _PEAK) or values.max() or 1.0)


def _draw_field(values: Any, top: float, colours: str, plane: Slice, axes: Axes) -> Any:
    return _paint(plane, axes, plane.of(values), cmap=colours, vmin=0, vmax=top)


def _row(
    planes: Sequence[Slice],
    draw: Drawing,
    title: str,
    bar: str | None = None,
    named: bool = False,
    side: float | None = None,
) -> list[Panel]:
    """Return a panel for each plane. The last has a colour bar, which extends as ``bar`` says."""

    def framed(plane: Slice, axes: Axes) -> None:
        colours = draw(plane, axes)
        if bar and plane is planes[-1]:
            style.colour_bar(axes, colours, extend=bar)
        _frame(plane, axes, ", ".join(filter(None, [title, plane.where])), named)

    side = side or (_ALONE if planes[0].medium.dimension == 2 else _IN_A_ROW)
    return [
        Panel(
            partial(framed, plane),
            size_for(np.ptp(plane.bounds, axis=0), side),
            bar=bool(bar) and plane is planes[-1],
        )
        for plane in planes
    ]


def _paint(plane: Slice, axes: Axes, values: Any, **colouring: Any) -> Any:
    extent: Any = tuple(plane.bounds.T.ravel())
    return axes.imshow(
        values.T, origin="lower", extent=extent, interpolation="nearest", **colouring
    )


def _fill(plane: Slice, axes: Axes, marked: Flags, colour: str, name: str) -> None:
    _paint(plane, axes, np.where(marked, 1.0, np.nan), cmap=ListedColormap([colour]))
    axes.plot([], [], "s", color=colour, label=name)


def _frame(plane: Slice, axes: Axes, title: str, named: bool) -> None:
    walls, bounds = plane.medium.box.walls, plane.bounds
    for side, axis in enumerate(plane.axes):
        for end in range(2):
            kind, line = wall_kind(walls[WALLS[2 * axis + end]]), bounds.copy()
            line[:, side] = bounds[end, side]
            axes.plot(*line.T, clip_on=False, label=kind if named else None, **LINES[kind])
    ratio = np.divide(*np.ptp(bounds, axis=0))
    across, up = (AXES[axis] for axis in plane.axes)
    axes.set(xlim=bounds[:, 0], ylim=bounds[:, 1], xlabel=across, ylabel=up)
    axes.set(facecolor=style.NO_MEDIUM, aspect="equal" if 1 / 4 <= ratio <= 4 else "auto")
    axes.spines[:].set_visible(False)
    style.title(axes, title)
