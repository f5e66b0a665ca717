"""Trajectories are right in each frame, and from one frame to the next."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest
from frames import (
    CLOSED_FORMS,
    D0,
    EDGES,
    FEATURES,
    INTERVAL,
    at,
    beside,
    boxed,
    frame_scores,
    late_slope,
    msd_errors,
    pair_test,
    snapshots,
)
from support import largest, launch, slow_but

import fpcloak as fp

BINDING = FEATURES["states"][1]
# These would compile a kernel or solve for long. benchmarks/trajectories.py has them.
COSTLY = ("well-3d", "free-paper", "free-cloak-general", "box-paper", "cylinder")
COMPILED = [name for name in CLOSED_FORMS if name not in COSTLY]
SOLVED = [name for name in FEATURES if name not in COSTLY]


@pytest.mark.parametrize(
    "name",
    slow_but(COMPILED, "box-1d", "box-2d", "well-1d", "free-1d", "free-cloak-2d", "inertia-1d"),
)
def test_the_msd_has_its_closed_form(name):
    error, stderr = msd_errors(name, 300, 60)
    assert largest(error / stderr) < 4 and stderr[0] < 0.03


def test_the_late_slope_is_that_of_transport():
    case = boxed(1, "periodic", medium_potential="cos(pi*x)")
    slope, stderr = late_slope(case, 400, 0.6, 60)
    assert abs(slope - fp.transport(case, method="solve").fem.diffusivity[0, 0]) < 4 * stderr
    assert abs(slope - D0) > 20 * stderr


@pytest.mark.parametrize(
    ("route", "edge"),
    [
        *product(["line"], EDGES),
        *(
            pytest.param(*pair, marks=pytest.mark.slow)
            for pair in [*product(["flat"], EDGES), ("disc", "jump"), ("image", "membrane")]
        ),
    ],
)
def test_pairs_of_frames_follow_the_propagator(route, edge):
    case, power = beside(edge, route)
    positions = fp.trajectories(case, 600, INTERVAL, 200).positions
    chance, _, pairs = pair_test(positions, edge, power)
    assert chance > 1e-3 and pairs > 4000
    shuffled = np.random.default_rng(0).permuted(positions, axis=0)
    assert pair_test(shuffled, edge, power)[0] < 1e-9


def test_snapshots_fail_where_as_many_frames_pass():
    case, power = beside("jump", "line")
    positions = fp.trajectories(case, 2500, INTERVAL, 200).positions
    assert pair_test(positions, "jump", power)[0] > 1e-3
    assert pair_test(snapshots(case, 2500, 200), "jump", power)[0] < 1e-5


@pytest.mark.parametrize("name", slow_but(SOLVED, "states", "resetting", "stage", "ito"))
def test_each_frame_agrees_with_the_elements(name):
    assert largest(frame_scores(name, 6000)) < 4


def test_paths_start_at_the_source_and_stay_ended():
    paths = fp.trajectories(boxed(1, **BINDING), 200, INTERVAL, 60)
    x, states = paths.positions[..., 0], paths.states
    assert x.shape == states.shape == (200, 60)
    assert x[:, 0] == pytest.approx(0.4, abs=1e-12) and not states[:, 0].any()
    has_ended = np.isnan(x)
    assert np.array_equal(has_ended, states == -1) and 0 < has_ended[:, -1].sum() < 200
    assert (has_ended[:, 1:] >= has_ended[:, :-1]).all()
    stays_bound = (states[:, 1:] == 1) & (states[:, :-1] == 1)
    assert (np.diff(x)[stays_bound] == 0).mean() > 0.9


PAPER = {"particles_scheme": "paper", "dynamics_form": "ito"}


@pytest.mark.parametrize("changes", [{}, pytest.param(PAPER, marks=pytest.mark.slow)])
def test_a_radial_path_goes_on_from_its_first_frame(changes):
    x = fp.trajectories(boxed(2, "periodic", **changes), 500, 1e-4, 2).positions
    assert x[:, 0].std() == pytest.approx(3**-0.5, rel=0.06)
    assert np.diff(x, axis=1).var() == pytest.approx(2 * D0 * 1e-4, rel=0.18)


def test_one_long_series_keeps_its_digits_after_many_laps():
    x = fp.trajectories(boxed(1, "periodic", medium_drift=[300]), 1, 1e-3, 20_000).positions
    assert x[0, -1, 0] == pytest.approx(6000, abs=4 * np.sqrt(2 * D0 * 20))
    assert np.diff(x[0, :, 0]).var() == pytest.approx(2 * D0 * 1e-3, rel=0.04)
    assert (x != x.astype(np.float32)).mean() > 0.99


@pytest.mark.slow
def test_a_user_s_own_shape_is_followed():
    @dataclass(frozen=True)
    class Pillar(fp.Disc):
        shape = "pillar"

    case = replace(boxed(2), regions=[Pillar([0, 0], 0.5, boundary="reflecting")])
    radii = np.linalg.norm(fp.trajectories(case, 50, INTERVAL, 50).positions, axis=2)
    assert 0.5 - 1e-6 < radii.min() < 0.51


def test_noise_is_added_to_the_same_paths():
    case = boxed(1, **BINDING)
    clean, noisy = (fp.trajectories(case, 200, INTERVAL, 30, noise) for noise in (0, 0.05))
    errors = noisy.positions - clean.positions
    assert np.array_equal(np.isnan(errors), np.isnan(clean.positions)) and noisy.noise == 0.05
    assert np.nanstd(errors) == pytest.approx(0.05, rel=0.05)
    assert abs(np.nanmean(errors[:, 1:] * errors[:, :-1])) < 0.07 * 0.05**2


def test_only_the_seed_changes_the_paths():
    def positions(threads=1, **changes):
        case = boxed(1, **BINDING, **changes)
        return fp.trajectories(case, 200, INTERVAL, 9, 0.01, threads=threads).positions

    np.testing.assert_array_equal(positions(), positions(2, output_times=[7], particles_count=5))
    assert np.nanmin(np.abs(positions() - positions(particles_seed=99))) > 0


@pytest.mark.slow
def test_two_ranks_give_the_same_paths(tmp_path):
    case = boxed(1, **BINDING)
    code = f"""
