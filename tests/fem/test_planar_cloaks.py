import re
from functools import cache

import numpy as np
import pytest
from support import CORES, case, imbalance, largest

import fpcloak as fp

BLOCKS = {"cloak_kind": "diamond", "cloak_inner_radius": 0.2, "cloak_outer_radius": 0.4}


def convex(core, **changes):
    return case(**{"cloak_kind": "convex", "cloak_vertices": CORES[core]} | changes)


@cache
def solved(core, **changes):
    return fp.solve(convex(core, **changes))


def mismatch(result):
    assert not result.fem.warnings
    assert imbalance(result.fem) < 1e-9
    return largest(result.fem.arrival - result.free.arrival)


def tensor_of(cloak):
    return cloak.blocks(fp.Box())[0].tensor


@pytest.mark.parametrize("core", CORES)
def test_a_convex_cloak_is_exact_at_the_defaults(core):
    assert mismatch(solved(core)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("core", CORES)
def test_particles_agree_and_keep_out_of_a_convex_core(core):
    run = fp.simulate(convex(core, particles_count=2000))
    assert run.case.times[-1] == 2 and run.particles.entered_core[-1] < 0.01
    assert fp.judge(run.case, solved(core).fem, run.particles).verdict == "agree"
    under_fick = solved("diamond", dynamics_form="fick").fem
    assert fp.judge(run.case, under_fick, run.particles).verdict == "disagree"


@pytest.mark.slow
def test_more_particles_enter_under_a_lower_bound_on_the_anisotropy():
    loose = convex("diamond", cloak_anisotropy=10, particles_count=2000, particles_tolerance=2e-3)
    result = fp.compare(loose)
    assert mismatch(result) < 1e-4 and result.verdict == "agree"
    assert result.particles.entered_core[-1] > 0.1


@pytest.mark.slow
def test_particles_count_a_touch_of_the_core_as_an_absorbing_core_would():
    blocks = case(cloak_kind="diamond", cloak_inner_radius=0.2, cloak_outer_radius=0.4)
    result = fp.compare(blocks.updated({"particles.count": 40_000}))
    # Hops from the core's corners would hide 0.025 of it, and crossings alone give 0.08 less.
    assert result.particles.entered_core == pytest.approx(result.fem.entered_core, abs=0.012)
    assert result.verdict == "agree" and "the leak into the core" in result.agreement.compared


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"cloak_clock": "none"}, {"dynamics_form": "fick"}])
def test_without_its_clock_or_its_form_it_is_not_exact(change):
    assert mismatch(solved("diamond", **change)) > 0.03


def test_it_is_exact_off_centre_and_in_other_units():
    moved = convex("lopsided", cloak_centre=[0.2, -0.15], box_size=[1.5, 1.2], box_diffusivity=0.3)
    assert mismatch(fp.solve(moved)) < 1e-4


def test_the_trace_clock_has_no_lag_even_without_symmetry():
    moved = convex("lopsided", cloak_clock="trace", cloak_centre=[0.05, 0.1])
    result = fp.solve(moved)
    assert 1e-3 < mismatch(result) < 1e-2
    assert result.fem.mean_arrival_time == pytest.approx(0.5, abs=3e-5)
    assert fp.solve(moved.updated({"cloak.gain": 0.8})).fem.mean_arrival_time > 0.52


def test_from_a_point_the_times_are_free_but_the_places_are_not():
    result = fp.solve(convex("square", source_kind="point", source_position=[0.1, 0.42]))
    assert largest(result.fem.absorbed - result.free.absorbed) < 1e-4
    assert mismatch(result) > 0.005


