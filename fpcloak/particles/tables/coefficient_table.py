"""Each zone has its √D (the *root* of the tensor), its drift and its longest step tabulated here.

If the medium needs them, two *scalars* follow: the decay, and a step potential that varies.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray
from scipy.special import softmax

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.fields.patches import Function, Patches, extended, fitted
from fpcloak.model.fields.scalars import place
from fpcloak.model.fields.tensors import inverses, square_roots
from fpcloak.model.forms import alpha_of
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Material
from fpcloak.model.maps.interpolation import SmoothField
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles import hooks
from fpcloak.particles.numerics.matrices import COLUMNS, ROWS
from fpcloak.particles.numerics.numba_internals import PATCH_ENTRIES
from fpcloak.particles.tables.field_steps import PATCH_STEP, scalars, steps_in, unpacked
from fpcloak.particles.tables.step_limits import StepLimits

type Drift = Callable[[Material, Array], Array]

ZONE_COEFFICIENTS = np.dtype(
    [
        ("varies", bool),
        # Of a uniform zone.
        ("root", f32, 6),  # √D, in the order of ``matrices``
        ("padding", f32),  # packs read four words at a time
        ("drift", f32, 3),
        ("decay", f32),
        # Of any other: its grid of boxes, each of which is the top of a tree of patches.
        ("first_node", np.int32),
        ("counts", f32, 3),
        ("low", float, 3),
        ("potential", float),  # the step potential of either kind, if that is uniform
        ("density", float, 3),  # boxes per length
    ],
    align=True,
)
_FIRST_SIZE = {2: 1 / 16, 3: 1 / 6}
_MOST_PATCHES = {2: 400_000, 3: 60_000}
# A run beyond both of these would take many hours, through no choice of its user's.
_MOST_STEPS_OF_ONE, _MOST_STEPS_OF_ALL = 1e7, 1e12


class CoefficientTable(NamedTuple):
    """The coefficients of all zones, as arrays that kernels read.

    A uniform zone has its values in ``zones``, and any other a tree of quadratic patches.
    """

    zones: NDArray[Any]  # of ZONE_COEFFICIENTS
    tree: NDArray[np.int32]  # [node]: its first child, or −1 − its patch
    values: NDArray[np.float32]  # [patch][point][the root, the drift, the scalars]
    steps: NDArray[Any]  # [patch], of PATCH_STEP. Fixed steps have none
    usual_step: float  # [L], in the zone whose fields need the most steps, or 1 if none vary


def tabulate_coefficients(
    medium: GeneralMedium,
    drift: Drift,
    tolerance: float,
    limits: StepLimits | None = None,
    most_steps: float = np.inf,
) -> tuple[CoefficientTable, list[str]]:
    """Return the table of a medium's coefficients, and the keys of the zones too rough for it.

    ``tolerance`` is on the tabulated values. A narrow feature that would take over ``most_steps``
    for each unit of time is refused.
    """
    dimension = medium.box.dimension
    entries = 3 * (dimension - 1)
    rows = np.zeros(len(medium.zones), ZONE_COEFFICIENTS)
    rows["counts"] = 1  # a pack looks up a patch in all its lanes, or in none
    trees, steps, rough = [np.empty(0)], [np.empty(0, PATCH_STEP)], []
    values = [np.empty((0, 3**dimension, PATCH_ENTRIES[dimension]), dtype=np.float32)]
    usual_step = 1.0
    has_scalars = medium.decays or any(
        material.step_energy.constant is None for material in medium.materials.values()
    )
    for zone, material in medium.materials.items():
        row, function = rows[zone], _tabulated(material, drift, has_scalars)
        row["potential"] = material.step_energy.constant or 0.0
        if material.uniform:
            constant = function(np.zeros((1, dimension)))
            row["root"][:entries], row["drift"][:dimension] = (
                constant[0, :entries],
                unpacked(constant)[1][0],
            )
            row["decay"] = hooks.loss_rate(material, np.zeros((1, dimension)))[0]
            continue
        patches, function, usual_decay = _fit_patches(medium, zone, function, tolerance)
        if limits:
            steps.append(steps_in(function, patches, limits, usual_decay))
            usual_step = min(usual_step, _usual_step(patches, steps[-1]["second_order"]))
            if len(medium.feature_points(zone)):
                _require_few_enough_steps(material, patches, steps[-1]["second_order"], most_steps)
        nodes, leaves = sum(map(len, trees)), sum(map(len, values))
        row["varies"], row["first_node"] = True, nodes
        row["low"][:dimension], row["counts"][:dimension] = patches.bounds[0], patches.counts
        row["density"][:dimension] = patches.counts / np.ptp(patches.bounds, axis=0)
        trees.append(np.where(patches.tree < 0, patches.tree - leaves, patches.tree + nodes))
        padding = (0, PATCH_ENTRIES[dimension] - patches.values.shape[2])
        values.append(np.pad(patches.values.astype(f32), ((0, 0), (0, 0), padding)))
        rough += [] if patches.resolved else [material.key]
    if alpha_of(medium.form) != 0:  # only Itô's drift has no gradient of the diffusivity
        rough += [f.key.removesuffix(".diffusivity") for f in medium.features if f.overlooked]
    tree = np.concatenate(trees).astype(np.int32)
    table = CoefficientTable(rows, tree, np.concatenate(values), np.concatenate(steps), usual_step)
    return table, rough


def adaptive_coefficients(
    scaled: ScaledCase, medium: GeneralMedium, limits: StepLimits
) -> tuple[CoefficientTable, list[str]]:
    """Return the table with which ``adaptive`` walks a case's medium, and its warnings."""
    particles, lifetime = scaled.case.particles, min(scaled.times[-1], scaled.diffusion_time)
    most_steps = max(_MOST_STEPS_OF_ONE, _MOST_STEPS_OF_ALL / particles.count) / lifetime
    accuracy = min(particles.tolerance / 2, 0.01)
    table, rough = tabulate_coefficients(medium, hooks.drift, accuracy, limits, most_steps)
    return table, too_rough(rough)


