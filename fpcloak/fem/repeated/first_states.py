"""Split a measured frame among the states, which it does not tell apart."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.case import Case

# A rate below this part of the largest at a place cannot bring it to equilibrium.
_NEVER = 1e-10


def state_shares(case: Case, points: Array) -> Array:
    """Return the share [state][point] of each state at t = 0, at points in the case's units.

    All are in ``source.state`` if that is given. Otherwise the shares are those to which the rates
    of t = 0 would bring particles that stand still, as before a bleach.
    """
    timetable, count = case.timetable, case.timetable.state_count
    start = np.eye(count)[timetable.start_state]
    if case.source.state:
        return np.outer(start, np.ones(len(points)))
    generator = np.zeros((len(points), count, count))
    for state in range(count):
        for to, field in timetable.rates(0.0, state).items():
            rates = np.maximum(np.nan_to_num(field(points)), 0)
            generator[:, to, state] += rates
            generator[:, state, state] -= rates
    # The mean over a very long time also holds where some states never reach others.
    generator /= _NEVER * np.abs(generator).max(axis=(1, 2), keepdims=True) + 1e-300
    equations = np.eye(count) - generator
    equations[:, timetable.start_state] = 1  # their sum, in which the rates cancel
    return np.maximum(np.linalg.solve(equations, start), 0).T


def moving_share(case: Case, shares: Array) -> Array:
    """Return the sum of the ``shares`` of all states that move."""
    return shares[np.logical_not(case.timetable.immobile)].sum(axis=0)
