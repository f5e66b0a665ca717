"""Finished chunks are counted in any order, and a checkpoint keeps that count."""

import json
import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from fpcloak.arrays import Counts
from fpcloak.errors import InputError
from fpcloak.model.answers.solutions import (
    TRAPPED,
    Ensemble,
    TimeCounts,
    Tracks,
    fates_of,
)
from fpcloak.model.box import WALLS, Box
from fpcloak.model.case import Case
from fpcloak.model.identity import differences, identity
from fpcloak.model.lowered_count import LoweredCount
from fpcloak.model.revisions import FIRST_WITH_TRUE_SNAPSHOTS, REVISION, correction_since
from fpcloak.particles.box_table import Log
from fpcloak.particles.feeding import Sums, blank_sums, bottom_cells
from fpcloak.particles.scheme_choice import Scheme
from fpcloak.particles.time_bins import time_counts, time_edges, timed, with_early_bins
from fpcloak.runtime.archive import read_arrays, write_arrays

CHECKPOINT_FORMAT = 1
# Snapshots are kept for no more particles than fit in this many bytes.
_SNAPSHOT_BYTES = 256_000_000
# A lowered count runs in at least so many parts, unless they would be too small to fill packs.
_FEWEST_PARTS, _SMALLEST_PART = 16, 128
_TRACKS = [field.name for field in fields(Tracks) if field.name != "states"]


def kept_particles(case: Case) -> int:
    """Return how many particles have their tracks kept, within the limit on memory."""
    fitting = _SNAPSHOT_BYTES // (4 * len(case.times) * case.box.dimension)
    return min(case.particles.keep, case.particles.count, fitting) if case.start_amount else 0


@dataclass(frozen=True, eq=False)
class Chunk:
    """The log of a chunk or of a part of one, reduced to what is worth sending between ranks."""

    index: int
    counts: dict[str, Counts]  # by stage, not yet cumulative
    bottom: tuple[Counts, Counts]  # flat indices and how many fell in each
    by_time: list[tuple[str, Sums]]  # the same, with the sums of ``timed``, by the array's name
    tracks: dict[str, Any]

    @classmethod
    def of(cls, index: int, log: Log, case: Case, supplied: list[tuple[str, Sums]]) -> "Chunk":
        """Reduce the log of chunk ``index`` to counts, and to tracks in the case's units."""
        box, stages, kept = case.box, len(case.times), log.snapshots.shape[1]

        def by_stage(stage: Any) -> Counts:
            return np.bincount(stage, minlength=stages)

        fates, absorbed = len(fates_of(case.sinks)), log.fate >= 0
        fate = log.fate[absorbed].astype(np.int64)
        by_fate = np.bincount(fate * stages + log.exit_stage[absorbed], minlength=fates * stages)
        counts = {
            "by_wall": by_fate.reshape(fates, stages),
            "trapped": by_stage(log.exit_stage[log.fate == TRAPPED]),
            "entered_core": by_stage(log.entry_stage[log.entry_stage >= 0]),
            "in_core": log.in_core,
            "sealed": log.sealed,
            "steps": log.steps,
        }
        arrived = log.fate == WALLS.index("bottom")
        cell = bottom_cells(case, log.exit_position[arrived])  # in 1D none has arrived
        cell += log.exit_stage[arrived].astype(np.int64) * math.prod(case.arrival_shape)
        time = np.float32(box.time_scale)
        tracks = {
            "fate": log.fate[:kept],
            "exit_time": log.exit_time[:kept] * time,
            "exit_position": _in_case(box, log.exit_position[:kept]),
            "core_entry_time": log.core_entry_time[:kept] * time,
            "snapshots": _in_case(box, log.snapshots),
        }
        if case.states:
            counts["in_state"], tracks["states"] = log.in_state, log.states
        by_time = timed(time_edges(case), fate, log.exit_time[absorbed])
        return cls(
            index,
            counts,
            np.unique(cell, return_counts=True),
            [("by_time", by_time), *supplied],
            tracks,
        )


def _precision(box: Box) -> type:
    """Return the type for stored positions, which is double precision far from the origin.

    There, single precision would not resolve the box.
    """
    return np.float32 if np.abs(box.middle).max() <= 2 * box.length_scale else np.float64


def _in_case(box: Box, points: np.ndarray) -> np.ndarray:
    real = _precision(box)
    stretched = points[..., : box.dimension].astype(real) * real(box.length_scale)
    return stretched + box.middle.astype(real)


