"""Test whether the residuals of jumps are standard normal, alike everywhere, and independent.

Each test sums bounded functions of the residuals whose mean is 0 under the model, as Neyman's
smooth test does. The part that the fitted keys have absorbed is taken out by regression on the
jumps' scores, and the variance comes from the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtr, chdtrc, ndtr

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.answers.fitted import FitTest
from fpcloak.model.box import Box
from fpcloak.search.block_sums import SHORTEST_BLOCK, SLACK, block_sums, mean_is_zero
from fpcloak.search.jumps import JumpSet, folded
from fpcloak.search.least_squares import orthonormal

_DEGREE = 4
# Places are cut into at most so many parts on each axis, with about so many jumps in a cell.
_MOST_PARTS, _JUMPS_IN_A_CELL, _FEWEST_IN_A_CELL = {1: 12, 2: 5}, 300, 20
# For drifts, each part needs so many independent visits of the whole region.
_VISITS_OF_A_PART = 20
# A particle's past counts back over this part of all jumps, or at least over so many.
_OF_THE_PAST, _SHORTEST_PAST = 0.02, 10
# A sum over few such pasts is skewed. Its variance counts as larger by this over their number.
_FOR_THE_SKEW = 10
# The square of a residual is cut off here, and then has this mean.
_LARGEST_SQUARE = 9.0
_MEAN_SQUARE = chdtr(3, _LARGEST_SQUARE) + _LARGEST_SQUARE * chdtrc(1, _LARGEST_SQUARE)
# With noise, earlier positions hint at the true start. Beside a wall or a jump of D that makes the
# lengths of jumps correlate a little, so this much correlation does not count.
_FROM_NOISE = 0.02
_FEWEST_JUMPS = 20


def polynomials(residuals: Array) -> Array:
    """Return Legendre's polynomials of Φ(residuals) as [degree − 1][jump][axis], of variance 1."""
    values = legvander(2 * ndtr(residuals) - 1, _DEGREE) * np.sqrt(2 * np.arange(_DEGREE + 1) + 1)
    return np.moveaxis(values, -1, 0)[1:]


def spreads(residuals: Array) -> Array:
    """Return a bounded measure of how much longer each jump is than expected."""
    return polynomials(residuals)[1].sum(axis=1) / np.sqrt(residuals.shape[1])


def with_words(test: FitTest, if_passed: str, if_failed: str) -> FitTest:
    if test.p_value is None:
        return test
    words = if_passed if test.passed else if_failed
    return replace(test, details=(f"{words} (p = {test.p_value:.2g}).",))


