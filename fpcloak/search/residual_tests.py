"""Test whether residuals are only noise, which may be correlated."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import chdtrc, softmax

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted import FitTest
from fpcloak.search.least_squares import orthonormal
from fpcloak.search.noise import SHARES, SeriesNoise

# A trend is made of so many cosines in each run, and each needs so many values.
_MOST_WAVES, _VALUES_FOR_A_WAVE = 8, 4
_SIMULATIONS = 400
# Noise that is partly white and partly slow can pass for a trend, so it costs this much of ln L.
_COST_OF_A_MIXTURE = 3.0


def autocorrelation(runs: list[Array]) -> Array:
    """Return the correlation at each lag along the first axis of some runs [step][series]."""
    longest = max(map(len, runs))
    size = next_fast_len(2 * longest)
    power = sum((np.abs(rfft(run, size, axis=0)) ** 2).sum(axis=1) for run in runs)
    sums = irfft(power, size)[: longest // 2 + 1]
    return sums / sums[0] if sums[0] > 0 else np.eye(len(sums))[0]


def chi_squared_test(runs: list[Array], freedom: int) -> FitTest:
    """Test the squares of residuals [time][place], in units of a given σ, against their number.

    Correlated residuals count as fewer, as in Satterthwaite's approximation.
    """
    squares = float(sum((run**2).sum() for run in runs))
    if freedom < 1:
        return FitTest(squares, freedom, None)
    alike = _alike(runs)
    p_value = float(chdtrc(freedom / alike, squares / alike))
    counted = f", which count as {freedom / alike:.0f} since they correlate" * (alike > 1.2)
    words = f"χ² is {squares:.5g} for {freedom} degrees of freedom{counted} (p = {p_value:.2g})."
    return FitTest(squares, freedom, p_value, (words,))


def _alike(runs: list[Array]) -> float:
    """Return how many neighbours' squares are worth one independent square."""
    correlations = autocorrelation(runs)[1:]
    positive = correlations[np.cumprod(correlations > 0, dtype=bool)]
    return float(1 + 2 * positive @ positive)


def trend_test(noise: SeriesNoise, fitted: Array, least_trend: float) -> FitTest:
    """Test for a smooth trend in the residuals, beyond what correlated noise would give.

    The statistic is the likelihood ratio, with the noise fitted anew on both sides. Its law comes
    from simulated noise. A trend whose root mean square is below ``least_trend`` does not count.
    """
    series, waves = noise.series, _waves(noise, fitted)
    trends = orthonormal(noise.contrasts_of(waves))[:, : len(noise.observed) // 3]
    freedom = trends.shape[1]
    if not freedom:
        return FitTest(0.0, 0, None)
    if np.mean((orthonormal(waves).T @ series.residuals) ** 2) * waves.shape[1] < (
        least_trend**2 * len(fitted)
    ):
        return FitTest(0.0, freedom, 1.0)
    without, with_trend = _log_likelihoods(noise, noise.observed, trends)
    ratio = float(2 * (with_trend.max() - without.max()))
    random = np.random.default_rng(0)
    drawn = random.choice(without.size, _SIMULATIONS, p=softmax(without).ravel())
    memory, share = np.unravel_index(drawn, without.shape[:2])
    along = np.sqrt(noise.variances[memory, share])
    along *= random.standard_normal(along.shape)
    simulated = np.column_stack(
        [noise.modes[m] @ own for m, own in zip(memory, along, strict=True)]
    )
    without, with_trend = _log_likelihoods(noise, simulated, trends)
    ratios = 2 * (with_trend.max(axis=(0, 1)) - without.max(axis=(0, 1)))
    scale = max(ratios.var() / (2 * ratios.mean()), 1.0)  # of the χ² law with their two moments
    return FitTest(ratio, freedom, float(chdtrc(ratios.mean() / scale, ratio / scale)))


def _waves(noise: SeriesNoise, fitted: Array) -> Array:
    """Return cosines [time][wave] in each run, which are denser where the model changes."""
    runs, waves = noise.series.runs, []
    for run in np.unique(runs):
        own = np.flatnonzero(runs == run)
        changes = np.abs(np.diff(fitted[own], prepend=fitted[own[0]]))
        steps = 1 / len(own) + changes / (changes.sum() or 1)
        progress = (np.cumsum(steps) - steps / 2) / steps.sum()
        for number in range(int(np.clip(len(own) // _VALUES_FOR_A_WAVE, 1, _MOST_WAVES))):
            waves.append(np.bincount(own, np.cos(np.pi * number * progress), len(runs)))
    return np.column_stack(waves)


def _log_likelihoods(noise: SeriesNoise, contrasts: Array, trends: Array) -> Array:
    """Return ln L without and with the best trend, each as [memory][share][column of contrasts]."""
    found = []
    cost = _COST_OF_A_MIXTURE * ((SHARES > 0) & (SHARES[-1] > SHARES))[:, None]
    for modes, variances in zip(noise.modes, noise.variances, strict=True):
        along, roots = modes.T @ contrasts, variances[:, :, None] ** -0.5
        basis = np.linalg.qr(roots * (modes.T @ trends))[0]
        squares = (1 / variances) @ along**2
        explained = (((roots * basis).mT @ along) ** 2).sum(axis=1)
        left = np.array([squares, np.maximum(squares - explained, 1e-14 * squares)])
        volume = np.log(variances).sum(axis=1)[:, None]
        found.append(-(len(contrasts) * np.log(left) + volume) / 2 - cost)
    return np.stack(found, axis=1)
