"""The density as an animation: a curve on a line, or pixels on a cut or on an image's slice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import animation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fpcloak.arrays import Array, Flags
from fpcloak.errors import InputError, InstallationError
from fpcloak.inputs import checks
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.report import style
from fpcloak.report.change_curves import SHORT_OF_CLOSING
from fpcloak.report.change_wording import has_moving_bounds
from fpcloak.report.cut import Cut, view_at
from fpcloak.report.plots import Panel, own_look, sheet
from fpcloak.report.slices import Slice, slices_of
from fpcloak.report.time_axes import is_wide
from fpcloak.report.views import View, paint, row, view_centres, view_points
from fpcloak.runtime.files import atomic
from fpcloak.runtime.library_lock import one_thread_at_a_time

MOST_FRAMES, _MOST_STATES = 1000, 3
_PIXELS, _MOST_PIXELS_OF_AN_IMAGE, _POINTS_BETWEEN_BOUNDS, _DPI = 160, 400, 600, 110
# The elements resolve the density from this time [L²/D0] on, or from the first output time.
_RESOLVED_FROM = 0.01
# With a mean below this part of the largest, the density is rounding.
_NOTHING_LEFT = 1e-8
# This part of the frames may be off the scale, as the first ones after a point source are.
_OFF_THE_SCALE = 0.1


def check_writer(path: Path, fps: float) -> None:
    """Refuse a kind of file or a speed that no animation could be written with."""
    checks.number("fps", fps, low=0.1, high=50)
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise InputError(f"Cannot write an animation to {path}. End its name in .gif or .mp4.")
    if path.suffix.lower() == ".mp4" and not animation.FFMpegWriter.isAvailable():
        raise InstallationError(
            f"{path} needs ffmpeg, which Matplotlib does not find. Install it, or end the name in "
            ".gif."
        )


def write_frames(
    path: Path,
    fps: float,
    count: int,
    new_figure: Callable[[], Figure],
    draw: Callable[[Figure, int], None],
) -> None:
    """Write the GIF or the MP4 that the path's suffix names. ``draw`` makes each of its frames."""
    is_gif = path.suffix.lower() == ".gif"
    writer = (animation.PillowWriter if is_gif else animation.FFMpegWriter)(fps=fps)  # type: ignore[arg-type]
    with atomic(path) as scratch, one_thread_at_a_time(), own_look():
        # The figure is laid out once, so that nothing jumps about.
        figure = new_figure()
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        with writer.saving(figure, scratch, _DPI):
            for frame in range(count):
                draw(figure, frame)
                writer.grab_frame()


def check_animation(case: Case, path: Path, state: str | None, fps: float) -> None:
    """Refuse, before anything is solved, an animation that could not be written."""
    check_writer(path, fps)
    if state is not None and state not in case.state_names:
        advice = checks.suggestion(str(state), case.state_names) if case.states else "Leave it out."
        raise InputError(f"This case has no state '{state}'. {advice}")


def frame_times(case: Case, frames: int | Sequence[float]) -> Array:
    """Return the times of so many frames up to the last output time, or check those given."""
    closing = case.timetable.closing_time if has_moving_bounds(case) else np.inf
    end = min(case.times[-1], (1 - SHORT_OF_CLOSING) * closing)
    if np.ndim(frames) == 0:
        count = checks.whole("frames", frames, 2, MOST_FRAMES)
        first = min(case.times[0], _RESOLVED_FROM * case.box.time_scale, end / 2)
        if is_wide(case) and not case.changes_in_time:
            return np.geomspace(case.times[0], end, count)
        return np.linspace(max(first, end / count), end, count)
    times = np.array([checks.positive("The time of a frame", t) for t in np.ravel(frames)])
    checks.whole("The number of frames", len(times), 2, MOST_FRAMES)
    if (np.diff(times) <= 0).any():
        raise InputError("The times of the frames must increase. Sort them.")
    if times[-1] >= closing:
        raise InputError(f"The bounds meet at t = {closing:g}. Give frames before that.")
    if times[-1] > case.times[-1]:
        raise InputError(
            f"A frame at t = {times[-1]:g} is after the last output time. Add it to output.times."
        )
    return times


