"""The radial ``adaptive`` kernel holds these tables, and the state of each lane's particle."""

from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.particles.box_table import BoxTable
from fpcloak.particles.numerics.ball_exits import UnitBall
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.lanes import copy_lane
from fpcloak.particles.numerics.random_streams import Key
from fpcloak.particles.radial.law_table import LawTable
from fpcloak.particles.radial.nested_spheres import NestedSpheres

# Few enough for all rows to stay in the first cache.
LANES = 128
# A lane's ROW is a sphere's number, IN_BAND, FREE or this.
AT_SINK = -4

# Rows of lengths. A free lane has a point as its PLACE, and steps by REACH·HEADING. A hopping lane
# has a direction there, and HEADING is the direction after the hop; in the band, REACH is its
# height, and on a sphere it is 1. The laws of a step hold times and clocks over REACH².
PLACE, HEADING, REACH, LENGTHS = 0, 3, 6, 7
# Rows of instants. DEADLINE is the next output time.
NOW, DEADLINE, INSTANTS = range(3)
# Rows in single precision: a step's variates, and what its law makes of them.
WAIT, COSINE, SINE, DURATION, CLOCK, ALIGNMENT, ANGLE, SINGLES = range(8)
# Rows of integers. UNENTERED is the core's sphere until the particle gets there. STEPS and
# STEPS_HIGH count steps in 64 bits, and DRAWS counts the random numbers that went into snapshots.
KEY0, KEY1, WORD0, WORD1, STEPS, STEPS_HIGH, DRAWS = range(7)
ROW, LINE, TARGET, UNENTERED, ATTENTION, PARTICLE, STAGE, INTEGERS = range(7, 15)


class HopTables(NamedTuple):
    """The tables that the ``adaptive`` kernel reads in a radial case."""

    box: BoxTable
    ball: UnitBall
    spheres: NestedSpheres
    laws: LawTable  # those of the spheres, and of the ball
    times: Array  # of output
    skin: float  # a particle this near to an absorbing wall is absorbed


class HopLanes(NamedTuple):
    """The state of the particles that advance side by side, in arrays of [row][lane].

    Instants are doubles, and lengths are too if a case needs that.
    """

    lengths: Any
    instants: Any
    singles: Any
    integers: Any


@inlined
def key_in(lanes: HopLanes, lane: int) -> Key:
    return np.uint32(lanes.integers[KEY0, lane]), np.uint32(lanes.integers[KEY1, lane])


@inlined
def steps_in(lanes: HopLanes, lane: int) -> int:
    return (np.int64(lanes.integers[STEPS_HIGH, lane]) << 32) + np.uint32(
        lanes.integers[STEPS, lane]
    )


@inlined
def move_particle(lanes: HopLanes, source: int, target: int) -> None:
    """Copy all the state of the lane ``source`` to the lane ``target``."""
    copy_lane(lanes.lengths, source, target)
    copy_lane(lanes.instants, source, target)
    copy_lane(lanes.singles, source, target)
    copy_lane(lanes.integers, source, target)
