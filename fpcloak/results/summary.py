"""The contents of ``summary.json``, which holds a result without its fields and tracks."""

from dataclasses import fields
from typing import Any

import numpy as np

from fpcloak.comparison.quality import Quality
from fpcloak.comparison.verdict import Agreement
from fpcloak.model.answers.passage import ArrivalCurves, Passage
from fpcloak.model.answers.solutions import (
    FemSolution,
    FreeSolution,
    MassFractions,
    ParticleSolution,
)
from fpcloak.model.case import Case
from fpcloak.results.outcome import Outcome
from fpcloak.runtime.archive import with_arrays

FORMAT = 1

_KINDS = {
    "free": FreeSolution,
    "fem": FemSolution,
    "particles": ParticleSolution,
    "obstacle": FemSolution,
}
_ELSEWHERE = ("field", "evaluator", "occupancy", "tracks", "visits")


def summary_of(result: Outcome) -> dict[str, Any]:
    """Return what ``summary.json`` holds of the result, ready for ``to_json``."""
    solutions = {name: getattr(result, name) for name in _KINDS}
    return {
        "format": FORMAT,
        "verdict": result.verdict,
        "agreement": result.agreement,
        "warnings": result.warnings,
        "case": result.case.to_dict(),
        "times": result.times,
        "bin_edges": result.bin_edges,
        **{name: _table(solution) for name, solution in solutions.items() if solution is not None},
        "cloaking": result.cloaking,
        "provenance": result.provenance,
    }


def _table(solution: MassFractions) -> dict[str, Any]:
    names = ["arrival", "absorbed", *(f.name for f in fields(solution) if f.name not in _ELSEWHERE)]
    if solution.arrival_map.ndim == 2:
        names.remove("arrival_map")
    if isinstance(solution, ParticleSolution):
        names.append("arrival_stderr")
    return {name: getattr(solution, name) for name in names}


def result_of(summary: dict[str, Any]) -> Outcome:
    """Return the result that the contents of a ``summary.json`` describe."""
    case = Case._from_stored(summary["case"])
    solutions: dict[str, Any] = {
        name: _solution(kind, summary[name], case) if name in summary or name == "free" else None
        for name, kind in _KINDS.items()
    }
    return Outcome(
        case=case,
        agreement=summary["agreement"] and Agreement(**summary["agreement"]),
        cloaking={name: Quality(**table) for name, table in summary["cloaking"].items()},
        provenance=dict(summary["provenance"]),
        **solutions,
    )


def _solution(kind: type, table: dict[str, Any], case: Case) -> MassFractions:
    def series(values: Any, *shape: int) -> Any:
        return np.array(values, dtype=float).reshape(len(case.times), *shape)

    values = {field.name: table[field.name] for field in fields(kind) if field.name in table}
    values["arrival_map"] = series(table.get("arrival_map", table["arrival"]), *case.arrival_shape)
    for name in values.keys() & {"absorbed_by_wall", "rate_by_wall"}:
        values[name] = {sink: series(listed) for sink, listed in table[name].items()}
    if "passage" in values:
        values["passage"] = {sink: Passage(**entry) for sink, entry in table["passage"].items()}
    if values.get("curves"):
        values["curves"] = ArrivalCurves(**with_arrays(table["curves"], float))
    for name in values.keys() & {
        "trapped",
        "in_core",
        "remaining",
        "entered_core",
        "density_error",
    }:
        values[name] = None if table[name] is None else series(table[name])
    for name in values.keys() & {"warnings", "cuts"}:
        values[name] = None if table[name] is None else tuple(table[name])
    return kind(**values)
