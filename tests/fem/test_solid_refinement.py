"""Bisection and layers keep a mesh of solids whole, and its singular edges are found."""

import numpy as np
import pytest
from mpi4py import MPI
from solid_bodies import TURN, closed_box, turned

import fpcloak as fp
from fpcloak.fem.discretisation.elements import facet_quadrature, quadrature
from fpcloak.fem.discretisation.locate import locate
from fpcloak.fem.discretisation.space import MeshDomain
from fpcloak.fem.discretisation.wall_pieces import between_grid_lines
from fpcloak.fem.general.curved_cells import NONE
from fpcloak.fem.general.jump_scales import FacetPoints
from fpcloak.fem.general.meshing.adaptive_solid import AdaptiveSolid
from fpcloak.fem.general.meshing.solid_mesh import solid_mesh
from fpcloak.fem.meshes.refinement import first_sizing
from fpcloak.fem.meshes.simplices import facet_corners, facing_pairs
from fpcloak.model.scaled import ScaledCase


def adaptive(*regions, box=None):
    keys = {"source": fp.Source("uniform"), "form": "fick", "fem": fp.FemSettings(mesh_size=0.4)}
    scaled = ScaledCase.of(fp.Case(box=box or closed_box(1.0), regions=regions, **keys))
    sizing = first_sizing(scaled)
    return AdaptiveSolid.of(solid_mesh(sizing, 10**6), sizing), scaled


def block(**keys):
    return fp.Cuboid([0, 0, 0], 0.4, TURN, name="block", **keys)


def measures(cells, scaled):
    """The volume of each zone, and the area of the faces towards each."""
    rule, count = quadrature(3, 3), len(scaled.case.general.zones)
    volumes = np.bincount(cells.zone, cells.volume_factors(rule.points) @ rule.weights, count)
    areas = np.zeros(count)
    for facet, corners in enumerate(facet_corners(4)):
        on_face, (points, weights) = (
            cells[cells.beyond[:, facet] != NONE],
            facet_quadrature(corners, 3),
        )
        sizes = FacetPoints.of(on_face, facet, points, scaled).areas @ weights
        areas += np.bincount(on_face.beyond[:, facet], sizes, count)
    return np.r_[volumes, areas]


FLOOR = fp.Cuboid([0, -0.5, 0], [2, 0.4, 2], boundary="reflecting", name="floor")
WINDOW = fp.Cuboid([0, -0.3, 0], 0.3, within="floor", boundary="absorbing", name="window")


@pytest.mark.parametrize(
    ("regions", "exponent"),
    [
        ([block(boundary="absorbing")], 2 / 3),
        ([block(boundary="reflecting")], 2 / 3),
        ([block(diffusivity=10.0)], 2 / np.pi * np.arccos(9 / 22)),
        ([FLOOR, WINDOW], 1 / 2),
        ([block(boundary="absorbing", outside=True)], None),
    ],
)
def test_the_exponents_of_edges(regions, exponent):
    mesh, _ = adaptive(*regions)
    assert bool(len(mesh.rims)) == bool(exponent)
    assert mesh.exponents == pytest.approx(exponent or 0, rel=0.05)  # a sector may span 140°


def test_bisection_and_layers_keep_the_mesh_whole():
    rod = fp.Cylinder(*turned([[0, 0, -0.2], [0, 0, 0.2]]), 0.2, diffusivity=9.0, membrane=1.0)
    bar = fp.Cuboid([0.5, 0.4, 0], [0.3, 0.1, 2], boundary="absorbing", name="bar")
    periodic = dict.fromkeys(("left", "right", "front", "back"), "periodic")
    first, scaled = adaptive(rod, bar, box=closed_box(1.0, **periodic))
    random = np.random.default_rng(0)
    mesh = first.deepened(10 ** random.uniform(-1, 2, len(first.rims)), 1.0)
    mesh = mesh.refined(3 * (random.random(len(mesh.cells)) < 0.01))
    assert len(set(mesh.layers.tolist())) > 3
    assert len(mesh.graded) > len(mesh.cells) > len(first.cells)
    cells = mesh.finished(scaled).cells
    assert measures(cells, scaled) == pytest.approx(measures(first.first.cells, scaled), rel=1e-6)
    is_paired = np.zeros(cells.uncut.shape, dtype=bool)
    is_paired[facing_pairs(cells.uncut)] = True
    is_outer = ~np.isnan(np.r_[scaled.case.general.reactivities, np.nan][cells.beyond])
    assert (is_paired != is_outer).all()


def test_every_point_is_found_among_thin_curved_layers():
    mesh, scaled = adaptive(fp.Cylinder([0, 0, -0.2], [0, 0.1, 0.2], 0.2, boundary="absorbing"))
    curved = mesh.deepened(np.full(len(mesh.rims), 1e3), 1.0).parted.finished(scaled)
    domain = MeshDomain.distribute(curved, scaled, MPI.COMM_SELF)
    points = domain.cells.positions(np.array([[0.1, 0.2, 0.3]]))[::7, 0] + scaled.centre
    assert locate(domain, points)[1].tolist() == list(range(0, domain.cell_count, 7))


def test_triangles_are_cut_along_the_bins():
    corners = np.array(
        [[[0, 0], [5, 0], [5, 5]], [[0, 0], [5, 5], [1.3, 5]], [[0, 0], [1.3, 5], [0, 5]]]
    )
    owner, weights = between_grid_lines(corners)
    pieces = weights @ corners[owner]
    areas = np.abs(np.linalg.det(pieces[:, 1:] - pieces[:, :1])) / 2
    bins = np.minimum(pieces.mean(axis=1).astype(int), 4) @ [5, 1]
    assert np.bincount(bins, areas) == pytest.approx(np.ones(25))
