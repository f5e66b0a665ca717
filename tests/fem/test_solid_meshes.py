"""The first mesh of solids: its volumes and areas against closed forms, its tags, its refusals."""

from dataclasses import replace
from math import cos, pi, sin

import bodies
import numpy as np
import pytest
from solid_meshes import area, case_of, meshed, volumes

import fpcloak as fp
from fpcloak.errors import UnfitMesh
from fpcloak.fem.discretisation.elements import quadrature
from fpcloak.fem.general.meshing import solid_mesh
from fpcloak.fem.general.meshing.common_medium import with_common_medium
from fpcloak.fem.general.meshing.solids.curving import BentMesh
from fpcloak.fem.general.meshing.solids.untangling import Untangler
from fpcloak.fem.meshes.refinement import first_sizing
from fpcloak.fem.meshes.simplices import barycentric, facet_corners, facing_pairs
from fpcloak.model.fields.tensors import determinants
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.gmsh_process import separate_gmsh

TURN, ORIGIN = bodies.ROTATION, [0, 0, 0]
SINK, WALL, GEL = {"boundary": "absorbing"}, {"boundary": "reflecting"}, {"diffusivity": 2.0}
slow = pytest.mark.slow


def ball_volume(*radii):
    return 4 / 3 * pi * np.prod(np.broadcast_to(radii, 3))


def single_precision_cube(**keys):
    corners = (0.5 * bodies.CUBE @ bodies.TURN.T).astype(np.float32).astype(float)
    return fp.Surface(vertices=corners, faces=bodies.TRIANGLES, outside=True, **keys)


def ball_with_window(angle):
    cell = fp.Disc(ORIGIN, 0.4, outside=True, name="b", **WALL)
    return [cell, fp.Disc(bodies.TURN[0] * 0.4, 0.8 * sin(angle / 2), within="b", name="a", **SINK)]


def assert_sound(mesh, scaled):
    """No cell folds, neighbours meet in the same curved facet, and each lies in its own zone."""
    cells, medium = mesh.cells, scaled.case.general
    sizes = determinants(cells.mapped(quadrature(3, 3).points)[1])
    assert (sizes * sizes[:, :1] > 0).all()
    (cell, facet), places = facing_pairs(cells.uncut), []
    for side in range(2):
        corners = facet_corners(4)[facet[:, side]]
        order = np.take_along_axis(cells.uncut[cell[:, side]], corners, axis=1).argsort(axis=1)
        weights = [0.2, 0.3, 0.5] @ np.eye(4)[np.take_along_axis(corners, order, axis=1)]
        places.append(cells[cell[:, side]].positions(weights[:, None, 1:])[:, 0])
    apart = places[0] - places[1]
    assert np.abs(apart - np.round(apart)).max() < 1e-7
    middles = cells.positions(np.full((1, 3), 0.25))[:, 0] + scaled.centre
    is_thick = np.abs(sizes).min(axis=1) > 1e-7
    assert (medium.zone_at(middles) == cells.zone)[is_thick].all()


