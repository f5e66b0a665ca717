"""A *recorder* runs particles from the source, and logs their positions at each frame.

Fixed steps pass through the frames anyway. The ``adaptive`` scheme ends a leg at each.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.box_table import BoxTable, Log
from fpcloak.particles.frames.radial_kernel import (
    radial_frame_kernel,
    radial_start_kernel,
    tabulate_radial_frames,
)
from fpcloak.particles.scheme_choice import Scheme, scheme_for, walked
from fpcloak.particles.switching.driver import Driver, DriverTables, Swarm
from fpcloak.particles.switching.setup import prepared_driver

# The processor time [s] of a round of the driver, however few particles it moves.
_ROUND_SECONDS = 200e-6


class Work(NamedTuple):
    """The predicted processor time [s] of a run of some particles."""

    of_steps: float
    of_rounds: float = 0.0  # which all the particles of a chunk share


class Recorder(NamedTuple):
    """What records the trajectories of a case.

    ``run`` takes the times of the frames, the points and zones of the starts, the number of the
    first particle, the log and the flag that stops it.
    """

    case: Case
    starts: Callable[[int, int], tuple[Array, Counts]]
    run: Callable[[Array, Array, Counts, int, Log, Any], Work]
    warnings: tuple[str, ...]

    def record(self, times: Array, first: int, count: int, stop: Any) -> tuple[Array, Log, Work]:
        """Run particles through these times [L²/D0], and return their starts, log and work."""
        case, (points, zones) = self.case, self.starts(first, count)
        sizes = len(times), case.box.dimension, len(case.sinks), len(case.states)
        log = Log.blank(count, count, *sizes)
        # Single precision would lose short jumps, and all the more after many laps.
        log = log._replace(snapshots=log.snapshots.astype(float))
        return points, log, self.run(times, points, zones, first, log, stop)


def recorder_for(case: Case) -> Recorder:
    """Return the recorder of a case whose first output time is the interval between frames."""
    scaled = ScaledCase.of(case := walked(case))
    if case.mass > 0 or case.particles.scheme != "adaptive":
        scheme = scheme_for(case, counts_laps=True)
    elif case.is_radial:
        tables = tabulate_radial_frames(scaled, scaled.times[0])
        starts = partial(_radial_starts, case, tables.box)
        kernel = radial_frame_kernel(scaled.dimension)
        scheme = Scheme(scaled, kernel, (tables,), 1, 100e-9)
        return Recorder(case, starts, partial(_by_kernel, scheme, True), ())
    else:
        driver = prepared_driver(case, scaled.times[0])
        warnings = tuple(driver.slicing.warnings)
        return Recorder(case, driver.resets.starts, partial(_by_driver, driver), warnings)
    own_starts = scheme.starts or partial(_radial_starts, case, scheme.tables[0].box)
    run = partial(_by_kernel, scheme, bool(scheme.starts))
    return Recorder(case, own_starts, run, scheme.warnings)


def _radial_starts(case: Case, box: BoxTable, first: int, count: int) -> tuple[Array, Counts]:
    points = np.zeros((count, 3))
    radial_start_kernel(case.box.dimension)(box, case.particles.seed, first, points)
    return points, np.zeros(count, dtype=np.int64)


def _by_kernel(
    scheme: Scheme,
    takes_starts: bool,
    times: Array,
    points: Array,
    zones: Counts,
    first: int,
    log: Log,
    stop: Any,
) -> Work:
    starts, seed = (points, zones) if takes_starts else (), scheme.scaled.case.particles.seed
    scheme.kernel(*scheme.until(times).tables, *starts, seed, first, log, stop)
    return Work(log.steps[0] * scheme.step_seconds)


def _by_driver(
    driver: Driver, times: Array, points: Array, zones: Counts, first: int, log: Log, stop: Any
) -> Work:
    tables = DriverTables(times, counts_laps=True, has_frames=True)
    swarm = Swarm(driver, tables, points, zones, driver.slicing.case.particles.seed, first, log)
    seconds, steps, rounds = 0.0, 0, 0
    for frozen, _ in swarm.rounds(stop):
        if stop[0]:
            break
        seconds += (log.steps[0] - steps) * (frozen.mover.step_seconds if frozen.mover else 0.0)
        steps, rounds = int(log.steps[0]), rounds + 1
    return Work(seconds, rounds * _ROUND_SECONDS)
