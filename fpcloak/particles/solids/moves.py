"""A *move* is a step that a particle among solids is about to take, in the medium at its start.

Lengths are in L.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.particles.numerics.ball_exits import (
    UnitBall,
    any_direction,
    exit_time,
    surviving_position,
)
from fpcloak.particles.numerics.jit import called, inlined
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.random_streams import (
    DETAIL,
    STEP,
    THIRD_AXIS,
    Key,
    on_circle,
    random_words,
    uniform,
)
from fpcloak.particles.numerics.vectors import (
    Vector,
    across,
    dot,
    length,
    moved,
    normalised,
    times,
)
from fpcloak.particles.solids.face_table import FaceTable
from fpcloak.particles.solids.features import AMONG_MIRRORS
from fpcloak.particles.solids.queries import (
    vector,
    wrapped,
)
from fpcloak.particles.solids.tracing import (
    NO_PATCH,
)
from fpcloak.particles.tables.coefficient_lookup import medium_at
from fpcloak.particles.tables.coefficient_table import CoefficientTable
from fpcloak.particles.tables.step_limits import (
    AT_THE_END,
    OF_THE_TIME_LEFT,
    UNIFORM_AGE,
    StepLimits,
)

HOP, LANDING, DEPARTURE = range(3)
# Each further attempt at a step takes its random numbers from purposes this much higher.
_PURPOSES = 8


class SolidTables(NamedTuple):
    """The tables that the kernel reads among solids."""

    coefficients: CoefficientTable
    faces: FaceTable
    ball: UnitBall
    limits: StepLimits
    root_of_tolerance: float
    share_power: float  # the share of a side is D to this power, times e^(−U)
    fates: Any  # [zone]: of a particle that a hole takes
    decay_fate: int
    times: Array
    counts_laps: bool = False


class PathState(NamedTuple):
    """What decides a particle's next step."""

    point: Vector
    zone: int
    age: float
    deadline: float  # the age at its next output time, or at the end of its leg
    key: Key
    steps: int  # the counter of its random numbers


class Local(NamedTuple):
    """The medium at a particle, with the longest steps that it allows."""

    diffusivity: float
    drift: Vector
    decay: float
    potential: float
    in_bulk: float
    at_face: float
    at_mirror: float


class Footing(NamedTuple):
    """The interface on which a particle has landed. If there is none, the patch is ``NO_PATCH``."""

    patch: Any
    normal: Vector  # into the particle's zone
    behind: Vector  # a point just across it
    longest: float  # the step that the features allow
    gap: float  # to the next face along the normal


class Move(NamedTuple):
    """A proposed step, with all that is needed to draw a position within it."""

    kind: Any
    start: Vector
    zone: int
    offset: Vector
    duration: float
    local: Local
    radius: float  # or the height to which a landing may go
    is_free: bool  # it meets no face
    meets_stops: Any
    normal: Vector  # of the face, in a landing or a departure
    height: float  # from which a landing starts
    footing: Footing  # at its end


@inlined
def no_footing() -> Footing:
    return Footing(np.int64(NO_PATCH), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0.0, 0.0)


@called
def local_at(tables: SolidTables, particle: PathState, zone: int, point: Vector) -> Local:
    """Look up the medium at a point, and return it with the longest steps that it allows."""
    limits, faces = tables.limits, tables.faces
    medium = medium_at(tables.coefficients, zone, wrapped(faces, point), 3)
    root, drift, decay = 1.0 * medium.root[0], vector(medium.drift), 1.0 * medium.decay
    by_age = root * limits.age * math.sqrt(larger(particle.age, limits.earliest))
    in_bulk, at_face = faces.furthest, smaller(UNIFORM_AGE * by_age, limits.longest)
    if medium.varies:
        in_field = root * tables.coefficients.steps[medium.patch].first_order
        in_bulk = at_face = smaller(smaller(in_field, by_age), in_bulk)
    inverse_length = larger(length(drift) / root, math.sqrt(decay)) / root
    at_face = smaller(at_face, limits.field / (inverse_length + 1e-30))
    if limits.in_a_leg > 0:
        at_face = smaller(at_face, root * limits.in_a_leg)
        in_time = OF_THE_TIME_LEFT * root * math.sqrt(larger(particle.deadline - particle.age, 0.0))
        at_face = smaller(at_face, larger(in_time, AT_THE_END * at_face))
    at_mirror = at_face
    if faces.zones[zone].only_mirrors:
        at_mirror = smaller(UNIFORM_AGE * by_age, AMONG_MIRRORS * limits.longest)
    return Local(root * root, drift, decay, 1.0 * medium.potential, in_bulk, at_face, at_mirror)


@inlined
def exit_from_ball(
    tables: SolidTables, particle: PathState, attempt: int
) -> tuple[Vector, float, float]:
    """Draw the direction and the time of an exit from the unit ball, and a uniform number."""
    for_time, for_turn = random_words(particle.key, particle.steps, STEP + _PURPOSES * attempt)
    for_height, spare = random_words(particle.key, particle.steps, THIRD_AXIS + _PURPOSES * attempt)
    direction = normalised(vector(any_direction(for_turn, for_height, 3)))
    return direction, 1.0 * exit_time(tables.ball, for_time), uniform(spare)


@inlined
def aside_of(normal: Vector, word: np.uint32) -> Vector:
    """Turn a random word into a unit vector at right angles to a normal."""
    (first, second), (cosine, sine) = across(normal, 3), on_circle(word)
    return moved(times(1.0 * cosine, first), 1.0 * sine, second)


@inlined
def folded(offset: Vector, normal: Vector) -> Vector:
    return moved(offset, -2 * smaller(dot(offset, normal), 0.0), normal)


@called
def offset_within(
    tables: SolidTables, move: Move, elapsed: float, key: Key, draws: int
) -> tuple[Vector, int]:
    """Draw how far a particle has gone at a time within a step, and count on its ``draws``.

    In a ball that is exact. A landing's paths spend their time under a hat across its layer.
    """
    spread = move.local.diffusivity * larger(elapsed, 1e-30)
    if move.kind == LANDING:
        place, turn = random_words(key, draws, DETAIL)
        below, top, height = uniform(place), move.radius, move.height
        level = top - math.sqrt((1 - below) * top * (top - height))
        if below * top < height:
            level = math.sqrt(below * top * height)
        aside = times(2 * math.sqrt(spread), aside_of(move.normal, turn))
        return moved(aside, level - height, move.normal), draws + 1
    inside, draws = surviving_position(tables.ball, spread / move.radius**2, key, draws, 3)
    if move.kind == DEPARTURE:
        inside = folded(inside, move.normal)
    return moved(times(move.radius, inside), elapsed, move.local.drift), draws
