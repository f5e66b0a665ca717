"""What was read of a user's surface or mesh, and how it was changed."""

from pathlib import Path

import numpy as np

from fpcloak.model.case import Case
from fpcloak.model.geometry.mesh_groups import MeshGroup
from fpcloak.model.geometry.mesh_solids import bulge_in, is_solid_text
from fpcloak.model.geometry.solid_regions import Surface
from fpcloak.model.geometry.solids import Polyhedron
from fpcloak.model.geometry.triangle_soup import place_text, shell_volumes

# The nodes of straight cells miss their places by less than this [L], even in a rounded file.
_ROUNDED = 1e-6
_MOST_FILES = 4


def surface_notes(case: Case) -> list[str]:
    """Return the extent and the volume of the first few files, in which a wrong unit would show."""
    notes: list[str] = []
    for region in case.regions:
        if isinstance(region, Surface) and region.file and len(notes) < _MOST_FILES:
            body = region.geometry()
            assert isinstance(body, Polyhedron)
            low, high = (
                place_text(end, 10 * np.ptp(body.bounds, axis=0).max()) for end in body.bounds
            )
            (volume,) = shell_volumes(body.vertices, body.faces, np.zeros(len(body.faces), int))
            notes.append(
                f"{Path(region.file).name} has {len(body.faces):,} triangles from {low} to {high}, "
                f"which enclose a volume of {volume:.5g}."
            )
    return notes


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
