"""An experiment's answers are stored, exported and pickled whole, and the sample still opens."""

import csv
import math
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import pyvista
from support import ROOT

import fpcloak as fp
from fpcloak.runtime.archive import plain

SAMPLE = ROOT / "tests/data/format-1-experiment"
# Through the shell of shell.toml and its transfer coefficient, in series.
FLUX = 4 * math.pi * (3 - 1) / ((1 - 1 / 2) / 0.5 + 1 / (2 * 2**2))


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    path = tmp_path_factory.mktemp("shell")
    return path, fp.compare(fp.Case.from_file(SAMPLE / "shell.toml"), path)


def rows_of(path, **wanted):
    with path.open() as file:
        return [row for row in csv.DictReader(file) if row.items() >= wanted.items()]


def test_every_field_is_loaded_as_it_was(shell):
    path, result = shell
    loaded = fp.load(path)
    for method, solution in result.methods.items():
        stored = loaded.methods[method]
        if method == "fem":
            solution, stored = (
                replace(s, evaluator=None, occupancy=None) for s in (solution, stored)
            )
        assert plain(stored) == plain(solution)
        assert stored.signal_at(0.5, "inner") == solution.signal_at(0.5, "inner")
        assert stored.absorbed_at(20, "left") == solution.absorbed_at(20, "left")
    assert loaded.particles.supplied and repr(loaded) == repr(result)
    assert fp.judge(loaded.case, loaded.fem, loaded.particles) == result.agreement


def test_the_tables_hold_the_permeation_and_the_signals(shell):
    path, result = shell
    by_elements, by_particles = rows_of(path / "permeation.csv", sink="right")
    assert float(by_elements["steady_flux"]) == pytest.approx(FLUX, rel=1e-5)
    miss = float(by_particles["steady_flux"]) - FLUX
    assert abs(miss) < 4 * float(by_particles["steady_flux_stderr"]) < FLUX
    last = rows_of(path / "signals.csv", method="particles", probe="radius")[-1]
    assert float(last["signal"]) == result.particles.signals["radius"][-1]
    assert float(last["stderr"]) == result.particles.signal_stderr["radius"][-1]
    last = rows_of(path / "first_passage.csv", method="particles", sink="left")[-1]
    assert float(last["absorbed_stderr"]) == result.particles.absorbed_stderr["left"][-1]


def test_the_dataset_holds_the_experiment(shell, tmp_path):
    result = shell[1]
    data = result.to_xarray()
    assert data.steady_flux.sel(solution="fem").values == pytest.approx([-FLUX, FLUX], rel=1e-5)
    assert (data.current.sel(axis="x") * data.point_x**2).values == pytest.approx(
        FLUX / 4 / math.pi, rel=1e-3
    )
    inner = data.sel(probe="inner")
    miss = inner.signal.sel(solution="particles") - inner.signal.sel(solution="fem")
    assert (abs(miss) < 4 * inner.signal_stderr).all() and inner.fem_signal[-1] > 10
    assert (data.absorbed_stderr > 0).all() and "share" not in data
    data.to_netcdf(tmp_path / "shell.nc", engine="scipy")


def test_a_pickled_result_solves_again_for_its_current(shell):
    copy = pickle.loads(pickle.dumps(shell[1]))
    assert copy.fem.current_at(1.5) == pytest.approx(FLUX / 4 / math.pi / 1.5**2, rel=1e-4)


@pytest.mark.parametrize("on_grid", [False, True])
def test_the_current_of_a_closed_box_goes_to_paraview_with_its_time(on_grid, tmp_path):
    """From the top wall, J = −2π Σ n e^(−n²π²t) sin nπd at the depth d."""
    case = fp.Case(
        box=fp.Box(size=[2, 1], bottom="reflecting"),
        medium=fp.Medium({"values": np.ones((12, 24), int), "labels": {1: 1.0}}),
        times=[0.3],
        fem=fp.FemSettings(tolerance=1e-2, image_grid=on_grid),
    )
    fp.solve(case, tmp_path)
    assert fp.load(tmp_path).to_xarray().current_time == 0.3
    grid = pyvista.get_reader(tmp_path / "density.pvd").read()[0]
    depth = 0.5 - (grid.cell_centers() if on_grid else grid).points[:, 1]
    exact = -math.pi * math.exp(-0.3 * math.pi**2) * np.sin(np.pi * depth)  # over a width of 2
    np.testing.assert_allclose(grid["current"], np.outer(exact, [0, 1, 0]), atol=0.01)


@pytest.mark.slow
def test_a_probe_that_was_a_function_leaves_a_report(tmp_path, cli):
    spot = fp.Interval([0.2, 0.4], name="spot")
    case = fp.Case(box=fp.Box(bounds=[[0, 1]]), regions=[spot], probes={"own": lambda x: x})
    fp.solve(case, "stored")
    assert cli("report", "stored", "-o", "page.html")[0] == 0
    page = Path("page.html").read_text()
    assert "left out: probes.own" in page and "<td>own</td>" in page


def test_a_result_from_before_there_were_probes_shows_none():
    stored = fp.load(ROOT / "tests/data/format-1-whole-equation/result")
    assert stored.case.probe_names and not stored.probes and "Signals" not in repr(stored)


def test_the_sample_opens_whole_and_its_particles_are_taken_up(cli, monkeypatch):
    # Work whose case a later correction touches is done again. This tests its format alone.
    monkeypatch.setattr("fpcloak.model.revisions._CORRECTIONS", ())
    shutil.copytree(SAMPLE, ".", dirs_exist_ok=True)
    stored = fp.load("result")
    assert stored.fem.permeation["right"].steady_flux == pytest.approx(FLUX, rel=1e-5)
    assert stored.probes == ("radius", "inner") and stored.to_xarray().current.size
    assert cli("report", "result", "-o", "page.html")[0] == 0
    again = fp.compare(fp.Case.from_file("shell.toml"), "result")
    assert again.verdict == "agree" and again.particles.seconds == stored.particles.seconds
    assert again.fem.signals["inner"] == pytest.approx(stored.fem.signals["inner"], rel=1e-4)
