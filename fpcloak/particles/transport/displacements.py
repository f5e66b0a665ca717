"""The velocity and diffusivity of a periodic medium follow from the displacements of long paths.

Once a path has forgotten its start, Cov X = 2D*t + C. So the moves d over intervals τ give

    D* = (⟨dₖ dₖ⟩ + 2 ⟨dₖ dₖ₊₁⟩) / 2τ,

from which the constant has dropped out. Short trial runs find a τ that is long enough. In a medium
that repeats in time it is a whole number of periods, so that each look finds the same C.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.model.case import Case
from fpcloak.model.lasting import Lasting, sampled_rates
from fpcloak.particles.scheme_choice import Scheme
from fpcloak.particles.transport.paths import Paths, require_few_enough
from fpcloak.runtime.progress import Progress, silent

# Of each path, after one in which it settles. There is a path for every so many of particles.count.
_INTERVALS, _ONE_IN = 10, 20
_RELAXATIONS, _MOST_STEPS_OF_AN_INTERVAL = 5.0, 2e5
# A correlation of places below the first gives the time of relaxation. The second is noise.
_DECORRELATED, _NOISE = 0.4, 0.12
# Motion back and forth must not swamp the moves, so their correlation stays below this.
_MOST_MOVE_CORRELATION = 0.15
_CELLS, _MOST_ZONES = {1: 16, 2: 6, 3: 3}, 8


def by_displacement(case: Case, scheme: Scheme, paths: Paths, progress: Progress) -> dict[str, Any]:
    """Measure the velocity and diffusivity, as fields of a ``ParticleTransport``. Collective."""
    own, *others = scheme.tables
    scheme = replace(scheme, tables=(own._replace(counts_laps=True), *others))
    shortest = _in_whole_periods(case, _RELAXATIONS * _relaxation_time(case, scheme, paths))
    interval, steps = _long_enough(scheme, paths, shortest)
    count = paths.choose_count(case, _ONE_IN, (_INTERVALS + 1) * steps * scheme.step_seconds)
    moves, warnings = _moves(scheme, paths, count, interval, progress)[0], []
    of_paths = {
        "velocity": moves.mean(axis=1) / interval / case.box.length_scale,
        "diffusivity": (_products(moves, 0) + 2 * _products(moves, 1)) / (2 * interval),
    }
    lagged_products = np.einsum("pii->p", _products(moves, 2))
    if abs(lagged_products.mean()) > 4 * lagged_products.std() / math.sqrt(count):
        warnings.append(
            "The paths remember their past for longer than the trial runs showed, so the "
            "particles' diffusivity may be off by more than its standard error."
        )
    found: dict[str, Any] = {"count": count, "warnings": tuple(warnings)}
    for name, values in of_paths.items():
        found[name] = values.mean(axis=0) * case.box.diffusivity
        found[f"{name}_stderr"] = values.std(axis=0, ddof=1) * case.box.diffusivity / count**0.5
    return found | {"duration": (_INTERVALS + 1) * interval * case.box.time_scale}


def _walk(
    scheme: Scheme, points: Array, zones: Counts, first: int, stop: NDArray[np.uint8]
) -> tuple[Array, int]:
    """Return the positions [path][time][axis] of paths from these points, and all their steps.

    The number of the state follows the last axis.
    """
    log = scheme.run_from(points, zones, first, stop)
    states = log.states if scheme.scaled.case.states else np.zeros(log.snapshots.shape[:2])
    return np.dstack([log.snapshots, states]).swapaxes(0, 1).astype(float), int(log.steps[0])


def _places(
    scheme: Scheme, paths: Paths, chosen: Counts, interval: float, progress: Progress
) -> tuple[Array, float]:
    """Return what ``_walk`` does at times an ``interval`` apart, and a path's steps in each."""
    walk = partial(_walk, scheme.until(np.full(_INTERVALS + 1, interval).cumsum()))
    places, steps = paths.run(walk, chosen, progress)
    return places, steps / (_INTERVALS + 1)


def _moves(
    scheme: Scheme, paths: Paths, count: int, interval: float, progress: Progress = silent
) -> tuple[Array, float]:
    """Return displacements [path][interval][axis], and a path's steps in each interval.

    Along an axis that is closed they come to nothing in the end, so they are set to 0.
    """
    chosen, is_free = paths.pores.chosen(count, paths.seed, by_volume=True), paths.pores.is_free
    places, steps = _places(scheme, paths, chosen, interval, progress)
    return np.diff(places[..., : len(is_free)], axis=1) * is_free, steps


def _products(moves: Array, lag: int) -> Array:
    """Return each path's mean of dₖ dₖ₊ₗ, centred and made symmetric, as [path][i][j]."""
    moves = moves - moves.mean(axis=(0, 1))
    products = np.einsum("pki,pkj->pij", moves[:, : _INTERVALS - lag], moves[:, lag:])
    return (products + products.swapaxes(1, 2)) / (2 * (_INTERVALS - lag))


def _doubling(interval: float) -> Iterator[float]:
    while True:
        yield interval
        interval *= 2


