"""The long-time transport of a medium, by each method and in the case's units."""

from dataclasses import dataclass

from fpcloak.arrays import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Coefficients:
    """What the question does not ask is None.

    A periodic medium has a ``velocity`` [length/time] and a tensor ``diffusivity`` [length²/time],
    of the particles that can travel. A sample between two reservoirs has a ``conductance``
    [length²/time], and a ``tortuosity``, which is infinite if nothing gets through. ``porosity`` is
    the share of the box that has a medium, and ``connected`` the share of that in which particles
    can travel, or which joins the two reservoirs.
    """

    porosity: float
    connected: float
    velocity: Array | None = None
    diffusivity: Array | None = None
    conductance: float | None = None
    tortuosity: float | None = None
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class FemTransport(Coefficients):
    """``error_estimate`` is relative. For a velocity it is of the larger of that and D*/L."""

    error_estimate: float
    unknowns: int
    degree: int


@dataclass(frozen=True, kw_only=True, eq=False)
class ParticleTransport(Coefficients):
    """From ``count`` paths that each last for ``duration`` [time]."""

    porosity_stderr: float
    connected_stderr: float
    velocity_stderr: Array | None = None
    diffusivity_stderr: Array | None = None
    conductance_stderr: float | None = None
    tortuosity_stderr: float | None = None
    count: int
    duration: float
    steps: int


QUANTITIES = ("velocity", "diffusivity", "conductance", "tortuosity", "porosity", "connected")
