"""A bare matrix is read from a text table, without titles and the names of its rows and columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import dropwhile

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import table_cells as cells
from fpcloak.inputs.maps.samples import EMPTY_LAST_COLUMN
from fpcloak.inputs.table_file import TableFile, commonest

_INDEX_NAMES = ("index", "unnamed0", "rownames", "rowname")
_AXIS_IN_CORNER = re.compile(r"([xy])(?:\s*[([].*?[])])?(?:\s*[\\/|]\s*[xy]\b.*)?", re.I)
_PROSE = frozenset({"of", "in", "the", "at", "for", "by", "with", "from", "and", "on", "="})
_SAMPLED_ROWS = 30


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix that was read from a text table, with the cells along its edges.

    ``header`` and ``index`` are the cells above and before the ``values``, if there are any.

    ``rows_along`` is x or y if the corner between them says that they are coordinates.
    """

    values: Array
    header: Sequence[str]
    index: Sequence[str]
    rows_along: str | None
    notes: tuple[str, ...]


def is_series(names: Sequence[str]) -> bool:
    """Return whether the names only count the columns, as V1, V2, V3 and A, B, C, D, E do."""
    if [name.upper() for name in names] == [chr(ord("A") + n) for n in range(len(names))]:
        return len(names) > 4  # a, b, c may as well be two coordinates and a value
    stems = {re.sub(r"\d+", "", name) for name in names}
    return len(stems) == 1 and all(re.search(r"\d", name) for name in names)