def _in_whole_periods(case: Case, interval: float) -> float:
    """Return an interval [L²/D0], rounded up to whole periods if the medium repeats in time."""
    if not Lasting(case).repeats:
        return interval
    period = (case.period or 0.0) / case.box.time_scale
    return period * math.ceil(interval / period * (1 - 1e-9))


def _switching_time(case: Case) -> float:
    """Estimate from the rates how long [L²/D0] a particle takes to forget its state.

    A short trial would not see a switch that is rare.
    """
    if not case.states or (lasts := Lasting(case).states).sum() == 1:
        return 0.0
    local = sampled_rates(case).mean(axis=0)[:, lasts][:, :, lasts]
    mean = local.mean(axis=0)
    # The first eigenvalue is 0. So is another if the points missed a rate: then trials must do.
    decays = np.sort(np.linalg.eigvals(np.diag(mean.sum(axis=1)) - mean).real)
    slowest = 1 / decays[decays > 1e-12 * decays[-1]].min(initial=np.inf)
    # An immobile particle waits for the rate at its own place. Long stays count by their length.
    for state in np.flatnonzero(np.array(case.timetable.immobile)[lasts]):
        entering, leaving = local[:, :, state].sum(axis=1), local[:, state].sum(axis=1)
        if np.ptp(leaving) > 0 and (ends := (entering > 0) & (leaving > 0)).any():
            stays = 1 / leaving[ends]
            slowest = max(slowest, np.average(stays, weights=entering[ends] * stays))
    return float(slowest) / case.box.time_scale


def _relaxation_time(case: Case, scheme: Scheme, paths: Paths) -> float:
    """Estimate by trial runs the relaxation time of the slowest pattern of positions and states."""
    chosen, switching = paths.pores.chosen(1536, paths.seed, by_volume=True), _switching_time(case)
    shortest = scheme.scaled.diffusion_time / 1024
    first = _in_whole_periods(case, max(shortest, switching))
    # A few paths show in good time if even the first trial is out of reach.
    for interval in takewhile(lambda each: 2 * each < first, _doubling(64 * shortest)):
        steps = _places(scheme, paths, chosen[:8], interval, silent)[1]
        purpose = "to forget its state" if first < 2 * switching else "for one dynamics.period"
        require_few_enough(2 * steps, _MOST_STEPS_OF_AN_INTERVAL, purpose)
    for interval in _doubling(first):
        places, steps = _places(scheme, paths, chosen, interval, silent)
        if (correlation := _slowest_correlation(scheme, paths, chosen, places)) < _DECORRELATED:
            break
        most = _MOST_STEPS_OF_AN_INTERVAL
        require_few_enough(_RELAXATIONS * steps, most, "to forget its place in the cell")
    return max(interval / -math.log(max(correlation, _NOISE)), switching)


def _slowest_correlation(scheme: Scheme, paths: Paths, chosen: Counts, places: Array) -> float:
    """Return the largest canonical correlation of cell, zone and state from time to time."""
    places, state = places[..., :-1], places[..., -1].reshape(-1, 1)
    medium, dimension = scheme.scaled.case.zoned, len(paths.pores.is_free)
    points, cells = medium.zoning.wrapped(places.reshape(-1, places.shape[2])), _CELLS[dimension]
    along = np.clip((points / medium.half_sides + 1) / 2 * cells, 0, cells - 1).astype(np.int64)
    cell = along[:, :dimension] @ cells ** np.arange(dimension)
    zone = medium.zone_at(points)
    commonest = np.argsort(-np.bincount(zone))[:_MOST_ZONES]
    features = np.c_[cell[:, None] == np.arange(cells**dimension), zone[:, None] == commonest]
    features = np.c_[features, state == np.arange(1, len(scheme.scaled.case.states))]
    # Too few visits would show a correlation by chance.
    features = features[:, features.mean(axis=0) > 0.002].reshape(*places.shape[:2], -1) * 1.0
    for part in np.unique(parts := paths.pores.parts[chosen]):  # no path leaves its own
        features[parts == part] -= features[parts == part].mean(axis=(0, 1))
    flat = features.reshape(len(points), -1)
    sizes, axes = np.linalg.eigh(flat.T @ flat / len(flat))
    whitened = features @ (axes[:, sizes > 1e-3] / np.sqrt(sizes[sizes > 1e-3]))
    lagged = np.tensordot(whitened[:, :-1], whitened[:, 1:], ([0, 1], [0, 1]))
    return float(
        np.linalg.svd(lagged / (len(places) * _INTERVALS), compute_uv=False).max(initial=0)
    )


def _long_enough(scheme: Scheme, paths: Paths, shortest: float) -> tuple[float, float]:
    """Double the interval from ``shortest`` until successive moves hardly correlate.

    It returns that interval, and a path's steps in it.
    """
    for interval in _doubling(shortest):
        moves, steps = _moves(scheme, paths, 512, interval)
        own, next_one = (np.einsum("pii->i", _products(moves, lag)) for lag in (0, 1))
        if (np.abs(next_one) <= _MOST_MOVE_CORRELATION * own).all():
            break
        require_few_enough(2 * steps, _MOST_STEPS_OF_AN_INTERVAL, "to get on by one cell")
    return interval, steps
