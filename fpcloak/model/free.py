"""The empty box in closed form, for any walls and source.

Each coordinate diffuses on its own, so the flux through a wall is one axis's flux times the mass
that survives along the others. Images give both; the time integral is by Gauss–Legendre.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from fpcloak.arrays import Array
from fpcloak.model.box import WALLS
from fpcloak.model.case import Case

# By this many L²/D0 the slowest mode of an axis has decayed by e⁻⁴⁹.
_SETTLED = 20.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


@dataclass(frozen=True)
class _Axis:
    """Diffusion on [0, 1] in the axis's own units, from ``start`` or, if None, from all of it."""

    side: float
    rate: float  # D0/side²
    walls: tuple[str, str]
    start: float | None

    def _images(self, times: Array) -> tuple[Array, Array, Array]:
        """Centres and signs of the images, and their width at each time."""
        width = np.sqrt(2 * np.minimum(self.rate * times, _SETTLED))[:, None]
        reach = math.ceil(9 * width.max()) + 2
        start = 0.5 if self.start is None else self.start
        n = np.arange(-reach, reach + 1.0)
        if self.walls[0] == "periodic":
            return start + n, np.ones_like(n), width
        n = n[np.abs(n) <= reach / 2 + 1]
        low, high = (-1.0 if wall == "absorbing" else 1.0 for wall in self.walls)
        sign = (low * high) ** n
        return np.r_[2 * n + start, 2 * n - start], np.r_[sign, low * sign], width

    def masses(self, times: Array, bins: int) -> Array:
        """The mass in each of ``bins`` equal bins, [time][bin]."""
        centres, signs, width = self._images(times)
        offsets = np.linspace(0, 1, bins + 1)[:, None, None] - centres
        if self.start is not None:
            below = ndtr(offsets / width)
        else:
            below = width * (_ramp((offsets + 0.5) / width) - _ramp((offsets - 0.5) / width))
        return (np.diff(below, axis=0) @ signs).T

    def outflow(self, times: Array, end: int) -> Array:
        """The rate at which mass leaves through the wall at 0 or 1."""
        centres, signs, width = self._images(times)
        offsets = end - centres
        if self.start is not None:
            slope = -offsets / width**3 * _bell(offsets / width)
        else:
            slope = (_bell((offsets + 0.5) / width) - _bell((offsets - 0.5) / width)) / width
        return (1 - 2 * end) * self.rate * (slope @ signs)


def _bell(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _ramp(z: Array) -> Array:
    """The integral of the normal distribution function."""
    return z * ndtr(z) + _bell(z)


def _axes(case: Case) -> list[_Axis]:
    kinds, position = list(case.box.walls.values()), case.source.position
    axes = []
    for axis, side in enumerate(case.box.sides):
        start: float | None
        if position is not None:
            start = position[axis] / side + 0.5
        else:
            start = 1.0 if case.source.kind == "line" and axis == 1 else None
        walls = (kinds[2 * axis], kinds[2 * axis + 1])
        axes.append(_Axis(side, case.box.diffusivity / side**2, walls, start))
    return axes


def _panels(axes: list[_Axis], times: list[float]) -> Iterator[tuple[float, Array, Array]]:
    """End, nodes and weights of panels in time, up to the moment when the box is empty."""
    absorbing = [axis for axis in axes if "absorbing" in axis.walls]
    last = min(times[-1], _SETTLED / max(axis.rate for axis in absorbing))
    edges = np.union1d(last * 0.25 ** np.arange(42), [0.0] + [t for t in times if t < last])
    # In √t, because the flux from a source that touches the wall starts as 1/√t.
    for (low, high), end in zip(pairwise(np.sqrt(edges)), edges[1:], strict=True):
        roots = low + (high - low) * (_NODES + 1) / 2
        yield end, roots**2, (high - low) * _WEIGHTS * roots


def free_wall_fractions(case: Case, wall: str, bins: int = 1) -> Array:
    """The fraction of all mass that each bin of ``wall`` has taken, [time][bin], or [bin] twice."""
    axes = _axes(case)
    across, end = divmod(WALLS.index(wall), 2)
    normal, along = axes[across], axes[:across] + axes[across + 1 :]
    times = np.array(case.times)
    taken = np.zeros((len(times),) + (bins,) * len(along))
    if wall not in case.box.absorbing_walls:
        return taken
    for panel_end, nodes, weights in _panels(axes, list(case.times)):
        flux = weights * normal.outflow(nodes, end)
        if flux.any():
            masses = [axis.masses(nodes, bins) for axis in along]
            product = "t,ti->i" if len(along) == 1 else "t,ti,tj->ij"
            taken[np.searchsorted(times, panel_end)] += np.einsum(product, flux, *masses)
    return np.cumsum(taken, axis=0)


def free_mean_arrival_time(case: Case) -> float | None:
    """The time integral of the surviving mass, or None if no wall absorbs."""
    if not case.box.absorbing_walls:
        return None
    axes = _axes(case)
    return sum(
        float(weights @ reduce(np.multiply, (axis.masses(nodes, 1)[:, 0] for axis in axes)))
        for _, nodes, weights in _panels(axes, [math.inf])
    )