class MatrixFile(TableFile):
    """A text table that can be read as one matrix, as well as by columns."""

    def matrix(
        self, gaps: bool = False, header: bool | None = None, index: bool | None = None
    ) -> Matrix:
        """Return the table as a matrix. With ``gaps``, empty cells and the like become NaN.

        ``header`` and ``index`` say whether the first row and column only name the others. Left as
        None, they are taken from the file, which is refused if that would be a guess.
        """
        rows, names = self._body, [] if header is False else self.heading
        first, later = self._cells(rows[0]), list(map(self._cells, rows[1 : _SAMPLED_ROWS + 1]))
        if not names and (self._opens_with_header(first, later) if header is None else header):
            rows, names = rows[1:], first
        if not rows:
            raise self._without_numbers()
        sample = list(map(self._cells, rows[:_SAMPLED_ROWS]))
        filled = max(map(cells.filled, sample))
        if names and len(names) == filled - 1:
            names = ["", *names]  # R leaves out the corner
        has_index = self._opens_with_index(names, sample) if index is None else index
        start, end, notes = self._span(rows, names, has_index, gaps)
        places = {f"column {place + 1}": place for place in range(start, end)}
        width = max(end, commonest([len(row) for row in sample]))
        values = self._numbers(rows, places, width, gaps).values
        undecided = {
            "header": header is None and not names,
            "index": index is None and not has_index and not is_series(names),
        }
        self._refuse_guesses(values, [row[start:end] for row in sample], **undecided)
        corner = _AXIS_IN_CORNER.fullmatch(names[0]) if names and has_index else None
        if names:
            notes.append("the header is left out")
        if has_index:
            notes.append("the index is left out")
        return Matrix(
            values,
            names[start:end],
            [self._cells(number)[0] for number in rows] if corner else [],
            corner[1].lower() if corner else None,
            tuple(notes),
        )

    @cached_property
    def _body(self) -> list[int]:
        """Return the numbers of the table's lines, from the first row of numbers on."""
        if not (rows := list(dropwhile(self._is_title, self._rows))):
            raise self._without_numbers()
        return rows

    def _is_title(self, number: int) -> bool:
        row = self._cells(number)
        if not self._is_numbers(number):
            return True
        if all(cell[:1].isdigit() and " " in cell and cells.has_words(cell) for cell in row):
            return True  # such as 1 mm, 2 mm, 3 mm
        if cells.filled(row) == self._width or cells.number(self._sample[0][0] or "0") is None:
            return False
        return bool(row[0]) and cells.number(row[0]) is None and not cells.is_gap(row[0])

    @cached_property
    def heading(self) -> list[str]:
        """Return the names above the numbers, if each column but perhaps the first has one."""
        above = [line for line in self._top_as_written[1 : self._body[0]] if line.strip()]
        # Only the nearest line may be a comment. The topmost that fits has units below it.
        lines = [line for line in above[:-1] if not cells.is_comment(line)][-3:] + above[-1:]
        for line in lines:
            for names, like_the_rows in cells.header_readings(line, self._separator):
                if self._fits(line, names, like_the_rows):
                    return names
        return []

    def _fits(self, line: str, names: list[str], split_like_the_rows: bool) -> bool:
        """Return whether these names from a line can be the header of the rows below."""
        given, count = [name for name in names if name], cells.filled(names)
        if len(given) < 2 or 2 * sum(map(cells.has_words, given)) <= len(given):
            return False
        if count == self._width - 1:
            from_r = is_series(given) or line.count('"') == 2 * count
            return from_r and _is_index([row[0] for row in self._sample[:2]])
        if split_like_the_rows:
            return count == self._width or count > self._width > 2
        return count == self._width and not self._is_prose(line, given)

    def _is_prose(self, line: str, words: list[str]) -> bool:
        """Return whether a line is a title whose words match the number of columns by chance."""
        if is_series(words) or {"x", "y", "z"} & set(map(cells.bare_name, words)):
            return False
        if len(words) == 2 or _PROSE & set(" ".join(words).casefold().split()):
            return True
        if self._separator in " \t" or cells.is_comment(line):
            return False
        return any(word.endswith(",") for word in words) or (
            len(words) > 4 and len(line.split()) == len(words)
        )

    def _opens_with_header(self, first: list[str], later: list[list[str]]) -> bool:
        """Return whether the first row of numbers is surely a header, as pandas writes one."""
        first = first[: cells.filled(first)]
        counting = list(map(str, range(len(first))))
        if not later:
            return False
        starts = [row[0] for row in later]
        if cells.number(first[0]) is None and (not first[0] or not cells.is_gap(first[0])):
            numbered = list(map(cells.number, first[1:])) == list(range(len(first) - 1))
            numbered = numbered and _is_index(starts)
            named = _are_names(starts) and not first[0]
            return numbered or named or (_names_the_index(first[0]) and not _are_names(starts))
        if all(cells.filled(row) == len(first) + 1 for row in later):  # with no corner
            return first in (counting, [str(n + 1) for n in range(len(first))]) and _is_index(
                starts
            )
        return first == counting and "." in self._lines[self._body[-1]]

    def _opens_with_index(self, names: list[str], sample: list[list[str]]) -> bool:
        """Return whether the first column surely only names the rows."""
        starts = [row[0] for row in sample]
        if _are_names(starts) or not names or not any(starts):
            return _are_names(starts)
        corner, numbered = names[0], cells.number(names[-1]) is not None
        is_a_word_before_numbers = numbered and cells.number(corner) is None
        return not corner or is_a_word_before_numbers or cells.bare_name(corner) in _INDEX_NAMES

    def _span(
        self, rows: list[int], names: list[str], has_index: bool, gaps: bool
    ) -> tuple[int, int, list[str]]:
        """Return the first column of values, the one after the last, and notes on omissions."""
        sample = list(map(self._cells, rows[:_SAMPLED_ROWS]))
        if not gaps:
            margin = min(next(i for i, cell in enumerate([*row, "end"]) if cell) for row in sample)
            return max(margin, has_index), self._width, []
        end, mark = commonest([len(row) for row in sample]), self._separator
        if mark == " ":
            return int(has_index), end, []
        lines = [self._lines[number].strip(" ") for number in rows]
        closed = cells.filled(names) < end and all(line.endswith(mark) for line in lines)
        # Spreadsheets pad a table with empty cells, which would pass for gaps at its edge.
        if (
            any(not line.strip(mark + " ") for line in lines)
            or (not has_index and all(line.startswith(mark) for line in lines))
            or (closed and all(line[:-1].rstrip(" ").endswith(mark) for line in lines))
            or self._follows_an_empty_row(rows[0], bool(names))
        ):
            raise InputError(
                f"{self.path} has a whole row or column of empty cells, which may be padding or "
                "gaps. Remove it, or write NaN in it."
            )
        if closed:
            return int(has_index), end - 1, [EMPTY_LAST_COLUMN]
        return int(has_index), end, []

    def _follows_an_empty_row(self, line: int, has_header: bool) -> bool:
        """Return whether an empty row stands just above ``line``, other than to set off a title."""
        above = [self._cells(number) for number in self._rows[: self._rows.index(line)]]
        if not above or any(above[-1]):
            return False
        last_text = next((row for row in reversed(above) if any(row)), [])
        return has_header or not last_text or cells.filled(last_text) >= self._width

    def _refuse_guesses(
        self, values: Array, written: list[list[str]], header: bool, index: bool
    ) -> None:
        """Refuse a first row or column of numbers that may only label the others."""
        where = f"{self.path}, line {self._body[0]}"
        if header and index and _has_coordinates_along_its_edges(values):
            raise InputError(
                f"{where}: the first row and column may be coordinates, or values. If they are, "
                "write y in their corner, or x if the rows run along x, or leave them out with "
                "header = true and index = true. If not, set both to false."
            )
        if header and _only_counts(values, written):
            raise InputError(
                f"{where}: the first row counts {values[0, 0]:g}, {values[0, 1]:g}, …, so it may "
                "be a header or values. Set header = true to leave it out, or header = false."
            )
        if index and _only_counts(values.T, list(map(list, zip(*written, strict=False)))):
            raise InputError(
                f"{where}: the first column counts {values[0, 0]:g}, {values[1, 0]:g}, …, so it "
                "may name the rows or hold values. Set index = true to leave it out, or "
                "index = false."
            )


