"""The panels of a sweep's figure."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.model.terms import DECAY
from fpcloak.report import style
from fpcloak.report.case_wording import has_cloak
from fpcloak.report.experiment_tables import PERMEATION
from fpcloak.report.plots import Panel
from fpcloak.report.wording import LABELS, sinks_by_share
from fpcloak.results.outcome import Outcome
from fpcloak.results.transport import TransportOutcome

_MOST_LABELS, _MOST_PROBES, _MOST_STATES = 12, 3, 3
# Values that differ by a smaller part than this, as a time lag does between feeds, look level.
_FLAT = 1e-4

# The label of a panel → its value, from a result and a method.
type Quantities = dict[str, Callable[[Any, str], float]]


def sweep_panels(points: list[dict[str, Any]], results: Sequence[Any]) -> list[Panel]:
    """Plot a sweep against its first key, with a line for each method and value of the others."""
    key, *others = points[0]
    values = [point[key] for point in points]
    numeric = all(isinstance(value, Real) for value in values)
    lines = defaultdict(list)
    for point, result in zip(points, results, strict=True):
        x = point[key] if numeric else style.literal(point[key])
        for method in result.solutions.keys() & {"fem", "particles"}:
            name = ", ".join([LABELS[method], *(f"{k} = {point[k]}" for k in others)])
            lines[style.literal(name, 200)].append((x, result, method))

    def draw(title: str, measure: Callable[[Any, str], float], axes: Axes) -> None:
        for index, (name, entries) in enumerate(sorted(lines.items())):
            shown = [(x, measure(result, method)) for x, result, method in entries]
            axes.plot(
                *zip(*(sorted(shown) if numeric else shown), strict=True),
                linestyle="-" if numeric else "",
                label=name if len(lines) <= _MOST_LABELS else None,
                **style.series(index),
            )
        style.widen_if_flat(axes, _FLAT)
        axes.set(xlabel=style.literal(key, 40), ylabel=title)
        if not numeric:
            axes.tick_params(axis="x", labelrotation=25)
        elif min(values) > 0 and np.max(values) > 30 * min(values):
            axes.set_xscale("log")

    return [Panel(partial(draw, *each), (2.6, 2.6)) for each in _quantities(results).items()]


def _quantities(results: Sequence[Any]) -> Quantities:
    if isinstance(first := results[0], TransportOutcome):
        axes = "xyz"[: first.case.box.dimension]
        names = [*(f"diffusivity_{x}{x}" for x in axes), "velocity_x"][:3]
        names = ["conductance", "tortuosity"] if first.across else names
        return {name.replace("_", " "): partial(_coefficient, name) for name in names}
    probes = list(dict.fromkeys(probe for result in results for probe in result.probes))
    signals: Quantities = {
        f"{style.literal(probe, 16)}, at the last time": partial(_signal, probe)
        for probe in probes[:_MOST_PROBES]
    }
    states = list(dict.fromkeys(state for result in results for state in result.states))
    signals |= {
        f"in {style.literal(state, 16)}, at the last time": partial(_in_state, state)
        for state in states[:_MOST_STATES]
    }
    if fed := [result for result in results if result.case.is_fed]:
        return _permeation_quantities(fed) | signals
    if any(has_cloak(result.case) for result in results):
        return _CLOAKING | signals
    if signals and not any(result.case.sinks for result in results):
        return signals
    return _passage_quantities(first) | signals


def _signal(probe: str, result: Outcome, method: str) -> float:
    return float(result.methods[method].signals.get(probe, [math.nan])[-1])


def _in_state(state: str, result: Outcome, method: str) -> float:
    return float(result.methods[method].in_state.get(state, [math.nan])[-1])


def _permeation(name: str, sink: str, result: Outcome, method: str) -> float:
    value = getattr(result.methods[method].permeation.get(sink), name, None)
    return math.nan if value is None else value


def _permeation_quantities(fed: Sequence[Outcome]) -> Quantities:
    """Return what the sink with the largest steady flux takes, and what exists of its line."""
    last = fed[-1]
    method = next(iter(last.methods))
    boundaries = [sink for sink in last.case.sinks if sink != DECAY]
    sink = max(boundaries, key=lambda s: np.nan_to_num(_permeation("steady_flux", s, last, method)))
    shown = style.literal(sink, 16)
    quantities: Quantities = {f"{shown}, net by the last time": partial(_taken_by, sink)}
    for name, words in PERMEATION.items():
        measure = partial(_permeation, name, sink)
        if any(math.isfinite(measure(result, each)) for result in fed for each in result.methods):
            quantities[f"{words} of {shown}"] = measure
    return quantities


def _coefficient(name: str, result: TransportOutcome, method: str) -> float:
    return result.entries(method).get(name, math.nan)


def _absorbed(result: Outcome, method: str) -> float:
    return float(result.solutions[method].absorbed[-1])


def _mean_time(result: Outcome, method: str) -> float:
    """Return the mean arrival time over all sinks, which is NaN while particles are left."""
    if method == "fem":
        return (result.fem and result.fem.mean_arrival_time) or math.nan
    passages = result.particles.passage.values() if result.particles else ()
    timed = [(p.share, p.mean_time) for p in passages if p.mean_time and not p.unfinished]
    if not timed:
        return math.nan
    shares, means = np.array(timed).T
    return float(np.average(means, weights=shares))


def _taken_by(sink: str, result: Outcome, method: str) -> float:
    by_sink = result.solutions[method].absorbed_by_wall
    return float(by_sink[sink][-1]) if sink in by_sink else 0.0


def _passage_quantities(first: Outcome) -> Quantities:
    """Return the mean time and what is absorbed, by the first case's two main sinks if several."""
    taken: Quantities = {"absorbed by the last time": _absorbed}
    if len(sinks_by_share(first)) > 1:
        largest = sinks_by_share(first)[:2]
        taken = {f"{style.literal(s)}, by the last time": partial(_taken_by, s) for s in largest}
    return taken | {"mean arrival time": _mean_time}


_CLOAKING: Quantities = {
    "max |Π − Π free|": lambda result, method: result.cloaking[method].distance,
    "absorbed by the last time": _absorbed,
    "in the core or trapped": lambda result, method: (
        result.cloaking[method].leak + result.cloaking[method].trapped
    ),
}
