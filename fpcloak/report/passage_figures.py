"""Arrival against time: each sink's first-passage density, and its cumulative amount."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.arrays import Array
from fpcloak.model.answers.solutions import ParticleSolution, Passages
from fpcloak.model.boundaries_met import sinks_to_show
from fpcloak.report import style
from fpcloak.report.case_wording import has_amounts
from fpcloak.report.plots import Panel, Plot
from fpcloak.report.time_axes import is_wide, mark_stages
from fpcloak.report.wording import label, sinks_by_share
from fpcloak.results.outcome import Outcome

_MOST_CURVES, _INTERVALS = 6, 300
# The time axis leaves out this share of the arrivals at each end.
_TAIL = 5e-4
# With this much absorbed before the finite elements' curves begin, the caption says so.
_MISSED = 0.05
_NOTHING = 1e-9
_SIZE = (3.9, 2.5)


@dataclass(frozen=True)
class _Group:
    """Sinks that are drawn as one curve."""

    name: str
    sinks: list[str]
    colour: str
    marker: str

    def total(self, by_sink: dict[str, Array]) -> Array:
        return np.sum([by_sink[sink] for sink in self.sinks], axis=0)


def passage_plot(result: Outcome) -> Plot | None:
    solutions: list[Passages] = list(result.methods.values())
    if result.case.is_fed or (span := _time_span(result, solutions)) is None:
        return None
    groups = _groups(result)
    panels = [Panel(partial(_draw_cumulative, result, groups, span), _SIZE)]
    if any(solution.curves for solution in solutions):
        panels.insert(0, Panel(partial(_draw_rate, result, groups, span), _SIZE))
    return Plot("When they arrive", panels, _caption(result, solutions))


def _caption(result: Outcome, solutions: list[Passages]) -> str:
    sentences = []
    if result.fem:
        sentences.append(f"Lines are {label(result, 'fem')}.")
    curves = result.fem.curves if result.fem else None
    missed = _MISSED * result.case.start_amount
    if curves and sum(absorbed[0] for absorbed in curves.absorbed.values()) > missed:
        sentences.append(
            f"They begin at t = {curves.times[0]:g}: to resolve the arrivals before that, add an "
            "earlier time to output.times."
        )
    if result.particles:
        sentences.append(
            f"Points are particles, which ran to t = {result.times[-1]:g}. Bars are one standard "
            "error."
        )
    if result.case.changes_in_time:
        sentences.append(
            "Rates are means over short intervals, and the particles' over longer ones."
        )
    if not all(solution.curves for solution in solutions):
        sentences.append("What was stored without curves is shown at its output times only.")
    return " ".join(sentences)


def _groups(result: Outcome) -> list[_Group]:
    sinks = sinks_to_show(result.case)
    members = [(style.literal(sink), [sink]) for sink in sinks]
    if len(sinks) > _MOST_CURVES:
        ranked = sinks_by_share(result)
        largest, rest = ranked[: _MOST_CURVES - 1], ranked[_MOST_CURVES - 1 :]
        members = [(style.literal(sink), [sink]) for sink in largest]
        members.append((f"the other {len(rest)} together", rest))
    looks = zip(members, style.COLOURS, style.MARKERS, strict=False)
    return [_Group(name, sinks, colour, marker) for (name, sinks), colour, marker in looks]


def _cumulative(result: Outcome, solution: Passages) -> tuple[Array, dict[str, Array]]:
    if solution.curves:
        return solution.curves.times, solution.curves.absorbed
    return np.array(result.times), solution.absorbed_by_wall


def _time_span(result: Outcome, solutions: list[Passages]) -> tuple[float, float] | None:
    """Return the times between which all but the tails arrive, or None if nothing does."""
    ends = []
    for solution in solutions:
        times, by_sink = _cumulative(result, solution)
        total = sum(by_sink.values(), np.zeros(len(times))) / solution.amount
        if total[-1] > _NOTHING and solution.curves:
            first, last = (
                int(np.argmax(total >= share * total[-1])) for share in (_TAIL, 1 - _TAIL)
            )
            ends += [times[max(first - 1, 0)], times[last]]
        elif total[-1] > _NOTHING:
            ends += [times[0] / 1.2, times[-1] * 1.2]
    if ends and _has_even_axis(result):
        return 0.0, min(max(ends), result.times[-1])
    return (min(*ends, max(ends) / 4), max(ends)) if ends else None


def _has_even_axis(result: Outcome) -> bool:
    """Return whether time is drawn linearly, as a protocol is laid out."""
    return result.case.changes_in_time and not is_wide(result.case)


def rebinned(
    particles: ParticleSolution, sinks: list[str], span: tuple[float, float]
) -> tuple[Array, Array]:
    """Return a few of the curves' times, and what the sinks had taken by each.

    They are even in ln t, or in t if the ``span`` starts at 0.
    """
    assert particles.curves
    times = particles.curves.times
    absorbed = np.sum([particles.curves.absorbed[sink] for sink in sinks], axis=0)
    within = np.flatnonzero((times >= span[0]) & (times <= span[1]))
    arrivals = absorbed[-1] / particles.amount * particles.count
    bins = int(np.clip(arrivals**0.5 / 3, 6, 30))
    kept = np.unique(within[np.linspace(0, len(within) - 1, bins + 1).round().astype(int)])
    if span[0] == 0:
        even = np.linspace(0, span[1], bins + 1)[:, None]
        kept = np.unique(within[np.abs(times[within] - even).argmin(axis=1)])
    return times[kept], absorbed[kept]


def _marks(group: _Group, groups: list[_Group]) -> dict[str, Any]:
    own = {"color": group.colour, "fmt": group.marker} if len(groups) > 1 else {}
    return style.STYLES["particles"] | own


def _time_axis(axes: Axes, result: Outcome, span: tuple[float, float], title: str) -> None:
    if _has_even_axis(result):
        axes.set(xlim=(0, span[1] * 1.03), xlabel="t")
    else:
        axes.set(xscale="log", xlim=(span[0] / 1.05, span[1] * 1.05), xlabel="t")
        style.logarithmic(axes.xaxis, *span)
    mark_stages(axes, result.case)
    style.title(axes, title)


def _sampled(result: Outcome, span: tuple[float, float]) -> tuple[Array, dict[str, Array]]:
    """Return even times on the axis, and what each sink has taken by them by finite elements."""
    assert result.fem and result.fem.curves
    curves = result.fem.curves
    first, last = max(span[0], curves.times[0]), min(span[1], curves.times[-1])
    times = (np.linspace if _has_even_axis(result) else np.geomspace)(first, last, _INTERVALS + 1)
    return times, {sink: curves.at(times, sink, derivative=False) for sink in curves.absorbed}


def _solved_rate(result: Outcome, group: _Group, span: tuple[float, float]) -> tuple[Array, Array]:
    """Return some times, and the elements' rate at them.

    If the case changes, it is a mean over short intervals, since it is infinite at a wall that
    has just begun to absorb.
    """
    assert result.fem and result.fem.curves
    curves = result.fem.curves
    if result.case.changes_in_time:
        times, by_sink = _sampled(result, span)
        return (times[1:] + times[:-1]) / 2, np.diff(group.total(by_sink)) / np.diff(times)
    within = (curves.times >= span[0]) & (curves.times <= span[1])
    return curves.times[within], group.total(curves.rate)[within]


def _draw_rate(
    result: Outcome, groups: list[_Group], span: tuple[float, float], axes: Axes
) -> None:
    fem, particles, peaks, falls = result.fem, result.particles, [], False
    for group in groups:
        rates = np.zeros(1)
        if particles and particles.curves and particles.absorbed[-1] > 0:
            edges, absorbed = rebinned(particles, group.sinks, span)
            shares, widths = np.diff(absorbed), np.diff(edges)
            rates, errors = shares / widths, particles.stderr(shares) / widths
            axes.errorbar(edges[:-1] + widths / 2, rates, errors, **_marks(group, groups))
        if fem and fem.curves:
            times, rates = _solved_rate(result, group, span)
            axes.plot(times, rates, color=group.colour, linewidth=1.5)
        peaks.append(rates.max(initial=0))
        falls |= bool(rates[:2].max(initial=0) > 0.7 * peaks[-1] > 0)
    # A source beside a sink gives a density that only falls, over many decades.
    highest, lowest = max(peaks), min(peaks)
    if highest > 0 and (falls or lowest < highest / 30):
        floor = max(
            min(lowest / 30, 10 * _TAIL * result.case.start_amount / span[1]), 1e-7 * highest
        )
        limits = floor, 2 * axes.get_ylim()[1]
        axes.set(yscale="log", ylim=limits)
        style.logarithmic(axes.yaxis, *limits)
    axes.set_ylabel("dA/dt")
    _time_axis(
        axes,
        result,
        span,
        "rate of arrival" if has_amounts(result.case) else "first-passage density",
    )


def _draw_cumulative(
    result: Outcome, groups: list[_Group], span: tuple[float, float], axes: Axes
) -> None:
    fem, particles, alone = result.fem, result.particles, len(groups) == 1
    for group in groups:
        if fem:
            times, by_sink = _cumulative(result, fem)
            if fem.curves and result.case.changes_in_time:
                times, by_sink = _sampled(result, span)
            name = label(result, "fem") if alone else group.name
            look: dict[str, Any] = {"color": group.colour, "marker": "" if fem.curves else "_"}
            axes.plot(times, group.total(by_sink), label=name, markersize=10, **look)
        if particles:
            times, absorbed = np.array(result.times), group.total(particles.absorbed_by_wall)
            if particles.curves and particles.absorbed[-1] > 0:
                times, absorbed = rebinned(particles, group.sinks, span)
            name = "particles" if alone else "" if fem else group.name
            errors = particles.stderr(absorbed)
            axes.errorbar(times, absorbed, errors, label=name, **_marks(group, groups))
    axes.set_ylabel("A(t)")
    _time_axis(
        axes, result, span, f"absorbed by {groups[0].name}" if alone else "absorbed by each sink"
    )
