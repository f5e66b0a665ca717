"""Write the systems of a driven span as a sum of a few of them, with weights that vary in time.

Each system is known by its *sketch*: its products with a few fixed vectors. Sketches are taken at
Chebyshev's points, until their series has converged. Gram and Schmidt's method with pivots then
picks the few that span all. What is found holds for the medium, and so serves every finer mesh.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev

from fpcloak.arrays import Array
from fpcloak.fem.algebra.distributed import summed_over
from fpcloak.fem.algebra.in_time.schedule import Schedule, SpanOfTime
from fpcloak.fem.algebra.system import LinearSystem

# The points of each degree are among those of the next.
_DEGREES = (4, 8, 16, 32)
# So many systems are held at once, at most.
_MOST_TERMS = 14
# Rounding in a product with K is far below this part of its diagonal, and an error this small in
# a sketch is rounding too.
_OF_THE_DIAGONAL, _FINEST = 1e-4, 1e-11
# A window that is this part of its span is not halved again.
_SHORTEST = 1e-7


@dataclass(frozen=True, eq=False)
class Window:
    """In a window of a span, the system is the sum of those at some ``times``, times weights.

    The first of those times is near its middle. The weights are smooth between its ``breaks``.
    """

    span: SpanOfTime
    start: float
    end: float
    times: Array
    series: Array  # Chebyshev's coefficients of the weights, [panel][order][term]
    error: float = 0.0  # relative, in the coefficients of the equation
    breaks: tuple[float, ...] = ()  # between panels, as times since the start
    spans: tuple[SpanOfTime, ...] = ()  # of the panels, if there are several

    @classmethod
    def of_constant(cls, span: SpanOfTime) -> "Window":
        return cls(span, span.start, span.end, np.array([span.start]), np.ones((1, 1, 1)))

    @property
    def length(self) -> float:
        return self.end - self.start

    @cached_property
    def edges(self) -> Array:
        """The ends of the panels, as times since the start."""
        return np.array([0.0, *self.breaks, self.length])

    def span_at(self, time: float) -> SpanOfTime:
        """Return the span that holds a time of the window."""
        return next(
            (span for span in self.spans if time <= span.end), (self.spans or [self.span])[-1]
        )

    def weights(self, elapsed: Array) -> Array:
        """Return the weights […][term] at these times since the window's start."""
        panel = np.searchsorted(self.edges[1:-1], elapsed)
        low, high = self.edges[panel], self.edges[panel + 1]
        angles = np.arccos(np.clip(2 * (elapsed - low) / (high - low) - 1, -1, 1))
        waves = np.cos(angles[..., None] * np.arange(self.series.shape[1]))
        return (waves[..., None, :] @ self.series[panel])[..., 0, :]


