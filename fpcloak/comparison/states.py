"""Compare the amount in each state."""

from collections.abc import Iterator

import numpy as np

from fpcloak.comparison.pair import Pair
from fpcloak.comparison.statistics import Comparison, Summed, by_row

STATES = "the amount in each state"


def amounts(pair: Pair) -> Iterator[Comparison]:
    """Yield the comparison of the amount in each state that both have, at the output times."""
    fem, found, times = pair.fem, pair.particles, np.array(pair.case.times)
    if not (states := [state for state in fem.in_state if state in found.in_state]):
        return
    solved, sampled = (np.array([each.in_state[s] for s in states]) for each in (fem, found))
    if not pair.case.is_fed:
        names = [f"the fraction in the state '{state}'" for state in states]
        yield pair.counted(STATES, names, times, solved, sampled)
        return
    assert found.grain is not None
    grain = found.grain if found.signal_grain is None else np.fmax(found.grain, found.signal_grain)
    stderr = np.array([found.in_state_stderr[state] for state in states])
    name = by_row([f"the amount in the state '{state}'" for state in states])
    allowance = np.full(solved.shape, pair.allowance)
    yield Summed(STATES, name, times, solved, sampled, allowance, stderr, grain)
