"""Check the arrivals of a fit against its case, and sort them into conditions."""

import hashlib
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.arrival_data import COLUMNS, COUNT, HOW_TO_MAP, SINK, TIME, WIDTH, Arrivals, X
from fpcloak.inputs.data_table import DataTable
from fpcloak.model.case import Case

ANY, NONE = "any", "none"
# The most solves that one value of ln L may start with.
MAX_SOLVES = 500
# Beyond that, one or two columns are each cut into so many ranges, with polynomials of this degree.
_RANGES, FIRST_DEGREE = {0: 1, 1: 4, 2: 2}, 4
_OR = re.compile(r"\s+or\s+|\s*\|\s*", re.I)


class End(NamedTuple):
    """An end says how a particle ended: at one of some ``sinks``, given by their numbers.

    If the end ``is_open``, the particle may instead be diffusing still at its row's time, and
    when it reached such a sink is not known.
    """

    sinks: tuple[int, ...]
    is_open: bool = False


@dataclass(frozen=True, eq=False)
class AlikeRows:
    """These rows share one ``end``, and are alike in having places ``x`` and in being bins.

    Each stands for ``counts`` particles within ``widths`` around its time. ``parameters`` has the
    values that differ from row to row: those of the delay, and those that are interpolated.
    """

    end: End
    times: Array
    widths: Array
    counts: Array
    x: Array | None
    parameters: dict[str, Array]

    @property
    def are_bins(self) -> bool:
        return bool(self.widths.any())

    @property
    def earliest(self) -> Array:
        """Return the time at which each row's bin begins."""
        return np.maximum(self.times - self.widths / 2, 0)

    @property
    def latest(self) -> Array:
        """Return the time at which each row's bin ends."""
        return self.times + self.widths / 2

    def chosen(self, which: Any) -> "AlikeRows":
        """Return the rows that an index or a mask picks."""
        x = None if self.x is None else self.x[which]
        parameters = {name: values[which] for name, values in self.parameters.items()}
        times, widths, counts = (each[which] for each in (self.times, self.widths, self.counts))
        return AlikeRows(self.end, times, widths, counts, x, parameters)


@dataclass(frozen=True, eq=False)
class Condition:
    """A condition holds the rows that share the case's ``parameters``, and so one solve.

    Or they lie within the ``ranges`` of some, whose middles are then among the ``parameters``.
    ``window`` is the time in which its arrivals were kept, and ``data_set`` says whose they are.
    """

    parameters: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    rows: list[AlikeRows]
    window: tuple[float, float] = (0.0, math.inf)
    data_set: str = ""

    @property
    def changes(self) -> dict[str, float]:
        return {f"parameters.{name}": value for name, value in self.parameters.items()}

    @property
    def label(self) -> str:
        values = {name: f"{value:g}" for name, value in self.parameters.items()}
        values |= {name: f"{low:.3g} to {high:.3g}" for name, (low, high) in self.ranges.items()}
        settings = (f"{name} = {value}" for name, value in values.items())
        return ", ".join(filter(None, [self.data_set, *settings]))

    @cached_property
    def counts(self) -> Array:
        return np.concatenate([rows.counts for rows in self.rows])

    @cached_property
    def places(self) -> Array:
        """Return the places of arrival that are known, in ascending order."""
        return np.sort(np.concatenate([[], *(each.x for each in self.rows if each.x is not None)]))

    @cached_property
    def last_time(self) -> float:
        return max(float(each.latest.max()) for each in self.rows)

    @cached_property
    def unseen(self) -> tuple[int, ...]:
        """Return the sinks of the open ends, at which nobody sees when a particle arrives."""
        return tuple(sorted({n for each in self.rows if each.end.is_open for n in each.end.sinks}))


