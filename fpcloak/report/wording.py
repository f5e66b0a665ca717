"""The sentences that the terminal and the page share."""

from fpcloak.comparison.verdict import Agreement
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.boundaries_met import sinks_to_show
from fpcloak.model.case import Case
from fpcloak.model.forms import form_label
from fpcloak.report.case_wording import has_cloak, mass_noun, plain_name
from fpcloak.report.digits import estimated, told_apart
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
VERDICTS = {
    "agree": "Verdict: agree. Finite elements and particles give the same answer.",
    "disagree": "Verdict: disagree. Finite elements and particles give different answers.",
    "undecided": "Verdict: undecided. This run cannot confirm the answer.",
}


def label(result: Outcome, name: str) -> str:
    limit = result.case.mass > 0 and name != "particles"
    plain = name == "free" and not has_cloak(result.case)
    return (plain_name(result.case) if plain else LABELS[name]) + (" (m → 0)" if limit else "")


def spread(count: int, most: int) -> list[int]:
    """Return at most ``most`` indices below ``count``, evenly spread from the first to the last."""
    shown = min(count, most)
    return [round(k * (count - 1) / max(shown - 1, 1)) for k in range(shown)]


def sinks_by_share(result: Outcome) -> list[str]:
    """Return the sinks in order of what they have passed by the last time, the largest first."""
    taken = result.solutions["fem" if result.fem else "particles"].absorbed_by_wall
    return sorted(sinks_to_show(result.case), key=lambda sink: -abs(taken[sink][-1]))


def fraction_error(fem: FemSolution) -> float:
    """Return the estimated error of the absorbed amounts."""
    return fem.fraction_error or fem.error_estimate


def arrival_time_error(fem: FemSolution) -> float:
    """Return the estimated error of the mean arrival time over all sinks."""
    known = [each for each in fem.passage.values() if each.share and each.mean_time_error]
    if len(known) == 1 == len(fem.passage):
        return known[0].mean_time_error or 0.0
    of_sinks = sum((each.share or 0) * (each.mean_time_error or 0) for each in known)
    of_shares = fraction_error(fem) / fem.amount * (fem.mean_arrival_time or 0.0)
    return max(of_sinks / ((fem.ever_absorbed or 0) / fem.amount or 1), of_shares)


def verdict_lines(result: Outcome) -> list[str]:
    """Return the verdict in words, and then the lines that say what it is worth."""
    # The verdict tests fractions of the whole amount, and names them so.
    noun = mass_noun(result.case)
    return [line.replace("the fraction", f"the {noun}") for line in _verdict_lines(result)]


def _verdict_lines(result: Outcome) -> list[str]:
    agreement = result.agreement
    if agreement is None:
        if result.fem and result.particles:
            return [
                "No verdict: the particles are underdamped, and the finite elements show only "
                f"their limit m → 0, which is the {form_label(result.case.overdamped().form)} form."
            ]
        return []
    if agreement.cause:
        return [VERDICTS["undecided"], agreement.cause, _compared(agreement)]
    if agreement.verdict == "agree":
        return [
            VERDICTS["agree"],
            f"None of the {agreement.tests:,} values compared differs by more than the particles' "
            f"noise and a bias of {agreement.allowance:.1e} explain. "
            + _power(agreement, result.case, result.fem.amount if result.fem else 1),
            _compared(agreement),
        ]
    by_particles, by_elements = told_apart(agreement.worst_particles, agreement.worst_fem)
    return [
        VERDICTS["disagree"],
        f"The clearest difference is in {agreement.worst_quantity} at t = "
        f"{agreement.worst_time:g}: {by_particles} by particles, and "
        f"{by_elements} by finite elements. Noise and a bias of "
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


def _power(agreement: Agreement, case: Case, amount: float) -> str:
    absorbed = f"an absorbed {mass_noun(case)}"
    sizes = {
        absorbed: agreement.detectable_absorbed,
        "a bin of Π": agreement.detectable_arrival,
        "the mass in a cell": agreement.detectable_mass,
    }
    if agreement.detectable_absorbed >= amount:
        return "But so few particles could hardly have shown any difference."
    if agreement.compared and not case.sinks:
        del sizes[absorbed]
    if "bottom" in case.sinks and "bottom" not in sinks_to_show(case):
        del sizes["a bin of Π"]
    differences = ", or of ".join(f"{size:.2g} in {what}" for what, size in sizes.items() if size)
    return f"A difference of {differences} would have shown nine times in ten." * bool(differences)


def method_lines(result: Outcome) -> list[str]:
    lines, fem, particles = [], result.fem, result.particles
    if fem:
        mean_time = estimated(fem.mean_arrival_time, arrival_time_error(fem))
        mean = f", mean arrival time {mean_time}" if fem.mean_arrival_time else ""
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
