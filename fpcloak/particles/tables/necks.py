"""A *neck* is a corner at which fast regions touch, so that their flux goes through one point.

Near one the solution goes as r^μ with a small μ, which is all but ln r. A step at an edge is exact
for cubics, but misses the fourth derivative along the edge. So a step that spans the share s of the
way to the neck errs by s⁴, and a path takes 1/s of them each time that r doubles. Those errors all
have one sign, and lower the flux by s³ for each doubling that holds a part of its resistance.
"""

import math
from collections.abc import Sequence

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.general.corners import CUSP, Corner
from fpcloak.model.general.jump_law import log_share
from fpcloak.model.general.wedge import Wedge
from fpcloak.model.geometry.curves import heading, to_the_left

# With a larger first exponent, the gradient at a corner is hardly singular.
BLUNT = 0.9
# The flux is too low by this times s³ times the effective number of e-folds of r.
_FLUX_ERROR = 0.4
# A fraction moves by less than half as much as the flux does in relative terms.
_FLUX_IN_TOLERANCES = 1.5


def wedge_conductances(wedge: Wedge) -> Array:
    """Return each sector's √det D times its P, in units of P in the first."""
    densities = np.cumprod(np.r_[1, wedge.ratios[1:]])
    return densities * np.sqrt(np.linalg.det(np.reshape(wedge.tensors, (-1, 2, 2))))


def densities_and_speeds(corner: Corner) -> tuple[Array, Array]:
    """Return each sector's P, in units of the largest, and its √det D, even beside a cusp."""
    across = to_the_left(heading((corner.angles[1:] + corner.angles[:-1]) / 2))[:, None]
    sectors = list(zip(corner.materials, corner.points[:, None], across, strict=True))
    logs = np.array([log_share(*sector)[0] for sector in sectors])
    volumes = [determinants(material.diffusivity(point))[0] for material, point, _ in sectors]
    return np.exp(logs - logs.max()), np.sqrt(volumes)


def _peaks(conductances: Array, absorbing: Sequence[bool]) -> int:
    """Return how many separate fast parts meet. A sink is fastest, and any other hole slowest."""
    levels = np.log(conductances + 1e-300)
    if absorbing:
        before, after = np.where(absorbing, 1e3, -1e3)
        levels = np.r_[before, levels, after]
    changes = levels - np.roll(levels, 1)
    rises = changes[np.abs(changes) > 1e-6] > 0
    return int(np.sum(rises & ~np.roll(rises, -1)))


def is_neck(wedge: Wedge) -> bool:
    """Return whether fast sectors or sinks meet at the corner with slow sectors between them.

    Tensors can make a neck without that. It is then sharper than the tip of any single region.
    """
    exponents = wedge.modes[0].real
    if not len(exponents) or exponents[0] > BLUNT:
        return False
    return bool(exponents[0] < 0.49) or _peaks(wedge_conductances(wedge), wedge.absorbing) > 1


def contrast_at_cusp(corner: Corner) -> float:
    """Return the contrast of round fast regions that touch here, and 1 if none do.

    The slow gap between them conducts as well as they do within their radius over that contrast.
    """
    conductances = np.prod(densities_and_speeds(corner), axis=0) + 1e-300
    if _peaks(conductances, [hole.absorbs for hole in corner.holes]) < 2:
        return 1.0
    return float(conductances.max() / conductances[np.diff(corner.angles) < CUSP].min())


def neck_exponent(corner: Corner, wedge: Wedge | None) -> float:
    """Return the μ of a neck, and 1 for any other corner."""
    if wedge is None:  # the solution goes as ln r over ln(contrast) e-folds of r
        return 1 / (1 + math.log(contrast_at_cusp(corner)))
    return float(wedge.modes[0][0].real) if is_neck(wedge) else 1.0


def neck_shares(exponents: Array, depths: Array, tolerance: float) -> Array:
    """Return the share of the way to each neck that a step at its edges may span.

    ``exponents`` are their μ, and ``depths`` the distance at which the corner's own hop takes
    over, as a share of its clearance. Where μ is 1, any share will do.
    """
    fourth_derivative = (1 - exponents) * (2 - exponents) * (3 - exponents) / 6
    # The resistance within the distance r goes as r^(2μ).
    e_folds = (1 - depths ** (2 * exponents)) / (2 * exponents)
    flux_error = _FLUX_ERROR * fourth_derivative * e_folds
    allowed = _FLUX_IN_TOLERANCES * tolerance
    return np.cbrt(allowed / np.maximum(flux_error, allowed))