@dataclass(frozen=True, eq=False)
class Observations:
    """The observations are the arrivals of a fit.

    ``window`` is the time in which arrivals were kept. ``columns`` are the parameters that the data
    set, and ``digest`` names the data in a directory.
    """

    conditions: list[Condition]
    window: tuple[float, float]
    columns: list[str]
    digest: str
    reading: str
    warnings: list[str]

    @property
    def rows(self) -> list[AlikeRows]:
        return [rows for condition in self.conditions for rows in condition.rows]

    @property
    def counts(self) -> Array:
        return np.concatenate([[], *(condition.counts for condition in self.conditions)])


def joined_observations(each: Mapping[int, Observations], is_numbered: bool) -> Observations:
    """Return the conditions of some data sets together. Their window spans those of all."""
    conditions = [
        replace(condition, data_set=f"data set {number}" * is_numbered)
        for number, own in each.items()
        for condition in own.conditions
    ]
    firsts, lasts = zip(*([own.window for own in each.values()] or [(0, math.inf)]), strict=True)
    columns = list(dict.fromkeys(name for own in each.values() for name in own.columns))
    return Observations(conditions, (min(firsts), max(lasts)), columns, "", "", [])


def observations_of(
    arrivals: Arrivals, case: Case, of_case: Collection[str], of_delay: Collection[str]
) -> Observations:
    """Read and check the arrivals, given the parameters that the case and the delay depend on."""
    parameters = list(dict.fromkeys([*case.parameters, *of_delay]))
    table = _completed(arrivals.table(parameters, [*case.sinks, ANY, NONE]), arrivals)
    ends, kinds = _ends(table, arrivals, case)
    is_open = np.array([end.is_open for end in ends])[kinds]
    names = [name for name in parameters if name in table.numbers]
    _check_numbers(table, names, is_open)
    window = cast(tuple[float, float], arrivals.window)
    is_kept = _within(table, window, is_open) & (table.numbers[COUNT] > 0)
    if not (is_kept & ~is_open).any():
        raise InputError(f"There are no arrivals in {table.name}. A fit needs some.")
    columns = {name: values[is_kept] for name, values in table.numbers.items()}
    columns |= {SINK: kinds[is_kept], WIDTH: columns[WIDTH] * ~is_open[is_kept]}
    acting = [name for name in names if name in of_case]
    delaying = [name for name in names if name in of_delay and name not in of_case]
    conditions = _conditions(columns, ends, acting, delaying, table.name)
    conditions = [replace(condition, window=window) for condition in conditions]
    warnings = [*table.warnings, *_of_unused_columns(table, parameters)]
    warnings += _of_rounded_times(conditions)
    warnings += [
        unused_parameter(table, name) for name in names if name not in (*acting, *delaying)
    ]
    left_out = table.numbers[COUNT][~is_kept].sum()
    reading = _reading(table, conditions, window, left_out)
    digest = _digest(columns, ends, names, case, window)
    return Observations(conditions, window, names, digest, reading, warnings)


def unused_parameter(table: DataTable, name: str) -> str:
    """Return the warning of a parameter that the data set to no effect."""
    setter = f"The column '{table.headers[name]}'" if name in table.headers else "conditions"
    return f"{setter} sets parameters.{name}, which nothing depends on."


def _completed(table: DataTable, arrivals: Arrivals) -> DataTable:
    """Return the table with its default columns, and the deadline where a time is missing."""
    size = len(table.numbers[TIME])
    width = arrivals.width if isinstance(arrivals.width, float) else 0.0
    numbers = {X: np.full(size, np.nan), COUNT: np.ones(size), WIDTH: np.full(size, width)}
    numbers |= table.numbers
    numbers[WIDTH] = np.nan_to_num(numbers[WIDTH])
    is_late = np.isnan(numbers[TIME]) & (arrivals.deadline is not None)
    numbers[TIME] = np.where(is_late, arrivals.deadline or 0.0, numbers[TIME])
    said = table.texts.get(SINK) or [ANY] * size
    meanings = {cell: arrivals.meaning_of(cell).strip() for cell in set(said)}
    ends = [meanings[cell] for cell in said]
    for row in np.flatnonzero(is_late).tolist():
        if SINK not in table.texts or not ends[row]:
            ends[row] = NONE
        elif NONE not in _OR.split(ends[row].casefold()):
            raise InputError(
                f"{table.row(row)}: it has no time, and yet it ended at '{ends[row]}'. Give the "
                f"time, or write '{ends[row]} or none' for a particle that was not seen."
            )
    warnings = list(table.warnings)
    if arrivals.deadline is not None and not is_late.any():
        warnings.append(
            "deadline does not act, since every row has a time. If later arrivals were dropped "
            "and not counted, give it as window."
        )
    return replace(table, numbers=numbers, texts={SINK: ends}, warnings=warnings)


