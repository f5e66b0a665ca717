"""Predict what an experiment records of a case's arrivals: with a delay, outliers and a window."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.inputs.formula import AXES, check_syntax, parameters_in, value_for_each_row
from fpcloak.model.answers.arrival_density import IMPOSSIBLE, ArrivalDensity
from fpcloak.model.case import Case
from fpcloak.search.interpolation import Interpolation
from fpcloak.search.measurement import Run
from fpcloak.search.observations import AlikeRows, Condition

DELAY, OUTLIERS = "delay", "outliers"
# A place within a bin of time is averaged over so many parts of that bin.
_PARTS_FOR_A_PLACE = 12


class Delay:
    """A delay is the time that is added to the model's: a number, or a formula of parameters."""

    def __init__(self, given: Any, case: Case) -> None:
        self._known = dict(case.parameters)
        self.given = given if isinstance(given, str) else checks.number(DELAY, given)
        if isinstance(given, str):
            check_syntax(DELAY, given)
        self.parameters = list(dict.fromkeys(self._depends_on(self.given)))
        try:
            self._value(self.given, dict.fromkeys(self.parameters, 1.0))
        except InputError as error:
            raise InputError(f"A delay cannot depend on {', '.join(AXES)}. {error}") from error

    def _depends_on(self, value: float | str) -> list[str]:
        names = parameters_in(value) if isinstance(value, str) else []
        return names + [n for name in names for n in self._depends_on(self._known.get(name, 0))]

    def of(self, rows: AlikeRows | Run, changes: Mapping[str, Any]) -> Any:
        """Return the delay of these rows, with the free keys and a condition as ``changes``."""
        if not isinstance(self.given, str):
            return changes.get(DELAY, self.given)
        changed = {key.removeprefix("parameters."): value for key, value in changes.items()}
        return self._value(self.given, self._known | changed | rows.parameters)

    def _value(self, value: Any, known: Mapping[str, Any]) -> Any:
        if not isinstance(value, str):
            return value
        numbers = {name: self._value(known[name], known) for name in parameters_in(value)}
        return value_for_each_row(DELAY, value, numbers)


@dataclass(frozen=True, eq=False)
class Prediction:
    """A prediction gives the chance of each record, for rows whose arrivals come after a ``delay``.

    A share of ``outliers`` is even over the sinks, and over the times up to ``end``. Of the
    arrivals that are seen, only those within the ``window`` are kept; the sinks ``unseen`` are
    those at which nobody sees one.
    """

    density: ArrivalDensity
    delay: Any
    outliers: float
    end: float
    window: tuple[float, float]
    unseen: tuple[int, ...]

    @property
    def sinks(self) -> range:
        return range(len(self.density.rates))

    def log_rate(self, times: Array, sinks: Sequence[int], x: Array | None = None) -> Array:
        """Return the logarithm of the rate of arrival at these sinks, and at ``x`` if given."""
        logs = self.density.log_rate(times - self.delay, sinks)
        even = (times <= self.end) * len(sinks) / len(self.sinks) / self.end
        return self._mixed(*self._at_places(logs, even, times, x))

    def log_chance(
        self, starts: Any, ends: Any, sinks: Sequence[int], x: Array | None = None
    ) -> Array:
        """Return the logarithm of the chance of reaching these sinks in each interval."""
        logs = self.density.log_chance(starts - self.delay, ends - self.delay, sinks)
        spans = np.minimum(ends, self.end) - np.minimum(starts, self.end)
        even = spans * len(sinks) / len(self.sinks) / self.end
        return self._mixed(*self._at_places(logs, even, (starts + ends) / 2, x))

    def log_unseen(self, times: Array, sinks: Sequence[int] = ()) -> Array:
        """Return the logarithm of the chance of diffusing still, or having reached these sinks."""
        logs = self.density.log_survival(times - self.delay)
        logs = self._mixed(logs, np.maximum(1 - times / self.end, 0))
        return np.logaddexp(logs, self.log_chance(0.0, times, sinks)) if sinks else logs

    def log_kept(self) -> Any:
        """Return the logarithm of the chance that a particle is in the data at all."""
        first, last = (np.full(np.shape(self.delay) or 1, time) for time in self.window)
        if self.window[1] < math.inf:
            return self.log_chance(first, last, self.sinks)
        return self.log_unseen(first, self.unseen) if self.window[0] else 0.0

    def _at_places(
        self, logs: Array, even: Any, times: Array, x: Array | None
    ) -> tuple[Array, Any]:
        if x is None:
            return logs, even
        assert self.density.places
        return logs + self.density.places(times - self.delay, x), even / self.density.places.length

    def _mixed(self, logs: Array, of_outliers: Any) -> Array:
        if not self.outliers:
            return logs
        with np.errstate(divide="ignore"):
            return np.logaddexp(
                logs + math.log1p(-self.outliers), np.log(self.outliers * of_outliers)
            )

    def parts_of(self, starts: Array, ends: Array, count: int) -> Array:
        """Return edges [edge][row] that cut each interval, most finely just after the delay."""
        onsets = np.clip(self.delay, starts, ends)
        shares = np.linspace(0, 1, count + 1)[:, None] ** 2
        return np.vstack([starts, onsets + (ends - onsets) * shares])

    def log_terms(self, rows: AlikeRows) -> Array:
        """Return ln L of one particle of each row."""
        sinks = rows.end.sinks
        if rows.end.is_open:
            terms = self.log_unseen(rows.times, sinks)
        elif not rows.are_bins:
            terms = self.log_rate(rows.times, sinks, rows.x)
        elif rows.x is None:
            terms = self.log_chance(rows.earliest, rows.latest, sinks)
        else:
            edges = self.parts_of(rows.earliest, rows.latest, _PARTS_FOR_A_PLACE)
            terms = logsumexp(self.log_chance(edges[:-1], edges[1:], sinks, rows.x), axis=0)
        # Two chances that are both all but 0 must not make a likely row.
        kept = np.maximum(self.log_kept(), IMPOSSIBLE / 2)
        return np.maximum(terms - kept, IMPOSSIBLE)


@dataclass(frozen=True, eq=False)
class ConditionPrediction:
    """This predicts a condition from the solves at its nodes, with ``delays`` for its rows."""

    interpolation: Interpolation
    at_nodes: list[Prediction]
    delays: list[Any]

    @property
    def condition(self) -> Condition:
        return self.interpolation.condition

    @property
    def in_the_middle(self) -> Prediction:
        return self.at_nodes[len(self.at_nodes) // 2]

    def log_terms(self) -> list[Array]:
        """Return ln L of one particle of each row, for each group of rows."""
        found = []
        for rows, delay in zip(self.condition.rows, self.delays, strict=True):
            terms = np.array([replace(each, delay=delay).log_terms(rows) for each in self.at_nodes])
            interpolated = (self.interpolation.weights(rows) * terms).sum(axis=0)
            # Beside a node at which a row is impossible, a polynomial would overshoot without end.
            found.append(np.minimum(interpolated, terms.max(axis=0) + 1))
        return found

    def weighted(
        self, groups: list[AlikeRows], delay: float
    ) -> Iterator[tuple[list[AlikeRows], Prediction]]:
        """Yield the rows with a node's part of their counts, and that node's prediction."""
        counts = [self.interpolation.weights(rows) * rows.counts for rows in groups]
        for prediction, *own in zip(self.at_nodes, *counts, strict=True):
            parts = [replace(rows, counts=part) for rows, part in zip(groups, own, strict=True)]
            yield parts, replace(prediction, delay=delay)
