"""Test a fit against its jumps, and word what they cannot tell."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from fpcloak.arrays import Array
from fpcloak.model.answers.fitted import FittedJumps, FitTest
from fpcloak.model.box import UnstatedWall
from fpcloak.model.case import Case
from fpcloak.runtime.mpi import on_root
from fpcloak.search.curvature import axes_of_errors
from fpcloak.search.findings import Findings
from fpcloak.search.fit_model import FitModel
from fpcloak.search.jump_lags import Lags, longer_lags
from fpcloak.search.jump_likelihood import JumpLikelihood
from fpcloak.search.jump_pictures import jump_pictures
from fpcloak.search.jump_tests import ResidualTests
from fpcloak.search.jumps import JumpSet
from fpcloak.search.measured_noise import joined_tests

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# A jump is all but impossible if fewer so far out than this are expected among all.
_ALL_BUT_IMPOSSIBLE = 1e-5
_NOT_MODELLED = (
    "The fit does not model motion blur, leaving the focal plane, or the tracker's search radius. "
    "Each of those makes D seem lower."
)


def jump_findings(
    part: JumpLikelihood,
    point: Array,
    comm: "Intracomm",
    columns: Array | None = None,
    fitted: Sequence[int] = (),
    absorbed: Array | None = None,
) -> Findings:
    """Return what some jumps say of the fit at a point. Collective.

    ``columns`` [jump][coordinate] are the derivatives of their terms, and the ``fitted``
    coordinates are those within their limits. Without those the tests are lenient. ``absorbed``
    has the derivatives in whatever else was fitted, such as the features of a free map.
    """
    model, jumps, fitted = part.model, part.jumps, list(fitted)
    columns = np.empty((len(jumps), 0)) if columns is None else columns[:, fitted]
    spans = (model.upper - model.lower)[fitted]
    axes = axes_of_errors(spans, columns.T @ columns, list(range(len(fitted))))[0]
    residuals = on_root(comm, lambda: part.residuals(point))
    scores = np.hstack([columns @ axes, *([] if absorbed is None else [absorbed])])
    case = part.case_at(point)
    of_residuals = ResidualTests(jumps, residuals, scores, model.are_linked(jumps), case.box)
    tests = list(of_residuals.each())
    if jumps.ends_at_sinks:
        tests.append(of_residuals.of_the_ends(part.survival(point)))
    lags = longer_lags(part, point, residuals, columns, fitted, comm)
    tests.append(lags.test)
    if name := jumps.name.replace("data set", "Data set"):
        tests = [replace(t, details=tuple(f"{name}: {w}" for w in t.details)) for t in tests]
    record = on_root(comm, lambda: _record(part, point, residuals, lags))
    warnings = on_root(comm, lambda: [*_of_the_model(part, point, residuals, joined_tests(tests))])
    method = on_root(comm, lambda: part.propagator.method)
    reading = [method] * (len(model.jump_sets) == 1)
    reading += _assumptions(model, jumps, case)
    return Findings(tests, True, warnings, reading, jumps=[record])


def _record(part: JumpLikelihood, point: Array, residuals: Array, lags: Lags) -> FittedJumps:
    """Return what a fit keeps of some jumps, in the keys' own units."""
    model, jumps, is_known = part.model, part.jumps, np.isfinite(lags.points)
    shown = {key: n for n, key in enumerate(model.keys) if is_known[1:, n].any()}
    points = np.clip(np.where(is_known, lags.points, point), model.lower, model.upper)
    values = [model.values(each) for each in points]
    slopes, errors = model.slopes(point), np.where(is_known, np.nan_to_num(lags.errors), np.nan)
    return FittedJumps(
        name=jumps.name,
        count=int(jumps.is_plain.sum()),
        noise=model.values(point).get(jumps.noise_key or "", jumps.noise),
        lags=jumps.lag * np.array(lags.multiples),
        by_lag={
            key: np.where(is_known[:, n], [each[key] for each in values], np.nan)
            for key, n in shown.items()
        },
        stderr_by_lag={key: errors[:, n] * slopes[n] for key, n in shown.items()},
        pictures=jump_pictures(part, point, residuals) | {"spreads": lags.spreads},
    )


def _assumptions(model: FitModel, jumps: JumpSet, case: Case) -> Iterator[str]:
    if not (jumps.noise or jumps.noise_key):
        yield "The positions are taken to have no noise."
    if jumps.jitter:
        yield (
            f"A free key moves an outline, so the fit added a noise of {jumps.jitter:.2g} to them, "
            "which makes ln L smooth, and allowed for that."
        )
    if jumps.noise_key:
        yield "To tell the noise from D, each two successive jumps also count as one."
    if model.are_linked(jumps):
        cause = "Noise" if jumps.has_noise else "A mislinked spot"
        cause = "The hidden state" if jumps.have_states else cause
        yield (
            f"{cause} ties successive jumps together, so ln L is a composite one, and the errors "
            "come from the scatter between blocks of jumps."
        )
    if jumps.ends_at_sinks:
        yield "A track that ends before the last frame is taken to have reached a sink."
    elif case.sinks:
        yield (
            "The end of a track is not put down to a sink, so each jump's law is that of a "
            "particle that survives it."
        )
    yield _NOT_MODELLED


def _of_the_model(
    part: JumpLikelihood, point: Array, residuals: Array, test: FitTest
) -> Iterator[str]:
    model, jumps, case = part.model, part.jumps, part.case_at(point)
    of_these = f" for {jumps.name}" * bool(jumps.name)
    yield from part.propagator.warnings
    if test.passed is False:
        untried = ["a free noise"] * (jumps.noise_key is None) + ["outliers"] * (
            not model.has_outliers
        )
        untried += ["two states"] * (not jumps.have_states)
        yield (
            f"The model fails the test of fit{of_these} (p = {test.p_value:.1e}), so its values "
            "describe only the nearest such model. See the residuals and the lags: the medium "
            "may vary more than the case allows, or the fit "
            f"may need {' or '.join([*untried, 'a longer lag'])}."
        )
    is_misplaced = part.misplaced(point)
    chances = 2 * ndtr(-np.abs(residuals).max(axis=1)) * residuals.size
    strays = np.count_nonzero(is_misplaced | ((chances < _ALL_BUT_IMPOSSIBLE) & jumps.is_plain))
    if strays and not model.has_outliers:
        yield (
            f"{strays:,} of the jumps{of_these} are all but impossible in the fitted case, and "
            "pull the fit. If their spots are mislinked, allow for outliers."
        )
    if jumps.noise_key and len(np.unique(jumps.durations)) == 1:
        yield (
            f"{jumps.noise_key} is not determined by the lags, since no track{of_these} has three "
            "positions. At a single lag it looks like a higher D. Measure it on fixed spots."
        )
    if jumps.ends_at_sinks and jumps.durations[jumps.is_plain].max() > jumps.durations.min():
        yield (
            "With ends_at_sinks, gaps in the tracks make the sinks seem stronger, since a particle "
            "that ends within a gap is taken to have ended at once."
        )
    walls = case.box.walls
    if unstated := [w for w in case.box.sinks if isinstance(walls[w], UnstatedWall)]:
        yield (
            f"The case does not state box.{unstated[0]}, so that wall absorbs. If particles turn "
            f'back there, set box.{unstated[0]} = "reflecting".'
        )
