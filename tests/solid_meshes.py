"""First meshes of solids, and the volumes and areas that their curved cells have."""

import numpy as np
from mpi4py import MPI  # noqa: F401

import fpcloak as fp
from fpcloak.fem.discretisation.elements import facet_quadrature, quadrature
from fpcloak.fem.general.jump_scales import FacetPoints
from fpcloak.fem.general.meshing.solid_mesh import solid_mesh
from fpcloak.fem.meshes.refinement import first_sizing
from fpcloak.fem.meshes.simplices import facet_corners
from fpcloak.model.scaled import ScaledCase

WALLS = ("left", "right", "bottom", "top", "front", "back")


def case_of(regions, walls="absorbing", size=1.0, **keys):
    box = fp.Box(size=size, dimension=3, **dict.fromkeys(WALLS, walls))
    return fp.Case(box=box, regions=regions, source=fp.Source("uniform"), **keys)


def meshed(case):
    scaled = ScaledCase.of(case)
    return solid_mesh(first_sizing(scaled), case.fem.max_unknowns), scaled


def volumes(mesh, scaled):
    """The volume of each zone that has cells, by its name."""
    rule, zones, found = quadrature(3, 4), scaled.case.general.zones, {}
    sizes = mesh.cells.volume_factors(rule.points) @ rule.weights
    for zone in np.unique(mesh.cells.zone):
        size = sizes[mesh.cells.zone == zone].sum() * scaled.case.box.length_scale**3
        found[zones[zone].name] = found.get(zones[zone].name, 0) + size
    return found


def area(mesh, scaled, name):
    """The area of the facets beyond which lies a zone of this name."""
    named = np.array([*(zone.name == name for zone in scaled.case.general.zones), False])
    total = 0.0
    for facet, corners in enumerate(facet_corners(4)):
        reference, weights = facet_quadrature(corners, 5)
        cells = mesh.cells[named[mesh.cells.beyond[:, facet]]]
        total += (FacetPoints.of(cells, facet, reference, scaled).areas @ weights).sum()
    return total * scaled.case.box.length_scale**2
