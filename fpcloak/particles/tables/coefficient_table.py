"""√D (the *root* of the tensor), the drift and the longest step, tabulated for each zone.

If the medium needs them, two *scalars* follow: the decay, and a step potential that varies.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import softmax

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.fields.patches import Function, Patches, extended, fitted
from fpcloak.model.fields.scalars import place
from fpcloak.model.fields.tensors import determinants, inverses, square_roots
from fpcloak.model.forms import alpha_of
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Material
from fpcloak.particles.numerics.matrices import COLUMNS, ROWS
from fpcloak.particles.numerics.numba_internals import PATCH_ENTRIES

type Drift = Callable[[Material, Array], Array]

UNLIMITED = 1e30
ZONE_COEFFICIENTS = np.dtype(
    [
        ("is_uniform", bool),
        # Of a uniform zone.
        ("root", float, 6),  # √D, in the order of ``matrices``
        ("drift", float, 3),
        ("decay", float),
        # Of any other: its grid of boxes, each of which is the top of a tree of patches.
        ("first_node", float),
        ("low", float, 3),
        ("density", float, 3),  # boxes per length
        ("counts", float, 3),
    ],
    align=True,
)
_FIRST_SIZE = {2: 1 / 16, 3: 1 / 6}
_MOST_PATCHES = {2: 400_000, 3: 60_000}


class CoefficientTable(NamedTuple):
    """A uniform zone has its values in ``zones``, and any other a tree of quadratic patches."""

    zones: NDArray[Any]  # of ZONE_COEFFICIENTS
    tree: NDArray[np.int32]  # [node]: its first child, or −1 − its patch
    values: NDArray[np.float32]  # [patch][point][the root, the drift, the scalars]
    step_limits: NDArray[np.float32]  # [patch]
    has_scalars: bool


def tabulate_coefficients(
    medium: GeneralMedium,
    drift: Drift,
    tolerance: float,
    change: float,
    longest: float,
    most_steps: float = np.inf,
) -> tuple[CoefficientTable, list[str]]:
    """The table, and the keys of the zones that were too rough for it.

    ``tolerance`` is on the tabulated values, and ``change`` is how much may vary over a step.
    No step is longer than ``longest`` [L], but in a zone that is uniform. A narrow feature
    that would take over ``most_steps`` for each unit of time is refused.
    """
    dimension = medium.box.dimension
    entries = 3 * (dimension - 1)
    rows = np.zeros(len(medium.zones), ZONE_COEFFICIENTS)
    rows["is_uniform"] = True
    trees, step_limits, rough = [np.empty(0)], [np.empty(0)], []
    values = [np.empty((0, 3**dimension, PATCH_ENTRIES[dimension]), dtype=np.float32)]
    has_scalars = medium.decays or any(
        material.step_energy.constant is None for material in medium.materials.values()
    )
    for zone, material in medium.materials.items():
        row, function = rows[zone], _tabulated(material, drift, has_scalars)
        if material.uniform:
            constant = function(np.zeros((1, dimension)))
            row["root"][:entries], row["drift"][:dimension] = (
                constant[0, :entries],
                _unpacked(constant)[1][0],
            )
            row["decay"] = material.decay_rate(np.zeros((1, dimension)))[0]
            continue
        patches, limits = _fit_patches(medium, zone, function, tolerance, change)
        if len(medium.feature_points(zone)):
            _require_few_enough_steps(material, patches, limits, most_steps)
        nodes, leaves = sum(map(len, trees)), sum(map(len, values))
        row["is_uniform"], row["first_node"] = False, nodes
        row["low"][:dimension], row["counts"][:dimension] = patches.bounds[0], patches.counts
        row["density"][:dimension] = patches.counts / np.ptp(patches.bounds, axis=0)
        trees.append(np.where(patches.tree < 0, patches.tree - leaves, patches.tree + nodes))
        padding = (0, PATCH_ENTRIES[dimension] - patches.values.shape[2])
        values.append(np.pad(patches.values.astype(f32), ((0, 0), (0, 0), padding)))
        step_limits.append(np.minimum(limits, longest / _fastest(patches.values.mean(axis=1))))
        rough += [] if patches.resolved else [material.key]
    if alpha_of(medium.form) != 0:  # only Itô's drift has no gradient of the diffusivity
        rough += [f.key.removesuffix(".diffusivity") for f in medium.features if f.overlooked]
    tree, limits = np.concatenate(trees).astype(np.int32), np.concatenate(step_limits)
    return CoefficientTable(
        rows, tree, np.concatenate(values), limits.astype(np.float32), has_scalars
    ), rough


def _require_few_enough_steps(
    material: Material, patches: Patches, limits: Array, most_steps: float
) -> None:
    """Particles spend their time in each patch about as they would at rest."""
    centres, limits = patches.centres[patches.used], limits[patches.used]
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
    def function(points: Array) -> Array:
        entries = 3 * (points.shape[1] - 1)
        root = square_roots(material.diffusivity(points))
        columns = [root[:, ROWS[:entries], COLUMNS[:entries]], drift(material, points)]
        if has_scalars:  # a constant step is in the edge table
            varies = material.step_energy.constant is None
            columns += [material.decay_rate(points), varies * material.step_potential(points)]
        return np.column_stack(columns)

    return function


def _unpacked(values: Array) -> tuple[Array, Array]:
    """The root and the drift."""
    if values.shape[1] < 9:
        return values[:, [[0, 1], [1, 2]]], values[:, 3:5]
    return values[:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]], values[:, 6:9]


def _scalars(values: Array) -> Array:
    """[point][decay, step potential], which are 0 if they are not tabulated."""
    return values[:, -2:] if values.shape[1] in (7, 11) else np.zeros((len(values), 2))


def _fastest(values: Array) -> Array:
    """The root's largest eigenvalue, to within a fifth."""
    return np.linalg.norm(_unpacked(values)[0], axis=1).max(axis=1)


