"""Choose the *nodes* of a driven span, which are the times at which its medium is tabulated.

Each particle passes from one node's tables to the next at a time of its own, which is uniform
between them. In the mean that interpolates the equation linearly in time, so the bias is of second
order in the spacing. The factors were set by what ``benchmarks/states_particles.py`` measures.
"""

import math
from collections.abc import Callable, Hashable
from itertools import count
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.case import Case
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.general.zones import Material
from fpcloak.particles.switching.switches import Switches

# The errors that are allowed, in tolerances: of a level, and of a displacement over the spread.
_OF_A_LEVEL, _OF_A_DISPLACEMENT = 2.5, 5.0
# A wall that moves by jumps at intervals Δ acts as if shifted by this times v² Δ^(3/2)/√D.
_SHIFT_OF_A_WALL = 0.35
# Far above its least value, a potential counts by its logarithm.
_HIGH_POTENTIAL = 8.0
_FIRST_INTERVALS, _SLICES_OF_AN_INTERVAL, _MOST_HALVINGS = 16, 3, 24
_RADII, _LEAST_RESISTANCE = 64, 1e-4

# Values by what they are of. One that is missing at some time has not changed there.
type Values = dict[Hashable, Array]


class StateReading(NamedTuple):
    """What one state's medium and rates are at one time, as numbers that are alike in effect.

    A *level* has no unit, and changes the answer by about a third of its own change.
    """

    levels: Values
    drifts: Values  # over √D, in the case's units
    rates: Values  # as levels, of the switches


def reading_of(
    switches: Switches, points: dict[int, Array], is_mobile: bool, end: float
) -> StateReading:
    """Read a variant at the ``points`` [L] of each zone. Rates far below 1/``end`` hardly count."""
    levels: Values = {}
    drifts: Values = {}
    variant, box, everywhere = (
        switches.variant,
        switches.variant.box,
        np.vstack(list(points.values())),
    )
    least_rate = box.time_scale / end
    rates = np.log(switches.rates(everywhere, box) / least_rate + 1)
    if voxels := variant.voxels:
        levels["decay"] = np.log1p(voxels.decay / least_rate)
        if is_mobile:
            levels["diffusivity"] = np.log(voxels.diffusivity[voxels.filled])
            levels["potential"] = _compressed(voxels.potential[voxels.filled])
            levels["membranes"] = _level_of_a_face(voxels.membrane_resistance, least_rate)
    else:
        for zone, material in variant.general.materials.items():
            levels["decay", zone] = np.log1p(material.decay_rate(points[zone]) / least_rate)
            if is_mobile:
                levels["diffusivity", zone], drifts[zone] = _motion(material, points[zone])
        if is_mobile:
            materials = variant.general.materials.items()
            potentials = [material.potential(points[zone]) for zone, material in materials]
            levels["potential"] = _compressed(np.concatenate(potentials))
            levels["membranes"] = _level_of_a_face(variant.general.resistances.ravel(), least_rate)
    if is_mobile:
        with np.errstate(divide="ignore"):
            levels["sinks"] = _level_of_a_face(1 / variant.zoned.reactivities, least_rate)
        levels["width"] = np.log([box.length_scale])
    if is_mobile and variant.radial.shells:
        radii = variant.radial.outer_radius * (np.arange(_RADII) + 0.5) / _RADII
        levels["cloak"] = np.log(variant.radial.at(radii)[:2]).ravel()
    return StateReading(levels, drifts, {"rates": rates.ravel()})


def _motion(material: Material, points: Array) -> tuple[Array, Array]:
    """Return the levels of a material's diffusivity, and its drift over √D."""
    tensor, box = material.diffusivity(points), material.box
    roots = np.sqrt(np.einsum("pii->pi", tensor))
    levels = [2 * np.log(roots)]
    if not material.tensor.isotropic:
        levels += [tensor / roots[:, None] / roots[..., None], np.log(determinants(tensor)) / 2]
    drift = material.velocity(points) / roots / math.sqrt(box.time_scale)
    return np.concatenate([each.ravel() for each in levels]), drift.ravel()


def _compressed(potential: Array) -> Array:
    level = _HIGH_POTENTIAL / 2 * np.log1p((potential - potential.min()) / _HIGH_POTENTIAL)
    return level - level.mean()


def _level_of_a_face(resistances: Array, least_rate: float) -> Array:
    """Return the level of a reactivity or a membrane, which is flat where it is all but 0 or ∞."""
    resistances = np.nan_to_num(resistances, posinf=1e30)
    return np.log(1 / (resistances + _LEAST_RESISTANCE) + min(least_rate, 1))


class Nodes(NamedTuple):
    """The times of the nodes, and whether the medium of each state differs between them."""

    times: Array
    is_driven: list[bool]


