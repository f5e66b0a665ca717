"""Run the one loop that takes ever finer solves until the tolerance or a limit is reached.

It knows nothing of meshes, grids or what is solved for. Each caller is a generator that solves,
estimates the error and yields that *trial* as ``Estimated``. It is resumed only if a finer solve is
needed, and it raises ``LimitReached`` if there can be none.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError

STALLED = "the medium, which refinement no longer resolves"
# A solve stalls unless it brings the least error so far down to this part of it.
_PROGRESS = 0.8
_MOST_STALLS, _MOST_STALLS_AT_A_FLOOR = 4, 2


class LimitReached(Exception):
    """There is no finer solve. The message names the limit, as a warning should."""


@dataclass(eq=False)
class Estimated[T]:
    """An estimated answer is that of one solve, with its error over what is allowed."""

    answer: T
    excess: float
    main_excess: float = 0.0  # of the results that count above all others
    floor: str | None = None  # the cause of the error, if no finer solve would remove it

    @property
    def rank(self) -> tuple[float, float]:
        """Return a key that sorts better trials first."""
        return max(self.main_excess, 1), self.excess

    def discard(self) -> None:
        """Free the answer's memory, just before a solve that is sure to replace it."""
        del self.answer
        self.main_excess = math.inf


def refine[T](
    trials: Iterable[Estimated[T]], most_stalls: float = _MOST_STALLS
) -> tuple[T, str | None]:
    """Return the first answer within the tolerance and None, or else the best one and the limit.

    The limit is the one that ends the ``trials``, or that ``most_stalls`` in a row made no
    progress. If it comes before any trial, ``LimitReached`` is raised.
    """
    best: Estimated[T] | None = None
    least, stalls = math.inf, 0
    try:
        for trial in trials:
            if best is None or trial.rank < best.rank:
                best = trial
            if best.excess <= 1:
                return best.answer, None
            stalls = 0 if trial.excess < _PROGRESS * least else stalls + 1
            least = min(least, trial.excess)
            if stalls >= (_MOST_STALLS_AT_A_FLOOR if trial.floor else most_stalls):
                raise LimitReached(trial.floor or STALLED)
    except LimitReached as limit:
        if best is None:
            raise
        return best.answer, best.floor or str(limit)
    raise AssertionError("The trials ended without naming their limit.")


def require_finite(*errors: Array | float) -> None:
    """Refuse a solve unless all its estimated errors are finite."""
    if not all(np.isfinite(error).all() for error in errors):
        raise ComputationError("The finite-element solution is not finite. Try a milder medium.")
