"""Regions and boundaries that the user's own mesh names."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import shapely

from fpcloak.arrays import Counts
from fpcloak.errors import InputError, UnfitMesh
from fpcloak.inputs import checks
from fpcloak.inputs.msh_file import MeshFile, read_mesh_file
from fpcloak.model.box import WALLS, Box
from fpcloak.model.geometry.curves import to_the_left, unit
from fpcloak.model.geometry.mesh_solids import (
    among,
    boundary_of,
    check_conforming,
    is_solid_text,
    solid_from,
    solid_text,
)
from fpcloak.model.geometry.regions import Region
from fpcloak.model.geometry.shapes import BoundaryStrip, Faceted, Shape

EXTERIOR = "outside the mesh"
# Vertices may miss a wall by this much [L], as they do in a rounded file.
_ROUNDED = 1e-6


@dataclass(frozen=True)
class MeshGroup(Region):
    """A region that is a physical group of ``fem.mesh``: cells, or a part of its boundary.

    Parameters
    ----------
    name
        The name of the physical group in the mesh file.
    {contents}
    outline
        The group's shape [length] as text: well-known text in 2D, and packed triangles in 3D. A
        case fills it in from the mesh, so that particles and stored results need no mesh file.

    Examples
    --------
    >>> import fpcloak as fp
    >>> groups = [fp.MeshGroup("gel", diffusivity=0.2), fp.MeshGroup("drain", boundary="absorbing")]
    >>> [group.name for group in groups]
    ['gel', 'drain']
    """

    shape = "mesh"
    name: str | None = None
    outline: str | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if self.name in WALLS:
            raise InputError(
                f"region.name = '{self.name}' is the name of a wall. Write it as "
                f"'{str(self.name).title()}', which finds the same group, or set box.{self.name}."
            )
        super().__post_init__()
        if self.name is None:
            raise InputError('shape = "mesh" needs region.name, the name of a physical group.')

    def geometry(self) -> Shape:
        try:
            if is_solid_text(self.outline):
                return solid_from(self.outline)
            found = shapely.from_wkt(self.outline)
        except (shapely.errors.GEOSException, TypeError, ValueError) as error:
            raise InputError(f"region.{self.name}.outline is damaged. Remove it.") from error
        return Faceted(found) if found.area else BoundaryStrip(found)


def with_outlines(regions: Sequence[Region], path: str | None, box: Box) -> tuple[Region, ...]:
    """Return the regions with each mesh group's outline, and a hole where the mesh has no cells."""
    unread = [r for r in regions if isinstance(r, MeshGroup) and r.outline is None]
    if not unread:
        return tuple(regions)
    if path is None or box.dimension == 1:
        raise InputError(
            f"region.{unread[0].name} has no shape, so it must be a physical group of fem.mesh, "
            "in 2D or 3D. Give region.shape, or that mesh."
        )
    outlines = (_Areas if box.dimension == 2 else _Volumes)(read_own_mesh(path, box), box, path)
    regions = [
        replace(region, outline=outlines.of(region)) if isinstance(region, MeshGroup) else region
        for region in regions
        if region.name != EXTERIOR
    ]
    return (*regions, *outlines.exterior())


def read_own_mesh(path: str, box: Box) -> MeshFile:
    try:
        mesh = read_mesh_file(Path(path), box.dimension)
    except UnfitMesh as error:
        raise InputError(f"fem.mesh {path}: {error}.") from error
    used, leeway = mesh.points[np.unique(all_cells(mesh))], _ROUNDED * box.length_scale
    (low, high), reach = box.bounds, np.column_stack([used.min(axis=0), used.max(axis=0)])
    if (used < low - leeway).any() or (used > high + leeway).any():
        raise InputError(
            f"fem.mesh {path} reaches beyond the box, which {box.extent_text}. Translate it, or "
            f"set box.bounds = {reach.tolist()} in place of box.size."
        )
    points = np.where(mesh.points < low + leeway, low, mesh.points)
    return replace(mesh, points=np.where(points > high - leeway, high, points))


def all_cells(mesh: MeshFile) -> Counts:
    return np.unique(np.sort(mesh.cells, axis=1), axis=0)


