"""The surfaces of the groups in a user's mesh of tetrahedra, and the text that a case keeps."""

import base64
from functools import lru_cache

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import UnfitMesh
from fpcloak.inputs.msh_file import MeshFile
from fpcloak.model.geometry.solids import Polyhedron, Sheet, Triangulated
from fpcloak.model.geometry.surface_crossings import crossing_point, lies_in_odd_number
from fpcloak.model.geometry.triangle_soup import (
    area_vectors,
    dot,
    first_equal_row,
    half_edges,
    linked_parts,
    place_text,
    shell_volumes,
    without_unused,
)

KINDS = {"POLYHEDRON": Polyhedron, "SHEET": Sheet}
# These face outwards if the tetrahedron's volume is positive.
_FACES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])


def boundary_of(points: Array, cells: Counts) -> Counts:
    """Return the outward triangles that belong to just one of these tetrahedra."""
    corners = points[cells]
    is_mirrored = dot(area_vectors(corners), corners[:, 3] - corners[:, 0]) < 0
    faces = np.where(is_mirrored[:, None], cells[:, [1, 0, 2, 3]], cells)[:, _FACES].reshape(-1, 3)
    first = first_equal_row(np.sort(faces, axis=1))
    return faces[np.bincount(first)[first] == 1]


def check_conforming(points: Array, boundary: Counts) -> None:
    """Refuse a mesh whose volumes overlap, or meet without sharing their nodes."""
    vertices, faces = without_unused(points, boundary)
    low, size = vertices.min(axis=0), np.ptp(vertices, axis=0).max()
    vertices = (vertices - low) / size
    place = crossing_point(vertices, faces)
    if place is None:
        shells = linked_parts(len(vertices), *half_edges(faces).T)[faces[:, 0]]
        is_cavity = shell_volumes(vertices, faces, shells) < 0
        is_buried = (is_cavity != lies_in_odd_number(vertices, faces, shells))[shells]
        if not is_buried.any():
            return
        place = vertices[faces[is_buried][0, 0]]
    raise UnfitMesh(
        "its cells overlap, or meet without sharing their nodes, at "
        f"{place_text(low + size * place, size)}. Join its volumes before you mesh them: in gmsh, "
        "by BooleanFragments"
    )


def among(boundary: Counts, facets: Counts) -> Counts:
    """Return those of the boundary's triangles that are among the facets, in any order."""
    first = first_equal_row(np.sort(np.vstack([boundary, facets]), axis=1))[len(boundary) :]
    return boundary[first[first < len(boundary)]]


def solid_text(kind: str, mesh: MeshFile, faces: Counts) -> str:
    """Return the kind, the mesh's ``bulge``, and then vertices and triangles in base 64."""
    vertices, faces = without_unused(mesh.points, faces)
    arrays = vertices.astype("<f8"), faces.astype("<i4")
    packed = (base64.b64encode(values.tobytes()).decode() for values in arrays)
    return " ".join([kind, f"{mesh.bulge:.2g}", *packed])


def is_solid_text(text: object) -> bool:
    return isinstance(text, str) and text.startswith(tuple(KINDS))


def bulge_in(text: str) -> float:
    return float(text.split(" ", 2)[1])


@lru_cache(maxsize=64)
def solid_from(text: str) -> Triangulated:
    """Return the shape that ``solid_text`` wrote, or raise ``ValueError``."""
    kind, _, *packed = text.split(" ")
    vertices, faces = (
        np.frombuffer(base64.b64decode(part, validate=True), stored).reshape(-1, 3)
        for part, stored in zip(packed, ("<f8", "<i4"), strict=True)
    )
    is_whole = np.array_equal(np.unique(faces), np.arange(len(vertices))) and len(faces)
    if kind not in KINDS or not is_whole or not np.isfinite(vertices).all():
        raise ValueError("its triangles do not fit its vertices")
    return KINDS[kind](vertices.astype(float), faces.astype(np.int64))
