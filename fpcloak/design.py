"""Cloaks that the tool designs: the gain that removes the lag."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from fpcloak.errors import InputError
from fpcloak.model.case import Case
from fpcloak.model.free import free_mean_arrival_time
from fpcloak.runtime.mpi import world

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_LARGEST_LOG_GAIN = math.log(1e3)


def matched_gain(case: Case, *, comm: "Intracomm | None" = None) -> float:
    """The gain that restores the free mean arrival time. Collective.

    For Itô between the paper's walls it is C/V. Otherwise finite elements find it, to six digits.
    """
    case = case.overdamped().updated({"cloak.gain": 1.0})
    box, medium, target = case.box, case.radial, free_mean_arrival_time(case)
    if target is None or not medium.shells:
        raise InputError('cloak.gain = "matched" needs a cloak and an absorbing wall. Remove it.')
    # The steady solution is then u = y, which no radial Itô medium disturbs.
    uniform_flow = case.source.kind == "line" and box.absorbing_walls == ("bottom",)
    if case.alpha == 0 and uniform_flow:
        return medium.capacity / medium.volume
    return _search(case, target, comm or world())


def with_numeric_gain(case: Case, comm: "Intracomm") -> Case:
    """The case with ``"matched"`` replaced by its value. Collective."""
    if case.cloak.gain != "matched":
        return case
    return case.updated({"cloak.gain": matched_gain(case, comm=comm)})


def _search(case: Case, target: float, comm: "Intracomm") -> float:
    from scipy.optimize import brentq

    from fpcloak.fem.solver import solve

    case = replace(case, times=[case.box.time_scale], fem=replace(case.fem, small_fractions=False))

    def lag(log_gain: float) -> float:
        time = solve(case.updated({"cloak.gain": math.exp(log_gain)}), comm).mean_arrival_time
        return math.inf if time is None else time / target - 1

    near, near_lag = 0.0, lag(0.0)
    step = math.copysign(0.25, near_lag)
    while math.isfinite(near_lag) and abs(near + step) <= _LARGEST_LOG_GAIN:
        far_lag = lag(near + step)
        if near_lag * far_lag <= 0:
            return float(f"{math.exp(brentq(lag, near, near + step, xtol=1e-7)):.6g}")
        near, near_lag, step = near + step, far_lag, 1.5 * step
    raise InputError(
        'cloak.gain = "matched" has no solution here: no gain from 0.001 to 1000 restores the '
        "free mean arrival time. Give a number."
    )
