"""Cut trajectories into the jumps that a fit uses, and check them against its case."""

import hashlib
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import InputError
from fpcloak.inputs.conditions import condition_columns
from fpcloak.inputs.formula import AXES
from fpcloak.inputs.localisations import Localisations
from fpcloak.inputs.trajectory_data import TrajectoryData, conditions_by_particle, rows_of
from fpcloak.model.box import Box
from fpcloak.model.case import Case

NOISE = "noise"
_MOST_CONDITIONS, _FEWEST_BLOCKS = 50, 30
# Noise can put a position this many standard deviations behind a wall.
_REACH_OF_NOISE = 6.0
# A position on a wall may be off by this part of the box, from rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class JumpSet:
    """These are the jumps of one data set under one condition, which makes some ``changes``.

    A jump goes from the row ``first`` to the row ``last``. If those are the same, it stands for the
    end of a track at a sink. ``multiples`` says how many of the set's own jumps each one spans.
    ``noise_key`` is the free key that takes the place of ``noise``, if there is one. The fit may
    have added some ``jitter`` to the rows, as more noise. Jumps ``have_states`` if their case has,
    and then depend on each other for as long as a state lasts.
    """

    name: str
    rows: Localisations
    is_member: Flags  # [particle]
    interval: float
    lag: int
    noise: float
    changes: dict[str, float]
    ends_at_sinks: bool
    first: Counts
    last: Counts
    multiples: Counts
    noise_key: str | None = None
    jitter: float = 0.0
    have_states: bool = False

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def starts(self) -> Array:
        return self.rows.points[self.first]

    @cached_property
    def ends(self) -> Array:
        return self.rows.points[self.last]

    @cached_property
    def durations(self) -> Array:
        frames = self.rows.frames[self.last] - self.rows.frames[self.first]
        return self.interval * np.where(self.is_end, self.lag, frames)

    @cached_property
    def particles(self) -> Counts:
        return self.rows.particles[self.first]

    @property
    def is_end(self) -> Flags:
        return self.first == self.last

    @property
    def is_plain(self) -> Flags:
        """Which jumps are the set's own. Those come first, in the order of the tracks."""
        return (self.multiples == 1) & ~self.is_end

    @property
    def has_noise(self) -> bool:
        return self.noise + self.jitter > 0 or self.noise_key is not None

    def blocks(self, length: int) -> Counts:
        """Return each jump's block. A block is one particle's path over so many lags.

        With states it is as long as can be, and its length is a multiple of that.
        """
        if self.have_states:
            length *= math.ceil(
                self.rows.lengths[self.is_member].sum() / (self.lag * length * _FEWEST_BLOCKS)
            )
        stretches = self.rows.ages[self.first] // (self.lag * length)
        labels = self.particles * (stretches.max(initial=0) + 1) + stretches
        return np.unique(labels, return_inverse=True)[1]

    def at_lags(self, multiples: Sequence[int]) -> Self:
        """Return the jumps at these multiples of the lag. Those of one multiple do not overlap."""
        found = [self.rows.links(self.lag * multiple) for multiple in multiples]
        first, last = np.hstack(found)
        each = np.repeat(multiples, [len(own[0]) for own in found])
        own = self.is_member[self.rows.particles[first]]
        return replace(self, first=first[own], last=last[own], multiples=each[own])

    def with_ends(self) -> Self:
        """Return the set with a row for each track that ends while the movie goes on."""
        rows = self.rows
        seen = np.flatnonzero((rows.ages % self.lag == 0) & self.is_member[rows.particles])
        last = seen[np.r_[np.diff(rows.particles[seen]) > 0, True]]
        last = last[rows.frames[last] + self.lag < rows.frame_count]
        return self._extended(last, last, 1)

    def with_free_noise(self, key: str) -> Self:
        """Return the set with every pair of successive jumps joined into one as well.

        At a single lag, noise looks like a higher diffusivity.
        """
        first, last = self.first[self.is_plain], self.last[self.is_plain]
        is_joined = last[:-1] == first[1:]
        longer = self._extended(first[:-1][is_joined], last[1:][is_joined], 2)
        return replace(longer, noise_key=key)

    def joined(self, other: Self) -> Self:
        """Return these jumps, and then others along the same tracks."""
        return self._extended(other.first, other.last, other.multiples)

    def _extended(self, first: Counts, last: Counts, multiples: Counts | int) -> Self:
        return replace(
            self,
            first=np.r_[self.first, first],
            last=np.r_[self.last, last],
            multiples=np.r_[self.multiples, np.broadcast_to(multiples, len(first))],
        )


