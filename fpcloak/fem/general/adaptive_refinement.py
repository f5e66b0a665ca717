"""Choose the meshes and degrees on which a general medium is solved in turn."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array, Flags
from fpcloak.fem.convergence import LimitReached
from fpcloak.fem.discretisation.space import MeshDomain
from fpcloak.fem.general.curved_cells import NONE, GeneralMesh
from fpcloak.fem.general.general_refinement import GeneralRefinement
from fpcloak.fem.general.indicators import Indicators
from fpcloak.fem.general.meshing.adaptive_mesh import AdaptiveMesh
from fpcloak.fem.general.meshing.common_medium import with_common_medium
from fpcloak.fem.general.meshing.line_mesh import fixed_nodes, line_mesh, line_nodes
from fpcloak.fem.general.meshing.moving import has_same_cells, moved_mesh
from fpcloak.fem.general.meshing.solid_mesh import solid_mesh
from fpcloak.fem.general.solid_refinement import SolidRefinement
from fpcloak.fem.meshes.refinement import Refinement, first_sizing
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.fem.radial.radial_medium import MediumWithShells
from fpcloak.model.fem_settings import MAX_DEGREE
from fpcloak.model.general.boundaries import jumps_on_reservoirs
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.mpi import on_root

# A first solve with more unknowns than this takes a lower degree, down to 2.
_COMFORTABLE = 120_000
# The error of cutting off a corner, over each of its tip's indicators. They were measured by
# adding layers. ``benchmarks/general_fem.py random`` checks the estimate that results.
_TIP_FACTOR, _UNMATCHED_FACTOR = 1.3, 0.01
# The next degree may change a result by this many times what the indicators foretell.
_SAFETY, _LEAST_ERROR_PER_CHANGE = 4.0, 0.5
_CELLS_ACROSS_A_LAYER = 12


class LineRefinement(GeneralRefinement):
    """This refinement serves 1D, where cells are cheap: it starts fine, and refines as a whole."""

    def _mesh(self, sizing: Sizing) -> GeneralMesh:
        self._nodes = line_nodes(sizing, self.most_unknowns // (2 * MAX_DEGREE))
        return line_mesh(self._nodes, self.scaled)

    def moved(self, scaled: ScaledCase) -> GeneralMesh | None:
        """Return the mesh stretched to another case's fixed nodes, or None if not as many."""
        scaled = with_common_medium(scaled)
        before, after = fixed_nodes(self.scaled), fixed_nodes(scaled)
        if len(before) != len(after):
            return None
        return line_mesh(np.interp(self._nodes, before, after), scaled)


class BallRefinement(GeneralRefinement):
    """This refinement serves lone balls, which have no edges: it refines the mesh as a whole."""

    def _mesh(self, sizing: Sizing) -> GeneralMesh:
        self._latest = solid_mesh(sizing, self.most_unknowns)
        return self._latest

    def moved(self, scaled: ScaledCase) -> GeneralMesh | None:
        return self._latest if has_same_cells(self.scaled, with_common_medium(scaled)) else None


@dataclass(frozen=True, eq=False)
class _SummedIndicators:
    """These are the error indicators, summed for each cell before grading, or for each corner."""

    in_bulk: Array
    in_layers: Array
    at_tips: Array


