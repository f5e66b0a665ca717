"""What passes through a sink once reservoirs have set up a steady state."""

from dataclasses import dataclass

import numpy as np

from fpcloak.model.boundaries_met import never_met
from fpcloak.model.box import WALLS, Box
from fpcloak.model.case import Case


@dataclass(frozen=True)
class Permeation:
    """The line that one sink's net amount tends to, which is ``steady_flux``·(t − ``time_lag``).

    None marks what does not exist, or what the method cannot know.

    Attributes
    ----------
    steady_flux
        The net amount that the sink takes in unit time, in the steady state. It is negative for a
        reservoir that supplies.
    time_lag
        The time [time] at which that line crosses 0, or None if there is no steady flux.
    permeability
        The size of the steady flux over the sink's area and the difference in concentration
        [length/time]. It needs walls and holes of exactly two concentrations, of which one may be
        the 0 of those that absorb or react.
    steady_flux_error
        The finite elements' estimated error of ``steady_flux``.
    time_lag_error
        The finite elements' estimated error of ``time_lag``.
    permeability_error
        The finite elements' estimated error of ``permeability``.
    steady_flux_stderr
        The particles' standard error of ``steady_flux``.
    time_lag_stderr
        The particles' standard error of ``time_lag``.
    permeability_stderr
        The particles' standard error of ``permeability``.

    Examples
    --------
    A slab of thickness L has a time lag of L²/6D, and a permeability of D/L.

    >>> import fpcloak as fp
    >>> film = fp.Box(bounds=[[0, 2]], diffusivity=0.5, left={"concentration": 3})
    >>> far_side = fp.solve(fp.Case(box=film)).fem.permeation["right"]
    >>> round(far_side.time_lag, 3), round(far_side.permeability, 3)
    (1.333, 0.25)
    """

    steady_flux: float | None
    time_lag: float | None
    permeability: float | None
    steady_flux_error: float | None = None
    time_lag_error: float | None = None
    permeability_error: float | None = None
    steady_flux_stderr: float | None = None
    time_lag_stderr: float | None = None
    permeability_stderr: float | None = None


def permeation_at(
    case: Case, sink: str, flux: float, time_lag: float | None, area: float
) -> Permeation:
    """Return a sink's permeation without errors, from its flux [1/time] in ``case.amount_unit``.

    ``area`` is a hole's true area in units of L, and 0 for decay. A wall counts whole, with what
    holes cover of it, as the face of a porous sample does.
    """
    box, boundaries = case.box, case.sinks[: len(case.sinks) - case.decays]
    missed = never_met(case, list(boundaries))  # such as the default bottom, below a body
    levels = {case.scaled_concentration(name) for name in boundaries if name not in missed}
    area = _area_of_wall(box, sink) if sink in box.walls else area
    if len(levels) != 2 or sink in missed or not area > 0:
        return Permeation(flux, time_lag, None)
    per_difference = abs(flux) / area / (max(levels) - min(levels))
    return Permeation(flux, time_lag, per_difference * box.length_scale)


def _area_of_wall(box: Box, wall: str) -> float:
    """Return a wall's true area in units of L. A cylinder's factor is linear along its ends."""
    axis, end = divmod(WALLS.index(wall), 2)
    middle = (2 * end - 1) * box.half_sides * (np.arange(box.dimension) == axis)
    return float(np.delete(2 * box.half_sides, axis).prod() * box.volume_factor(middle))
