"""This module chooses the kernel for a case, and says where it cannot be trusted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case
from fpcloak.model.defaults import PARTICLE_DEFAULTS
from fpcloak.model.forms import has_variable_friction
from fpcloak.model.general.pockets import Pockets
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.box_table import BoxTable, Log
from fpcloak.particles.fixed_step.noise_matrix import NoiseMatrix
from fpcloak.particles.fixed_step.radial_kernel import LaneTables, StepSchedule, lane_kernel
from fpcloak.particles.fixed_step.updates import RELAXED, Dynamics, update_for
from fpcloak.particles.numerics.ball_exits import unit_ball
from fpcloak.particles.radial.hop_kernel import adaptive_kernel
from fpcloak.particles.radial.lane_state import HopTables
from fpcloak.particles.radial.lane_step import LONGEST_STEP
from fpcloak.particles.radial.nested_spheres import nested_spheres
from fpcloak.particles.sealed import groups_by_times, merge
from fpcloak.particles.supply import Supply
from fpcloak.particles.tables.starts import Starts

if TYPE_CHECKING:
    from fpcloak.particles.image.voxel_starts import VoxelPockets, VoxelStarts
    from fpcloak.particles.line.pockets import LinePockets
    from fpcloak.particles.timed_supply import TimedSupply

# Merged steps keep this many standard deviations from the cloak and the sinks. The chance that
# the steps left out would have reached either is below 4e-8.
_MERGING_MARGIN = 5.5


@dataclass(frozen=True)
class Scheme:
    """A kernel with its tables. Particles run in chunks that depend on the case alone.

    ``step_seconds`` is the usual processor time of a counted step, which predicts a run's work.
    """

    scaled: ScaledCase
    kernel: Callable[..., None]
    tables: tuple[Any, ...]
    chunk_size: int
    step_seconds: float
    starts: "Starts | VoxelStarts | None" = None  # if the kernel does not draw them itself
    warnings: tuple[str, ...] = ()
    pockets: "Pockets | VoxelPockets | LinePockets | None" = None
    cuts_waits: bool = False  # of particles that are sealed in
    supplies: tuple[Supply, ...] = ()
    timed_supplies: tuple["TimedSupply", ...] = ()  # in their place, if the case changes in time
    multiples: tuple[float, ...] = ()  # the particles of each supply, for each that is counted
    areas: dict[str, float] = field(default_factory=dict)  # of the sinks, beside a reservoir

    def until(self, times: Array) -> "Scheme":
        """Return the scheme with other output times [L²/D0], and the same rules for its steps."""
        scaled, (own, *others) = replace(self.scaled, times=times), self.tables
        changes = {"schedule": _schedule(scaled)} if hasattr(own, "schedule") else {"times": times}
        return replace(self, scaled=scaled, tables=(own._replace(**changes), *others))

    def resolving(self, times: Array) -> "Scheme":
        """Return the scheme with other output times, and steps that are short enough for all."""
        own, *others = (scheme := self.until(times)).tables
        if limits := getattr(own, "limits", None):
            own = own._replace(limits=limits._replace(earliest=min(limits.earliest, times[0])))
        elif hasattr(own, "earliest"):
            own = own._replace(earliest=min(own.earliest, times[0]))
        return replace(scheme, tables=(own, *others))

    def run(
        self, first: int, count: int, kept: int, stop: NDArray[np.uint8], only: range | None = None
    ) -> Log:
        """Run ``count`` particles from number ``first`` on, with snapshots of ``kept``.

        With ``only``, just those of the chunk run, along the paths that they have in all of it.
        """
        if not self.scaled.case.start_amount:
            return self._blank(0, 0)
        only = only or range(count)
        log, seed = self._blank(len(only), kept), self.scaled.case.particles.seed
        if not self.starts:
            self.kernel(*self.tables, seed, first + only.start, log, stop)
            return log
        (points, zones), relaxation = self.starts(first, count), np.full(count, np.inf)
        if self.pockets:
            faces = self.pockets.face_at(points, zones)
            log.sealed[0] = self.pockets.sealed[faces[only.start : only.stop]].sum()
            if self.cuts_waits:
                relaxation = self.pockets.relaxation_times[faces]
        for group, times in groups_by_times(relaxation, self.scaled.times):
            low, high = np.searchsorted(group, [only.start, only.stop]).tolist()
            members, tables = group[low:high], self.until(times).tables
            part = self._blank(len(members), int((members < only.start + kept).sum()))
            self.kernel(*tables, points[members], zones[members], seed, first + low, part, stop)
            merge(log, members - only.start, part)
            first += len(group)  # each particle keeps a stream of its own
        return log

    def _blank(self, count: int, kept: int) -> Log:
        case, stages = self.scaled.case, len(self.scaled.times)
        return Log.blank(count, kept, stages, case.box.dimension, len(case.sinks), len(case.states))

    def run_from(
        self,
        points: Array,
        zones: Counts,
        first: int,
        stop: NDArray[np.uint8],
        with_snapshots: bool = True,
        times: Array | None = None,
        states: Counts | None = None,
        is_past: Flags | None = None,
    ) -> Log:
        """Run particles from these points [L] of a general medium or image.

        If the case is not static, each may start at one of the ``times`` and in one of the
        ``states``, as ``Driver`` says. It has no snapshots up to that time.
        """
        log = self._blank(len(points), len(points) * with_snapshots)
        seed = self.scaled.case.particles.seed
        padded = np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
        own = () if self.scaled.case.is_static else (times, states, is_past)
        self.kernel(*self.tables, padded, zones, seed, first, log, stop, *own)
        return log

    def compile(self) -> None:
        """Compile the kernel or load it from the cache, by a run that stops at once."""
        stop = np.ones(1, dtype=np.uint8)
        self.run(0, 1, 0, stop)
        for supply in self.supplies[:1]:
            self.run_from(supply.points[:1], supply.zones[:1], 0, stop)


def scheme_for(case: Case, merge_steps: bool = True, counts_laps: bool = False) -> Scheme:
    """Choose the kernel for a case, and return it with the tables that it reads.

    With ``counts_laps``, the snapshots of fixed steps run on through periodic walls.
    """
    case.check_scheme()
    scaled = ScaledCase.of(case := walked(case))
    if not case.is_static:
        return _driven(scaled)
    adaptive = case.mass == 0 and case.particles.scheme == "adaptive"
    merging = merge_steps / (2 * _MERGING_MARGIN**2)
    if case.is_radial:
        return _adaptive(scaled) if adaptive else _fixed_step(scaled, merging, counts_laps)
    if case.voxels:
        return _in_voxels(scaled)
    if scaled.dimension == 1:
        return _on_a_line(scaled, adaptive, merging, counts_laps)
    if scaled.has_solids:
        return _among_solids(scaled)
    from fpcloak.particles.general import setup as general

    starts, pockets = Starts(scaled), Pockets(case.general)
    if not adaptive:
        kernel, tables, warnings = general.prepare_fixed_step(
            scaled, _schedule(scaled), merging, counts_laps
        )
        return Scheme(scaled, kernel, tables, 256, 150e-9, starts, tuple(warnings), pockets)
    kernel, tables, warnings = general.prepare_adaptive(scaled)
    seconds = lattice.step_seconds if (lattice := tables[2]) else 100e-9
    # A neck beside the axis is far narrower than it is in the section, so waits there are not cut.
    cuts_waits = not (case.box.symmetry and len(case.general.zones) > len(WALLS) + 1)
    return _with_supplies(
        Scheme(scaled, kernel, tables, 4096, seconds, starts, tuple(warnings), pockets, cuts_waits)
    )


def _among_solids(scaled: ScaledCase) -> Scheme:
    """Return the scheme for a 3D medium with any shapes but lone balls."""
    from fpcloak.particles.solids.setup import run_paths, solid_mover

    _, tables, seconds, warnings = solid_mover(scaled)
    starts, pockets = Starts(scaled), Pockets(scaled.case.general)
    return _with_supplies(
        Scheme(scaled, run_paths, tables, 512, seconds, starts, warnings, pockets, True)
    )


def _with_supplies(scheme: Scheme) -> Scheme:
    """Return the scheme of a general medium with the supplies of its reservoirs, if it has any."""
    if not (case := scheme.scaled.case).is_fed:
        return scheme
    from fpcloak.particles.tables.skins import general_supplies, sink_areas

    return replace(scheme, supplies=tuple(general_supplies(scheme.scaled)), areas=sink_areas(case))


def walked(case: Case) -> Case:
    """Return the case that the kernels run in place of this one, which is mostly itself.

    A 2D image is run within its outlines if they are few enough, since the general kernel is then
    the faster and the more accurate.
    """
    if not case.voxels or case.box.dimension != 2 or case.fem.image_grid:
        return case
    if case.reservoirs.keys() - WALLS:  # a skin would thin out at every step of the outline
        return case
    particles = replace(case.particles, tolerance=float(case.particles.tolerance))
    try:
        outlined = replace(case, fem=replace(case.fem, image_grid=False), particles=particles)
        outlined.check_source()
    except InputError:
        return case
    return outlined


def _driven(scaled: ScaledCase) -> Scheme:
    """Return the scheme for a case that has states, is reset, or changes in time."""
    from fpcloak.particles.switching.setup import driver_for

    driver, tables, seconds, pockets = driver_for(scaled)
    starts, warnings = driver.resets.starts, tuple(driver.slicing.warnings)
    return Scheme(scaled, driver, (tables,), 8192, seconds, starts, warnings, pockets)


def _on_a_line(scaled: ScaledCase, adaptive: bool, merging: float, counts_laps: bool) -> Scheme:
    """Return the scheme for a 1D case."""
    from fpcloak.particles.line.cells import ON_A_LINE, cells_of
    from fpcloak.particles.line.hop_kernel import hop_kernel
    from fpcloak.particles.line.hop_table import tabulate_hops
    from fpcloak.particles.line.pockets import LinePockets
    from fpcloak.particles.line.skins import line_areas, line_supplies

    case = scaled.case
    ON_A_LINE.require(case.terms)
    starts, pockets = Starts(scaled), LinePockets(case.general)
    tolerance = case.particles.tolerance if adaptive else PARTICLE_DEFAULTS["tolerance"]
    cells, warnings = cells_of(scaled, starts, tolerance)
    if adaptive:
        hops = tabulate_hops(scaled, cells)
        scheme = Scheme(
            scaled, hop_kernel(), (hops,), 8192, 70e-9, starts, tuple(warnings), pockets
        )
        if not case.is_fed:
            return scheme
        return replace(scheme, supplies=tuple(line_supplies(scaled, cells)), areas=line_areas(case))
    from fpcloak.particles.fixed_step.line_kernel import line_stepping_kernel, tabulate_steps
    from fpcloak.particles.general.setup import fixed_step_warnings

    kernel = line_stepping_kernel(update_for(case), counts_laps)
    steps = tabulate_steps(scaled, cells, _schedule(scaled), merging)
    warnings += fixed_step_warnings(scaled)
    return Scheme(scaled, kernel, (steps,), 256, 40e-9, starts, tuple(warnings), pockets)


def _in_voxels(scaled: ScaledCase) -> Scheme:
    """Return the scheme for an image on its own grid."""
    from fpcloak.particles.image.sharp_edges import contact_warnings
    from fpcloak.particles.image.voxel_kernel import voxel_kernel
    from fpcloak.particles.image.voxel_starts import VoxelPockets, VoxelStarts
    from fpcloak.particles.image.voxel_table import tabulate_voxels

    medium = scaled.case.voxels
    assert medium
    table = tabulate_voxels(scaled, medium)
    kernel = voxel_kernel(scaled.dimension, table.is_plain)
    warnings = contact_warnings(table.unresolved, scaled.case.particles.tolerance)
    starts, pockets = VoxelStarts(medium, scaled.case.particles.seed), VoxelPockets(medium)
    scheme = Scheme(scaled, kernel, (table,), 512, 15e-9, starts, warnings, pockets, True)
    if not scaled.case.is_fed:
        return scheme
    from fpcloak.particles.image.voxel_supply import voxel_supplies

    supplies, areas, more = voxel_supplies(scaled, table)
    return replace(scheme, supplies=tuple(supplies), areas=areas, warnings=(*warnings, *more))


def _adaptive(scaled: ScaledCase) -> Scheme:
    """Return the ``adaptive`` scheme for a radial case."""
    case, sinks = scaled.case, scaled.case.box.absorbing_walls
    # No side is shorter than L, so that much lies between a wall and the one that faces it.
    axes = {scaled.plane(wall)[0] for wall in (case.source_wall, *sinks) if wall}
    distance = 1.0 if case.source_wall and sinks and len(axes) == 1 else 0.0
    # Absorbing within the skin moves a wall in, which matters most to a young front beside it.
    skin = case.particles.tolerance / 10 * min(1.0, max(math.sqrt(scaled.times[0]), distance))
    ball, spheres = unit_ball(scaled.dimension), nested_spheres(scaled)
    real = _precision(scaled, skin, spheres.band)
    box, laws = BoxTable.of(scaled, real), spheres.table.with_ball(ball)
    tables = HopTables(box, ball, spheres, laws, scaled.times, max(skin, 1e-12))
    kernel = adaptive_kernel(scaled.dimension, real)
    return Scheme(scaled, kernel, (tables,), 8192, 9e-9)


def _precision(scaled: ScaledCase, skin: float, band: float) -> type:
    """Return the type for lengths in the radial kernel.

    It is single precision, which is faster, if its rounding is far below every length that matters.
    """
    unbounded = not (band or scaled.case.box.absorbing_walls)
    rounding = np.finfo(f32).eps * (LONGEST_STEP if unbounded else scaled.half_sides.max())
    finest = min(band or math.inf, math.sqrt(scaled.times[0]))
    return f32 if skin > 30 * rounding and finest > 1e4 * rounding else np.float64


def _schedule(scaled: ScaledCase) -> StepSchedule:
    """Cut each interval between output times into equal steps of at most the case's dt."""
    case, intervals = scaled.case, np.diff(scaled.times, prepend=0.0)
    counts = np.maximum(np.ceil(intervals * case.box.time_scale / case.fixed_step - 1e-6), 1)
    return StepSchedule(scaled.times, counts.astype(np.int32), intervals / counts)


