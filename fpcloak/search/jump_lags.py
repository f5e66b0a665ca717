"""Find whether jumps over longer lags ask for the same values, as they do if the model is true.

Noise and blur matter less at a longer lag, and walls and traps matter more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.model.answers.fitted import FitTest
from fpcloak.runtime.mpi import on_root
from fpcloak.search.block_sums import SHORTEST_BLOCK, SLACK, block_sums, mean_is_zero
from fpcloak.search.curvature import axes_of_errors
from fpcloak.search.jump_likelihood import JumpLikelihood
from fpcloak.search.jump_tests import spreads, with_words
from fpcloak.search.jumps import JumpSet
from fpcloak.search.maximum import maximise
from fpcloak.search.scores import Scores

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_MULTIPLES = 2, 4, 8
# A lag needs so many jumps, and its scores so many for each key.
_FEWEST_JUMPS, _JUMPS_FOR_A_KEY = 50, 100
# One Newton step is not trusted if it is so many standard errors long, and also changes a typical
# jump's ln L by this much.
_SIGNIFICANT, _LONG_STEP = 4.0, 0.05


@dataclass(frozen=True, eq=False)
class Lags:
    """These are the ``multiples`` of the lag, from 1, with the best ``points`` at each.

    ``errors`` are those of a point's difference from the first. Both are NaN for a coordinate that
    was held, or that a lag does not determine. ``spreads`` has the root mean square of the
    residuals at each lag, and its error.
    """

    multiples: list[int]
    points: Array
    errors: Array
    spreads: Array
    test: FitTest


def longer_lags(
    part: JumpLikelihood,
    point: Array,
    residuals: Array,
    columns: Array,
    fitted: Sequence[int],
    comm: "Intracomm",
) -> Lags:
    """Return what longer lags say of a fit. Collective.

    ``columns`` [jump][coordinate] are the derivatives of the part's terms in the ``fitted``
    coordinates. Those of the case are fitted again, and the noise and the outliers are held.
    """
    jumps, spans, size = part.jumps, part.upper - part.lower, len(fitted)
    multiples = [each for each in _MULTIPLES if len(jumps.at_lags([each])) >= _FEWEST_JUMPS]
    is_of_case = [n for n in range(size) if part.model.unknowns.each[fitted[n]].path]
    points, errors = np.full((2, len(multiples) + 1, len(point)), np.nan)
    points[0, [fitted[n] for n in is_of_case]] = point[[fitted[n] for n in is_of_case]]
    found = [root_mean_square(residuals[jumps.is_plain])]
    if not multiples:
        return Lags([1], points, errors, np.array(found), FitTest(0.0, 0, None))

    longer = part.of_others(jumps.at_lags(multiples), point)
    longer_residuals = on_root(comm, lambda: longer.residuals(point))
    longer_columns = Scores(longer).columns(point, fitted)
    blocks, longer_blocks = _common_blocks(jumps, longer.jumps)
    axes = axes_of_errors(spans[fitted], columns.T @ columns, list(range(size)))[0]
    # The sum of a block's influences is how far it has moved the fitted point.
    influences = block_sums(blocks, columns) @ axes @ axes.T
    tested, slack = [], []
    for number, multiple in enumerate(multiples, 1):
        own = longer.jumps.multiples == multiple
        scores = longer_columns[own]
        found.append(root_mean_square(longer_residuals[own]))
        moved = is_of_case if own.sum() >= _JUMPS_FOR_A_KEY * len(is_of_case) else []
        axes, flat = axes_of_errors(spans[fitted], scores.T @ scores, moved)
        values = np.column_stack([scores @ axes, spreads(longer_residuals[own])])
        sums = block_sums(longer_blocks[own], values, len(influences))
        sums -= influences @ (scores.T @ values)
        tested.append(sums)
        slack.append(sums * (SLACK / len(scores)) ** 0.5)

        steps = sums[:, :-1] @ axes.T
        step, error = steps.sum(axis=0), np.linalg.norm(steps - steps.mean(axis=0), axis=0)
        best = point.copy()
        best[fitted] += step
        is_long = np.linalg.norm(scores @ step) > _LONG_STEP * np.sqrt(len(scores))
        if is_long and (np.abs(step) > _SIGNIFICANT * error).any():
            best = _refitted(part, multiple, point, [fitted[n] for n in moved])
        known = [n for n in moved if not any(n in group for group in flat)]
        shown = [fitted[n] for n in known]
        points[number, shown], errors[number, shown] = best[shown], error[known]
    lags = ", ".join(str(jumps.lag * multiple) for multiple in multiples)
    test = with_words(
        mean_is_zero(np.hstack(tested), np.hstack(slack)),
        f"Lags of {lags} frames give the same answer",
        f"The answer changes at lags of {lags} frames",
    )
    return Lags([1, *multiples], points, errors, np.array(found), test)


def root_mean_square(residuals: Array) -> tuple[float, float]:
    """Return the root mean square of residuals [jump][axis], and its error if they are normal."""
    return float(np.sqrt(np.mean(residuals**2))), float((2 * residuals.size) ** -0.5)


def _common_blocks(jumps: JumpSet, longer: JumpSet) -> list[Counts]:
    """Return the blocks of two sets of jumps along the same tracks, in one numbering."""
    return np.split(jumps.joined(longer).blocks(SHORTEST_BLOCK), [len(jumps)])


def _refitted(part: JumpLikelihood, multiple: int, point: Array, moved: list[int]) -> Array:
    scores = Scores(part.of_others(part.jumps.at_lags([multiple]), point))
    held = [number for number in range(len(point)) if number not in moved]
    return maximise(scores, point, held, least_gain=0.02).point
