"""The long-time transport of a medium, by each method and in the case's units."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts


@dataclass(frozen=True, kw_only=True, eq=False)
class Coefficients:
    """The long-time coefficients by either method. What was not asked for is None.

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
    """The long-time coefficients by finite elements. What was not asked for is None.

    Attributes
    ----------
    velocity
        The long-time velocity lim ⟨X⟩/t [length/time] in a periodic medium, by axis.
    diffusivity
        The tensor lim Cov X/2t [length²/time] in a periodic medium. Like the velocity, it is that
        of the particles that can travel.
    conductance
        The flux between two reservoirs, per area of the box, over the mean gradient [length²/time].
    tortuosity
        The ratio porosity·D0/conductance, which is infinite if nothing gets through.
    porosity
        The share of the box that has a medium.
    connected
        The share of the medium in which particles can travel, or which joins the two reservoirs.
    error_estimate
        The estimated relative error. For a velocity it is relative to the larger of that and the
        long-time diffusivity over L.
    unknowns
        The number of unknowns of the solve that is reported.
    degree
        The polynomial degree of its elements.
    cuts
        On an image's own grid, the number of cells along each axis of a voxel.
    bounds
        On an image's own grid, a lower and an upper bound [length²/time] on the conductance, or on
        each entry of the diffusivity's diagonal.
    flux
        On an image's own grid and on rank 0, the flux over its mean, as [x][y][z][axis]. The
        gradient is across the sample, or else along the first axis on which particles can travel.
    seconds
        The time that the computation took, in seconds.
    warnings
        What limits this answer, in words.

    Examples
    --------
    >>> import fpcloak as fp
    >>> layers = [fp.Interval([0, 0.5], diffusivity=3)]
    >>> slab = fp.Case(box=fp.Box(dimension=1), regions=layers, form="fick")
    >>> fem = fp.transport(slab, across="x", method="solve").fem
    >>> round(fem.conductance, 3), fem.velocity  # the harmonic mean of 1 and 3
    (1.5, None)
    """

    error_estimate: float
    unknowns: int
    degree: int
    cuts: Counts | None = None
    bounds: Array | None = None
    flux: NDArray[np.float32] | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class ParticleTransport(Coefficients):
    """The long-time coefficients by particles. What was not asked for is None.

    Attributes
    ----------
    velocity
        The long-time velocity lim ⟨X⟩/t [length/time] in a periodic medium, by axis.
    diffusivity
        The tensor lim Cov X/2t [length²/time] in a periodic medium. Like the velocity, it is that
        of the particles that can travel.
    conductance
        The flux between two reservoirs, per area of the box, over the mean gradient [length²/time].
    tortuosity
        The ratio porosity·D0/conductance, which is infinite if nothing gets through.
    porosity
        The share of the box that has a medium.
    connected
        The share of the medium in which particles can travel, or which joins the two reservoirs.
    velocity_stderr
        The standard error of ``velocity``.
    diffusivity_stderr
        The standard error of ``diffusivity``.
    conductance_stderr
        The standard error of ``conductance``.
    tortuosity_stderr
        The standard error of ``tortuosity``.
    porosity_stderr
        The standard error of ``porosity``.
    connected_stderr
        The standard error of ``connected``.
    count
        The number of paths.
    duration
        How long [time] each path lasts.
    steps
        The number of steps that all paths took together.
    seconds
        The time that the computation took, in seconds.
    warnings
        What limits this answer, in words.

    Examples
    --------
    >>> import fpcloak as fp
    >>> few = fp.ParticleSettings(count=2000)
    >>> slab = fp.Case(medium=fp.Medium(diffusivity=2), particles=few)
    >>> particles = fp.transport(slab, across="y", method="compare").particles
    >>> bool(abs(particles.conductance - 2) < 4 * particles.conductance_stderr)
    True
    """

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
