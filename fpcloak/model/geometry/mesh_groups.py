"""Regions and boundaries that the user's own mesh names."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError, UnfitMesh
from fpcloak.inputs import checks
from fpcloak.inputs.msh_file import MeshFile, read_mesh_file
from fpcloak.model.box import WALLS, Box
from fpcloak.model.geometry.curves import to_the_left, unit
from fpcloak.model.geometry.regions import Region
from fpcloak.model.geometry.shapes import BoundaryStrip, Faceted, Shape

EXTERIOR = "outside the mesh"
# Vertices may miss a wall by this much [L], as they do in a rounded file.
_ROUNDED = 1e-6


@dataclass(frozen=True)
class MeshGroup(Region):
    """A region in 2D that is a physical group of ``fem.mesh``: cells, or a part of its boundary.

    Parameters
    ----------
    name
        The name of the physical group in the mesh file.
    {contents}
    outline
        The group's shape as well-known text [length]. A case fills it in from the mesh, so that
        particles and stored results need no mesh file.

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
            found = shapely.from_wkt(self.outline)
        except (shapely.errors.GEOSException, TypeError) as error:
            raise InputError(f"region.{self.name}.outline is damaged. Remove it.") from error
        return Faceted(found) if found.area else BoundaryStrip(found)


def with_outlines(regions: Sequence[Region], path: str | None, box: Box) -> tuple[Region, ...]:
    """Return the regions with each mesh group's outline, and a hole where the mesh has no cells."""
    unread = [r for r in regions if isinstance(r, MeshGroup) and r.outline is None]
    if not unread:
        return tuple(regions)
    if path is None or box.dimension != 2:
        raise InputError(
            f"region.{unread[0].name} has no shape, so it must be a physical group of fem.mesh, "
            "in 2D. Give region.shape, or that mesh."
        )
    mesh = read_own_mesh(path, box)
    domain = _area(mesh.points, all_cells(mesh))
    regions = [
        replace(region, outline=_text(_group(mesh, domain, region, box, path)))
        if isinstance(region, MeshGroup)
        else region
        for region in regions
        if region.name != EXTERIOR
    ]
    exterior = shapely.box(*box.bounds.ravel()).difference(domain)
    if exterior.area < 1e-12 * box.length_scale**2:
        return tuple(regions)
    return (*regions, MeshGroup(EXTERIOR, boundary="reflecting", outline=_text(exterior)))


def read_own_mesh(path: str, box: Box) -> MeshFile:
    try:
        mesh = read_mesh_file(Path(path), 2)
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


def _area(points: Array, cells: Counts) -> Any:
    return shapely.simplify(shapely.coverage_union_all(shapely.polygons(points[cells])), 0)


def _text(geometry: Any) -> str:
    return shapely.to_wkt(geometry, rounding_precision=-1)


def _group(mesh: MeshFile, domain: Any, region: Region, box: Box, path: str) -> Any:
    name = checks.plain(region.name or "")
    if name in mesh.regions:
        return _area(mesh.points, mesh.regions[name])
    if name not in mesh.facets:
        known = checks.suggestion(name, [*mesh.regions, *mesh.facets])
        raise InputError(f"fem.mesh {path} has no physical group '{region.name}'. {known}")
    if region.boundary is None:
        raise InputError(f"'{region.name}' is a curve in fem.mesh, so give it region.boundary.")
    ends = mesh.points[mesh.facets[name]]
    aside = 1e-8 * box.length_scale * to_the_left(unit(ends[:, 1] - ends[:, 0]))
    left, right = (shapely.contains_xy(domain, ends.mean(axis=1) + s * aside) for s in (1, -1))
    if (left == right).any():
        raise InputError(
            f"'{region.name}' runs through the inside of fem.mesh, and a boundary must be on its "
            "edge. To make a hole, give the boundary to a group of cells."
        )
    for axis in box.periodic_axes:
        if np.isin(ends[..., axis], box.bounds[:, axis]).all(axis=1).any():
            walls = " and ".join(f"box.{wall}" for wall in list(box.walls)[2 * axis :][:2])
            raise InputError(
                f"'{region.name}' lies on a periodic wall. Set {walls} to \"reflecting\"."
            )
    return shapely.multilinestrings(np.where(left[:, None, None], ends, ends[:, ::-1]))
