"""Join the two sides of a cut mesh again, for a variant that lacks the membrane there."""

import numpy as np
from dolfinx.common import IndexMap

from fpcloak.arrays import Counts, Flags
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.meshes.simplices import barycentric
from fpcloak.model.geometry.arrangement import groups


class GluedSpace(Space):
    """This space has the cells of another, but is continuous across some of its cuts."""

    def __init__(self, cut: Space, is_glued: Flags) -> None:
        """Join the unknowns that face each other at these [cell][facet]. Collective."""
        self.domain, self.degree, self.comm = cut.domain, cut.degree, cut.comm
        self.element, self._is_glued = cut.element, is_glued
        # Each set of unknowns is kept as the first of them, on the rank that owns that.
        same = groups(cut.unknowns, _facing_unknowns(cut, is_glued))
        first = np.unique(same, return_index=True)[1][same]
        kept, numbers = np.unique(first, return_inverse=True)
        ends = np.searchsorted(kept, self.comm.allgather(cut.stop))
        self.start, self.stop = int(np.r_[0, ends][self.comm.rank]), int(ends[self.comm.rank])
        self.unknowns, dofs = len(kept), numbers[cut.global_numbers(cut.cell_dofs)]
        is_own = (dofs >= self.start) & (dofs < self.stop)
        ghosts = np.unique(dofs[~is_own]).astype(np.int64)
        owners = np.searchsorted(ends, ghosts, side="right").astype(np.int32)
        self.index_map = IndexMap(self.comm, self.own_size, ghosts, owners, tag=1)
        local = np.where(is_own, dofs - self.start, self.own_size + np.searchsorted(ghosts, dofs))
        self.cell_dofs = local.astype(np.int32)

    def of_degree(self, degree: int) -> Space:
        return GluedSpace(Space(self.domain, degree), self._is_glued)


def _facing_unknowns(space: Space, is_glued: Flags) -> Counts:
    """Return the global numbers [pair][side] of unknowns at one place of a glued facet."""
    cell, facet = np.nonzero(is_glued)
    functions, vertices = space.facet_dofs(facet), space.domain.cells.uncut[cell]
    # A place is told by the facet's vertices, which both sides share, and its weight on each.
    is_opposite = np.arange(vertices.shape[1]) == facet[:, None]
    order = np.argsort(np.where(is_opposite, -1, vertices), axis=1)[:, None, 1:]
    weights = barycentric(space.element.basix_element.points)[functions]
    corners = np.broadcast_to(vertices[:, None], weights.shape)
    parts = corners, np.rint(1e6 * weights).astype(np.int64)
    places = np.concatenate([np.take_along_axis(each, order, axis=2) for each in parts], axis=2)
    dofs = space.global_numbers(np.take_along_axis(space.cell_dofs[cell], functions, axis=1))
    mine = places.reshape(-1, places.shape[2]), dofs.ravel()
    places, dofs = map(np.concatenate, zip(*space.comm.allgather(mine), strict=True))
    return dofs[np.lexsort(places.T)].reshape(-1, 2)
