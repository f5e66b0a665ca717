"""Find the steady fluxes and time lags of an image with reservoirs, and estimate their errors."""

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.fem.image.bracket import above_geometric_mean
from fpcloak.fem.image.grid_fields import GridFields
from fpcloak.fem.readout.permeation import flux_scale, mass_scale, permeation_of, with_errors
from fpcloak.model.answers.permeation import Permeation
from fpcloak.model.voxels.reservoirs import area_of

# The part of the steady mass in each time of diffusion that a flux may be off by, if it is a
# difference of large ones or comes from iterations.
_UNRESOLVED = 1e-9
# A time lag is measured against at least this part of the mean stay, as in a plain slab.
_OF_THE_STAY = 1 / 3


class GridPermeation:
    """This holds each sink's permeation ``by_sink``, and the ``worst`` relative error among them.

    ``shares`` are those of the schemes' gap that are an error: where the schemes enclose the truth,
    and for any sink. ``least_gap`` is that of the exit times, which cannot vanish by chance.
    Making one is collective.
    """

    def __init__(self, fields: GridFields, shares: tuple[float, float], least_gap: float) -> None:
        self._fields, self._shares, self._least_gap = fields, shares, least_gap
        mean, times = fields.mean, fields.scaled.times
        self._fluxes, self._is_static = mean.steady_fluxes, fields.scaled.case.is_static
        self._mass = mass_scale(mean, fields.scaled)
        if not fields.is_timed:
            self._mass, times = abs(float(mean.capacities[-1, 0])), times[:0]
        self._missing = mean.imbalance(times)
        self._sizes = np.maximum(np.abs(self._fluxes), 1e-300)
        self._throughput = float(self._sizes.sum() / 2)
        # Decay leaves this relative error in both schemes alike, for each decay length on the way.
        self.dispersion = fields.gauges[0].steady_dispersion(self._throughput)
        self._shared = self.dispersion * np.maximum(np.log(self._throughput / self._sizes), 1)
        of_fluxes, rounding = self._flux_errors(), self._rounding()
        lags, of_lags = self._lags(np.abs(self._fluxes) > of_fluxes + rounding)
        self.by_sink = self._in_units(
            of_fluxes + rounding, of_lags + np.abs(lags) * rounding / self._sizes
        )
        # A time lag counts by the root of its flux's share.
        scale = flux_scale(mean, fields.scaled)
        least_lag = (_OF_THE_STAY * self._mass + mean.initial_mass) / scale + 1e-300
        in_lags = of_lags / np.maximum(np.abs(lags), least_lag)
        self.worst = float(np.max([of_fluxes / scale, in_lags * np.sqrt(self._sizes / scale)]))

    def _in_units(self, of_fluxes: Array, of_lags: Array) -> dict[str, Permeation]:
        """Return each sink's permeation with these errors, which are in the solvers' units."""
        fields, case = self._fields, self._fields.scaled.case
        areas, unit = (
            [area_of(fields.slab.medium, name) for name in case.sinks],
            case.box.time_scale,
        )
        found = permeation_of(fields.scaled, self._fluxes, fields.mean.sink_moments[0], areas)
        return {
            name: with_errors(found[name], float(of_flux / unit), float(of_lag * unit))
            for name, of_flux, of_lag in zip(found, of_fluxes, of_lags, strict=True)
        }

    def _flux_errors(self) -> Array:
        """Return the grid's error in each steady flux.

        One that carries all between two levels of u is an energy, which the schemes enclose.
        """
        case, medium = self._fields.scaled.case, self._fields.slab.medium
        has_two_levels = len({case.scaled_concentration(name) for name in case.sinks}) == 2
        is_energy = self._is_static and has_two_levels and not np.ptp(medium.weight[medium.filled])
        is_enclosed = is_energy & (self._sizes > 0.999 * self._throughput)
        gaps = np.abs(self._fields.gap.steady_fluxes)
        of_grid = np.where(
            is_enclosed,
            self._shares[0] * gaps,
            self._shares[1] * np.maximum(gaps, self._least_gap * self._sizes),
        )
        return of_grid + above_geometric_mean(self._fluxes, gaps) + self._shared * self._sizes

    def _rounding(self) -> Array:
        """Return the error that the solves leave in each steady flux."""
        scaled, mean = self._fields.scaled, self._fields.mean
        is_rough = np.isin(scaled.case.sinks, list(scaled.case.reservoirs)) | (
            not mean.has_factorised
        )
        # The fluxes need not balance where particles bind for ever.
        unbalanced = 0.0 if scaled.case.states else abs(self._fluxes.sum())
        unresolved = _UNRESOLVED * self._mass / scaled.diffusion_time + unbalanced
        return is_rough * unresolved + self._fields.rounding * self._sizes

    def _lags(self, has_flux: Flags) -> tuple[Array, Array]:
        """Return the sinks' time lags and the grid's errors in them, or 0 where nothing flows."""
        mean, gap = self._fields.mean, self._fields.gap
        fluxes = np.where(has_flux, self._fluxes, np.inf)
        lags = -mean.sink_moments[0] / fluxes
        gaps = np.abs((gap.sink_moments[0] + lags * gap.steady_fluxes) / fluxes)
        # A source's share may cancel the rest of a lag, but not its error.
        parts = np.abs(lags) + mean.initial_mass / np.abs(fluxes)
        of_grid = self._shares[1] * np.maximum(gaps, self._least_gap * parts)
        return lags, of_grid + self._shared * np.abs(lags) + self._missing / np.abs(fluxes)
