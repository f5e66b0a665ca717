"""From a solve to the logarithms of its first-passage densities."""

import math
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.fixed.early_tail import with_early_tails
from fpcloak.fem.image.bins import binned
from fpcloak.fem.image.grid_fields import GridFields
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.fem.readout.solution_fields import Fields
from fpcloak.model.answers.arrival_density import ArrivalDensity, LogCurve
from fpcloak.model.case import Case

_TIMES_PER_DECADE = 64
# A solve has absolute errors, so t·f is believed only above this, on a mesh and on a grid.
_LEAST_ON_A_MESH, _LEAST_ON_A_GRID = 1e-6, 1e-4
# A tail is what lies beyond this part of a sink's arrivals.
_TAIL = 1e-3
# Below this a rate is rounding, and no place is less likely than this part of the mean.
_ROUNDING, _LEAST_IN_A_PLACE = 1e-15, 1e-6


def density_on_a_mesh(
    operators: Operators, fields: Fields, earliest: float, with_places: bool
) -> ArrivalDensity:
    scaled, sinks, evolution = operators.domain.scaled, fields.sinks, fields.evolution
    unit = scaled.case.box.time_scale
    times = _times(scaled.case, earliest_time(scaled) * unit)
    flux = evolution.outflow_rate(times / unit)[:, :-1] / unit
    survival = 1 - sinks.totals(evolution.outflow(times / unit)[:, :-1]).sum(axis=1)
    density = _density(times, sinks.totals(flux), survival, _LEAST_ON_A_MESH)
    if with_places:
        density = _with_places(density, scaled.case, times, sinks.arrival(flux))
    return replace(density, rates=with_early_tails(operators, density.rates, earliest))


def density_on_a_grid(fields: GridFields, with_places: bool) -> ArrivalDensity:
    case, unit = fields.scaled.case, fields.scaled.case.box.time_scale
    times, count = _times(case, fields.earliest * unit), len(case.sinks)
    rates = np.mean([each.rate(times / unit, slice(None)) for each in fields.draining], 0) / unit
    taken = np.mean([each.absorbed(times / unit, slice(count)) for each in fields.draining], 0)
    density = _density(times, rates[:, :count], 1 - taken.sum(axis=1), _LEAST_ON_A_GRID)
    if not with_places:
        return density
    faces = rates[:, count:].reshape(-1, *fields.draining[0].network.wall_shape)
    return _with_places(density, case, times, binned(faces, case.bins))


def _times(case: Case, first: float) -> Array:
    """They do not move with the medium, so that interpolation between them stays smooth."""
    low, high = (_TIMES_PER_DECADE * math.log10(time) for time in (first, case.times[-1]))
    steps = np.arange(math.floor(low), math.ceil(max(high, low + _TIMES_PER_DECADE)) + 2)
    return 10 ** (steps / _TIMES_PER_DECADE)


def _density(times: Array, rates: Array, survival: Array, least: float) -> ArrivalDensity:
    curves = [_believed(times, rate, least) for rate in rates.T]
    kept = np.minimum.accumulate(survival) > least / 10
    kept &= kept.sum() > 1
    return ArrivalDensity(curves, LogCurve(times[kept], np.log(survival[kept])))


def _believed(times: Array, rates: Array, least: float) -> LogCurve:
    """The part between the two tails that are lost in the solve's error."""
    shares = times * rates
    if not shares.max() > _ROUNDING:
        return LogCurve(times[:0], times[:0])
    least = min(least, shares.max() / 100)
    so_far = np.cumsum(shares * (shares > least))
    so_far /= so_far[-1]
    lost = np.flatnonzero(shares <= least)
    first = lost[so_far[lost] < _TAIL].max(initial=-1) + 1
    end = lost[so_far[lost] > 1 - _TAIL].min(initial=len(times))
    kept = slice(first, end) if end - first > 3 else slice(max(first - 2, 0), end + 2)
    return LogCurve(times[kept], np.log(np.maximum(shares, least) / times)[kept])


def _with_places(density: ArrivalDensity, case: Case, times: Array, flux: Array) -> ArrivalDensity:
    """``flux`` is in the bins of the bottom wall. In the tails the places do not change."""
    kept = np.isin(times, density.rates[case.sinks.index("bottom")].times)
    along_x = flux.reshape(len(times), case.bins, -1).mean(axis=2)
    if not kept.any():
        kept, along_x = ~kept, np.ones_like(along_x)
    places = along_x[kept] / along_x[kept].mean(axis=1, keepdims=True)
    places = np.maximum(np.nan_to_num(places), _LEAST_IN_A_PLACE) / case.box.sides[0]
    centres = (case.bin_edges[1:] + case.bin_edges[:-1]) / 2
    return replace(density, place_times=times[kept], place_centres=centres, places=places)
