"""The command that fits curves, and what it stores."""

from pathlib import Path

import numpy as np
import pytest
from curves import TIMES, film_flux, noise
from support import launch

import fpcloak as fp

FILM = '[box]\nbounds = [[0, 1]]\nleft = {concentration = 1.0}\nright = "absorbing"\n'
FREE = ("--free=box.diffusivity=0.01,100", "--free=amplitude", "--method=solve", "-q")
FLAGS = ("--of=rate.right", "--column=time=t / s", "--column=value=y / ppm")
LISTED = '[[curve]]\nfile = "run.csv"\nof = "rate.right"\ntime = "t / s"\nvalue = "y / ppm"\n'


def write_run(directory):
    values = 50 * film_flux(TIMES, 2) + 3 + noise(len(TIMES), 0)
    rows = (f"{t:.2f};{y:.3f};1".replace(".", ",") for t, y in zip(TIMES, values, strict=True))
    (directory / "run.csv").write_text("\r\n".join(["t / s;y / ppm;sd", *rows]), "utf-8-sig")
    (directory / "film.toml").write_text(FILM)


def test_a_curve_is_fitted_stored_and_reported(cli):
    write_run(Path())
    status, said = cli("fit", "film.toml", "run.csv", *FLAGS, *FREE, "--offset=3", "-o", "out")
    assert status == 0 and "If it is the noise" in said
    done = fp.load("out")
    assert abs(done.values["box.diffusivity"] - 2) < 3 * done.stderr["box.diffusivity"]
    assert str(done) in said and np.array_equal(done.measured[0].times, TIMES.round(2))
    assert "Autocorrelation of the residuals" in Path("out/report.html").read_text()
    status, said = cli("fit", "film.toml", "run.csv", *FLAGS, *FREE, "--offset=4", "-o", "out")
    assert status == 2 and "offset" in said


def test_a_movie_is_fitted_by_flags_and_from_a_list(cli):
    x, times = (np.arange(20) + 0.5) / 20, 0.02 * np.arange(8)[:, None]
    frames = 100 + 40 * np.cos(np.pi * x) * np.exp(-0.7 * np.pi**2 * times)
    frames += noise(frames.size, 1).reshape(frames.shape)
    frames[:, 3], mask = 1e4, np.arange(20) != 3
    Path("data").mkdir()
    np.save("data/frames.npy", frames)
    np.save("data/mask.npy", mask)
    Path("data/all.toml").write_text(
        '[[movie]]\nfile = "frames.npy"\ninterval = 0.02\nmask = "mask.npy"\nsigma = 1\n'
    )
    Path("line.toml").write_text('[box]\nbounds = [[0, 1]]\nright = "reflecting"\n')
    flags = (
        "data/frames.npy",
        "--interval=0.02",
        "--mask=data/mask.npy",
        "--sigma=1",
        "--extent=0,1",
    )
    for name, data in {"flags": flags, "list": ["data/all.toml"]}.items():
        status, said = cli("fit", "line.toml", *data, FREE[0], *FREE[2:], "-o", name)
        assert status == 0, said
    done = fp.load("flags")
    assert abs(done.values["box.diffusivity"] - 0.7) < 3 * done.stderr["box.diffusivity"] < 0.1
    assert fp.load("list").values == pytest.approx(done.values)


@pytest.mark.parametrize(
    ("listed", "flags", "words"),
    [
        (LISTED.replace("value =", "values ="), (), "curve 1: 'values' is no key of it"),
        (LISTED.replace('of = "rate.right"', ""), (), "lacks the key 'of'"),
        (LISTED.replace("curve", "curves"), (), "'curves' is no kind of data set"),
        (LISTED, ("--sigma=1",), "--sigma describes one data set"),
        (None, ("--sigma=1",), "--sigma is for a curve, which needs --of"),
        (None, (*FLAGS, "--window=1"), "--window is for arrivals"),
        (None, (*FLAGS, "--sigma=1", "--column=sigma=sd"), "both give the noise"),
        (None, ("--column=time=t / s",), "or --of on the command line"),
    ],
)
def test_bad_flags_and_lists_are_refused(cli, listed, flags, words):
    write_run(Path())
    Path("data.toml").write_text(listed or "")
    status, said = cli("fit", "film.toml", "data.toml" if listed else "run.csv", *flags, *FREE)
    assert status == 2 and words in said


@pytest.mark.slow
def test_two_ranks_fit_a_list_of_curves_as_one_does(tmp_path):
    write_run(tmp_path)
    (tmp_path / "data.toml").write_text(f'{LISTED}\n{LISTED}sigma = "sd"\n')
    command = ("-m", "fpcloak", "fit", tmp_path / "film.toml", tmp_path / "data.toml", *FREE)
    for ranks in (1, 2):
        done = launch(
            *command, "--free=offset", "-o", tmp_path / str(ranks), ranks=ranks, timeout=90
        )
        assert done.returncode == 0, done.stderr
    alone, shared = (fp.load(tmp_path / name) for name in "12")
    assert shared.values == pytest.approx(alone.values, rel=1e-6) and len(alone.values) == 5
    assert shared.stderr == pytest.approx(alone.stderr, rel=1e-3)
