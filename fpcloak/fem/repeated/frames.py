"""Find the mean of P in each pixel of a movie, from the case's own source or from given frames.

A *frame* is [x][y][z], in the case's units.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, reduce
from itertools import groupby

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.fem.algebra.evolution import evolve
from fpcloak.fem.algebra.in_time.piecewise import PiecewiseEvolution, evolve_in_time
from fpcloak.fem.algebra.resolvents import Resolvents, resolvents
from fpcloak.fem.algebra.system import LinearSolver
from fpcloak.fem.repeated.discretisation import FixedGrid, FixedMesh, without_probes
from fpcloak.fem.repeated.first_frame import levels_of
from fpcloak.fem.repeated.first_states import moving_share, state_shares
from fpcloak.fem.repeated.pixel_integrals import Borders, padded_shape
from fpcloak.fem.repeated.pixel_systems import Pixelation, PixelSystem
from fpcloak.model.box import SYMMETRIES
from fpcloak.model.case import Case
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.scaled import ScaledCase

_KRYLOV_TOLERANCE, _TOLERANCE_IN_TIME = 1e-8, 1e-7
# A first frame has detail everywhere. So a mesh's cells span at most so many of its pixels, or so
# many times the spread √(2Dt) by the next frame, and have this degree.
_PIXELS_IN_A_CELL, _SPREADS_IN_A_CELL, _DEGREE = 3.0, 3.0, {1: 5, 2: 4, 3: 3}
_LARGEST_CELL = {1: 0.06, 2: 0.15, 3: 0.25}  # in L
# Noise is carried from one frame to the next in so many steps, each of two implicit stages.
_STEPS, _STAGE = 3, 1 - math.sqrt(0.5)


def movie_mesh(case: Case, borders: Borders, finer: int, for_any_start: bool) -> Pixelation:
    """Return the fixed mesh or grid for a movie, which ``for_any_start`` resolves all frames."""
    box, pixel = case.box, np.array([along[1] - along[0] for along in borders])
    if case.voxels:
        # Whole multiples keep the cells in line with the pixels.
        return Pixelation(FixedGrid(case, cuts=_cuts(case, pixel) * (1 + finer)), borders)
    if for_any_start and not case.fem.mesh:
        spread = spread_by(case, case.times[0] * _typical_moving_share(case))
        size = max(_PIXELS_IN_A_CELL * pixel.min(), _SPREADS_IN_A_CELL * spread)
        size = case.fem.mesh_size or min(size, _LARGEST_CELL[box.dimension] * box.length_scale)
        degree = case.fem.degree or _DEGREE[box.dimension]
        case = replace(case, fem=replace(case.fem, mesh_size=size, degree=degree))
    return Pixelation(FixedMesh(without_probes(case), finer), borders)


def spread_by(case: Case, time: float) -> float:
    """Return the distance √(2Dt) that particles have gone along an axis, at the median D."""
    return math.sqrt(2 * ScaledCase.of(case).diffusivity * case.box.diffusivity * time)


def _typical_moving_share(case: Case) -> float:
    """Return the median share of the time in which particles move, by which binding slows them."""
    if not case.states:
        return 1.0
    shares = state_shares(case, spread_points(case.box.bounds, 64))
    return float(np.median(moving_share(case, shares)))


def _cuts(case: Case, pixel: Array) -> Counts:
    """Return into how many cells each voxel is cut, so that none is larger than a pixel."""
    assert case.voxels
    size = np.minimum(pixel, case.fem.mesh_size or np.inf) / case.box.length_scale
    return np.ceil(case.voxels.spacing / size - 0.05).clip(min=1).astype(np.int64)


class FrameSolver:
    """A frame solver evolves one case from several starts, with one factorisation for all."""

    def __init__(
        self, case: Case, borders: Borders, parts: list[PixelSystem], stack: ExitStack
    ) -> None:
        self.case, self._parts, self._stack = case, parts, stack
        self._shape, self._inner = padded_shape(borders), (slice(1, -1),) * len(borders)
        self._volumes = _pixel_volumes(case, borders)
        self._solvers: dict[PixelSystem, Resolvents] = {}
        self._earlier: PiecewiseEvolution | None = None  # which saves later ones their assembly

    def of_source(self, times: Array) -> Array:
        """Return the frames at these times, as the case itself gives them."""
        loads = [part.system.load for part in self._parts]
        return self._evolved(loads, times) * self.case.amount_unit

    def of_reservoirs(self, times: Array) -> Array:
        """Return the frames that the reservoirs alone give, from an empty start."""
        if not self.case.is_fed:
            return np.zeros((len(times), *self._volumes.shape))
        loads = [0 * part.system.load for part in self._parts]
        return self._evolved(loads, times) * self.case.amount_unit

    def of_frame(self, start: Array, times: Array) -> Array:
        """Return what becomes of a frame, with all reservoirs at 0. NaN marks what is unknown."""
        size = self.amount_in(np.abs(start)) or 1.0  # the tolerance is for a unit mass
        masses = np.pad(start * self._volumes / size, 1, constant_values=np.nan)
        levels = {n: each.ravel() for n, each in levels_of(masses, self._capacities).items()}
        loads = [part.load(levels) for part in self._parts]
        frames = self._evolved(loads, times) - self.of_reservoirs(times) / self.case.amount_unit
        for part, load in zip(self._parts, loads, strict=True):
            missed = part.unresolved(load, masses.ravel(), times / self.case.box.time_scale)
            for frame, own in zip(frames, missed, strict=False):
                frame += part.share * self._frame(own)
        return frames * size

    def amount_in(self, frame: Array) -> float:
        return float(np.nansum(frame * self._volumes))

    @cached_property
    def _capacities(self) -> dict[int, Array]:
        """The mass in each pixel at u = 1, by compartment."""
        found: dict[int, Array] = {}
        for part in self._parts:
            for number, own in part.capacities.items():
                found[number] = found.get(number, 0) + part.share * own.reshape(self._shape)
        return found

    def _evolved(self, loads: list[Array], times: Array) -> Array:
        frames = np.zeros((len(times), *self._volumes.shape))
        for part, load in zip(self._parts, loads, strict=True):
            later = self._in_time if part.schedule else self._at_all_times
            masses = later(part, load, times[:, None] / self.case.box.time_scale)
            for frame, own in zip(frames, masses, strict=True):
                frame += part.share * self._frame(own)
        return frames

    def _at_all_times(self, part: PixelSystem, load: Array, times: Array) -> Iterator[Array]:
        """Yield the masses in the pixels at each time, in a medium that stays as it is."""
        if part not in self._solvers:
            self._solvers[part] = self._stack.enter_context(resolvents(part.system))
        evolution = evolve(self._solvers[part], _KRYLOV_TOLERANCE, None, load)
        return (part.masses(evolution.u(time)) for time in times)

    def _in_time(self, part: PixelSystem, load: Array, times: Array) -> Iterator[Array]:
        """Yield the masses in the pixels at each time, in a medium that changes."""
        assert part.schedule
        evolution = evolve_in_time(part.schedule, _TOLERANCE_IN_TIME, self._earlier, load)
        self._earlier = evolution
        for moment, alike in groupby(times, lambda time: evolution.moment_at(time.item())):
            with part.at(moment) as then:
                yield from (then.masses(evolution.u(time)) for time in alike)

    def _frame(self, masses: Array) -> Array:
        return masses.reshape(self._shape)[self._inner] / self._volumes

    def stepped(self, frames: Array, times: Array) -> Array:
        """Return what becomes of each frame from its own time to the next, to about 1%."""
        later = np.zeros(frames.shape)
        for part, scale in self._one_scheme():
            steps = self._steps(part, times[:-1], times[1:])
            for frame, result, (then, step) in zip(frames, later, steps, strict=True):
                load = then.load(np.pad(frame * self._scale(then, part, scale), 1).ravel())
                result += self._frame(then.masses(step(load)))
        return later

    def carried_back(self, weights: Array, times: Array) -> Array:
        """Return what each pixel adds to Σ weights·frames, through the frames after its own.

        That is the adjoint of the evolution. The ``weights`` are [frame][sum][x][y][z].
        """
        gains = np.zeros(weights.shape)
        for part, scale in self._one_scheme():
            steps, latest = self._steps(part, times[-2::-1], times[:0:-1]), None
            for number, (then, step) in zip(range(len(times) - 1, 0, -1), steps, strict=True):
                later = weights[number]
                if then is not latest:  # whose unknowns differ, so its sums go on by the pixels
                    pending, latest = np.zeros((len(later), len(then.system.free))), then
                    later = later + gains[number] * bool(part.schedule)
                volumes = self._volumes * self._scale(then, part, scale)
                for own, weight, gain in zip(pending, later, gains[number - 1], strict=True):
                    read = then.reading(np.pad(weight / self._volumes, 1).ravel())
                    adjoint = step(own + read, transposed=True)
                    own[:] = then.system.mass_times(adjoint, transposed=True)
                    gain += self._frame(then.loaded(adjoint)) * volumes
        return gains

    def _one_scheme(self) -> Iterator[tuple[PixelSystem, Array]]:
        """Yield the parts of one scheme, with the level of u that makes a pixel's mean P 1."""
        parts = [part for part in self._parts if part.is_first_scheme]
        scale = self._unit_levels(parts)
        return ((part, scale) for part in parts)

    def _unit_levels(self, parts: list[PixelSystem]) -> Array:
        unit = self._frame(np.sum([p.loaded(np.ones(len(p.system.free))) for p in parts], axis=0))
        return np.divide(1, unit, out=np.zeros(unit.shape), where=unit > 0)

    def _scale(self, then: PixelSystem, part: PixelSystem, of_the_part: Array) -> Array:
        return of_the_part if then is part else self._unit_levels([then])

    def _steps(
        self, part: PixelSystem, starts: Array, ends: Array
    ) -> Iterator[tuple[PixelSystem, "_Step"]]:
        """Yield a step for each interval, with the pixel system of the time in its middle.

        Steps of one system that are nearly equal share their factors.
        """
        unit = self.case.box.time_scale
        intervals = np.column_stack([starts, ends]) / unit
        for moment, alike in groupby(intervals, lambda own: part.moment_at(own.mean())):
            with part.at(moment) as then:
                step, length = None, math.inf
                for interval in (end - start for start, end in alike):
                    if step is None or abs(interval - length) > 0.03 * interval:
                        if step:
                            step.solver.close()
                        step, length = _Step(then, interval), interval
                    yield then, step
                if step:
                    step.solver.close()


