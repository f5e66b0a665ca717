"""The box, its walls, and where the particles start."""

from dataclasses import KW_ONLY, dataclass

from fpcloak.errors import InputError
from fpcloak.inputs import checks

# Wall 2·axis is at the low end of that axis (x, y, z), and wall 2·axis + 1 at the high end.
WALLS = ("left", "right", "bottom", "top", "back", "front")
WALL_KINDS = ("periodic", "reflecting", "absorbing")
MAX_ASPECT_RATIO = 1000


@dataclass(frozen=True)
class Box:
    """A box centred on the origin, filled with a medium of diffusivity D0 [length²/time].

    ``size`` is one side, or one for each axis. ``back`` and ``front`` bound z in 3D.
    """

    size: float | tuple[float, ...] = 1.0
    diffusivity: float = 1.0
    dimension: int = 2
    _: KW_ONLY
    left: str = "periodic"
    right: str = "periodic"
    bottom: str = "absorbing"
    top: str = "reflecting"
    back: str = "periodic"
    front: str = "periodic"

    def __post_init__(self) -> None:
        checks.settle(
            self,
            dimension=checks.whole("box.dimension", self.dimension, 2, 3),
            diffusivity=checks.positive("box.diffusivity", self.diffusivity),
            **{w: checks.choice(f"box.{w}", getattr(self, w), WALL_KINDS) for w in WALLS},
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
    def walls(self) -> dict[str, str]:
        """Wall name → kind, in the order of ``WALLS``."""
        return {wall: getattr(self, wall) for wall in WALLS[: 2 * self.dimension]}

    @property
    def absorbing_walls(self) -> tuple[str, ...]:
        return tuple(wall for wall, kind in self.walls.items() if kind == "absorbing")


@dataclass(frozen=True)
class Source:
    """Where unit mass starts.

    ``line``: evenly on the top wall. ``point``: at ``position``. ``uniform``: evenly over the
    part of the box that is outside the cloak.
    """

    kind: str = "line"
    position: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        kind = checks.choice("source.kind", self.kind, ("line", "point", "uniform"))
        checks.settle(self, kind=kind)
        if self.position is None:
            if kind == "point":
                raise InputError("A point source needs source.position, such as [0.0, 0.4].")
        elif kind == "point":
            checks.settle(self, position=checks.vector("source.position", self.position))
        else:
            raise InputError(
                f'source.position means nothing for a {kind} source. Set source.kind = "point", '
                "or remove it."
            )
