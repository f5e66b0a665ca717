"""The regions that only 3D has. A ball is a ``Disc``."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.packed_rows import PackedRows
from fpcloak.model.geometry.regions import Region, checked_angle
from fpcloak.model.geometry.shapes import Round, Shape
from fpcloak.model.geometry.solids import Brick, Polyhedron, Rod


def _triple(key: str, value: object) -> tuple[float, ...]:
    values = checks.vector(key, value)
    if len(values) != 3:
        raise checks.refuse(key, value, "a list of 3 numbers")
    return values


def _lengths(key: str, value: object) -> tuple[float, ...]:
    given = value if checks.is_list(value) else [value] * 3
    return tuple(checks.positive(key, length) for length in _triple(key, given))


def _checked_rotation(value: object) -> tuple[float, ...]:
    rotation = _triple("region.rotation", value)
    checked_angle("The length of region.rotation", math.hypot(*rotation))
    return rotation


def rotation_matrix(rotation: Any) -> Array:
    """Return the matrix that turns about a vector by its length, by Rodrigues' formula."""
    angle = math.hypot(*rotation)
    across = np.cross(np.eye(3), np.divide(rotation, angle or 1))
    return np.eye(3) + math.sin(angle) * across + (1 - math.cos(angle)) * across @ across


@dataclass(frozen=True)
class Cuboid(Region):
    """A region in 3D with six rectangular faces.

    Parameters
    ----------
    centre
        The coordinates [length] of its centre.
    size
        Its three edges [length], along x, y and z before it is turned, or the one edge of a cube.
    rotation
        The axis through its centre about which it is turned, times the angle [radians]. So
        ``[0, 0, 0.5]`` turns it by 0.5 from x towards y.
    {contents}

    Examples
    --------
    >>> import fpcloak as fp
    >>> block = fp.Cuboid([0, 0, 0], 0.3, rotation=[0, 0, 0.5], boundary="absorbing", name="block")
    >>> fp.Case(box=fp.Box(dimension=3), regions=[block]).sinks
    ('bottom', 'block')
    """

    shape = "cuboid"
    centre: Any
    size: Any
    rotation: Any = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(
            self,
            centre=_triple("region.centre", self.centre),
            size=_lengths("region.size", self.size),
            rotation=_checked_rotation(self.rotation),
        )

    def geometry(self) -> Shape:
        return Brick(np.array(self.centre), rotation_matrix(self.rotation) * self.size / 2)


@dataclass(frozen=True)
class Ellipsoid(Region):
    """An ellipsoidal region in 3D.

    Parameters
    ----------
    centre
        The coordinates [length] of its centre.
    radii
        Its three semi-axes [length], along x, y and z before it is turned, or a ball's one radius.
    rotation
        The axis through its centre about which it is turned, times the angle [radians].
    {contents}

    Examples
    --------
    >>> import fpcloak as fp
    >>> wall = fp.Ellipsoid([0, 0, 0], [0.4, 0.3, 0.2], outside=True, boundary=2.0, name="wall")
    >>> fp.Case(box=fp.Box(dimension=3), regions=[wall], source=fp.Source("uniform")).sinks
    ('bottom', 'wall')
    """

    shape = "ellipsoid"
    centre: Any
    radii: Any
    rotation: Any = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(
            self,
            centre=_triple("region.centre", self.centre),
            radii=_lengths("region.radii", self.radii),
            rotation=_checked_rotation(self.rotation),
        )

    def geometry(self) -> Shape:
        return Round(np.array(self.centre), rotation_matrix(self.rotation) * self.radii)


