"""This module reads and checks the rows of r, D_r and D_phi that make a radial medium."""

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from fpcloak.errors import InputError
from fpcloak.inputs.table_file import TableFile

type Row = tuple[float, float, float]

COLUMNS = ("r", "D_r", "D_phi")
MAX_ROWS = 100_000
MAX_JUMPS = 400

_SPELLINGS = (
    ("r", "radius"),
    ("D_r", "D_rr", "D_radial"),
    ("D_phi", "D_φ", "D_phiphi", "D_φφ", "D_theta", "D_θ", "D_thetatheta", "D_θθ", "D_tangential"),
)


def read_rows(path: Path) -> tuple[Row, ...]:
    """Read a radial table's rows of r, D_r and D_phi, and return them by ascending r."""
    expected = [name for spellings in _SPELLINGS for name in spellings]
    found = TableFile(path, expected=expected).columns(*_SPELLINGS)
    numbered = list(zip(found.lines.tolist(), found.values.tolist(), strict=True))
    return checked_rows(numbered, f"{path}, line")


def checked_rows(numbered: Sequence[tuple[int, Sequence[float]]], where: str) -> tuple[Row, ...]:
    """Check the numbered rows of a radial table, and return them by ascending r.

    ``where`` and a row's number name it in errors.
    """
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
