"""Word what a fit has to say of its search, its keys, its data and its errors."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.answers.arrival_density import IMPOSSIBLE
from fpcloak.model.answers.fitted import FittedValues, FitTest
from fpcloak.search.convention import FORM
from fpcloak.search.curvature import Curvature
from fpcloak.search.estimates import Estimates
from fpcloak.search.fit_model import FitModel
from fpcloak.search.noise_keys import is_noise
from fpcloak.search.observations import MAX_SOLVES
from fpcloak.search.prediction import DELAY, ConditionPrediction

_HARD_TO_TELL_APART = 0.99
_MUCH_WIDER = 2.0
_ROUGH_INTERPOLATION = 0.1  # in ln L
# Two estimates of an error differ if their ratio is beyond this, and beyond its own noise.
_DIFFERENT_ERRORS, _SIGMAS_OF_NOISE = 1.2, 3.0
# A row is all but impossible if fewer like it than this are expected among all the particles.
_ALL_BUT_IMPOSSIBLE = 1e-5


def of_the_search(is_top: bool, change: float, sigmas: float, is_settled: bool) -> Iterator[str]:
    """Yield a warning if the search did not converge, or the last refinement still moved it."""
    if not is_top:
        yield (
            "The search did not converge, so these values are only the best that it saw. Try "
            "more starts, a better first guess, or narrower limits."
        )
    if not is_settled:
        yield (
            f"The last refinement of the elements still changed ln L by {change:.2g}, and "
            f"moved the fit by {sigmas:.2g} standard errors. Lower fem.tolerance."
        )


def of_an_ordinary_solve(mismatch: float, what: str) -> Iterator[str]:
    """Yield a warning if an ordinary solve's fractions or values differ from the fit's."""
    if mismatch:
        yield (
            f"An ordinary solve of the fitted case gives {what} that differ by {mismatch:.1e} "
            "from those that the fit used, so its values may be off. Lower fem.tolerance."
        )


def of_the_interpolation(names: str, error: float) -> Iterator[str]:
    """Yield a warning if the interpolation in the columns with these names is too rough."""
    if error > _ROUGH_INTERPOLATION:
        yield (
            f"The interpolation in {names} may change ln L by {error:.2g}, so the values may be "
            f"off. Make the case smooth in {names}, allow for outliers, or round the data to at "
            f"most {MAX_SOLVES} conditions."
        )


def of_the_agreement(test: FitTest | None) -> Iterator[str]:
    if test and test.passed is False:
        yield (
            f"The data sets ask for different values (p = {test.p_value:.1e}), so this fit is a "
            "compromise and its errors are too small. Fit each alone, and check their conditions."
        )


def of_the_widening(estimates: Estimates, measured: list[FittedValues]) -> Iterator[str]:
    """Yield a warning if the noise makes the errors much wider than plain least squares."""
    pairs = ((estimates.stderr[k], plain) for k, plain in estimates.independent_stderr.items())
    widening = max((wide / plain for wide, plain in pairs if 0 < plain < math.inf), default=1)
    if widening > _MUCH_WIDER:
        of_curves = [each.correlation for each in measured if each.kind == "curve"]
        neighbours = f": neighbours correlate by {max(of_curves):.2f}" if of_curves else ""
        yield (
            f"The residuals are not independent{neighbours}. So the "
            f"errors are up to {widening:.{int(widening < 10)}f} times those of plain least "
            "squares. That allows for noise with a memory, and not for a wrong model."
        )


def of_the_keys(estimates: Estimates, is_at_first_arrival: bool) -> Iterator[str]:
    """Yield what the data cannot tell, and whether the delay has reached the first arrival."""
    keys, correlations = list(estimates.values), estimates.correlations
    for key, side in estimates.limits.items():
        if key == DELAY and is_at_first_arrival:
            yield (
                "The delay lies at the first arrival, because the rate does not start from 0. Its "
                "error and its interval are those of the wait for that arrival."
            )
            continue
        extremes = (0, 1) if key.endswith(FORM) else (0,) * is_noise(key)
        can_widen = estimates.values[key] not in extremes
        yield (
            f"{key} sits on its {side} limit, {estimates.values[key]:g}, so it has no "
            "standard error, and the others' take it as known. Use the intervals"
            f"{', or widen its limits' * can_widen}."
        )
    for group in dict.fromkeys(estimates.undetermined):
        names = " and ".join(group)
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


def of_keys_beside_jumps(model: FitModel, estimates: Estimates) -> Iterator[str]:
    """Yield why jumps say nothing about a key of the source, or of a sink."""
    idle = {group[0] for group in estimates.undetermined if len(group) == 1}
    if not (idle and model.has_only_jumps):
        return
    if any(key.startswith("source.") for key in idle):
        yield "The source cannot act on jumps, since each starts where its particle was seen."
    if model.case.decays and not any(jumps.ends_at_sinks for jumps in model.jump_sets):
        yield (
            "A decay that is the same everywhere cannot act on the jumps of particles that "
            "survive. If tracks end only at sinks, give Trajectories ends_at_sinks=True."
        )


def of_the_data(
    model: FitModel, predictions: list[ConditionPrediction], test: FitTest, side: float
) -> Iterator[str]:
    """Yield warnings of a failed test of fit, and of rows that the model cannot explain.

    ``side`` is the length of the wall on which places are seen.
    """
    if test.passed is False:
        yield (
            f"The model fails the test of fit (p = {test.p_value:.1e}), so its values and errors "
            "describe only the nearest such model. See the residuals: it may be too simple, or the "
            f"fit may need {' or '.join(_what_it_lacks(model))}."
        )
    strays, late = 0.0, 0.0
    least = max(math.log(_ALL_BUT_IMPOSSIBLE / model.data.counts.sum()), IMPOSSIBLE)
    each_group = (terms for each in predictions for terms in each.log_terms())
    for rows, terms in zip(model.data.rows, each_group, strict=True):
        if not rows.end.is_open:  # a density becomes the chance of a record that is roughly alike
            terms += np.log(rows.latest / (rows.widths if rows.are_bins else 1))
            late += rows.counts[rows.earliest > model.outliers_end].sum()
        if rows.x is not None:
            terms += math.log(side)
        strays += rows.counts[terms < least].sum()
    if strays:
        yield (
            f"{strays:,.0f} of the particles are all but impossible in the fitted case. They "
            "pull the fit, and lie where the densities may be extrapolated. Allow for outliers."
        )
    if late and model.has_outliers:
        yield (
            f"{late:,.0f} arrivals come after the last of output.times, {model.outliers_end:g}, "
            "where the outliers end. So none of them can be an outlier. Add a later time."
        )


def _what_it_lacks(model: FitModel) -> list[str]:
    """Return the remedies for a failed test of fit that have not been tried."""
    is_censored = model.data.window[1] < math.inf or any(r.end.is_open for r in model.data.rows)
    is_tried = {
        "a delay": DELAY in model.keys or model.delay.given,
        "outliers": model.has_outliers,
        "a window, or rows for the particles that never arrived,": is_censored,
    }
    return [*(remedy for remedy, tried in is_tried.items() if not tried), "more starts"]


def of_the_errors(keys: list[str], shape: Curvature, slopes: Array, test: FitTest) -> Iterator[str]:
    """Yield where the sandwich error differs from the curvature's, as it does for a wrong model.

    Rare rows carry much of the information, so a small sample's sandwich error is often too low
    by chance. That alone is no cause for a warning.
    """
    differences = []
    for number in np.flatnonzero(np.isfinite(shape.stderr) & (shape.sandwich > 0)):
        stderr, sandwich = shape.stderr[number], shape.sandwich[number]
        allowed = max(math.log(_DIFFERENT_ERRORS), _SIGMAS_OF_NOISE * shape.sandwich_noise[number])
        excess = math.log(sandwich / stderr)
        if excess > allowed or (-excess > allowed and test.passed is False):
            own = slopes[number]
            differences.append(
                f"{sandwich * own:.2g} against {stderr * own:.2g} for {keys[number]}"
            )
    if differences:
        yield (
            f"The sandwich errors differ from those of the curvature: {'; '.join(differences)}. "
            "They would agree if the model were true. The intervals assume that it is, so trust "
            "the larger error."
        )
