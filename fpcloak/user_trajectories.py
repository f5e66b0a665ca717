"""Trajectories as a user holds them: read or simulated, and able to show and save themselves.

Matplotlib is loaded only when it is needed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fpcloak.arrays import Array
from fpcloak.comparison.displacements import Displacements
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.formula import AXES
from fpcloak.inputs.trajectory_data import TrajectoryData
from fpcloak.model.case import Case
from fpcloak.report.contents import FRAMES, FRAMES_PER_SECOND
from fpcloak.report.terminal import as_text
from fpcloak.report.trajectory_report import trajectory_report
from fpcloak.results.exports import write_csv
from fpcloak.runtime.files import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fpcloak.report.plots import Panel

_PLOTS = ("paths", "msd")


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories(TrajectoryData):
    """The positions of particles in evenly spaced frames, from a tracker or from ``trajectories``.

    No method needs other ranks, so under MPI let one rank save and draw.

    Parameters
    ----------
    data
        A table, as a text file, an ``.xlsx`` workbook, a DataFrame or a dictionary of columns.
        It has a row for each position, in any order, as trackpy, TrackMate and saspt write it.
        Or an array [particle][frame][axis] with NaN in gaps, a list of tracks, or one time series.
    interval
        The time between frames [time]. Left out, it follows from the table's times.
    scale
        The length of one unit of the positions [length], such as a pixel's size.
    lag
        The number of frames in each of the ``jumps``, for ``fit`` and the printed diffusivity.
    noise
        The standard deviation of localisation on each axis [length], after scaling. ``fit``,
        the picture of the MSD and the printed diffusivity allow for it. ``msd`` includes it.
    dimension
        The number of axes. By default it is all that there are, but for a z that is always 0.
    particle
        The column that names each row's track. Without one, all rows are of one particle.
    frame
        The column of the frames' numbers.
    time
        The column of the times [time], which may stand in for the frames.
    x, y, z
        The columns of the positions.
    conditions
        For ``fit``, the column that sets each parameter, or one number for all tracks, as in
        ``{"c": "dose"}``.
    ends_at_sinks
        For ``fit``, whether a track that ends before the last frame has reached a sink. By default
        its end says nothing, since the particle may have bleached or left the focus.

    Attributes
    ----------
    positions
        The positions [length] as [particle][frame][axis], with NaN where a particle was not seen.
        The array is built when it is first asked for, and cannot be changed.
    particles
        The name or number of each particle, in that order.
    times
        The time of each frame [time], from the first in which a particle was seen.
    case
        The ``Case`` that was simulated, or None.
    states
        If that case has states, the place of each particle's in its ``state_names``, as
        [particle][frame], and −1 once it has ended. Otherwise None.
    reading
        How the data were read and what was assumed, in words.
    warnings
        What is doubtful about them, in words.

    Examples
    --------
    >>> spots = {"particle": [4, 4, 4, 9, 9], "frame": [0, 1, 3, 1, 2], "x": [0, 2, 8, 5, 3]}
    >>> tracks = Trajectories(spots, interval=0.01, scale=0.5)
    >>> tracks.positions[:, :, 0]
    array([[0. , 1. , nan, 4. ],
           [nan, 2.5, 1.5, nan]])
    >>> tracks.msd().round(6)
    array([ 0.,  1.,  9., 16.])
    """

    @classmethod
    def _of_case(
        cls,
        case: Case,
        positions: Any,
        interval: float,
        noise: float,
        warnings: Sequence[str] = (),
        states: Any = None,
    ) -> Self:
        """Return simulated positions [particle][frame][axis], which already have their noise."""
        made = cls(positions, interval, noise=noise)
        positions.flags.writeable = False
        checks.settle(made, _case=case, _states=states, positions=positions)
        vars(made)["_held"].sentences.clear()
        made.warnings.extend(warnings)
        return made

    @property
    def case(self) -> Case | None:
        return vars(self).get("_case")

    @property
    def states(self) -> Any:
        return vars(self).get("_states")

    @cached_property
    def _displacements(self) -> Displacements:
        return Displacements(self._rows)

    def msd(self) -> Array:
        """Return the mean squared displacement [length²] at each lag, from 0 frames.

        It is the mean over all pairs of one particle's positions that are so many frames apart,
        summed over the axes. It is NaN at a lag that has no pair.

        Examples
        --------
        >>> Trajectories([0.0, 1.0, 3.0], interval=0.1).msd().round(6)
        array([0. , 2.5, 9. ])
        """
        return self._displacements.mean.copy()

    def msd_stderr(self) -> Array:
        """Return the standard error [length²] of ``msd`` at each lag, from 0 frames.

        It comes from the scatter between particles, and between long blocks of a track where there
        are few. It is NaN at a lag that has fewer than five of those.

        Examples
        --------
        >>> walk = np.random.default_rng(1).normal(size=10_000).cumsum()
        >>> tracks = Trajectories(walk, interval=0.5)
        >>> bool(abs(tracks.msd()[10] - 10) < 3 * tracks.msd_stderr()[10] < 2)
        True
        """
        return self._displacements.stderr.copy()

    def jumps(self) -> tuple[Array, Array]:
        """Return where each jump of ``lag`` frames starts and ends [length], as [jump][axis].

        A particle's jumps follow each other from its first frame, and do not overlap.

        Examples
        --------
        >>> starts, ends = Trajectories([0.0, 1.0, 3.0, 2.0, 7.0], interval=0.1, lag=2).jumps()
        >>> (ends - starts)[:, 0]
        array([3., 4.])
        """
        starts, ends = self._rows.jumps(self.lag)
        return self._rows.points[starts], self._rows.points[ends]

    def to_dict(self) -> dict[str, Any]:
        """Return the columns ``particle``, ``frame``, ``time``, ``x``, and any ``y`` and ``z``.

        There is a row for each position, after scaling. trackpy takes it as a DataFrame. The
        particles of a case with states also have a ``state``.

        Examples
        --------
        >>> Trajectories([0.0, np.nan, 3.0], interval=0.5).to_dict()
        {'particle': array([0, 0]), 'frame': array([0, 2]), 'time': array([0., 1.]),
         'x': array([0., 3.])}
        """
        rows = self._rows
        columns = {
            "particle": np.repeat(rows.names, rows.lengths),
            "frame": rows.first_frame + rows.frames,
            "time": rows.start + self.interval * rows.frames,
        } | dict(zip(AXES, rows.points.T.copy(), strict=False))
        if self.case and self.states is not None:
            columns["state"] = np.array(self.case.state_names)[
                self.states[rows.particles, rows.frames]
            ]
        return columns

    def save(self, path: str | PathLike[str]) -> None:
        """Write the columns of ``to_dict`` with all their digits, for this class or for trackpy.

        Parameters
        ----------
        path
            The file to write. Its name ends in ``.csv``.

        Examples
        --------
        >>> Trajectories([0.0, 1.0, 3.0], interval=0.1).save("series.csv")
        >>> Trajectories("series.csv").interval
        0.1
        """
        if Path(path).suffix.lower() != ".csv":
            raise InputError(f"Cannot write a table to {path}. End its name in .csv.")
        _write_columns(Path(path), self.to_dict())

    def plot(self, *names: str) -> "Figure":
        """Draw pictures on a new pyplot figure, and return it.

        Parameters
        ----------
        *names
            Any of ``"paths"`` and ``"msd"``. The default is both. Simulated paths lie over the
            medium, and are folded back through periodic walls, except on a line.

        Examples
        --------
        >>> walks = np.random.default_rng(1).normal(size=(20, 50, 2)).cumsum(axis=1)
        >>> Trajectories(walks, interval=0.1).plot("msd").savefig("msd.png")
        """
        from matplotlib import pyplot

        from fpcloak.report.plots import sheet

        return sheet(panels_of(self, names or _PLOTS), pyplot.figure)

    def animate(
        self, path: str | PathLike[str], frames: int = FRAMES, fps: float = FRAMES_PER_SECOND
    ) -> None:
        """Write an animation of the particles, in which some have their recent paths as tails.

        Parameters
        ----------
        path
            The file to write. Its name ends in ``.gif``, or in ``.mp4``, which needs ffmpeg.
        frames
            The most frames to show. Of a longer movie, every second or third is shown, and so on.
        fps
            The number of frames that are shown in a second.

        Examples
        --------
        >>> walks = np.random.default_rng(1).normal(size=(20, 50, 2)).cumsum(axis=1)
        >>> Trajectories(walks, interval=0.1).animate("walks.gif", frames=3)
        """
        from fpcloak.report.animation import MOST_FRAMES, check_writer
        from fpcloak.report.trajectory_figures import PathPicture

        check_writer(Path(path), fps)
        most = checks.whole("frames", frames, 2, MOST_FRAMES)
        PathPicture(self._rows, self.interval, self.case).animate(Path(path), most, fps)

    def __repr__(self) -> str:
        return summary_of(self, is_brief=True)


def summary_of(tracks: Trajectories, is_brief: bool = False) -> str:
    return as_text(trajectory_report(tracks, tracks._rows, tracks._displacements, is_brief))


def panels_of(tracks: Trajectories, names: Sequence[str] = _PLOTS) -> list["Panel"]:
    from fpcloak.report.trajectory_figures import PathPicture, msd_panel

    for name in names:
        if name not in _PLOTS:
            raise InputError(f"There is no plot '{name}'. {checks.suggestion(str(name), _PLOTS)}")
    paths = PathPicture(tracks._rows, tracks.interval, tracks.case)
    return [
        paths.panel() if n == "paths" else msd_panel(tracks, tracks._displacements) for n in names
    ]


def save_msd(tracks: Trajectories, path: Path) -> None:
    """Write the MSD at each lag that has pairs, with its standard error and their number."""
    msd = tracks._displacements
    lags = np.flatnonzero(msd.pairs)
    columns = {"lag": lags, "time": lags * tracks.interval, "msd": msd.mean[lags]}
    _write_columns(
        path, columns | {"stderr": msd.stderr[lags], "pairs": msd.pairs[lags].astype(int)}
    )


def _write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    rows = zip(*(map(column.item, range(len(column))) for column in columns.values()), strict=True)
    with atomic(path) as scratch:
        write_csv(scratch, list(columns), (dict(zip(columns, row, strict=True)) for row in rows))
