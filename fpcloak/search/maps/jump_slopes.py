"""Give jumps their part in a fit with free maps, with whole particles in each fold.

Each jump's own slopes are dear, and serve only as weights. So they are kept for a while, and the
gradient of their sum comes from the adjoint at every point.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.runtime.mpi import on_root
from fpcloak.search.block_sums import SHORTEST_BLOCK, block_sums
from fpcloak.search.jump_likelihood import JumpLikelihood
from fpcloak.search.jumps import JumpSet
from fpcloak.search.maps.differences import by_differences
from fpcloak.search.maps.free_map import FreeMap
from fpcloak.search.maps.model import MapModel
from fpcloak.search.maps.parabola import FOLDS, ParabolaPart, part_of
from fpcloak.search.ranks import parallel_map

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from fpcloak.fem.propagator.law import JumpLaw

# A longer track than this part of all jumps is held out in blocks.
_LONGEST_BLOCK = 1 / (8 * FOLDS)
# Jumps are short if they spread over less than this part of the area that they visit.
_SHORT = 0.1
# The change of ln D over which the curvature of ln L is measured, and the least that it counts for.
_CHANGE_OF_LEVEL, _LEAST_CURVATURE = -0.05, 0.02


@dataclass(frozen=True, eq=False)
class JumpSlopes:
    """These are the derivatives ``columns`` [jump][map coordinate] of some jumps at a ``point``.

    The curvature of ln L is a ``share`` of what their squares suggest. That is below 1 if the jumps
    have longer tails than the model's.
    """

    point: Array
    columns: Array
    share: float

    @classmethod
    def at(cls, model: MapModel, part: JumpLikelihood, point: Array, comm: "Intracomm") -> Self:
        """Return the slopes at a point. Collective."""
        if part.jumps.ends_at_sinks:
            columns = np.hstack([by_differences(part, point, each) for each in model.maps])
        else:
            of_maps = parallel_map(comm, lambda each: _scores(part, point, each), model.maps)
            columns = part.shares(point)[:, None] * np.hstack(of_maps)
        move = np.zeros(len(point))
        for each in (each for each in model.maps if each.is_logarithmic):
            move[each.part] = _CHANGE_OF_LEVEL
        changes, share = columns @ move[len(model.keys) :], 1.0
        here, below, above = part.terms([point, point + move, point - move])
        if changes.any() and here is not None and below is not None and above is not None:
            curvature = np.sum(2 * here - below - above)
            share = float(np.clip(curvature / (changes @ changes), _LEAST_CURVATURE, 1))
        return cls(point, columns, share)

    def moved(
        self, model: MapModel, part: JumpLikelihood, point: Array, comm: "Intracomm"
    ) -> Array:
        """Return the columns, shifted so that they sum to the gradient at a point. Collective."""
        if part.jumps.ends_at_sinks:
            return self.columns
        shares = part.shares(point)
        exact = on_root(comm, lambda: _gradient(model, part, point, shares))
        return self.columns + (exact - self.columns.sum(axis=0)) / len(self.columns)

    def part(self, model: MapModel, jumps: JumpSet, slopes: Array) -> ParabolaPart:
        """Return the jumps' part of a parabola, given their ``slopes`` in all its coordinates.

        Their gradient scatters as the sums over short blocks do, since jumps may be tied together.
        """
        of_maps = slice(len(model.keys), len(model.guess))
        folds = _folds(jumps.blocks(max(int(_LONGEST_BLOCK * len(jumps)), SHORTEST_BLOCK)))
        found, sums = (
            part_of(slopes, folds, folds),
            block_sums(jumps.blocks(SHORTEST_BLOCK), slopes),
        )
        if model.are_linked(jumps):
            variance = sums.T @ sums
        else:  # one factor is measured far better than a whole matrix
            excess = np.sum(sums[:, of_maps] ** 2) / (np.sum(slopes[:, of_maps] ** 2) or 1)
            variance = max(excess, 1) * found.variance
        return ParabolaPart(found.gradients, self.share * found.informations, variance)


def _scores(part: JumpLikelihood, point: Array, free: FreeMap) -> Array:
    splines, changes = free.basis(part.case_at(point))
    law = _local_law(part, point) if _are_short(part) else part.law_at(point)
    return law.scores(splines, free.path)[0 if free.is_logarithmic else 1] @ changes


def _are_short(part: JumpLikelihood) -> bool:
    """Return whether jumps in the plane are so short that slopes from the modes would be slow."""
    starts = part.jumps.starts
    extent = np.sqrt(np.ptp(starts, axis=0).prod())
    return starts.shape[1] == 2 and np.median(part.propagator.spreads) < _SHORT * extent


def _local_law(part: JumpLikelihood, point: Array) -> "JumpLaw":
    """Return the law that takes every jump as a short one. It is near enough for weights."""
    from fpcloak.fem.propagator.jumps import ScaledJumps  # other fits need not load these
    from fpcloak.fem.propagator.law import JumpLaw

    case, own = part.case_at(point), part.jumps
    jumps = ScaledJumps(own.starts, own.ends, own.durations).scaled_to(case.box)
    noise, spreads = part.model.noise_at(point, own), part.propagator.spreads
    length = case.box.length_scale
    return JumpLaw(case, jumps, noise / length, None, np.empty(0, np.int64), 0.0, spreads / length)


def _gradient(model: MapModel, part: JumpLikelihood, point: Array, shares: Array) -> Array:
    """Return the gradient of the jumps' ln L in the coordinates of all maps."""
    case, law, found = part.case_at(point), part.law_at(point), []
    for free in model.maps:
        splines, changes = free.basis(case)
        places, of_diffusivity, of_potential = law.gradient(shares, free.path)
        own = of_diffusivity if free.is_logarithmic else of_potential
        found.append(own @ splines(places) @ changes)
    return np.concatenate(found)


def _folds(groups: Counts) -> Array:
    """Return for each fold whether a row is in it. The rows of one group stay together."""
    sizes = np.bincount(groups)
    fold, filled = np.zeros(len(sizes), int), np.zeros(FOLDS)
    for group in np.argsort(-sizes, kind="stable"):
        fold[group] = filled.argmin()
        filled[fold[group]] += sizes[group]
    return 1.0 * (fold[groups] == np.arange(FOLDS)[:, None])
