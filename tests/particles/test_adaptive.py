import numpy as np
import pytest
from scipy import stats
from support import case, fitted_order

import fpcloak as fp
from fpcloak.validation.reference import references


@pytest.mark.slow
@pytest.mark.parametrize("name", references())
def test_the_reference_cases_agree(name):
    reference = references()[name].case.updated({"particles.count": 100_000})
    particles = fp.simulate(reference).particles
    assert fp.judge(reference, fp.solve(reference).fem, particles).verdict == "agree"
    if reference.radial.core != "open":
        assert not particles.entered_core.any()
        radii = np.linalg.norm(particles.tracks.snapshots, axis=2)
        assert np.nanmin(radii) > 0.25 - 1e-7


@pytest.mark.slow
def test_the_bias_falls_in_proportion_to_the_tolerance():
    tolerances, exact = [0.5, 0.25, 0.125], references()["alpha-0.0"].absorbed[2]
    keys = {"output_times": [0.5], "particles_count": 1_000_000, "particles_keep": 0}
    runs = [fp.simulate(case(particles_tolerance=each, **keys)).particles for each in tolerances]
    assert 0.7 < fitted_order(tolerances, [run.absorbed[0] - exact for run in runs]) < 1.4


@pytest.mark.parametrize(
    ("form", "share"), [("ito", 1 / 3), ("stratonovich", 1 / 2), ("fick", 2 / 3)]
)
def test_a_start_on_a_jump_splits_as_the_interface_rule_says(form, share):
    """D is 4 inside a circle, and the time is too short for its curvature to matter."""
    disc = {
        "cloak_kind": "table",
        "cloak_rows": [[0, 4, 4], [0.3, 4, 4], [0.3, 1, 1], [0.31, 1, 1]],
    }
    start = {"source_kind": "point", "source_position": [0.3, 0], "output_times": [1e-7]}
    particles = fp.simulate(case(dynamics_form=form, **disc, **start)).particles
    assert particles.in_core[0] == pytest.approx(share, abs=0.005)


@pytest.mark.parametrize("dimension", [2, 3])
def test_snapshots_are_at_the_output_times(dimension):
    """Walls that are never reached bound the steps, which must not show in the positions."""
    walls = {f"box_{wall}": "absorbing" for wall in ("left", "right")}
    start = {"source_kind": "point", "source_position": [0] * dimension, "cloak_kind": "none"}
    keys = {"box_size": [1, 9, 9][:dimension], "box_dimension": dimension, "box_diffusivity": 2}
    times = [0.002, 0.02, 0.08]
    tracks = fp.simulate(case(output_times=times, **walls, **start, **keys)).particles.tracks
    for time, positions in zip(times, tracks.snapshots, strict=True):
        y = positions[np.isfinite(positions[:, 1]), 1]
        assert stats.kstest(y / np.sqrt(4 * time), "norm").pvalue > 1e-3
        assert stats.kstest(y / np.sqrt(4 * time * 1.2), "norm").pvalue < 1e-3


def test_snapshots_in_the_cloak_have_the_density_of_the_equation():
    ito, edges = case(output_times=[0.2]), np.linspace(0.26, 0.36, 6)
    fem, particles = fp.solve(ito).fem, fp.simulate(ito).particles
    r, angle = np.meshgrid(
        np.arange(0.2605, 0.36, 0.001), np.linspace(0, 2 * np.pi, 60, endpoint=False)
    )
    density = fem.density_at(np.stack([r * np.cos(angle), r * np.sin(angle)], axis=-1), 0.2)
    expected = (2 * np.pi * 0.001 * r * density).mean(axis=0).reshape(5, -1).sum(axis=1)
    radii = np.linalg.norm(particles.tracks.snapshots[0], axis=1)
    assert np.histogram(radii, edges)[0] / particles.count == pytest.approx(expected, abs=0.008)


def test_tracks_tell_the_same_story_as_the_counts():
    result = fp.simulate(case(box_size=2, dynamics_form=0.6, particles_count=20_000))
    particles, tracks = result.particles, result.particles.tracks
    for moment, time in enumerate(result.times):
        ended = tracks.exit_time <= time
        assert (ended & (tracks.fate == 2)).mean() == pytest.approx(particles.absorbed[moment])
        assert (ended & (tracks.fate == -2)).mean() == pytest.approx(particles.trapped[moment])
        assert np.array_equal(ended, np.isnan(tracks.snapshots[moment, :, 0]))
    assert np.all(tracks.exit_position[tracks.fate == 2, 1] == -1)
    assert np.linalg.norm(tracks.exit_position[tracks.fate == -2], axis=1) == pytest.approx(0.5)
