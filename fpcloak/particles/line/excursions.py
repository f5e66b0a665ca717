"""The *excursions* of a segment of the line are the paths that enter it from one of its ends.

Each crosses to the other end, decays, or returns. For each of those fates we keep the rate of such
paths, weighted by exp(z·duration), as a power series in z. Two segments join by sums of products,
and nothing is subtracted, so any contrast and any depth of a well keep their digits.

Arrays of excursions are [power of z][fate][end][segment]. Returns of no duration are left out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.particles.line.cells import LineCells

CROSSES, DECAYS, RETURNS = range(3)
# The outcomes of a hop.
TO_LEFT, TO_RIGHT, DECAYED = range(3)
# A hop that cannot end takes this mean time [L²/D0].
FOR_EVER = 1e60
_POWERS = 4
# A cell is built up from at least 2 to this power parts, whose mass is put at their ends.
_DOUBLINGS = 6
ABSORBING = 1e30  # as a reactivity


def hop_series(left: Array, right: Array) -> Array:
    """Return the series [power][outcome][node] of hops from nodes between these excursions.

    Each is the mean of exp(z·duration) over the hops with that outcome, times their chance.
    """
    leftwards, rightwards = left[:, :, 1], right[:, :, 0]
    both = leftwards + rightwards
    series = np.stack([leftwards[:, CROSSES], rightwards[:, CROSSES], both[:, DECAYS]], axis=1)
    returns = both[:, RETURNS]
    leaving = np.maximum(series[0].sum(axis=0), returns[1] / FOR_EVER + 1e-300)
    for power in range(_POWERS):
        for earlier in range(power):
            series[power] += returns[power - earlier] * series[earlier]
        series[power] /= leaving
    return series


def joined(left: Array, right: Array) -> Array:
    """Return the excursions of the segments that each pair makes, without the node between them."""
    onwards = hop_series(left, right)[:, [[TO_RIGHT, TO_LEFT], [DECAYED] * 2, [TO_LEFT, TO_RIGHT]]]
    excursions = np.stack([left[:, :, 0], right[:, :, 1]], axis=2)
    to_middle = excursions[:, CROSSES].copy()
    excursions[:, CROSSES] = 0
    for power in range(_POWERS):
        excursions[power:] += to_middle[power] * onwards[: _POWERS - power]
    excursions[0, RETURNS] = 0
    return excursions


def _of_cells(cells: LineCells) -> Array:
    """Return the excursions of cells with constant coefficients, for a unit density at each end."""
    diffusivity, decay, peclet = cells.mean_diffusivity, cells.mean_decay, cells.peclet
    stiffest = max(np.abs(peclet).max(), (cells.width * np.sqrt(decay / diffusivity)).max(), 1)
    doublings = _DOUBLINGS + int(np.log2(stiffest))
    width, peclet = cells.width / 2**doublings, peclet / 2**doublings
    excursions = np.zeros((_POWERS, 3, 2, len(width)))
    excursions[0, CROSSES] = diffusivity / width / exprel([-peclet, peclet])
    excursions[0, DECAYS], excursions[1, RETURNS] = decay * width / 2, width / 2
    for _ in range(doublings):
        excursions = joined(excursions, excursions)
    return excursions * np.exp(cells.bulge)


@dataclass(frozen=True, eq=False)
class Chain:
    """The line as a closed chain of *links*, with a node at the left end of each.

    A link is a cell, or has no width and stands for a membrane or for the edge of a hole. A hole is
    one node between two edges, and so is what lies behind the two walls.
    """

    excursions: Array
    ends: Array  # [link][end]
    diffusivity: Array
    decay: Array
    hole: Counts  # the zone behind an edge, and −1 for other links
    is_in_hole: Flags  # [node]
    link_of_cell: Counts

    @classmethod
    def of(cls, medium: GeneralMedium, cells: LineCells) -> "Chain":
        """Return the chain of these cells, with the medium's membranes and edges between them."""
        junction, end = np.column_stack([cells.stretch, cells.stretch + 1]), np.arange(2)
        at_junction = np.diff(cells.stretch, prepend=-1, append=-1) != 0
        at_junction = np.column_stack([at_junction[:-1], at_junction[1:]])
        beyond = medium.sides[junction, end]
        is_edge = at_junction & ~np.isnan(medium.reactivities[beyond])
        membranes = medium.resistances[junction[:, 1]]
        is_membrane = at_junction[:, 1] & membranes.any(axis=1)

        # Each cell has three places for links: before it, itself, and after it.
        is_link = np.column_stack([is_edge[:, 0], np.ones_like(is_membrane), is_edge[:, 1]])
        is_link[is_membrane, 2] = True
        cell, place = np.nonzero(is_link)
        points = np.array([[0, 0], [0, 2], [2, 2]])[place]
        is_cell, hole = place == 1, np.where(is_edge, beyond, -1)[cell, place // 2]
        hole[is_cell] = -1
        is_membrane = ~is_cell & (hole < 0)
        log_weights = cells.log_weight[cell[:, None], points]
        log_weights[is_membrane, 1] = np.roll(log_weights[:, 0], -1)[is_membrane]

        excursions = np.zeros((_POWERS, 3, 2, len(cell)))
        excursions[..., is_cell] = _of_cells(cells)
        reactivities = np.minimum(medium.reactivities[hole[hole >= 0]], ABSORBING)
        excursions[0, CROSSES][:, hole >= 0] = reactivities
        first, second = membranes[cell[is_membrane]].T
        partition = np.exp(np.diff(log_weights[is_membrane])[:, 0])
        conductances = 1 / (first + second / partition), 1 / (first * partition + second)
        excursions[0, CROSSES][:, is_membrane] = conductances

        # P jumps with w at a node. Its rates are for a unit density on the denser side.
        densest = np.maximum(log_weights[:, 0], np.roll(log_weights[:, 1], 1))
        excursions *= np.exp(log_weights.T - [densest, np.roll(densest, -1)])
        return cls(
            excursions,
            cells.x[cell[:, None], points],
            cells.mean_diffusivity[cell],
            cells.mean_decay[cell],
            hole,
            place == 0,
            np.flatnonzero(is_cell),
        )

    @property
    def lengths(self) -> Array:
        """The reduced length of each link, which is its width over √D."""
        return np.diff(self.ends)[:, 0] / np.sqrt(self.diffusivity)
