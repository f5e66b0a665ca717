"""What reservoirs and probes add to the comparison: sums over particles, which are not counts."""

from collections.abc import Iterator

import numpy as np

from fpcloak.arrays import Array
from fpcloak.comparison.pair import Pair, sink_in_words
from fpcloak.comparison.statistics import Summed, by_row
from fpcloak.model.answers.occupancy import Occupancy
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.answers.supplied import ALL_SINKS, IN_SKIN

AMOUNTS, NET_CURVES = "the net amounts", "the amounts against time"
STEADY, SIGNALS = "the steady fluxes and time lags", "the signals of the probes"

# A bias b in the amounts moves the line that they tend to by at most this many b.
_BIASES_OF_A_LINE = 3


def net_amounts(pair: Pair) -> Iterator[Summed]:
    """Yield the comparison of each sink's net amount, of their sum, and of the cloak's amounts."""
    fem, found, times = pair.fem, pair.particles, np.array(pair.case.times)
    assert found.curves and found.grain is not None
    further = found.grain if found.signal_grain is None else found.signal_grain
    rows = {
        f"the net amount taken by {sink_in_words(sink)}": (
            *(solution.absorbed_by_wall[sink] for solution in (fem, found)),
            found.absorbed_stderr[sink],
            found.grain,
        )
        for sink in fem.absorbed_by_wall
    }
    of_sum = found.curve_stderr[ALL_SINKS][np.isin(found.curves.times, times)]
    rows["the net amount taken by all sinks"] = fem.absorbed, found.absorbed, of_sum, found.grain
    # No particle adds more than the grain, which bounds the variance.
    for name, solved, sampled, grain in (
        ("trapped", fem.trapped, found.trapped, found.grain),
        ("in the core", fem.in_core, found.in_core, np.maximum(found.grain, further)),
    ):
        rows[f"the amount {name}"] = solved, sampled, np.sqrt(grain * sampled), grain
    solved, sampled, stderr, grain = np.swapaxes(list(rows.values()), 0, 1)
    allowance = np.full(solved.shape, pair.allowance)
    yield Summed(AMOUNTS, by_row(list(rows)), times, solved, sampled, allowance, stderr, grain)


def _shared_times(solved: ArrivalCurves, found: ArrivalCurves) -> np.ndarray:
    """Return which of the particles' times the elements' curves cover."""
    last = np.inf if solved.settled else solved.times[-1] * (1 + 1e-12)
    return (found.times >= solved.times[0] * (1 - 1e-9)) & (found.times <= last)


def _grain_at(pair: Pair, times: Array, grains: Array) -> Array:
    """Return a bound on the grain at any times. That of a supplied particle grows from 0.

    In a case that changes in time it may add all of it at once, so the next output time's holds.
    """
    if pair.case.changes_in_time:
        return grains[np.searchsorted(pair.case.times, times).clip(max=len(grains) - 1)]
    return np.interp(times, [0, *pair.case.times], [grains[0] * (pair.start > 0), *grains])


def net_curves(pair: Pair) -> Iterator[Summed]:
    """Yield the comparisons of each sink's net amount and of its rate against time."""
    solved, found, grains = pair.fem.curves, pair.particles.curves, pair.particles.grain
    if solved is None or found is None or found.rate_stderr is None or grains is None:
        return
    shared, sinks = _shared_times(solved, found), list(solved.absorbed)
    times = found.times[shared]

    def rows(series: dict[str, Array]) -> Array:
        return np.array([series[sink][shared] for sink in sinks])

    expected = np.array([solved.at(times, sink, derivative=False) for sink in sinks])
    grain, stderr = _grain_at(pair, times, grains), rows(pair.particles.curve_stderr)
    names = by_row([f"the net amount taken by {sink_in_words(sink)}" for sink in sinks])
    allowance = np.full(expected.shape, pair.allowance)
    yield Summed(NET_CURVES, names, times, expected, rows(found.absorbed), allowance, stderr, grain)

    names = by_row([f"the net rate at {sink_in_words(sink)}" for sink in sinks])
    intervals = np.diff(times)
    # A supplied particle adds its grain over the whole time, and one of the source all at once.
    spread_over = intervals if pair.case.changes_in_time else times[1:]
    grain = np.maximum(grain[1:] / spread_over, pair.start / pair.particles.count / intervals)
    rates, stderr = rows(found.rate)[:, 1:], rows(found.rate_stderr)[:, 1:]
    expected, allowance = np.diff(expected) / intervals, 2 * allowance[:, 1:] / intervals
    yield Summed(NET_CURVES, names, times[1:], expected, rates, allowance, stderr, grain)


