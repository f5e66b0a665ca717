"""When two cases ask the same question."""

from collections.abc import Mapping
from typing import Any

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