def _check_numbers(table: DataTable, parameters: list[str], is_open: Any) -> None:
    """Refuse a row whose time, count, width or parameter is missing or impossible."""
    times, counts, widths = (table.numbers[name] for name in (TIME, COUNT, WIDTH))
    table.require(
        TIME, ~np.isnan(times), "it, or a deadline for the rows in which nothing was seen"
    )
    table.require(TIME, np.isfinite(times) & (times > 0), "a time above 0")
    table.require(COUNT, np.isfinite(counts) & (counts >= 0), "a number of particles")
    is_within = (widths >= 0) & (is_open | (widths <= 2 * times * (1 + 1e-6)))
    table.require(WIDTH, is_within, "the width of a bin around its time, which starts from 0 on")
    for name in parameters:
        table.require(name, np.isfinite(table.numbers[name]), "a number")


def _within(table: DataTable, window: tuple[float, float], is_open: Any) -> Any:
    """Return which rows lie in the window, after refusing those that contradict it."""
    (first, last), times = window, table.numbers[TIME]
    if last < math.inf and (is_counted := is_open & (table.numbers[COUNT] > 0)).any():
        raise InputError(
            f"{table.row(int(is_counted.argmax()))} counts a particle that was not seen to arrive, "
            "while the end of window says that such were dropped. Remove one of the two."
        )
    half = table.numbers[WIDTH] * ~is_open / 2 * (1 - 1e-6)
    is_inside = (np.maximum(times - half, 0) >= first) & (times + half <= last)
    is_outside = (times + half <= first) | (times - half >= last)
    table.require(TIME, is_inside | is_outside, "bins that do not cross an end of window")
    return is_inside


def _ends(table: DataTable, arrivals: Arrivals, case: Case) -> tuple[list[End], Counts]:
    """Return the distinct ends, and the number of each row's among them."""
    if not case.sinks:
        raise InputError("Nothing absorbs in this case, so it has no arrivals to fit. Add a sink.")
    if reserved := {ANY, NONE} & {sink.lower() for sink in case.sinks}:
        name = min(reserved)
        raise InputError(f"In the data, the sink '{name}' has a meaning of its own. Rename yours.")
    for value in arrivals.sinks:
        _end_named(arrivals.meaning_of(value), case.sinks, f"sinks[{value!r}]")
    said, has_place = table.texts[SINK], ~np.isnan(table.numbers[X])
    named = {}
    for row, text in enumerate(said):
        if text not in named:
            named[text] = _end_named(text, case.sinks, f"{table.row(row)}: {SINK}")
    of_rows = [named[text] for text in said]
    if has_place.any():
        bottom = case.sinks.index("bottom") if "bottom" in case.sinks else -1
        may_be_there = [bottom in end.sinks and not end.is_open for end in of_rows]
        table.require(X, ~has_place | may_be_there, "it only on the bottom wall")
        x, (low, high) = table.numbers[X], case.box.bounds[:, 0]
        is_beyond = np.abs(x - np.clip(x, low, high)) > 1e-6 * (high - low)
        table.require(X, ~is_beyond, f"one from {low:g} to {high:g}")
        of_rows = [
            End((bottom,)) if known else e for e, known in zip(of_rows, has_place, strict=True)
        ]
    numbers = {end: number for number, end in enumerate(sorted(set(of_rows)))}
    return list(numbers), np.array([numbers[end] for end in of_rows])


