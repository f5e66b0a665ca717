"""Π and the passage times, from the counts of absorbed particles."""

import math
from collections.abc import Sequence

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.comparison.superposition import with_net_amounts, with_sightings
from fpcloak.model.answers.passage import ArrivalCurves, Passage
from fpcloak.model.answers.solutions import Ensemble, ParticleSolution, TimeCounts


def particle_solution(ensemble: Ensemble, times: Sequence[float]) -> ParticleSolution:
    """Return the particles' answer, in units of the case's ``amount_unit``."""
    solution = _of_the_source(ensemble, times)
    if ensemble.net:
        solution = with_net_amounts(solution, ensemble.net, times)
    return with_sightings(solution, ensemble.sightings, times) if ensemble.sightings else solution


def _of_the_source(ensemble: Ensemble, times: Sequence[float]) -> ParticleSolution:
    count, timed, unfinished = ensemble.count, ensemble.by_time, ensemble.unfinished
    passage = {
        sink: _passage(timed, row, count, unfinished)
        for row, sink in enumerate(ensemble.by_wall)
        if timed
    }
    return ParticleSolution(
        arrival_map=ensemble.bottom * (ensemble.bottom[0].size / count),
        absorbed_by_wall={wall: counts / count for wall, counts in ensemble.by_wall.items()},
        passage=passage,
        curves=_curves(ensemble, timed, np.array(times), not unfinished) if timed else None,
        in_state={name: counts / count for name, counts in ensemble.in_state.items()},
        trapped=ensemble.trapped / count,
        in_core=ensemble.in_core / count,
        entered_core=ensemble.entered_core / count,
        sealed=None if ensemble.sealed is None else ensemble.sealed / count,
        revision=ensemble.revision,
        count=count,
        steps=ensemble.steps,
        unstable_steps=ensemble.unstable_steps,
        threads=ensemble.threads,
        seconds=ensemble.seconds,
        warnings=ensemble.warnings,
        tracks=ensemble.tracks,
        visits=ensemble.visits,
    )


def _passage(timed: TimeCounts, row: int, count: int, unfinished: float) -> Passage:
    arrived = int(timed.counts[row].sum())
    share = arrived / count
    share_stderr = math.sqrt(share * (1 - share) / count)
    if arrived < 2:
        return Passage(share, None, None, share_stderr, unfinished=unfinished)
    weights = timed.counts[row] / arrived
    mean = float(weights @ timed.means[row])
    between, within = (timed.means[row] - mean) ** 2, timed.variances[row]
    variance = float(weights @ (between + within))
    fourth = between**2 + 6 * between * within + 3 * within**2  # as if normal within a bin
    spread_of_squares = max(float(weights @ fourth) - variance**2, 0.0)
    of_mean, of_variance = (math.sqrt(v / (arrived - 1)) for v in (variance, spread_of_squares))
    return Passage(share, mean, variance, share_stderr, of_mean, of_variance, unfinished)


def _curves(ensemble: Ensemble, timed: TimeCounts, times: Array, settled: bool) -> ArrivalCurves:
    """Return each sink's cumulative fraction and rate, from the particles' counts.

    They are given at the bins' edges and at the output times, which replace the edges next to them.
    """
    edges = timed.edges[timed.first_shown :]
    apart = np.abs(np.log(edges[:, None] / times)).min(axis=1) > 0.4 * math.log(edges[1] / edges[0])
    order = np.argsort(np.r_[edges[apart], times])
    nodes, count = np.r_[edges[apart], times][order], ensemble.count
    cumulative: dict[str, Counts] = {
        sink: np.r_[timed.counts[row].cumsum()[timed.first_shown - 1 :][apart], at_times][order]
        for row, (sink, at_times) in enumerate(ensemble.by_wall.items())
    }
    hits = {sink: np.diff(counts, prepend=0) for sink, counts in cumulative.items()}
    exposure = count * np.diff(nodes, prepend=0)
    return ArrivalCurves(
        nodes,
        {sink: counts / count for sink, counts in cumulative.items()},
        {sink: counts / exposure for sink, counts in hits.items()},
        settled,
        {sink: np.sqrt(np.maximum(counts, 1)) / exposure for sink, counts in hits.items()},
    )
