"""The search of one formula for narrow features, which any set of samples may miss.

Boxes are halved until bounds show the formula to be nearly a plane in each. Bounds can be too
wide, so a feature counts only once the values around the centre of a small box confirm it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.model.general.narrow_features.sensitivity import FormulaScale

# Wider features than this [L] are met by the probes of a zone.
REACH = {1: 2.0**-6, 2: 2.0**-6, 3: 2.0**-4}
# The least height, in a scale's units, and the least effect on a result that is looked for.
_FAINT, _NEGLIGIBLE = {1: 0.05, 2: 0.05, 3: 0.15}, 1e-5
_FIRST_BOXES, _SMALLEST_BOX = 8, 1e-13
# The most boxes of one size: at first, and once too many have had to be dropped.
_MOST_BOXES, _FEWEST_BOXES = 2**16, 2**11


@dataclass(frozen=True, eq=False)
class FormulaDomain:
    """The part of the box in which a formula acts.

    ``near_edges`` takes points and a distance, and may err towards yes.
    """

    bounds: Array
    contains: Callable[[Array], Flags]
    near_edges: Callable[[Array, float], Flags]


@dataclass(frozen=True, eq=False)
class FeaturePoints(Rows):
    """Points on narrow features. The formula bends by ``heights`` within about ``widths`` [L]."""

    points: Array
    widths: Array
    heights: Array
    on_step: Flags  # it passes from one level to another there, which samples on both sides show
    traced: Flags  # the rest of this feature has its points too

    def thinned(self, spacing: float) -> "FeaturePoints":
        """Return only the highest spot in each cell of ``spacing`` times its width."""
        spots = self[np.argsort(-self.heights, kind="stable")]
        cells = np.floor(spots.points / (spacing * spots.widths[:, None]))
        return spots[np.unique(np.c_[spots.widths, cells], axis=0, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class Feature:
    """What the solvers need of the narrow features of the formula at ``key``."""

    key: str
    points: Array  # at which to check any table of the formula
    peaks: FeaturePoints  # at which cells must be about as small as the widths
    overlooked: bool  # it has a step that is too sharp for a table of its gradient


def searched(scale: FormulaScale, domain: FormulaDomain) -> tuple[FeaturePoints, Array]:
    """Return a formula's narrow spots, and any points that were met where it has no valid value."""
    dimension = domain.bounds.shape[1]
    found = [(np.empty((0, dimension)), np.empty(0), np.empty(0))]
    with np.errstate(all="ignore"):
        for centres, size, complete_to in _small_boxes(scale, domain):
            found.append((centres, np.full(len(centres), size), complete_to))
        points, sizes, complete_to = map(np.concatenate, zip(*found, strict=True))
        valid = np.isfinite(scale.levels(points))
        widths, heights, on_step = _measured(scale, domain, points[valid], sizes[valid])
        spots = FeaturePoints(points[valid], widths, heights, on_step, widths >= complete_to[valid])
        real = scale.strength(spots.points, heights) * widths > _NEGLIGIBLE
    # In the smallest boxes, rounding alone can make 0/0 of a sound formula.
    invalid = points[~valid & (sizes > 1e-6)]
    return spots[real & (widths < REACH[dimension] / 2)].thinned(0.5), invalid


