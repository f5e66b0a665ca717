"""Turn a solve into the logarithms of its first-passage densities."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.image.grid_fields import GridFields
from fpcloak.fem.repeated.piecewise_curve import PiecewiseCurve, from_a_level
from fpcloak.model.answers.arrival_density import ArrivalDensity, LogCurve, Places
from fpcloak.model.case import Case

_TIMES_PER_DECADE = 64
# A span after the first is sampled so often in each decade of the time since its start. A driven
# span is sampled so often at even times, wherever those are closer.
_PER_DECADE_IN_A_SPAN, _EVEN_TIMES = 24, 96
# A solve has absolute errors, so t·f is believed only above this, on a mesh and on a grid.
LEAST_ON_A_MESH, _LEAST_ON_A_GRID = 1e-6, 1e-4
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


class SampleTimes(NamedTuple):
    """These are the ``times`` at which densities are read, with the ``starts`` of their spans."""

    times: Array
    starts: tuple[float, ...] = (0.0,)

    def spans(self) -> list[tuple[float, slice]]:
        """Return the start of each span, with the part of the times that lies in it."""
        cuts = [*np.searchsorted(self.times, self.starts).tolist(), len(self.times)]
        return list(zip(self.starts, map(slice, cuts, cuts[1:]), strict=True))


def density_of(evolution: Evolution, case: Case) -> ArrivalDensity:
    """Return an evolution's densities, as far as they stand above the errors of a mesh."""
    unit = case.box.time_scale
    sampling = _sampling(case, evolution.earliest * unit)
    times = sampling.times / unit
    return density_from(
        sampling, evolution.absorption_rate(times) / unit, evolution.absorbed(times)
    )


def density_on_a_mesh(
    evolution: Evolution, system: Any, case: Case, places: Array | None
) -> ArrivalDensity:
    """Return a solve's densities, with that of x if arrivals were seen at sorted ``places``."""
    if places is None:
        return density_of(evolution, case)
    box, unit, sinks = case.box, case.box.time_scale, system.sinks
    times = _sampling(case, evolution.earliest * unit).times
    of_data = places[np.linspace(0, len(places) - 1, _PLACES).round().astype(int)]
    low, high = box.bounds[:, 0]
    x = np.union1d(np.linspace(low, high, _PLACES), of_data.clip(low, high))
    flux = evolution.outflow_rate(times / unit)[:, :-1] / unit
    along_x = sinks.arrival_along_x(flux, (x - box.middle[0]) / box.length_scale)
    return _with_places(density_of(evolution, case), case, times, x, along_x, sinks.totals(flux))


def density_on_a_grid(fields: GridFields, places: Array | None) -> ArrivalDensity:
    """Return the densities of a solve on an image's grid, with that of x if there are places."""
    case, unit = fields.scaled.case, fields.scaled.case.box.time_scale
    sampling, count = _sampling(case, fields.earliest * unit), len(case.sinks)
    times = sampling.times
    evolutions = [scheme.evolution for scheme in fields.draining]
    rates = np.mean([each.outflow_rate(times / unit) for each in evolutions], axis=0) / unit
    taken = np.mean([each.absorbed(times / unit) for each in evolutions], axis=0)
    density = density_from(sampling, rates[:, :count], taken, _LEAST_ON_A_GRID)
    if places is None:
        return density
    cells = fields.draining[0].network.wall_shape[0]
    # The outflow has the flux through each face, and Π is relative to an even spread.
    along_x = cells * rates[:, count:].reshape(len(times), cells, -1).sum(axis=2)
    # Each face has one value, from just inside one of its edges to just inside the other.
    parts = (np.arange(cells)[:, None] + [1e-9, 1 - 1e-9]).ravel() / cells
    x = case.box.bounds[0, 0] + case.box.sides[0] * parts
    return _with_places(density, case, times, x, along_x.repeat(2, axis=1), rates)


def _sampling(case: Case, first: float) -> SampleTimes:
    """Return times that move only with the spans, so that interpolation stays smooth."""
    assert not case.is_fed, "a fit refuses arrivals beside a reservoir"
    if case.changes_in_time:
        return _sampling_of_spans(case, first)
    low, high = (_TIMES_PER_DECADE * math.log10(time) for time in (first, case.times[-1]))
    steps = np.arange(math.floor(low), math.ceil(max(high, low + _TIMES_PER_DECADE)) + 2)
    return SampleTimes(10 ** (steps / _TIMES_PER_DECADE))


