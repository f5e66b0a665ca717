"""The long-time transport of a medium, by each method and in the case's units."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts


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
    """``error_estimate`` is relative. For a velocity it is of the larger of that and D*/L.

    An image on its own grid has three more. Its voxels were cut into ``cuts`` cells by axis.
    ``bounds`` [lower, upper] enclose the conductance, or each entry of the diffusivity's diagonal.
    ``flux`` [x][y][z][axis] is J over its mean, on rank 0, for a gradient across the sample or else
    along the first axis on which particles can travel.
    """

    error_estimate: float
    unknowns: int
    degree: int
    cuts: Counts | None = None
    bounds: Array | None = None
    flux: NDArray[np.float32] | None = field(default=None, repr=False)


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
