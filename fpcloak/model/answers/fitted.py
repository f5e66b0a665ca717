"""What a fit says of its data."""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array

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


@dataclass(frozen=True)
class FitTest:
    """The test of whether a fitted model describes its data, from counts in bins.

    Attributes
    ----------
    deviance
        Twice the logarithm of the likelihood ratio of the counts against the model's prediction.
    degrees_of_freedom
        The degrees of freedom of the χ² law that the deviance is tested against.
    p_value
        The chance of so large a deviance if the model is true, or None if there are no more bins
        than free keys.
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

    @property
    def passed(self) -> bool | None:
        return None if self.p_value is None else self.p_value >= FAILS_BELOW
