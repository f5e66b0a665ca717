"""Give the law of a short jump beside one edge: a wall, a jump of the medium, or a membrane.

Across the edge, distances a and b are in spreads √(2Dτ) of their own side. Paths that do not touch
it give G(a − b) − G(a + b). Those that do give G(a + b) times a factor, which follows from the
edge's condition ψ′ = Hψ on the 2 × 2 values of ψ = u√(w√D) on its sides. That is exact for a
straight edge between uniform media. Slopes and curvature enter H and the distances, to first order.
Along the edge the jump is Gaussian, with the mean D of the time that it spends on either side.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from scipy.special import log_ndtr, ndtr, ndtri

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.fem.propagator.edge_side import EdgeSide
from fpcloak.fem.propagator.gaussians import (
    blurred_pair,
    cut_rule,
    log_gaussian,
    mills,
)
from fpcloak.fem.propagator.jumps import DEEPEST_IN_NOISES, log_fall
from fpcloak.fem.propagator.local_fields import LocalFields, dot
from fpcloak.fem.propagator.nearest_edges import Beside
from fpcloak.model.forms import alpha_of
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.curves import to_the_left

_SIGNS = (1, -1)
# A rate of exchange, for each duration, that stands for an infinite one.
_AT_ONCE = 1e9
# In spreads: how near a wall a position without noise is taken to be, since p may be 0 on it.
_NEAREST = 1e-4


@dataclass(frozen=True, eq=False)
class EdgeLaw(Rows):
    """Each row is the law of one jump beside its edge. Behind a wall, side 1 repeats side 0."""

    near: EdgeSide
    far: EdgeSide
    is_wall: Flags
    exchange: Array  # the rate of reaction or of crossing, in spreads
    widening: Array
    noise: Array
    start: Array  # the distance, which is negative on side 1
    end: Array
    along: Array  # the step along the edge
    excess: Array  # by which the end is deeper behind a wall than the noise allows

    @classmethod
    def of(
        cls,
        medium: GeneralMedium,
        beside: Beside,
        fields: list[LocalFields],
        steps: Array,
        durations: Array,
        noise: float,
    ) -> "EdgeLaw":
        """Return the law, from each side's fields at its point that is nearest the middle."""
        reactivity, alpha = medium.reactivities[beside.zones[:, 1]], alpha_of(medium.form)
        is_wall, middle = ~np.isnan(reactivity), beside.distances.mean(axis=1)
        near, far = (
            EdgeSide.of(
                own,
                sign[:, None] * beside.normal,
                np.maximum(sign * middle, 0),
                durations,
                0.0 if alpha is None else alpha - 1,
            )
            for own, sign in zip(fields, (np.ones(len(middle)), 2.0 * is_wall - 1), strict=True)
        )
        shares = np.exp(np.multiply.outer(near.log_share - far.log_share, [0.5, -0.5]))
        with np.errstate(divide="ignore"):
            conductance = 1 / (beside.resistances / shares).sum(axis=1)
        crossing = conductance * (1 / (shares * np.c_[near.spread, far.spread])).sum(axis=1)
        exchange = 2 * durations * np.where(is_wall, reactivity / near.spread, crossing)
        deepest = np.where(is_wall, _NEAREST * near.spread - DEEPEST_IN_NOISES * noise, -np.inf)
        start, end = np.maximum(beside.distances.T, deepest)
        along = dot(steps, to_the_left(beside.normal)) if steps.shape[1] == 2 else 0 * middle
        excess = np.maximum(-DEEPEST_IN_NOISES * noise - beside.distances[:, 1], 0) * is_wall
        exchange, noises = np.minimum(exchange, _AT_ONCE), np.full(len(middle), noise)
        return cls(near, far, is_wall, exchange, beside.widening, noises, start, end, along, excess)

    def _side(self, side: int) -> EdgeSide:
        return self.far if side else self.near

    def _pull(self, side: int) -> Array:
        """Return the mean drift away from the edge, in spreads."""
        own = self._side(side)
        return own.spread * (own.tilt + own.stretching / 2 + _SIGNS[side] * self.widening) / 2

    @property
    def _log_ratio(self) -> Array:
        """The logarithm of the steady mass within a spread of side 1, over that of side 0."""
        return self.far.log_share - self.near.log_share + np.log(self.far.spread / self.near.spread)

    @property
    def _far_share(self) -> Array:
        return np.where(self.is_wall, 0.0, (1 + np.tanh(self._log_ratio / 2)) / 2)

    def _touched(self, first: int, last: int, length: Array) -> Array:
        """Return the factor of G(a + b) for paths that touch the edge, from the modes of H."""
        far = self._far_share
        leak = np.sqrt([np.where(self.is_wall, 1.0, far), np.where(self.is_wall, 0.0, 1 - far)])
        leak[1] *= -1
        pulls = np.clip([self._pull(0), self._pull(1)], -5, None)
        unlike = self.exchange * (leak[0] ** 2 - leak[1] ** 2) + pulls[0] - pulls[1]
        angle = np.arctan2(2 * self.exchange * leak[0] * leak[1], unlike) / 2
        found = np.full(len(far), float(first == last))
        for mode in np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]):
            rate = self.exchange * (leak * mode).sum(axis=0) ** 2 + (pulls * mode**2).sum(axis=0)
            found += mode[first] * mode[last] * (1 - 2 * rate * mills(length + rate))
        return np.maximum(found, 1e-15)

    def _log_priors(self) -> tuple[Array, Array]:
        """Return ln of the chance [side][row] that the start is on each side, in two parts.

        The second is for its noise alone, and the first is the rest.
        """
        is_open = np.array([np.ones_like(self.is_wall), ~self.is_wall])
        if not self.noise.any():
            is_there = np.array([self.start >= 0, self.start < 0])
            return np.where(is_there, 0.0, -np.inf), np.zeros(is_open.shape)
        distances = np.outer(_SIGNS, self.start)
        slopes = np.array([self.near.weighting, self.far.weighting])
        levels = np.array([self.near.log_share, self.far.log_share]) + slopes * distances
        levels = np.where(is_open, levels + (slopes * self.noise) ** 2 / 2, -np.inf)
        masses = log_ndtr(distances / self.noise + slopes * self.noise)
        return levels - np.logaddexp(*(levels + masses)), masses

    def _routes(self) -> list[tuple[int, int, Counts]]:
        """Return each pair of a first and a last side, with the rows for which it is possible."""
        reach = 8 * self.noise
        starts = self.start >= -reach, (self.start < reach) & ~self.is_wall
        ends = self.end >= -reach, (self.end < reach) & ~self.is_wall
        pairs = product(range(2), repeat=2)
        return [(i, j, rows) for i, j in pairs if len(rows := np.flatnonzero(starts[i] & ends[j]))]

    def _across(self, first: int, last: int) -> tuple[Array, Array, Array, Array]:
        """Return what a route gives across the edge, for a density in the last side's spreads.

        That is ln of the density without an edge, of the paths that do not touch it and of those
        that do, and then the share of their time that the latter spend on side 1.
        """
        one, other, variance = self._side(first), self._side(last), self.noise**2
        a = one.reduced(_SIGNS[first] * self.start + variance * (one.weighting - one.tilt / 2))
        b = other.reduced(_SIGNS[last] * self.end + variance * other.tilt / 2)
        blurs = self.noise / one.spread, self.noise / other.spread
        free, image, lengths = blurred_pair(a, b, 1, *blurs)
        length = np.maximum(lengths.sum(axis=0), 1e-12)
        touched = free + image + np.log(self._touched(first, last, length))
        # The time is shared out as the lengths are: the two distances, and the local time.
        direct = length * mills(length)
        opening = 1.0 if first != last else 1 / (1 + 2 / (self.exchange + 1e-300) / mills(length))
        on_far_side = np.array([first, last]) @ lengths / length * direct
        on_far_side += self._far_share * (1 - direct)
        on_far_side = first + opening * (on_far_side - first)
        if first != last:
            return free, np.full(len(a), -np.inf), touched, on_far_side
        image, (free, kept, _) = free + image, blurred_pair(a, b, -1, *blurs)
        untouched = np.log(np.maximum(-np.expm1(np.minimum(image - free - kept, 0)), 1e-15))
        return free, free + kept + untouched, touched, on_far_side

    def _mixed(self, name: str, on_far_side: Array | int) -> Array:
        return getattr(self.near, name) * (1 - on_far_side) + getattr(self.far, name) * on_far_side

    def _z_along(self, first: int, last: int, on_far_side: Array | int) -> tuple[Array, Array]:
        """Return the step along the edge as a standard normal, and its variance."""
        # Side 1 has its normal and its tangent reversed.
        mean = self.near.mean_along * (1 - on_far_side) - self.far.mean_along * on_far_side
        mean += self._side(last).shear * self.end - self._side(first).shear * self.start
        variance = self._mixed("variance_along", on_far_side) + 2 * self.noise**2
        return (self.along - mean) / np.sqrt(variance), variance

    def _log_along(self, first: int, last: int, on_far_side: Array | int, is_flat: bool) -> Array:
        """Return ln of the factors that depend on the time spent on each side."""
        pulls = self._pull(0) ** 2 * (1 - on_far_side) + self._pull(1) ** 2 * on_far_side
        found = -self._mixed("decay", on_far_side) - pulls / 2
        if not is_flat:
            return found
        z, variance = self._z_along(first, last, on_far_side)
        return found + log_gaussian(z) - np.log(variance) / 2

    def _log_amplitude(self, first: int, last: int) -> Array:
        """Return ln of the factor from the density in spreads of ψ to that of the position."""
        one, other = self._side(first), self._side(last)
        start, end = _SIGNS[first] * self.start, _SIGNS[last] * self.end
        found = (other.tilt * end - one.tilt * start) / 2 - np.log(other.spread)
        found -= np.tanh((one.stretching * start + other.stretching * end) / 4)
        return found + (last - first) * self._log_ratio / 2

    def log_density(self, smooth: Array, is_flat: bool) -> Array:
        """Return ln p, given its ``smooth`` value [side][row] if either side filled all space."""
        found, priors = np.full(len(self.end), -np.inf), self._log_priors()[0]
        for first, last, rows in self._routes():
            part = self[rows]
            free, untouched, touched, on_far_side = part._across(first, last)
            touched += part._log_along(first, last, on_far_side, is_flat)
            if first == last:
                touched -= part._log_along(first, last, first, is_flat)
                route = smooth[first, rows] + np.logaddexp(untouched, touched) - free
            else:
                route = touched + part._log_amplitude(first, last)
            found[rows] = np.logaddexp(found[rows], route + priors[first, rows])
        return found + log_fall(self.excess, self.noise.max(initial=0), self.near.spread)

    def log_survival(self) -> Array:
        """Return ln S, less that of a decay that had the rate of side 0 everywhere."""
        found = np.zeros(len(self.start))
        acts = np.where(self.is_wall, self.exchange > 0, self.near.decay != self.far.decay)
        part, chances = self[acts], []
        for side, prior in enumerate(np.sum(part._log_priors(), axis=0)):
            own, distance = part._side(side), _SIGNS[side] * part.start
            distance, weights = (distance + part.noise**2 * own.weighting)[None], np.ones(1)
            if part.noise.any():
                nodes, weights = (each.T for each in cut_rule(distance[0] / part.noise, 8))
                distance = distance + nodes * part.noise
            a = own.reduced(np.maximum(distance, 0))
            left = np.where(part.is_wall, part._left_by_wall(a), part._left_by_decay(a, side))
            chances.append(prior + np.log(np.maximum((left * weights).sum(axis=0), 1e-15)))
        found[acts] = np.logaddexp(*chances)
        return found

    def _left_by_wall(self, a: Array) -> Array:
        pull = np.clip(self._pull(0), -5, 20)
        rate = self.exchange + pull
        both = np.where(np.abs(rate + pull) < 1e-6, 1e-6, rate + pull)
        turned = mills(a - pull) - 2 * rate * (mills(a - pull) - mills(a + rate)) / both
        return ndtr(a + pull) + np.exp(log_gaussian(a + pull)) * turned

    def _left_by_decay(self, a: Array, side: int) -> Array:
        beyond = 2 * ((1 + a * a) * ndtr(-a) - a * np.exp(log_gaussian(a)))
        beyond *= np.abs(side - self._far_share) * self.exchange / (self.exchange + 1.5)
        return np.exp((self.near.decay - self.far.decay) * np.abs(side - beyond))

    def _marginal(self) -> tuple[Array, Array]:
        """Return ln of the density of the end's distance, and its residual along the edge."""
        logs, z = np.full((2, 4, len(self.end)), -np.inf), np.zeros((2, 4, len(self.end)))
        priors = self._log_priors()[0]
        for first, last, rows in self._routes():
            part = self[rows]
            _, *paths, on_far_side = part._across(first, last)
            level = priors[first, rows] + part._log_amplitude(first, last)
            level += part.widening * (part.end - part.start) / 2
            for kind, share in enumerate((np.full(len(rows), float(first)), on_far_side)):
                place = kind, 2 * first + last, rows
                logs[place] = paths[kind] + level + part._log_along(first, last, share, False)
                z[place] = part._z_along(first, last, share)[0]
        total = np.logaddexp.reduce(logs, axis=0)
        total = np.logaddexp.reduce(total, axis=0)
        with np.errstate(invalid="ignore"):
            below = (np.exp(logs - total) * ndtr(z)).sum(axis=(0, 1))
        return total, ndtri(np.clip(below, 1e-15, 1 - 1e-15))

    def residuals(self) -> Array:
        """Return standard normal residuals as [across, along][row], by integrating across."""
        near, far = (np.hypot(side.spread, 1.5 * self.noise) for side in (self.near, self.far))
        own, steps = np.where(self.start < 0, far, near), np.array([[0.0], [2.5], [7.0]])
        marks = [self.end[None], self.start + own * steps, self.start - own * steps[1:]]
        marks += [near * steps, -far * steps[1:], np.outer([-3, 3], self.noise)]
        lowest = np.where(self.is_wall, -6 * self.noise, -np.inf)
        cuts = np.sort(np.maximum(np.vstack(marks), lowest), axis=0)
        panel, row = np.nonzero(np.diff(cuts, axis=0))
        low, width = cuts[panel, row], np.diff(cuts, axis=0)[panel, row]
        masses, part = np.zeros(len(row)), self[row]
        for node, weight in zip(*legendre.leggauss(5), strict=True):
            part.end[:] = low + width * (node + 1) / 2
            masses += weight * width * np.exp(part._marginal()[0])
        is_below = low < self.end[row]
        below, above = (np.bincount(row, masses * m, len(own)) for m in (is_below, ~is_below))
        least = np.maximum(np.minimum(below, above) / (below + above), 1e-15)
        return np.array([np.sign(above - below) * ndtri(least), self._marginal()[1]])

    def errors(self, clearance: Array, is_flat: bool) -> Array:
        """Estimate the error that the edge adds to ln p, in the mean over ends."""
        near, far = self.near, self.far
        spread = np.hypot(np.where(self.start < 0, far.spread, near.spread), 1.5 * self.noise)
        widest = np.hypot(np.maximum(near.spread, far.spread), 1.5 * self.noise)
        slopes = np.maximum(np.abs(near.stretching), np.abs(far.stretching))
        slopes += np.abs(self.widening)
        pulls = np.abs(self._pull(0) ** 2 - self._pull(1) ** 2)
        error = (widest * slopes) ** 2 / 5 + widest * np.abs(self.widening) / 60 + pulls / 8
        error += (near.decay - far.decay) ** 2 / 8 + np.abs(near.shear - far.shear) / 4
        if is_flat:  # the step along the edge is a mixture of Gaussians
            variances = np.array([near.variance_along, far.variance_along]) + 2 * self.noise**2
            error += 0.004 * np.tanh(np.log(variances[0] / variances[1]) / 2) ** 2
        error += np.abs(near.shear) * np.tanh(self.noise / spread) ** 2
        error += 0.3 * np.exp(-((clearance / spread) ** 2))
        return error * np.exp(-((self.start / spread) ** 2) / 2)
