"""A case's time is cut into *slices*, in each of which every state has one static medium."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from threading import RLock
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.errors import InputError
from fpcloak.model.answers.solutions import DIFFUSING, TRAPPED, fates_of
from fpcloak.model.case import Case
from fpcloak.model.changes.timetable import Span
from fpcloak.model.general.narrow_features.resolution import narrow_features
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.legs import Mover, Usage
from fpcloak.particles.switching.moving_bounds import check_passes_no_barrier, time_of_closing
from fpcloak.particles.switching.nodes import Nodes, StateReading, nodes_of, reading_of
from fpcloak.particles.switching.switches import Switches, filling_points

# The most nodes of one span, by dimension.
_MOST_NODES = {1: 5000, 2: 1000, 3: 1000}
# A zone's fields are read at about so many points, beside those on narrow features.
_READ_POINTS = 1024
# A formula that jumps at the end of a span is read this share of the span within it.
_WITHIN = 1e-9
# A process holds no more than this many bytes of tables.
_MOST_BYTES = 2e9


@dataclass(frozen=True, eq=False)
class Frozen:
    """One state at one node: its static medium, and the ways out of it.

    An immobile state has no ``mover``. ``fates`` gives the case's fate for each of the medium's.
    """

    scaled: ScaledCase
    switches: Switches
    mover: Mover | None
    fates: Counts
    bound: float  # [D0/L²] on the sum of the rates


@dataclass(eq=False)
class Tabulation:
    """The nodes of one span, with the tables that have been built for them so far."""

    span: Span
    nodes: Nodes
    share: float  # its length over that of a usual span, up to 1
    built: dict[tuple[int, int], Frozen] = field(default_factory=dict)


class TimeSlice(NamedTuple):
    """A slice of time [L²/D0], which each particle leaves at a time within ``ends``.

    ``frozen`` gives the medium of a state. It is that at the ``node``.
    """

    node: float
    ends: tuple[float, float]
    stage_start: float
    frozen: Callable[[int], Frozen]


class Slicing:
    """The slices of a case. Their tables are built when a particle first needs them, and kept."""

    def __init__(self, case: Case, mover_for: Callable[[ScaledCase, Usage], Mover]) -> None:
        self.case, self._timetable, self._mover_for = case, case.timetable, mover_for
        self._tabulations: dict[tuple[int, float], Tabulation] = {}
        self._lock, self._samples = RLock(), filling_points(self._timetable.samples[0])
        self._has_features = not case.voxels and any(
            each.general.features for each in self._timetable.samples
        )
        self._resets = is_reset(case)
        self.zones_differ = _zones_differ(case, self._samples)
        self.warnings: dict[str, None] = {}
        self.closing = time_of_closing(case)
        self._bytes: dict[int, int] = {}

    def slices(self) -> Iterator[TimeSlice]:
        """Yield the slices in order, for ever or until moving bounds close."""
        unit, stage, stage_start = self.case.box.time_scale, None, 0.0
        for span in self._timetable.spans():
            if span.start >= self.closing:
                return
            if span.stage != stage or span.phase == 0:
                stage, stage_start = span.stage, span.start / unit
            tabulation = self._tabulation(span)
            times = (tabulation.nodes.times + (span.start - tabulation.span.start)) / unit
            last = min(span.end, self.closing) / unit
            times = np.minimum(times, last)
            for index, node in enumerate(times.tolist()):
                ends = (node, float(times[index + 1])) if index + 1 < len(times) else (last, last)
                yield TimeSlice(node, ends, stage_start, partial(self._at, tabulation, index))

    def prepare_stages(self) -> None:
        """Tabulate every state at the start of each stage, so that all ranks know the warnings."""
        end, seen = min(self.case.times[-1], self.case.period or math.inf, self.closing), set()
        for span in takewhile(lambda span: span.start < end, self._timetable.spans()):
            if span.stage not in seen:
                seen.add(span.stage)
                for state in range(self._timetable.state_count):
                    self._at(self._tabulation(span), 0, state)
            if len(seen) > len(self.case.stages):
                return

    def _tabulation(self, span: Span) -> Tabulation:
        """Return the tabulation of a span, which is that of the same span in any other period."""
        with self._lock:
            if (key := (span.stage, span.phase)) not in self._tabulations:
                span = span._replace(end=min(span.end, self.closing))
                share, horizon = 1.0, self.case.period or max(span.end, self.case.times[0])
                if horizon < math.inf:
                    usual = horizon / sum(1 for _ in self._timetable.spans(horizon))
                    share = min((span.end - span.start) / usual, 1)
                self._tabulations[key] = Tabulation(span, self._nodes(span), share)
            return self._tabulations[key]

    def _nodes(self, span: Span) -> Nodes:
        case, states = self.case, range(self._timetable.state_count)
        if not span.is_driven:
            return Nodes(np.array([span.start]), [False for _ in states])
        longest, points = max(case.times[-1], 10 * (case.period or 0)), self._read_points(span)

        def read(time: float) -> list[StateReading]:
            found = [self._switches(span, time, state) for state in states]
            return [
                reading_of(each, points or _on_stretches(each.variant), not is_immobile, longest)
                for each, is_immobile in zip(found, self._timetable.immobile, strict=True)
            ]

        most = _MOST_NODES[case.box.dimension]
        if (nodes := nodes_of(case, span.start, span.end, read, most)) is None:
            raise InputError(
                f"The formulas of t change so much from t = {span.start:g} to {span.end:g} that "
                f"the particles would need the medium at over {most:,} times. Raise "
                "particles.tolerance, or use the finite elements alone (solve)."
            )
        return nodes

    def _read_points(self, span: Span) -> dict[int, Array] | None:
        """Return the points [L] of each zone at which a span is read, unless the bounds move."""
        timetable = self._timetable
        if timetable.has_moving_bounds:
            return None
        peaks = [
            point[None]
            for time in np.linspace(span.start, span.end, 5).tolist()
            for state in range(timetable.state_count)
            for _, point in self._switches(span, time, state).peaks
        ]
        if self.case.voxels:
            return {0: np.vstack([_some(self._samples), *peaks])}
        medium, peak_points = timetable.samples[0].general, np.vstack([self._samples[:1], *peaks])
        return {
            zone: np.vstack(
                [
                    _some(medium.probes(zone)[0]),
                    _some(np.vstack([v.general.feature_points(zone) for v in timetable.samples])),
                    peak_points[medium.zone_at(peak_points) == zone],
                ]
            )
            for zone in medium.materials
        }

    def _switches(self, span: Span, time: float, state: int) -> Switches:
        within = _WITHIN * min(span.end - span.start, max(span.start, self.case.times[-1]))
        phase = span.phase_of(min(max(time, span.start + within), span.end - within))
        samples = self._samples
        if self._timetable.has_moving_bounds:
            samples = filling_points(self._timetable.at(phase, state, span.stage))
        return Switches.of(self.case, phase, state, span.stage, samples)

    def _at(self, tabulation: Tabulation, node: int, state: int) -> Frozen:
        if (frozen := tabulation.built.get((node, state))) is None:
            with self._lock:
                if (node, state) not in tabulation.built:
                    tabulation.built[node, state] = self._frozen(tabulation, node, state)
            frozen = tabulation.built[node, state]
        return frozen

    def _frozen(self, tabulation: Tabulation, node: int, state: int) -> Frozen:
        """Tabulate a state at a node. One whose rates alone change has the first node's tables."""
        unit, times = self.case.box.time_scale, tabulation.nodes.times.tolist()
        switches = self._switches(tabulation.span, times[node], state)
        bound, variant = float(switches.bounds.sum()) * unit, switches.variant
        if node and not tabulation.nodes.is_driven[state]:
            return replace(self._at(tabulation, 0, state), switches=switches, bound=bound)
        if node and self._timetable.has_moving_bounds:
            first = self._at(tabulation, 0, state).scaled.case
            check_passes_no_barrier(first, variant, times[node])
        if self._has_features and not variant.general.features:  # only samples are surveyed
            variant.general.features = narrow_features(variant.general)
        scaled, mover = ScaledCase.of(variant), None
        if not self._timetable.immobile[state]:
            others = [] if tabulation.nodes.is_driven[state] else times[1:]
            bounds = [self._switches(tabulation.span, time, state).bounds.sum() for time in others]
            span = tabulation.span
            rate = max(bound / unit, *bounds, len(times) / (span.end - span.start)) * unit
            has_source = self._resets or (node == 0 and span.start == 0)
            usage = Usage(1 / rate if rate else math.inf, tabulation.share, has_source)
            mover = self._mover_for(scaled, usage)
            self._require_room(mover, times[node])
            self.warnings |= dict.fromkeys(mover.warnings)
        of_case = fates_of(self.case.sinks)
        fates = [of_case.get(name, DIFFUSING) for name in fates_of(variant.sinks)]
        return Frozen(scaled, switches, mover, np.array([*fates, TRAPPED, DIFFUSING]), bound)

    def _require_room(self, mover: Mover, time: float) -> None:
        self._bytes |= {id(array): array.nbytes for array in _arrays_in(mover.tables)}
        if sum(self._bytes.values()) > _MOST_BYTES:
            raise InputError(
                f"The particles' tables for the stages and the formulas of t fill "
                f"{_MOST_BYTES / 1e9:g} GB by t = {time:g}. If those repeat, give dynamics.period. "
                "Otherwise shorten output.times, or raise particles.tolerance."
            )


