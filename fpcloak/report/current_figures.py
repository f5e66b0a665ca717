"""The current J of the finite elements: a curve on a line, and streamlines in a plane."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.grid_field import GridField
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.report import style
from fpcloak.report.cut import Cut
from fpcloak.report.plots import Plot
from fpcloak.report.views import View, draw_field, row, view_centres

# J is a difference of terms like D·P/L and v·P. Below these parts of them it may be their error.
_NOISE_OF_DIFFUSION, _NOISE_OF_DRIFT = 1e-4, 2e-2
# Streamlines end where J is below this part of its large values, as in a dead end.
_STILL = 1e-3
_NODES, _MOST_SAMPLES, _MOST_CELLS = 120, 2000, 10**6


def flows(case: Case, fem: FemSolution) -> bool:
    """Return whether the field has a current that is more than the rounding or the error of 0."""
    field: Any = fem.field
    if field.current is None or not np.isfinite(field.current).all() or not field.current.any():
        return False
    if field.current_time is None and _crosses_a_sink(case, fem):
        return True
    strongest = np.argsort(np.abs(field.current).max(axis=1))[-_MOST_SAMPLES:]
    sizes = np.linalg.norm(field.current[strongest].astype(float), axis=1)
    noise = _noise_speed(case, field, strongest) * np.nanmax(_density_under(field))
    return bool((sizes > noise).mean() > 0.02)


def _crosses_a_sink(case: Case, fem: FemSolution) -> bool:
    if not case.is_fed:
        return fem.ever_absorbed + fem.trapped[-1] > 0
    return any(each.time_lag is not None for each in fem.permeation.values())


def _noise_speed(case: Case, field: Any, chosen: Counts) -> Array | float:
    """Return the size that J/P may have at some of a field's points, although it is 0."""
    if voxels := case.voxels:
        typical = voxels.typical_diffusivity * case.box.diffusivity
        return _NOISE_OF_DIFFUSION * typical / case.box.length_scale
    cut, points = Cut(case), field.points[chosen, :2]
    diffusivity = np.nan_to_num(cut.diffusivity(points), nan=case.box.diffusivity)
    speed = _NOISE_OF_DIFFUSION * diffusivity.max(axis=(1, 2)) / case.box.length_scale
    if case.has("drift"):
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
        return np.linalg.norm(self.field.current.astype(float), axis=1)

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
        """Draw the streamlines of the part of J in the plane, thicker where that is larger."""
        (across, up), vectors = self._on_even_nodes(view)
        speed = np.linalg.norm(vectors, axis=-1)
        if min(speed.shape) < 2 or not (moves := speed > _STILL).any():
            return
        along, upwards = (np.ma.array(vectors[..., n], mask=~moves).T for n in range(2))
        widths = 0.3 + 1.1 * np.sqrt(np.clip(np.nan_to_num(speed), 0, 1)).T
        look: dict[str, Any] = {"color": "white", "arrowsize": 0.8, "density": 0.8, "zorder": 2}
        lines = axes.streamplot(across, up, along, upwards, linewidth=widths, **look).lines
        shadow = LineCollection(lines.get_segments(), color="#00000055", zorder=1.5)
        shadow.set_linewidth(np.add(lines.get_linewidth(), 0.9).tolist())  # they show on yellow too
        axes.add_collection(shadow, autolim=False)

    def _on_even_nodes(self, view: Any) -> tuple[list[Array], Array]:
        """Return even nodes on a plane's axes, and J/``top`` [across][up][axis] in it, or NaN."""
        parts = self.field.current[:, view.axes] / self.top
        if isinstance(self.field, GridField):
            vectors = np.stack([view.of(self.field.on_grid(part)) for part in parts.T], axis=-1)
            # Nodes beside a hole are not traced, so a pore needs several.
            repeats = -(-_NODES // np.array(vectors.shape[:2]))
            vectors = vectors.repeat(repeats[0], axis=0).repeat(repeats[1], axis=1)
            return view_centres(view, vectors.shape[:2]), vectors
        nodes = view_centres(view, (_NODES, _NODES))
        points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, 2)
        return nodes, _interpolated(self.field, parts, points).reshape(_NODES, _NODES, 2)


def _interpolated(field: Any, values: Array, points: Array) -> Array:
    """Return values [point][axis] of a field on triangles at other points, and NaN outside it.

    Matplotlib's interpolator refuses the points that are doubled along an interface.
    """
    corners = field.points[field.cells]
    tree = shapely.STRtree(shapely.points(points))
    cell, point = tree.query(shapely.box(*corners.min(axis=1).T, *corners.max(axis=1).T))
    x, y = (corners[cell] - points[point, None]).T
    # Each corner's share is the area of the triangle that the point makes with the other two.
    areas = np.roll(x, 1, 0) * np.roll(y, 2, 0) - np.roll(x, 2, 0) * np.roll(y, 1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = (areas / areas.sum(axis=0)).T
    inside = (shares > -1e-9).all(axis=1)
    found = np.full((len(points), values.shape[1]), np.nan)
    at_corners = values[field.cells[cell[inside]]]
    found[point[inside]] = np.einsum("pc,pca->pa", shares[inside], at_corners)
    return found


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
    where = views[0].where if isinstance(views[0], Cut) else ""
    caption = f"The amount that crosses unit area in unit time{where}, {when}, by finite elements. "
    caption += {
        1: f"It is positive {'outwards' if case.box.symmetry else 'to the right'}.",
        2: "The lines follow it.",
        3: "The lines follow the part of it that lies in the plane.",
    }[case.box.dimension]
    is_usual = case.is_fed or bool(case.probe_names) or bool(case.box.symmetry)
    return Plot("Current", row(views, draw, bar={}), caption, is_on_pages=is_usual)
