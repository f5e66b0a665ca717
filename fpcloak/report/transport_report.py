"""The report of long-time transport."""

import math

from fpcloak.inputs.formula import AXES
from fpcloak.model.case import Case
from fpcloak.model.transport_question import Question
from fpcloak.report import case_wording
from fpcloak.report.contents import Report, Section, Table
from fpcloak.report.digits import FINEST_ESTIMATE, enclosing, estimated, measured, told_apart
from fpcloak.report.image_wording import grid_lines
from fpcloak.report.map_wording import reading_notes
from fpcloak.report.wording import LABELS, VERDICTS
from fpcloak.results.transport import TransportOutcome


def transport_report(result: TransportOutcome) -> Report:
    question = f"across {result.across}" if result.across else "in a periodic medium"
    return Report(
        subject=result,
        title=f"Transport {question}: {case_wording.title(result.case)}",
        warnings=result.warnings,
        verdict=result.verdict,
        verdict_lines=_verdict_lines(result),
        reading=reading_notes(result.case),
        body=[Section("", table(result), _meaning(result))],
        method_lines=_method_lines(result),
    )


def table(result: TransportOutcome) -> Table:
    rows = [["", *(LABELS[name] for name in result.solutions)]]
    found, stderr = (
        result.entries("particles", s) if result.particles else {} for s in ("", "_stderr")
    )
    for name, value in result.entries("fem").items():
        row = [name.replace("_", " "), estimated(value, _estimated_error(result, name, value))]
        rows.append([*row, measured(found[name], stderr[name])] if found else row)
    return rows


def _estimated_error(result: TransportOutcome, name: str, value: float) -> float | None:
    """Return the elements' error in an entry such as ``velocity_x``, or None if it is exact."""
    fem, (quantity, _, axes) = result.fem, name.partition("_")
    if quantity in ("porosity", "connected") and fem.cuts is not None:  # voxels are counted
        return None
    scale = abs(value)
    if fem.diffusivity is not None and quantity == "diffusivity":
        scale = math.prod(math.sqrt(abs(fem.diffusivity.diagonal()[AXES.index(x)])) for x in axes)
    elif fem.diffusivity is not None and fem.velocity is not None and quantity == "velocity":
        scale = max(*abs(fem.velocity), fem.diffusivity.max() / result.case.box.length_scale)
    return max(fem.error_estimate, FINEST_ESTIMATE) * scale


def _meaning(result: TransportOutcome) -> str:
    connected = f"{100 * result.fem.connected:.3g}% of the pore space"
    if result.across:
        low, high = Question(result.case, result.across).faces
        return (
            f"The {low} and {high} walls touch reservoirs, and {connected} joins them. The "
            "conductance is the flux per area of the box over the mean gradient, and the "
            "tortuosity is porosity·D0/conductance."
        )
    return (
        f"Particles can travel in {connected}. For those, the velocity is the limit of ⟨X⟩/t, and "
        f"the diffusivity that of Cov X/2t.{_of_changes(result.case)}"
    )


def _of_changes(case: Case) -> str:
    """Return the sentences on what a case's states and period mean for its coefficients."""
    sentences = [" They are of all states together."] if case.states else []
    if case.period and case.changes_in_time:
        sentences.append(f" They are means over whole periods of {case.period:g}.")
    return "".join(sentences)


def _verdict_lines(result: TransportOutcome) -> list[str]:
    if (agreement := result.agreement) is None:
        return []
    power = f"A difference of {agreement.detectable:.1%} would have shown nine times in ten."
    if agreement.verdict == "disagree":
        by_particles, by_elements = told_apart(agreement.worst_particles, agreement.worst_fem)
        reason = (
            f"The clearest difference is in {agreement.worst_quantity}: {by_particles} by "
            f"particles, and {by_elements} by finite elements. Do not rely on either until you "
            "know why. If the particles' bias is the cause, a lower particles.tolerance lessens "
            "the difference."
        )
    elif agreement.verdict == "undecided":
        reason = f"{power} Raise particles.count, or lower the tolerances."
    else:
        reason = (
            f"None of the {agreement.tests} values compared differs by more than the particles' "
            f"noise and a relative bias of {agreement.allowance:.1e} explain. {power}"
        )
    return [VERDICTS[agreement.verdict], reason]


def _method_lines(result: TransportOutcome) -> list[str]:
    fem, particles = result.fem, result.particles
    lines = [
        f"Finite elements: degree {fem.degree}, {fem.unknowns:,} unknowns, estimated relative "
        f"error {fem.error_estimate:.1e}, {fem.seconds:.2f} s."
    ]
    lines += grid_lines(result.case, None if fem.cuts is None else fem.cuts.tolist())
    if fem.bounds is not None and result.across:
        low, high = enclosing(*fem.bounds)
        lines.append(f"The conductance is certain to lie between {low} and {high}.")
        if fem.conductance and fem.tortuosity:
            low, high = enclosing(*fem.tortuosity * fem.conductance / fem.bounds[::-1])
            lines[-1] += f" The tortuosity then lies between {low} and {high}."
    if particles and particles.count:
        lines.append(
            f"Particles: {particles.count:,} paths that each last for {particles.duration:.3g}, "
            f"{particles.seconds:.1f} s."
        )
    return lines
