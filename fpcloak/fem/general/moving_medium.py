"""Stretch a 1D mesh with the ends of its box, while the edges of regions stay where they are.

The basis functions move with the mesh. So the equation keeps its form, with the mesh's velocity
taken off the drift (the arbitrary Lagrangian–Eulerian method). A wall that reflects then lets
nothing through as it moves, and so pushes the particles along.
"""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.discretisation.meshed_medium import LocalScales, MeshedMedium, PulledBack
from fpcloak.fem.general.adaptive_refinement import LineRefinement
from fpcloak.fem.general.changing_medium import ChangingMedium
from fpcloak.fem.general.curved_cells import GeneralCells, GeneralMesh
from fpcloak.fem.general.general_medium import MeshedGeneralMedium
from fpcloak.fem.general.meshing.line_mesh import line_mesh
from fpcloak.fem.meshes.sizing import Sizing
from fpcloak.model.case import Case
from fpcloak.model.fem_settings import MAX_DEGREE
from fpcloak.model.scaled import ScaledCase

_WIDTHS_OF_A_CELL = 3.0


class MovingMedium(ChangingMedium):
    """This is the medium of a case with moving bounds, in its box of t = 0."""

    def __init__(self, scaled: ScaledCase) -> None:
        case, timetable = scaled.case, scaled.case.timetable
        if any(timetable.immobile):
            raise InputError(
                "The finite elements cannot follow an immobile state between box.bounds that "
                "move. Give that state a small medium.diffusivity instead."
            )
        self._junctions = case.general.junctions
        for (time, *_), variant in zip(timetable.sample_keys, timetable.samples, strict=True):
            self._require_same_stretches(variant, time)
        most: Any = np.max([each.general.resistances for each in timetable.samples], axis=0)
        whole, general = copy(case), copy(case.general)
        general.resistances, general.junctions = most, replace(self._junctions, resistances=most)
        vars(whole).update(vars(case), general=general)
        MeshedGeneralMedium.__init__(self, replace(scaled, case=whole))
        self.resting_weight, self.has_barrier = None, False
        self._resets = any(timetable.reset(*key) for key in timetable.sample_keys)
        self._first_anchors = self._anchors(case)

    def _require_same_stretches(self, variant: Case, time: float) -> None:
        if not np.array_equal(variant.general.junctions.zones, self._junctions.zones):
            raise InputError(
                f"By t = {time:g}, box.bounds have moved across the edge of a region, which the "
                "finite elements cannot follow. Keep every edge between the bounds, or write the "
                "change as a steep formula in [medium]."
            )

    def _anchors(self, variant: Case) -> Array:
        """Return the ends of a variant's box, and between them the nodes [L] that stay put."""
        anchors, position = variant.general.junctions.x, self.scaled.case.source.position
        if self._resets and position is not None:
            source = variant.box.to_scaled(np.array(position))
            if np.abs(anchors - source).min() > 1e-8:
                anchors = np.sort(np.r_[anchors, source])
        return anchors

    def medium_of(self, variant: Case, like: Any = None) -> MeshedGeneralMedium:
        return MeshedGeneralMedium(_in_its_box(self.scaled, variant, variant), like=like)

    def local_scales(self, cells: GeneralCells) -> LocalScales:
        return MeshedMedium.local_scales(self, cells)

    def frame(self, time: float, stage: int, velocities: Array) -> "FrameMedium":
        """Return the medium in the box of a time, whose ends have these velocities."""
        variant = self.scaled.case.timetable.at(time, self.scaled.case.timetable.start_state, stage)
        self._require_same_stretches(variant, time)
        if len(anchors := self._anchors(variant)) != len(self._first_anchors):
            raise InputError(
                f"At t = {time:g}, box.bounds meet or leave the point to which source.reset "
                "returns. Keep source.position between them."
            )
        whole, box = copy(self.scaled.case), variant.box
        own = {key: value for key, value in vars(variant).items() if key in _OF_A_FRAME}
        vars(whole).update(vars(self.scaled.case) | own)
        speeds = np.zeros(len(anchors))
        speeds[[0, -1]] = velocities * box.time_scale / box.length_scale
        scaled = _in_its_box(self.scaled, whole, variant)
        return FrameMedium(scaled, self, self._first_anchors, anchors, speeds)


# What the whole case takes from a variant, to be in the box of that time.
_OF_A_FRAME = ("box", "general", "zoned", "source", "regions")


def _in_its_box(scaled: ScaledCase, case: Case, variant: Case) -> ScaledCase:
    position = variant.source.position
    source = None if position is None else variant.box.to_scaled(np.array(position))
    return replace(scaled, case=case, source_position=source, times=scaled.times[-1:])


class FrameMedium(ChangingMedium):
    """A frame is the medium of all states at one time, in units of that time's own L."""

    def __init__(
        self, scaled: ScaledCase, first: MovingMedium, before: Array, anchors: Array, speeds: Array
    ) -> None:
        vars(self).update(vars(first), scaled=scaled, medium=scaled.case.general)
        self._before, self._anchors, self._speeds = before, anchors, speeds

    def moved(self, cells: GeneralCells) -> GeneralCells:
        """Return the cells of t = 0 as they are now."""
        centre = self.scaled.centre
        corners = np.interp(cells.corners + centre, self._before, self._anchors) - centre
        return replace(cells, anchor=corners[:, 0], offsets=corners - corners[:, :1])

    def medium_of(self, variant: Case, like: Any = None) -> MeshedGeneralMedium:
        scaled = _in_its_box(self.scaled, variant, variant)
        return _OnMovingCells(scaled, like, self._anchors, self._speeds)


class _OnMovingCells(MeshedGeneralMedium):
    """This is a variant's medium on cells whose ``anchors`` move at these ``speeds``."""

    def __init__(self, scaled: ScaledCase, like: Any, anchors: Array, speeds: Array) -> None:
        super().__init__(scaled, like=like)
        self._anchors, self._speeds = anchors, speeds
        self.self_adjoint &= not speeds.any()

    def pulled_back(self, cells: GeneralCells, points: Array) -> PulledBack:
        values = super().pulled_back(cells, points)
        if values.advection is None:
            return values
        speeds = np.interp(
            cells.positions(points) + self.scaled.centre, self._anchors, self._speeds
        )
        carried = values.capacity[..., None] * speeds / cells.offsets[:, 1:]
        return replace(values, advection=values.advection - carried)


class MovingRefinement(LineRefinement):
    """Here any cell may pass over a narrow feature, so all must be small enough for it."""

    def _mesh(self, sizing: Sizing) -> GeneralMesh:
        super()._mesh(sizing)
        features = (f for each in self.scaled.case.timetable.samples for f in each.general.features)
        narrowest = min((f.peaks.widths.min(initial=np.inf) for f in features), default=np.inf)
        longest = _WIDTHS_OF_A_CELL * narrowest * sizing.scale
        while (is_long := np.diff(self._nodes) > longest).any():
            if len(self._nodes) + is_long.sum() > self.most_unknowns // MAX_DEGREE:
                raise InputError(
                    "A formula has a feature too narrow for a mesh that moves with box.bounds. "
                    "Raise fem.max_unknowns, or make the feature a region."
                )
            middles = (self._nodes[1:] + self._nodes[:-1])[is_long] / 2
            self._nodes = np.sort(np.r_[self._nodes, middles])
        return line_mesh(self._nodes, self.scaled)
