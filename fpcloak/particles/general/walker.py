"""These records hold the particles that are under way, and the step that each is about to take."""

from typing import Any, NamedTuple

import numpy as np

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix
from fpcloak.particles.numerics.random_streams import Key, random_words
from fpcloak.particles.numerics.vectors import Vector

# The queue in which a particle waits says what its next step will be like. In the first, a field
# limits it and no edge does. In HELD, it has a step that needs the scalar code.
IN_FREE_FIELD, IN_FIELD, IN_UNIFORM, ON_WALL, ON_INTERFACE, HELD, IDLE, QUEUES = range(8)

# One row of WALKER, or a pack of them.
type Walker = Any
WALKER = np.dtype(
    [
        ("point", float, 3),
        ("time", float),
        ("steps", np.int32),  # the counter of its random numbers
        ("zone", np.int32),
        ("edge", np.int32),  # that it stands on, or NO_EDGE
        ("queue", np.int32),
        ("deadline", float),  # its next output time
        ("key", np.uint32, 2),
        ("watches", np.int32),  # it is held on edges with these marks
        ("particle", np.int32),
        ("stage", np.int32),  # the index of the deadline
        ("draws", np.int32),  # the random numbers that went into snapshots
    ],
    align=True,
)


class Progress(NamedTuple):
    """The fields of a walker that a step changes."""

    point: Vector
    time: float
    steps: int
    zone: int
    edge: int
    queue: Any


# The kinds of step.
OTHER, ELLIPSE, MIRRORED, APPROACH, DEPARTURE = np.arange(5, dtype=np.int32)


class Step(NamedTuple):
    """A proposed step, with all that is needed to end it early. ``STEP`` has the same fields."""

    point: Vector
    start: Vector  # on the step's own side of an edge
    duration: float
    zone: int  # a hole, if that takes the particle
    landed_on: int  # or NO_EDGE
    kind: int
    edge: int  # the nearest, or NO_EDGE
    length: float  # reduced: an ellipse's radius, or how far the layer at an edge reaches beyond
    steepness: float  # of ln D_nn in that layer
    slant: float  # the tangent of the angle by which a departure leans from the conormal
    decay: float
    root: Matrix
    drift: Vector


STEP = np.dtype(
    [
        *((name, float, 3) for name in ("point", "start")),
        ("duration", np.float32),
        *((name, np.int32) for name in ("zone", "landed_on", "kind", "edge")),
        *((name, np.float32) for name in ("length", "steepness", "slant", "decay")),
        *(("root", np.float32, 6), ("drift", np.float32, 3)),
        ("padding", np.float32, 2),  # to whole groups of four words
    ],
    align=True,
)


@inlined
def key_of(walker: Walker) -> Key:
    return walker.key[0], walker.key[1]


@inlined
def words_for(walker: Walker, purpose: int) -> Key:
    """Return the two random words that a walker's next step has for this ``purpose``."""
    return random_words(key_of(walker), walker.steps, purpose)


@inlined
def place(walker: Walker, point: Vector) -> None:
    walker.point[0], walker.point[1], walker.point[2] = point
