"""Make the first mesh of a 3D medium: curved tetrahedra that follow all of its solids."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError, UnfitMesh
from fpcloak.fem.general.curved_cells import NONE, GeneralMesh
from fpcloak.fem.general.meshing.ball_mesh import ball_mesh
from fpcloak.fem.general.meshing.feature_sizes import SizeField
from fpcloak.fem.general.meshing.solids.curving import BentMesh
from fpcloak.fem.general.meshing.solids.fidelity import require_same_faces, require_true_zones
from fpcloak.fem.general.meshing.solids.filling import UnfitPlaces, filled
from fpcloak.fem.general.meshing.solids.flat_faces import FlatFaces
from fpcloak.fem.general.meshing.solids.own_mesh import adopted
from fpcloak.fem.general.meshing.solids.quadrics import Quadric
from fpcloak.fem.general.meshing.solids.size_octree import SolidSizes
from fpcloak.fem.general.meshing.solids.skin import SkinMesher
from fpcloak.fem.general.meshing.solids.tagging import tagged
from fpcloak.fem.general.meshing.solids.untangling import Untangler
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.model.fields.scalars import place
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.shapes import Round
from fpcloak.model.geometry.solid_arrangement import SolidArrangement
from fpcloak.model.geometry.solids import Rod, Sheet
from fpcloak.model.geometry.triangle_soup import first_equal_row
from fpcloak.runtime.gmsh_process import GmshStalled, separate_gmsh
from fpcloak.runtime.resources import require_memory

# The angle that a cell spans on a curved surface, at scale 1.
_ANGLE = 0.55
_OPTIONS = {
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.LcIntegrationPrecision": 1e-3,
    "Mesh.OptimizeThreshold": 0.4,
    "Mesh.Renumber": 0,
    "Geometry.OCCBoundsUseStl": 0,
}
# Each try has its algorithms for surfaces and for volumes, and an angle by which seams are turned.
_TRIES = [(6, 1, 0.0), (6, 1, 0.7), (1, 10, 1.9), (5, 1, 2.6), (6, 10, 0.3), (1, 1, 4.1)]
# The fewest cells for each triangle of a polyhedron, unknowns for each cell, and the bytes that
# meshing takes for each.
_CELLS_PER_TRIANGLE, _UNKNOWNS_PER_CELL, _BYTES_PER_CELL = 3, 4 / 3, 3000
# Of a curved surface, where cells are as wide as they may be.
_CELLS_PER_SQUARE_RADIAN = 32


def solid_mesh(sizing: Sizing, most_unknowns: int) -> GeneralMesh:
    """Return the user's mesh, or one of the given sizes, and finer where the solids need it."""
    scaled, settings = sizing.scaled, sizing.scaled.case.fem
    if settings.mesh is not None:
        return adopted(scaled, settings.mesh)
    if not scaled.case.general.has_solids:
        return ball_mesh(sizing, most_unknowns)
    medium, sizes = scaled.case.general, _sizes(sizing, most_unknowns)
    quadrics = _quadrics(medium)
    flat = _flat_faces(medium, bool(quadrics))
    _require_room(medium, flat, sizes)
    _require_room_for_quadrics(medium, sizes)
    meshes, stalls, negligible = [], 0, (settings.tolerance or 1e-3) / 100
    for choices in _TRIES:
        try:
            mesh, requests = _attempt(sizing, flat, quadrics, sizes, choices)
            meshes.append(mesh)
            if mesh.misplaced <= negligible or len(meshes) == 3:
                break
        except UnfitMesh as error:
            reason = re.split(r"\. [A-Z]", str(error))[0].replace("its cells", "the cells")
            requests = error.requests if isinstance(error, UnfitPlaces) else np.empty((0, 4))
            if len(requests):
                reason += f" near {place(medium.box.to_case(requests[0, :3]))}"
            if (stalls := stalls + isinstance(error, GmshStalled)) == 2:
                break
        sizes = replace(sizes, requests=np.vstack([sizes.requests, requests]))
    if not meshes:
        raise ComputationError(
            f"The solids could not be meshed: {reason}. Where the surfaces of two [[region]] "
            "tables or a wall only graze each other, make them overlap or part by at least 1e-3 "
            "of their size. For a very flat ellipsoid, take a short cylinder. The particles need "
            "no mesh, so simulate still works."
        )
    return min(meshes, key=lambda mesh: mesh.misplaced)


