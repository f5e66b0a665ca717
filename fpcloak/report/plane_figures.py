"""Pictures in 2D, or in a cut through 3D, of the fields on a mesh and of the particles."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.tri import Triangulation

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import DensityField
from fpcloak.report import style
from fpcloak.report.cut import Cut
from fpcloak.report.medium_figures import box_size, frame
from fpcloak.report.plots import Panel, Plot, moments_to_show
from fpcloak.results.outcome import Outcome

_MOST_DOTS = 20_000
# In 3D, the particles that are drawn lie within this share of the box's depth from the plane.
_SLAB = 0.05
_SMALL, _LARGE = 2.15, 3.1  # inches


@dataclass(frozen=True, eq=False)
class PlaneView:
    """A solution's fields on triangles in the plane of a cut, which is made when first needed."""

    field: DensityField
    cut: Cut

    @cached_property
    def _flat(self) -> tuple[Triangulation, Array]:
        field, z = self.field, self.cut.z
        timeless = [
            field.timeless.get(name, 0 * field.density[0]) for name in ("steady", "exit_time")
        ]
        values = np.vstack([field.density, *timeless])
        if z is None:
            return Triangulation(field.points[:, 0], field.points[:, 1], field.cells), values
        import pyvista

        # Just off the plane, because whole faces of the mesh may lie in it.
        length = self.cut.box.length_scale
        points, height = field.points / length, z / length + 1e-6
        above = points[field.cells, 2] > height
        met = field.cells[above.any(axis=1) & ~above.all(axis=1)]
        grid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: met}, points)
        grid["values"] = values.T
        flat = grid.slice("z", origin=(0, 0, height), generate_triangles=True)
        x, y, _ = np.array(flat.points).T * length
        return Triangulation(x, y, flat.regular_faces), np.array(flat["values"]).T

    @property
    def mesh(self) -> Triangulation:
        return self._flat[0]

    def density(self, moment: int) -> Array:
        return self._flat[1][moment]

    @property
    def exit_time(self) -> Array:
        return self._flat[1][-1]

    @property
    def steady(self) -> Array:
        return self._flat[1][-2]

    def paint(self, axes: Axes, values: Array, top: float, colours: str) -> ScalarMappable:
        mesh = self.mesh
        known = np.isfinite(values)[mesh.triangles].all(axis=1)
        shown = Triangulation(mesh.x, mesh.y, mesh.triangles, ~known)
        return axes.tripcolor(shown, values, shading="gouraud", cmap=colours, vmin=0, vmax=top)

    def exit_time_panels(self) -> list[Panel]:
        def draw(axes: Axes) -> None:
            longest = float(np.nanmax(self.exit_time, initial=0)) or 1.0
            style.colour_bar(axes, self.paint(axes, self.exit_time, longest, "cividis"))
            frame(axes, self.cut, "mean exit time", weight=1)

        return [Panel(draw, box_size(self.cut, _LARGE), bar=True)]

    def steady_panels(self) -> list[Panel]:
        def draw(axes: Axes) -> None:
            # It has no bound at a point source, where the mesh has many of its points.
            top = float(self.steady.max())
            if position := self.cut.case.source.position:
                gaps = np.hypot(self.mesh.x - position[0], self.mesh.y - position[1])
                top = float(self.steady[gaps > 0.02 * self.cut.box.length_scale].max())
            colours = self.paint(axes, self.steady, top or 1.0, style.COLOUR_MAP)
            style.colour_bar(axes, colours, extend="max" if position else "neither")
            frame(axes, self.cut, "steady density" + self.cut.where, weight=1)

        return [Panel(draw, box_size(self.cut, _LARGE), bar=True)]

    def density_panels(self, moments: list[int], remaining: Array) -> tuple[list[Panel], str]:
        """Return panels of P over its mean in the box, which share a scale, and their caption."""
        times, volume = self.cut.case.times, np.prod(self.cut.box.sides)

        def relative(moment: int) -> Array:
            return self.density(moment) * volume / remaining[moment]

        def draw(moment: int, axes: Axes) -> None:
            top = float(np.clip(np.percentile(relative(moments[-1]), 99.5), 2, 10))
            colours = self.paint(axes, relative(moment), top, style.COLOUR_MAP)
            frame(axes, self.cut, f"t = {times[moment]:g}")
            if moment == moments[-1]:
                style.colour_bar(axes, colours, "P / mean P", "max")

        size = box_size(self.cut, _SMALL)
        panels = [Panel(partial(draw, moment), size, moment == moments[-1]) for moment in moments]
        return panels, f"The finite-element density{self.cut.where}, over its mean in the box."


def visits_plot(result: Outcome, cut: Cut, caption: str) -> Plot | None:
    """Plot where particles spent their time, in 2D. A slab of a 3D box would hold too few."""
    if not (visits := result.particles and result.particles.visits) or cut.z is not None:
        return None

    def draw(axes: Axes) -> None:
        bins = cut.grid(int(np.clip(np.sqrt(len(visits.duration)) / 8, 4, 40))).shape[1::-1]
        weights = visits.duration / visits.count * np.prod(bins) / np.prod(cut.box.sides)
        span, (x, y) = cut.box.bounds.T.tolist(), visits.position.T
        image = axes.hist2d(
            x, y, bins=bins, range=span, weights=weights, cmap=style.COLOUR_MAP, vmin=0
        )[3]
        style.colour_bar(axes, image)
        frame(axes, cut, "time spent per area", weight=1)

    return Plot("Time spent", [Panel(draw, box_size(cut, _LARGE), bar=True)], caption)


def snapshot_plot(result: Outcome, cut: Cut) -> Plot | None:
    if not (result.particles and result.particles.tracks):
        return None
    snapshots = result.particles.tracks.snapshots
    diffusing = np.isfinite(snapshots[:, :, 0])

    def draw(moment: int, axes: Axes) -> None:
        points = snapshots[moment, diffusing[moment]]
        if cut.z is not None:
            points = points[np.abs(points[:, 2] - cut.z) < _SLAB * cut.box.sides[2]]
        points = points[:_MOST_DOTS]
        size = float(np.clip(80 / max(len(points), 1) ** 0.5, 0.6, 2))
        axes.plot(*points[:, :2].T, "o", markersize=size, markeredgewidth=0, color=style.BLUE)
        frame(axes, cut, f"t = {result.times[moment]:g}, {len(points):,} shown")
        axes.set_facecolor("white")

    moments = moments_to_show(diffusing.any(axis=1))
    panels = [Panel(partial(draw, moment), box_size(cut, _SMALL)) for moment in moments]
    slab = "" if cut.z is None else f" within {_SLAB * cut.box.sides[2]:.3g} of z = {cut.z:.4g}"
    caption = f"A sample of the particles that are still diffusing{slab}."
    return Plot("Particles", panels, caption) if panels else None
