"""Differentiate any data's terms in a map by differences, and give arrivals their part."""

from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError
from fpcloak.search.maps.free_map import FreeMap
from fpcloak.search.maps.parabola import FOLDS, ParabolaPart, part_of
from fpcloak.search.measured_likelihood import MeasuredLikelihood
from fpcloak.search.solves import LikelihoodPart

# Differences take one solve for each mode. Curves and arrivals hardly see the rougher ones.
MOST_MODES = 48
# The root mean square change of ln D or U in a difference.
_STEP = 1e-4


def by_differences(part: LikelihoodPart, point: Array, free: FreeMap) -> Array:
    """Return the derivatives [term][coordinate] of some data's terms in a map. Collective."""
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
    shares = random.multinomial(whole, np.full(FOLDS, 1 / FOLDS)).T.astype(np.float64)
    shares[random.integers(FOLDS, size=len(counts)), np.arange(len(counts))] += counts - whole

    def remainder(there: Array, move: Array) -> Array:
        return (counts * (there[: len(counts)] - terms - slopes @ move)) @ slopes

    return replace(part_of(slopes, shares, shares), remainder=remainder)
