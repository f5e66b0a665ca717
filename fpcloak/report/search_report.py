"""The report of a fit or a design."""

import math
from typing import Any

import numpy as np

from fpcloak.model.answers.fitted import FittedJumps, FittedValues
from fpcloak.model.answers.sensitivity import SensitivityField
from fpcloak.report import case_wording, pages
from fpcloak.report.contents import Report, Section
from fpcloak.report.digits import enclosing, estimated, measured
from fpcloak.report.idle_keys import idle_warnings
from fpcloak.report.map_fit_wording import map_section
from fpcloak.report.wording import verdict_lines
from fpcloak.results.searches import FitOutcome, OptimumOutcome, SearchOutcome

# A form whose ln L is lower by less than this is as good.
_AS_GOOD = 3.0


def search_report(found: Any, sensitivity: SensitivityField | None = None) -> Report:
    """Return the report of a fit or an optimum. A failed check of the solver is told at once."""
    is_fit, (is_good, headline) = isinstance(found, FitOutcome), _headline(found)
    what = "Fit" if is_fit else f"Design for {found.goal}"
    is_told_later = is_fit and found.verdict == "agree"
    return Report(
        subject=found,
        title=f"{what}: {case_wording.title(found.case)}",
        warnings=_warnings(found),
        # This verdict only colours the headline.
        verdict="agree" if is_good and found.verdict in ("agree", None) else "undecided",
        verdict_lines=headline + ([] if is_told_later else _solver_check(found)),
        body=_fit_sections(found) if is_fit else _design_sections(found),
        method_lines=_method_lines(found),
        sensitivity=(sensitivity, found.goal) if sensitivity else None,
    )


def _headline(found: SearchOutcome) -> tuple[bool, list[str]]:
    """Return whether the search's own answer can be trusted, and that in words."""
    search = "converged" if found.converged else "did not converge"
    if not isinstance(found, FitOutcome):
        return found.converged, [f"The search {search}."]
    test = found.test
    if test.p_value is None:
        return False, [f"The fit {search}, but is untested: there are too few data for a test."]
    is_good = found.converged and bool(test.passed)
    joint = "and" if found.converged == test.passed else "but"
    outcome = "passes" if test.passed else "fails"
    return is_good, [
        f"The fit {search}, {joint} the model {outcome} the test of fit.",
        *(test.details or [test._in_words]),
    ]


def _solver_check(found: SearchOutcome) -> list[str]:
    """Return what the particles say of the best case, which is no verdict on the search."""
    worst = [check for check in found.checks if found.verdict and check.verdict == found.verdict]
    lines = verdict_lines(worst[0])[:2] if worst else []
    if worst and len(found.checks) > 1:
        lines[1] = f"That holds for {len(worst)} of the {len(found.checks)} conditions."
    if not isinstance(found, FitOutcome):
        return lines
    for jumps, check in zip(found.jumps, found.jump_checks, strict=False):
        lines += [f"{jumps.name}: " * bool(jumps.name) + words for words in check.details]
    return lines and [
        "Particles check the solver in the fitted case, and not the fit itself.",
        *lines,
    ]


def _warnings(found: SearchOutcome) -> list[str]:
    """Return the search's warnings, and then those that only its checks have."""
    of_checks = []
    for check in found.checks:
        # The search knows better which keys act, since a delay may use a parameter.
        known = {*found.warnings, *idle_warnings(check.case, ())}
        of_checks += [f"In the best case: {text}" for text in check.warnings if text not in known]
    return list(dict.fromkeys([*found.warnings, *of_checks]))