def too_rough(keys: list[str]) -> list[str]:
    """Return one warning for each key whose fields the tables could not resolve."""
    return [
        f"The fields of {key} are too rough for the particles' tables, so the bias may exceed "
        "particles.tolerance. Smooth or coarsen them, or raise that tolerance."
        for key in dict.fromkeys(keys)
    ]


def _usual_step(patches: Patches, reduced_steps: Array) -> float:
    """Return the length [L] of equal steps that would be as many as those of the patches."""
    lengths = reduced_steps * patches.values[:, 0, 0]
    volumes = patches.used * patches.sides.prod(axis=1)
    return float((volumes.sum() / (volumes @ lengths**-2.0 + 1e-300)) ** 0.5)


def _require_few_enough_steps(
    material: Material, patches: Patches, limits: Array, most_steps: float
) -> None:
    """Refuse a zone in which a particle would take over ``most_steps`` in a unit of time.

    The estimate has particles spend their time in each patch as they would at equilibrium.
    """
    centres, limits = patches.centres[patches.used], limits[patches.used].astype(float)
    volumes = patches.sides[patches.used].prod(axis=1)
    shares = softmax(material.log_weight(centres) + np.log(volumes))
    steps = shares * 2 * centres.shape[1] / limits**2
    if steps.sum() > most_steps:
        where = place(material.box.to_case(centres[steps.argmax()]))
        raise InputError(
            f"In a time of L²/D0 each particle would take about {steps.sum():.0e} steps in the "
            f"narrow feature of the fields of {material.key} at {where}. Use solve, which follows "
            "it, or lower particles.count, or widen it, or give it as a [[region]]."
        )