def _fixed_step(scaled: ScaledCase, merging: float, counts_laps: bool) -> Scheme:
    """Return the scheme with a fixed dt for a radial case."""
    case, medium = scaled.case, scaled.radial
    update = update_for(case, is_uniform=not medium.shells)
    variable_friction = has_variable_friction(case.mass, case.form)
    # Friction that is not integrable at the ring stops any velocity, but a finite step could
    # cross it, so the default scheme reflects there.
    sealed = update == RELAXED and variable_friction and medium.singular
    with_disc = medium.core == "wall" or sealed
    dynamics = Dynamics(
        alpha=f32(case.alpha or 0),
        mass=f32(case.mass / case.box.time_scale),
        variable_friction=variable_friction,
        wall_radius=f32(medium.core_radius * with_disc),
        bridge=case.particles.bridge and case.mass == 0,
        merging=f32(merging),
    )
    noise, box = NoiseMatrix.of(medium), BoxTable.of(scaled, f32)
    kernel = lane_kernel(scaled.dimension, update, noise.recipe, with_disc, box.walls, counts_laps)
    tables = LaneTables(box, noise, dynamics, _schedule(scaled))
    return Scheme(scaled, kernel, (tables,), 4096, 3e-9)


def scheme_warnings(case: Case, unstable_steps: int, entered_core: int) -> list[str]:
    """Return warnings about the faults of the paper's scheme that affect this run."""
    if case.particles.scheme != "paper":
        return []
    warnings, medium, alpha = [], case.radial, case.alpha or 0.0
    if case.mass > 0:
        if "reflecting" in case.box.walls.values():
            warnings.append(
                "As published, a reflecting wall mirrors the position but not the velocity, so "
                "particles stick to it and arrive late."
            )
        if unstable_steps:
            warnings.append(
                f"{unstable_steps:,} velocity updates were unstable: the published explicit step "
                "amplifies the velocity where dt > 2m/γ. The default scheme is stable there."
            )
        return warnings
    if alpha >= 0.5 and medium.singular:
        truth = "stops them there" if alpha > 0.5 else "never lets them reach it"
        warnings.append(
            "The paper scheme cannot converge here: for α ≥ ½ its finite steps jump the singular "
            f"ring into the core at any dt, while the equation {truth}. "
            'Use particles.scheme = "adaptive" to check the equation.'
        )
    elif entered_core and medium.singular:
        warnings.append(
            f"{entered_core:,} particles stepped across the singular ring into a core that the "
            "equation keeps sealed. Fewer do as particles.dt is lowered."
        )
    if not case.particles.bridge and case.box.absorbing_walls:
        shift = 0.5826 * math.sqrt(2 * case.box.diffusivity * case.fixed_step)
        warnings.append(
            f"Without the bridge test, absorbing walls act as if {shift:.2g} further out, "
            "so particles arrive late."
        )
    return warnings
