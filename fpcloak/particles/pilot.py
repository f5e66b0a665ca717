"""A few further particles run first, and their counted steps predict the work of the whole run."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

from fpcloak.model.lowered_count import LoweredCount
from fpcloak.particles.feeding import supplied_sums
from fpcloak.particles.scheme_choice import Scheme
from fpcloak.particles.workers import run_all

# Their numbers are beyond those of any run, so the count does not depend on the paths it counts.
_FIRST = 2**40
_FEWEST, _MOST = 16, 256
# The second pilot has at most this share of the particles that the first would allow.
_SHARE = 1 / 16


def lowered_count(
    scheme: Scheme,
    default: int,
    budget: float,
    comm: MPI.Intracomm,
    is_interrupted: Callable[[], bool],
) -> LoweredCount | None:
    """Return the count that fits ``budget`` [s], or None if the ``default`` does. Collective."""

    def seconds_each(count: int) -> float:
        (log,) = run_all([partial(scheme.run, _FIRST, count, 0)], comm, 1, is_interrupted)
        steps, supplied = (
            int(log.steps[0]),
            partial(supplied_sums, scheme, range(_FIRST, _FIRST + count)),
        )
        if scheme.multiples:
            steps += run_all([supplied], comm, 1, is_interrupted)[0][1]
        return max(steps, 1) / count * scheme.step_seconds

    seconds = seconds_each(_FEWEST)
    if (affordable := int(min(_SHARE * budget / seconds, _MOST))) > _FEWEST:
        seconds = seconds_each(affordable)
    return LoweredCount.within(budget, default, seconds)
