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

    Parameters
    ----------
    tolerance
        The error that is allowed in the fractions and in the bin means of Π. The default is 1e-4,
        or 1e-3 in 3D. On an image's own grid it is 0.01, or 0.02 in 3D.
    mesh
        The path of your own gmsh ``.msh`` file, in the case's coordinates. Among solids in 3D its
        cells are bisected where the error is, unless ``degree`` is given too.
    degree
        The polynomial degree of the elements, from 1 to 8. Left out, the tolerance chooses it.
    mesh_size
        The size [length] of the cells. Left out, the tolerance chooses it.
    krylov_size
        The number of Krylov vectors for the evolution in time. Left out, the tolerance chooses it.
    small_fractions
        Whether a wall that takes very little is solved to a relative accuracy, for a radial cloak
        in a plain box. Left out, it is on in 2D with a point source or several absorbing walls.
    max_unknowns
        The number of unknowns at which refinement stops. The default is 100,000 in 1D, 500,000 in
        2D, 150,000 in 3D, and 3 million on an image's own grid.
    image_grid
        Whether a 2D image is solved on its own pixels, and not on a mesh. Left out, it is if that
        is faster.
    solver
        The linear solver: ``"direct"``, ``"iterative"``, or ``"auto"`` to choose by size.
    petsc_options
        Options for PETSc's solver, as in ``{"pc_type": "gamg"}``.

    Examples
    --------
    >>> import fpcloak as fp
    >>> fine = fp.Case(box=fp.Box(dimension=1), fem=fp.FemSettings(tolerance=1e-6))
    >>> bool(fp.solve(fine).fem.error_estimate < 1e-6)
    True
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
