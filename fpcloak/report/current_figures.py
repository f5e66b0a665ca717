"""The current J of the finite elements: a curve on a line, and streamlines in a plane."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.grid_field import GridField
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.report import style
from fpcloak.report.cut import Cut
from fpcloak.report.plots import Plot
from fpcloak.report.streamlines import streamlines
from fpcloak.report.views import View, draw_field, interpolated, row, view_centres

# J is a difference of terms like D·P/L and v·P. Below these parts of them it may be their error.
_NOISE_OF_DIFFUSION, _NOISE_OF_DRIFT = 1e-4, 2e-2
# Streamlines end where J is below this part of its large values, as in a dead end.
_STILL = 1e-3
_NODES, _NODES_ON_AN_IMAGE, _MOST_SAMPLES, _MOST_CELLS = 100, 400, 2000, 10**6
_ARROW_HEADS: dict[str, Any] = {"angles": "xy", "pivot": "middle", "units": "inches", "scale": 13}
_ARROW_HEADS |= {"width": 0.0154, "headwidth": 4, "headlength": 5, "headaxislength": 4.5}
_ARROW_HEADS |= {"color": "white", "edgecolor": "#00000088", "linewidth": 0.4, "zorder": 2.5}


def flows(case: Case, fem: FemSolution) -> bool:
    """Return whether the field has a current that is more than the rounding or the error of 0."""
    field: Any = fem.field
    if field.current is None or not np.isfinite(field.current).all() or not field.current.any():
        return False
    if field.current_time is None and _crosses_a_sink(case, fem):
        return True
    sizes = Current(field).size
    strongest = np.argpartition(-sizes, min(_MOST_SAMPLES, len(sizes) - 1))[:_MOST_SAMPLES]
    noise = _noise_speed(case, field, strongest) * np.nanmax(_density_under(field))
    return bool((sizes[strongest] > noise).mean() > 0.02)


def _crosses_a_sink(case: Case, fem: FemSolution) -> bool:
    if not case.is_fed:
        return (fem.ever_absorbed or 0) + fem.trapped[-1] > 0
    return any(each.time_lag is not None for each in fem.permeation.values())


def _noise_speed(case: Case, field: Any, chosen: Counts) -> Array | float:
    """Return the size that J/P may have at some of a field's points, although it is 0."""
    if voxels := case.voxels:
        typical = voxels.typical_diffusivity * case.box.diffusivity
        return _NOISE_OF_DIFFUSION * typical / case.box.length_scale
    cut = Cut(case)
    points = cut.flat(field.points[chosen])
    diffusivity = np.nan_to_num(cut.diffusivity(points), nan=case.box.diffusivity)
    speed = _NOISE_OF_DIFFUSION * diffusivity.max(axis=(1, 2)) / case.box.length_scale
    if cut.case.has("drift"):
        speed += _NOISE_OF_DRIFT * np.nan_to_num(np.abs(cut.field("drift", points))).max()
    return speed


def _density_under(field: Any) -> Array:
    """Return the density whose current the field holds."""
    return field.steady if field.current_time is None else field.density[0]


@dataclass(frozen=True, eq=False)
class Current:
    """The current of a ``field`` that is a grid, or lies on the line or in the plane of its cut."""

    field: Any

    @cached_property
    def size(self) -> Array:
        return np.hypot.reduce(np.abs(self.field.current), axis=1)  # squares might overflow

    @cached_property
    def top(self) -> float:
        """The top of its scale. A tenth of ∫|J| lies above it, as at corners and sources."""
        if isinstance(self.field, GridField):
            sizes = weights = self.size[:: len(self.size) // _MOST_CELLS + 1]
        else:
            sizes = self.size[self.field.cells].min(axis=1)
            corners = self.field.points[self.field.cells]
            weights = sizes * np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        if not weights.any():
            return 1.0
        return float(np.quantile(sizes, 0.9, weights=weights, method="inverted_cdf"))

    def draw_streamlines(self, view: View, axes: Axes) -> None:
        """Draw the streamlines of the part of J in the plane, and an arrow on each."""
        (across, up), vectors = self._on_nodes(view)
        spacing = np.array([across[1] - across[0], up[1] - up[0]])
        in_nodes = (vectors / spacing * spacing.min()) @ [1, 1j]
        moves = np.linalg.norm(vectors, axis=-1) > _STILL
        lines = [
            [across[0], up[0]] + spacing * np.column_stack([line.real, line.imag])
            for line in streamlines(np.where(moves, in_nodes, np.nan))
        ]
        if not lines:
            return
        for colour, width in ("#00000055", 1.7), ("white", 0.8):  # a shadow shows them on yellow
            axes.add_collection(LineCollection(lines, color=colour, linewidth=width), autolim=False)
        tails, heads = np.swapaxes([line[len(line) // 2 :][:2] for line in lines], 0, 1)
        towards = (heads - tails) / np.linalg.norm(heads - tails, axis=1, keepdims=True)
        axes.quiver(*tails.T, *towards.T, **_ARROW_HEADS)

    def _on_nodes(self, view: Any) -> tuple[list[Array], Array]:
        """Return even nodes on a plane's axes, and J/``top`` [across][up][axis] in it, or NaN."""
        field, current, sides = self.field, self.field.current, np.ptp(view.bounds, axis=0)
        shape = (sides / sides.max()).clip(1 / 4)  # that of the panel
        if isinstance(field, GridField):
            counts = (_NODES_ON_AN_IMAGE * shape).astype(int)
            numbers = view.of(field.on_grid(np.arange(len(current), dtype=np.int32), -1))
            sampled = zip(counts, numbers.shape, strict=True)
            numbers = numbers[np.ix_(*((2 * np.arange(n) + 1) * m // (2 * n) for n, m in sampled))]
            vectors = current[numbers][..., view.axes] / self.top
            return view_centres(view, counts), np.where(numbers[..., None] < 0, np.nan, vectors)
        nodes = view_centres(view, (_NODES * shape).astype(int))
        return nodes, interpolated(field, current[:, :2] / self.top, *nodes)


def current_plot(case: Case, fem: FemSolution, views: list[Any], current: Any) -> Plot:
    """Plot the size of J with its streamlines. ``current`` returns the ``Current`` when called."""
    assert fem.field
    time = fem.field.current_time

    def draw(view: View, axes: Axes) -> tuple[str, Any]:
        shown = current()
        if case.box.dimension == 1:
            along = shown.field.current[:, 0]
            draw_field(axes, view, shown.field, along)
            axes.axhline(0, color=style.GREY, linewidth=0.6)
            return "current J", None
        colouring = {"cmap": "magma", "vmin": 0, "vmax": shown.top}
        colours = draw_field(axes, view, shown.field, shown.size, **colouring)
        shown.draw_streamlines(view, axes)
        return "size of the current", colours

    when = "in the steady state" if time is None else f"at t = {time:g}"
    when += ", in all states together" * bool(case.states)
    where = views[0].where if isinstance(views[0], Cut) else ""
    caption = f"The amount that crosses unit area in unit time{where}, {when}, by finite elements. "
    caption += {
        1: f"It is positive {'outwards' if case.box.symmetry else 'to the right'}.",
        2: "The lines follow it.",
        3: "The lines follow the part of it that lies in the plane.",
    }[case.box.dimension]
    is_usual = case.is_fed or bool(case.probe_names) or bool(case.box.symmetry)
    return Plot("Current", row(views, draw, bar={}), caption, is_on_pages=is_usual)