def _tabulated(material: Material, drift: Drift, has_scalars: bool) -> Function:
    """Return the function that gives a material's row of tabulated values at each point."""

    def function(points: Array) -> Array:
        entries = 3 * (points.shape[1] - 1)
        root = square_roots(material.diffusivity(points))
        columns = [root[:, ROWS[:entries], COLUMNS[:entries]], drift(material, points)]
        if has_scalars:  # a constant step is in the edge table
            varies = material.step_energy.constant is None
            columns += [hooks.loss_rate(material, points), varies * material.step_potential(points)]
        return np.column_stack(columns)

    return function


def _fit_patches(
    medium: GeneralMedium, zone: int, function: Function, tolerance: float
) -> tuple[Patches, Function, float]:
    """Fit quadratic patches to a zone's coefficients, to the ``tolerance``.

    It also returns the function as it is extended beyond the zone, and the usual rate of decay.
    """

    def misfit(exact: Array, errors: Array, size: float) -> Array:
        root, drift = unpacked(exact)
        (root_error, drift_error), reduce = unpacked(errors), inverses(root)
        shape = 2 * np.abs(reduce @ root_error).max(axis=(1, 2))
        # A drift matters by its Péclet number, over the patch or over a tenth of the box.
        speed, wrong = (
            np.abs(reduce @ reduce @ v[..., None]).max(axis=(1, 2)) for v in (drift, drift_error)
        )
        peclet = wrong / (10 + speed)
        decay, potential = np.abs(scalars(errors)).T
        worst = np.max([shape, peclet, decay / (scalars(exact)[:, 0] + usual_decay), potential], 0)
        # Errors in small patches touch few paths, and alternate in sign.
        return worst / (tolerance * np.clip(0.03 / size, 1, 100))

    dimension = medium.box.dimension
    probes, bounds = medium.probes(zone)
    if len(narrow := medium.feature_points(zone)):
        probes = np.vstack([probes, narrow])
    function = extended(function, probes)
    usual_decay = _usual_decay(medium.materials[zone], probes)
    first_size = min(_FIRST_SIZE[dimension], np.ptp(bounds, axis=0).max() / 2)
    first_size = max(first_size, (np.ptp(bounds, axis=0).prod() / 4096) ** (1 / dimension))
    bounds, first_sides = _on_map_nodes(medium.materials[zone], bounds, first_size)
    patches = fitted(
        function,
        misfit,
        lambda points: medium.zone_at(points) == zone,
        probes,
        bounds,
        first_sides,
        _MOST_PATCHES[dimension],
    )
    return patches, function, usual_decay


def _on_map_nodes(material: Material, bounds: Array, size: float) -> tuple[Array, Array | float]:
    """Return bounds and the sides of first boxes, whose halves come to end at a map's nodes.

    A spline bends abruptly at its nodes, so patches that straddle them would have to be far finer.
    Without a smooth map on an even grid, the bounds and the size are returned as they are.
    """
    box = material.box
    for field in (each for fields in material.origins.values() for each in fields):
        if not isinstance(smooth := getattr(field, "smooth", field), SmoothField):
            continue
        steps = [np.diff(nodes) for nodes in smooth.grid.nodes]
        if smooth.constant is None and all(len(s) and np.ptp(s) < 1e-6 * s[0] for s in steps):
            pixel = np.array([each.mean() for each in steps]) / box.length_scale
            sides = pixel * 2 ** np.floor(np.log2(size / pixel))
            node = box.to_scaled(np.array([nodes[0] for nodes in smooth.grid.nodes]) + smooth.shift)
            low, high = (bounds - node) / sides
            return node + sides * [np.floor(low), np.ceil(high)], sides
    return bounds, size


def _usual_decay(material: Material, probes: Array) -> float:
    """Return the rate of decay against which a change of k is judged.

    It is the mean over the ``probes``, but at most 10 D0/L².
    """
    mean = hooks.loss_rate(material, probes).mean() if material.decays else 0.0
    return float(np.clip(mean, 1e-30, 10.0))
