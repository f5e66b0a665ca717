"""The tables of an experiment: the net amounts of a fed case, the states and the signals."""

from collections.abc import Callable

from fpcloak.model.answers.permeation import Permeation
from fpcloak.model.answers.solutions import FemSolution, ParticleSolution
from fpcloak.report.contents import Table
from fpcloak.report.digits import counted_fraction, estimated, measured
from fpcloak.report.wording import fraction_error, label, spread
from fpcloak.results.outcome import Outcome

PERMEATION = {
    "steady_flux": "steady flux",
    "time_lag": "time lag",
    "permeability": "permeability",
}


def permeation_table(result: Outcome, sinks: list[str]) -> Table:
    """Return the table of these sinks' steady flux, time lag and permeability by each method."""
    rows = [["sink", "method", *PERMEATION.values()]]
    for sink in sinks:
        found = {
            name: s.permeation[sink] for name, s in result.methods.items() if sink in s.permeation
        }
        for index, (name, permeation) in enumerate(found.items()):
            texts = [_permeation_text(permeation, quantity, name) for quantity in PERMEATION]
            rows.append(["" if index else sink, label(result, name), *texts])
    return rows if len(rows) > 1 else []


def _permeation_text(permeation: Permeation, quantity: str, method: str) -> str:
    value = getattr(permeation, quantity)
    if method == "particles":
        return measured(value, getattr(permeation, f"{quantity}_stderr"))
    return estimated(value, getattr(permeation, f"{quantity}_error"))


def permeation_note(result: Outcome) -> str:
    """Return what the table of permeation means, and why some of it is missing."""
    fem, particles = result.fem, result.particles
    best = next(iter(result.methods.values())).permeation.values()
    sentences = ["A net amount is negative while its reservoir supplies."]
    if result.case.changes_in_time and all(each.steady_flux is None for each in best):
        who = "No steady flux is known for this" if fem else "Particles give no steady flux for a"
        sentences.append(f"{who} case that changes in time.")
        return " ".join(sentences)
    if fem and fem.ever_absorbed is not None and all(each.time_lag is None for each in best):
        held = estimated(result.case.start_amount - fem.ever_absorbed, fraction_error(fem))
        sentences.append(f"There is no steady flux. In the end the medium holds {held}.")
        return " ".join(sentences)
    repeats = result.case.period and result.case.timetable.settles_at is None
    sentences.append(
        f"It tends to steady flux × (t − time lag){', over a period' * bool(repeats)}."
    )
    if any(each.permeability is not None for each in best):
        sentences.append("The permeability is |steady flux| / (area × Δc).")
    elif any(each.time_lag is not None for each in best):
        sentences.append("A permeability needs boundaries of exactly two concentrations.")
    counted = particles.permeation.values() if particles else ()
    if particles and result.case.changes_in_time:
        sentences.append("Particles give no steady state of a case that changes in time.")
    elif any(each.steady_flux is None for each in counted):
        sentences.append(
            f"The particles had not reached the steady state by t = {result.times[-1]:g}. For "
            "their values, add a later time to output.times."
        )
    elif any(each.time_lag is None for each in counted):
        sentences.append("Particles give a time lag only for a settled flux that is clear of 0.")
    return " ".join(sentences)


def net_amount_table(result: Outcome, sinks: list[str], most_times: int) -> Table:
    """Return the table of the net amount that each of these sinks has taken, against time."""

    def text(solution: FemSolution | ParticleSolution, sink: str, moment: int) -> str:
        amount = float(solution.absorbed_by_wall[sink][moment])
        if isinstance(solution, ParticleSolution):
            return measured(amount, solution.absorbed_stderr[sink][moment])
        return estimated(amount, fraction_error(solution))

    return _against_time(result, "sink", sinks, most_times, text)


def signal_table(result: Outcome, probes: list[str], most_times: int) -> Table:
    """Return the table of each of these probes' signal, against time."""

    def text(solution: FemSolution | ParticleSolution, probe: str, moment: int) -> str:
        if probe not in solution.signals:  # it was stored before there were probes
            return measured(None)
        signal = float(solution.signals[probe][moment])
        if isinstance(solution, ParticleSolution):
            return measured(signal, solution.signal_stderr[probe][moment])
        return estimated(signal, solution.signal_error[probe])

    return _against_time(result, "probe", probes, most_times, text)


def state_table(result: Outcome, states: list[str], most_times: int) -> Table:
    """Return the table of the amount in each of these states, against time."""

    def text(solution: FemSolution | ParticleSolution, state: str, moment: int) -> str:
        amount = float(solution.in_state[state][moment])
        if not isinstance(solution, ParticleSolution):
            return estimated(amount, fraction_error(solution))
        if result.case.is_fed:
            return measured(amount, solution.in_state_stderr[state][moment])
        return counted_fraction(amount, solution.count, solution.amount)

    return _against_time(result, "state", states, most_times, text)


def _against_time(
    result: Outcome, kind: str, names: list[str], most_times: int, text: Callable[..., str]
) -> Table:
    rows = [[kind, "t", *(label(result, method) for method in result.methods)]]
    for name in names:
        for index, moment in enumerate(spread(len(result.times), most_times)):
            texts = [text(solution, name, moment) for solution in result.methods.values()]
            rows.append(["" if index else name, f"{result.times[moment]:g}", *texts])
    return rows if names else []
