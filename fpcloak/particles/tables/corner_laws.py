"""This module finds the law of a hop out of the disc about a corner, in units of its radius.

A particle close to the corner goes to one of a few dozen points on the disc's rim. Their chances
are linear in the wedge's modes f = r^μ Θ(θ), and make the mean of each mode over the rim its value
at the start. So the hop is exact for those modes, and its mean time is exact too.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.general.corners import CUSP, Corner
from fpcloak.model.general.wedge import Wedge
from fpcloak.model.geometry.curves import FULL_TURN, angle_of, heading
from fpcloak.particles.tables.necks import densities_and_speeds, is_neck, wedge_conductances

# Just off 2, which is often an exponent of the wedge itself.
TIME_EXPONENT = 2.001
MOST_MODES = 12
_EXITS_PER_PANEL, _ANGLES_PER_PANEL = 5, 20
# At a sink the disc is so small that steeper modes do not show.
_STEEPEST_AT_A_SINK = 0.6


@dataclass(frozen=True, eq=False)
class Law:
    """The law of a hop out of the unit disc about a corner, in terms of the wedge's modes.

    Each real mode is Re(r^μ Θ); the imaginary part of a complex one is that of −iΘ.
    """

    trigger: float
    exponents: Any
    times: Array
    angles: Array
    shapes: Any
    exit_angles: Array
    chances: Array  # [exit on the rim, then on each spoke that absorbs][1, then each mode]
    sink_sides: tuple[int, ...] = ()  # those spokes: 0 for the first, and −1 for the last

    def in_units(self, diffusivity: float) -> "Law":
        """Return the law in a wedge whose tensors are so many times as large."""
        shapes = np.column_stack([self.shapes[:, :-1], self.shapes[:, -1] / diffusivity])
        return replace(self, times=self.times / diffusivity, shapes=shapes)


@lru_cache(maxsize=512)
def matched_law(wedge: Wedge) -> Law | None:
    """Return the law that is exact for the wedge's modes, if its chances can all be positive."""
    sectors, lows, highs = np.transpose(wedge.panels)
    nodes, weights = np.polynomial.legendre.leggauss(_EXITS_PER_PANEL)
    exit_angles = (np.linspace(lows, highs, 2).T @ np.array([1 - nodes, 1 + nodes]) / 2).ravel()
    angles = np.r_[np.linspace(lows, highs, _ANGLES_PER_PANEL, endpoint=False).T.ravel(), highs[-1]]
    to_exits, to_angles = wedge.interpolation(exit_angles), wedge.interpolation(angles)
    exponents, modes = _real_modes(wedge, to_exits)
    on_rim = (to_exits @ modes).real
    sink_sides = tuple(side for side in (0, -1) if wedge.absorbing and wedge.absorbing[side])
    # At a neck the modes differ little from 1, so only chances near the true ones stay positive.
    by_panel = (highs - lows) * wedge_conductances(wedge)[sectors.astype(int)]
    weights = np.outer(by_panel if is_neck(wedge) else np.ones(len(lows)), weights).ravel()
    from_centre = np.zeros(len(weights)) if sink_sides else _balanced(on_rim, weights)
    if from_centre is None:
        return None
    weighted = (weights if sink_sides else from_centre)[:, None] * on_rim
    chances = np.column_stack([from_centre, weighted @ np.linalg.inv(on_rim.T @ weighted)])
    time_mode = wedge.time_mode(TIME_EXPONENT)
    times = (to_exits @ time_mode) @ chances
    shapes = to_angles @ np.column_stack([modes, time_mode])
    law = Law(0.0, exponents, times, angles, shapes, exit_angles, chances, sink_sides)
    if sink_sides:
        law = _with_absorption(law, wedge)
    for trigger in 0.6 * 0.8 ** np.arange(40):
        values = (trigger**law.exponents * law.shapes[:, :-1]).real
        found = law.chances[:, 0] + values @ law.chances[:, 1:].T
        if np.minimum(found, 0).sum(axis=1).min() > -1e-4:
            return replace(law, trigger=trigger)
    return None