def _end_named(text: str, sinks: Sequence[str], where: str) -> End:
    """Return the end that a cell of the data names, such as "left or none", or refuse it."""
    exact = {sink: End((number,)) for number, sink in enumerate(sinks)}
    exact |= {ANY: End(tuple(range(len(sinks)))), NONE: End((), is_open=True)}
    known = {name.lower(): end for name, end in exact.items()} | exact
    parts = []
    for name in [text] if text.lower() in known else _OR.split(text):
        if (end := known.get(name, known.get(name.lower()))) is None:
            said = f"= '{name}' is no sink of this case" if name else "is missing"
            raise InputError(
                f"{where} {said}. {checks.suggestion(name, exact)} Write 'any' if it is not known, "
                "and 'none' for a particle that was still diffusing. To say what a value means, "
                f'write Arrivals(data, sinks={{{name!r}: "{sinks[0]}"}}), or --sink.'
            )
        parts.append(end)
    numbers = sorted({number for part in parts for number in part.sinks})
    return End(tuple(numbers), any(part.is_open for part in parts))


def _sorted_runs(columns: Array) -> tuple[Counts, Counts]:
    """Return the order that sorts the rows of some columns, and where in it a new row starts."""
    order = np.lexsort(columns[::-1])
    return order, np.flatnonzero(np.diff(columns[:, order], prepend=np.nan).any(axis=0))


def groups_of(columns: list[Any], size: int) -> list[Counts]:
    """Return the rows that share each combination of values, in ascending order of those."""
    order, starts = _sorted_runs(np.array([np.zeros(size), *columns]))
    return np.split(order, starts[1:])


def _conditions(
    columns: dict[str, Any], ends: list[End], acting: list[str], delaying: list[str], where: str
) -> list[Condition]:
    """Group the rows into conditions, by their values of the ``acting`` parameters."""
    groups, ranging = _in_few_groups(columns, acting, where)
    conditions = []
    for group in groups:
        own = {name: values[group] for name, values in columns.items()}
        alike = groups_of([own[SINK], np.isnan(own[X]), own[WIDTH] > 0], len(group))
        parts = ({name: values[each] for name, values in own.items()} for each in alike)
        rows = [_merged(part, ends, delaying + ranging) for part in parts]
        spans = {name: (float(own[name].min()), float(own[name].max())) for name in acting}
        middles = {name: low + (high - low) / 2 for name, (low, high) in spans.items()}
        ranges = {name: (low, high) for name, (low, high) in spans.items() if low < high}
        conditions.append(Condition(middles, ranges, rows))
    return conditions