import numpy as np, fpcloak as fp
from fpcloak.runtime.mpi import world
paths = fp.trajectories(fp.Case.from_dict({case.to_dict()!r}), 300, {INTERVAL}, 20, 0.01)
np.savez(f"{{world().rank}}.npz", positions=paths.positions, states=paths.states)
"""
    done = launch("-c", code, ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    alone = fp.trajectories(case, 300, INTERVAL, 20, 0.01)
    for rank in (0, 1):
        with np.load(tmp_path / f"{rank}.npz") as stored:
            np.testing.assert_array_equal(stored["positions"], alone.positions)
            np.testing.assert_array_equal(stored["states"], alone.states)


HELD = {"box_left": {"concentration": 1}}


@pytest.mark.parametrize(
    ("changes", "arguments", "words"),
    [
        ({}, (10**7, 1e-3, 10**7), "GB.*Lower count or frames"),
        ({"walls": "periodic"}, (10**4, 1e7, 11), "days.*Lower count"),
        ({"source_reset": 1e4, **at(0)}, (1000, 1e3, 100), "days.*fastest rate"),
        ({**HELD, "source_kind": "none"}, (5, 1, 5), "source.kind.*reservoirs"),
        ({}, (0, 1, 5), "count"),
        ({}, (5, 0, 5), "interval"),
        ({}, (5, 1e-20, 5), "interval"),
        ({}, (5, 1, 1), "frames"),
        ({}, (5, 1, 5, -1), "noise"),
        ({"dynamics_mass": 0.1, "source_reset": 1}, (5, 1, 5), "dynamics.mass"),
    ],
)
def test_refusals_name_their_cause(changes, arguments, words):
    with pytest.raises(fp.InputError, match=words):
        fp.trajectories(boxed(1, **changes), *arguments)


def test_particles_that_end_early_are_not_refused_a_long_interval():
    case = boxed(1, "periodic", medium_decay=0.002)
    assert np.isnan(fp.trajectories(case, 50, 1e7, 9000).positions[:, 1:]).all()


def test_what_cannot_be_resolved_or_is_unknown_is_refused():
    with pytest.raises(fp.InputError, match=r"interval is too short.*cloak"):
        fp.trajectories(fp.Case(), 5, 1e-11, 5)
    with pytest.raises(fp.InputError, match=r"no option 'seed'.*particles\.seed"):
        fp.trajectories(boxed(1), 5, 1, 5, seed=3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (HELD, "reservoir is a sink: left"),
        ({"box_bounds": [[0, 1]], "box_symmetry": "sphere"}, "box.symmetry"),
        (FEATURES["stage"][1], "too early to show stage.1"),
    ],
)
def test_what_the_paths_leave_out_is_named(changes, words):
    assert any(words in text for text in fp.trajectories(boxed(1, **changes), 5, 0.01, 3).warnings)
    assert not any(words in text for text in fp.trajectories(boxed(1), 5, 0.01, 3).warnings)
