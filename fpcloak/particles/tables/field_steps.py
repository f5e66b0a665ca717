"""This module limits the step in each patch of a field, and in 2D corrects it to order two.

A step freezes the medium at its start. In reduced coordinates, where the tensor A is 1 there and
the drift is B, it goes to r·e for a random unit vector e. By Taylor's theorem it then misses, in
any backward solution u, r⁴/64 times

    2 ∂ₗAᵢⱼ uᵢⱼₗ + (∇²Aᵢⱼ + 3 B·∇Aᵢⱼ + 2 ∂ᵢBⱼ) uᵢⱼ + (∇²Bᵢ + 3 B·∇Bᵢ) uᵢ.

These are made up by adding r² times the second harmonics of e, r³ times a matrix on e, and r⁴ times
a shift. The next error is of order r⁶.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fpcloak.arrays import Array
from fpcloak.model.fields.patches import Function, Patches
from fpcloak.model.fields.tensors import determinants, inverses
from fpcloak.particles.tables.step_limits import StepLimits

PATCH_STEP = np.dtype(
    [
        # The longest reduced steps: at an edge, and in the bulk.
        ("first_order", np.float32),
        ("second_order", np.float32),
        ("swell", np.float32),  # the terms below move an exit by at most swell·r²
        ("with_cosine", np.float32, 2),
        ("with_sine", np.float32, 2),
        ("spread", np.float32, 3),  # [xx, xy, yy]
        ("shift", np.float32, 2),
    ],
    align=True,
)
# The terms of order two change a step by no more than this share.
_MOST_SWELLING = 0.35
# Where only the size of the box limits a step, it gains less.
_OF_THE_WIDEST = 0.8
# A row of tabulated values holds the entries of √D and of the drift, and then perhaps two scalars.
_WIDTH_IN_2D, _WIDTH_IN_3D, _SCALARS = 3 + 2, 6 + 3, 2


def unpacked(values: Array) -> tuple[Array, Array]:
    """Return √D [point][i][j] and the drift [point][axis], from rows of tabulated values."""
    if values.shape[1] < _WIDTH_IN_3D:
        return values[:, [[0, 1], [1, 2]]], values[:, 3:5]
    return values[:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]], values[:, 6:9]


def scalars(values: Array) -> Array:
    """Return [point][decay, step potential] from tabulated rows, or 0 if they lack them."""
    if values.shape[1] in (_WIDTH_IN_2D + _SCALARS, _WIDTH_IN_3D + _SCALARS):
        return values[:, -_SCALARS:]
    return np.zeros((len(values), _SCALARS))


def _fastest(values: Array) -> Array:
    """Return the largest eigenvalue of √D in each row of tabulated values, to within a fifth."""
    return np.linalg.norm(unpacked(values)[0], axis=1).max(axis=1)


def _reduced_drift(values: Array) -> Array:
    root, drift = unpacked(values)
    return np.einsum("pij,pj->pi", inverses(root), drift)


def steps_in(
    function: Function, patches: Patches, limits: StepLimits, usual_decay: float
) -> NDArray[Any]:
    """Return each patch's longest steps and their corrections, as rows of ``PATCH_STEP``.

    Over a step of order one, the medium may vary by ``limits.field``.
    """
    here, change = function(patches.centres), limits.field
    fastest, (root, drift) = _fastest(here), unpacked(here)
    probe = patches.sides.max(axis=1) / (2 * fastest)
    rates = relaxed = _rates_of_change(function, patches.centres, probe)
    if not drift.any():
        # Paths are then martingales at any step, and an error counts only by the time spent there.
        volumes = patches.used * patches.sides.prod(axis=1)
        times = volumes / np.abs(determinants(root)) ** (2 / root.shape[1])
        typical = times @ rates / max(times.sum(), 1)
        most = max(1, min(4, 0.9 / change))
        relaxed = rates / np.clip(np.sqrt(rates / (2 * typical + 1e-30)), 1, most)
    of_decay = 0 * rates
    if scalars(here)[:, 0].any():
        of_decay = _rates_of_decay(function, patches.centres, probe, usual_decay)
    of_drift = change * np.linalg.norm(_reduced_drift(here), axis=1) / 4

    def longest(gain: float) -> Array:
        steps = change / (np.hypot(relaxed / gain, of_decay) + of_drift + 1e-15)
        # A patch that is centred outside the zone may see wild values, but was found smooth inside.
        steps = np.where(patches.used, np.maximum(steps, 0.05 * change * probe), probe)
        steps = np.minimum(steps, _room_to_finer(patches, steps * fastest) / fastest)
        widest = max(_OF_THE_WIDEST * gain, 1) * limits.longest
        return np.minimum(steps, widest / _fastest(patches.values.mean(axis=1)))

    rows = np.zeros(len(here), PATCH_STEP)
    rows["first_order"] = rows["second_order"] = longest(1.0)
    if root.shape[1] == 2:
        _add_second_order(rows, function, patches.centres, longest(limits.gain))
    return rows


def _add_second_order(
    rows: NDArray[Any], function: Function, centres: Array, wanted: Array
) -> None:
    """Fill in each patch's longest step of order two, at most ``wanted``, and its terms."""
    # Differences over half a step leave out the ripples that it would not resolve.
    terms = _missing_terms(function, centres, wanted / 2)
    bend = np.linalg.norm(np.stack([terms["with_cosine"], terms["with_sine"]], 1), 2, axis=(1, 2))
    spread = np.abs(terms["spread"][:, ::2]).max(axis=1) + np.abs(terms["spread"][:, 1])
    swell = bend + wanted * (spread + wanted * np.linalg.norm(terms["shift"], axis=1)) + 1e-30
    radii = np.maximum(np.minimum(wanted, _MOST_SWELLING / swell), rows["first_order"])
    share = np.minimum(_MOST_SWELLING / (swell * radii), 1)
    rows["second_order"], rows["swell"] = radii, share * swell
    for name, term in terms.items():
        rows[name] = share[:, None] * term


