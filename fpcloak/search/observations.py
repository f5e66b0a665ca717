"""The data of a fit, checked against its case and sorted into conditions."""

import hashlib
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.arrival_data import COLUMNS, COUNT, SINK, TIME, WIDTH, DataColumns, X
from fpcloak.model.case import Case

# In place of a sink's number: it arrived at some sink, or it was still diffusing.
ANY, NONE = -1, -2
_WORDS = {"any": ANY, "none": NONE}
MAX_CONDITIONS = 500


@dataclass(frozen=True, eq=False)
class Condition:
    """The rows that share these values of some ``parameters``.

    Each stands for ``counts`` particles within ``widths`` around its time. ``x`` may be NaN.
    """

    parameters: dict[str, float]
    times: Array
    sinks: Counts
    x: Array
    counts: Array
    widths: Array

    @property
    def changes(self) -> dict[str, float]:
        return {f"parameters.{name}": value for name, value in self.parameters.items()}

    @property
    def label(self) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.parameters.items())

    @property
    def has_places(self) -> bool:
        return not np.isnan(self.x).all()

    @property
    def ends(self) -> Array:
        return self.times + self.widths / 2

    def quantile(self, share: float, after: float) -> float:
        """Of the times by which its particles had arrived, counted from ``after``."""
        late = (self.ends > after) & (self.sinks != NONE)
        if not late.any():
            return float(self.ends.max())
        weights = self.counts[late]
        return (
            float(np.quantile(self.ends[late], share, weights=weights, method="inverted_cdf"))
            - after
        )


@dataclass(frozen=True, eq=False)
class Observations:
    conditions: list[Condition]
    reading: str
    warnings: list[str]

    @property
    def counts(self) -> Array:
        return np.concatenate([condition.counts for condition in self.conditions])

    @property
    def first_arrival(self) -> float:
        return min(each.ends[each.sinks != NONE].min(initial=np.inf) for each in self.conditions)

    @property
    def digest(self) -> str:
        parts = [value for each in self.conditions for value in vars(each).values()]
        return hashlib.sha256(b"".join(map(_as_bytes, parts))).hexdigest()[:16]


def _as_bytes(part: object) -> bytes:
    return part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()


def observations_of(data: DataColumns, case: Case) -> Observations:
    given, size = data.numbers, len(data.numbers[TIME])
    times, x = given[TIME], given.get(X, np.full(size, np.nan))
    counts, widths = given.get(COUNT, np.ones(size)), np.nan_to_num(given.get(WIDTH, 0 * times))
    data.require(TIME, np.isfinite(times) & (times > 0), "a time above 0")
    data.require(COUNT, np.isfinite(counts) & (counts >= 0), "a number of particles")
    is_within = (widths >= 0) & (widths <= 2 * times * (1 + 1e-6))
    data.require(WIDTH, is_within, "the width of a bin around its time, which starts from 0 on")
    sinks = _sink_numbers(data, case, ~np.isnan(x))
    if not counts[sinks != NONE].sum():
        raise InputError(f"There are no arrivals in {data.name}. A fit needs some.")
    names = [name for name in given if name not in COLUMNS]
    for name in names:
        data.require(name, np.isfinite(given[name]), "a number")
    settings = np.column_stack([np.zeros(size), *(given[name] for name in names)])
    distinct = np.unique(settings[counts > 0], axis=0)
    if len(distinct) > MAX_CONDITIONS:
        raise InputError(
            f"The columns {', '.join(names)} of {data.name} make {len(distinct):,} conditions, and "
            f"each needs its own solves. Round them to at most {MAX_CONDITIONS}."
        )
    columns, conditions = (times, sinks, x, counts, widths * (sinks != NONE)), []
    for setting in distinct:
        rows = (settings == setting).all(axis=1) & (counts > 0)
        parameters = dict(zip(names, setting[1:].tolist(), strict=True))
        conditions.append(Condition(parameters, *(column[rows] for column in columns)))
    reading = _reading(data, counts, sinks, len(conditions))
    return Observations(conditions, reading, _doubts(data, case, counts * (sinks != NONE), widths))


def _sink_numbers(data: DataColumns, case: Case, has_place: np.ndarray) -> Counts:
    if not case.sinks:
        raise InputError("Nothing absorbs in this case, so it has no arrivals to fit. Add a sink.")
    for name in _WORDS.keys() & {sink.lower() for sink in case.sinks}:
        raise InputError(f"In the data, the sink '{name}' has a meaning of its own. Rename yours.")
    numbers = {sink: number for number, sink in enumerate(case.sinks)} | _WORDS
    relaxed = {name.lower(): number for name, number in numbers.items()} | numbers
    sinks = np.full(len(has_place), ANY)
    for row, name in enumerate(data.sinks or []):
        if (number := relaxed.get(name.strip(), relaxed.get(name.strip().lower()))) is None:
            said = f"= '{name}' is no sink of this case" if name.strip() else "is missing"
            raise InputError(
                f"{data.row(row)}: {SINK} {said}. {checks.suggestion(name, numbers)} Write 'any' "
                "if it is not known, and 'none' for a particle that was still diffusing."
            )
        sinks[row] = number
    if has_place.any():
        bottom, (low, high) = numbers.get("bottom", -9), case.box.bounds[:, 0]
        x, slack = data.numbers[X], 1e-6 * (high - low)
        sinks[has_place & (sinks == ANY)] = bottom
        data.require(
            X, ~has_place | (sinks == bottom) & (bottom >= 0), "it only on the bottom wall"
        )
        data.require(
            X, ~(np.abs(x - np.clip(x, low, high)) > slack), f"one from {low:g} to {high:g}"
        )
    return sinks


def _reading(data: DataColumns, counts: Array, sinks: Counts, conditions: int) -> str:
    read = [*data.numbers, *[SINK] * bool(data.sinks)]
    times = data.numbers[TIME]
    parts = [f"{counts[sinks != NONE].sum():,.0f} arrivals in {len(counts):,} rows"]
    parts += (
        [f"{censored:,.0f} still diffusing"] if (censored := counts[sinks == NONE].sum()) else []
    )
    parts += [f"{conditions} conditions"] * (conditions > 1)
    parts += [f"times {times.min():.4g} to {times.max():.4g}", f"columns {', '.join(read)}"]
    parts += [f"not used: {', '.join(data.ignored)}"] * bool(data.ignored)
    return f"Read {data.name}: {'; '.join(parts)}."


def _doubts(data: DataColumns, case: Case, arrivals: Array, widths: Array) -> list[str]:
    doubts, unread = [], {*COLUMNS, *case.parameters} - data.numbers.keys()
    for name in data.ignored:
        for meant in get_close_matches(
            name, sorted(unread - ({SINK} if data.sinks else set())), 1, 0.75
        ):
            doubts.append(f"The column '{name}' of the data was not used. Is it '{meant}'?")
    distinct = len(np.unique(data.numbers[TIME][arrivals > 0]))
    if not widths.any() and distinct < min(100, arrivals.sum() / 5):
        doubts.append(
            f"The arrivals have only {distinct} different times, which were taken as exact. If "
            "they are the middles of bins, add a column width."
        )
    return doubts