def _names_the_index(corner: str) -> bool:
    return bool(_AXIS_IN_CORNER.fullmatch(corner)) or cells.bare_name(corner) in _INDEX_NAMES


def _are_names(starts: list[str]) -> bool:
    return all(
        cells.has_words(cell) and not cells.is_gap(cell) and not cells.looks_like_data(cell)
        for cell in starts
    )


def _is_index(starts: list[str]) -> bool:
    """Return whether the first cells of some rows could name those rows."""
    return _are_names(starts) or (all(map(str.isdigit, starts)) and len(set(starts)) == len(starts))


def _only_counts(values: Array, written: list[list[str]]) -> bool:
    """Return whether the first row counts up, and stands out from the rows below."""
    if min(values.shape) < 2 or not all(map(str.isdigit, written[0])):
        return False
    steps = np.diff(values[0])
    from_the_start = values[0, 0] in (0, 1) and (steps == 1).all()
    if not any(cell.isdigit() for row in written[1:] for cell in row):  # the only whole numbers
        return from_the_start or (len(steps) > 2 and (steps > 0).all())
    if not from_the_start or _continues_its_neighbours(values):
        return False
    # So short a count is often chance, unless it is the header that pandas writes.
    if values[0, 0] == 1:
        return values.shape[1] > 3
    return values.shape[1] > 2 or (len(values) > 2 and len(written[0]) == 2)


def _continues_its_neighbours(values: Array) -> bool:
    """Return whether the first row lies on the straight lines through the next two."""
    return np.allclose(
        values[0], 2 * values[1] - values[2] if len(values) > 2 else values[1], atol=0
    )


def _has_coordinates_along_its_edges(values: Array) -> bool:
    """Return whether the first row and column change evenly, from a corner that is out of step."""
    if min(values.shape) < 4:
        return False
    steps = np.diff(values[0]), np.diff(values[:, 0])
    even = all(step[1] != 0 and np.allclose(step[1:], step[1], 0.02, 0) for step in steps)
    return even and not all(np.isclose(step[0], step[1], 0.02, 0) for step in steps)