class AdaptiveRefinement(GeneralRefinement):
    """This refinement serves 2D, by grading corners, splitting cells or raising the degree."""

    medium: MediumWithShells

    def __init__(self, medium: MediumWithShells, sizing: Sizing, comm: MPI.Intracomm) -> None:
        super().__init__(medium, sizing, comm)
        self._errors: _SummedIndicators | None = None
        self._contraction = 1.0  # of the indicators, from the degree below

    def _mesh(self, sizing: Sizing) -> GeneralMesh:
        """Start a new adaptive mesh of these sizes, and return it with its corners' layers."""
        self._adaptive_mesh = AdaptiveMesh(self.medium, sizing, max(self.most_unknowns // 6, 2000))
        self._latest: GeneralMesh | None = None
        return self._adaptive_mesh.finished()

    def moved(self, scaled: ScaledCase) -> GeneralMesh | None:
        mesh, layers = self._adaptive_mesh.mesh, self._adaptive_mesh.layers
        scaled = with_common_medium(scaled)
        if self.medium.cloak.medium.shells:
            self._latest = self._latest or self._adaptive_mesh.finished()
            return self._latest if has_same_cells(self.scaled, scaled) else None
        if not has_same_cells(self.scaled, scaled):
            return moved_mesh(mesh, layers, self.scaled, scaled)
        self._latest = self._latest or moved_mesh(mesh, layers, self.scaled, self.scaled)
        return self._latest

    def levels(self, degree: int) -> Iterator[tuple[MeshDomain, int]]:
        if self.settings.mesh is None:
            bulk = 2 * math.prod(2 * self.scaled.half_sides) / (0.25 * self.sizing.scale) ** 2
            self._require_room(bulk, self.settings.degree or 2)
        first = on_root(self.comm, lambda: self._mesh(self.sizing))
        degree = min(max(degree, int(0.6 * -math.log10(self.tolerance) + 2.7)), 7)
        cells, room = len(first.cells), min(self.most_unknowns, _COMFORTABLE)
        affordable = max(math.isqrt(2 * room // cells), 3 if self._fits(cells, 3) else 2)
        degree = self.settings.degree or min(degree, affordable)
        self._require_room(cells, degree)
        domain = MeshDomain.distribute(first, self.scaled, self.comm)
        while True:
            yield domain, degree
            mesh, higher, limit = on_root(self.comm, partial(self._next, degree))
            if mesh is None and not higher:
                raise LimitReached(limit)
            degree += higher
            if not self._fits(len(mesh.cells) if mesh else domain.cell_count, degree):
                raise LimitReached("fem.max_unknowns")
            if mesh is not None:
                domain = MeshDomain.distribute(mesh, self.scaled, self.comm)

    def inspect(self, indicators: Callable[[], Indicators], domain: MeshDomain) -> None:
        found, cells = indicators(), domain.cells
        parts = self.comm.gather(
            (found.missed, found.unmatched, cells.parent, cells.corner, cells.tip)
        )
        if parts is not None:
            missed, unmatched, parent, corner, tip = map(np.concatenate, zip(*parts, strict=True))
            self._errors = self._summed(missed, unmatched, parent, corner, tip)
            self._parent, self._layered = parent, corner != NONE
        self.corner_error = self.comm.bcast(self._errors and float(self._errors.at_tips.sum()))
        now, below = domain.total(np.array([found.missed.sum(), np.sum(found.missed_below)]))
        self._contraction = float(now / below) if below else 1.0

    def error_per_change(self, change: float, degree: int) -> float:
        """Estimate the error that is left, as a multiple of the change from the degree below.

        It is below 1 where a degree gains much, and the corners add little.
        """
        case = self.scaled.case
        if any(_has_singular_flux(each.scaled) for each in self.sizing.variants):
            # The flux is singular there, and its error falls only as 1/degree².
            return max((degree - 1) ** 2 / (2 * degree - 1), 1.0)
        if self.medium.cloak.medium.shells or case.source.curve or not (change and case.is_static):
            return 1.0
        of_cells = max(_SAFETY * self._contraction, _LEAST_ERROR_PER_CHANGE)
        return min(of_cells + _SAFETY * self.corner_error / change, 1.0)

    def can_resolve(self, layers: Array, domain: MeshDomain, degree: int) -> bool:
        """Return whether the unknowns allow for resolving these boundary layers.

        Only the cells along a layer shrink, and a few more grade the mesh beside each.
        """
        along = domain.total(layers.sum(keepdims=True))[0] / degree**2
        return self._fits(domain.cell_count + _CELLS_ACROSS_A_LAYER * along, degree)

    def _summed(
        self,
        missed: Array,
        unmatched: Array,
        parent: np.ndarray,
        corner: np.ndarray,
        tip: np.ndarray,
    ) -> _SummedIndicators:
        """Sum the indicators over each cell before grading, and over each corner's tip."""
        refinement = self._adaptive_mesh
        # Where the solution is smooth, the change from the degree below covers a tip too.
        tip = np.where(np.r_[refinement.singular, False][tip], tip, NONE)
        cell, which = np.nonzero(tip != NONE)
        sizes = _TIP_FACTOR * missed[cell]
        sizes += _UNMATCHED_FACTOR * unmatched[cell] * refinement.unmatched[tip[cell, which]]
        at_tips = np.bincount(tip[cell, which], sizes, len(refinement.layers))
        at_tips = at_tips * np.maximum(1, 0.5 / refinement.orders)  # the degree hardly helps these
        layered, count = corner != NONE, len(refinement.mesh)
        in_layers = np.bincount(parent, missed * (layered & (tip == NONE).all(axis=1)), count)
        return _SummedIndicators(np.bincount(parent, missed * ~layered, count), in_layers, at_tips)

    def aim(
        self, excess: float, density_excess: float, density_by_cell: Array, map_excess: float = 0.0
    ) -> None:
        super().aim(excess, density_excess, density_by_cell, map_excess)
        if parts := self.comm.gather(density_by_cell):
            changes, count = np.concatenate(parts), len(self._adaptive_mesh.mesh)
            self._density = np.array(
                [
                    np.bincount(self._parent, changes * mask, count)
                    for mask in (~self._layered, self._layered)
                ]
            )

    def aim_at_points(self, domain: MeshDomain, excesses: Array, largest: float) -> None:
        # Indicators are energies, which at a corner fall as the square of the error at a point.
        energies = excesses**2 * self.tolerance
        self.inspect(partial(Indicators, energies, np.zeros_like(energies)), domain)
        super().aim_at_points(domain, excesses, largest)

    def _next(self, degree: int) -> tuple[GeneralMesh | None, bool, str]:
        """Return a new mesh or None, whether to raise the degree, and what would stop both."""
        errors, refinement, settings = self._errors, self._adaptive_mesh, self.settings
        assert errors is not None
        given = [f"fem.{key}" for key in ("mesh", "mesh_size", "degree") if getattr(settings, key)]
        limit = " and ".join(given) or "the corners of the medium"
        deepened = self.corner_error > self.tolerance / 3
        deepened = deepened and refinement.deepen(errors.at_tips, self.tolerance / 6)
        # The tips are part of the change from the degree below, and deeper layers mend that part.
        left = self._excess - deepened * self.corner_error / self.tolerance
        needs = []
        if left >= 0.6:
            needs.append((np.array([errors.in_bulk, errors.in_layers]), self._excess))
        if self._density_excess >= 0.6:
            needs.append((self._density, self._density_excess))
        if not needs:
            return refinement.finished() if deepened else None, False, limit
        marked = np.any([_largest(parts.sum(axis=0), 0.25 / excess) for parts, excess in needs], 0)
        (in_bulk, in_layers), excess = max(needs, key=lambda need: need[1])
        may_refine = settings.mesh is None and settings.mesh_size is None
        may_raise = settings.degree is None and degree < MAX_DEGREE
        fans = marked & (in_layers > 0)
        widespread = bool(marked.mean() > 0.4 or in_layers.sum() > in_bulk.sum())
        higher = may_raise and (
            widespread or not may_refine or bool(self.medium.cloak.medium.shells)
        )
        if may_refine and (excess > 8 or not higher):
            refinement.refine(marked & ~fans | fans & (not higher), fans)
        elif not deepened:
            return None, higher, limit
        return refinement.finished(), higher, limit


def _has_singular_flux(scaled: ScaledCase) -> bool:
    """Return whether P jumps on a reservoir, or the source's wall ends on an absorbing wall."""
    if scaled.case.is_fed and jumps_on_reservoirs(scaled.case.general, scaled.case.reservoirs):
        return True
    if not (wall := scaled.case.source_wall):
        return False
    axis = scaled.plane(wall)[0]
    return any(scaled.plane(sink)[0] != axis for sink in scaled.case.box.absorbing_walls)


def _largest(errors: Array, share_left: float) -> Flags:
    """Mark the cells with the largest errors, leaving at most this share of their sum."""
    ordered = np.sort(errors)
    threshold = ordered[np.searchsorted(np.cumsum(ordered), max(share_left, 2e-3) * ordered.sum())]
    # A round threshold, so that rounding on other ranks marks the same cells.
    return errors > 2 ** (np.floor(2 * np.log2(threshold + 1e-300)) / 2)


def general_refinement(medium: MediumWithShells, comm: MPI.Intracomm) -> Refinement:
    """Return the refinement of a general medium in 1D, 2D or 3D."""
    in_3d = SolidRefinement if medium.scaled.has_solids else BallRefinement
    kind = (LineRefinement, AdaptiveRefinement, in_3d)[medium.scaled.dimension - 1]
    return kind(medium, first_sizing(medium.scaled), comm)
