"""Solids are drawn with their hidden faces hidden, and cut through their sinks."""

import numpy as np
import pytest
from bodies import CUBE, ROTATION, TRIANGLES, TURN, ball
from matplotlib.colors import to_rgb

import fpcloak as fp
from fpcloak.model.answers.solutions import DensityField
from fpcloak.model.boundaries_met import sinks_to_show
from fpcloak.report import style
from fpcloak.report.body_figures import BodyPicture
from fpcloak.report.case_report import case_report
from fpcloak.report.case_warnings import case_warnings
from fpcloak.report.case_wording import key_rows
from fpcloak.report.cut import Cut, view_at
from fpcloak.report.field_figures import in_the_plane
from fpcloak.report.medium_figures import medium_plot
from fpcloak.report.plots import sheet
from fpcloak.report.raster import Fragments
from fpcloak.results.exports import write_faces

MIDDLE = np.array([105.0, 15.0, -20.0])
BOX = fp.Box(bounds=np.add.outer(MIDDLE, [-15, 15]).tolist(), diffusivity=3)
CELL = fp.Disc(MIDDLE, 10, outside=True, boundary="reflecting", name="cell")


def window(direction, radius=2, name="window", boundary="absorbing"):
    centre = MIDDLE + 10 * np.divide(direction, np.linalg.norm(direction))
    return fp.Disc(centre, radius, within="cell", boundary=boundary, name=name)


def case_of(*regions, box=BOX, **keys):
    return fp.Case(box=box, regions=regions, source=fp.Source("uniform"), form="fick", **keys)


def test_a_closed_surface_covers_each_pixel_just_twice():
    vertices, faces = ball(300)
    # Whole coordinates put many pixels on the triangles' sides.
    for places in (40 * vertices + 50, np.round(40 * CUBE @ TURN.T + 50)):
        corners = np.column_stack([places[:, :2], places[:, 2:] / 100, places[:, :1]])
        found = Fragments.of(corners[faces if len(places) > 8 else TRIANGLES], 100)
        assert set(np.bincount(found.pixel)) == {0, 2}
        assert found.light == pytest.approx(found.pixel % 100)


def test_of_two_triangles_that_cross_each_hides_a_part_of_the_other():
    flat = np.array([[0, 0, 1, 0], [20, 0, 1, 0], [0, 20, 1, 0]], dtype=float)
    sloping = flat + np.outer(flat[:, 0] - 5.5, [0, 0, 0.01, 0])
    found = Fragments.of(np.array([flat, sloping]), 20)
    is_in_front = found.triangle == (found.pixel % 20 > 5)
    assert found.shares(np.array([1.0, 1.0])) == pytest.approx(1.0 * is_in_front, abs=1e-5)
    assert found.shares(np.array([0.5, 0.5])) == pytest.approx(np.where(is_in_front, 0.5, 0.25))


@pytest.mark.parametrize("direction", [(0, 0, -1), (0, -1, 0), (-1, 2, -3)])
def test_a_window_is_seen_and_cut_wherever_it_lies(direction):
    cut = Cut(case_of(CELL, hole := window(direction)))
    body = BodyPicture(cut)
    (x, y), _ = body.place_of("window")
    assert not body.is_translucent
    assert np.linalg.norm(body.placed(np.array([hole.centre])) - [x, y]) < 10
    colour = body.pixels[y, x]
    assert colour / colour[0] == pytest.approx(np.divide(to_rgb(style.VERMILION), 0.835), abs=0.01)
    assert abs(cut.plane.in_frame(np.array(hole.centre))[2]) < 0.1
    assert np.ptp(cut.bounds, axis=0) == pytest.approx(1.1 * 20, rel=0.1)
    arc = cut.outlines["absorbing"]
    assert np.linalg.norm(arc[0] - arc[-2]) == pytest.approx(4, rel=0.03)
    assert cut.medium_volume == pytest.approx(4000 * np.pi / 3, rel=0.01)


def test_what_a_body_would_hide_is_seen_through_it_and_named():
    nucleus = fp.Ellipsoid(MIDDLE + 2, [4, 3, 2], ROTATION, membrane=1.0, name="nucleus")
    windows = window((1, 1, 0)), window((-1, -1, 0), 0.05, "pore", 2.0)
    for hidden in ([nucleus], windows):
        assert BodyPicture(Cut(case_of(CELL, *hidden))).is_translucent
    plot = medium_plot(case_of(CELL, nucleus, *windows))
    whole, section = sheet(plot.panels).axes
    assert {text.get_text() for text in whole.texts} >= {"cell", "nucleus", "window", "pore"}
    assert {text.get_text() for text in section.texts} >= {"nucleus", "window", "pore"}
    assert "touches no wall" in plot.caption


def test_an_oblique_cut_has_the_values_of_its_places():
    rod = fp.Cylinder(*MIDDLE + np.outer([-12, 12], TURN[:, 0]), 1, outside=True, boundary=1.0)
    cut = Cut(case_of(rod, medium=fp.Medium("x + 2*y - z")))
    assert cut.axis_names == ["u", "v"] and "with u along" in cut.plane.definition
    assert np.ptp(cut.bounds, axis=0) == pytest.approx([26.4, 4.4], rel=0.02)
    points = np.array([[-11.0, 0.5], [3.0, -0.5], [0.0, 1.5]])
    expected = cut.places(points) @ [1, 2, -1] * [1, 1, np.nan]
    assert cut.diffusivity(points)[:, 0, 0] == pytest.approx(expected, nan_ok=True)

    corners = MIDDLE + 9 * CUBE[[0, 3, 5, 6]]
    along_the_rod = np.tile(TURN[:, 0], (4, 1))
    field = DensityField(corners, np.array([[0, 1, 2, 3]]), corners.T[:1], current=along_the_rod)
    flat = in_the_plane(field, cut)
    assert flat.density[0] == pytest.approx(cut.places(flat.points)[:, 0])
    assert np.abs(flat.current[0]) == pytest.approx([1, 0, 0], abs=1e-3)


