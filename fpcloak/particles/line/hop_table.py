"""The hops between the nodes of a line are tabulated here, for every scale of time.

A hop runs from a node to the first visit of either neighbour. Once a scale of time is done, the
nodes whose hops are quicker are removed, and the segments on their two sides are joined. So a thin
layer, a narrow barrier or the inside of a well ends up within the law of one hop.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.answers.solutions import DIFFUSING, fates_of
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.terms import DECAY
from fpcloak.particles.line.cells import LineCells
from fpcloak.particles.line.excursions import (
    CROSSES,
    DECAYED,
    DECAYS,
    FOR_EVER,
    RETURNS,
    Chain,
    hop_series,
    joined,
)

# The hops of one node stand together, from the finest to the coarsest.
HOP = np.dtype(
    [
        ("scale", float),  # of time. It is 0 for a node's finest hop
        ("next_scale", float),  # of the node's next hop
        ("to_sink", float),  # about the least time in which a particle at the node may end
        ("chances", float, 2),  # to the left, and to either side. Otherwise it decays
        ("targets", np.int32, 2),  # [side]: a hop of that neighbour, or −1 − the edge of a hole
        ("times", float, (3, 3)),  # [outcome][shift, scale, shape] of a shifted gamma law
        ("segments", np.int32, 2),  # [side]
        ("neighbours", np.int32, 2),  # [side]
        ("node", np.int32),
    ],
    align=True,
)
# The two weights of a segment's excursions: the time that they spend, and how many decay.
TIME_SPENT, DECAYING = range(2)
_NEVER = 1e300
# Scales of time [L²/D0] end here, and begin by this share of the time to diffuse across L.
_LONGEST_SCALE, _FIRST_SCALE = 1e40, 1e-7
# A sink counts from when it has taken this many tolerances of the particles beside it.
_FIRST_ARRIVALS = 10


class LineTables(NamedTuple):
    """The tables that the ``adaptive`` kernel reads in 1D. The first segments are the links."""

    hops: NDArray[Any]  # of HOP
    finest_hops: Counts  # [node]
    halves: Counts  # [segment][left, right], from which it was joined
    weights: Array  # [segment][end][TIME_SPENT, DECAYING]
    ends: Array  # [link][end]
    fates: Counts  # [link], of a particle that crosses the edge of a hole
    decay_fate: int
    borders: Array  # between cells
    link_of_cell: Counts
    period: float
    lap_scale: float  # the longest scale whose hops count the laps of a ring
    of_output_time: float  # a hop's scale is at most this share of the next output time,
    of_exit_time: float  # and this share of the earliest time at which the particle may end
    times: Array
    counts_laps: bool = False  # then snapshots are not brought back through periodic walls


def tabulate_hops(scaled: ScaledCase, cells: LineCells) -> LineTables:
    """Return the tables of all hops through a 1D case that is cut into these cells."""
    medium, tolerance = scaled.case.general, scaled.case.particles.tolerance
    chain, fates = Chain.of(medium, cells), fates_of(scaled.case.sinks)
    of_output_time = min(1.5 * math.sqrt(tolerance), 0.15)
    of_exit_time = 3 * of_output_time
    to_sink = _times_to_sinks(chain, medium.reactivities, _FIRST_ARRIVALS * tolerance)
    needed = np.maximum(of_exit_time * to_sink, chain.lengths**2)[chain.link_of_cell].min()
    first_scale = min(
        needed, of_output_time * scaled.times[0], _FIRST_SCALE * scaled.diffusion_time
    )
    segments = _Segments(chain)
    hops = _hops(segments, chain, first_scale)
    hops["to_sink"] = to_sink[hops["node"]]
    excursions = segments.excursions[..., : segments.count]
    weights = np.stack([excursions[1].sum(axis=0), excursions[0, DECAYS]])
    of_zones = np.array([fates.get(zone.name, DIFFUSING) for zone in medium.zones])
    return LineTables(
        hops=hops,
        finest_hops=np.searchsorted(hops["node"], np.arange(len(chain.ends))),
        halves=segments.halves,
        weights=np.ascontiguousarray(weights.T),
        ends=chain.ends,
        fates=of_zones[chain.hole],
        decay_fate=fates.get(DECAY, DIFFUSING),
        borders=cells.borders,
        link_of_cell=chain.link_of_cell,
        period=2 * float(scaled.half_sides[0]),
        lap_scale=segments.lap_scale,
        of_output_time=of_output_time,
        of_exit_time=of_exit_time,
        times=scaled.times,
    )


class _Segments:
    """The links of a chain, and after them each segment that has been joined from two others."""

    def __init__(self, chain: Chain) -> None:
        self.count = links = len(chain.ends)
        self.excursions = np.pad(chain.excursions, [(0, 0)] * 3 + [(0, links)])
        self.lengths = np.pad(chain.lengths, (0, links))
        self.halves = np.zeros((2 * links, 2), dtype=np.int64)
        self.lap_scale = _NEVER

    def _added(self, halves: Counts, excursions: Array) -> Counts:
        new = slice(self.count, self.count + len(halves))
        self.excursions[..., new], self.halves[new], self.count = excursions, halves, new.stop
        self.lengths[new] = self.lengths[halves].sum(axis=1)
        return np.arange(new.start, new.stop)

    def join(self, left: Counts, right: Counts) -> Counts:
        """Add the segment that each pair makes, and return their numbers."""
        excursions = joined(self.excursions[..., left], self.excursions[..., right])
        return self._added(np.column_stack([left, right]), excursions)

    def close(self, ring: Counts) -> Counts:
        """Add a copy of the segment round a ring in which a lap is only a return, and return it."""
        excursions = self.excursions[..., ring]
        excursions[1:, RETURNS] += excursions[1:, CROSSES]
        excursions[:, CROSSES] = 0
        return self._added(self.halves[ring], excursions)

    def scales(self, left: Counts, right: Counts) -> Array:
        """Return the scale of time of the node between each pair of segments.

        It is the mean time of its hop, or the time that the hop would take without drift or decay.
        So a hop is also short beside the width of a front that is carried along.
        """
        leaving, staying = self.excursions[:2, :, 1, left] + self.excursions[:2, :, 0, right]
        staying = staying.sum(axis=0)
        mean_time = staying / (leaving.sum(axis=0) + staying / FOR_EVER + 1e-300)
        return np.maximum(mean_time, self.lengths[left] * self.lengths[right] / 2)


def _coarsened(
    segments: _Segments, is_in_hole: Flags, first_scale: float
) -> Iterator[tuple[float, Counts, Counts, Flags]]:
    """Remove nodes in rounds, and yield the scale of each round with what is left after it.

    That is the nodes, the segment on the right of each, and whether each has a new neighbour.
    """
    nodes, right = np.arange(len(is_in_hole)), np.arange(len(is_in_hole))
    limit, scale = first_scale, 0.0
    yield scale, nodes, right, ~is_in_hole
    while len(nodes) > 1:
        left = np.roll(right, 1)
        own = np.where(is_in_hole[nodes], np.inf, segments.scales(left, right))
        if own.min() > _LONGEST_SCALE:
            return
        if own.min() >= limit:
            limit = scale = 2 * own.min()
        is_quick = own < limit
        is_alone = ~np.roll(is_quick, 1) & ~np.roll(is_quick, -1)
        goes = is_quick & (is_alone | (np.arange(len(nodes)) % 2 == 0))  # never two neighbours
        goes[-1] &= ~goes[0]
        right[np.flatnonzero(goes) - 1] = segments.join(left[goes], right[goes])
        is_changed = np.roll(goes, 1) | np.roll(goes, -1)
        nodes, right = nodes[~goes], right[~goes]
        yield scale, nodes, right, is_changed[~goes] & ~is_in_hole[nodes]
    if not is_in_hole.any():  # once particles have spread round a ring, laps need not be followed
        segments.lap_scale = limit
        scale = 2 * max(limit, segments.scales(right, right)[0])
        yield scale, nodes, segments.close(right), np.ones(1, dtype=bool)


def _hops(segments: _Segments, chain: Chain, first_scale: float) -> NDArray[Any]:
    """Return the rows of ``HOP`` for every node, at each scale at which its neighbours change."""
    rounds = []
    for scale, nodes, right, is_changed in _coarsened(segments, chain.is_in_hole, first_scale):
        at = np.flatnonzero(is_changed)
        rounds.append(rows := np.zeros(len(at), HOP))
        rows["scale"], rows["node"] = scale, nodes[at]
        rows["segments"] = right[np.column_stack([at - 1, at])]
        rows["neighbours"] = nodes[np.column_stack([at - 1, at + 1]) % len(nodes)]
    hops = np.concatenate(rounds)
    scales, level = np.unique(hops["scale"], return_inverse=True)
    # Of a node's hops at one scale, only the last is needed.
    keys, from_last = np.unique((hops["node"] * np.int64(len(scales)) + level)[::-1], True)
    hops, level = hops[::-1][from_last], keys % len(scales)
    is_last = np.diff(hops["node"], append=-1) != 0
    hops["next_scale"] = np.where(is_last, _NEVER, np.roll(hops["scale"], -1))

    neighbours = hops["neighbours"].astype(np.int64)
    targets = np.searchsorted(keys, neighbours * len(scales) + level[:, None], side="right") - 1
    edges = (neighbours - [0, 1]) % len(chain.ends)
    hops["targets"] = np.where(chain.is_in_hole[neighbours], -1 - edges, targets)
    series = hop_series(*(segments.excursions[..., side] for side in hops["segments"].T))
    hops["chances"], hops["times"] = series[0, :DECAYED].cumsum(axis=0).T, _gamma_laws(series).T
    return hops


def _gamma_laws(series: Array) -> Array:
    """Return the shifted gamma laws [shift, scale, shape]… that have these hops' three moments.

    Where the shift would be negative it is 0, and two moments are kept.
    """
    with np.errstate(all="ignore"):
        mean, second, third = series[1:] / series[0]
        variance = 2 * second - mean**2
        third_cumulant = 6 * third - 3 * mean * variance - mean**3
        scale = np.maximum(third_cumulant / (2 * variance), variance / mean)
        laws = np.array([mean - variance / scale, scale, variance / scale**2])
    # No particle draws an outcome that is this rare, unless its hop has none at all.
    return np.where(series[0] > 1e-15, laws, np.reshape([FOR_EVER, 0, 1], (3, 1, 1)))


def _times_to_sinks(chain: Chain, reactivities: Array, share: float) -> Array:
    """Return about the least time in which a particle at each node may end.

    A weak sink counts as further off, by the reduced length over which it takes this ``share``.
    """
    is_edge = chain.hole >= 0
    with np.errstate(divide="ignore"):
        depths = np.sqrt(share / chain.decay)
        depths[is_edge] = (share * np.sqrt(chain.diffusivity) / reactivities[chain.hole])[is_edge]
    # The chain is laid out three times, since it is closed. No sink is felt through a hole.
    gaps = np.roll(chain.lengths, 1) + chain.is_in_hole * chain.lengths.sum()
    places, depths = np.tile(gaps, 3).cumsum(), np.tile(depths, 3)
    leftwards = places + np.minimum.accumulate(depths - places)
    rightwards = np.minimum.accumulate((depths + places)[::-1])[::-1] - places
    distances = np.minimum(leftwards, rightwards).reshape(3, -1)[1]
    return np.minimum(distances**2 / 4, FOR_EVER)
