"""Hold and refine a triangulation that follows a medium's edges."""

from dataclasses import dataclass, replace

import numpy as np

from fpcloak.arrays import Array, Counts, Flags, Rows
from fpcloak.fem.general.curved_cells import NONE, swelling
from fpcloak.fem.meshes.simplices import facing_pairs
from fpcloak.model.geometry.curves import Curves, cross

# The two corners of each facet, anticlockwise.
FACETS = np.array([[1, 2], [2, 0], [0, 1]])
# Each layer at a corner is this much smaller than the one around it.
LAYER_RATIO = 0.25


def facet_numbers(vertices: Counts) -> Counts:
    """Return a number for each [cell][facet], which the two cells beside a facet share."""
    ends = np.sort(vertices[:, FACETS], axis=2)
    return np.unique(ends[..., 0] * (vertices.max() + 1) + ends[..., 1], return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Triangles(Rows):
    """The triangles run anticlockwise.

    Each has its own coordinates, so periodic walls need no care.
    """

    vertices: Counts  # [cell][corner], with periodic images identified
    anchor: Array
    offsets: Array  # [cell][corner][axis]
    zone: Counts
    edge: Counts  # [cell][facet]: the medium's edge that it lies on, or NONE
    side: Counts  # [cell][facet]
    tip: Counts  # [cell][corner]: the medium's corner there, or NONE
    parent: Counts
    corner: Counts  # the corner that the cell is a layer of, or NONE

    @property
    def corners(self) -> Array:
        return self.anchor[:, None] + self.offsets

    @property
    def lengths(self) -> Array:
        """Return the length of each straight side, as [cell][facet]."""
        return np.linalg.norm(np.diff(self.offsets[:, FACETS], axis=2)[:, :, 0], axis=2)

    @property
    def areas(self) -> Array:
        return cross(*(self.offsets[:, k] - self.offsets[:, 0] for k in (1, 2))) / 2

    def turned(self, first: Counts) -> "Triangles":
        """Return the same cells, renumbered so that corner ``first`` of each is corner 0."""
        order = (np.arange(len(self))[:, None], (first[:, None] + np.arange(3)) % 3)
        names = ("vertices", "offsets", "edge", "side", "tip")
        return replace(self, **{name: getattr(self, name)[order] for name in names})

    def chords(self, curves: Curves, facet: int) -> tuple[Array, Array]:
        """Return the centre of a facet's arc, from the anchor, and its squared chord.

        The chord is on the unit circle, and is 0 where the facet is straight.
        """
        arcs = curves[self.edge[:, facet]]
        start, end = (self.offsets[:, corner] for corner in FACETS[facet])
        bends, bent = np.zeros(len(self)), (self.edge[:, facet] != NONE) & arcs.curved
        chords = np.linalg.solve(arcs.axes[bent], (end - start)[bent, :, None])
        bends[bent] = (chords**2).sum(axis=(1, 2))
        return arcs.centre - self.anchor, bends

    def on_facet(self, curves: Curves, facet: int, share: float) -> Array:
        """Return the offset of the point a share of the way along a facet, as it curves."""
        start, end = (self.offsets[:, corner] for corner in FACETS[facet])
        centre, bends = self.chords(curves, facet)
        straight = (1 - share) * start + share * end
        return straight + swelling(share * (1 - share) * bends)[:, None] * (straight - centre)

    def _child(
        self, corners: list[tuple[Counts, Array] | int], facets: list[int | None]
    ) -> "Triangles":
        """Return a triangle within each cell, whose ``corners`` are old corners or new points.

        ``facets`` says which old facet each new one lies on, or None.
        """
        none = np.full(len(self), NONE)
        picked = [
            (self.vertices[:, c], self.offsets[:, c], self.tip[:, c])
            if isinstance(c, int)
            else (*c, none)
            for c in corners
        ]
        vertices, offsets, tip = (np.stack(part, axis=1) for part in zip(*picked, strict=True))
        edge, side = (
            np.column_stack([none if facet is None else tags[:, facet] for facet in facets])
            for tags in (self.edge, self.side)
        )
        return replace(self, vertices=vertices, offsets=offsets, edge=edge, side=side, tip=tip)

    def _precedence(self, curves: Curves) -> Array:
        """Return each facet's priority for cutting, as [cell][facet].

        The longest is cut first, unless that cut would graze an arc.
        """
        lengths = self.lengths
        cell, facet = np.nonzero((self.edge != NONE) & curves.curved[self.edge])
        if len(cell):
            bent, chords = self[cell].turned(facet), lengths[cell, facet]
            start, end = bent.offsets[:, 1], bent.offsets[:, 2]
            bulge_angle = 4 * cross(end - start, bent.on_facet(curves, 0, 0.5) - start) / chords**2
            cut_angle = bent.areas / (chords * lengths[cell].max(axis=1))
            lengths[cell, facet] *= np.where(cut_angle < 1.5 * bulge_angle, 1e6, 1)
        return lengths

    def flipped(self, cells: Flags) -> "Triangles":
        """Return a renumbered mesh in which the longest inner facet of these cells is flipped.

        A flip is skipped if it shares a cell with another, or would leave a triangle with under a
        tenth of the area of the smaller one that it replaces.
        """
        cell, facet = facing_pairs(self.vertices, self.edge == NONE)
        longest = (self.lengths * (self.edge == NONE))[cells].argmax(axis=1)
        wanted = np.isin(3 * cell + facet, 3 * np.flatnonzero(cells) + longest).any(axis=1)
        cell, facet = cell[wanted], facet[wanted]
        alone = (np.bincount(cell.ravel(), minlength=len(self))[cell] == 1).all(axis=1)
        cell, facet = cell[alone], facet[alone]
        a, b = (self[cell[:, k]].turned(facet[:, k]) for k in (0, 1))
        halves = a._reaching(b), b._reaching(a)
        fit = np.minimum(*(half.areas for half in halves)) > 0.1 * np.minimum(a.areas, b.areas)
        kept = ~np.isin(np.arange(len(self)), cell[fit])
        return Triangles.joined([self[kept], *(half[fit] for half in halves)])

    def _reaching(self, across: "Triangles") -> "Triangles":
        """Return these cells with corner 2 moved to corner 0 of the cells ``across`` facet 0."""
        far = across.offsets[:, 0] + (across.anchor - self.anchor)
        half = self._child([0, 1, (across.vertices[:, 0], far)], [None, None, 2])
        half.edge[:, 0], half.side[:, 0] = across.edge[:, 1], across.side[:, 1]
        half.tip[:, 2] = across.tip[:, 0]
        return half

    def split(self, curves: Curves, marked: Flags, keep_shapes: bool = True) -> "Triangles":
        """Halve the ``marked`` facets [cell][facet].

        To ``keep_shapes``, a cell that is cut at all is first cut across its foremost facet.
        """
        numbers = facet_numbers(self.vertices)
        halved = np.bincount(numbers[marked], minlength=numbers.max() + 1) > 0
        foremost = numbers[np.arange(len(self)), self._precedence(curves).argmax(axis=1)]
        while keep_shapes and not halved[needed := foremost[halved[numbers].any(axis=1)]].all():
            halved[needed] = True
        middles = np.where(halved, self.vertices.max() + np.cumsum(halved), NONE)[numbers]
        mesh, done = self, []
        while len(mesh):
            cut = (middles != NONE).any(axis=1)
            done.append(mesh[~cut])
            first = np.where(middles[cut] != NONE, mesh[cut]._precedence(curves), -1).argmax(axis=1)
            mesh = mesh[cut].turned(first)
            middles = np.take_along_axis(middles[cut], (first[:, None] + np.arange(3)) % 3, axis=1)
            middle = (middles[:, 0], mesh.on_facet(curves, 0, 0.5))
            halves = (
                mesh._child([0, 1, middle], [0, None, 2]),
                mesh._child([0, middle, 2], [0, 1, None]),
            )
            mesh = Triangles.joined(halves)
            middles = np.vstack([np.where(kept, middles, NONE) for kept in ([0, 0, 1], [0, 1, 0])])
        return Triangles.joined(done)

    def graded(self, curves: Curves, layers: Counts, leaning: float = 1.0) -> "Triangles":
        """Return the mesh with so many geometric ``layers`` at each corner of the medium.

        No cell may touch two corners that have any. A ``leaning`` above 1 settles ties between
        diagonals, which a slight move would tip.
        """
        mesh = replace(self, parent=np.arange(len(self)))
        depths = np.r_[layers, 0][mesh.tip]
        done, tips = [mesh[~depths.any(axis=1)]], mesh[depths.any(axis=1)]
        tips = tips.turned(depths[depths.any(axis=1)].argmax(axis=1))
        apex, next_vertex = tips.offsets[:, 0], self.vertices.max() + 1
        tips = replace(
            tips,
            anchor=tips.anchor + apex,
            offsets=tips.offsets - apex[:, None],
            corner=tips.tip[:, 0],
        )
        for layer in range(1, layers.max(initial=0) + 1):
            spokes = tips.vertices[:, :1] * next_vertex + tips.vertices[:, 1:]
            numbers = next_vertex + np.unique(spokes, return_inverse=True)[1]
            next_vertex = numbers.max(initial=next_vertex - 1) + 1
            one = (numbers[:, 0], tips.on_facet(curves, 2, LAYER_RATIO))
            other = (numbers[:, 1], tips.on_facet(curves, 1, 1 - LAYER_RATIO))
            # The shorter diagonal of each trapezoid.
            diagonals = one[1] - tips.offsets[:, 2], other[1] - tips.offsets[:, 1]
            first = np.less(*np.linalg.norm(diagonals, axis=2) * [[1], [leaning]])
            done += [
                tips._child([one, 1, 2], [0, None, 2])[first],
                tips._child([one, 2, other], [1, None, None])[first],
                tips._child([other, 1, 2], [0, 1, None])[~first],
                tips._child([one, 1, other], [None, None, 2])[~first],
            ]
            tips = tips._child([0, one, other], [None, 1, 2])
            done.append(tips[layers[tips.corner] == layer])
            tips = tips[layers[tips.corner] > layer]
        return Triangles.joined(done)