@dataclass(frozen=True, eq=False)
class TrackedJumps:
    """This is a data set of trajectories, as the jumps under each of its conditions."""

    sets: list[JumpSet]
    reading: str
    warnings: list[str]

    @property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for each in self.sets:
            digest.update(repr((each.changes, each.noise)).encode())
            for numbers in (each.starts, each.ends, each.durations, each.particles, each.is_end):
                digest.update(np.asarray(numbers, float).tobytes())
        return digest.hexdigest()[:16]

    def numbered(self, number: int) -> Self:
        """Return the tracks as one of several data sets."""
        names = (", ".join(filter(None, [f"data set {number}", each.name])) for each in self.sets)
        return replace(
            self, sets=[replace(s, name=name) for s, name in zip(self.sets, names, strict=True)]
        )


def tracks_of(data: TrajectoryData, case: Case, of_case: Collection[str]) -> TrackedJumps:
    """Return the jumps of some trajectories, given the parameters that the case depends on."""
    _check_dimension(data, case)
    condition_columns(data.conditions, case.parameters)
    values, (rows, of_unwrapping) = conditions_by_particle(data), _unwrapped(data, case.box)
    is_seen = rows.lengths > 0
    kinds = np.unique(values[is_seen], axis=0) if data.conditions else np.empty((1, 0))
    if len(kinds) > _MOST_CONDITIONS:
        raise InputError(
            f"The trajectories have {len(kinds):,} conditions, and a fit takes "
            f"{_MOST_CONDITIONS}. Round the columns that conditions names."
        )
    sets = []
    for kind in kinds:
        parameters = dict(zip(data.conditions, kind.tolist(), strict=True))
        none = np.empty(0, np.int64)
        jumps = JumpSet(
            ", ".join(f"{name} = {value:g}" for name, value in parameters.items()),
            rows,
            (values == kind).all(axis=1) & is_seen,
            data.interval,
            data.lag,
            data.noise,
            {f"parameters.{name}": value for name, value in parameters.items()},
            data.ends_at_sinks,
            none,
            none,
            none,
            have_states=bool(case.states),
        ).at_lags([1])
        if len(jumps):
            sets.append(jumps.with_ends() if data.ends_at_sinks else jumps)
    if not sets:
        raise InputError("No particle is seen twice, so there are no jumps. Link the spots first.")
    if not any((each.ends != each.starts).any() for each in sets):
        raise InputError("No particle ever moves. Check the columns of the positions.")
    if data.ends_at_sinks and not case.sinks:
        raise InputError("ends_at_sinks needs a sink, and this case has none. Remove it.")
    warnings = [*data.warnings, *of_unwrapping]
    warnings += [
        f"conditions sets parameters.{name}, which no formula uses. Use it, or remove it."
        for name in data.conditions
        if name not in of_case
    ]
    return TrackedJumps(sets, " ".join(filter(None, [data.reading, _in_words(sets)])), warnings)


def _check_dimension(data: TrajectoryData, case: Case) -> None:
    if 3 in (data.dimension, case.box.dimension):
        raise InputError(
            "Trajectories cannot be fitted in 3D. Set box.dimension = 2, and keep x and y with "
            "Trajectories(data, dimension=2), if the medium is the same at every z."
        )
    if data.dimension != case.box.dimension:
        remedy = ", or keep only x with dimension=1" * (data.dimension == 2)
        raise InputError(
            f"The trajectories are in {data.dimension}D, and the box is in {case.box.dimension}D. "
            f"Set box.dimension = {data.dimension}{remedy}."
        )


