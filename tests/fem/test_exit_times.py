"""The exit time and the steady state in layers, against closed forms."""

import json
import warnings

import numpy as np
import pytest
from support import ROOT, largest, launch

import fpcloak as fp

# Distances from a wall. The problems have one dimension, so a narrow box is as good, and quicker.
DEPTHS, NARROW = np.r_[0, np.geomspace(1e-6, 0.9, 60)], [0.1, 1.0]


def decaying(decay, reactivity=np.inf, **fem):
    bottom = "absorbing" if reactivity == np.inf else reactivity
    box = fp.Box(size=NARROW, bottom=bottom)
    return fp.Case(box=box, medium=fp.Medium(decay=decay), fem=fp.FemSettings(**fem))


def beside_a_wall(decay, reactivity=np.inf):
    """τ'' − kτ = −1 with τ' = κτ at the wall, and the other wall many layers away."""
    steepness = np.sqrt(decay)
    return (1 - np.exp(-steepness * DEPTHS) / (1 + steepness / reactivity)) / decay


def above_the_bottom(fem):
    return np.array([fem.exit_time_at(np.c_[0 * DEPTHS + x, DEPTHS - 0.5]) for x in (0, 0.013)])


@pytest.mark.parametrize("reactivity", [np.inf, pytest.param(1e3, marks=pytest.mark.slow)])
def test_a_quick_decay_beside_a_wall(reactivity):
    fem, exact = fp.solve(decaying(1e6, reactivity)).fem, beside_a_wall(1e6, reactivity)
    assert not fem.warnings
    assert largest(above_the_bottom(fem) - exact) < fem.exit_time_error < 0.011e-6
    heights = fem.field.points[:, 1] + 0.5
    drawn = (1 - np.exp(-1e3 * heights) / (1 + 1e3 / reactivity)) / 1e6
    assert largest(fem.field.exit_time - drawn) < fem.exit_time_error


@pytest.mark.parametrize("reactivity", [pytest.param(np.inf, marks=pytest.mark.slow), 1e5])
def test_a_layer_that_no_mesh_resolves_warns_and_stays_within_its_estimate(reactivity):
    """Beside the reactive wall two degrees nearly agree, although both are wrong by half."""
    fem = fp.solve(decaying(1e10, reactivity, max_unknowns=20_000)).fem
    assert (
        0.4e-10
        < largest(above_the_bottom(fem) - beside_a_wall(1e10, reactivity))
        < fem.exit_time_error
    )
    steady, exit_time = fem.warnings
    assert "steady state" in steady and fem.steady_error > 0.1
    assert "exit time" in exit_time and "too thin a layer" in exit_time


def test_a_wall_upstream_of_the_source_in_other_units():
    length, diffusivity, peclet = 2e-6, 3e-10, 100
    speed = peclet * diffusivity / length
    case = fp.Case(
        box=fp.Box(size=[length / 10, length], diffusivity=diffusivity, top="absorbing"),
        medium=fp.Medium(drift=[0, -speed]),
        source=fp.Source("point", position=[0, 0]),
    )
    fem, heights = fp.solve(case).fem, 1 - DEPTHS
    # Dτ'' − vτ' = −1, with τ = 0 on both walls.
    exact = (heights - np.expm1(peclet * heights) / np.expm1(peclet)) * length / speed
    found = fem.exit_time_at(np.c_[0 * heights, heights - 0.5] * length)
    assert not fem.warnings
    assert largest(found - exact) < fem.exit_time_error < 0.011 * exact.max()


@pytest.mark.slow
def test_the_estimate_covers_a_corner_that_few_particles_reach():
    case = fp.Case(
        regions=[fp.Rectangle([0, 0.3], [0.3, 0.1], boundary="absorbing")],
        source=fp.Source("point", position=[0, -0.45]),
    )
    fem, fine = (fp.solve(case.updated({"fem.tolerance": each})).fem for each in (1e-3, 1e-6))
    points = np.array([0.15, 0.25]) + np.outer(np.geomspace(1e-7, 0.1, 60), [1, -1])
    error = largest(fem.exit_time_at(points) - fine.exit_time_at(points))
    assert not fem.warnings and fine.exit_time_error < error < fem.exit_time_error


def test_the_tolerance_refines_the_steady_state_at_a_point_source():
    case = fp.Case(medium=fp.Medium(decay=1.0), source=fp.Source("point", position=[0, 0.2]))
    loose, tight = (fp.solve(case.updated({"fem.tolerance": each})).fem for each in (1e-4, 1e-7))
    assert not tight.warnings and tight.steady_error < 0.3 * 1e-7**0.5 < loose.steady_error


def test_the_steady_state_in_a_layer_is_within_its_estimate():
    fem, steepness = fp.solve(decaying(1e4)).fem, 100
    depths = np.linspace(0, 0.2, 2001)
    exact = np.exp(-steepness * depths) / steepness  # from a unit flux through the top
    found = fem.steady_at(np.c_[0 * depths + 0.013, 0.5 - depths]) * NARROW[0]
    assert not fem.warnings
    assert np.abs(found - exact).sum() / exact.sum() < fem.steady_error < 3e-3


def test_the_paper_is_silent_but_for_points_in_its_frozen_zone():
    fem = fp.solve(fp.Case(form=0.0)).fem
    with warnings.catch_warnings(action="error"):
        fem.exit_time_at([[0, -0.27], [0, 0]])
    assert not fem.warnings and fem.exit_time_error < 0.01 * np.nanmax(fem.field.exit_time)
    with pytest.warns(UserWarning, match="freeze the medium"):
        fem.exit_time_at([0, -0.252])


def test_the_estimate_is_stored_and_none_where_it_is_unknown(tmp_path):
    fem = fp.solve(fp.Case(box=fp.Box(dimension=1)), output=tmp_path / "line").fem
    assert fp.load(tmp_path / "line").fem.exit_time_error == fem.exit_time_error > 0
    summary = json.loads((path := tmp_path / "line/summary.json").read_text())
    del summary["fem"]["exit_time_error"]
    path.write_text(json.dumps(summary))
    assert fp.load(tmp_path / "line").fem.exit_time_error is None
    closed = fp.Box(dimension=1, left="reflecting", right="reflecting")
    assert fp.solve(fp.Case(box=closed)).fem.exit_time_error is None


@pytest.mark.slow
def test_a_mesh_of_its_own_on_two_ranks():
    script = (
        "import fpcloak as fp, json\n"
        "fem = fp.solve(fp.Case(box=fp.Box(size=[0.1, 1]), medium=fp.Medium(decay=1e6))).fem\n"
        "found = [float(fem.exit_time_at([0, -0.499])), fem.exit_time_error, fem.warnings]\n"
        "if fp.is_root(): print(json.dumps([*found, float(fem.field.exit_time.max())]))"
    )
    done = launch("-c", script, ranks=2, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    time, error, said, longest = json.loads(done.stdout)
    assert not said and max(abs(time - (1 - 1 / np.e) / 1e6), abs(longest - 1e-6)) < error < 2e-8
