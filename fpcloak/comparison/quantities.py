"""Every quantity that both methods report, set side by side. A new output gets a function here."""

import math
from collections.abc import Iterator

import numpy as np

from fpcloak.arrays import Array
from fpcloak.comparison import densities, experiments, states
from fpcloak.comparison.censoring import passage_until, spread_until
from fpcloak.comparison.pair import BIASES_OF_AN_AVERAGE, Pair, sink_in_words
from fpcloak.comparison.statistics import Averaged, Comparison, Counted, Summed, by_row
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.answers.solutions import MassFractions

FRACTIONS, ARRIVAL = "the fractions", "Π"
CURVES, MOMENTS = "the arrival curves", "each sink's mean time and variance"
LEAK = "the leak into the core"

# Steps are sized for Π and not for a first touch. Its bias grows with the leak, to this many more.
_BIASES_OF_A_LEAK = 10
# Rates are also averaged over several intervals, since the allowance may hide any single one.
_RATE_STRIDES = (1, 8)


def comparisons(pair: Pair) -> list[Comparison]:
    sources = [_fractions, _shares, _arrival, _curves, _moments]
    sources += [densities.density, densities.residence]
    if pair.case.is_fed:
        sources = [experiments.net_amounts, _arrival, experiments.net_curves]
        sources += [experiments.steady_state, densities.supplied_density]
    sources += [states.amounts, _leak, experiments.signals]
    return [comparison for source in sources for comparison in source(pair) if comparison.fem.size]


def _fractions(pair: Pair) -> Iterator[Comparison]:
    def of(solution: MassFractions) -> dict[str, Array]:
        taken = solution.absorbed_by_wall
        series = {
            f"absorbed by {sink_in_words(name)}": taken[name] for name in pair.fem.absorbed_by_wall
        }
        series |= {"absorbed": solution.absorbed} if len(taken) > 1 else {}
        return series | {"trapped": solution.trapped, "in the core": solution.in_core}

    solved, found = of(pair.fem), of(pair.particles)
    names, times = [f"the fraction {name}" for name in solved], np.array(pair.case.times)
    values = (np.array(list(series.values())) for series in (solved, found))
    yield pair.counted(FRACTIONS, names, times, *values)


def _windows(bins: int) -> list[tuple[int, int]]:
    """Return the wall's quarters and halves, which show a shadow too faint for any one bin."""
    edges = np.unique(np.linspace(0, bins, 5).round().astype(int)).tolist()
    return [(a, b) for step in (1, 2) for a, b in zip(edges, edges[step:], strict=False)]


def _arrival(pair: Pair) -> Iterator[Comparison]:
    """Yield the comparisons of Π along x, and in 3D also along z and over the whole wall."""
    fem, particles, bins = pair.fem, pair.particles, pair.fem.arrival.shape[1]
    if "bottom" not in fem.absorbed_by_wall or bins == 1:
        return
    whole, wide = [(0, bins)], _windows(bins)
    single = [(k, k + 1) for k in range(bins)]
    both = list(dict.fromkeys(single + wide))
    maps = [s.arrival_map.reshape(len(s.arrival), bins, -1) for s in (fem, particles)]
    if fem.arrival_map.ndim == 2:
        yield _arrival_in_blocks(pair, maps, both, [(0, 1)], fem.error_estimate)
        return
    yield _arrival_in_blocks(pair, maps, both, whole, fem.error_estimate)
    if pair.case.is_fed:  # the particles have no standard errors along z
        return
    error = fem.arrival_map_error or fem.error_estimate
    for along_x, along_z in ((whole, both), (wide, wide), (single, single)):
        yield _arrival_in_blocks(pair, maps, along_x, along_z, error)


def _arrival_in_blocks(
    pair: Pair,
    maps: list[Array],
    along_x: list[tuple[int, int]],
    along_z: list[tuple[int, int]],
    error: float,
) -> Comparison:
    """Compare the means of maps [time][x][z] over each range of bins in x with each one in z."""

    def averaging(ranges: list[tuple[int, int]], bins: int) -> Array:
        low, high = np.array(ranges).T[..., None]
        return ((low <= np.arange(bins)) & (np.arange(bins) < high)) / (high - low)

    def name(row: int, _: int) -> str:
        x, z = divmod(row, len(along_z))
        ranges = zip("xz", (along_x[x], along_z[z]), bins, strict=True)
        spans = [
            f"{axis} bin {b}" if b - a == 1 else f"{axis} bins {a + 1} to {b}"
            for axis, (a, b), count in ranges
            if b - a < count
        ]
        return "Π in " + (" and ".join(spans) or "all bins")

    times, *bins = maps[0].shape
    over_x, over_z = averaging(along_x, bins[0]), averaging(along_z, bins[1])
    solved, found = ((over_x @ values @ over_z.T).reshape(times, -1).T for values in maps)
    area = np.outer(*((over > 0).mean(axis=1) for over in (over_x, over_z))).reshape(-1, 1)
    allowance = 2 * error + pair.bias * np.maximum(np.abs(solved), 1)
    count, moments = pair.particles.count, np.array(pair.case.times)
    if (grain := pair.particles.grain) is not None:
        stderr = np.sqrt(over_x**2 @ pair.particles.arrival_stderr.T**2)
        return Summed(
            ARRIVAL, name, moments, solved, found, allowance, stderr, grain / area, 1 / area
        )
    return Counted(ARRIVAL, name, moments, solved, found, allowance, count, area)


