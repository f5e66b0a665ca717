"""The paper's defaults, said aloud where they were not stated and the problem is another."""

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.boundaries_met import may_miss_boundaries, never_met
from fpcloak.model.box import Box, UnstatedWall
from fpcloak.model.case import Case
from fpcloak.model.general.parts import region_key
from fpcloak.model.general.zones import Material
from fpcloak.model.geometry.mesh_groups import EXTERIOR
from fpcloak.report.change_wording import variants_of

_NO_CLOAK, _NO_FORM = "The case states no cloak", "The case states no dynamics.form"
_NO_WALL = "The case states no wall"
# Diffusivities that differ by a smaller part than this differ by rounding.
_ROUNDING = 1e-9


def unstated_warnings(case: Case, has_reservoirs: bool) -> list[str]:
    """Return a warning for each default of the paper that changes the answer unasked."""
    warnings = []
    is_meant = any(path.startswith("cloak.") for path in case._changed)
    if not (case.is_stated("cloak.kind") or is_meant or _is_papers_box(case)):
        warnings.append(
            f"{_NO_CLOAK}, so it holds the paper's, of radius {case.cloak.outer_radius:g}, which "
            'changes every answer. If you mean none, set cloak.kind = "none" (in Python, '
            'cloak=NoCloak()). To keep it, state cloak.kind = "nonlinear".'
        )
    if not has_reservoirs:
        warnings += _cut_body_warnings(case)
    if case.is_stated("dynamics.form"):
        return warnings
    # A state or a stage may state a form of its own.
    variants = [each for each in variants_of(case) if not each.is_stated("dynamics.form")]
    if where := next(filter(None, (_where_d_varies(v, has_reservoirs) for v in variants)), None):
        partition = ", which multiplies the partition that a potential gives"
        partition *= any(variant.has("potential") for variant in variants)
        warnings.append(
            f"{_NO_FORM}, so it has the paper's, Itô, and D {where}. Particles then gather where "
            f"D is low, as 1/D{partition}, and a slow part does not hinder "
            'a steady flux. For Fick\'s law, J = −D∇P, set dynamics.form = "fick" (in Python, '
            'form="fick"). To keep Itô, state "ito".'
        )
    return warnings


def is_about_a_default(warning: str) -> bool:
    return warning.startswith((_NO_CLOAK, _NO_FORM, _NO_WALL))


def _cut_body_warnings(case: Case) -> list[str]:
    """Warn if the body that holds the medium reaches a wall of which nothing was said."""
    bodies = [
        region_key(index, region)
        for index, region in enumerate(case.regions)
        if region.outside and region.boundary is not None and not region.within
        if region.name != EXTERIOR
    ]
    if not bodies or not may_miss_boundaries(case):
        return []
    walls = {name: kind for name, kind in case.box.walls.items() if isinstance(kind, UnstatedWall)}
    if case.box.symmetry and case.box.bounds[0, 0] == 0:
        walls.pop("left", None)  # it is the axis or the centre
    missed = never_met(case, list(walls))
    met = [f'box.{name} = "{kind}"' for name, kind in walls.items() if name not in missed]
    if not met:
        return []
    remedy = "raise box.size or check its units"
    last = max(index for index, region in enumerate(case.regions) if region.outside)
    if any(region.boundary is None for region in case.regions[last + 1 :]):
        remedy += ", and list it after any material that should end at its surface"
    return [
        f"{_NO_WALL} where the body of {bodies[-1]} reaches the box. So the body is cut open "
        f"there, and has the default {', '.join(met)} in place of its own boundary. To keep it "
        f"whole, {remedy}. If you mean that, state those walls."
    ]


def _is_papers_box(case: Case) -> bool:
    """Return whether the box, what fills it and its source are those of the paper."""
    box, papers = case.box, Box()
    is_same_box = np.array_equal(box.bounds, papers.bounds) and box.walls == papers.walls
    is_empty = case.medium.plain and not case.regions and box.diffusivity == papers.diffusivity
    return is_same_box and is_empty and case.source_wall == "top" and case.is_static


def _where_d_varies(case: Case, has_reservoirs: bool) -> str | None:
    """Return in words what sets Itô apart from Fick, if anything but a cloak does."""
    if case.is_radial or case.is_record:
        return None
    tensors = _diffusivities(case)
    if _vary(tensors):
        return None if _is_free_of_divergence(case) else "varies in the medium"
    background = case.zoned.zoning.parts[0].content
    assert isinstance(background, tuple) and background[0].diffusivity
    reservoirs_have_d0 = has_reservoirs and not background[0].diffusivity.uniform
    if reservoirs_have_d0 and _vary(np.vstack([tensors, np.eye(tensors.shape[1])[None]])):
        return "differs between the sample and the reservoirs, which have box.diffusivity"
    return None


def _diffusivities(case: Case) -> Array:
    """Return D/D0 [sample][i][j] from every zone that has a medium, outside any cloak."""
    dimension = case.box.dimension
    if voxels := case.voxels:
        return voxels.diffusivity[voxels.filled & (voxels.voxels_by_phase > 0), None, None]
    samples = [
        material.diffusivity(_points_in(case, zone))
        for zone, material in _outside_the_cloak(case).items()
    ]
    return np.vstack([np.empty((0, dimension, dimension)), *samples])


def _outside_the_cloak(case: Case) -> dict[int, Material]:
    return {zone: each for zone, each in case.general.materials.items() if not each.in_cloak}


def _points_in(case: Case, zone: int) -> Array:
    medium = case.general
    if medium.materials[zone].tensor.uniform:
        return np.zeros((1, case.box.dimension))
    return np.vstack([medium.probes(zone)[0], medium.feature_points(zone)])


def _vary(tensors: Array) -> bool:
    tensors = tensors[np.isfinite(tensors).all(axis=(1, 2))]
    return len(tensors) > 1 and bool(np.ptp(tensors, axis=0).max() > _ROUNDING * tensors.max())


def _is_free_of_divergence(case: Case) -> bool:
    """Return whether one smooth tensor has ∇·D = 0, the drift by which Itô and Fick differ."""
    materials = {} if case.voxels else _outside_the_cloak(case)
    if len(materials) != 1:
        return False
    ((zone, material),) = materials.items()
    if material.tensor.isotropic:
        return False
    gradient = material.gradient(_points_in(case, zone))
    divergence = np.einsum("pijj->pi", gradient)
    return bool(np.abs(divergence).max() < _ROUNDING * np.abs(gradient).max())
