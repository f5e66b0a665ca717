"""This module reads numbers from a text table, by the names of its columns.

The last rows show how the cells are separated. The header is then a line that fits those rows and
names the wanted columns, so titles, comments and rows of units need no rules of their own.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import dropwhile, islice, takewhile
from pathlib import Path

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.inputs import table_cells as cells
from fpcloak.inputs.text import GUESSED_ENCODING, MAX_FILE_BYTES, Text, read_text

# A column's name as a user gave it, or its spellings with the best one first.
type Column = str | Sequence[str]

_HEADER_WITHIN = 1000  # lines
_SAMPLED_ROWS = 30


@dataclass(frozen=True, eq=False)
class Numbers:
    values: Array  # [row][column]
    lines: Counts  # where each row stands in the file, from 1
    names: Sequence[str] = ()  # of the columns, as the file has them
    skipped: Sequence[int] = ()  # the lines of text between the header and the first row


@dataclass(frozen=True)
class _Header:
    line: int
    commented: bool
    names: list[str]
    places: tuple[int | None, ...]  # of the wanted columns

    def contradicts(self, best: "_Header") -> bool:
        """Return whether this possible header disagrees with the ``best`` about the columns.

        A line with fewer of the names is mere prose, unless it is plain and nearer the rows.
        """
        if self.places.count(None) > best.places.count(None):
            return self.line > best.line and not self.commented
        return self.places != best.places


class TableFile:
    """A text table in a file of at most ``max_bytes``. ``role`` names the file in errors.

    ``expected`` names show which code page it has, if it is not in Unicode. A ``content`` that is
    given stands in for the file's, as a sheet of a workbook does.

    Cells that are empty or say NaN, NA or the like are refused, unless ``gaps`` makes them NaN.
    Infinite values are always refused.
    """

    def __init__(
        self,
        path: Path,
        role: str = "table",
        max_bytes: int = MAX_FILE_BYTES,
        expected: Sequence[str] = (),
        content: str | None = None,
    ) -> None:
        text = Text(content, False) if content else read_text(path, role, max_bytes, expected)
        self.path, self._guessed_encoding = path, text.guessed
        self._lines = ["", *cells.normal(text.content).split("\n")]  # so that they count from 1
        self._top_as_written = ["", *text.content.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]]
        # The numbers of the lines that are neither blank nor comments.
        self._rows = [
            number
            for number, line in enumerate(self._lines)
            if line[:1].isdigit() or (line.strip() and not cells.is_comment(line))
        ]
        self._separator, self._sample = _layout(self._lines[n] for n in reversed(self._rows))
        if not self._sample:
            raise self._without_numbers()
        self._width = commonest([cells.filled(row) for row in self._sample])

    def names(self, *known: Column) -> list[str]:
        """Return all names in the header with most of the ``known`` columns, or else []."""
        header = self._header(known)
        return header.names if header else []

    @property
    def first_names(self) -> list[str]:
        """Return the cells of the last line of text above the numbers, the likely header."""
        return self._cells(([0, *takewhile(self._is_text, self._rows)])[-1])

    def columns(
        self,
        *wanted: Column,
        gaps: bool = False,
        is_row: Callable[[list[str]], bool] = lambda row: False,
    ) -> Numbers:
        """Return these columns in this order, ignoring case, punctuation and units in names.

        Lines of text below the header, such as units, are skipped unless ``is_row`` accepts them.
        """
        header, labels = self._header(wanted), [_spellings(column)[0] for column in wanted]
        if header is None:
            raise InputError(
                f"{self.path} has no header line with the columns {', '.join(labels)}. Add one "
                "above the numbers, from line 1, with a name for each column."
            )
        if None in header.places:
            raise InputError(
                f"{self.path}, line {header.line}: the column {labels[header.places.index(None)]} "
                f"is missing from the header, which has {', '.join(filter(None, header.names))}. "
                f"Add or rename it.{self.encoding_advice}"
            )
        rows = [number for number in self._rows if number > header.line]
        if header.commented:  # it may stand anywhere, so the rows above it count too
            above = self._rows[: len(self._rows) - len(rows)]
            rows = [*dropwhile(lambda n: not self._is_numbers(n), above), *rows]
        skipped = list(takewhile(lambda n: self._is_text(n) and not is_row(self._cells(n)), rows))
        rows = rows[len(skipped) :]
        places = {label: place or 0 for label, place in zip(labels, header.places, strict=True)}
        found = self._numbers(rows, places, len(header.names), gaps, header.names)
        names = [header.names[place] for place in places.values()]
        return replace(found, names=names, skipped=[n for n in skipped if any(self._cells(n))])

    def rows(self, lines: Sequence[int]) -> list[list[str]]:
        """Return the cells of these lines as they are written."""
        return [self._cells(line) for line in lines]

    def has_line(self, *texts: str) -> bool:
        """Return whether one of these texts is a whole line near the top of the file."""
        return any(line.strip() in texts for line in self._lines[:_HEADER_WITHIN])

    @property
    def encoding_advice(self) -> str:
        """Return a sentence for a message that lists the file's names, if they may be garbled."""
        advice = f" The file {GUESSED_ENCODING}: if a name looks wrong, save it as UTF-8."
        return advice if self._guessed_encoding else ""

    def _without_numbers(self) -> InputError:
        return InputError(f"{self.path} holds no rows of numbers. Check the path, or add them.")

    def _cells(self, number: int) -> list[str]:
        line = self._lines[number]
        if "#" in line or "%" in line or "!" in line or "//" in line:
            row = cells.split(cells.without_remark(line), self._separator)
            if len(row) >= self._width:
                return row
        return cells.split(line, self._separator)

    def _is_text(self, number: int) -> bool:
        return not any(map(cells.looks_like_data, self._cells(number)))

    def _is_numbers(self, number: int) -> bool:
        """Return whether most cells of the line ``number`` are data, so that it is no title."""
        row = [cell for cell in self._cells(number) if cell]
        return 2 * sum(cells.looks_like_data(cell) or cells.is_gap(cell) for cell in row) > len(row)

    def _has_index(self) -> bool:
        """Return whether the first column only numbers the rows."""
        index = [row[0] for row in self._sample if row[0]]
        return all(map(str.isdigit, index)) and len(set(index)) == len(index) > 1

    def _header(self, wanted: Sequence[Column]) -> _Header | None:
        """Return the line that best names the ``wanted`` columns, and refuse rival lines."""
        found = [
            header
            for number, line in enumerate(self._top_as_written)
            if (header := self._as_header(number, line, wanted))
        ]
        # A comment above a plain header only describes the table.
        plain = next((index for index, header in enumerate(found) if not header.commented), 0)
        found = found[plain:]
        if not found:
            return None
        best = min(found, key=lambda header: header.places.count(None))
        for other in found:
            if other.contradicts(best):
                first, second = sorted((best.line, other.line))
                raise InputError(
                    f"{self.path}, lines {first} and {second}: either could be the header, and "
                    "they disagree about the columns. Remove the wrong one."
                )
        return best

    def _as_header(self, number: int, line: str, wanted: Sequence[Column]) -> _Header | None:
        """Return a line as a header, if it fits the rows and names most ``wanted`` columns."""
        if not cells.has_words(line):
            return None
        commented, readings = cells.is_comment(line), []
        for names, like_the_rows in cells.header_readings(line, self._separator):
            # pandas and R leave their index without a name, and indent or quote the others.
            if cells.filled(names) == self._width - 1 and line[0] in ' "' and self._has_index():
                names = ["", *names]
            if like_the_rows or cells.filled(names) == self._width:
                places = tuple(next(iter(places_of(names, each)), None) for each in wanted)
                readings.append(_Header(number, commented, names, places))
        header = min(readings, key=lambda reading: reading.places.count(None), default=None)
        if header is None or 2 * header.places.count(None) >= len(wanted):
            return None
        for column in wanted:
            only_place(f"{self.path}, line {number}", header.names, column)
        return header

    def _numbers(
        self,
        rows: list[int],
        places: dict[str, int],
        width: int,
        gaps: bool,
        names: Sequence[str] = (),
    ) -> Numbers:
        """Return the numbers at ``places`` in these rows. Only ``gaps`` allows NaN."""
        found = self._plain_numbers(rows, places, width)
        found = found or self._any_numbers(rows, places, width, gaps, names)
        wrong = np.isinf(found.values) if gaps else ~np.isfinite(found.values)
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(
                f"{self.path}, line {found.lines[row]}: {list(places)[column]} = "
                f"{found.values[row, column]} is not finite. Give a finite value."
            )
        return found

    def _plain_numbers(self, rows: list[int], places: dict[str, int], width: int) -> Numbers | None:
        """Read rows of plain numbers quickly by NumPy, or return None if that fails."""
        if rows and self._separator != ";":
            lines, mark = [self._lines[number] for number in rows], self._separator.strip(" ")
            with suppress(ValueError):
                values = np.loadtxt(lines, delimiter=mark or None, comments=None, ndmin=2)
                if values.shape == (len(rows), width):
                    return Numbers(values[:, list(places.values())], np.array(rows))
        return None

    def _any_numbers(
        self, rows: list[int], places: dict[str, int], width: int, gaps: bool, names: Sequence[str]
    ) -> Numbers:
        """Read numbers cell by cell in any spelling, and name the line of a bad one."""
        where, lines, texts = f"{self.path}, line", [], []
        last, header = max(places.values()), [cells.bare_name(name) for name in names]
        for number in rows:
            row = self._cells(number)
            repeats_header = row[-1][:1].isalpha() and list(map(cells.bare_name, row)) == header
            if repeats_header or not any(row):
                continue
            if (
                any(row[width:])
                or len(row) <= last
                or (self._separator == " " and len(row) < width)
            ):
                raise InputError(
                    f"{where} {number}: {len(row)} cells, where the table has {width} columns. "
                    "Fill every column, and start any other line with #. With decimal commas, "
                    "separate the columns by semicolons."
                )
            lines.append(number)
            texts += [row[place] for place in places.values()]
        values = [math.nan if gaps and cells.is_gap(text) else cells.number(text) for text in texts]
        if None in values:
            line, column = divmod(values.index(None), len(places))
            raise InputError(
                f"{where} {lines[line]}: {list(places)[column]} = "
                f"{texts[values.index(None)][:40]!r} is not a number. Write it like 0.25 or 4e-13, "
                "with no unit or thousands separator."
            )
        cells.check_decimal_marks(texts, lines, where, self._separator)
        return Numbers(np.array(values, float).reshape(-1, len(places)), np.array(lines, np.int64))


