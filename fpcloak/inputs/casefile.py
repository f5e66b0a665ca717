"""Case files and ``table.key=value`` settings."""

import tomllib
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs.text import read_text

PATH_KEYS = ("file", "mesh")


def read_tables(path: str | PathLike[str] | None) -> dict[str, Any]:
    """The tables of a case file, with its paths made relative to it. None gives the defaults."""
    if path is None:
        return {}
    file = Path(path)
    try:
        tables = tomllib.loads(read_text(file, "case file"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{file} is not valid TOML: {error}. 'fpcloak init' writes an example."
        ) from error
    if not tables:
        warnings.warn(f"The case file {file} is empty, so this is the paper's case.", stacklevel=3)
    _anchor_paths(tables, file.absolute().parent)
    return tables


def _anchor_paths(entry: Any, directory: Path) -> None:
    for item in entry if isinstance(entry, list) else ():
        _anchor_paths(item, directory)
    for key, value in entry.items() if isinstance(entry, dict) else ():
        if key in PATH_KEYS and isinstance(value, str):
            entry[key] = str(directory / Path(value).expanduser())
        _anchor_paths(value, directory)


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself, so that words need no quotes in a shell."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        pass
    try:
        return float(text)  # .5 and 2. are not TOML
    except ValueError:
        return text.strip()


def parse_values(text: str) -> list[Any]:
    """Values separated by commas, with or without brackets around them all."""
    listed = parse_value(f"[{text}]")
    if not isinstance(listed, list):
        return [parse_value(item) for item in text.strip("[] ").split(",")]
    return listed[0] if len(listed) == 1 and isinstance(listed[0], list) else listed


def parse_setting(setting: str) -> tuple[str, str]:
    key, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"'{setting}' must look like table.key=value, as in cloak.epsilon=0.2.")
    return key.strip(), text