# Regions, of which the one named "a" has this volume or this area.
SHAPES = {
    "ellipsoid": (
        [fp.Ellipsoid(ORIGIN, [0.4, 0.25, 0.15], TURN, name="a", **GEL)],
        {"volume": ball_volume(0.4, 0.25, 0.15)},
    ),
    "cylinder": (
        [fp.Cylinder([-0.2, -0.1, 0], [0.2, 0.2, 0], 0.15, name="a", **GEL)],
        {"volume": pi * 0.15**2 * 0.5, "area": 2 * pi * 0.15 * 0.65},
    ),
    "lens": (
        [
            fp.Disc([-0.1, 0, 0], 0.25, name="b", **WALL),
            fp.Disc([0.1, 0, 0], 0.25, name="a", within="b", **GEL),
        ],
        {"volume": pi * 1.2 * 0.3**2 / 12},
    ),
    "window": (ball_with_window(0.2), {"area": 2 * pi * 0.16 * (1 - cos(0.2))}),
    "window in single precision": (
        [
            single_precision_cube(name="b", **WALL),
            fp.Disc(bodies.TURN[:, 0] * 0.25, 0.05, within="b", name="a", **SINK),
        ],
        {"area": pi * 0.05**2},
    ),
    "on a wall": (
        [fp.Disc([0.5, 0.1, 0], 0.25, name="a", **GEL)],
        {"volume": ball_volume(0.25) / 2},
    ),
    "nested": (
        [
            fp.Cuboid(ORIGIN, size, TURN, name=name, **keys)
            for size, name, keys in [(0.5, "b", SINK), (0.4, "a", GEL), (0.2, "c", WALL)]
        ],
        {"volume": 0.4**3 - 0.2**3},
    ),
}
HARD_SHAPES = {
    "tiny window": (ball_with_window(0.002), {"area": 2 * pi * 0.16 * (1 - cos(0.002))}),
    "crossed cylinders": (
        [
            fp.Cylinder([-0.4, 0, 0], [0.4, 0, 0], 0.15, name="b", **WALL),
            fp.Cylinder([0, -0.4, 0], [0, 0.4, 0], 0.15, name="a", within="b", **GEL),
        ],
        {"volume": 16 / 3 * 0.15**3},
    ),
    "capsule": (
        [
            fp.Disc([0.2, 0, 0], 0.15, name="a", **SINK),
            fp.Cylinder([-0.2, 0, 0], [0.2, 0, 0], 0.15, **WALL),
        ],
        {"area": 2 * pi * 0.15**2},
    ),
    "touching balls": (
        [fp.Disc([-0.2, 0, 0], 0.2, name="a", **SINK), fp.Disc([0.2, 0, 0], 0.2, **WALL)],
        {"area": 4 * pi * 0.04},
    ),
    "narrow gap": (
        [fp.Ellipsoid([0, 0.2999, 0], [0.3, 0.2, 0.25], name="a", **GEL)],
        {"volume": ball_volume(0.3, 0.2, 0.25)},
    ),
    "needle": (
        [fp.Ellipsoid(ORIGIN, [0.3, 0.03, 0.03], TURN, name="a", **GEL)],
        {"volume": ball_volume(0.3, 0.03, 0.03)},
    ),
    "tiny": (
        [fp.Ellipsoid([0.1, 0, 0], [1e-4, 2e-4, 1e-4], TURN, name="a", **GEL)],
        {"volume": ball_volume(1e-4, 2e-4, 1e-4)},
    ),
    "thin plate": (
        [fp.Cuboid(ORIGIN, [0.6, 0.6, 1e-4], TURN, name="a", **GEL), fp.Disc(ORIGIN, 0.1, **SINK)],
        {"volume": (0.36 - pi * 0.01) * 1e-4},
    ),
}


@pytest.mark.parametrize("name", [*SHAPES, *(pytest.param(n, marks=slow) for n in HARD_SHAPES)])
def test_curved_cells_have_the_exact_volumes_and_areas(name):
    regions, exact = (SHAPES | HARD_SHAPES)[name]
    mesh, scaled = meshed(case_of(regions))
    found = {"volume": volumes(mesh, scaled).get("a"), "area": area(mesh, scaled, "a")}
    for kind, value in exact.items():
        assert found[kind] == pytest.approx(value, rel=2e-6, abs=0)
    assert mesh.misplaced < 1e-5
    assert_sound(mesh, scaled)


@slow
def test_cells_would_fold_without_untangling(monkeypatch):
    monkeypatch.setattr(Untangler, "untangle", lambda self: None)
    monkeypatch.setattr(Untangler, "give_way", lambda self, surface: 0.0)
    with pytest.raises(AssertionError):
        assert_sound(*meshed(case_of(HARD_SHAPES["needle"][0])))


def test_a_rim_that_is_left_straight_is_noticed(monkeypatch):
    onto = BentMesh.onto

    def without_arcs(skin, *others):
        return onto(replace(skin, arcs=skin.arcs[:0], on_arcs=skin.on_arcs[:0]), *others)

    monkeypatch.setattr(BentMesh, "onto", without_arcs)
    monkeypatch.setattr(solid_mesh, "_TRIES", solid_mesh._TRIES[:1])
    with pytest.raises(fp.ComputationError, match="miss the rim"):
        meshed(case_of(SHAPES["window"][0]))


def test_a_cube_of_many_triangles_is_meshed_as_six_faces():
    corners, faces = 0.5 * bodies.CUBE, bodies.TRIANGLES
    for _ in range(4):
        middles = (corners[faces] + corners[np.roll(faces, -1, axis=1)]) / 2
        six = np.c_[faces, len(corners) + np.arange(faces.size).reshape(-1, 3)]
        corners = np.vstack([corners, middles.reshape(-1, 3)])
        faces = six[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, 3)
    corners = (corners @ bodies.TURN.T).astype(np.float32).astype(float)
    cube = fp.Surface(vertices=corners, faces=faces, outside=True, name="a", **SINK)
    mesh, scaled = meshed(case_of([cube]))
    assert len(mesh.cells) < len(faces) / 10
    assert area(mesh, scaled, "a") == pytest.approx(1.5, rel=1e-6)