def _reduced_drift(values: Array) -> Array:
    root, drift = _unpacked(values)
    return np.einsum("pij,pj->pi", inverses(root), drift)


def _fit_patches(
    medium: GeneralMedium, zone: int, function: Function, tolerance: float, change: float
) -> tuple[Patches, Array]:
    def misfit(exact: Array, errors: Array, size: float) -> Array:
        root, drift = _unpacked(exact)
        (root_error, drift_error), reduce = _unpacked(errors), inverses(root)
        shape = 2 * np.abs(reduce @ root_error).max(axis=(1, 2))
        # A drift matters by its Péclet number, over the patch or over a tenth of the box.
        speed, wrong = (
            np.abs(reduce @ reduce @ v[..., None]).max(axis=(1, 2)) for v in (drift, drift_error)
        )
        peclet = wrong / (10 + speed)
        decay, potential = np.abs(_scalars(errors)).T
        worst = np.max([shape, peclet, decay / (_scalars(exact)[:, 0] + usual_decay), potential], 0)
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
    patches = fitted(
        function,
        misfit,
        lambda points: medium.zone_at(points) == zone,
        probes,
        bounds,
        first_size,
        _MOST_PATCHES[dimension],
    )
    return patches, _longest_steps(function, patches, change, usual_decay)


def _usual_decay(material: Material, probes: Array) -> float:
    """A change of k counts beside this. A rate above D0/L² is not needed to set the scale."""
    mean = material.decay_rate(probes).mean() if material.decays else 0.0
    return float(np.clip(mean, 1e-30, 10.0))


