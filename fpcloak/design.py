"""Cloaks that the tool designs: the gain that removes the lag."""

import math
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING

from fpcloak.baselines import by_elements, free_of
from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.runtime.mpi import world

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_LARGEST_GAIN = 1e6
# Where the search looks for a change of sign, in ln(gain) and to either side.
_STATIONS = (0.0, 0.25, 0.6, 1.2, 2.0, 3.3, 5.0, 7.5, 10.5, math.log(_LARGEST_GAIN))


def matched_gain(case: Case, *, comm: "Intracomm | None" = None) -> float:
    """Return the cloak's gain at which the mean arrival time is that without the cloak.

    For a radial Itô cloak between the paper's walls it is the cloak's capacity over its volume.
    Otherwise finite elements find it, to six digits. Under MPI, every rank calls it.

    Parameters
    ----------
    case
        A case with a cloak and a sink. The gain that it has plays no part.
    comm
        The MPI communicator of the ranks that share the work. By default it is all of them.

    Examples
    --------
    >>> import fpcloak as fp
    >>> case = fp.Case(cloak=fp.NonlinearCloak(0.25, 0.35, epsilon=0.1))
    >>> round(fp.matched_gain(case), 3)
    1.219
    """
    if case.is_fed:
        raise InputError(
            'cloak.gain = "matched" restores the mean arrival time of a pulse, and a reservoir has '
            "none. Find the gain without the reservoir, and give that number."
        )
    case = case.overdamped().updated({"cloak.gain": 1.0})
    comm, box, medium = comm or world(), case.box, case.radial
    target = free_of(case, comm).mean_arrival_time
    if target is None and case.changes_in_time and case.sinks:
        raise InputError(
            "A matched gain restores the mean arrival time without the cloak, which is not known "
            "for this case, since it changes in time. Find the gain without its changes."
        )
    if target is None or case.cloak.kind in ("none", "obstacle"):
        raise InputError('cloak.gain = "matched" needs a cloak and an absorbing wall. Remove it.')
    # The steady solution is then u = y, which no radial Itô medium disturbs.
    uniform_flow = case.source_wall == "top" and box.absorbing_walls == ("bottom",)
    if case.alpha == 0 and uniform_flow and case.is_radial:
        return medium.capacity / medium.volume
    return _search(case, target, comm)


def with_numeric_gain(case: Case, comm: "Intracomm") -> Case:
    """The case with ``"matched"`` replaced by its value. Collective."""
    if case.cloak.gain != "matched":
        return case
    return case.updated({"cloak.gain": matched_gain(case, comm=comm)})


def _search(case: Case, target: float, comm: "Intracomm") -> float:
    from scipy.optimize import brentq

    case = replace(case, times=[case.box.time_scale], fem=replace(case.fem, small_fractions=False))

    @cache
    def lag(log_gain: float) -> float:
        """From −1 to 1, which stands for a mean time that is too long to compute."""
        time = by_elements(case.updated({"cloak.gain": math.exp(log_gain)}), comm).mean_arrival_time
        return 1.0 if time is None else (time - target) / (time + target)

    # A faster cloak usually shortens the time, but not always.
    likely = math.copysign(1, lag(0.0))
    for side in (likely, -likely):
        for near, far in pairwise(side * station for station in _STATIONS):
            if lag(near) * lag(far) <= 0:
                root = brentq(lag, near, far, xtol=1e-7)
                if abs(lag(root)) < 1e-3:  # and not the edge of what can be computed
                    return float(f"{math.exp(root):.6g}")
    raise InputError(
        f'cloak.gain = "matched" has no solution here: no gain from {1 / _LARGEST_GAIN:g} to '
        f"{_LARGEST_GAIN:g} restores the free mean arrival time. Give a number."
    )
