"""Have OpenCASCADE cut the round surfaces against each other, and against the flat ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from fpcloak.arrays import Array, Counts
from fpcloak.errors import UnfitMesh
from fpcloak.fem.general.curved_cells import NONE
from fpcloak.fem.general.meshing.solids.flat_faces import FlatPolygon
from fpcloak.fem.general.meshing.solids.quadrics import Quadric
from fpcloak.model.geometry.solids import Rod

# The curves that OpenCASCADE fits to a rim may miss it by nearly this much [L].
_SAME_POINT = 3e-6


@dataclass(frozen=True)
class FaceOrigin:
    """This says what a face of the model is a piece of. A cylinder's cap has no number."""

    quadric: int = NONE
    triangle: int = NONE  # one of the flat triangles in its plane
    wall: int = NONE  # the wall that it lies in


class _WallMarks(NamedTuple):
    arcs: list[int]
    ends: Array  # of the arcs
    thirds: Array  # points that part each closed arc into three
    contacts: Array  # where a solid only touches the wall


class CadModel:
    """A model holds gmsh's faces by their tags, and remembers where each came from."""

    def __init__(self, gmsh: Any) -> None:
        self._gmsh, self._occ = gmsh, gmsh.model.occ
        self.faces: dict[int, FaceOrigin] = {}
        self._to_cut: set[int] = set()
        self._points: dict[int, int] = {}
        self._lines: dict[tuple[int, int], int] = {}

    def add_polygon(
        self, vertices: Array, polygon: FlatPolygon, origin: FaceOrigin, is_cut: bool
    ) -> None:
        loops = []
        # gmsh wants a hole to run the same way as the outline, and a loop to follow its first line.
        for loop in [polygon.loops[0], *(hole[::-1] for hole in polygon.loops[1:])]:
            loop = np.roll(loop, -np.argmin(loop)).tolist()
            for vertex in loop:
                if vertex not in self._points:
                    self._points[vertex] = self._occ.addPoint(*vertices[vertex].tolist())
            ends = zip(loop, loop[1:] + loop[:1], strict=True)
            loops.append(self._occ.addCurveLoop([self._line(*each) for each in ends]))
        tag = self._occ.addPlaneSurface(loops)
        self.faces[tag] = origin
        if is_cut:
            self._to_cut.add(tag)

    def _line(self, start: int, end: int) -> int:
        key = min(start, end), max(start, end)
        if key not in self._lines:
            self._lines[key] = self._occ.addLine(*(self._points[vertex] for vertex in key))
        return self._lines[key]

    def add_quadrics(self, quadrics: Sequence[Quadric], turn: float) -> None:
        """Add the surfaces of round solids, with their seams and poles turned by an angle."""
        occ = self._occ
        for number, quadric in enumerate(quadrics):
            shape, first = quadric.shape, occ.getMaxTag(2) + 1
            if isinstance(shape, Rod):
                volume = occ.addCylinder(*shape.start, *(shape.end - shape.start), shape.radius)
                if turn:
                    occ.rotate([(3, volume)], *shape.start, *shape.direction, turn)
            elif np.ptp(shape.radii) < 1e-9 * quadric.thinnest:
                volume = occ.addSphere(*shape.centre, quadric.thinnest)
                if turn:
                    occ.rotate([(3, volume)], *shape.centre, 0.36, 0.48, 0.8, turn)
            else:
                volume = occ.addSphere(0, 0, 0, 1)
                axes = _with_poles_on_odd_axis(shape.axes)
                axes = axes @ Rotation.from_rotvec([0, 0, turn]).as_matrix()
                occ.affineTransform([(3, volume)], np.c_[axes, shape.centre].ravel().tolist())
            occ.remove([(3, volume)])
            tags = [tag for _, tag in occ.getEntities(2) if tag >= first]
            self.faces |= dict.fromkeys(tags[1:], FaceOrigin()) | {tags[0]: FaceOrigin(number)}
            self._to_cut.update(tags)

    def cut(self, tools: Sequence[tuple[int, int]] = (), among: set[int] | None = None) -> None:
        """Cut the faces where they meet each other or some ``tools``, whose faces are removed.

        It saves time to name the faces ``among`` which are all that can change.
        """
        tags = sorted(self._to_cut if among is None else among)
        if len(entities := [*((2, tag) for tag in tags), *tools]) < 2:
            return
        pieces = self._occ.fragment(entities, [])[1]
        origins = [self.faces.pop(tag) for tag in tags]
        found: dict[int, FaceOrigin] = {}
        for origin, of_face in zip(origins, pieces, strict=False):
            found = {tag: origin for _, tag in of_face} | found
        self.faces |= found
        self._to_cut = self._to_cut.difference(tags).union(found)
        self.remove({tag for each in pieces for kind, tag in each if kind == 2} - found.keys())

    def remove(self, tags: set[int]) -> None:
        if tags:
            self._occ.remove([(2, tag) for tag in sorted(tags)], True)
        self._to_cut -= tags
        self.faces = {tag: origin for tag, origin in self.faces.items() if tag not in tags}

    def remove_outside(self, half_sides: Array) -> None:
        """Remove the pieces of round solids whose middles are outside the box."""
        tags = [tag for tag, origin in self.faces.items() if origin.triangle == NONE]
        middles = np.reshape([self._occ.getCenterOfMass(2, tag) for tag in tags], (-1, 3))
        self.remove(
            set(np.compress((np.abs(middles) > 1.001 * half_sides).any(axis=1), tags).tolist())
        )

    def _on_wall(self, wall: int) -> list[int]:
        return [tag for tag, origin in self.faces.items() if origin.wall == wall]

    def imprint_walls(self, half_sides: Array, periodic: Sequence[int]) -> None:
        """Give each periodic wall the lines and the points of the opposite one too."""
        for axis in periodic:
            copies = []
            for wall, level in enumerate((-half_sides[axis], half_sides[axis]), 2 * axis):
                if tags := self._on_wall(wall):
                    copy = self._occ.copy([(2, tag) for tag in tags])
                    self._occ.translate(copy, *(-2 * level * np.eye(3)[axis]))
                    copies += copy
            self.cut(copies)

    def imprint_points(self, half_sides: Array, axis: int) -> None:
        """Give two periodic walls the same points, and three of them to each closed arc.

        OpenCASCADE starts a closed curve anywhere, and gmsh cannot tell which way round it runs.
        """
        model, tools = self._gmsh.model, []
        among: set[Any] = set()
        self._occ.synchronize()
        low, high = walls = [self._marks(2 * axis + k) for k in (0, 1)]
        wanted = np.vstack([low.ends, high.ends, low.thirds, low.contacts, high.contacts])
        is_contact = np.arange(len(wanted)) >= len(wanted) - len(low.contacts) - len(high.contacts)
        for k, marks in enumerate(walls):
            wanted[:, axis] = (2 * k - 1) * half_sides[axis]
            present = np.vstack([marks.ends, marks.contacts])
            for point, is_loose in zip(wanted, is_contact, strict=True):
                if np.abs(present - point).max(axis=1).min(initial=1) < _SAME_POINT:
                    continue
                feet = [(point.copy(), self._on_wall(2 * axis + k))] if is_loose else []
                for tag in () if is_loose else marks.arcs:
                    foot = model.getClosestPoint(1, tag, point)[0]
                    if len(foot) and np.abs(foot - point).max() < _SAME_POINT:
                        feet.append((foot, model.getAdjacencies(1, tag)[0].tolist()))
                for foot, faces in feet[:1]:
                    tools.append((0, self._occ.addPoint(*foot)))
                    present, among = np.vstack([present, foot]), among.union(faces)
        if tools:
            self.cut(tools, among)

    def _marks(self, wall: int) -> _WallMarks:
        model, tags = self._gmsh.model, self._on_wall(wall)
        curves = model.getBoundary([(2, tag) for tag in tags], False, False) if tags else []
        arcs = sorted({tag for _, tag in curves if model.getType(1, tag) != "Line"})
        ends = [model.getParametrizationBounds(1, tag) for tag in arcs]
        spans = [np.linspace(low[0], high[0], 4) for low, high in ends]
        along = [model.getValue(1, *each) for each in zip(arcs, spans, strict=True)]
        points = np.reshape(along, (-1, 4, 3))
        is_closed = np.abs(points[:, 0] - points[:, 3]).max(axis=1) < _SAME_POINT
        inner = [each for tag in tags for each in model.mesh.getEmbedded(2, tag)]
        contacts = [model.getValue(0, tag, []) for dimension, tag in inner if dimension == 0]
        found = points[:, [0, 3]], points[is_closed, 1:3], contacts
        return _WallMarks(arcs, *(np.reshape(each, (-1, 3)) for each in found))

    def tie_walls(self, half_sides: Array, axis: int, passable: set[int]) -> None:
        """Have gmsh mesh alike the ``passable`` faces that are opposite each other."""
        low, high = (sorted(passable.intersection(self._on_wall(2 * axis + k))) for k in (0, 1))
        if len(low) != len(high):
            raise UnfitMesh("the solids do not cut two periodic walls alike")
        translation = np.eye(4)
        translation[axis, 3] = 2 * half_sides[axis]
        theirs = np.array([self._likeness(tag, axis) for tag in high])
        usual = self._gmsh.option.getNumber("Geometry.Tolerance")
        self._gmsh.option.setNumber("Geometry.Tolerance", _SAME_POINT)
        for tag in low:
            twin = high[np.abs(theirs - self._likeness(tag, axis)).max(axis=1).argmin()]
            self._gmsh.model.mesh.setPeriodic(2, [twin], [tag], translation.ravel())
        self._gmsh.option.setNumber("Geometry.Tolerance", usual)

    def _likeness(self, tag: int, axis: int) -> Array:
        middle = np.delete(self._occ.getCenterOfMass(2, tag), axis)
        return np.r_[middle, np.sqrt(abs(self._occ.getMass(2, tag)))]

    def simplices(self, dimension: int, tag: int) -> Counts:
        """Return the node tags of the segments of a curve, or of the triangles of a face."""
        nodes = self._gmsh.model.mesh.getElementsByType(dimension, tag)[1]
        if dimension == 2 and not len(nodes):
            raise UnfitMesh("gmsh left a face without triangles")
        return nodes.astype(np.int64).reshape(-1, dimension + 1)


def _with_poles_on_odd_axis(axes: Array) -> Array:
    """Return an ellipsoid's axes in right-handed order, ending with the one least like the rest."""
    logs = np.log(np.linalg.norm(axes, axis=0))
    return np.roll(axes, 2 - np.abs(logs - logs.mean()).argmax(), axis=1)
