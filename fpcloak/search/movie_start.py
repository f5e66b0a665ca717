"""Say how a movie's model starts: from the case's own source, or from the movie's first frame."""

from dataclasses import dataclass, fields

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.repeated.frames import FrameSolver
from fpcloak.inputs.movie_data import Frames, Movie
from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.model.maps.map import Map
from fpcloak.search.measurement import ECHO, FIXED, OF_AMPLITUDE, OF_OFFSET
from fpcloak.search.movie_layout import MovieLayout

# An offset that changes the frames by less than this part of itself cannot be found.
_NO_EFFECT = 1e-6
# A map is the first frame, perhaps shifted or clipped, if their roughness correlates so well.
_SAME_FRAME = 0.9


@dataclass(frozen=True, eq=False)
class MeasuredStart:
    """A measured start is a ``frame`` [x][y][z] with noise, which S evolves with no reservoirs.

    The later frames are  offset + S(frame − offset) + amplitude·(what the reservoirs bring).
    If the frame ``is_density``, as the case's source, they are  offset + amplitude·P  as ever.
    """

    frame: Array
    is_density: bool = False

    @property
    def layers(self) -> tuple[str, ...]:
        return (OF_AMPLITUDE, ECHO) if self.is_density else (FIXED, OF_AMPLITUDE, OF_OFFSET, ECHO)

    def prepared(self, case: Case) -> Case:
        """Return the case with a source that reaches all of the medium, as a frame may."""
        of_place = (key.name for key in fields(case.source) if key.name not in ("state", "reset"))
        changes: dict = {f"source.{name}": None for name in of_place}
        # Beside a reservoir, this amount leaves the solvers' unit of mass much as it is.
        amount = case.amount_unit - case.start_amount if case.is_fed else case.source.amount
        return case.updated(changes | {"source.kind": "uniform", "source.amount": amount})

    def predicted(
        self, solver: FrameSolver, times: Array, echo: Array | None, has_offset: bool
    ) -> Array:
        """Return the ``layers`` as [layer][time][x][y][z]."""
        found = dict.fromkeys(self.layers, np.zeros((len(times), *self.frame.shape)))
        if self.is_density:
            mass = solver.case.source.amount / solver.amount_in(self.frame)
            found[OF_AMPLITUDE] = mass * solver.of_frame(self.frame, times)
        else:
            found[FIXED] = solver.of_frame(self.frame, times)
            found[OF_AMPLITUDE] = solver.of_reservoirs(times)
        if has_offset and not self.is_density:
            is_seen = np.isfinite(self.frame)
            left = 1 - solver.of_frame(np.where(is_seen, 1.0, np.nan), times)
            if np.abs(left[:, is_seen]).max() > _NO_EFFECT:
                found[OF_OFFSET] = left
        if echo is not None:
            found[ECHO] = solver.of_frame(echo, times)
        return np.array(list(found.values()))


def start_of(
    movie: Movie, frames: Frames, first: Array, layout: MovieLayout, case: Case
) -> MeasuredStart | None:
    """Return the start that a movie's laid ``first`` frame gives, or None for the case's own."""
    is_default = not (is_given(case.source.kind) or case.is_fed)
    if movie.from_first_frame or (movie.from_first_frame is None and is_default):
        return MeasuredStart(first)
    given = case.source.density
    if movie.from_first_frame is False or frames.times[0] or case.is_fed or case.switches:
        return None
    if not isinstance(given, Map) or given.labels or given.samples.points is not None:
        return None
    grid = given.grid("source.density", case.box, None)
    pairs = zip(grid.borders, layout.borders, layout.pixel, strict=True)
    if grid.values.shape != first.shape or any(abs(a - b).max() > 0.01 * h for a, b, h in pairs):
        return None
    own, measured = (np.diff(each + 0 * first, 2, axis=0).ravel() for each in (grid.values, first))
    own, measured = np.nan_to_num([own, measured])
    if not own @ measured > _SAME_FRAME * np.linalg.norm(own) * np.linalg.norm(measured):
        return None
    return MeasuredStart(np.where(layout.in_medium, grid.values, np.nan), is_density=True)
