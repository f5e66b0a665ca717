"""The kernel finds the zone at a point from the solids that contain it, as the model does.

It needs that at curved surfaces, for which triangles merely stand, and in zones that are joined.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.shapes import Round
from fpcloak.model.geometry.solids import Brick, Polyhedron, Rod
from fpcloak.model.geometry.triangle_soup import area_vectors
from fpcloak.particles.numerics.jit import called, inlined
from fpcloak.particles.numerics.numba_internals import larger, stack_array
from fpcloak.particles.numerics.vectors import Vector, dot, length, moved
from fpcloak.particles.solids.box_tree import DEPTH, LEAF, NO_TREE, Forest, triangle_rows
from fpcloak.particles.solids.queries import (
    Faces,
    Row,
    height_above,
    is_on_triangle,
    meets_box,
    offset_from,
    product,
    vector,
    wrapped,
)

# In the coordinates matrix·(x − centre), the first three kinds have their faces at a distance 1.
_ROUND, _ROD, _BRICK, _POLYHEDRON, _EMPTY = range(5)
SOLID = np.dtype(
    [
        ("middle", float, 3),  # of its bounds
        ("halves", float, 3),
        ("centre", float, 3),
        ("matrix", float, (3, 3)),
        ("kind", np.int32),
        ("root", np.int32),  # of a polyhedron's tree
    ],
    align=True,
)
# A clause is a run of conditions. The first clause whose conditions all hold gives the zone.
CONDITION = np.dtype(
    [
        ("solid", np.int32),  # or _ANYWHERE
        ("is_inside", bool),
        ("zone", np.int32),  # if it ends its clause, and otherwise _GOES_ON
        ("next_clause", np.int32),
    ],
    align=True,
)
_ANYWHERE = _GOES_ON = -1
# A unit vector along which no surface is likely to lie.
_ASKEW = (0.3713906763541037, 0.5570860145311556, 0.7427813527082074)


def unit_frame(shape: Round | Rod | Brick) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the centre and the matrix that take a shape to a unit ball, cylinder or cube."""
    if not isinstance(shape, Rod):
        return shape.centre, np.linalg.inv(shape.axes)
    along, *across = np.linalg.svd(shape.direction[None])[2]
    matrix = np.vstack([np.divide(across, shape.radius), 2 * along / shape.length])
    return (shape.start + shape.end) / 2, matrix


def tabulate_solids(medium: GeneralMedium, forest: Forest) -> NDArray[Any]:
    """Return the rows of ``SOLID`` for a medium, and add its polyhedra to the forest."""
    rows = np.zeros(len(medium.solids), SOLID)
    rows["kind"], rows["root"] = _EMPTY, NO_TREE
    for row, shape in zip(rows, (solid.shape for solid in medium.solids), strict=True):
        row["middle"], row["halves"] = shape.bounds.mean(axis=0), np.ptp(shape.bounds, axis=0) / 2
        if isinstance(shape, Round | Rod | Brick):
            row["kind"] = {Round: _ROUND, Rod: _ROD, Brick: _BRICK}[type(shape)]
            row["centre"], row["matrix"] = unit_frame(shape)
        elif isinstance(shape, Polyhedron):
            normals = area_vectors(corners := shape.vertices[shape.faces])
            normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
            row["kind"], row["root"] = _POLYHEDRON, forest.add(triangle_rows(corners, normals))
    return rows


def tabulate_conditions(medium: GeneralMedium) -> NDArray[Any]:
    """Return the rows of ``CONDITION`` for the rule that gives a medium's zones."""
    rows: list[tuple[int, bool, int, int]] = []
    for zone, inside, outside in reversed(medium.clauses):
        tests = [(solid, solid in inside) for solid in (*inside, *outside)] or [(_ANYWHERE, True)]
        following = len(rows) + len(tests)
        rows += [(*test, _GOES_ON, following) for test in tests[:-1]]
        rows.append((*tests[-1], zone, following))
    return np.array(rows, CONDITION)


@inlined
def _is_in_polyhedron(faces: Faces, solid: Row, point: Vector) -> bool:
    """Return whether a ray from a point first meets a polyhedron's surface from within."""
    waiting = stack_array(1, DEPTH, np.int64)[0]
    waiting[0], count, nearest, is_inside = solid.root, 1, 2.1 * length(vector(solid.halves)), False
    while count:
        count -= 1
        node = faces.nodes[waiting[count]]
        if not meets_box(node, point, _ASKEW, nearest):
            continue
        if node.child != LEAF:
            waiting[count], waiting[count + 1], count = node.child, node.child + 1, count + 2
            continue
        for index in range(node.first, node.first + node.count):
            triangle = faces.triangles[index]
            rate = dot(_ASKEW, vector(triangle.normal))
            height = height_above(triangle, point)
            if height * rate < 0 and abs(height) < nearest * abs(rate):
                distance = -height / rate
                if is_on_triangle(triangle, moved(point, distance, _ASKEW), 1e-13):
                    nearest, is_inside = distance, rate > 0
    return is_inside


@inlined
def _contains(faces: Faces, solid: Row, point: Vector) -> bool:
    x, y, z = offset_from(solid.middle, point)
    if abs(x) > solid.halves[0] or abs(y) > solid.halves[1] or abs(z) > solid.halves[2]:
        return False
    if solid.kind == _POLYHEDRON:
        return _is_in_polyhedron(faces, solid, point)
    x, y, z = product(solid.matrix, offset_from(solid.centre, point))
    if solid.kind == _ROUND:
        return x * x + y * y + z * z < 1
    if solid.kind == _ROD:
        return larger(x * x + y * y, abs(z)) < 1
    return solid.kind == _BRICK and larger(larger(abs(x), abs(y)), abs(z)) < 1


@inlined
def wall_passed(faces: Faces, point: Vector, leeway: float) -> int:
    """Return the wall that a wrapped point is behind by over ``leeway``, or −1."""
    for axis in range(3):
        if faces.periods[axis] == 0 and abs(point[axis]) > faces.half_sides[axis] + leeway:
            return 2 * axis + (point[axis] > 0)
    return -1


@called
def own_zone_at(faces: Faces, point: Vector) -> int:
    """Return the medium's zone at a point."""
    point = wrapped(faces, point)
    wall = wall_passed(faces, point, 0.0)
    if wall >= 0:
        return wall
    index = 0
    while True:
        test = faces.conditions[index]
        if test.solid != _ANYWHERE and (
            _contains(faces, faces.solids[test.solid], point) != test.is_inside
        ):
            index = 1 * test.next_clause
        elif test.zone == _GOES_ON:
            index += 1
        else:
            return 1 * test.zone


@inlined
def zone_at(faces: Faces, point: Vector) -> int:
    """Return the zone at a point, as particles walk it."""
    return 1 * faces.zones[own_zone_at(faces, point)].walked_as
