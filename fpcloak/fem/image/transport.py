"""Find the conductance of an image, or its diffusivity if it repeats, between two bounds."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError
from fpcloak.fem.image.bracket import Bracket
from fpcloak.fem.image.cell_network import CellNetwork
from fpcloak.fem.image.network import Network
from fpcloak.fem.image.network_solver import NetworkSolver
from fpcloak.fem.image.slab import Slab
from fpcloak.fem.image.subdivision import Subdivision
from fpcloak.fem.image.vertex_network import VertexNetwork, require_vertex_indices
from fpcloak.fem.readout.caveats import missed_tolerance, unused_options
from fpcloak.model.answers.transport import FemTransport
from fpcloak.model.transport_question import Question
from fpcloak.model.voxels.pores import pores_of
from fpcloak.runtime.progress import Progress

_BYTES_PER_UNKNOWN = 1000
# The residual at which iterations stop, over the root of the share of the dissipation that is left.
_RESIDUAL = 1e-5
# What the iterations, the penalty and rounding may leave.
_LEAST_ERROR = 1e-6


class ImageTransport:
    """This solves for an image's long-time transport by both schemes.

    Every method is collective.
    """

    def __init__(self, question: Question, comm: MPI.Intracomm, progress: Progress) -> None:
        self.question, self.case = question, question.with_faces("absorbing", "absorbing")
        assert self.case.voxels
        self.medium, self.comm, self._progress = self.case.voxels, comm, progress
        self.pores = pores_of(self.medium)
        self.connected = self.pores.connected(question.axis if question.across else None)
        free = np.flatnonzero(self.pores.winds.any(axis=0)).tolist()
        self.axes = [question.axis] if question.across else free
        self._steps, self._bracket = count(1), Bracket(self.medium)
        self._unused_options: frozenset[str] = frozenset()

    def solve(self) -> FemTransport:
        """Return the transport coefficients, from the first grid that meets the tolerance."""
        voxels, settings = self.pores.voxels[self.connected].sum(), self.case.fem
        if not voxels:
            nothing = np.zeros((2, self.medium.dimension, self.medium.dimension))
            return self._in_units(nothing, 0.0, 0, np.ones_like(self.medium.counts))
        subdivision = Subdivision(self.medium, settings, voxels, _BYTES_PER_UNKNOWN, self.comm)
        found, limit = subdivision.refined(self._attempt)
        warnings = unused_options(self._unused_options)
        if limit:
            error = f"the estimated relative error is {found.error_estimate:.1e}"
            warnings.append(missed_tolerance(settings, error, limit))
        return replace(found, warnings=tuple(warnings))

    def _attempt(self, cuts: Counts) -> tuple[FemTransport, float]:
        """Solve by both schemes with these cuts. Return the answer, and its error's excess."""
        slab = Slab(self.medium, cuts, self.connected[self.pores.part], self.comm)
        require_vertex_indices(slab)
        cells = CellNetwork(slab, self.case.sinks)
        lower, correction = self._least_dissipation(cells)
        flux, unknowns = _in_voxels(slab, cells.fluxes(correction, self.axes[0])), cells.unknowns
        del cells
        vertices = VertexNetwork(slab, self.case.sinks)
        upper, _ = self._least_dissipation(vertices)
        ends = np.array([lower, upper])[:, self.axes, self.axes]
        if not (ends > 0).all() or (ends[0] > ends[1] * (1 + 1e-3)).any():
            raise ComputationError(
                "Rounding has swamped the flux through this image. Make its poorest label a "
                "reflecting hole, or its tightest membrane 0."
            )
        gap = float(np.abs(np.log(ends[1] / ends[0])).max())
        error = float(np.expm1(self._bracket.share(gap, cuts) * gap)) + _LEAST_ERROR
        found = self._in_units(np.array([lower, upper]), error, unknowns + vertices.unknowns, cuts)
        if flux is not None:
            flux /= flux[..., self.axes[0]].mean(dtype=float)
        return replace(found, flux=flux), error / (self.case.fem.tolerance or 0.0)

    def _least_dissipation(self, network: Network) -> tuple[Array, Array]:
        """Return the dissipation [axis][axis] under unit gradients, and what u adds to the first.

        As an energy, its error is the square of the iterations' error.
        """
        total, inflow = network.slab.total, network.inflow[self.axes]
        ground, weights = self._ground_and_weights(network)
        unadjusted = total((network.dissipation[self.axes] * weights).sum(axis=1))
        corrections = np.zeros(inflow.shape)
        with NetworkSolver(network, ground, self.case.fem).closing() as solver:
            for u, right, most in zip(corrections, inflow, unadjusted, strict=True):
                self._progress(step := next(self._steps), step + len(self.axes))
                u += solver.solve(right, _RESIDUAL)
                residual = right - solver.multiply(u)
                left = 1 - total((weights * u) @ (right + residual)) / most
                if left < 0.01:
                    u += solver.solve(residual, np.sqrt(max(left, 1e-14)))
            residuals = inflow - [solver.multiply(u) for u in corrections]
            self._unused_options = solver.unused_options()
        saved = total((weights * corrections) @ (inflow + residuals).T)
        tensor = np.zeros((self.medium.dimension,) * 2)
        tensor[np.ix_(self.axes, self.axes)] = np.diag(unadjusted) - (saved + saved.T) / 2
        return tensor, corrections[0]

    def _ground_and_weights(self, network: Network) -> tuple[Array | float, Array | float]:
        """Return a diagonal that grounds one node of each part, and a weight for each node.

        Without reservoirs u is free by a constant in each part, so that node holds it at 0. The
        weights then turn dissipation into a diffusivity, in which parts count by their volumes.
        """
        if self.question.across:
            return 0.0, 1.0
        slab, pores, ground = network.slab, self.pores, np.zeros(network.size)
        part, first = network.at_nodes(slab.of_voxels(pores.part)), np.full(pores.count, np.inf)
        numbers = network.start + np.arange(network.size)
        np.minimum.at(first, part, numbers)
        is_first = np.min(slab.comm.allgather(first), axis=0)[part] == numbers
        ground[is_first] = (network.capacity / network.slowness)[is_first] / slab.spacing.min() ** 2
        capacities = pores.totals(self.medium.weight) * self.medium.spacing.prod()
        return ground, pores.voxels[part] / capacities[part] / pores.voxels[self.connected].sum()

    def _in_units(self, ends: Array, error: float, unknowns: int, cuts: Counts) -> FemTransport:
        """Return the coefficients in the case's units, from the two schemes' dissipations."""
        question, medium, voxels = self.question, self.medium, self.pores.voxels
        found = FemTransport(
            porosity=medium.porosity,
            connected=float(voxels[self.connected].sum() / voxels.sum()),
            error_estimate=error,
            unknowns=unknowns,
            degree=1,
            cuts=cuts,
        )
        if question.across:
            axis = question.axis
            fluxes = ends[:, axis, axis] / (2 * medium.half_sides[axis]) ** 2
            bounds = np.sort(
                [question.conductance(flux, medium.log_weight_unit) for flux in fluxes]
            )
            conductance = float(np.sqrt(bounds[0]) * np.sqrt(bounds[1]))
            tortuosity = question.tortuosity(found.porosity, conductance)
            return replace(found, conductance=conductance, tortuosity=tortuosity, bounds=bounds)
        tensors = ends * medium.box.diffusivity
        bounds = np.sort(np.einsum("sii->si", tensors), axis=0)
        velocity = np.zeros(medium.dimension)
        return replace(found, velocity=velocity, diffusivity=_mean_tensor(tensors), bounds=bounds)


def _mean_tensor(tensors: Array) -> Array:
    """Return two tensors' mean: geometric on the diagonal, and of the correlations beside it."""
    roots = np.sqrt(np.einsum("sii->si", tensors))
    scales = roots[:, :, None] * roots[:, None]
    correlations = np.divide(tensors, scales, out=np.zeros(tensors.shape), where=scales > 0)
    return correlations.mean(axis=0) * np.sqrt(scales[0]) * np.sqrt(scales[1])


def _in_voxels(slab: Slab, components: Iterator[Array]) -> NDArray[np.float32] | None:
    """Return a vector field's mean in each voxel, as [x][y][z][axis], on rank 0.

    In memory x runs fastest, as VTK has it.
    """
    counts, means = slab.medium.counts, None
    blocks = np.column_stack([counts, slab.cuts]).ravel()
    for axis, component in enumerate(components):
        if (gathered := slab.gathered(component.astype(np.float32))) is None:
            continue
        if means is None:
            means = np.moveaxis(np.empty((*counts[::-1], len(counts)), np.float32), -1, 0).T
        means[..., axis] = gathered.reshape(blocks).mean(axis=tuple(range(1, len(blocks), 2)))
    return means
