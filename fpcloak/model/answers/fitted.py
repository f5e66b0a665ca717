"""What a fit says of its data."""

from dataclasses import dataclass, field

import numpy as np

from fpcloak.arrays import Array, Counts

# A model fails the test of fit below this p-value.
FAILS_BELOW = 0.001


@dataclass(frozen=True, eq=False)
class Histogram:
    """The arrivals at one sink under one condition, in bins along the ``axis`` t or x.

    ``curve`` [place, value] is the predicted density.
    """

    condition: str
    sink: str
    axis: str
    edges: Array
    observed: Array
    expected: Array
    curve: Array

    @property
    def residuals(self) -> Array:
        """The residual of each bin in standard deviations: the signed root of its deviance."""
        observed, expected = self.observed, np.maximum(self.expected, 1e-300)
        log_ratios = np.log(np.maximum(observed, 1e-300)) - np.log(expected)
        deviance = 2 * (observed * log_ratios - observed + expected)
        return np.sign(observed - expected) * np.sqrt(np.maximum(deviance, 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedValues:
    """A measured curve or movie beside the fitted model, with what its residuals say of the noise.

    Attributes
    ----------
    kind, name, label
        ``"curve"`` or ``"movie"``, where the data are from, and what their values are.
    conditions, condition
        The conditions in words, and the number of the one that each time belongs to.
    times, observed, fitted
        The times as they were given, with the measured and the fitted value at each. For a movie
        those are the means of a frame.
    residuals
        Observed less fitted at each time, in standard deviations of the noise.
    amplitude, offset
        The fitted values are amplitude·model + offset.
    count, noise
        The number of values, and the root mean square of observed less fitted.
    autocorrelation
        The correlation of residuals that are 0, 1, 2, … times apart.
    pictures
        The arrays that a movie's figures show.
    """

    kind: str
    name: str
    label: str
    conditions: list[str]
    condition: Counts
    times: Array
    observed: Array
    fitted: Array
    residuals: Array
    amplitude: float
    offset: float
    count: int
    noise: float
    autocorrelation: Array
    pictures: dict[str, Array] = field(default_factory=dict)

    @property
    def correlation(self) -> float:
        """The correlation of neighbouring residuals, or 0 if there are none."""
        return float(self.autocorrelation[1]) if len(self.autocorrelation) > 1 else 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedJumps:
    """The jumps of one data set and condition beside the fitted model.

    Attributes
    ----------
    name
        The data set and the condition in words. It is empty if there are no others.
    count, noise
        The number of jumps, and the noise of localisation [length] that was given or fitted.
    lags, by_lag
        Some lags in frames, from that of the fit on, and the value of each key at each of them. It
        is NaN at a lag that has too few jumps, or that does not determine the key.
    stderr_by_lag
        The standard error of each of those values' difference from the first.
    pictures
        The arrays that the figures show.
    """

    name: str
    count: int
    noise: float
    lags: Counts
    by_lag: dict[str, Array]
    stderr_by_lag: dict[str, Array]
    pictures: dict[str, Array]


@dataclass(frozen=True)
class FitTest:
    """The test of whether a fitted model describes its data.

    Attributes
    ----------
    deviance
        For arrivals, twice the logarithm of the likelihood ratio of the counts in bins against the
        model's prediction. For measured values it is χ² if ``sigma`` is given, and otherwise the
        same ratio for a trend in the residuals. For jumps it is the statistic of the test of
        their residuals' distribution. Those of several data sets are added.
    degrees_of_freedom
        The degrees of freedom of the χ² law that the deviance is tested against.
    p_value
        The chance of so bad a fit if the model is true, or None if there are too few data. Of
        several tests it is the lowest p-value times their number.
    details
        What each test found, in words. A fit of arrivals alone has one test, and no details.
    passed
        Whether the p-value is at least 0.001, or None if there is none.

    Examples
    --------
    >>> import fpcloak as fp
    >>> fp.FitTest(deviance=40.0, degrees_of_freedom=10, p_value=1.7e-5).passed
    False
    """

    deviance: float
    degrees_of_freedom: int
    p_value: float | None
    details: tuple[str, ...] = ()

    @property
    def _in_words(self) -> str:
        return (
            f"A deviance of {self.deviance:.1f} with {self.degrees_of_freedom} degrees of freedom "
            f"has p = {self.p_value:.2g}."
        )

    @property
    def passed(self) -> bool | None:
        return None if self.p_value is None else self.p_value >= FAILS_BELOW
