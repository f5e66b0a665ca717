"""Reading a user's .msh file, and checking it against the case.

Only the corners of curved cells are used: their sides are curved anew onto the exact interfaces.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem.mesh.gmsh_session import gmsh_model, node_table
from fpcloak.fem.mesh.simplices import (
    OUTSIDE,
    SimplexMesh,
    UnfitMesh,
    facets_of,
    on_any_wall,
    on_wall,
)
from fpcloak.fem.radial.geometry import CurvedMesh, curved_mesh
from fpcloak.inputs import checks
from fpcloak.model.scaled import ScaledCase

REGIONS = ("outside", "cloak", "core")
MAX_MESH_BYTES = 2_000_000_000
# Vertices may miss a wall or an interface by this much [L], as they do in a rounded file.
_ROUNDED = 1e-6


def read_mesh(path: Path, scaled: ScaledCase) -> CurvedMesh:
    """Not collective: call it on one rank."""
    try:
        _check_whole(path)
        points, regions, walls = _read_groups(path, scaled.dimension)
        mesh = _fitted(points / scaled.case.box.length_scale, regions, walls, scaled)
        return curved_mesh(mesh, scaled)
    except UnfitMesh as error:
        raise InputError(f"fem.mesh {path}: {error}.") from error


def _check_whole(path: Path) -> None:
    """gmsh runs any other file as a script, and may read half a mesh without complaint."""
    try:
        if path.stat().st_size > MAX_MESH_BYTES:
            raise UnfitMesh("the file is over the limit of 2 GB. Coarsen it, or save it as binary")
        data = path.read_bytes()
    except OSError as error:
        raise UnfitMesh(f"it cannot be read ({error.strerror}). Check the path") from error
    if path.suffix.lower() != ".msh" or not re.match(rb"\$MeshFormat\s+(2(\.\d)?|4\.1) ", data):
        raise UnfitMesh("it is not a .msh file of version 2.2 or 4.1. Export it from gmsh as one")
    ends = all(mark in data for mark in (b"$EndNodes", b"$EndElements"))
    if not ends or not re.search(rb"\$End[A-Za-z]+\s*$", data[-200:]):
        raise UnfitMesh("the file is truncated. Write or copy it again")


def _read_groups(path: Path, dimension: int) -> tuple[Array, dict[str, Counts], dict[str, Counts]]:
    """Points, and the corners of the cells and of the facets in each named group."""
    with gmsh_model({}) as gmsh:
        try:
            gmsh.merge(str(path))
        except Exception as error:  # gmsh raises nothing more specific
            raise UnfitMesh(
                f"the file is damaged or truncated ({error}). Write it again"
            ) from error
        if gmsh.model.getDimension() != dimension:
            raise UnfitMesh(
                f"it has {gmsh.model.getDimension()}D cells, and box.dimension is {dimension}. "
                "If only the walls are in physical groups, add the missing group 'outside'"
            )
        tags, points = node_table(gmsh, dimension)
        regions, walls = (_groups(gmsh, d) for d in (dimension, dimension - 1))
    for groups in (regions, walls):
        groups.update({name: np.searchsorted(tags, nodes) for name, nodes in groups.items()})
    return points, regions, walls


def _groups(gmsh: Any, dimension: int) -> dict[str, Counts]:
    groups: dict[str, Counts] = {}
    for _, tag in gmsh.model.getPhysicalGroups(dimension):
        name = checks.plain(gmsh.model.getPhysicalName(dimension, tag)) or f"number {tag}"
        if name in groups:
            raise UnfitMesh(f"the physical group '{name}' is doubled. Give each name once")
        blocks = [np.empty((0, dimension + 1), dtype=np.int64)]
        for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, tag):
            for kind, _, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
                shape, _, _, count, _, corners = gmsh.model.mesh.getElementProperties(kind)
                if corners != dimension + 1:
                    raise UnfitMesh(f"it has {shape} elements. Use triangles or tetrahedra only")
                blocks.append(nodes.astype(np.int64).reshape(-1, count)[:, :corners])
        groups[name] = np.concatenate(blocks)
    owner: dict[tuple[int, ...], str] = {}
    for name, elements in groups.items():
        for element in map(tuple, np.sort(elements, axis=1).tolist()):
            if element in owner:
                raise UnfitMesh(
                    f"some elements are tagged twice, as '{owner[element]}' and as '{name}'. "
                    "Remove the doubled tag"
                )
            owner[element] = name
    return groups


def _fitted(
    points: Array, regions: dict[str, Counts], walls: dict[str, Counts], scaled: ScaledCase
) -> SimplexMesh:
    medium = scaled.radial
    needed = {"outside": True, "cloak": bool(medium.shells), "core": medium.core == "open"}
    absent = [name for name in REGIONS if needed[name] and not len(regions.get(name, ()))]
    absent += [name for name in scaled.case.box.walls if not len(walls.get(name, ()))]
    if absent:
        raise UnfitMesh(
            f"the physical group '{absent[0]}' is missing; it has "
            f"{', '.join([*regions, *walls]) or 'none'}. Tag that part with this name"
        )
    if unknown := [name for name in regions if name not in REGIONS]:
        raise UnfitMesh(f"its region '{unknown[0]}' is none of {', '.join(REGIONS)}. Rename it")
    if medium.core not in ("open", "absent"):
        regions.pop("core", None)
    cells = np.concatenate(list(regions.values()))
    names = np.repeat(list(regions), [len(group) for group in regions.values()])
    _snap_to_box(points, cells, scaled)
    shell = _shells(np.linalg.norm(points - scaled.centre, axis=1)[cells], names, scaled)
    facets, first, second = facets_of(cells)
    walled = on_any_wall(scaled, points[facets])
    _check_wall_tags(points, facets[walled & (second < 0)], walls, scaled)
    # Interfaces are at the inner edge of the outer of their two cells.
    level = np.where(shell == OUTSIDE, len(medium.shells), shell)
    hole = (second < 0) & ~walled
    interface = (second >= 0) & (level[first] != level[second])
    edge = np.where(hole, 0, np.maximum(level[first], level[second]))
    radius = np.linalg.norm(points - scaled.centre, axis=1)
    for chosen in (hole, interface):
        _snap_to_spheres(points, radius, facets[chosen], medium.edges[edge[chosen]], scaled)
    if medium.edges[0] > 0 and not hole.any():
        raise _misfit(f"it has no hole of radius {_length(medium.edges[0], scaled)}")
    depths = np.maximum(radius[cells] - medium.edges[level][:, None], 0)
    used, cells = np.unique(cells, return_inverse=True)
    return SimplexMesh(points[used], cells, shell, depths)


def _misfit(detail: str) -> UnfitMesh:
    return UnfitMesh(
        f"its geometry does not fit the case: {detail}. Match box.size and the cloak's radii "
        "and centre to it, and check that every cell has a physical tag"
    )


def _length(value: float, scaled: ScaledCase) -> str:
    return f"{value * scaled.case.box.length_scale:.6g}"


def _snap_to_box(points: Array, cells: Counts, scaled: ScaledCase) -> None:
    for name in scaled.case.box.walls:
        axis, level = scaled.plane(name)
        reach = np.sign(level) * (np.sign(level) * points[cells, axis]).max()
        if not abs(reach - level) <= _ROUNDED:
            raise _misfit(
                f"its {name} wall is at {_length(reach, scaled)}, not {_length(level, scaled)}"
            )
        points[np.abs(points[:, axis] - level) <= _ROUNDED, axis] = level


def _shells(radii: Array, names: Array, scaled: ScaledCase) -> Counts:
    """Each cell's shell, from its region and its corners' radii."""
    medium = scaled.radial
    edges, count = medium.edges, len(medium.shells)
    level = np.searchsorted(edges, radii.max(axis=1) - _ROUNDED) - 1
    first_of_cloak = int(np.searchsorted(edges, medium.core_radius))
    level = np.where(names == "core", np.clip(level, 0, first_of_cloak - 1), level)
    level = np.where(names == "cloak", np.clip(level, first_of_cloak, count - 1), level)
    level = np.where((names == "outside") | (count == 0), count, level)
    inner, outer = edges[level], np.r_[edges[1:], np.inf][level]
    astray = (radii.min(axis=1) < inner - _ROUNDED) | (radii.max(axis=1) > outer + _ROUNDED)
    if astray.any():
        cell = astray.argmax()
        crossed = inner[cell] if radii[cell].min() < inner[cell] - _ROUNDED else outer[cell]
        raise _misfit(
            f"cells of '{names[cell]}' cross the interface at radius {_length(crossed, scaled)}"
        )
    return np.where(level == count, OUTSIDE, level)


def _snap_to_spheres(
    points: Array, radius: Array, facets: Counts, wanted: Array, scaled: ScaledCase
) -> None:
    miss = np.abs(radius[facets] - wanted[:, None])
    if miss.max(initial=0) > _ROUNDED:
        facet, corner = np.unravel_index(miss.argmax(), miss.shape)
        found = _length(radius[facets[facet, corner]], scaled)
        raise _misfit(f"it has a hole or an interface at radius {found}, where the case has none")
    stretch = wanted[:, None] / radius[facets]
    points[facets] = scaled.centre + (points[facets] - scaled.centre) * stretch[..., None]
    radius[facets] = wanted[:, None]


def _check_wall_tags(
    points: Array, boundary: Counts, walls: dict[str, Counts], scaled: ScaledCase
) -> None:
    for name in scaled.case.box.walls:
        if not on_wall(scaled, name, points[walls[name]]).all():
            raise UnfitMesh(f"its group '{name}' is not all on the {name} wall. Correct the tags")
        if on_wall(scaled, name, points[boundary]).all(axis=1).sum() != len(walls[name]):
            raise UnfitMesh(f"tags are missing on part of the {name} wall. Add it to '{name}'")
