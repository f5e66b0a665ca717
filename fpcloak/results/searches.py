"""What a fit or a design found, and the files that store it."""

import math
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted import FittedJumps, FittedValues, FitTest, Histogram
from fpcloak.model.answers.fitted_map import FittedMap
from fpcloak.model.case import Case
from fpcloak.results.directory import current
from fpcloak.results.outcome import Outcome
from fpcloak.runtime.archive import plain, stored_record, to_json, with_arrays

FORMAT = 1
FIT, OPTIMUM, BEST = "fit.json", "optimum.json", "best.toml"
_WORST_FIRST = ("disagree", "undecided", "agree")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SearchOutcome:
    """What a fit and a design both find: the best values of some keys, and their case."""

    case: Case
    values: dict[str, Any]
    converged: bool
    warnings: tuple[str, ...]
    seconds: float
    provenance: dict[str, Any]
    checks: tuple[Outcome, ...] = ()

    @property
    def verdict(self) -> str | None:
        """This is the worst verdict of the ``checks``, or None. It tests only the solver."""
        return next((verdict for verdict in _WORST_FIRST if verdict in self._verdicts), None)

    @property
    def _verdicts(self) -> set[str | None]:
        return {check.verdict for check in self.checks}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitOutcome(SearchOutcome):
    """The most likely values of some keys, with their errors and a test of fit.

    Attributes
    ----------
    case
        The fitted case. The delay, the outliers, the amplitude and the offset are no part of it.
    values
        The most likely value of each free key, in that key's unit.
    stderr
        Each value's standard error, from the curvature of ln L. It is NaN for a key on its limit,
        and infinite for keys that the data cannot tell apart.
    sandwich_stderr
        Standard errors that hold also if the model is not true.
    independent_stderr
        The errors that independent noise would give. It is empty without a curve or a movie.
    measured
        Each curve or movie beside the model, with its noise.
    jumps
        Each set of jumps beside the model, with the values that longer lags give.
    jump_checks
        For each of those, the test of simulated jumps against the fit's propagator.
    maps, draws
        Each free map with its error, and changes to the case that are drawn from the posterior.
        ``values`` and ``stderr`` end with a matrix for each such map.
    is_form_open
        Whether the form of the equation was sought beside a free force, which can imitate it.
    intervals
        The 95% confidence interval of each key.
    profiled
        The keys whose interval comes from a profile of ln L, since that is not quadratic.
    correlations
        The matrix of the values' correlations, in the order of ``values``.
    log_likelihood, refinement_change
        The greatest ln L, and its change with the last refinement of the finite elements.
    test, histograms
        The test of fit, and the observed and expected counts for each condition and sink.
    ranking
        The ln L of each form of the equation, best first. It is empty unless several were fitted.
    reading
        How the data were read and what was assumed of them, in words.
    converged, warnings
        Whether the search passed its own checks, and the sentences that say what limits it.
    checks
        The ``Result`` of the fitted case under each condition. With ``method="solve"`` it is empty.
    seconds, provenance
        How long the search took, and the versions, ranks, processor and date of the run.
    """

    stderr: dict[str, Any]
    sandwich_stderr: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    profiled: list[str]
    correlations: Array
    log_likelihood: float
    refinement_change: float
    test: FitTest
    histograms: list[Histogram]
    ranking: dict[str, float]
    reading: str
    independent_stderr: dict[str, float] = field(default_factory=dict)
    measured: list[FittedValues] = field(default_factory=list)
    jumps: list[FittedJumps] = field(default_factory=list)
    jump_checks: tuple[FitTest, ...] = ()
    is_form_open: bool = False
    maps: dict[str, FittedMap] = field(default_factory=dict)
    draws: list[dict[str, Any]] = field(default_factory=list)

    @property
    def _verdicts(self) -> set[str | None]:
        named = {True: "agree", False: "disagree", None: "undecided"}
        return super()._verdicts | {named[check.passed] for check in self.jump_checks}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OptimumOutcome(SearchOutcome):
    """The values of some keys that serve a goal best.

    Attributes
    ----------
    case, values
        The best case, and the value of each free key in it, in that key's unit.
    goal
        The name of the objective, such as ``"share.left"``, or ``"function"``.
    objective, objective_error
        The objective's value in the best case by an ordinary solve, and its estimated error.
    first
        The objective's value in the case from which the search started.
    converged, warnings
        Whether the search passed its own checks, and the sentences that say what limits it.
    checks
        One ``Result``: that of the best case, which ``result`` gives too.
    seconds, provenance
        How long the search took, and the versions, ranks, processor and date of the run.
    """

    goal: str
    objective: float
    objective_error: float | None = None
    first: float

    @property
    def result(self) -> Outcome:
        """This is the ``Result`` of the best case, by an ordinary run."""
        return self.checks[0]


