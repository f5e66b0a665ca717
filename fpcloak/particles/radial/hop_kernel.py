"""In the radial ``adaptive`` kernel, each step runs to the first exit from a region, however late.

Outside the cloak the region is the largest ball that is free of it and of absorbing walls. Next to
it and inside it, it is the gap between two concentric spheres. Jumps, drifts and singular rings
are all within the laws of those exits, so no step can skip over one.

Particles advance side by side in lanes, and a lane whose particle ends takes the next.
"""

from functools import cache
from typing import Any

import numpy as np

from fpcloak.particles.box_table import Log
from fpcloak.particles.numerics.jit import Kernel
from fpcloak.particles.numerics.lanes import last_flagged
from fpcloak.particles.numerics.numba_internals import is_raised, stack_array
from fpcloak.particles.numerics.random_streams import stream_key
from fpcloak.particles.radial.events import handle_events, launch
from fpcloak.particles.radial.lane_state import (
    ATTENTION,
    INSTANTS,
    INTEGERS,
    LANES,
    LENGTHS,
    SINGLES,
    HopLanes,
    HopTables,
    move_particle,
    steps_in,
)
from fpcloak.particles.radial.lane_step import step_all_lanes


@cache
def adaptive_kernel(dimension: int, real: type) -> Kernel:
    """Return the ``adaptive`` kernel for a radial case.

    ``real`` is the precision of lengths, and that of the box table.
    """

    def run(tables: HopTables, seed: int, first: int, log: Log, stop: Any) -> None:
        lanes = HopLanes(
            stack_array(LENGTHS, LANES, real),
            stack_array(INSTANTS, LANES, np.float64),
            stack_array(SINGLES, LANES, np.float32),
            stack_array(INTEGERS, LANES, np.int32),
        )
        count = len(log.fate)
        active = launched = min(count, LANES)
        for lane in range(LANES):
            particle = min(lane, active - 1)
            key = stream_key(seed, first + particle)
            launch(lanes, lane, particle, key, tables, log, dimension)
        while active > 0 and not is_raised(stop):
            step_all_lanes(lanes, active, tables, dimension)
            # Downwards, so that the last lane has been seen to when it fills a gap.
            lane = active
            while True:
                lane = last_flagged(lanes.integers, ATTENTION, lane)
                if lane < 0:
                    break
                if not handle_events(lanes, lane, tables, log, dimension):
                    continue
                log.steps[0] += steps_in(lanes, lane)
                if launched < count:
                    key = stream_key(seed, first + launched)
                    launch(lanes, lane, launched, key, tables, log, dimension)
                    launched += 1
                else:
                    active -= 1
                    move_particle(lanes, active, lane)

    return Kernel(run, f"adaptive_{dimension}d_{real.__name__}")
