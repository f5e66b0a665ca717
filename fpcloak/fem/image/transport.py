"""Find the conductance of an image, or its diffusivity if it repeats, between two bounds."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError
from fpcloak.fem.algebra.resolvents import Resolvents, resolvents
from fpcloak.fem.image.bracket import Bracket
from fpcloak.fem.image.cell_network import CellNetwork
from fpcloak.fem.image.network import Network
from fpcloak.fem.image.network_system import NetworkSystem
from fpcloak.fem.image.slab import Slab
from fpcloak.fem.image.subdivision import Subdivision
from fpcloak.fem.image.vertex_network import VertexNetwork, require_vertex_indices
from fpcloak.fem.readout.caveats import missed_tolerance, unused_options
from fpcloak.model.answers.transport import FemTransport
from fpcloak.model.transport_question import Question
from fpcloak.model.voxels.pores import pores_of
from fpcloak.runtime.progress import Progress

_BYTES_PER_UNKNOWN = 1000
# The relative residuals at which iterations stop.
_RESIDUAL, _RESIDUAL_OF_A_CORRECTION = 1e-5, 1e-3
# If less than this share of the dissipation is left once u has adjusted, u is corrected.
_LITTLE_PASSES, _MOST_CORRECTIONS = 0.01, 8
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
        lower, correction, in_lower = self._least_dissipation(cells)
        flux, unknowns = _in_voxels(slab, cells.fluxes(correction, self.axes[0])), cells.unknowns
        del cells
        vertices = VertexNetwork(slab, self.case.sinks)
        upper, _, in_upper = self._least_dissipation(vertices)
        ends = np.array([lower, upper])[:, self.axes, self.axes]
        is_solved = max(in_lower, in_upper) < _LEAST_ERROR / 10
        if not (is_solved and (ends > 0).all() and (ends[0] < ends[1] * (1 + 1e-3)).all()):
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

    def _least_dissipation(self, network: Network) -> tuple[Array, Array, float]:
        """Return the dissipation [axis][axis] under unit gradients, and what u adds to the first.

        They are followed by the relative error that the solves leave.
        """
        closed = None if self.question.across else self.connected
        with NetworkSystem(network, self.case.fem, closed).closing() as system:
            if not system.may_factorise():
                system.allowed_rounding = np.inf
            with resolvents(system) as solvers:
                dissipation, corrections, error = self._minimised(solvers)
                self._unused_options = solvers.unused_options
        tensor = np.zeros((self.medium.dimension,) * 2)
        tensor[np.ix_(self.axes, self.axes)] = dissipation
        return tensor, corrections[0], error

    def _minimised(self, solvers: Resolvents[NetworkSystem]) -> tuple[Array, Array, float]:
        """Return the least dissipation on our axes, the u [axis][node] that has it, and its error.

        As an energy, its error is the square of the iterations' error.
        """
        system, network = solvers.system, solvers.system.network
        inflow, weights = network.inflow[self.axes], self._weights(network)
        unadjusted = system.total((network.dissipation[self.axes] * weights).sum(axis=1))
        corrections, solvers.allowed_error = np.zeros(inflow.shape), _RESIDUAL
        for u, right in zip(corrections, inflow, strict=True):
            self._progress(step := next(self._steps), step + len(self.axes))
            u += solvers.backward(right)
        residuals = inflow - [system.stiffness_times(u) for u in corrections]
        saved = system.total((weights * corrections) @ (inflow + residuals).T)
        dissipation = np.diag(unadjusted) - (saved + saved.T) / 2
        if (np.diag(dissipation) > _LITTLE_PASSES * unadjusted).all():
            return dissipation, corrections, 0.0
        # That difference has lost digits, so go on with the links' own fluxes.
        solvers.allowed_error, error = _RESIDUAL_OF_A_CORRECTION, np.inf
        for _ in range(_MOST_CORRECTIONS):
            residuals, dissipation = network.link_by_link(corrections, self.axes, weights)
            steps = np.array([solvers.backward(residual) for residual in residuals])
            gains = system.total((weights * steps * residuals).sum(axis=1))
            corrections += steps
            if (error := float(np.abs(gains / np.diag(dissipation)).max())) < _LEAST_ERROR / 10:
                break
        # Without pins, the rounding of K's diagonal is a leak that the corrections do not see.
        leak = np.finfo(float).eps * network.slab.counts.max() ** 2 * unadjusted
        if not solvers.has_basins and (np.diag(dissipation) < leak).any():
            error = np.inf
        return dissipation, corrections, error

    def _weights(self, network: Network) -> Array:
        """Return for each node the weight that turns dissipation into what is asked for.

        In a diffusivity, parts that are not connected count by their volumes.
        """
        if self.question.across:
            return np.broadcast_to(1.0, network.size)
        pores = self.pores
        part = network.at_nodes(network.slab.of_voxels(pores.part))
        capacities = pores.totals(self.medium.weight) * self.medium.spacing.prod()
        return pores.voxels[part] / capacities[part] / pores.voxels[self.connected].sum()

    def _in_units(self, ends: Array, error: float, unknowns: int, cuts: Counts) -> FemTransport:
        """Return the transport in the case's units, as the geometric mean of two networks' answers.

        ``ends`` holds each network's dissipation tensor, and the two also give the bounds.
        """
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
            pair = [question.conductance(flux, medium.log_weight_unit) for flux in fluxes]
            conductance, bounds = float(np.sqrt(pair).prod()), _bounds(np.array(pair))
            tortuosity = question.tortuosity(found.porosity, conductance)
            return replace(found, conductance=conductance, tortuosity=tortuosity, bounds=bounds)
        tensors = ends * medium.box.diffusivity
        bounds = _bounds(np.einsum("sii->si", tensors))
        velocity = np.zeros(medium.dimension)
        return replace(found, velocity=velocity, diffusivity=mean_tensor(tensors), bounds=bounds)


def _bounds(values: Array) -> Array:
    """Return the two schemes' values [scheme][…] in order, widened by the error of their solves."""
    lower, upper = np.sort(values, axis=0)
    return np.array([lower * (1 - _LEAST_ERROR), upper * (1 + _LEAST_ERROR)])


def mean_tensor(tensors: Array) -> Array:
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