def _sampling_of_spans(case: Case, first: float) -> SampleTimes:
    """Return times that are dense just after each span's start, where the rates change fastest."""
    times, starts = [], list[float]()
    end = min(case.times[-1], case.timetable.closing_time)
    for span in case.timetable.spans(end):
        if (length := span.end - span.start) < 1e-7 * span.end:
            continue  # its times could not be told apart
        per_decade = _PER_DECADE_IN_A_SPAN if starts else _TIMES_PER_DECADE
        shares = geometric_times(min(first / length, 0.03), 1.0, per_decade)
        if span.is_driven:
            shares = shares[np.r_[np.diff(shares) < 1 / _EVEN_TIMES, False]]
            count = math.ceil(_EVEN_TIMES * (1 - shares[-1]))
            shares = np.r_[shares[:-1], np.linspace(shares[-1], 1, count + 1)]
        times.append(span.start + (1 - 1e-7) * length * shares)
        starts.append(span.start)
    return SampleTimes(np.concatenate(times), tuple(starts))


def geometric_times(first: float, last: float, per_decade: int = _TIMES_PER_DECADE) -> Array:
    """Return times with an even ratio, from no later than ``first`` to exactly ``last``."""
    count = math.ceil(per_decade * math.log10(last / first))
    return last * 10 ** (np.arange(-count, 1) / per_decade)


def density_from(
    sampling: SampleTimes, rates: Array, taken: Array, least: float = LEAST_ON_A_MESH
) -> ArrivalDensity:
    """Return the densities of these rates and amounts [time][sink], where t·f is over ``least``."""
    curves = [_in_pieces(sampling, *own, least) for own in zip(rates.T, taken.T, strict=True)]
    survival, starts, pieces = 1 - taken.sum(axis=1), list[float](), []
    is_kept = np.minimum.accumulate(survival) > least / 10
    for start, own in sampling.spans():
        if (kept := is_kept[own]).sum() > 1:
            piece = LogCurve(sampling.times[own][kept] - start, np.log(survival[own][kept]))
            pieces.append(from_a_level(piece) if starts else piece)
            starts.append(start)
    return ArrivalDensity(curves, PiecewiseCurve.of(starts, pieces))


def _in_pieces(sampling: SampleTimes, rates: Array, taken: Array, least: float) -> LogCurve:
    """Return a sink's rate, with a piece for each span.

    A span whose rate is lost in the solve's error is a part of the tail before or after it. While
    the sink is closed, the rate is 0.
    """
    times, spans = sampling.times, sampling.spans()
    if len(spans) == 1:
        return _believed(times, rates, taken, least)
    peaks = [np.max((times[own] - start) * rates[own]) for start, own in spans]
    least, pieces, is_open = min(least, max(peaks) / 100), dict[float, LogCurve](), False
    for (start, own), peak in zip(spans, peaks, strict=True):
        was_open, is_open = is_open, bool(rates[own].any())
        if not was_open:
            opened = start, taken[own.start - 1] if own.start else 0.0
        if not is_open:
            pieces[start] = LogCurve(times[:0], times[:0])
        elif opened[0] not in pieces:
            if peak > least:
                origin, before = opened
                piece = _believed(times[own] - origin, rates[own], taken[own] - before, least)
                pieces[origin] = from_a_level(piece) if origin else piece
        elif peak > least:
            since = taken[own] - taken[own.start - 1]
            pieces[start] = from_a_level(_believed(times[own] - start, rates[own], since, least))
        elif not _has_ended(pieces, start, least):
            floor = math.log(_OF_A_SLOW_MODE * least / times[-1])
            pieces[start] = LogCurve(times[own] - start, np.full(len(times[own]), floor))
    return PiecewiseCurve.of(list(pieces), list(pieces.values()))


def _has_ended(pieces: dict[float, LogCurve], time: float, least: float) -> bool:
    """Return whether the last piece has all but died out by a time, so that its tail may go on."""
    start, piece = next(reversed(pieces.items()))
    since = np.array([time - start])
    is_falling = piece.logs[-1] < piece.logs[-2] if len(piece.logs) > 1 else False
    return bool(is_falling and piece(since)[0] + np.log(since[0]) < math.log(100 * least))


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
    if case.changes_in_time:  # its pieces have times of their own
        kept = times * rates[:, bottom] > min(LEAST_ON_A_MESH, (times * rates[:, bottom]).max() / 9)
        kept &= rates[:, bottom] > 0
    if kept.sum() < 2:
        return replace(density, places=Places(times, x, 0 * along_x - np.log(length), length))
    relative = np.maximum(along_x[kept] / rates[kept, bottom, None], _LEAST_IN_A_PLACE)
    return replace(density, places=Places(times[kept], x, np.log(relative / length), length))
