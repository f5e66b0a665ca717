"""Stored work that a later correction may have changed is done again, aloud. The rest is kept."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import fpcloak as fp
from fpcloak import api
from fpcloak.model.revisions import REVISION, correction_since

DISC = {"shape": "disc", "centre": [0, 0], "radius": 0.2}
WRAPS = DISC | {"centre": [0.5, 0]}
SQUARE = {"shape": "rectangle", "size": [0.2, 0.2], "diffusivity": 30}
SMOOTH = {"medium": {"diffusivity": {"values": [[1, 2], [0.5, 1]]}}}
COVER = DISC | {"radius": 0.1, "diffusivity": 2}
ROUGH = {"medium": {"diffusivity": {"values": np.random.default_rng(0).uniform(1, 9, (6, 6))}}}
SINK = np.pad([[[1]]], 6)
BOTH, PARTICLES = {"fem", "particles"}, {"particles"}


def image(values, boundary):
    labelled = {"values": values, "labels": {0: 1.0, 1: boundary}}
    return {"box": {"dimension": 3}, "medium": {"diffusivity": labelled}}


@pytest.mark.parametrize(
    ("tables", "revision", "across", "redone"),
    [
        ({}, 1, None, set()),
        (SMOOTH, 1, None, BOTH),
        (SMOOTH, 2, None, set()),
        (SMOOTH, 2, "x", BOTH),
        ({"region": [WRAPS | {"decay": "1 + x"}]}, 2, None, BOTH),
        ({"region": [WRAPS | {"decay": "1 + x"}]}, REVISION, None, set()),
        ({"region": [DISC | {"decay": "1 + x"}]}, 2, None, set()),
        ({"region": [WRAPS | {"decay": "2*k"}], "parameters": {"k": 1}}, 2, None, set()),
        ({"region": [WRAPS | {"boundary": "reflecting"}]}, 2, "x", BOTH),
        ({"region": [WRAPS | {"boundary": "reflecting"}]}, 2, "y", set()),
        ({"region": [DISC | {"membrane": 1}, COVER | {"centre": [0.2, 0]}]}, 2, None, BOTH),
        ({"region": [DISC | {"membrane": 1}, COVER | {"centre": [0.35, 0]}]}, 2, None, set()),
        ({"region": [SQUARE | {"centre": [0, 0]}]}, 2, None, set()),
        (image(SINK, "absorbing"), 2, None, PARTICLES),
        (image(SINK, "reflecting"), 2, None, set()),
        (ROUGH, 2, None, BOTH),
        ({"region": [SQUARE | {"centre": [x, x]} for x in (-0.1, 0.1)]}, 2, None, PARTICLES),
    ],
)
def test_a_correction_outdates_only_the_cases_that_it_may_change(tables, revision, across, redone):
    case = fp.Case.from_dict(tables)
    assert {method for method in BOTH if correction_since(revision, method, case, across)} == redone


@pytest.fixture
def case(tmp_path, monkeypatch):
    """A case with a smooth map, beside what revision 1 stored of it."""
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/data/format-1-media", tmp_path / "samples"))
    return fp.Case.from_file("case.toml")


def contents(directory):
    return {file.name: file.read_bytes() for file in Path(directory).iterdir() if file.is_file()}


def test_particles_of_another_medium_are_run_again_and_then_kept(case):
    again, fresh = fp.simulate(case, "result"), fp.simulate(case)
    np.testing.assert_array_equal(again.particles.arrival, fresh.particles.arrival)
    of_elements, of_particles = again.warnings
    assert again.fem is None and "left out" in of_elements
    assert "smooth map" in of_particles and "run again" in of_particles
    assert not Path("result/report.html").exists()
    once_more = fp.simulate(case, "result")
    assert once_more.particles.seconds == again.particles.seconds and not once_more.warnings


def test_a_solve_gives_no_verdict_against_particles_of_another_medium(case):
    solved = fp.solve(case, "result")
    assert solved.particles is None and solved.verdict is None
    assert "left out" in solved.warnings[-1]


def test_a_checkpoint_of_another_medium_starts_again(case):
    Path("resumed").mkdir()
    shutil.move("checkpoint.npz", "resumed")
    resumed, fresh = fp.simulate(case, "resumed"), fp.simulate(case)
    np.testing.assert_array_equal(resumed.particles.tracks.fate, fresh.particles.tracks.fate)
    assert resumed.particles.revision == REVISION and "run again" in resumed.warnings[0]


def test_a_run_that_fails_leaves_the_old_work_as_it_was(case, monkeypatch):
    shutil.move("checkpoint.npz", "result")
    before = contents("result")
    monkeypatch.setattr(api, "_by_particles", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fp.simulate(case, "result")
    assert before.items() <= contents("result").items()
    assert fp.load("result").verdict == "agree"


@pytest.mark.slow
def test_a_sweep_computes_its_outdated_cases_again_once(case):
    few, radii = case.updated({"particles.count": 300}), {"region.trap.radius": [0.1, 0.2]}
    done = fp.sweep(few, radii, "sweep", "compare")
    assert done.computed == 2 and "run again" in done.results[0].warnings[-1]
    assert fp.sweep(few, radii, "sweep", "compare").computed == 0


def test_a_sweep_says_what_is_unstated_in_the_cases_that_it_skips(tmp_path):
    graded, vary = {"box": {"dimension": 1}, "medium": {"diffusivity": "1 + x"}}, {"box.size": [1]}
    stated = graded | {"dynamics": {"form": "ito"}}
    assert not fp.sweep(stated, vary, tmp_path).results[0].warnings
    again = fp.sweep(graded, vary, tmp_path)
    assert again.computed == 0 and '"fick"' in again.results[0].warnings[0]


def test_a_transport_is_the_same_whatever_the_source(tmp_path):
    ring = {"box": {"dimension": 1, "left": "periodic", "right": "periodic"}}
    case = fp.Case.from_dict(ring | {"source": {"kind": "uniform"}})
    fp.transport(case, tmp_path, method="solve")
    fp.transport(
        case.updated({"source.kind": "point", "source.position": [0]}), tmp_path, method="solve"
    )
    with pytest.raises(fp.InputError, match=r"box\.diffusivity"):
        fp.transport(case.updated({"box.diffusivity": 2}), tmp_path, method="solve")


def as_of_revision_2(directory):
    record = json.loads((directory / "transport.json").read_text())
    del record["provenance"]["revision"]
    (directory / "transport.json").write_text(json.dumps(record))


@pytest.mark.slow
@pytest.mark.parametrize(("region", "is_kept"), [(DISC, True), (WRAPS, False)])
def test_a_transport_keeps_its_particles_unless_a_region_was_cut(tmp_path, region, is_kept):
    tables = {"box": {"bottom": "reflecting"}, "region": [region | {"boundary": "reflecting"}]}
    case = fp.Case.from_dict(tables | {"particles": {"count": 500}, "fem": {"tolerance": 1e-2}})
    first = fp.transport(case, tmp_path, "x")
    as_of_revision_2(tmp_path)
    again = fp.transport(case, tmp_path, "x")
    assert (again.particles.seconds == first.particles.seconds) == is_kept
    assert any("run again" in warning for warning in again.warnings) != is_kept
