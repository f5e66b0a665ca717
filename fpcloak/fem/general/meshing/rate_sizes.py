"""Find the cell sizes that rates of switching and resetting need: for their fields and layers."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Flags
from fpcloak.fem.algebra.resetting import LEAST_CHANCE
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.fem.meshes.variants import felt_losses, mobile_samples, rate_at
from fpcloak.model.case import Case
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.fields.patches import Function, extended, fitted
from fpcloak.model.fields.scalars import Field
from fpcloak.model.general.narrow_features.resolution import feature_of_rate
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Hole
from fpcloak.model.scaled import ScaledCase

# A quadratic follows a rate to this accuracy on a patch, and a cell spans this many patches.
_ACCURACY, _PATCHES_PER_CELL = {1: 0.003, 2: 0.02, 3: 0.05}, 2.5
# By dimension: a patch below this size [L] may be less accurate, in proportion.
_SMALL_PATCH = {1: 1e-5, 2: 0.02, 3: 0.05}
# By dimension: a cell spans so many depths of a layer, but is no smaller than this [L].
_DEPTHS_PER_CELL, _THINNEST_LAYER = {1: 2.0, 2: 6.0, 3: 6.0}, {1: 0.0, 2: 0.004, 3: 0.08}
# A step of a rate lies along an outline if it is this near [L].
_CLEAR_OF_AN_OUTLINE = 1e-5
_POINTS_OF_ATTEMPTS = {1: 512, 2: 16_000, 3: 4000}

# Places [L], and the cell size that each asks for.
type Sizes = tuple[Array, Array]


def sizes_for_rates(scaled: ScaledCase, most_cells: int) -> Iterator[Sizes]:
    """Yield the sizes that resolve the rates of a case, and the layers that those form."""
    if not scaled.case.switches:
        return
    for key, rate, variant in _varying_rates(scaled.case):
        yield _for_a_field(rate, variant, key, most_cells)
    for variant, sample in mobile_samples(scaled.case):
        yield from _for_layers(scaled, variant, sample)
        if scaled.case.sinks and (reset := scaled.case.timetable.reset(*sample)):
            yield _for_attempts(scaled, variant, reset)


def _varying_rates(case: Case) -> Iterator[tuple[str, Field, Case]]:
    """Yield each rate that varies in space, with its key and a variant in which it acts."""
    timetable, names = case.timetable, case.state_names
    for variant, key in zip(timetable.samples, timetable.sample_keys, strict=True):
        rates = timetable.rates(*key).items()
        named = {f"state.{names[key[1]]}.rates.{names[to]}": rate for to, rate in rates}
        for name, rate in (named | {"source.reset": timetable.reset(*key)}).items():
            if rate is not None and rate.constant is None:
                yield name, rate, variant


def _for_a_field(rate: Field, variant: Case, key: str, most_cells: int) -> Sizes:
    """Return the sizes with which quadratics follow a rate, also on its narrow peaks."""
    medium, dimension = variant.general, variant.box.dimension
    probes = np.vstack([medium.probes(zone)[0][:: dimension**2] for zone in medium.materials])
    values = extended(lambda points: rate_at(rate, variant, points)[:, None], probes)
    typical, places, sizes = values(probes).mean(), [], []
    if feature := feature_of_rate(medium, key, rate):
        places, sizes = [feature.peaks.points], [feature.peaks.widths]
        probes = np.vstack([probes, feature.points])
    if typical > 0:
        budget = max(most_cells, 100)
        centres, sides = _patches(lambda points: values(points) / typical, medium, probes, budget)
        if dimension > 1 and len(medium.materials) > 1 and sides.min() < _SMALL_PATCH[dimension]:
            # A step along an outline needs no small cells, since the mesh follows that.
            for zone in medium.materials:
                if (mine := medium.zone_at(centres) == zone).any():
                    own = _in_zone(lambda points: values(points) / typical, medium, zone, budget)
                    sides[mine] = np.maximum(sides[mine], own(centres[mine]))
        places.append(centres)
        sizes.append(_PATCHES_PER_CELL * sides)
    return np.vstack([probes[:0], *places]), np.concatenate([[], *sizes])


def _patches(
    rate: Function, medium: GeneralMedium, probes: Array, most: int, zone: int | None = None
) -> Sizes:
    """Return the centres and sides of patches on which quadratics follow a relative rate."""
    dimension, zones = medium.box.dimension, [*medium.materials] if zone is None else [zone]
    patches = fitted(
        lambda points: np.log1p(rate(points)),
        partial(_misfit, dimension),
        lambda points: np.isin(medium.zone_at(points), zones),
        probes,
        np.array([-medium.half_sides, medium.half_sides]),
        0.25 if dimension == 3 else 0.125,
        most,
    )
    return patches.centres[patches.used], patches.sides[patches.used].max(axis=1)


def _in_zone(rate: Function, medium: GeneralMedium, zone: int, most: int) -> Function:
    """Return the patch size at any points that a rate needs, if it ends with one zone."""
    probes = medium.probes(zone)[0]
    steps = _CLEAR_OF_AN_OUTLINE * np.vstack([np.eye(probes.shape[1]), -np.eye(probes.shape[1])])

    def is_inside(points: Array) -> Flags:
        return np.all([medium.zone_at(points + step) == zone for step in steps], axis=0)

    if not len(inside := probes[is_inside(probes)]):
        return lambda points: np.zeros(len(points))
    own = extended(lambda at: np.where(is_inside(at)[:, None], rate(at), np.nan), inside)
    centres, sides = _patches(own, medium, inside, most, zone)
    return lambda points: sides[KDTree(centres).query(points)[1]]


def _misfit(dimension: int, exact: Array, errors: Array, size: float) -> Array:
    allowed = _ACCURACY[dimension] * max(1.0, _SMALL_PATCH[dimension] / size)
    return np.abs(errors[:, 0]) / allowed


def _for_layers(scaled: ScaledCase, variant: Case, key: tuple[float, int, int]) -> Iterator[Sizes]:
    """Yield the sizes for a mobile state's layers, which are √(D/k) deep at a rate of loss k.

    Switches among mobile states form them only where those states obey different laws.
    """
    medium, dimension, shift = variant.general, scaled.dimension, 3 / earliest_time(scaled)
    differing = walls_with_layers(scaled.case, key)

    def sizes(zone: int, points: Array, between_states: bool) -> Array:
        losses = felt_losses(scaled.case, key, points, shift)
        rates = np.maximum(losses.sum(axis=0) if between_states else losses[0], 1e-100)
        slowest = np.linalg.eigvalsh(medium.materials[zone].diffusivity(points))[:, 0]
        depths = np.sqrt(slowest / rates)
        return np.maximum(_DEPTHS_PER_CELL[dimension] * depths, _THINNEST_LAYER[dimension])

    if dimension == 1:
        source = scaled.source_position
        for zone in medium.materials:
            points = medium.outline_points(zone, 1.0)
            if source is not None and medium.zone_at(source[None])[0] == zone:
                points = np.vstack([points, source])
            yield points, sizes(zone, points, True)
        return
    for zone in medium.materials:
        spacing = sizes(zone, medium.outline_points(zone, 0.05), True).min() / 2
        if not spacing < 0.125:
            continue
        points = medium.outline_points(zone, spacing)
        on_walls = np.abs(points) > medium.half_sides - 1e-9
        yield (inner := points[~on_walls.any(axis=1)]), sizes(zone, inner, True)
        for wall in differing:
            axis, level = scaled.plane(wall)
            mine = points[on_walls[:, axis] & (points[:, axis] * level > 0)]
            yield mine, sizes(zone, mine, True)


def _for_attempts(scaled: ScaledCase, variant: Case, reset: Field) -> Sizes:
    """Return the sizes that resolve the chance to reach a sink between two resets.

    That chance falls by a factor e in each depth √(D/r) from the source.
    """
    medium, dimension, starts = variant.general, scaled.dimension, scaled.source_points
    if scaled.case.source.kind == "region":
        starts = np.vstack([medium.outline_points(zone, 0.002) for zone in medium.start_zones])
    elif scaled.case.source.kind == "density":
        densities = medium.start_density(medium.start_probes)
        starts = medium.start_probes[densities > LEAST_CHANCE * densities.max()]
    if starts is None:
        return np.empty((0, dimension)), np.empty(0)

    def depths(points: Array) -> Array:
        zones, found = medium.zone_at(points), np.full(len(points), np.inf)
        for zone in medium.materials.keys() & set(zones.tolist()):
            mine = points[zones == zone]
            slowest = np.linalg.eigvalsh(medium.materials[zone].diffusivity(mine))[:, 0]
            found[zones == zone] = np.sqrt(slowest / np.fmax(rate_at(reset, variant, mine), 1e-100))
        return found

    reach = min(-1.2 * np.log(LEAST_CHANCE) * np.median(depths(starts)), 2.0)
    inside, count = medium.half_sides * (1 - 1e-9), _POINTS_OF_ATTEMPTS[dimension]
    spread = spread_points(np.outer([-reach, reach], np.ones(dimension)), count)
    order = np.random.default_rng(0).permutation(count) % len(starts)
    points = np.clip(medium.zoning.wrapped(starts[order] + spread), -inside, inside)
    sizes = _DEPTHS_PER_CELL[dimension] * depths(points)
    return points, np.clip(sizes, _THINNEST_LAYER[dimension], 1.0)


def walls_with_layers(case: Case, key: tuple[float, int, int]) -> list[str]:
    """Return the walls that feed, or that take from the mobile states at different rates."""
    timetable, (time, _, stage) = case.timetable, key
    states = [state for state, is_immobile in enumerate(timetable.immobile) if not is_immobile]
    zones = zip(*(timetable.at(time, state, stage).general.zones for state in states), strict=True)
    return [
        wall
        for wall, behind in zip(case.box.walls, zones, strict=False)
        if len({hole.reactivity for hole in behind if isinstance(hole, Hole)}) > 1
        or wall in case.reservoirs
    ]
