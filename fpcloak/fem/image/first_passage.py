"""Find where and when particles arrive in an image, with the error of the grid."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.image.bracket import bracket_of
from fpcloak.fem.image.cell_network import CellNetwork
from fpcloak.fem.image.evolved import LoadedNetwork
from fpcloak.fem.image.grid_fields import GridFields
from fpcloak.fem.image.grid_probes import GridProbes
from fpcloak.fem.image.grid_solution import GridSolution
from fpcloak.fem.image.grid_states import GridStates
from fpcloak.fem.image.loaded_states import LoadedStates, bytes_with_states
from fpcloak.fem.image.network import Network
from fpcloak.fem.image.slab import Slab
from fpcloak.fem.image.subdivision import Subdivision
from fpcloak.fem.image.vertex_network import VertexNetwork, require_vertex_indices
from fpcloak.fem.readout.caveats import missed_tolerance, unused_options
from fpcloak.fem.readout.error_estimates import allowed_in_density
from fpcloak.fem.time.schedules import with_onset
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.voxels.pores import Pores, pores_of
from fpcloak.model.voxels.voxel_source import Deposit, deposits_of, shared_by_cells
from fpcloak.runtime.progress import Progress

_BYTES_PER_UNKNOWN, _BYTES_PER_OUTPUT_TIME, _BYTES_PER_PROBE = {2: 1300, 3: 2200}, 12, 80
# About as many solves as one subdivision takes.
_SOLVES = 24
# The exit time at one point may be this many times further off than a density is on the whole. At
# any tolerance, a field that is relatively further off than this warns.
_EXIT_TIME, _WORST_FIELD = 10 / 3, 0.25


class ImagePassage:
    """This solves an image's first-passage problem on ever finer grids.

    Every method is collective.
    """

    def __init__(self, scaled: ScaledCase, comm: MPI.Intracomm, progress: Progress) -> None:
        assert scaled.case.voxels
        self.scaled, self.medium, self.comm = with_onset(scaled), scaled.case.voxels, comm
        self.pores, self.drains = _pores_and_drains(scaled.case)
        self.deposits = deposits_of(self.medium) if scaled.case.start_amount else []
        self.mass = sum(deposit.masses.sum() for deposit in self.deposits)
        self.sealed = np.zeros(self.pores.count, dtype=bool)
        for deposit in self.deposits:
            self.sealed[self.pores.part[tuple(deposit.voxels.T)]] = True
        self.sealed &= ~self.drains
        self._progress, self._solves = progress, count(1)
        self._bracket = bracket_of(scaled.case)

    def solve(self, arrivals_only: bool = False) -> FemSolution:
        """Return the solution. With ``arrivals_only``, its timeless fields do not warn."""
        case, voxels = self.scaled.case, self.pores.voxels[self.drains | self.sealed].sum()
        size: float = _BYTES_PER_UNKNOWN[self.medium.dimension]
        size += _BYTES_PER_OUTPUT_TIME * len(case.times) * self.comm.size
        size += _BYTES_PER_PROBE * len(case.probe_names)
        size, factors = (
            (size, 1) if case.is_static else bytes_with_states(case, size, self.comm.size)
        )
        subdivision = Subdivision(self.medium, case.fem, voxels, size, self.comm, factors)
        found, limit = subdivision.refined(self._attempt)
        fields = found.fields
        warnings = unused_options(fields.draining[1].evolution.unused_options)
        warnings += found.tables.caveats() if found.tables else []
        if limit:
            warnings.append(missed_tolerance(case.fem, found.shortfall, limit))
        exit_time_error, longest = found.exit_time_error()
        if not arrivals_only:
            relative_error = (exit_time_error or 0.0) / (longest or 1.0)
            warnings += self._field_warnings(found.solution.steady_error or 0.0, relative_error)
        solution = replace(
            found.solution, exit_time_error=exit_time_error, warnings=tuple(warnings)
        )
        return replace(solution, evaluator=fields, field=fields.sampled())

    def _field_warnings(self, of_steady: float, of_exit_time: float) -> list[str]:
        """Return a warning for each field with too large a relative error.

        Neither refines the grid.
        """
        tolerance = self.scaled.case.fem.tolerance or 0.0
        allowed = allowed_in_density(tolerance, self.medium.dimension)
        missed = {
            f"The estimated error of the steady state, as ∫|ΔP|/∫P, is {of_steady:.1e}": (
                of_steady > min(allowed, _WORST_FIELD)
            ),
            f"The exit time's estimated relative error reaches {of_exit_time:.1e}": (
                of_exit_time > min(_EXIT_TIME * allowed, _WORST_FIELD)
            ),
        }
        remedy = "No other result uses it. Lower fem.mesh_size to cut the voxels finer."
        return [f"{text}. {remedy}" for text, is_missed in missed.items() if is_missed]

    def _step(self) -> None:
        done = next(self._solves)
        self._progress(done, (done // _SOLVES + 1) * _SOLVES)

    def _attempt(self, cuts: Counts) -> tuple[GridSolution, float]:
        found = self.with_cuts(cuts)
        return found, found.excess

    def with_cuts(self, cuts: Counts) -> GridSolution:
        """Solve by both schemes, with each voxel cut into so many cells along each axis."""
        slabs, probes, pairs = dict(self.slabs(cuts)), None, []
        if self.scaled.probes:
            probes = GridProbes(self.scaled, list(slabs), self._deposits(cuts))
        for slab, closed in slabs.items():
            problems = self.problems(slab, closed, probes)
            by_cells, by_vertices = (each.evolved(self.scaled, self._step) for each in problems)
            pairs.append((by_cells, by_vertices))
        return GridSolution(GridFields(self.scaled, *pairs), self._bracket, probes)

    def slabs(self, cuts: Counts) -> Iterator[tuple[Slab, Flags | None]]:
        """Yield the slab of the pores that drain with None, and then that of any sealed ones.

        With states or stages all are in the first, since a reset or a stage may open a way out.
        """
        parts, drains = self.pores.part, self.drains
        slab = Slab(self.medium, cuts, (drains | self.sealed)[parts], self.comm)
        require_vertex_indices(slab)
        if not self.scaled.case.is_static:
            yield slab, None
            return
        yield slab.restricted(drains[parts]), None
        if self.sealed.any():
            yield slab.restricted(self.sealed[parts]), self.sealed

    def problems(
        self, slab: Slab, closed: Flags | None, probes: GridProbes | None = None
    ) -> Iterator[LoadedNetwork | LoadedStates]:
        """Yield the problem on a slab by the mixed elements, and then by the trilinear ones."""
        if not self.scaled.case.is_static:
            states = GridStates(self.scaled.case, slab)
            yield from (LoadedStates(states, each, self._load, probes) for each in (False, True))
            return
        for kind in (CellNetwork, VertexNetwork):
            network = kind(slab, self.scaled.case.sinks)
            yield LoadedNetwork(
                network, self._load(network), closed, probes.on(network) if probes else None
            )

    def _deposits(self, cuts: Counts) -> list[Deposit]:
        if self.deposits and self.medium.source.position:
            return shared_by_cells(self.medium, self.deposits[0], cuts)
        return self.deposits

    def _load(self, network: Network) -> tuple[Array, Array]:
        """Return the source's mass at the nodes, and what the outlets take of it at once."""
        if not self.deposits:
            return np.zeros(network.size), np.zeros(network.outlets.shape[0])
        loads = zip(*map(network.load, self._deposits(network.slab.cuts)), strict=True)
        load, at_once = (np.sum(parts, axis=0) for parts in loads)
        unit = self.mass / self.scaled.start_mass
        return load / unit, network.slab.total(at_once) / unit


def _pores_and_drains(case: Case) -> tuple[Pores, Flags]:
    """Return the pores of an image, and whether each has a sink in any state at any time.

    Membranes part them only in a static case.
    """
    assert case.voxels
    if case.is_static:
        return (pores := pores_of(case.voxels)), pores.drains
    pores, media = Pores(case.voxels.immobilised()), {v.voxels for v in case.timetable.samples}
    return pores, np.any([pores.drain_in(each) for each in media if each], axis=0)