class Tally:
    """The counts and tracks of all chunks that have finished.

    Counts are integers and tracks have fixed places, so the order of chunks cannot matter. With a
    ``lowered`` count, few chunks would each take long, so they run in parts of ``part_size``.
    """

    def __init__(self, case: Case, scheme: Scheme, lowered: LoweredCount | None = None) -> None:
        self.case, self.lowered, self._has_pockets = case, lowered, bool(scheme.pockets)
        self.chunk_size = self.part_size = scheme.chunk_size
        if lowered:
            largest = max(lowered.count // _FEWEST_PARTS, _SMALLEST_PART)
            self.part_size = math.gcd(scheme.chunk_size, 2 ** int(math.log2(largest)))
        stages, dimension, kept = len(case.times), case.box.dimension, kept_particles(case)
        blank = Log.blank(kept, kept, stages, dimension, len(case.sinks), len(case.states))
        fates = len(fates_of(case.sinks))
        self.seconds, self.revision = 0.0, REVISION
        self.arrays: dict[str, Any] = {
            "done": np.zeros(-(-case.particles.count // self.part_size), dtype=bool),
            "bottom": np.zeros((stages, *case.arrival_shape), dtype=np.int64),
            "by_wall": np.zeros((fates, stages), dtype=np.int64),
            "by_time": np.zeros((3, fates, len(time_edges(case)) - 1), dtype=np.int64),
            **{name: np.zeros(stages, dtype=np.int64) for name in ("trapped", "entered_core")},
            **{name: getattr(blank, name) for name in ("in_core", "sealed", "steps", *_TRACKS)},
            **({"in_state": blank.in_state, "states": blank.states} if case.states else {}),
            **(blank_sums(case, len(scheme.multiples)) if case.is_fed else {}),
        }
        for name in ("exit_position", "snapshots"):
            self.arrays[name] = self.arrays[name].astype(_precision(case.box), copy=False)

    def add(self, chunk: Chunk) -> None:
        """Add a finished chunk's counts and tracks, and mark it as done."""
        arrays, first = self.arrays, chunk.index * self.part_size
        arrays["done"][chunk.index] = True
        arrays["bottom"].ravel()[chunk.bottom[0]] += chunk.bottom[1]
        for name, (indices, sums) in chunk.by_time:
            arrays[name].reshape(3, -1)[:, indices] += sums
        for name, counts in chunk.counts.items():
            arrays[name] += counts
        place = slice(first, first + len(chunk.tracks["fate"]))
        for name, values in chunk.tracks.items():
            is_by_time = name in ("snapshots", "states")
            arrays[name][(slice(None), place) if is_by_time else place] = values

    def ensemble(self, threads: int) -> Ensemble:
        """Return the counts as an ``Ensemble``, cumulative over the output times."""
        arrays, fates = self.arrays, fates_of(self.case.sinks)
        counts_sealed = self.revision >= FIRST_WITH_TRUE_SNAPSHOTS and self._has_pockets
        return Ensemble(
            count=self.case.particles.count,
            bottom=arrays["bottom"].cumsum(axis=0),
            by_wall={sink: arrays["by_wall"][fates[sink]].cumsum() for sink in self.case.sinks},
            by_time=self._time_counts([fates[sink] for sink in self.case.sinks]),
            trapped=arrays["trapped"].cumsum(),
            in_core=arrays["in_core"],
            entered_core=arrays["entered_core"].cumsum(),
            sealed=int(arrays["sealed"][0]) if counts_sealed else None,
            revision=self.revision,
            steps=int(arrays["steps"][0]),
            unstable_steps=int(arrays["steps"][1]),
            threads=threads,
            seconds=self.seconds,
            in_state={n: arrays["in_state"][:, k] for k, n in enumerate(self.case.state_names)},
        )

    def _time_counts(self, fates: list[int]) -> TimeCounts | None:
        sums = self.arrays["by_time"][:, fates]
        if sums[0].sum() != self.arrays["by_wall"].sum():  # an older checkpoint did not time them
            return None
        return time_counts(time_edges(self.case) * self.case.box.time_scale, sums)

    def tracks(self) -> Tracks:
        return Tracks(
            **{name: self.arrays[name] for name in _TRACKS}, states=self.arrays.get("states")
        )

    def save(self, path: Path) -> None:
        """Write the counts and tracks to a checkpoint, with the case that they belong to."""
        header = {
            "format": CHECKPOINT_FORMAT,
            "case": self.case.to_dict(),
            "chunk_size": self.chunk_size,
            "part_size": self.part_size,
            "seconds": self.seconds,
            "revision": self.revision,
            **(self.lowered.record if self.lowered else {}),
        }
        write_arrays(path, self.arrays | {"header": np.array(json.dumps(header))})

    def restore(self, path: Path) -> bool:
        """Load a checkpoint, unless a later correction may have changed it, and return if it did.

        A run whose count was lowered keeps that count.
        """
        arrays = read_arrays(path)
        try:
            header = json.loads(str(arrays.pop("header")))
            if header["format"] > CHECKPOINT_FORMAT:
                raise InputError(f"{path} is from a newer fpcloak. Upgrade, or delete it.")
            held, lowered = identity(header["case"], "particles"), LoweredCount.recorded_in(header)
            case = lowered.applied_to(self.case) if lowered else self.case
            if differences(held, identity(case.to_dict(), "particles")):
                raise InputError(f"{path} is of another case. Delete it, or use another directory.")
            if correction_since(revision := header.get("revision", 1), "particles", self.case):
                return False
            self.chunk_size, self.seconds = header["chunk_size"], header["seconds"]
            self.part_size = header.get("part_size", self.chunk_size)
            self.case, self.lowered, self.revision = case, lowered, revision
            for name in ("by_time", "sealed"):  # older checkpoints lack them
                arrays.setdefault(name, self.arrays[name])
            if len(arrays["by_time"]) == 2:
                arrays["by_time"] = with_early_bins(time_edges(self.case), arrays["by_time"])
            self.arrays = {name: arrays[name] for name in self.arrays}
        except (KeyError, TypeError, json.JSONDecodeError) as error:
            raise InputError(
                f"{path} is not a whole checkpoint. Delete it to start again."
            ) from error
        return True
