"""Among the staircases of a map of pixels, particles take a random walk on a fine grid.

Among thousands of corners every step is about a pixel long, so it must be cheap. Each pixel is cut
into cells, and a particle moves between their corners as current does through a network of
resistors. Where the network would be wrong the walk ends, and the ordinary steps take over.
Fields that vary from pixel to pixel are walked in the same way, with a law for each node.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads ndimage on first use
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.particles.tables.lattice_fields import (
    ERROR_OF_A_CHANGE,
    centres_of,
    in_fields,
    is_too_steep,
    medians_by_zone,
    sampled,
    usual_change,
    walkable_zones,
)
from fpcloak.particles.tables.resistors import (
    at_hard_corners,
    cells_around,
    corrected_links,
)
from fpcloak.particles.tables.step_limits import StepLimits

# With fewer corners the ordinary steps are faster.
_FEWEST_CORNERS, _MOST_UNFIT = 100, 0.9
# An ordinary step in a field costs as much as the lattice takes to go this many cells.
_CELLS_OF_A_STEP = 5.0
# Near percolation a pixel has so many corners, and at a high contrast their bias is about this
# times side/cuts².
_CORNERS_OF_A_PIXEL, _ERROR_OF_CORNERS = 0.2, 0.7
_MOST_NODES, _MOST_KINDS = 5_000_000, 2**16
# The kind of the nodes at which a walk ends, and the zone of the cells in which none can.
END, NO_ZONE = 0, -1
# The leading bits of a random word pick a bucket, which mostly settles the move.
BUCKET_BITS, UNSETTLED = 6, 2**31 - 1
# Its thresholds are for 31 bits of a word, so that there is room for one that none reaches.
OWN_LAW = np.dtype([("thresholds", np.uint32, 3), ("wait", np.float32)])
_LATTICE_SECONDS, _ORDINARY_SECONDS = 7e-9, 200e-9


class Lattice(NamedTuple):
    """The grid of nodes on which particles walk among pixels, with the law of each node's step.

    Node i·height + j is the lower left corner of cell (i, j). A move is a change of node.
    """

    origin: tuple[float, float]
    spacing: float
    zones: NDArray[np.int16]  # [i][j]
    diffusivities: Array  # [zone]
    shares: Array  # [zone]: P/q. Both are medians in a zone whose fields vary
    kinds: NDArray[np.uint16]  # [node]
    # For each kind.
    waits: Array  # the mean time of a step
    moves: Counts  # [kind][right, left, up, down]
    thresholds: Counts  # [kind][3]: the random words at which each move gives way to the next
    buckets: NDArray[np.int32]  # [kind and bucket]: the move, or UNSETTLED
    own_laws: NDArray[Any]  # [node], of OWN_LAW. Where fields vary, they replace the kinds' laws
    step_seconds: float  # the processor time of a step, with its share of the ordinary ones


def lattice_of(
    medium: GeneralMedium, limits: StepLimits, tolerance: float, usual_step: float = 1.0
) -> Lattice | None:
    """Return the lattice for a 2D map of pixels, or None where ordinary steps must or should do.

    ``usual_step`` [L] is the length of those in the medium's fields.
    """
    pixels = _square_pixels(medium)
    if pixels is None or len(medium.corners) < _FEWEST_CORNERS:
        return None
    origin, side, shape = pixels
    zones = medium.zone_at(centres_of(origin, side, shape)).reshape(shape)
    in_a_field = _cuts_for_fields(medium, zones, origin, side, tolerance, usual_step)
    varies, cuts = bool(in_a_field), in_a_field or _cuts(_ERROR_OF_CORNERS * side, tolerance)
    if zones.size * cuts**2 > _MOST_NODES:
        return None
    walkable = walkable_zones(medium, with_fields=varies)
    in_pixels = sampled(medium, walkable, zones, origin, side)
    diffusivities, shares = medians_by_zone(medium, zones, *in_pixels)
    conductances = (diffusivities * shares)[zones]
    unfit = np.isnan(conductances) | _cut_pixels(medium, origin, side, shape)
    unfit |= at_hard_corners(conductances)
    # With a lattice no step is taken in packs, so much of the medium must gain from it.
    if unfit.mean() > _MOST_UNFIT or np.isnan(conductances[conductances != 0]).mean() > _MOST_UNFIT:
        return None
    spacing, cells = side / cuts, _in_cells(np.where(unfit, NO_ZONE, zones), cuts)
    links = corrected_links(_in_cells(np.where(unfit, 0.0, conductances), cuts), cuts)
    hops = _hops(cells, np.sqrt(np.nan_to_num(diffusivities)) / spacing, limits)
    masses = np.nan_to_num(shares)[cells]
    if varies:
        speeds, masses = np.nan_to_num(sampled(medium, walkable, cells, origin, spacing))
        links = in_fields(links, np.nan_to_num(diffusivities * shares)[cells], speeds * masses)
        cells[is_too_steep(cells, speeds, masses, tolerance)], hops = NO_ZONE, np.ones_like(hops)
    laws = _laws(cells, links, hops, masses * spacing**2)
    own_laws = np.zeros(len(laws) * varies, OWN_LAW)
    if varies:  # the kinds then only tell where a walk ends
        own_laws["wait"], own_laws["thresholds"] = laws[:, 0], laws[:, 2:] // 2
        laws = laws * [0, 1, 0, 0, 0]
    # Nodes that end a walk have a law of zeros, which sorts first.
    keys = laws[:, 1] if varies else laws.view("V40").ravel()
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    if len(firsts) > _MOST_KINDS:
        return None
    cells[diffusivities[cells] == 0] = NO_ZONE
    ordinary_share = unfit[conductances != 0].mean() / cuts**2
    return Lattice(
        (origin[0], origin[1]),
        spacing,
        cells.astype(np.int16),
        diffusivities,
        shares,
        kinds.astype(np.uint16),
        *_tables(laws[firsts], cells.shape[1]),
        own_laws,
        _LATTICE_SECONDS + ordinary_share * _ORDINARY_SECONDS,
    )


def longest_wait(lattice: Lattice) -> float:
    """Return the longest time [L²/D0] that a move from any node takes."""
    return float(max(lattice.waits.max(), lattice.own_laws["wait"].max(initial=0)))


def _cuts(bias: float, tolerance: float) -> int:
    """Return the cells along a pixel's side that bring the ``bias`` of one to the tolerance."""
    return max(math.ceil(math.sqrt(bias / tolerance)), 2)


