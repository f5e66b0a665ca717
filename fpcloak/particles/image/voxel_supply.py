"""This module finds where an image's reservoirs start their particles, and at what rate.

Behind a slow transfer they start on the faces, at the rate κc. Otherwise the *skin* χ is the steady
density that the reservoir would keep up against a further decay λ, and they start at the rate λχ.
That is exact at edges too, where a flat skin is not. Paths are reversible, so particles that start
near the reservoir measure χ: it is c·w(start)/w(end) times their chance to end there.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.model.answers.solutions import TRAPPED, fates_of
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.terms import DECAY
from fpcloak.model.voxels.phases import Numbers
from fpcloak.model.voxels.reservoirs import area_of, by_hole
from fpcloak.model.voxels.voxel_source import Deposit, on_faces, revolved
from fpcloak.particles.box_table import Log
from fpcloak.particles.image.layers import Layers
from fpcloak.particles.image.voxel_kernel import voxel_kernel
from fpcloak.particles.image.voxel_starts import VoxelStarts
from fpcloak.particles.image.voxel_table import BEHIND_A_WALL, VoxelTable, tabulate_voxels
from fpcloak.particles.numerics.jit import Kernel
from fpcloak.particles.supply import Supply, longest_delay

# The standard error of a supply is this share of the tolerance, if so many batches reach that.
_OF_TOLERANCE, _BATCH, _MOST_BATCHES = 1 / 3, 2**16, 256
# A skin is √(D/λ) deep: at most so many voxels in the fastest phase, and this part of the box.
_DEEPEST, _OF_THE_BOX = 4.0, 0.1
# The seeds of these particles differ by this from that of the run.
_SEEDS = 0x5EED_5EED
# Of a position that the kernel logs in single precision, relative to the box.
_ROUNDING = 2e-7

# From a batch's number, to its points [L] and the rate that each stands for where P is 1.
type Sampler = Callable[[int], tuple[Array, Array]]


class _Starts(NamedTuple):
    points: Array
    rates: Array
    origins: Array  # on the reservoir


def voxel_supplies(
    scaled: ScaledCase, table: VoxelTable | None = None
) -> tuple[list[Supply], dict[str, float], list[str]]:
    """Return the supplies of a static image, the areas of its sinks, and any warnings."""
    medium = scaled.case.voxels
    assert medium
    table = table or tabulate_voxels(scaled, medium)
    found = VoxelSupplies(scaled, voxel_kernel(scaled.dimension, table.is_plain), table)
    areas = {sink: area_of(medium, sink) for sink in scaled.case.sinks if sink != DECAY}
    return list(found.supplies), areas, found.warnings


class VoxelSupplies:
    """The ``supplies`` of those reservoirs of an image that touch the medium, with ``warnings``."""

    def __init__(self, scaled: ScaledCase, kernel: Kernel, table: VoxelTable) -> None:
        case, medium = scaled.case, scaled.case.voxels
        assert medium
        self._case, self._medium, self._kernel = case, medium, kernel
        self._tolerance, self._seed = case.particles.tolerance, case.particles.seed ^ _SEEDS
        # Beyond so many depths lies under a tenth of the tolerance, even round a point.
        self._reach = math.log(100 / self._tolerance)
        self._fastest = float(medium.diffusivity.max())
        self._reactivities = {
            name: medium.reactivities[by_hole(medium, name.__eq__) > 0].max(initial=0)
            for name in case.sinks
        }
        names = [n for n in case.reservoirs if area_of(medium, n)]
        rates = {name: self._least_rate(name, scaled) for name in names}
        self._rate = max(filter(None, rates.values()), default=1.0)
        self._table = table._replace(
            decay=table.decay + self._rate,
            decay_fate=TRAPPED,
            first_step=1 / self._rate,
            times=np.array([100 / self._rate]),
        )
        self.warnings: list[str] = []
        self.supplies = tuple(self._of_skin(n) if rates[n] else self._on_faces(n) for n in names)

    def _least_rate(self, name: str, scaled: ScaledCase) -> float | None:
        """Return the lowest λ that a reservoir's skin can have, or None if it is best without."""
        medium, case, reactivity = self._medium, self._case, self._reactivities[name]
        size = min(*medium.spacing, _OF_THE_BOX)
        near = Layers(medium, name, medium.spacing.max(), self._reach * _DEEPEST * size)
        at_face = medium.diffusivity[near.phases[near.depths == 0]].max()
        rates = [at_face / size**2, self._fastest / (_DEEPEST * size) ** 2]
        rates.append(1 / longest_delay(scaled))
        for other, of_other in self._reactivities.items():
            is_alike = case.scaled_concentration(other) == case.scaled_concentration(name)
            if other == name or not of_other or (is_alike and reactivity == of_other == math.inf):
                continue  # two skins that are alike trade equal amounts
            gap = near.gap_to(other)
            if of_other == math.inf:  # what the skin would lose there cannot be measured
                if not gap and reactivity < math.inf:
                    return None
                rates.append(self._fastest * (self._reach / max(gap, medium.spacing.min())) ** 2)
            elif gap < self._reach * math.sqrt(self._fastest / max(rates)):
                rates.append(0.2 / self._tolerance / scaled.times[0])  # that loss has no delay
        return max(rates) if reactivity > math.sqrt(at_face * max(rates)) else None

    def _on_faces(self, name: str) -> Supply:
        """Return the supply of a reservoir whose particles start on its faces."""
        sampler = self._face_sampler(list(on_faces(self._medium, name)))
        batches = min(math.ceil((2 / self._tolerance) ** 2 / _BATCH), _MOST_BATCHES // 4)
        points, rates = map(np.concatenate, zip(*map(sampler, range(batches)), strict=True))
        rates *= self._case.scaled_concentration(name) / batches
        return self._supply(name, _Starts(points, rates, points), 0, 0.0)

    def _of_skin(self, name: str) -> Supply:
        """Return the supply of a reservoir's skin, with what that loses to reactive faces."""
        medium, depth = self._medium, math.sqrt(self._fastest / self._rate)
        layers = Layers(medium, name, depth, self._reach * depth)
        parts = [self._measured(name, self._layer_sampler(layers, depth), 0.0)]
        is_near = np.zeros(medium.grid.shape, dtype=bool)
        is_near[tuple((layers.cells // layers.cuts).T)] = True
        for other, reactivity in self._reactivities.items():
            if other == name or not 0 < reactivity < math.inf:
                continue
            faces = [_among(each, is_near) for each in on_faces(medium, other)]
            if any(len(each.masses) for each in faces):
                lost = self._measured(name, self._face_sampler(faces), parts[0].rates.sum())
                # They start within that sink, which takes them at once.
                parts.append(lost._replace(points=self._across_faces(lost.points, False)))
        starts = _Starts(*map(np.concatenate, zip(*parts, strict=True)))
        return self._supply(name, starts, len(parts[0].points), 1 / self._rate)

    def _supply(self, name: str, starts: _Starts, in_skin: int, delay: float) -> Supply:
        """Return the supply of some starts, of which so many of the first make up its skin."""
        zones, skin = self._medium.zone_at(starts.points), starts.points[:in_skin]
        amounts = starts.rates[:in_skin] * delay
        return Supply(
            name,
            starts.points,
            np.zeros((len(zones), 0, self._medium.dimension)),
            zones,
            starts.rates,
            skin,
            amounts,
            skin_loss=float(amounts @ self._medium.decay[self._phases_at(skin)]),
            delays=np.full(len(zones), delay),
            origins=starts.origins,
            level=self._level(name),
            skin_zones=zones[:in_skin],
        )

    def _level(self, name: str) -> float | None:
        """Return ln(c/w) on a reservoir's faces, or None if that is not one number."""
        medium = self._medium
        voxels = np.vstack([faces.voxels for faces in on_faces(medium, name)])
        logs = medium.log_weight[medium.phases_of(voxels)]
        return None if np.ptp(logs) else math.log(self._case.scaled_concentration(name)) - logs[0]

    def _face_sampler(self, faces: list[Deposit]) -> Sampler:
        """Return a sampler of points on faces, which stand for the rate κ times their area."""
        medium, reacting = self._medium, []
        for each in (revolved(medium, each) for each in faces):
            reactivities = medium.reactivities[medium.phases_of(each.voxels + each.outwards)]
            reacting.append(replace(each, masses=each.masses * reactivities))
        starts = VoxelStarts(medium, self._seed, reacting)
        rate = sum(each.masses.sum() for each in reacting) / _BATCH
        return lambda batch: (
            starts(batch, _BATCH)[0][:, : medium.dimension],
            np.full(_BATCH, rate),
        )

    def _layer_sampler(self, layers: Layers, depth: float) -> Sampler:
        """Return a sampler of points in layers, which stand for the rate λ times their volume.

        They are drawn by the root of the chance to reach the reservoir, which errs least.
        """
        factor = self._medium.box.volume_factor
        shares = factor(layers.points(slice(None), 0.5)) * self._medium.weight[layers.phases]
        shares *= np.exp(-layers.depths / depth / 2)
        ends = np.cumsum(shares)
        rates = self._rate * layers.spacing.prod() * ends[-1] / shares / _BATCH

        def sampler(batch: int) -> tuple[Array, Array]:
            random = np.random.default_rng([self._seed, batch])
            evenly = (np.arange(_BATCH) + random.random(_BATCH)) / _BATCH
            chosen = np.searchsorted(ends[:-1], evenly * ends[-1])
            points = layers.points(chosen, random.random((_BATCH, self._medium.dimension)))
            return points, rates[chosen] * factor(points)

        return sampler

    def _measured(self, name: str, sampler: Sampler, beside: float) -> _Starts:
        """Return those of a sampler's points whose particles reach a reservoir, with their rates.

        Batches go on until the sum of those rates, and of another ``beside`` it, is well known.
        """
        weights, fate = self._medium.weight, fates_of(self._case.sinks)[name]
        concentration, found = self._case.scaled_concentration(name), []
        total = squares = 0.0
        for batches in range(1, _MOST_BATCHES + 1):
            points, rates = sampler(batches)
            rates *= concentration * weights[self._phases_at(points)]
            log = self._walked(points, batches)
            reached = log.fate == fate
            origins = log.exit_position[reached].astype(float)
            at_origins = weights[self._phases_at(self._across_faces(origins, True))]
            found.append(_Starts(points[reached], rates[reached] / at_origins, origins))
            total, squares = (
                total + found[-1].rates.sum(),
                squares + np.square(found[-1].rates).sum(),
            )
            # One more particle stands for any chance too small to have been seen.
            unseen = rates.max() / at_origins.min(initial=1.0)
            error = math.sqrt(squares + unseen**2) / max(total + batches * beside, 1e-300)
            if error <= _OF_TOLERANCE * self._tolerance:
                break
        if error > self._tolerance / 2:
            self.warnings.append(
                f"The particles' supply from '{name}' is known only to {error:.1e} of itself, "
                f"where particles.tolerance is {self._tolerance:g}, and the standard errors leave "
                "that out. Raise the tolerance or the first of output.times."
            )
        points, rates, origins = map(np.concatenate, zip(*found, strict=True))
        return _Starts(points, rates / batches, origins)

    def _walked(self, points: Array, batch: int) -> Log:
        """Run particles from these points until they end, or decay at the further rate λ."""
        dimension = self._medium.dimension
        log = Log.blank(len(points), 0, 1, dimension, len(self._case.sinks))
        padded, zones = np.pad(points, ((0, 0), (0, 3 - dimension))), np.zeros(0, np.int64)
        padded, stop = np.ascontiguousarray(padded), np.zeros(1, np.uint8)
        self._kernel(self._table, padded, zones, self._seed, batch * _BATCH, log, stop)
        return log

    def _phases_at(self, points: Array) -> Numbers:
        return self._medium.grid[self._medium.voxel_at(points)]

    def _across_faces(self, points: Array, into_medium: bool) -> Array:
        """Return points on faces between the medium and a hole, moved well into one of the two."""
        medium = self._medium
        corners, rounding = points.copy(), _ROUNDING * medium.half_sides
        for nudge in product((-1, 1), repeat=medium.dimension):
            voxels = medium.voxel_at(points + rounding * nudge)
            fits = medium.filled[medium.grid[voxels]] == into_medium
            corners[fits] = medium.corner_of(np.column_stack(voxels)[fits])
        margin = 2 * BEHIND_A_WALL * medium.spacing
        return np.clip(points, corners + margin, corners + medium.spacing - margin)


def _among(faces: Deposit, marked: Flags) -> Deposit:
    """Return those of some faces whose voxels are marked."""
    kept = marked[tuple(faces.voxels.T)]
    return Deposit(faces.voxels[kept], faces.masses[kept], faces.place)
