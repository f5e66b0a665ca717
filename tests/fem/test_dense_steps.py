"""Steps on a small dense system, whose factors also serve the systems near it."""

import numpy as np
import pytest
from scipy.linalg import expm

from fpcloak.fem.algebra import dense_steps
from fpcloak.fem.algebra.dense_steps import Steps

MATRIX = 3 * np.eye(6) + np.random.default_rng(0).normal(size=(6, 6))
ENDS, START = np.linspace(0.1, 1, 10), np.arange(6.0)


def solved(steps, scale):
    return steps.solution(scale * (1 + steps.times)[..., None, None] * MATRIX, START)


def test_a_rate_that_grows_gives_the_exponential_of_its_integral():
    exact = expm(-1.5 * MATRIX) @ START
    assert solved(Steps(ENDS, 5), 1.0)[-1, -1] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(("change", "factorisations"), [(1e-5, 1), (1e-3, 1), (0.3, 2)])
def test_kept_factors_serve_a_nearby_system_to_rounding(change, factorisations, monkeypatch):
    fresh, made, factors = solved(Steps(ENDS, 5), 1 + change), [], dense_steps._Factors
    monkeypatch.setattr(dense_steps, "_Factors", lambda *given: made.append(1) or factors(*given))
    solved(steps := Steps(ENDS, 5), 1.0)
    assert np.abs(solved(steps, 1 + change) - fresh).max() < 1e-13
    assert len(made) == factorisations
