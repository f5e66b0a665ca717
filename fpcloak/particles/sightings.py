"""Further particles are looked at on a grid of times, which gives the signals of the probes.

A signal of the source is the mean weight at those looks. That of a reservoir is its rate times the
integral of the mean weight over the particles' age, and so is the density that it has supplied.
Where the case changes in time, a reservoir's particles start at all times, and are looked at as
those of the source are. The mass that a reservoir has put in each state counts as one more signal.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.passage import ArrivalCurves
from fpcloak.model.answers.solutions import Tracks
from fpcloak.model.answers.supplied import IN_SKIN, Sightings, Supplied
from fpcloak.model.case import Case
from fpcloak.model.general.parts import is_only_a_probe
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.box_table import Log
from fpcloak.particles.feeding import run_supply
from fpcloak.particles.look_times import changing_times
from fpcloak.particles.net_amounts import resolved_times
from fpcloak.particles.scheme_choice import Scheme
from fpcloak.particles.supply import FURTHER, Supply, resampled
from fpcloak.particles.timed_amounts import run_timed
from fpcloak.particles.timed_supply import curve_times


@dataclass(frozen=True)
class _Effort:
    """How much work the signals get."""

    one_in: int  # further particles, of the count
    looks_per_decade: int
    most_weights: float  # values of a weight, for the curves and again for the output times


# A region may have been named for other reasons, and then its signal must cost little.
_FOR_PROBES, _FOR_NAMES = _Effort(4, 20, 2e7), _Effort(64, 8, 4e5)
_FEWEST, _MOST, _MOST_SUPPLIED = 256, 2**18, 2**21
_MOST_LOOKS, _FED_LOOKS_PER_DECADE = 160, 10
# A supply's particles look at one of so many places in each interval of age.
_SHIFTS = 8
_EARLY_AGES = 1.5 ** np.arange(-8, 0)
_SNAPSHOTS_OF_A_JOB, _MOST_POINTS = 2**19, 400_000
# The skins have about so many points at all output times together, where they change in time.
_POINTS_IN_SKINS, _FEWEST_IN_A_SKIN = 2**17, 1024
_FIRST_OF_THE_SOURCE = 2**41
# The time of the look at a start that the kernel draws itself, over that of the next look.
_AT_ONCE = 1e-6


@dataclass(frozen=True, eq=False)
class Seen:
    """The sums over one job's particles, which are the source's or those of one supply."""

    supply: int | None
    count: int
    sums: Array  # [power 1, 2][probe, then a supply's states][t = 0, and each time]
    in_core: Array | float = 0.0  # [time]
    points: Supplied | None = None  # with places [L], and durations for amounts


type Job = Callable[[NDArray[np.uint8]], Seen]


def _effort(case: Case) -> _Effort:
    has_probe = case.probes or any(is_only_a_probe(each, case.source) for each in case.regions)
    return _FOR_PROBES if has_probe or case.is_fed or not case.sinks else _FOR_NAMES


def _look_times(scheme: Scheme) -> Array:
    """Return the times [L²/D0] of the signals' curves, among which are the output times."""
    case, times = scheme.scaled.case, scheme.scaled.times
    if case.is_fed and case.changes_in_time:
        return curve_times(case)
    first = min(times[0], 0.01) / 100
    per_decade = _FED_LOOKS_PER_DECADE if case.is_fed else _effort(case).looks_per_decade
    count = min(math.ceil(per_decade * math.log10(times[-1] / first)), _MOST_LOOKS)
    usual = resolved_times(scheme, np.geomspace(first, times[-1], count + 1))
    if not case.changes_in_time:
        return usual
    # The steps are made short enough for the earliest looks, which those after a change are not.
    later = changing_times(case, usual)
    return np.r_[usual[usual < 0.98 * later[0]], later]


