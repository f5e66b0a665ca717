"""Tabulate the mass in each state against time."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.readout.arrival_curves import allowed_in_curves, tabulated
from fpcloak.fem.readout.permeation import amount_scales, mass_scale
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.scaled import ScaledCase

_MOST_DOUBLINGS = 64


def state_curves(evolution: Evolution, scaled: ScaledCase) -> ArrivalCurves | None:
    """Return the curves of the states' masses, which are the last parts of an evolution.

    They run until nothing changes any more. A case without states has none.
    """
    case, unit = scaled.case, scaled.case.box.time_scale
    if not (names := case.state_names):
        return None
    parts = evolution.capacities.shape[1] - evolution.probe_count
    by_direction = evolution.capacities[:-1, parts - len(names) : parts]

    def masses(times: Array) -> Array:
        return evolution.masses(times)[:, -len(names) :]

    def rates(times: Array) -> Array:
        return evolution.projected.at(times, derivative=1) @ by_direction

    allowed = allowed_in_curves(scaled)
    later = max(scaled.times[-1], scaled.diffusion_time) * 2.0 ** np.arange(_MOST_DOUBLINGS)
    left = np.abs(evolution.projected.at(later) @ by_direction).sum(axis=1)
    is_changing = left > allowed * mass_scale(evolution, scaled)
    last = later[0 if is_changing[-1] else np.flatnonzero(is_changing).max(initial=-1) + 1]
    times, values, slopes, _ = tabulated(
        *(masses, rates, evolution.earliest, last, allowed),
        lambda times: amount_scales(evolution, scaled, times)[:, None],
    )
    start = dict.fromkeys(names, 0.0) | {names[case.timetable.start_state]: scaled.start_mass}
    held, per_time = (dict(zip(names, each.T, strict=True)) for each in (values, slopes / unit))
    return ArrivalCurves(times * unit, held, per_time, not is_changing[-1], start=start)
