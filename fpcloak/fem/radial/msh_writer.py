"""Write the built-in mesh of a case as a curved .msh file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.fem.meshes.refinement import first_sizing
from fpcloak.fem.meshes.simplices import OUTSIDE, barycentric, facets_of, on_wall
from fpcloak.fem.meshes.sizing import BULK_SIZE
from fpcloak.fem.radial.layered_mesh import generate
from fpcloak.fem.radial.msh_reader import REGIONS
from fpcloak.fem.radial.polar_cells import CurvedMesh
from fpcloak.fem.radial.shell_coefficients import ShellCoefficients
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.files import atomic
from fpcloak.runtime.gmsh_session import gmsh_model

_SHAPES = {1: "Line", 2: "Triangle", 3: "Tetrahedron"}
_ORDER = {2: 3, 3: 2}


def write_mesh(case: Case, path: Path) -> int:
    """Write MSH 4.1 and return the number of cells. Not collective: call it on one rank."""
    scaled = ScaledCase.of(case)
    sizing = first_sizing(scaled)
    if np.prod(2 * scaled.half_sides / (BULK_SIZE * sizing.scale)) > (case.fem.max_unknowns or 0):
        raise InputError("fem.mesh_size gives more vertices than fem.max_unknowns. Raise either.")
    curved = _upright(generate(ShellCoefficients(scaled), sizing))
    cells, dimension = curved.simplices.cells, scaled.dimension
    with gmsh_model({"Mesh.MshFileVersion": 4.1, "Mesh.Binary": 0}) as gmsh:
        cell_type, reference = _element(gmsh, dimension, _ORDER[dimension])
        facet_type, on_facet = _element(gmsh, dimension - 1, _ORDER[dimension])
        facets, _, neighbour = facets_of(cells)
        facets = facets[neighbour < 0]
        keys = [_node_keys(*pair, dimension) for pair in ((cells, reference), (facets, on_facet))]
        _, first, numbers = np.unique(
            np.vstack(keys), return_index=True, return_inverse=True, axis=0
        )
        cell_nodes, facet_nodes = np.split(numbers.ravel() + 1, [len(keys[0])])
        points = curved.cells.positions(reference).reshape(-1, dimension)[first] + scaled.centre
        points = np.pad(case.box.to_case(points), ((0, 0), (0, 3 - dimension)))

        core = curved.cells.inner < scaled.radial.core_radius
        region = np.where(curved.cells.shell == OUTSIDE, 0, 1 + core)
        groups = [
            (dimension, name, cell_type, cell_nodes.reshape(len(cells), -1)[region == index])
            for index, name in enumerate(REGIONS)
        ]
        for name in case.box.walls:
            chosen = on_wall(scaled, name, curved.simplices.points[facets]).all(axis=1)
            nodes = facet_nodes.reshape(len(facets), -1)[chosen]
            groups.append((dimension - 1, name, facet_type, nodes))
        for tag, (dim, name, element_type, nodes) in enumerate(groups, 1):
            if len(nodes):
                gmsh.model.addDiscreteEntity(dim, tag)
                if tag == 1:
                    gmsh.model.mesh.addNodes(dim, tag, np.arange(len(points)) + 1, points.ravel())
                gmsh.model.mesh.addElementsByType(tag, element_type, [], nodes.ravel())
                gmsh.model.addPhysicalGroup(dim, [tag], tag, name)
        with atomic(path) as scratch:
            try:
                gmsh.write(str(scratch))
            except Exception as error:  # gmsh raises nothing more specific
                raise OSError(str(error)) from error
            if not scratch.read_bytes().rstrip().endswith(b"$EndElements"):
                raise OSError("the disk took only part of it")
    return len(cells)


def _upright(curved: CurvedMesh) -> CurvedMesh:
    """Return the mesh as other programs expect it: positive cells, with evenly spaced nodes."""
    mesh, cells = curved.simplices, curved.cells
    order = np.tile(np.arange(mesh.cells.shape[1]), (len(cells), 1))
    order[np.linalg.det(cells.corners[:, 1:] - cells.corners[:, :1]) < 0, :2] = [1, 0]
    rows = np.arange(len(cells))[:, None]
    cells = replace(
        cells,
        corners=cells.corners[rows, order],
        depths=cells.depths[rows, order],
        offset=np.where(cells.offset > 0, 1e6, 0.0),
        bends=cells.bends[rows[..., None], order[..., None], order[:, None]],
    )
    return replace(curved, simplices=replace(mesh, cells=mesh.cells[rows, order]), cells=cells)


def _element(gmsh: Any, dimension: int, order: int) -> tuple[int, Array]:
    """Return gmsh's number for a simplex, and its nodes in the unit reference cell."""
    kind = gmsh.model.mesh.getElementType(_SHAPES[dimension], order)
    nodes = gmsh.model.mesh.getElementProperties(kind)[4].reshape(-1, dimension)
    return kind, (nodes + 1) / 2 if dimension == 1 else nodes


def _node_keys(simplices: Counts, reference: Array, dimension: int) -> Counts:
    """Return a key for each node that all its cells share: the vertices that it is the mean of."""
    order = _ORDER[dimension]
    shares = np.rint(order * barycentric(reference)).astype(int)
    corners = np.array([np.repeat(np.arange(len(row)), row) for row in shares])
    return np.sort(simplices[:, corners], axis=2).reshape(-1, order)
