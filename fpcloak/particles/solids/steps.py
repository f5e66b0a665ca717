"""A particle among solids takes one of three steps, which are proposed here.

A *hop* is the exact exit from a ball. It may reach past mirrors, and is then traced as a flight.
Close to a stop, a *landing* either puts the particle on it or sends it further off. A *departure*
leaves an interface for one of its sides. Lengths are in L.
"""

import math
from typing import NamedTuple

import numpy as np

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.random_streams import (
    STEP,
    random_words,
    uniform,
)
from fpcloak.particles.numerics.vectors import (
    Vector,
    dot,
    length,
    moved,
    normalised,
    times,
)
from fpcloak.particles.solids.box_tree import NO_TREE
from fpcloak.particles.solids.moves import (
    DEPARTURE,
    HOP,
    LANDING,
    Footing,
    Local,
    Move,
    PathState,
    SolidTables,
    aside_of,
    exit_from_ball,
    folded,
    local_at,
    no_footing,
)
from fpcloak.particles.solids.queries import (
    NO_TRIANGLE,
    distance_to,
    step_near_features,
    to_triangle,
    vector,
)
from fpcloak.particles.solids.tracing import (
    NO_PATCH,
    first_hit,
    just_behind,
    outward_normal,
    short_of,
)
from fpcloak.particles.tables.step_limits import (
    LONGEST_STAY,
    MOST_SHORTENING,
)

# A landing starts within half of its height, which is this share of the step at an interface.
_OF_A_DEPARTURE = 0.3
# At an absorbing face it is this share of that step, for each root of the tolerance.
_AT_A_SINK = 0.5
# A step at an interface spans at most this share of the way to the next face along its normal.
_OF_A_GAP = 0.6
_ROUNDING_ASIDE, _OFF_THE_FACE, _SHORTEST = 1 - 1e-5, 1e-9, 1e-8
# In kT. No random number is fine enough to tell a larger jump from this one.
_LARGEST_JUMP = 60.0
# After so many attempts at a departure, the last is mirrored.
_MOST_ATTEMPTS = 30


class InterfaceSide(NamedTuple):
    """One side of an interface, as a particle on it would enter that side."""

    zone: int
    start: Vector
    normal: Vector
    local: Local
    radius: float
    resistance: float  # the mean height of the exit, over share·D


@inlined
def _gap_along(tables: SolidTables, zone: int, point: Vector, normal: Vector, step: float) -> float:
    """Return the distance along a normal to the next face, as far as that may limit a step."""
    return first_hit(tables.faces, zone, point, normal, step / _OF_A_GAP, True).distance


@inlined
def _hop(tables: SolidTables, particle: PathState, local: Local, stop: float, least: float) -> Move:
    """Propose an exit from the largest ball that keeps clear of a ``stop`` at this distance.

    Mirrors that do not fold the ball exactly only let it reach as far as their features allow.
    """
    faces, point = tables.faces, particle.point
    own, room = faces.zones[particle.zone], larger(stop, least)
    clear = room
    if own.uneven != NO_TREE:
        slopes, longest = faces.slopes, smaller(room, local.at_mirror)
        longest = step_near_features(
            faces, faces.constrictions, slopes.from_constriction, point, longest
        )
        longest = step_near_features(faces, faces.features, slopes.of_flight, point, longest)
        clear = distance_to(faces, 1 * own.uneven, point, room, longest)[0] if longest < room else 0
        room = larger(clear, longest)
    is_free = own.uneven == own.mirrors and room <= smaller(clear, stop)
    # The ball moves with the drift, for the longest stay at most.
    swell = LONGEST_STAY * length(local.drift) / local.diffusivity
    radius = _ROUNDING_ASIDE * room / (0.5 + math.sqrt(0.25 + swell * room))
    direction, time, _ = exit_from_ball(tables, particle, 0)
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
    particle: PathState, local: Local, height: float, top: float, normal: Vector, footing: Footing
) -> Move:
    """Propose a step that ends on a face at the distance ``height``, or else on a ring above it.

    The ring is ``top`` from the face. The step is exact for every quadratic.
    """
    choice, turn = random_words(particle.key, particle.steps, STEP)
    rise = top - height
    offset, lands = times(-height, normal), uniform(choice) * top >= height
    if not lands:
        offset = moved(times(rise, normal), math.sqrt(2 * top * rise), aside_of(normal, turn))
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
def step_in_zone(tables: SolidTables, particle: PathState) -> Move:
    """Propose the step of a particle that stands on no face: a landing if it may, or else a hop."""
    faces, point, zone = tables.faces, particle.point, particle.zone
    local = local_at(tables, particle, zone, point)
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
            longest = step_near_features(
                faces, faces.features, faces.slopes.at_interface, point, local.at_face
            )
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
def step_off_interface(tables: SolidTables, particle: PathState, footing: Footing) -> Move:
    """Propose the exit from a half ball on one side of the interface that a particle stands on.

    Each side is chosen in proportion to its conductance: share·D over the mean height of the exit.
    A membrane is a resistance in series with the side beyond it. An exit that would meet an
    interface is drawn again from its side, so each side also counts by its solid angle. The errors
    that the curvature causes on the two sides then cancel.
    """
    faces, zone, normal = tables.faces, particle.zone, footing.normal
    patch = faces.patches[footing.patch]
    start, back = particle.point, times(-1.0, normal)
    behind, beyond = footing.behind, 1 * patch.beyond
    own, other = (
        local_at(tables, particle, zone, start),
        local_at(tables, particle, beyond, behind),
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
    sides = (
        InterfaceSide(zone, start, normal, own, radius, radius / (2 * ratio * own.diffusivity)),
        InterfaceSide(beyond, behind, back, other, there, there / (2 * other.diffusivity)),
    )
    membrane, side = patch.resistances[0] / ratio + patch.resistances[1], 0
    total, attempt = sides[0].resistance + membrane + sides[1].resistance, 0
    while True:
        direction, time, chance = exit_from_ball(tables, particle, attempt)
        side = 1 - side if chance * total < sides[side].resistance else side
        zone, start, normal, own, radius, _ = sides[side]
        duration, attempt = time * radius * radius / own.diffusivity, attempt + 1
        offset = moved(times(radius, folded(direction, normal)), duration, own.drift)
        hit = first_hit(faces, zone, start, normalised(offset), length(offset), True)
        is_free = hit.patch == NO_PATCH
        if is_free or faces.patches[hit.patch].reactivity >= 0 or attempt == _MOST_ATTEMPTS:
            step = start, zone, offset, duration, own, radius
            return Move(
                np.int64(DEPARTURE), *step, is_free, np.bool_(True), normal, 0.0, no_footing()
            )
