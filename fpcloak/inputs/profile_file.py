"""Reading r, D_r and D_phi from a table as a spreadsheet or an instrument saved it."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from fpcloak.errors import InputError
from fpcloak.inputs.text import read_text

type Row = tuple[float, float, float]

COLUMNS = ("r", "D_r", "D_phi")
MAX_ROWS = 100_000
MAX_JUMPS = 400

_SPELLINGS = {"r": "r", "dr": "D_r", "dphi": "D_phi", "dφ": "D_phi"}
_SEPARATORS = (";", "\t", ",", "|", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]|#{3,}")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_rows(path: Path) -> tuple[Row, ...]:
    """The table's rows by ascending r."""
    lines = unicodedata.normalize("NFKC", read_text(path, "table")).split("\n")
    header, separator, names = _find_header(lines, path)
    cells: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines[header:], header + 1):
        row = _split(line, separator)
        comment = line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.fullmatch(row[0])
        units = number == header + 1 and len(row) > 2 and not any(map(_looks_like_data, row))
        if not any(row) or comment or units or _names(row) == names:
            continue
        if any(row[len(names) :]) or len(row) <= max(map(names.index, COLUMNS)):
            raise InputError(
                f"{path}, line {number}: {len(row)} cells under a header of {len(names)}. Fill "
                "every column; with decimal commas, separate the columns by semicolons."
            )
        cells.append((number, [row[names.index(column)] for column in COLUMNS]))
    where = f"{path}, line"
    numbered = [
        (
            number,
            [_number(text, f"{where} {number}", c) for text, c in zip(row, COLUMNS, strict=True)],
        )
        for number, row in cells
    ]
    _check_decimal_marks(cells, where, separator)
    return checked_rows(numbered, where)


def _looks_like_data(cell: str) -> bool:
    return bool(re.match(r"['+−-]?[.,]?\d|#", cell) or _NUMBER.fullmatch(cell))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _names(cells: list[str]) -> list[str | None]:
    bare = (re.sub(r"[(\[].*[)\]]|[\W_]", "", cell).casefold() for cell in cells)
    return [_SPELLINGS.get(name) for name in bare]


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[str | None]]:
    """The header's line number, the separator, and the meaning of each column."""
    for number, line in enumerate(lines[:1000], 1):
        for separator in _SEPARATORS:
            cells = _split(line.lstrip("#% "), separator)
            names = _names(cells)
            # A title may mention the columns, but a header split at spaces holds little else.
            if not set(COLUMNS) <= set(names) or (separator == " " and _is_title(lines, number)):
                continue
            for column in COLUMNS:
                if names.count(column) > 1:
                    raise InputError(
                        f"{path}, line {number}: the column {column} appears twice. Remove one."
                    )
            return number, separator, names
    raise InputError(
        f"{path} has no header line with the columns r, D_r and D_phi. Add one above the numbers, "
        "from line 1."
    )


def _is_title(lines: list[str], number: int) -> bool:
    following = next((line for line in lines[number:] if line.strip()), "").split()
    fits = len(following) == len(lines[number - 1].lstrip("#% ").split())
    return not (fits and any(_NUMBER.fullmatch(cell) for cell in following))


def _number(text: str, where: str, column: str) -> float:
    plain = text.lstrip("'").replace("−", "-")
    if not _NUMBER.fullmatch(plain):
        raise InputError(
            f"{where}: {column} = {text[:40]!r} is not a number. Write it like 0.25 or 4e-13, "
            "with no unit or thousands separator."
        )
    return float(plain.replace(",", "."))


def _check_decimal_marks(cells: list[tuple[int, list[str]]], where: str, separator: str) -> None:
    """Refuse a file in which 1,234 could be a thousand or a little over one."""
    marked = {
        mark: [(number, text) for number, row in cells for text in row if mark in text]
        for mark in ".,"
    }
    if marked["."] and marked[","]:
        number, text = min(marked.values(), key=len)[0]
        raise InputError(
            f"{where} {number}: {text!r} is ambiguous, because the file has both decimal points "
            "and commas. Use one decimal mark and no thousands separator."
        )
    # Where semicolons separate the columns, a point may well separate thousands.
    doubtful = marked[","] or (marked["."] if separator == ";" else [])
    if doubtful and all(_THOUSANDS.fullmatch(text) for _, text in doubtful):
        number, text = doubtful[0]
        raise InputError(
            f"{where} {number}: {text!r} is ambiguous: its mark may separate decimals or "
            "thousands. Write it with an exponent, such as 1.5e0 or 1.5e3."
        )


def checked_rows(numbered: Sequence[tuple[int, Sequence[float]]], where: str) -> tuple[Row, ...]:
    """Rows by ascending r. ``where`` and a row's number name it in errors."""
    if len(numbered) > MAX_ROWS:
        raise InputError(f"{where} {numbered[MAX_ROWS][0]}: over {MAX_ROWS:,} rows. Thin them out.")
    for number, row in numbered:
        _check_values(row, f"{where} {number}")
    if len({row[0] for _, row in numbered}) < 2:
        last = numbered[-1][0] if numbered else 1
        raise InputError(f"{where} {last}: a table needs at least two different radii. Add rows.")
    if numbered[0][1][0] > numbered[-1][1][0]:
        numbered = numbered[::-1]
    repeats = jumps = 0
    for (_, previous), (number, row) in pairwise(numbered):
        if row[0] < previous[0]:
            raise InputError(
                f"{where} {number}: r = {row[0]:g} is out of order. Sort the rows by r, keeping "
                "the two sides of each jump in that order."
            )
        repeats = repeats + 1 if row[0] == previous[0] else 0
        jumps += repeats
        if repeats > 1 or (repeats and row[0] == 0):
            raise InputError(
                f"{where} {number}: r = {row[0]:g} appears too often, which is ambiguous. A jump "
                "takes two rows, one for each side, and cannot be at r = 0."
            )
        if jumps > MAX_JUMPS:
            raise InputError(f"{where} {number}: over {MAX_JUMPS} jumps. Merge some layers.")
    return tuple((row[0], row[1], row[2]) for _, row in numbered)


def _check_values(row: Sequence[float], where: str) -> None:
    if len(row) != len(COLUMNS):
        raise InputError(f"{where}: a row must be [r, D_r, D_phi].")
    for column, value in zip(COLUMNS, row, strict=True):
        if not math.isfinite(value):
            raise InputError(f"{where}: {column} = {value} is not finite. Give a finite value.")
        if value < 0:
            raise InputError(f"{where}: {column} = {value:g} is negative. Check its sign.")
        if value == 0 and column != "r":
            raise InputError(
                f"{where}: {column} must be above 0. A table cannot hold a singular ring: "
                "regularise it, or give the medium as functions in Python."
            )