class _Step:
    """A step takes a load M u to the u one ``interval`` later, by Alexander's L-stable method."""

    def __init__(self, part: PixelSystem, interval: float) -> None:
        self._system, self._shift = part.system, _STEPS / interval / _STAGE
        self.solver: LinearSolver = part.system.solver(self._shift)

    def __call__(self, load: Array, transposed: bool = False) -> Array:
        def implicit(right: Array) -> Array:
            return self._shift * self.solver.solve(right * self._system.free, transposed)

        for _ in range(_STEPS):
            first = implicit(load)
            second = implicit(self._system.mass_times(first, transposed))
            u = second + math.sqrt(2) * (second - first)
            load = self._system.mass_times(u, transposed)
        return u


@contextmanager
def frame_solver(mesh: Pixelation, case: Case) -> Iterator[FrameSolver]:
    with mesh.systems(case) as parts, ExitStack() as stack:
        yield FrameSolver(case, mesh.borders, parts, stack)


def _pixel_volumes(case: Case, borders: Borders) -> Array:
    """Return each pixel's volume. Under symmetry it is that of a whole ring or shell."""
    box, (radii, *others) = case.box, borders
    across = np.diff(radii)
    if box.symmetry:
        area, power = SYMMETRIES[box.symmetry]
        across = area * np.abs(np.diff(radii ** (power + 1))) / (power + 1)
    return reduce(np.multiply.outer, map(np.diff, others), np.maximum(across, 1e-300))
