"""Trajectories are held as rows, one for each frame in which a particle was seen.

So thousands of short tracks in a long movie take no more memory than their table does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.runtime.resources import require_memory


@dataclass(frozen=True, eq=False)
class Localisations:
    """These rows are sorted by particle and then by frame, and no two have both alike.

    Their frames count from the movie's first. The table called that one ``first_frame``, and it
    was taken at the time ``start``.
    """

    names: Any  # [particle]: numbers or words
    lengths: Counts  # [particle]: how many rows each has, which may be none
    frames: Counts  # [row]
    points: Array  # [row][axis]
    frame_count: int
    first_frame: int = 0
    start: float = 0.0

    @classmethod
    def of_positions(cls, positions: Array) -> Self:
        """Return the rows of positions [particle][frame][axis] that have no NaN."""
        is_seen = ~np.isnan(positions).any(axis=2)
        count, frame_count = is_seen.shape
        frames = np.broadcast_to(np.arange(frame_count), is_seen.shape)[is_seen]
        return cls(np.arange(count), is_seen.sum(axis=1), frames, positions[is_seen], frame_count)

    @classmethod
    def of_tracks(cls, tracks: Sequence[Array]) -> Self:
        """Return the rows without NaN of tracks [frame][axis], which all start in frame 0."""
        seen = [np.flatnonzero(~np.isnan(track).any(axis=1)) for track in tracks]
        points = np.concatenate([track[own] for track, own in zip(tracks, seen, strict=True)])
        lengths, frame_count = np.array(list(map(len, seen))), max(map(len, tracks))
        return cls(np.arange(len(tracks)), lengths, np.concatenate(seen), points, frame_count)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def particles(self) -> Counts:
        """Each row belongs to the particle with this index."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def ends(self) -> tuple[Counts, Counts]:
        """Each particle that was seen has its first row and its last row here."""
        lengths = self.lengths[self.lengths > 0]
        last = np.cumsum(lengths) - 1
        return last + 1 - lengths, last

    @cached_property
    def spans(self) -> Counts:
        """Each particle that was seen spans so many frames, with its gaps."""
        first, last = self.ends
        return self.frames[last] - self.frames[first] + 1

    def positions(self) -> Array:
        """Return the positions as [particle][frame][axis], with NaN where there is no row."""
        shape = (len(self.lengths), self.frame_count, self.dimension)
        require_memory(
            8.0 * shape[0] * shape[1] * shape[2],
            f"positions, for {shape[0]:,} particles in {shape[1]:,} frames,",
            "Use to_dict() or jumps(), which hold only what was seen.",
        )
        positions = np.full(shape, np.nan)
        positions[self.particles, self.frames] = self.points
        return positions

    @cached_property
    def ages(self) -> Counts:
        """Each row comes so many frames after its particle's first."""
        return self.frames - np.repeat(self.frames[self.ends[0]], self.lengths[self.lengths > 0])

    def links(self, lag: int) -> tuple[Counts, Counts]:
        """Return the first and last rows of jumps of ``lag`` frames, or over a gap a multiple."""
        rows = np.flatnonzero(self.ages % lag == 0)
        is_link = np.diff(self.particles[rows]) == 0
        return rows[:-1][is_link], rows[1:][is_link]

    def jumps(self, lag: int) -> tuple[Counts, Counts]:
        """Return the rows at which jumps of ``lag`` frames start and end. No two overlap."""
        first, last = self.links(lag)
        is_jump = self.frames[last] - self.frames[first] == lag
        return first[is_jump], last[is_jump]
