"""Arrays in NumPy's .npz format, and records in JSON. Pickles are neither written nor read."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.runtime.files import atomic


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as scratch:
        np.savez(scratch, **arrays)


def read_arrays(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            return dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} cannot be read: {error}. Restore it, or delete it and run the case again."
        ) from error


def to_json(content: Any) -> str:
    """Return the JSON of plain values, arrays and dataclasses. Infinity or NaN is a ValueError."""
    return json.dumps(content, indent=1, allow_nan=False, default=_as_plain)


def plain(content: Any) -> Any:
    """Return the content as JSON holds it, with the texts "inf" and "nan" for what JSON lacks."""
    texts = {"Infinity": "inf", "-Infinity": "-inf", "NaN": "nan"}
    return json.loads(json.dumps(content, default=_as_plain), parse_constant=texts.get)


def _as_plain(value: Any) -> Any:
    if is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be stored as JSON.")


def with_arrays(value: Any, dtype: type | None = None) -> Any:
    """Return a value from JSON with an array for each list, in nested tables too."""
    if isinstance(value, dict):
        return {key: with_arrays(item, dtype) for key, item in value.items()}
    return np.array(value, dtype) if isinstance(value, list) else value


def write_json(file: Path, content: Any) -> None:
    """Replace the file, at once, by the JSON of the ``plain`` content."""
    with atomic(file) as scratch:
        scratch.write_text(to_json(plain(content)))


def read_json(file: Path) -> Any:
    return json.loads(file.read_text(encoding="utf-8-sig"))


@contextmanager
def stored_record(file: Path, known_format: int) -> Iterator[dict[str, Any]]:
    """Yield a JSON record of the known format. Errors in the block are blamed on its file."""
    try:
        record = read_json(file)
        if (found := record.pop("format")) != known_format:
            raise InputError(
                f"it has format {found}, and this fpcloak reads format {known_format}. "
                "Upgrade fpcloak."
            )
        yield record
    except OSError as error:
        raise InputError(
            f"Cannot read {file}: {error.strerror}. Give a directory that fpcloak wrote with -o."
        ) from error
    except InputError as error:
        raise InputError(f"Cannot use {file}: {error}") from error
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{file} is damaged or not fpcloak's ({type(error).__name__}: {error}). "
            "Restore it, or run the case again."
        ) from error