def _fit_sections(found: FitOutcome) -> list[Section]:
    others = found.independent_stderr or found.sandwich_stderr
    other = "error if independent" if found.independent_stderr else "sandwich error"
    rows = [["key", "value", "95% interval", other]]
    keys = [key for key in found.values if key not in found.maps]
    for key in keys:
        value, (low, high), error = found.values[key], found.intervals[key], others[key]
        interval = _interval(low, high) + ", by profile" * (key in found.profiled)
        beside = f"{error:#.2g}".rstrip(".") if math.isfinite(error) else "–"
        rows.append([key, measured(value, found.stderr[key]), interval, beside])
    total = measured(
        found.log_likelihood, max(abs(found.refinement_change), 0.01), is_estimate=True
    )
    sections = [Section("Fitted values", rows, f"ln L = {total}.")] if keys else []
    if found.maps:
        sections.append(map_section(found.maps, "" if keys else f"ln L = {total}. "))
    if found.measured:
        sections.append(_noise(found.measured))
    sections += [_lags(each) for each in found.jumps if each.by_lag]
    if len(keys) > 1:
        rows = [["", *(f"{number}" for number in range(1, len(keys) + 1))]]
        for number, (key, row) in enumerate(zip(keys, found.correlations, strict=True), 1):
            rows.append([f"{number} {key}", *("–" if np.isnan(r) else f"{r:.3f}" for r in row)])
        sections.append(Section("Correlations", rows))
    return sections + ([_ranking(found.ranking, found.is_form_open)] if found.ranking else [])


def _interval(low: float, high: float) -> str:
    is_finite = math.isfinite(high - low)
    return " to ".join(enclosing(low, high) if is_finite else (f"{low:g}", f"{high:g}"))


def _noise(measured: list[FittedValues]) -> Section:
    rows = [["values of", "rms residual", "neighbours correlate by"]]
    for each in measured:
        is_curve = each.kind == "curve"
        name = each.label if is_curve else "pixels"
        name += f" in {each.name}" * (len(measured) > 1)
        rows.append([name, f"{each.noise:.3g}", f"{each.correlation:.2f}" if is_curve else "–"])
    return Section("Noise", rows, "The errors and intervals allow for its correlation.")


def _lags(jumps: FittedJumps) -> Section:
    rows = [["lag in frames", *map(str, jumps.lags[1:])]]
    for key, values in jumps.by_lag.items():
        pairs = zip(values[1:], jumps.stderr_by_lag[key][1:], strict=True)
        rows.append([key, *("–" if math.isnan(pair[0]) else measured(*pair) for pair in pairs)])
    heading = "At longer lags" + f", {jumps.name}" * bool(jumps.name)
    return Section(heading, rows, "Each error is that of the difference from the fitted value.")


def _ranking(ranking: dict[str, float], is_open: bool) -> Section:
    best = max(ranking.values())
    rows = [["form", "ln L", "below the best"]]
    rows += [[form, f"{value:.2f}", f"{best - value:.2f}"] for form, value in ranking.items()]
    if is_open:
        return Section("Forms", rows, "With a free force, no form can be told from another.")
    alike = [form for form, value in ranking.items() if best - value < _AS_GOOD]
    if len(alike) > 1:
        return Section("Forms", rows, f"These data cannot tell {' from '.join(alike)}.")
    return Section("Forms", rows, f"Of these forms, the data follow {alike[0]}.")


def _design_sections(found: OptimumOutcome) -> list[Section]:
    def shown(value: Any) -> str:
        if np.ndim(value) == 0:
            return f"{value:.4g}"
        shape = " × ".join(map(str, value.shape))
        return f"{shape} values from {value.min():.4g} to {value.max():.4g}"

    rows = [["key", "value"], *([key, shown(value)] for key, value in found.values.items())]
    best = estimated(found.objective, found.objective_error)
    note = f"The objective went from {found.first:.4g} to {best}."
    return [Section("Best values", rows, note)]


def _method_lines(found: SearchOutcome) -> list[str]:
    lines = [f"The search took {found.seconds:.1f} s."]
    if isinstance(found, FitOutcome):
        change = f"A fresh start on finer elements changed ln L by {found.refinement_change:.0e}."
        check = _solver_check(found) if found.verdict == "agree" else []
        return [found.reading, f"{lines[0]} {change}", *check]
    return lines


def page(found: SearchOutcome, sensitivity: SensitivityField | None = None) -> str:
    return pages.page(search_report(found, sensitivity))
