"""Turn a solve into the logarithms of its first-passage densities."""

import math
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.image.grid_fields import GridFields
from fpcloak.fem.readout.solution_fields import MeshFields
from fpcloak.model.answers.arrival_density import ArrivalDensity, LogCurve, Places
from fpcloak.model.case import Case

_TIMES_PER_DECADE = 64
# A solve has absolute errors, so t·f is believed only above this, on a mesh and on a grid.
_LEAST_ON_A_MESH, _LEAST_ON_A_GRID = 1e-6, 1e-4
# The slowest mode is known far better, and is believed down to this part of that.
_OF_A_SLOW_MODE = 1e-2
# A tail is what lies before this part of a sink's arrivals.
_TAIL = 1e-3
# The errors of a solve have both signs. A peak this many times as high as they dip is no error.
_ABOVE_THE_NOISE = 100
# Below this a rate is rounding, and no place is less likely than this part of the mean.
_ROUNDING, _LEAST_IN_A_PLACE = 1e-15, 1e-6
# The density of x is found at so many even steps along the wall, and at as many of the data's.
_PLACES = 160


def density_of(evolution: Evolution, case: Case) -> ArrivalDensity:
    """Return an evolution's densities, as far as they stand above the errors of a mesh."""
    unit = case.box.time_scale
    times = _times(case, evolution.earliest * unit)
    rates, taken = evolution.absorption_rate(times / unit) / unit, evolution.absorbed(times / unit)
    return _density(times, rates, taken, _LEAST_ON_A_MESH)


def density_on_a_mesh(fields: MeshFields, places: Array | None) -> ArrivalDensity:
    """Return a solve's densities, with that of x if arrivals were seen at sorted ``places``."""
    case, sinks, evolution = fields.medium.scaled.case, fields.sinks, fields.evolution
    if places is None:
        return density_of(evolution, case)
    box, unit = case.box, case.box.time_scale
    times = _times(case, evolution.earliest * unit)
    of_data = places[np.linspace(0, len(places) - 1, _PLACES).round().astype(int)]
    low, high = box.bounds[:, 0]
    x = np.union1d(np.linspace(low, high, _PLACES), of_data.clip(low, high))
    flux = evolution.outflow_rate(times / unit)[:, :-1] / unit
    along_x = sinks.arrival_along_x(flux, (x - box.middle[0]) / box.length_scale)
    return _with_places(density_of(evolution, case), case, times, x, along_x, sinks.totals(flux))


def density_on_a_grid(fields: GridFields, places: Array | None) -> ArrivalDensity:
    """Return the densities of a solve on an image's grid, with that of x if there are places."""
    case, unit = fields.scaled.case, fields.scaled.case.box.time_scale
    times, count = _times(case, fields.earliest * unit), len(case.sinks)
    evolutions = [scheme.evolution for scheme in fields.draining]
    rates = np.mean([each.outflow_rate(times / unit) for each in evolutions], axis=0) / unit
    taken = np.mean([each.absorbed(times / unit) for each in evolutions], axis=0)
    density = _density(times, rates[:, :count], taken, _LEAST_ON_A_GRID)
    if places is None:
        return density
    cells = fields.draining[0].network.wall_shape[0]
    along_x = rates[:, count:].reshape(len(times), cells, -1).mean(axis=2)
    # Each face has one value, from just inside one of its edges to just inside the other.
    parts = (np.arange(cells)[:, None] + [1e-9, 1 - 1e-9]).ravel() / cells
    x = case.box.bounds[0, 0] + case.box.sides[0] * parts
    return _with_places(density, case, times, x, along_x.repeat(2, axis=1), rates)


def _times(case: Case, first: float) -> Array:
    """Return times that do not move with the medium, so that interpolation stays smooth."""
    assert not case.is_fed, "a fit refuses arrivals beside a reservoir"
    low, high = (_TIMES_PER_DECADE * math.log10(time) for time in (first, case.times[-1]))
    steps = np.arange(math.floor(low), math.ceil(max(high, low + _TIMES_PER_DECADE)) + 2)
    return 10 ** (steps / _TIMES_PER_DECADE)


def _density(times: Array, rates: Array, taken: Array, least: float) -> ArrivalDensity:
    curves = [_believed(times, *own, least) for own in zip(rates.T, taken.T, strict=True)]
    survival = 1 - taken.sum(axis=1)
    kept = np.minimum.accumulate(survival) > least / 10
    kept &= kept.sum() > 1
    return ArrivalDensity(curves, LogCurve(times[kept], np.log(survival[kept])))


def _believed(times: Array, rates: Array, taken: Array, least: float) -> LogCurve:
    """Return the part of a rate between the two tails that are lost in the solve's error."""
    shares = times * rates
    if not shares.max() > _ROUNDING:
        return LogCurve(times[:0], times[:0])
    least = min(least, shares.max() / 100)
    first, end = _first_believed(shares, least), _last_believed(shares, least) + 1
    kept = slice(first, end) if end - first > 3 else slice(max(first - 2, 0), end + 2)
    logs = np.log(np.maximum(shares, _OF_A_SLOW_MODE**2 * least) / times)
    before = float(taken[0]) if kept.start == 0 and taken[0] > 100 * least else None
    return LogCurve(times[kept], logs[kept], before)


def _first_believed(shares: Array, least: float) -> int:
    """Return where the arrivals begin. A few that come well before the others count too."""
    so_far = np.cumsum(shares * (shares > least))
    lost = np.flatnonzero(shares <= least)
    first = lost[so_far[lost] < _TAIL * so_far[-1]].max(initial=-1) + 1
    if first and (peak := shares[:first].argmax()) > 0:
        noise = max(-shares[:first].min(), least / 10)
        if shares[peak] > _ABOVE_THE_NOISE * noise:
            return int(lost[lost < peak].max(initial=-1) + 1)
    return int(first)


def _last_believed(shares: Array, least: float) -> int:
    """Return where the arrivals end. A slow mode counts, however few particles it holds."""
    is_slow = np.r_[False, shares[1:] > 0.9 * shares[:-1]] & (shares > _OF_A_SLOW_MODE * least)
    return int(np.flatnonzero((shares > least) | is_slow)[-1])


def _with_places(
    density: ArrivalDensity, case: Case, times: Array, x: Array, along_x: Array, rates: Array
) -> ArrivalDensity:
    """Add the density of x, from the rate of Π ``along_x``. In the tails it does not change."""
    bottom, length = case.sinks.index("bottom"), case.box.sides[0]
    kept = np.isin(times, density.rates[bottom].times) & (rates[:, bottom] > 0)
    if kept.sum() < 2:
        return replace(density, places=Places(times, x, 0 * along_x - np.log(length), length))
    relative = np.maximum(along_x[kept] / rates[kept, bottom, None], _LEAST_IN_A_PLACE)
    return replace(density, places=Places(times[kept], x, np.log(relative / length), length))