def _longest_steps(
    function: Function, patches: Patches, change: float, usual_decay: float
) -> Array:
    """The reduced step over which the tensor and the drift vary by ``change``, in each patch."""
    here = function(patches.centres)
    fastest, (root, drift) = _fastest(here), _unpacked(here)
    probe = patches.sides.max(axis=1) / (2 * fastest)
    rates = _rates_of_change(function, patches.centres, probe)
    if not drift.any():
        # Paths are then martingales at any step, and an error counts only by the time spent there.
        times = (
            patches.used
            * patches.sides.prod(axis=1)
            / np.abs(determinants(root)) ** (2 / root.shape[1])
        )
        typical = times @ rates / max(times.sum(), 1)
        rates /= np.clip(np.sqrt(rates / (2 * typical + 1e-30)), 1, max(1, min(4, 0.9 / change)))
    if _scalars(here)[:, 0].any():
        rates = np.hypot(rates, _rates_of_decay(function, patches.centres, probe, usual_decay))
    step_limits = change / (
        rates + change * np.linalg.norm(_reduced_drift(here), axis=1) / 4 + 1e-15
    )
    # A patch that is centred outside the zone may see wild values, but was found smooth inside.
    step_limits = np.where(patches.used, np.maximum(step_limits, 0.05 * change * probe), probe)
    return np.minimum(step_limits, _room_to_finer(patches, step_limits * fastest) / fastest)


def _rates_of_change(function: Function, centres: Array, probe: Array) -> Array:
    """One over the reduced length on which the medium varies, from steps of length ``probe``."""
    here, identity = function(centres), np.eye(centres.shape[1])
    root, drift = _unpacked(here)
    reduce, speeds = inverses(root), _reduced_drift(here)
    squared, turning = np.zeros(len(centres)), np.zeros_like(centres)
    for axis in range(centres.shape[1]):
        tensors, drifts = [], []
        for sign in (-1, 1):
            other_root, other_drift = _unpacked(
                function(centres + sign * probe[:, None] * root[:, axis])
            )
            relative = reduce @ other_root
            tensors.append(
                (relative @ relative.transpose(0, 2, 1) - identity) / probe[:, None, None]
            )
            drifts.append((reduce @ (other_drift - drift)[..., None])[..., 0] / probe[:, None])
        slope, bend = (np.abs(tensors[1] + s * tensors[0]).max(axis=(1, 2)) for s in (-1, 1))
        squared += 0.08 * slope**2 + 0.3 * bend / probe + np.abs(speeds[:, axis]) * slope / 2
        squared += np.abs(drifts).max(axis=(0, 2))
        turning += speeds[:, axis, None] * (drifts[1] - drifts[0]) / 2
    # A drift that changes along itself acts like a diffusivity, on waves as long as the box.
    return np.sqrt(squared + np.linalg.norm(turning, axis=1) / (2 * np.pi * _fastest(here)))


def _rates_of_decay(function: Function, centres: Array, probe: Array, usual: float) -> Array:
    """The same for k, which a step takes at its start."""
    here = function(centres)
    decay, squared = _scalars(here)[:, 0], np.zeros(len(centres))
    for axis in range(centres.shape[1]):
        shift = probe[:, None] * _unpacked(here)[0][:, axis]
        behind, ahead = (_scalars(function(centres + s * shift))[:, 0] - decay for s in (-1, 1))
        level = np.max([decay, decay + behind, decay + ahead], axis=0) + usual
        squared += (
            np.abs(ahead + behind) / level + 0.1 * ((ahead - behind) / level) ** 2
        ) / probe**2
    return np.sqrt(squared)


def _room_to_finer(patches: Patches, reaches: Array) -> Array:
    """A bound [L] on each step, so that none leaps into or over a place that needs shorter ones."""
    room, radii = np.full(len(reaches), np.inf), np.linalg.norm(patches.sides, axis=1) / 2
    octaves = np.floor(np.log2(np.minimum(reaches, 1)))
    for octave in np.unique(octaves[patches.used]):
        finer, coarser = patches.used & (octaves == octave), octaves > octave + 1
        distances, _ = KDTree(patches.centres[finer]).query(patches.centres[coarser], eps=0.3)
        apart = np.maximum(distances - radii[coarser], distances / 3)
        room[coarser] = np.minimum(room[coarser], 2 ** (octave + 1) + 0.7 * apart)
    return room