def check_directory(directory: Path, number: int) -> Path:
    return directory / f"check-{number + 1}"


def write_search(found: SearchOutcome, directory: Path) -> None:
    import tomli_w

    record = {each.name: getattr(found, each.name) for each in fields(found)}
    record |= {"case": found.case.to_dict(), "checks": len(found.checks), "verdict": found.verdict}
    name = FIT if isinstance(found, FitOutcome) else OPTIMUM
    (directory / name).write_text(to_json(plain({"format": FORMAT} | record)))
    (directory / BEST).write_text(tomli_w.dumps(found.case.to_dict()), encoding="utf-8")


def stored_search(directory: Path) -> Path | None:
    return next(
        (file for name in (FIT, OPTIMUM) if (file := current(directory, name)).exists()), None
    )


def read_search(file: Path) -> dict[str, Any]:
    """Read the fields of a stored fit or optimum. ``checks`` is only the number of those."""
    with stored_record(file, FORMAT) as record:
        del record["verdict"]
        record["case"] = Case._from_stored(record["case"])
        record["values"] = with_arrays(record["values"])
        record["warnings"] = tuple(record["warnings"])
        return record | (_restored_fit(record) if file.name == FIT else {})


def _restored_values(record: dict[str, Any]) -> FittedValues:
    numbers = {key: value for key, value in record.items() if not key.startswith("condition")}
    return FittedValues(
        **with_arrays(numbers, float),
        conditions=record["conditions"],
        condition=np.array(record["condition"]),
    )


def _restored_jumps(record: dict[str, Any]) -> FittedJumps:
    return FittedJumps(**with_arrays(record, float) | {"lags": np.array(record["lags"])})


def _restored_map(record: dict[str, Any]) -> FittedMap:
    return FittedMap(**with_arrays(record, float) | {"determined": np.array(record["determined"])})


def _restored_test(record: dict[str, Any]) -> FitTest:
    return replace(FitTest(**record), details=tuple(record.get("details", ())))


def _restored_fit(record: dict[str, Any]) -> dict[str, Any]:
    maps = {key: _restored_map(each) for key, each in record.get("maps", {}).items()}
    stderr = {key: float(value) for key, value in record["stderr"].items() if key not in maps}
    sandwich = dict.fromkeys(stderr, math.nan) | record.get("sandwich_stderr", {})
    return {
        "maps": maps,
        "values": record["values"] | {key: each.values for key, each in maps.items()},
        "sandwich_stderr": {key: float(value) for key, value in sandwich.items()},
        "stderr": stderr | {key: each.stderr for key, each in maps.items()},
        "intervals": {k: tuple(map(float, ends)) for k, ends in record["intervals"].items()},
        "independent_stderr": {
            k: float(v) for k, v in record.get("independent_stderr", {}).items()
        },
        "measured": [_restored_values(each) for each in record.get("measured", [])],
        "correlations": np.array(record["correlations"], float),
        "test": _restored_test(record["test"]),
        "jumps": [_restored_jumps(each) for each in record.get("jumps", [])],
        "jump_checks": tuple(map(_restored_test, record.get("jump_checks", ()))),
        "histograms": [Histogram(**with_arrays(each, float)) for each in record["histograms"]],
    }
