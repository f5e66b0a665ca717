"""The density as an animation: its frames hold the right values, and bad requests are refused."""

import numpy as np
import pytest
from matplotlib import animation
from PIL import Image
from protocols import case_of
from support import launch

import fpcloak as fp
from fpcloak.report.animation import DensityFrames, frame_times
from fpcloak.report.plots import sheet

LINE = fp.Case(box=fp.Box(bounds=[[0, 2]], diffusivity=4), source=fp.Source(amount=3), times=[0.5])
COARSE = fp.FemSettings(tolerance=1e-2)


def frames_of(case, times, state=None):
    return DensityFrames.of(case, fp.solve(case).fem, np.array(times), state)


def pictures_in(path):
    with Image.open(path) as gif:
        return [np.array(gif.seek(n) or gif.convert("RGB")) for n in range(gif.n_frames)]


def test_a_curve_is_the_density_of_its_time():
    frames = frames_of(LINE, [0.1, 0.5])
    axes = sheet(frames.panels(1)).axes[0]
    x, density = axes.lines[0].get_data()
    waves = (np.arange(20)[:, None] + 0.5) * np.pi / 2
    series = 3 * np.sum(np.cos(waves * x) * np.exp(-4 * waves**2 * 0.5), axis=0)
    assert density == pytest.approx(series, abs=1e-4)


def test_the_command_writes_its_frames_and_keeps_other_files(cli, tmp_path):
    line = ("animate", "-q", "--set", "box.dimension=1")
    status, said = cli(*line, "--frames", "0.05,0.2,1", "-o", "spread.gif")
    first, second, third = pictures_in(tmp_path / "spread.gif")
    assert (
        status == 0 and "3 frames" in said and (first != second).any() and (second != third).any()
    )
    assert cli(*line, "-o", "spread.gif") == (
        2,
        "fpcloak: spread.gif exists. Choose another name, or pass --overwrite.\n",
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["-o", "film.avi"], ".gif or .mp4"),
        (["--frames", "1"], "frames"),
        (["--frames", "0.5,0.1"], "must increase"),
        (["--frames", "0.5,9"], "after the last output time"),
        (["--state", "bound"], "no state 'bound'"),
        (["--fps", "0"], "fps"),
        (["-o", "film.mp4"], "needs ffmpeg"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_solved(cli, monkeypatch, flags, words):
    monkeypatch.setattr(animation.FFMpegWriter, "isAvailable", lambda: False)
    monkeypatch.delattr("fpcloak.api.run")
    status, said = cli("animate", *flags)
    assert status == 2 and words in said


def test_the_frames_stop_before_the_bounds_meet():
    case = fp.Case.from_dict({"box": {"bounds": [[0, "1-t"]]}, "output": {"times": [0.5, 2]}})
    assert 0.9 < frame_times(case, 10)[-1] < 1
    with pytest.raises(fp.InputError, match="bounds meet at t = 1"):
        frame_times(case, [0.5, 1.5])


def test_frames_follow_moving_bounds_and_states_add_up():
    moving = frames_of(case_of("collapsing"), [0.2, 0.6])
    ((x,), density) = moving.nodes[1], moving.densities[None][1] / 2.4
    assert x[[0, -1]] == pytest.approx(1.2 * np.exp(-0.6) * np.array([-1, 1]))
    assert np.trapezoid(density, x) == pytest.approx(1 - 0.101052 - 0.566708, abs=1e-4)
    binding = frames_of(case_of("binding"), [0.1, 1])
    ((x,), by_state) = binding.nodes[1], binding.densities
    assert np.trapezoid(by_state["bound"][1], x) == pytest.approx(0.291272, abs=1e-3)
    assert by_state["free"] + by_state["bound"] == pytest.approx(by_state[None], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hole", "cut", "image"])
def test_a_plane_has_the_density_where_there_is_medium(kind, tmp_path):
    pores = {"values": np.pad(np.zeros((2, 2, 4), "u1"), 2, constant_values=1)}
    pores["labels"] = {1: 1.0, 0: {"boundary": "reflecting"}}
    ball = fp.Disc([0, 0, 0.1], 0.2, boundary="reflecting")
    parts = {
        "hole": {"regions": [fp.Disc([0.1, 0], 0.2, boundary="reflecting")]},
        "cut": {"box": fp.Box(dimension=3), "regions": [ball]},
        "image": {
            "box": fp.Box(dimension=3, size=[8 / 6, 1, 1]),
            "medium": fp.Medium(diffusivity=pores),
        },
    }
    case = fp.Case(**parts[kind], times=[0.2], fem=COARSE)
    frames = frames_of(case, [0.05, 0.2])
    pixels = frames.densities[None][1]  # [across][up], below a source on the top wall
    share = 1 / 6 if kind == "image" else np.pi * 0.2**2
    assert np.isnan(pixels).mean() == pytest.approx(share, abs=2e-3)
    assert pixels[:, -1].min() > 5 * pixels[:, 0].max()
    frames.write(tmp_path / "plane.gif", 10)
    assert len(pictures_in(tmp_path / "plane.gif")) == 2


@pytest.mark.slow
def test_ranks_and_a_loaded_result_draw_the_same(tmp_path):
    fp.solve(LINE, tmp_path / "line").animate(tmp_path / "one.gif", 2)
    code = "import fpcloak as fp; fp.load('line').animate('two.gif', 2)"
    done = launch("-c", code, ranks=2, timeout=100, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    one, two = (np.array(pictures_in(tmp_path / name)) for name in ("one.gif", "two.gif"))
    assert one.shape == two.shape and np.abs(one.astype(int) - two).mean() < 0.05
