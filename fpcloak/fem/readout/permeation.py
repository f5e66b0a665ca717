"""Read the steady fluxes and time lags of a case with reservoirs, and the scales of its amounts.

Without a reservoir all scales are 1, since that is the mass.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.algebra.in_time.piecewise import PiecewiseEvolution
from fpcloak.model.answers.permeation import Permeation, permeation_at
from fpcloak.model.scaled import ScaledCase

# Fluxes are measured against at least this part of the mass in each time of diffusion: where all
# sinks are reservoirs, which may be in equilibrium, and where some are not.
_LEAST_BETWEEN_RESERVOIRS, _LEAST_FLUX = 1e-2, 1e-9
# A medium that changes is looked at so often for its mass. With less than this, it is still empty.
_LOOKS, _UNOPENED = 64, 1e-12

type AnyEvolution = Evolution | PiecewiseEvolution


def mass_scale(evolution: AnyEvolution, scaled: ScaledCase) -> float:
    """Return the most mass that is in the box at the start or at an output time."""
    if not evolution.is_fed:
        return 1.0
    times = scaled.times
    if scaled.case.changes_in_time:  # the box may have emptied again by then
        times = np.r_[times, np.linspace(0, times[-1], _LOOKS + 1)[1:]]
    largest = max(evolution.initial_mass, np.abs(evolution.masses(times)[:, 0]).max())
    if scaled.case.changes_in_time:  # or a reservoir may have yet to open
        return float(largest if largest > _UNOPENED else 1.0)
    if not largest > 0:
        raise InputError(
            f"The medium stays empty, since it does not touch {', '.join(scaled.case.reservoirs)}. "
            "Move the reservoir, or give a source."
        )
    return float(largest)


def amount_scales(evolution: AnyEvolution, scaled: ScaledCase, times: Array) -> Array:
    """Return the amount against which errors are measured at each time, which a flux raises."""
    if not evolution.is_fed:
        return np.ones(len(times))
    passed = np.abs(evolution.absorbed(times)).max(axis=1)
    return np.maximum(passed, mass_scale(evolution, scaled))


def flux_scale(evolution: AnyEvolution, scaled: ScaledCase) -> float:
    """Return the flux [D0/L²] against which errors of the steady fluxes are measured."""
    least = 0.0 if evolution.keeps_small_shares else _LEAST_FLUX
    if len(scaled.case.reservoirs) == len(scaled.case.sinks):
        least = _LEAST_BETWEEN_RESERVOIRS
    least *= mass_scale(evolution, scaled) / scaled.diffusion_time
    return float(max(np.abs(np.nan_to_num(evolution.steady_fluxes)).max(), least, 1e-300))


def permeation_of(
    scaled: ScaledCase, fluxes: Array, offsets: Array, areas: Sequence[float]
) -> dict[str, Permeation]:
    """Return each sink's permeation, from the line flux·t + offset that its amount tends to."""
    case, unit = scaled.case, scaled.case.box.time_scale
    if np.isnan(fluxes).any():
        return dict.fromkeys(case.sinks, Permeation(None, None, None))
    final, found = case, {}
    if case.changes_in_time:  # a permeability needs concentrations that have come to rest
        rests, state = case.timetable.settles_at, case.timetable.immobile.index(False)
        final = None if rests is None else case.timetable.at(rests, state)  # type: ignore[assignment]
    for name, flux, offset, area in zip(
        case.sinks, fluxes.tolist(), offsets.tolist(), areas, strict=True
    ):
        line = flux / unit, -offset / flux * unit if flux else None
        is_open = final is not None and name in final.sinks
        found[name] = (
            permeation_at(final, name, *line, area) if is_open else Permeation(*line, None)
        )
    return found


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
