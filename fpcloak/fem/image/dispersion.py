"""Find the long-time transport of an image with states, or over a period, by both schemes.

Such a medium need not be at equilibrium, so the two schemes are no bounds. The error is taken from
their gap, and from the change of their mean since a coarser grid.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fpcloak.arrays import Array, Counts
from fpcloak.fem.dispersion.coefficients import STEPS_IN_TIME, CellProblem, Dispersion
from fpcloak.fem.dispersion.spreading import Spreading
from fpcloak.fem.dispersion.time_steps import NODES_OF_A_STEP, Instant, spans_of_a_period
from fpcloak.fem.dispersion.unknowns import PlacedUnknowns
from fpcloak.fem.image.bracket import Bracket
from fpcloak.fem.image.grid_states import GridStates
from fpcloak.fem.image.network_solver import factorises
from fpcloak.fem.image.slab import Slab
from fpcloak.fem.image.state_blocks import GridBlocks
from fpcloak.fem.image.subdivision import Subdivision
from fpcloak.fem.image.transport import mean_tensor
from fpcloak.fem.readout.caveats import missed_tolerance, unused_options
from fpcloak.model.answers.transport import FemTransport
from fpcloak.model.case import Case
from fpcloak.runtime.progress import Progress

_BYTES_PER_UNKNOWN = 2500
# A node is placed at the centre of one of its cells. With fewer cells round a periodic axis, the
# short way between two linked nodes could be mistaken.
_FEWEST_CELLS_ROUND = 5
# The error beside a re-entrant edge falls as this power of the cells' size.
_ORDER = 4 / 3
_LEAST_ERROR = 1e-6


class ImageDispersion:
    """This solves an image's cell problem on ever finer grids. Every method is collective."""

    def __init__(self, case: Case, comm: MPI.Intracomm, progress: Progress) -> None:
        assert case.voxels
        self._case, self._medium, self._comm, self._progress = case, case.voxels, comm, progress
        is_periodic = self._medium.padding == 0
        self._least_cuts = np.where(is_periodic, -(-_FEWEST_CELLS_ROUND // self._medium.counts), 1)
        media = filter(None, (each.voxels for each in case.timetable.mobile_samples))
        self._brackets = [Bracket(medium) for medium in media]
        self._before: tuple[Counts, Spreading] | None = None
        self._latest: Dispersion | None = None
        self._solves = 0

    def solve(self) -> FemTransport:
        """Return the transport coefficients, from the first grid that meets the tolerance."""
        case, medium = self._case, self._medium
        times = max(2 * NODES_OF_A_STEP * len(spans_of_a_period(case)), 1)
        work = medium.porosity * medium.counts.prod() * case.timetable.state_count * times
        subdivision = Subdivision(medium, case.fem, work, _BYTES_PER_UNKNOWN, self._comm)
        (mean, found), limit = subdivision.refined(self._attempt)
        mean.require_one_velocity(found.error_estimate)
        warnings = unused_options(case.fem.petsc_options)
        if found.error_estimate > (case.fem.tolerance or 0.0):
            error = f"the estimated relative error is {found.error_estimate:.1e}"
            warnings.append(missed_tolerance(case.fem, error, limit or STEPS_IN_TIME))
        return replace(found, warnings=tuple(warnings))

    def _attempt(self, cuts: Counts) -> tuple[tuple[Spreading, FemTransport], float]:
        """Solve by both schemes with these cuts. Return the answer, and its error's excess."""
        cuts = np.maximum(cuts, self._least_cuts)
        coarser = np.maximum((cuts + 1) // 2, self._least_cuts)
        if (self._before is None or (self._before[0] == cuts).all()) and (coarser < cuts).any():
            self._before = coarser, _mean_of(*self._by_both_schemes(coarser))
        cells, vertices = self._by_both_schemes(cuts)
        mean = _mean_of(cells, vertices)
        gap = cells.change_from(mean) + vertices.change_from(mean)
        error = gap / 2
        if self._before and (finer := cuts > self._before[0]).any():
            gain = float((cuts / self._before[0])[finer].min()) ** _ORDER - 1
            share = max(bracket.share(gap, cuts) for bracket in self._brackets)
            error = share * gap + mean.change_from(self._before[1]) / gain
        error += max(cells.error, vertices.error) + _LEAST_ERROR
        self._before = cuts, mean
        found = mean.as_periodic(self._case.box, error, cells.unknowns + vertices.unknowns, 1)
        found = replace(found, cuts=cuts, porosity=self._medium.porosity)
        tolerance = self._case.fem.tolerance or 0.0
        # No finer grid would mend what too few steps in time leave.
        return (mean, found), 0.0 if cells.time_error > tolerance else error / tolerance

    def _by_both_schemes(self, cuts: Counts) -> list[Dispersion]:
        slab = Slab(self._medium, cuts, self._medium.filled[self._medium.grid], self._comm)
        states, found = GridStates(self._case, slab), []
        for on_vertices in (False, True):
            self._solves += 1
            self._progress(self._solves, self._solves + 2 - on_vertices)
            unknowns = _placed(self._case, states.blocks(on_vertices))
            instant_at = partial(_instant, states, on_vertices, unknowns)
            factorise = factorises(self._case.fem, slab.dimension, unknowns.count)
            problem = CellProblem(self._case, unknowns, instant_at, factorise)
            self._latest = problem.solve(self._latest, recheck=not on_vertices)
            found.append(self._latest)
        return found


def _mean_of(one: Spreading, other: Spreading) -> Spreading:
    """Return the mean of the two schemes' coefficients."""
    return Spreading(
        mean_tensor(np.array([one.spreading, other.spreading])),
        # The schemes number their channels differently, so they are paired by their speeds.
        (np.sort(one.velocities, axis=0) + np.sort(other.velocities, axis=0)) / 2,
        (one.velocity + other.velocity) / 2,
        one.volume,
        one.connected_volume,
    )


def _placed(case: Case, blocks: GridBlocks) -> PlacedUnknowns:
    """Return the unknowns of all states, each at the centre of one of its cells."""
    start = case.timetable.start_state
    network = blocks.networks[start]
    slab = network.slab
    centres = np.meshgrid(*map(np.multiply, slab.layers, slab.spacing), indexing="ij")
    by_state = [np.array([each.at_nodes(x) for x in centres]) for each in blocks.networks]
    pieces = network.pieces(np.ones(slab.active.shape))
    volumes: Array = np.sum([network.summed(*piece) for piece in pieces], axis=0)
    return PlacedUnknowns(
        case.box, blocks.joined(by_state).T, blocks.only(start, volumes), slab.comm
    )


def _instant(
    states: GridStates, on_vertices: bool, unknowns: PlacedUnknowns, time: float, stage: int
) -> Instant:
    """Return one scheme's matrices for all states, at a time in the case's units."""
    blocks = states.blocks(on_vertices, time, stage)
    switches = sparse.coo_array(sparse.diags_array(blocks.departures) - blocks.transfers)
    entries = [(switches.data, switches.row, switches.col + unknowns.start)]
    for state in blocks.mobile:
        own, moves = blocks.slices[state], blocks.networks[state].stiffness().tocoo()
        numbers = unknowns.gathered(np.arange(own.start, own.stop) + unknowns.start)
        entries.append((moves.data, moves.row + own.start, numbers[moves.col]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    stiffness = sparse.csr_array((values, (rows, columns)), (blocks.size, unknowns.count))
    mass = sparse.diags_array(blocks.capacity, offsets=unknowns.start, shape=stiffness.shape)
    return Instant(stiffness, sparse.csr_array(mass))
