"""The faces, cells and rims into which solids cut a box."""

import numpy as np
import pytest
from bodies import CUBE, ROTATION, TRIANGLES, TURN
from random_media import random_solids

import fpcloak as fp
from fpcloak.model.fields.coefficients import spread_points
from fpcloak.model.general.pockets import Pockets
from fpcloak.model.geometry import triangle_cutting

ORIGIN, HOLE = [0, 0, 0], {"boundary": "reflecting"}
POINTS = spread_points(np.outer([-0.5, 0.5], np.ones(3)), 20_000)


def medium_of(*regions, **walls):
    box = fp.Box(dimension=3, **walls)
    return fp.Case(box=box, regions=regions, source=fp.Source("uniform"), form="fick").general


def area_beside(medium, name):
    is_named = np.array([zone.name == name for zone in medium.zones])
    return medium.faces.areas[is_named[medium.sides].any(axis=1)].sum()


@pytest.mark.parametrize("seed", [*range(8), 21, 141])
def test_cells_have_the_volumes_of_their_zones(seed):
    medium = medium_of(*random_solids(seed))
    faces, zones = medium.faces, medium.zone_at(POINTS)
    volumes = np.bincount(faces.cell_zones, faces.cell_volumes, len(medium.zones))
    assert volumes.sum() == pytest.approx(1, abs=1e-9)
    assert np.bincount(zones, minlength=len(volumes)) / len(zones) == pytest.approx(
        volumes, abs=4e-3
    )
    inside = np.column_stack([solid.shape.contains(POINTS) for solid in medium.solids])
    assert (medium.zone_of(inside) == zones).all()
    assert set(faces.wall) == {-1, 0, 1, 2, 3, 4, 5}


def test_cuts_that_do_not_join_up_are_refused(monkeypatch):
    cuts = triangle_cutting._cuts
    monkeypatch.setattr(triangle_cutting, "_cuts", lambda *a: [each[3:] for each in cuts(*a)])
    with pytest.raises(fp.InputError, match="all but touch"):
        medium_of(fp.Disc(ORIGIN, 0.21, **HOLE), fp.Cuboid([0.2, 0, 0], 0.2, ROTATION, decay=1.0))


def test_faces_that_coincide_to_rounding_stand_once():
    rounded = (0.5 * CUBE @ TURN.T).astype(np.float32)
    medium = medium_of(
        fp.Surface(vertices=rounded, faces=TRIANGLES, outside=True, name="wall", **HOLE),
        fp.Cuboid(TURN @ [0, 0.125, 0], [0.5, 0.25, 0.5], ROTATION, membrane=2.0, name="upper"),
        fp.Cuboid(TURN @ [0, -0.125, 0], [0.5, 0.25, 0.5], ROTATION, membrane=4.0, name="lower"),
    )
    faces = medium.faces
    assert faces.cell_volumes == pytest.approx([0.0625] * 2)
    assert area_beside(medium, "wall") == pytest.approx(1.5)
    has_membrane = faces.resistances.any(axis=1)
    assert faces.areas[has_membrane].sum() == pytest.approx(0.25)
    assert faces.resistances[has_membrane].sum(axis=1) == pytest.approx(1 / 2 + 1 / 4)
    assert not medium.rims.singular.any()


@pytest.mark.parametrize("radius", [0.1, 0.001])
def test_a_window_keeps_its_area_and_has_a_singular_rim(radius):
    window = fp.Disc(TURN @ [0, 0, 0.5], radius, within="cell", boundary="absorbing", name="window")
    medium = medium_of(fp.Disc(ORIGIN, 0.5, outside=True, name="cell", **HOLE), window)
    assert area_beside(medium, "window") == pytest.approx(np.pi * radius**2, rel=0.02)
    assert medium.rims.exponents == pytest.approx(0.5, abs=1e-3)
    assert not Pockets(medium).sealed.any()


def test_only_reentrant_edges_are_singular():
    medium = medium_of(fp.Cuboid(ORIGIN, 0.3, ROTATION, **HOLE))
    rims = medium.rims
    ends = medium.faces.vertices[rims.ends[rims.singular]]
    assert np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum() == pytest.approx(12 * 0.3)
    assert rims.exponents[rims.singular] == pytest.approx(2 / 3)
    assert not len(medium_of(fp.Ellipsoid(ORIGIN, [0.4, 0.3, 0.2], outside=True, **HOLE)).rims)


def test_a_capsule_has_no_slivers_and_lone_balls_stay_balls():
    ends = [TURN @ [0, 0, z] for z in (-0.2, 0.2)]
    balls = [fp.Disc(end, 0.1, **HOLE) for end in ends]
    assert not medium_of(*balls).has_solids
    medium = medium_of(*balls, fp.Cylinder(*ends, 0.1, **HOLE))
    assert medium.has_solids and not medium.rims.singular.any()
    assert medium.faces.areas.min() > 1e-6


def test_cavities_belong_to_the_cell_around_them():
    edges = {0.8: HOLE, 0.6: {"diffusivity": 1.0}, 0.2: HOLE}
    shell = fp.Surface(
        vertices=np.vstack([0.5 * CUBE, 0.4 * CUBE]), faces=np.r_[TRIANGLES, TRIANGLES + 8], **HOLE
    )
    medium = medium_of(*(fp.Cuboid(ORIGIN, edge, **keys) for edge, keys in edges.items()), shell)
    points = np.outer([0.45, 0.28, 0.15], [1, 0, 0])
    cells = medium.faces.cell_at(points, medium.zone_at(points))
    volumes = [1 - 0.8**3, 0.6**3 - 0.5**3, 0.4**3 - 0.2**3]
    assert medium.faces.cell_volumes[cells] == pytest.approx(volumes)
    assert Pockets(medium).sealed[cells].tolist() == [False, True, True]


@pytest.mark.parametrize(("radius", "winds"), [(0.4999, [1, 0, 1]), (0.5, [0, 0, 1])])
def test_cylinders_that_touch_close_the_way_between_them(radius, winds):
    medium = medium_of(fp.Cylinder([0.1, 0, -1], [0.1, 0, 1], radius, **HOLE))
    assert Pockets(medium).parts()[1].any(axis=0).tolist() == winds


def test_a_face_on_a_periodic_wall_has_the_zone_across_it():
    medium = medium_of(fp.Cuboid([0.4, 0, 0], 0.2, diffusivity=2.0, membrane=0.0, name="box"))
    faces, pockets = medium.faces, Pockets(medium)
    on_seam = (faces.seam == 0) & faces.acts
    assert faces.areas[on_seam].sum() == pytest.approx(2 * 0.04)
    assert np.isinf(faces.resistances[on_seam]).all()
    assert [medium.zones[zone].name for zone in faces.cell_zones[pockets.sealed[:-1]]] == ["box"]


def test_a_decay_drains_only_the_cell_in_which_it_acts():
    keys = {"box": fp.Box(dimension=3, bottom="reflecting"), "source": fp.Source("uniform")}
    plate, medium = fp.Cuboid(ORIGIN, [2, 0.1, 2], **HOLE), fp.Medium(decay="max(y - 0.2, 0)")
    pockets = Pockets(general := fp.Case(regions=[plate], medium=medium, **keys).general)
    points = np.outer([-0.3, 0.1], [0, 1, 0])
    assert pockets.sealed[pockets.face_at(points, general.zone_at(points))].tolist() == [1, 0]
