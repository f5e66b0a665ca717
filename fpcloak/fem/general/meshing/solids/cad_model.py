"""Have OpenCASCADE cut the round surfaces against each other, and against the flat ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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


class CadModel:
    """A model holds gmsh's faces by their tags, and remembers where each came from."""

    def __init__(self, gmsh: Any) -> None:
        self._gmsh, self._occ = gmsh, gmsh.model.occ
        self.faces: dict[int, FaceOrigin] = {}
        self._to_cut: list[int] = []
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
        self._to_cut += [tag] * is_cut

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
            self._to_cut += tags

    def cut(self, tools: Sequence[tuple[int, int]] = ()) -> None:
        """Cut the faces where they meet each other or some ``tools``, whose faces are removed."""
        entities = [*((2, tag) for tag in self._to_cut), *tools]
        if len(entities) < 2:
            return
        pieces = self._occ.fragment(entities, [])[1]
        origins = [self.faces.pop(tag) for tag in self._to_cut]
        found: dict[int, FaceOrigin] = {}
        for origin, of_face in zip(origins, pieces, strict=False):
            found = {tag: origin for _, tag in of_face} | found
        self.faces |= found
        self._to_cut = list(found)
        self.remove({tag for each in pieces for kind, tag in each if kind == 2} - found.keys())

    def remove(self, tags: set[int]) -> None:
        if tags:
            self._occ.remove([(2, tag) for tag in sorted(tags)], True)
        self.faces = {tag: origin for tag, origin in self.faces.items() if tag not in tags}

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
        """Give the arcs on two periodic walls the same ends, and three ends to a closed one.

        OpenCASCADE starts a closed curve anywhere, and gmsh cannot tell which way round it runs.
        """
        model = self._gmsh.model
        self._occ.synchronize()
        arcs, ends, extra = [], [], []
        for wall in (2 * axis, 2 * axis + 1):
            faces = [(2, tag) for tag in self._on_wall(wall)]
            curves = {tag for _, tag in model.getBoundary(faces, False, False)} if faces else set()
            arcs.append([tag for tag in sorted(curves) if model.getType(1, tag) != "Line"])
            spans = [np.linspace(*model.getParametrizationBounds(1, t), 4)[:, 0] for t in arcs[-1]]
            along = [model.getValue(1, *each) for each in zip(arcs[-1], spans, strict=True)]
            points = np.reshape(along, (-1, 4, 3))
            is_closed = np.abs(points[:, 0] - points[:, 3]).max(axis=1) < _SAME_POINT
            ends.append(points[:, [0, 3]].reshape(-1, 3))
            extra.append(points[is_closed, 1:3].reshape(-1, 3))
        tools, wanted = [], np.vstack([*ends, extra[0]])
        for own, present, sign in zip(arcs, ends, (-1, 1), strict=True):
            wanted[:, axis] = sign * half_sides[axis]
            for point in wanted if own else ():
                if np.abs(present - point).max(axis=1).min() > _SAME_POINT:
                    feet = np.array([model.getClosestPoint(1, tag, point)[0] for tag in own])
                    foot = feet[np.linalg.norm(feet - point, axis=1).argmin()]
                    if np.abs(foot - point).max() < _SAME_POINT:
                        tools.append((0, self._occ.addPoint(*foot)))
                        present = np.vstack([present, foot])
        if tools:
            self.cut(tools)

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
