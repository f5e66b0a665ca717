import re
import time
from dataclasses import replace

import numba
import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy import stats
from support import case

import fpcloak as fp
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.numerics.ball_exits import surviving_position, unit_ball
from fpcloak.particles.numerics.jit import Kernel
from fpcloak.particles.numerics.numba_internals import (
    WIDTH,
    four_at,
    last_lane,
    load,
    one_at,
    store,
)
from fpcloak.particles.numerics.random_streams import STEP, exponential, random_words, stream_key
from fpcloak.particles.radial.law_table import ball_line, read_line
from fpcloak.particles.radial.nested_spheres import nested_spheres
from fpcloak.particles.radial.sphere_hops import diffused
from fpcloak.particles.scheme_choice import scheme_for
from fpcloak.runtime.progress import compiling, progress_bar

GO = np.zeros(1, dtype=np.uint8)


def test_packs_read_tables_and_draw_as_single_numbers_do():
    @numba.njit
    def both(table, words, packed, single):
        word = load(words, 0, 0)
        columns = four_at(table, word & 63, 2)
        store(packed, 0, 0, one_at(table, word & 63))
        store(packed, 1, 0, columns[0] + 2 * columns[1] - columns[2] / columns[3])
        store(packed, 2, 0, exponential(random_words((word, ~word), 7, STEP)[1]))
        for lane, each in enumerate(words[0]):
            single[lane] = exponential(random_words((each, np.uint32(~each)), 7, STEP)[1])
        return last_lane(word > 2**31, WIDTH + 5), last_lane(word > 2**31, 0)

    generator = np.random.default_rng(0)
    table, words = generator.random(70, np.float32), generator.integers(2**32, size=(1, WIDTH))
    packed, single = np.empty((3, WIDTH), np.float32), np.empty(WIDTH, np.float32)
    lanes = both(table, words.astype(np.uint32), packed, single)
    first, _, a, b, c, d = (table[(words[0] & 63) + skip] for skip in range(6))
    assert packed == pytest.approx(np.array([first, a + 2 * b - c / d, single]), abs=1e-5)
    assert lanes == (np.flatnonzero(words[0] > 2**31)[-1], -1)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_path_does_not_depend_on_its_lane_or_its_neighbours(dimension):
    scheme = scheme_for(case(box_dimension=dimension, cloak_epsilon=0.2, cloak_clock="aligned"))
    whole = scheme.run(0, 700, 700, GO)
    spans = [(0, 1), (1, 18), (19, 200), (219, 481)]
    parts = [scheme.run(first, count, count, GO) for first, count in spans]
    for name in ("fate", "exit_time", "exit_position", "core_entry_time", "snapshots"):
        joined = np.concatenate([getattr(part, name) for part in parts], int(name == "snapshots"))
        np.testing.assert_array_equal(joined, getattr(whole, name))
    assert sum(part.steps[0] for part in parts) == whole.steps[0]
    assert np.isfinite(whole.core_entry_time).any()


def test_double_precision_serves_where_single_would_not_resolve_the_case():
    def precision(each):
        return type(scheme_for(each).tables[0].box.outer_radius)

    assert precision(case()) is np.float32
    assert precision(case(particles_tolerance=1e-5)) is np.float64
    assert precision(case(cloak_kind="none", box_bottom="reflecting")) is np.float64
    early = case(output_times=[1e-12, 0.5], cloak_clock="aligned", particles_count=100_000)
    particles = fp.simulate(early).particles
    assert precision(early) is np.float64
    later = replace(early, times=[0.01, 0.5])  # nothing has arrived by either first time
    arrivals = replace(particles, tracks=None)
    assert fp.judge(later, fp.solve(later).fem, arrivals).verdict == "agree"
    assert np.mean((0.5 - particles.tracks.snapshots[0, :, 1]) ** 2) == pytest.approx(
        2e-12, rel=0.03, abs=0
    )


@numba.njit
def turns(spheres, start, clock, count, dimension):
    cosines = np.empty(count)
    for n in range(count):
        end = diffused(spheres, start, clock, random_words(stream_key(1, n), 0, STEP)[0], dimension)
        cosines[n] = start[0] * end[0] + start[1] * end[1] + start[2] * end[2]
    return cosines


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("clock", [1e-3, 0.03, 0.4, 2.0, 1e20])
def test_each_harmonic_of_a_direction_decays_at_its_rate(dimension, clock):
    spheres = nested_spheres(ScaledCase.of(case(box_dimension=dimension, cloak_kind="none")))
    start = (0.6, 0.8, 0.0) if dimension == 2 else (0.48, 0.64, -0.6)
    cosines = turns(spheres, start, clock, 400_000, dimension)
    family = np.polynomial.Chebyshev if dimension == 2 else legendre.Legendre
    for mode in (1, 2, 3):
        values, rate = family.basis(mode)(cosines), mode * (mode + dimension - 2)
        assert abs(values.mean() - np.exp(-rate * clock)) < 4 * stats.sem(values)
        if clock < 0.1:
            assert abs(values.mean() - np.exp(-1.02 * rate * clock)) > 4 * stats.sem(values)


@numba.njit
def exit_times(table, waits):
    return np.array([read_line(table, ball_line(table, wait), wait)[0] for wait in waits])


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_lines_of_the_ball_have_the_moments_of_its_exit_time(dimension):
    table = scheme_for(case(box_dimension=dimension)).tables[0].laws
    waits = np.linspace(0, 22.9**0.25, 200_000) ** 4
    times, d = exit_times(table, waits.astype(np.float32)), dimension
    mean, square = (np.trapezoid(times**n * np.exp(-waits), waits) for n in (1, 2))
    assert (mean, square) == pytest.approx((1 / (2 * d), (d + 4) / (4 * d * d * (d + 2))), rel=2e-5)


@numba.njit
def surviving_radii(ball, moment, count):
    points = [surviving_position(ball, moment, stream_key(2, n), 0, 3)[0] for n in range(count)]
    return np.array([np.sqrt(x * x + y * y + z * z) for x, y, z in points])


@pytest.mark.parametrize("moment", [0.03, 0.1, 0.2])
def test_a_path_that_has_not_left_the_ball_has_the_density_of_the_images(moment):
    def fit(time_):
        r = np.linspace(0, 1, 4001)
        images = r + 2 * np.arange(-6, 7)[:, None]
        mass = np.cumsum(r * (images * np.exp(-(images**2) / (4 * time_))).sum(axis=0))
        return stats.kstest(radii, lambda x: np.interp(x, r + r[1] / 2, mass / mass[-1])).pvalue

    radii = surviving_radii(unit_ball(3), moment, 200_000)
    assert fit(moment) > 1e-3 > fit(moment / 2)


def test_compilation_is_shown_and_loading_is_not(capsys, tmp_path, monkeypatch):
    def one():
        return 1

    monkeypatch.setattr("fpcloak.particles.numerics.jit._directory", lambda: tmp_path)
    for expected in (True, False):
        with progress_bar("particles", True):
            assert Kernel(one, "one")() == 1
        assert ("compiling" in capsys.readouterr().err) == expected


def test_the_prediction_rests_on_neither_compilation_nor_earlier_work(capsys, monkeypatch):
    """Half was done before, and then a quarter takes ten seconds."""
    now = [1000.0]
    monkeypatch.setattr(time, "time", lambda: now[0])
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    with progress_bar("particles", True) as progress:
        progress(50, 100)
        with compiling():
            now[0] += 300
        now[0] += 10
        progress(75, 100)
    assert re.search(r" 75%.*05:10<00:10", capsys.readouterr().err)
