"""This module reads case files and ``table.key=value`` settings."""

import re
import tomllib
import warnings
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

from fpcloak.errors import InputError
from fpcloak.inputs.text import GUESSED_ENCODING, Text, looks_garbled, read_text

PATH_KEYS = ("file", "mesh")
_CASE_FILE = "case file"
# A number with a point or a plus sign, or a colour, that stands bare where TOML wants a key.
_BARE_LABEL = re.compile(
    r"(?:^|[{,]|labels\.)[ \t]*"
    r"([-+]?\d*\.\d*(?:e[-+]?\d+)?|\d+e\+\d+|(?<!^)#[\da-f]{3,8})(?:\.[a-z]+)?[ \t]*=",
    re.IGNORECASE | re.MULTILINE,
)


def read_tables(path: str | PathLike[str] | None, what: str = _CASE_FILE) -> dict[str, Any]:
    """Return the tables of a case file, with its paths resolved from the file's directory.

    A ``path`` of None gives no tables, which means the defaults.
    """
    if path is None:
        return {}
    file = Path(path)
    text = read_text(file, what)
    try:
        tables = tomllib.loads(text.content)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{file} is not valid TOML: {error}. {_remedy(text)}") from error
    if not tables and what == _CASE_FILE:
        warnings.warn(f"The case file {file} is empty, so this is the paper's case.", stacklevel=3)
    if text.guessed:
        _check_names(file, tables)
    _anchor_paths(tables, file.absolute().parent)
    return tables


def _remedy(text: Text) -> str:
    """Return advice for a file that is not valid TOML.

    It looks first for a wrong encoding and for a no-break space, since an editor shows neither.
    """
    if text.guessed:
        return f"It {GUESSED_ENCODING}: save it as UTF-8."
    if "\xa0" in text.content:
        line = text.content.partition("\xa0")[0].count("\n") + 1
        return f"Line {line} has a no-break space, which is no space in TOML. Type it again."
    return quoting_advice(text.content) or "'fpcloak init' writes an example."


def quoting_advice(toml: str) -> str:
    """Return the advice to quote a label that TOML cannot take as a key, if there is one."""
    found = _BARE_LABEL.search(toml)
    return f'In TOML, quote that label, as in labels = {{"{found[1]}" = 1.0}}.' if found else ""


def _check_names(file: Path, tables: dict[str, Any]) -> None:
    """Refuse or warn of names and paths that a guessed encoding may have garbled.

    No file says which code page it has.
    """
    for table in _inner_tables(tables):
        for key in ("name", *PATH_KEYS):
            if isinstance(name := table.get(key), str) and not name.isascii():
                message = f"{file} {GUESSED_ENCODING}, which gives {key} = '{name}'."
                if looks_garbled(name):
                    raise InputError(f"{message} Save it as UTF-8.")
                warnings.warn(f"{message} If that is wrong, save it as UTF-8.", stacklevel=4)


def _inner_tables(entry: Any) -> Iterator[dict[str, Any]]:
    """Yield every dictionary within an entry, at any depth, and the entry if it is one."""
    if isinstance(entry, dict):
        yield entry
        # The keys of these two are the user's own names, so only their values are tables of ours.
        named = [key for key in ("probes", "rates") if isinstance(entry.get(key), dict)]
        entry = [list(own.values()) if key in named else own for key, own in entry.items()]
    for item in entry if isinstance(entry, list) else ():
        yield from _inner_tables(item)


def _anchor_paths(tables: dict[str, Any], directory: Path) -> None:
    """Resolve the relative paths in the tables from ``directory``, in place."""
    for table in _inner_tables(tables):
        for key in PATH_KEYS:
            if isinstance(table.get(key), str):
                table[key] = str(directory / Path(table[key]).expanduser())


def parse_value(text: str) -> Any:
    """Return text as a TOML value or a number, or else as itself, so that words need no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        pass
    try:
        return float(text)  # .5 and 2. are not TOML
    except ValueError:
        return text.strip()


def parse_values(text: str) -> list[Any]:
    """Return the values of a comma-separated list, with or without brackets around it."""
    listed = parse_value(f"[{text}]")
    if not isinstance(listed, list):
        return [parse_value(item) for item in text.strip("[] ").split(",")]
    return listed[0] if len(listed) == 1 and isinstance(listed[0], list) else listed


def parse_setting(setting: str) -> tuple[str, str]:
    """Split ``table.key=value`` into the key and the text of the value."""
    key, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"'{setting}' must look like table.key=value, as in cloak.epsilon=0.2.")
    return key.strip(), text
