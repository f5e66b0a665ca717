"""When two cases ask the same question."""

import hashlib
import json
import reprlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.model.maps.map import NOTES
from fpcloak.model.maps.sources import READING_KEYS
from fpcloak.model.source import Source

METHODS = ("fem", "particles")
MESH = "fem.mesh"
# Version 0.1.0 at first did not record this of a cloak from Python.
DIGEST = "cloak.digest"
# The names of stored sweeps depend on a map's column, so that has to count.
_ORIGINS = {*READING_KEYS, NOTES} - {"column"}


def identity(tables: Mapping[str, Any], *methods: str) -> dict[str, Any]:
    """Return the value of each ``table.key`` that decides the results of these methods.

    Spellings that mean the same make no difference. A file counts by its content, not its place.
    """
    case = Case.from_dict(tables)
    resolved = case.to_dict()
    resolved["box"]["size"] = list(case.box.sides)
    if not case.box.middle.any():
        resolved["box"].pop("bounds", None)
    if case.source.wall == Source().wall_in(case.box):
        del resolved["source"]["wall"]
    if case.source.amount == 1:
        resolved["source"].pop("amount", None)
    resolved["dynamics"]["form"] = case.form if case.alpha is None else case.alpha
    if "fem" in methods and case.fem.mesh is not None:
        resolved["fem"]["mesh"] = mesh_digest(case)
    probes = _of_any_names(resolved.get("probes", {}))
    # A parameter that is a formula may come to other numbers in other states and at other times.
    values = case.parameter_values if case.is_static else case.parameters
    parameters = {"parameters": values, "probes": probes}
    return {
        f"{name}.{key}": value
        for name, table in named_tables(_without_labels(resolved) | parameters)
        if name in methods or name not in METHODS
        for key, value in table.items()
    }


def _without_labels(value: Any) -> Any:
    """Return tables without the keys that only say where values, rows or a digest came from."""
    if isinstance(value, Mapping):
        origins = _ORIGINS if "values" in value else _ORIGINS - {"shape"}  # a region's counts
        return {
            key: _of_any_names(item) if key == "rates" else _without_labels(item)
            for key, item in value.items()
            if key not in origins
        }
    return [_without_labels(item) for item in value] if isinstance(value, list) else value


def _of_any_names(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of probes or of rates likewise, whose own names all count."""
    return {name: _without_labels(field) for name, field in fields.items()}


def named_tables(tables: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield each table with its name. Those of a list are numbered from 1, as order counts."""
    for name, entry in tables.items():
        if isinstance(entry, list):
            yield from ((f"{name}.{number}", table) for number, table in enumerate(entry, 1))
        else:
            yield name, entry


def mesh_digest(case: Case) -> str | None:
    """Return a digest of the file ``fem.mesh`` as it is now, or None if the case has none.

    A file that cannot be read gives ``"unreadable"``, since particles run without it.
    """
    if case.fem.mesh is None:
        return None
    try:
        with Path(case.fem.mesh).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return "unreadable"


def fingerprint(case: Case) -> str:
    """Return a short name that is the same for cases that ask the same question."""
    return _short_name(identity(case.to_dict(), *METHODS))


def first_fingerprint(case: Case) -> str:
    """Return the name that version 0.1.0 at first gave the case, which other cases may share."""
    keys = identity(case.to_dict(), *METHODS)
    keys.pop(DIGEST, None)
    return _short_name(keys | ({MESH: case.fem.mesh} if MESH in keys else {}))


def _short_name(keys: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:12]


def lacks_digest(held: Mapping[str, Any]) -> bool:
    """Return whether a stored identity has a cloak from Python by its fingerprint alone."""
    return "cloak.fingerprint" in held and DIGEST not in held


def differences(held: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """Return the keys in which a stored identity is not the wanted one."""
    keys = (held.keys() | wanted.keys()) - ({DIGEST} if lacks_digest(held) else set())
    return sorted(key for key in keys if held.get(key) != wanted.get(key))


def _is_packed(value: Any) -> bool:
    return isinstance(value, Mapping) and value.keys() == {"values"}


def require_same(held: Mapping[str, Any], wanted: Mapping[str, Any], holder: str) -> None:
    for key in differences(held, wanted):
        if key.endswith((".vertices", ".faces")) and _is_packed(held.get(key)):
            region = key.rpartition(".")[0]
            raise InputError(f"{holder} of another case: the surface of {region} has changed.")
        there, here = (reprlib.repr(keys.get(key)) for keys in (held, wanted))
        what = {DIGEST: "the digest of the cloak's medium", MESH: f"the digest of {MESH}"}
        raise InputError(
            f"{holder} of another case: {what.get(key, key)} is {there} there and {here} here."
        )
