"""Read trajectories from a tracker's table or from an array, and say what was assumed."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs import table_cells as cells
from fpcloak.inputs.conditions import checked_conditions
from fpcloak.inputs.data_table import DataTable
from fpcloak.inputs.formula import AXES
from fpcloak.inputs.frame_times import MOST_FRAMES, NO_INTERVAL, frame_times_of
from fpcloak.inputs.localisations import Localisations
from fpcloak.inputs.position_arrays import of_partial_points, rows_of_array
from fpcloak.inputs.tracker_tables import (
    FRAME,
    HOW_TO_NAME,
    PARTICLE,
    TIME,
    USUAL_NAMES,
    tracker_table,
)

_MOST_NAMES_LISTED = 6


@dataclass(frozen=True, eq=False)
class _Read:
    rows: Localisations
    interval: float
    sentences: list[str]
    warnings: list[str]
    # The value of each column of conditions for each particle.
    conditions: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class TrajectoryData:
    """Trajectories as they were read. The user's ``Trajectories`` explains the arguments."""

    data: Any = field(repr=False)
    interval: float = None  # type: ignore[assignment]  # it is a number once the data are read
    scale: float = 1.0
    lag: int = 1
    noise: float = 0.0
    _: KW_ONLY
    dimension: int = None  # type: ignore[assignment]
    particle: str | None = None
    frame: str | None = None
    time: str | None = None
    x: str | None = None
    y: str | None = None
    z: str | None = None
    conditions: Mapping[str, str | float] = field(default_factory=dict)
    ends_at_sinks: bool = False

    def __post_init__(self) -> None:
        scale = checks.positive("scale", self.scale)
        checks.settle(
            self,
            scale=scale,
            lag=checks.whole("lag", self.lag, 1, MOST_FRAMES),
            noise=checks.number("noise", self.noise, low=0),
            conditions=checked_conditions(self.conditions),
            ends_at_sinks=checks.flag("ends_at_sinks", self.ends_at_sinks),
        )
        read = self._read()
        points = read.rows.points
        points *= scale  # they are a copy, and may be large
        if not np.abs(points).max(initial=0) <= checks.LARGEST:
            raise InputError("Some positions are infinite or huge. Write NaN for a missing one.")
        if scale != 1:
            read.sentences.append(f"Positions are multiplied by scale = {scale:g}.")
        checks.settle(self, interval=read.interval, dimension=read.rows.dimension, _held=read)
        if self.lag > 1 and not len(read.rows.jumps(self.lag)[0]):
            raise InputError(f"No particle has a jump of lag = {self.lag} frames. Lower lag.")

    def _read(self) -> _Read:
        interval = None if self.interval is None else checks.positive("interval", self.interval)
        count = None if self.dimension is None else checks.whole("dimension", self.dimension, 1, 3)
        named = {key: name for key in USUAL_NAMES if (name := getattr(self, key)) is not None}
        for key, name in named.items():
            if not isinstance(name, str):
                raise checks.refuse(key, name, "the name of a column")
            if count and key in AXES[count:]:
                raise InputError(f"{key} names a column, but dimension = {count}. Change one.")
        named |= {_key_of(n): c for n, c in self.conditions.items() if isinstance(c, str)}
        data = self.data
        if getattr(getattr(data, "dtype", None), "names", None):  # as numpy.genfromtxt gives
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, str | PathLike) or hasattr(data, "keys"):
            return _from_table(data, named, interval, count)
        if named:
            raise InputError(f"{next(iter(named))} names a column, and an array has none. Omit it.")
        return _from_array(data, interval, count)

    @property
    def _rows(self) -> Localisations:
        return vars(self)["_held"].rows

    @property
    def reading(self) -> str:
        return " ".join(filter(None, vars(self)["_held"].sentences))

    @property
    def warnings(self) -> list[str]:
        return vars(self)["_held"].warnings

    @property
    def particles(self) -> Any:
        return self._rows.names.copy()

    @property
    def times(self) -> Array:
        return self._rows.start + self.interval * np.arange(self._rows.frame_count)

    @cached_property
    def positions(self) -> Array:
        positions = self._rows.positions()
        positions.flags.writeable = False  # a change would not reach the rows
        return positions


def rows_of(data: TrajectoryData) -> Localisations:
    return data._rows


def conditions_by_particle(data: TrajectoryData) -> Array:
    """Return the value of each of the ``conditions``, as [particle][condition]."""
    of_columns, count = vars(data)["_held"].conditions, len(data._rows.names)
    values = np.empty((count, len(data.conditions)))
    for number, (name, given) in enumerate(data.conditions.items()):
        values[:, number] = of_columns.get(_key_of(name), given)
    return values


def _key_of(parameter: str) -> str:
    return f"conditions.{parameter}"


def _from_array(data: Any, interval: float | None, dimension: int | None) -> _Read:
    rows, layout, warnings = rows_of_array(data, dimension)
    if interval is None:
        raise InputError(f"An array has no times. {NO_INTERVAL}")
    return _Read(rows, interval, [f"The array is read as {layout}."], warnings)


