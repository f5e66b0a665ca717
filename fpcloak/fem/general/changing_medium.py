"""Give each variant of a case its medium and its cells, on the mesh that all of them share."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.discretisation.elements import facet_quadrature
from fpcloak.fem.discretisation.locate import locate
from fpcloak.fem.discretisation.meshed_medium import LocalScales, SourcePoints
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.general.curved_cells import GeneralCells
from fpcloak.fem.general.general_medium import MeshedGeneralMedium
from fpcloak.fem.general.jump_scales import FacetPoints
from fpcloak.fem.general.meshing.common_medium import cloak_of, with_common_medium
from fpcloak.fem.general.meshing.feature_sizes import slowest_diffusivity
from fpcloak.fem.general.meshing.mesh_to_cells import for_variant
from fpcloak.fem.general.meshing.rate_sizes import walls_with_layers
from fpcloak.fem.meshes.simplices import facet_corners
from fpcloak.fem.meshes.variants import felt_losses, mobile_samples, rate_at, scaled_variant
from fpcloak.fem.radial.shell_coefficients import ShellCoefficients
from fpcloak.fem.states.systems import MediumOfVariants
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase

# Where ln w differs by more than this between two cloaks, a switch fills places that one avoids.
_ANOTHER_WEIGHT = 3.0


class ChangingMedium(MeshedGeneralMedium, MediumOfVariants):
    """This is the medium of a case that is not static. Its errors cover all variants.

    Its own coefficients are those of the case without any change, and are never assembled.
    """

    def __init__(self, scaled: ScaledCase, whole_potential: bool = False) -> None:
        scaled, self._whole_potential = with_common_medium(scaled), whole_potential
        variants = [variant for variant, _ in mobile_samples(scaled.case)]
        distinct = {cloak_of(each): scaled_variant(scaled, each) for each in variants}
        self._is_filled = _weights_differ(list(distinct.values()))
        self._cloaks = {key: self._new_cloak(each) for key, each in distinct.items()}
        super().__init__(scaled, whole_potential, next(iter(self._cloaks.values())))
        self.cloaks = [cloak for cloak in self._cloaks.values() if cloak.medium.shells]
        self._sampled = {id(each): self._new_medium(each, None) for each in variants}
        self._summarise(list(self._sampled.values()))

    def _new_cloak(self, scaled: ScaledCase) -> ShellCoefficients:
        cloak = ShellCoefficients(scaled, self._is_filled)
        if cloak.is_temporary_trap:
            raise InputError(
                "States, resetting and time cannot be computed beside a core that holds particles "
                "for so long. Raise cloak.epsilon."
            )
        if cloak.traps:
            cloak.hold_the_delay()
        return cloak

    def _error_of_resets_in_a_trap(self) -> float:
        """Return what resets miss in a trap's frozen zone, of which only the mean time is right."""
        case, errors = self.scaled.case, [0.0]
        for variant, key in mobile_samples(case):
            cloak = self._cloaks[cloak_of(variant)]
            if cloak.held_delay and (reset := case.timetable.reset(*key)):
                turns = np.exp(2j * np.pi * np.arange(32) / 32)[:, None].view(float)
                ring = self.scaled.centre + cloak.medium.core_radius * turns
                errors.append((rate_at(reset, case, ring).max() * cloak.held_delay) ** 2 / 3)
        return float(min(max(errors), 1.0))

    def _summarise(self, media: list[MeshedGeneralMedium]) -> None:
        for name in ("coefficient_error", "frozen_radius", "rounding", "has_barrier"):
            setattr(self, name, max(getattr(each, name) for each in media))
        self.coefficient_error += self._error_of_resets_in_a_trap()
        self.weighs_whole_potential = all(each.weighs_whole_potential for each in media)
        self.is_steep, self.self_adjoint = self._is_filled, False
        self.resting_weight = media[0] if self.cloaks and not self._is_filled else None

    def medium_of(
        self, variant: Case, like: MeshedGeneralMedium | None = None
    ) -> MeshedGeneralMedium:
        if like is None and id(variant) in self._sampled:
            return self._sampled[id(variant)]
        return self._new_medium(variant, like)

    def _new_medium(self, variant: Case, like: MeshedGeneralMedium | None) -> MeshedGeneralMedium:
        scaled = scaled_variant(self.scaled, variant)
        cloak = self._cloaks.get(cloak_of(variant)) or self._new_cloak(scaled)
        medium = MeshedGeneralMedium(scaled, self._whole_potential, cloak, like)
        medium.is_steep |= self._is_filled
        return medium

    def cells_of(self, medium: MeshedGeneralMedium, cells: GeneralCells) -> GeneralCells:
        return for_variant(cells, medium.scaled, medium.trap.exists)

    def local_scales(self, cells: GeneralCells) -> LocalScales:
        found = [each.local_scales(cells) for each in self._sampled.values()]
        emptying, layers, at_corner = zip(*found, strict=True)
        thinnest = np.max([*layers, self.switching_layers(cells)], axis=0)
        return LocalScales(np.max(emptying, axis=0), thinnest, at_corner[0])

    def switching_layers(self, cells: GeneralCells) -> Array:
        case, layers = self.scaled.case, np.zeros(len(cells))
        if case.timetable.immobile.count(False) < 2:
            return layers
        walls, sizes = list(case.box.walls), np.ptp(cells.corners, axis=1).max(axis=1)
        for variant, key in mobile_samples(case):
            beyond = [walls.index(wall) for wall in walls_with_layers(case, key)]
            on_edge = (np.isin(cells.beyond, beyond) | (cells.beyond >= len(walls))).any(axis=1)
            for zone in np.unique(cells.zone[on_edge]).tolist():
                mine = np.flatnonzero(on_edge & (cells.zone == zone))
                places = self._places(cells.corners[mine].mean(axis=1))
                slowest = slowest_diffusivity(variant.general.materials[zone], places)
                steepness = np.sqrt(felt_losses(case, key, places, 1.0)[1] / slowest)
                layers[mine] = np.maximum(layers[mine], sizes[mine] * steepness)
        return layers

    def source_points(self, space: Space) -> SourcePoints:
        scaled, case, cells = self.scaled, self.scaled.case, space.domain.cells
        name, position = case.source_wall or case.source.curve, scaled.source_position
        is_on_axis = case.box.has_axis and name == "left"  # which has no area
        if position is not None:
            _, cell, reference = locate(space.domain, position[None])
            return SourcePoints(cell, reference, np.ones(len(cell)))
        found = [SourcePoints.none(scaled.dimension)]
        cell, opposite = self.facets_on(cells, name) if name else (found[0].cell,) * 2
        for facet, corners in enumerate(facet_corners(scaled.dimension + 1)):
            if len(mine := cell[opposite == facet]):
                reference, weights = facet_quadrature(corners, space.degree)
                at = FacetPoints.of(cells[mine], facet, reference, scaled)
                masses: Array = (at.flat_areas if is_on_axis else at.areas) * weights
                points = np.repeat(mine, len(weights)), np.tile(reference, (len(mine), 1))
                found.append(SourcePoints(*points, masses.ravel()))
        return SourcePoints.joined(found)


def _weights_differ(cloaks: list[ScaledCase]) -> bool:
    """Return whether the weights of these cloaks differ by much at some depth."""
    radial = cloaks[0].radial
    if len(cloaks) == 1 or not radial.shells:
        return False
    depths = [shell.graded_depths(1e-9 * shell.thickness, 0.5) for shell in radial.shells]
    logs = [
        np.concatenate([each.radial.log_weight(*shell) for shell in enumerate(depths)])
        for each in cloaks
    ]
    return bool(np.ptp(logs, axis=0).max() > _ANOTHER_WEIGHT)
