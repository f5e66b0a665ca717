"""The ``conditions`` of a data set give each of some parameters a column, or one number."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.data_table import DataTable

type Conditions = Mapping[str, str | float]


def checked_conditions(given: Any) -> Conditions:
    if not isinstance(given, Mapping):
        raise checks.refuse("conditions", given, "a dictionary")
    return {
        name: value if isinstance(value, str) else checks.number(f"conditions[{name!r}]", value)
        for name, value in given.items()
    }


def condition_columns(
    conditions: Conditions, parameters: Collection[str], reserved: Collection[str] = ()
) -> dict[str, str]:
    """Return the columns that conditions name, once they are known to be among the ``parameters``.

    No parameter may have one of the ``reserved`` names of the table's own columns.
    """
    for name in parameters:
        if name in reserved:
            raise InputError(f"parameters.{name} has the name of a column of data. Rename it.")
    for name in conditions:
        if name not in parameters:
            advice = checks.suggestion(name, parameters) if parameters else "Add [parameters]."
            raise InputError(f"conditions names '{name}', which is no parameter. {advice}")
    return {name: column for name, column in conditions.items() if isinstance(column, str)}


def with_constants(table: DataTable, conditions: Conditions) -> DataTable:
    """Return the table with a column for each condition that is one number."""
    size = len(next(iter(table.numbers.values())))
    constants = {n: np.full(size, v) for n, v in conditions.items() if not isinstance(v, str)}
    return replace(table, numbers=table.numbers | constants)