class _Outlines(ABC):
    """The outlines of a mesh's groups, as the text that a ``MeshGroup`` keeps."""

    facet_noun: ClassVar[str]

    def __init__(self, mesh: MeshFile, box: Box, path: str) -> None:
        self.mesh, self.box, self.path = mesh, box, path

    @abstractmethod
    def of_cells(self, cells: Counts) -> str: ...

    @abstractmethod
    def of_facets(self, facets: Counts) -> str | None:
        """Return the outline of facets, or None unless all are on the mesh's boundary."""

    @abstractmethod
    def exterior(self) -> list[MeshGroup]:
        """Return the reflecting hole where the box has no cells, unless they fill it."""

    def of(self, region: Region) -> str:
        mesh, name = self.mesh, checks.plain(region.name or "")
        if not len(mesh.regions.get(name, mesh.facets.get(name, ()))):
            groups = [key for key, each in (mesh.regions | mesh.facets).items() if len(each)]
            raise InputError(
                f"fem.mesh {self.path} has no physical group '{region.name}'. "
                + checks.suggestion(name, groups)
            )
        if name in mesh.regions:
            return self.of_cells(mesh.regions[name])
        if region.boundary is None:
            raise InputError(
                f"'{region.name}' is a {self.facet_noun} in fem.mesh, so give it region.boundary."
                + " A membrane belongs to the group of cells on one side of it."
                * (region.membrane is not None)
            )
        outline = self.of_facets(mesh.facets[name])
        if outline is None:
            raise InputError(
                f"'{region.name}' runs through the inside of fem.mesh, and a boundary must be on "
                "its edge. To make a hole, give the boundary to a group of cells."
            )
        corners = mesh.points[mesh.facets[name]]
        for axis in self.box.periodic_axes:
            if any((corners[..., axis] == x).all(axis=1).any() for x in self.box.bounds[:, axis]):
                walls = " and ".join(f"box.{wall}" for wall in list(self.box.walls)[2 * axis :][:2])
                raise InputError(
                    f"'{region.name}' lies on a periodic wall. Set {walls} to \"reflecting\"."
                )
        return outline


class _Areas(_Outlines):
    facet_noun = "curve"

    @cached_property
    def _domain(self) -> Any:
        return self._area(all_cells(self.mesh))

    def _area(self, cells: Counts) -> Any:
        triangles = shapely.polygons(self.mesh.points[cells])
        return shapely.simplify(shapely.coverage_union_all(triangles), 0)

    def of_cells(self, cells: Counts) -> str:
        return _text(self._area(cells))

    def of_facets(self, facets: Counts) -> str | None:
        ends = self.mesh.points[facets]
        aside = 1e-8 * self.box.length_scale * to_the_left(unit(ends[:, 1] - ends[:, 0]))
        beside = (ends.mean(axis=1) + side * aside for side in (1, -1))
        left, right = (shapely.contains_xy(self._domain, points) for points in beside)
        if (left == right).any():
            return None
        return _text(shapely.multilinestrings(np.where(left[:, None, None], ends, ends[:, ::-1])))

    def exterior(self) -> list[MeshGroup]:
        empty = shapely.box(*self.box.bounds.ravel()).difference(self._domain)
        if empty.area < 1e-12 * self.box.length_scale**2:
            return []
        return [MeshGroup(EXTERIOR, boundary="reflecting", outline=_text(empty))]


def _text(geometry: Any) -> str:
    return shapely.to_wkt(geometry, rounding_precision=-1)


class _Volumes(_Outlines):
    facet_noun = "surface"

    def __init__(self, mesh: MeshFile, box: Box, path: str) -> None:
        super().__init__(mesh, box, path)
        self._boundary, self._has_sheets = boundary_of(mesh.points, mesh.cells), False
        try:
            check_conforming(mesh.points, self._boundary)
        except UnfitMesh as error:
            raise InputError(f"fem.mesh {path}: {error}.") from error

    def of_cells(self, cells: Counts) -> str:
        return solid_text("POLYHEDRON", self.mesh, boundary_of(self.mesh.points, cells))

    def of_facets(self, facets: Counts) -> str | None:
        faces, self._has_sheets = among(self._boundary, facets), True
        return solid_text("SHEET", self.mesh, faces) if len(faces) == len(facets) else None

    def exterior(self) -> list[MeshGroup]:
        corners = self.mesh.points[self._boundary]
        in_a_wall = np.any([(corners == ends).all(axis=1) for ends in self.box.bounds], axis=(0, 2))
        if in_a_wall.all() and not self._has_sheets:  # a sheet must lie on a solid's triangles
            return []
        whole = solid_text("POLYHEDRON", self.mesh, self._boundary)
        return [MeshGroup(EXTERIOR, boundary="reflecting", outside=True, outline=whole)]
