"""What there is to say of an image that is solved on its own grid."""

from collections.abc import Sequence

import numpy as np

from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given
from fpcloak.model.maps.map import Map
from fpcloak.report.case_wording import mass_noun
from fpcloak.report.change_wording import variants_of

_STAIRCASE = {2: "4/π", 3: "3/2"}
_MOST_NAMES = 3


def image_lines(case: Case) -> list[str]:
    """Return a note on the area of the voxels' faces, if a reactivity or a membrane acts there."""
    if not (medium := case.voxels) or not any(map(_acts_on_faces, variants_of(case))):
        return []
    return [
        "A reactivity or a membrane acts on the faces of the voxels, which have about "
        f"{_STAIRCASE[medium.dimension]} of the area of a smooth shape that they stand for. If "
        "yours is that of the smooth shape, divide it by that factor."
    ]


def _acts_on_faces(case: Case) -> bool:
    reactivities = case.zoned.reactivities[len(case.box.walls) :]
    return case.has("membrane") or bool((np.isfinite(reactivities) & (reactivities > 0)).any())


def staircase_warnings(case: Case) -> list[str]:
    """Return a warning if an image has sinks or necks that are only a few voxels wide."""
    if case.is_record or case.box.dimension == 1 or not isinstance(case.medium.diffusivity, Map):
        return []
    case = max(variants_of(case), key=lambda variant: len(variant.sinks), default=case)
    from fpcloak.model.voxels.narrow_places import has_narrow_necks, narrow_sinks
    from fpcloak.model.voxels.route import outline_of  # they load much of SciPy

    if not (medium := case.voxels or outline_of(case.box, case.medium, case.usable_source)):
        return []
    sinks = [f"'{name}'" for name in narrow_sinks(medium)]
    named = ", ".join(sinks[:_MOST_NAMES]) + " and others" * (len(sinks) > _MOST_NAMES)
    places = [f"the sink{'s' * (len(sinks) > 1)} {named}"] * bool(sinks)
    places += ["necks that the flux must pass"] * has_narrow_necks(medium)
    if not places:
        return []
    unit = "voxel" if medium.dimension == 3 else "pixel"
    return [
        f"The image is only a few {unit}s wide at {', and at '.join(places)}. Every error here is "
        f"for the medium of {unit}s, and leaves out the staircase: a smooth shape that they stand "
        "for may give an answer that differs by 10% or more. To see how much, solve a finer image, "
        "or one that is segmented with another threshold."
    ]


def grid_lines(
    case: Case, cuts: Sequence[int] | None, of_fractions: float | None = None
) -> list[str]:
    if cuts is None:
        return []
    noun = mass_noun(case)
    cells = "whole" if max(cuts) == 1 else f"cut into {' × '.join(map(str, cuts))}"
    origin = "" if is_given(case.fem.tolerance) else ", the default for an image"
    return [
        f"They lie on the image's grid, with each voxel {cells}. fem.tolerance is "
        f"{case.fem.tolerance:g}{origin}."
        + (f" The {noun}s alone are within about {of_fractions:.1e}." if of_fractions else "")
    ]
