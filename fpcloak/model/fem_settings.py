"""The ``[fem]`` table of a case."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from fpcloak.inputs import checks
from fpcloak.model.defaults import is_given

MAX_DEGREE = 8
MAX_UNKNOWNS = 200_000_000


@dataclass(frozen=True)
class FemSettings:
    """How the finite elements are run.

    ``tolerance`` is on the bin means of Π. It picks
    whichever of ``degree``, ``mesh_size`` [length] and ``krylov_size`` are left out.
    ``small_fractions`` asks for relative accuracy where a wall takes very little; left out, it is
    on in 2D if the source is a point or several walls absorb. ``image_grid`` says whether a 2D
    image is solved on its own pixels, and not on a mesh; left out, it is if that is faster.
    """

    tolerance: float | None = None
    _: KW_ONLY
    mesh: str | None = None
    degree: int | None = None
    mesh_size: float | None = None
    krylov_size: int | None = None
    small_fractions: bool | None = None
    max_unknowns: int | None = None
    image_grid: bool | None = None
    solver: str = "auto"
    petsc_options: Mapping[str, str | float | bool] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        optional = {
            "tolerance": lambda key, value: checks.positive(key, value, high=1),
            "mesh": _path,
            "small_fractions": checks.flag,
            "image_grid": checks.flag,
            "max_unknowns": lambda key, value: checks.whole(key, value, 100, MAX_UNKNOWNS),
            "degree": lambda key, value: checks.whole(key, value, 1, MAX_DEGREE),
            "mesh_size": checks.positive,
            "krylov_size": lambda key, value: checks.whole(key, value, 1, 500),
        }
        for name, check in optional.items():
            if is_given(getattr(self, name)):
                checks.settle(self, **{name: check(f"fem.{name}", getattr(self, name))})
        options = self.petsc_options
        if not isinstance(options, Mapping) or not all(
            isinstance(value, str | float | int) for value in options.values()
        ):
            raise checks.refuse("fem.petsc_options", options, 'a table such as {pc_type = "gamg"}')
        checks.settle(
            self,
            solver=checks.choice("fem.solver", self.solver, ("auto", "direct", "iterative")),
            petsc_options=dict(options),
        )


def _path(key: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise checks.refuse(key, value, "the path of a .msh file")
    return os.fspath(value)
