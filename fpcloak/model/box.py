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
from fpcloak.inputs.timed_numbers import TimedNumber, with_timed_numbers
from fpcloak.model.reservoir import Reservoir

# Wall 2·axis is at the low end of that axis (x, y, z), and wall 2·axis + 1 at the high end.
WALLS = ("left", "right", "bottom", "top", "back", "front")
WALL_KINDS = ("periodic", "reflecting", "absorbing")
MAX_ASPECT_RATIO = 1000
_FARTHEST = 1e5

# The area of a surface of each symmetry, at unit radius, and the power of the radius in it.
SYMMETRIES = {"cylinder": (2 * math.pi, 1), "sphere": (4 * math.pi, 2)}

# A kind of wall, a reactivity κ [length/time] as in J·n = κP, or a reservoir.
type Boundary = str | float | Reservoir
type GivenBoundary = Boundary | Mapping[str, float] | None
type Ends = tuple[tuple[float, ...], ...]


class UnstatedWall(str):
    """The kind of a wall that the user left at its default."""


def default_walls(dimension: int, symmetry: str | None = None) -> tuple[str, ...]:
    """Return the walls that lead from the top to the bottom, or in 1D from left to right."""
    if dimension == 1:
        return ("reflecting", "absorbing", *["periodic"] * 4)
    side = "reflecting" if symmetry else "periodic"
    return (side, side, "absorbing", "reflecting", "periodic", "periodic")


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
    if isinstance(value, Mapping | Reservoir):
        return value if isinstance(value, Reservoir) else Reservoir.from_table(key, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        wanted = f"one of {', '.join(kinds)}, a reactivity, or {{concentration = 1.0}}"
        raise checks.refuse(key, value, wanted)
    reactivity = checks.number(key, value, low=0)
    return reactivity if reactivity or isinstance(value, TimedNumber) else "reflecting"


def without_concentration(boundary: Boundary) -> str | float:
    """Return the kind or the reactivity that a boundary has if a reservoir's concentration is 0."""
    return (boundary.transfer or "absorbing") if isinstance(boundary, Reservoir) else boundary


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
    number: the reactivity κ [length/time] in J·n = κP. A reservoir is ``{"concentration": c}``,
    which holds P = c, or ``{"concentration": c, "transfer": κ}``, which has J·n = κ(P − c). Each of
    these numbers may be a formula of the time t, and in 1D so may the ``bounds``.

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
    symmetry
        ``"cylinder"`` or, in 1D, ``"sphere"``. Then x is the radius, which by default starts at 0,
        and in 2D y is the axis and the left and right walls reflect by default.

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
    symmetry: str | None
    _ends: Ends | None  # the bounds as they were given
    _cut_axes: tuple[int, ...]  # they were periodic, until ``with_walls`` replaced their walls

    def __init__(
        self,
        size: Any = None,
        diffusivity: float = 1.0,
        dimension: int | None = None,
        *,
        bounds: Any = None,
        left: GivenBoundary = None,
        right: GivenBoundary = None,
        bottom: GivenBoundary = None,
        top: GivenBoundary = None,
        back: GivenBoundary = None,
        front: GivenBoundary = None,
        symmetry: str | None = None,
        _ends: Ends | None = None,
        _cut_axes: tuple[int, ...] = (),
    ) -> None:
        ends = _ends if bounds is None else _checked_ends(with_timed_numbers("box.bounds", bounds))
        if dimension is None:
            dimension = len(ends) if ends else 2
        checks.settle(
            self,
            dimension=checks.whole("box.dimension", dimension, 1, 3),
            diffusivity=checks.positive("box.diffusivity", diffusivity),
            _ends=ends,
            _cut_axes=_cut_axes,
        )
        if symmetry is not None:
            symmetry = checks.choice("box.symmetry", symmetry, SYMMETRIES)
        checks.settle(self, symmetry=symmetry)
        self._settle_size(size)
        self._settle_walls([left, right, bottom, top, back, front])
        if symmetry:
            self._check_symmetry()

    def __repr__(self) -> str:
        return f"Box({', '.join(f'{key}={value!r}' for key, value in self.to_table().items())})"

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

    def _settle_walls(self, given: list[GivenBoundary]) -> None:
        defaults = default_walls(self.dimension, self.symmetry)
        for wall, kind, default in zip(WALLS, given, defaults, strict=True):
            follows_symmetry = wall in WALLS[:2] and isinstance(kind, UnstatedWall)
            if kind is None or (follows_symmetry and self.dimension == 2):
                kind = UnstatedWall(default)
            if not isinstance(kind, UnstatedWall):
                kind = checked_boundary(
                    key := f"box.{wall}", with_timed_numbers(key, kind), WALL_KINDS
                )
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

    def _check_symmetry(self) -> None:
        key, most = f'box.symmetry = "{self.symmetry}"', 3 - self.radial_power
        if self.dimension > most:
            raise InputError(
                f"{key} is for a box in {'1D' if most == 1 else '1D or 2D'}, whose x is the "
                f"radius. Set box.dimension = {most}, or remove it."
            )
        if self.bounds[0, 0] < 0:
            raise InputError(f"With {key}, x is the radius. Let box.bounds start at 0 or above.")
        if self.left == "periodic":
            raise InputError(
                f"With {key}, x is the radius, so box.left and box.right cannot be periodic. Set "
                'them to "reflecting".'
            )
        if self.has_axis and self.left != "reflecting":
            raise InputError(
                f"With {key}, the left wall is at the radius 0 and has no area. Set box.left = "
                '"reflecting", or let box.bounds start at an inner radius.'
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
        table = extent | {"diffusivity": self.diffusivity, "dimension": self.dimension} | self.walls
        return table | ({"symmetry": self.symmetry} if self.symmetry else {})

    @property
    def _placed_ends(self) -> Ends | None:
        """The ends of each axis, unless the box is centred on the origin by default."""
        if self._ends or not self.symmetry:
            return self._ends
        return ((0.0, self.sides[0]), *((-side / 2, side / 2) for side in self.sides[1:]))

    @property
    def radial_power(self) -> int:
        """The power of the radius x in a volume: 1 in a cylinder, 2 in a sphere, and else 0."""
        return SYMMETRIES[self.symmetry][1] if self.symmetry else 0

    @property
    def volume_dimension(self) -> int:
        """The power of a length in the volume that a density is of."""
        return self.dimension + self.radial_power

    @property
    def has_axis(self) -> bool:
        """Whether the left wall is the axis or the centre of a symmetry."""
        return bool(self.symmetry and self.bounds[0, 0] == 0)

    def radii(self, points: Array) -> Array:
        """Return the radius [L] of points […][axis] that are in the solvers' coordinates."""
        return np.maximum(points[..., 0] + self.middle[0] / self.length_scale, 0)

    def volume_factor(self, points: Array) -> Array:
        """Return the true volume for each unit of the box's own: 1, 2πr or 4πr², in units of L."""
        if not self.symmetry:
            return np.ones(points.shape[:-1])
        return SYMMETRIES[self.symmetry][0] * self.radii(points) ** self.radial_power

    @property
    def volume(self) -> float:
        """The volume of the whole body, or of a unit length of a cylinder in 1D."""
        if not self.symmetry:
            return math.prod(self.sides)
        (area, power), (inner, outer) = SYMMETRIES[self.symmetry], self.bounds[:, 0].tolist()
        section = area * (outer ** (power + 1) - inner ** (power + 1)) / (power + 1)
        return section * math.prod(self.sides[1:])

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
        """The names of the walls that take all that reaches them, reservoirs among them."""
        kinds = {wall: without_concentration(kind) for wall, kind in self.walls.items()}
        return tuple(wall for wall, kind in kinds.items() if kind == "absorbing")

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
        ends = self._placed_ends
        return np.transpose(ends) if ends else np.outer([-0.5, 0.5], self.sides)

    @property
    def middle(self) -> Array:
        ends = self._placed_ends or [(0, 0)] * self.dimension
        return np.array([(low + high) / 2 for low, high in ends])

    @property
    def half_sides(self) -> Array:
        """Half of each side of the box, in units of L."""
        return np.array(self.sides) / (2 * self.length_scale)

    @property
    def extent_text(self) -> str:
        """Where the box is, in words that follow "the box" in a message."""
        if not self._placed_ends:
            return "is centred on the origin"
        spans = zip("xyz", self._placed_ends, strict=False)
        return "has " + " and ".join(f"{x} from {low:g} to {high:g}" for x, (low, high) in spans)

    def to_scaled(self, points: Array) -> Array:
        """Return points in the solvers' coordinates: from the box's middle, in units of L."""
        return (points - self.middle if self._placed_ends else points) / self.length_scale

    def to_case(self, points: Array) -> Array:
        """Return points that are given in the solvers' coordinates in those of the case."""
        stretched = points * self.length_scale
        return stretched + self.middle if self._placed_ends else stretched

    def reactivity(self, boundary: Boundary) -> float:
        """Return a boundary's κ in units of D0/L: 0 if it reflects, and infinite if it absorbs."""
        if isinstance(kind := without_concentration(boundary), str):
            return math.inf if kind == "absorbing" else 0.0
        return kind * self.length_scale / self.diffusivity
