"""This module builds the kernel and the tables for a case with a general medium."""

import math
from typing import Any

import numpy as np

from fpcloak.model.box import WALLS
from fpcloak.model.forms import has_variable_friction
from fpcloak.model.general.zones import Material
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.fixed_step.general_kernel import FixedStepTables, stepping_kernel
from fpcloak.particles.fixed_step.noise_matrix import NoiseMatrix
from fpcloak.particles.fixed_step.radial_kernel import StepSchedule
from fpcloak.particles.fixed_step.updates import AUXILIARY, PUBLISHED, update_for
from fpcloak.particles.general.cloak_hops import cloak_of
from fpcloak.particles.general.cloak_restarts import with_restarts
from fpcloak.particles.general.surroundings import WalkTables
from fpcloak.particles.general.walk_kernel import leg_kernel, walk_kernel
from fpcloak.particles.legs import Mover
from fpcloak.particles.numerics.ball_exits import unit_ball
from fpcloak.particles.numerics.jit import Kernel
from fpcloak.particles.revolution import axis_width, section_of
from fpcloak.particles.tables.coefficient_table import (
    adaptive_coefficients,
    tabulate_coefficients,
    too_rough,
)
from fpcloak.particles.tables.corner_table import neck_warnings, tabulate_corners
from fpcloak.particles.tables.edge_table import tabulate_edges
from fpcloak.particles.tables.lattice import Lattice, lattice_of, longest_wait
from fpcloak.particles.tables.small_features import find_small_features
from fpcloak.particles.tables.step_limits import StepLimits

# The usual processor time of a step.
STEP_SECONDS = 100e-9
# No move on a lattice may take more than this many roots of the tolerance, of a leg.
_OF_A_LEG = 2.0

# A kernel, its tables, and what limits it.
type Prepared = tuple[Kernel, tuple[Any, ...], list[str]]


def prepare_adaptive(scaled: ScaledCase) -> Prepared:
    """Return the ``adaptive`` kernel for a general medium, with its tables and warnings."""
    tables, lattice, warnings = _walk_tables(scaled, StepLimits.of(scaled))
    found = cloak_of(scaled, tables.limits, tables.features)
    kernel = walk_kernel(scaled.dimension, found is not None, lattice is not None)
    return kernel, (tables, found and found[0], lattice), warnings


def leg_mover(scaled: ScaledCase, pace: float, interval: float = math.inf) -> Mover:
    """Return what runs legs in a static general medium, if they last about ``pace`` [L²/D0].

    ``interval`` is the time between the frames of trajectories.
    """
    tables, lattice, warnings = _walk_tables(scaled, StepLimits.of(scaled).for_legs(pace), pace)
    found = cloak_of(scaled, tables.limits, tables.features, interval)
    cloak, restarts = with_restarts(*found) if found else (None, None)
    kernel = leg_kernel(scaled.dimension, found is not None, lattice is not None)
    seconds = lattice.step_seconds if lattice else STEP_SECONDS
    return Mover(kernel, (tables, cloak, restarts, lattice), seconds, tuple(warnings))


def _walk_tables(
    scaled: ScaledCase, limits: StepLimits, pace: float = math.inf
) -> tuple[WalkTables, Lattice | None, list[str]]:
    """Return the tables of a general medium, its lattice if it has one, and their warnings."""
    case = scaled.case
    medium, tolerance = case.general, case.particles.tolerance
    width = axis_width(scaled, limits.earliest) if case.box.symmetry else 0.0
    section = section_of(medium, width) if width else medium
    coefficients, warnings = adaptive_coefficients(scaled, section, limits)
    # Hops from corners and on a lattice have their lengths built in, so they must suit any leg.
    built_in = limits._replace(earliest=min(limits.earliest, pace))
    corners = tabulate_corners(medium, built_in, tolerance, width)
    geometry = tabulate_edges(medium, case.sinks, corners, limits)
    ball = unit_ball(scaled.dimension)
    features = find_small_features(medium, geometry, corners, limits)
    tables = WalkTables(coefficients, geometry, corners, features, ball, limits, scaled.times)
    lattice = lattice_of(section, built_in, tolerance, coefficients.usual_step)
    if lattice and longest_wait(lattice) > _OF_A_LEG * math.sqrt(tolerance) * pace:
        lattice = None
    return tables, lattice, warnings + neck_warnings(medium, corners, tolerance)


def prepare_fixed_step(
    scaled: ScaledCase, schedule: StepSchedule, merging: float, counts_laps: bool
) -> Prepared:
    """Return the kernel with a fixed dt for a general medium, with its tables and warnings."""
    case, medium = scaled.case, scaled.case.general
    variable_friction = has_variable_friction(case.mass, case.form)
    coefficients, rough = tabulate_coefficients(medium, Material.forced_drift, 3e-4)
    tables = FixedStepTables(
        coefficients,
        tabulate_edges(medium, case.sinks),
        schedule,
        case.alpha or 0.0,
        case.mass / case.box.time_scale,
        variable_friction,
        case.particles.bridge and case.mass == 0,
        merging,
        next((zone for zone, material in medium.materials.items() if material.radial), -1),
        (scaled.centre[0], scaled.centre[1], 0.0),
        NoiseMatrix.of(scaled.radial),
    )
    warnings = too_rough(rough) + fixed_step_warnings(scaled)
    return stepping_kernel(scaled.dimension, update_for(case), counts_laps), (tables,), warnings


def fixed_step_warnings(scaled: ScaledCase) -> list[str]:
    """Return warnings about what the paper's scheme does at the edges of a general medium."""
    update, warnings = update_for(scaled.case), []
    if update == AUXILIARY and _has_jumps(scaled):
        warnings.append(
            "The paper scheme need not converge here: for α above 0 its auxiliary step has its "
            'own law at a jump of the medium. Use particles.scheme = "adaptive" to check the '
            "equation."
        )
    if update == PUBLISHED and _has_rebounds(scaled):
        warnings.append(
            "As published, a reflection mirrors the position but not the velocity, so particles "
            "stick to holes and reactive walls, and react too often. The default scheme "
            "mirrors both."
        )
    return warnings


def _has_jumps(scaled: ScaledCase) -> bool:
    """Return whether any edge has a medium on both of its sides."""
    medium = scaled.case.general
    if scaled.dimension == 3:
        sides = [ball.sides for ball in medium.balls]
    elif scaled.dimension == 1:
        sides = medium.sides.tolist()
    else:
        sides = medium.edges.sides[medium.edges.acts].tolist()
    return any(set(pair) <= medium.materials.keys() for pair in sides)


def _has_rebounds(scaled: ScaledCase) -> bool:
    """Return whether a reactive wall, or a hole that does not absorb, can turn a particle back."""
    reactivities = scaled.case.general.reactivities
    walls, holes = reactivities[: len(WALLS)], reactivities[len(WALLS) :]
    return bool(np.isfinite(holes).any() or (np.isfinite(walls) & (walls > 0)).any())