def sighting_jobs(case: Case, scheme: Scheme) -> list[Job]:
    """Return the jobs that each run a batch of further particles. Most cases need none."""
    if not (case.probe_names or case.is_fed):
        return []
    times, effort, count = _look_times(scheme), _effort(case), case.particles.count
    size, jobs = max(_SNAPSHOTS_OF_A_JOB // len(times), 64), list[Job]()
    if scheme.scaled.probes and case.start_amount:
        affordable = effort.most_weights / (len(times) * len(case.probe_names))
        further = min(max(int(min(count // effort.one_in, affordable, _MOST)), _FEWEST), count)
        jobs += [partial(_see_source, scheme, times, part) for part in _parts(further, size)]
    total = min(max(count * sum(scheme.multiples) / effort.one_in, _FEWEST), _MOST_SUPPLIED)
    for index, multiple in enumerate(scheme.multiples):
        share = multiple / sum(scheme.multiples)
        if case.changes_in_time:
            for part in _parts(math.ceil(total * share), size):
                most = math.ceil(_MOST_POINTS * len(part) / total / len(case.times))
                most *= case.particles.keep > 0
                jobs.append(partial(_see_timed, scheme, times, index, part, most))
            continue
        each = math.ceil(total * share / _SHIFTS)
        for shift, part in ((k, part) for k in range(_SHIFTS) for part in _parts(each, size)):
            numbers = range(shift * each + part.start, shift * each + part.stop)
            most = math.ceil(_MOST_POINTS * len(part) / total / len(case.times))
            most *= case.particles.keep > 0
            jobs.append(partial(_see_supply, scheme, times, index, shift, numbers, most))
    return jobs


def _parts(count: int, size: int) -> Iterator[range]:
    return (range(first, min(first + size, count)) for first in range(0, count, size))


def _weights(scaled: ScaledCase, snapshots: np.ndarray) -> Iterator[Array]:
    """Yield each probe's weights [look][particle], which are 0 where a particle has ended."""
    is_present = ~np.isnan(snapshots[..., 0])
    points = snapshots[is_present][:, : scaled.dimension].astype(float)
    if scaled.case.is_static or not scaled.case.timetable.has_moving_bounds:
        points = np.clip(points, -scaled.half_sides, scaled.half_sides)
    for probe in scaled.probes.values():
        weights = np.zeros(is_present.shape)
        weights[is_present] = probe.weight(points) if len(points) else 0.0
        yield weights


def _weights_and_states(scaled: ScaledCase, log: Log) -> Iterator[Array]:
    """Yield each probe's weights [look][particle], and then 1 where a particle is in each state."""
    yield from _weights(scaled, log.snapshots)
    yield from (1.0 * (log.states == state) for state in range(len(scaled.case.state_names)))


def _in_skin(scaled: ScaledCase, supply: Supply) -> Array:
    """Return what a skin adds to each probe's signal, and then to the mass in each state."""
    of_probes = [(w @ supply.skin_amounts)[0] for w in _weights(scaled, supply.skin_points[None])]
    is_own = np.arange(len(scaled.case.state_names)) == supply.state
    return np.r_[of_probes, is_own * supply.skin_amounts.sum()]


def _powers(values: Iterator[Array], looks: int) -> Array:
    """Return the sums [power 1, 2][probe][look] of each probe's values [look][particle]."""
    sums = [(each.sum(axis=1), np.einsum("lp,lp->l", each, each)) for each in values]
    return np.reshape(sums, (-1, 2, looks)).swapaxes(0, 1)


def _see_source(scheme: Scheme, times: Array, numbers: range, stop: NDArray[np.uint8]) -> Seen:
    first, count = _FIRST_OF_THE_SOURCE + numbers.start, len(numbers)
    looks = times if scheme.starts else np.r_[_AT_ONCE * times[0], times]
    snapshots = scheme.resolving(looks).run(first, count, count, stop).snapshots
    if scheme.starts:
        starts = scheme.starts(first, count)[0][None, :, : snapshots.shape[2]]
        snapshots = np.vstack([starts, snapshots])
    return Seen(None, count, _powers(_weights(scheme.scaled, snapshots), len(snapshots)))


def _see_supply(
    scheme: Scheme,
    times: Array,
    index: int,
    shift: int,
    numbers: range,
    most_points: int,
    stop: NDArray[np.uint8],
) -> Seen:
    """Run further particles of a supply, and keep up to ``most_points`` for each output time."""
    ages = times - scheme.supplies[index].delay
    edges, early = np.r_[0, ages[0] * _EARLY_AGES, ages], len(_EARLY_AGES)
    durations, streams = np.diff(edges), range(FURTHER + numbers.start, FURTHER + numbers.stop)
    looks = edges[:-1] + durations * (shift + 0.5) / _SHIFTS
    log = run_supply(scheme.until(looks), index, streams, stop, with_snapshots=True)[0]
    weights = _weights_and_states(scheme.scaled, log)
    sums = _powers(((w * durations[:, None]).cumsum(axis=0)[early:] for w in weights), len(times))
    stages = np.searchsorted(scheme.scaled.times, np.pad(times, (early, 0)))
    particle, look = np.nonzero(~np.isnan(log.snapshots[..., 0].T))
    chosen, amounts = _thinned(stages[look], durations[look], most_points)
    particle, look = particle[chosen], look[chosen]
    points = _points(scheme, log, numbers, (look, particle), amounts, stages[look])
    in_core = (log.in_core * durations).cumsum()[early:]
    return Seen(index, len(numbers), np.pad(sums, ((0, 0), (0, 0), (1, 0))), in_core, points)


def _see_timed(
    scheme: Scheme,
    times: Array,
    index: int,
    numbers: range,
    most_points: int,
    stop: NDArray[np.uint8],
) -> Seen:
    """Run further particles of a timed supply, and keep up to ``most_points`` at each output."""
    scaled, streams = scheme.scaled, range(FURTHER + numbers.start, FURTHER + numbers.stop)
    log, starts = run_timed(scheme.until(times), index, streams, stop, with_snapshots=True)
    sums = _powers((w * starts.signs for w in _weights_and_states(scaled, log)), len(times))
    outputs = np.flatnonzero(np.isin(times, scaled.times))
    particle, stage = np.nonzero(~np.isnan(log.snapshots[outputs, :, 0].T))
    chosen, amounts = _thinned(stage, np.ones(len(stage)), most_points)
    particle, stage = particle[chosen], stage[chosen]
    amounts = amounts * starts.signs[particle]
    points = _points(scheme, log, numbers, (outputs[stage], particle), amounts, stage)
    in_core = np.zeros(len(times))
    if scaled.case.cloak.kind != "none":
        in_core = _is_in_core(scaled, log.snapshots) @ starts.signs
    points = replace(points, last_stage=stage)
    return Seen(index, len(numbers), np.pad(sums, ((0, 0), (0, 0), (1, 0))), in_core, points)


def _is_in_core(scaled: ScaledCase, snapshots: np.ndarray) -> Array:
    """Return 1 for each snapshot [look][particle] that lies in a cloak's core, and else 0."""
    is_present, medium = ~np.isnan(snapshots[..., 0]), scaled.case.general
    points, found = snapshots[is_present].astype(float), np.zeros(is_present.shape)
    if scaled.radial.core == "open":
        found[is_present] = (
            np.linalg.norm(points - scaled.centre, axis=1) < scaled.radial.core_radius
        )
    elif cores := [zone for zone, material in medium.materials.items() if material.in_core]:
        found[is_present] = np.isin(medium.zone_at(points), cores)
    return found


def _points(
    scheme: Scheme,
    log: Log,
    numbers: range,
    chosen: tuple[Counts, Counts],
    amounts: Array,
    stages: Counts,
) -> Supplied:
    """Return the ``chosen`` snapshots of a log, which are given by their look and particle."""
    states = log.states[chosen] if scheme.scaled.case.state_names else None
    return Supplied(
        numbers.start + chosen[1], log.snapshots[chosen].astype(float), amounts, stages, states
    )


def _thinned(stages: np.ndarray, durations: Array, most: int) -> tuple[np.ndarray, Array]:
    """Choose at most so many looks of each stage by their durations, and share those out."""
    chosen, amounts = [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for stage in np.unique(stages) if most else ():
        own = np.flatnonzero(stages == stage)
        ends = durations[own].cumsum()
        counts = np.diff(np.floor(ends * (most / ends[-1]) + 0.5), prepend=0)
        chosen.append(own[counts > 0])
        amounts.append(counts[counts > 0] * ends[-1] / most)
    return np.concatenate(chosen), np.concatenate(amounts)


def sightings_of(scheme: Scheme, seen: list[Seen], tracks: Tracks) -> Sightings | None:
    """Join what the jobs saw, in ``case.amount_unit``, or return None if none was due."""
    if not (seen or (scheme.scaled.case.is_fed and scheme.scaled.case.changes_in_time)):
        return None
    scaled, case, times = scheme.scaled, scheme.scaled.case, _look_times(scheme)
    is_output = np.isin(times, scaled.times)
    largest = {name: probe.largest for name, probe in scaled.probes.items()}
    probes, peaks = len(largest), np.r_[[*largest.values()], np.ones(len(case.state_names))]
    means, variances = np.zeros((2, probes + len(case.state_names), len(times) + 1))
    grain, in_core, clouds = np.zeros(len(case.times)), np.zeros(len(times)), list[Supplied]()
    for index in dict.fromkeys(each.supply for each in seen):
        own = [each for each in seen if each.supply == index]
        count, sums = sum(each.count for each in own), np.sum([each.sums for each in own], axis=0)
        counts = np.full(len(times) + 1, count)
        if index is None:
            amount = case.start_amount / case.amount_unit
            if kept := _of_tracks(scaled, tracks, count):
                at_outputs = np.r_[False, is_output]
                counts[at_outputs], sums[..., at_outputs] = kept.count, kept.sums
            grain = np.maximum(grain, amount / count)
        else:
            amount, parts = _stands_for(scheme, index, times)
            grain = np.maximum(grain, abs(amount) / count * parts[is_output])
            in_core += amount / count * sum(each.in_core for each in own)
            clouds += _clouds(scheme, index, own, amount / count)
        means[: sums.shape[1]] += amount * sums[0] / counts
        spread = np.maximum(sums[1] - sums[0] ** 2 / counts, 0) / np.maximum(counts - 1, 1)
        if index is not None and case.changes_in_time:  # so few are present that none may be seen
            spread = np.maximum(spread, np.outer(peaks, np.r_[0, parts]) ** 2 / count)
        variances[: sums.shape[1]] += amount**2 * spread / counts
    for supply, shares in _skins(scheme, times):
        means[:, 1:] += np.outer(_in_skin(scaled, supply), shares)
        clouds += _skin_clouds(case, supply, shares[is_output])
    in_state, in_state_variances = (
        dict(zip(case.state_names, each[probes:, 1:][:, is_output], strict=True))
        if case.is_fed
        else {}
        for each in (means, variances)
    )
    means, variances = means[:probes], variances[:probes]

    in_case = times * case.box.time_scale
    in_case[is_output] = case.times
    stderr = dict(zip(scaled.probes, np.sqrt(variances[:, 1:]), strict=True))
    curves = _curves(case, in_case, means, variances) if scaled.probes else None
    supplied = _joined(clouds) if clouds and case.particles.keep else None
    return Sightings(
        curves, stderr, largest, grain, supplied, in_core[is_output], in_state, in_state_variances
    )


def _stands_for(scheme: Scheme, index: int, times: Array) -> tuple[float, Array]:
    """Return the weight of all a supply's particles, and the most that it counts at each time."""
    if scheme.timed_supplies:
        timed = scheme.timed_supplies[index]
        return timed.amount, (times > timed.window[0]).astype(float)
    return scheme.supplies[index].sign * scheme.supplies[index].rate, times


def _joined(clouds: list[Supplied]) -> Supplied:
    columns: Any = ([getattr(cloud, each.name) for cloud in clouds] for each in fields(Supplied))
    joined: Any = (None if column[0] is None else np.concatenate(column) for column in columns)
    return Supplied(*joined)


def _skins(scheme: Scheme, times: Array) -> Iterator[tuple[Supply, Array]]:
    """Yield each supply that has a skin, with the share of that which there is at each time."""
    yield from ((supply, np.ones(len(times))) for supply in scheme.supplies)
    for history in (each.history for each in scheme.timed_supplies[:1]):
        yield from (
            pair for pair in zip(history.supplies, history.shares, strict=True) if pair[1].any()
        )


def _skin_clouds(case: Case, supply: Supply, shares: Array) -> Iterator[Supplied]:
    """Yield the points of a skin in the case's coordinates, given its share at the output times."""

    def cloud(points: Array, amounts: Array, stage: int) -> Supplied:
        zeros = np.zeros(len(amounts), dtype=np.int64)
        states = (zeros + supply.state).astype(np.int16) if case.state_names else None
        last = zeros + stage if case.changes_in_time else None
        return Supplied(
            zeros + IN_SKIN, case.box.to_case(points), amounts, zeros + stage, states, last
        )

    if not case.changes_in_time:
        yield cloud(supply.skin_points, supply.skin_amounts, 0)
        return
    # An odd count keeps out of step with the order of the skin's own points.
    count = max(_POINTS_IN_SKINS // 2 // len(shares), _FEWEST_IN_A_SKIN) | 1
    points = supply.skin_points[resampled(supply.skin_amounts, count)]
    for stage in np.flatnonzero(shares).tolist():
        amount = shares[stage] * supply.skin_amounts.sum() / count
        yield cloud(points, np.full(len(points), amount), stage)


def _of_tracks(scaled: ScaledCase, tracks: Tracks, further: int) -> Seen | None:
    """Return the sums at the output times over the kept particles, if those are more."""
    case, looks = scaled.case, len(scaled.times)
    count = min(len(tracks.fate), int(_effort(case).most_weights / (looks * len(scaled.probes))))
    if count <= further:
        return None
    parts = _parts(count, max(_SNAPSHOTS_OF_A_JOB // looks, 64))
    places = (
        case.box.to_scaled(tracks.snapshots[:, p.start : p.stop].astype(float)) for p in parts
    )
    return Seen(None, count, np.sum([_powers(_weights(scaled, p), looks) for p in places], axis=0))


def _clouds(scheme: Scheme, index: int, seen: list[Seen], weight: float) -> Iterator[Supplied]:
    """Yield the points of one supply's particles, in the case's coordinates."""
    for points in (each.points for each in seen if each.points):
        yield replace(
            points,
            particle=points.particle * len(scheme.multiples) + index,
            position=scheme.scaled.case.box.to_case(points.position),
            amount=weight * points.amount,
        )


def _curves(case: Case, times: Array, means: Array, variances: Array) -> ArrivalCurves:
    """Return the probes' curves, from their values [probe][t = 0, and each time]."""
    intervals = np.diff(times, prepend=0)
    rates, noise = np.diff(means) / intervals, np.sqrt(variances[:, 1:] + variances[:, :-1])
    values, rate, rate_stderr, start = (
        dict(zip(case.probe_names, rows, strict=True))
        for rows in (means[:, 1:], rates, noise / intervals, means[:, 0].tolist())
    )
    return ArrivalCurves(times, values, rate, False, rate_stderr, start=start)
