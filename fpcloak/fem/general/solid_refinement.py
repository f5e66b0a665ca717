"""Choose the meshes and degrees on which a 3D medium with solids is solved in turn."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array, Counts
from fpcloak.fem.convergence import LimitReached
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.space import MeshDomain
from fpcloak.fem.general.curved_cells import NONE, GeneralMesh
from fpcloak.fem.general.general_refinement import GeneralRefinement
from fpcloak.fem.general.indicators import Indicators
from fpcloak.fem.general.meshing.adaptive_mesh import even_share
from fpcloak.fem.general.meshing.adaptive_solid import AdaptiveSolid
from fpcloak.fem.general.meshing.common_medium import with_common_medium
from fpcloak.fem.general.meshing.fronts import front_depths, heights
from fpcloak.fem.general.meshing.mesh_to_cells import for_variant
from fpcloak.fem.general.meshing.moving import has_same_cells
from fpcloak.fem.general.meshing.solid_mesh import solid_mesh
from fpcloak.fem.meshes.refinement import Refinement
from fpcloak.fem.meshes.simplices import on_wall
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.mpi import on_root

_HIGHEST_DEGREE = 6
# The error at a rim, over what its indicators leave to higher degrees. Added layers showed 0.25 to
# 0.45, and ``benchmarks/solids_elements.py`` checks the estimates that result.
_RIM_FACTOR = 0.7
# The rims may take this part of the tolerance, and new layers aim at half of that.
_PART_FOR_RIMS = 0.3
# A step aims at this part of what is allowed, since a further solve costs more than spare cells.
_AIM = 0.5
_MOST_HALVINGS, _MOST_GROWTH, _FEW_RIMS = 6, 4.0, 40
# Bisecting more cells than this, for each one that there is, costs more than a higher degree.
_WIDESPREAD = 0.8
# The next degree may change a result by this many times what the indicators foretell.
_SAFETY, _LEAST_ERROR_PER_CHANGE, _IN_A_FRONT = 3.0, 0.6, 1.5
# What a degree leaves of the indicators, where that is not known, and at most.
_USUAL_CONTRACTION, _MOST_CONTRACTION = 0.2, 0.45


class _Need(NamedTuple):
    """A need is the part of each cell in one kind of error, and that over what is allowed."""

    errors: Array
    excess: float


class SolidRefinement(GeneralRefinement):
    """This refinement serves solids, by layers along rims, bisection, or a higher degree."""

    def __init__(self, medium: MeshedMedium, sizing: Sizing, comm: MPI.Intracomm) -> None:
        super().__init__(medium, sizing, comm)
        self._degree, self._contraction = 0, _USUAL_CONTRACTION

    def _mesh(self, sizing: Sizing) -> GeneralMesh:
        """Start a new adaptive mesh of these sizes, with the layers that its rims usually need."""
        bare = AdaptiveSolid.of(solid_mesh(sizing, self.most_unknowns), sizing)
        if not self._fits(len(bare.parted.graded), self.settings.degree or 3):
            bare = bare.without_fronts()
        # That is about the error of bare rims. Where they are many, they are short and have less.
        shortness = min(_FEW_RIMS / max(len(bare.rims), 1), 1.0) ** (2 * bare.exponents)
        usual = 0.1 * (1 - bare.exponents) ** 2 * shortness
        for allowed in _PART_FOR_RIMS * self.tolerance * 4.0 ** np.arange(6):
            mesh = bare.deepened(usual, allowed).parted
            if self._fits(len(mesh.graded), self.settings.degree or 3):
                return self._adopted(mesh)
        return self._adopted(bare.parted)

    def _adopted(self, mesh: AdaptiveSolid) -> GeneralMesh:
        self._adaptive, self._latest = mesh, mesh.finished(self.scaled)
        return self._latest

    def moved(self, scaled: ScaledCase) -> GeneralMesh | None:
        if not has_same_cells(self.scaled, scaled := with_common_medium(scaled)):
            return None
        if not scaled.case.general.resistances.any():
            return self._latest
        return replace(self._latest, cells=for_variant(self._latest.cells, scaled, traps=False))

    def remeshed(self, other: Refinement) -> GeneralMesh:
        sizing = Sizing(other.scaled, self.sizing.scale)
        bare = AdaptiveSolid.of(solid_mesh(sizing, self.most_unknowns), sizing)
        if not np.isfinite(self._adaptive.fronts).any():
            bare = bare.without_fronts()
        return bare.like(self._adaptive).parted.finished(other.scaled)

    def levels(self, degree: int) -> Iterator[tuple[MeshDomain, int]]:
        first = on_root(self.comm, lambda: self._mesh(self.sizing))
        count = self._counted(first)
        while degree > 2 and not (self._fits(count, degree) and self._has_memory(count, degree)):
            degree -= 1
        self._degree = self.settings.degree or degree
        self._require_room(count, self._degree)
        domain = MeshDomain.distribute(first, self.scaled, self.comm)
        while True:
            yield domain, self._degree
            mesh, degree, limit = on_root(self.comm, self._next)
            if mesh is None and degree == self._degree:
                raise LimitReached(limit)
            self._degree, count = degree, self._counted(mesh) if mesh else count
            if not self._has_memory(count, degree):
                raise LimitReached("the memory of this machine")
            if mesh is not None:
                domain = MeshDomain.distribute(mesh, self.scaled, self.comm)

    def _counted(self, mesh: GeneralMesh) -> int:
        """Return the number of a new mesh's cells, and note which part of them are layers."""
        self._in_layers = float(np.mean(mesh.cells.corner != NONE))
        return len(mesh.cells)

    def inspect(self, indicators: Callable[[], Indicators], domain: MeshDomain) -> None:
        found, self._order = indicators(), domain.order
        both = self._gathered(np.column_stack(np.broadcast_arrays(found.missed, found.rough)))
        if both is not None:
            self._missed, self._rough = both.T
            mesh, exponents = self._adaptive, self._adaptive.exponents
            # At a rim the error falls only as degree^(−4λ), so the more lies in higher degrees.
            unseen = 1 / ((1 + 1 / self._degree) ** (4 * exponents) - 1)
            self._at_rims = _RIM_FACTOR * mesh.by_rim(self._missed) * unseen
        self.corner_error = on_root(self.comm, lambda: float(self._at_rims.sum()))
        now, below = domain.total(np.array([found.missed.sum(), np.sum(found.missed_below)]))
        self._contraction = float(now / below) if below else _USUAL_CONTRACTION
        self._sharpness = self._sharpest_front(domain)

    def error_per_change(self, change: float, degree: int) -> float:
        """Estimate the error that is left, as a multiple of the change from the degree below.

        It is above 1 where a degree gains little, as in a front that is thinner than its cells.
        """
        least = 1.0 if self.scaled.case.changes_in_time else _LEAST_ERROR_PER_CHANGE
        if self._sharpness > degree**2 / 2:  # what such cells miss falls only as 1/degree²
            least = _IN_A_FRONT * (degree - 1) ** 2 / (2 * degree - 1)
        contraction = min(self._contraction, _MOST_CONTRACTION)
        return max(_SAFETY * contraction / (1 - contraction), least, _LEAST_ERROR_PER_CHANGE)

    def _sharpest_front(self, domain: MeshDomain) -> float:
        """Return the most depths of a front that one cell spans. Collective."""
        spans = heights(domain.cells.corners) / front_depths(domain.cells, self.sizing)
        return max(self.comm.allgather(float(spans.max(initial=0))))

    def _gathered(self, by_cell: Array) -> Array | None:
        """Return the values of all ranks' cells on rank 0, in the mesh's order. Collective."""
        if (parts := self.comm.gather((self._order, by_cell))) is None:
            return None
        order, values = map(np.concatenate, zip(*parts, strict=True))
        return values[np.argsort(order)]

    def aim(
        self, excess: float, density_excess: float, density_by_cell: Array, map_excess: float = 0.0
    ) -> None:
        if (density := self._gathered(density_by_cell)) is not None:
            self._errors = [_Need(self._missed, excess), _Need(density, density_excess)]
            self._errors += [_Need(self._in_bins(), map_excess)] if map_excess else []

    def _in_bins(self) -> Array:
        """Return each cell's part in the error of Π, which is mostly that of the flux beside it."""
        cells, scaled = self._latest.cells, self.scaled
        is_beside = on_wall(scaled, "bottom", cells.corners + scaled.centre).any(axis=1)
        volumes = np.abs(np.linalg.det(cells.offsets[:, 1:]))
        of_a_bin = (2 * scaled.half_sides[[0, 2]].min() / scaled.case.bins) ** 3
        beside = is_beside * self._rough * np.sqrt(volumes) / np.maximum(volumes, of_a_bin)
        return 3 * beside / (beside.sum() or 1) + self._missed / (self._missed.sum() or 1)

    def aim_at_points(self, domain: MeshDomain, excesses: Array, largest: float) -> None:
        # Indicators are energies, which at a rim fall as the square of the error at a point.
        energies = excesses**2 * self.tolerance
        self.inspect(partial(Indicators, energies, np.zeros_like(energies)), domain)
        super().aim_at_points(domain, excesses, largest)

    def can_resolve(self, layers: Array, domain: MeshDomain, degree: int) -> bool:
        """Return whether the unknowns allow for these layers, along which alone cells shrink."""
        along = domain.total((layers**2).sum(keepdims=True))[0] / degree**4
        return self._fits(domain.cell_count + along, degree)

    def _next(self) -> tuple[GeneralMesh | None, int, str]:
        """Return a new mesh or None, the next degree, and what would keep both as they are."""
        settings, degree, before = self.settings, self._degree, self._adaptive
        given = [f"fem.{key}" for key in ("mesh", "mesh_size", "degree") if getattr(settings, key)]
        # The user's own mesh is also the only way to give its shapes, so it is a first mesh.
        may_bisect = not (settings.mesh_size or (settings.mesh and settings.degree))
        mesh = self._deepened()
        needs = self._needs(is_deeper=mesh is not before)
        may_raise = settings.degree is None and degree < _HIGHEST_DEGREE
        if needs and may_raise and self._fits(len(mesh.parted.graded), degree + 1):
            cost = _added_cells(_halvings(needs, degree, 1.0), before) / len(before.graded)
            if not may_bisect or cost > _WIDESPREAD:
                gain, degree = max(self._contraction, 0.1), degree + 1
                needs = [need._replace(excess=need.excess * gain) for need in needs]
                needs = [need for need in needs if need.excess > 1]
        if needs and may_bisect:
            mesh = self._bisected(mesh, needs, degree)
        mesh = mesh if mesh is before else mesh.parted
        has_room = self._fits(len(mesh.graded), degree + 1) and not may_bisect
        limit = " and ".join(given) if has_room else "fem.max_unknowns"
        return None if mesh is before else self._adopted(mesh), degree, limit

    def _deepened(self) -> AdaptiveSolid:
        """Return the mesh with the layers that its rims lack, as far as the unknowns allow."""
        mesh, budget = self._adaptive, _PART_FOR_RIMS * self.tolerance
        while self.corner_error > budget:
            deeper = mesh.deepened(self._at_rims, even_share(self._at_rims, budget / 2))
            if self._fits(len(deeper.parted.graded), self._degree):
                return deeper
            budget *= 2
        return mesh

    def _needs(self, is_deeper: bool) -> list[_Need]:
        """Return the errors that are too large, without the part that deeper layers will mend."""
        graded, count = self._adaptive.graded, len(self._adaptive.cells)
        is_mended = is_deeper * self._adaptive.on_rims.any(axis=1)
        needs = []
        for errors, excess in self._errors:
            left = np.bincount(graded.origin, errors * ~is_mended, count)
            needs.append(_Need(left, excess * left.sum() / max(errors.sum(), 1e-300)))
        return [need for need in needs if need.excess > 0.6]

    def _bisected(self, mesh: AdaptiveSolid, needs: list[_Need], degree: int) -> AdaptiveSolid:
        """Return the mesh bisected for these needs, as far as the unknowns allow."""
        before, count = self._adaptive, len(mesh.parted.graded)
        # Far from the tolerance the indicators foretell little, so a step may not be too long.
        most = _MOST_GROWTH * count * (self._degree / degree) ** 3
        for slack in 2 ** np.arange(0, 12, 0.25):
            halvings = _halvings(needs, degree, slack)
            if not halvings.any():
                break
            if (least := count + _added_cells(halvings, before)) <= most and self._fits(
                least, degree
            ):
                finer = mesh.refined(halvings)
                if self._fits(len(finer.graded), degree):
                    return finer
        return mesh


def _halvings(needs: list[_Need], degree: int, slack: float) -> Counts:
    """Return how often to bisect each cell, so that all have about the same error afterwards.

    That leaves ``slack`` times the error that a step aims at. Three bisections halve a cell, and
    are taken to lower its error by 2^degree.
    """
    found, gain = [], degree / 3
    for errors, excess in needs:
        aimed, logs = slack * _AIM * errors.sum() / excess, np.log2(errors + 1e-300)
        # Round levels, so that rounding on other ranks marks the same cells.
        for level in np.ceil(logs.max()) - np.arange(0, 40, 0.25):
            halvings = np.clip(np.ceil((logs - level) / (gain + 1)), 0, _MOST_HALVINGS)
            if (errors * 2 ** (-gain * halvings)).sum() <= aimed:
                break
        found.append(halvings)
    return np.max(found, axis=0).astype(np.int64)


def _added_cells(halvings: Counts, mesh: AdaptiveSolid) -> float:
    """Return the fewest cells that these bisections would add to a graded mesh."""
    return float((2.0**halvings - 1)[mesh.graded.origin].sum())