def steady_state(pair: Pair) -> Iterator[Summed]:
    """Yield the comparisons of each sink's steady flux, time lag and permeability, where known."""
    end, grains = pair.case.times[-1], pair.particles.grain
    for sink, found in pair.particles.permeation.items():
        solved = pair.fem.permeation.get(sink)
        if grains is None or not solved or solved.steady_flux is None or found.steady_flux is None:
            continue
        flux = max(abs(solved.steady_flux), abs(found.steady_flux), 1e-300)
        bias, grain = _BIASES_OF_A_LINE * pair.bias, grains[-1]
        # How far each value moves, if the amount at the last time is off by 1.
        levers = {"steady_flux": 1 / end, "time_lag": 1 / flux}
        levers["permeability"] = max(solved.permeability or 0, found.permeability or 0) / flux / end
        for name, lever in levers.items():
            values = getattr(solved, name), getattr(found, name)
            if None not in values:
                allowance = 2 * (getattr(solved, f"{name}_error") or 0) + bias * lever
                columns = [*values, allowance, getattr(found, f"{name}_stderr"), grain * lever]
                words = by_row([f"the {name.replace('_', ' ')} of {sink_in_words(sink)}"])
                entries = np.reshape(columns, (-1, 1, 1))
                yield Summed(
                    STEADY, words, np.array([end]), *entries, is_amount=name == "steady_flux"
                )


def signals(pair: Pair) -> Iterator[Summed]:
    """Yield the comparisons of each probe's signal, at the output times and between them."""
    fem, found, outputs = pair.fem, pair.particles, np.array(pair.case.times)
    probes = [name for name in found.signals if name in fem.signals]
    if not probes or found.signal_grain is None:
        return
    names = by_row([f"the signal of '{name}'" for name in probes])
    largest = np.array([[found.largest_weights[name]] for name in probes])
    errors = np.array([[fem.signal_error.get(name, 0.0)] for name in probes])

    def summed(times: Array, *series: dict[str, Array]) -> Summed:
        assert found.signal_grain is not None
        solved, sampled, stderr = (np.array([each[name] for name in probes]) for each in series)
        # Steps are sized for the first output time, and their bias goes as one over the time.
        early = outputs[0] / np.where(times > 0, np.minimum(times, outputs[0]), outputs[0])
        allowance = 2 * errors + pair.bias * largest * early
        # A weight may change its sign, so one particle moves a mean by twice its largest size.
        grain = 2 * largest * _grain_at(pair, times, found.signal_grain)
        return Summed(SIGNALS, names, times, solved, sampled, allowance, stderr, grain, largest)

    yield summed(outputs, fem.signals, found.signals, found.signal_stderr)
    solved, sampled = fem.signal_curves, found.signal_curves
    if solved is None or sampled is None:
        return
    shared = _shared_times(solved, sampled)
    times = sampled.times[shared]
    expected = {name: solved.at(times, name, derivative=False) for name in probes}
    series = (sampled.absorbed, found.signal_curve_stderr)
    yield summed(times, expected, *({n: each[n][shared] for n in probes} for each in series))
    if solved.start and sampled.start:
        starts = [
            {n: np.array([each[n]]) for n in probes} for each in (solved.start, sampled.start)
        ]
        # This is the most that any weights of that mean may scatter.
        squares = (largest * pair.start) ** 2 - np.array(list(starts[1].values())) ** 2
        spread = np.sqrt(np.maximum(squares, 0) * found.signal_grain[0] / (pair.start or 1))
        yield summed(np.zeros(1), *starts, dict(zip(probes, spread, strict=True)))


def supplied_masses(
    pair: Pair, cells: Occupancy, row: int, state: str | None = None
) -> tuple[Array, Array, float]:
    """Return the particles' mass in each cell at one compared time, its variance, and the grain."""
    found, stage = pair.particles, cells.stages[row]
    assert found.supplied and found.signal_grain is not None
    count, points = cells.masses.shape[1], found.supplied
    is_shown = points.present(stage)
    if state is not None:
        is_shown &= points.state == pair.state_number(state)
    shown = np.flatnonzero(is_shown)
    point, cell = cells.members(row, pair.places(stage, points.position[shown]))
    particle, amounts = points.particle[shown][point], points.amount[shown][point]
    masses, is_noisy = np.bincount(cell, amounts, count), particle != IN_SKIN
    pairs, entry = np.unique((particle * count + cell)[is_noisy], return_inverse=True)
    each = np.bincount(entry, amounts[is_noisy], len(pairs))
    variances = np.bincount(pairs % count, each**2, count).astype(float)
    grain = max(found.signal_grain[stage], np.abs(each).max(initial=0))
    if found.tracks and (kept := len(found.tracks.fate)):
        counts = cells.counts(row, pair.kept_places(stage, state))
        masses += pair.start / kept * counts
        variances += (pair.start / kept) ** 2 * counts
        grain = max(grain, pair.start / kept)
    return masses, variances, grain
