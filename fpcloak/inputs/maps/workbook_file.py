"""This module reads the sheets of a workbook, and a map from the one that holds numbers."""

import csv
import re
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs.maps.map_table import read_text_map
from fpcloak.inputs.maps.samples import Request, Samples, check_size
from fpcloak.inputs.table_cells import number

type Rows = list[list[Any]]

# It stands in for a formula without a value, which matters only if the map needs that cell.
_UNCALCULATED = "#UNCALCULATED!"
_FORMULA_WITHOUT_VALUE = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^>]*/>)(?!<(?:\w+:)?v>[^<])")


def read_workbook(path: Path, request: Request) -> Samples:
    """Read a map from a workbook's one sheet with numbers, as if it were saved as text."""
    sheets = read_sheets(path)
    filled = [name for name, rows in sheets.items() if any(map(_has_numbers, rows))]
    if not filled and any(_UNCALCULATED in row for rows in sheets.values() for row in rows):
        raise _uncalculated(path)
    if len(filled) != 1:
        found = f"numbers on the sheets {', '.join(filled)}" if filled else "no numbers"
        raise InputError(f"{path} has {found}. Keep the map alone on one sheet.")
    with tempfile.TemporaryDirectory() as directory:
        text = Path(directory, "sheet.csv")
        with text.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(_without_margins(sheets[filled[0]]))
        try:
            return read_text_map(text, request).noting(f"sheet '{filled[0]}'")
        except InputError as error:
            if _UNCALCULATED in str(error):
                raise _uncalculated(path) from error
            raise InputError(str(error).replace(str(text), str(path))) from error


def _uncalculated(path: Path) -> InputError:
    return InputError(
        f"{path} has formulas whose values were never calculated. Open it in a spreadsheet "
        "program and save it, or write numbers in their place."
    )


def read_sheets(path: Path) -> dict[str, Rows]:
    """Return the rows of values in each sheet of a workbook, by the sheet's title.

    A formula gives its saved value, or the text ``#UNCALCULATED!`` if it has none.
    """
    saved = _cells(path, values=True)
    sheets = {
        title: [[cell.value for cell in row] for row in rows] for title, rows in saved.items()
    }
    is_stale = _asks_to_be_calculated(path)
    if not is_stale and not _may_lack_a_value(path):
        return sheets  # and the file need not be read again, for its formulas
    results = {
        (title, line, place): saved[title][line][place]
        for title, rows in _cells(path, values=False).items()
        for line, row in enumerate(rows)
        for place, cell in enumerate(row)
        if cell.data_type == "f"
    }
    placeholders = is_stale and all(cell.value == 0 for cell in results.values())
    for (title, line, place), cell in results.items():
        if placeholders or (cell.value is None and cell.data_type == "n"):
            sheets[title][line][place] = _UNCALCULATED
    return sheets


def _cells(path: Path, values: bool) -> dict[str, list[tuple[Any, ...]]]:
    """Return the cells of each sheet, with their formulas or with their saved ``values``."""
    import openpyxl

    sheets: dict[str, list[tuple[Any, ...]]] = {}
    with closing(openpyxl.load_workbook(path, read_only=True, data_only=values)) as workbook:
        for sheet in workbook.worksheets:
            sheet.reset_dimensions()  # the size that a sheet states is often stale
            rows, width = sheets.setdefault(sheet.title, []), 1
            for row in sheet.iter_rows():
                rows.append(row)
                width = max(width, len(row))
                check_size(path, (len(rows), width))
    return sheets


def _asks_to_be_calculated(path: Path) -> bool:
    """Return whether a workbook has the flag that asks to calculate it on loading.

    Libraries that cannot calculate save 0 for each formula, and set this flag.
    """
    with zipfile.ZipFile(path) as archive:
        books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)


def _may_lack_a_value(path: Path) -> bool:
    """Return whether some formula of a workbook is not plainly followed by its saved value."""
    with zipfile.ZipFile(path) as archive:
        parts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
        return any(map(_FORMULA_WITHOUT_VALUE.search, parts))


def _has_numbers(row: list[Any]) -> bool:
    return any(cell is not None and number(str(cell)) is not None for cell in row)


def _without_margins(rows: Rows) -> Rows:
    """Return the rows without the empty cells around the numbers, which are no gaps.

    Rows keep their places, so that messages give the right line.
    """
    lines = [line for line, row in enumerate(rows) if _has_numbers(row) or _UNCALCULATED in row]
    used = {place for line in lines for place, cell in enumerate(rows[line]) if cell is not None}
    start, end = min(used), max(used) + 1
    cut = [(row + [None] * end)[start:end] for row in rows]
    return [
        row if lines[0] < line < lines[-1] or set(row) != {None} else []
        for line, row in enumerate(cut)
    ]
