"""Choose the route of a case: the radial one, its image's grid, or else the general one.

Nothing else chooses. ``Case.is_radial`` and ``Case.voxels`` hold what was chosen here. A route that
lacks one of the case's terms stands aside for the general one, or refuses it if that cannot serve.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from fpcloak.errors import InputError, NotOnAGridError
from fpcloak.model import defaults
from fpcloak.model.box import Box
from fpcloak.model.cloaks.planar import PlanarCloak
from fpcloak.model.cloaks.radial import Cloak
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.general.building import Contents
from fpcloak.model.general.parts import is_only_a_probe
from fpcloak.model.geometry.regions import Region
from fpcloak.model.maps.map import Map
from fpcloak.model.medium import Medium
from fpcloak.model.reservoir import Reservoir
from fpcloak.model.source import Source
from fpcloak.model.terms import Support

if TYPE_CHECKING:
    from fpcloak.model.voxels.voxel_medium import VoxelMedium

_RADIAL = Support(())  # its only field is the cloak's own tensor
# A 2D image with more straight edges than this is faster on its grid, unless the tolerance is
# tighter than this.
MANY_EDGES, TIGHTEST_BY_CHOICE = 500, 2e-3
# Where voxels that barely touch conduct this much better than those around, a graded mesh is best.
_MOST_PINCH = 30


def is_radial(
    box: Box, regions: Sequence[Region], cloak: Cloak, source: Source, terms: Mapping[str, str]
) -> bool:
    """Return whether a case is at most one radial cloak in a plain box of 2 or 3 dimensions."""
    plain_box = box.dimension > 1 and box.sinks == box.absorbing_walls and source.kind != "density"
    if box.symmetry or any(isinstance(kind, Reservoir) for kind in box.walls.values()):
        return False
    is_empty = _RADIAL.covers(terms) and not regions
    return plain_box and is_empty and not isinstance(cloak, PlanarCloak)


def has_image(box: Box, medium: Medium, fem: FemSettings) -> bool:
    """Return whether the medium has an image in 2D or 3D, and refuse to ask for a grid if not."""
    maps = (given for given in vars(medium).values() if isinstance(given, Map))
    found = box.dimension > 1 and any(each.interpolation == "pixels" for each in maps)
    if fem.image_grid and not found:
        raise InputError(
            "fem.image_grid = true needs an image in 2D or 3D as a field of the medium, with "
            'labels or interpolation = "pixels". Give one, or remove the key.'
        )
    return found


def voxels_of(
    contents: Contents, fem: FemSettings, mass: float, scheme: str
) -> "VoxelMedium | None":
    """Return a medium that has an image on that image's grid, or None if it goes on a mesh."""
    needs_a_mesh = {
        "a [[region]]": not all(is_only_a_probe(r, contents.source) for r in contents.regions),
        "a cloak": contents.cloak.kind != "none",
        "dynamics.mass": mass > 0,
        'particles.scheme = "paper"': scheme == "paper",
        "fem.mesh": fem.mesh,
        "fem.degree above 1": (fem.degree or 1) > 1,
        "fem.image_grid = false": fem.image_grid is False,
    }
    is_solid = contents.box.dimension == 3
    required = is_solid or bool(fem.image_grid)
    try:
        if key := next(filter(needs_a_mesh.get, needs_a_mesh), None):
            raise NotOnAGridError(f"it cannot be combined with {key}. Remove that")
        return _unless_a_mesh_is_better(contents, fem, required)
    except NotOnAGridError as error:
        if required:
            subject = "In 3D an image" if is_solid else "With fem.image_grid, the image"
            raise InputError(f"{subject} is solved on its own grid, and so {error}.") from None
    return None


def _unless_a_mesh_is_better(
    contents: Contents, fem: FemSettings, required: bool
) -> "VoxelMedium | None":
    # They load much of SciPy, which a radial case never needs.
    from fpcloak.model.general.edges import MAX_EDGES
    from fpcloak.model.voxels.route import edge_count, voxel_medium
    from fpcloak.model.voxels.texture import pinch_contrast

    box, form, medium, _, _, source = contents
    edges = math.inf if required else edge_count(box, medium, source)
    may_mesh = edges <= MAX_EDGES
    is_tight = defaults.is_given(fem.tolerance) and (fem.tolerance or 1) < TIGHTEST_BY_CHOICE
    if may_mesh and (edges <= MANY_EDGES or is_tight):
        return None
    # A function is never one number in each voxel, and need not be hashable.
    if name := next((name for name, value in vars(medium).items() if callable(value)), None):
        raise NotOnAGridError(f"medium.{name} cannot be a function. Give it by label")
    voxels = voxel_medium(box, form, medium, source)
    return None if may_mesh and pinch_contrast(voxels) > _MOST_PINCH else voxels
