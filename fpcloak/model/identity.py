"""When two cases ask the same question."""

import hashlib
import json
import reprlib
from collections.abc import Mapping
from typing import Any

from fpcloak.errors import InputError
from fpcloak.model.case import Case


def identity(tables: Mapping[str, Any], *methods: str) -> dict[str, Any]:
    """``table.key`` → value for all that decides the results of these methods.

    Spellings that mean the same, and the places of input files, make no difference.
    """
    case = Case.from_dict(tables)
    resolved = case.to_dict()
    resolved["box"]["size"] = list(case.box.sides)
    resolved["dynamics"]["form"] = case.form if case.alpha is None else case.alpha
    resolved["cloak"].pop("file", None)
    return {
        f"{name}.{key}": value
        for name, table in resolved.items()
        if name in methods or name not in ("fem", "particles")
        for key, value in table.items()
    }


def fingerprint(case: Case) -> str:
    """A short name that is the same for the same case."""
    text = json.dumps(identity(case.to_dict(), "fem", "particles"), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def require_same(held: Mapping[str, Any], wanted: Mapping[str, Any], holder: str) -> None:
    for key in sorted(held.keys() | wanted.keys()):
        if held.get(key) != wanted.get(key):
            there, here = (reprlib.repr(keys.get(key)) for keys in (held, wanted))
            raise InputError(f"{holder} of another case: {key} is {there} there and {here} here.")
