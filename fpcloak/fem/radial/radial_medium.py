"""Give the operators a radial medium on its curved cells."""

from abc import abstractmethod
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium, PulledBack, Trap
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.meshes.simplices import OUTSIDE, facets_on_wall
from fpcloak.fem.radial.polar_cells import Cells
from fpcloak.fem.radial.pullback import current_at, pulled_back, weights_at
from fpcloak.fem.radial.shell_coefficients import ShellCoefficients
from fpcloak.model.scaled import ScaledCase

# The exit time feels the frozen zone out to this many times its depth.
_FELT_BEYOND_THE_CUT = 1.5


class MediumWithShells(MeshedMedium):
    """This medium may hold a radial cloak. ``cloak`` has its coefficients, or is empty."""

    def __init__(self, scaled: ScaledCase, cloak: ShellCoefficients | None = None) -> None:
        super().__init__(scaled)
        self.cloak = cloak = cloak or ShellCoefficients(scaled)
        self.cloaks = [cloak] if cloak.medium.shells else []  # all that the mesh must follow
        self.trap = Trap(cloak.traps, cloak.trap_delay, cloak.is_temporary_trap, cloak.core_share)
        self.coefficient_error = cloak.error
        if cloak.cut_shell >= 0:
            ring = cloak.medium.shells[cloak.cut_shell].inner
            self.frozen_radius = ring + _FELT_BEYOND_THE_CUT * cloak.cut_depth

    @abstractmethod
    def polar(self, cells: Any) -> Cells:
        """Return the polar geometry of these cells, as a radial cloak sees them."""

    def trap_dofs(self, space: Space) -> Counts:
        """Return the global numbers of the unknowns on a trap's ring and behind it. Collective."""
        if not self.trap.exists:
            return super().trap_dofs(space)
        cells, cut_shell = self.polar(space.domain.cells), self.cloak.cut_shell
        touching = (cells.depths == 0) & (cells.shell == cut_shell)[:, None]
        chosen = touching.sum(axis=1) == self.scaled.dimension
        functions = space.facet_dofs(touching[chosen].argmin(axis=1))
        on_ring = np.take_along_axis(space.cell_dofs[chosen], functions, axis=1)
        behind = space.cell_dofs[(cells.shell != OUTSIDE) & (cells.shell < cut_shell)]
        mine = space.global_numbers(np.union1d(on_ring, behind))
        return np.unique(np.concatenate(space.domain.comm.allgather(mine)))


class MeshedRadialMedium(MediumWithShells):
    """This gives the operators a radial case's coefficients and walls."""

    def pulled_back(self, cells: Cells, points: Array) -> PulledBack:
        return PulledBack(*pulled_back(cells, self.cloak, points))

    def weights(self, cells: Cells, reference: Array) -> Array:
        return weights_at(cells, self.cloak, reference)

    def current(self, cells: Cells, reference: Array, u: Array, slopes: Array) -> Array:
        return current_at(cells, self.cloak, reference, slopes)

    def start_density(self, cells: Cells, points: Array, capacity: Array) -> Array:
        return capacity * (cells.shell == OUTSIDE)[:, None]

    def facets_on(self, cells: Cells, name: str) -> tuple[Counts, Counts]:
        return facets_on_wall(self.scaled, name, cells.corners + self.scaled.centre)

    def polar(self, cells: Cells) -> Cells:
        return cells

    def in_core(self, cells: Cells) -> Flags:
        return cells.within(self.cloak.medium.core_radius)