def _in_few_groups(
    columns: dict[str, Any], acting: list[str], where: str
) -> tuple[list[Counts], list[str]]:
    """Return the rows of each condition, and the columns that had to be cut into ranges."""
    ranks = {name: np.unique(columns[name], return_inverse=True)[1] for name in acting}
    most_varied = sorted(acting, key=lambda name: -ranks[name].max())
    for count, parts in _RANGES.items():
        cut = {name: parts * ranks[name] // (ranks[name].max() + 1) for name in most_varied[:count]}
        groups = groups_of([*(ranks | cut).values()], len(columns[TIME]))
        if len(groups) * (FIRST_DEGREE + 1) ** count <= MAX_SOLVES:
            return groups, list(cut)
    raise InputError(
        f"The columns {', '.join(acting)} of {where} need over {MAX_SOLVES} solves for each value "
        f"of ln L, even if {' and '.join(cut)} are interpolated. Round the others to fewer values."
    )


def _merged(columns: dict[str, Any], ends: list[End], names: list[str]) -> AlikeRows:
    """Sort the rows and join equal ones, so that order cannot matter and ties cost nothing."""
    has_places = not np.isnan(columns[X][0])
    table = np.nan_to_num([columns[name] for name in (TIME, WIDTH, X, *names)])
    order, starts = _sorted_runs(table)
    times, widths, x, *values = table[:, order[starts]].copy()
    counts, end = np.add.reduceat(columns[COUNT][order], starts), ends[columns[SINK][0]]
    parameters = dict(zip(names, values, strict=True))
    return AlikeRows(end, times, widths, counts, x if has_places else None, parameters)


def _digest(
    columns: dict[str, Any], ends: list[End], names: list[str], case: Case, window: Any
) -> str:
    """Return a short name for the data. Stored searches hold it, so its bytes must not change."""
    codes = {End(tuple(range(len(case.sinks)))): -1, End((), is_open=True): -2}
    codes |= {End((number,)): number for number in range(len(case.sinks))}
    others = [end for end in ends if end not in codes]
    codes |= {end: -3 - number for number, end in enumerate(others)}
    coded = columns | {SINK: np.array([codes[end] for end in ends])[columns[SINK]]}
    digest = hashlib.sha256()
    for rows in groups_of([columns[name] for name in names], len(columns[TIME])):
        digest.update(repr({name: float(columns[name][rows[0]]) for name in names}).encode())
        for name in COLUMNS:
            digest.update(coded[name][rows].tobytes())
    if others or window != (0, math.inf):
        digest.update(repr((others, window)).encode())
    return digest.hexdigest()[:16]


def _reading(
    table: DataTable, conditions: list[Condition], window: tuple[float, float], left_out: float
) -> str:
    """Return a sentence that tells the user how the table was read."""
    all_rows = [rows for condition in conditions for rows in condition.rows]
    arrived = sum(rows.counts.sum() for rows in all_rows if not rows.end.is_open)
    parts = [f"{arrived:,.0f} arrivals in {len(table.numbers[TIME]):,} rows"]
    if waiting := sum(rows.counts.sum() for rows in all_rows if rows.end.is_open):
        is_plain = not any(condition.unseen for condition in conditions)
        parts.append(f"{waiting:,.0f} {'still diffusing' if is_plain else 'not seen to end'}")
    if len(conditions) > 1:
        parts.append(f"{len(conditions)} conditions")
    times = np.concatenate([rows.times for rows in all_rows])
    parts.append(f"times {times.min():.4g} to {times.max():.4g}")
    if window != (0, math.inf):
        parts.append(f"a window from {window[0]:g} to {window[1]:g}, with {left_out:,.0f} left out")
    read = (key if key == name else f"{name} as {key}" for key, name in table.headers.items())
    return f"Read {table.name}: {'; '.join(parts)}; columns {', '.join(read)}."


def _of_unused_columns(table: DataTable, parameters: list[str]) -> Iterator[str]:
    """Yield a warning of the columns that were not used, with what they may mean."""
    if not table.unused:
        return
    names, is_one = ", ".join(f"'{name}'" for name in table.unused), len(table.unused) == 1
    parts = [f"The column {names} was" if is_one else f"The columns {names} were", "not used."]
    unread = [name for name in (*COLUMNS, *parameters) if name not in table.headers]
    for name in table.unused:
        longer = [meant for meant in unread if len(meant) > 2 and name.lower().startswith(meant)]
        if likely := longer or get_close_matches(name.lower(), unread, 1, 0.75):
            parts.append(f"Is '{name}' meant as '{likely[0]}'?")
    if SINK in unread and COUNT in unread and (np.diff(table.numbers[TIME]) > 0).all():
        parts.append(
            "Each row was taken as the arrival of one particle. If the table is a measured curve, "
            "these values mean nothing: give each interval's arrivals as count, with its width."
        )
    yield " ".join([*parts, HOW_TO_MAP])


def _of_rounded_times(conditions: list[Condition]) -> Iterator[str]:
    """Yield a warning if so few times differ that they may be the middles of bins."""
    arrivals = [rows for each in conditions for rows in each.rows if not rows.end.is_open]
    distinct = len(np.unique(np.concatenate([rows.times for rows in arrivals])))
    total = sum(rows.counts.sum() for rows in arrivals)
    if not any(rows.are_bins for rows in arrivals) and distinct < min(100, total / 5):
        yield (
            f"The arrivals have only {distinct} different times, which were taken as exact. If "
            "they are the middles of bins, add a column width."
        )
