"""This module finds the edges nearest to a particle or a pack. Distances are reduced."""

from typing import NamedTuple

import numpy as np
from numpy import int32 as i32

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.matrices import Matrix, largest_eigenvalue
from fpcloak.particles.numerics.numba_internals import (
    anywhere,
    cast,
    gathered,
    larger,
    narrowed,
    smaller,
    where,
)
from fpcloak.particles.numerics.vectors import Vector, length
from fpcloak.particles.tables.edge_table import Edge, EdgeTable
from fpcloak.particles.tables.edge_view import View, distance_to, view_of

NO_EDGE = -1
_ROUNDING = 1e-9


class Query(NamedTuple):
    """A particle, √D at its position, and what the edge table's grid lists for that position."""

    zone: int
    point: Vector
    root: Matrix
    fastest: float  # the root's largest eigenvalue
    cell: int
    offset: float  # the distance from the cell's centre
    first_entry: int
    first_distance: float
    searched: float  # beyond this there may be edges that are not listed
    clearance: float  # within this there are none


class Reach(NamedTuple):
    """The reduced distances within which the nearest two edges are sought.

    The second is wanted only if the first is ``near``, or a mirror.
    """

    first: float
    near: float
    second: float
    may_mirror: bool


@inlined
def _in_box(geometry: EdgeTable, x: float, axis: int) -> float:
    half = geometry.half_sides[axis]
    if geometry.periodic[axis]:
        return x - 2 * half * np.rint(x * (0.5 / half))
    return larger(smaller(x, half), -half)


@inlined
def in_box(geometry: EdgeTable, point: Vector, dimension: int) -> Vector:
    """Return the point, brought back into the box through periodic walls.

    Only rounding takes a point through any other wall, and it is then put on that wall.
    """
    z = _in_box(geometry, point[2], 2) if dimension == 3 else 0.0 * point[0]
    return _in_box(geometry, point[0], 0), _in_box(geometry, point[1], 1), z


@inlined
def _cell_along(geometry: EdgeTable, x: float, axis: int) -> tuple[float, float]:
    half, count = geometry.half_sides[axis], geometry.counts[axis]
    cell = np.floor(larger(smaller((x + half) * (count / (2 * half)), count - 1.0), 0.0))
    return narrowed((cell, x + half - (cell + 0.5) * (2 * half / count)))


@inlined
def cell_of(geometry: EdgeTable, point: Vector, dimension: int) -> tuple[int, float]:
    """Return the cell of the edge grid that holds a point, and the distance from its centre."""
    (i, x), (j, y) = _cell_along(geometry, point[0], 0), _cell_along(geometry, point[1], 1)
    k, z = _cell_along(geometry, point[2], 2) if dimension == 3 else (0.0, 0.0)
    cell = (i * geometry.counts[1] + j) * geometry.counts[2] + k
    return cast(cell, i32), length((x, y, z))


@inlined
def list_of(geometry: EdgeTable, cell: int, zone: int) -> Edge:
    """Return the head of the list of a zone's edges that are near a cell of the grid."""
    return gathered(geometry.lists, cell * geometry.slots + (zone & (geometry.slots - 1)))


@inlined
def query_at(geometry: EdgeTable, zone: int, point: Vector, root: Matrix, dimension: int) -> Query:
    """Look up a particle's cell in the edge grid, and return the start of a search for edges."""
    cell, offset = cell_of(geometry, point, dimension)
    listed, fastest = list_of(geometry, cell, zone), largest_eigenvalue(root, dimension)
    searched = (listed.search_radius - offset) / fastest
    clearance = smaller((listed.distance - offset) / fastest, searched)
    first = listed.first_entry
    return Query(
        zone, point, root, fastest, cell, offset, first, listed.distance, searched, clearance
    )


@inlined
def borders(edge: Edge, zone: int) -> bool:
    """Return whether an edge has this zone on one of its sides."""
    return (edge.zones[0] == zone) | (edge.zones[1] == zone)


@inlined
def _faces(edge: Edge, view: View, zone: int, dimension: int) -> bool:
    """Return whether an edge turns its side of ``zone`` towards the particle.

    The far side of a thin region does not, and no step can reach it before the near side.
    """
    is_in_front = where(edge.zones[0] == zone, view.level, -view.level) > -_ROUNDING
    if dimension == 3:
        return is_in_front | ~is_in_front
    return is_in_front | edge.is_round | (edge.zones[0] == edge.zones[1])


@inlined
def nearest_edges(
    geometry: EdgeTable, query: Query, reach: Reach, dimension: int
) -> tuple[int, float, float]:
    """Return the index of the zone's nearest edge, its reduced distance, and that of the next."""
    entry, listed_at = query.first_entry, query.first_distance
    nearest, first, second = cast(0 * entry + NO_EDGE, i32), reach.first, reach.first
    nearest_faces = nearest_mirrors = entry < 0
    while True:
        wanted = where(first < reach.near, larger(first, smaller(second, reach.second)), first)
        wanted = where(nearest_mirrors, larger(first, second), wanted)
        goes_on = listed_at - query.offset <= wanted * query.fastest
        if not anywhere(goes_on):
            return nearest, first, second
        listed = gathered(geometry.entries, entry)
        edge = gathered(geometry.edges, listed.edge)
        view, counts = view_of(edge, query.point, dimension), goes_on & borders(edge, query.zone)
        distance = distance_to(edge, view, query.point, query.root, dimension)
        faces = counts & _faces(edge, view, query.zone, dimension)
        is_nearest = counts & (distance < first)
        other, other_faces = where(is_nearest, (first, nearest_faces), (distance, faces))
        second = where(other_faces, smaller(second, other), second)
        nearest, first, nearest_faces, nearest_mirrors = where(
            is_nearest,
            (listed.edge, distance, faces, edge.is_mirror & reach.may_mirror),
            (nearest, first, nearest_faces, nearest_mirrors),
        )
        entry, listed_at = where(
            goes_on, (listed.next_entry, listed.next_distance), (entry, listed_at)
        )
