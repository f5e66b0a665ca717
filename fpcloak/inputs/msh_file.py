"""This module reads the points and the physical groups of a mesh file, through gmsh."""

import codecs
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import UnfitMesh
from fpcloak.inputs import checks
from fpcloak.runtime.gmsh_session import gmsh_model, node_table

MAX_MESH_BYTES = 2_000_000_000
# The other formats that keep the groups' names. gmsh knows them by their suffix.
_OTHER_FORMATS = (".med", ".unv")
_START = re.compile(rb"\s*(\$Comments\s.*?\$EndComments\s*)?(?=\$MeshFormat\s+[234])", re.DOTALL)


@dataclass(frozen=True, eq=False)
class MeshFile:
    """The points and cells of a mesh file, with its physical groups of regions and of facets.

    Each group maps its name to the corners of its simplices, each simplex once.
    """

    points: Array
    regions: dict[str, Counts]
    facets: dict[str, Counts]
    cells: Counts  # in a group or not
    bulge: float = 0.0  # the furthest that a node of a curved cell lies from the straight cell's


def read_mesh_file(path: Path, dimension: int) -> MeshFile:
    """Read a mesh file of this dimension through gmsh, or raise ``UnfitMesh`` with the reason."""
    try:
        if path.stat().st_size > MAX_MESH_BYTES:
            raise UnfitMesh("the file is over the limit of 2 GB. Coarsen it, or save it as binary")
        data = path.read_bytes()
    except OSError as error:
        raise UnfitMesh(f"it cannot be read ({error.strerror}). Check the path") from error
    suffix = path.suffix.lower() if path.suffix.lower() in _OTHER_FORMATS else ".msh"
    # A copy, since gmsh would also run a script that it finds beside the file.
    with tempfile.TemporaryDirectory() as directory, gmsh_model({}) as gmsh:
        copy = Path(directory, "mesh" + suffix)
        copy.write_bytes(_mesh_alone(data) if suffix == ".msh" else data)
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # gmsh raises nothing more specific
            reason = str(error).replace(str(copy), str(path))
            raise UnfitMesh(
                f"the file is damaged or truncated ({reason}). Write it again"
            ) from error
        return _contents(gmsh, dimension)


def _mesh_alone(data: bytes) -> bytes:
    """Return a .msh file without its periodic block, or refuse it if it is not a whole mesh.

    gmsh runs any other file as a script, and may read half a mesh without complaint.
    """
    data = data.removeprefix(codecs.BOM_UTF8)
    start = _START.match(data)
    if not start:
        raise UnfitMesh("it is not a .msh file of version 2 or 4. Export it from gmsh as one")
    whole = re.search(rb"\$End(Parametric)?Nodes", data) and b"$EndElements" in data
    if not whole or not re.search(rb"\$End[A-Za-z]+\s*$", data[-200:]):
        raise UnfitMesh("the file is truncated. Write or copy it again")
    # gmsh moves nodes to fit this block, which it does not scale with them. We pair them ourselves.
    return re.sub(rb"(?s)\$Periodic\s.*?\$EndPeriodic\s*", b"", data[start.end() :])


def _contents(gmsh: Any, dimension: int) -> MeshFile:
    """Return the points, cells and groups of the mesh that gmsh has open."""
    if gmsh.model.getDimension() != dimension:
        raise UnfitMesh(
            f"it has {gmsh.model.getDimension()}D cells, and box.dimension is {dimension}. "
            "If only the walls are in physical groups, add the missing group 'outside'"
        )
    if not gmsh.model.getPhysicalGroups():
        raise UnfitMesh(
            "no element is in a physical group. Define the groups, and save without Mesh.SaveAll, "
            "which drops them from a file of version 2.2"
        )
    tags, points = node_table(gmsh, dimension)
    regions, facets = (
        {name: np.searchsorted(tags, nodes) for name, nodes in _groups(gmsh, d).items()}
        for d in (dimension, dimension - 1)
    )
    cells = _each_once(_simplices(gmsh, dimension))
    bulge = _bulge(gmsh, dimension, tags, points)
    return MeshFile(points, regions, facets, np.searchsorted(tags, cells), bulge)


def _bulge(gmsh: Any, dimension: int, tags: Counts, points: Array) -> float:
    """Return how far a node of a cell of higher order would move if the cell were straight."""
    furthest = 0.0
    for kind, _, nodes in zip(*gmsh.model.mesh.getElements(dimension), strict=True):
        _, _, order, count, local, _ = gmsh.model.mesh.getElementProperties(kind)
        if order > 1:
            places = points[np.searchsorted(tags, nodes.astype(np.int64))]
            places = places.reshape(-1, count, dimension)
            places = places - places[:, :1]
            straight = np.reshape(local, (count, dimension)) @ places[:, 1 : dimension + 1]
            furthest = max(furthest, float(np.linalg.norm(places - straight, axis=2).max()))
    return furthest


def _groups(gmsh: Any, dimension: int) -> dict[str, Counts]:
    """Return the simplices of each physical group of this dimension, by the group's name."""
    blocks: dict[str, list[Counts]] = {}
    for _, tag in gmsh.model.getPhysicalGroups(dimension):
        name = checks.plain(gmsh.model.getPhysicalName(dimension, tag)) or f"number {tag}"
        found = blocks.setdefault(name, [np.empty((0, dimension + 1), dtype=np.int64)])
        for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, tag):
            found.append(_simplices(gmsh, dimension, entity))
    return {name: _each_once(np.concatenate(found)) for name, found in blocks.items()}


def _simplices(gmsh: Any, dimension: int, entity: int = -1) -> Counts:
    """Return the corner nodes of the elements of one gmsh entity, or by default of all."""
    found = [np.empty((0, dimension + 1), dtype=np.int64)]
    for kind, _, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
        shape, _, _, count, _, corners = gmsh.model.mesh.getElementProperties(kind)
        if corners != dimension + 1:
            raise UnfitMesh(f"it has {shape} elements. Use triangles or tetrahedra only")
        found.append(nodes.astype(np.int64).reshape(-1, count)[:, :corners])
    return np.concatenate(found)


def _each_once(simplices: Counts) -> Counts:
    """Return the simplices without repeats. Version 2.2 lists one once for each of its groups."""
    _, first = np.unique(np.sort(simplices, axis=1), axis=0, return_index=True)
    return simplices[np.sort(first)]


def chosen_groups(groups: dict[str, Counts], names: list[str]) -> dict[str, Counts]:
    """Return the groups with these names, and refuse them if they overlap. Other groups may."""
    chosen = {name: simplices for name, simplices in groups.items() if name in names}
    for index, (name, simplices) in enumerate(chosen.items()):
        for earlier in list(chosen)[:index]:
            if count_shared(chosen[earlier], simplices):
                raise UnfitMesh(
                    f"some elements are tagged twice, as '{earlier}' and as '{name}'. "
                    "Remove the doubled tag"
                )
    return chosen


def count_shared(first: Counts, second: Counts) -> int:
    """Return how many simplices are in both of two groups."""
    return len(first) + len(second) - len(_each_once(np.concatenate([first, second])))
