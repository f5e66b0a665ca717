"""Where boundaries that absorb or are held at a concentration meet in 3D."""

from collections.abc import Iterator

import numpy as np

from fpcloak.arrays import Array
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.geometry.triangle_soup import linked_parts


def held_contacts(medium: GeneralMedium) -> Iterator[tuple[str, str, Array | None]]:
    """Yield the names of two held boundaries with a medium all the way round an edge between them.

    With them comes a place on that edge if the medium makes P jump between them, and else None.
    """
    faces, wedges = medium.faces, medium.faces.wedges
    triangles, zones = wedges.half_faces // 2, faces.sides.ravel()[wedges.half_faces[:, 0]]
    beyond = faces.sides.ravel()[wedges.half_faces ^ 1]
    # The wedges round an edge are joined through each face that has no membrane.
    is_open = faces.filled.all(axis=1) & ~faces.resistances.any(axis=1)
    wedge, end = np.nonzero(is_open[triangles])
    crossing = np.unique(
        wedges.edge[wedge] * len(faces) + triangles[wedge, end], return_inverse=True
    )[1]
    fan = linked_parts(len(zones) + len(wedge), wedge, len(zones) + crossing)
    wedge, end = np.nonzero(medium.reactivities[beyond] == np.inf)
    order = np.argsort(fan[wedge], kind="stable")
    wedge, holes = wedge[order], beyond[wedge, end][order]
    first = np.flatnonzero(fan[wedge[:-1]] == fan[wedge[1:]])
    kinds = np.column_stack([holes[first], holes[first + 1], *zones[wedge[[first, first + 1]]]])
    for kind in np.unique(kinds, axis=0):
        one, other = (medium.zones[hole].name for hole in kind[:2])
        chosen = wedge[first[(kinds == kind).all(axis=1)]]
        points = faces.vertices[wedges.ends[chosen]].mean(axis=1)
        jumps = np.abs(np.subtract(*(medium.materials[z].log_weight(points) for z in kind[2:])))
        yield one, other, points[jumps.argmax()] if jumps.max() > 1e-9 else None
