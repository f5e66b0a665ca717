"""The contents of ``summary.json``, which holds a result without its fields and tracks."""

from dataclasses import fields
from typing import Any

from fpcloak.comparison.quality import Quality
from fpcloak.comparison.verdict import Agreement
from fpcloak.model.answers.passage import ArrivalCurves, Passage
from fpcloak.model.answers.permeation import Permeation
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
_ELSEWHERE = ("field", "evaluator", "occupancy", "tracks", "visits", "supplied")
# The fields of a solution that are neither numbers, arrays nor tables of those.
_BY_SINK = {"passage": Passage, "permeation": Permeation}
_CURVES, _TUPLES = ("curves", "signal_curves", "state_curves"), ("warnings", "cuts")
# These have a value for each output time, or are tables of such series.
_SERIES = {
    *("absorbed_by_wall", "rate_by_wall", "absorbed_stderr", "signals", "signal_stderr"),
    *("trapped", "in_core", "remaining", "entered_core", "density_error"),
    *("in_state", "in_state_stderr"),
}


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
    stored = table | {"arrival_map": table.get("arrival_map", table["arrival"])}
    values = {f.name: _restored(f.name, stored[f.name]) for f in fields(kind) if f.name in stored}
    # A series of another length raises here, and not where it is first used.
    count = len(case.times)
    values["arrival_map"] = values["arrival_map"].reshape(count, *case.arrival_shape)
    for name in values.keys() & _SERIES:
        for series in values[name].values() if isinstance(values[name], dict) else [values[name]]:
            if series is not None and series.shape != (count,):
                raise ValueError(f"{name} does not have a value for each time")
    return kind(**values)


def _restored(name: str, stored: Any) -> Any:
    """Return the field of a solution that has this name, from what JSON holds of it."""
    if stored is None:
        return None
    if name in _BY_SINK:
        return {sink: _BY_SINK[name](**entry) for sink, entry in stored.items()}
    if name in _CURVES:
        return ArrivalCurves(**with_arrays(stored, float))
    return tuple(stored) if name in _TUPLES else with_arrays(stored, float)
