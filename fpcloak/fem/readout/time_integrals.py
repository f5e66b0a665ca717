"""Find where particles spend their time until the last output time, as they count it."""

import math

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.algebra.krylov import WindowedSolution

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_PANEL_RATIO = 3.0
# The first node stands for at most this share of the time, in which a source has yet to spread.
_FIRST_SHARE = 1e-3
# If more than this share of the steady state comes later, taking that away loses digits.
_MOST_LATE = 0.9


def time_integrals(evolution: Evolution, end: float) -> tuple[Array, Array]:
    """Return ∫u dt and ∫t u dt up to the time ``end``, as [2][unknown], and their masses.

    The first is the steady state less what comes later, so that particles check that too.
    """
    times, weights = _quadrature(min(evolution.earliest, _FIRST_SHARE * end), end)
    coordinates = np.array([weights, weights * times]) @ evolution.projected.at(times)
    of_constant = np.array([end, end**2 / 2])
    integrals = coordinates @ evolution.basis + np.outer(of_constant, evolution.stationary_part)
    masses = coordinates @ evolution.capacities[:-1, 0] + of_constant * evolution.capacities[-1, 0]
    if evolution.moments[0].any() and not isinstance(evolution.projected, WindowedSolution):
        later = -evolution.projected.at(np.array([end]), derivative=-1)[0]
        late_mass = later @ evolution.capacities[:-1, 0]
        if abs(late_mass) < _MOST_LATE * (masses[0] + late_mass):
            integrals[0] = (
                evolution.time_integral - later @ evolution.basis + end * evolution.stationary_part
            )
    return integrals, np.maximum(np.abs(masses), 1e-300)


def _quadrature(first: float, last: float) -> tuple[Array, Array]:
    """Return times and weights of Gauss's rule on panels that grow with the time.

    The first time stands for all before it.
    """
    count = math.ceil(math.log(last / first) / math.log(_PANEL_RATIO))
    edges = np.geomspace(first, last, count + 1)
    widths = np.diff(edges)[:, None]
    times = edges[:-1, None] + widths * (_NODES + 1) / 2
    return np.r_[first, times.ravel()], np.r_[first, (widths * _WEIGHTS / 2).ravel()]
