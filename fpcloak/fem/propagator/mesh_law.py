"""Give the law of jumps from the slow modes of a mesh: their density, survival and residuals."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from fpcloak.arrays import Array, Counts
from fpcloak.fem.propagator.gaussians import log_gaussian
from fpcloak.fem.propagator.jumps import periods_of
from fpcloak.fem.propagator.matrices import Matrices
from fpcloak.fem.propagator.modes import SlowModes
from fpcloak.fem.propagator.readings import Readings

# So many numbers of states are handled at a time, which fit in the cache.
_BATCH = 200_000
# A distribution along an axis comes from about so many points, in so many bins.
_SAMPLES, _BINS = {1: 40_000, 2: 200_000}, 2000


class MeshLaw:
    """Each jump of a mesh law goes from one of the ``points`` to another, in a duration.

    Its density is the product of two states: its start's after half that time, and its end's
    followed back as long. The product of their lengths is what its errors are relative to.
    """

    def __init__(
        self,
        matrices: Matrices,
        modes: SlowModes,
        readings: Readings,
        points: Array,
        pairs: Counts,
        durations: Array,
        noise: float,
    ) -> None:
        self.matrices, self.modes, self.readings = matrices, modes, readings
        self._points, (self.starts, self.ends) = points, pairs
        self.durations, self.noise = durations, noise
        self.capacity = matrices.moments(matrices.values.capacity)
        self.total = self.capacity @ modes.trial

    def batches(self) -> Iterator[tuple[float, slice]]:
        """Yield runs of jumps of one duration. The jumps are sorted by that."""
        durations, step = self.durations, max(_BATCH // len(self.total), 500)
        cuts = np.r_[0, np.flatnonzero(np.diff(durations)) + 1, len(durations)].tolist()
        for low, high in pairwise(cuts):
            for start in range(low, high, step):
                yield float(durations[low]), slice(start, min(start + step, high))

    @cached_property
    def _states(self) -> tuple[Array, Array]:
        """The state that each point starts, and the row that reads it, as [point][mode]."""
        read = self.readings.of_trial @ self.modes.trial
        return read if self.modes.is_symmetric else self.readings.of_test @ self.modes.test, read

    def started(self, jumps: slice) -> Array:
        return self._states[0][self.starts[jumps]]

    def read(self, jumps: slice) -> Array:
        return self._states[1][self.ends[jumps]]

    @cached_property
    def _products(self) -> Array:
        found, modes = np.empty((3, len(self.durations))), self.modes
        for duration, jumps in self.batches():
            forward = modes.halfway(self.started(jumps), duration)
            back = modes.halfway(self.read(jumps), duration, backwards=True)
            found[0, jumps] = np.einsum("jm,jm->j", forward, back)
            lengths = (np.einsum("jm,jm->j", each, each) for each in (forward, back))
            found[1, jumps] = np.sqrt(next(lengths)) * np.sqrt(next(lengths))
            found[2, jumps] = forward @ modes.halfway(self.total, duration, backwards=True)
        return found

    @property
    def kernel(self) -> Array:
        """The mean u at each end, without the slowest decay. It may be 0 or below in a tail."""
        return self._products[0]

    @property
    def largest_kernel(self) -> Array:
        return np.maximum(self._products[1], 1e-300)

    @property
    def log_factor(self) -> Array:
        """The logarithm of the factor from the kernel to the density."""
        return self.readings.log_weights[self.ends] - self.modes.least_rate * self.durations

    @property
    def left(self) -> Array:
        """The mass that is left, without the slowest decay."""
        return np.maximum(self._products[2], 1e-12)

    @property
    def log_survival(self) -> Array:
        return np.log(self.left) - self.modes.least_rate * self.durations

    def residuals(self) -> Array:
        """Return Φ⁻¹ of the chance, along each axis, that an end would lie below its own."""
        found, periods = np.empty((len(self.durations), self._points.shape[1])), self._periods
        places, rows = self._samples()
        for axis, period in enumerate(periods.tolist()):
            borders, below = self._cumulated(places[:, axis], rows, period)
            x = self._points[:, axis]
            for duration, jumps in self.batches():
                states = self.modes.evolved(self.started(jumps), duration)
                shares = _interpolated(borders, below, x[self.ends[jumps]], states, period)
                if period:  # the circle is cut opposite the start
                    opposite = x[self.starts[jumps]] - period / 2
                    shares -= _interpolated(borders, below, opposite, states, period)
                found[jumps, axis] = shares / np.maximum(states @ below[-1], 1e-12)
        return ndtri(np.clip(found, 1e-9, 1 - 1e-9))

    @property
    def _periods(self) -> Array:
        return self.matrices.numbering.periods

    def _samples(self) -> tuple[Array, sparse.csr_array]:
        """Return points that fill all copies of the box, and the rows that give their masses."""
        matrices, space, numbering = self.matrices, self.matrices.space, self.matrices.numbering
        cells, scaled = space.domain.cells, space.domain.scaled
        reference = _even_points(
            scaled.dimension, _SAMPLES[scaled.dimension] // numbering.by_copy[..., 0].size
        )
        masses = matrices.medium.pulled_back(cells, reference).capacity / len(reference)
        values = masses[..., None] * space.basis(reference)
        values = values if matrices.scales is None else values * matrices.scales[:, None]
        shifts = numbering.all_turns * periods_of(scaled.case.box)
        places = cells.positions(reference) + scaled.centre + shifts[:, None, None]
        columns, values = np.broadcast_arrays(numbering.by_copy[:, :, None], values)
        starts = np.arange(0, values.size + 1, values.shape[-1])
        shape = len(starts) - 1, len(numbering.free) + 1
        rows = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)
        return places.reshape(-1, scaled.dimension), rows[:, :-1]

    def _cumulated(self, x: Array, rows: sparse.csr_array, period: float) -> tuple[Array, Array]:
        """Return rising places, and the mass of each mode that is seen below each."""
        order = np.argsort(x)
        cuts, x = np.linspace(0, len(x), _BINS + 1).astype(int), x[order]
        binned = sparse.csr_array((np.ones(len(x)), order, cuts)) @ rows @ self.modes.trial
        borders = np.r_[1.5 * x[0] - x[1] / 2, (x[1:] + x[:-1]) / 2, 1.5 * x[-1] - x[-2] / 2][cuts]
        if period:
            borders[-1] = borders[0] + period
        if not self.noise:
            return borders, np.vstack([np.zeros(binned.shape[1]), binned.cumsum(axis=0)])
        beyond = self.noise * np.linspace(0.05, 6, 0 if period else 120)
        places = np.r_[borders[0] - beyond[::-1], borders, borders[-1] + beyond]
        widths, shares = np.maximum(np.diff(borders) / self.noise, 1e-9), 0.0
        for shift in (-period, 0, period) if period else (0,):
            z = (places[:, None] - borders - shift) / self.noise
            shares = shares - np.diff(z * ndtr(z) + np.exp(log_gaussian(z)), axis=1) / widths
        below = shares @ binned
        return places, below - below[0] * bool(period)


def _interpolated(borders: Array, below: Array, x: Array, states: Array, period: float) -> Array:
    """Return each state's mass below its x, which rises by the whole mass in each period."""
    turns = np.floor((x - borders[0]) / period) if period else np.zeros(len(x))
    place = np.interp(x - turns * period, borders, np.arange(len(borders)))
    low = np.minimum(place.astype(int), len(borders) - 2)
    lower, upper = (np.einsum("jm,jm->j", below[low + step], states) for step in range(2))
    return lower + (place - low) * (upper - lower) + turns * (states @ below[-1])


def _even_points(dimension: int, count: int) -> Array:
    """Return about so many points of the reference cell, which stand for equal parts of it."""
    if dimension == 1:
        return (np.arange(count := max(count, 20))[:, None] + 0.5) / count
    # A lattice by the golden ratio has no rows along a side, which would fall in one bin.
    steps = np.arange(count := max(count, 40)) + 0.5
    points = np.column_stack([steps / count, steps * (5**0.5 - 1) / 2 % 1])
    return np.where(points.sum(axis=1, keepdims=True) < 1, points, 1 - points)
