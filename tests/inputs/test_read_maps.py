"""A case says what it read, and a gap matters only where there is a medium."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import fpcloak as fp
from fpcloak.cli import main
from fpcloak.report.case_report import case_report
from fpcloak.report.terminal import as_text


@pytest.fixture(autouse=True)
def in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def case_of(regions=(), box=None, source=None, **medium):
    return fp.Case(
        box=box or fp.Box(),
        source=source or fp.Source(),
        medium=fp.Medium(**medium),
        regions=regions,
        form="fick",
        times=[0.5],
        bins=2,
        fem=fp.FemSettings(1e-3),
        particles=fp.ParticleSettings(2000),
    )


def mean_time(*arguments, **keys):
    return fp.solve(case_of(*arguments, **keys)).fem.mean_arrival_time


def in_one_line(text):
    return " ".join(str(text).split())


def test_files_give_the_mean_times_of_their_layers():
    """From the top, T under Fick is ∫ (L/2 − y)/D dy, and under Itô ∫ (L/2 + y)/D dy."""
    tifffile.imwrite("d.tif", np.array([[True] * 2, [False] * 2]), compression="lzw")
    found = mean_time(diffusivity={"file": "d.tif", "labels": {0: 0.1, 1: 1.0}})
    assert found == pytest.approx(3.875, rel=1e-3)
    Path("d.csv").write_text("col,row,D\n1,1,2\n2,1,2\n1,2,2\n2,2,2\n")
    table = {"file": "d.csv", "coordinates": ["col", "row"], "extent": [-0.5, 0.5] * 2}
    assert mean_time(diffusivity=table) == pytest.approx(0.25, rel=1e-3)
    xarray, nodes = pytest.importorskip("xarray"), np.linspace(-0.5, 0.5, 9)
    rising = xarray.DataArray(np.exp(2 * nodes)[:, None] * np.ones(9), {"y": nodes, "x": nodes})
    under_ito = case_of(diffusivity={"values": rising, "scale": 1}).updated(
        {"dynamics.form": "ito"}
    )
    found = fp.solve(under_ito).fem.mean_arrival_time
    assert found == pytest.approx((np.e - 3 / np.e) / 4, rel=1e-3)


def test_a_stretched_picture_is_described_and_warned_of_everywhere(capsys):
    Image.fromarray(np.uint8([[10] * 8] * 3 + [[30] * 8])).save("d.png")
    Path("case.toml").write_text('[medium]\ndiffusivity = {file = "d.png", scale = 0.1}')
    read = (
        "medium.diffusivity (d.png): 4 rows × 8 columns, the first row at the top; values 10 to "
        "30, times 0.1; laid on x = -0.5 to 0.5, y = -0.5 to 0.5."
    )
    warning = "is stretched: its 4 rows × 8 columns fill the box with pixels of 0.125 × 0.25"
    assert main(["show", "case.toml", "-o", "medium.html"]) == 0
    case = fp.Case.from_file("case.toml", {"fem.tolerance": 1e-2, "dynamics.form": "ito"})
    result = fp.solve(case, "out")
    Path("d.png").unlink()
    assert main(["report", "out"]) == 0
    pages = [Path(name).read_text() for name in ("medium.html", "out/report.html")]
    for shown in (capsys.readouterr().out, result, fp.load("out"), *pages):
        assert read in in_one_line(shown) and warning in in_one_line(shown)
    assert [warning in text for text in result.warnings] == [True]
    for change in ({"box.size": [2, 1]}, {"medium.diffusivity.extent": [-0.5, 0.5] * 2}):
        assert "Warning" not in as_text(case_report(case.updated(change)))


def test_columns_labels_and_tables_are_described():
    Path("flow.csv").write_text("Y,X,u,v\n-1,-2,0,3\n-1,2,0,4\n1,-2,0,5\n1,2,0,6\n")
    drift = [0, {"file": "flow.csv", "column": "v"}]
    labelled = {"values": [[0, 1], [1, 1]], "labels": {0: 2.0, 1: 3.0}, "origin": "lower"}
    case = case_of([fp.Disc([0, 0], 0.1, name="gel", diffusivity=labelled)], drift=drift)
    text = in_one_line(as_text(case_report(fp.Case.from_dict(case.to_dict()))))
    assert (
        "medium.drift[1] (flow.csv): a grid of 2 × 2 points, with y upwards; x from 'X', y from "
        "'Y', values from 'v'; values 3 to 6; laid on x = -2 to 2, y = -1 to 1."
    ) in text
    assert (
        "gel.diffusivity: 2 rows × 2 columns, the first row at the bottom; labels 0 (25%)" in text
    )
    table = fp.Case(cloak=fp.TableCloak(rows=[[0, 1, 2], [0.3, 1, 4]]))
    assert "2 rows, with r = 0 to 0.3, D_r = 1 and D_phi = 2 to 4." in as_text(case_report(table))


def exported(layout, radius, length=1.0, dimension=2):
    """The field 1 + y/L, as a program exports it round an obstacle."""
    nodes = np.linspace(-0.5, 0.5, 41 if dimension == 2 else 11)
    points = np.stack(np.meshgrid(*[nodes] * dimension), axis=-1).reshape(-1, dimension)
    if "scattered" in layout:
        points = np.random.default_rng(0).uniform(-0.5, 0.5, points.shape)
    outside = np.linalg.norm(points, axis=1) > radius
    values = np.where(outside, 1 + points[:, 1], np.nan)
    kept = outside if "left out" in layout else slice(None)
    return {"values": values[kept], "points": length * points[kept]}


@pytest.mark.parametrize("layout", ["grid", "left out", "scattered", "scattered, left out"])
@pytest.mark.parametrize("radius", [0.2, 0.4])
def test_gaps_matter_only_outside_holes(layout, radius):
    box, given = fp.Box(30), exported(layout, radius, 30)
    hole = [fp.Disc([0, 0], 30 * radius, boundary="reflecting")]
    case_of(hole, box, diffusivity=given, drift=[given, 0])
    case_of(hole, box, fp.Source(density=given))
    if (layout, radius) != ("scattered, left out", 0.2):  # that is only a sparse patch
        with pytest.raises(fp.InputError, match=r"missing \(NaN\) at|does not cover"):
            case_of([fp.Disc([0, 0], 1, boundary="reflecting")], box, diffusivity=given)


def test_a_map_with_gaps_under_a_hole_gives_the_answer_of_the_whole_field():
    hole = [fp.Disc([0, 0], 0.4, boundary="reflecting")]
    found = mean_time(hole, diffusivity=exported("grid", 0.4))
    assert found == pytest.approx(mean_time(hole, diffusivity="1 + y"), rel=1e-5)


def test_what_else_may_cover_a_gap():
    given, gel = exported("grid", 0.2), [fp.Disc([0, 0], 0.2, diffusivity=2.0)]
    case_of(gel, diffusivity=given)
    with pytest.raises(fp.InputError, match=r"medium\.potential is missing"):
        case_of(gel, potential=given)
    case_of([fp.Disc([0.35, 0.35], 0.1, diffusivity=given)])
    with pytest.raises(fp.InputError, match=r"region\.1\.diffusivity is missing"):
        case_of([fp.Disc([0.012, 0.012], 0.005, diffusivity=given)])
    solid = np.pad([[0.0]], 1, constant_values=1)
    flow = {"values": np.where(solid, 1, np.nan)}
    case_of(diffusivity={"values": solid, "labels": {0: "reflecting", 1: 1.0}}, drift=[flow, 0])
    with pytest.raises(fp.InputError, match=r"missing \(NaN\) at \(0.25, 0\)"):
        case_of(
            diffusivity={
                "values": [
                    [0, np.nan],
                ],
                "labels": {0: "reflecting", 1: 1.0},
            }
        )
    ball, cube = [fp.Disc([0, 0, 0], 0.25, boundary=1.0)], fp.Box(dimension=3)
    case_of(ball, cube, diffusivity=exported("grid", 0.25, dimension=3))
    with pytest.raises(fp.InputError, match="missing"):
        case_of(ball, cube, diffusivity=exported("grid", 0.35, dimension=3))


def test_gaps_may_be_labelled_as_a_hole_or_with_a_value():
    values = np.exp(np.linspace(7 / 16, -7 / 16, 8))[:, None] * np.ones(8)
    values[2:4, 3:6] = np.nan
    hole = {"boundary": 2.0, "name": "cell"}
    drawn = [fp.Rectangle([0.0625, 0.125], [0.375, 0.25], **hole)]
    masked = case_of(diffusivity={"values": values, "labels": {np.nan: hole}})
    result = fp.compare(fp.Case.from_dict(masked.to_dict()), threads=1)
    exact = fp.solve(case_of(drawn, diffusivity="exp(y)")).fem
    assert result.verdict == "agree"
    assert result.fem.passage["cell"].share == pytest.approx(exact.passage["cell"].share, abs=3e-3)
    two = np.where(np.isnan(values), np.nan, 2)
    exact = mean_time(drawn, diffusivity=2.0)
    for keys in (
        {"labels": {"NaN": hole, 2: 2.0}},
        {"labels": {"nan": hole}, "interpolation": "pixels"},
    ):
        assert mean_time(diffusivity={"values": two, **keys}) == pytest.approx(exact, rel=1e-3)
    assert mean_time(diffusivity={"values": two, "labels": {"nan": 2.0}}) == pytest.approx(0.25)
