"""The numbers of a case against time, such as a reactivity that a stage or a formula changes."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpcloak.arrays import Array
from fpcloak.inputs.formula import AXES
from fpcloak.model.case import Case
from fpcloak.model.changes.drives import drives_in
from fpcloak.model.changes.pulses import Drive
from fpcloak.model.changes.variants import Setting
from fpcloak.model.parameters import Path, key_of
from fpcloak.report import style
from fpcloak.report.change_wording import with_region_name
from fpcloak.report.plots import Panel
from fpcloak.report.time_axes import mark_stages

_MOST_NUMBERS, _POINTS, _POINTS_OF_A_SPAN = 6, 400, 24
# A picture between collapsing bounds stops this part of the time before they meet.
SHORT_OF_CLOSING = 1e-2
# These keys are 0 where they are not given.
_ZERO_BY_DEFAULT = ("medium.decay", "medium.drift", "source.reset", "state.")


def window_of(case: Case) -> float:
    """Return the time up to which a case's changes are drawn: one period, or while they go on."""
    timetable, last_start = case.timetable, max((stage.start for stage in case.stages), default=0)
    end = case.period or max(case.times[-1], 1.2 * last_start)
    if timetable.settles_at:
        end = min(end, 2 * timetable.settles_at)
    return min(end, (1 - SHORT_OF_CLOSING) * timetable.closing_time)


def number_panels(case: Case) -> list[Panel]:
    """Return a panel for each key that is one number for the whole box, and changes in time."""
    if not case.changes_in_time:
        return []
    end, pieces = window_of(case), []
    for span in case.timetable.spans(end):
        count = _POINTS_OF_A_SPAN + round(_POINTS * (span.end - span.start) / end)
        pieces.append((span.stage, np.linspace(span.start, span.end, count * span.is_driven or 2)))
    times, curves = np.concatenate([own for _, own in pieces]), dict[str, dict[int, Array]]()
    for state in range(case.timetable.state_count):
        for key, values in _numbers_in_time(case, state, pieces).items():
            is_new = not any(np.array_equal(values, v, True) for v in curves.get(key, {}).values())
            if is_new and np.nanmax(values) > np.nanmin(values) and "box.bounds" not in key:
                curves.setdefault(key, {})[state] = values
    shown = list(curves.items())[:_MOST_NUMBERS]
    return [Panel(partial(_draw, case, times, *each), (2.9, 1.8)) for each in shown]


def _numbers_in_time(case: Case, state: int, pieces: list[tuple[int, Array]]) -> dict[str, Array]:
    """Return each number of a state, at the times of some pieces of stages. NaN marks no number."""
    by_stage: dict[int, dict[str, Any]] = {}
    for stage in dict.fromkeys(stage for stage, _ in pieces):
        tables = Setting(case, state, stage).tables
        drives = drives_in(tables, case.box, case.has_formulas_of_time)
        by_stage[stage] = dict(_leaves(tables)) | {d.key: d for d in drives if len(d.points) == 1}

    def values(key: str, stage: int, times: Array) -> Array:
        given = by_stage[stage].get(key, 0.0 if key.startswith(_ZERO_BY_DEFAULT) else None)
        if isinstance(given, Drive):
            return given.at(times)[:, 0]
        return np.full(len(times), given if isinstance(given, int | float) else np.nan, float)

    keys = dict.fromkeys(key for leaves in by_stage.values() for key in leaves)
    found = {key: np.concatenate([values(key, *piece) for piece in pieces]) for key in keys}
    return {key: each for key, each in found.items() if np.isfinite(each).any()}


def _leaves(value: Any, path: Path = ()) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping | list | tuple):
        for step, own in value.items() if isinstance(value, Mapping) else enumerate(value):
            if step not in ("values", "points", "vertices", "outline"):
                yield from _leaves(own, (*path, step))
    elif value is not None:
        yield key_of(path), value


def _draw(case: Case, times: Array, key: str, by_state: dict[int, Array], axes: Axes) -> None:
    for state, values in by_state.items():
        name = style.literal(case.state_names[state]) if len(by_state) > 1 else ""
        axes.plot(
            times, values, label=name, **style.state_line(state) if name else style.STYLES["fem"]
        )
    axes.set(xlim=(0, times[-1]), xlabel="t")
    mark_stages(axes, case)
    whole, _, entry = key.rpartition(".")
    if whole.endswith(".drift"):
        key = f"{whole} along {AXES[int(entry) - 1]}"
    style.title(axes, style.literal(with_region_name(case, key), 34))
