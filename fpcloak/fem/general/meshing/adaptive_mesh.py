"""Adapt a 2D mesh, with finer cells where the solution is rough and deeper layers at corners."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.errors import ComputationError, InputError, UnfitMesh
from fpcloak.fem.general.curved_cells import NONE, GeneralMesh
from fpcloak.fem.general.meshing import first_mesh
from fpcloak.fem.general.meshing.feature_sizes import SizeField
from fpcloak.fem.general.meshing.mesh_to_cells import finished, shaped
from fpcloak.fem.general.meshing.triangles import FACETS, LAYER_RATIO, Triangles
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.fem.radial.radial_medium import MediumWithShells
from fpcloak.model.fields.scalars import place
from fpcloak.model.fields.tensors import adjugates
from fpcloak.model.general.corners import Corner
from fpcloak.model.general.wedge import Wedge
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.mesh_groups import all_cells, read_own_mesh
from fpcloak.model.scaled import ScaledCase

# Layers go down to this size [L]. On a wall they stop sooner, since it holds plain coordinates.
_DEEPEST, _DEEPEST_ON_WALL = 1e-24, 1e-8
# The widest angle [radians] of a cell at a corner with layers, as its tensor sees it.
_WIDEST = 1.35
# At a step in Π, a tip spans this many tolerances of a bin, or this part of the way to the next.
_STEP_IN_TOLERANCES, _TIPS_TO_A_BIN = 5.0, 30.0


class AdaptiveMesh:
    """An adaptive mesh is a triangulation on rank 0, with a count of ``layers`` at each corner."""

    def __init__(self, medium: MediumWithShells, sizing: Sizing, most_cells: int) -> None:
        self._scaled, self._sizing = sizing.scaled, sizing
        self._medium, self._cloaks = self._scaled.case.general, medium.cloaks
        self._curves = self._medium.edges.curves
        self.mesh = self._first_mesh(most_cells)
        corners = self._medium.corners
        self.orders, strengths, self.unmatched, self.singular, steps = self._worst_at_corners()
        self._floors = np.array([self._floor(corner) for corner in corners])
        self.layers = np.zeros(len(corners), dtype=np.int64)
        self.layers += self._layers_down_to(steps)
        budget = (self._scaled.case.fem.tolerance or 0) / 5
        self.deepen(strengths * self._tip_sizes() ** self.orders, budget)

    def _worst_at_corners(self) -> tuple[Array, Array, Flags, Flags, Array]:
        """Return what each corner needs, in the variant that needs most there.

        That is the order and the strength of its singularity, whether P has no limit there, whether
        it is singular at all, and the size of its tip for a step in Π.
        """
        own = [_vertex(self._medium, corner) for corner in self._medium.corners]
        if self._scaled.case.is_static:
            found = _needs(self._scaled)
        else:
            at_vertex = {vertex: [(2.0, 0.0, False, False, math.inf)] for vertex in own}
            for scaled in (each.scaled for each in self._sizing.variants):
                medium = scaled.case.general
                for corner, needs in zip(medium.corners, _needs(scaled), strict=True):
                    at_vertex[_vertex(medium, corner)].append(needs)
            worst: tuple[Any, ...] = (min, max, any, any, min)
            columns = (zip(*at_vertex[vertex], strict=True) for vertex in own)
            found = [tuple(f(c) for f, c in zip(worst, each, strict=True)) for each in columns]
        orders, strengths, unmatched, singular, steps = np.reshape(found, (-1, 5)).T
        return orders, strengths, unmatched > 0, singular > 0, steps

    def _first_mesh(self, most_cells: int) -> Triangles:
        """Return the user's mesh, or else gmsh's split until it resolves the medium."""
        settings = self._scaled.case.fem
        if settings.mesh is not None:
            own = read_own_mesh(settings.mesh, self._medium.box)
            points = self._medium.box.to_scaled(own.points)
            try:
                return first_mesh.adopted(self._medium, points, all_cells(own))
            except UnfitMesh as error:
                raise InputError(f"fem.mesh {settings.mesh}: {error}.") from error
        sizes = SizeField(self._sizing, most_cells // 4)
        try:
            mesh = self._unfolded(min(sizes.largest, 0.3))
        except UnfitMesh as error:
            raise ComputationError(
                f"The case could not be meshed: {error}. Where outlines all but touch, make them "
                "meet exactly, or part them by at least 1e-5 of the box."
            ) from error
        while len(mesh) < most_cells:
            lengths, corners = mesh.lengths, mesh.corners
            points = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
            wanted = sizes(points.reshape(-1, 2)).reshape(-1, 4)
            long = lengths.max(axis=1) > 1.5 * np.minimum(wanted[:, 3], 1.5 * wanted.min(axis=1))
            if not long.any():
                break
            mesh = mesh.split(
                self._curves, long[:, None] & (lengths == lengths.max(axis=1)[:, None])
            )
        return mesh

    def _unfolded(self, size: float) -> Triangles:
        """Return a first mesh by gmsh, after up to six tries to rid it of folded cells.

        gmsh sees only chords, so a facet of a flat cell may pass through the arc beside it. That
        facet is flipped, or else the arc is halved and gmsh starts again.
        """
        unfit = np.empty((0, 2))
        for _ in range(6):
            mesh = first_mesh.generated(self._medium, size, self._sizing.scale, unfit)
            if (folded := shaped(mesh, self._scaled).folded()).any():
                mesh = mesh.flipped(folded)
                folded = shaped(mesh, self._scaled).folded()
            if not folded.any():
                break
            middles = mesh.corners[:, FACETS].mean(axis=2)
            unfit = np.vstack([unfit, middles[folded[:, None] & self._round_sides(mesh)]])
        return mesh

    def _round_sides(self, mesh: Triangles) -> Flags:
        return (mesh.edge != NONE) & self._curves.curved[mesh.edge]

    def _floor(self, corner: Corner) -> float:
        """Return the smallest size of a corner's innermost cells.

        A cusp gets no layers: they fold.
        """
        scaled, source_wall = self._scaled, self._scaled.case.source_wall
        on_walls = np.abs(corner.points[0]) >= scaled.half_sides
        for axis in scaled.periodic_axes:  # such a wall is none, unless the source lies along it
            on_walls[axis] &= source_wall is not None and scaled.plane(source_wall)[0] == axis
        on_wall = on_walls.any()
        return math.inf if corner.has_cusp else _DEEPEST_ON_WALL if on_wall else _DEEPEST

    def _layers_down_to(self, sizes: Array) -> Counts:
        """Return how many more layers each corner can take before its tip is below ``sizes``.

        No tip goes below its corner's floor either.
        """
        ratios = self._tip_sizes() / np.maximum(sizes, self._floors)
        return np.floor(np.log(np.maximum(ratios, 1)) / -math.log(LAYER_RATIO)).astype(np.int64)

    def _tip_sizes(self) -> Array:
        sizes, (cell, corner) = np.zeros(len(self.layers)), np.nonzero(self.mesh.tip != NONE)
        np.maximum.at(sizes, self.mesh.tip[cell, corner], self.mesh.lengths[cell].max(axis=1))
        return sizes * LAYER_RATIO**self.layers

    def deepen(self, errors: Array, budget: float) -> bool:
        """Add layers to bring the corners' errors within a budget. Return whether any were."""
        if not errors.sum() > budget:
            return False
        # Corners that are within an even share keep their errors, and the rest share what is left.
        share = even_share(errors, budget)
        step = -math.log(LAYER_RATIO)
        wanted = np.ceil(np.log(np.maximum(errors / share, 1)) / (self.orders * step) - 1e-3)
        added = np.minimum(wanted, self._layers_down_to(self._floors)).astype(np.int64)
        self.layers += added
        return bool(added.any())

    def refine(self, cells: Flags, fans: Flags) -> None:
        """Quarter these cells, and halve the angle that those of ``fans`` have at their corner."""
        across = self._at_layers() & fans[:, None]
        if not (across & ~cells[:, None]).any():
            self.mesh = self.mesh.split(self._curves, np.repeat(cells[:, None], 3, axis=1))
            return
        marked = replace(self.mesh, parent=cells.astype(np.int64))
        marked = marked.split(self._curves, across & ~cells[:, None], keep_shapes=False)
        self.mesh = marked.split(self._curves, np.repeat(marked.parent[:, None] == 1, 3, axis=1))

    def _at_layers(self) -> Flags:
        return np.r_[self.layers, 0][self.mesh.tip] > 0

    def finished(self) -> GeneralMesh:
        """Return the mesh with its corners' layers, refined where a cell is unfit or folds."""
        for _ in range(12):
            self._prepare_corners()
            graded = self.mesh.graded(self._curves, self.layers)
            folded = shaped(graded, self._scaled).folded()
            if not folded.any():
                return finished(graded, self._sizing, self._cloaks)
            unfit = np.bincount(graded.parent[folded], minlength=len(self.mesh)) > 0
            self.mesh = self.mesh.split(self._curves, unfit[:, None] & self._round_sides(self.mesh))
        where = place(self._medium.box.to_case(graded.corners[folded][0, 0]))
        raise ComputationError(
            f"The case could not be meshed near {where}. Part the outlines there."
        )

    def _prepare_corners(self) -> None:
        """Give each cell at most one corner with layers, and a narrow angle there."""
        while (between := self._at_layers()[:, FACETS].all(axis=2) | self._uncuttable()).any():
            self.mesh = self.mesh.split(self._curves, between)
        for _ in range(3):
            cell, corner = np.nonzero(self._at_layers())
            wide = np.zeros(self.mesh.tip.shape, dtype=bool)
            wide[cell, corner] = self._seen_angles(self.mesh[cell].turned(corner)) > _WIDEST
            if not wide.any():
                break
            self.mesh = self.mesh.split(self._curves, wide, keep_shapes=False)

    def _uncuttable(self) -> Flags:
        """Mark the membrane facets that join two corners of the medium, where the cut may end."""
        on_membrane = (self.mesh.edge != NONE) & self._medium.edges.is_membrane[self.mesh.edge]
        return on_membrane & (self.mesh.tip != NONE)[:, FACETS].all(axis=2)

    def _seen_angles(self, tips: Triangles) -> Array:
        spokes, metric = tips.offsets[:, 1:] - tips.offsets[:, :1], np.empty((len(tips), 2, 2))
        for zone in np.unique(tips.zone).tolist():
            tensor = self._medium.materials[zone].diffusivity(tips.corners[tips.zone == zone, 0])
            metric[tips.zone == zone] = adjugates(tensor)
        gram = spokes @ metric @ spokes.transpose(0, 2, 1)
        return np.arccos(np.clip(gram[:, 0, 1] / np.sqrt(gram[:, 0, 0] * gram[:, 1, 1]), -1, 1))


