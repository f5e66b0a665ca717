"""A general medium survives case files, results, pickles, checkpoints and sweeps."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.model.identity import fingerprint
from fpcloak.particles.tally import Tally

CASE = """
[box]
top = 0.5

[source]
density = {file = "source.npy"}

[medium]
drift = ["y", -1]
potential = "y^2"

[medium.diffusivity]
file = "phases.csv"
labels = {1 = 1.0, 2 = 0.5, 3 = {boundary = 2.0, name = "cell"}}

[[region]]
name = "trap"
shape = "disc"
centre = [0.25, -0.25]
radius = 0.1
boundary = "absorbing"

[[region]]
shape = "ellipse"
centre = [-0.25, -0.25]
radii = [0.15, 0.1]
angle = 0.5
diffusivity = [1, 0.2, "1 + x^2"]

[output]
times = [0.05]
bins = 4

[fem]
tolerance = 1e-2

[particles]
count = 2000
"""


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("inputs").mkdir()
    Path("inputs/case.toml").write_text(CASE)
    Path("inputs/phases.csv").write_text("2,2,2,2\n1,3,1,1\n1,1,1,1\n1,1,1,1\n")
    np.save("inputs/source.npy", [[2.0], [1.0]])
    return fp.Case.from_file("inputs/case.toml")


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {as_toml(item)}' for key, item in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def test_a_case_is_whole_without_its_files(case):
    result = fp.compare(case, "out")
    for file in Path("inputs").iterdir():
        file.unlink()
    tables = case.to_dict().items()
    Path("again.toml").write_text("\n".join(f"{name} = {as_toml(table)}" for name, table in tables))
    stored = fp.load("out")
    copies = [stored.case, fp.Case.from_file("again.toml"), pickle.loads(pickle.dumps(case))]
    assert all(copy == case and fingerprint(copy) == fingerprint(case) for copy in copies)
    assert stored.verdict == "agree"
    assert list(stored.fem.absorbed_by_wall) == ["bottom", "top", "cell", "trap"]
    np.testing.assert_allclose(fp.solve(stored.case).fem.arrival, result.fem.arrival, atol=1e-12)


@pytest.mark.slow
def test_every_input_counts_and_the_place_of_a_file_does_not(case):
    Path("other.csv").write_text("2,2,2,2\n1,3,1,1\n1,1,1,1\n1,1,1,2\n")
    changes = {
        "box.top": 0.6,
        "source.density.origin": "lower",
        "source.density.interpolation": "pixels",
        "source.density.extent": [-0.5, 0.5, -0.6, 0.5],
        "source.density.values": [[2.0], [1.0 + 1e-15]],
        "medium.drift": ["y", -2],
        "medium.potential": "y^4",
        "medium.diffusivity.file": "other.csv",
        "medium.diffusivity.scale": 2,
        "medium.diffusivity.labels.2": 0.6,
        "medium.diffusivity.labels.3": {"boundary": 2.5, "name": "cell"},
        "region.trap.name": "target",
        "region.trap.centre": [0.25, -0.26],
        "region.trap.radius": 0.11,
        "region.trap.boundary": 1e3,
        "region.2.radii": [0.1, 0.15],
        "region.2.angle": -0.5,
        "region.2.diffusivity": [1, -0.2, "1 + x^2"],
        "region": case.to_dict()["region"][::-1],
    }
    names = {fingerprint(case.updated({key: value})) for key, value in changes.items()}
    assert len(names - {fingerprint(case)}) == len(changes)
    Path("moved.txt").write_text(Path("inputs/phases.csv").read_text().replace(",", "\t"))
    assert fingerprint(case.updated({"medium.diffusivity.file": "moved.txt"})) == fingerprint(case)


def from_functions(bump=0.0, flow=1.0, gel=0.5, width=10.0):
    def diffusivity(x, y):
        return 1 + y**2 + bump * np.exp(-((x - 0.123) ** 2 + (y - 0.2) ** 2) / 1e-4)

    return fp.Case(
        medium=fp.Medium(diffusivity, drift=lambda x, y: [0, -flow * (1 + y)]),
        regions=[fp.Disc([0, -0.2], 0.1, diffusivity=lambda x, y: [[gel, x], [x, 1 + x]])],
        source=fp.Source(density=lambda x, y: np.exp(-width * y**2)),
        times=[0.05],
        fem=fp.FemSettings(1e-2),
    )


def test_functions_count_by_their_values_and_leave_no_code(tmp_path):
    case, result = from_functions(), fp.solve(from_functions(), tmp_path)
    others = [from_functions(**{key: 0.7}) for key in ("bump", "flow", "gel", "width")]
    assert len({fingerprint(each) for each in (case, *others)}) == 5
    for copy in (fp.load(tmp_path), pickle.loads(pickle.dumps(result))):
        assert fingerprint(copy.case) == fingerprint(case)
        np.testing.assert_array_equal(copy.fem.arrival, result.fem.arrival)
        with pytest.raises(fp.InputError, match="Python function"):
            fp.solve(copy.case)
    with pytest.raises(fp.InputError, match=r"another case: medium\.drift"):
        fp.solve(others[1], tmp_path)


def test_a_checkpoint_resumes_to_the_identical_result(case, monkeypatch):
    case = case.updated({"particles.count": 20_000})
    whole, add = fp.simulate(case).particles, Tally.add

    def add_one_and_stop(tally, chunk):
        add(tally, chunk)
        assert not tally.arrays["done"].all()
        tally.save(Path("out/checkpoint.npz"))
        raise fp.ComputationError("stopped")

    with monkeypatch.context() as patch, pytest.raises(fp.ComputationError, match="stopped"):
        patch.setattr(Tally, "add", add_one_and_stop)
        fp.simulate(case, "out")
    with pytest.raises(fp.InputError, match=r"checkpoint of another case: region\.1\.radius"):
        fp.simulate(case.updated({"region.trap.radius": 0.11}), "out")
    resumed = fp.simulate(case, "out").particles
    np.testing.assert_equal(vars(resumed.tracks), vars(whole.tracks))
    np.testing.assert_equal(resumed.absorbed_by_wall, whole.absorbed_by_wall)


def test_a_sweep_over_a_region(case, cli):
    assert (
        cli("sweep", "inputs/case.toml", "--vary", "region.trap.radius=0.05,0.1", "-o", "out")[0]
        == 0
    )
    done = fp.sweep(case, {"region.trap.radius": [0.1, 0.05]}, "out")
    large, small = (result.fem.absorbed_by_wall["trap"][0] for result in done.results)
    assert done.computed == 0 and large > 1.2 * small
    with pytest.raises(fp.InputError, match="names no region"):
        fp.sweep(case, {"region.tarp.radius": [0.1]}, "out")
