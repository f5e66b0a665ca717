"""Read the steady fluxes and time lags of a case with reservoirs, and the scales of its amounts.

Without a reservoir all scales are 1, since that is the mass.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.model.answers.permeation import Permeation, permeation_at
from fpcloak.model.scaled import ScaledCase

# Fluxes are measured against at least this part of the mass in each time of diffusion: where all
# sinks are reservoirs, which may be in equilibrium, and where some are not.
_LEAST_BETWEEN_RESERVOIRS, _LEAST_FLUX = 1e-2, 1e-9


def mass_scale(evolution: Evolution, scaled: ScaledCase) -> float:
    """Return the most mass that is in the box at the start or at an output time."""
    if not evolution.is_fed:
        return 1.0
    largest = max(evolution.initial_mass, np.abs(evolution.masses(scaled.times)[:, 0]).max())
    if not largest > 0:
        raise InputError(
            f"The medium stays empty, since it does not touch {', '.join(scaled.case.reservoirs)}. "
            "Move the reservoir, or give a source."
        )
    return float(largest)


def amount_scales(evolution: Evolution, scaled: ScaledCase, times: Array) -> Array:
    """Return the amount against which errors are measured at each time, which a flux raises."""
    if not evolution.is_fed:
        return np.ones(len(times))
    passed = np.abs(evolution.absorbed(times)).max(axis=1)
    return np.maximum(passed, mass_scale(evolution, scaled))


def flux_scale(evolution: Evolution, scaled: ScaledCase) -> float:
    """Return the flux [D0/L²] against which errors of the steady fluxes are measured."""
    least = 0.0 if evolution.keeps_small_shares else _LEAST_FLUX
    if len(scaled.case.reservoirs) == len(scaled.case.sinks):
        least = _LEAST_BETWEEN_RESERVOIRS
    least *= mass_scale(evolution, scaled) / scaled.diffusion_time
    return float(max(np.abs(evolution.steady_fluxes).max(), least, 1e-300))


def permeation_of(
    scaled: ScaledCase, fluxes: Array, offsets: Array, areas: Sequence[float]
) -> dict[str, Permeation]:
    """Return each sink's permeation, from the line flux·t + offset that its amount tends to."""
    case, unit = scaled.case, scaled.case.box.time_scale
    each = zip(case.sinks, fluxes.tolist(), offsets.tolist(), areas, strict=True)
    return {
        name: permeation_at(case, name, flux / unit, -offset / flux * unit if flux else None, area)
        for name, flux, offset, area in each
    }


def with_errors(entry: Permeation, of_flux: float, of_lag: float) -> Permeation:
    """Return a permeation with its errors, and with no time lag if its flux may be 0."""
    if entry.steady_flux is None:
        return entry
    has_lag = entry.time_lag is not None and abs(entry.steady_flux) > of_flux
    relative = of_flux / abs(entry.steady_flux) if entry.steady_flux else 0.0
    return replace(
        entry,
        time_lag=entry.time_lag if has_lag else None,
        steady_flux_error=of_flux,
        time_lag_error=of_lag if has_lag else None,
        permeability_error=entry.permeability and entry.permeability * relative,
    )
