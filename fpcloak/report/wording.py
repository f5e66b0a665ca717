"""The sentences and tables that the terminal and the page share."""

import numpy as np

from fpcloak.comparison.censoring import passage_until
from fpcloak.comparison.quality import noise_floor
from fpcloak.comparison.verdict import Agreement
from fpcloak.model.answers.passage import Passage
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.forms import form_label
from fpcloak.report.case_wording import counted, has_cloak
from fpcloak.report.case_wording import title as title
from fpcloak.report.digits import measured as measured
from fpcloak.report.image_wording import grid_lines
from fpcloak.results.outcome import Outcome
from fpcloak.runtime.resources import layout

LABELS = {
    "free": "free",
    "fem": "finite elements",
    "particles": "particles",
    "obstacle": "bare obstacle",
}
MOST_ROWS = 12

type Table = list[list[str]]


def label(result: Outcome, name: str) -> str:
    limit = result.case.mass > 0 and name != "particles"
    plain = name == "free" and not has_cloak(result.case)
    return ("plain box" if plain else LABELS[name]) + (" (m → 0)" if limit else "")


def spread(count: int, most: int) -> list[int]:
    """At most ``most`` indices, evenly spread, with the first and the last."""
    shown = min(count, most)
    return [round(k * (count - 1) / max(shown - 1, 1)) for k in range(shown)]


def sinks_by_share(result: Outcome) -> list[str]:
    """From the sink that has taken most by the last time."""
    taken = result.solutions["fem" if result.fem else "particles"].absorbed_by_wall
    return sorted(taken, key=lambda sink: -taken[sink][-1])


def _fraction(value: float) -> str:
    return f"{value:.6f}" if abs(value) >= 1e-4 or value == 0 else f"{value:.1e}"


def absorbed_table(result: Outcome) -> Table:
    """A header, and A(t) by each method. Nothing if the case has no sink."""
    solutions = dict(result.solutions)
    if not has_cloak(result.case) and not result.case.box.sinks:
        del solutions["free"]  # the plain box would take nothing
    rows = [["t", *(label(result, name) for name in solutions)]]
    for moment in spread(len(result.times), MOST_ROWS):
        row = [_fraction(solution.absorbed[moment]) for solution in solutions.values()]
        if result.particles:
            row[-1] += f" ± {result.particles.stderr(result.particles.absorbed)[moment]:.6f}"
        rows.append([f"{result.times[moment]:g}", *row])
    return rows if result.case.sinks else []


def passage_table(result: Outcome, sinks: list[str]) -> Table:
    """The share of each of these sinks, and the mean and the variance of the time to reach it."""
    rows = [["sink", "method", "share", "mean time", "variance"]]
    for sink in sinks:
        for index, (method, passage) in enumerate(_passages(result, sink).items()):
            share = measured(passage.share, passage.share_stderr)
            mean = measured(passage.mean_time, passage.mean_time_stderr)
            variance = measured(passage.variance, passage.variance_stderr)
            rows.append(["" if index else sink, method, share, mean, variance])
    return rows if sinks else []


def _passages(result: Outcome, sink: str) -> dict[str, Passage]:
    """If arrivals go on, the finite elements are also cut off at the last time, to compare."""
    fem, particles, rows = result.fem, result.particles, {}
    end = result.times[-1]
    so_far, goes_on = f", by t = {end:g}", bool(_unfinished(result)) or _has_rare_tail(result, sink)
    if fem and sink in fem.passage:
        rows[label(result, "fem")] = fem.passage[sink]
        if goes_on and (early := passage_until(fem, sink, end)):
            rows[label(result, "fem") + so_far] = early
    elif fem:
        rows[label(result, "fem") + so_far] = Passage(fem.absorbed_by_wall[sink][-1], None, None)
    if particles and sink in particles.passage:
        rows["particles" + so_far * goes_on] = particles.passage[sink]
    elif particles:
        share = particles.absorbed_by_wall[sink][-1]
        rows["particles" + so_far] = Passage(share, None, None, float(particles.stderr(share)))
    return rows


def _has_rare_tail(result: Outcome, sink: str) -> bool:
    """Whether arrivals that are too rare for any particle to be left still move the moments."""
    fem, found = result.fem, result.particles and result.particles.passage.get(sink)
    if not (fem and found and sink in fem.passage):
        return False
    final, early = fem.passage[sink], passage_until(fem, sink, result.times[-1])
    if not (early and early.variance and final.variance and found.variance_stderr):
        return False
    return abs(final.variance - early.variance) > found.variance_stderr


def _unfinished(result: Outcome) -> float:
    passages = result.particles.passage.values() if result.particles else ()
    return max((passage.unfinished for passage in passages), default=0.0)


def passage_note(result: Outcome) -> str:
    if not result.case.sinks:
        return "No wall or region absorbs in this case."
    return " ".join(filter(None, [_sealed_note(result), _unfinished_note(result)]))


def _sealed_note(result: Outcome) -> str:
    fem, particles, shares = result.fem, result.particles, []
    if result.case.is_radial:
        return ""
    # An image's sealed pores are counted exactly, whatever its grid.
    least = 1e-4 if not fem or fem.cuts else max(fem.error_estimate, 1e-9)
    if fem and not fem.trapped.any() and 1 - fem.ever_absorbed > least:
        shares.append(f"{100 * (1 - fem.ever_absorbed):.3g}% by finite elements")
    if particles and particles.sealed:
        shares.append(f"{100 * particles.sealed:.3g}% of the particles")
    return f"Some start where they can reach no sink: {', and '.join(shares)}." if shares else ""


