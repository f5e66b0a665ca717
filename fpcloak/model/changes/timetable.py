"""Give the solvers a static case, and the rates out of it, for any state and any time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from itertools import count, pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.formula import parameters_in
from fpcloak.model.changes.drives import drives_in, with_peaks
from fpcloak.model.changes.pulses import Drive, TimeCourse, first_change, spans_of
from fpcloak.model.changes.states_and_stages import RESET
from fpcloak.model.changes.variants import AnyCase, Setting, check_same_outlines
from fpcloak.model.fields.coefficients import at_time, scalar_field, spread_points, with_parameters
from fpcloak.model.fields.scalars import Field, place
from fpcloak.model.maps.interpolation import SmoothField
from fpcloak.model.parameters import formulas_in, key_of, timed_parameters
from fpcloak.model.terms import DECAY, TERMS

_FIXED_NUMBERS = ("output.", "fem.", "particles.", "source.amount", "stage.", "dynamics.period")
_RATE_SAMPLES = 2048
# So many times of a driven stage are among the samples at most, beside those of its extremes.
_EVEN_SAMPLES, _MOST_EXTREMES = 4, 8
# After the last output time, formulas are looked at over so many doublings of it.
_DOUBLINGS = 60
# Bounds that have closed to this part of their first distance are not sampled.
_NEARLY_CLOSED = 1e-3


class Span(NamedTuple):
    """A span of time, in which the medium is constant unless it ``is_driven``, and then is smooth.

    Its ``stage`` is 0 for the case itself. Its ``phase`` is its start within the period. That of
    a last span without end is a time at which its values have reached their limits.
    """

    start: float
    end: float
    stage: int
    is_driven: bool
    phase: float

    def phase_of(self, time: Any) -> Any:
        """Return a time of this span within the period, which at its end is never wrapped to 0."""
        return self.phase + (time - self.start)


class Timetable[Variant]:
    """The timetable of a case says what holds in each state at each time, in the case's units.

    A case without states has one, whose number is 0. Building the timetable checks the case.
    """

    def __init__(self, case: AnyCase) -> None:
        self._case, self.period = case, case.period
        self.state_count = len(case.states) or 1
        self.immobile = tuple(state.immobile for state in case.states) or (False,)
        self.start_state = case.state_names.index(case.source.state) if case.source.state else 0
        starts = {0.0: 0} | {stage.start: n for n, stage in enumerate(case.stages, 1)}
        self._starts = np.array(sorted(starts))
        self._stages = [starts[start] for start in self._starts.tolist()]
        self._variant = lru_cache(maxsize=256)(self._built)
        self._spans_within = lru_cache(maxsize=None)(self._cut)
        self._courses = lru_cache(maxsize=8)(self._followed)
        self._settings: dict[tuple[int, int], Setting] = {}
        self._drives = {stage: list[Drive]() for stage in self._stages}
        self._amount_unit = 1.0
        for stage, state in product(self._stages, range(self.state_count)):
            self._add_setting(state, stage)
        self._check_drives()
        self._sampled = {key: self._checked(*key) for key in self._sample_keys()}
        self._amount_unit = case.start_amount + self._highest_concentration * case.box.volume
        for variant in self.samples:
            checks.settle(variant, _amount_unit=self._amount_unit)

    def at(self, time: float, state: int = 0, stage: int | None = None) -> Variant:
        """Return the variant of a state at a time. Without a ``stage``, that of the time holds.

        Within a span, give its stage and ``span.phase_of(time)``.
        """
        return self._variant(*self._key(time, state, stage))

    def rates(self, time: float, state: int = 0, stage: int | None = None) -> dict[int, Field]:
        """Return the rate [1/time] from a state to each other one that it has a rate to."""
        time, state, stage = self._key(time, state, stage)
        setting, names = self._settings[state, stage], self._case.state_names
        return {
            names.index(to): self._field(
                f"state.{names[state]}.rates.{to}", rate, time, state, stage
            )
            for to, rate in setting.rates.items()
        }

    def reset(self, time: float, state: int = 0, stage: int | None = None) -> Field | None:
        """Return the rate [1/time] at which particles of a state go back to the source, if any."""
        time, state, stage = self._key(time, state, stage)
        rate = self._settings[state, stage].reset
        return None if rate is None else self._field(RESET, rate, time, state, stage)

    def drives(self, stage: int) -> list[Drive]:
        """Return the formulas and functions of t that act in a stage, in any state."""
        return self._drives[stage]

    def spans(self, end: float = math.inf) -> Iterator[Span]:
        """Yield the spans that cover the time from 0 to ``end``, through every period."""
        for span in self._all_spans():
            yield span._replace(end=min(span.end, end))
            if span.end >= end * (1 - 1e-14):
                return

    @property
    def samples(self) -> list[Variant]:
        """The variants of every state and stage, at the times when their formulas differ most."""
        return list(self._sampled.values())

    @property
    def sample_keys(self) -> list[tuple[float, int, int]]:
        """The time, the state and the stage of each of the ``samples``."""
        return list(self._sampled)

    @property
    def mobile_samples(self) -> list[Variant]:
        """The ``samples`` of the states that move, and so can reach a wall or a hole."""
        return [each for (_, state, _), each in self._sampled.items() if not self.immobile[state]]

    @cached_property
    def settles_at(self) -> float | None:
        """The time from which nothing changes any more, or None if there is none."""
        if self.period:
            return None if len(self._stages) > 1 or self._drives[self._stages[0]] else 0.0
        start, drives = float(self._starts[-1]), self._drives[self._stages[-1]]
        if not drives:
            return start
        if self.first_narrower_than(_NEARLY_CLOSED) < math.inf:
            return None  # however little the bounds then move, it is much beside their distance
        ends = self._horizon * 2.0 ** np.arange(_DOUBLINGS + 1)
        courses = [TimeCourse(each, ends, each.at(ends)) for each in drives]
        varies = np.any([course.varies(ends) for course in courses], axis=0)
        if varies[_DOUBLINGS // 3 :].any():
            return None
        windows = pairwise([start, *ends[: np.flatnonzero(np.r_[True, varies])[-1] + 1].tolist()])
        try:
            spans = [span for own in windows for span in self._spans_within(self._stages[-1], *own)]
        except InputError:  # it swings too often to tell, which matters only if it is followed
            return None
        return max((span.end for span in spans if span.is_driven), default=start)

    @cached_property
    def has_moving_bounds(self) -> bool:
        """Whether the ends of a 1D box are formulas of t."""
        return self._case.box.dimension == 1 and bool(self._moving_bounds)

    def bounds_at(self, times: ArrayLike, derivative: bool = False) -> Array:
        """Return the ends of a 1D box at these times, or their velocities, as [time][low, high]."""
        times = np.atleast_1d(np.asarray(times, dtype=float))
        if self.period:
            times = np.where(times > self.period, times % self.period, times)
        ends = np.tile(self._case.box.bounds[:, 0] * (not derivative), (len(times), 1))
        places = np.column_stack([0 * times, times])
        for side, drive in self._moving_bounds.items():
            formula: Any = drive.function
            ends[:, side] = formula.gradient(places)[:, -1] if derivative else formula(places)
        return ends

    @cached_property
    def closing_time(self) -> float:
        """The time at which moving bounds meet, or infinity if they never do."""
        return self.first_narrower_than(0.0)

    def first_narrower_than(self, share: float) -> float:
        """Return when moving bounds first come within this share of their distance at t = 0."""
        if not self.has_moving_bounds:
            return math.inf

        def is_narrower(times: Array) -> Any:
            widths = np.diff(self.bounds_at(times))[:, 0]
            # Bounds that only tend to each other have not met, although their distance underflows.
            return ~(widths >= share * self._case.box.length_scale)

        times = self._times_of_bounds
        if not (first := int(np.argmax(is_narrower(times)))):
            return math.inf
        return first_change(is_narrower, *times[first - 1 : first + 1])

    @cached_property
    def _times_of_bounds(self) -> Array:
        """The times at which moving bounds are looked at, which miss none of their features."""
        end = self.period or self._horizon
        early = [TimeCourse.of(drive, 0.0, end).times for drive in self._moving_bounds.values()]
        later = [] if self.period else end * 2.0 ** np.arange(0, _DOUBLINGS / 2, 1 / 8)
        return np.unique(np.concatenate([*early, later]))

    @cached_property
    def _moving_bounds(self) -> dict[int, Drive]:
        """The drive of each end of the box that moves, by 0 for the low one and 1 for the high."""
        drives = self._drives[self._stages[0]]
        return {int(d.key[-1]) - 1: d for d in drives if d.key.startswith("box.bounds")}

    @cached_property
    def _horizon(self) -> float:
        """The time up to which formulas are checked at once: past all output times and stages."""
        last_start = float(self._starts[-1])
        return self._case.times[-1] if self._case.times[-1] > last_start else 2 * last_start

    def _key(self, time: float, state: int, stage: int | None) -> tuple[float, int, int]:
        if self.period and time > self.period * (1 + 1e-12 * (stage is not None)):
            time %= self.period
        if stage is None:
            time = 0.0 if time == self.period else time
            stage = self._stages[int(np.searchsorted(self._starts, time, "right")) - 1]
        if not self._drives[stage]:
            time = self._case.stages[stage - 1].start if stage else 0.0
        return float(time), state, stage

    def _built(self, time: float, state: int, stage: int) -> AnyCase:
        if (time, state, stage) in self._sampled:
            return self._sampled[time, state, stage]
        with self._naming(time, state, stage):
            return self._settings[state, stage].variant(time, self._is_narrow, self._amount_unit)

    @cached_property
    def _is_narrow(self) -> bool:
        """Whether a field has a narrow feature, which must then be found anew at each time."""
        samples: list[AnyCase] = self.samples if self._case._is_surveyed else []
        return any(not each.voxels and each.general.features for each in samples)

    def _field(self, key: str, given: Any, time: float, state: int, stage: int) -> Field:
        variant = self._variant(time, state, stage)
        return _rate_field(key, given, variant, time)

    def _windows(self) -> Iterator[tuple[int, float, float]]:
        """Yield each stage with its start and its end, up to the period or the horizon."""
        ends = [*self._starts[1:].tolist(), self.period or self._horizon]
        yield from zip(self._stages, self._starts.tolist(), ends, strict=True)

    def _all_spans(self) -> Iterator[Span]:
        last = self._stages[-1]
        first_spans = [span for window in self._windows() for span in self._spans_within(*window)]
        if self.settles_at is None and self.period:
            for shift in (self.period * turn for turn in count()):
                for span in first_spans:
                    yield span._replace(start=shift + span.start, end=shift + span.end)
        settled = math.inf if self.settles_at is None else self.settles_at
        yield from (span for span in first_spans if span.start < settled)
        start = self._horizon
        while start < settled:
            later = self._spans_within(last, start, 2 * start)
            yield from (span for span in later if span.start < settled)
            start *= 2
        yield Span(settled, math.inf, last, False, self._long_after(settled))

    def _long_after(self, settled: float) -> float:
        """Return the time whose values hold for ever, by when a pulse's tail has wholly gone."""
        if self.period or not (drives := self._drives[self._stages[-1]]):
            return settled
        times = max(settled, self._horizon) * 2.0 ** np.arange(_DOUBLINGS // 3)
        counts = sum(drive.count_defined(times) for drive in drives)
        return float(times[np.equal(counts, np.max(counts))][-1])  # a formula may overflow

    def _followed(self, stage: int, start: float, end: float) -> list[TimeCourse]:
        return [TimeCourse.of(drive, start, end) for drive in self._drives[stage]]

    def _cut(self, stage: int, start: float, end: float) -> list[Span]:
        pieces = spans_of(self._courses(stage, start, end), start, end)
        return [Span(low, high, stage, is_driven, low) for low, high, is_driven in pieces]

    def _add_setting(self, state: int, stage: int) -> None:
        case = self._case
        with _prefixed(f"In stage {stage}" if stage else ""):
            setting = self._settings[state, stage] = Setting(case, state, stage)
        with self._naming(0.0, state, stage):
            for to in setting.rates:
                others = [name for name in case.state_names if name != setting.state.name]
                if to not in others:
                    advice = checks.suggestion(str(to), others) if others else "Add a [[state]]."
                    raise InputError(f"rates.{to} names no other state. {advice}")
            if not case.is_driven or case.is_record:
                return
            known = {(drive.key, drive.text) for drive in self._drives[stage]}
            found = drives_in(setting.tables, case.box, case.has_formulas_of_time)
            new = [drive for drive in found if (drive.key, drive.text) not in known]
            start, end = next(times for own, *times in self._windows() if own == stage)
            self._drives[stage] += [with_peaks(each, case.box.bounds, start, end) for each in new]

    def _check_drives(self) -> None:
        case = self._case
        timed = timed_parameters(case.parameters) if case.has_formulas_of_time else set()
        for path, text in formulas_in(case._formulas.written):
            key = key_of(path[0])  # type: ignore[arg-type]
            if key.startswith(_FIXED_NUMBERS) and timed.intersection(parameters_in(text)):
                raise InputError(f"{key} cannot depend on t. Give it a number.")
        if self.period and self.has_moving_bounds:
            first, last = self.bounds_at([0, self.period])
            if np.abs(last - first).max() > 1e-6 * self._case.box.length_scale:
                raise InputError(
                    f"box.bounds jumps at the end of dynamics.period, from {last.tolist()} to "
                    f"{first.tolist()}. Give formulas that return to their start."
                )

    def _sample_keys(self) -> Iterator[tuple[float, int, int]]:
        closed = self.first_narrower_than(_NEARLY_CLOSED)
        for stage, start, end in self._windows():
            times = [start]
            if self._drives[stage]:
                times += self._telling_times(stage, start, end)
            times = [time for time in times if time < closed or time == start < self.closing_time]
            yield from product(dict.fromkeys(times), range(self.state_count), [stage])

    def _telling_times(self, stage: int, start: float, end: float) -> list[float]:
        """Return the times at which the drives of a stage are extreme, and some even ones."""
        if not self._case._is_surveyed:  # then only the sinks and the reservoirs are wanted
            numbers = [d for d in self._drives[stage] if d.key.startswith(("box.", "region."))]
            numbers = [d for d in numbers if not d.key.startswith("box.bounds")]
            return [TimeCourse.of(drive, start, end).extremes[1] for drive in numbers]
        courses = sorted(self._courses(stage, start, end), key=lambda each: len(each.drive.points))
        of_numbers = sum(len(course.drive.points) == 1 for course in courses)
        extremes = list(dict.fromkeys(time for course in courses for time in course.extremes))
        even = start + (end - start) * (np.arange(_EVEN_SAMPLES) + 0.618) / _EVEN_SAMPLES
        return [*extremes[: 3 * of_numbers + _MOST_EXTREMES], *even.tolist()]

    def _checked(self, time: float, state: int, stage: int) -> AnyCase:
        """Return the variant, once its outlines and its rates have passed their checks."""
        case, setting = self._case, self._settings[state, stage]
        with self._naming(time, state, stage):
            variant = setting.variant(time, case._is_surveyed, self._amount_unit)
            may_move = self.has_moving_bounds and "box.bounds" not in setting.changes
            check_same_outlines(case, variant, may_move)
            if case._is_surveyed and not case.is_record:
                rates = {f"rates.{to}": rate for to, rate in setting.rates.items()}
                for key, rate in (rates | {RESET: setting.reset}).items():
                    if rate is not None:
                        _check_rate(key, _rate_field(key, rate, variant, time), variant)
        return variant

    @property
    def source_fault(self) -> str | None:
        """Why the source does not fit a variant in which particles start or to which they reset."""
        for (time, state, stage), variant in self._sampled.items():
            resets = any(self._settings[n, stage].reset for n in range(self.state_count))
            if resets and self._case.source.kind == "none":
                return f'{RESET} needs a source to return to, and source.kind is "none". Give one.'
            fault = variant._replaced_source
            if fault and state == self.start_state and (resets or time == 0):
                return _with_place(self._settings[state, stage].where(time), fault)
        return None

    @property
    def _highest_concentration(self) -> float:
        mobile: list[AnyCase] = self.mobile_samples
        levels = (r.concentration for each in mobile for r in each.reservoirs.values())
        return max(levels, default=0.0)

    def _naming(self, time: float, state: int, stage: int) -> Any:
        return _prefixed(self._settings[state, stage].where(time))


@contextmanager
def _prefixed(where: str) -> Iterator[None]:
    """Say of any refusal in this context which state, stage or time it is about."""
    try:
        yield
    except InputError as error:
        if not where:
            raise
        raise InputError(_with_place(where, str(error))) from error


def _with_place(where: str, message: str) -> str:
    return f"{where[0].upper()}{where[1:]}: {message}" if where else message


def _rate_field(key: str, given: Any, variant: AnyCase, time: float) -> Field:
    box = variant.box
    given = at_time(with_parameters(key, given, variant.parameter_values), time, box.dimension)
    return scalar_field(key, given, box, box.bounds)


def _check_rate(key: str, rate: Field, variant: AnyCase) -> None:
    box, term = variant.box, TERMS[DECAY]
    points = np.vstack([box.bounds, spread_points(box.bounds, _RATE_SAMPLES)])
    values = rate(points)
    if rate.constant is None and not variant.voxels:  # it need not be defined in a hole
        in_medium = np.isin(
            variant.general.zone_at(box.to_scaled(points)), [*variant.general.materials]
        )
        points, values = points[in_medium], values[in_medium]
    if isinstance(rate, SmoothField):  # between zeros it may dip a little
        rate.grid.require(key, rate.grid.values >= 0, "It must not be negative.")
        values = np.maximum(values, 0)
    is_good = (values >= 0) & (values <= term.limits[1] / term.scale(box))
    if not is_good.all():
        first = is_good.argmin()
        raise InputError(
            f"{key} is {values[first]:.4g} at {place(points[first])}. {term.range_in(box)}"
        )
