"""The box and its walls."""

import math
import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks

# Wall 2·axis is at the low end of that axis (x, y, z), and wall 2·axis + 1 at the high end.
WALLS = ("left", "right", "bottom", "top", "back", "front")
WALL_KINDS = ("periodic", "reflecting", "absorbing")
MAX_ASPECT_RATIO = 1000
_FARTHEST = 1e5

# A kind of wall, or a reactivity κ [length/time]: J·n = κP.
type Boundary = str | float
type Ends = tuple[tuple[float, ...], ...]


class UnstatedWall(str):
    """The kind of a wall that the user left at its default."""


def default_walls(dimension: int) -> tuple[str, ...]:
    """Return the walls that lead from the top to the bottom, or in 1D from left to right."""
    if dimension == 1:
        return ("reflecting", "absorbing", *["periodic"] * 4)
    return ("periodic", "periodic", "absorbing", "reflecting", "periodic", "periodic")


def checked_interval(key: str, value: object) -> tuple[float, ...]:
    ends = checks.vector(key, value)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise checks.refuse(key, value, "[low, high], with low below high")
    return ends


def _checked_ends(bounds: Any) -> Ends:
    if not checks.is_list(bounds) or not 1 <= len(bounds) <= 3:
        raise checks.refuse("box.bounds", bounds, "[low, high] for each axis, as in [[0, 2]]")
    pairs = bounds if checks.is_list(bounds[0]) else [bounds]
    return tuple(checked_interval("Each axis of box.bounds", pair) for pair in pairs)


def checked_boundary(key: str, value: object, kinds: tuple[str, ...] = WALL_KINDS[1:]) -> Boundary:
    if isinstance(value, str):
        return checks.choice(key, value, kinds)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise checks.refuse(key, value, f"one of {', '.join(kinds)}, or a reactivity")
    return checks.number(key, value, low=0) or "reflecting"


def checked_name(key: str, name: object) -> str:
    """Return a region's or a hole's name, once it is fit to be listed beside the walls."""
    if not isinstance(name, str) or not 0 < len(name.strip()) <= 80:
        raise checks.refuse(key, name, "a name of 1 to 80 characters")
    for mark in name:
        if not mark.isprintable() and unicodedata.category(mark) != "Zs":  # any kind of space
            raise InputError(
                f"{key} = {name!r} holds the invisible character U+{ord(mark):04X}. Remove it."
            )
    if name in WALLS:
        raise InputError(f"{key} = '{name}' is the name of a wall. Choose another.")
    return name


