"""Measurements are read from a text file, a workbook, a DataFrame or a dictionary of columns.

No row is dropped or taken for a measurement in silence: what looks like a summary is refused, and
what was skipped is named in ``warnings``.
"""

import csv
import datetime
import io
import zipfile
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs import table_cells as cells
from fpcloak.inputs.maps.workbook_file import read_sheets
from fpcloak.inputs.table_file import Column, TableFile, places_of

WORKBOOKS = (".xlsx", ".xlsm")
_SUMMARIES = frozenset(
    {"mean", "average", "avg", "median", "sum", "total", "sd", "std", "stdev", "stddev", "sem"}
    | {"variance", "min", "max", "minimum", "maximum", "count", "mittelwert", "summe", "moyenne"}
)
# A block of rows at the end that is no longer than this may be a summary.
_LONGEST_SUMMARY = 12


@dataclass(frozen=True, eq=False)
class DataTable:
    """The columns that a reader asked for, under its own names for them.

    ``headers`` has the table's name for each of those, and ``unused`` the columns that are left.
    ``row`` names a row in a message. ``skipped`` has the cells of the lines of text below a file's
    header, and the first ``warnings`` are of those.
    """

    name: str
    numbers: dict[str, Array]
    texts: dict[str, list[str]]
    headers: dict[str, str]
    unused: list[str]
    row: Callable[[int], str]
    warnings: list[str]
    skipped: Sequence[dict[str, str]] = ()

    def require(self, column: str, is_good: Any, wanted: str) -> None:
        """Refuse the first row that is not good, and say what is ``wanted`` there."""
        if is_good.all():
            return
        bad = int(np.argmin(is_good))
        value = self.numbers[column][bad]
        said = "is missing" if np.isnan(value) else f"= {value:g} is not possible"
        header = self.headers.get(column, column)
        raise InputError(f"{self.row(bad)}: {header} {said}. Give {wanted}.")


@dataclass(frozen=True)
class WantedColumns:
    """The name to look for in a table, for each column that a reader can use.

    The first must be there, and so must the ``required`` ones. All hold numbers but the ``texts``.
    ``words`` are cells by which a row without any number is known to be a measurement.
    ``advice`` says how to name another column.
    """

    names: Mapping[str, str]
    required: Collection[str]
    texts: Collection[str]
    words: Collection[str]
    advice: str

    @property
    def first(self) -> Column:
        return next(iter(self.names.values()))

    def places(self, where: str, headers: list[str]) -> dict[str, int]:
        """Return the place of each column that is among the ``headers``."""
        places = {}
        for column, name in self.names.items():
            # Parameters such as k and K may differ in case alone, so an exact name goes first.
            taken = set(self.names.values()) - {name}
            found = places_of(["" if header in taken else header for header in headers], name)
            if len(found) > 1:
                alike = "; ".join(headers[place] for place in found)
                raise InputError(f"{where}: {name} could be any of {alike}. Keep or name one.")
            if found:
                places[column] = found[0]
            elif column in self.required or name == self.first:
                has = f"It has {', '.join(filter(None, headers))}. " if any(headers) else ""
                raise InputError(f"{where} has no column named {name}. {has}{self.advice}")
        return places


def read_table(data: Any, wanted: WantedColumns) -> DataTable:
    """Read the ``wanted`` columns of a file, a DataFrame or a dictionary."""
    if isinstance(data, TableFile):
        return _from_text(data, wanted)
    if isinstance(data, str | PathLike):
        path = Path(data)
        if path.suffix.lower() in WORKBOOKS:
            return _from_workbook(path, wanted)
        return _from_text(TableFile(path, "data", expected=[*wanted.names.values()]), wanted)
    if not hasattr(data, "keys"):
        raise checks.refuse("data", data, "a file, a DataFrame or a dictionary of columns")
    return _from_columns(data, wanted)


