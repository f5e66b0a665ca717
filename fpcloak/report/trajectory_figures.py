"""Pictures of trajectories: their paths, their mean squared displacement, and an animation."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_rgba_array
from matplotlib.figure import Figure

from fpcloak.arrays import Array, Counts
from fpcloak.comparison.displacements import Displacements
from fpcloak.inputs.localisations import Localisations
from fpcloak.inputs.trajectory_data import TrajectoryData
from fpcloak.model.case import Case
from fpcloak.report import style
from fpcloak.report.animation import write_frames
from fpcloak.report.body_figures import BodyPicture
from fpcloak.report.case_wording import counted
from fpcloak.report.change_wording import has_moving_bounds
from fpcloak.report.cut import Cut, view_at
from fpcloak.report.medium_figures import BLUES, medium_plot
from fpcloak.report.outlines import axis_name
from fpcloak.report.plots import Panel, sheet
from fpcloak.report.trajectory_report import noise_floor
from fpcloak.report.views import CROWDED_LINE, LINES, row
from fpcloak.report.wording import spread

# So many paths are drawn that they have about this many points. Longer ones are thinned.
_POINTS_IN_A_BOX, _POINTS_OF_A_MOVIE, _MOST_POINTS, _FEWEST_PATHS = 800, 8000, 20_000, 4
_MOST_DOTS, _TAIL, _MOST_LAGS = 2000, 10, 40
_COLOURS = to_rgba_array([style.VERMILION, style.INDIGO, style.ORANGE, style.PURPLE, style.BLACK])
# Paths would not show on the medium's darkest colours.
_PALE_BLUES = ListedColormap(BLUES(np.linspace(0, 0.55, 256)))


@dataclass(frozen=True, eq=False)
class PathPicture:
    """Paths are drawn over their medium: in the x–y plane, in perspective, or against time."""

    rows: Localisations
    interval: float
    case: Case | None

    @cached_property
    def _body(self) -> BodyPicture | None:
        """Paths among solids are drawn in perspective, over this picture of them."""
        cut = Cut(self.case) if self.case and self.rows.dimension == 3 else None
        return BodyPicture(cut, shows_the_inside=True) if cut and cut.has_solids else None

    @cached_property
    def _chosen(self) -> Counts:
        """These particles have their paths drawn. They are spread over all that have one."""
        lengths = self.rows.lengths
        with_paths = np.flatnonzero(lengths > 1)
        is_roomy = self.case is None and self.rows.dimension > 1
        points = _POINTS_OF_A_MOVIE if is_roomy else _POINTS_IN_A_BOX
        count = max(
            points * len(with_paths) // max(int(lengths[with_paths].sum()), 1), _FEWEST_PATHS
        )
        return with_paths[spread(len(with_paths), count)]

    @cached_property
    def _segments(self) -> tuple[Array, Counts, Counts]:
        """The paths are segments [segment][end][axis], each with a particle and a last frame."""
        particles = self.rows.particles
        rows = np.flatnonzero(np.isin(particles, self._chosen))
        rows = rows[:: len(rows) // _MOST_POINTS + 1]
        places, cells = self._places(rows)
        is_drawn = (np.diff(particles[rows]) == 0) & ~np.diff(cells, axis=0).any(axis=1)
        ends = rows[1:][is_drawn]
        segments = np.stack([places[:-1], places[1:]], axis=1)[is_drawn]
        return segments, np.searchsorted(self._chosen, particles[ends]), self.rows.frames[ends]

    def _places(self, rows: Any) -> tuple[Array, Array]:
        """Return where rows are drawn, and how often each has passed through periodic walls."""
        points = self.rows.points[rows, : 3 if self._body else 2].copy()
        cells = np.zeros_like(points)
        if self.case and self.rows.dimension > 1:
            box = self.case.box
            for axis in set(box.periodic_axes) & set(range(points.shape[1])):
                low, side = box.bounds[0, axis], box.sides[axis]
                cells[:, axis] = np.floor((points[:, axis] - low) / side)
                points[:, axis] -= side * cells[:, axis]
        if self.rows.dimension == 1:
            points = np.column_stack([self._time(self.rows.frames[rows]), points])
        return self._body.placed(points) if self._body else points, cells

    def _time(self, frame: Any) -> Any:
        return self.rows.start + self.interval * frame

    def panel(self) -> Panel:
        background = self._background()

        def draw(axes: Axes) -> None:
            background.draw(axes)
            self._draw_paths(axes, 0, self.rows.frame_count)
            shown, count = len(self._chosen), len(self.rows.names)
            title = f"{shown:,} of " * (shown < count) + counted(count, "path")
            if self._body:
                style.title(axes, f"{title}, in perspective")
                return
            title += ", seen along z" * (self.rows.dimension == 3)
            medium = axes.get_title() + " at t = 0" * bool(self.case and self.case.changes_in_time)
            style.title(axes, f"{title}\non {medium}" if axes.get_title() else title)

        return replace(background, draw=draw)

    def _background(self) -> Panel:
        if self.rows.dimension == 1:
            return Panel(self._frame_line, (4.2, 2.8))
        if not self.case:
            return Panel(self._frame_plane, (3.4, 3.4))
        if self._body:
            return self._body.panel()
        medium = medium_plot(self.case).panels[0]

        def draw(axes: Axes) -> None:
            medium.draw(axes)
            for image in axes.images:
                if image.cmap is BLUES:
                    image.set_cmap(_PALE_BLUES)
                    if (bar := image.colorbar) and bar.ax.get_yscale() == "log":
                        style.logarithmic(bar.ax.yaxis, *bar.ax.get_ylim())  # its ticks were reset

        return replace(medium, draw=draw)

    def _frame_plane(self, axes: Axes) -> None:
        if len(points := self.rows.points[:, :2]):
            axes.update_datalim([points.min(axis=0), points.max(axis=0)])
        axes.set(xlabel="x", ylabel="y")
        axes.set_aspect("equal", adjustable="datalim")
        axes.autoscale_view()

    def _frame_line(self, axes: Axes) -> None:
        """Draw the walls and the interfaces of a line as they are at t = 0, or its moving ends."""
        times = self._time(np.linspace(0, max(self.rows.frame_count - 1, 1), 400))
        if len(x := self.rows.points[:, 0]):
            axes.update_datalim([[times[0], x.min()], [times[0], x.max()]])
        if (case := self.case) and has_moving_bounds(case):
            open_until = times[times < case.timetable.closing_time]
            bounds = case.timetable.bounds_at(open_until).reshape(-1, 2)
            axes.plot(open_until, bounds, color=style.GREY, label="bounds")
        elif case:
            cut, when = Cut(case), " at t = 0" * case.changes_in_time
            for kind, places in cut.junctions.items():
                if len(places) < CROWDED_LINE or kind != "interface":
                    axes.hlines(places, times[0], times[-1], label=kind + when, **LINES[kind])
            for _, (low, high) in cut.holes_on_line:
                if low >= case.box.bounds[0, 0] and high <= case.box.bounds[1, 0]:
                    axes.axhspan(low, high, color=style.NO_MEDIUM, zorder=0)
        name = axis_name(case.box, 0) if case else "x"
        axes.autoscale_view()
        axes.set(xlim=(times[0], times[-1]), xlabel="t", ylabel=name)

    def _draw_paths(self, axes: Axes, after: int, until: int) -> Any:
        segments, particles, frames = self._segments
        shown = (after < frames) & (frames <= until)
        colours = _COLOURS[particles[shown] % len(_COLOURS)]
        lines = LineCollection(list(segments[shown]), colors=colours, linewidths=0.7, zorder=2.5)
        return axes.add_collection(lines, autolim=False)

    def _draw_dots(self, axes: Axes, frame: int) -> Any:
        rows = np.flatnonzero(self.rows.frames == frame)
        # The same particles are kept in every frame, and those with paths are among them.
        particles = np.searchsorted(np.cumsum(self.rows.lengths), rows, side="right")
        is_kept = (particles % self._dots_stride == 0) | np.isin(particles, self._chosen)
        size = float(np.clip(40 / max(is_kept.sum(), 1) ** 0.5, 1.5, 4))
        look: Any = {"color": style.BLACK, "markersize": size, "markeredgewidth": 0, "zorder": 2.6}
        places = self._places(rows[is_kept])[0]
        return axes.plot(*places.T, "o", scalex=False, scaley=False, **look)[0]

    @cached_property
    def _dots_stride(self) -> int:
        return int(np.bincount(self.rows.frames).max(initial=0)) // _MOST_DOTS + 1

    def animate(self, path: Path, most: int, fps: float) -> None:
        """Write at ``most`` so many frames, with a dot for each particle and tails for some."""
        stride = -(-self.rows.frame_count // most)
        tail = self.rows.frame_count if self.rows.dimension == 1 else max(stride, _TAIL)
        case = self.case
        cut = Cut(case) if case and case.changes_in_time and self.rows.dimension > 1 else None
        moving: list[Any] = []

        def background(frame: int) -> Panel:
            if not (case and cut):
                return self._background()
            view = view_at(case, cut, self._time(frame))
            if self._body:
                return replace(self._body, cut=view, seen_like=self._body).panel()
            return row([view], lambda view, axes: ("", None), background="white")[0]

        def laid_out() -> Figure:
            figure = sheet([background(0)])
            style.title(figure.axes[0], "t")
            return figure

        def draw(figure: Figure, number: int) -> None:
            axes, frame = figure.axes[0], number * stride
            for artist in moving:
                artist.remove()
            if cut:
                axes.clear()
                background(frame).draw(axes)
            moving[:] = self._draw_paths(axes, frame - tail, frame), self._draw_dots(axes, frame)
            style.title(axes, f"t = {self._time(frame):.6g}")

        write_frames(path, fps, -(-self.rows.frame_count // stride), laid_out, draw)


def msd_panel(tracks: TrajectoryData, msd: Displacements) -> Panel:
    """Return the MSD against the lag's time, on logarithmic axes unless it is 0."""

    def draw(axes: Axes) -> None:
        known = np.flatnonzero(msd.pairs)[1:]
        axes.set(xlabel="lag time", ylabel="MSD")
        style.title(axes, "mean squared displacement" if len(known) else "no particle seen twice")
        if not len(known):
            return
        lags = known[np.unique(np.geomspace(1, len(known), _MOST_LAGS).round().astype(int)) - 1]
        times, values, errors = lags * tracks.interval, msd.mean[lags], msd.stderr[lags]
        look, has_error = style.STYLES["particles"], np.isfinite(errors)
        if has_error.any():
            shown = (each[has_error] for each in (times, values, errors))
            axes.errorbar(*shown, label="MSD ± standard error", **look)
        if not has_error.all():
            hollow: Any = look | {"markerfacecolor": "none", "label": "too few for an error"}
            axes.errorbar(times[~has_error], values[~has_error], **hollow)
        if floor := noise_floor(tracks):
            axes.axhline(floor, label="noise", **style.STYLES["obstacle"])
        if values.min() > 0:
            axes.set(xscale="log", yscale="log")
            style.logarithmic(axes.xaxis, *axes.get_xlim())
            low, high = axes.get_ylim()
            axes.set_ylim(min(low, high / 5), max(high, 1.5 * values.max()))
            style.logarithmic(axes.yaxis, *axes.get_ylim())

    return Panel(draw, (3.2, 2.8))
