"""Give an image's networks the rows of the probes, and estimate the errors of their signals."""

import math
from collections.abc import Sequence

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.system import ProbeRows
from fpcloak.fem.image.cell_weights import CellWeights, mean_on_faces
from fpcloak.fem.image.grid_fields import GridFields
from fpcloak.fem.image.network import Network
from fpcloak.fem.image.slab import Slab
from fpcloak.fem.readout.signals import Signals
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.voxels.voxel_source import Deposit
from fpcloak.runtime.mpi import together

# Only the trilinear elements see a weight's slope in a cell, so the truth may be at either scheme.
_OF_THE_GAP = 0.5
# Sampling the weights errs by at most so many standard errors.
_DEVIATIONS = 3.0
# Errors that need u itself are found at so many times in a decade.
_TIMES_PER_DECADE = 4


class GridProbes:
    """Grid probes hold the probes' weights in the active cells of some slabs.

    ``rows`` has their units and their signals at the start. Every method is collective.
    """

    def __init__(self, scaled: ScaledCase, slabs: Sequence[Slab], source: list[Deposit]) -> None:
        self._scaled, probes = scaled, list(scaled.probes.values())
        self._weights: dict[Slab, list[CellWeights]] = {}
        sizes, volume, starts, mass = np.zeros(len(probes)), 0.0, np.zeros(len(probes)), 0.0
        for slab in slabs:
            count = slab.total(int(np.count_nonzero(slab.active)))
            with together(slab.comm):  # a weight may be refused on one rank alone
                weights = self._weights[slab] = [CellWeights.of(p, slab, count) for p in probes]
                of_source = [self._of_deposit(slab, each) for each in source]
            volumes = slab.revolved(np.ones(np.count_nonzero(slab.active)), slab.active)
            sizes += slab.total(np.array([np.abs(each.means) @ volumes for each in weights]))
            volume += slab.total(volumes.sum())
            for signals, own_mass in of_source:
                starts, mass = starts + slab.total(signals), mass + slab.total(own_mass)
        # A label is measured against all the mass, and a weight against its signal of an even one.
        units = [
            probe.largest if math.isinf(probe.spacing) or not size else size / volume
            for probe, size in zip(probes, sizes, strict=True)
        ]
        self.rows = ProbeRows(None, np.array(units), starts * scaled.start_mass / (mass or 1.0))

    def _of_deposit(self, slab: Slab, deposit: Deposit) -> tuple[Array, float]:
        """Return the signals and the mass of this rank's part of a deposit. Not collective."""
        masses, offset = slab.deposited(deposit)
        if np.isnan(deposit.place).all():
            marked, means = slab.active, [each.means for each in self._weights[slab]]
        else:
            marked, place = masses > 0, np.where(np.isnan(deposit.place), np.nan, offset)
            means = [mean_on_faces(p, slab, marked, place) for p in self._scaled.probes.values()]
        return np.array(means) @ masses[marked], masses.sum()

    def on(self, network: Network) -> ProbeRows:
        """Return the rows of the probes for one network's nodes."""
        rows = [network.integrals(each.means, each.moments) for each in self._of(network)]
        return self.rows._replace(matrix=np.array(rows) / self.rows.units[:, None])

    def _of(self, network: Network) -> list[CellWeights]:
        """Return the weights in a network's cells, which its states and stages share."""
        return next(
            own for slab, own in self._weights.items() if slab.active is network.slab.active
        )

    def errors(self, signals: Signals, fields: GridFields) -> tuple[Array, Array]:
        """Return each signal's largest errors until the last output time.

        The first is the grid's. The second, from sampling the weights, hardly falls on a finer one.
        """
        first, last = fields.earliest, float(self._scaled.times[-1])
        count = math.ceil(_TIMES_PER_DECADE * math.log10(last / first)) + 1
        some = np.geomspace(first, last, count)
        gaps = fields.gap.signals(np.geomspace(first, last, 8 * count)) * self.rows.units
        shared = np.max([self._dispersion(signals, fields, time) for time in some], axis=0)
        of_sampling = np.array([self._sampling(fields, time) for time in some]).max(axis=0)
        return _OF_THE_GAP * np.abs(gaps).max(axis=0) + shared, of_sampling

    def _dispersion(self, signals: Signals, fields: GridFields, time: float) -> Array:
        """Estimate the errors that both schemes share at a time, from how fast the signals move.

        A grid adds about t h²/12D times ∂²/∂t² to a signal, and spreading the source h²/8D ∂/∂t.
        """
        times, case = np.array([time]), self._scaled.case
        misplaced, whole = np.sum([each.dispersion(time) for each in fields.gauges], axis=0)
        moving = np.abs(signals.evolution.signals(times)[0]) * (case.decays or not case.is_static)
        for order in (1,) if fields.is_timed else (1, 2):
            elapsed = min(time, case.period / case.box.time_scale) if case.period else time
            moving += elapsed**order * np.abs(signals.evolution.signals(times, order)[0])
        return misplaced / (whole or 1.0) * moving * self.rows.units

    def _sampling(self, fields: GridFields, time: float) -> Array:
        """Return the errors that sampling the weights leaves at one time."""
        variances = np.zeros(len(self.rows.units))
        for by_cells, _ in fields.pairs:
            masses = sum(network.capacity * u for network, u, *_ in by_cells.at(time))
            variances += [each.variances @ masses**2 for each in self._of(by_cells.network)]
        return _DEVIATIONS * np.sqrt(fields.slab.total(variances))
