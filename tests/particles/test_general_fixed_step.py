"""Steps of a fixed dt in general media, against reference values and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from support import GENERAL

import fpcloak as fp
from fpcloak.comparison.verdict import judge
from fpcloak.model.keys import with_changes

SIGMAS = 4


def paper(count, dt):
    return fp.ParticleSettings(count, scheme="paper", dt=dt)


def stepped(name, count, dt):
    changes = {"scheme": "paper", "count": count, "dt": dt}
    changes = {f"particles.{key}": value for key, value in changes.items()}
    tables = with_changes(GENERAL[name]["case"], changes | {"output.times": [0.05, 0.1, 0.5]})
    return fp.simulate(fp.Case.from_dict(tables)).particles


def misfit(run, name):
    """The largest difference in a sink or a bin at t = 0.5, in standard errors."""
    reference, bins = GENERAL[name], run.arrival.shape[1]
    sinks = [fraction[2] for fraction in reference["absorbed_by_wall"].values()]
    expected = np.r_[sinks, np.array(reference["arrival"][2]) / bins]
    taken = [run.absorbed_by_wall[sink][2] for sink in reference["absorbed_by_wall"]]
    return np.abs((np.r_[taken, run.arrival[2] / bins] - expected) / run.stderr(expected)).max()


def within_errors(samples, expected):
    return abs(samples.mean() - expected) < SIGMAS * samples.std() / np.sqrt(len(samples))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("flow-ito", "scalar-field-ito"),
        ("tensor-field-ito", "tensor-field-anti-ito"),
        ("scalar-field-stratonovich", "scalar-field-ito"),
        ("tensor-square-ito", "tensor-square-fick"),
    ],
)
def test_steps_match_their_reference_and_not_another(name, other):
    run = stepped(name, 20_000, 1e-3)
    assert misfit(run, name) < SIGMAS < misfit(run, other)
    assert not run.warnings


def test_holes_of_every_kind():
    run = stepped("targets-stratonovich", 20_000, 5e-4)
    assert misfit(run, "targets-stratonovich") < SIGMAS
    assert any("need not converge" in warning for warning in run.warnings)
    trapped = run.tracks.exit_position[run.tracks.fate == 6]
    assert np.linalg.norm(trapped - [-0.25, 0.1], axis=1) == pytest.approx(0.05, abs=1e-6)


@pytest.mark.slow
def test_the_error_behind_a_diamond_falls_with_dt():
    coarse, fine = (misfit(stepped("diamond-ito", 8000, dt), "diamond-ito") for dt in (4e-3, 1e-4))
    assert fine < SIGMAS < coarse / 2


def test_a_radial_cloak_with_drift():
    medium, settings = fp.Medium(drift=[3, -1]), fp.FemSettings(tolerance=1e-3)
    bare = fp.Case(medium=medium, times=[0.1, 0.3], particles=paper(10_000, 2e-4), fem=settings)
    cloaked = replace(bare, cloak=fp.VolumeCloak(0.25, 0.35, epsilon=0.15))
    run = fp.simulate(cloaked).particles
    assert judge(cloaked, fp.solve(cloaked).fem, run).verdict == "agree"
    assert judge(cloaked, fp.solve(bare).fem, run).verdict == "disagree"


@pytest.mark.slow
def test_a_reactive_wall_in_3d_and_other_units():
    """From the far wall, T = L²/2D + L/κ. Reflections along the conormal leave y alone."""
    box = fp.Box(dimension=3, size=2, diffusivity=0.5, bottom=1.5)
    medium = fp.Medium(diffusivity=[[0.8, 0.3, 0.1], [0.3, 0.5, 0.2], [0.1, 0.2, 0.6]])
    case = fp.Case(box=box, medium=medium, times=[200], particles=paper(8000, 0.01))
    times = fp.simulate(case).particles.tracks.exit_time
    assert within_errors(times, 4 + 2 / 1.5)
    assert not within_errors(times, 4)


def test_a_ball_in_3d_captures_at_the_rate_of_a_periodic_array():
    """Hasimoto's rate: T = (1 − 2.837a + O(a³))/(4πa)."""
    radius, walls = 0.1, {"bottom": "periodic", "top": "periodic"}
    case = fp.Case(
        box=fp.Box(dimension=3, **walls),
        source=fp.Source("uniform"),
        regions=[fp.Disc([0.3, 0, 0], radius, boundary="absorbing")],
        times=[20],
        particles=paper(2000, 2e-4),
    )
    times = fp.simulate(case).particles.tracks.exit_time
    assert within_errors(times, (1 - 2.837 * radius) / (4 * np.pi * radius))
    assert not within_errors(times, 1 / (4 * np.pi * radius))


@pytest.mark.parametrize(("form", "share"), [("fick", 0.25), ("ito", 4 / 7)])
def test_variable_friction_spreads_particles_evenly_and_constant_friction_as_one_over_d(
    form, share
):
    case = fp.Case(
        box=fp.Box(bottom="reflecting"),
        regions=[fp.Rectangle([0, 0], 0.5, diffusivity=0.25)],
        source=fp.Source("uniform"),
        form=form,
        mass=1e-3,
        times=[0.2],
        particles=fp.ParticleSettings(2000, dt=1),
    )
    inside = np.abs(fp.simulate(case).particles.tracks.snapshots[0]).max(axis=1) < 0.25
    # Inertia blurs a jump over √(mD), which is a few hundredths here.
    assert inside.mean() == pytest.approx(share, abs=0.08)


def test_light_particles_tend_to_the_overdamped_limit():
    """The kinetic layer makes the difference go as √m, so extrapolate in that."""

    def absorbed(mass):
        changes = {"dynamics.mass": mass, "particles.dt": 1, "particles.count": 8000}
        tables = with_changes(GENERAL["flow-ito"]["case"], changes | {"output.times": [0.5]})
        return fp.simulate(fp.Case.from_dict(tables)).particles.absorbed[0]

    heavy, light = absorbed(1.6e-2), absorbed(4e-3)
    limit = GENERAL["flow-ito"]["absorbed_by_wall"]["bottom"][2]
    assert heavy < light < limit
    assert 2 * light - heavy == pytest.approx(limit, abs=0.035)


FRICTION = {"dynamics": {"form": "fick", "mass": 1e-3}}
STEP_POTENTIAL = {"values": [[0.0, 1.0], [1.0, 1.0]], "interpolation": "pixels"}


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        (FRICTION | {"cloak": {}, "medium": {"drift": [0, -0.1]}}, "cloak.epsilon"),
        (
            FRICTION | {"box": {"dimension": 3}, "medium": {"diffusivity": [2, 0, 0, 1, 0, 1]}},
            "medium.diffusivity",
        ),
        ({"particles": {"scheme": "paper"}, "medium": {"potential": STEP_POTENTIAL}}, "potential"),
    ],
)
def test_what_fixed_steps_cannot_do_is_refused_before_anything_is_written(tables, named, tmp_path):
    with pytest.raises(fp.InputError, match=named):
        fp.compare(fp.Case.from_dict(tables), tmp_path / "result")
    assert not (tmp_path / "result").exists()