@dataclass(frozen=True)
class Cylinder(Region):
    """A region in 3D that is a circular cylinder with flat ends.

    Parameters
    ----------
    start
        The coordinates [length] of the centre of one end.
    end
        Those of the other end.
    radius
        Its radius [length].
    {contents}

    Examples
    --------
    >>> import fpcloak as fp
    >>> fibre = fp.Cylinder([0, 0, -0.5], [0, 0, 0.5], 0.2, diffusivity=0.1, name="fibre")
    >>> fp.Case(box=fp.Box(dimension=3), regions=[fibre], form="fick").probe_names
    ('fibre',)
    """

    shape = "cylinder"
    start: Any
    end: Any
    radius: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(
            self,
            start=_triple("region.start", self.start),
            end=_triple("region.end", self.end),
            radius=checks.positive("region.radius", self.radius),
        )
        if self.start == self.end:
            raise InputError("region.start and region.end are one point. Move them apart.")

    def geometry(self) -> Shape:
        return Rod(np.array(self.start), np.array(self.end), self.radius)


@dataclass(frozen=True)
class Surface(Region):
    """A region in 3D that a closed surface of triangles bounds. Its flat triangles are the medium.

    Triangles that are doubled, flipped or of no area are mended, with a warning. A surface that is
    open or crosses itself is refused.

    Parameters
    ----------
    file
        An STL, OBJ, PLY or OFF file. It is read at once, so a stored result does not need it.
    scale
        The factor by which the coordinates are multiplied, to bring them into the case's units.
    vertices
        In place of a file, the points [x, y, z] [length].
    faces
        With ``vertices``, the corners of each triangle or polygon, counted from 0.
    {contents}

    Attributes
    ----------
    notes
        A sentence on each thing that was mended.

    Examples
    --------
    >>> import fpcloak as fp
    >>> corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    >>> faces = [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]]
    >>> grain = fp.Surface(vertices=corners, faces=faces, scale=0.3, boundary=1.0, name="grain")
    >>> fp.Case(box=fp.Box(dimension=3), regions=[grain]).sinks
    ('bottom', 'grain')
    """

    shape = "surface"
    file: Any = None
    scale: float = 1.0
    vertices: Any = None
    faces: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.file, str | os.PathLike | None):
            raise checks.refuse("region.file", self.file, "a path")
        file = None if self.file is None else os.fspath(self.file)
        vertices, faces = (
            rows if isinstance(rows, PackedRows) else PackedRows.of(f"region.{key}", rows, file)
            for key, rows in zip(("vertices", "faces"), self._rows(file), strict=True)
        )
        scale = checks.positive("region.scale", self.scale)
        checks.settle(self, file=file, scale=scale, vertices=vertices, faces=faces)
        subject = f"region.file {file}" if file else "The surface of region.faces"
        checks.settle(self, _mended=_mended(vertices, faces, scale, subject))

    def _rows(self, file: str | None) -> tuple[Any, Any]:
        """Return the vertices and the faces, from the file unless they have been read from it."""
        given = self.vertices, self.faces
        if file is None:
            if any(rows is None for rows in given):
                raise InputError(
                    'shape = "surface" needs region.file, or region.vertices and region.faces.'
                )
            return given
        if not all(isinstance(rows, PackedRows | Mapping | None) for rows in given):
            raise InputError("Give either region.file, or region.vertices and region.faces.")
        if all(rows is not None and getattr(rows, "file", file) == file for rows in given):
            return given
        from fpcloak.inputs.surface_file import read_surface_file

        return read_surface_file(Path(file))

    @property
    def notes(self) -> tuple[str, ...]:
        return vars(self)["_mended"][1]

    def geometry(self) -> Shape:
        return vars(self)["_mended"][0]


@lru_cache(maxsize=64)  # every copy and variant of a case builds its regions again
def _mended(
    vertices: PackedRows, faces: PackedRows, scale: float, subject: str
) -> tuple[Polyhedron, tuple[str, ...]]:
    from fpcloak.model.geometry.surface_mending import mend_surface  # it loads much of SciPy

    points = vertices.rows("region.vertices")
    if not isinstance(points, np.ndarray) or points.shape[1] != 3:
        raise InputError("region.vertices must be a list of points [x, y, z].")
    closed = mend_surface(points * scale, faces.rows("region.faces"), subject)
    return Polyhedron(closed.vertices, closed.faces), closed.notes
