"""Carry a mesh over to a case whose outlines have moved, so that results change smoothly."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fpcloak.arrays import Array, Counts
from fpcloak.fem.general.curved_cells import NONE, GeneralMesh
from fpcloak.fem.general.meshing.mesh_to_cells import finished, shaped
from fpcloak.fem.general.meshing.triangles import FACETS, Triangles
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.model.scaled import ScaledCase

# A cell that is squeezed to less of its area than this calls for a new mesh.
_LEAST_AREA = 0.2
_LEANING = 1.003


def has_same_cells(before: ScaledCase, after: ScaledCase) -> bool:
    """Return whether two cases differ only in coefficients that the cells do not hold."""
    parts = [_held_by_cells(scaled) for scaled in (before, after)]
    return len(parts[0]) == len(parts[1]) and all(map(np.array_equal, *parts))


def _held_by_cells(scaled: ScaledCase) -> list[Any]:
    """Return all of a case that its cells depend on, for comparison with another's."""
    case, medium = scaled.case, scaled.case.general
    held: list[Any] = [scaled.half_sides, scaled.centre, medium.reactivities > 0]
    held += [[material.decays for material in medium.materials.values()]]
    if scaled.has_solids:  # its cells can take other resistances
        faces, resistances = medium.faces, medium.resistances
        held += [faces.vertices, faces.triangles, faces.sides]
        return [*held, resistances.any(axis=1), np.isinf(resistances)]
    if scaled.dimension == 3:
        return held + [np.r_[ball.centre, ball.radius, ball.resistances] for ball in medium.balls]
    edges = medium.edges
    held += [*vars(edges.curves).values(), edges.sides, edges.acts, edges.resistances]
    is_isotropic = all(material.tensor.isotropic for material in medium.materials.values())
    if case.cloak.kind != "none":
        held += [repr((case.cloak, case.form, case.box.length_scale))]
    # Otherwise the cells hold the jumps of P at their corners.
    return held if is_isotropic else [*held, id(medium)]


def moved_mesh(
    mesh: Triangles, layers: Counts, before: ScaledCase, after: ScaledCase
) -> GeneralMesh | None:
    """Return a mesh deformed from the outlines of one case to those of another.

    Return None if the outlines meet in another way, or have moved too far.
    """
    old, new = before.case.general.edges, after.case.general.edges
    layouts = ([e.sides, e.vertices, e.seam, e.curves.curved, e.is_membrane] for e in (old, new))
    if not all(map(np.array_equal, *layouts)) or len(after.case.general.corners) != len(layers):
        return None
    stretch = after.half_sides / before.half_sides
    cell, facet = np.nonzero(mesh.edge != NONE)
    cell, corner = np.repeat(cell, 2), FACETS[facet].ravel()
    edge, points = np.repeat(mesh.edge[mesh.edge != NONE], 2), mesh.corners[cell, corner]
    is_start = np.abs(points - old.curves.start[edge]).max(axis=1) < 1e-9
    along = np.where(is_start, 0.0, old.curves[edge].foot(points)[0])
    pulls = new.curves[edge].at(along) - old.curves[edge].at(along) * stretch
    shifts = _harmonic(mesh, mesh.vertices[cell, corner], pulls)[mesh.vertices]
    anchor, offsets = mesh.anchor * stretch + shifts[:, 0], mesh.offsets * stretch + shifts
    moved = replace(mesh, anchor=anchor, offsets=offsets - shifts[:, :1])
    if (moved.areas < _LEAST_AREA * mesh.areas).any():
        return None
    graded = moved.graded(new.curves, layers, _LEANING)
    if shaped(graded, after).folded().any():
        return None
    return finished(graded, Sizing(after, 1.0), ())


def _harmonic(mesh: Triangles, pulled: Counts, pulls: Array) -> Array:
    """Return the shift of every vertex, as the harmonic extension of those that are ``pulled``.

    Short sides are stiff, so that small cells keep their shapes.
    """
    count = mesh.vertices.max() + 1
    shifts, ends = np.zeros((count, 2)), mesh.vertices[:, FACETS].reshape(-1, 2).T
    shifts[pulled] = pulls
    links = sparse.csr_array((1 / mesh.lengths.ravel(), tuple(ends)), (count, count))
    laplacian = sparse.csgraph.laplacian(links + links.T).tocsr()
    if len(free := np.setdiff1d(mesh.vertices, pulled)) and pulls.any():
        shifts[free] = spsolve(laplacian[free][:, free], -laplacian[free] @ shifts)
    return shifts
