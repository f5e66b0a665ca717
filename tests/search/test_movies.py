"""Fits of movies that particles have made."""

import numpy as np
import pytest
import tifffile
from movies import (
    CELL_GUESS,
    CELL_LIMITS,
    CELL_TRUTH,
    SPOT_TIMES,
    cell_case,
    counted_frames,
    spot_case,
    spot_movie,
)
from PIL import Image
from scipy.special import erf

import fpcloak as fp
from fpcloak.search.movie_values import MovieValues

D = "box.diffusivity"
FREE = {D: (0.01, 100)}
LINE = fp.Case(box=fp.Box(bounds=[[2e-6, 22e-6]], diffusivity=3e-12, right="reflecting"))
LINE_TIMES = 7 + 0.25 * np.arange(12)


def line_movie(seed=0, noise=2.0):
    """A dip on ``LINE`` that fades with D = 1e-12, above a dark level."""
    x, widths = np.linspace(-10, 10, 61), np.sqrt(4 * (LINE_TIMES[:, None] - 6.5))
    dip = np.diff(erf(x / widths)) / np.diff(x)
    return 130 - 100 * dip + np.random.default_rng(seed).normal(0, noise, dip.shape)


def misses(done, truth):
    return [abs(done.values[key] - value) / done.stderr[key] for key, value in truth.items()]


def test_a_line_in_si_units_starts_from_its_first_frame_and_is_stored(tmp_path):
    frames = line_movie()
    frames[3, 20], frames[:, 40] = np.nan, 1e6
    np.savetxt(path := tmp_path / "kymograph.csv", frames, delimiter=",")
    movie = fp.Movie(path, LINE_TIMES, mask=np.arange(60) != 40)
    done = fp.fit(LINE, movie, {D: (1e-14, 1e-10)}, method="solve", output=tmp_path / "fit")
    assert done.converged and done.test.passed and max(misses(done, {D: 1e-12})) < 3
    assert done.independent_stderr[D] < done.stderr[D] < 0.05e-12
    assert "the first, at t = 7, is the source; 59 pixels in 11 frames" in " ".join(
        str(done).split()
    )
    assert len(fp.load(tmp_path / "fit").plot("frames").axes) >= 2


def test_the_first_frames_noise_does_not_pass_for_diffusion():
    """Least squares alone would smooth that noise away, with too large a D."""
    case = spot_case(**{"source.kind": None, "source.region": None})
    values = MovieValues(fp.Movie(spot_movie(0, fresh=True), SPOT_TIMES), case)
    run, true = values.runs[0], values.prepared(case).updated({D: 1.0})
    true = true.updated({"output.times": [run.times[0], run.times[-1]]})
    mesh = values.mesh(true, 0)
    fitted = values.predict(mesh, true, run.times)[0]
    echo = values.predict(values.knowing_noise(mesh, run, fitted), true, run.times)[-1]
    others = [
        MovieValues(fp.Movie(spot_movie(seed, fresh=True), SPOT_TIMES), case) for seed in (1, 2, 3)
    ]
    differences = [each.predict(mesh, true, run.times)[0] - fitted for each in others]
    assert np.mean(echo**2) == pytest.approx(np.mean(np.square(differences)) / 2, rel=0.5)


@pytest.mark.parametrize("fresh", [False, True])
def test_noise_that_moves_with_the_particles_widens_the_errors(fresh):
    movie = fp.Movie(spot_movie(1, fresh), SPOT_TIMES)
    done = fp.fit(spot_case(), movie, FREE | {"amplitude": None}, method="solve")
    assert done.test.passed and max(misses(done, {D: 1, "amplitude": 20_000 / 9})) < 3
    # The number of particles is drawn once, or once for each frame. A pixel's area is 1/9.
    expected = (20_000 / (len(SPOT_TIMES) if fresh else 1)) ** 0.5 / 9
    assert done.stderr["amplitude"] == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("kind", ["blur", "flicker"])