def uneven_cell(count, **keys):
    points, faces = bodies.ball(count)
    cell = fp.Surface(vertices=0.45 * points, faces=faces, outside=True, name="cell", **WALL)
    window = fp.Disc([0, 0, 0.45], 0.1, within="cell", name="window", **SINK)
    return case_of([cell, window], **keys), cell


def test_uneven_triangles_stay_the_geometry_beside_a_round_window():
    case, cell = uneven_cell(400)
    (mesh, scaled), body = meshed(case), cell.geometry()
    assert sum(volumes(mesh, scaled).values()) == pytest.approx(bodies.volume(body), rel=1e-9)
    # A ball about a point of a sphere cuts out the area π r² of it.
    assert area(mesh, scaled, "window") == pytest.approx(pi * 0.01, rel=0.03)
    assert len(mesh.cells) < 4 * len(body.faces)
    assert_sound(mesh, scaled)


@slow
def test_too_many_triangles_are_refused_before_any_meshing(monkeypatch):
    monkeypatch.delattr(solid_mesh, "separate_gmsh")
    with pytest.raises(fp.InputError, match=r"triangles of region\.cell.*fem\.max_unknowns"):
        meshed(uneven_cell(4000, fem=fp.FemSettings(max_unknowns=20_000))[0])


@pytest.mark.parametrize(
    "region",
    [
        fp.Disc([0.45, 0.4, -0.48], 0.25, name="a", membrane=2.0, **GEL),
        pytest.param(fp.Disc([0.45, 0, 0], 0.25, name="a", membrane=2.0, **GEL), marks=slow),
        pytest.param(
            fp.Cuboid([0.4, 0.1, -0.2], [0.2, 0.6, 0.4], name="a", membrane=2.0, **GEL), marks=slow
        ),
    ],
    ids=["through a corner", "through a wall", "flush with a wall"],
)
def test_periodic_walls_are_glued_and_membranes_cut(region):
    mesh, scaled = meshed(case_of([region, fp.Cuboid([-0.1, -0.2, 0.2], 0.1, **SINK)], "periodic"))
    is_ball = isinstance(region, fp.Disc)
    volume, surface = (ball_volume(0.25), pi / 4) if is_ball else (0.048, 0.88)
    assert volumes(mesh, scaled)["a"] == pytest.approx(volume, rel=1e-6)
    assert area(mesh, scaled, "a") == pytest.approx(surface, rel=1e-6)
    cells, is_joined = mesh.cells, np.zeros(mesh.glued.shape, dtype=bool)
    is_joined[facing_pairs(mesh.glued)] = True
    assert (is_joined == (cells.beyond == -1)).all()
    cell, facet = facing_pairs(cells.uncut, np.isfinite(cells.resistance))
    assert 2 * len(cell) == np.isfinite(cells.resistance).sum() > 0
    assert cells.resistance[cell, facet].sum(axis=1) == pytest.approx(0.5)
    assert_sound(mesh, scaled)


def test_a_membrane_may_cover_a_part_of_a_face_between_two_zones():
    bag = fp.Cuboid(ORIGIN, 0.4, membrane=2.0, **GEL)
    patch = fp.Cuboid([0.2, 0.15, 0], [0.3, 0.1, 0.2], name="a", diffusivity=3.0)
    mesh, scaled = meshed(case_of([bag, patch]))
    cells, zone = mesh.cells, [each.name for each in scaled.case.general.zones].index("a")
    cell, facet = np.nonzero((cells.zone == zone)[:, None] & np.isfinite(cells.resistance))
    corners = cells.corners[cell[:, None], facet_corners(4)[facet]]
    doubled = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    assert np.linalg.norm(doubled, axis=1).sum() / 2 == pytest.approx(0.15 * 0.2)


