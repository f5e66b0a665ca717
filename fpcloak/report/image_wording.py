"""What there is to say of an image that is solved on its own grid."""

from collections.abc import Sequence

import numpy as np

from fpcloak.model.case import Case
from fpcloak.model.defaults import is_given

_STAIRCASE = {2: "4/π", 3: "3/2"}


def image_lines(case: Case) -> list[str]:
    """The medium is its cubes, which matters most where a law acts on their surface."""
    if not (medium := case.voxels):
        return []
    reactivities = medium.reactivities[len(case.box.walls) :]
    if not (case.has("membrane") or (np.isfinite(reactivities) & (reactivities > 0)).any()):
        return []
    return [
        "A reactivity or a membrane acts on the faces of the voxels, which have about "
        f"{_STAIRCASE[medium.dimension]} of the area of a smooth shape that they stand for. If "
        "yours is that of the smooth shape, divide it by that factor."
    ]


def grid_lines(
    case: Case, cuts: Sequence[int] | None, of_fractions: float | None = None
) -> list[str]:
    if cuts is None:
        return []
    cells = "whole" if max(cuts) == 1 else f"cut into {' × '.join(map(str, cuts))}"
    origin = "" if is_given(case.fem.tolerance) else ", the default for an image"
    return [
        f"They lie on the image's grid, with each voxel {cells}. fem.tolerance is "
        f"{case.fem.tolerance:g}{origin}."
        + (f" The fractions alone are within about {of_fractions:.1e}." if of_fractions else "")
    ]
