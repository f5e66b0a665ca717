import csv
import html
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import pyvista
from matplotlib import pyplot
from support import ROOT

import fpcloak as fp
from fpcloak.report.case_report import case_report, result_report
from fpcloak.report.case_wording import key_rows
from fpcloak.report.cut import Cut
from fpcloak.report.field_figures import in_the_plane
from fpcloak.report.figures import plots_of
from fpcloak.report.pages import page as page_with
from fpcloak.report.passage_figures import rebinned
from fpcloak.report.plots import sheet
from fpcloak.report.sweep_figures import sweep_panels

NAME = "=<script>$x_$ 細胞"
CLOSED = fp.Box(left="reflecting", right="reflecting", bottom="reflecting")
ROUGH = fp.FemSettings(tolerance=1e-2)


def words(page):
    """What a reader sees, without the package's own name."""
    text = re.sub(r"<style>.*?</style>|<[^>]+>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(text).replace("fpcloak", "").split())


def page_of(result):
    return page_with(result_report(result))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def targets(tmp_path_factory):
    path = tmp_path_factory.mktemp("targets")
    case = fp.Case(
        box=fp.Box(size=2, diffusivity=0.5),
        medium=fp.Medium(lambda x, y: 0.5 + 0.1 * y),
        regions=[fp.Disc([0.2, 0], 0.2, boundary="absorbing", name=NAME)],
        times=[0.08, 1, 4],
        fem=fp.FemSettings(tolerance=1e-3),
        particles=fp.ParticleSettings(count=10_000),
    )
    return path, fp.compare(case, path)


def test_the_page_opens_with_the_verdict_the_medium_and_the_times(targets):
    path, result = targets
    page = (path / "report.html").read_text()
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[:3] == ["The medium", "When they arrive", "First passage"]
    assert page.index("Verdict: agree. Finite elements and particles give") < page.index("<h2>")
    assert f"{result.fem.passage[NAME].mean_time:.6g}" in page and "had not arrived" in page


def test_without_a_cloak_nothing_speaks_of_one(targets):
    path, result = targets
    figure = sheet(sweep_panels([{"output.bins": 20}], [result]))
    labels = " ".join(axes.get_ylabel() for axes in figure.axes)
    for text in (words((path / "report.html").read_text()), repr(result), labels):
        assert not re.search(r"[Cc]loak|core|free|p = ", text)


def test_a_name_stays_text(targets):
    path, result = targets
    for page in ((path / "report.html").read_text(), result._repr_html_()):
        assert "<script" not in page and NAME in words(page)
    with (path / "first_passage.csv").open(encoding="utf-8") as file:
        assert {row["sink"] for row in csv.DictReader(file)} == {"bottom", f"'{NAME}"}


def test_the_files_hold_the_curves_and_the_exit_time(targets):
    path, result = targets
    with (path / "first_passage.csv").open(encoding="utf-8") as file:
        rows = [r for r in csv.DictReader(file) if (r["method"], r["sink"]) == ("fem", "bottom")]
    times, rates = np.array([(row["time"], row["rate"]) for row in rows], dtype=float).T
    assert np.trapezoid(rates, times) == pytest.approx(result.fem.passage["bottom"].share, rel=5e-3)
    grid = pyvista.get_reader(path / "density.pvd").read()[0]
    np.testing.assert_array_equal(grid["exit_time"], result.fem.field.exit_time)


def test_no_panel_of_arrivals_is_empty(targets):
    assert [axes.get_title() for axes in targets[1].plot().axes] == ["t = 1", "t = 4"]


def test_the_rebinned_density_is_that_of_the_elements(targets):
    result = targets[1]
    edges, absorbed = rebinned(result.particles, [NAME], (0.1, 4))
    shares = np.diff(result.fem.absorbed_at(edges, NAME))
    assert 10 < len(shares) <= 30
    assert np.abs((np.diff(absorbed) - shares) / result.particles.stderr(shares)).max() < 4


def test_a_result_whose_functions_are_gone_has_a_report(targets):
    loaded = fp.load(targets[0])
    assert loaded.case.is_record
    assert "left out: medium.diffusivity" in page_of(loaded)
    assert "left out" not in (targets[0] / "report.html").read_text()


@pytest.mark.parametrize("name", ["result", "result-of-steps"])
def test_a_result_of_the_first_release_has_a_report_and_a_dataset(name):
    result = fp.load(ROOT / "tests/data/format-1" / name)
    page = page_of(result)
    assert "output times only" in page and "Noise alone" in page and "Mean exit time" not in page
    dataset = result.to_xarray()
    assert dataset.share.isnull().all()
    np.testing.assert_array_equal(
        dataset.absorbed.sel(solution="particles"), result.particles.absorbed
    )


@pytest.mark.slow
def test_a_hundred_sinks_and_a_bottom_that_takes_nothing():
    places = np.linspace(-0.45, 0.45, 10)
    regions = [fp.Disc([x, y], 0.01, boundary="absorbing") for x in places for y in places]
    result = fp.solve(fp.Case(box=CLOSED, regions=regions, fem=ROUGH))
    page = page_of(result)
    assert all(f"<td>{sink}</td>" in page for sink in result.case.sinks)
    assert "Where they arrive" not in page and len(repr(result).splitlines()) < 30
    curves = result.plot().axes[1].lines
    assert len(curves) == 6 and sum(c.get_ydata()[-1] for c in curves) == pytest.approx(1)
    with pytest.raises(fp.InputError, match="no 'arrival' to plot"):
        result.plot("arrival")


def test_a_box_in_which_nothing_absorbs():
    result = fp.solve(fp.Case(box=CLOSED, cloak=fp.NoCloak()))
    assert [name for name, plot in plots_of(result).items() if plot] == [
        "medium",
        "density",
        "steady",
        "current",
    ]
    assert "<h2>Current" not in page_of(result)  # it is drawn only if it is asked for
    assert "No wall or region absorbs" in page_of(result)
    assert result.to_xarray().sizes["sink"] == 0


def test_the_cut_of_a_3d_field_has_the_closed_form():
    box = fp.Box(size=2, diffusivity=0.5, dimension=3)
    result = fp.solve(fp.Case(box=box, cloak=fp.NoCloak(), times=[2], bins=2, fem=ROUGH))
    axes = result.plot("exit_time").axes[0]
    assert axes.collections[0].get_array().max() == pytest.approx(4, rel=1e-3)
    flat = in_the_plane(result.fem.field, Cut(result.case))
    np.testing.assert_allclose(flat.exit_time, 4 - (1 - flat.points[:, 1]) ** 2, atol=0.1)


def test_the_keys_leave_out_a_maps_values_and_a_groups_outline():
    values = np.random.default_rng(0).uniform(1, 2, (40, 40))
    group = fp.MeshGroup("cell", diffusivity=2, outline="POLYGON ((0 0, 0.2 0, 0 0.2, 0 0))")
    rows = dict(key_rows(fp.Case(medium=fp.Medium([values, 0, values]), regions=[group])))
    assert "smooth" in rows["medium.diffusivity"] and "values" not in rows["medium.diffusivity"]
    assert "cell" in rows["region.1"] and "POLYGON" not in rows["region.1"]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "J = −∇·(D P) A jump"),
        (
            {"dynamics.form": 0.5, "medium.drift": [1, 0], "cloak.epsilon": 0.1},
            "J = −∇·(D P) + (b + v) P",
        ),
        (
            {"dynamics.form": "fick", "medium.potential": "y", "cloak.kind": "none"},
            "J = −D∇P − P D∇U",
        ),
        ({"dynamics.form": "transformed"}, "J = −w D∇(P/w)"),
        ({"cloak.clock": "aligned"}, "divided by its component Dyy/D₀"),
        ({"dynamics.form": 1}, "reported as trapped"),
        ({"dynamics.form": 1, "dynamics.mass": 0.1}, "J = −D∇P This is Fick"),
    ],
)
def test_the_equation_follows_the_case(changes, expected):
    report = case_report(fp.Case().updated(changes))
    assert expected in words(page_with(report, {"medium": ("", [], "")}))


