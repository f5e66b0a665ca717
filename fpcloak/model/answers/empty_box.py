"""The empty box in closed form, for any walls and source.

Each coordinate diffuses on its own, so the flux through a wall is one axis's flux times the mass
that survives along the others. Images give both, or a Laplace transform between reactive walls;
the time integral is by Gauss–Legendre.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import batched
from typing import Any

import numpy as np
from scipy.special import ndtr

from fpcloak.arrays import Array
from fpcloak.model.box import WALLS, Boundary
from fpcloak.model.case import Case
from fpcloak.model.laplace import inversion_rule

# By this many L²/D0 the slowest mode of an axis has decayed by e⁻⁴⁹.
_SETTLED = 20.0
# At the time 1. The nodes and weights for any other are these over that time.
_CONTOUR, _ON_CONTOUR = inversion_rule(np.ones(1), error=1e-14, sector=0.0)
_PANELS_AT_ONCE = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


@dataclass(frozen=True)
class _Axis:
    """Diffusion on [0, 1] in the axis's own units, from ``start`` or, if None, from all of it."""

    side: float
    rate: float  # D0/side²
    walls: tuple[Boundary, ...]
    start: float | None

    @property
    def lifetime(self) -> float:
        """The time by which nothing is left on this axis, or infinity if no wall absorbs."""
        return _SETTLED / self.rate if "absorbing" in self.walls else math.inf

    def _images(self, times: Array) -> tuple[Array, Array, Array]:
        """Return the centres and signs of the source's mirror images, and their width in time."""
        width = np.sqrt(2 * np.minimum(self.rate * times, _SETTLED))[:, None]
        reach = math.ceil(9 * width.max()) + 2
        start = 0.5 if self.start is None else self.start
        n = np.arange(-reach, reach + 1.0)
        if self.walls[0] == "periodic":
            return start + n, np.ones_like(n), width
        n = n[np.abs(n) <= reach / 2 + 1]
        low, high = (-1.0 if wall == "absorbing" else 1.0 for wall in self.walls)
        sign = (low * high) ** n
        centres = np.concatenate([2 * n + start, 2 * n - start])
        return centres, np.concatenate([sign, low * sign]), width

    def masses(self, times: Array, bins: int) -> Array:
        """Return the mass in each of ``bins`` equal bins, as [time][bin]."""
        if self.start is None and "absorbing" not in self.walls:
            return np.full((len(times), bins), 1 / bins)
        centres, signs, width = self._images(times)
        offsets = np.linspace(0, 1, bins + 1)[:, None, None] - centres
        if self.start is not None:
            below = ndtr(offsets / width)
        else:
            below = width * (_ramp((offsets + 0.5) / width) - _ramp((offsets - 0.5) / width))
        return (np.diff(below, axis=0) @ signs).T

    def outflow(self, times: Array, end: int) -> Array:
        """Return the rate at which mass leaves through the wall at ``end``, which is 0 or 1."""
        centres, signs, width = self._images(times)
        offsets = end - centres
        if self.start is not None:
            slope = -offsets / width**3 * _bell(offsets / width)
        else:
            slope = (_bell((offsets + 0.5) / width) - _bell((offsets - 0.5) / width)) / width
        return (1 - 2 * end) * self.rate * (slope @ signs)


@dataclass(frozen=True)
class _ReactiveAxis(_Axis):
    """Diffusion along an axis with a reactive wall, solved by its Laplace transform.

    A wave e^(−kx), with k² = s, is reflected with the factor (k − κ)/(k + κ).
    """

    reactivities: tuple[float, ...] = ()  # in the axis's own units

    @property
    def lifetime(self) -> float:
        return _SETTLED / self.rate * (1 + 2.5 / sum(self.reactivities))

    def _waves(self, times: Array) -> tuple[Any, Any, Any, Any]:
        """Return the weights on each contour, k there, and both walls' reflection factors."""
        moments = self.rate * times[:, None]
        k = np.sqrt(_CONTOUR / moments)
        low, high = (-1.0 if math.isinf(r) else (k - r) / (k + r) for r in self.reactivities)
        return _ON_CONTOUR / moments, k, low, high

    def masses(self, times: Array, bins: int) -> Array:
        weights, k, low, high = self._waves(times)
        x, echo = np.linspace(0, 1, bins + 1)[:, None, None], 1 - low * high * np.exp(-2 * k)
        if self.start is None:  # all that has not been taken from there, by symmetry
            taken = (1 - low) * (high * np.exp(-k * (2 - x)) - np.exp(-k * x))
            taken += (1 - high) * (np.exp(-k * (1 - x)) - low * np.exp(-k * (1 + x)))
            below = (x - taken / (2 * k * echo)) / k**2
        else:
            gap, total = np.abs(x - self.start), x + self.start
            direct = np.exp(-k * gap) - low * high * np.exp(-k * (2 - gap))
            below = np.sign(x - self.start) * (echo - direct)
            below += high * np.exp(-k * (2 - total)) - low * np.exp(-k * total)
            below /= 2 * k**2 * echo
        return (weights * np.diff(below, axis=0)).sum(axis=2).real.T

    def outflow(self, times: Array, end: int) -> Array:
        weights, k, low, high = self._waves(times)
        near, far = (high, low) if end else (low, high)
        if self.start is None:
            arriving = -np.expm1(-k) / k * (1 + far * np.exp(-k))
        else:
            gap = abs(end - self.start)
            arriving = np.exp(-k * gap) + far * np.exp(-k * (2 - gap))
        transform = (1 - near) * arriving / (2 * (1 - low * high * np.exp(-2 * k)))
        return self.rate * (weights * transform).sum(axis=1).real


