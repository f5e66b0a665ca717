"""Laying a map's samples on the box, as a grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.errors import InputError
from fpcloak.inputs.formula import AXES
from fpcloak.inputs.maps.samples import Samples
from fpcloak.model.box import Box
from fpcloak.model.fields.scalars import place
from fpcloak.model.maps.bridging import harmonic_values, nearest_values

_MISSING = (
    "Fill in the missing value, or cover it with a hole. In a diffusivity, "
    'labels = {nan = "reflecting"} makes it one.'
)
_INFINITE = "Give a finite value."
_AS_A_COLUMN = "Give one column of values, or two columns with an ascending x and the values."
_AS_A_PLANE = "Give one plane or a whole stack, and convert a colour image to one grey channel."
_MOST_NODES = {2: 512, 3: 64}


@dataclass(frozen=True, eq=False)
class Grid:
    """A map's ``values`` [x][y] at ascending ``nodes``, whose pixels end at ``borders``.

    A value that is missing is NaN. If it was ``resampled`` from scattered samples, those are kept,
    and its ``remote`` nodes [node][axis] are too far from them to count as known.
    """

    nodes: tuple[Array, ...]
    borders: tuple[Array, ...]
    values: Array
    resampled: Samples | None = None
    remote: Array | None = None

    @property
    def pixel(self) -> Array:
        """The mean sides of a pixel."""
        return np.array([np.diff(borders).mean() for borders in self.borders])

    @property
    def has_gaps(self) -> bool:
        return self.values.dtype.kind == "f" and bool(np.isnan(self.values).any())

    @property
    def gaps(self) -> Array:
        """The places [place][axis] where a value is missing."""
        source = self.resampled
        if source and source.points is not None and self.remote is not None:
            return np.vstack([source.points[np.isnan(source.values)], self.remote])
        if not self.has_gaps:
            return np.empty((0, self.values.ndim))
        indices = np.nonzero(np.isnan(self.values))
        return np.column_stack([x[k] for x, k in zip(self.nodes, indices, strict=True)])

    def refuse_gaps(self, name: str, harmful: Flags | None = None) -> None:
        """Refuse the map if any of its ``gaps`` is ``harmful``. By default all are."""
        gaps, source = self.gaps, self.resampled
        harmful = np.ones(len(gaps), dtype=bool) if harmful is None else harmful
        stated = int(np.isnan(source.values).sum()) if source else len(gaps)
        if harmful[:stated].any():
            raise _bad_value(name, np.nan, gaps[harmful.argmax()], ~harmful[:stated], _MISSING)
        if harmful.any() and source:
            from scipy.spatial import KDTree

            distances, _ = KDTree(source.points).query(gaps[harmful])
            raise InputError(
                f"{name} does not cover the box: its nearest point to "
                f"{place(gaps[harmful][distances.argmax()])} is {distances.max():.3g} away. "
                + _COVER
            )

    def bridged(self, name: str, smoothly: bool, avoiding: Flags | bool = False) -> "Grid":
        """Return the grid with gaps filled ``smoothly``, or by the nearest value not avoided."""
        if not (missing := np.isnan(self.values)).any():
            return self
        if (unfit := missing | avoiding).all():
            self.refuse_gaps(name)
        if smoothly:
            return replace(self, values=harmonic_values(self.values, self.nodes, self.pixel))
        return replace(self, values=nearest_values(self.values, self.pixel, unfit)[0])

    def pixels_from_a_value(self, points: Array) -> Array:
        """Return by how many pixels each point is away from a value that is not missing."""
        from scipy.ndimage import distance_transform_cdt

        inner = (borders[1:-1] for borders in self.borders)
        depths = distance_transform_cdt(np.isnan(self.values))
        return depths[tuple(map(np.searchsorted, inner, points.T))]

    def scaled(self, factor: float) -> "Grid":
        source = self.resampled and replace(self.resampled, values=factor * self.resampled.values)
        return replace(self, values=factor * self.values, resampled=source)

    def require(
        self, name: str, good: Flags, remedy: str, shown: Callable[[float], str] | None = None
    ) -> None:
        """Refuse the map with the first place that is not ``good``."""
        if not good.all():
            index = np.unravel_index(good.argmin(), good.shape)
            point = np.array([nodes[k] for nodes, k in zip(self.nodes, index, strict=True)])
            value = self.values[index]
            raise _bad_value(name, shown(value) if shown else value, point, good, remedy)

    def require_positive(self, name: str, remedy: str) -> None:
        source = self.resampled
        if source and source.points is not None and not (good := ~(source.values <= 0)).all():
            first = good.argmin()
            raise _bad_value(name, source.values[first], source.points[first], good, remedy)
        self.require(name, ~(self.values <= 0), remedy)


def _bad_value(name: str, value: float | str, point: Array, good: Flags, remedy: str) -> InputError:
    others = good.size - int(good.sum()) - 1
    count = f", and so at {others:,} more place{'s' * (others > 1)}" if others else ""
    shown = (
        value if isinstance(value, str) else "missing (NaN)" if np.isnan(value) else f"{value:g}"
    )
    return InputError(f"{name} is {shown} at {place(point)}{count}. {remedy}")


def grid_of(
    name: str,
    samples: Samples,
    extent: tuple[float, ...] | None,
    origin: str,
    box: Box,
    bounds: Array | None,
) -> Grid:
    """Return a map's samples as a grid, checked to cover any ``bounds`` [lowest, highest][axis]."""
    values, points = samples.values, samples.points
    if points is None:
        values = values.reshape([values.shape[k] for k in laid_axes(values.shape, box.dimension)])
    if box.dimension == 1 and points is None and _is_x_and_values(values):
        points, values = values[:, :1], values[:, 1]
    dimension = values.ndim if points is None else points.shape[1]
    if dimension != box.dimension:
        raise InputError(
            f"{name} is a map in {dimension}D, and box.dimension is {box.dimension}. "
            + (_AS_A_COLUMN if box.dimension == 1 else _AS_A_PLANE)
            + "".join(f" In it, {warning}." for warning in samples.warnings)
        )
    span = box.bounds if extent is None else _checked_extent(name, extent, dimension)
    if points is None:
        grid = _from_matrix(values, span, origin)
    else:
        if not (placed := np.isfinite(points).all(axis=1)).all():
            raise InputError(
                f"{name} has a coordinate that is missing, in point {placed.argmin() + 1}. "
                "Remove that row."
            )
        if not (good := ~np.isinf(values)).all() or np.isnan(values).all():
            raise _bad_value(name, values[good.argmin()], points[good.argmin()], good, _INFINITE)
        if np.ptp(points, axis=0).min() == 0:
            raise InputError(f"{name} has all its points on one line. It must cover the box.")
        if extent is not None:
            points = span[0] + (points - points.min(0)) / np.ptp(points, axis=0) * np.ptp(span, 0)
        grid = _from_lattice(name, points, values) or _resampled(
            points, values, box, box.bounds if bounds is None else bounds
        )
    if bounds is not None:
        _check_coverage(name, grid, box, bounds)
    if grid.values.dtype.kind == "f":
        grid.require(name, ~np.isinf(grid.values), _INFINITE)
    return grid


