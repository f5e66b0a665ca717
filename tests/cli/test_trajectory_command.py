"""The command writes a case's trajectories, and their pictures show the paths that they hold."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from PIL import Image
from support import launch

import fpcloak as fp

LINE = {"box.dimension": 1, "box.diffusivity": 0.5}
COMMAND = ["trajectories", *(f"--set={key}={value}" for key, value in LINE.items())]
COMMAND += ["--count", "50", "--interval", "0.01", "--frames", "3", "--noise", "0.002", "-o", "out"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def expected():
    case = fp.Case.from_dict({"box": {key[4:]: value for key, value in LINE.items()}})
    return fp.trajectories(case, 50, 0.01, 3, noise=0.002)


@pytest.mark.slow
def test_the_command_writes_the_table_the_msd_and_the_pictures(cli):
    status, said = cli(*COMMAND, "--animate", "gif")
    assert status == 0 and "Mean squared displacement" in said and "is noise" in said
    tracks, read = expected(), fp.Trajectories("out/trajectories.csv")
    np.testing.assert_array_equal(read.positions, tracks.positions)
    msd = pd.read_csv("out/msd.csv")
    np.testing.assert_allclose([msd.msd, msd.stderr], [tracks.msd(), tracks.msd_stderr()])
    assert read.interval == 0.01 and msd.pairs.tolist() == [150, 100, 50]
    with Image.open("out/trajectories.gif") as movie:
        assert movie.n_frames == 3

    status, said = cli(*COMMAND)
    assert status == 2 and "--overwrite" in said
    assert cli(*COMMAND, "--overwrite", "--count", "0")[0] == 2
    assert Path("out/trajectories.gif").exists()
    assert cli(*COMMAND, "--overwrite")[0] == 0
    names = {path.name for path in Path("out").iterdir()}
    assert names == {"trajectories.csv", "msd.csv", "trajectories.png"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [([], "--interval"), (["--interval", "soon"], "interval must be a number")],
)
def test_a_missing_or_bad_interval_is_refused(cli, flags, message):
    status, said = cli("trajectories", *flags)
    assert status == 2 and message in said


@pytest.mark.slow
def test_two_ranks_write_the_same_paths_and_speak_once(tmp_path):
    done = launch("-m", "fpcloak", *COMMAND, ranks=2, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("Wrote") == 1, done.stderr
    read = fp.Trajectories(tmp_path / "out/trajectories.csv")
    np.testing.assert_array_equal(read.positions, expected().positions)


def drawn_segments(tracks):
    return np.array(tracks.plot("paths").axes[0].collections[-1].get_segments())


def test_a_path_is_folded_into_the_box_and_broken_at_a_periodic_wall():
    case = fp.Case(box=fp.Box(bounds=[[0, 2], [0, 1]]), cloak=fp.NoCloak())
    path = np.array([[[1.5, 0.5], [1.75, 0.25], [2.25, 0.5], [2.5, 0.75]]])
    folded = [[[1.5, 0.5], [1.75, 0.25]], [[0.25, 0.5], [0.5, 0.75]]]
    np.testing.assert_allclose(drawn_segments(fp.Trajectories._of_case(case, path, 0.1, 0)), folded)
    assert len(drawn_segments(fp.Trajectories(path, 0.1))) == 3


def test_a_line_is_drawn_against_time_and_no_segment_joins_two_particles():
    table = {"particle": [0, 0, 1, 1], "frame": [2, 3, 3, 4], "x": [5, 6, 8, 7]}
    tracks = fp.Trajectories(table, 0.5, noise=0.25)
    np.testing.assert_allclose(drawn_segments(tracks), [[[1, 5], [1.5, 6]], [[1.5, 8], [2, 7]]])
    points, noise = tracks.plot("msd").axes[0].lines
    np.testing.assert_allclose(points.get_xydata().astype(float), [[0.5, 1]])
    assert noise.get_ydata()[0] == 2 * 0.25**2
    with pytest.raises(fp.InputError, match="Did you mean 'paths'"):
        tracks.plot("path")
    with pytest.raises(fp.InputError, match=r"\.gif or \.mp4"):
        tracks.animate("paths.avi")