def _unfinished_note(result: Outcome) -> str:
    if not (result.particles and (left := _unfinished(result))):
        return ""
    still = counted(round(left * result.particles.count), "particle")
    return (
        f"At t = {result.times[-1]:g}, {100 * left:.3g}% ({still}) had not arrived. A final share "
        "may be that much higher, and the particles' mean and variance leave out those late "
        "arrivals. For the final values by particles, add a later time to output.times."
    )


def steady_caption(fem: FemSolution) -> str:
    supplied = "the density that the source keeps up by supplying one particle in each unit of time"
    if fem.ever_absorbed + fem.trapped[-1] == 0:
        return "Nothing leaves, and this is the density that remains in the end."
    times = fem.field.exit_time if fem.field else None
    has_pockets = times is not None and bool(np.isnan(times).any())
    return (
        f"By finite elements, {supplied}."
        + " Where nothing leaves, it is the density that remains in the end." * has_pockets
    )


def visits_caption(result: Outcome) -> str:
    visits = result.particles.visits if result.particles else None
    return (
        f"Where {counted(int(visits.count) if visits else 0, 'further particle')} spent their time "
        f"until t = {result.times[-1]:g}, on average. Once all have left, this is the steady state."
    )


def quality_table(result: Outcome) -> Table:
    """Nothing if there is no cloak to rate."""
    rows = [["", "max |Π − Π free|", "lag", "in core", "ever in core", "trapped"]]
    for name, quality in result.cloaking.items():
        tracked = result.particles if name == "particles" else None
        entered = getattr(result, name).entered_core
        rows.append(
            [
                label(result, name),
                f"{quality.distance:.4f}" + (f" (noise {_floor(result):.4f})" if tracked else ""),
                "–" if quality.lag is None else f"{quality.lag:+.4g}",
                f"{quality.leak:.3g}",
                "–" if entered is None else f"{entered[-1]:.3g}",
                f"{quality.trapped:.3g}",
            ]
        )
    return rows if has_cloak(result.case) else []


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


def verdict_lines(result: Outcome) -> list[str]:
    """The verdict, and then what it is worth."""
    agreement = result.agreement
    if agreement is None:
        if result.fem and result.particles:
            return [
                "No verdict: the particles are underdamped, and the finite elements show only "
                f"their limit m → 0, which is the {form_label(result.case.overdamped().form)} form."
            ]
        return []
    if agreement.cause:
        undecided = "Verdict: undecided. This run cannot confirm the answer."
        return [undecided, agreement.cause, _compared(agreement)]
    if agreement.verdict == "agree":
        return [
            "Verdict: agree. Finite elements and particles give the same answer.",
            f"None of the {agreement.tests:,} values compared differs by more than the particles' "
            f"noise and a bias of {agreement.allowance:.1e} explain. "
            + _power(agreement, bool(result.case.sinks)),
            _compared(agreement),
        ]
    return [
        "Verdict: disagree. Finite elements and particles give different answers.",
        f"The clearest difference is in {agreement.worst_quantity} at t = "
        f"{agreement.worst_time:g}: {agreement.worst_particles:.5g} by particles, and "
        f"{agreement.worst_fem:.5g} by finite elements. Noise and a bias of "
        f"{agreement.allowance:.1e} would raise such an alarm in at most "
        f"{agreement.false_alarm_rate:.1%} of runs. Do not rely on either until you know why.",
        *_first_thing_to_try(result),
        _compared(agreement),
    ]


def _compared(agreement: Agreement) -> str:
    if agreement.compared is None:
        return "Compared: only Π and the fractions, at the output times."
    return f"Compared: {'; '.join(agreement.compared) or 'only values that are 0'}."


def _first_thing_to_try(result: Outcome) -> list[str]:
    if result.case.is_radial or result.case.particles.scheme != "adaptive":
        return []
    return [
        "In a harsh medium the particles' bias can be a few times particles.tolerance. If that is "
        "the cause, a quarter of that tolerance leaves about a quarter of the difference."
    ]


def _power(agreement: Agreement, has_sinks: bool) -> str:
    sizes = {
        "an absorbed fraction": agreement.detectable_absorbed,
        "a bin of Π": agreement.detectable_arrival,
        "the mass in a cell": agreement.detectable_mass,
    }
    if agreement.detectable_absorbed >= 1:
        return "But so few particles could hardly have shown any difference."
    if agreement.compared and not has_sinks:
        del sizes["an absorbed fraction"]
    differences = ", or of ".join(f"{size:.2g} in {what}" for what, size in sizes.items() if size)
    return f"A difference of {differences} would have shown nine times in ten." * bool(differences)


def method_lines(result: Outcome) -> list[str]:
    lines, fem, particles = [], result.fem, result.particles
    if fem:
        mean = f", mean arrival time {fem.mean_arrival_time:.7g}" if fem.mean_arrival_time else ""
        lines.append(
            f"Finite elements: degree {fem.degree}, {fem.unknowns:,} unknowns, estimated error "
            f"{fem.error_estimate:.1e}{mean}, {fem.seconds:.2f} s."
        )
        lines += grid_lines(result.case, fem.cuts, fem.fraction_error)
    if particles:
        lines.append(
            f"Particles: {particles.count:,} by the {result.case.particles.scheme} scheme, "
            f"{layout(particles.threads, result.provenance['ranks'])}, "
            f"{particles.seconds:.1f} s."
        )
    return lines
