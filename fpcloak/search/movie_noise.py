"""Describe the noise of a movie from its residuals, which are [frame][x][y][z] and NaN if unseen.

Its variance grows with the brightness. A part of it is new in each frame, as that of photons is.
The rest is in the number of particles, so it moves with them and fades only as they diffuse.
Neighbours then hardly correlate, but the slow patterns that a fit rests on do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.special import chdtrc, ndtr

from fpcloak.arrays import Array
from fpcloak.fem.repeated.frames import FrameSolver
from fpcloak.model.answers.fitted import FitTest

# The variance is fitted to so many classes of brightness, and is at least this part of its mean.
_CLASSES, _LEAST_VARIANCE = 24, 0.1
# A lens or a filter may spread a pixel's noise over so many pixels each way.
_REACH = 4
# Frames are compared after a blur of so many pixels, since no model resolves single ones.
_BLUR = 1.5
# A correlation counts from so many of its standard errors.
_SIGNIFICANT = 2.0
# Of the first frame's variance, at most this share counts as lasting through a movie.
_MOST_LASTING = 0.9
# Whole frames are taken to flicker below this p-value.
_FLICKERS = 0.003
# The test of fit sums blocks, with so many along each side, over each of so many stretches of time.
_BLOCKS, _STRETCHES = (3, 10), 3


@dataclass(frozen=True)
class VarianceLaw:
    """The variance of a pixel is ``base`` + ``slope``·its value, and at least ``least``."""

    base: float
    slope: float
    least: float

    @classmethod
    def of(cls, observed: Array, fitted: Array) -> "VarianceLaw":
        is_seen = np.isfinite(observed)
        values, squares = fitted[is_seen], (observed - fitted)[is_seen] ** 2
        # An exact model of exact frames leaves only rounding.
        mean = max(squares.mean(), (1e-12 * np.abs(values).max()) ** 2, 1e-300)
        classes = np.array_split(np.argsort(values), min(_CLASSES, 1 + len(values) // 50))
        levels, variances = np.transpose([(values[c].mean(), squares[c].mean()) for c in classes])
        law, spread = cls(mean, 0.0, _LEAST_VARIANCE * mean), np.ptp(levels)
        for _ in range(4 if spread > 1e-9 * np.abs(levels).max() else 0):
            slope, middle = np.polyfit(levels - levels.mean(), variances, 1, w=mean / law(levels))
            law = cls(middle - slope * levels.mean(), slope, law.least)
        return law

    def __call__(self, values: Array) -> Array:
        return np.maximum(self.base + self.slope * values, self.least)

    def unbounded(self, values: Array) -> Array:
        """Return the variances without the floor, which only keeps weights from growing."""
        return np.maximum(self.base + self.slope * values, 0.0)


@dataclass(frozen=True)
class MovieNoise:
    """A share ``moving`` of the noise moves with the particles.

    Sums over many pixels vary ``clumping`` times as much as if those were independent. The
    noise's variance is ``level`` times that of the residuals.
    """

    moving: float
    clumping: float
    level: float = 1.0

    @classmethod
    def of(
        cls, residuals: Array, sigma: Array, solver: FrameSolver, times: Array, from_a_frame: bool
    ) -> "MovieNoise":
        """Find how much of each frame's residuals has diffused on into the next frame's."""
        clumping = _clumping(residuals / sigma)
        if len(times) < 2:
            return cls(0.0, clumping)
        seen = partial(_seen, residuals, sigma)
        earlier = np.nan_to_num(residuals[:-1])
        carried = seen(solver.stepped(earlier, times))
        size, lost = (carried**2).sum(), (carried * (carried - seen(residuals[1:]))).sum()
        doubt = np.sqrt(clumping * (_blurred(carried) ** 2).sum())
        if from_a_frame and solver.case.states:
            return cls._with_states(residuals, sigma, solver, times, clumping, lost, 2 * doubt)
        if from_a_frame:  # whose noise is in all residuals, and would seem to move
            signs = np.random.default_rng(0).choice([-1.0, 1.0], earlier.shape)
            size = clumping * (seen(solver.stepped(earlier * signs, times)) ** 2).sum()
            doubt *= 2
        is_significant = size - lost > _SIGNIFICANT * doubt
        return cls(float(min(1 - lost / size, 1)) if size and is_significant else 0.0, clumping)

    @classmethod
    def _with_states(
        cls,
        residuals: Array,
        sigma: Array,
        solver: FrameSolver,
        times: Array,
        clumping: float,
        lost: float,
        doubt: float,
    ) -> "MovieNoise":
        """Find the noise where slow states keep much of the first frame's in all residuals.

        New noise adds that to their variance, and moving noise takes it away. Both the variance and
        what is ``lost`` between frames are linear in the two kinds, by factors that are simulated.
        """
        seen, is_gap = partial(_seen, residuals, sigma), np.isnan(residuals)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], residuals.shape)
        white = np.where(is_gap, np.nan, signs * sigma)
        kept = solver.of_frame(white[0], times)
        lasting = min(float(np.mean((kept / sigma)[~is_gap] ** 2)), _MOST_LASTING)
        of_white, of_kept = (
            seen(solver.stepped(np.where(is_gap, 0, each)[:-1], times)) for each in (white, kept)
        )
        # A frame does not show its states, so a step from it does not quite lead to the next.
        hidden = clumping * (of_kept * (of_kept - seen(kept[1:]))).sum()
        if_new = (clumping * (of_white**2).sum() + hidden) / (1 + lasting)
        variance = float(np.nanmean((residuals / sigma) ** 2)) or 1.0
        spared, per_moving = variance * if_new - lost, (1 - lasting) * if_new + hidden
        is_significant = per_moving > 0 and spared > _SIGNIFICANT * doubt
        moving = min(spared / per_moving, variance / (1 - lasting)) if is_significant else 0.0
        whole = moving + (variance - moving * (1 - lasting)) / (1 + lasting)
        return cls(float(min(moving / whole, 1)), clumping, float(whole / variance))

    def covariance(self, slopes: Array, carried: Array, variances: Array) -> Array:
        """Return the covariance of Σ slopes·noise, for ``slopes`` [frame][key][x][y][z].

        ``carried`` is what each pixel adds to those sums through the later frames.
        """
        own, later = (
            np.moveaxis(each, 1, 0).reshape(each.shape[1], -1) for each in (slopes, carried)
        )
        weighted = own * variances.ravel()
        shared = self.moving * weighted @ later.T
        return self.clumping * (weighted @ own.T + shared + shared.T)

    def test(
        self, scaled: Array, from_first_frame: bool, has_sigma: bool, model_error: float
    ) -> FitTest:
        """Test whether sums of the ``scaled`` residuals over blocks are larger than noise is.

        What moves with the particles, or comes from the first frame, is taken not to fade. That
        makes the test lenient. All pixels may also be off alike, by the scaled ``model_error``.
        """
        lasting = self.moving + (1 - self.moving) * from_first_frame
        found = []
        for stretch in np.array_split(scaled, min(_STRETCHES, len(scaled))):
            for sums, counts in _block_sums(stretch):
                variances = (1 - self.moving) * counts.sum(axis=0)
                variances += lasting * np.sqrt(counts).sum(axis=0) ** 2
                variances += (model_error * counts.sum(axis=0)) ** 2
                squares = sums.sum(axis=0)[variances > 0] ** 2 / variances[variances > 0]
                if len(squares):
                    total = squares.sum() / self.clumping
                    found.append((chdtrc(len(squares), total), total, len(squares)))
        p_value, total, count = min(found)
        said = [
            f"Where the movie fits worst, its residuals in {count} blocks have χ² = {total:.4g}. "
            f"{self.moving:.0%} of its noise moves on with the particles, from frame to frame."
        ]
        if has_sigma:
            ratio, size = np.nanmean(scaled**2), np.isfinite(scaled).sum()
            error = np.nanstd(scaled**2) * np.sqrt(
                self.clumping * (1 + self.moving * len(scaled)) / size
            )
            expected = 1 + from_first_frame * (1 - self.moving)  # at most, before any smoothing
            p_value = min(p_value, ndtr((expected - ratio) / (error or 1.0)))
            said.append(f"The residuals of single pixels are {ratio**0.5:.3g} times sigma.")
        tests = len(found) + has_sigma
        return FitTest(float(total), count, float(min(p_value * tests, 1)), tuple(said))


def with_flicker(covariance: Array, slopes: Array, residuals: Array) -> Array:
    """Return the covariance, plus the scatter of the frames' own sums if that is clearly larger.

    A flickering lamp, or a cell that shakes, moves all the pixels of a frame at once.
    """
    products = np.nan_to_num(slopes * residuals[:, None])
    sums = products.reshape(*slopes.shape[:2], -1).sum(axis=2)
    scatter = sums.T @ sums
    ratios = scatter.diagonal() / np.maximum(covariance.diagonal(), 1e-300)
    return covariance + scatter * (chdtrc(len(sums), len(sums) * ratios.max()) < _FLICKERS)


def _seen(residuals: Array, sigma: Array, frames: Array) -> Array:
    """Return frames for all times but the first, as they are compared: scaled and blurred."""
    return _blurred(np.where(np.isnan(residuals[1:]), 0, frames / sigma[1:]))


def _blurred(frames: Array) -> Array:
    return ndimage.gaussian_filter(frames, _BLUR, mode="constant", axes=range(1, frames.ndim))


def _clumping(scaled: Array) -> float:
    """Return the sum of a pixel's correlations with itself and with its neighbours in a frame.

    It is found from the changes between frames, in which a smooth misfit cancels.
    """
    changes, total = np.diff(scaled, axis=0) if len(scaled) > 1 else scaled, 1.0
    power = np.nansum(changes**2) / max(np.isfinite(changes).sum(), 1) or 1.0
    for axis in range(1, changes.ndim):
        along, factor = np.moveaxis(changes, axis, 0), 1.0
        for lag in range(1, min(_REACH + 1, len(along))):
            products = along[lag:] * along[:-lag]
            count = max(np.isfinite(products).sum(), 1)
            if (correlation := np.nansum(products) / count / power) < _SIGNIFICANT / count**0.5:
                break
            factor += 2 * correlation
        total *= factor
    return float(total)


def _block_sums(frames: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the sums over blocks as [frame][block] with their counts, for each size of block."""
    for count in _BLOCKS:
        both = np.array([np.nan_to_num(frames), np.isfinite(frames)])
        for axis in range(2, both.ndim):
            starts = np.unique(np.arange(count) * both.shape[axis] // count)
            both = np.add.reduceat(both, starts, axis)
        yield both[0].reshape(len(frames), -1), both[1].reshape(len(frames), -1)
