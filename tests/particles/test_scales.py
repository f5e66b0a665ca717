"""Media whose times are far from L²/D0, and pockets from which nothing arrives."""

import numpy as np
import pytest
from scipy.special import erfc

import fpcloak as fp
from fpcloak.model.general.pockets import Pockets
from fpcloak.report.result_tables import passage_note

WALLED = fp.Box(left="reflecting", right="reflecting")


@pytest.mark.parametrize("diffusivity", [1e5, 5e7])
def test_a_fast_medium_has_its_own_mean_and_variance(diffusivity):
    fast = fp.Case(medium=fp.Medium(diffusivity), particles=fp.ParticleSettings(20_000))
    particles = fp.simulate(fast).particles
    found = particles.passage["bottom"]
    assert abs(found.mean_time - 1 / (2 * diffusivity)) < 4 * found.mean_time_stderr
    assert abs(found.variance - 1 / (6 * diffusivity**2)) < 4 * found.variance_stderr
    assert found.variance_stderr < 0.03 * found.variance
    assert particles.absorbed_at(0.5 / diffusivity) == pytest.approx(0.629223, abs=0.015)


def test_an_underdamped_step_resolves_the_local_relaxation_time():
    """The velocity relaxes in τ = m·D/D0, and inertia moves a wall out by 1.46 √(Dτ)."""
    slow = fp.Case(
        medium=fp.Medium(diffusivity=1e-3),
        form="fick",
        mass=1e-3,
        source=fp.Source("point", [0, -0.4993]),
        times=[2e-4],
        particles=fp.ParticleSettings(10_000),
    )
    exact = erfc((7e-4 + 1.46 * np.sqrt(1e-3 * 1e-6)) / np.sqrt(4 * 1e-3 * 2e-4))
    assert fp.simulate(slow).particles.absorbed[0] == pytest.approx(exact, abs=0.015)


def channel_and_pocket(count):
    image = np.zeros((32, 32), dtype=int)
    image[:, :4] = image[0, 20] = 1
    return fp.Case(
        box=WALLED,
        medium=fp.Medium({"values": image, "labels": {0: "reflecting", 1: 1.0}}),
        times=[8],
        particles=fp.ParticleSettings(count),
    )


def test_a_sealed_pixel_is_quick_and_its_share_is_named():
    result = fp.compare(channel_and_pocket(1000))
    assert result.verdict == "agree" and result.particles.steps < 2e6
    assert result.particles.sealed == pytest.approx(0.2, abs=0.04)
    assert result.particles.passage["bottom"].unfinished == 0
    note = passage_note(result)
    assert "reach no sink: 0.2000" in note and "later time" not in note


@pytest.mark.slow
def test_particles_in_a_pocket_are_where_they_would_be_without_the_short_cut():
    """Early on they have not spread, and later they follow the potential."""
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    pocket = fp.Case(
        medium=fp.Medium(potential="10*y*exp(-y^2/0.02)"),
        regions=[
            fp.Polygon((0.2 * corners).tolist(), boundary="reflecting"),
            fp.Polygon((0.05 * corners).tolist(), diffusivity=1.0),
        ],
        source=fp.Source("point", [0.03, 0.03]),
        times=[2e-4, 50],
        particles=fp.ParticleSettings(2000),
    )
    result = fp.compare(pocket)
    assert result.verdict == "agree" and result.particles.sealed == 1
    y = np.linspace(-0.05, 0.05, 1001)
    settled = np.average(y, weights=np.exp(-10 * y * np.exp(-(y**2) / 0.02)))
    assert result.particles.tracks.snapshots[1, :, 1].mean() == pytest.approx(settled, abs=2e-3)


@pytest.mark.parametrize(("box", "sealed"), [(fp.Box(), False), (WALLED, True)])
def test_a_pocket_may_drain_through_a_periodic_wall(box, sealed):
    image = np.zeros((4, 4), dtype=int)
    image[:, 0] = image[0, 3] = 1
    case = fp.Case(box=box, medium=fp.Medium({"values": image, "labels": {0: "reflecting", 1: 1}}))
    pockets, points = Pockets(case.general), np.array([[0.4, 0.4], [-0.4, 0.4]])
    faces = pockets.face_at(points, case.general.zone_at(points))
    assert pockets.sealed[faces].tolist() == [sealed, False]