def _missing_terms(function: Function, centres: Array, probe: Array) -> dict[str, Array]:
    """Return the corrections that make a 2D step of order two, by differences over ``probe``."""
    root = unpacked(function(centres))[0]
    reduce, values = inverses(root), {}
    for axis, sign in product(range(2), (-1, 0, 1)):
        other_root, drift = unpacked(function(centres + sign * probe[:, None] * root[:, axis]))
        tensor = (relative := reduce @ other_root) @ relative.transpose(0, 2, 1)
        # [patch][Axx, Axy, Ayy, Bx, By]
        values[axis, sign] = np.c_[
            tensor[:, [0, 0, 1], [0, 1, 1]], (reduce @ drift[..., None])[..., 0]
        ]
    here, length = values[0, 0], probe[:, None]
    by_x, by_y = ((values[axis, 1] - values[axis, -1]) / (2 * length) for axis in range(2))
    laplacian = sum(values[each] - here for each in product(range(2), (-1, 1))) / length**2
    changes = (laplacian + 3 * (here[:, 3:4] * by_x + here[:, 4:5] * by_y)) / 64
    strain = np.c_[by_x[:, 3], (by_x[:, 4] + by_y[:, 3]) / 2, by_y[:, 4]] / 32
    cosine = np.c_[by_x[:, 0], -by_y[:, 2]] / 4
    sine = (
        np.c_[2 * by_x[:, 1] + by_y[:, 0] + by_y[:, 2], 2 * by_y[:, 1] + by_x[:, 0] + by_x[:, 2]]
        / 8
    )
    # The harmonics add to the covariance themselves.
    added = sum(each[:, [0, 0, 1]] * each[:, [0, 1, 1]] for each in (cosine, sine)) / 2
    spread = 2 * (changes[:, :3] + strain) - added
    return {"with_cosine": cosine, "with_sine": sine, "spread": spread, "shift": changes[:, 3:]}


def _rates_of_change(function: Function, centres: Array, probe: Array) -> Array:
    """Return one over the reduced length on which the medium varies, at each of the ``centres``.

    It is found by differences over the reduced length ``probe``.
    """
    here, identity = function(centres), np.eye(centres.shape[1])
    root, drift = unpacked(here)
    reduce, speeds = inverses(root), _reduced_drift(here)
    squared, turning = np.zeros(len(centres)), np.zeros_like(centres)
    for axis in range(centres.shape[1]):
        tensors, drifts = [], []
        for sign in (-1, 1):
            other_root, other_drift = unpacked(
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
    """Return one over the reduced length on which the decay k varies, at each of the ``centres``.

    That limits a step, which takes k at its start.
    """
    here = function(centres)
    decay, squared = scalars(here)[:, 0], np.zeros(len(centres))
    for axis in range(centres.shape[1]):
        shift = probe[:, None] * unpacked(here)[0][:, axis]
        behind, ahead = (scalars(function(centres + s * shift))[:, 0] - decay for s in (-1, 1))
        level = np.max([decay, decay + behind, decay + ahead], axis=0) + usual
        squared += (
            np.abs(ahead + behind) / level + 0.1 * ((ahead - behind) / level) ** 2
        ) / probe**2
    return np.sqrt(squared)


def _room_to_finer(patches: Patches, reaches: Array) -> Array:
    """Return a bound [L] on each patch's step, so that none leaps to or over a finer patch.

    A finer patch is one that needs shorter steps.
    """
    room, radii = np.full(len(reaches), np.inf), np.linalg.norm(patches.sides, axis=1) / 2
    octaves = np.floor(np.log2(np.minimum(reaches, 1)))
    for octave in np.unique(octaves[patches.used]):
        finer, coarser = patches.used & (octaves == octave), octaves > octave + 1
        distances, _ = KDTree(patches.centres[finer]).query(patches.centres[coarser], eps=0.3)
        apart = np.maximum(distances - radii[coarser], distances / 3)
        room[coarser] = np.minimum(room[coarser], 2 ** (octave + 1) + 0.7 * apart)
    return room