def _bell(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _ramp(z: Array) -> Array:
    """Return the integral up to z of the normal distribution function."""
    return z * ndtr(z) + _bell(z)


def _axes(case: Case) -> tuple[_Axis, ...]:
    kinds, position = list(case.box.walls.values()), case.source.position
    axes: list[_Axis] = []
    for axis, side in enumerate(case.box.sides):
        start: float | None
        if position is not None:
            start = float(position[axis] - case.box.middle[axis]) / side + 0.5
        else:
            start = {WALLS[2 * axis]: 0.0, WALLS[2 * axis + 1]: 1.0}.get(case.source_wall or "")
        walls = (kinds[2 * axis], kinds[2 * axis + 1])
        rate = case.box.diffusivity / side**2
        if all(isinstance(wall, str) for wall in walls):
            axes.append(_Axis(side, rate, walls, start))
        else:
            own = tuple(case.box.reactivity(wall) * side / case.box.length_scale for wall in walls)
            axes.append(_ReactiveAxis(side, rate, walls, start, own))
    return tuple(axes)


def _panels(axes: tuple[_Axis, ...], times: list[float]) -> Iterator[tuple[int, Array, Array]]:
    """Yield the index of the next of ``times``, with quadrature nodes and weights before it.

    The nodes end once the box is empty.
    """
    last = min(times[-1], *(axis.lifetime for axis in axes))
    edges = np.union1d(last * 0.25 ** np.arange(42), [0.0] + [t for t in times if t < last])
    # In √t, because the flux from a source that touches the wall starts as 1/√t.
    starts, widths = np.sqrt(edges[:-1, None]), np.diff(np.sqrt(edges))[:, None]
    roots = starts + widths * (_NODES + 1) / 2
    nodes, weights = roots**2, widths * _WEIGHTS * roots
    stages = np.searchsorted(times, edges[1:])
    for stage in np.unique(stages).tolist():
        for panels in batched(np.flatnonzero(stages == stage), _PANELS_AT_ONCE):
            yield stage, nodes[[panels]].ravel(), weights[[panels]].ravel()


def free_wall_fractions(case: Case, wall: str, bins: int = 1) -> Array:
    """Return the fraction of all mass that each bin of a wall of the empty box has taken.

    The array has an axis for the time, and one for each axis of the wall.
    """
    if wall not in case.box.sinks:
        return np.zeros((len(case.times),) + (bins,) * (case.box.dimension - 1))
    return _wall_fractions(_axes(case), tuple(case.times), wall, bins).copy()


@lru_cache(maxsize=16)  # the cases of a sweep or a fit mostly share their plain box
def _wall_fractions(
    axes: tuple[_Axis, ...], times: tuple[float, ...], wall: str, bins: int
) -> Array:
    across, end = divmod(WALLS.index(wall), 2)
    normal, along = axes[across], axes[:across] + axes[across + 1 :]
    taken = np.zeros((len(times),) + (bins,) * len(along))
    for stage, nodes, weights in _panels(axes, list(times)):
        flux = weights * normal.outflow(nodes, end)
        if flux.any():
            masses = [axis.masses(nodes, bins) for axis in along]
            product = ("t->", "t,ti->i", "t,ti,tj->ij")[len(along)]
            taken[stage] += np.einsum(product, flux, *masses)
    return np.cumsum(taken, axis=0)


def free_mean_arrival_time(case: Case) -> float | None:
    """Return the mean arrival time in the empty box, or None if no wall absorbs."""
    return _mean_arrival_time(_axes(case)) if case.box.sinks else None


@lru_cache(maxsize=16)
def _mean_arrival_time(axes: tuple[_Axis, ...]) -> float:
    return sum(
        float(weights @ reduce(np.multiply, (axis.masses(nodes, 1)[:, 0] for axis in axes)))
        for _, nodes, weights in _panels(axes, [math.inf])
    )
