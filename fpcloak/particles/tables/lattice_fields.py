"""Sample a medium on the squares of a lattice, and say where resistors can stand for it."""

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.general.jump_law import log_share
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.terms import LOSSES, Support
from fpcloak.particles.tables.resistors import plain_links

# A potential only weighs the cells, and membranes stand outside the lattice.
_SUPPORT = Support({"diffusivity", "potential", *LOSSES})
# Where ln wD changes by g from cell to cell, the resistors are off by about g² times this.
ERROR_OF_A_CHANGE = 1 / 12


def centres_of(origin: Array, side: float, shape: tuple[int, ...]) -> Array:
    """Return the centres [square][axis] of a grid of squares, with the last index fastest."""
    return origin + side * (np.indices(shape).reshape(2, -1).T + 0.5)


def walkable_zones(medium: GeneralMedium, with_fields: bool) -> list[int]:
    """Return the zones that resistors can stand for: uniform ones, and on request smooth ones."""
    # A walk crosses zones, so all of them must have the same decay.
    rates = {each.decay.constant for each in medium.materials.values()}
    walkable = []
    for zone, each in medium.materials.items():
        is_special = each.in_cloak or (each.decays and (len(rates) > 1 or None in rates))
        is_smooth = each.uniform or (with_fields and not len(medium.feature_points(zone)))
        if is_smooth and each.tensor.isotropic and _SUPPORT.covers(each.terms) and not is_special:
            walkable.append(zone)
    return walkable


def sampled(
    medium: GeneralMedium, walkable: list[int], zones: Counts, origin: Array, side: float
) -> Array:
    """Return D and P/q [2][i][j] at the centres of squares, or NaN outside the walkable zones."""
    values, centres = np.full((2, zones.size), np.nan), centres_of(origin, side, zones.shape)
    for zone in walkable:
        material, here = medium.materials[zone], zones.ravel() == zone
        points = np.zeros((1, 2)) if material.uniform else centres[here]
        normals = np.broadcast_to([1.0, 0.0], points.shape)
        values[0, here] = material.diffusivity(points)[:, 0, 0]
        values[1, here] = np.exp(log_share(material, points, normals))
    return values.reshape(2, *zones.shape)


def medians_by_zone(medium: GeneralMedium, zones: Counts, *values: Array) -> Array:
    """Return each zone's median of some values. It is 0 in a reflecting hole, or NaN if unknown."""
    medians = np.tile(np.where(medium.reactivities == 0, 0.0, np.nan), (len(values), 1))
    for zone in np.unique(zones[~np.isnan(values[0])]):
        medians[:, zone] = [np.median(each[zones == zone]) for each in values]
    return medians


def _changes(zones: Counts, diffusivities: Array, shares: Array) -> Array:
    """Return the larger change of ln P and ln PD from each square to the next in the same zone."""
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = np.log([shares, shares * diffusivities])
        steps = [np.roll(levels, -1, axis + 1) - levels for axis in range(2)]
    within = [np.roll(zones, -1, axis) == zones for axis in range(2)]
    squares = np.where(np.array(within)[:, None], np.where(np.isfinite(steps), steps, 0) ** 2, 0)
    return np.sqrt(squares.sum(axis=0).max(axis=0))


def usual_change(medium: GeneralMedium, zones: Counts, *values: Array) -> float:
    """Return the root mean square of the ``_changes`` in the zones whose fields vary."""
    varying = [zone for zone, material in medium.materials.items() if not material.uniform]
    changes = _changes(zones, *values)[np.isin(zones, varying)]
    return float(np.sqrt((changes**2).sum() / max(len(changes), 1)))


def is_too_steep(cells: Counts, diffusivities: Array, shares: Array, tolerance: float) -> Flags:
    """Return the cells in which the resistors would be off by over ten times the tolerance."""
    return ERROR_OF_A_CHANGE * _changes(cells, diffusivities, shares) ** 2 > 10 * tolerance


def in_fields(links: tuple[Array, ...], medians: Array, own: Array) -> tuple[Array, ...]:
    """Return links laid for the cells' ``medians``, scaled to their ``own`` conductances."""
    pairs = zip(links, plain_links(medians), plain_links(own), strict=True)
    return tuple(link * after / np.where(before > 0, before, 1) for link, before, after in pairs)
