import csv
import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import pyvista
from support import ROOT, case

import fpcloak as fp
from fpcloak.results import directory, exports
from fpcloak.results.summary import summary_of
from fpcloak.runtime.archive import to_json

SMALL = case(particles_count=3000)
SAMPLE = ROOT / "tests/data/format-1"


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored")
    return path, fp.compare(SMALL, path)


def test_the_summary_has_its_documented_keys(stored):
    summary = json.loads((stored[0] / "summary.json").read_text())
    assert (summary["format"], summary["verdict"]) == (1, "agree")
    assert len(summary["times"]) == 4 and len(summary["bin_edges"]) == 21
    common = {"arrival", "absorbed", "trapped", "in_core", "absorbed_by_wall"}
    assert common <= summary["free"].keys()
    assert (
        common | {"mean_arrival_time", "error_estimate", "unknowns", "seconds"}
        <= summary["fem"].keys()
    )
    assert common | {"arrival_stderr", "entered_core", "seconds"} <= summary["particles"].keys()
    assert {"versions", "ranks", "threads", "seed"} <= summary["provenance"].keys()


def test_a_result_loads_whole(stored):
    path, result = stored
    loaded = fp.load(path)
    assert to_json(summary_of(loaded)) == to_json(summary_of(result))
    np.testing.assert_array_equal(loaded.fem.field.density, result.fem.field.density)
    np.testing.assert_array_equal(
        loaded.particles.tracks.snapshots, result.particles.tracks.snapshots
    )


def test_other_programs_read_the_exports(stored):
    path, result = stored
    with (path / "arrival.csv").open() as file:
        assert [float(row["fem"]) for row in csv.DictReader(file)] == list(result.fem.arrival.flat)
    reader = pyvista.get_reader(path / "density.pvd")
    assert reader.time_values == list(result.times)
    reader.set_active_time_value(0.5)
    mass = reader.read()[0].integrate_data()["P"][0]
    assert mass == pytest.approx(result.fem.remaining[2], rel=5e-3)


def test_format_1_still_opens_and_resumes(tmp_path):
    result = fp.load(SAMPLE / "result")
    assert result.verdict == "agree"
    assert result.fem.absorbed[0] == pytest.approx(0.547873, abs=1e-3)
    assert len(result.particles.tracks.fate) == 20 and result.fem.field.density.shape[0] == 1
    shutil.copy(SAMPLE / "checkpoint.npz", tmp_path)
    resumed = fp.simulate(fp.Case.from_file(SAMPLE / "case.toml"), tmp_path).particles
    assert resumed.absorbed[0] == pytest.approx(0.547873, abs=0.015)
    np.testing.assert_array_equal(resumed.tracks.exit_time, result.particles.tracks.exit_time)


def test_a_newer_format_a_damaged_file_and_a_pickle_are_refused(stored, tmp_path):
    path = shutil.copytree(stored[0], tmp_path / "copy")
    np.savez(path / "particles.npz", fate=np.array([{}], dtype=object))
    with pytest.raises(fp.InputError, match=r"particles\.npz"):
        fp.load(path)
    for text, message in (
        ('{"format": 2}', "Upgrade"),
        ('{"format": 1', "damaged"),
        ("[]", "damaged"),
    ):
        (path / "summary.json").write_text(text)
        with pytest.raises(fp.InputError, match=message):
            fp.load(path)


def test_another_case_replaces_results_only_when_asked(stored, tmp_path):
    path = shutil.copytree(stored[0], tmp_path / "copy")
    before, other = contents(path), SMALL.updated({"output.times": [1]})
    with pytest.raises(fp.InputError, match=r"output\.times.*--overwrite"):
        fp.solve(other, path)
    assert contents(path) == before
    (path / "notes.txt").write_text("mine")
    fp.solve(other, path, overwrite=True)
    assert not {"report.html", "particles.npz", "density_1.vtu"} & contents(path).keys()
    assert (path / "notes.txt").read_text() == "mine"


def test_a_strangers_files_are_left_alone(tmp_path):
    (tmp_path / "arrival.csv").write_text("mine")
    with pytest.raises(fp.InputError, match=r"arrival\.csv"):
        fp.solve(SMALL, tmp_path)
    assert (tmp_path / "arrival.csv").read_text() == "mine"


def test_the_methods_of_one_case_share_a_directory(tmp_path):
    particles = fp.simulate(SMALL, tmp_path).particles
    both = fp.solve(SMALL.updated({"dynamics.form": 0}), tmp_path)
    assert both.verdict == "agree"
    assert fp.load(tmp_path).particles.seconds == particles.seconds


def test_two_runs_cannot_write_to_one_directory(tmp_path):
    with directory.locked(tmp_path), pytest.raises(fp.InputError, match="Another run"):
        fp.solve(SMALL, tmp_path)


def test_a_full_disk_leaves_earlier_results_whole(stored, tmp_path, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = shutil.copytree(stored[0], tmp_path / "copy")
    before = contents(path)
    monkeypatch.setattr(exports, "write_density", no_room)
    with pytest.raises(fp.ComputationError, match="No space left"):
        fp.solve(case(dynamics_form="fick"), path, overwrite=True)
    assert contents(path) == before


@pytest.mark.parametrize("moves", [0, 3])
def test_a_kill_while_files_are_replaced_leaves_one_whole_result(
    stored, tmp_path, monkeypatch, moves
):
    path, replace = shutil.copytree(stored[0], tmp_path / "copy"), Path.replace
    allowed, fick = iter(range(moves)), case(dynamics_form="fick")

    def dying(self, target):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return replace(self, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", dying)
        fp.solve(fick, path, overwrite=True)
    np.testing.assert_array_equal(fp.load(path).fem.field.density, fp.solve(fick).fem.field.density)
    fp.solve(fick, path)
    assert not (path / ".ready").exists()


def test_a_cloak_from_python_is_recorded_and_never_run(tmp_path):
    def cloak(value):
        return fp.Case(cloak=fp.ProfileCloak(0.2, 0.3, lambda r: value, lambda r: value))

    solved = fp.solve(cloak(2), tmp_path)
    assert fp.load(tmp_path).fem.arrival == pytest.approx(solved.fem.arrival)
    with pytest.raises(fp.InputError, match="store no code"):
        fp.solve(fp.load(tmp_path).case)
    with pytest.raises(fp.InputError, match="another case"):
        fp.solve(cloak(3), tmp_path)
