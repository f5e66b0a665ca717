"""The vertices and the faces of a surface, as a case holds them."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.maps.samples import decoded, encoded


class PackedRows:
    """Rows of numbers, kept as compressed text so that a case is quick to copy and to compare.

    ``file`` is where they were read. Rows of different lengths are packed each after its length.
    """

    def __init__(self, text: str, file: str | None) -> None:
        self.text, self.file = text, file

    @classmethod
    def of(cls, key: str, rows: Any, file: str | None) -> "PackedRows":
        if isinstance(rows, Mapping) and isinstance(rows.get("values"), str):
            return cls(rows["values"], file)
        if not isinstance(rows, np.ndarray):
            if not isinstance(rows, list | tuple) or not all(map(checks.is_list, rows)):
                raise checks.refuse(key, rows, "a list of lists of numbers")
            is_ragged = len(set(map(len, rows))) > 1
            rows = [entry for row in rows for entry in (len(row), *row)] if is_ragged else rows
        elif rows.ndim != 2:
            raise checks.refuse(key, rows, "an array with two axes")
        return cls(encoded(_numbers(key, rows)), file)

    def rows(self, key: str) -> Any:
        try:
            array = decoded(self.text)
        except (ValueError, EOFError, zlib.error) as error:
            raise InputError(f"{key} is damaged. Give it again, or region.file.") from error
        if array.ndim == 2:
            return array
        rows, at = [], 0
        while at < len(array):
            rows.append(array[at + 1 : (at := at + 1 + int(array[at]))].tolist())
        return rows

    def to_table(self) -> dict[str, str]:
        return {"values": self.text}

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self.rows("The surface"), dtype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PackedRows) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __repr__(self) -> str:
        return "[…]"


def _numbers(key: str, rows: Any) -> Array:
    """Return the entries in one type, so that equal rows are packed alike."""
    try:
        numbers = np.array(rows, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{key} must be a list of lists of numbers.") from error
    if numbers.ndim > 2 or not (np.abs(numbers) <= checks.LARGEST).all():
        raise InputError(f"{key} must be a list of lists of finite numbers.")
    if not key.endswith("faces"):
        return numbers
    if (numbers != np.round(numbers)).any():
        raise InputError(f"{key} must hold whole numbers, which count the vertices from 0.")
    return np.clip(numbers, -(2**62), 2**62).astype(np.int64)