def _cuts_for_fields(
    medium: GeneralMedium,
    zones: Counts,
    origin: Array,
    side: float,
    tolerance: float,
    usual_step: float,
) -> int | None:
    """Return the cuts of a pixel with which fields are walked too, or None if they should not be.

    An ordinary step that is shorter than a cell shows detail that the cells would miss.
    """
    walkable = walkable_zones(medium, with_fields=True)
    if all(medium.materials[zone].uniform for zone in walkable):
        return None
    change = usual_change(medium, zones, *sampled(medium, walkable, zones, origin, side))
    pixel_count = max(int(np.isin(zones, walkable).sum()), 1)
    crowding = min(len(medium.corners) / pixel_count / _CORNERS_OF_A_PIXEL, 1)
    cuts = _cuts(_ERROR_OF_CORNERS * side * crowding + ERROR_OF_A_CHANGE * change**2, tolerance)
    gains = 1 < usual_step * cuts / side < _CELLS_OF_A_STEP
    return cuts if gains and zones.size * cuts**2 < _MOST_NODES else None


def _in_cells(values: NDArray, cuts: int) -> NDArray:
    return values.repeat(cuts, axis=0).repeat(cuts, axis=1)


def _laws(zones: Counts, links: tuple[Array, ...], hops: Counts, masses: Array) -> Array:
    """Return each node's law: the mean time of a step, its length in cells, three thresholds."""
    running = np.cumsum(links, axis=0)
    active = (np.min(cells_around(zones), axis=0) != NO_ZONE) & (running[-1] > 0)
    total, laws = running[-1][active], np.zeros((*zones.shape, 5))
    waits = np.mean(cells_around(masses), axis=0)[active] * hops[active] ** 2 / total
    thresholds = np.round(2**32 * running[:-1, active] / total)
    laws[active] = np.column_stack([waits, hops[active], *thresholds])
    return laws.reshape(-1, 5)


