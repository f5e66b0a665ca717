"""In 1D a reservoir's skin is a run of the chain's links, so its excursions give it exactly.

It may hold layers and membranes, and is as deep as the time to cross it allows.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.case import Case
from fpcloak.model.general.zones import Hole
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.line.cells import LineCells
from fpcloak.particles.line.excursions import ABSORBING, CROSSES, DECAYS, Chain, joined
from fpcloak.particles.supply import Supply, equilibrium_level, longest_delay

# What decays in a skin is counted from the start, so it may be only this many tolerances of all.
_MOST_LOSS = 20
_POINTS_IN_A_SKIN = 16_384
# Particles start this share of a cell short of its end, which may be a membrane.
_SHORT_OF_THE_END = 1e-6


def line_supplies(scaled: ScaledCase, cells: LineCells) -> Iterator[Supply]:
    """Yield a supply for each side of each reservoir."""
    case = scaled.case
    chain = Chain.of(case.general, cells)
    for edge in np.flatnonzero(chain.hole >= 0).tolist():
        hole = case.general.zones[chain.hole[edge]]
        if isinstance(hole, Hole) and hole.name in case.reservoirs:
            yield _supply_through(scaled, chain, edge, hole)


def line_areas(case: Case) -> dict[str, float]:
    """Return the true area of each wall and hole that the medium touches, in units of L."""
    medium, areas = case.general, defaultdict[str, float](float)
    is_hole = ~np.isnan(medium.reactivities)[medium.sides]
    is_hole[-1] &= not case.box.periodic_axes  # that junction is the first again
    for junction, side in np.argwhere(is_hole & ~is_hole[:, ::-1]):
        area = case.box.volume_factor(medium.junctions.x[junction, None])
        areas[medium.zones[medium.sides[junction, side]].name] += float(area)
    return dict(areas)


def _supply_through(scaled: ScaledCase, chain: Chain, edge: int, hole: Hole) -> Supply:
    """Return the supply through one edge of a reservoir."""
    case, outwards = scaled.case, 1 if chain.is_in_hole[edge] else -1
    order = (edge + outwards * np.arange(len(chain.ends))) % len(chain.ends)
    order = order[: 1 + np.flatnonzero(chain.hole[order[1:]] >= 0)[0]]
    links, ends = chain.excursions[:, :, ::outwards, order], chain.ends[order, ::outwards]
    area = case.box.volume_factor(ends[:1, :1])[0]
    links[0, CROSSES, 0, 0] = (
        min(hole.reactivity, ABSORBING) * case.scaled_concentration(hole.name) * area
    )

    segments = _deepest_skin(scaled, links, ends[:, 0] != ends[:, 1])
    links, ends, whole = links[..., : len(segments)], ends[: len(segments)], segments[-1]
    start = ends[-1:, 1:] - _SHORT_OF_THE_END * np.diff(ends[-1:])
    rate, crossing_time = whole[:2, CROSSES, 0]
    beside = case.general.zone_at(ends[1:2].mean(axis=1, keepdims=True))
    skin_points, skin_amounts = _spread(ends, _amounts_from_ends(links, segments))
    return Supply(
        hole.name,
        start,
        np.zeros((1, 0, 1)),
        case.general.zone_at(start),
        np.array([rate]),
        skin_points,
        skin_amounts,
        float(whole[0, DECAYS, 0]),
        np.array([crossing_time / rate]),
        level=equilibrium_level(case, hole.name, ends[:1, :1], beside),
        skin_zones=case.general.zone_at(skin_points),
    )


def _deepest_skin(scaled: ScaledCase, links: Array, is_cell: np.ndarray) -> Array:
    """Return the excursions [link] of the segments from the reservoir to the end of each link.

    The last ends with a cell, and is the skin.
    """
    longest, most_loss = longest_delay(scaled), _MOST_LOSS * scaled.case.particles.tolerance
    segments, count = [links[..., :1]], 0
    for link in range(1, links.shape[-1]):
        segments.append(joined(segments[-1], links[..., link : link + 1]))
        (rate, crossing_time), loss = segments[-1][:2, CROSSES, 0, 0], segments[-1][0, DECAYS, 0, 0]
        if count and not (crossing_time < longest * rate and loss < most_loss * rate):
            break
        count = link + 1 if is_cell[link] else count
    return np.array(segments[:count])[..., 0]


def _amounts_from_ends(links: Array, segments: Array) -> Array:
    """Return the steady amount [link][end] in each link, of the paths that enter it by each end."""
    density = np.zeros(len(segments) + 1)  # at the nodes, in the unit of the chain's rates
    for node in range(len(segments) - 1, 0, -1):
        behind, ahead = segments[node - 1, 0], links[0, :, :, node]
        arriving = behind[CROSSES, 0] + density[node + 1] * ahead[CROSSES, 1]
        density[node] = arriving / (behind[:, 1].sum() + ahead[:, 0].sum())
    return links[1].sum(axis=0).T * np.column_stack([density[:-1], density[1:]])


def _spread(ends: Array, amounts: Array) -> tuple[Array, Array]:
    """Return points [point][1] along the links, and their amounts, which fall off from each end."""
    counts = np.ceil(_POINTS_IN_A_SKIN * amounts.sum(axis=1) / amounts.sum()).astype(np.int64)
    link = np.repeat(np.arange(len(ends)), counts)
    along = (np.arange(len(link)) + 0.5 - (counts.cumsum() - counts)[link]) / counts[link]
    hats = np.column_stack([1 - along, along])
    points = (ends[link] * hats).sum(axis=1, keepdims=True)
    return points, (amounts[link] * hats).sum(axis=1) * 2 / counts[link]