@pytest.mark.parametrize("core", CORES)
def test_the_weighted_tensor_is_free_of_divergence_and_meets_the_medium(core):
    tensor = tensor_of(fp.ConvexCloak(CORES[core], 0.35))
    points = np.random.default_rng(0).uniform(-0.35, 0.35, (5000, 2))

    def sigma(at):
        return tensor(at) * tensor.ito_weight(at)[:, None, None]

    by_x, by_y = (sigma(points + step) - sigma(points - step) for step in 1e-7 * np.eye(2))
    assert largest(by_x[:, :, 0] + by_y[:, :, 1]) < 1e-6 * largest(by_x)
    rim = 0.35 * (1 - 1e-9) * points / np.linalg.norm(points, axis=1)[:, None]
    assert largest(tensor(rim) - np.eye(2)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("bound", [3, 30, 1000, 1e5])
@pytest.mark.parametrize("room", [1.2, 1.75, 6])
def test_the_anisotropy_keeps_within_its_bound(bound, room):
    rng = np.random.default_rng(0)
    angles = np.sort(rng.uniform(0, 2 * np.pi, 7))
    sliver = np.column_stack([np.cos(angles), 0.1 * np.sin(angles) + 0.3]).tolist()
    for vertices in (*CORES.values(), sliver):
        radius = room * np.linalg.norm(vertices, axis=1).max()
        tensor = tensor_of(fp.ConvexCloak(vertices, radius, bound))
        low, high = np.linalg.eigvalsh(tensor(rng.uniform(-radius, radius, (20_000, 2)))).T
        assert low.min() > 0 and 2 < (high / low).max() <= bound


def test_a_core_that_does_not_fit_is_refused_with_a_radius_that_works():
    with pytest.raises(fp.InputError, match="smallest outer_radius") as refusal:
        convex("lopsided", cloak_outer_radius=0.25)
    smallest = float(re.search(r"would do is ([\d.]*\d)", str(refusal.value))[1])
    with pytest.raises(fp.InputError, match="does not fit"):
        convex("lopsided", cloak_outer_radius=smallest - 1e-4)
    assert mismatch(solved("lopsided", cloak_outer_radius=smallest)) < 1e-4


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"cloak_vertices": [[0.2, 0], [0, 0.2], [0.05, 0], [0, -0.2]]}, "not convex"),
        ({"cloak_vertices": [[0.2, 0], [0, 0], [-0.2, 0]]}, "cloak.vertices"),
        ({"cloak_anisotropy": 0.5}, "cloak.anisotropy"),
        ({"box_dimension": 3}, "is for 2D"),
    ],
)
def test_bad_convex_cloaks_are_refused(changes, said):
    with pytest.raises(fp.InputError, match=said):
        convex("diamond", **changes)


def test_a_star_is_not_taken_for_convex():
    """It turns the same way at every vertex."""
    angles = 4 * np.pi * np.arange(5) / 5
    with pytest.raises(fp.InputError, match=r"cloak\.vertices"):
        fp.ConvexCloak((0.2 * np.column_stack([np.cos(angles), np.sin(angles)])).tolist(), 0.35)


def test_under_ito_the_diamond_of_blocks_focuses_behind_its_tip():
    result = fp.solve(case(**BLOCKS))
    excess = (result.fem.arrival - result.free.arrival)[-1]
    assert excess[9] == pytest.approx(excess[10], abs=1e-4)
    assert excess[9] > 0.3 and np.delete(excess, [9, 10]).max() < excess[9] / 2
    assert mismatch(fp.solve(case(dynamics_form="transformed", **BLOCKS))) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["aligned", "trace"])
def test_no_clock_mends_the_diamond_of_blocks(clock):
    """A clock leaves the places of arrival alone. The aligned one makes y Brownian all the same."""
    result, plain = (
        fp.solve(case(cloak_clock=clock, output_times=[0.2, 9], **BLOCKS)),
        case(**BLOCKS),
    )
    in_the_end = fp.solve(plain.updated({"output.times": [9]})).fem.arrival[-1]
    assert largest(result.fem.arrival[-1] - in_the_end) < 2e-4 and mismatch(result) > 0.3
    on_time = largest(result.fem.absorbed - result.free.absorbed) < 1e-4
    assert on_time == (clock == "aligned")