def nodes_of(
    case: Case, start: float, end: float, read: Callable[[float], list[StateReading]], most: int
) -> Nodes | None:
    """Return the nodes from ``start`` to ``end``, or None if there would be over ``most``.

    ``read`` gives the reading of each state at a time. The times that it is asked for are refined
    until they are nearly as close as the nodes.
    """
    times = np.linspace(start, end, _FIRST_INTERVALS + 1)
    known = {time: read(time) for time in times.tolist()}
    total = math.inf
    for halvings in count():
        by_state = list(zip(*(known[time] for time in times.tolist()), strict=True))
        slices = np.diff(times) * np.max([_density(case, times, each) for each in by_state], axis=0)
        earlier, total = total, slices.sum()  # an estimate, which falls until it is resolved
        middles = ((times[:-1] + times[1:]) / 2)[slices > _SLICES_OF_AN_INTERVAL]
        is_last = not len(middles) or halvings == _MOST_HALVINGS
        if total > most and (is_last or total > 0.95 * earlier or len(times) > most):
            return None
        if is_last:
            break
        known |= {time: read(time) for time in middles.tolist()}
        times = np.union1d(times, middles)
    so_far = np.r_[0, (slices + 1e-9).cumsum()]
    intervals = math.ceil(so_far[-1]) if slices.any() else 0
    is_driven = [
        case.timetable.has_moving_bounds
        or any(_changes(times, [r[part] for r in readings])[0].any() for part in range(2))
        for readings in by_state
    ]
    return Nodes(np.interp(np.linspace(0, so_far[-1], intervals + 1), so_far, times), is_driven)


def _density(case: Case, times: Array, readings: tuple[StateReading, ...]) -> Array:
    """Return the number of nodes in unit time that one state needs between each two times."""
    tolerance = case.particles.tolerance
    slopes, bends, _ = _changes(times, [each.levels | each.rates for each in readings])
    needs = [np.sqrt(np.maximum(bends, slopes**2) / (12 * _OF_A_LEVEL * tolerance))]

    slopes, bends, swing = _changes(times, [each.drifts for each in readings])
    if slopes.any():
        # A drift acts until it changes, and the random times of the changes add to the diffusion.
        duration = swing / slopes.max()
        needs.append(np.sqrt(bends * math.sqrt(duration) / (12 * _OF_A_DISPLACEMENT * tolerance)))
        needs.append(np.cbrt(slopes**2 / (24 * _OF_A_LEVEL * tolerance)))
    if case.timetable.has_moving_bounds:
        needs += _needs_of_walls(case, times, readings)
    return np.max(needs, axis=0)


def _needs_of_walls(case: Case, times: Array, readings: tuple[StateReading, ...]) -> list[Array]:
    """Return the densities of nodes at which walls that jump are as good as walls that move."""
    bounds, tolerance = case.timetable.bounds_at(times), case.particles.tolerance
    speeds, accelerations, _ = _changes(times, [{"bounds": each} for each in bounds])
    least = [
        min(v.min() for k, v in each.levels.items() if isinstance(k, tuple) and "diffusivity" in k)
        for each in readings
    ]
    diffusivity = case.box.diffusivity * np.exp(np.minimum(least[:-1], least[1:]))
    spread = np.sqrt(2 * diffusivity * np.maximum(times[1:], case.times[0]))
    allowed = _OF_A_LEVEL * tolerance * np.minimum(np.diff(bounds)[1:, 0] / 2, spread) / 2
    return [
        (_SHIFT_OF_A_WALL * speeds**2 / np.sqrt(diffusivity) / allowed) ** (2 / 3),
        np.sqrt(accelerations / (12 * allowed)),
    ]


def _changes(times: Array, values: list[Values]) -> tuple[Array, Array, float]:
    """Return the largest first and second derivative between each two times, and the most swing."""
    slopes, bends, swing = np.zeros(len(times) - 1), np.zeros(len(times)), 0.0
    for key, size in {(key, each.size) for at in values for key, each in at.items()}:
        missing = np.full(size, np.nan)
        table = np.array(
            [v if len(v := at.get(key, missing)) == size else missing for at in values]
        )
        differences = np.diff(table, axis=0)
        differences[np.abs(differences) < 1e-12] = 0  # rounding
        first = differences / np.diff(times)[:, None]
        second = 2 * np.diff(first, axis=0) / (times[2:] - times[:-2])[:, None]
        slopes = np.maximum(slopes, _largest(first))
        bends[1:-1] = np.maximum(bends[1:-1], _largest(second))
        swing = max(swing, _largest(np.fmax.reduce(table) - np.fmin.reduce(table)[None])[0])
    return slopes, np.maximum(bends[:-1], bends[1:]), swing


def _largest(table: Array) -> Array:
    return np.where(np.isfinite(table), np.abs(table), 0).max(axis=1, initial=0)
