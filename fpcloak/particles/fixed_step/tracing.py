"""The schemes with a fixed dt follow each straight step through the edges that it meets."""

import math
from typing import NamedTuple

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, applied
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.random_streams import BRIDGE, Key, random_words, uniform
from fpcloak.particles.numerics.vectors import Vector, as_vector, dot, length, moved, times
from fpcloak.particles.tables.distance_query import NO_EDGE, cell_of, in_box, list_of
from fpcloak.particles.tables.edge_table import Edge, EdgeTable
from fpcloak.particles.tables.edge_view import (
    NOWHERE,
    along_ray,
    in_unit_axes,
    normal_of,
    share_along,
    unit_position,
    view_of,
    within_arc,
)

NEVER = 1e30
_MOST_LEGS = 64
# Edges are hit a little beyond their ends, and a little in the past, so that none has a leak.
_OVERSHOOT = 1e-9


class Particle(NamedTuple):
    point: Vector
    zone: int
    velocity: Vector
    key: Key
    steps: int


@inlined
def _leaves_at(edge: Edge, side: int, point: Vector, step: Vector, dimension: int) -> float:
    """Return the share of a step after which it leaves this side of an edge, or ``NEVER``."""
    if edge.is_round:
        u, v = unit_position(edge, point, dimension), in_unit_axes(edge, step)
        discriminant = dot(u, v) ** 2 - dot(v, v) * (dot(u, u) - 1)
        if discriminant <= 0:
            return NEVER
        share = (-dot(u, v) + (1 - 2 * side) * math.sqrt(discriminant)) / dot(v, v)
        hits = within_arc(edge, moved(u, share, v), dimension)
    else:
        if (1 - 2 * side) * dot(step, as_vector(edge.normal, dimension)) >= 0:
            return NEVER
        share, hits = along_ray(view_of(edge, point, dimension), NOWHERE, step), True
        if dimension == 2:
            hits = -_OVERSHOOT <= share_along(edge, moved(point, share, step)) <= 1 + _OVERSHOOT
    return larger(share, 0.0) if hits and share * length(step) > -_OVERSHOOT else NEVER


@inlined
def _first_crossing(
    geometry: EdgeTable, zone: int, point: Vector, step: Vector, dimension: int
) -> tuple[int, float]:
    """Return the index of the first edge that a step crosses, and the share of the step to it.

    If it finds none, it returns ``NO_EDGE`` and the share that is known to be clear of edges.
    """
    cell, offset = cell_of(geometry, point, dimension)
    span, listed = length(step) + 1e-300, list_of(geometry, cell, zone)
    nearest, first = NO_EDGE, smaller(1.0, (listed.search_radius - offset) / span)
    number, distance = listed.first_entry, listed.distance
    while distance - offset <= first * span:
        entry = geometry.entries[number]
        edge, number, distance = geometry.edges[entry.edge], entry.next_entry, entry.next_distance
        left, right = edge.zones[0], edge.zones[1]
        if (left == zone) != (right == zone):
            share = _leaves_at(edge, int(right == zone), point, step, dimension)
            if share < first:
                nearest, first = entry.edge, share
    return nearest, first


@inlined
def reflected(vector: Vector, normal: Vector, tensor: Matrix) -> Vector:
    """Return a vector reflected along the conormal of a surface with this ``normal``.

    That reflection keeps a Gaussian of covariance ``tensor`` as it is.
    """
    conormal = applied(tensor, normal)
    return moved(vector, -2 * dot(vector, normal) / dot(conormal, normal), conormal)


@inlined
def trace_step(
    geometry: EdgeTable,
    particle: Particle,
    step: Vector,
    spread: Matrix,
    reaction: float,
    dimension: int,
) -> tuple[Vector, int, Vector, Vector]:
    """Follow a step through the edges, and return its end, its zone and the velocity there.

    Last comes the end as it would be if periodic walls had not brought it back.

    ``spread`` is the covariance of the velocity, up to a factor. With k = κ·reaction/√spread_nn,
    a hole takes a particle that hits it with the chance k/(1 + k/2); the zone is then that hole.
    """
    point, zone, velocity, key, steps = particle
    chance = uniform(random_words(key, steps, BRIDGE)[1]) if reaction else 3.0
    unwrapped = point
    for _ in range(_MOST_LEGS):
        index, share = _first_crossing(geometry, zone, point, step, dimension)
        unwrapped = moved(unwrapped, share, step)
        point, step = moved(point, share, step), times(1 - share, step)
        if index == NO_EDGE and share == 1:
            break
        if index != NO_EDGE:
            edge = geometry.edges[index]
            other = edge.zones[0] + edge.zones[1] - zone
            reactivity = geometry.zones[other].reactivity
            if reactivity < 0:
                zone = other
            else:
                normal = normal_of(view_of(edge, point, dimension))
                rate = reactivity * reaction / math.sqrt(dot(normal, applied(spread, normal)))
                taken = rate / (1 + rate / 2)
                if chance < taken:
                    return in_box(geometry, point, dimension), other, velocity, unwrapped
                chance = (chance - taken) / (1 - taken)
                step = reflected(step, normal, spread)
                velocity = reflected(velocity, normal, spread)
        point = in_box(geometry, point, dimension)
    return in_box(geometry, point, dimension), zone, velocity, unwrapped