def test_noise_that_pixels_share_widens_the_errors(kind):
    """The stated error of the offset is set against its scatter over many such movies."""
    noise = np.random.default_rng(0).normal(size=(200, 11, 62))
    shared = noise[..., :1] if kind == "flicker" else noise[..., 1:-1] + noise[..., :-2]
    noise = noise[..., 2:] + shared
    case = LINE.updated({"source.kind": "point", "source.position": [12e-6], "source.amount": 1e-4})
    movie = fp.Movie((130 - line_movie(noise=0)[:11]) / 2 + noise[0], LINE_TIMES[:11] - 6.5)
    done = fp.fit(case.updated({D: 1e-12}), movie, {"offset": None}, method="solve")
    assert done.stderr["offset"] == pytest.approx(noise.mean(axis=(1, 2)).std(), rel=0.4)
    assert done.stderr["offset"] > 1.3 * done.independent_stderr["offset"]


def test_a_movie_that_is_upside_down_fails_the_test():
    movie = fp.Movie(spot_movie(1), SPOT_TIMES, origin="lower")
    assert not fp.fit(spot_case(), movie, FREE | {"amplitude": None}, method="solve").test.passed


def test_a_first_frame_beside_a_reservoir_gives_the_amplitude_and_the_offset():
    case = fp.Case(box=fp.Box(bounds=[[0, 1]], left={"concentration": 2}, diffusivity=0.5))
    borders, times, n = np.linspace(0, 1, 41), np.linspace(0.02, 0.3, 15), np.arange(1, 40)
    modes = -np.diff(np.cos(np.pi * n[:, None] * borders)) * 40 * 2 / (np.pi * n[:, None]) ** 2
    density = 2 * (1 - borders[1:] + 1 / 80 - np.exp(-np.outer(times, (np.pi * n) ** 2)) @ modes)
    frames = 10 + 50 * density + np.random.default_rng(0).normal(0, 0.3, density.shape)
    movie = fp.Movie(frames, times, sigma=0.3, from_first_frame=True)
    done = fp.fit(case, movie, FREE | {"amplitude": None, "offset": None}, method="solve")
    assert done.test.passed and max(misses(done, {D: 1, "amplitude": 50, "offset": 10})) < 3


def test_a_source_that_is_a_map_of_the_first_frame_has_that_frames_noise():
    frames, free = line_movie(), {D: (1e-14, 1e-10)}
    by_default = fp.fit(LINE, fp.Movie(frames, interval=0.25), free, method="solve")
    case = LINE.updated({"source.density": {"values": frames[0]}})
    movie = fp.Movie(frames, interval=0.25)
    done = fp.fit(case, movie, free | {"amplitude": None}, method="solve")
    assert done.stderr[D] == pytest.approx(by_default.stderr[D], rel=0.1, abs=0)
    assert done.values["amplitude"] == pytest.approx(frames[0].mean() * 20e-6, rel=0.01)


def test_a_movie_that_ends_before_particles_cross_a_pixel_warns():
    x, times = np.linspace(-10, 10, 21), np.linspace(0, 0.05, 5)
    frames = np.diff(erf(x / np.sqrt(12 + 4 * times[:, None])))
    done = fp.fit(LINE, fp.Movie(frames, times), {D: (1e-14, 1e-10)}, method="solve")
    assert any("spread over only 0." in text for text in done.warnings)


