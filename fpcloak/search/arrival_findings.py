"""Test a fit against its arrivals, and check the solves that it used for them."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq

from fpcloak.arrays import Array
from fpcloak.baselines import by_elements
from fpcloak.fem.repeated.discretisation import until_the_output
from fpcloak.search import fit_warnings
from fpcloak.search.arrival_likelihood import ArrivalLikelihood
from fpcloak.search.findings import CHECKED_CONDITIONS, CHECKED_SHARES, Findings
from fpcloak.search.fit_model import FitModel
from fpcloak.search.goodness import fit_test, histograms_of
from fpcloak.search.prediction import DELAY, ConditionPrediction
from fpcloak.search.ranks import parallel_map

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def arrival_findings(part: ArrivalLikelihood, point: Array, comm: "Intracomm") -> Findings:
    """Return what the arrivals say of the fit at a point. Collective."""
    model, predictions = part.model, part.predictions(point)
    case = model.fitted_case(point)
    histograms = [each for own in predictions for each in histograms_of(own, case)]
    # Other data may be what fixes the keys, and the test then must not count them.
    has_others = bool(model.measurements or model.jump_sets)
    test = fit_test(histograms, 0 if has_others else model.fitted_count)
    mismatch = _against_an_ordinary_solve(model, point, predictions, comm)
    warnings = [
        *fit_warnings.of_an_ordinary_solve(mismatch, "fractions"),
        *fit_warnings.of_the_data(model, predictions, test, case.box.sides[0]),
    ]
    reading = []
    if names := " and ".join(sorted({n for c in model.data.conditions for n in c.ranges})):
        error = part.interpolation_error(point)
        reading = [f"ln L is interpolated in {names}, with an estimated error of {error:.1e}."]
        warnings += fit_warnings.of_the_interpolation(names, error)
    if has_others and test.p_value is not None:
        test = replace(test, details=(f"The arrivals: {test._in_words}",))
    return Findings([test], not mismatch, warnings, reading, histograms)


def before_first_arrival(
    model: FitModel, predictions: list[ConditionPrediction]
) -> tuple[float, tuple[float, float]]:
    """Return the error and the interval of a delay that has run up to the first arrival.

    ln L has no peak there. But the wait for the first of all particles has a known law: the
    number that are expected within it is exponential, with a mean of 1.
    """
    nodes = [node for each in predictions for node in each.weighted(each.condition.rows, 0.0)]
    counts = [sum(rows.counts.sum() for rows in own) for own, _ in nodes]
    first = model.first_arrival
    room = first - model.lower[model.keys.index(DELAY)]

    def wait_for(arrivals: float) -> float:
        def excess(log_wait: float) -> float:
            wait, laws = np.exp([log_wait]), (law for _, law in nodes)
            logs = [law.density.log_chance(0 * wait, wait, law.sinks)[0] for law in laws]
            return float(np.exp(logs) @ counts - arrivals)

        top = math.log(room)
        return math.exp(brentq(excess, top - 200, top)) if excess(top) > 0 else room

    latest = model.values(model.upper)[DELAY]
    return wait_for(1.0), (float(min(first - wait_for(math.log(20)), latest)), float(first))


def _against_an_ordinary_solve(
    model: FitModel, point: Array, predictions: list[ConditionPrediction], comm: "Intracomm"
) -> float:
    """Return how far an ordinary solve's fractions are from the fit's, or 0 if they agree.

    They agree within that solve's error, or within a tenth of what the data can resolve.
    """

    def mismatch(predicted: ConditionPrediction) -> float:
        condition, density = predicted.condition, predicted.in_the_middle.density
        times = np.unique(model.quantiles(point, condition, CHECKED_SHARES))
        changes = {"output.times": times.tolist(), "fem.small_fractions": False}
        case = model.case_at(point, condition.changes | changes)
        fem = by_elements(until_the_output(case), MPI.COMM_SELF, arrivals_only=True)
        own = [np.exp(rate.log_integral(0 * times, times)) for rate in density.rates]
        ordinary = np.array([fem.absorbed_by_wall[sink] for sink in case.sinks]) / fem.amount
        largest, error = np.abs(ordinary - own).max(), fem.error_estimate / fem.amount
        count = condition.counts.sum()
        return float(largest) * (largest > 3 * error + 0.05 / math.sqrt(count))

    chosen = np.unique(np.linspace(0, len(predictions) - 1, CHECKED_CONDITIONS).astype(int))
    return max(parallel_map(comm, mismatch, [predictions[number] for number in chosen]))
