"""Lay a movie's frames on a case's box, and find which of its pixels show the medium."""

from functools import reduce
from itertools import product

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.inputs.maps.samples import Samples
from fpcloak.inputs.movie_data import Movie
from fpcloak.model.case import Case
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.maps.gridding import grid_of

# A pixel may reach past a wall by this part of its side, as when the extent was rounded.
_LEEWAY = 0.02
# A pixel shows the medium if that is at one of these places along each of its sides.
_PLACES = (1 / 6, 1 / 2, 5 / 6)


class MovieLayout:
    """A layout has the ``borders`` of the pixels, and turns stored frames into [frame][x][y][z]."""

    def __init__(self, movie: Movie, shape: tuple[int, ...], case: Case) -> None:
        numbers = np.arange(np.prod(shape), dtype=float).reshape(shape)
        extent = None if movie.extent is None else tuple(movie.extent)
        grid = grid_of(movie.name, Samples(numbers), extent, movie.origin, case.box, None)
        self.borders, self.pixel = grid.borders, grid.pixel
        self._stored = grid.values.astype(np.int64)  # the number that each pixel has in the file
        within = [
            (x[:-1] > low - _LEEWAY * side) & (x[1:] < high + _LEEWAY * side)
            for x, (low, high), side in zip(
                self.borders, case.box.bounds.T, self.pixel, strict=True
            )
        ]
        self.in_box: Flags = reduce(np.logical_and.outer, within)
        self.in_medium = self.in_box & self._has_medium(case)

    def laid(self, frames: Array) -> Array:
        return frames.reshape(len(frames), -1)[:, self._stored]

    def warnings(self, movie: Movie, case: Case) -> list[str]:
        said = []
        if movie.extent is None and np.ptp(self.pixel) > 0.02 * self.pixel.min():
            said.append(
                f"Without an extent, {movie.name} is stretched to fill the box, and its pixels are "
                "not square. If they should be, give its extent."
            )
        if beyond := int((~self.in_box).sum()):
            said.append(
                f"{beyond:,} pixels of {movie.name} reach beyond the box, which "
                f"{case.box.extent_text}. They are left out."
            )
        return said

    def _has_medium(self, case: Case) -> Flags:
        corners = np.stack(np.meshgrid(*(x[:-1] for x in self.borders), indexing="ij"), axis=-1)
        found = np.zeros(self._stored.size, dtype=bool)
        for offset in product(_PLACES, repeat=case.box.dimension):
            points = corners.reshape(len(found), -1)[~found] + self.pixel * offset
            if len(points):
                found[~found] = is_in_medium(case, case.box.to_scaled(points))
        return found.reshape(self._stored.shape)

    def unseen_share(self, case: Case, is_seen: Flags) -> float:
        """Return about the share of the medium that lies outside the pixels that are seen."""
        box = case.box
        points = spread_points(np.outer([-1, 1], box.half_sides), 4096)
        points = points[is_in_medium(case, points)]
        pixels = tuple(map(np.searchsorted, self.borders, box.to_case(points).T))
        volumes = box.volume_factor(points)
        return float(volumes @ ~np.pad(is_seen, 1)[pixels] / (volumes.sum() or 1.0))


def is_in_medium(case: Case, points: Array) -> Flags:
    """Return which points [L] are in the medium, and not in a hole."""
    if case.is_radial:
        core = case.cloak.inner_radius if case.cloak.has_hole(case.box) else -1.0
        return np.linalg.norm(case.box.to_case(points) - case.centre, axis=1) > core
    inside = np.clip(points, *np.outer([-1, 1], case.box.half_sides * (1 - 1e-12)))
    return np.isin(case.zoned.zone_at(inside), list(case.zoned.materials))
