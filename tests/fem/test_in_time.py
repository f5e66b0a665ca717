"""The evolution in time takes any schedule of linear systems: here a chain, in NumPy alone."""

import math
from contextlib import contextmanager
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fpcloak.fem.algebra.dense import DenseSystem
from fpcloak.fem.algebra.in_time.piecewise import evolve_in_time
from fpcloak.fem.algebra.in_time.radau import SmallSystem
from fpcloak.fem.algebra.in_time.schedule import Schedule
from fpcloak.fem.algebra.system import TimeScales

CELLS, TIMES = 30, np.array([0.02, 0.31, 0.7, 1.5])
X = (np.arange(CELLS) + 0.5) / CELLS


class Span(NamedTuple):
    start: float
    end: float
    stage: int
    is_driven: bool


def chain(time, stage, supply=0.0):
    """A chain whose weights, links and ends all depend on the time and on the stage."""
    weights = np.exp(-X * (1 + math.sin(2 * math.pi * time) + stage)) / CELLS
    links = CELLS * (1 + 0.5 * np.cos(5 * X[1:] - 2 * math.pi * time))
    steps, ends = np.diff(np.eye(CELLS), axis=0), np.eye(CELLS)[[0, -1]]
    leaks = ends * [[2.0 + stage], [1.5 + math.cos(2 * math.pi * time)]]
    system = DenseSystem(
        steps.T * links @ steps + ends.T @ leaks,
        np.diag(weights),
        np.eye(CELLS)[13],
        np.ones(CELLS),
        0 * leaks,
        leaks,
        TimeScales(0.01, TIMES[-1], 1.0),
    )
    if supply:
        system.source = supply * (1 + 0.5 * math.sin(2 * math.pi * time)) * ends[0]
        system.supplied_outflow = np.array([-system.source[0], 0])
    return system


def schedule_of(spans, supply=0.0, **options):
    @contextmanager
    def system_at(time, span):
        yield chain(time if span.is_driven else span.start, span.stage, supply)

    return Schedule(spans, system_at, is_fed=bool(supply), **options)


def stepped_by_scipy(schedule, spans, times):
    """Return what the sinks have taken at each time, and its ∫t dA and ∫t² dA, [time][k][sink]."""

    @lru_cache(1)
    def parts(time, span):
        with schedule.system_at(time, span) as system:
            flows = np.vstack([time**k * system.of_u for k in range(3)])
            matrix = np.vstack([-system.stiffness, flows]) / system.mass.diagonal()
            supply = np.zeros(CELLS + 6)
            if system.source is not None:
                supply[: CELLS + 2] = np.r_[system.source, system.supplied_outflow]
            return np.hstack([matrix, np.zeros((len(matrix), 6))]), supply

    state, found = np.r_[np.eye(CELLS)[13], np.zeros(6)], []
    for span in spans:
        end = min(span.end, times[-1])
        solved = solve_ivp(
            lambda t, y, span=span: np.dot((both := parts(t, span))[0], y) + both[1],
            (span.start, end),
            state,
            "LSODA",
            dense_output=True,
            jac=lambda t, _, span=span: parts(t, span)[0],
            rtol=1e-11,
            atol=1e-13,
        )
        state = solved.y[:, -1]
        found += [solved.sol(time)[CELLS:] for time in times if span.start < time <= end]
        if end == times[-1]:
            return np.reshape(found, (-1, 3, 2))


def for_ever():
    return (Span(2.0**n - 1, 2.0 ** (n + 1) - 1, 0, True) for n in count())


STAGES = [Span(0, 0.3, 0, False), Span(0.3, 0.9, 1, True), Span(0.9, math.inf, 2, False)]
ONE_PERIOD = [Span(0, 0.4, 0, True), Span(0.4, 1.0, 1, False)]


def periods():
    for turn in count():
        for span in ONE_PERIOD:
            yield span._replace(start=turn + span.start, end=turn + span.end)


@pytest.mark.parametrize(
    ("spans", "unrolled", "options"),
    [
        (for_ever, for_ever, {}),
        (STAGES.copy, STAGES.copy, {"settles": True}),
        (ONE_PERIOD.copy, periods, {"period": 1.0}),
    ],
)
def test_arrivals_and_their_moments_follow_an_independent_integrator(spans, unrolled, options):
    schedule = schedule_of(spans, **options)
    *at_times, in_the_end = stepped_by_scipy(schedule, unrolled(), np.r_[TIMES, 6.0])
    for tolerance in (1e-4, 1e-8):
        found = evolve_in_time(schedule, tolerance)
        np.testing.assert_allclose(found.sink_moments, in_the_end, atol=tolerance + 3e-9)
        error = np.abs(found.absorbed(TIMES) - np.array(at_times)[:, 0]).max()
        assert error < found.error + 1e-10 and found.error < 3 * tolerance
        assert found.imbalance(TIMES) < 1e-12


def test_a_periodic_supply_swings_about_the_line_of_its_mean_flux():
    schedule = schedule_of(ONE_PERIOD.copy, supply=3.0, period=1.0)
    found, late = evolve_in_time(schedule, 1e-8), 5 + (np.arange(200) + 0.5) / 200
    taken = stepped_by_scipy(schedule, periods(), np.r_[TIMES, late])[:, 0]
    np.testing.assert_allclose(found.absorbed(np.r_[TIMES, late]), taken, atol=2e-8)
    line = np.outer(late, found.steady_fluxes) + found.sink_moments[0]
    np.testing.assert_allclose((taken[len(TIMES) :] - line).mean(axis=0), 0, atol=1e-5)
    much_later = found.absorbed(late + 1e6) - 1e6 * found.steady_fluxes
    np.testing.assert_allclose(much_later, taken[len(TIMES) :], atol=1e-6)


@pytest.mark.parametrize("stages", [2, 3, 5])
def test_the_fitted_order_in_time_is_that_of_radau_s_method(stages):
    # d((2 + sin 3t) z)/dt + (2 + sin 3t)(1 + cos t) z = 0
    def weights(t):
        return np.stack([2 + np.sin(3 * t), (2 + np.sin(3 * t)) * (1 + 5 * np.cos(t))], axis=-1)

    one, none = [[0.0, 1.0]], [[0.0, 0.0]]
    small = SmallSystem(np.array([one, none]), np.array([none, one]), weights, np.array([2.0]))
    exact, counts = math.exp(-2 - 5 * math.sin(2)) / (2 + math.sin(6)), np.array([8, 12, 16])
    counts *= 1 if stages == 5 else 4
    ends = [
        small.on_steps(np.linspace(0, 2, n + 1), np.ones((1, 1)), np.ones(1), stages).values[-1, -1]
        for n in counts
    ]
    errors = np.abs(np.array(ends)[:, 1, 0] / exact - 1)
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(
        2 * stages - 1, abs=0.3
    )
