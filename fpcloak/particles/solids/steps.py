"""A particle among solids takes one of three steps, which are proposed here.

A *hop* is the exact exit from a ball. It may reach past mirrors, and is then traced as a flight.
Close to a stop, a *landing* either puts the particle on it or sends it further off. A *departure*
leaves an interface for one of its sides. Lengths are in L.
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
from fpcloak.particles.solids.box_tree import NO_TREE
from fpcloak.particles.solids.face_table import FaceTable
from fpcloak.particles.solids.queries import (
    NO_TRIANGLE,
    distance_to,
    step_near_features,
    to_triangle,
    vector,
    wrapped,
)
from fpcloak.particles.solids.tracing import (
    NO_PATCH,
    first_hit,
    just_behind,
    outward_normal,
    short_of,
)
from fpcloak.particles.tables.coefficient_lookup import medium_at
from fpcloak.particles.tables.coefficient_table import CoefficientTable
from fpcloak.particles.tables.step_limits import (
    AT_THE_END,
    LONGEST_STAY,
    MOST_SHORTENING,
    OF_THE_TIME_LEFT,
    UNIFORM_AGE,
    StepLimits,
)

HOP, LANDING, DEPARTURE = range(3)
# A landing starts within half of its height, which is this share of the step at an interface.
_OF_A_DEPARTURE = 0.4
# At an absorbing face it is this share of that step, for each root of the tolerance.
_AT_A_SINK = 0.5
# A step at an interface spans at most this share of the way to the next face along its normal.
_OF_A_GAP = 0.6
# A flight among mirrors alone may be this much longer than a young front allows at other faces.
_AMONG_MIRRORS = 3.0
_ROUNDING_ASIDE, _OFF_THE_FACE, _SHORTEST = 1 - 1e-5, 1e-9, 1e-8
# In kT. No random number is fine enough to tell a larger jump from this one.
_LARGEST_JUMP = 60.0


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


class Particle(NamedTuple):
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

    patch: int
    normal: Vector  # into the particle's zone
    behind: Vector  # a point just across it
    longest: float  # the step that the features allow
    gap: float  # to the next face along the normal


class Move(NamedTuple):
    """A proposed step, with all that is needed to draw a position within it."""

    kind: int
    start: Vector
    zone: int
    offset: Vector
    duration: float
    local: Local
    radius: float  # or the height to which a landing may go
    is_free: bool  # it can meet no face
    meets_stops: bool
    normal: Vector  # of the face, in a landing or a departure
    height: float  # from which a landing starts
    footing: Footing  # at its end


@inlined
def no_footing() -> Footing:
    return Footing(np.int64(NO_PATCH), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0.0, 0.0)


@called
def _local_at(tables: SolidTables, particle: Particle, zone: int, point: Vector) -> Local:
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
        at_mirror = smaller(_AMONG_MIRRORS * UNIFORM_AGE * by_age, limits.longest)
    return Local(root * root, drift, decay, 1.0 * medium.potential, in_bulk, at_face, at_mirror)


@inlined
def _exit_from_ball(tables: SolidTables, particle: Particle) -> tuple[Vector, float, float]:
    """Draw the direction and the time of an exit from the unit ball, and a uniform number."""
    for_time, for_turn = random_words(particle.key, particle.steps, STEP)
    for_height, spare = random_words(particle.key, particle.steps, THIRD_AXIS)
    direction = normalised(vector(any_direction(for_turn, for_height, 3)))
    return direction, 1.0 * exit_time(tables.ball, for_time), uniform(spare)


@inlined
def _aside(normal: Vector, word: np.uint32) -> Vector:
    """Turn a random word into a unit vector at right angles to a normal."""
    (first, second), (cosine, sine) = across(normal, 3), on_circle(word)
    return moved(times(1.0 * cosine, first), 1.0 * sine, second)


@inlined
def _folded(offset: Vector, normal: Vector) -> Vector:
    return moved(offset, -2 * smaller(dot(offset, normal), 0.0), normal)


@inlined
def _gap_along(tables: SolidTables, zone: int, point: Vector, normal: Vector, step: float) -> float:
    """Return the distance along a normal to the next face, as far as that may limit a step."""
    return first_hit(tables.faces, zone, point, normal, step / _OF_A_GAP, True).distance


@inlined
def _hop(tables: SolidTables, particle: Particle, local: Local, stop: float, least: float) -> Move:
    """Propose an exit from the largest ball that keeps clear of a ``stop`` at this distance.

    Mirrors that do not fold the ball exactly only let it reach as far as their features allow.
    """
    faces, point = tables.faces, particle.point
    own, room = faces.zones[particle.zone], larger(stop, least)
    clear = room
    if own.uneven != NO_TREE:
        longest = step_near_features(faces, point, smaller(room, local.at_mirror))
        clear = distance_to(faces, 1 * own.uneven, point, room, longest)[0] if longest < room else 0
        room = larger(clear, longest)
    is_free = own.uneven == own.mirrors and room <= smaller(clear, stop)
    # The ball moves with the drift, for the longest stay at most.
    swell = LONGEST_STAY * length(local.drift) / local.diffusivity
    radius = _ROUNDING_ASIDE * room / (0.5 + math.sqrt(0.25 + swell * room))
    direction, time, _ = _exit_from_ball(tables, particle)
    duration = time * radius * radius / local.diffusivity
    offset, meets_stops = moved(times(radius, direction), duration, local.drift), room > stop
    return Move(
        np.int64(HOP),
        point,
        particle.zone,
        offset,
        duration,
        local,
        radius,
        is_free,
        meets_stops,
        direction,
        0.0,
        no_footing(),
    )


@inlined
def _landing(
    particle: Particle, local: Local, height: float, top: float, normal: Vector, footing: Footing
) -> Move:
    """Propose a step that ends on a face at the distance ``height``, or else on a ring above it.

    The ring is ``top`` from the face. The step is exact for every quadratic.
    """
    choice, turn = random_words(particle.key, particle.steps, STEP)
    rise = top - height
    offset, lands = times(-height, normal), uniform(choice) * top >= height
    if not lands:
        offset = moved(times(rise, normal), math.sqrt(2 * top * rise), _aside(normal, turn))
        offset, footing = (
            moved(offset, top * rise / (2 * local.diffusivity), local.drift),
            no_footing(),
        )
    duration = height * rise / (2 * local.diffusivity)
    return Move(
        np.int64(LANDING),
        particle.point,
        particle.zone,
        offset,
        duration,
        local,
        top,
        lands,
        np.bool_(True),
        normal,
        height,
        footing,
    )


@inlined
def step_in_zone(tables: SolidTables, particle: Particle) -> Move:
    """Propose the step of a particle that stands on no face: a landing if it may, or else a hop."""
    faces, point, zone = tables.faces, particle.point, particle.zone
    local = _local_at(tables, particle, zone, point)
    stop, index = distance_to(faces, 1 * faces.zones[zone].stops, point, local.in_bulk, 0.0)
    longest = top = least = 0.0
    if index != NO_TRIANGLE and 2 * stop < _OF_A_DEPARTURE * local.at_face:
        triangle = faces.triangles[index]
        patch = faces.patches[triangle.patch]
        if patch.reactivity > 0:
            top = smaller(
                1.0 * triangle.size, _AT_A_SINK * tables.root_of_tolerance * local.at_face
            )
        else:
            longest = step_near_features(faces, point, local.at_face)
            top = _OF_A_DEPARTURE * longest
        if 2 * stop < top:
            direction = times(-1.0, vector(triangle.normal))
            if patch.is_curved:
                direction = times(1.0 if patch.is_inside else -1.0, outward_normal(patch, point))
            elif triangle.is_exact and stop > _OFF_THE_FACE:
                direction = times(1 / stop, to_triangle(triangle, point))
            hit = first_hit(faces, zone, point, direction, top + _OFF_THE_FACE, True)
            if hit.patch != NO_PATCH and faces.patches[hit.patch].is_stop:
                foot, normal = short_of(hit, point, direction), times(-1.0, direction)
                height, gap = dot(moved(point, -1.0, foot), normal), 0.0
                if faces.patches[hit.patch].reactivity < 0:
                    longest = larger(longest, top)  # it may have been looking for a sink
                    gap = _gap_along(tables, zone, foot, hit.normal, longest)
                    top = larger(smaller(top, _OF_A_DEPARTURE * _OF_A_GAP * gap), _SHORTEST)
                if 2 * height <= top + 2 * _OFF_THE_FACE:
                    behind = just_behind(faces, hit, point, direction)
                    footing = Footing(hit.patch, hit.normal, behind, longest, gap)
                    return _landing(particle, local, height, top, normal, footing)
            else:  # the face ends within its triangle's margin, or a mirror is in the way
                least = smaller(top, larger(triangle.margin / 16, top / 8))
    return _hop(tables, particle, local, stop, larger(least, _SHORTEST / 4))


@inlined
def _share_ratio(tables: SolidTables, own: Local, other: Local) -> float:
    """Return the ratio of P on the ``own`` side of a jump to P on the ``other``."""
    of_jump = tables.share_power * math.log(own.diffusivity / other.diffusivity)
    log_ratio = other.potential - own.potential + of_jump
    return math.exp(smaller(larger(log_ratio, -_LARGEST_JUMP), _LARGEST_JUMP))


@inlined
def step_off_interface(tables: SolidTables, particle: Particle, footing: Footing) -> Move:
    """Propose the exit from a half ball on one side of the interface that a particle stands on.

    Each side is chosen in proportion to its conductance: share·D over the mean height of the exit.
    A membrane is a resistance in series with the side beyond it.
    """
    patch, zone, normal = tables.faces.patches[footing.patch], particle.zone, footing.normal
    start, back = particle.point, times(-1.0, normal)
    behind, beyond = footing.behind, 1 * patch.beyond
    own, other = (
        _local_at(tables, particle, zone, start),
        _local_at(tables, particle, beyond, behind),
    )
    longest = smaller(footing.longest, smaller(own.at_face, _OF_A_GAP * footing.gap))
    there = smaller(footing.longest, other.at_face)
    there = smaller(there, _OF_A_GAP * _gap_along(tables, beyond, behind, back, there))
    # Errors of third order cancel between the sides if both reach equally far.
    shared = larger(smaller(longest, there), _SHORTEST)
    radius, there = (
        larger(shared, longest / MOST_SHORTENING),
        larger(shared, there / MOST_SHORTENING),
    )

    ratio = _share_ratio(tables, own, other)
    staying = radius / (2 * ratio * own.diffusivity)
    crossing = there / (2 * other.diffusivity) + patch.resistances[0] / ratio + patch.resistances[1]
    direction, time, chance = _exit_from_ball(tables, particle)
    if chance * (staying + crossing) < staying:
        start, zone, normal, own, radius = behind, beyond, back, other, there
    duration = time * radius * radius / own.diffusivity
    offset = moved(times(radius, _folded(direction, normal)), duration, own.drift)
    return Move(
        np.int64(DEPARTURE),
        start,
        zone,
        offset,
        duration,
        own,
        radius,
        np.bool_(False),
        np.bool_(True),
        normal,
        0.0,
        no_footing(),
    )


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
        aside = times(2 * math.sqrt(spread), _aside(move.normal, turn))
        return moved(aside, level - height, move.normal), draws + 1
    inside, draws = surviving_position(tables.ball, spread / move.radius**2, key, draws, 3)
    if move.kind == DEPARTURE:
        inside = _folded(inside, move.normal)
    return moved(times(move.radius, inside), elapsed, move.local.drift), draws
