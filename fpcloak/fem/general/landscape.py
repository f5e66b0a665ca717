"""Decide how much of a potential the weight w takes up. The rest of its force is left as a drift.

With all of it in w, equilibrium is exact, and a rate of escape needs only the top of the barrier
resolved. But u = P/w then spans many decades while a front runs down a slope. So w takes up the
potential as far as the rim of the highest barrier, and little of it where there is no barrier.
A barrier that is too high for anything to cross does not count, since e^(−height) would underflow.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.general.drift_potential import DriftPotential, drift_potential
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Material

# All in kT. Without a barrier, the weight takes up at most this range.
_WEIGHTED_RANGE = 8.0
_LOWEST_BARRIER = 6.0
# The weight levels off this far above the rim, and this gradually.
_ABOVE_THE_RIM, _ROUNDING_OFF = 12.0, 5.0
# Nothing crosses a barrier this high within any time that can be computed, or before it decays.
_NEVER_CROSSED, _NOT_CROSSED_BEFORE_DECAY = 350.0, 100.0
# The weight stays within double precision as far as a rim this far above the lowest point.
_HIGHEST_RIM = 620.0
_SAMPLES, _ON_A_LINE, _NEIGHBOURS = 8192, 2048, 12


class Landscape:
    """A landscape splits a medium's *energy* into a part in the weight w and a remaining drift.

    The energy is the potential, plus that of a drift that is a force and forms a barrier.
    """

    def __init__(self, medium: GeneralMedium, whole: bool = False) -> None:
        """Look for barriers in a medium, and choose how much of its energy the weight takes up.

        With ``whole``, the weight takes up all the potential and none of the drift.
        """
        self._medium, self._of_drift = medium, None if whole else _of_drift(medium)
        levels = self._levels(self._energy)
        is_smooth = any(material.energy.constant is None for material in medium.materials.values())
        is_free_to_level = (is_smooth or self._of_drift is not None) and not whole
        rim = self._rim(is_free_to_level) if np.ptp(levels) > _WEIGHTED_RANGE else None
        if rim is None and self._of_drift:
            self._of_drift = None
            levels = self._levels(self._energy)
        self.has_barrier, self.lowest, span = rim is not None, levels.min(), np.ptp(levels)
        self._share, self._ceiling, has_steps = 1.0, np.inf, medium.has_potential_steps
        if rim is None and is_smooth and not whole:
            shared = self._levels(self._shared_energy) if has_steps else levels
            self._share = _WEIGHTED_RANGE / max(np.ptp(shared), _WEIGHTED_RANGE)
        elif rim is not None and (is_smooth or self._of_drift) and not (has_steps or whole):
            ceiling = rim + _ABOVE_THE_RIM
            self._ceiling = ceiling if levels.max() > ceiling + _ROUNDING_OFF else np.inf
        is_wide = span > _WEIGHTED_RANGE and (self._share == 1 or has_steps)
        self.is_steep = self.has_barrier or bool(is_wide)
        self.leaves_a_drift = bool(self._of_drift or self._share < 1 or self._ceiling < np.inf)

    def left_out(self, material: Material, points: Array) -> Array | float:
        """Return the potential less the energy that the weight takes up, at these points."""
        if not self.leaves_a_drift:
            return self.lowest
        energy = self._shared_energy(material, points)
        if self._ceiling < np.inf:
            excess = (energy - self._ceiling) / _ROUNDING_OFF
            energy = energy - _ROUNDING_OFF * np.logaddexp(0, excess)
        shared = material.potential(points) - self._steps(material, points)
        return shared - self._share * (energy - self.lowest)

    def left_drift(self, material: Material, points: Array) -> Array:
        """Return the drift −D∇U of the potential U that ``left_out`` gives, at these points."""
        slope = self.weighted_slope(material, points) - _slope(material, points)
        return np.einsum("pij,pj->pi", material.diffusivity(points), slope)

    def weighted_slope(self, material: Material, points: Array) -> Array:
        """Return the gradient of the energy that the weight takes up, at these points."""
        slope = _slope(material, points)
        if self._of_drift:
            slope = slope + self._of_drift.gradient(points)
        if self._ceiling < np.inf:
            below = (self._ceiling - self._energy(material, points)) / _ROUNDING_OFF
            slope = slope * expit(below)[:, None]
        if self._medium.has_potential_steps:
            return self._share * slope + (1 - self._share) * _slope(material, points, of_steps=True)
        return self._share * slope

    def _steps(self, material: Material, points: Array) -> Array | float:
        """Return the part of the potential that jumps.

        The weight takes it all, so that u does not.
        """
        return material.step_potential(points) if self._medium.has_potential_steps else 0.0

    def _shared_energy(self, material: Material, points: Array) -> Array:
        return self._energy(material, points) - self._steps(material, points)

    def _energy(self, material: Material, points: Array) -> Array:
        return material.potential(points) + (self._of_drift(points) if self._of_drift else 0)

    def _levels(self, energy: Callable[[Material, Array], Array]) -> Array:
        """Return an energy's values at sample points of all the materials."""
        medium, levels = self._medium, []
        for zone, material in medium.materials.items():
            if material.energy.constant is None or self._of_drift:
                points = medium.probes(zone)[0][:: 8 if self._of_drift else 1]
                levels.append(energy(material, points))
            else:
                levels.append(energy(material, np.zeros((1, medium.box.dimension))))
        return np.concatenate(levels)

    def _rim(self, only_crossed: bool) -> float | None:
        """Return the highest pass on the way out of a deep well, to a sink or the lowest point.

        With ``only_crossed``, the passes that nothing crosses are left out.
        """
        medium = self._medium
        is_line, bounds = medium.box.dimension == 1, np.outer([-1, 1], medium.half_sides)
        points = (
            np.linspace(bounds[0], bounds[1], _ON_A_LINE)
            if is_line
            else spread_points(bounds, _SAMPLES)
        )
        zones, energy = medium.zone_at(points), np.full(len(points), np.nan)
        decays = np.zeros(len(points), dtype=bool)
        for zone in medium.materials.keys() & set(zones.tolist()):
            material, here = medium.materials[zone], zones == zone
            energy[here] = self._energy(material, points[here])
            decays[here] = material.decays and material.decay_rate(points[here]) > 0
        points, decays, energy = (each[np.isfinite(energy)] for each in (points, decays, energy))
        highest_crossed = np.where(decays, _NOT_CROSSED_BEFORE_DECAY, _NEVER_CROSSED)
        if len(points) <= _NEIGHBOURS:
            return None
        tree = KDTree(points)
        neighbours, rims = None if is_line else tree.query(points, _NEIGHBOURS + 1)[1].T.copy(), []
        for outlets in (_beside_sinks(medium, tree), energy == energy.min()):
            if neighbours is None:
                level = np.minimum(
                    _from_left(energy, outlets), _from_left(energy[::-1], outlets[::-1])[::-1]
                )
            else:
                level = _flooded(energy, neighbours, outlets)
            counts = np.isfinite(level) & (level > energy + _LOWEST_BARRIER)
            if only_crossed:  # all points of one well have the level of its pass
                counts &= ~np.isin(level, level[level > energy + highest_crossed])
                counts &= level < energy.min() + _HIGHEST_RIM
            rims += level[counts].tolist()
        return max(rims, default=None)