@dataclass(frozen=True, eq=False)
class DensityFrames:
    """The density at some ``times``, along a line or in pixels [across][up], and NaN in holes."""

    case: Case
    view: View
    times: Array
    nodes: list[list[Array]]  # [frame][axis of the view]
    densities: dict[str | None, Array]  # by state, and under None of all together: [frame][…]

    @classmethod
    def of(cls, case: Case, fem: FemSolution, times: Array, state: str | None) -> "DensityFrames":
        """Evaluate one state, or all together and the first few alone. Collective."""
        cut = Cut(case)
        view = slices_of(cut.case)[0] if case.voxels else cut
        nodes = [_nodes(case, view, time) for time in times]
        filled = _is_filled(cut, view, view_points(view, nodes[0])) | has_moving_bounds(case)
        most = style.MOST_STATES if case.box.dimension == 1 else _MOST_STATES
        names = [state] if state else [None, *case.state_names[:most]]
        densities = {name: np.full((len(times), *filled.shape), np.nan, "f4") for name in names}
        for frame, time in enumerate(times.tolist()):
            points = view_points(view, nodes[frame])[filled]
            for name in names:
                densities[name][frame][filled] = fem.density_at(points, time, name) / _unit(case)
        return cls(case, view, times, nodes, densities)

    def panels(self, frame: int) -> list[Panel]:
        time = float(self.times[frame])
        if self.case.box.dimension == 1:
            view = self._view_at(time, next(iter(self.densities)))
            return row([view], partial(self._draw_line, frame))
        panels, is_small = [], len(self.densities) > 1
        for name in self.densities:
            label = "P" if self.case.is_fed else "P / mean P"
            bar = {"label": label, "extend": "max"} if name == [*self.densities][-1] else None
            draw = partial(self._draw_plane, frame, name)
            panels += row([self._view_at(time, name)], draw, bar=bar, is_small=is_small)
        return panels

    def _view_at(self, time: float, name: str | None) -> View:
        state = None if name is None else self.case.state_names.index(name)
        return view_at(self.case, self.view, time, state)

    @cached_property
    def _scales(self) -> Array:
        """Each frame is divided by this, which in a plane without a reservoir is its mean."""
        if self.case.box.dimension == 1 or self.case.is_fed:
            return np.full(len(self.times), 1 / _unit(self.case))
        means = np.nanmean(next(iter(self.densities.values())), axis=(1, 2), dtype=float)
        return np.where(means > _NOTHING_LEFT * max(means.max(), 1e-3), means, np.inf)

    @cached_property
    def _top(self) -> float:
        """The top of the scale that all frames share."""
        by_frame = next(iter(self.densities.values())).reshape(len(self.times), -1)
        share = 100 if self.case.box.dimension == 1 else 99.5
        highs = np.nanpercentile(by_frame, share, axis=1) / self._scales
        top = float(highs.max())
        if not self.case.is_fed:
            top = min(top, 1.5 * float(np.quantile(highs, 1 - _OFF_THE_SCALE)))
        if self.case.box.dimension > 1 and not self.case.is_fed:
            return float(np.clip(top, 2, 10))
        return top if top > 0 else _unit(self.case)

    def _draw_line(self, frame: int, view: View, axes: Axes) -> tuple[str, None]:
        for name, densities in self.densities.items():
            look: dict[str, Any] = style.STYLES["fem"] | {
                "label": "all states" * bool(self.case.states)
            }
            if name is not None:
                look = style.state_line(self.case.state_names.index(name))
                look |= {"label": style.literal(name)}
            axes.plot(self.nodes[frame][0], densities[frame] / self._scales[frame], **look)
        axes.set(ylim=(0, 1.15 * self._top), ylabel="P")
        return self._when(frame), None

    def _draw_plane(self, frame: int, name: str | None, view: View, axes: Axes) -> tuple[str, Any]:
        pixels = self.densities[name][frame] / self._scales[frame]
        colours = paint(axes, view, pixels, cmap=style.COLOUR_MAP, vmin=0, vmax=self._top)
        if name != next(iter(self.densities)):
            return style.literal(name, 20), colours
        return self._when(frame) + (f", {style.literal(name, 14)}" if name else ""), colours

    def _when(self, frame: int) -> str:
        return f"t = {self.times[frame]:#.3g}" + " (m → 0)" * (self.case.mass > 0)

    def write(self, path: Path, fps: float) -> None:
        """Write the frames, in the layout of the last one."""

        def new_figure() -> Figure:
            figure = sheet(self.panels(len(self.times) - 1))
            self._keep_in_view(figure.axes)
            return figure

        def draw(figure: Figure, frame: int) -> None:
            for axes, panel in zip(figure.axes, self.panels(frame), strict=True):
                axes.clear()
                panel.draw(axes)
            self._keep_in_view(figure.axes)

        write_frames(path, fps, len(self.times), new_figure, draw)

    def _keep_in_view(self, every: Sequence[Axes]) -> None:
        """Show all the room that moving bounds ever have, with grey where they are not."""
        if has_moving_bounds(self.case):
            (axes,), ends = every, self.case.timetable.bounds_at(np.r_[0, self.times])
            low, high = axes.get_xlim()
            for outside in (ends.min(), low), (high, ends.max()):
                axes.axvspan(*outside, color=style.NO_MEDIUM, zorder=0)
            axes.set_xlim(ends.min(), ends.max())


def _unit(case: Case) -> float:
    """Return the unit of the frames, since single precision may not hold the case's own."""
    return case.amount_unit / case.box.volume


def _nodes(case: Case, view: View, time: float) -> list[Array]:
    """Return the places on each axis of the view at which a frame is evaluated."""
    if has_moving_bounds(case):
        ((low, high),) = case.timetable.bounds_at(time)
        return [low + (high - low) * np.linspace(1e-9, 1 - 1e-9, _POINTS_BETWEEN_BOUNDS)]
    if isinstance(view, Slice):  # each voxel gets as many pixels as the next
        voxels = view.medium.counts[list(view.axes)]
        counts = voxels * np.maximum(_PIXELS // voxels, 1)
        return view_centres(view, np.minimum(counts, _MOST_PIXELS_OF_AN_IMAGE).tolist())
    if case.box.dimension == 1:
        return [view.line]
    return view_centres(view, view.grid(_PIXELS).shape[1::-1])


def _is_filled(cut: Cut, view: View, points: Array) -> Flags:
    flat = points.reshape(-1, points.shape[-1])
    if isinstance(view, Slice):
        return cut.has_medium(cut.box.to_scaled(flat)).reshape(points.shape[:-1])
    # A singular cloak has no medium within its ring, although it is no hole.
    return np.isfinite(cut.diffusivity(cut.flat(flat))[:, 0, 0]).reshape(points.shape[:-1])
