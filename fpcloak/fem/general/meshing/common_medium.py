"""Join the variants of a case into the one medium that its mesh is made for."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.fem.meshes.variants import mobile_samples, scaled_variant
from fpcloak.fem.radial.layer_sizes import chart_offset
from fpcloak.model.case import Case
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.scaled import ScaledCase


def with_common_medium(scaled: ScaledCase) -> ScaledCase:
    """Return the case with every membrane and every seam that any of its variants has.

    Of a cloak it gets the sharpest, to which the cells there are graded.
    """
    if scaled.case.is_static:
        return scaled
    variants = [variant for variant, _ in mobile_samples(scaled.case)]
    if not variants:
        raise InputError("Every state is immobile, so nothing diffuses. Make one state mobile.")
    for variant in variants:
        _require_same_zones(scaled.case, variant)
    case = copy(scaled.case)
    joined = _joined(scaled.case.general, [variant.general for variant in variants])
    vars(case).update(vars(scaled.case), general=joined)
    if not scaled.radial.shells:
        return replace(scaled, case=case)
    distinct = {cloak_of(each): each for each in variants}.values()
    cloaks = [scaled_variant(scaled, each).radial for each in distinct]
    sharpest = min(cloaks, key=lambda cloak: chart_offset(cloak.shells[-1]))
    return replace(scaled, case=case, radial=sharpest)


def cloak_of(variant: Case) -> tuple[str, Any]:
    """Return a key that is equal for variants whose cloaks have the same coefficients."""
    return repr(variant.cloak), variant.form


def _require_same_zones(case: Case, variant: Case) -> None:
    """Refuse a variant whose medium jumps along other lines than that of the case itself."""
    if not np.array_equal(case.radial.edges, variant.radial.edges):
        raise InputError(
            "A state or a stage changes the shells of the cloak, which one mesh cannot follow. "
            "Keep cloak.layers and the radii of its shells the same."
        )
    ours, theirs = (_outlines(each.general) for each in (case, variant))
    if not all(map(np.array_equal, ours, theirs)):
        raise InputError(
            "A state or a stage changes the lines at which the medium jumps, which one mesh cannot "
            "follow. Give the case itself the same map of pixels, with other values for its "
            'labels, or use interpolation = "smooth". A region that crosses a periodic wall '
            "needs a formula in every state and stage, or in none."
        )


def _outlines(medium: GeneralMedium) -> list[np.ndarray]:
    shared = [medium.sides, np.isnan(medium.reactivities)]
    if medium.box.dimension == 2:
        return [*shared, medium.edges.curves.start, medium.edges.curves.end]
    return [*shared, medium.junctions.x] if medium.box.dimension == 1 else shared


def _joined(own: GeneralMedium, others: list[GeneralMedium]) -> GeneralMedium:
    medium = copy(own)
    medium.resistances = most = np.array([each.resistances for each in others]).max(axis=0)
    if own.box.dimension == 1:
        medium.junctions = replace(own.junctions, resistances=most)
    elif own.box.dimension == 2:
        acts = np.any([each.edges.acts for each in others], axis=0)
        medium.edges = replace(own.edges, acts=acts, resistances=most)
    balls = zip(own.balls, most, strict=False)
    medium.balls = [replace(ball, resistances=resistances) for ball, resistances in balls]
    distinct = {id(each): each for each in others}.values()
    medium.features = [feature for each in distinct for feature in each.features]
    for name in ("corners", "wedges"):
        vars(medium).pop(name, None)
    return medium