def test_a_very_flat_ellipsoid_is_refused_before_any_meshing(monkeypatch):
    monkeypatch.delattr(solid_mesh, "separate_gmsh")
    cell = fp.Ellipsoid(ORIGIN, [0.4, 0.4, 0.008], TURN, outside=True, name="cell", **SINK)
    with pytest.raises(fp.InputError, match=r"curvature.*region\.cell.*fem\.max_unknowns"):
        meshed(case_of([cell]))


def test_the_mesh_is_cut_along_a_membrane_that_only_one_state_has():
    cell = fp.Ellipsoid(ORIGIN, [0.4] * 3, outside=True, **SINK)
    free = fp.State("free", rates={"held": 1.0})
    held = fp.State("held", {"region.bag.membrane": 2.0}, {"free": 1.0})
    case = case_of([cell, fp.Disc(ORIGIN, 0.2, name="bag", **GEL)], states=[free, held])
    scaled = with_common_medium(ScaledCase.of(case))
    mesh = solid_mesh.solid_mesh(first_sizing(scaled), 100_000)
    on_bag = np.isnan(np.r_[case.general.reactivities, 0])[mesh.cells.beyond]
    assert on_bag.any()
    assert (np.isfinite(mesh.cells.resistance) == on_bag).all()
    assert not len(facing_pairs(mesh.glued, on_bag)[0])


@slow
def test_a_short_period_that_needs_too_many_cells_is_refused():
    box = fp.Box(bounds=[[10, 30], [0, 20], [5, 5.5]])
    rod = fp.Cylinder([20, 10, 4], [20, 10, 7], 3.0, **SINK)
    case = fp.Case(box=box, regions=[rod], fem=fp.FemSettings(max_unknowns=20_000))
    with pytest.raises(fp.InputError, match="each period"):
        meshed(case)


def test_thin_pieces_keep_the_map_of_their_cell():
    cells = meshed(case_of([fp.Ellipsoid(ORIGIN, [0.4, 0.3, 0.2], outside=True, **SINK)]))[0].cells
    weights = np.tile(np.eye(4), (len(cells), 1, 1))
    weights[:, 3] = [0.999, 0, 0, 0.001]
    pieces = cells.pieces(np.arange(len(cells)), weights)
    reference = np.random.default_rng(0).dirichlet([0.5] * 4, (len(cells), 1))[..., 1:]
    points = pieces.positions(reference)
    in_cells = (barycentric(reference) @ weights)[..., 1:]
    assert points == pytest.approx(cells.positions(in_cells), abs=1e-12)
    assert pieces.reference_of(points[:, 0]) == pytest.approx(reference[:, 0], abs=1e-7)


def test_the_users_tetrahedra_are_adopted_with_their_groups(tmp_path):
    settings = fp.FemSettings(mesh=str(bodies.write_bar(tmp_path / "bar.msh")))
    groups = [fp.MeshGroup("far", membrane=3.0, **GEL), fp.MeshGroup("outlet", **SINK)]
    mesh, scaled = meshed(case_of(groups, size=2.0, fem=settings))
    assert volumes(mesh, scaled) == pytest.approx({"medium": 0.08, "far": 0.08})
    assert [area(mesh, scaled, name) for name in ("outlet", "far")] == pytest.approx([0.16, 0.16])
    assert np.isfinite(mesh.cells.resistance).any()
    stray = fp.Cuboid(ORIGIN, 0.25, name="stray", diffusivity=5.0)
    with pytest.raises(fp.InputError, match=r"fem\.mesh .*bar\.msh: its cells do not follow"):
        meshed(case_of([*groups, stray], size=2.0, fem=settings))
    with pytest.raises(fp.InputError, match="not meant to fill the box"):
        meshed(case_of([stray], size=2.0, fem=settings))


def test_gmsh_is_stopped_when_it_takes_too_long():
    with separate_gmsh({"Mesh.MeshSizeMax": 1e-4}, patience=0.2) as gmsh:
        with pytest.raises(UnfitMesh, match="gmsh failed"):
            gmsh.model.occ.addLine(1, 2)
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        with pytest.raises(UnfitMesh, match="did not finish"):
            gmsh.model.mesh.generate(2)


def test_solids_that_gmsh_cannot_mesh_are_refused_with_a_remedy(monkeypatch):
    def failing(*_):
        raise UnfitMesh("gmsh aborted")

    monkeypatch.setattr(solid_mesh, "separate_gmsh", failing)
    with pytest.raises(fp.ComputationError, match=r"gmsh aborted.*\[\[region\]\]"):
        meshed(case_of(SHAPES["cylinder"][0]))
