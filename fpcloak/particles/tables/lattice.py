"""Among the staircases of a map of pixels, particles take a random walk on a fine grid.

Among thousands of corners every step is about a pixel long, so it must be cheap. Each pixel is cut
into cells, and a particle moves between their corners as current does through a network of
resistors. Where the network would be wrong the walk ends, and the ordinary steps take over.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads ndimage on first use
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.jump_law import log_share
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.terms import LOSSES, Support
from fpcloak.particles.tables.resistors import at_hard_corners, cells_around, corrected_links
from fpcloak.particles.tables.step_limits import StepLimits

# A uniform potential only weighs its zone, and membranes stand outside the lattice.
_SUPPORT = Support({"diffusivity", "potential", *LOSSES})
# With fewer corners the ordinary steps are faster.
_FEWEST_CORNERS = 100
_MOST_NODES, _MOST_KINDS = 5_000_000, 2**16
# The kind of the nodes at which a walk ends, and the zone of the cells in which none can.
END, NO_ZONE = 0, -1
# The leading bits of a random word pick a bucket, which mostly settles the move.
BUCKET_BITS, UNSETTLED = 6, 2**31 - 1


class Lattice(NamedTuple):
    """The grid of nodes on which particles walk among pixels, with the law of each node's step.

    Node i·height + j is the lower left corner of cell (i, j). A move is a change of node.
    """

    origin: tuple[float, float]
    spacing: float
    zones: NDArray[np.int16]  # [i][j]
    diffusivities: Array  # [zone]
    shares: Array  # [zone]: P/q
    kinds: NDArray[np.uint16]  # [node]
    # For each kind.
    waits: Array  # the mean time of a step
    moves: Counts  # [kind][right, left, up, down]
    thresholds: Counts  # [kind][3]: the random words at which each move gives way to the next
    buckets: NDArray[np.int32]  # [kind and bucket]: the move, or UNSETTLED


def lattice_of(medium: GeneralMedium, limits: StepLimits, tolerance: float) -> Lattice | None:
    """Return the lattice for a 2D map of pixels, or None where ordinary steps must or should do."""
    pixels = _square_pixels(medium)
    if pixels is None or len(medium.corners) < _FEWEST_CORNERS:
        return None
    origin, side, shape = pixels
    # The bias is about 0.7·side/cuts² for a high contrast near percolation, and less otherwise.
    cuts = max(math.ceil(math.sqrt(0.7 * side / tolerance)), 2)
    if math.prod(shape) * cuts**2 > _MOST_NODES:
        return None
    centres = origin + side * (np.indices(shape).reshape(2, -1).T + 0.5)
    zones = medium.zone_at(centres).reshape(shape)
    diffusivities, shares = _zone_values(medium)
    conductances = (diffusivities * shares)[zones]
    unfit = np.isnan(conductances) | _cut_pixels(medium, origin, side, shape)
    unfit |= at_hard_corners(conductances)
    if unfit.mean() > 0.9:
        return None

    def in_cells(values: NDArray) -> NDArray:
        return values.repeat(cuts, axis=0).repeat(cuts, axis=1)

    spacing, zones = side / cuts, in_cells(np.where(unfit, NO_ZONE, zones))
    links = corrected_links(in_cells(np.where(unfit, 0.0, conductances)), cuts)
    hops = _hops(zones, np.sqrt(np.nan_to_num(diffusivities)) / spacing, limits)
    laws = _laws(zones, links, hops, np.nan_to_num(shares)[zones] * spacing**2)
    # Nodes that end a walk have a law of zeros, which sorts first.
    _, firsts, kinds = np.unique(laws.view("V40").ravel(), return_index=True, return_inverse=True)
    if len(firsts) > _MOST_KINDS:
        return None
    zones[diffusivities[zones] == 0] = NO_ZONE
    return Lattice(
        (origin[0], origin[1]),
        spacing,
        zones.astype(np.int16),
        diffusivities,
        shares,
        kinds.astype(np.uint16),
        *_tables(laws[firsts], zones.shape[1]),
    )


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


def _zone_values(medium: GeneralMedium) -> tuple[Array, Array]:
    """Return D and P/q for each zone.

    Both are 0 in a reflecting hole, and NaN in a zone that a resistor cannot stand for.
    """
    diffusivities = np.where(medium.reactivities == 0, 0.0, np.nan)
    shares, anywhere, normal = diffusivities.copy(), np.zeros((1, 2)), np.array([[1.0, 0.0]])
    # A walk crosses zones, so all of them must have the same decay.
    rates = {each.decay.constant for each in medium.materials.values()}
    for zone, each in medium.materials.items():
        is_special = each.in_cloak or (each.decays and len(rates) > 1)
        is_plain = each.uniform and each.tensor.isotropic and _SUPPORT.covers(each.terms)
        if is_plain and not is_special:
            diffusivities[zone] = each.diffusivity(anywhere)[0, 0, 0]
            shares[zone] = math.exp(log_share(each, anywhere, normal)[0])
    return diffusivities, shares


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