def _sizes(sizing: Sizing, most_unknowns: int) -> SolidSizes:
    scaled, field = sizing.scaled, SizeField(sizing, most_unknowns // 100)
    faces, half, periodic = scaled.case.general.faces, scaled.half_sides, list(scaled.periodic_axes)
    bounds = np.array([faces.vertices.min(axis=0), faces.vertices.max(axis=0)])
    bounds += np.outer([-1, 1], np.full(3, faces.sagitta.max()))
    # A small body needs a few cells across, and so does a short period.
    largest = min([0.3, np.ptp(bounds, axis=0).max() / 2.5, *(half[periodic] / 2)])
    most_cells = int(max(most_unknowns, 20_000) / _UNKNOWNS_PER_CELL)
    of_medium = partial(_at_most, field, largest)
    return SolidSizes(of_medium, bounds, half, periodic, most_cells, np.empty((0, 4)))


def _at_most(field: SizeField, largest: float, points: Array) -> Array:
    return np.minimum(field(points), largest)


def _quadrics(medium: GeneralMedium) -> list[Quadric]:
    """Return the curved surfaces, each once."""
    found: dict[bytes, Quadric] = {}
    for shape in (solid.shape for solid in medium.solids):
        if isinstance(shape, Round | Rod):
            quadric = Quadric.of(shape)
            form = quadric.matrix.T @ quadric.matrix * quadric.thinnest**2
            found.setdefault((np.vstack([form, shape.bounds]).round(10) + 0).tobytes(), quadric)
    return list(found.values())


def _flat_faces(medium: GeneralMedium, has_quadrics: bool) -> FlatFaces:
    """Return the medium's own faces, or else all flat ones before any quadric has cut them."""
    if not has_quadrics:
        faces = medium.faces
        labels = first_equal_row(np.c_[faces.sides, medium.resistances])
        return FlatFaces(faces.vertices, faces.triangles, labels)
    shapes = [solid.shape for solid in medium.solids if not isinstance(solid.shape, Round | Rod)]
    if any(isinstance(shape, Sheet) for shape in shapes):
        raise InputError(
            "A named surface of a mesh cannot be meshed together with a ball, an ellipsoid or a "
            "cylinder. Make that [[region]] a group of fem.mesh too."
        )
    found = SolidArrangement.of(shapes, medium.half_sides)
    return FlatFaces(found.vertices, found.triangles, found.patch)


def _require_room(medium: GeneralMedium, flat: FlatFaces, sizes: SolidSizes) -> None:
    """Refuse polyhedra that have more triangles than the unknowns or the memory allow."""
    faces = medium.faces
    count = min(int((~faces.curved).sum()), flat.count_of_planes)
    cells = _CELLS_PER_TRIANGLE * count
    if count < 1000:
        return
    owner = np.bincount(faces.solid[~faces.curved] + 1)[1:].argmax()
    subject = f"the {count:,} triangles of {medium.solids[owner].key}"
    remedy = "Simplify the surface, as PyVista's decimate does, or use the particles alone."
    if cells > sizes.most_cells:
        raise InputError(
            f"The elements follow {subject}, which takes over {_UNKNOWNS_PER_CELL * cells:.2g} "
            f"unknowns at the lowest degree. That is more than fem.max_unknowns. {remedy} Or raise "
            "that limit."
        )
    require_memory(_BYTES_PER_CELL * cells, f"a mesh of {subject}", remedy)


def _require_room_for_quadrics(medium: GeneralMedium, sizes: SolidSizes) -> None:
    """Refuse round solids that are so thin or so many that even the widest cells would not fit."""
    faces = medium.faces
    cells: dict[str, float] = {}
    areas = np.bincount(faces.solid[faces.curved], faces.areas[faces.curved])
    for number in np.flatnonzero(areas).tolist():
        solid = medium.solids[number]
        assert isinstance(solid.shape, Round | Rod)
        radians = areas[number] * Quadric.of(solid.shape).square_radians_per_area()
        cells[solid.key] = cells.get(solid.key, 0) + _CELLS_PER_SQUARE_RADIAN * radians
    if (total := sum(cells.values())) > sizes.most_cells:
        worst = max(cells, key=cells.__getitem__)
        raise InputError(
            f"Cells must follow the sharpest curvature of round solids, above all that of {worst}. "
            f"That takes about {_UNKNOWNS_PER_CELL * total:.2g} unknowns at the lowest degree, "
            "which is more than fem.max_unknowns. Make it thicker, take a short cylinder for a "
            "flat ellipsoid and a long cuboid for a thin rod, or use the particles alone."
        )


def _attempt(
    sizing: Sizing,
    flat: FlatFaces,
    quadrics: list[Quadric],
    sizes: SolidSizes,
    choices: tuple[int, int, float],
) -> tuple[GeneralMesh, Array]:
    """Return a mesh, and requests for smaller cells wherever it had to leave some flat."""
    scaled, medium, half = sizing.scaled, sizing.scaled.case.general, sizes.half_sides
    options = _OPTIONS | {"Mesh.Algorithm": choices[0], "Mesh.Algorithm3D": choices[1]}
    patience = 20 + 2e-3 * len(flat.triangles) + len(quadrics) + 0.2 / sizing.scale**3
    with separate_gmsh(options, patience) as gmsh:
        mesher = SkinMesher(gmsh, medium, flat, quadrics)
        skin, view = mesher.meshed(sizes, _ANGLE * min(sizing.scale, 1.3), choices[2])
        straight = filled(gmsh, skin, np.isnan(medium.reactivities), half, view)
    offsets = np.abs(np.abs(skin.points[skin.triangles].mean(axis=1)) - half)
    is_periodic = (offsets[:, sizes.periodic] < 1e-9).any(axis=1)
    untangler = Untangler(BentMesh.onto(skin, quadrics, *straight), skin, quadrics, is_periodic)
    if quadrics:
        require_true_zones(medium, untangler.mesh, skin, quadrics)
    untangler.untangle()
    requests = untangler.requests()
    # All that reflects is one surface, of which a small piece matters as little as any other.
    kinds = np.where(medium.reactivities[skin.sides] == 0, NONE, skin.sides)
    misplaced, bent = untangler.give_way(first_equal_row(np.sort(kinds, axis=1))), untangler.mesh
    beyond = skin.sides.sum(axis=1)[bent.triangle] - bent.zone[:, None]
    beyond[(bent.triangle == NONE) | (beyond == bent.zone[:, None])] = NONE
    mesh = tagged(scaled, bent.points, bent.cells, bent.zone, beyond)
    require_same_faces(medium, mesh.cells, bool(quadrics))
    return GeneralMesh(replace(mesh.cells, bulges=bent.bulges()), mesh.glued, misplaced), requests
