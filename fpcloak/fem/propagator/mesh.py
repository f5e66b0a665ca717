"""Mesh a medium finely enough for the spreads of some jumps, and move that mesh with outlines."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from fpcloak.arrays import Array
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.fem.general.curved_cells import GeneralMesh
from fpcloak.fem.general.general_medium import MeshedGeneralMedium
from fpcloak.fem.general.meshing.adaptive_mesh import AdaptiveMesh
from fpcloak.fem.general.meshing.line_mesh import line_mesh, line_nodes
from fpcloak.fem.general.meshing.moving import has_same_cells, moved_mesh
from fpcloak.fem.general.meshing.triangles import Triangles
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.fem.propagator.jumps import periods_of, wrapped
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.gmsh_session import load_gmsh

# The scale of the cells that the medium's own features ask for.
_SCALE = 2.0
# In L. A cell must span under half of a period, so that the turns between unknowns can be told.
LARGEST_CELL = 0.25
# Cells keep their size for so many of themselves round a jump, and then grow at this rate.
_MARGIN, _GROWTH = 1.0, 1.0
# With more corners than this, as round a mask, none gets layers.
_FEW_CORNERS = 24
# In kT: the most that U rises across a cell, and how far above the data that still counts.
_RISE, _VISITED = 6.0, 25.0


def bare(case: Case) -> ScaledCase:
    """Return a case in the solvers' units, without the source and the times that jumps ignore."""
    box = case.box
    radial, centre = case.radial.in_units_of(box.length_scale), box.to_scaled(np.array(case.centre))
    return ScaledCase(case, radial, box.half_sides, centre, np.array([np.inf]), None)


class WantedSizes:
    """This gives the size of cell that is wanted anywhere, from the sizes wanted at some places."""

    def __init__(self, case: Case, places: Array, sizes: Array) -> None:
        self._box, self._medium = case.box, case.general
        sizes = np.minimum(sizes, LARGEST_CELL)
        self.bulk, levels = float(np.quantile(sizes, 0.9)), np.floor(4 * np.log2(sizes))
        self._trees = [
            (sizes[levels == n].min(), KDTree(self._from_corner(places[levels == n]), **self._wrap))
            for n in np.unique(levels)
        ]
        self._highest = np.nanmax(self._potentials(places)[0], initial=-np.inf)

    @property
    def _wrap(self) -> dict[str, Any]:
        return {"boxsize": periods_of(self._box)} if self._box.periodic_axes else {}

    def _from_corner(self, points: Array) -> Array:
        half = self._box.half_sides
        return np.clip(wrapped(points, self._box) + half, 0, 2 * half - 1e-9)

    def _potentials(self, points: Array) -> Array:
        """Return U and the size of its slope at these points, or NaN in a hole."""
        half, found = self._box.half_sides - 1e-9, np.full((2, len(points)), np.nan)
        points = np.clip(wrapped(points, self._box), -half, half)
        zones = self._medium.zone_at(points)
        for zone in self._medium.materials.keys() & set(zones.tolist()):
            energy, places = self._medium.materials[zone].energy, points[zones == zone]
            places = self._box.to_case(places)
            slopes = 0.0 if energy.constant is not None else energy.gradient(places)
            found[0, zones == zone] = energy(places)
            found[1, zones == zone] = np.linalg.norm(np.atleast_2d(slopes), axis=1)
        return found * [[1], [self._box.length_scale]]

    def heights(self, points: Array) -> Array:
        """Return by how much U exceeds its highest value at the places."""
        return np.nan_to_num(self._potentials(points)[0] - self._highest)

    def __call__(self, points: Array) -> Array:
        potentials, slopes = self._potentials(points)
        slopes = np.where(potentials < self._highest + _VISITED, slopes, 0.0)
        sizes, shifted = _RISE / np.maximum(slopes, _RISE / LARGEST_CELL), self._from_corner(points)
        for size, tree in self._trees:
            beyond = np.maximum(tree.query(shifted)[0] - _MARGIN * size, 0)
            sizes = np.minimum(sizes, size + _GROWTH * beyond)
        return sizes


