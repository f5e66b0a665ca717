"""Arrays in NumPy's .npz format, and records in JSON. Pickles are neither written nor read."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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


@contextmanager
def stored_record(file: Path, known_format: int) -> Iterator[dict[str, Any]]:
    """What goes wrong while the record is in use is blamed on its file."""
    try:
        record = json.loads(file.read_text(encoding="utf-8-sig"))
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
