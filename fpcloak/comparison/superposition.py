"""The equation is linear, so the reservoirs' amounts are added to the source's counts."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.answers.solutions import ParticleSolution
from fpcloak.model.answers.supplied import ALL_SINKS, NetAmounts, Sightings


def with_net_amounts(
    source: ParticleSolution, net: NetAmounts, times: Sequence[float]
) -> ParticleSolution:
    """Return the answer of a case with reservoirs, from the fractions of its source's particles."""
    assert source.curves
    start, is_output = net.source_share, np.isin(net.times, times)
    intervals = np.diff(net.times, prepend=0)

    def variance_of(share: Array) -> Array:
        return (start * source.stderr(share)) ** 2

    with warnings.catch_warnings(action="ignore"):  # about times that are early for the source
        shares = {sink: source.absorbed_at(net.times, sink) for sink in net.absorbed}
    absorbed = {sink: net.absorbed[sink] + start * share for sink, share in shares.items()}
    stderr = {
        sink: np.sqrt(net.variances[sink] + variance_of(share))
        for sink, share in (shares | {ALL_SINKS: np.sum([*shares.values()], axis=0)}).items()
    }
    rates = {sink: np.diff(curve, prepend=0) / intervals for sink, curve in absorbed.items()}
    rate_stderr = {
        sink: np.sqrt(net.rate_variances[sink] + variance_of(np.diff(s, prepend=0)) / intervals**2)
        for sink, s in shares.items()
    }
    settled = net.settled and (source.curves.settled or not start)
    # The bins along z are averaged, and taken to be independent.
    variance = net.arrival_variance.reshape(*source.arrival.shape, -1)
    variance = variance.mean(axis=2) / variance.shape[2] + (start * source.arrival_stderr) ** 2
    arrival_map = net.arrival_map + start * source.arrival_map
    if "bottom" in absorbed:  # its total leaves out exchanges that cancel, and so has less noise
        surplus = arrival_map.reshape(len(times), -1).mean(axis=1) - absorbed["bottom"][is_output]
        arrival_map = (arrival_map.T - surplus).T
    trapped = net.trapped + start * source.trapped
    in_box = start - np.sum([*absorbed.values()], axis=0)
    amount = float(max(start, np.abs([in_box, *absorbed.values()]).max())) or 1.0
    return replace(
        source,
        amount=amount,
        absorbed_by_wall={sink: curve[is_output] for sink, curve in absorbed.items()},
        absorbed_stderr={sink: stderr[sink][is_output] for sink in absorbed},
        curves=ArrivalCurves(net.times, absorbed, rates, settled, rate_stderr, fed=True),
        curve_stderr=stderr,
        arrival_map=arrival_map,
        supplied_arrival_stderr=np.sqrt(variance),
        trapped=trapped,
        in_core=start * source.in_core,
        in_state={name: start * share for name, share in source.in_state.items()},
        in_state_stderr={name: np.sqrt(variance_of(s)) for name, s in source.in_state.items()},
        entered_core=net.entered_core + start * source.entered_core,
        sealed=None,
        passage={},
        permeation=net.permeation,
        grain=np.maximum(net.grain, start / source.count) / amount,
    )


def with_sightings(
    solution: ParticleSolution, sightings: Sightings, times: Sequence[float]
) -> ParticleSolution:
    """Return the answer with the signals of its probes, and with where the supplied mass is."""
    solution = replace(
        solution,
        in_core=solution.in_core + sightings.in_core,
        supplied=sightings.supplied,
        signal_grain=sightings.grain / solution.amount,
    )
    if supplied := sightings.in_state:
        variances, stderr = sightings.in_state_variances, solution.in_state_stderr
        solution = replace(
            solution,
            in_state={name: solution.in_state[name] + supplied[name] for name in supplied},
            in_state_stderr={n: np.sqrt(stderr[n] ** 2 + variances[n]) for n in supplied},
        )
    if not (curves := sightings.curves):
        return solution
    is_output = np.isin(curves.times, times)
    return replace(
        solution,
        signals={name: curve[is_output] for name, curve in curves.absorbed.items()},
        signal_stderr={name: curve[is_output] for name, curve in sightings.stderr.items()},
        signal_curves=curves,
        signal_curve_stderr=sightings.stderr,
        largest_weights=sightings.largest_weights,
    )
