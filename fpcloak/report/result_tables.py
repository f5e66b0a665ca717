"""The tables of a result, in which each number has its error, and the notes beneath them."""

from dataclasses import replace

from fpcloak.comparison.censoring import passage_until
from fpcloak.comparison.quality import Quality, noise_floor
from fpcloak.model.answers.amounts import in_amounts
from fpcloak.model.answers.passage import Passage
from fpcloak.model.answers.solutions import FemSolution, ParticleSolution
from fpcloak.model.boundaries_met import sinks_to_show
from fpcloak.model.case import SMALL_FRACTION
from fpcloak.report.case_wording import counted, has_cloak
from fpcloak.report.contents import Table
from fpcloak.report.digits import counted_fraction, estimated, measured
from fpcloak.report.wording import MOST_ROWS, arrival_time_error, fraction_error, label, spread
from fpcloak.results.outcome import Outcome


def _absorbed_text(result: Outcome, name: str, moment: int) -> str:
    solution, case = result.solutions[name], result.case
    absorbed = float(solution.absorbed[moment])
    if isinstance(solution, ParticleSolution):
        return counted_fraction(absorbed, solution.count, solution.amount)
    if not isinstance(solution, FemSolution):
        return estimated(absorbed, result.free.error_estimate)
    error = fraction_error(solution)
    is_small = 0 < absorbed < SMALL_FRACTION * solution.amount
    if case.has_small_fractions and is_small and not solution.warnings:
        error = min(error, case.small_fraction_tolerance * absorbed)
    return estimated(absorbed, error)


def absorbed_table(result: Outcome) -> Table:
    """Return the table of A(t) by each method, which is empty if the case has no sink."""
    solutions = dict(result.solutions)
    sinks = sinks_to_show(result.case)
    if not has_cloak(result.case) and not set(sinks) & set(result.case.box.sinks):
        del solutions["free"]  # the plain box would take nothing, or only where the body is not
    rows = [["t", *(label(result, name) for name in solutions)]]
    for moment in spread(len(result.times), MOST_ROWS):
        row = [_absorbed_text(result, name, moment) for name in solutions]
        rows.append([f"{result.times[moment]:g}", *row])
    return rows if sinks else []


def passage_table(result: Outcome, sinks: list[str]) -> Table:
    """Return the table of these sinks' shares, and the mean and variance of their arrival times."""
    rows = [["sink", "method", "share", "mean time", "variance"]]
    for sink in sinks:
        for index, (method, passage) in enumerate(_passages(result, sink).items()):
            rows.append(["" if index else sink, method, *_passage_texts(result, passage)])
    return rows if sinks else []


def _passage_texts(result: Outcome, passage: Passage) -> list[str]:
    if result.particles and passage.share is not None and passage.share_stderr is not None:
        return [
            counted_fraction(passage.share, result.particles.count),
            measured(passage.mean_time, passage.mean_time_stderr),
            measured(passage.variance, passage.variance_stderr),
        ]
    return [
        estimated(passage.share, passage.share_error),
        estimated(passage.mean_time, passage.mean_time_error),
        estimated(passage.variance, passage.variance_error),
    ]


def _with_errors(passage: Passage, fem: FemSolution, final: Passage | None) -> Passage:
    """Return the passage with error estimates, from the fractions or ``final`` if it has none.

    The error of a share, over that share, also stands for the relative error of its moments.
    """
    if passage.share_error is not None:
        return passage
    share_error = fraction_error(fem) / fem.amount

    def error_of(name: str) -> float | None:
        value = getattr(passage, name)
        last, last_error = getattr(final, name, None), getattr(final, f"{name}_error", None)
        of_final = last_error / last if last and last_error else 0.0
        return value and value * max(share_error / (passage.share or 1), of_final)

    return replace(
        passage,
        share_error=share_error,
        mean_time_error=error_of("mean_time"),
        variance_error=error_of("variance"),
    )


def _passages(result: Outcome, sink: str) -> dict[str, Passage]:
    """Return a sink's passage by each method, under the label of its row.

    If arrivals go on after the last time, the finite elements are also cut off there, to compare.
    """
    fem, particles, rows = result.fem, result.particles, dict[str, Passage]()
    end = result.times[-1]
    so_far, goes_on = f", by t = {end:g}", bool(_unfinished(result)) or _has_rare_tail(result, sink)
    if fem and sink in fem.passage:
        is_unknown = not result.case.is_static and fem.passage[sink].share is None
        rows |= {} if is_unknown else {label(result, "fem"): fem.passage[sink]}
        if (goes_on or is_unknown) and (early := _passage_so_far(fem, sink, end)):
            rows[label(result, "fem") + so_far] = early
    elif fem:
        rows[label(result, "fem") + so_far] = Passage(fem.absorbed_by_wall[sink][-1], None, None)
    if fem:
        rows = {name: _with_errors(each, fem, fem.passage.get(sink)) for name, each in rows.items()}
    if particles and sink in particles.passage:
        rows["particles" + so_far * goes_on] = particles.passage[sink]
    elif particles:
        share = particles.absorbed_by_wall[sink][-1]
        rows["particles" + so_far] = Passage(share, None, None, float(particles.stderr(share)))
    return rows


