"""What a fit or a design found, and the files that store it."""

import json
import math
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted import FitTest, Histogram
from fpcloak.model.case import Case
from fpcloak.results.directory import current
from fpcloak.results.outcome import Outcome
from fpcloak.runtime.archive import stored_record

FORMAT = 1
FIT, OPTIMUM, BEST = "fit.json", "optimum.json", "best.toml"
_WORST_FIRST = ("disagree", "undecided", "agree")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SearchOutcome:
    """``case`` has the best ``values`` of the free keys. ``checks`` are ordinary runs of it."""

    case: Case
    values: dict[str, Any]
    converged: bool
    warnings: tuple[str, ...]
    seconds: float
    provenance: dict[str, Any]
    checks: tuple[Outcome, ...] = ()

    @property
    def verdict(self) -> str | None:
        """Whether particles agree with the elements in the best case. It checks the solver."""
        verdicts = {check.verdict for check in self.checks}
        return next((verdict for verdict in _WORST_FIRST if verdict in verdicts), None)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitOutcome(SearchOutcome):
    """The most likely values of some keys, with their errors and a test of fit.

    ``stderr`` comes from the curvature of ln L, and ``sandwich_stderr`` holds also for a model
    that is not true. ``intervals`` have 95%, and come from a profile for the keys that are
    ``profiled``. ``correlations`` are in the order of ``values``. ``ranking`` has each form's ln L.
    """

    stderr: dict[str, float]
    sandwich_stderr: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    profiled: list[str]
    correlations: Array
    log_likelihood: float
    refinement_change: float  # of ln L, with the last refinement of the elements
    test: FitTest
    histograms: list[Histogram]
    ranking: dict[str, float]
    reading: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OptimumOutcome(SearchOutcome):
    """The best design, whose ``objective`` is the ``goal``'s value by an ordinary solve.

    ``objective_error`` estimates its error, and ``first`` is its value at the start.
    """

    goal: str
    objective: float
    objective_error: float | None = None
    first: float

    @property
    def result(self) -> Outcome:
        return self.checks[0]


def check_directory(directory: Path, number: int) -> Path:
    return directory / f"check-{number + 1}"


def write_search(found: SearchOutcome, directory: Path) -> None:
    import tomli_w

    record = {each.name: getattr(found, each.name) for each in fields(found)}
    record |= {"case": found.case.to_dict(), "checks": len(found.checks), "verdict": found.verdict}
    name = FIT if isinstance(found, FitOutcome) else OPTIMUM
    text = json.dumps(_plain({"format": FORMAT} | record), indent=1, allow_nan=False)
    (directory / name).write_text(text, encoding="utf-8")
    (directory / BEST).write_text(tomli_w.dumps(found.case.to_dict()), encoding="utf-8")


def _plain(value: Any) -> Any:
    """JSON has no infinity and no NaN, so those are the texts "inf" and "nan"."""
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def stored_search(directory: Path) -> Path | None:
    return next(
        (file for name in (FIT, OPTIMUM) if (file := current(directory, name)).exists()), None
    )


def read_search(file: Path) -> dict[str, Any]:
    """The fields of its outcome, with the number of its ``checks``."""
    with stored_record(file, FORMAT) as record:
        del record["verdict"]
        values = {k: np.array(v) if isinstance(v, list) else v for k, v in record["values"].items()}
        record |= {"case": Case._from_stored(record["case"]), "values": values}
        record["warnings"] = tuple(record["warnings"])
        return record | (_restored_fit(record) if file.name == FIT else {})


def _restored_fit(record: dict[str, Any]) -> dict[str, Any]:
    def histogram(table: dict[str, Any]) -> Histogram:
        arrays: dict[str, Any] = {
            k: np.array(v, float) for k, v in table.items() if isinstance(v, list)
        }
        return Histogram(**table | arrays)

    sandwich = dict.fromkeys(record["stderr"], math.nan) | record.get("sandwich_stderr", {})
    return {
        "sandwich_stderr": {key: float(value) for key, value in sandwich.items()},
        "stderr": {key: float(value) for key, value in record["stderr"].items()},
        "intervals": {key: tuple(ends) for key, ends in record["intervals"].items()},
        "correlations": np.array(record["correlations"], float),
        "test": FitTest(**record["test"]),
        "histograms": [histogram(each) for each in record["histograms"]],
    }