def test_a_case_shows_itself_before_its_gain_is_matched():
    page = fp.Case().updated({"cloak.gain": "matched"})._repr_html_()
    assert "data:image/png" in page and "gain of 1" in page and "<html" not in page


def test_show_solves_nothing_and_replaces_only_its_own_picture(cli, monkeypatch):
    monkeypatch.setattr(fp.api, "run", None)
    diamond = ("--set", "cloak.kind=diamond")
    assert cli("show", *diamond)[0] == cli("show")[0] == 0
    assert Path("fpcloak-medium.png").read_bytes().startswith(b"\x89PNG")
    assert cli("show", *diamond, "-o", "m.html")[0] == 0
    assert cli("show", "-o", "m.html")[0] == cli("show", "-o", "m.doc")[0] == 2
    assert "diamond cloak" in Path("m.html").read_text()


def test_the_dataset_holds_the_result(targets, tmp_path):
    result = targets[1]
    dataset = result.to_xarray()
    by_particles = dataset.sel(solution="particles", sink=NAME)
    assert by_particles.mean_time == result.particles.passage[NAME].mean_time
    np.testing.assert_array_equal(by_particles.arrival, result.particles.arrival)
    np.testing.assert_array_equal(dataset.fem_rate.sel(sink=NAME), result.fem.curves.rate[NAME])
    assert dataset.absorbed_by_sink.sel(solution="free", sink=NAME).isnull().all()
    assert dataset.exit_time.point_y[dataset.exit_time.argmax("point")] > 0.9
    dataset.to_netcdf(tmp_path / "result.nc", engine="scipy")


def test_without_xarray_the_error_names_the_remedy(targets, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(fp.InstallationError, match="pip install xarray"):
        targets[1].to_xarray()


def test_a_disagreement_names_the_clearest_difference(targets):
    result = targets[1]
    swapped = dict(
        zip(["bottom", NAME], reversed(result.fem.absorbed_by_wall.values()), strict=True)
    )
    wrong = replace(result.fem, absorbed_by_wall=swapped)
    said = repr(replace(result, agreement=fp.judge(result.case, wrong, result.particles)))
    assert "Verdict: disagree" in said and "difference is in the fraction absorbed by" in said


def test_a_sweep_follows_each_sink(tmp_path):
    box = fp.Box(top="absorbing")
    case = fp.Case(box=box, cloak=fp.NoCloak(), source=fp.Source("point", [0, 0]), times=[5])
    done = fp.sweep(case, {"source.position": [[0, 0.1], [0, 0.3]]}, tmp_path)
    with (tmp_path / "sweep.csv").open() as file:
        shares = [float(row["absorbed_by_top"]) for row in csv.DictReader(file)]
    drawn = sheet(sweep_panels(done.points, done.results)).axes[0].lines[0].get_ydata()
    assert shares == pytest.approx([0.6, 0.8], abs=1e-4) and list(drawn) == shares
