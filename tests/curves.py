"""Measured curves for fits, from closed forms that owe nothing to the solvers."""

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr

import fpcloak as fp
from fpcloak.search.noise import ResidualSeries, SeriesNoise
from fpcloak.search.residual_tests import trend_test

TIMES = np.linspace(0, 1, 101)
DIFFUSIVITY = {"box.diffusivity": (0.01, 100)}
SCALES = {"amplitude": None, "offset": None}
LAMINATE_TRUTH = {"parameters.D": 0.4, "parameters.K": 2.5}
LAMINATE_KEYS = {"parameters.D": (0.01, 10), "parameters.K": (0.1, 100)}


def film(**tables):
    """A film of thickness 1 between a feed at 1 and a sink, with a wrong guess of D."""
    box = {"bounds": [[0, 1]], "diffusivity": 0.5, "left": {"concentration": 1.0}}
    box |= {"right": "absorbing"} | tables.pop("box", {})
    return fp.Case.from_dict({"box": box, "dynamics": {"form": "fick"}, **tables})


def laminate():
    """The film, whose right half has the diffusivity D and the partition coefficient K."""
    layer = {"shape": "interval", "bounds": [0.5, 1], "diffusivity": "D", "potential": "-log(K)"}
    return film(box={"diffusivity": 1.0}, parameters={"D": 1.0, "K": 1.0}, region=[layer])


def inverted(transform, times, terms=24):
    """A Laplace transform's original on Talbot's contour, and 0 before the start."""
    later = np.maximum(times, 1e-3)[:, None]
    angles = np.pi * np.arange(1, terms) / terms
    cotangents = 1 / np.tan(angles)
    s = 0.4 * terms / later * np.r_[1, angles * (cotangents + 1j)]
    weights = np.r_[0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents)]
    return (0.4 / later * weights * np.exp(s * later) * transform(s)).real.sum(1) * (times > 0)


def laminate_flux(times, right, partition, left=1.0):
    def transform(s):
        one, other = np.sqrt(s / left), np.sqrt(s / right)
        resistance = np.cosh(one / 2) * np.sinh(other / 2) / (partition * right * other)
        return 1 / s / (resistance + np.sinh(one / 2) * np.cosh(other / 2) / (left * one))

    return inverted(transform, times)


def film_flux(times, diffusivity=1.0):
    return laminate_flux(times, diffusivity, 1.0, diffusivity)


def noise(count, seed, correlation=0.0):
    """Stationary noise of variance 1, in which neighbours have this correlation."""
    steps = np.random.default_rng(seed).standard_normal(count)
    steps[1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], steps)


def curve(values, times=TIMES, of="rate.right", **options):
    return fp.Curve({"time": times, "value": values}, of, **options)


def laminate_fit(seed, correlation, count=200):
    times = np.linspace(0, 2, count)
    values = laminate_flux(times, *LAMINATE_TRUTH.values()) + 0.02 * noise(count, seed, correlation)
    return fp.fit(laminate(), curve(values, times), LAMINATE_KEYS, method="solve")


NOISES = {
    "20 values, independent": {"count": 20},
    "200 values, independent": {"count": 200},
    "30 values, correlation 0.9": {"count": 30, "correlation": 0.9},
    "50 values, correlation 0.5": {"count": 50, "correlation": 0.5},
    "50 values, correlation 0.9": {"count": 50, "correlation": 0.9},
    "50 values, correlation 0.9, sigma given": {"count": 50, "correlation": 0.9, "sigma": True},
    "200 values, correlation 0.9": {"count": 200, "correlation": 0.9},
    "3000 values, correlation 0.9": {"count": 3000, "correlation": 0.9},
    "100 uneven times, correlation 0.9": {"count": 100, "correlation": 0.9, "uneven": True},
    "200 values, half white, half 0.9": {"count": 200, "correlation": 0.9, "white": 0.5},
    "100 values, noise as the signal's root": {"count": 100, "counted": True},
    "100 values, a misfit of twice the noise": {"count": 100, "misfit": 2.0},
}


def linear_trials(
    trials, count, correlation=0.0, sigma=False, uneven=False, white=0.0, counted=False, misfit=0.0
):
    """Fit a film's D, amplitude and offset in their linear range, to many draws of some noise.

    It gives the share of 95% intervals that cover, that of plain least squares, and the p-values.
    """
    times = (np.geomspace if uneven else np.linspace)(0.01, 1, count)
    flux, runs = film_flux(times), np.zeros(count, int)
    slopes = np.column_stack([(film_flux(times, 1.0001) - flux) / 1e-4, flux, np.ones(count)])
    inverse, basis = np.linalg.inv(slopes.T @ slopes), np.linalg.qr(slopes)[0]
    wrong = film_flux(times, 0.6) / 0.6 + film_flux(times, 3) / 3
    wrong -= basis @ (wrong @ basis)
    covered, plain, p_values = [], [], []
    for seed in range(trials):
        drawn = (1 - white) ** 0.5 * noise(count, seed, correlation)
        drawn += white**0.5 * noise(count, trials + seed)
        drawn *= np.sqrt(np.abs(flux) + 0.02) if counted else 1
        misses = inverse @ (drawn @ slopes)
        residuals = drawn - slopes @ misses + misfit * wrong / wrong.std()
        found = SeriesNoise(ResidualSeries(times, runs, residuals, slopes), sigma)
        scores = found.score_covariances(float(sigma), np.random.default_rng(0))
        errors = np.sqrt((inverse @ scores @ inverse).diagonal(0, 1, 2))
        covered.append(ndtr(np.abs(misses) / errors).mean(axis=0) < 0.975)
        variance = residuals @ residuals / (count - 3)
        plain.append(misses**2 < 1.96**2 * variance * inverse.diagonal())
        p_values.append(trend_test(found, flux, 0.0).p_value)
    return np.mean(covered), np.mean(plain), np.array(p_values)
