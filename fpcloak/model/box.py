"""The box and its walls."""

import math
import numbers
import unicodedata
from dataclasses import KW_ONLY, dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.inputs import checks

# Wall 2·axis is at the low end of that axis (x, y, z), and wall 2·axis + 1 at the high end.
WALLS = ("left", "right", "bottom", "top", "back", "front")
WALL_KINDS = ("periodic", "reflecting", "absorbing")
MAX_ASPECT_RATIO = 1000

# A kind of wall, or a reactivity κ [length/time]: J·n = κP.
type Boundary = str | float


def checked_boundary(key: str, value: object, kinds: tuple[str, ...] = WALL_KINDS[1:]) -> Boundary:
    if isinstance(value, str):
        return checks.choice(key, value, kinds)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise checks.refuse(key, value, f"one of {', '.join(kinds)}, or a reactivity")
    return checks.number(key, value, low=0) or "reflecting"


def checked_name(key: str, name: object) -> str:
    """The name of a region or a hole, which results list beside the walls."""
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


@dataclass(frozen=True)
class Box:
    """A box centred on the origin, filled with a medium of diffusivity D0 [length²/time].

    ``size`` is one side, or one for each axis. ``back`` and ``front`` bound z in 3D.
    A wall that is a number is reactive, with that reactivity [length/time].
    """

    size: float | tuple[float, ...] = 1.0
    diffusivity: float = 1.0
    dimension: int = 2
    _: KW_ONLY
    left: Boundary = "periodic"
    right: Boundary = "periodic"
    bottom: Boundary = "absorbing"
    top: Boundary = "reflecting"
    back: Boundary = "periodic"
    front: Boundary = "periodic"

    def __post_init__(self) -> None:
        checks.settle(
            self,
            dimension=checks.whole("box.dimension", self.dimension, 2, 3),
            diffusivity=checks.positive("box.diffusivity", self.diffusivity),
            **{w: checked_boundary(f"box.{w}", getattr(self, w), WALL_KINDS) for w in WALLS},
        )
        self._settle_size()
        if self.dimension == 2 and {self.back, self.front} != {"periodic"}:
            raise InputError("box.back and box.front exist only in 3D. Set box.dimension = 3.")
        for low, high in zip(WALLS[::2], WALLS[1::2], strict=True):
            if (getattr(self, low) == "periodic") != (getattr(self, high) == "periodic"):
                raise InputError(
                    f"box.{low} is {getattr(self, low)} but box.{high} is {getattr(self, high)}. "
                    "Periodic walls come in pairs: make both periodic, or neither."
                )

    def _settle_size(self) -> None:
        if not checks.is_list(self.size):
            checks.settle(self, size=checks.positive("box.size", self.size))
            return
        sides = tuple(checks.positive("box.size", s) for s in checks.vector("box.size", self.size))
        if len(sides) != self.dimension:
            raise checks.refuse("box.size", self.size, f"one number or a list of {self.dimension}")
        if max(sides) > MAX_ASPECT_RATIO * min(sides):
            raise checks.refuse("box.size", sides, f"within a ratio of {MAX_ASPECT_RATIO} to 1")
        checks.settle(self, size=sides)

    @property
    def sides(self) -> tuple[float, ...]:
        return self.size if isinstance(self.size, tuple) else (self.size,) * self.dimension

    @property
    def length_scale(self) -> float:
        """L, the shortest side."""
        return min(self.sides)

    @property
    def time_scale(self) -> float:
        """L²/D0."""
        return self.length_scale**2 / self.diffusivity

    @property
    def walls(self) -> dict[str, Boundary]:
        """Wall name → kind, in the order of ``WALLS``."""
        return {wall: getattr(self, wall) for wall in WALLS[: 2 * self.dimension]}

    @property
    def absorbing_walls(self) -> tuple[str, ...]:
        return tuple(wall for wall, kind in self.walls.items() if kind == "absorbing")

    @property
    def sinks(self) -> tuple[str, ...]:
        """The walls that absorb or react."""
        return tuple(wall for wall, kind in self.walls.items() if kind not in WALL_KINDS[:2])

    @property
    def periodic_axes(self) -> list[int]:
        return [axis for axis in range(self.dimension) if self.walls[WALLS[2 * axis]] == "periodic"]

    @property
    def bounds(self) -> Array:
        """[lowest, highest][axis]."""
        return np.outer([-0.5, 0.5], self.sides)

    def reactivity(self, boundary: Boundary) -> float:
        """κ in units of D0/L: 0 if it reflects, and infinite if it absorbs."""
        if isinstance(boundary, str):
            return math.inf if boundary == "absorbing" else 0.0
        return boundary * self.length_scale / self.diffusivity