@dataclass(frozen=True, init=False, repr=False)
class Box:
    """The box in which particles move, with its walls and the diffusivity D0.

    A wall is ``"reflecting"``, ``"absorbing"``, ``"periodic"`` together with the opposite one, or a
    number: the reactivity κ [length/time] in J·n = κP.

    Parameters
    ----------
    size
        The side [length], or one for each axis, of a box that is centred on the origin. The default
        is 1.
    diffusivity
        The diffusivity D0 [length²/time], wherever a medium, a region or a cloak gives no other.
    dimension
        The number of axes, from 1 to 3. The default is that of ``bounds``, or else 2.
    bounds
        In place of ``size``, the ends [low, high] of each axis [length]. The attribute of this name
        is an array of the lowest and the highest corner.
    left, right
        The walls at the low and the high end of x. By default they are periodic, but in 1D the left
        one reflects and the right one absorbs.
    bottom, top
        The walls at the low and the high end of y. By default the bottom absorbs and the top
        reflects.
    back, front
        The walls at the low and the high end of z. By default they are periodic.

    Examples
    --------
    >>> import fpcloak as fp
    >>> box = fp.Box(bounds=[[0, 2]], diffusivity=0.5, left="absorbing", right=3.0)
    >>> box.sinks, box.time_scale
    (('left', 'right'), 8.0)
    """

    size: float | tuple[float, ...]
    diffusivity: float
    dimension: int
    left: Boundary
    right: Boundary
    bottom: Boundary
    top: Boundary
    back: Boundary
    front: Boundary
    _ends: Ends | None  # the bounds as they were given
    _cut_axes: tuple[int, ...]  # they were periodic, until ``with_walls`` replaced their walls

    def __init__(
        self,
        size: Any = None,
        diffusivity: float = 1.0,
        dimension: int | None = None,
        *,
        bounds: Any = None,
        left: Boundary | None = None,
        right: Boundary | None = None,
        bottom: Boundary | None = None,
        top: Boundary | None = None,
        back: Boundary | None = None,
        front: Boundary | None = None,
        _ends: Ends | None = None,
        _cut_axes: tuple[int, ...] = (),
    ) -> None:
        ends = _ends if bounds is None else _checked_ends(bounds)
        if dimension is None:
            dimension = len(ends) if ends else 2
        checks.settle(
            self,
            dimension=checks.whole("box.dimension", dimension, 1, 3),
            diffusivity=checks.positive("box.diffusivity", diffusivity),
            _ends=ends,
            _cut_axes=_cut_axes,
        )
        self._settle_size(size)
        self._settle_walls([left, right, bottom, top, back, front])

    def __repr__(self) -> str:
        extent = {"bounds": self._ends} if self._ends else {"size": self.size}
        keys = extent | {"diffusivity": self.diffusivity, "dimension": self.dimension} | self.walls
        return f"Box({', '.join(f'{key}={value!r}' for key, value in keys.items())})"

    def _settle_size(self, size: Any) -> None:
        key = "box.size"
        if self._ends:
            key, spans = "box.bounds", tuple(high - low for low, high in self._ends)
            if len(spans) != self.dimension:
                raise checks.refuse(key, self._ends, f"[low, high] for {self.dimension} axes")
            if size is not None and not np.array_equal(size, spans):
                raise InputError("box.bounds takes the place of box.size. Give only one of them.")
            size = spans
        if not checks.is_list(size):
            checks.settle(self, size=checks.positive(key, 1.0 if size is None else size))
            return
        sides = tuple(checks.positive(key, side) for side in checks.vector(key, size))
        if len(sides) != self.dimension:
            raise checks.refuse(key, size, f"one number or a list of {self.dimension}")
        if max(sides) > MAX_ASPECT_RATIO * min(sides):
            raise checks.refuse(key, sides, f"within a ratio of {MAX_ASPECT_RATIO} to 1")
        checks.settle(self, size=sides)
        if np.abs(self.middle).max() > _FARTHEST * min(sides):
            raise InputError(
                f"box.bounds lies over {_FARTHEST:.0e} of its shortest side from the origin, so "
                "its coordinates would lose too many digits. Subtract an offset from them."
            )

    def _settle_walls(self, given: list[Boundary | None]) -> None:
        for wall, kind, default in zip(WALLS, given, default_walls(self.dimension), strict=True):
            if kind is None:
                kind = UnstatedWall(default)
            if not isinstance(kind, UnstatedWall):
                kind = checked_boundary(f"box.{wall}", kind, WALL_KINDS)
            checks.settle(self, **{wall: kind})
        for axis, (low, high) in enumerate(zip(WALLS[::2], WALLS[1::2], strict=True)):
            kinds = getattr(self, low), getattr(self, high)
            if axis >= self.dimension and set(kinds) != {"periodic"}:
                raise InputError(
                    f"box.{low} and box.{high} exist only in {'2D and ' * (axis == 1)}3D. "
                    f"Set box.dimension = {axis + 1}."
                )
            if kinds.count("periodic") == 1:
                raise InputError(
                    f"box.{low} is {kinds[0]} but box.{high} is {kinds[1]}. "
                    "Periodic walls come in pairs: make both periodic, or neither."
                )

    def with_walls(self, walls: Mapping[str, Boundary]) -> "Box":
        """Return the box with other walls round the same medium.

        What wrapped through a periodic wall is still there when that wall has been replaced.
        """
        replaced = {WALLS.index(wall) // 2 for wall in walls}
        cut_axes = replaced.intersection(self.periodic_axes).union(self._cut_axes)
        return replace(self, **walls, _cut_axes=tuple(sorted(cut_axes)))  # type: ignore[arg-type]

    def with_bounds(self, bounds: Sequence[Sequence[float]]) -> "Box":
        """Return a box with the same walls and D0, and [low, high] for each of its axes."""
        ends = _checked_ends(bounds)
        sides = tuple(high - low for low, high in ends)
        return replace(self, size=sides, dimension=len(ends), _ends=ends)

    def to_table(self) -> dict[str, Any]:
        extent = {"bounds": self._ends} if self._ends else {"size": self.size}
        return extent | {"diffusivity": self.diffusivity, "dimension": self.dimension} | self.walls

    @property
    def sides(self) -> tuple[float, ...]:
        return self.size if isinstance(self.size, tuple) else (self.size,) * self.dimension

    @property
    def length_scale(self) -> float:
        """The shortest side L [length], which is the solvers' unit of length."""
        return min(self.sides)

    @property
    def time_scale(self) -> float:
        """The time L²/D0, which is the solvers' unit of time."""
        return self.length_scale**2 / self.diffusivity

    @property
    def walls(self) -> dict[str, Boundary]:
        """The kind or the reactivity of each wall, by its name and in the order of the axes."""
        return {wall: getattr(self, wall) for wall in WALLS[: 2 * self.dimension]}

    @property
    def absorbing_walls(self) -> tuple[str, ...]:
        return tuple(wall for wall, kind in self.walls.items() if kind == "absorbing")

    @property
    def sinks(self) -> tuple[str, ...]:
        """The names of the walls that absorb or react."""
        return tuple(wall for wall, kind in self.walls.items() if kind not in WALL_KINDS[:2])

    @property
    def periodic_axes(self) -> list[int]:
        return [axis for axis in range(self.dimension) if self.walls[WALLS[2 * axis]] == "periodic"]

    @property
    def repeating_axes(self) -> list[int]:
        """The axes along which regions and maps repeat, whether or not particles can follow."""
        return sorted({*self.periodic_axes, *self._cut_axes})

    @property
    def bounds(self) -> Array:
        """The lowest and the highest corner of the box [length], as [corner][axis]."""
        return np.transpose(self._ends) if self._ends else np.outer([-0.5, 0.5], self.sides)

    @property
    def middle(self) -> Array:
        return np.array([(low + high) / 2 for low, high in self._ends or [(0, 0)] * self.dimension])

    @property
    def half_sides(self) -> Array:
        """Half of each side of the box, in units of L."""
        return np.array(self.sides) / (2 * self.length_scale)

    @property
    def extent_text(self) -> str:
        """Where the box is, in words that follow "the box" in a message."""
        if not self._ends:
            return "is centred on the origin"
        spans = zip("xyz", self._ends, strict=False)
        return "has " + " and ".join(f"{x} from {low:g} to {high:g}" for x, (low, high) in spans)

    def to_scaled(self, points: Array) -> Array:
        """Return points in the solvers' coordinates: from the box's middle, in units of L."""
        return (points - self.middle if self._ends else points) / self.length_scale

    def to_case(self, points: Array) -> Array:
        """Return points that are given in the solvers' coordinates in those of the case."""
        stretched = points * self.length_scale
        return stretched + self.middle if self._ends else stretched

    def reactivity(self, boundary: Boundary) -> float:
        """Return a boundary's κ in units of D0/L: 0 if it reflects, and infinite if it absorbs."""
        if isinstance(boundary, str):
            return math.inf if boundary == "absorbing" else 0.0
        return boundary * self.length_scale / self.diffusivity