def _tables(laws: Array, height: int) -> tuple[Array, Counts, Counts, NDArray[np.int32]]:
    """Return the waits, moves, thresholds and buckets of a ``Lattice`` with these laws."""
    moves = np.outer(laws[:, 1], [height, -height, 1, -1]).astype(np.int64)
    thresholds, width = laws[:, 2:].astype(np.int64), 2 ** (32 - BUCKET_BITS)
    lowest = width * np.arange(2**BUCKET_BITS)[:, None]
    first, last = ((lowest + up >= thresholds[:, None]).sum(axis=2) for up in (0, width - 1))
    buckets = np.where(first == last, np.take_along_axis(moves, first, axis=1), UNSETTLED)
    return laws[:, 0].copy(), moves, thresholds, buckets.astype(np.int32).ravel()


def _square_pixels(medium: GeneralMedium) -> tuple[Array, float, tuple[int, int]] | None:
    """Return the lowest corner, the side and the numbers of a map's pixels inside the box.

    It returns None unless the medium is 2D and has a map of equal square pixels.
    """
    if medium.box.dimension == 3 or not medium.zoning.pixel_fields:
        return None
    borders = medium.pixel_borders(medium.zoning.pixel_fields[0])
    x, y = (b[np.abs(b) <= h + 1e-9] for b, h in zip(borders, medium.half_sides, strict=True))
    sides = np.r_[np.diff(x), np.diff(y)]
    if min(len(x), len(y)) < 4 or np.ptp(sides) > 1e-9 * sides.max():
        return None
    return np.array([x[0], y[0]]), float(sides.mean()), (len(x) - 1, len(y) - 1)


def _cut_pixels(medium: GeneralMedium, origin: Array, side: float, shape: tuple[int, int]) -> Flags:
    """Return which pixels are at the grid's rim, or near a membrane or an edge that cuts pixels."""
    curves = medium.edges.curves[medium.edges.acts]
    start, end = ((points - origin) / side for points in (curves.start, curves.end))
    on_line = (np.abs(start - end) < 1e-6) & (np.abs(start - start.round()) < 1e-6)
    others = curves[
        curves.curved | ~on_line.any(axis=1) | medium.edges.is_membrane[medium.edges.acts]
    ]
    curve, low, _ = others.pieces(np.ceil(3 * others.length / side).astype(np.int64) + 1)
    touched = np.floor((others[curve].at(low) - origin) / side).astype(np.int64)
    cut = np.zeros(shape, dtype=bool)
    cut[tuple(np.clip(touched, 0, np.subtract(shape, 1)).T)] = True
    cut = scipy.ndimage.maximum_filter(cut, 3)
    cut[[0, -1]] = cut[:, [0, -1]] = True
    return cut


def _hops(zones: Counts, speeds: Array, limits: StepLimits) -> Counts:
    """Return the length in cells of each node's step, which within one zone may be many.

    ``speeds`` are each zone's √D, in cells.
    """
    inside = np.ptp(cells_around(zones), axis=0) == 0
    clearance = scipy.ndimage.distance_transform_cdt(inside & (zones != NO_ZONE))
    # Steps of one length are far from Gaussian, so they must be shorter than the ordinary ones.
    by_age = 0.5 * limits.age * math.sqrt(limits.earliest) * speeds[zones]
    return np.maximum(np.minimum(limits.lattice * clearance, by_age), 1).astype(np.int64)