def even_share(errors: Array, budget: float) -> float:
    """Return the level to which the largest errors must fall, for all to add up to the budget."""
    ordered = np.sort(errors)
    shares = (budget - np.r_[0, np.cumsum(ordered)[:-1]]) / np.arange(len(errors), 0, -1)
    return float(shares[np.argmax(ordered > shares)])


def _vertex(medium: GeneralMedium, corner: Corner) -> int:
    return int(medium.edges.vertices[corner.edges[0], corner.ends[0]])


def _needs(scaled: ScaledCase) -> list[tuple[Any, ...]]:
    """Return for each corner of a static medium what ``_worst_at_corners`` lists."""
    medium, found = scaled.case.general, []
    for corner, wedge in zip(medium.corners, medium.wedges, strict=True):
        order, strength = _singularity(corner, wedge)
        is_unmatched, is_singular = bool(wedge and _is_unmatched(wedge)), strength > 0 or not wedge
        found.append((order, strength, is_unmatched, is_singular, _step_size(scaled, corner)))
    return found


def _step_size(scaled: ScaledCase, corner: Corner) -> float:
    """Return the tip size that keeps a step in Π at a corner on the bottom out of other bins.

    The flux is continuous, so it rings round a step. No indicator of energy shows that.
    """
    case, (x, y), half = scaled.case, corner.points[0], scaled.half_sides
    if y > -half[1] or not corner.absorbs:
        return math.inf
    sides = [(corner.materials[k], corner.points[k][None]) for k in (0, -1)]
    logs = np.array([material.log_weight(point)[0] for material, point in sides])
    if case.box.bottom == "absorbing":
        logs += np.log([material.diffusivity(point)[0, 1, 1] for material, point in sides])
    step, width = math.tanh(np.ptp(logs) / 2), 2 * half[0] / case.bins
    to_bin = abs(math.remainder(x + half[0], width))
    allowed = _STEP_IN_TOLERANCES * (case.fem.tolerance or 0) * width
    return max(allowed / step, to_bin / _TIPS_TO_A_BIN) if step else math.inf


def _is_unmatched(wedge: Wedge) -> bool:
    """Return whether P has no limit at the corner, in some sector."""
    return not any(wedge.absorbing) and wedge.mismatch > 1e-6


def _singularity(corner: Corner, wedge: Wedge | None) -> tuple[float, float]:
    """Return γ and a, such that cutting the corner off at the distance δ costs about a·δ^γ."""
    if corner.on_membrane and wedge:  # the sides share their layers, and see a jump from afar
        return 1.0, 1e-3
    if wedge is None or not len(exponents := wedge.modes[0]):
        return 2.0, 0.0
    roughness = np.minimum(np.abs(exponents - np.maximum(np.round(exponents.real), 1)), 0.5)
    if _is_unmatched(wedge):
        strength = max(abs(wedge.attraction), wedge.mismatch / 2, roughness[0] ** 2)
        return max(exponents[0].real + wedge.attraction, 0.1), 0.1 * min(strength, 0.3)
    rough = np.flatnonzero((roughness > 3e-3) & (exponents.real < 2.5))
    if not len(rough):
        return 2.0, 0.0
    return max(2 * exponents[rough[0]].real, 0.1), 0.02 * roughness[rough[0]] ** 2
