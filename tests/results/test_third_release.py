"""What commit 5f6736a stored still opens and goes on, and the examples of its manual still run.

Its README, tutorial and page on Python have the examples of the second release, and are run there.
Its gallery is run by ``test_gallery.py``.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from manual import follow
from scipy.special import i0
from support import ROOT

import fpcloak as fp
from fpcloak.results.search_directory import SearchDirectory

SAMPLES = ROOT / "tests/data/format-1-whole-equation"
PAGES = "architecture cases findings fitting images media meshes transport".split()  # noqa: SIM905
FIT = ["fit", "line.toml", "bins.csv", "--free=medium.drift=-3,3", "--delay=0.25"]
OPTIMISE = ["optimise", "line.toml", "--free=medium.drift=-2,3", "--objective=mean_time.right"]
# The drift of the particles that bins.csv counts.
DRIFT = 0.8
# With no drift, those that go from x to L take (L² − x²)/6D. Any drift makes them faster.
LONGEST_TIME = (2**2 - 0.5**2) / (6 * 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_its_manual_run(page, cli, capsys):
    follow(SAMPLES / f"manual/{page}.txt", cli, capsys)


@pytest.fixture
def samples(cli):
    shutil.copytree(SAMPLES, ".", dirs_exist_ok=True)


@pytest.fixture
def uncorrected(monkeypatch):
    """Work whose case a later correction touches is done again. This tests its format alone."""
    monkeypatch.setattr("fpcloak.model.revisions._CORRECTIONS", ())


def as_written(file):
    return json.loads((SAMPLES / file).read_text())


@pytest.mark.parametrize("name", ["result", "fit", "optimum", "across", "periodic"])
def test_each_kind_of_result_gives_a_report(name, cli):
    assert fp.load(SAMPLES / name).verdict == "agree"
    assert cli("report", SAMPLES / name, "-o", "page.html")[0] == 0
    assert "agree" in Path("page.html").read_text()


def test_its_result_opens_whole_and_its_particles_are_taken_up(samples, uncorrected):
    stored, written = fp.load("result"), as_written("result/summary.json")
    assert stored.case.sinks == ("bottom", "decay") and stored.case.regions[0].membrane == 2
    for method in ("fem", "particles"):
        passage = written[method]["passage"]["decay"]
        assert vars(getattr(stored, method).passage["decay"]).items() >= passage.items()
    assert stored.to_xarray().density.shape == stored.fem.field.density.shape
    again = fp.compare(fp.Case.from_file("cell.toml"), "result")
    assert again.verdict == "agree" and again.particles.seconds == stored.particles.seconds
    assert again.fem.absorbed == pytest.approx(stored.fem.absorbed, abs=stored.fem.error_estimate)


def test_its_checkpoint_resumes(samples, uncorrected):
    """It holds the first 4096 of 6000 particles. Run anew, they would not have taken a day."""
    with np.load("checkpoint.npz") as file:
        arrays = dict(file)
    header = json.loads(str(arrays["header"])) | {"seconds": 86400.0}
    Path("resumed").mkdir()
    np.savez("resumed/checkpoint.npz", **arrays | {"header": json.dumps(header)})
    resumed = fp.compare(fp.Case.from_file("cell.toml"), "resumed")
    assert resumed.particles.seconds > 86400 and resumed.particles.count == 6000
    assert resumed.verdict == "agree"


@pytest.mark.parametrize("directory", ["result", "resumed"])
def test_its_work_on_a_rough_map_is_done_again(directory, samples):
    """Such maps are now interpolated otherwise, so the stored particles ran in another medium."""
    Path("resumed").mkdir()
    shutil.move("checkpoint.npz", "resumed")
    case = fp.Case.from_file("cell.toml")
    again, fresh = fp.compare(case, directory), fp.simulate(case)
    assert again.verdict == "agree"
    np.testing.assert_array_equal(again.particles.arrival, fresh.particles.arrival)


def test_its_fit_opens_whole():
    stored, written = fp.load(SAMPLES / "fit"), as_written("fit/fit.json")
    assert (stored.values, stored.stderr) == (written["values"], written["stderr"])
    low, high = stored.intervals["medium.drift"]
    assert low < DRIFT < high and stored.test.passed and stored.converged
    assert "medium.drift" in repr(stored) and stored.plot("data", "residuals").axes


def test_its_optimum_opens_whole():
    stored = fp.load(SAMPLES / "optimum")
    assert stored.values["medium.drift"] == pytest.approx(0, abs=1e-3) and stored.converged
    assert stored.objective == pytest.approx(LONGEST_TIME, rel=1e-4)
    assert stored.result.fem.passage["right"].mean_time == pytest.approx(LONGEST_TIME, rel=1e-4)


@pytest.fixture
def starts(monkeypatch):
    """The points from which searches went on, between 0 and 1 within their limits."""
    points, resumed = [], SearchDirectory.resumed

    def recorded(*arguments):
        points.append(resumed(*arguments))
        return points[-1]

    monkeypatch.setattr(SearchDirectory, "resumed", recorded)
    return points


@pytest.mark.parametrize("directory", ["stopped-fit", "fit"])
def test_its_search_for_a_fit_goes_on(directory, samples, starts, cli):
    status, said = cli(*FIT, "--method=solve", "-o", directory)
    assert status == 0, said
    assert starts[0] == pytest.approx(as_written(f"{directory}/search/start-0.json"))
    stored, again = fp.load(SAMPLES / "fit"), fp.load(directory)
    assert again.values == pytest.approx(stored.values, abs=0.2 * stored.stderr["medium.drift"])


def test_its_search_for_a_delay_goes_on(samples, starts):
    """The question holds the first arrival as the upper limit of the delay."""
    box = fp.Box(dimension=1, left="absorbing", right="absorbing")
    case = fp.Case(box=box, source=fp.Source("point", [0]))
    data = {"time": [0.31, 0.35, 0.4, 0.33, 0.52, 0.38, 0.61, 0.36]}
    free = {"box.diffusivity": (0.1, 9), "delay": (0, 1)}
    assert fp.fit(case, data, free, "fit-of-a-delay", method="solve").converged
    assert starts[0] == pytest.approx(as_written("fit-of-a-delay/search/start-0.json"))


@pytest.mark.parametrize("directory", ["stopped-optimum", "optimum"])
def test_its_search_for_an_optimum_goes_on(directory, samples, starts, cli):
    status, said = cli(*OPTIMISE, "--maximise", "--method=solve", "-o", directory)
    assert status == 0, said
    assert starts[0] == pytest.approx(as_written(f"{directory}/search/start-0.json"))
    assert fp.load(directory).objective == pytest.approx(LONGEST_TIME, rel=1e-4)


@pytest.mark.parametrize(
    ("directory", "arguments", "quantity", "exact"),
    [
        ("across", ["stack.toml", "--across=x"], "conductance", 4 / (3 / 2 + 1 / 0.5)),  # in series
        ("periodic", ["ring.toml"], "diffusivity", 0.5 / i0(1) ** 2),  # Lifson and Jackson
    ],
)
def test_its_transport_opens_and_is_taken_up(
    directory, arguments, quantity, exact, samples, uncorrected, cli
):
    stored = fp.load(directory)
    status, said = cli("transport", *arguments, "-o", directory)
    assert status == 0, said
    again = fp.load(directory)
    assert again.verdict == "agree" and again.particles.seconds == stored.particles.seconds
    for result in (stored, again):
        assert getattr(result.fem, quantity) == pytest.approx(exact, rel=1e-5)


def test_its_sweep_is_found_and_extended(samples):
    found = set(Path("sweep/cases").iterdir())
    done = fp.sweep("line.toml", {"box.diffusivity": [0.5, 1, 2]}, "sweep", "compare")
    assert done.computed == 1 and set(done.directories[:2]) == found
    # Gambler's ruin, with a drift of 0.1 from 0.5 into a length of 2.
    exact = [np.expm1(-0.05 / d) / np.expm1(-0.2 / d) for d in (0.5, 1, 2)]
    shares = [result.fem.passage["right"].share for result in done.results]
    assert shares == pytest.approx(exact, abs=1e-4)


def test_its_sweep_of_transport_is_found_and_extended(samples, cli):
    command = ["sweep", "ring.toml", "--transport=periodic", "--vary=parameters.height=0.5,1,2"]
    status, said = cli(*command, "-o", "sweep-of-transport")
    assert status == 0 and "1 computed, 2 skipped" in said
    results = map(fp.load, Path("sweep-of-transport/cases").iterdir())
    found = sorted(result.fem.diffusivity[0, 0] for result in results)
    assert found == pytest.approx(0.5 / i0([2, 1, 0.5]) ** 2, rel=1e-4)
