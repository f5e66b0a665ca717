"""Fill with tetrahedra the parts of space that a skin encloses and that have a medium."""

from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import UnfitMesh
from fpcloak.fem.general.meshing.solids.size_octree import follow_view
from fpcloak.fem.general.meshing.solids.skin import SkinMesh
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.geometry.solids import Polyhedron
from fpcloak.model.geometry.triangle_soup import dot, edge_numbers, half_edges, linked_parts
from fpcloak.runtime.gmsh_session import node_table


class UnfitPlaces(UnfitMesh):
    """A mesh fails at known places, which are given with the cell sizes that may help there."""

    def __init__(self, reason: str, requests: Array) -> None:
        super().__init__(reason)
        self.requests = requests


def filled(
    gmsh: Any, skin: SkinMesh, has_medium: Flags, half_sides: Array, view: int
) -> tuple[Array, Counts, Counts]:
    """Return the points, which start with the skin's, the tetrahedra, and the zone of each."""
    is_inner = has_medium[skin.sides] & ~skin.behind_walls(half_sides)
    triangle, side = np.nonzero(is_inner)
    # Each side of a triangle that has a medium is a triangle of its own, facing out of that.
    facing = np.where(side[:, None], skin.triangles[triangle, ::-1], skin.triangles[triangle])
    zones = skin.sides[triangle, side]
    shell = _shells(skin.points, facing, zones)
    zone_of_shell = zones[np.unique(shell, return_index=True)[1]]
    body, volumes = _bodies(skin.points, facing, shell, zone_of_shell)
    beside = -1 - skin.sides
    beside[triangle, side] = shell
    pairs, surface = np.unique(np.sort(beside, axis=1), axis=0, return_inverse=True)
    _add_surfaces(gmsh, skin, surface)
    outer = np.flatnonzero(body == np.arange(len(body))).tolist()
    for number in outer:
        shells = [number, *np.setdiff1d(np.flatnonzero(body == number), number).tolist()]
        surfaces = [(np.flatnonzero((pairs == each).any(axis=1)) + 1).tolist() for each in shells]
        gmsh.model.geo.addVolume([gmsh.model.geo.addSurfaceLoop(s) for s in surfaces], number + 1)
    gmsh.model.geo.synchronize()
    follow_view(gmsh, view)
    gmsh.model.mesh.generate(3)
    tags, nodes = node_table(gmsh, 3)
    points = np.vstack([skin.points, nodes[tags > len(skin.points)]])
    tags = np.r_[1 : len(skin.points) + 1, tags[tags > len(skin.points)]]
    blocks = [gmsh.model.mesh.getElementsByType(4, number + 1)[1] for number in outer]
    cells = np.searchsorted(tags, np.concatenate(blocks).astype(np.int64)).reshape(-1, 4)
    owner = np.repeat(outer, [len(block) // 4 for block in blocks])
    sizes = np.abs(determinants(points[cells[:, 1:]] - points[cells[:, :1]])) / 6
    found, enclosed = np.bincount(owner, sizes, len(body)), np.bincount(body, volumes, len(body))
    if not np.allclose(found, enclosed, rtol=1e-8, atol=1e-16):
        raise UnfitMesh("gmsh's tetrahedra do not fill the solids")
    return points, cells, zone_of_shell[owner]


def _add_surfaces(gmsh: Any, skin: SkinMesh, surface: Counts) -> None:
    """Start a new model, whose surfaces are the skin's triangles with each number."""
    gmsh.model.add("volumes")
    for number in range(surface.max() + 1):
        gmsh.model.addDiscreteEntity(2, number + 1)
    used = np.unique(skin.triangles)
    # gmsh numbers new nodes from the highest tag on, so the last point must be there too.
    used = np.union1d(used, [len(skin.points) - 1])
    gmsh.model.mesh.addNodes(2, 1, used + 1, skin.points[used].ravel())
    for number in range(surface.max() + 1):
        nodes = skin.triangles[surface == number].ravel() + 1
        gmsh.model.mesh.addElementsByType(number + 1, 2, [], nodes)


def _shells(points: Array, facing: Counts, zones: Counts) -> Counts:
    """Return the closed shell of each outward triangle.

    Round an edge, the medium lies between a triangle that runs down the edge and the next one.
    """
    ends, apex = half_edges(facing), np.roll(facing, -2, axis=1).ravel()
    is_down, (low, high) = ends[:, 0] > ends[:, 1], np.sort(ends, axis=1).T
    axis, spoke = points[high] - points[low], points[apex] - points[low]
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    first = np.cross(axis, np.eye(3)[np.abs(axis).argmin(axis=1)])
    angles = np.arctan2(dot(spoke, np.cross(axis, first)), dot(spoke, first))
    edge, counts = edge_numbers(facing)
    order = np.lexsort([is_down, angles, edge])
    starts = np.searchsorted(edge[order], edge[order])
    following = order[starts + (np.arange(len(order)) + 1 - starts) % counts[order]]
    here, there = order // 3, following // 3
    is_wrong = is_down[order] == is_down[following]
    is_wrong |= is_down[order] & (zones[here] != zones[there])
    if is_wrong.any():
        wrong = points[ends[order[is_wrong]]]
        lengths = np.linalg.norm(wrong[:, 0] - wrong[:, 1], axis=1)
        raise UnfitPlaces("the surfaces do not close", np.c_[wrong.mean(axis=1), lengths / 2])
    return linked_parts(len(facing), here[is_down[order]], there[is_down[order]])


def _bodies(points: Array, facing: Counts, shell: Counts, zones: Counts) -> tuple[Counts, Array]:
    """Return the outer shell of the body that each shell bounds, and each one's signed volume."""
    corners = points[facing]
    first = np.unique(shell, return_index=True)[1]
    volumes = np.bincount(shell, determinants(corners - corners[first[shell], :1])) / 6
    body, inner = np.arange(len(volumes)), np.flatnonzero(volumes <= 0)
    outer = np.flatnonzero(volumes > 0)
    for number in outer[np.argsort(-volumes[outer])]:  # the smallest that holds a cavity has it
        if len(mine := inner[zones[inner] == zones[number]]):
            enclosed = Polyhedron(points, facing[shell == number])
            body[mine[enclosed.contains(corners[first[mine]].mean(axis=1))]] = number
    if (body[inner] == inner).any():
        raise UnfitMesh("a surface bounds no volume")
    return body, volumes
