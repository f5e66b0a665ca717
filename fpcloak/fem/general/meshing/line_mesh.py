"""Mesh a medium in 1D, by halving its stretches until each cell is small enough."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.general.curved_cells import NONE, GeneralCells, GeneralMesh
from fpcloak.fem.general.meshing.connectivity import connected
from fpcloak.fem.general.meshing.rate_sizes import sizes_for_rates
from fpcloak.fem.meshes.sizing import GROWTH, Sizing, earliest_time
from fpcloak.model.general.zones import Material
from fpcloak.model.scaled import ScaledCase

# At scale 1: the largest and the smallest cell [L].
_LARGEST, _SMALLEST = 0.25, 1e-8
# The most of each length that a cell may span. The first is that over which ln D changes by 1, or
# the potential by 4 kT. The second is D/v, and the last that of a layer or a front.
_OF_A_CHANGE, _PECLET, _OF_A_LAYER = 1.0, 8.0, 2.0

# A map with at most so many nodes is coarse. Its nodes are left out if nearer [L] to another.
_COARSE_MAP, _APART = 32, 1e-3

# Places, and the size that each asks for.
type SizeRequests = tuple[Array, Array]


def fixed_nodes(scaled: ScaledCase) -> Array:
    """Return the nodes that every 1D mesh of the case has: its junctions, and a point source."""
    x = scaled.case.general.junctions.x
    if scaled.source_position is not None and np.abs(x - scaled.source_position).min() > _SMALLEST:
        x = np.sort(np.r_[x, scaled.source_position])  # the steady density has a kink there
    return x


def _first_nodes(scaled: ScaledCase, most_cells: int) -> Array:
    """Return the fixed nodes and those of coarse maps, whose kinks no degree would resolve."""
    x = fixed_nodes(scaled)
    for node in scaled.case.general.map_nodes(min(_COARSE_MAP, most_cells // 4)):
        if np.abs(x - node).min() > _APART:
            x = np.append(x, node)
    return np.sort(x)


def line_nodes(sizing: Sizing, most_cells: int) -> Array:
    """Return the nodes of a 1D mesh that resolves the medium, in about ``most_cells`` at most."""
    requests = [asked for each in sizing.variants for asked in _size_requests(each)]
    requests += [(at[:, 0], sizes) for at, sizes in sizes_for_rates(sizing.scaled, most_cells)]
    places, sizes = (np.concatenate(column) for column in zip(*requests, strict=True))
    sizes = sizing.scale * np.maximum(sizes, _SMALLEST)
    return _halved(_first_nodes(sizing.scaled, most_cells), places, sizes, most_cells)


def line_mesh(x: Array, scaled: ScaledCase) -> GeneralMesh:
    """Return the 1D mesh with the nodes x, without the cells that lie in holes."""
    medium, junctions = scaled.case.general, scaled.case.general.junctions
    stretch = np.searchsorted(junctions.x, x[:-1], side="right") - 1
    ends = np.column_stack([x[:-1], x[1:]])
    # Facet 0 is a cell's right end, of which it is on side 0. Facet 1 is its left end.
    junction, side = np.column_stack([stretch + 1, stretch]), np.array([0, 1])
    beyond = junctions.sides[junction, 1 - side]
    at_edge = (junctions.x[junction] == ends[:, ::-1]) & (beyond != junctions.zones[stretch, None])
    at_membrane = at_edge & junctions.resistances.any(axis=1)[junction]
    cells = replace(
        GeneralCells.straight(ends[..., None] - scaled.centre, junctions.zones[stretch]),
        beyond=np.where(at_edge, beyond, NONE),
        edge=np.where(at_edge, junction, NONE),
        side=np.tile(side, (len(ends), 1)),
        resistance=np.where(at_membrane, junctions.resistances[junction, side], np.nan),
    )
    vertices = np.column_stack([np.arange(len(ends)), 1 + np.arange(len(ends))])
    if scaled.periodic_axes:
        vertices %= len(ends)
    filled = np.isnan(medium.reactivities)[cells.zone]
    return connected(cells[filled], vertices[filled], scaled)


def _halved(x: Array, places: Array, sizes: Array, most_cells: int) -> Array:
    """Halve the cells between the nodes x until none exceeds the size that nearby places need."""
    order = np.argsort(places)
    places, sizes = places[order], sizes[order]
    # The size at any x is the least of two lines, from the requests on its left and on its right.
    from_left = np.r_[np.inf, np.minimum.accumulate(sizes - GROWTH * places)]
    from_right = np.r_[np.minimum.accumulate((sizes + GROWTH * places)[::-1])[::-1], np.inf]
    while len(x) < max(most_cells, 8):
        middles = (x[1:] + x[:-1]) / 2
        index = np.searchsorted(places, middles)
        wanted = np.minimum(
            from_left[index] + GROWTH * middles, from_right[index] - GROWTH * middles
        )
        if not (long := np.diff(x) > wanted * (1 + 1e-9)).any():
            break
        x = np.sort(np.r_[x, middles[long]])
    return x


def _size_requests(sizing: Sizing) -> Iterator[SizeRequests]:
    """Yield places, and the cell size that each needs, for every feature of a 1D medium."""
    scaled, medium = sizing.scaled, sizing.scaled.case.general
    everywhere = np.linspace(-0.5, 0.5, int(8 / sizing.scale) + 1)
    yield everywhere, np.full(len(everywhere), _LARGEST / 2)
    earliest = earliest_time(scaled)
    for zone, material in medium.materials.items():
        ends = medium.outline_points(zone, 1.0)
        # A layer forms where the medium changes, and is thinnest at the earliest time.
        rates = 1 / earliest + material.decay_rate(ends)
        yield ends[:, 0], _OF_A_LAYER * np.sqrt(material.diffusivity(ends)[:, 0, 0] / rates)
        if material.flows or not material.uniform:
            yield _for_the_fields(material, medium.probes(zone)[0])
    if scaled.case.box.symmetry:  # round a small core the solution goes as ln r or as 1/r
        nodes = fixed_nodes(scaled)
        radii = scaled.case.box.radii(nodes[:, None])
        yield nodes[radii > 0], radii[radii > 0] / 2
    if scaled.source_position is not None:
        front = np.sqrt([scaled.source_diffusivity * earliest])
        yield scaled.source_position, _OF_A_LAYER / 2 * front * sizing.focus
    if not medium.starts_evenly and not medium.starts_in_pixels:
        patches = medium.density_patches
        yield patches.centres[:, 0], 4 * patches.sides[:, 0]
    for feature in medium.features:
        yield feature.peaks.points[:, 0], feature.peaks.widths


def _for_the_fields(material: Material, points: Array) -> SizeRequests:
    """Return the cell size that a material's drift and varying fields need at each point."""
    x, diffusivity = points[:, 0], material.diffusivity(points)[:, 0, 0]
    rates = np.abs(material.forced_drift(points)[:, 0]) / (_PECLET * diffusivity)
    levels = [np.log(diffusivity), material.potential(points) / 4]
    levels += [np.arcsinh(material.velocity(points)[:, 0] / (10 * diffusivity))]
    levels += [np.log1p(material.decay_rate(points) / (10 * diffusivity))]
    steps = np.maximum(np.diff(x), _SMALLEST)
    slopes = np.diff(levels) / steps
    bends = np.abs(np.diff(slopes)).max(axis=0) / np.maximum(steps[1:], steps[:-1])
    steepest = np.abs(slopes).max(axis=0)
    rates[1:-1] += (np.maximum(steepest[1:], steepest[:-1]) + 2 * np.sqrt(bends)) / _OF_A_CHANGE
    return x, 1 / np.maximum(rates, 1.0)