def _from_workbook(path: Path, wanted: WantedColumns) -> DataTable:
    """Read the one sheet that has the first column, as the text that it would be saved as."""
    try:
        sheets = {name: _as_text(rows) for name, rows in read_sheets(path).items()}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise InputError(f"{path} is damaged, or is no workbook. Save it again.") from error
    tables = {
        name: TableFile(Path(f"{path}, sheet '{name}'"), content=text)
        for name, text in sheets.items()
        if any(map(cells.numbers_in, text.splitlines()))
    }
    chosen = [name for name, table in tables.items() if table.names(wanted.first)] or [*tables][:1]
    if len(chosen) != 1:
        first = next(iter(wanted.names.values()))
        found = f"{first} on the sheets {', '.join(chosen)}" if chosen else "no numbers"
        raise InputError(f"{path} has {found}. Keep the data together on one sheet.")
    table = _from_text(tables.pop(chosen[0]), wanted)
    if tables:
        table.warnings.append(f"These sheets of {path} were not read: {', '.join(tables)}.")
    return table


def _as_text(rows: list[list[Any]]) -> str:
    text, width = io.StringIO(), max(map(len, rows), default=0)
    for row in rows:
        shown = list(map(_as_cell, row))
        padded = shown + [""] * (width - len(row)) if any(shown) else []
        csv.writer(text, lineterminator="\n").writerow(padded)
    return text.getvalue()


def _as_cell(value: Any) -> str:
    if type(value) in (int, float):  # most cells are, and need none of the steps below
        return str(value)
    return " ".join(_text(_in_seconds(value)).split())


def _from_text(table: TableFile, wanted: WantedColumns) -> DataTable:
    """Return the ``wanted`` columns of a text table, with warnings about doubtful rows."""
    path, headers = table.path, table.names(wanted.first) or table.first_names
    places = wanted.places(str(path), headers)
    numeric = [column for column in places if column not in wanted.texts]
    first, words = places[numeric[0]], {word.casefold() for word in wanted.words}

    def is_row(row: list[str]) -> bool:
        said = "".join(row[first : first + 1])
        return bool(said and cells.is_gap(said)) or any(cell.casefold() in words for cell in row)

    found = table.columns(*(headers[places[name]] for name in numeric), gaps=True, is_row=is_row)
    lines = found.lines.tolist()
    written = list(zip_longest(headers, *table.rows(lines), fillvalue=""))
    others = [column for place, column in enumerate(written) if place not in places.values()]

    def row(number: int) -> str:
        return f"{path}, line {lines[number]}"

    skipped = table.rows(found.skipped)
    warnings = [
        f"{path}, line {line} has no numbers, and was not read: {', '.join(filter(None, said))}."
        for line, said in zip(found.skipped, skipped, strict=True)
    ]
    warnings += _of_summaries([column[1:] for column in others], row)
    warnings += _of_a_last_block(table, lines)
    unnamed = "one without a name"
    return DataTable(
        str(path),
        dict(zip(numeric, found.values.T, strict=True)),
        {name: list(written[places[name]][1:]) for name in places if name in wanted.texts},
        {column: headers[place] for column, place in places.items()},
        [name or unnamed for name, *own in others if name or (any(own) and not _is_index(own))],
        row,
        warnings,
        [{name: "".join(said[at : at + 1]) for name, at in places.items()} for said in skipped],
    )


def _from_columns(data: Any, wanted: WantedColumns) -> DataTable:
    """Return the ``wanted`` columns of a DataFrame or a dictionary."""
    keys = list(data.keys())
    names = [str(key) for key in keys]
    places = wanted.places("The data", names)
    given = {column: _as_array(data[keys[place]]) for column, place in places.items()}
    length, headers = next(iter(given.values())).size, {c: names[p] for c, p in places.items()}

    def row(number: int) -> str:
        return f"The data, row {number} (from 0)"

    for column, values in given.items():
        if values.shape != (length,) and (values.ndim or headers[column] == wanted.first):
            raise InputError(
                f"The data's column {headers[column]} has the shape {values.shape}. Give one "
                f"value for each of the {length} rows."
            )
        given[column] = np.broadcast_to(values, length)
    unused = [key for place, key in enumerate(keys) if place not in places.values()]
    others = [
        _as_array(each) for each in (*map(data.__getitem__, unused), getattr(data, "index", 0))
    ]
    with_words = (each for each in others if each.shape == (length,) and each.dtype.kind in "OU")
    warnings = _of_summaries([list(map(_text, column)) for column in with_words], row)
    texts = {c: list(map(_text, given.pop(c).tolist())) for c in wanted.texts if c in given}
    numbers = {c: _as_numbers(headers[c], values, row) for c, values in given.items()}
    for column, values in given.items():
        if values.dtype.kind == "m" or any(isinstance(v, datetime.timedelta) for v in values[:99]):
            headers[column] += " (in seconds)"
    return DataTable("the data", numbers, texts, headers, list(map(str, unused)), row, warnings)


