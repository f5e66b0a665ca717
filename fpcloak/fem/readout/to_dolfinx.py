"""Give the density as a DOLFINx ``Function``, on a mesh with its true coordinates.

The solver's own mesh will not do: it is glued across periodic walls, and its cells all look like
the reference cell. So the cells are rebuilt with polynomial geometry, and P is projected on each.
"""

import warnings
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.discretisation.elements import CELLS, quadrature
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.readout.point_masses import Density
from fpcloak.model.fields.tensors import determinants

_CURVED_DEGREE = {2: 5, 3: 3}
# Layers at a corner or a singular ring can be thinner than this [L], which coordinates cannot hold.
_THINNEST = 1e-12
_NEGLIGIBLE_MASS = 1e-4


def density_function(space: Space, density: Density) -> Any:
    """Return a density at one time, given in units of L, as a ``Function`` in the case's units.

    Each cell keeps its exact mass. Collective.
    """
    domain, dimension = space.domain, space.domain.scaled.dimension
    geometry = _lagrange(dimension, _CURVED_DEGREE[dimension] if _is_curved(space) else 1)
    element = _lagrange(dimension, space.degree, discontinuous=True)
    nodes = domain.cells.positions(geometry.basix_element.points) + domain.scaled.centre
    values, masses, kept = _projected(space, density, nodes, geometry, element)
    if (lost := domain.total(masses[~kept].sum(keepdims=True))[0]) > _NEGLIGIBLE_MASS:
        warnings.warn(
            f"The function lacks a mass of {lost:.2g}, which lies in cells thinner than "
            f"{_THINNEST:g} L at a corner or a singular ring.",
            stacklevel=5,
        )
    labels = _node_labels(space, geometry.degree, nodes)
    parts = domain.comm.allgather((labels[kept], nodes[kept], values[kept]))
    labels, nodes, values = (np.concatenate(column) for column in zip(*parts, strict=True))

    box = domain.scaled.case.box
    true_mesh = _distributed(domain.comm, labels, box.to_case(nodes), geometry)
    function = fem.Function(fem.functionspace(true_mesh, element), name="P")
    own_values = (
        values[true_mesh.topology.original_cell_index] / box.length_scale**box.volume_dimension
    )
    function.x.array[function.function_space.dofmap.list] = own_values
    return function


def _lagrange(dimension: int, degree: int, **options: Any) -> Any:
    variant = basix.LagrangeVariant.equispaced  # which VTK's cells have too
    return basix.ufl.element("Lagrange", CELLS[dimension], degree, variant, **options)


def _is_curved(space: Space) -> bool:
    domain = space.domain
    factors = domain.cells.volume_factors(quadrature(domain.scaled.dimension, 1).points)
    return any(domain.comm.allgather((np.ptp(factors, axis=1) > 1e-9 * factors[:, 0]).any()))


def _projected(
    space: Space, density: Density, nodes: Array, geometry: Any, element: Any
) -> tuple[Array, Array, Flags]:
    """Return P in the new cells [cell][function], their masses, and which are thick enough."""
    cells, dimension = space.domain.cells, space.domain.scaled.dimension
    rule = quadrature(dimension, space.degree + geometry.degree)
    basis, slopes = element.tabulate(0, rule.points)[0], geometry.tabulate(1, rule.points)[1:]
    values, masses = np.zeros((len(cells), element.dim)), np.zeros(len(cells))
    kept = np.zeros(len(cells), dtype=bool)
    for block in np.array_split(np.arange(len(cells)), len(cells) // 200 + 1):
        true_volumes = cells[block].volume_factors(rule.points) * rule.weights
        point_masses = density(block, rule.points)[0] * true_volumes
        offsets = nodes[block] - nodes[block, :1]
        jacobians = np.einsum("kpn,cna->cpak", slopes, offsets, optimize=True)
        volumes = np.abs(determinants(jacobians)) * rule.weights
        sizes = np.abs(offsets).max(axis=(1, 2))
        thick = volumes.sum(axis=1) > _THINNEST * np.maximum(sizes, _THINNEST) ** (dimension - 1)
        mass_matrices = (basis.T * volumes[thick, None]) @ basis
        moments = (point_masses[thick] @ basis)[..., None]
        values[block[thick]] = np.linalg.solve(mass_matrices, moments)[..., 0]
        masses[block], kept[block] = point_masses.sum(axis=1), thick
    return values, masses, kept


def _node_labels(space: Space, degree: int, nodes: Array) -> Counts:
    """Return a number for each [cell][node]. A node's images across periodic walls get others."""
    glued, half_sides = Space(space.domain, degree), space.domain.scaled.half_sides
    on_high_walls = (nodes > half_sides - _THINNEST / 2) @ 2 ** np.arange(len(half_sides))
    return 8 * glued.global_numbers(glued.cell_dofs) + on_high_walls


def _distributed(comm: Any, labels: Counts, nodes: Array, geometry: Any) -> Any:
    """Return the distributed mesh of these nodes, with ghost cells for integrals over facets."""
    dimension = nodes.shape[2]
    _, first, cells = np.unique(labels, return_index=True, return_inverse=True)
    mine = slice(None if comm.rank == 0 else 0)
    points = nodes.reshape(-1, dimension)[first]
    coordinates = ufl.Mesh(basix.ufl.blocked_element(geometry, (dimension,)))
    ghosting = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(
        comm, cells.reshape(labels.shape)[mine], coordinates, points[mine], ghosting
    )
