"""Find how large the first cells may be, so that none overlooks a feature of the medium."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array
from fpcloak.fem.general.landscape import landscape_of
from fpcloak.fem.general.meshing.rate_sizes import Sizes, sizes_for_rates
from fpcloak.fem.meshes.sizing import GROWTH, Sizing
from fpcloak.model.fields.patches import Patches, extended, fitted
from fpcloak.model.general.source_curve import spread_on_curve
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Hole, Material
from fpcloak.model.scaled import ScaledCase

# A quadratic follows the medium to this accuracy on a patch, and a cell spans this many patches.
_ACCURACY, _PATCHES_PER_CELL = 0.02, 2.5
# On a narrow feature of a formula.
_WIDTHS_PER_CELL = 1.5
# The Péclet number of a cell.
_PECLET = 12.0
# Where there is a barrier, the weight's potential rises by about this much [kT] across a cell.
_RISE = 5.0
_ON_A_CURVE = 2048
_DEPTHS_PER_CELL, _THINNEST_LAYER = 5.0, {2: 0.004, 3: 0.05}


class SizeField:
    """A size field gives the cell size at any points: the least that nearby features need."""

    def __init__(self, sizing: Sizing, most_cells: int) -> None:
        self._sizing, scaled = sizing, sizing.scaled
        requests = [(np.empty((0, scaled.dimension)), np.empty(0))]
        requests += [asked for each in sizing.variants for asked in _requests(each, most_cells)]
        requests += sizes_for_rates(scaled, most_cells)
        places, sizes = zip(*requests, strict=True)
        length = min(_drift_length(each.scaled.case.general) for each in sizing.variants)
        self.largest = sizing.scale * min(0.25, max(length, 0.04))
        wanted, points = sizing.scale * np.concatenate(sizes), np.vstack(places)
        octaves = np.floor(np.log2(wanted))
        self._levels = [
            (wanted[octaves == octave].max(), KDTree(points[octaves == octave]))
            for octave in np.unique(octaves[wanted < self.largest])
        ]

    @property
    def varies(self) -> bool:
        return bool(self._levels)

    def __call__(self, points: Array) -> Array:
        sizes = np.minimum(self._sizing.sizes_near_source(points), self.largest)
        for size, tree in self._levels:
            sizes = np.minimum(
                sizes, size + GROWTH * np.maximum(tree.query(points)[0] - size / 2, 0)
            )
        return sizes


def _requests(sizing: Sizing, most_cells: int) -> Iterator[Sizes]:
    """Yield places, and the cell size that each needs, for every feature of a static medium."""
    scaled, medium = sizing.scaled, sizing.scaled.case.general
    landscape = landscape_of(medium)
    for zone, material in medium.materials.items():
        if not material.uniform and not material.radial:
            patches = _resolved(scaled, zone, most_cells)
            sides = patches.sides[patches.used].max(axis=1)
            yield patches.centres[patches.used], _PATCHES_PER_CELL * sides
        for points, size in _layers_of_decay(medium, zone):
            yield points, np.full(len(points), size)
        if landscape.has_barrier and medium.box.dimension == 2:  # in 3D they would not fit
            probes = medium.probes(zone)[0][::4]
            slopes = np.linalg.norm(landscape.weighted_slope(material, probes), axis=1)
            yield probes, _RISE / np.maximum(slopes, 1.0)
    if not medium.starts_evenly and not medium.starts_in_pixels:
        patches = medium.density_patches
        yield patches.centres, 2 * _PATCHES_PER_CELL * patches.sides.max(axis=1)
    if medium.source.curve:
        front = sizing.front_size(scaled.source_diffusivity)
        yield spread_on_curve(medium, _ON_A_CURVE), np.full(_ON_A_CURVE, front)
    front = sizing.front_size(scaled.diffusivity)
    for zone, hole in list(enumerate(medium.zones))[len(medium.box.walls) :]:
        if isinstance(hole, Hole) and hole.name in scaled.case.reservoirs:
            points = medium.outline_points(zone, front / 2)
            yield points, np.full(len(points), front)
    for feature in medium.features:
        yield feature.peaks.points, _WIDTHS_PER_CELL * feature.peaks.widths


def slowest_diffusivity(material: Material, points: Array) -> Array:
    """Return the smallest eigenvalue of D at each point, which sets the thinnest layer there."""
    tensors = material.diffusivity(points)
    return tensors[:, 0, 0] if material.tensor.isotropic else np.linalg.eigvalsh(tensors)[:, 0]


def _layers_of_decay(medium: GeneralMedium, zone: int) -> Iterator[tuple[Array, float]]:
    """Yield points on a decaying zone's outline, and the cell size for its layer, √(D/k) deep."""
    material, dimension = medium.materials[zone], medium.box.dimension
    if material.decays and len(medium.materials) > 1:
        points = medium.outline_points(zone, 0.05)
        rates = material.decay_rate(points) / slowest_diffusivity(material, points)
        size = max(_DEPTHS_PER_CELL / np.sqrt(max(rates.max(), 1.0)), _THINNEST_LAYER[dimension])
        points = medium.outline_points(zone, size / 2)
        yield points[(np.abs(points) < medium.half_sides).all(axis=1)], size


def _drift_length(medium: GeneralMedium) -> float:
    """Return the length over which a typical drift has the Péclet number that a cell may have."""
    rates = [0.0]
    for zone, material in medium.materials.items():
        if material.flows or material.energy.constant is None:
            points = medium.probes(zone)[0][::16]
            drift = np.linalg.solve(
                material.diffusivity(points), material.forced_drift(points)[..., None]
            )
            rates.append(float(np.median(np.linalg.norm(drift, axis=1))))
    return _PECLET / max(*rates, 1.0)


def _coefficients(material: Material, diffusivity: float, points: Array) -> Array:
    """Return a zone's varying coefficients [point][quantity], scaled so that 1 is a big change."""
    tensor, upper = material.diffusivity(points), np.triu_indices(points.shape[1])
    if (weight := material.known_weight(points)) is not None:
        quantities = list(weight * tensor[:, *upper].T / 10)
    elif material.tensor.isotropic:
        quantities = [np.log(tensor[:, 0, 0])]
    else:
        trace = np.trace(tensor, axis1=1, axis2=2)
        quantities = [np.log(trace), *(tensor[:, *upper].T[:-1] / trace)]
    if material.energy.constant is None:
        quantities.append(material.potential(points) / 4)
    if material.flows:
        quantities.extend(np.arcsinh(material.velocity(points).T / (10 * diffusivity)))
    if material.decay.constant is None:
        quantities.append(np.log1p(material.decay_rate(points) / (10 * diffusivity)))
    return np.array(quantities).T


def _resolved(scaled: ScaledCase, zone: int, most_cells: int) -> Patches:
    """Return patches of a zone, on each of which a quadratic follows its coefficients."""

    def misfit(exact: Array, errors: Array, size: float) -> Array:
        # What is small and weak changes little, and is left to the estimate of the error.
        return np.abs(errors).max(axis=1) / (_ACCURACY * max(1.0, 0.02 / size))

    medium = scaled.case.general
    probes, bounds = medium.probes(zone)
    return fitted(
        extended(partial(_coefficients, medium.materials[zone], scaled.diffusivity), probes),
        misfit,
        lambda points: medium.zone_at(points) == zone,
        probes,
        bounds,
        0.125 if medium.box.dimension == 2 else 0.25,
        max(most_cells, 100),
    )
