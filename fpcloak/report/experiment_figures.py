"""An experiment against time: the net amounts of a fed case, and the signals of probes."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.arrays import Array
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.report import style
from fpcloak.report.plots import Panel, Plot
from fpcloak.report.time_axes import is_wide, mark_stages
from fpcloak.report.wording import label, sinks_by_share
from fpcloak.results.outcome import Outcome

_MOST_SINKS, _MOST_PROBES, _POINTS, _DOTS = 4, 6, 400, 16
_SIZE = (2.9, 2.1)
_ASYMPTOTE: dict[str, Any] = {"color": style.BLACK, "linestyle": "--", "linewidth": 1.0}


def permeation_plot(result: Outcome) -> Plot | None:
    """Plot each sink's net amount with the line that it tends to, each on its own scale."""
    if not result.case.is_fed:
        return None
    sinks = sinks_by_share(result)[:_MOST_SINKS]
    sinks.sort(key=result.case.sinks.index)
    caption = "The net amount that each has taken, which is negative for a reservoir that supplies."
    if any(_asymptote(result, sink) for sink in sinks):
        caption += " The dashed line is steady flux × (t − time lag)."
    panels = [Panel(partial(_draw_net_amount, result, sink), _SIZE) for sink in sinks]
    return Plot(
        "Net amounts", panels, caption + _ending(result, sinks, (*sinks_by_share(result),), "sinks")
    )


def _ending(result: Outcome, shown: list[str], every: tuple[str, ...], kind: str) -> str:
    some = f" These are {len(shown)} of {len(every):,} {kind}." * (len(shown) < len(every))
    bars = " Bars are one standard error. The points share their particles, and so stray together."
    return some + bars * bool(result.particles)


def _asymptote(result: Outcome, sink: str) -> tuple[float, float] | None:
    """Return a sink's steady flux and time lag, by finite elements if the result has them."""
    for solution in result.methods.values():
        found = solution.permeation.get(sink)
        if found and found.steady_flux is not None and found.time_lag is not None:
            return found.steady_flux, found.time_lag
        if solution is result.fem:  # then the particles' flux is noise
            break
    return None


def _draw_net_amount(result: Outcome, sink: str, axes: Axes) -> None:
    end = result.times[-1]
    axes.axhline(0, color=style.GREY, linewidth=0.6)
    if result.fem and result.fem.curves:
        _draw_curve(result, result.fem.curves, sink, axes)
    if (particles := result.particles) and particles.curves:
        wanted = np.linspace(0, end, _DOTS + 1)[1:]
        _draw_points(particles.curves, particles.curve_stderr, sink, wanted, axes)
    if asymptote := _asymptote(result, sink):
        flux, lag = asymptote
        axes.set_ylim(axes.get_ylim())  # the line may lie far from a run that is short
        times = np.array([lag if 0 < lag < end else 0, end])
        axes.plot(times, flux * (times - lag), label="steady state", **_ASYMPTOTE)
        if 0 < lag < end:
            axes.plot(lag, 0, "D", color=style.BLACK, markersize=4, label="time lag")
    axes.set(xlim=(0, 1.03 * end), xlabel="t", ylabel="net amount")
    mark_stages(axes, result.case)
    style.title(axes, style.literal(sink))


def _draw_curve(
    result: Outcome, curves: ArrivalCurves, name: str, axes: Axes, from_the_start: bool = True
) -> None:
    """Draw a curve of the elements. Dots join its start to the first time that they resolve."""
    end = result.times[-1]
    first = (
        min(curves.times[0], end) if from_the_start else max(curves.times[0], result.times[0] / 2)
    )
    times = np.union1d(np.linspace(first, end, _POINTS), np.geomspace(first, end, _POINTS))
    values, look = curves.at(times, name, derivative=False), style.STYLES["fem"]
    axes.plot(times, values, label=label(result, "fem"), **look)
    if from_the_start:
        start = curves.start[name] if curves.start else 0.0
        axes.plot([0, first], [start, values[0]], ":", **look)


def _draw_points(
    curves: ArrivalCurves, errors: dict[str, Array], name: str, wanted: Array, axes: Axes
) -> None:
    """Draw the points of a particles' curve that are nearest to the ``wanted`` times."""
    kept = np.unique(np.abs(curves.times - wanted[:, None]).argmin(axis=1))
    times, values = curves.times[kept], curves.absorbed[name][kept]
    axes.errorbar(times, values, errors[name][kept], label="particles", **style.STYLES["particles"])


def signal_plot(result: Outcome) -> Plot | None:
    """Plot each probe's signal on its own scale, since weights may have any unit."""
    if not (probes := list(result.probes[:_MOST_PROBES])):
        return None
    caption = "The signal of a probe is ∫ weight·P, and that of a region is the mass in it."
    panels = [Panel(partial(_draw_signal, result, probe), _SIZE) for probe in probes]
    return Plot("Probes", panels, caption + _ending(result, probes, result.probes, "probes"))


def _draw_signal(result: Outcome, probe: str, axes: Axes) -> None:
    fem, particles, first, end = result.fem, result.particles, result.times[0], result.times[-1]
    is_logarithmic, error = is_wide(result.case), 0.0
    if fem and fem.signal_curves:
        _draw_curve(result, fem.signal_curves, probe, axes, from_the_start=not is_logarithmic)
        error = fem.signal_error[probe]
    if particles and particles.signal_curves:
        spaced = (
            np.geomspace(first, end, _DOTS)
            if is_logarithmic
            else np.linspace(end / _DOTS, end, _DOTS)
        )
        _draw_points(particles.signal_curves, particles.signal_curve_stderr, probe, spaced, axes)
    style.widen_if_flat(axes, 0.01, 20 * error)
    if is_logarithmic:
        axes.set_xscale("log")
        style.logarithmic(axes.xaxis, first, end)
    else:
        axes.set_xlim(0, 1.03 * end)
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 4))
    axes.set(xlabel="t", ylabel="signal" if probe in result.case.probes else "mass")
    mark_stages(axes, result.case)
    style.title(axes, style.literal(probe))
