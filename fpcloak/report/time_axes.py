"""The axis of time in a plot of a case that changes."""

import numpy as np
from matplotlib.axes import Axes

from fpcloak.model.case import Case
from fpcloak.report import style

# More lines than this would cover the curves.
_MOST_MARKS = 30
# Output times that span more than this factor get a logarithmic axis.
_WIDE = 100


def is_wide(case: Case) -> bool:
    """Return whether the output times lie so far apart that they need a logarithmic axis."""
    return case.times[-1] > _WIDE * case.times[0]


def mark_stages(axes: Axes, case: Case) -> None:
    """Draw a line wherever a stage or a period starts, within the limits that the axes have."""
    if not case.changes_in_time:
        return
    first, last = axes.get_xlim()
    starts = np.array([stage.start for stage in case.stages])
    name = "a stage starts" if case.stages else "a period starts"
    if case.period and case.timetable.settles_at is None:
        turns = np.arange(min(last // case.period + 1, 2 * _MOST_MARKS))
        starts = np.add.outer(case.period * turns, np.union1d(starts, [0.0])).ravel()
    if 0 < len(starts := starts[(starts > max(first, 0)) & (starts < last)]) <= _MOST_MARKS:
        look = {"color": style.GREY, "linewidth": 0.8, "linestyle": ":", "zorder": 1.5}
        axes.vlines(starts, 0, 1, transform=axes.get_xaxis_transform(), label=name, **look)  # type: ignore[arg-type]