@dataclass(frozen=True, eq=False)
class ResidualTests:
    """These test the ``residuals`` [jump][axis] of all rows of some ``jumps``.

    ``scores`` [jump][key] are the derivatives of their ln L in what was fitted. Successive jumps
    ``are_linked`` if noise, states or outliers make them depend on each other.
    """

    jumps: JumpSet
    residuals: Array
    scores: Array
    are_linked: bool
    box: Box

    @cached_property
    def _own(self) -> Array:
        """The residuals of the set's own jumps, which are its first rows."""
        return self.residuals[self.jumps.is_plain]

    @cached_property
    def _places(self) -> Array:
        return folded(self.jumps.starts[self.jumps.is_plain], self.box)

    @cached_property
    def _blocks(self) -> Counts:
        return self.jumps.blocks(SHORTEST_BLOCK) if self.are_linked else np.arange(len(self.jumps))

    def _tested(self, values: Array, widening: float = 0.0) -> FitTest:
        """Test the mean of ``values`` [first rows][column], less what the fit has absorbed.

        Its variance is taken to be larger by the part ``widening``.
        """
        if (count := np.count_nonzero(values.any(axis=1))) < _FEWEST_JUMPS:
            return FitTest(0.0, 0, None)
        every = np.zeros((len(self.jumps), values.shape[1]))
        every[: len(values)] = values
        basis = orthonormal(self.scores)
        absorbed = basis.T @ every
        sums = block_sums(self._blocks, every - basis @ absorbed)
        slack = absorbed * min(SLACK / count, 1) ** 0.5, sums * widening**0.5
        return mean_is_zero(sums, np.vstack(slack))

    def each(self) -> Iterator[FitTest]:
        yield self.of_the_law()
        yield self.of_places()
        if not self.are_linked:
            yield self.of_successive_jumps()
        if not self.jumps.have_states:
            yield self.of_particles()

    def of_the_law(self) -> FitTest:
        return with_words(
            self._tested(np.hstack([*polynomials(self._own)])),
            "The jumps have the predicted distribution",
            "The jumps do not have the predicted distribution",
        )

    def of_places(self) -> FitTest:
        """Test the drift and the spread of the jumps that start in each of some cells.

        With noise, a start where particles are rare was more likely misplaced, so its jump seems to
        turn back. The model allows for that only if they are in its steady state. Otherwise the
        position before the start is the better guide, and so both must show a fault.
        """
        jumps = self.jumps
        starts, particles = self._places, jumps.particles[jumps.is_plain]
        test = self._by_cell(starts, np.ones(len(starts), bool), has_drifts=True)
        if self.are_linked and test.p_value is not None:
            has_one = np.r_[False, particles[1:] == particles[:-1]]
            other = self._by_cell(np.roll(starts, 1, axis=0), has_one, has_drifts=True)
            if other.p_value is None:
                other = self._by_cell(starts, np.ones(len(starts), bool), has_drifts=False)
            test = max(test, other, key=lambda each: each.p_value or 0)
        return with_words(
            test, "Their residuals are alike in all places", "Their residuals depend on the place"
        )

    def _by_cell(self, places: Array, is_used: Flags, has_drifts: bool) -> FitTest:
        count, dimension = is_used.sum(), places.shape[1]
        parts = min((count / _JUMPS_IN_A_CELL) ** (1 / dimension) + 1, _MOST_PARTS[dimension])
        if parts < 2:
            return FitTest(0.0, 0, None)
        columns = [_cells(places, is_used, int(parts)) * spreads(self._own)[:, None]]
        if has_drifts:
            parts = min(parts, self._visits / _VISITS_OF_A_PART + 1)
            cells = _cells(places, is_used, int(parts))
            columns += [cells * along[:, None] for along in polynomials(self._own)[0].T]
        return self._tested(np.hstack(columns))

    @property
    def _visits(self) -> float:
        """About how often the region of the data was sampled anew, by a particle or a crossing.

        A path that has crossed it only a few times seems to turn back at its edges.
        """
        jumps, is_plain = self.jumps, self.jumps.is_plain
        squares = np.sum((jumps.ends - jumps.starts)[is_plain] ** 2)
        sizes = np.minimum(jumps.starts[is_plain].var(axis=0), self._places.var(axis=0))
        crossings = squares / max(sizes.sum(), 1e-300)
        return float(crossings + len(np.unique(jumps.particles)))

    def of_successive_jumps(self) -> FitTest:
        """Test whether the direction or the length of a jump goes with that of the one before."""
        values = np.column_stack([polynomials(self._own)[0], spreads(self._own)])
        products = values * self._of_the_past(values, 1, 1)
        directions = products[:, :-1].sum(axis=1)
        trend = "turn back" if directions.sum() < 0 else "keep their direction"
        is_direction = abs(_sigmas(directions)) > abs(_sigmas(products[:, -1]))
        return with_words(
            self._tested(np.column_stack([directions, products[:, -1]])),
            "Successive ones are independent",
            f"Successive jumps {trend if is_direction else 'are alike in length'}",
        )

    def of_particles(self) -> FitTest:
        """Test whether a particle whose earlier jumps were long goes on making long ones."""
        squares = np.minimum(self._own**2, _LARGEST_SQUARE) - _MEAN_SQUARE
        own = squares.sum(axis=1, keepdims=True) / np.sqrt(2 * squares.shape[1])
        furthest = max(int(_OF_THE_PAST * len(own)), _SHORTEST_PAST)
        past = self._of_the_past(own, 2 if self.are_linked else 1, furthest)
        products = own * past
        if self.are_linked and past.any():
            is_counted = past != 0
            products -= is_counted * np.clip(products[is_counted].mean(), -_FROM_NOISE, _FROM_NOISE)
        return with_words(
            self._tested(products, _FOR_THE_SKEW * furthest / len(own)),
            "No particle is faster than the others",
            "Some particles, or stretches of a track, are faster than others",
        )

    def _of_the_past(self, values: Array, nearest: int, furthest: int) -> Array:
        """Return the sum of a particle's values so many jumps back, over √(their count)."""
        particles, rows = self.jumps.particles[self.jumps.is_plain], np.arange(len(values))
        first = np.maximum(np.searchsorted(particles, particles), rows - furthest)
        end = np.maximum(rows - nearest + 1, first)
        so_far = np.vstack([0 * values[:1], np.cumsum(values, axis=0)])
        return (so_far[end] - so_far[first]) / np.sqrt(np.maximum(end - first, 1))[:, None]

    def of_the_ends(self, survival: Array) -> FitTest:
        """Test whether tracks end as often as predicted, at high and at low risks of that."""
        own = self.jumps.multiples == 1
        risks, is_end = 1 - survival[own], self.jumps.is_end[own]
        # Each group of risks expects an equal number of ends, and enough for a normal law.
        count = int(min(risks.sum() / (2 * _FEWEST_JUMPS), _DEGREE))
        if not count:
            return FitTest(0.0, 0, None)
        order = np.argsort(risks)
        groups = np.empty(len(risks), np.int64)
        groups[order] = np.minimum(count * np.cumsum(risks[order]) / risks.sum(), count - 1)
        return with_words(
            self._tested((groups[:, None] == np.arange(count)) * (is_end - risks)[:, None]),
            "Tracks end as the sinks predict",
            "Tracks do not end as the sinks predict",
        )


def _cells(points: Array, is_used: Flags, parts: int) -> Flags:
    """Return whether each point is in each cell. Those at the edges of the data are thin."""
    shares = np.sin(np.pi / 2 * np.arange(1, parts) / parts) ** 2
    cells = np.zeros(len(points), np.int64)
    for x in points.T:
        cells = parts * cells + np.searchsorted(np.quantile(x[is_used], shares), x)
    filled = np.flatnonzero(np.bincount(cells[is_used]) >= _FEWEST_IN_A_CELL)
    return (cells[:, None] == filled) & is_used[:, None]


def _sigmas(values: Array) -> float:
    return float(values.sum() / max(np.linalg.norm(values), 1e-300))
