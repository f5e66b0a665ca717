"""Differentiate the rows of arrivals and jumps in a map's values, and share them among folds."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError
from fpcloak.runtime.mpi import on_root
from fpcloak.search.block_sums import SHORTEST_BLOCK, block_sums
from fpcloak.search.jump_likelihood import JumpLikelihood
from fpcloak.search.maps.free_map import FreeMap
from fpcloak.search.maps.model import MapModel
from fpcloak.search.maps.parabola import FOLDS, ParabolaPart, part_of
from fpcloak.search.measured_likelihood import MeasuredLikelihood
from fpcloak.search.solves import LikelihoodPart

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Differences take one solve for each mode. Curves and arrivals hardly see the rougher ones.
MOST_MODES = 48
# The root mean square change of ln D or U in a difference.
_STEP = 1e-4
# A longer track than this part of all jumps is held out in blocks.
_LONGEST_BLOCK = 1 / (8 * FOLDS)
# The change of ln D over which the curvature of ln L is measured, and the least that it counts for.
_CHANGE_OF_LEVEL, _LEAST_CURVATURE = -0.05, 0.02


def map_columns(part: LikelihoodPart, point: Array, free: FreeMap, comm: "Intracomm") -> Array:
    """Return the derivatives [term][coordinate] of some data's terms in a map. Collective."""
    if not isinstance(part, JumpLikelihood) or part.jumps.ends_at_sinks:
        return _by_differences(part, point, free)

    def by_values() -> Array:
        splines, changes = free.basis(part.case_at(point))
        scores = part.law_at(point).scores(splines, free.path)
        return scores[0 if free.is_logarithmic else 1] @ changes

    return part.shares(point)[:, None] * on_root(comm, by_values)


def _by_differences(part: LikelihoodPart, point: Array, free: FreeMap) -> Array:
    modes, step = free.modes[:, :MOST_MODES], _STEP * free.size**0.5
    moves = np.zeros((modes.shape[1], len(point)))
    moves[:, free.part] = step * modes.T
    here, *beside = part.terms([point, *(point + moves)])
    if here is None or any(terms is None for terms in beside):
        raise ComputationError(
            f"The case cannot be solved beside the present values of {free.path}. Narrow its "
            "limits, or give a larger roughness."
        )
    changes = np.array(beside) - here
    if not isinstance(part, MeasuredLikelihood):  # the curvature of L, unlike ln L's, averages to 0
        changes *= 1 + changes.clip(-0.01, 0.01) / 2
    return changes.T / step @ modes.T


def of_arrivals(terms: Array, slopes: Array, counts: Array) -> ParabolaPart:
    """Return the part of rows that stand for ``counts`` particles, each in a fold by chance."""
    random, whole = np.random.default_rng(0), np.floor(counts).astype(np.int64)
    shares = random.multinomial(whole, np.full(FOLDS, 1 / FOLDS)).T + 0.0
    shares[random.integers(FOLDS, size=len(counts)), np.arange(len(counts))] += counts - whole

    def remainder(there: Array, move: Array) -> Array:
        return (counts * (there[: len(counts)] - terms - slopes @ move)) @ slopes

    return replace(part_of(slopes, shares, shares), remainder=remainder)


def of_jumps(part: JumpLikelihood, model: MapModel, point: Array, slopes: Array) -> ParabolaPart:
    """Return the part of some jumps, whose particles are held out whole. Collective.

    Their gradient scatters as the sums over short blocks do, since successive jumps may be tied.
    """
    jumps = part.jumps
    folds = _folds(jumps.blocks(max(int(_LONGEST_BLOCK * len(jumps)), SHORTEST_BLOCK)))
    found = part_of(slopes, folds, folds)
    sums = block_sums(jumps.blocks(SHORTEST_BLOCK), slopes)
    if model.are_linked(jumps):
        variance = sums.T @ sums
    else:  # one factor is measured far better than a whole matrix
        of_maps = slice(len(model.keys), len(point))
        excess = np.sum(sums[:, of_maps] ** 2) / (np.sum(slopes[:, of_maps] ** 2) or 1)
        variance = max(excess, 1) * found.variance
    share = _share_of_curvature(part, model, point, slopes)
    return ParabolaPart(found.gradients, share * found.informations, variance)


def _folds(groups: Counts) -> Array:
    """Return for each fold whether a row is in it. The rows of one group stay together."""
    sizes = np.bincount(groups)
    fold, filled = np.zeros(len(sizes), int), np.zeros(FOLDS)
    for group in np.argsort(-sizes, kind="stable"):
        fold[group] = filled.argmin()
        filled[fold[group]] += sizes[group]
    return 1.0 * (fold[groups] == np.arange(FOLDS)[:, None])


def _share_of_curvature(
    part: JumpLikelihood, model: MapModel, point: Array, slopes: Array
) -> float:
    """Return the curvature of ln L in the level of D, over what the squared slopes suggest.

    Those are too large if jumps have longer tails than the model's, and would shrink the errors.
    """
    move = np.zeros(len(point))
    for each in (each for each in model.maps if each.is_logarithmic):
        move[each.part] = _CHANGE_OF_LEVEL
    changes = slopes[:, : len(point)] @ move
    here, there = part.terms([point, point + move])
    if here is None or there is None or not changes.any():
        return 1.0
    curvature = 2 * np.sum(changes - (there - here))
    return float(np.clip(curvature / (changes @ changes), _LEAST_CURVATURE, 1))