@dataclass(frozen=True)
class _JumpSizing(Sizing):
    wanted: Any = None

    def sizes_near_source(self, points: Array) -> Array:
        return self.wanted(points)


class _EvenMesh(AdaptiveMesh):
    """Its first triangles have the size that most jumps want, since halving them wastes cells."""

    def _unfolded(self, size: float) -> Triangles:
        assert isinstance(self._sizing, _JumpSizing)
        half = self._scaled.half_sides
        grid = np.stack(np.meshgrid(*np.linspace(-half, half, 24).T), axis=-1).reshape(-1, 2)
        grid = grid[np.isnan(self._medium.reactivities[self._medium.zone_at(0.999 * grid)])]
        typical = np.median(self._sizing.wanted(grid)) if len(grid) else size
        return super()._unfolded(min(size, typical))


class JumpMesh:
    """A jump mesh is made for one case, and then placed in the cases near it."""

    def __init__(self, case: Case, wanted: WantedSizes, most_cells: int, layers: int) -> None:
        self._scaled = scaled = bare(case)
        self.medium = MeshedGeneralMedium(scaled, whole_potential=True)
        sizing = _JumpSizing(scaled, _SCALE, wanted=wanted)
        if scaled.dimension == 1:
            self._nodes = nodes = line_nodes(sizing, most_cells)
            while len(nodes) <= most_cells:
                counts = np.diff(nodes) / wanted((nodes[1:] + nodes[:-1])[:, None] / 2)
                if counts.max() < 1.2:
                    break
                counts = np.ceil(counts / 1.2).clip(1, 3).astype(int)
                parts = map(np.linspace, nodes[:-1], nodes[1:], counts + 1)
                self._nodes = nodes = np.concatenate([nodes[:1], *(part[1:] for part in parts)])
            self._first = line_mesh(nodes, scaled)
        else:
            load_gmsh()
            self._triangles = mesh = _EvenMesh(self.medium, sizing, most_cells)
            mesh.layers = np.minimum(mesh.layers, layers * (len(mesh.layers) <= _FEW_CORNERS))
            self._first = mesh.finished()
            if not self.medium.cloak.medium.shells:
                self._first = moved_mesh(mesh.mesh, mesh.layers, scaled, scaled) or self._first
        self.cell_count = len(self._first.cells)
        self._space: Space | None = None

    def with_degree(self, degree: int) -> Space:
        """Choose the degree, and return the space of the first case."""
        domain = MeshDomain.distribute(self._first, self._scaled, MPI.COMM_SELF)
        self._space, self._order = Space(domain, degree), domain.order
        return self._space

    def _moved(self, scaled: ScaledCase) -> GeneralMesh | None:
        before = self._scaled
        if scaled.dimension == 1:
            old, new = (each.case.general.junctions for each in (before, scaled))
            if not np.array_equal(old.sides, new.sides):
                return None
            held = (
                [
                    each.case.general.resistances,
                    each.case.general.junctions.x,
                    each.centre,
                    each.case.sinks,
                ]
                for each in (before, scaled)
            )
            if all(map(np.array_equal, *held)):
                return self._first
            return line_mesh(np.interp(self._nodes, old.x, new.x), scaled)
        if has_same_cells(before, scaled):
            return self._first
        if self.medium.cloak.medium.shells:
            return None
        return moved_mesh(self._triangles.mesh, self._triangles.layers, before, scaled)

    def placed(self, case: Case) -> tuple[Space, MeshedGeneralMedium] | None:
        """Return a case's space and medium, or None if the mesh cannot move so far."""
        mesh = self._moved(scaled := bare(case))
        if mesh is None or not np.array_equal(mesh.glued, self._first.glued):
            return None
        assert self._space is not None
        space = copy(self._space)
        space.domain = replace(space.domain, scaled=scaled, cells=mesh.cells[self._order])
        return space, MeshedGeneralMedium(scaled, like=self.medium)