def _is_x_and_values(values: Array) -> bool:
    is_two_columns = values.ndim == 2 and values.shape[1] == 2 < len(values)
    return is_two_columns and bool(np.diff(values[:, 0]).min() > 0)


def laid_axes(shape: tuple[int, ...], dimension: int) -> list[int]:
    """Return the axes of a matrix that are laid on the box: a stack of one plane is that plane."""
    axes = list(range(len(shape)))
    while len(axes) > dimension and 1 in (shape[axes[0]], shape[axes[-1]]):
        axes.pop(0 if shape[axes[0]] == 1 else -1)
    return axes


def _checked_extent(name: str, extent: tuple[float, ...], dimension: int) -> Array:
    if len(extent) != 2 * dimension or np.diff(np.reshape(extent, (-1, 2))).min() <= 0:
        wanted = ", ".join(f"{axis}_min, {axis}_max" for axis in AXES[:dimension])
        raise InputError(f"The extent of {name} must be [{wanted}], not {list(extent)}.")
    return np.reshape(extent, (-1, 2)).T


def _from_matrix(matrix: Array, span: Array, origin: str) -> Grid:
    """Return the grid of a matrix with an image's axes: [row][column], or [z][row][column]."""
    values = np.flip(matrix.T, 1) if origin == "upper" and matrix.ndim > 1 else matrix.T
    borders = tuple(np.linspace(a, b, n + 1) for a, b, n in zip(*span, values.shape, strict=True))
    return Grid(tuple((edges[1:] + edges[:-1]) / 2 for edges in borders), borders, values)


