"""What every kind of data shares as a part of a likelihood: solves on meshes that stay fixed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.fem.repeated.driven_line import ChangedCase, DrivenLine
from fpcloak.fem.repeated.fixed_line import FixedLine
from fpcloak.model.case import Case
from fpcloak.search.fit_model import FitModel
from fpcloak.search.ranks import parallel_map
from fpcloak.search.unknowns import unless_impossible

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class LikelihoodPart(ABC):
    """A part gives the terms of some data, on meshes that suit ``near``, made ``finer`` by steps.

    ``of_case`` names the parameters that a solve depends on. Its public methods are collective.
    """

    def __init__(
        self, model: FitModel, of_case: Collection[str], near: Array, finer: int, comm: "Intracomm"
    ) -> None:
        self.model, self._near, self._finer, self._comm = model, near, finer, comm
        unused = {f"parameters.{name}" for name in model.case.parameters if name not in of_case}
        paths = [unknown.path for unknown in model.unknowns.each]
        self.needs_a_solve = np.ones(len(near), bool)  # the values of any free maps come last
        self.needs_a_solve[: len(paths)] = [path not in ("", *unused) for path in paths]

    @abstractmethod
    def terms(self, points: list[Array]) -> list[Array | None]:
        """Return the terms at each point, or None at a point that is not possible."""

    @abstractmethod
    def require(self, point: Array) -> None:
        """Raise why a point is not possible, if it is not."""

    @abstractmethod
    def _first_solve(self, point: Array) -> tuple[Any, Case]:
        """Return the mesh of the first condition, and its case at a point."""

    def rough_coordinates(self) -> Flags:
        """Return for each coordinate whether a small move of it cannot keep the fixed mesh."""
        every = range(len(self._near))
        return np.array(parallel_map(self._comm, self._needs_a_new_mesh, every), bool)

    def _needs_a_new_mesh(self, coordinate: int) -> bool:
        if coordinate >= len(self.model.keys) or not self.needs_a_solve[coordinate]:
            return False
        model, moved = self.model, self._near.copy()
        low, at, high = (each[coordinate] for each in (model.lower, self._near, model.upper))
        size = max(model.sizes(self._near)[coordinate], model.case.box.length_scale)
        mesh = self._first_solve(self._near)[0]
        moved[coordinate] += math.copysign(0.002 * min(size, high - low), low + high - 2 * at)
        # If the case is refused, its outlines have not merely moved.
        return unless_impossible(lambda: mesh.follows(self._first_solve(moved)[1])) is False


def case_for(mesh: Any, case: Case, changes: dict[str, Any]) -> Any:
    """Return the changed case to solve on a mesh, with no more checks than that mesh needs."""
    if isinstance(mesh, DrivenLine):
        return ChangedCase(case, changes)
    return case._nearby(changes) if isinstance(mesh, FixedLine) else case.updated(changes)
