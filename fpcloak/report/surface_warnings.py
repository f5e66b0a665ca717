"""The warnings that say how a user's surface or mesh was changed when it was read."""

from fpcloak.model.case import Case
from fpcloak.model.geometry.mesh_groups import MeshGroup
from fpcloak.model.geometry.mesh_solids import bulge_in, is_solid_text
from fpcloak.model.geometry.solid_regions import Surface

# The nodes of straight cells miss their places by less than this [L], even in a rounded file.
_ROUNDED = 1e-6


def surface_warnings(case: Case) -> list[str]:
    notes = [note for each in case.regions if isinstance(each, Surface) for note in each.notes]
    outlines = (str(each.outline) for each in case.regions if isinstance(each, MeshGroup))
    bulge = max(map(bulge_in, filter(is_solid_text, outlines)), default=0.0)
    if bulge > _ROUNDED * case.box.length_scale:
        notes.append(
            "fem.mesh has curved cells, and both methods use only their corners. That moves its "
            f"surfaces by up to {bulge:g}, which no error estimate includes. If it matters, refine "
            "the mesh there, or give the round parts as ellipsoids and cylinders."
        )
    return list(dict.fromkeys(notes))
