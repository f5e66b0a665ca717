"""Hold what a fit asks: its data, its free keys, and the coordinates in which it searches."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.case import Case
from fpcloak.search.data_sets import DataSets
from fpcloak.search.jitter import frees_an_outline, jittered
from fpcloak.search.jumps import JumpSet, TrackedJumps, with_a_uniform_source
from fpcloak.search.linear_keys import DEFAULTS, is_linear, linear_keys
from fpcloak.search.measurement import OF_OFFSET, Run
from fpcloak.search.noise_keys import first_noise, is_noise, with_noise_keys
from fpcloak.search.observations import AlikeRows, Condition, Observations
from fpcloak.search.prediction import DELAY, OUTLIERS, Delay
from fpcloak.search.unknowns import Unknowns

# The first guess of a free share. From 0, ln L would rise as slowly as a logarithm.
_SOME_OUTLIERS = 0.05


class FitModel:
    """A fit's model is a case with free keys, and how its data were recorded.

    ``data`` are the arrivals, which may have no rows. Each of the ``measurements`` has its
    ``linear_keys``, which are solved for or ``given``. A *point* holds the value of each other free
    key, or its logarithm, or the square of a noise. So nothing but ``lower`` and ``upper`` depends
    on the limits' width. ``counts`` has the particles in each row of the arrivals, and then of the
    ``jump_sets``, whose rows are the ``jump_rows``.
    """

    # The cells on which jumps are solved are no larger, so that they can resolve any free map.
    largest_cell = math.inf

    def __init__(
        self,
        case: Case,
        sets: DataSets,
        free: Mapping[str, Any],
        delay: Delay,
        outliers: float = 0.0,
        given: Mapping[str, Any] = DEFAULTS,
    ) -> None:
        self.case, self.data, self.delay, self._outliers = case, sets.arrivals, delay, outliers
        self.measurements, self._order = list(sets.measurements.values()), list(free)
        self.linear_keys = linear_keys(free, given, list(sets.measurements), len(sets.each))
        free = {key: limits for key, limits in free.items() if not is_linear(key)}
        free, self.jump_sets = with_noise_keys(free, sets.tracks)
        ends = np.cumsum([len(self.data.counts), *map(len, self.jump_sets)]).tolist()
        self.jump_rows = list(map(slice, ends, ends[1:]))
        self.counts = np.r_[self.data.counts, np.ones(ends[-1] - ends[0])]
        self.has_only_jumps = not (self.data.conditions or self.measurements)
        if self.has_only_jumps and (delay.given or DELAY in free):
            raise InputError("delay cannot act on jumps, which have no common start. Remove it.")
        self._check_delay_names(sets)
        guesses = {
            DELAY: 0.0 if isinstance(delay.given, str) else delay.given,
            OUTLIERS: outliers or _SOME_OUTLIERS,
        }
        for jumps in self.jump_sets:
            if key := jumps.noise_key:
                guesses[key] = max(first_noise(jumps, case.box), guesses.get(key, 0.0))
        self.unknowns = Unknowns(case, free, guesses)
        self._check_keys()
        self._check_measurements()
        arrived = (r.latest.min() for r in self.data.rows if not r.end.is_open)
        self.first_arrival = min(arrived, default=math.inf)
        self.delay_ends_at_first_arrival, latest_delay = False, math.inf
        if DELAY in free and self.data.conditions:
            low, high = checks.vector(DELAY, free[DELAY])
            guesses[DELAY], spread = self._first_delay(low)
            # Without outliers, the first arrival has to stay possible.
            if not self.has_outliers and low < self.first_arrival <= high:
                self.delay_ends_at_first_arrival, high = True, float(self.first_arrival)
                latest_delay = max(high - max(1e-9 * spread, 1e-12 * high), (low + high) / 2)
            self.unknowns = Unknowns(case, {**free, DELAY: (low, high)}, guesses)
        each = self.unknowns.each
        self.keys, self._is_log = (
            self.unknowns.keys,
            np.array([u.is_logarithmic for u in each], bool),
        )
        # ln L has a slope in the variance of the noise even where that is 0.
        self._is_square = np.array([is_noise(key) for key in self.keys], bool) & ~self._is_log
        self._lows = np.array([unknown.low for unknown in each])
        self._highs = np.array(
            [min(u.high, latest_delay) if u.key == DELAY else u.high for u in each]
        )
        self.lower, self.upper = self._point(self._lows), self._point(self._highs)
        self.guess = self._point(np.clip([u.guess for u in each], self._lows, self._highs))
        self.outliers_end = self._outliers_end()
        self._check_delay()
        if self.jump_sets and frees_an_outline(self.unknowns):
            least = {unknown.key: unknown.low for unknown in each}
            self.jump_sets = [
                jittered(jumps, least.get(jumps.noise_key or "", jumps.noise), number)
                for number, jumps in enumerate(self.jump_sets)
            ]

    @property
    def has_outliers(self) -> bool:
        return self._outliers > 0 or OUTLIERS in self.unknowns.keys

    @property
    def free_paths(self) -> list[str]:
        """The path of each free key in the case."""
        return [unknown.path for unknown in self.unknowns.each]

    @property
    def question(self) -> dict[str, Any]:
        """What a directory must know beyond the keys, to tell whether it holds this search."""
        return {}

    @property
    def fitted_count(self) -> int:
        """Return how many parameters a test of fit has to allow for."""
        return len(self.keys)

    def starts(self, count: int) -> list[Array]:
        """Return so many first guesses in the unit cube."""
        return self.unknowns.starts(count)

    def outliers_at(self, point: Array) -> float:
        return self.values(point).get(OUTLIERS, self._outliers)

    def noise_at(self, point: Array, jumps: JumpSet) -> float:
        """Return the noise of some jumps' positions, with any jitter that was added."""
        own = self.values(point)[jumps.noise_key] if jumps.noise_key else jumps.noise
        return math.hypot(own, jumps.jitter)

    def are_linked(self, jumps: JumpSet) -> bool:
        """Return whether successive jumps share an error or a state, so that ln L is composite."""
        return jumps.has_noise or jumps.have_states or self.has_outliers

    def values(self, point: Array) -> dict[str, float]:
        """Return the value of each free key. On a limit it is exactly that."""
        point, lower, upper = (each[: len(self.keys)] for each in (point, self.lower, self.upper))
        values = np.exp(point, where=self._is_log, out=point.copy())
        values[self._is_square] = np.sqrt(np.maximum(point[self._is_square], 0))
        values = np.where(point <= lower, self._lows, values)
        values = np.where(point >= upper, self._highs, values)
        return dict(zip(self.keys, values.tolist(), strict=True))

    def slopes(self, point: Array) -> Array:
        """Return the derivative of each value in its coordinate."""
        values = np.array(list(self.values(point).values()))
        slopes = np.where(self._is_log, values, 1.0)
        return np.divide(0.5, values, out=slopes, where=self._is_square & (values > 0))

    def sizes(self, point: Array) -> Array:
        """Return the change of each coordinate that is of the size of its value."""
        return np.where(self._is_log, 1.0, np.abs(point))

    def _point(self, values: Any) -> Array:
        values = np.array(values, float)
        values[self._is_square] **= 2
        return np.log(values, where=self._is_log, out=values)

    def from_cube(self, place: Array) -> Array:
        """Return the point at a ``place`` in the unit cube, where starts are drawn and stored."""
        if np.array_equal(place, self.unknowns.guess):
            return self.guess
        return np.clip(self.lower + place * (self.upper - self.lower), self.lower, self.upper)

    def in_cube(self, point: Array) -> Array:
        """Return a point's place in the unit cube of the limits."""
        return (point - self.lower) / (self.upper - self.lower)

    def changes(self, point: Array) -> dict[str, Any]:
        return self.unknowns.changes_to(self.values(point))

    def delays(self, point: Array, condition: Condition) -> list[Any]:
        """Return the delay of each of a condition's groups of rows."""
        changes = self.values(point) | condition.changes
        return [self.delay_of(rows, changes) for rows in condition.rows]

    def delay_of(self, rows: AlikeRows | Run, changes: Mapping[str, float]) -> Any:
        """Return the delay of some rows, with the free keys and a condition as ``changes``."""
        if not np.isfinite(delay := self.delay.of(rows, changes)).all():
            raise InputError(f'delay = "{self.delay.given}" is not finite at {changes}. Mend it.')
        return delay

    def in_order(self, keys: list[str]) -> list[str]:
        """Return keys in the order in which the user freed them."""
        order = self._order
        return sorted(keys, key=lambda key: order.index(key if key in order else key.split(".")[0]))

    def passage_times(self, point: Array, condition: Condition) -> tuple[Array, Array]:
        """Return the times after the delay by which a condition's rows had arrived, with counts."""
        pairs = zip(condition.rows, self.delays(point, condition), strict=True)
        arrived = [(r.latest - delay, r.counts) for r, delay in pairs if not r.end.is_open]
        times, counts = np.hstack([np.empty((2, 0)), *arrived])
        return times, counts

    def quantiles(self, point: Array, condition: Condition, shares: Any) -> Array:
        """Return the times after the delay by which these shares of its arrivals had come."""
        times, counts = self.passage_times(point, condition)
        if not (times > 0).any():
            return np.full(np.shape(shares), condition.last_time)
        late = times > 0
        return np.quantile(times[late], shares, weights=counts[late], method="inverted_cdf")

    def _check_delay_names(self, sets: DataSets) -> None:
        for each in sets.each.values():
            if isinstance(each, TrackedJumps):
                continue
            columns = each.columns if isinstance(each, Observations) else each.runs[0].parameters
            for name in self.delay.parameters:
                if name not in (*self.case.parameters, *columns):
                    raise InputError(
                        f"In delay, '{name}' is neither a parameter nor a column. Add it to "
                        "[parameters], or to the data."
                    )

    def _check_measurements(self) -> None:
        """Refuse keys that cannot act on a measurement, and one too short to show its noise."""
        if self.has_outliers and not (self.data.conditions or self.jump_sets):
            raise InputError(
                "outliers is a share of arrivals or jumps. Remove those of a curve from its file."
            )
        for each, linear in zip(self.measurements, self.linear_keys, strict=True):
            acting = [k.layer for k in linear if k.is_free or k.low != DEFAULTS[k.layer]]
            acting += [DELAY] * bool(DELAY in self.unknowns.keys or self.delay.given)
            if idle := [key for key in acting if key in each.idle_keys]:
                raise InputError(f"{idle[0]} cannot act on {each.name}: {each.idle_keys[idle[0]]}")
            each.needs_offset = OF_OFFSET in acting
            count = sum(int(np.isfinite(run.values).sum()) for run in each.runs)
            keys = len(self.unknowns.keys) + sum(key.is_free for key in linear)
            if count <= keys and not each.has_sigma:
                raise InputError(
                    f"With {keys} free keys, the {count} values of {each.name} cannot show their "
                    "noise. Give its sigma, or more values."
                )

    def _check_keys(self) -> None:
        """Refuse the free keys that a fit cannot vary, such as the data's columns."""
        of_runs = (name for each in self.measurements for name in each.runs[0].parameters)
        set_by_data = [f"parameters.{name}" for name in (*self.data.columns, *of_runs)]
        set_by_data += [key for jumps in self.jump_sets for key in jumps.changes]
        for unknown in self.unknowns.each:
            if unknown.path in set_by_data:
                raise InputError(f"{unknown.key} is set by a column of the data. Do not free it.")
            if unknown.key == OUTLIERS and not 0 <= unknown.low < unknown.high < 1:
                raise InputError("The limits of outliers must be from 0, and below 1.")
            if unknown.key == DELAY and isinstance(self.delay.given, str):
                raise InputError(
                    "delay is a formula, so it cannot be free. Free its parameters, as in "
                    '"parameters.t0".'
                )

    def _first_delay(self, lowest: float) -> tuple[float, float]:
        """Return a first guess of a free delay, and the time over which the arrivals spread."""
        rows = [each for each in self.data.rows if not each.end.is_open]
        times, counts = np.hstack([(each.latest, each.counts) for each in rows])
        shares = [0.1 + self._outliers / 2, 0.5] if self.has_outliers else [0, 0.5]
        onset, median = np.quantile(times, shares, weights=counts, method="inverted_cdf")
        spread, given = median - onset or onset, float(self.delay.given)
        if given and lowest <= given < onset:
            return given, spread
        return max(onset - spread / 2, 0 if self.has_outliers else onset / 2), spread

    def _check_delay(self) -> None:
        """Refuse a first guess whose delay outlasts an arrival, unless there are outliers."""
        if self.has_outliers:
            return
        for condition in self.data.conditions:
            if (least := self.passage_times(self.guess, condition)[0].min(initial=1)) <= 0:
                where = f" with {condition.label}" if condition.label else ""
                raise InputError(
                    f"The first arrival{where} is within the delay, by {abs(least):g}. Lower the "
                    "delay or its first guess, or allow for outliers."
                )

    def _outliers_end(self) -> float:
        """Return the last output time if that was stated, and otherwise the end of the data."""
        if self.case.is_stated("output.times"):
            return self.case.times[-1]
        if self.data.window[1] < math.inf:
            return self.data.window[1]
        return max((condition.last_time for condition in self.data.conditions), default=math.inf)

    @property
    def assumptions(self) -> list[str]:
        """Return sentences on how the data are taken to have been recorded."""
        said = [f"The delay is {self.delay.given}."] if isinstance(self.delay.given, str) else []
        if self.has_outliers and self.jump_sets:
            said.append(
                "An outlier among jumps ends anywhere within the longest jump of its start."
            )
        if self.has_outliers and self.data.conditions:
            is_stated = self.case.is_stated("output.times")
            last = "window ends" if self.data.window[1] < math.inf else "data end"
            end = "the last of output.times" if is_stated else f"where the {last}"
            said.append(f"Outliers are even from t = 0 to {self.outliers_end:g}, {end}.")
        return said

    def fitted_case(self, point: Array) -> Case:
        """Return the case at a point. Times that were not stated follow its own box."""
        case = self.case_at(point)
        if case.is_stated("output.times"):
            return case
        stretch = case.box.time_scale / self.case.box.time_scale
        return case.updated({"output.times": [time * stretch for time in case.times]})

    def case_at(self, point: Array, more: Mapping[str, Any] | None = None) -> Case:
        """Return the case with the free keys' values at a point, and with ``more`` changes."""
        changes = self.changes(point) | dict(more or {})
        try:
            return self.case.updated(changes)
        except InputError:
            if not self.has_only_jumps:
                raise
            # A wall or a hole may have moved over the source, which plays no part.
            return with_a_uniform_source(self.case).updated(changes)
