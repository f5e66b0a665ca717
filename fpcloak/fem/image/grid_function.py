"""Turn values on the cells of an image's grid into a DOLFINx ``Function``."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from fpcloak.arrays import Array, Counts
from fpcloak.fem.image.slab import Slab


def function_on_cells(slab: Slab, cells: Counts, values: Array) -> Any:
    """Return a discontinuous ``Function`` with ``values`` [cell][corner] on this rank's cells.

    ``cells`` holds their indices, as [cell][axis]. Collective.
    """
    comm, dimension, corners = slab.comm, slab.dimension, np.array(list(slab.corners))
    x_first = np.lexsort(corners.T)  # which is DOLFINx's order
    shape = tuple(slab.counts + 1)
    vertices = np.ravel_multi_index(tuple((cells[:, None] + corners[x_first]).T), shape).T
    own_points = np.array_split(np.arange(np.prod(shape)), comm.size)[comm.rank]
    steps = np.column_stack(np.unravel_index(own_points, shape))
    points = slab.medium.box.to_case(steps * slab.spacing - slab.medium.half_sides)
    kind = "quadrilateral" if dimension == 2 else "hexahedron"
    coordinates = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(dimension,)))
    ghosting = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    grid = mesh.create_mesh(comm, np.ascontiguousarray(vertices), coordinates, points, ghosting)
    function = fem.Function(fem.functionspace(grid, ("DG", 1)), name="P")
    of_all_ranks = np.vstack(comm.allgather(values[:, x_first]))
    dofs = function.function_space.dofmap.list
    function.x.array[dofs] = of_all_ranks[grid.topology.original_cell_index]
    return function