def test_files_are_read_and_laid_as_arrays_are(tmp_path):
    frames, mask = spot_movie(0)[:5, :, :20].astype(np.uint16), np.tri(24, 20, 8, dtype=np.uint8)
    both = np.stack([0 * frames, frames], axis=1)
    tifffile.imwrite(tmp_path / "a.tif", both, imagej=True, metadata={"axes": "TCYX"})
    tifffile.imwrite(tmp_path / "b.tif", frames, imagej=True, metadata={"axes": "TYX"})
    np.save(tmp_path / "c.npy", frames.transpose(1, 2, 0))
    Image.fromarray(255 * mask).save(tmp_path / "mask.png")

    def read(frames, **options):
        movie = fp.Movie(frames, SPOT_TIMES[:5], [-4, 8 / 3, -4, 4], **options)
        values = MovieValues(movie, spot_case())
        assert not values.warnings
        return values.runs[0].values

    expected, path = read(frames, mask=mask), tmp_path / "mask.png"
    assert expected.sum() == (frames * mask).sum()
    assert (read(tmp_path / "a.tif", mask=path, channel=2) == expected).all()
    assert (read(tmp_path / "b.tif", mask=path) == expected).all()
    assert (read(tmp_path / "c.npy", mask=path, axes="yxt") == expected).all()
    assert (read(frames[:, ::-1], mask=mask[::-1], origin="lower") == expected).all()


def test_volumes_are_read_from_files(tmp_path):
    volumes = np.random.default_rng(0).integers(0, 99, (3, 5, 6, 7), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", volumes, imagej=True, metadata={"axes": "TZYX"})
    np.save(tmp_path / "b.npy", volumes)
    for frames in (volumes, tmp_path / "a.tif", tmp_path / "b.npy"):
        assert (fp.Movie(frames, interval=1).read(3).values == volumes).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": None}, "either the times"),
        ({"times": [1, 2]}, "3 frames, and there are 2 times"),
        ({"times": [1, 3, 2]}, "ascending"),
        ({"times": [-2, -1, 0]}, "no frame after t = 0"),
        ({"frames": np.ones((3, 4))}, r"in 2D a movie is \[frame\]\[row\]\[column\]"),
        ({"frames": np.full((3, 4, 4), np.inf)}, "infinite"),
        ({"frames": "nowhere.tif"}, "nowhere.tif"),
        ({"mask": np.ones((4, 5))}, "The mask has 4 × 5"),
        ({"mask": np.zeros((4, 4))}, "No pixel"),
        ({"extent": [10, 20, 10, 20]}, "No pixel"),
        ({"extent": [0, 1]}, "x_min, x_max, y_min, y_max"),
        ({"sigma": np.zeros((4, 4))}, "above 0"),
        ({"conditions": {"c": 1}}, "no parameter"),
        ({"from_first_frame": True}, "amplitude cannot act"),
    ],
)
def test_a_bad_movie_is_refused(options, words):
    with pytest.raises(fp.InputError, match=words):
        movie = fp.Movie(**{"frames": np.ones((3, 4, 4)), "times": [1, 2, 3]} | options)
        fp.fit(spot_case(), movie, FREE | {"amplitude": None}, method="solve")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"frames": np.ones((3, 4, 6))}, "not square"),
        ({"extent": [-4, 12, -4, 4]}, "72 pixels of the movie reach beyond the box"),
        ({"frames": np.full((3, 4, 4), 4095)}, "saturated"),
        ({"from_first_frame": True}, "source plays no part"),
        ({"from_first_frame": True, "extent": [0, 4, 0, 4]}, "shows only 25%"),
    ],
)
def test_a_doubtful_movie_warns(options, words):
    movie = fp.Movie(**{"frames": np.ones((3, 12, 12)), "times": [1, 2, 3]} | options)
    assert any(words in text for text in MovieValues(movie, spot_case()).warnings)


@pytest.mark.slow
def test_a_cell_gives_both_diffusivities_and_its_membrane():
    times = 0.2 * np.arange(1, 16)
    case = cell_case(24, times, particles=100_000)
    frames = counted_frames(case.updated({"fem.image_grid": True}), 24)
    free = CELL_LIMITS | {"amplitude": None}
    done = fp.fit(case.updated(CELL_GUESS), fp.Movie(frames, times), free, method="solve")
    assert done.converged and done.test.passed and max(misses(done, CELL_TRUTH)) < 3
    assert all(done.stderr[key] < 0.12 * value for key, value in CELL_TRUTH.items())
