"""A number is printed to the digits that its error supports. The texts were rounded on paper."""

import math

import numpy as np
import pytest

from fpcloak.report.digits import measured


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.2348466, 0.0047, "0.2348 ± 0.0047"),
        (0.5, 0.00999, "0.500 ± 0.010"),
        (0.99996, 0.002, "1.0000 ± 0.0020"),
        (-1e-5, 0.02, "0.000 ± 0.020"),
        (-8461.3, 123.0, "-8460 ± 120"),
        (-3.456e9, 1.2e7, "-3.456e+09 ± 1.2e+07"),
        (3.01234e-14, 2.5e-16, "3.012e-14 ± 2.5e-16"),
        (1e-20, 3e-9, "0 ± 3.0e-09"),
        (0.10095, 3e-9, "0.1009500000 ± 3.0e-09"),
        (1.0, 1e-300, "1.00000000000000 ± 1.0e-13"),
        (0.2348466, 0.0, "0.234847"),
        (0.2348466, None, "0.234847"),
        (0.2348466, math.nan, "0.235 ± ?"),
        (0.2348466, math.inf, "0.235 ± ∞"),
        (math.inf, 1.0, "inf"),
        (math.nan, 1.0, "–"),
        (None, None, "–"),
    ],
)
def test_a_standard_error_keeps_two_digits(value, error, text):
    assert measured(value, error) == text


@pytest.mark.parametrize(
    ("error", "text"),
    [(0.0041, "0.235 ± 0.005"), (0.0095, "0.23 ± 0.01"), (0.1 + 0.2, "0.2 ± 0.3")],
)
def test_an_estimate_is_rounded_up_to_one_digit(error, text):
    assert measured(0.2348466, error, is_estimate=True) == text


def test_rounding_moves_a_number_of_any_size_by_under_a_twentieth_of_its_error():
    random = np.random.default_rng(0)
    for _ in range(500):
        value = random.normal() * 10 ** random.uniform(-290, 290)
        error = abs(value) * 10 ** random.uniform(-12, 3)
        shown_value, shown_error = map(float, measured(value, error).split(" ± "))
        assert abs(shown_value - value) <= 0.051 * shown_error
        assert shown_error == pytest.approx(error, rel=0.05, abs=0)
