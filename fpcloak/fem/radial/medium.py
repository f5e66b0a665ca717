"""A radial medium on its curved cells."""

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.medium import MeshedMedium, PulledBack
from fpcloak.fem.mesh.simplices import OUTSIDE, facets_on_wall
from fpcloak.fem.radial.geometry import Cells
from fpcloak.fem.radial.pullback import pulled_back, weights_at


class MeshedRadialMedium(MeshedMedium):
    def pulled_back(self, cells: Cells, points: Array) -> PulledBack:
        return PulledBack(*pulled_back(cells, self.cloak, points))

    def weights(self, cells: Cells, reference: Array) -> Array:
        return weights_at(cells, self.cloak, reference)

    def start_density(self, cells: Cells, points: Array, capacity: Array) -> Array:
        return capacity * (cells.shell == OUTSIDE)[:, None]

    def facets_on(self, cells: Cells, name: str) -> tuple[Counts, Counts]:
        return facets_on_wall(self.scaled, name, cells.corners + self.scaled.centre)

    def polar(self, cells: Cells) -> Cells:
        return cells

    def in_core(self, cells: Cells) -> Flags:
        return cells.within(self.cloak.medium.core_radius)
