"""The same promises for the release that brought general media: its manual, and what it stored.

Its gallery is run, and its numbers are checked, by ``test_gallery.py``.
"""

import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, code_blocks, follow_tutorial, run_programs

import fpcloak as fp

SAMPLES = ROOT / "tests/data/format-1-media"


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.txt", "python.txt", "architecture.txt"])
def test_its_programs_print_what_they_promised(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_programs(SAMPLES / "manual" / page, capsys)


@pytest.mark.slow
def test_its_tutorial_leads_to_a_verdict(cli):
    said = follow_tutorial(SAMPLES / "manual/tutorial.txt", "d.csv", cli)
    assert "Verdict: agree" in said[2] and "receptor" in said[2]


def test_its_case_with_regions_is_read():
    tables = tomllib.loads(code_blocks(SAMPLES / "manual/media.txt", "toml")[0])
    assert fp.Case.from_dict(tables).sinks == ("bottom", "trap")


@pytest.fixture
def case(tmp_path, monkeypatch):
    # It has a smooth map, whose interpolation has since been corrected, so its work would be done
    # again. These tests are of how work in that release's format is taken up where nothing was.
    monkeypatch.setattr("fpcloak.model.revisions._CORRECTIONS", ())
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))
    return fp.Case.from_file("case.toml")


def test_its_result_opens_whole(cli, case):
    stored = fp.load("result")
    assert stored.verdict == "agree" and stored.case.sinks == ("bottom", "trap")
    assert stored.fem.passage["trap"].mean_time == pytest.approx(1.399225, abs=1e-6)
    assert stored.fem.absorbed_at(6, "trap") == pytest.approx(
        stored.fem.absorbed_by_wall["trap"][1]
    )
    assert stored.particles.tracks.snapshots.shape == (2, 3000, 2)
    assert stored.to_xarray().density.shape == stored.fem.field.density.shape
    assert cli("report", "result", "-o", "page.html")[0] == 0
    assert "Compared: only Π and the fractions" in Path("page.html").read_text()


def test_its_particles_are_taken_up_and_their_biased_snapshots_pointed_out(case):
    stored, again = fp.load("result"), fp.compare(case, "result")
    assert again.particles.seconds == stored.particles.seconds
    assert again.verdict == "agree" and "--overwrite" in again.warnings[-1]
    assert not [topic for topic in again.agreement.compared if "density" in topic]


def test_its_snapshots_disagree_with_the_density(case):
    old, now = fp.load("result").particles, fp.compare(case)
    assert now.verdict == "agree"
    agreement = fp.judge(case, now.fem, old)
    assert agreement.verdict == "disagree" and agreement.worst_quantity.startswith("the mass")
    assert fp.judge(case, now.fem, replace(old, tracks=None)).verdict == "agree"


def test_its_checkpoint_resumes(case):
    stored = fp.load("result").particles
    Path("resumed").mkdir()
    shutil.move("checkpoint.npz", "resumed")
    resumed = fp.compare(case, "resumed")
    kept, done = resumed.particles.tracks, slice(2048)
    np.testing.assert_array_equal(kept.exit_time[done], stored.tracks.exit_time[done])
    assert resumed.verdict == "agree"
    assert "each sink's mean time and variance" in resumed.agreement.compared


def test_its_sweep_is_found_and_extended(case):
    found = set(Path("sweep/cases").iterdir())
    radii = {"region.trap.radius": [0.1, 0.2, 0.3]}
    done = fp.sweep(case.updated({"particles.count": 300}), radii, "sweep", "compare")
    assert done.computed == 1 and set(done.directories[:2]) == found
    assert done.results[1].fem.passage["trap"].share == pytest.approx(0.712867, abs=1e-6)
