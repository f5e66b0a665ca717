"""Choose further times for the particles' curves, where a case changes in time."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.case import Case

_EVEN_LOOKS, _MOST_STAGES = 64, 32
# Curves go on this share of the shortest time after a sudden change, since steps are sized for it.
_OF_THE_SHORTEST = 0.1
_AFTER_A_CHANGE = 2.0 ** np.arange(5)
# Times that differ by less than this share of the way from the last change count as one.
_APART = 0.02


def changing_times(case: Case, usual: Array) -> Array:
    """Return the output times [L²/D0], with those of ``usual`` and others that show the changes.

    None is so soon after a stage's start that the particles could not resolve it.
    """
    unit, outputs = case.box.time_scale, np.array(case.times) / case.box.time_scale
    spans = case.timetable.spans(case.times[-1])
    starts = np.array([s.start for s in spans if s.phase in (0, *(e.start for e in case.stages))])
    starts = starts[starts < case.times[-1] * (1 - 1e-12)] / unit
    marks = np.union1d(starts, outputs)
    gaps = marks[np.searchsorted(marks, starts * (1 + 1e-12), "right")] - starts
    young = _OF_THE_SHORTEST * min(gaps.min(), 0.1)
    wanted = [usual, np.linspace(0, outputs[-1], _EVEN_LOOKS + 1)]
    kept = outputs.tolist()
    if len(starts) <= _MOST_STAGES:
        wanted += [(starts[:, None] + _OF_THE_SHORTEST * gaps[:, None] * _AFTER_A_CHANGE).ravel()]
        wanted.insert(0, starts)
    for time in np.concatenate(wanted).tolist():
        age = time - starts[max(np.searchsorted(starts, time) - 1, 0)]
        apart = _APART * min(age, 0.2 * outputs[-1])
        if (
            0.99 * young < age
            and time < outputs[-1]
            and np.abs(np.subtract(kept, time)).min() > apart
        ):
            kept.append(time)
    return np.sort(kept)