def _curves(pair: Pair) -> Iterator[Comparison]:
    """Yield the comparisons of each sink's cumulative fraction and of its rate against time."""
    solved, found = pair.fem.curves, pair.particles.curves
    if solved is None or found is None or not solved.absorbed:
        return
    last = math.inf if solved.settled else solved.times[-1]
    shared = (found.times >= solved.times[0] * (1 - 1e-9)) & (found.times <= last)
    sinks, times = list(solved.absorbed), found.times[shared]
    if len(times) < 2:
        return
    expected = np.array([solved.at(times, sink, derivative=False) for sink in sinks])
    names = [f"the fraction absorbed by {sink_in_words(sink)}" for sink in sinks]
    yield pair.counted(CURVES, names, times, expected, _rows(found, "absorbed", sinks)[:, shared])

    names = [f"the rate of arrival at {sink_in_words(sink)}" for sink in sinks]
    arrived = (_rows(found, "rate", sinks)[:, shared] * np.diff(times, prepend=times[0])).cumsum(1)
    for stride in _RATE_STRIDES:
        ends, intervals = times[::stride][1:], np.diff(times[::stride])
        rates = [np.diff(values[:, ::stride]) / intervals for values in (expected, arrived)]
        allowance = np.broadcast_to(2 * pair.allowance / intervals, rates[0].shape)
        count = pair.particles.count
        yield Counted(CURVES, by_row(names), ends, rates[0], rates[1], allowance, count, intervals)


def _rows(curves: ArrivalCurves, series: str, sinks: list[str]) -> Array:
    return np.array([getattr(curves, series)[sink] for sink in sinks])


def _shares(pair: Pair) -> Iterator[Comparison]:
    fem, particles, end = pair.fem, pair.particles, np.array(pair.case.times[-1:])
    sinks = [sink for sink in particles.passage if sink in fem.passage]
    shares = np.array([[fem.absorbed_by_wall[s][-1], particles.passage[s].share] for s in sinks])
    names = [f"the share of {sink_in_words(sink)}" for sink in sinks]
    yield pair.counted(FRACTIONS, names, end, *shares.reshape(-1, 2).T[..., None])

    # What a singular ring traps reaches no sink either, but is not known from the start.
    # Nor is it known which particles will bind for good, or be shut in by a later stage.
    if not pair.case.is_static or pair.case.radial.core == "trap":
        return
    if sinks and particles.sealed is not None and fem.ever_absorbed is not None:
        sealed = np.array([[[1 - fem.ever_absorbed]], [[particles.sealed]]])
        yield pair.counted(FRACTIONS, ["the share that can reach no sink"], end, *sealed)


def _moments(pair: Pair) -> Iterator[Comparison]:
    """Yield the comparison of the means and variances of the arrivals by the last output time."""
    end = np.array(pair.case.times[-1:])
    sinks = [sink for sink in pair.particles.passage if sink in pair.fem.passage]
    rows = dict(row for sink in sinks for row in _moments_of(pair, sink, end[0]))
    columns = np.reshape(list(rows.values()), (-1, 5)).T[..., None]
    yield Averaged(MOMENTS, by_row(list(rows)), end, *columns, is_amount=False)


def _moments_of(pair: Pair, sink: str, end: float) -> Iterator[tuple[str, list[float]]]:
    """Yield each moment's name with its two values, allowance, standard error and sample size.

    Arrival times are skewed. The spread that the elements predict guards against a sample that
    lacks the late ones, and the sample's own against one that has too many.
    """
    solved, found = passage_until(pair.fem, sink, end), pair.particles.passage[sink]
    if not (solved and solved.share and solved.mean_time and solved.variance and found.share):
        return
    arrivals = round(found.share * pair.particles.count)
    deviation = math.sqrt(solved.variance)
    of_squares = spread_until(pair.fem, sink, end, solved, 1e-3 / pair.particles.count)
    moments = {
        "mean time": (solved.mean_time, found.mean_time, deviation, found.mean_time_stderr),
        "variance of the time": (
            solved.variance,
            found.variance,
            of_squares,
            found.variance_stderr,
        ),
    }
    for name, (expected, observed, spread, stderr) in moments.items():
        if observed is not None:
            allowance = BIASES_OF_AN_AVERAGE * pair.allowance / solved.share * spread
            stderr = max(spread / math.sqrt(arrivals), stderr or 0)
            yield (
                f"the {name} to {sink_in_words(sink)}",
                [expected, observed, allowance, stderr, arrivals],
            )


def _leak(pair: Pair) -> Iterator[Comparison]:
    solved, error = pair.fem.entered_core, pair.fem.entered_core_error
    if solved is None or error is None:
        return
    bias = pair.bias * (1 + _BIASES_OF_A_LEAK * np.sqrt(np.maximum(solved, 0)))
    found, allowance = pair.particles.entered_core[None], (2 * error + bias)[None]
    name, times = by_row(["the fraction ever in the core"]), np.array(pair.case.times)
    if (grain := pair.particles.grain) is None:
        yield Counted(LEAK, name, times, solved[None], found, allowance, pair.particles.count)
    else:
        yield Summed(
            LEAK, name, times, solved[None], found, allowance, np.sqrt(grain * found), grain
        )