def is_reset(case: Case) -> bool:
    """Return whether any state is reset at any time."""
    return any(case.timetable.reset(*key) is not None for key in case.timetable.sample_keys)


def _arrays_in(tables: object) -> Iterator[np.ndarray]:
    if isinstance(tables, np.ndarray):
        yield tables
    elif isinstance(tables, tuple):
        for each in tables:
            yield from _arrays_in(each)


def _zones_differ(case: Case, points: Array) -> bool:
    """Return whether variants number their zones differently, as different maps of pixels do."""
    variants = case.timetable.samples
    if case.voxels or not any(each.general.zoning.pixel_fields for each in variants):
        return False
    if case.timetable.has_moving_bounds:
        return False  # the kernel of a line needs no zones
    zones = [each.general.zone_at(points) for each in variants]
    holes = [np.isnan(v.general.reactivities[own]) for v, own in zip(variants, zones, strict=True)]
    if np.not_equal(holes, holes[0]).any():
        raise InputError(
            "The holes of a map differ between states or stages, and must stay where they are. "
            "Give every map the same holes."
        )
    return case.box.dimension > 1 and bool(np.not_equal(zones, zones[0]).any())


def _some(points: Array) -> Array:
    return points[:: len(points) // _READ_POINTS + 1]


def _on_stretches(variant: Case) -> dict[int, Array]:
    """Return points [L] across each zone of a line, which move with its ends."""
    stretches = {zone: variant.general.stretches(zone) for zone in variant.general.materials}
    return {
        zone: np.linspace(ends[:, 0], ends[:, 1], _READ_POINTS // len(ends) + 2).reshape(-1, 1)
        for zone, ends in stretches.items()
    }