def _from_table(
    data: Any, named: dict[str, str], interval: float | None, dimension: int | None
) -> _Read:
    table, units = tracker_table(data, named, tuple(AXES[: dimension or 3]))
    axes, of_axes = _axes(table, dimension)
    names, particles = _particles(table)
    points = np.column_stack([table.numbers[axis] for axis in axes])
    is_tracked, is_seen = particles >= 0, ~np.isnan(points).any(axis=1)
    if not (is_tracked & is_seen).any():
        raise InputError(
            f"No row of {table.name} has a position and a particle. Check its columns."
        )
    sentences = [_of_columns(table, units), of_axes]
    for is_kept, lacking in (is_tracked, "in no track"), (is_seen, "without a position"):
        if count := np.count_nonzero(~is_kept):
            sentences.append(f"Rows {lacking} are left out: {count:,}.")
    warnings = table.warnings + of_partial_points(np.isnan(points[is_tracked]))
    if PARTICLE not in table.headers:
        one = "No column names a particle, so all rows are taken to be of one."
        (warnings if table.unused else sentences).append(one)

    # Where the rows' order gives the frames, an empty row still takes one.
    has_frames = FRAME in table.headers or TIME in table.headers
    kept = np.flatnonzero(is_tracked & (is_seen | (not has_frames)))
    table, particles = _only_rows(table, kept), particles[kept]
    timing = frame_times_of(table, particles, interval)
    order = np.lexsort((timing.frames, particles))
    _refuse_doubles(table, order, names, particles, timing.frames)
    order, first_frame = order[is_seen[kept][order]], int(timing.frames.min())
    rows = Localisations(
        names,
        np.bincount(particles[order], minlength=len(names)),
        timing.frames[order] - first_frame,
        points[kept[order]],
        int(timing.frames.max()) - first_frame + 1,
        first_frame,
        timing.start,
    )
    conditions = {
        key: _by_particle(table, key, order, rows) for key in named if key not in USUAL_NAMES
    }
    sentences.append(timing.reading)
    return _Read(rows, timing.interval, sentences, warnings + timing.warnings, conditions)


def _by_particle(table: DataTable, key: str, order: Counts, rows: Localisations) -> Array:
    """Return each particle's one value in a column. The ``rows`` are the table's in this order."""
    values, found = table.numbers[key][order], np.full(len(rows.names), np.nan)
    found[rows.particles] = values
    if (is_other := ~np.isfinite(values) | (values != found[rows.particles])).any():
        raise InputError(
            f"{table.row(order[is_other.argmax()])}: {table.headers[key]} sets a condition, so it "
            "must be one number along each track. Fill it in, or cut the track where it changes."
        )
    return found


def _axes(table: DataTable, dimension: int | None) -> tuple[list[str], str]:
    """Return the axes to read, and a sentence about one that is left out."""
    count = dimension or max(number for number, axis in enumerate(AXES, 1) if axis in table.numbers)
    for axis in AXES[:count]:
        if axis not in table.numbers:
            raise InputError(
                f"No column of {table.name} is named {axis}, which {count}D needs. {HOW_TO_NAME} "
                "To read fewer axes, lower dimension."
            )
    # TrackMate writes z = 0 for a flat movie.
    if count == 3 and not dimension and not np.nan_to_num(table.numbers["z"]).any():
        return list(AXES[:2]), f"{table.headers['z']} is 0 or empty throughout, and is left out."
    return list(AXES[:count]), ""


def _particles(table: DataTable) -> tuple[Any, Counts]:
    """Return the particles' names in order, and each row's index among them, or −1 for none."""
    if PARTICLE not in table.texts:
        return np.zeros(1, int), np.zeros(len(table.numbers["x"]), np.int64)
    written, of_row = np.unique(np.array(table.texts[PARTICLE], str), return_inverse=True)
    # Trackers that number their tracks from 0 give −1 to a spot in none.
    nobody = ["nan", *(() if table.headers[PARTICLE] == PARTICLE else ("-1", "-1.0"))]
    is_named = np.array([not (cells.is_gap(x) or x.casefold() in nobody) for x in written], bool)
    labels = written[is_named].tolist()
    whole = list(map(_as_whole_number, labels))
    names, of_label = np.unique(labels if None in whole else whole, return_inverse=True)
    indices = np.full(len(written), -1)
    indices[is_named] = of_label
    return names, indices[of_row]


def _as_whole_number(label: str) -> Any:
    """Return 7 for "7" or "7.0", as a column with gaps has it, and None for any other name."""
    digits = label.removesuffix(".0").removesuffix(",0")
    return int(digits) if digits.removeprefix("-").isdecimal() and len(digits) < 19 else None


def _of_columns(table: DataTable, units: dict[str, str]) -> str:
    read = [
        (column if header == column else f"{column} from {header}")
        + (f" in '{units[column]}'" if column in units else "")
        for column, header in table.headers.items()
    ]
    names = list(dict.fromkeys(table.unused))
    unused = ", ".join(names[:_MOST_NAMES_LISTED])
    if (more := len(names) - _MOST_NAMES_LISTED) > 0:
        unused += f" and {more} more"
    return f"Read from {table.name}: {', '.join(read)}." + f" Not used: {unused}." * bool(unused)


def _only_rows(table: DataTable, kept: Counts) -> DataTable:
    numbers = {column: values[kept] for column, values in table.numbers.items()}
    return replace(table, numbers=numbers, row=lambda number: table.row(int(kept[number])))


def _refuse_doubles(
    table: DataTable, order: Counts, names: Any, particles: Counts, frames: Counts
) -> None:
    """Refuse two rows of one particle in one frame. The rows are sorted in this ``order``."""
    is_double = (np.diff(particles[order]) == 0) & (np.diff(frames[order]) == 0)
    if not is_double.any():
        return
    first, second = order[is_double.argmax() :][:2]
    when = FRAME if FRAME in table.numbers else TIME
    both = (
        f"{table.row(first)} and {table.row(second).rpartition(', ')[2]} both have "
        f"{table.headers[when]} = {table.numbers[when][first]:.10g}"
    )
    if PARTICLE not in table.headers:
        raise InputError(
            f"{both}, and no column names a particle. Link the spots into tracks. {HOW_TO_NAME}"
        )
    raise InputError(
        f"{both} and {table.headers[PARTICLE]} = {names[particles[first]]}. A particle has one "
        "position in a frame. Track without splitting and merging, and give the particles of "
        "different movies different names."
    )
