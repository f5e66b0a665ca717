"""Measured arrivals, from a file, a DataFrame or a dictionary of columns."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.table_file import TableFile, only_place

TIME, SINK, X, COUNT, WIDTH = COLUMNS = "time", "sink", "x", "count", "width"


@dataclass(frozen=True, eq=False)
class DataColumns:
    """``numbers`` has the time, and those of the other wanted columns that were there.

    ``row`` names a row in errors, and ``ignored`` has the names of the columns that were not read.
    """

    name: str
    numbers: dict[str, Array]
    sinks: list[str] | None
    row: Callable[[int], str]
    ignored: list[str]

    def require(self, column: str, is_good: Any, wanted: str) -> None:
        for bad in np.flatnonzero(~is_good)[:1].tolist():
            value = self.numbers[column][bad]
            said = "is missing" if np.isnan(value) else f"= {value:g} is not possible"
            raise InputError(f"{self.row(bad)}: {column} {said}. Give {wanted}.")


def read_data(data: Any, parameters: Collection[str]) -> DataColumns:
    for name in (name for name in parameters if name in COLUMNS):
        raise InputError(f"parameters.{name} has the name of a column of the data. Rename it.")
    wanted = (TIME, X, COUNT, WIDTH, *parameters)
    if isinstance(data, str | PathLike):
        return _from_file(Path(data), wanted)
    if not hasattr(data, "keys"):
        raise checks.refuse("data", data, "a file, a DataFrame or a dictionary of columns")
    return _from_columns(data, wanted)


def _places(where: str, names: list[str], wanted: tuple[str, ...]) -> dict[str, int]:
    """Parameters such as k and K may differ in case alone, so an exact name goes first."""
    places = {}
    for column in (*wanted, SINK):
        others = ["" if name != column and name in wanted else name for name in names]
        if (place := only_place(where, others, column)) is not None:
            places[column] = place
    if TIME not in places:
        found = f"It has {', '.join(filter(None, names))}. " if any(names) else ""
        raise InputError(f"{where} has no column named time. {found}Add or rename one.")
    return places


def _ignored(names: list[str], places: dict[str, int]) -> list[str]:
    return [name for place, name in enumerate(names) if name and place not in places.values()]


def _from_file(path: Path, wanted: tuple[str, ...]) -> DataColumns:
    table = TableFile(path, "data", expected=wanted)
    names = table.names(TIME)
    places = _places(str(path), names, wanted)
    numeric = [column for column in wanted if column in places]
    found = table.columns(*(names[places[column]] for column in numeric), gaps=True)
    return DataColumns(
        str(path),
        dict(zip(numeric, found.values.T, strict=True)),
        table.texts(places[SINK], found.lines) if SINK in places else None,
        lambda row: f"{path}, line {found.lines[row]}",
        _ignored(names, places),
    )


def _from_columns(data: Mapping[Any, Any], wanted: tuple[str, ...]) -> DataColumns:
    keys = list(data.keys())
    names = [str(key) for key in keys]
    places = _places("The data", names, wanted)
    given = {column: np.asarray(data[keys[place]]) for column, place in places.items()}
    length = given[TIME].size

    def row(number: int) -> str:
        return f"The data, row {number} (from 0)"

    for column, values in given.items():
        if values.shape not in ((length,), () if column != TIME else None):
            raise InputError(
                f"The data's column {column} has the shape {values.shape}. Give one value for each "
                f"of the {length} times."
            )
        given[column] = np.broadcast_to(values, length)
    sinks = given.pop(SINK, None)
    numbers = {column: _as_numbers(column, values, row) for column, values in given.items()}
    texts = None if sinks is None else ["" if sink is None else str(sink) for sink in sinks]
    return DataColumns("the data", numbers, texts, row, _ignored(names, places))


def _as_numbers(column: str, values: Any, row: Callable[[int], str]) -> Array:
    if values.dtype.kind in "iuf":
        return values.astype(float)
    numbers = np.full(len(values), np.nan)
    for number, value in enumerate(values):
        is_missing = value is None or str(value) in ("nan", "<NA>")
        if not is_missing:
            numbers[number] = checks.number(f"{row(number)}: {column}", value)
    return numbers
