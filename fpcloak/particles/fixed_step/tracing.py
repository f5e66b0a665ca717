"""Following a straight step through the edges that it meets, for the schemes with a fixed dt."""

import math

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, applied, length, vector_at
from fpcloak.particles.numerics.numba_internals import larger, smaller
from fpcloak.particles.numerics.vectors import Vector, dot, minus, moved, times
from fpcloak.particles.tables.distance_query import (
    NO_EDGE,
    along_ray,
    cell_of,
    in_box,
    normal_at,
    to_unit_sphere,
    within_arc,
)
from fpcloak.particles.tables.edge_table import CENTRE, END, NORMAL, ROUND, START, ZONE, EdgeTable

NEVER = 1e30
_MOST_LEGS = 64
# Edges are hit a little beyond their ends, and a little in the past, so that none has a leak.
_OVERSHOOT = 1e-9


@inlined
def _leaves_at(
    geometry: EdgeTable, edge: int, side: int, point: Vector, step: Vector, dimension: int
) -> float:
    """The share of the step after which it leaves this side of an edge."""
    row = geometry.reals[edge]
    if geometry.integers[edge, ROUND]:
        u = to_unit_sphere(row, minus(point, vector_at(row, CENTRE, dimension), dimension))
        v = to_unit_sphere(row, step)
        discriminant = dot(u, v) ** 2 - dot(v, v) * (dot(u, u) - 1)
        if discriminant <= 0:
            return NEVER
        share = (-dot(u, v) + (1 - 2 * side) * math.sqrt(discriminant)) / dot(v, v)
        hits = within_arc(row, moved(u, share, v), dimension)
    else:
        if (1 - 2 * side) * dot(step, vector_at(row, NORMAL, dimension)) >= 0:
            return NEVER
        share, hits = along_ray(geometry, edge, point, step, dimension), True
        if dimension == 2:
            start = vector_at(row, START, 2)
            chord = minus(vector_at(row, END, 2), start, 2)
            along = dot(minus(moved(point, share, step), start, 2), chord) / dot(chord, chord)
            hits = -_OVERSHOOT <= along <= 1 + _OVERSHOOT
    return larger(share, 0.0) if hits and share * length(step) > -_OVERSHOOT else NEVER


@inlined
def _first_crossing(
    geometry: EdgeTable, zone: int, point: Vector, step: Vector, dimension: int
) -> tuple[int, float]:
    """The edge and the share of the step, or else how much of the step is known to be clear."""
    cell, offset = cell_of(geometry, point, dimension)
    span = length(step) + 1e-300
    nearest, first = NO_EDGE, smaller(1.0, (geometry.search_radii[cell] - offset) / span)
    for entry in range(geometry.firsts[cell], geometry.firsts[cell + 1]):
        if geometry.distances[entry] - offset > first * span:
            break
        edge = geometry.listed[entry]
        left, right = geometry.integers[edge, ZONE], geometry.integers[edge, ZONE + 1]
        if (left == zone) != (right == zone):
            share = _leaves_at(geometry, edge, int(right == zone), point, step, dimension)
            if share < first:
                nearest, first = edge, share
    return nearest, first


@inlined
def reflected(vector: Vector, normal: Vector, tensor: Matrix) -> Vector:
    """Along the conormal, which keeps a Gaussian of covariance ``tensor`` as it is."""
    conormal = applied(tensor, normal)
    return moved(vector, -2 * dot(vector, normal) / dot(conormal, normal), conormal)


@inlined
def trace_step(
    geometry: EdgeTable,
    zone: int,
    point: Vector,
    step: Vector,
    velocity: Vector,
    spread: Matrix,
    reaction: float,
    chance: float,
    dimension: int,
) -> tuple[Vector, int, Vector]:
    """The end of a step, its zone, and the velocity after any reflections.

    ``spread`` is the covariance of the velocity, up to a factor. With k = κ·reaction/√spread_nn,
    a hole takes a particle that hits it with the chance k/(1 + k/2); the zone is then that hole.
    """
    for _ in range(_MOST_LEGS):
        edge, share = _first_crossing(geometry, zone, point, step, dimension)
        point, step = moved(point, share, step), times(1 - share, step)
        if edge == NO_EDGE and share == 1:
            break
        if edge != NO_EDGE:
            other = geometry.integers[edge, ZONE] + geometry.integers[edge, ZONE + 1] - zone
            if geometry.reactivity[other] < 0:
                zone = other
            else:
                normal = normal_at(geometry, edge, point, dimension)
                rate = (
                    geometry.reactivity[other]
                    * reaction
                    / math.sqrt(dot(normal, applied(spread, normal)))
                )
                taken = rate / (1 + rate / 2)
                if chance < taken:
                    return in_box(geometry, point, dimension), other, velocity
                chance = (chance - taken) / (1 - taken)
                step, velocity = (
                    reflected(step, normal, spread),
                    reflected(velocity, normal, spread),
                )
        point = in_box(geometry, point, dimension)
    return in_box(geometry, point, dimension), zone, velocity
