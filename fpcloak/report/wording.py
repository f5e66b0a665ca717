"""The sentences and tables that the terminal and the page share."""

from fpcloak.model.case import Case
from fpcloak.model.forms import form_label
from fpcloak.results.outcome import Outcome
from fpcloak.runtime.resources import layout

LABELS = {
    "free": "free",
    "fem": "finite elements",
    "particles": "particles",
    "obstacle": "bare obstacle",
}
_MOST_ROWS = 12


def title(case: Case) -> str:
    cloak = case.cloak
    special = {"none": "no cloak", "obstacle": "bare obstacle", "python": "cloak from Python"}
    parts = [form_label(case.form), special.get(cloak.kind, f"{cloak.kind} cloak")]
    if getattr(cloak, "epsilon", 0):
        parts.append(f"ε = {getattr(cloak, 'epsilon', 0):.4g}")
    if cloak.gain != 1:
        parts.append(f"gain {cloak.gain:.8g}")
    if case.mass > 0:
        parts[0] = f"{'constant' if case.alpha == 0 else 'variable'} friction, m = {case.mass:g}"
    return ", ".join([*parts, f"{case.box.dimension}D"])


def label(result: Outcome, name: str) -> str:
    limit = result.case.mass > 0 and name != "particles"
    return LABELS[name] + (" (m → 0)" if limit else "")


def spread(count: int, most: int) -> list[int]:
    """At most ``most`` indices, evenly spread, with the first and the last."""
    shown = min(count, most)
    return [round(k * (count - 1) / max(shown - 1, 1)) for k in range(shown)]


def _fraction(value: float) -> str:
    return f"{value:.6f}" if abs(value) >= 1e-4 or value == 0 else f"{value:.1e}"


def absorbed_table(result: Outcome) -> list[list[str]]:
    """A header, and A(t) by each method."""
    rows = [["t", *(label(result, name) for name in result.solutions)]]
    for moment in spread(len(result.times), _MOST_ROWS):
        row = [_fraction(solution.absorbed[moment]) for solution in result.solutions.values()]
        if result.particles:
            row[-1] += f" ± {result.particles.stderr(result.particles.absorbed)[moment]:.6f}"
        rows.append([f"{result.times[moment]:g}", *row])
    return rows


def wall_table(result: Outcome) -> list[list[str]]:
    """What each wall has taken by the last time, if there are several."""
    walls, solutions = result.case.sinks, result.solutions
    taken = [solution.absorbed_by_wall for solution in solutions.values()]
    rows = [[w, *(_fraction(t[w][-1]) if w in t else "–" for t in taken)] for w in walls]
    return [["wall", *(label(result, name) for name in solutions)], *rows] if len(rows) > 1 else []


def quality_table(result: Outcome) -> list[list[str]]:
    rows = [["", "max |Π − Π free|", "lag", "in core", "ever in core", "trapped"]]
    for name, quality in result.cloaking.items():
        noise = "" if quality.distance_stderr is None else f" ± {quality.distance_stderr:.4f}"
        counted = result.particles if name == "particles" else None
        rows.append(
            [
                label(result, name),
                f"{quality.distance:.4f}{noise}",
                "–" if quality.lag is None else f"{quality.lag:+.4g}",
                f"{quality.leak:.3g}",
                f"{counted.entered_core[-1]:.3g}" if counted else "–",
                f"{quality.trapped:.3g}",
            ]
        )
    return rows


def verdict_lines(result: Outcome) -> list[str]:
    agreement = result.agreement
    if agreement is None:
        if result.fem and result.particles:
            return [
                "No verdict: the particles are underdamped, and the finite elements show only "
                f"their limit m → 0, which is the {form_label(result.case.overdamped().form)} form."
            ]
        return []
    if agreement.cause:
        return [f"Verdict: {agreement.verdict}.", agreement.cause]
    return [
        f"Verdict: {agreement.verdict} (p = {agreement.p_value:.2g} over {agreement.tests} "
        f"simultaneous tests; false alarms at most {agreement.false_alarm_rate:.1%}).",
        f"It allows a bias of {agreement.allowance:.1e}, and would have seen a difference of "
        f"{agreement.detectable_absorbed:.2g} in A(t) or {agreement.detectable_arrival:.2g} in a "
        "bin of Π, nine times in ten.",
        f"The least likely value is {agreement.worst_quantity} at t = {agreement.worst_time:g}: "
        f"{agreement.worst_particles:.5g} by particles, {agreement.worst_fem:.5g} by elements.",
    ]


def method_lines(result: Outcome) -> list[str]:
    lines, fem, particles = [], result.fem, result.particles
    if fem:
        mean = f", mean arrival time {fem.mean_arrival_time:.7g}" if fem.mean_arrival_time else ""
        lines.append(
            f"Finite elements: degree {fem.degree}, {fem.unknowns:,} unknowns, estimated error "
            f"{fem.error_estimate:.1e}{mean}, {fem.seconds:.2f} s."
        )
    if particles:
        lines.append(
            f"Particles: {particles.count:,} by the {result.case.particles.scheme} scheme, "
            f"{layout(particles.threads, result.provenance['ranks'])}, "
            f"{particles.seconds:.1f} s."
        )
    return lines