def _from_lattice(name: str, points: Array, values: Array) -> Grid | None:
    """Return the grid that the points form, in any order, or None if they are scattered."""
    nodes, indices = [], []
    for coordinates in points.T:
        ordered = np.sort(coordinates)
        # Coordinates that were rounded for printing are the same node.
        distinct = ordered[np.r_[True, np.diff(ordered) > 1e-6 * np.ptp(ordered)]]
        nodes.append(distinct)
        indices.append(np.searchsorted(distinct, coordinates, side="right") - 1)
    shape = tuple(map(len, nodes))
    if len(points) < 0.75 * np.prod(shape, dtype=float):
        return None
    gridded = np.full(shape, np.nan)
    gridded[tuple(indices)] = values
    if not (good := np.isclose(gridded[tuple(indices)], values, 0, 0, equal_nan=True)).all():
        remedy = "It has another value at the same place. Keep one row for each place."
        raise _bad_value(name, values[good.argmin()], points[good.argmin()], good, remedy)
    padded = (np.r_[2 * x[0] - x[1], x, 2 * x[-1] - x[-2]] for x in nodes)
    return Grid(tuple(nodes), tuple((x[1:] + x[:-1]) / 2 for x in padded), gridded)


def _resampled(points: Array, values: Array, box: Box, bounds: Array) -> Grid:
    """Return a grid that is linear between scattered points, and so never overshoots noise."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import KDTree, QhullError

    source, dimension = Samples(values, points), box.dimension
    points, values = points[~np.isnan(values)], values[~np.isnan(values)]
    points, same, repeats = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    values = np.bincount(same, values) / repeats
    sides = np.ptp(bounds, axis=0)
    inside = ((points >= bounds[0]) & (points <= bounds[1])).all(axis=1).sum()
    spacing = (sides.prod() / max(inside, 1)) ** (1 / dimension)
    counts = np.clip(np.ceil(1.5 * sides / spacing), 4, _MOST_NODES[dimension]).astype(int)
    grid = _from_matrix(np.zeros(counts[::-1]), bounds, "lower")
    targets = np.stack(np.meshgrid(*grid.nodes, indexing="ij"), axis=-1).reshape(-1, dimension)
    distances, _ = KDTree(points).query(targets)
    lowest, highest = points.min(axis=0), points.max(axis=0)
    points, values = _with_periodic_images(points, values, box, 4 * spacing)
    try:
        found = LinearNDInterpolator(points / spacing, values)(targets / spacing)
    except QhullError:
        found = np.full(len(targets), np.nan)
    beyond = np.isnan(found) | ((targets < lowest) | (targets > highest)).any(axis=1)
    allowed = np.minimum(np.where(beyond, 3, 12) * spacing, 0.3 * sides.min())
    unknown = np.isnan(found)
    found[unknown] = values[KDTree(points).query(targets[unknown])[1]]
    return replace(
        grid, values=found.reshape(counts), resampled=source, remote=targets[distances > allowed]
    )


def _with_periodic_images(
    points: Array, values: Array, box: Box, margin: float
) -> tuple[Array, Array]:
    steps = [(-1, 0, 1) if axis in box.repeating_axes else (0,) for axis in range(box.dimension)]
    half_sides = np.array(box.sides) / 2
    within = (np.abs(points - box.middle) < half_sides)[:, box.repeating_axes].all(axis=1)
    if not within.all():  # they reach the periodic walls by themselves
        return points, values
    images = np.vstack([points + np.multiply(step, box.sides) for step in product(*steps)])
    near = (np.abs(images - box.middle) < half_sides + margin)[:, box.repeating_axes].all(axis=1)
    return images[near], np.resize(values, len(images))[near]


_COVER = "Set the map's extent = [x_min, x_max, y_min, y_max], or change box.size or box.bounds."


def _check_coverage(name: str, grid: Grid, box: Box, bounds: Array) -> None:
    for axis, (borders, (low, high)) in enumerate(zip(grid.borders, bounds.T, strict=True)):
        pixel = max(borders[1] - borders[0], borders[-1] - borders[-2])
        leeway = 0.02 * min(pixel, high - low)
        # Across periodic walls a grid may start on one wall and stop a step short of the other.
        if axis in box.repeating_axes and np.ptp(borders) > box.sides[axis] - leeway:
            leeway += pixel / 2
        if borders[0] > low + leeway or borders[-1] < high - leeway:
            first, last = np.where(np.abs(borders) < 1e-9 * pixel, 0.0, borders)[[0, -1]]
            raise InputError(
                f"{name} does not cover the box: it spans {AXES[axis]} = {first:.5g} to "
                f"{last:.5g}, and is needed from {low:.5g} to {high:.5g}. "
                f"The box {box.extent_text}. {_COVER}"
            )
