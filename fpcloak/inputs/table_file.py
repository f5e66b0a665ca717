"""Numbers from a text table: named columns, or a bare matrix.

The last rows show how the cells are separated. The header is then a line that fits those rows and
names the wanted columns, so titles, comments and rows of units need no rules of their own.
"""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import dropwhile, islice, takewhile
from pathlib import Path

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.inputs import table_cells as cells
from fpcloak.inputs.text import MAX_FILE_BYTES, read_text

# A column's name, or its spellings with the best one first.
type Column = str | Sequence[str]

_HEADER_WITHIN = 1000  # lines
_SAMPLED_ROWS = 30


@dataclass(frozen=True, eq=False)
class Numbers:
    values: Array  # [row][column]
    lines: Counts  # where each row stands in the file, from 1


@dataclass(frozen=True)
class _Header:
    line: int
    commented: bool
    names: list[str]
    places: tuple[int | None, ...]  # of the wanted columns

    def contradicts(self, best: "_Header") -> bool:
        """A line with fewer of the names is mere prose, unless it is plain and nearer the rows."""
        if self.places.count(None) > best.places.count(None):
            return self.line > best.line and not self.commented
        return self.places != best.places


class TableFile:
    """A file of at most ``max_bytes``. ``role`` names it in errors.

    Cells that are empty or say NaN, NA or the like are refused, unless ``gaps`` makes them NaN.
    Infinite values are always refused.
    """

    def __init__(self, path: Path, role: str = "table", max_bytes: int = MAX_FILE_BYTES) -> None:
        self.path = path
        text = unicodedata.normalize("NFKC", read_text(path, role, max_bytes))
        self._lines = ["", *text.split("\n")]  # so that they count from 1
        # The numbers of the lines that are neither blank nor comments.
        self._rows = [
            number
            for number, line in enumerate(self._lines)
            if line[:1].isdigit() or (line.strip() and not cells.is_comment(line))
        ]
        self._separator, self._sample = _layout(self._lines[n] for n in reversed(self._rows))
        if not self._sample:
            raise self._without_numbers()
        self._width = _commonest([cells.filled(row) for row in self._sample])

    def names(self, *known: Column) -> list[str]:
        """All names in the header that has most of the ``known`` columns. Empty if none has."""
        header = self._header(known)
        return header.names if header else []

    def columns(self, *wanted: Column, gaps: bool = False) -> Numbers:
        """These columns, in this order. Case, punctuation and units in names are ignored."""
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
                "Add or rename it."
            )
        rows = [number for number in self._rows if number > header.line]
        if header.commented:  # it may stand anywhere, so the rows above it count too
            above = self._rows[: len(self._rows) - len(rows)]
            rows = [*dropwhile(lambda n: not self._is_numbers(n), above), *rows]
        rows = list(dropwhile(self._is_text, rows))  # units and the like
        places = {label: place or 0 for label, place in zip(labels, header.places, strict=True)}
        return self._numbers(rows, places, len(header.names), gaps, header.names)

    def matrix(self, gaps: bool = False) -> Numbers:
        """All the numbers below any titles, without the labels that pandas gives both axes."""
        rows = list(dropwhile(lambda number: not self._is_numbers(number), self._rows))
        if not rows:
            raise self._without_numbers()
        if gaps:
            self._refuse_padding()
        first, margin = self._cells(rows[0]), 0
        counting = list(map(str, range(len(first))))
        above = self._cells(max((n for n in self._rows[:_HEADER_WITHIN] if n < rows[0]), default=0))
        if first == ["", *counting[:-1]] and self._has_index():
            rows, margin = rows[1:], 1
        elif first == counting and "." in self._lines[rows[-1]]:
            rows = rows[1:]
        elif above[:1] == [""] and cells.filled(above) == len(first) and self._has_index():
            margin = 1
        elif not gaps:
            margin = min(next(i for i, c in enumerate([*row, "end"]) if c) for row in self._sample)
        width = _commonest([len(row) for row in self._sample]) if gaps else self._width
        places = {f"column {place + 1}": place for place in range(margin, width)}
        return self._numbers(rows, places, width, gaps)

    def heading(self, line: int) -> list[str]:
        """The names just above this line, if there is one for each column."""
        above = next((n for n in range(line - 1, 0, -1) if self._lines[n].strip()), 0)
        readings = cells.header_readings(self._lines[above], self._separator)
        fitting = (names for names, _ in readings if len(names) == self._width)
        return next((names for names in fitting if all(map(cells.has_words, names))), [])

    def has_line(self, *texts: str) -> bool:
        """Whether one of these is a whole line near the top."""
        return any(line.strip() in texts for line in self._lines[:_HEADER_WITHIN])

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
        """Whether most of what it holds is numbers, so that it cannot be a title."""
        row = [cell for cell in self._cells(number) if cell]
        return 2 * sum(cells.looks_like_data(cell) or cells.is_gap(cell) for cell in row) > len(row)

    def _has_index(self) -> bool:
        """Whether the first column only numbers the rows."""
        index = [row[0] for row in self._sample if row[0]]
        return all(map(str.isdigit, index)) and len(set(index)) == len(index) > 1

    def _refuse_padding(self) -> None:
        """Spreadsheets pad a table with empty cells, which would pass for gaps at its edge."""
        mark, lines = self._separator, [self._lines[number] for number in self._rows]
        if mark != " " and (
            any(not line.strip(mark + " ") for line in lines)
            or all(line.startswith(mark) for line in lines)
            or all(line.rstrip(" ").endswith(mark) for line in lines)
        ):
            raise InputError(
                f"{self.path} has a whole row or column of empty cells, which may be padding or "
                "gaps. Remove it, or write NaN in it."
            )

    def _header(self, wanted: Sequence[Column]) -> _Header | None:
        found = [
            header
            for number, line in enumerate(self._lines[:_HEADER_WITHIN])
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
        """The line as a header, if it fits the rows and names over half of the wanted columns."""
        if not cells.has_words(line):
            return None
        commented, readings = cells.is_comment(line), []
        for names, like_the_rows in cells.header_readings(line, self._separator):
            # pandas and R leave their index without a name, and indent or quote the others.
            if cells.filled(names) == self._width - 1 and line[0] in ' "' and self._has_index():
                names = ["", *names]
            if like_the_rows or cells.filled(names) == self._width:
                places = tuple(_place(names, column) for column in wanted)
                readings.append(_Header(number, commented, names, places))
        header = min(readings, key=lambda reading: reading.places.count(None), default=None)
        if header is None or 2 * header.places.count(None) >= len(wanted):
            return None
        bare = [cells.bare_name(name) for name in header.names]
        for place in header.places:
            if place is not None and bare.count(bare[place]) > 1:
                raise InputError(
                    f"{self.path}, line {number}: the column {header.names[place]} appears twice. "
                    "Remove one."
                )
        return header

    def _numbers(
        self,
        rows: list[int],
        places: dict[str, int],
        width: int,
        gaps: bool,
        names: Sequence[str] = (),
    ) -> Numbers:
        found = self._plain_numbers(rows, places, width)
        found = found or self._any_numbers(rows, places, width, gaps, names)
        wrong = np.isinf(found.values) if gaps else ~np.isfinite(found.values)
        for row, column in np.argwhere(wrong)[:1]:
            raise InputError(
                f"{self.path}, line {found.lines[row]}: {list(places)[column]} = "
                f"{found.values[row, column]} is not finite. Give a finite value."
            )
        return found

    def _plain_numbers(self, rows: list[int], places: dict[str, int], width: int) -> Numbers | None:
        """The fast way, for rows that hold only numbers as NumPy writes them."""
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


def _place(names: list[str], column: Column) -> int | None:
    bare = [cells.bare_name(name) for name in names]
    spellings = map(cells.bare_name, _spellings(column))
    return next((bare.index(spelling) for spelling in spellings if spelling in bare), None)


def _commonest(values: list[int]) -> int:
    return Counter(values).most_common(1)[0][0] if values else 0


def _layout(last_to_first: Iterator[str]) -> tuple[str, list[list[str]]]:
    """The separator that splits most of the last rows cleanly and alike, and those rows."""
    numeric = takewhile(
        cells.numbers_in, dropwhile(lambda x: not cells.numbers_in(x), last_to_first)
    )
    lines = [cells.without_remark(line) for line in islice(numeric, _SAMPLED_ROWS)]

    def clean_rows(separator: str) -> int:
        widths = [
            len(row)
            for row in (cells.split(line, separator) for line in lines)
            if len(row) > 1 and not any(map(cells.is_run_together, row))
        ]
        return widths.count(_commonest(widths))

    separator = max(cells.SEPARATORS, key=clean_rows)
    return separator, [cells.split(line, separator) for line in lines]
