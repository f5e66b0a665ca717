"""From a first guess to a fitted case: search on a fixed mesh, and confirm on a finer one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.answers.arrival_density import IMPOSSIBLE
from fpcloak.model.answers.fitted import FitTest
from fpcloak.model.case import Case
from fpcloak.search.goodness import fit_test, histograms_of
from fpcloak.search.likelihood import DELAY, OUTLIERS, Likelihood, Prediction
from fpcloak.search.maximum import Maximum, maximise
from fpcloak.search.observations import NONE, Observations
from fpcloak.search.uncertainty import Uncertainty, uncertainty_of
from fpcloak.search.unknowns import Unknowns

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# A finer mesh confirms a fit if it changes ln L by less than this, and moves the maximum by less
# than this many standard errors.
_SAME_LIKELIHOOD, _SAME_PLACE = 0.1, 0.2
_FINEST = {1: 4, 2: 3, 3: 1}
_HARD_TO_TELL_APART = 0.99


@dataclass(frozen=True, eq=False)
class Confirmed:
    """A maximum on meshes that are ``finer`` by so many steps, and what the last step changed."""

    maximum: Maximum
    near: Array
    finer: int
    change: float
    sigmas: float

    @property
    def is_settled(self) -> bool:
        return abs(self.change) < _SAME_LIKELIHOOD and self.sigmas < _SAME_PLACE


class FitSearch:
    """``settings`` has the delay and the share of outliers. Its methods are collective."""

    def __init__(
        self, case: Case, data: Observations, free: Any, settings: dict[str, float]
    ) -> None:
        self.data, self.settings = data, dict(settings)
        self.unknowns = Unknowns(case, free, settings)
        if self.unknowns.has_maps:
            raise InputError(
                "A fit cannot free the values of a map. Free its scale, or write the field as a "
                "formula of [parameters]."
            )
        for unknown in self.unknowns.each:
            if unknown.path in data.conditions[0].changes:
                raise InputError(f"{unknown.key} is set by a column of the data. Do not free it.")
            if unknown.key == OUTLIERS and not 0 <= unknown.low < unknown.high < 1:
                raise InputError("The limits of outliers must be from 0, and below 1.")
        if OUTLIERS in free:
            self.settings[OUTLIERS] = 0.0
        elif not settings[OUTLIERS]:
            self._keep_delay_before_arrivals(case, free)
        self._latest: tuple[Any, Likelihood] | None = None

    def _keep_delay_before_arrivals(self, case: Case, free: Any) -> None:
        first, delay = self.data.first_arrival, self.settings[DELAY]
        low, high = free.get(DELAY, (delay, delay))
        if low >= first:
            raise InputError(
                f"The first arrival, at {first:g}, is within the delay of {low:g}. Lower that, or "
                "allow for outliers."
            )
        if DELAY in free:
            guess = self.settings | {DELAY: delay if low < delay < first else max(first / 2, low)}
            self.unknowns = Unknowns(case, {**free, DELAY: (low, min(high, first))}, guess)

    def _likelihood(self, near: Array, finer: int, comm: "Intracomm") -> Likelihood:
        key = near.tobytes(), finer, comm.size
        if self._latest is None or self._latest[0] != key:
            likelihood = Likelihood(self.unknowns, self.data, self.settings, near, finer, comm)
            self._latest = key, likelihood
        return self._latest[1]

    def search(self, start: Array, comm: "Intracomm", note: Callable[[Array], None]) -> Confirmed:
        likelihood = self._likelihood(start, 0, comm)
        if isinstance(failure := likelihood.predictions([start])[0], Exception):
            raise failure
        # The delay and the outliers cost no solve, so they go first.
        of_the_case = [n for n, unknown in enumerate(self.unknowns.each) if unknown.path]
        start = maximise(likelihood, start, held=of_the_case).point
        before = maximise(likelihood, start, note=note)
        for finer in range(1, _FINEST[self.unknowns.case.box.dimension] + 1):
            likelihood = self._likelihood(before.point, finer, comm)
            there = likelihood.totals([before.point])[0]
            best = maximise(likelihood, before.point, note=note)
            sigmas = math.sqrt(2 * max(best.log_likelihood - there, 0))
            found = Confirmed(best, before.point, finer, there - before.log_likelihood, sigmas)
            if found.is_settled:
                break
            before = best
        return found

    def findings(self, found: Confirmed, comm: "Intracomm") -> dict[str, Any]:
        """The fields of a fit's outcome."""
        likelihood, best = self._likelihood(found.near, found.finer, comm), found.maximum
        spread = uncertainty_of(likelihood, best)
        if spread.higher:
            best = maximise(likelihood, spread.higher.point)
            spread = uncertainty_of(likelihood, best)
        predictions = likelihood.predictions([best.point])[0]
        if isinstance(predictions, Exception):
            raise predictions
        case, each = self.unknowns.case_at(best.point), self.unknowns.each
        histograms = [
            histogram
            for rows, predicted in zip(self.data.conditions, predictions, strict=True)
            for histogram in histograms_of(rows, predicted, case)
        ]
        test, keys = fit_test(histograms, len(each)), self.unknowns.keys
        slopes = [unknown.slope(at) for unknown, at in zip(each, best.point, strict=True)]
        with np.errstate(invalid="ignore"):
            correlations = spread.covariance / np.outer(spread.stderr, spread.stderr)
        converged = best.converged and spread.is_a_peak and not spread.higher
        warnings = [
            *self.data.warnings,
            *_of_the_search(found, converged),
            *self._of_the_keys(best.point, spread, correlations),
            *self._of_the_data(predictions, test),
        ]
        intervals = (
            tuple(map(float, u.value(np.array(ends))))
            for u, ends in zip(each, spread.intervals, strict=True)
        )
        return {
            "case": case,
            "values": self.unknowns.values(best.point),
            "stderr": dict(zip(keys, (spread.stderr * slopes).tolist(), strict=True)),
            "intervals": dict(zip(keys, intervals, strict=True)),
            "profiled": [keys[number] for number in spread.profiled],
            "correlations": correlations,
            "log_likelihood": best.log_likelihood,
            "refinement_change": found.change,
            "converged": converged,
            "test": test,
            "histograms": histograms,
            "warnings": tuple(warnings),
        }

    def _of_the_keys(self, point: Array, spread: Uncertainty, correlations: Array) -> Iterator[str]:
        keys, values = self.unknowns.keys, self.unknowns.values(point)
        for number in spread.on_a_limit:
            yield (
                f"{keys[number]} sits on its {'upper' if point[number] else 'lower'} limit, "
                f"{values[keys[number]]:g}, so it has no standard error, and the others' take it "
                "as known. Use the intervals, or widen its limits."
            )
        for group in dict.fromkeys(map(tuple, spread.undetermined)):
            names = " and ".join(keys[number] for number in group)
            if len(group) == 1:
                yield f"These data say nothing about {names}. Its value is arbitrary."
            else:
                yield f"These data cannot tell {names} apart. Fix one, or add other conditions."
        for one, other in combinations(range(len(keys)), 2):
            if abs(correlation := correlations[one, other]) > _HARD_TO_TELL_APART:
                yield (
                    f"These data can hardly tell {keys[one]} and {keys[other]} apart: their "
                    f"correlation is {correlation:.4f}."
                )

    def _of_the_data(self, predictions: list[Prediction], test: FitTest) -> Iterator[str]:
        if test.passed is False:
            yield (
                f"The model fails the test of fit (p = {test.p_value:.1e}), so its values and "
                "errors mean little. See the residuals. More starts, a delay, outliers, or rows "
                "for the particles that never arrived may be missing."
            )
        strays = 0.0
        for rows, predicted in zip(self.data.conditions, predictions, strict=True):
            terms = predicted.log_terms(rows)
            is_exact = (rows.sinks != NONE) & (rows.widths == 0)
            terms += is_exact * (np.log(rows.times) + ~np.isnan(rows.x) * math.log(predicted.wall))
            strays += rows.counts[
                terms < max(math.log(1e-5 / self.data.counts.sum()), IMPOSSIBLE)
            ].sum()
        if strays:
            yield (
                f"{strays:,.0f} of the particles are all but impossible in the fitted case. They "
                "pull the fit, and lie where the densities may be extrapolated. Allow for outliers."
            )


def _of_the_search(found: Confirmed, converged: bool) -> Iterator[str]:
    if not converged:
        yield (
            "The search did not converge, so these values are only the best that it saw. Try "
            "more starts, a better first guess, or narrower limits."
        )
    if not found.is_settled:
        yield (
            f"The last refinement of the elements still changed ln L by {found.change:.2g}, and "
            f"moved the fit by {found.sigmas:.2g} standard errors. Lower fem.tolerance."
        )
