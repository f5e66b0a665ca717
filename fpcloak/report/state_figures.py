"""The amount in each state against time."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from fpcloak.report import style
from fpcloak.report.case_wording import mass_noun
from fpcloak.report.plots import Panel, Plot
from fpcloak.report.time_axes import is_wide, mark_stages
from fpcloak.results.outcome import Outcome, in_state_stderr

_POINTS = 600


def states_plot(result: Outcome) -> Plot | None:
    if not (states := result.states[: style.MOST_STATES]):
        return None
    sentences = [f"The {mass_noun(result.case)} that is in the box in each state."]
    if result.fem:
        sentences.append("Lines are finite elements.")
    if result.particles:
        sentences.append("Points are particles, and bars are one standard error.")
    if len(states) < len(result.states):
        sentences.append(f"These are {len(states)} of {len(result.states):,} states.")
    return Plot("States", [Panel(partial(_draw, result, states), (3.9, 2.5))], " ".join(sentences))


def _draw(result: Outcome, states: tuple[str, ...], axes: Axes) -> None:
    fem, particles, first, end = result.fem, result.particles, result.times[0], result.times[-1]
    is_logarithmic = is_wide(result.case)
    for number, state in enumerate(states):
        name, look = style.literal(state), style.state_line(number)
        if fem and (curves := fem.state_curves):
            start = min(max(curves.times[0], first / 2 * is_logarithmic), end)
            times = np.union1d(np.linspace(start, end, _POINTS), np.geomspace(start, end, _POINTS))
            amounts = curves.at(times, state, derivative=False)
            axes.plot(times, amounts, label=name, **look)
            if curves.start and not is_logarithmic:
                axes.plot([0, start], [curves.start[state], amounts[0]], ":", color=look["color"])
        elif fem:
            axes.plot(result.times, fem.in_state[state], marker="_", label=name, **look)
        if particles:
            marks = style.STYLES["particles"] | style.state_marks(number)
            amounts, errors = particles.in_state[state], in_state_stderr(result, state)
            axes.errorbar(result.times, amounts, errors, label="" if fem else name, **marks)
    if is_logarithmic:
        axes.set_xscale("log")
        style.logarithmic(axes.xaxis, first, end)
    else:
        axes.set_xlim(0, 1.03 * end)
    axes.set(xlabel="t", ylabel=mass_noun(result.case), ylim=(0, None))
    mark_stages(axes, result.case)
    style.title(axes, "in each state")
