"""This module builds the tables for a medium of solids, and calls the kernel with them."""

import math
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.solutions import fates_of
from fpcloak.model.fields.scalars import place
from fpcloak.model.forms import alpha_of
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.terms import DECAY
from fpcloak.particles.box_table import Log
from fpcloak.particles.legs import LegFrames, Legs, Mover
from fpcloak.particles.numerics.ball_exits import unit_ball
from fpcloak.particles.solids.face_table import feature_sizes, tabulate_faces
from fpcloak.particles.solids.features import FeatureSizes
from fpcloak.particles.solids.kernel import solid_kernel
from fpcloak.particles.solids.moves import SolidTables
from fpcloak.particles.tables.coefficient_table import adaptive_coefficients
from fpcloak.particles.tables.step_limits import StepLimits

# The usual processor time of a step.
STEP_SECONDS = 900e-9
# Where regions that touch along a line differ by more than this factor, the result warns.
_MOST_CONTRAST = 20.0


def solid_mover(scaled: ScaledCase, pace: float = math.inf) -> Mover:
    """Return what runs legs in a static medium of solids, if they last about ``pace`` [L²/D0]."""
    case, limits = scaled.case, StepLimits.of(scaled)
    medium, tolerance = case.general, case.particles.tolerance
    limits = limits.for_legs(pace) if pace < math.inf else limits
    coefficients, warnings = adaptive_coefficients(scaled, medium, limits)
    sizes, fates = feature_sizes(medium, tolerance, limits), fates_of(case.sinks)
    alpha = alpha_of(medium.form)
    tables = SolidTables(
        coefficients,
        tabulate_faces(medium, sizes),
        unit_ball(3),
        limits,
        math.sqrt(tolerance),
        -1.5 * (medium.form == "transformed") if alpha is None else alpha - 1.0,
        np.array([fates.get(zone.name, -1) for zone in medium.zones]),
        fates[DECAY] if medium.decays else -1,
        scaled.times,
    )
    return Mover(run_legs, (tables,), STEP_SECONDS, (*warnings, *_neck_warnings(medium, sizes)))


def run_legs(tables: SolidTables, legs: Legs, seed: int, log: Log, stop: Any) -> None:
    """Run legs among solids, as the kernel of a ``Mover`` does."""
    if (lost := solid_kernel()(tables, legs, seed, log, stop)) >= 0:
        raise RuntimeError(
            f"A particle left the box on its way from {legs.points[lost].tolist()} [L], so the "
            "faces of the regions have a gap. Please report this case."
        )


def run_paths(
    tables: SolidTables, points: Array, zones: Counts, seed: int, first: int, log: Log, stop: Any
) -> None:
    """Run whole paths from these points, as the kernel of a static case does."""
    rows, zeros = np.arange(len(points)), np.zeros(len(points))
    ends, streams = zeros + tables.times[-1], first + rows
    frames = LegFrames(np.empty((0, 0, 0)), np.zeros(3), ends)
    starts = np.array(points, dtype=float), np.array(zones, dtype=np.int64)
    run_legs(tables, Legs(rows, streams, *starts, zeros, ends, zeros, frames), seed, log, stop)


def _neck_warnings(medium: GeneralMedium, sizes: FeatureSizes) -> list[str]:
    """Return a warning if fast regions touch each other or a sink along a line, amid slow ones."""
    halves, necks = sizes.halves, sizes.necks()
    for crease in necks[
        np.unique(halves.zone[sizes.creases.halves[necks, 0]], return_index=True)[1]
    ]:
        point, pair = sizes.creases.ends[crease].mean(axis=0)[None], sizes.creases.halves[crease]
        zones = medium.materials.keys() & {
            *halves.zone[pair].tolist(),
            *halves.beyond[pair].tolist(),
        }
        materials = [medium.materials[zone] for zone in zones]
        logs = [m.log_weight(point)[0] + math.log(m.diffusivity(point)[0, 0, 0]) for m in materials]
        if np.ptp(logs) > math.log(_MOST_CONTRAST):
            return [
                f"Regions that conduct very differently meet along a line at "
                f"{place(medium.box.to_case(point[0]))}. If the fast ones touch only there, the "
                "particles' bias may exceed particles.tolerance. Let them overlap or part."
            ]
    return []
