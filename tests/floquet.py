"""The velocity and dispersion on a ring of length 1, by Fourier series and Floquet's exponent.

It shares nothing with the package. The mean of exp(kX) grows at the rate Vk + D*k² + O(k³), which
is differenced in k. That ``step`` must be small beside the slowest rate over the velocities.
"""

import numpy as np
from scipy.linalg import expm

POINTS = 47
X = np.arange(POINTS) / POINTS
_WAVES = 2j * np.pi * np.fft.fftfreq(POINTS, 1 / POINTS)
_SLOPE = np.fft.ifft(_WAVES[:, None] * np.fft.fft(np.eye(POINTS), axis=0), axis=0).real


def generator(k, states, rates):
    """Of exp(kx)·P under Itô's convention, for states (D, drift) and rates {(from, to): rate}."""
    slope, size = _SLOPE - k * np.eye(POINTS), len(states)
    blocks = np.zeros((size, POINTS, size, POINTS))
    for n, (diffusivity, drift) in enumerate(states):
        blocks[n, :, n] = slope @ (slope * diffusivity - np.eye(POINTS) * drift)
    for (start, end), rate in rates.items():
        blocks[start, :, start] -= np.eye(POINTS) * rate
        blocks[end, :, start] += np.eye(POINTS) * rate
    return blocks.reshape(size * POINTS, -1)


def _from_growth(growth, step):
    one, minus_one, two, minus_two = (growth(k * step) for k in (1, -1, 2, -2))
    velocity = (8 * (one - minus_one) - (two - minus_two)) / (12 * step)
    return velocity, (16 * (one + minus_one) - (two + minus_two)) / (24 * step**2)


def with_states(states, rates, step=0.04):
    return _from_growth(lambda k: np.linalg.eigvals(generator(k, states, rates)).real.max(), step)


def over_stages(stages, step=0.04):
    """Each stage is its duration, its states and its rates."""

    def growth(k):
        period = np.eye(len(stages[0][1]) * POINTS)
        for duration, states, rates in stages:
            period = expm(duration * generator(k, states, rates)) @ period
        return np.log(np.abs(np.linalg.eigvals(period)).max()) / sum(each[0] for each in stages)

    return _from_growth(growth, step)


def driven(medium, period, slices=24):
    """``medium`` gives the states and rates at a time. Midpoint slices are extrapolated twice."""

    def sliced(count):
        middles = (np.arange(count) + 0.5) * period / count
        return np.array(over_stages([(period / count, *medium(time)) for time in middles]))

    return (sliced(slices) - 20 * sliced(2 * slices) + 64 * sliced(4 * slices)) / 45