def _as_array(column: Any) -> Any:
    """Return a column as an array. A list's entries keep their types, unless all are numbers."""
    if not isinstance(column, list | tuple):
        return np.asarray(column)
    if all(isinstance(each, Real) and not isinstance(each, np.timedelta64) for each in column):
        return np.array(column)
    return np.fromiter(column, object, len(column))


def _in_seconds(value: Any) -> Any:
    """Return a duration as a number of seconds, and anything else as it is."""
    if isinstance(value, datetime.time):  # a spreadsheet's duration of less than a day
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(seconds=1)
    return value / np.timedelta64(1, "s") if isinstance(value, np.timedelta64) else value


def _text(value: Any) -> str:
    text = value.decode() if isinstance(value, bytes) else str(value)
    return "" if value is None or text in ("nan", "<NA>", "NaT") else text


def _as_numbers(column: str, values: Any, row: Callable[[int], str]) -> Array:
    """Return a column as floats, with durations in seconds and NaN for gaps."""
    if values.dtype.kind in "biuf":
        return values.astype(float)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind == "M":
        raise InputError(f"The data's column {column} holds dates. Subtract each particle's start.")
    numbers = np.full(len(values), np.nan)
    for number, value in enumerate(map(_in_seconds, values)):
        if not cells.is_gap(_text(value)):
            written = cells.number(value) if isinstance(value, str) and "," not in value else None
            value = value if written is None else written
            numbers[number] = checks.number(f"{row(number)}: {column}", value)
    return numbers


def _is_index(column: Sequence[str]) -> bool:
    return all(map(str.isdigit, column)) and len(set(column)) == len(column)


def _of_summaries(columns: list[Sequence[str]], row: Callable[[int], str]) -> list[str]:
    """Refuse a row that one of these columns calls a summary, and name one that may be."""
    warnings = []
    for column in columns:
        labels = {text for text in set(column) if cells.number(text) is None and text}
        places = [place for place, text in enumerate(column) if text in labels]
        if not places:
            continue
        is_mostly_numbers = 2 * len(labels) < len(set(column))
        last_rows = len(column) - _LONGEST_SUMMARY
        for label in sorted(labels, key=column.index) if len(labels) < 1000 else ():
            is_summary = cells.bare_name(label) in _SUMMARIES
            is_at_the_end = column.count(label) == 1 and column.index(label) >= last_rows
            if is_summary and (is_mostly_numbers or is_at_the_end):
                raise InputError(
                    f"{row(column.index(label))}: '{label}' marks a summary, and not a "
                    "measurement. Remove such rows, or in a file start them with #."
                )
        words = [place for place in places if not cells.is_gap(column[place])]
        if words and words[0] >= max(last_rows, len(words), 1) and words[-1] == len(column) - 1:
            warnings.append(
                f"{row(words[0])} and the rows below it were read as measurements, though they "
                f"alone have a label, '{column[words[0]]}'. Remove them if they are a summary."
            )
    return warnings


def _of_a_last_block(table: TableFile, lines: list[int]) -> list[str]:
    """Name a few rows that stand apart below all others, as a summary without labels does."""
    breaks = np.flatnonzero(np.diff(lines) > 1) + 1
    if len(breaks) != 1 or len(lines) - breaks[0] > min(_LONGEST_SUMMARY, breaks[0] / 2):
        return []
    first = lines[breaks[0]]
    if any(table.rows([first - 1])[0]):
        return []
    return [
        f"{table.path}, line {first} and the rows below it were read as measurements, though an "
        "empty line sets them apart. Remove them if they are a summary."
    ]
