"""Long-time transport in words, for the terminal and for its page."""

import math
from dataclasses import replace

from fpcloak.inputs.formula import AXES
from fpcloak.model.transport_question import Question
from fpcloak.report import case_wording
from fpcloak.report.digits import FINEST_ESTIMATE, enclosing, estimated, measured, told_apart
from fpcloak.report.image_wording import grid_lines, image_lines
from fpcloak.report.map_wording import reading_lines
from fpcloak.report.pages import Printed, filled, provenance_rows
from fpcloak.report.terminal import aligned, opening, reading_text, wrapped
from fpcloak.report.wording import LABELS, Table
from fpcloak.results.transport import TransportOutcome


def title(result: TransportOutcome) -> str:
    question = f"across {result.across}" if result.across else "in a periodic medium"
    return f"Transport {question}: {case_wording.title(result.case)}"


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


def meaning(result: TransportOutcome) -> str:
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
        "the diffusivity that of Cov X/2t."
    )


def verdict_lines(result: TransportOutcome) -> list[str]:
    if (agreement := result.agreement) is None:
        return []
    if agreement.verdict == "disagree":
        by_particles, by_elements = told_apart(agreement.worst_particles, agreement.worst_fem)
        return [
            "Verdict: disagree. Finite elements and particles give different answers.",
            f"The clearest difference is in {agreement.worst_quantity}: "
            f"{by_particles} by particles, and {by_elements} by "
            "finite elements. Do not rely on either until you know why. If the particles' bias is "
            "the cause, a lower particles.tolerance lessens the difference.",
        ]
    power = f"A difference of {agreement.detectable:.1%} would have shown nine times in ten."
    if agreement.verdict == "undecided":
        remedy = "Raise particles.count, or lower the tolerances."
        return ["Verdict: undecided. This run cannot confirm the answer.", f"{power} {remedy}"]
    return [
        "Verdict: agree. Finite elements and particles give the same answer.",
        f"None of the {agreement.tests} values compared differs by more than the particles' noise "
        f"and a relative bias of {agreement.allowance:.1e} explain. {power}",
    ]


def method_lines(result: TransportOutcome) -> list[str]:
    fem, particles = result.fem, result.particles
    lines = [
        f"Finite elements: degree {fem.degree}, {fem.unknowns:,} unknowns, estimated relative "
        f"error {fem.error_estimate:.1e}, {fem.seconds:.2f} s."
    ]
    lines += grid_lines(result.case, None if fem.cuts is None else fem.cuts.tolist())
    if fem.bounds is not None and result.across:
        low, high = enclosing(*fem.bounds)
        lines.append(f"The conductance is certain to lie between {low} and {high}.")
    if particles and particles.count:
        lines.append(
            f"Particles: {particles.count:,} paths that each last for {particles.duration:.3g}, "
            f"{particles.seconds:.1f} s."
        )
    return lines


def summary_text(result: TransportOutcome) -> str:
    blocks = [
        opening(title(result), verdict_lines(result), result.warnings),
        reading_text(result.case),
        f"{aligned(table(result))}\n{wrapped(meaning(result))}",
        wrapped(*method_lines(result)),
    ]
    return "\n\n".join(block for block in blocks if block)


def _figures(result: TransportOutcome) -> dict[str, Printed]:
    from fpcloak.report import image_figures
    from fpcloak.report.case_report import Plots, all_printed, medium_plot

    question = Question(result.case, result.across)
    shown = question.with_faces("absorbing", "absorbing")
    sentences = ["The reservoirs are drawn as walls that absorb."] * bool(result.across)
    sentences += [*image_lines(shown), *(f"Read {line}" for line in reading_lines(result.case))]
    plots: Plots = {"medium": replace(medium_plot(shown), caption=" ".join(sentences))}
    if shown.voxels:
        plots["pores"] = image_figures.connected_plot(
            shown, question.axis if result.across else None
        )
    if result.fem.flux is not None:
        plots["flux"] = image_figures.flux_plot(shown, result.fem.flux)
    return all_printed(plots)


def page(result: TransportOutcome) -> str:
    case = result.case
    section = {
        "title": title(result),
        "verdict": result.verdict,
        "verdict_lines": verdict_lines(result),
        "method_lines": method_lines(result),
        "warnings": result.warnings,
        "tables": [("", table(result), meaning(result))],
        "figures": _figures(result),
        "case": case,
        "rows": case_wording.key_rows(case),
        "provenance": provenance_rows(result.provenance),
    }
    return filled("findings.html", s=section)