def _spellings(column: Column) -> Sequence[str]:
    return [column] if isinstance(column, str) else column


def places_of(names: Sequence[str], column: Column) -> list[int]:
    """Return the places among ``names`` of a column, given by one name or by its spellings."""
    if isinstance(column, str):
        return cells.places_named(names, column)
    bare = [cells.bare_name(name) for name in names]
    best = next((name for name in map(cells.bare_name, column) if name in bare), None)
    return [place for place, name in enumerate(bare) if name == best]


def only_place(where: str, names: Sequence[str], column: Column) -> int | None:
    """Return the place of a column among the names, or None. Several matches are refused."""
    places = places_of(names, column)
    if len(places) > 1:
        alike = list(dict.fromkeys(names[place] for place in places))
        if len(alike) > 1 and isinstance(column, str):
            raise InputError(
                f"{where}: {column} could be any of {'; '.join(alike)}. Give its whole name."
            )
        raise InputError(f"{where}: the column {alike[0]} appears twice. Remove one.")
    return places[0] if places else None


def commonest(values: list[int]) -> int:
    return Counter(values).most_common(1)[0][0] if values else 0


def _layout(last_to_first: Iterator[str]) -> tuple[str, list[list[str]]]:
    """Return the separator that splits most of the last rows cleanly and alike, and those rows."""
    numeric = takewhile(
        cells.numbers_in, dropwhile(lambda x: not cells.numbers_in(x), last_to_first)
    )
    lines = [cells.without_remark(line) for line in islice(numeric, _SAMPLED_ROWS)]

    def clean_rows(separator: str) -> int:
        widths = [
            len(row)
            for row in (cells.split(line, separator) for line in lines)
            if len(row) > 1
            and any(cells.number(cell) is not None for cell in row)
            and not any(map(cells.is_run_together, row))
        ]
        return widths.count(commonest(widths))

    separator = max(cells.SEPARATORS, key=clean_rows)
    return separator, [cells.split(line, separator) for line in lines]
