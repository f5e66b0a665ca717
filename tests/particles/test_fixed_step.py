"""The expected values are from independent scalar implementations of the paper's pseudocode."""

import numpy as np
import pytest
from support import case, sampled_rows

import fpcloak as fp
from fpcloak.particles.scheme_choice import scheme_for


def paper(count=40_000, **changes):
    keys = {"particles_scheme": "paper", "particles_count": count, "output_times": [0.5]}
    return fp.simulate(case(**keys | changes)).particles


def within_errors(run, expected, error):
    return abs(run.absorbed[0] - expected) < 3 * np.hypot(error, run.stderr(run.absorbed)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "dt", "absorbed", "error", "entered"),
    [
        (0, 1e-4, 0.5936, 0.0011, 0.0007),
        (0.5, 1e-4, 0.6222, 0.0015, 0.71),
        (1, 1e-4, 0.5641, 0.0022, 0.86),
        (0, 1e-5, 0.5891, 0.0020, 0),
        (0.5, 1e-5, 0.6199, 0.0024, 0.68),
        (1, 1e-5, 0.5977, 0.0035, 0.88),
    ],
)
def test_the_auxiliary_step(alpha, dt, absorbed, error, entered):
    run = paper(dynamics_form=alpha, particles_dt=dt)
    assert within_errors(run, absorbed, error)
    assert run.entered_core[0] == pytest.approx(entered, abs=0.015 if alpha else 5e-4)
    assert any("cannot converge" in warning for warning in run.warnings) == (alpha >= 0.5)
    assert bool(run.warnings) == (run.entered_core[0] > 0)


def test_the_bridge_removes_the_shift_of_the_wall():
    dt, keys = 1e-3, {"count": 400_000, "cloak_kind": "none", "particles_dt": 1e-3}
    shifted = case(box_size=1 + 0.5826 * np.sqrt(2 * dt), output_times=[0.5])
    exact, late = (fp.solve(each).free.absorbed[0] for each in (case(output_times=[0.5]), shifted))
    with_bridge, without = paper(**keys), paper(particles_bridge=False, **keys)
    assert within_errors(with_bridge, exact, 0)
    assert within_errors(without, late, 2e-4)
    assert not within_errors(without, exact, 0)


@pytest.mark.slow
def test_merged_steps_save_work_and_change_nothing():
    shifted, count = (
        case(particles_scheme="paper", particles_dt=1e-4, cloak_centre=[0.14, 0]),
        60_000,
    )
    logs = [scheme_for(shifted, merge).run(0, count, 0, np.zeros(1, np.uint8)) for merge in (1, 0)]
    merged, plain = (np.mean((log.fate == 2) & (log.exit_stage <= 2)) for log in logs)
    assert abs(merged - plain) < 3 * np.sqrt(0.5 / count)
    assert logs[0].steps[0] < 0.85 * logs[1].steps[0]


def test_a_tabulated_tensor_steps_like_the_formula():
    keys = {"count": 2000, "dynamics_form": 1, "particles_dt": 1e-3, "output_times": [0.03]}
    formula = paper(cloak_epsilon=0.2, **keys)
    table = paper(cloak_kind="table", cloak_rows=sampled_rows(30), **keys)
    apart = np.linalg.norm(formula.tracks.snapshots - table.tracks.snapshots, axis=2)
    assert formula.entered_core[0] > 0.05
    assert np.nanquantile(apart, 0.95) < 1e-4


def test_other_walls_units_and_an_obstacle():
    walls = {"box_left": "absorbing", "box_right": "reflecting", "source_kind": "uniform"}
    keys = {"box_size": 3, "box_diffusivity": 0.2, "cloak_kind": "obstacle"}
    result = fp.compare(case(particles_scheme="paper", particles_count=50_000, **walls, **keys))
    assert result.verdict == "agree"
    assert not result.particles.entered_core.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "absorbed"),
    [
        ({"cloak_kind": "none"}, 0.551),
        ({"cloak_kind": "none", "particles_scheme": "adaptive"}, 0.592),
        ({}, 0.537),
        ({"dynamics_form": 1}, 0.510),
    ],
)
def test_underdamped_runs(changes, absorbed):
    run = paper(20_000, dynamics_mass=1e-3, **changes)
    assert within_errors(run, absorbed, 0.0025)
    assert (run.unstable_steps > 0) == ("dynamics_form" in changes)
    if not changes:
        assert run.entered_core[0] == pytest.approx(0.079, abs=0.008)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["ito", "anti-ito"])
def test_light_particles_tend_to_the_overdamped_limit(form):
    """The wall's kinetic layer makes the difference go as √m, so extrapolate in that."""
    keys = {"particles_scheme": "adaptive", "particles_dt": 1, "dynamics_form": form}
    keys |= {"cloak_kind": "nonlinear", "cloak_epsilon": 0.1}
    heavy, light = (paper(50_000, dynamics_mass=m, **keys).absorbed[0] for m in (2e-3, 5e-4))
    limit = case(dynamics_mass=1e-3, output_times=[0.5], **keys).overdamped()
    overdamped = fp.solve(limit).fem.absorbed[0]
    assert heavy < light < overdamped
    assert 2 * light - heavy == pytest.approx(overdamped, abs=0.015)


@pytest.mark.slow
def test_variable_friction_spreads_particles_evenly_and_constant_friction_does_not():
    def in_annulus(form):
        keys = {"particles_scheme": "adaptive", "box_bottom": "reflecting", "output_times": [1]}
        run = paper(10_000, dynamics_mass=1e-3, particles_dt=1, dynamics_form=form, **keys)
        radii = np.linalg.norm(run.tracks.snapshots[0], axis=1)
        return np.mean((radii > 0.25) & (radii < 0.35))

    even = np.pi * (0.35**2 - 0.25**2) / (1 - np.pi * 0.25**2)
    assert in_annulus("fick") == pytest.approx(even, abs=0.013)
    assert in_annulus("ito") > even + 0.1


def test_compare_gives_no_verdict_on_underdamped_particles():
    result = fp.compare(case(dynamics_mass=1e-2, dynamics_form=1, particles_count=200))
    assert result.verdict is None
    assert result.fem.arrival == pytest.approx(fp.solve(case(dynamics_form="fick")).fem.arrival)
    assert "limit" in str(result)