def test_a_thin_sheet_is_cut_across_if_a_wall_of_it_absorbs():
    post = fp.Cylinder([0, -0.1, 0], [0, 0.1, 0], 0.1, boundary="reflecting")
    for bottom, up in ("absorbing", "y"), ("reflecting", "z"):
        box = fp.Box([1, 0.02, 1], dimension=3, bottom=bottom)
        assert Cut(case_of(post, box=box)).axis_names[1] == up


def test_every_stage_is_cut_in_one_plane():
    regions = CELL, window((1, 2, 3)), window((3, -1, 0), name="gate", boundary="reflecting")
    swap = {"region.window.boundary": "reflecting", "region.gate.boundary": "absorbing"}
    case = case_of(*regions, stages=[fp.Stage(1.0, swap)])
    cut = Cut(case)
    later = view_at(case, cut, 2.0)
    assert later.plane is cut.plane and list(later.sink_places) == ["gate"]
    assert not case_warnings(case)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_sink_that_the_body_does_not_touch_is_named_and_has_no_row(dimension):
    def round_(x, radius, **keys):
        if dimension == 1:
            return fp.Interval([x - radius, x + radius], **keys)
        return fp.Disc([x, 0, 0][:dimension], radius, **keys)

    body = round_(0, 0.3, outside=True, boundary="reflecting", name="cell")
    near, far = (
        round_(x, 0.05, within="cell", boundary="absorbing", name=name)
        for x, name in ((0.3, "near"), (-0.4, "far"))
    )
    case = case_of(body, near, far, box=fp.Box(dimension=dimension, left=2.0, right="absorbing"))
    (warning,) = case_warnings(case)
    assert "box.left" in warning and "region.far" in warning and "near" not in warning
    assert sinks_to_show(case) == ["near", "far"]


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_body_that_the_box_cuts_open_unasked_is_warned_of(dimension):
    def warnings(shift, **walls):
        centre = np.eye(dimension)[0] * shift
        body = fp.Disc(centre, 0.4, outside=True, boundary="absorbing", name="cell")
        return case_warnings(case_of(body, box=fp.Box(dimension=dimension, **walls)))

    (warning,) = warnings(0.2, left="reflecting", right="reflecting") + warnings(0.2)
    assert "region.cell" in warning and 'box.left = "periodic"' in warning
    assert "box.bottom" not in warning
    assert warnings(0.1) == warnings(0.2, left="periodic", right="periodic") == []


def test_a_material_that_fills_the_outside_of_a_body_is_the_suspect():
    body = fp.Disc([0, 0], 0.4, outside=True, boundary="absorbing")
    half = fp.Rectangle([0, 0.5], [2, 1], potential=1)
    (warning,) = case_warnings(case_of(body, half, box=fp.Box()))
    assert "list it after any material" in warning
    assert case_warnings(case_of(half, body, box=fp.Box())) == []


def test_a_wall_that_the_body_does_not_touch_is_no_concentration_of_a_permeability():
    def permeability(*holes):
        rim = fp.Disc([0, 0], 0.4, outside=True, boundary={"concentration": 3}, name="rim")
        return fp.solve(fp.Case(regions=[rim, *holes])).fem.permeation["rim"].permeability

    core = fp.Disc([0, 0], 0.1, boundary={"concentration": 1})
    assert permeability(core) == pytest.approx(1 / (0.4 * np.log(4)), rel=1e-4)
    assert permeability(fp.Disc([0, 0], 0.1, decay=5)) is None


def test_a_file_s_extent_and_volume_are_said_in_the_case_s_units(tmp_path):
    lines = [f"v {x} {y} {z}" for x, y, z in CUBE] + [f"f {a} {b} {c}" for a, b, c in TRIANGLES + 1]
    (path := tmp_path / "grain.obj").write_text("\n".join(lines))
    case = case_of(fp.Surface(path, 0.4, boundary=1.0), box=fp.Box(dimension=3))
    said = (
        "12 triangles from (-0.2, -0.2, -0.2) to (0.2, 0.2, 0.2), which enclose a volume of 0.064"
    )
    assert said in medium_plot(case).caption and said in case_report(case).reading[-1]


def test_a_mended_surface_says_so_and_its_faces_are_exported(tmp_path):
    import pyvista

    keys = {"vertices": MIDDLE + 9 * CUBE @ TURN.T, "faces": TRIANGLES[:, ::-1]}
    case = case_of(fp.Surface(**keys, outside=True, boundary="absorbing", name="skin"))
    assert "faced inwards" in case_warnings(case)[0]
    assert "vertices" not in str(key_rows(case))
    write_faces(tmp_path / "faces.vtu", case)
    faces = pyvista.read(tmp_path / "faces.vtu")
    assert faces.area == pytest.approx(6 * 81) and faces.center == pytest.approx(MIDDLE)
    assert set(faces["zone_names"][faces["zone_in_front"]]) == {"skin"} and faces["is_sink"].all()