def landscape_of(medium: GeneralMedium, whole: bool = False) -> Landscape:
    """Return a medium's landscape. The last two are cached."""
    return _latest_landscape(medium, whole)


_latest_landscape = lru_cache(maxsize=2)(Landscape)


def _slope(material: Material, points: Array, of_steps: bool = False) -> Array:
    energy = material.step_energy if of_steps else material.energy
    if energy.constant is not None:
        return np.zeros_like(points)
    return energy.gradient(material.box.to_case(points)) * material.box.length_scale


def _of_drift(medium: GeneralMedium) -> DriftPotential | None:
    """Return the potential of the medium's drift, or None if it has none that may be used.

    None may be with a radial cloak or a potential with steps, whose weights must stay as they are.
    """
    materials = medium.materials.values()
    if not any(material.flows for material in materials):
        return None
    if any(m.radial for m in materials) or medium.has_potential_steps:
        return None
    return drift_potential(medium)


def _beside_sinks(medium: GeneralMedium, tree: KDTree) -> Flags:
    """Mark the points of a tree that lie next to a wall or hole that takes particles."""
    spacing, walls = _SAMPLES ** (-1 / medium.box.dimension), len(medium.box.walls)
    beside = np.zeros(tree.n, dtype=bool)
    for zone in np.flatnonzero(medium.reactivities > 0).tolist():
        if zone < walls:
            axis, end = divmod(zone, 2)
            beside |= (2 * end - 1) * tree.data[:, axis] > medium.half_sides[axis] - spacing
        else:
            beside[tree.query(medium.outline_points(zone, spacing))[1]] = True
    return beside


def _from_left(energy: Array, outlets: Flags) -> Array:
    """Return the highest energy between each point of a line and the nearest outlet on its left."""
    lift = np.cumsum(outlets) * (np.ptp(energy) + 1)
    return np.where(lift > 0, np.maximum.accumulate(energy + lift) - lift, np.inf)


def _flooded(energy: Array, neighbours: Counts, outlets: Flags) -> Array:
    """Return the highest energy on the easiest path from each point to an outlet."""
    level, before = np.where(outlets, energy, np.inf), None
    while before is None or (level < before).any():
        before, level = level, np.maximum(energy, level[neighbours].min(axis=0))
    return level