def _with_absorption(law: Law, wedge: Wedge) -> Law:
    """Return the law with exits on the spokes that absorb, which take all that the rim does not.

    Between two such spokes, the chance to end on the last is one more mode, whose μ is 0.
    """
    taken = np.eye(law.chances.shape[1])[0] - law.chances.sum(axis=0)
    if len(law.sink_sides) == 1:
        return replace(law, chances=np.vstack([law.chances, taken]))
    by_last = np.r_[-_chance_of_last_spoke(wedge, law.exit_angles) @ law.chances, 1]
    on_rim = np.pad(law.chances, ((0, 0), (0, 1)))
    return replace(
        law,
        exponents=np.r_[law.exponents, 0],
        times=np.r_[law.times, 0],
        shapes=np.insert(law.shapes, -1, _chance_of_last_spoke(wedge, law.angles), axis=1),
        chances=np.vstack([on_rim, np.r_[taken, 0] - by_last, by_last]),
    )


def _chance_of_last_spoke(wedge: Wedge, angles: Array) -> Array:
    """Return the chance, from each angle, to end on the last of two absorbing spokes.

    Sectors are resistors in series, each as wide as its angle in reduced coordinates.
    """
    angles, resistances = np.r_[angles, wedge.angles[-1]], np.zeros(len(angles) + 1)
    for tensor, conductance, (low, high) in zip(
        wedge.tensors, wedge_conductances(wedge), pairwise(wedge.angles), strict=True
    ):
        root = np.linalg.cholesky(np.reshape(tensor, (2, 2)))
        seen = angle_of(np.linalg.solve(root, heading(np.r_[low, angles.clip(low, high)]).T).T)
        resistances += ((seen[1:] - seen[0] + 1e-9) % FULL_TURN - 1e-9) / conductance
    return resistances[:-1] / resistances[-1]


def _real_modes(wedge: Wedge, to_exits: Array) -> tuple[Any, Any]:
    """Return the exponents, and Θ [node][mode], of the wedge's modes that the exits tell apart."""
    exponents: list[complex] = []
    most = min(MOST_MODES - (sum(wedge.absorbing) == 2), len(to_exits) // 2)
    modes = np.zeros((to_exits.shape[1], 0), dtype=complex)
    for exponent, shape in zip(*wedge.modes, strict=True):
        if any(wedge.absorbing) and exponents and exponent.real > _STEEPEST_AT_A_SINK:
            break
        shape = shape / shape[np.abs(shape).argmax()]
        for candidate in (shape, -1j * shape):
            more = np.column_stack([modes, candidate])
            distinct = np.linalg.svd((to_exits @ more).real, compute_uv=False).min() > 0.02
            if distinct and len(exponents) < most:
                exponents, modes = [*exponents, exponent], more
    return np.array(exponents, dtype=complex), modes


def _balanced(modes: Array, weights: Array) -> Array | None:
    """Return the chances nearest to ``weights``, in entropy, under which every mode has mean 0.

    It returns None if Newton's method finds none.
    """
    tilt = np.zeros(modes.shape[1])
    for _ in range(100):
        chances = weights * np.exp(modes @ tilt - (modes @ tilt).max())
        chances /= chances.sum()
        means = chances @ modes
        if np.abs(means).max(initial=0) < 1e-12:
            return chances
        covariance = modes.T @ (chances[:, None] * modes) - np.outer(means, means)
        step = np.linalg.lstsq(covariance, means)[0]
        tilt -= step / max(1.0, np.ptp(modes @ step) / 2)
    return None


def crude_law(corner: Corner) -> Law:
    """Return an approximate law for a small rim, which needs no modes.

    The hop ends in the middle of a sector, chosen by its share of the flux from the tip.
    """
    middles, widths = (corner.angles[1:] + corner.angles[:-1]) / 2, np.diff(corner.angles)
    densities, speeds = densities_and_speeds(corner)
    chances = densities * speeds * np.maximum(widths, CUSP)
    chances /= chances.sum()
    time = np.array([3 / 16 * np.sum(chances / speeds)])
    none = np.zeros(0, dtype=complex)
    return Law(0.5, none, time, corner.angles[[0, -1]], np.zeros((2, 1)), middles, chances[:, None])


def absorbing_law(corner: Corner) -> Law:
    """Return the law for a tiny rim at a sink, which takes the particle at once."""
    side, none = 0 if corner.holes[0].absorbs else -1, np.zeros(0)
    ends, certain = corner.angles[[0, -1]], np.ones((1, 1))
    return Law(0.5, none + 0j, np.zeros(1), ends, np.zeros((2, 1)), none, certain, (side,))
