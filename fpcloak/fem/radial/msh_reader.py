"""Read a user's .msh file, and check it against the case.

Only the corners of curved cells are used: their sides are curved anew onto the exact interfaces.
"""

from pathlib import Path

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError, UnfitMesh
from fpcloak.fem.meshes.simplices import (
    OUTSIDE,
    SimplexMesh,
    facets_of,
    on_any_wall,
    on_wall,
)
from fpcloak.fem.radial.polar_cells import CurvedMesh, curved_mesh
from fpcloak.inputs.msh_file import MeshFile, chosen_groups, count_shared, read_mesh_file
from fpcloak.model.scaled import ScaledCase

REGIONS = ("outside", "cloak", "core")
# Vertices may miss a wall or an interface by this much [L], as they do in a rounded file.
_ROUNDED = 1e-6


def read_mesh(path: Path, scaled: ScaledCase) -> CurvedMesh:
    """Read a .msh file as the curved mesh of a radial case. Not collective: call it on one rank."""
    try:
        return curved_mesh(_fitted(read_mesh_file(path, scaled.dimension), scaled), scaled)
    except UnfitMesh as error:
        raise InputError(f"fem.mesh {path}: {error}.") from error


def _fitted(file: MeshFile, scaled: ScaledCase) -> SimplexMesh:
    """Return a file's mesh snapped onto the case's walls and interfaces, or raise ``UnfitMesh``."""
    points = scaled.case.box.to_scaled(file.points)
    regions = chosen_groups(file.regions, list(REGIONS))
    walls = chosen_groups(file.facets, list(scaled.case.box.walls))
    medium = scaled.radial
    needed = {"outside": True, "cloak": bool(medium.shells), "core": medium.core == "open"}
    absent = [name for name in REGIONS if needed[name] and not len(regions.get(name, ()))]
    absent += [name for name in scaled.case.box.walls if not len(walls.get(name, ()))]
    if absent:
        raise UnfitMesh(
            f"the physical group '{absent[0]}' is missing; it has "
            f"{', '.join([*file.regions, *file.facets]) or 'none'}. Tag that part with this name"
        )
    tagged = np.concatenate(list(regions.values()))
    for name, group in file.regions.items():
        if name not in REGIONS and count_shared(tagged, group) < len(group):
            raise UnfitMesh(
                f"its region '{name}' has cells that are in none of {', '.join(REGIONS)}. "
                "Add them to one"
            )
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
    _check_joined(points[facets[hole]], facets[hole], level[first[hole]], scaled)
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
    """Move the points beside a wall onto it, or refuse a mesh of another box."""
    low, high = points[cells].min(axis=(0, 1)), points[cells].max(axis=(0, 1))
    middle = (low + high) / 2
    if np.abs(high - middle - scaled.half_sides).max() <= _ROUNDED < np.abs(middle).max():
        shift = ", ".join(_length(0 - x, scaled) for x in middle.round(9))
        raise UnfitMesh(
            "its box has the right size, but is not centred on the origin, as the case's is. "
            f"Translate it by ({shift})"
        )
    for name in scaled.case.box.walls:
        axis, level = scaled.plane(name)
        reach = np.sign(level) * (np.sign(level) * points[cells, axis]).max()
        if not abs(reach - level) <= _ROUNDED:
            raise _misfit(
                f"its {name} wall is at {_length(reach, scaled)}, not {_length(level, scaled)}"
            )
        points[np.abs(points[:, axis] - level) <= _ROUNDED, axis] = level


def _shells(radii: Array, names: Array, scaled: ScaledCase) -> Counts:
    """Return each cell's shell, from its region and its corners' radii."""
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


def _check_joined(corners: Array, facets: Counts, level: Counts, scaled: ScaledCase) -> None:
    """Refuse a mesh whose parts touch without sharing their vertices.

    The ``facets`` are those off the walls with a cell on one side only, in the shell ``level``.
    """
    radii = np.linalg.norm(corners - scaled.centre, axis=2)
    cracks = [
        f"at radius {_length(edge, scaled)}"
        for edge in scaled.radial.edges
        if len(np.unique(level[np.abs(radii - edge).max(axis=1) <= _ROUNDED])) > 1
    ]
    places = np.unique(corners.reshape(-1, scaled.dimension).round(9), axis=0)
    if cracks or len(places) < len(np.unique(facets)):
        raise UnfitMesh(
            f"its parts are not joined {cracks[0] if cracks else 'where they touch'}: each has "
            "vertices of its own there. Make them share that boundary, with gmsh's "
            "BooleanFragments or Coherence"
        )


def _snap_to_spheres(
    points: Array, radius: Array, facets: Counts, wanted: Array, scaled: ScaledCase
) -> None:
    """Move these facets' vertices onto their ``wanted`` radii, or refuse if too far."""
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
    """Refuse a mesh in which a wall's physical group is not just that wall's facets."""
    for name in scaled.case.box.walls:
        if not on_wall(scaled, name, points[walls[name]]).all():
            raise UnfitMesh(f"its group '{name}' is not all on the {name} wall. Correct the tags")
        if on_wall(scaled, name, points[boundary]).all(axis=1).sum() != len(walls[name]):
            raise UnfitMesh(f"tags are missing on part of the {name} wall. Add it to '{name}'")