class TimeSurvey:
    """A survey cuts the driven spans of a schedule into windows, and remembers them.

    Every method is collective.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._windows: dict[float, Window] = {}
        self._joined: dict[tuple[float, float], Window] = {}
        self._kept: dict[tuple[float, float], _Sketch] = {}  # of a period, by window and time
        self._vectors: dict[int, Array] = {}  # by stage
        self._longest = np.inf  # twice the last window, if that had to be shortened

    def window(self, span: SpanOfTime, start: float, allowed: float) -> Window:
        """Return a span's window that begins at ``start``, with a relative error ``allowed``."""
        if not span.is_driven:
            return Window.of_constant(span)
        if start not in self._windows:
            left, sketches = span.end - start, dict[float, _Sketch]()
            parts = int(np.ceil(left / self._longest))
            while True:
                end = span.end if parts <= 1 else start + left / parts
                is_last_try = end - start < _SHORTEST * (span.end - span.start)
                found = self._tried(span, start, end, max(allowed, _FINEST), sketches, is_last_try)
                if found:
                    break
                parts = 2 * max(parts, 1)
            has_room = found.series.shape[1] < _DEGREES[-1] and len(found.times) < _MOST_TERMS - 3
            self._windows[start], self._longest = found, self._next(found, parts, has_room)
        return self._windows[start]

    def jumps(self, window: Window) -> bool:
        """Return whether the system at a window's end differs from that at its start."""
        first, last = window.weights(window.edges[[0, -1]])
        return bool(np.abs(first - last).max() > 1e-6)

    def _next(self, found: Window, parts: int, has_room: bool) -> float:
        """Return the longest window to try next. One that was not cut short sets no limit."""
        return found.length * (2.01 if has_room else 1.01) if parts > 1 else np.inf

    def joined(self, windows: list[Window], allowed: float) -> Window:
        """Return one window for those of a driven stage within a period."""
        first, key = windows[0], (windows[0].start, windows[-1].end)
        if len(windows) > 1 and key not in self._joined:
            times = np.concatenate([each.times for each in windows])
            rows = _scaled(
                [self._kept.pop((w.start, t)) for w in windows for t in w.times], self._slow_rate
            )
            chosen, weights, missed = self._spanning(rows, max(allowed, _FINEST) / 2, len(rows))
            series = np.zeros((len(windows), _DEGREES[-1] + 1, len(chosen)))
            ends = np.cumsum([len(each.times) for each in windows])
            for panel, each, own in zip(series, windows, np.split(weights, ends), strict=False):
                panel[: each.series.shape[1]] = each.series[0] @ own
            error = missed + max(each.error for each in windows)
            spans = tuple(each.span for each in windows)
            breaks = tuple(each.start - first.start for each in windows[1:])
            self._joined[key] = Window(
                first.span, *key, times[chosen], series, error, breaks, spans
            )
        return self._joined.get(key, first)

    def _tried(
        self,
        span: SpanOfTime,
        start: float,
        end: float,
        allowed: float,
        sketches: dict[float, "_Sketch"],
        is_last_try: bool,
    ) -> Window | None:
        """Return the window from ``start`` to ``end``, or None if it is too long."""
        # Over many periods a small error adds up, as it does in one long window.
        rate = 0.0 if self._schedule.period else 1 / (end - start)
        for degree in _DEGREES:
            places, to_series = _chebyshev(degree)
            times = start + (end - start) * (places + 1) / 2
            times[-1] = end
            for time in times.tolist():
                if time not in sketches:
                    with self._schedule.system_at(time, span) as system:
                        sketches[time] = self._sketch(system, span.stage)
            rows = _scaled([sketches[time] for time in times.tolist()], max(rate, self._slow_rate))
            error = self._largest(to_series[-2:] @ rows)
            if error < allowed / 2:
                break
        if error >= allowed / 2 and not is_last_try:
            return None
        chosen, weights, missed = self._spanning(
            rows, allowed / 2, len(rows) if self._schedule.period else _MOST_TERMS
        )
        if missed > allowed / 2 and not is_last_try:
            return None
        if self._schedule.period:
            self._kept |= {(start, time): sketches[time] for time in times[chosen].tolist()}
        return Window(span, start, end, times[chosen], (to_series @ weights)[None], error + missed)

    def _spanning(self, rows: Array, allowed: float, most: int) -> tuple[list[int], Array, float]:
        """Return the few rows that span all, each row's weights of them, and the error left."""
        chosen, parts, left = [len(rows) // 2], [], rows.copy()
        while True:
            products = summed_over(self._comm, left @ left[chosen[-1]])
            parts.append(products / products[chosen[-1]])
            left -= np.outer(parts[-1], left[chosen[-1]])
            if (missed := self._largest(left)) <= allowed or len(chosen) == most:
                break
            chosen.append(int(summed_over(self._comm, (left**2).sum(axis=1)).argmax()))
        in_orthogonal = np.array(parts)
        return chosen, np.linalg.solve(in_orthogonal[:, chosen], in_orthogonal).T, missed

    def _largest(self, values: Array) -> float:
        return max(self._comm.allgather(float(np.abs(values).max(initial=0))))

    def _sketch(self, system: LinearSystem, stage: int) -> "_Sketch":
        if stage not in self._vectors:
            self._comm, self._slow_rate = system.comm, system.time_scales.slow_rate
            self._vectors[stage] = self._test_vectors(system)
        vectors = self._vectors[stage]
        held = system.held + np.zeros(system.own_size)
        return _Sketch(
            np.array([system.stiffness_times(vector) for vector in vectors]),
            np.array([system.mass_times(vector) for vector in vectors]),
            system.jump_rates(),
            np.array([0 * held if system.source is None else system.source, held]),
            np.array([system.readings(vector) for vector in vectors]),
            system.free,
        )

    def _test_vectors(self, system: LinearSystem) -> Array:
        """Return a rough vector, a smooth one and a constant, to show diffusion, drift and loss."""
        smooth = rough = np.random.default_rng(system.start).uniform(-1, 1, system.own_size)
        with system.solver(100 * self._slow_rate).closing() as solver:
            for _ in range(2):
                smooth = solver.solve(system.mass_times(smooth) * system.free, allowed_error=1e-4)
        return np.array([rough, smooth / (self._largest(smooth) or 1.0), np.ones(len(rough))])


@dataclass(frozen=True, eq=False)
class _Sketch:
    """A sketch holds the products of a system with the test vectors, and its sources."""

    stiffness: Array
    mass: Array
    diagonal: Array
    sources: Array
    readings: Array
    free: Array


def _scaled(sketches: list[_Sketch], rate: float) -> Array:
    """Return each sketch as one row, in which an error is a relative error of the equation.

    Terms that are slower than the ``rate`` count less.
    """
    stiffness, mass, diagonal, sources, readings = (
        np.array([getattr(sketch, name) for sketch in sketches])
        for name in ("stiffness", "mass", "diagonal", "sources", "readings")
    )
    tiny, free = np.finfo(float).tiny, sketches[0].free
    capacity = np.abs(mass).max(axis=1).min(axis=0) + tiny
    sizes = np.abs(stiffness).max(axis=0) + _OF_THE_DIAGONAL * diagonal.max(axis=0)
    sizes[0] = diagonal.min(axis=0) + _OF_THE_DIAGONAL * diagonal.max(axis=0)
    of_sources = np.abs(sources).max(axis=0)
    of_sources += _OF_THE_DIAGONAL * of_sources.max(axis=1, keepdims=True, initial=0) + tiny
    parts = (
        stiffness * free / (sizes + rate * capacity),
        mass / capacity,
        sources / of_sources,
        readings / (np.abs(readings).max() + tiny),
    )
    return np.hstack([part.reshape(len(sketches), -1) for part in parts])


@cache
def _chebyshev(degree: int) -> tuple[Array, Array]:
    """Return Chebyshev's points, and the matrix from the values there to their series."""
    places = np.sin(np.pi * (np.arange(degree + 1) / degree - 0.5))
    return places, np.asarray(np.linalg.inv(chebyshev.chebvander(places, degree)), dtype=float)
