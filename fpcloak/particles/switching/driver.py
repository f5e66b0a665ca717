"""The driver runs a chunk of particles through the slices of a case, one round of legs at a time.

Switches and resets are drawn by thinning. A leg ends at an event whose rate is a bound on the sum
of the rates, and the rates at the particle's place then decide what happens, which may be nothing.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.model.answers.solutions import DIFFUSING, fates_of
from fpcloak.model.terms import DECAY
from fpcloak.particles.box_table import Log
from fpcloak.particles.legs import LegFrames, Legs, Mover
from fpcloak.particles.switching.chances import Chances
from fpcloak.particles.switching.immobile import decay_rates, is_in_core
from fpcloak.particles.switching.moving_bounds import fates_on_closing, keep_within_bounds
from fpcloak.particles.switching.resets import Resets
from fpcloak.particles.switching.slicing import Frozen, Slicing, TimeSlice
from fpcloak.particles.switching.switches import NOTHING, TO_DECAY, TO_SOURCE

# A run is given up after so many rounds, of which the trial before it gave no sign.
_MOST_ROUNDS = 10**7


class DriverTables(NamedTuple):
    """What the driver passes on to the tables of every kernel."""

    times: Array
    counts_laps: bool = False
    earliest: float = math.inf  # the time from which steps must resolve the paths
    has_frames: bool = False  # then the snapshots are ``LegFrames``, in double precision


class Driver:
    """The driver is called as the kernel of a static case is, and fills the same log.

    Particles may also be given their own start ``times`` [L²/D0] and ``states``. One that starts
    between two nodes has the later one's medium if it ``is_past``, and else the earlier one's.
    """

    def __init__(self, slicing: Slicing) -> None:
        self.slicing, self.resets = slicing, Resets(slicing.case)

    def __call__(
        self,
        tables: DriverTables,
        points: Array,
        zones: Counts,
        seed: int,
        first: int,
        log: Log,
        stop: Any,
        times: Array | None = None,
        states: Counts | None = None,
        is_past: Flags | None = None,
    ) -> None:
        swarm = Swarm(self, tables, points, zones, seed, first, log)
        if times is not None:
            swarm.clocks[:] = swarm.births[:] = times
        if states is not None:
            swarm.states[:] = states
        swarm.is_past = is_past
        for rounds, (frozen, _) in enumerate(swarm.rounds(stop)):
            if stop[0]:
                return
            if rounds > _MOST_ROUNDS:
                raise InputError(
                    f"{frozen.switches.fastest or 'dynamics.period'} has stopped some particles "
                    "millions of times. Shorten output.times, or use the finite elements alone "
                    "(solve)."
                )


class Swarm:
    """The particles of a chunk, each with its place, its state and its own clock."""

    def __init__(
        self,
        driver: Driver,
        tables: DriverTables,
        points: Array,
        zones: Counts,
        seed: int,
        first: int,
        log: Log,
    ) -> None:
        self._slicing, self._resets, self._case = driver.slicing, driver.resets, driver.slicing.case
        self._tables, self._seed, self._log = tables, seed, log
        self._chances, count = Chances(seed, first, len(points)), len(points)
        self.points, self.zones = np.array(points, dtype=float), np.array(zones, dtype=np.int64)
        self.states = np.full(count, self._case.timetable.start_state)
        self.clocks, self.births = np.zeros(count), np.zeros(count)
        self.is_past: Flags | None = None

    def rounds(self, stop: Any) -> Iterator[tuple[Frozen, Counts]]:
        """Run all particles to their ends, and yield the medium and the rows of each round."""
        log, last = self._log, self._tables.times[-1]
        living, ends = np.arange(len(self.points)), np.zeros(len(self.points))
        for piece in self._slicing.slices():
            living = living[(log.fate[living] == DIFFUSING) & (self.clocks[living] < last)]
            if not len(living):
                break
            ends[living] = np.minimum(self._ends_of(piece, living), last)
            active = living
            while len(active := active[self.clocks[active] < ends[active]]):
                states = self.states[active]
                for state in np.flatnonzero(np.bincount(states)).tolist():
                    rows, frozen = active[states == state], piece.frozen(state)
                    self._run_legs(piece, frozen, state, rows, ends[rows], stop)
                    yield frozen, rows
                active = active[log.fate[active] == DIFFUSING]
        else:
            self._close(
                piece, living[(log.fate[living] == DIFFUSING) & (self.clocks[living] < last)]
            )
        if self._case.timetable.has_moving_bounds:
            keep_within_bounds(self._case, self._tables.times, log)

    def _ends_of(self, piece: TimeSlice, rows: Counts) -> Array:
        """Draw the time at which each particle passes from a slice to the next."""
        low, high = piece.ends
        if high == low:
            return np.full(len(rows), low)
        chances = self._chances.uniform(rows)
        if self.is_past is None:
            return low + (high - low) * chances
        earliest = np.clip(self.clocks[rows], low, high)  # after ``low`` only if it starts there
        return earliest + (high - earliest) * chances * ~(self.is_past[rows] & (earliest > low))

    def _run_legs(
        self, piece: TimeSlice, frozen: Frozen, state: int, rows: Counts, limits: Array, stop: Any
    ) -> None:
        """Run one leg of each of these particles, until its next event or the end of its slice."""
        starts, log = self.clocks[rows], self._log
        if self._slicing.zones_differ:
            medium = frozen.scaled.case.general
            self.zones[rows] = medium.zone_at(self.points[rows, : medium.box.dimension])
        rates = None if frozen.mover else self._rates_at_rest(frozen, rows)
        total = frozen.bound if rates is None else rates.sum(axis=0)
        ends = limits
        if np.any(total):
            with np.errstate(divide="ignore"):
                events = starts + self._chances.exponential(rows) / total
            ends = np.minimum(np.maximum(events, np.nextafter(starts, np.inf)), limits)
        if frozen.mover:
            self._move(piece, frozen, frozen.mover, rows, starts, ends, stop)
        is_alive = log.fate[rows] == DIFFUSING
        self._log_outputs(frozen, state, rows, starts, ends)
        self.clocks[rows] = ends
        has_event = is_alive & (ends < limits)
        if not len(rows := rows[has_event]) or stop[0]:
            return
        chances = self._chances.uniform(rows)
        if rates is None:
            targets = frozen.switches.drawn(self.points[rows], self._case.box, chances)
        else:
            sums = rates[:, has_event].cumsum(axis=0)
            targets = np.r_[frozen.switches.targets, TO_DECAY][(sums < chances * sums[-1]).sum(0)]
        self._switch(piece, rows, targets)

    def _rates_at_rest(self, frozen: Frozen, rows: Counts) -> Array:
        """Return the rates [way][particle] of an immobile state, the last of which is its decay."""
        points, zones = self.points[rows], self.zones[rows]
        rates = frozen.switches.rates(points, self._case.box)
        return np.vstack([rates, decay_rates(frozen.scaled, points, zones)])

    def _move(
        self,
        piece: TimeSlice,
        frozen: Frozen,
        mover: Mover,
        rows: Counts,
        starts: Array,
        ends: Array,
        stop: Any,
    ) -> None:
        births = np.maximum(self.births[rows], np.minimum(piece.stage_start, starts))
        streams, log = self._chances.streams(rows), self._log
        frames = LegFrames(np.empty((0, 0, 0)), 2 * self._case.box.half_sides, ends)
        if self._tables.has_frames:
            times, frames = self._tables.times, frames._replace(positions=log.snapshots)
            log = log._replace(snapshots=np.empty((0, 0, 0), np.float32))
            following = np.searchsorted(times, starts, "right")
            births = np.maximum(births, times[following - 1] * (following > 0))
            starts, ends = starts.copy(), np.minimum(ends, times[following])
        points, zones = self.points[rows], self.zones[rows]
        legs = Legs(rows, streams, points, zones, starts, ends, births, frames)
        own, *others = mover.tables
        own = own._replace(times=self._tables.times, counts_laps=self._tables.counts_laps)
        if limits := getattr(own, "limits", None):
            earliest = min(limits.earliest, self._tables.earliest, self._to_an_output(piece))
            own = own._replace(limits=limits._replace(earliest=earliest))
        mover.kernel(own, *others, legs, self._seed, log, stop)
        self.points[rows], self.zones[rows] = legs.points, legs.zones
        log.fate[rows] = frozen.fates[log.fate[rows]]

    def _to_an_output(self, piece: TimeSlice) -> float:
        """Return the time from the start of a slice's stage to the case's next output time."""
        gaps = np.array(self._case.times) / self._case.box.time_scale - piece.stage_start
        return float(gaps[gaps > 1e-9 * piece.stage_start].min(initial=math.inf))

    def _log_outputs(
        self, frozen: Frozen, state: int, rows: Counts, starts: Array, ends: Array
    ) -> None:
        """Record the state at each output time within these legs, and the place of one at rest."""
        log, times = self._log, self._tables.times
        if frozen.mover and not self._case.states:
            return
        firsts, lasts = (np.searchsorted(times, each, "right") for each in (starts, ends))
        counts = np.where(log.fate[rows] == DIFFUSING, lasts, log.exit_stage[rows]) - firsts
        if not frozen.mover:
            log.steps[0] += len(rows)
            in_core = is_in_core(frozen.scaled, self.points[rows], self.zones[rows])
            enters = in_core & (log.entry_stage[rows] < 0)
            log.entry_stage[rows[enters]] = firsts[enters]
            log.core_entry_time[rows[enters]] = starts[enters]
        if not (counts > 0).any():
            return
        counts = np.maximum(counts, 0)
        leg = np.repeat(np.arange(len(rows)), counts)
        stages = firsts[leg] + np.arange(len(leg)) - (counts.cumsum() - counts)[leg]
        np.add.at(log.in_state[:, state], stages, 1)
        is_kept = rows[leg] < log.snapshots.shape[1]
        kept = stages[is_kept], rows[leg[is_kept]]
        log.states[kept] = state
        if not frozen.mover:
            np.add.at(log.in_core, stages[in_core[leg]], 1)
            laps = 2 * self._case.box.half_sides * log.laps[kept[1]] * self._tables.counts_laps
            log.snapshots[kept] = self.points[kept[1], : laps.shape[1]] + laps

    def _switch(self, piece: TimeSlice, rows: Counts, targets: Counts) -> None:
        """Send each particle to its target: another state, the source, or the sink of decay."""
        self.states[rows[targets > NOTHING]] = targets[targets > NOTHING]
        if len(reset := rows[targets == TO_SOURCE]):
            self.states[reset] = start_state = self._case.timetable.start_state
            trials = self._chances.trials(reset)
            self.points[reset], self.zones[reset] = self._resets(piece, start_state, trials)
            self.births[reset], self._log.laps[reset] = self.clocks[reset], 0
        if len(decayed := rows[targets == TO_DECAY]):
            self._end(decayed, fates_of(self._case.sinks)[DECAY])

    def _end(self, rows: Counts, fates: Counts | int) -> None:
        log, times = self._log, self.clocks[rows]
        log.fate[rows], log.exit_time[rows] = fates, times
        log.exit_stage[rows] = np.searchsorted(self._tables.times, times, "right")
        log.exit_position[rows] = self.points[rows, : log.exit_position.shape[1]]

    def _close(self, piece: TimeSlice, rows: Counts) -> None:
        """End the particles that are left when moving bounds meet."""
        for state in np.unique(self.states[rows]).tolist():
            own = rows[self.states[rows] == state]
            variant, chances = piece.frozen(state).scaled.case, self._chances.uniform(own)
            self._end(own, fates_on_closing(self._case, variant, self._slicing.closing, chances))
