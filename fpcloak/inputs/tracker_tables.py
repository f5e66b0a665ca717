"""Find the columns of particles, frames and positions in the tables that trackers write."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import table_cells as cells
from fpcloak.inputs.data_table import WORKBOOKS, DataTable, WantedColumns, read_table
from fpcloak.inputs.table_file import Column, TableFile, only_place, places_of
from fpcloak.inputs.text import read_text
from fpcloak.runtime.resources import require_memory

PARTICLE, FRAME, TIME = "particle", "frame", "time"
# trackpy writes the plain names, saspt "trajectory", and TrackMate those in capitals.
USUAL_NAMES = {
    "x": ("x", "POSITION_X"),
    "y": ("y", "POSITION_Y"),
    "z": ("z", "POSITION_Z"),
    FRAME: ("frame",),
    TIME: ("time", "t", "POSITION_T", "time / s", "t / s"),
    PARTICLE: ("particle", "trajectory", "TRACK_ID", "track", "particle_id", "trajectory_id"),
}
HOW_TO_NAME = 'To use another column, name it as in Trajectories(data, particle="id", x="east").'
# Below its header TrackMate writes long names, short names and units.
_TRACKMATE_ROWS = 3
_MOST_BYTES, _MEMORY_PER_BYTE, _ROWS_COMPARED = 2_000_000_000, 15, 1000


@dataclass(frozen=True)
class _TrackerColumns(WantedColumns):
    """The columns that are ``required`` were named. Any other may have any of its usual names."""

    @property
    def first(self) -> Column:
        return self.names["x"] if "x" in self.required else USUAL_NAMES["x"]

    def places(self, where: str, headers: list[str]) -> dict[str, int]:
        named = {column: only_place(where, headers, self.names[column]) for column in self.required}
        others = ["" if place in named.values() else each for place, each in enumerate(headers)]
        places = {}
        for column, name in self.names.items():
            usual = () if column in named else USUAL_NAMES[column]
            found = {place for each in usual for place in places_of(others, each)}
            if len(found) > 1:
                alike = "; ".join(headers[place] for place in sorted(found))
                raise InputError(f"{where}: {column} could be any of {alike}. {self.advice}")
            if (place := named.get(column, min(found, default=None))) is not None:
                places[column] = place
            elif column in named or column == "x":
                has = f"It has {', '.join(filter(None, headers))}. " if any(headers) else ""
                raise InputError(f"{where} has no column named {name}. {has}{self.advice}")
        if len(set(places.values())) < len(places):
            given = ", ".join(f"{column} = {self.names[column]!r}" for column in named)
            raise InputError(f"Two of {given} name the same column. Change one.")
        return places


def tracker_table(
    data: Any, named: Mapping[str, str], axes: tuple[str, ...]
) -> tuple[DataTable, dict[str, str]]:
    """Read the columns of these ``axes`` and the rest. Return them, and any units it states."""
    names = {column: named.get(column, column) for column in (*axes, FRAME, TIME, PARTICLE)}
    names |= {column: name for column, name in named.items() if column not in USUAL_NAMES}
    wanted = _TrackerColumns(names, named, [PARTICLE], [], HOW_TO_NAME)
    if not isinstance(data, str | PathLike):
        return _from_memory(data, wanted)
    path = Path(data)
    table = read_table(path if path.suffix.lower() in WORKBOOKS else _text(path, wanted), wanted)
    if not (_is_trackmate(table.headers["x"]) and 0 < len(table.skipped) <= _TRACKMATE_ROWS):
        return table, {}
    return replace(table, warnings=table.warnings[len(table.skipped) :]), _units(table.skipped[-1])


def holds_tracks(data: Any) -> bool:
    """Return whether a table has particles, frames and positions, and some particle twice."""
    if not (isinstance(data, str | PathLike) or hasattr(data, "keys")):
        return False
    try:
        table = tracker_table(data, {}, ("x",))[0]
    except InputError:
        return False
    names = table.texts.get(PARTICLE, [])
    return FRAME in table.headers and len(set(names)) < len(names)


def _is_trackmate(header: object) -> bool:
    return cells.bare_name(str(header)) == "positionx"


def _units(row: Mapping[str, Any]) -> dict[str, str]:
    return {column: cell[1:-1] for column, cell in row.items() if str(cell).startswith("(")}


def _text(path: Path, wanted: WantedColumns) -> TableFile:
    if path.suffix.lower() == ".xml":
        raise InputError(f"{path} is no table. In TrackMate, export the table of spots as CSV.")
    if path.is_file():
        remedy = "Read it with pandas, and give the DataFrame."
        require_memory(_MEMORY_PER_BYTE * path.stat().st_size, f"Reading {path}", remedy)
    text = read_text(path, "table", _MOST_BYTES, [*wanted.names.values()])
    return TableFile(path, content=_with_index_renamed(text.content))


def _with_index_renamed(text: str) -> str:
    """Give the name index to a column of frames or particles that a later one repeats.

    trackpy keeps the frame, and at times the particle, both as a column and as the index.
    """
    lines = text.split("\n", _ROWS_COMPARED)
    for number, line in enumerate(lines[:_ROWS_COMPARED]):
        separator = next((mark for mark in cells.SEPARATORS if mark in line), ",")
        names = cells.split(line.casefold(), separator)
        if max(map(names.count, (FRAME, PARTICLE))) != 2:
            continue
        names, *rows = (cells.split(each, separator) for each in lines[number:_ROWS_COMPARED])
        rows = [row for row in rows if len(row) == len(names)]
        for name in (FRAME, PARTICLE):
            places = [place for place, each in enumerate(names) if each.casefold() == name]
            if len(places) == 2 and all(row[places[0]] == row[places[1]] for row in rows):
                names[places[0]] = "index"
                lines[number] = separator.join(names)
        return "\n".join(lines)
    return text


def _from_memory(data: Any, wanted: WantedColumns) -> tuple[DataTable, dict[str, str]]:
    """Read a DataFrame, a Series or a dictionary, without TrackMate's rows of text."""
    if hasattr(data, "to_frame"):  # a Series, whose index holds its frames or its times
        role = FRAME if data.index.dtype.kind in "iu" else TIME
        names = [name or role for name in data.index.names]
        data = data.rename_axis(names).to_frame(wanted.names["x"])
    if hasattr(data, "columns") and hasattr(data, "index"):
        levels = [n for n, name in enumerate(data.index.names) if name and name not in data.columns]
        data = data.reset_index(levels) if levels else data
    of_trackmate = next(filter(_is_trackmate, data.keys()), None)
    top: Any = np.ravel(data[of_trackmate])[:_TRACKMATE_ROWS] if of_trackmate else []
    count = len(list(takewhile(_is_word, top)))
    if not count:
        return read_table(data, wanted), {}
    columns = {key: np.asarray(values, object) for key, values in data.items()}
    table = read_table({key: values[count:] for key, values in columns.items()}, wanted)
    units = _units({column: columns[key][count - 1] for column, key in table.headers.items()})
    return replace(table, row=lambda number: table.row(number + count)), units


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and cells.number(cell) is None and not cells.is_gap(cell)