def _passage_so_far(fem: FemSolution, sink: str, end: float) -> Passage | None:
    of_unit_amount = in_amounts(replace(fem, field=None, evaluator=None), 1 / fem.amount)
    return passage_until(of_unit_amount, sink, end)


def _has_rare_tail(result: Outcome, sink: str) -> bool:
    """Return whether arrivals too rare for any particle to be left still move the moments."""
    fem, found = result.fem, result.particles and result.particles.passage.get(sink)
    if not (fem and found and sink in fem.passage):
        return False
    final, early = fem.passage[sink], _passage_so_far(fem, sink, result.times[-1])
    if not (early and early.variance and final.variance and found.variance_stderr):
        return False
    return abs(final.variance - early.variance) > found.variance_stderr


def _unfinished(result: Outcome) -> float:
    passages = result.particles.passage.values() if result.particles else ()
    return max((passage.unfinished for passage in passages), default=0.0)


def passage_note(result: Outcome) -> str:
    if not sinks_to_show(result.case):
        return "No wall or region absorbs in this case."
    return " ".join(filter(None, [_sealed_note(result), _unfinished_note(result)]))


def _sealed_note(result: Outcome) -> str:
    fem, particles, shares = result.fem, result.particles, []
    if result.case.is_radial:
        return ""
    # An image's sealed pores are counted exactly, whatever its grid.
    if fem and fem.ever_absorbed is not None and not fem.trapped.any():
        error = None if fem.cuts else fem.error_estimate / fem.amount
        if (sealed := 1 - fem.ever_absorbed / fem.amount) > (
            1e-4 if error is None else max(error, 1e-9)
        ):
            shares.append(f"{estimated(sealed, error)} by finite elements")
    if particles and particles.sealed:
        sealed = particles.sealed / particles.amount
        shares.append(f"{counted_fraction(sealed, particles.count)} of the particles")
    what = "start where they can reach no sink" if result.case.is_static else "never reach a sink"
    return f"Some {what}: {', and '.join(shares)}." if shares else ""


def _unfinished_note(result: Outcome) -> str:
    if not (result.particles and (left := _unfinished(result))):
        return ""
    still = counted(round(left * result.particles.count), "particle")
    return (
        f"At t = {result.times[-1]:g}, {100 * left:.3g}% ({still}) had not arrived. A final share "
        "may be that much higher, and the particles' mean and variance leave out those late "
        "arrivals. For the final values by particles, add a later time to output.times."
    )


def quality_table(result: Outcome) -> Table:
    """Return the table that rates the cloak by each method, which is empty without a cloak."""
    rows = [["", "max |Π − Π free|", "lag", "in core", "ever in core", "trapped"]]
    for name, quality in result.cloaking.items():
        solution = getattr(result, name)
        texts = _counted_quality if name == "particles" else _solved_quality
        rows.append([label(result, name), *texts(result, solution, quality)])
    return rows if has_cloak(result.case) else []


def _counted_quality(result: Outcome, particles: ParticleSolution, quality: Quality) -> list[str]:
    masses = (quality.leak, particles.entered_core[-1], quality.trapped)
    if result.case.is_fed:  # its particles have unlike weights, and so no binomial error
        return [
            measured(quality.distance, quality.distance_stderr),
            "–",
            *(f"{m:.2g}" for m in masses),
        ]
    return [
        measured(quality.distance, quality.distance_stderr),
        "–",
        *(counted_fraction(mass, particles.count, particles.amount) for mass in masses),
    ]


def _solved_quality(result: Outcome, fem: FemSolution, quality: Quality) -> list[str]:
    of_free, entered = result.free.error_estimate or 0.0, fem.entered_core
    of_free_time = of_free / fem.amount * (result.free.mean_arrival_time or 0.0)
    lag_error = arrival_time_error(fem) + of_free_time
    return [
        estimated(quality.distance, fem.error_estimate + of_free),
        estimated(quality.lag, lag_error),
        estimated(quality.leak, fem.error_estimate),
        estimated(None if entered is None else entered[-1], fem.entered_core_error),
        estimated(quality.trapped, fem.error_estimate),
    ]


def _floor(result: Outcome) -> float:
    assert result.particles
    stored = result.cloaking["particles"].noise_floor
    return noise_floor(result.free, result.particles.count) if stored is None else stored


def quality_note(result: Outcome) -> str:
    if not (result.particles and has_cloak(result.case)):
        return ""
    return (
        f"Noise alone would give a perfect cloak a distance of about {_floor(result):.2g} by these "
        "particles, and inflates theirs by up to that much."
    )
