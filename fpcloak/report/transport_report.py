"""Long-time transport in words, for the terminal and for its page."""

from dataclasses import replace

from fpcloak.model.transport_question import Question
from fpcloak.report import case_wording
from fpcloak.report.image_wording import grid_lines, image_lines
from fpcloak.report.map_wording import reading_lines
from fpcloak.report.pages import Printed, filled, provenance_rows
from fpcloak.report.terminal import aligned, reading_text, wrapped
from fpcloak.report.wording import LABELS, Table, measured
from fpcloak.results.transport import TransportOutcome


def title(result: TransportOutcome) -> str:
    question = f"across {result.across}" if result.across else "in a periodic medium"
    return f"Transport {question}: {case_wording.title(result.case)}"


def table(result: TransportOutcome) -> Table:
    rows = [["", *(LABELS[name] for name in result.solutions)]]
    found, stderr = (
        result.entries("particles", s) if result.particles else {} for s in ("", "_stderr")
    )
    # What lies below the estimated error is rounding.
    solved = result.entries("fem")
    for name, value in solved.items():
        peers = [abs(v) for key, v in solved.items() if key.startswith(name.partition("_")[0])]
        if name.startswith("velocity") and result.fem.diffusivity is not None:
            peers.append(result.fem.diffusivity.max() / result.case.box.length_scale)
        is_cross_term = name.startswith("velocity") or name.endswith(("xy", "xz", "yz"))
        is_nothing = is_cross_term and abs(value) < result.fem.error_estimate * max(peers)
        row = [name.replace("_", " "), f"{0 if is_nothing else value:.7g}"]
        rows.append([*row, measured(found[name], stderr[name])] if found else row)
    return rows


def meaning(result: TransportOutcome) -> str:
    connected = f"{100 * result.fem.connected:.4g}% of the pore space"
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
        return [
            "Verdict: disagree. Finite elements and particles give different answers.",
            f"The clearest difference is in {agreement.worst_quantity}: "
            f"{agreement.worst_particles:.5g} by particles, and {agreement.worst_fem:.5g} by "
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
        low, high = fem.bounds
        lines.append(f"The conductance is certain to lie between {low:.5g} and {high:.5g}.")
    if particles and particles.count:
        lines.append(
            f"Particles: {particles.count:,} paths that each last for {particles.duration:.3g}, "
            f"{particles.seconds:.1f} s."
        )
    return lines


def summary_text(result: TransportOutcome) -> str:
    blocks = [
        wrapped(title(result), *verdict_lines(result)),
        wrapped(*(f"Warning: {warning}" for warning in result.warnings)),
        reading_text(result.case),
        f"{aligned(table(result))}\n{wrapped(meaning(result))}",
        "\n".join(method_lines(result)),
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