def _small_boxes(
    scale: FormulaScale, domain: FormulaDomain
) -> Iterator[tuple[Array, float, Array]]:
    """Yield each size's box centres, the size, and down to which size none nearby was dropped."""
    low, high = domain.bounds
    dimension, most = len(low), _MOST_BOXES
    first = 2.0 ** np.ceil(np.log2((high - low).max() / _FIRST_BOXES))
    # The grid is askew, so that no centre is a round number, where a formula may be 0/0.
    size, origin = first, low - first / np.array([np.e, np.pi, 7**0.5])[:dimension]
    corners = origin + size * np.array(
        list(np.ndindex(*np.ceil((high - origin) / size).astype(int)))
    )
    family, complete_to = np.arange(len(corners)), np.zeros(len(corners))
    halves = np.array(list(product((0, 0.5), repeat=dimension)))
    while len(corners) and size > _SMALLEST_BOX:
        lowest, highest = np.maximum(corners, low), np.minimum(corners + size, high)
        centres, sides = (lowest + highest) / 2, highest - lowest
        needed = (sides > 0).all(axis=1)
        inside = needed & domain.contains(centres)
        if (outside := needed & ~inside).any():
            needed[outside] = domain.near_edges(centres[outside], size)
        if size < REACH[dimension] / 2:
            yield centres[inside], size, complete_to[family[inside]]
        heights = scale.hidden_heights(centres, sides, inside)
        # A feature does most if it runs right across the medium.
        effects = scale.strength(centres, heights) * size
        split = np.flatnonzero(needed & (heights > _FAINT[dimension]) & (effects > _NEGLIGIBLE))
        if len(split) > (room := most // len(halves)):
            split = split[_by_urgency(family[split], effects[split] * inside[split])]
            split, crowded = split[:room], family[split[room:]]
            complete_to[crowded] = np.maximum(complete_to[crowded], size)
            most = max(most // 4, _FEWEST_BOXES) if size < REACH[dimension] / 2 else most
        corners = (corners[split, None] + size * halves).reshape(-1, dimension)
        family, size = np.repeat(family[split], len(halves)), size / 2


def _by_urgency(family: Counts, effects: Array) -> Counts:
    """Return an order that takes the strongest box of each family, then the second, and so on.

    A family descends from one first box, so no place is neglected.
    """
    order = np.lexsort((-effects, family))
    ranks = np.arange(len(order)) - np.searchsorted(family[order], family[order])
    return order[np.argsort(ranks, kind="stable")]


def _measured(
    scale: FormulaScale, domain: FormulaDomain, points: Array, sizes: Array
) -> tuple[Array, Array, Flags]:
    """Return the width and height of the feature at each point, and whether it is a step.

    They come from the bends over ever shorter distances. Halving the distance quarters a smooth
    bend, but leaves that of a narrower feature.
    """
    reach, faint, here = REACH[points.shape[1]], _FAINT[points.shape[1]], scale.levels(points)
    widths, heights = np.full(len(points), np.inf), np.zeros(len(points))
    on_step, units = np.zeros(len(points), dtype=bool), scale.units(points, here)
    # Other distances are left to the centres of larger and smaller boxes.
    farthest = 32 * sizes
    distance, wider = reach, np.where(farthest < reach, np.inf, 0)
    while distance >= sizes.min(initial=np.inf):
        active = np.flatnonzero((sizes <= distance) & (distance <= farthest))
        bends, steps = _bends(scale, domain, points[active], here[active], distance)
        bends /= units[active]
        sharp = bends > np.clip(0.6 * wider[active], faint, scale.large)
        fresh = sharp & (widths[active] > 2 * distance)
        on_step[active[fresh]], heights[active[fresh]] = steps[fresh], 0
        heights[active] = np.maximum(heights[active], bends * sharp)
        widths[active[sharp]], wider[active] = distance, bends
        distance /= 2
    return widths, heights, on_step


def _bends(
    scale: FormulaScale, domain: FormulaDomain, points: Array, here: Array, distance: float
) -> tuple[Array, Flags]:
    """Return the largest second difference on any axis, and whether the steepest is monotonic."""

    def changes(places: Array, start: Array) -> Array:
        return np.where(domain.contains(places), scale.levels(places) - start, np.nan)

    bends, variations, monotonic = [], [], []
    for shift in distance * np.eye(points.shape[1]):
        ahead, behind = changes(points + shift, here), changes(points - shift, here)
        bend = ahead + behind
        at_edge = np.isnan(ahead) != np.isnan(behind)
        if at_edge.any():
            inward = np.where(np.isnan(ahead[at_edge, None]), -shift, shift)
            far = changes(points[at_edge] + 2 * inward, here[at_edge])
            bend[at_edge] = far - 2 * np.fmax(ahead, behind)[at_edge]
        bends.append(np.where(np.isfinite(bend), np.abs(bend) / 2, 0))
        variations.append(np.nansum(np.abs([ahead, behind]), axis=0) * np.where(at_edge, 0.4, 1))
        # On a step, one side may slope gently the other way.
        turned = np.minimum(np.abs(ahead), np.abs(behind)) > np.abs(bend) / 8
        monotonic.append(~at_edge & ~((ahead * behind > 0) & turned))
    steepest = np.argmax(variations, axis=0)
    return np.max(bends, axis=0), np.array(monotonic)[steepest, np.arange(len(points))]