def _unwrapped(data: TrajectoryData, box: Box) -> tuple[Localisations, list[str]]:
    """Return rows that run on through periodic walls, and a warning if they were folded back."""
    rows, warnings = rows_of(data), []
    points, margin = rows.points.copy(), _REACH_OF_NOISE * data.noise + _ROUNDING * box.length_scale
    for axis in box.periodic_axes:
        x, side = points[:, axis], box.sides[axis]
        turns = np.rint(np.diff(x) / side) * (np.diff(rows.particles) == 0)
        if turns.any() and np.abs(x - box.middle[axis]).max() <= side / 2 + margin:
            so_far = np.r_[0, np.cumsum(turns)]
            x -= side * (so_far - so_far[np.searchsorted(rows.particles, rows.particles)])
            warnings.append(
                f"No position lies beyond the periodic walls along {AXES[axis]}, so the "
                f"{np.count_nonzero(turns):,} steps of over half the box are taken to have passed "
                "through them. If true steps are that long, give positions that run on."
            )
    return replace(rows, points=points), warnings


def _in_words(sets: list[JumpSet]) -> str:
    duration = sets[0].interval * sets[0].lag
    durations = np.concatenate([each.durations[each.is_plain] for each in sets])
    particles = sum(len(np.unique(each.particles)) for each in sets)
    words = f"There are {len(durations):,} jumps of {particles:,} particle{'s' * (particles > 1)}"
    words += f" under {len(sets)} conditions" * (len(sets) > 1) + f", over τ = {duration:g}"
    longer = np.count_nonzero(durations > duration * (1 + _ROUNDING))
    return words + f", or longer for the {longer:,} that span a gap" * bool(longer) + "."


def with_a_uniform_source(case: Case) -> Case:
    """Return the case with a source that fits any medium. Jumps do not depend on it."""
    keys = ("position", "region", "density", "wall")
    return case.updated({"source.kind": "uniform"} | {f"source.{key}": None for key in keys})


def check_in_the_box(jumps: JumpSet, box: Box, noise: float) -> None:
    """Refuse positions that lie further behind a wall than ``noise`` explains."""
    points = jumps.rows.points[jumps.is_member[jumps.rows.particles]]
    behind = distances_behind(points, box)
    is_outside = behind > _REACH_OF_NOISE * noise + _ROUNDING * box.length_scale
    if not is_outside.any():
        return
    needed = [_rounded_outwards(*ends) for ends in zip(points.min(0), points.max(0), strict=True)]
    of_noise = f", which is too far for noise = {noise:g}" if noise else ""
    whose = f" for {jumps.name}" * bool(jumps.name)
    raise InputError(
        f"{is_outside.sum():,} of the {len(points):,} positions{whose} lie outside the box, by up "
        f"to {behind.max():.3g}{of_noise}. The box {box.extent_text}, and box.bounds = {needed} "
        "would hold them. Check that, and the trajectories' scale and noise."
    )


def distances_behind(points: Array, box: Box) -> Array:
    """Return how far each point lies behind a wall that is not periodic, or else 0."""
    low, high = box.bounds
    behind = np.maximum(np.maximum(low - points, points - high), 0)
    behind[:, box.periodic_axes] = 0
    return behind.max(axis=1)


def folded(points: Array, box: Box) -> Array:
    """Return points that have run on through periodic walls at their places in the box."""
    low, is_periodic = box.bounds[0], np.isin(range(box.dimension), box.periodic_axes)
    return np.where(is_periodic, low + (points - low) % box.sides, points)


def _rounded_outwards(low: float, high: float) -> list[float]:
    digits = 2 - math.floor(math.log10(high - low or abs(high) or 1))
    unit = 10.0**-digits
    return [
        round(math.floor(low / unit) * unit, digits),
        round(math.ceil(high / unit) * unit, digits),
    ]
