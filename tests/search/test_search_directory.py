"""A search's directory resumes only the same question, and never holds half of an answer."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from designs import between_walls

import fpcloak as fp
from fpcloak import search_api
from fpcloak.results import search_directory

DRIFT = "medium.drift"
FREE = {DRIFT: (-3, 10)}
SINK = "left"


def optimise(objective, folder, guess=0.0, **keys):
    return fp.optimise(
        between_walls({DRIFT: [guess]}), FREE, objective, folder, method="solve", **keys
    )


def share_of(sink, result):
    return result.fem.passage[sink].share


def share_of_global(result):
    return share_of(SINK, result)


def closure(sink):
    return lambda result: share_of(sink, result)


class Share:
    def __init__(self, sink):
        self.sink = sink

    def __call__(self, result):
        return share_of(self.sink, result)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search") / "best"
    optimise(closure("left"), folder)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    """It holds the least share of the left wall, which the largest drift has."""
    return shutil.copytree(finished, tmp_path / "best")


def is_whole(stored, drift):
    return stored.values[DRIFT] == drift == stored.result.case.medium.drift[0]


@pytest.mark.parametrize(
    "other", [closure("right"), partial(share_of, "right"), Share("right"), share_of_global]
)
def test_another_function_is_refused_although_it_agrees_at_the_guess(folder, other, monkeypatch):
    monkeypatch.setitem(globals(), "SINK", "right")
    with pytest.raises(fp.InputError, match=r"another objective.*overwrite"):
        optimise(other, folder)
    assert is_whole(fp.load(folder), 10)


def test_the_same_function_resumes_however_it_is_written(folder):
    drifts = []

    def watched(result):
        drifts.append(result.case.medium.drift[0])
        return share_of("left", result)

    assert optimise(watched, folder).converged
    assert not [drift for drift in drifts if 1 < drift < 5]  # which a new search passes through


@pytest.mark.slow
def test_a_function_that_differs_only_a_little_gets_its_own_optimum(tmp_path):
    """The mean time falls with the speed, so that each limit is a local optimum."""
    assert optimise(lambda r: 1e6 + share_of("right", r), tmp_path, 0.5).values[DRIFT] == -3
    assert optimise(lambda r: 1e6 + r.fem.mean_arrival_time, tmp_path, 0.5).values[DRIFT] == 10


@pytest.mark.slow
def test_points_stored_without_values_of_their_function_are_only_further_starts(tmp_path):
    """Earlier releases stored no more than that."""
    optimise(closure("right"), tmp_path, 0.5)
    for file in tmp_path.glob("search/samples-*"):
        file.unlink()
    best = optimise(lambda result: result.fem.mean_arrival_time, tmp_path, 0.5)
    assert best.objective == pytest.approx(np.tanh(2.5) / 20, rel=1e-4)  # (L/2v) tanh(vL/4D)


@pytest.mark.slow
def test_a_stored_point_that_is_worse_than_the_start_is_not_resumed(tmp_path):
    optimise("mean_time.left", tmp_path, 5.0)
    (tmp_path / "search/start-0.json").write_text("[0.0]")  # the optimum on the other side
    assert optimise("mean_time.left", tmp_path, 5.0).values[DRIFT] == 10


def interrupt(*_):
    raise KeyboardInterrupt


def test_an_interrupted_overwrite_keeps_the_old_optimum_whole(folder, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(search_api, "write_search", interrupt)  # once the new check is written
        with pytest.raises(KeyboardInterrupt):
            optimise("share.right", folder, overwrite=True)
    assert is_whole(fp.load(folder), 10)
    optimise("share.right", folder)
    assert is_whole(fp.load(folder), -3) and not (folder / ".checks").exists()


@pytest.mark.slow
def test_an_overwrite_that_is_interrupted_once_committed_is_the_new_one(folder, monkeypatch):
    move = search_directory._move_in_checks
    shutil.copytree(folder / "check-1", folder / "check-2")  # as of a fit with two conditions
    with monkeypatch.context() as patched:

        def killed(path):
            return interrupt() if Path(path, ".checks/owner.json").exists() else move(path)

        patched.setattr(search_directory, "_move_in_checks", killed)
        with pytest.raises(KeyboardInterrupt):
            optimise("share.right", folder, overwrite=True)
    assert is_whole(fp.load(folder), -3)
    with pytest.raises(fp.InputError, match="another case"):
        optimise("share.left", folder)
    assert fp.load(folder / "check-1").case.medium.drift[0] == -3
    assert not (folder / "check-2").exists()
