"""A reset draws a new start from the source, by random numbers that are the particle's own."""

from functools import lru_cache
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.switching.chances import Proposer
from fpcloak.particles.switching.slicing import TimeSlice
from fpcloak.particles.tables.starts import Starts

# So many proposals are made at once, if few particles are left.
_PROPOSALS = 1024


def sampler_of(variant: Case) -> Any:
    """Return the sampler of a variant's source."""
    if variant.voxels:
        from fpcloak.particles.image.voxel_starts import VoxelStarts

        return VoxelStarts(variant.voxels, variant.particles.seed)
    return Starts(ScaledCase.of(variant))


class Resets:
    """The source of a case. Between moving bounds it is that of the box at the time."""

    def __init__(self, case: Case) -> None:
        self._case, self._sampler_of = case, lru_cache(maxsize=None)(sampler_of)
        self.starts = sampler_of(case.timetable.at(0.0, case.timetable.start_state))

    def __call__(self, piece: TimeSlice, state: int, trials: Proposer) -> tuple[Array, Counts]:
        """Return a point [L] and its zone for each particle of the trials."""
        if not self._case.timetable.has_moving_bounds:
            return _first_kept(self.starts, trials)
        variant = piece.frozen(state).scaled.case
        if fault := variant._replaced_source:
            raise InputError(f"source.reset needs the source to stay within box.bounds. {fault}")
        points, zones = _first_kept(self._sampler_of(variant), trials)
        points[:, :1] = self._case.box.to_scaled(variant.box.to_case(points[:, :1]))
        return points, zones


def _first_kept(sampler: Any, trials: Proposer) -> tuple[Array, Counts]:
    """Return the first of each particle's proposals that the sampler keeps."""
    points, zones = np.zeros((trials.count, 3)), np.zeros(trials.count, dtype=np.int64)
    waiting = np.arange(trials.count)
    while len(waiting):
        proposed, found, is_kept = sampler.proposals(trials, trials.count)
        is_kept = is_kept.reshape(-1, trials.each)
        is_done = is_kept.any(axis=1)
        chosen = (np.arange(len(waiting)) * trials.each + is_kept.argmax(axis=1))[is_done]
        points[waiting[is_done]], zones[waiting[is_done]] = proposed[chosen], found[chosen]
        waiting = waiting[~is_done]
        trials = trials.further(~is_done, max(_PROPOSALS // max(len(waiting), 1), 2))
    return points, zones
