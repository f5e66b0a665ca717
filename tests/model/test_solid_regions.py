"""Cuboids, ellipsoids, cylinders and surfaces as parts of a case."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from bodies import CUBE, QUADS, ROTATION, TRIANGLES, TURN, ball

import fpcloak as fp
from fpcloak.model.geometry import surface_mending
from fpcloak.model.identity import fingerprint, identity, require_same

BOX, ORIGIN = fp.Box(dimension=3), [0, 0, 0]


def case_of(*regions, **keys):
    return fp.Case(**{"box": BOX, "regions": regions, "source": fp.Source("uniform")} | keys)


def write_off(path, vertices):
    lines = [" ".join(map(repr, vertex)) for vertex in vertices.tolist()]
    lines += [f"3 {a} {b} {c}" for a, b, c in TRIANGLES]
    path.write_text("\n".join(["OFF", "8 12 0", *lines, ""]))


def test_a_rotation_is_the_axis_times_the_angle():
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (2000, 3))
    own = (points - 0.1) @ TURN / [0.4, 0.3, 0.2]
    cuboid = fp.Cuboid([0.1] * 3, [0.8, 0.6, 0.4], ROTATION).geometry()
    ellipsoid = fp.Ellipsoid([0.1] * 3, [0.4, 0.3, 0.2], ROTATION).geometry()
    assert (cuboid.contains(points) == (np.abs(own) < 1).all(axis=1)).all()
    assert (ellipsoid.contains(points) == ((own**2).sum(axis=1) < 1)).all()
    nearest, normals = ellipsoid.project(points)
    assert ellipsoid.contains(nearest - 1e-9 * normals).all()
    assert not ellipsoid.contains(nearest + 1e-9 * normals).any()
    assert np.abs(np.cross(points - nearest, normals)).max() < 1e-10


def test_no_ray_slips_through_an_edge_or_a_corner_of_a_hollow_surface():
    faces = np.vstack([TRIANGLES, TRIANGLES + 8])
    shell = fp.Surface(vertices=np.vstack([CUBE, CUBE / 2]), faces=faces).geometry()
    across, up = np.linspace(-0.75, 0.75, 13), np.linspace(-0.7, 0.7, 15)
    points = np.stack(np.meshgrid(across, across, up), axis=-1).reshape(-1, 3)
    reach = np.abs(points).max(axis=1)
    points, reach = (each[np.abs(np.abs(reach - 0.375) - 0.125) > 1e-9] for each in (points, reach))
    assert (shell.contains(points) == ((reach > 0.25) & (reach < 0.5))).all()


def test_a_surface_counts_by_its_content_and_outlives_its_file(tmp_path):
    write_off(tmp_path / "body.off", CUBE)
    (tmp_path / "case.toml").write_text(
        'box.dimension = 3\nparameters.edge = 0.2\n[[region]]\nname = "body"\nshape = "surface"\n'
        'file = "body.off"\nscale = "2*edge"\nboundary = 1.0'
    )
    case = fp.Case.from_file(tmp_path / "case.toml")
    write_off(tmp_path / "copy.off", CUBE)
    write_off(tmp_path / "body.off", CUBE / 2)
    moved = case.updated({"region.body.file": tmp_path / "copy.off"})
    assert fingerprint(moved) == fingerprint(case)
    assert fingerprint(fp.Case.from_file(tmp_path / "case.toml")) != fingerprint(case)
    other = replace(moved.regions[0], file=tmp_path / "body.off")
    assert other.geometry().bounds[1] == pytest.approx(0.1)
    (tmp_path / "body.off").unlink()
    assert fp.Case.from_dict(case.to_dict()) == case == pickle.loads(pickle.dumps(case))
    larger = case.updated({"parameters.edge": 0.3})
    assert larger.regions[0].geometry().bounds[1] == pytest.approx(0.3)
    given = case.updated({"region.body.vertices": CUBE / 4, "region.body.faces": QUADS}).regions[0]
    assert given.file is None and given.geometry().bounds[1] == pytest.approx(0.05)


def test_vertices_follow_parameters_and_faces_may_be_any_polygons():
    vertices = [[-0.2, -0.2, 0], [0.2, -0.2, 0], [0.2, 0.2, 0], [-0.2, 0.2, 0], [0, 0, "h"]]
    faces = [[3, 2, 1, 0], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
    region = {"shape": "surface", "vertices": vertices, "faces": faces, "boundary": 1.0}
    tables = {"box": {"dimension": 3}, "parameters": {"h": 0.1}, "region": [region]}
    case = fp.Case.from_dict(tables).updated({"parameters.h": 0.3})
    assert case.general.faces.cell_volumes.sum() == pytest.approx(1 - 0.16 * 0.3 / 3)
    assert np.asarray(case.regions[0].vertices)[4, 2] == 0.3


def test_variants_share_the_mending_and_the_arrangement(monkeypatch):
    calls, mend = [], surface_mending.mend_surface
    monkeypatch.setattr(surface_mending, "mend_surface", lambda *a: calls.append(1) or mend(*a))
    vertices, faces = ball(300, seed=5)
    body = fp.Surface(vertices=vertices, faces=faces, scale=0.3, boundary=1.0, name="body")
    case = case_of(body, stages=[fp.Stage(0.1, {"region.body.boundary": 2.0})])
    other = case.updated({"region.body.boundary": "absorbing"})
    assert other.general.faces.arrangement is case.general.faces.arrangement
    assert len(calls) == 1 and len(repr(body)) < 400


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"shape": "cuboid", "centre": [0, 0], "size": 0.1}, "3 numbers"),
        ({"shape": "cuboid", "centre": ORIGIN, "size": 0.1, "rotation": [0, 45, 0]}, "radians"),
        (
            {"shape": "cuboid", "centre": ORIGIN, "size": [1, 1, 1e-7], "rotation": ROTATION},
            "1e-05",
        ),
        ({"shape": "ellipsoid", "centre": ORIGIN, "radii": [1, 0, 1]}, "above 0"),
        ({"shape": "cylinder", "start": ORIGIN, "end": ORIGIN, "radius": 1}, "one point"),
        ({"shape": "surface"}, "needs region.file"),
        ({"shape": "surface", "file": "a.stl", "vertices": CUBE, "faces": QUADS}, "either"),
        ({"shape": "surface", "vertices": CUBE[:, :2], "faces": QUADS}, "x, y, z"),
        ({"shape": "surface", "vertices": CUBE, "faces": QUADS + 0.5}, "whole numbers"),
        ({"shape": "surface", "vertices": {"values": "AAAA"}, "faces": QUADS}, "damaged"),
        ({"shape": "surface", "vertices": 100 * CUBE, "faces": QUADS}, "Check its units"),
    ],
)
def test_bad_shapes_are_refused(table, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Case.from_dict({"box": {"dimension": 3}, "region": [table | {"boundary": 1.0}]})


def test_what_cannot_go_with_solids_is_refused_by_name():
    block = fp.Cuboid(ORIGIN, 0.2, boundary="reflecting", name="block")
    with pytest.raises(fp.InputError, match=r'"cuboid", and box\.dimension is 2'):
        fp.Case(regions=[block])
    with pytest.raises(fp.InputError, match=r"fixed dt.*region\.block"):
        case_of(block, mass=0.01).check_scheme()
    with pytest.raises(fp.InputError, match=r"tensor in medium\.diffusivity.*region\.block"):
        case_of(block, medium=fp.Medium([1, 0, 0, 2, 0, 1]), form="fick").check_scheme()
    with pytest.raises(fp.InputError, match="In 3D a cloak cannot"):
        case_of(block, cloak=fp.NonlinearCloak(0.25, 0.35))
    with pytest.raises(fp.InputError, match="differs across the periodic walls"):
        case_of(block, medium=fp.Medium("1 + x")).check_walls()
    inlet = fp.Cylinder([0, -0.6, 0], ORIGIN, 0.1, boundary={"concentration": 1}, name="inlet")
    with pytest.raises(fp.InputError, match=r"meets.*infinite"):
        case_of(inlet).check_source()
    case_of(inlet, box=fp.Box(dimension=3, bottom=5.0)).check_source()


def test_a_result_of_another_surface_is_refused_in_plain_words():
    corners, faces = np.eye(4, 3), [[0, 1, 2], [0, 3, 1], [1, 3, 2], [0, 2, 3]]
    grains = (fp.Surface(vertices=size * corners, faces=faces, boundary=1.0) for size in (0.3, 0.2))
    cases = (fp.Case(box=fp.Box(dimension=3), regions=[grain]) for grain in grains)
    with pytest.raises(fp.InputError, match=r"the surface of region\.1 has changed"):
        require_same(*(identity(case.to_dict()) for case in cases), "out holds a result")


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("radius", "repeats"), [(0.45, False), (0.5, False), (0.52, True)])
def test_a_window_repeats_only_if_the_body_reaches_the_periodic_walls(dimension, radius, repeats):
    east = np.eye(dimension)[0]
    cell = fp.Disc(0 * east, radius, outside=True, boundary="reflecting", name="cell")
    window = fp.Disc(0.45 * east, 0.3, boundary="absorbing", name="window")
    box = fp.Box(size=[1, 1.2, 1.2][:dimension], dimension=dimension)
    medium = fp.Case(box=box, regions=[cell, window], source=fp.Source("uniform")).general
    near, far = (medium.zones[zone].name for zone in medium.zone_at(np.outer([0.4, -0.4], east)))
    assert (near, far) == ("window", "window" if repeats else "medium")
