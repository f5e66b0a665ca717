"""Where particles start among solids: from a source, and from a reservoir."""

import numpy as np
import pytest
from bodies import ROTATION, TURN, ball
from mpi4py import MPI
from scipy import stats

import fpcloak as fp
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.transport_question import Question
from fpcloak.particles.tables.skins import general_supplies, sink_areas
from fpcloak.particles.tables.starts import Starts
from fpcloak.particles.transport.measure import measure_transport
from fpcloak.runtime.progress import silent

ORIGIN, HELD = [0, 0, 0], {"boundary": {"concentration": 1.0}, "name": "inlet"}
CELL = {"outside": True, "boundary": "reflecting", "name": "cell"}


def case_of(*regions, **keys):
    return fp.Case(box=fp.Box(dimension=3, bottom="reflecting"), regions=regions, **keys)


def is_even(values):
    return stats.kstest(values, "uniform").pvalue > 1e-3


def test_a_thin_turned_body_is_filled_evenly_with_few_misses():
    rod = fp.Cylinder(TURN @ [0, 0, -0.4], TURN @ [0, 0, 0.4], 0.003, **CELL)
    starts = Starts(ScaledCase.of(case_of(rod, source=fp.Source("uniform"))))
    assert starts.proposals(np.random.default_rng(0), 2000)[2].mean() > 0.05
    own = starts(0, 5000)[0] @ TURN
    radii = np.hypot(own[:, 0], own[:, 1]) / 0.003
    assert is_even(own[:, 2] / 0.8 + 0.5) and is_even(radii**2) and not is_even(radii)


def test_a_density_in_a_thin_body_has_few_misses_too():
    rod = fp.Cylinder([-0.4, -0.3, 0], [0.4, 0.3, 0], 0.01, **CELL)
    starts = Starts(ScaledCase.of(case_of(rod, source=fp.Source(density="0.8*x + 0.6*y + 0.5"))))
    assert starts.proposals(np.random.default_rng(0), 2000)[2].mean() > 0.02
    along = starts(0, 3000)[0] @ [0.8, 0.6, 0] + 0.5
    assert is_even(along**2) and not is_even(along)


def test_a_source_covers_a_small_part_of_a_wall_or_a_hole():
    pipe = fp.Cylinder([0.1, -1, 0], [0.1, 1, 0], 0.002, **CELL)
    points = Starts(ScaledCase.of(case_of(pipe)))(0, 3000)[0]
    assert points[:, 1] == pytest.approx(0.5, abs=1e-8)
    assert is_even(((points[:, 0] - 0.1) ** 2 + points[:, 2] ** 2) / 0.002**2)
    dome = fp.Disc([0, -0.5, 0], 0.2, boundary=1.0, name="dome")
    points = Starts(ScaledCase.of(case_of(dome, source=fp.Source(wall="dome"))))(0, 3000)[0]
    assert np.linalg.norm(points - [0, -0.5, 0], axis=1) == pytest.approx(0.2, abs=1e-8)
    assert is_even((points[:, 1] + 0.5) / 0.2)


def flux_through(case, chance):
    """The rate of the supply's particles that get away, if each has this chance."""
    (supply,) = general_supplies(ScaledCase.of(case))
    start, aside = supply.draw(0, 0, 5000)
    assert (case.general.zone_at(supply.points[start] + aside) == supply.zones[start]).all()
    return supply.rates @ chance(supply.points)


def test_round_reservoirs_supply_their_exact_flux():
    sphere = case_of(fp.Ellipsoid(ORIGIN, 0.2, ROTATION, **HELD))
    flux = flux_through(sphere, lambda points: 1 - 0.2 / np.linalg.norm(points, axis=1))
    assert flux == pytest.approx(4 * np.pi * 0.2, rel=5e-4)
    wire = case_of(fp.Cylinder([0, 0, -0.5], [0, 0, 0.5], 0.1, **HELD))
    flux = flux_through(wire, lambda points: np.log(np.hypot(*points.T[:2]) / 0.1))
    assert flux == pytest.approx(2 * np.pi, rel=5e-4)


def test_the_creases_of_a_surface_add_up_to_its_curvature():
    vertices, faces = ball(1500)
    case = case_of(fp.Surface(vertices=vertices, faces=faces, scale=0.2, **HELD))
    (supply,) = general_supplies(ScaledCase.of(case))
    depths = np.linalg.norm(supply.points - supply.origins, axis=1)
    rates = supply.rates / sink_areas(case)["inlet"]
    assert rates @ (depths / (0.2 + depths)) == pytest.approx(1 / 0.2, rel=3e-3)
    assert rates @ depths > 1.015  # flat triangles alone would give 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "window",
    [
        fp.Disc([0, -0.4, 0], 0.1, within="floor", **HELD),
        fp.Cylinder([0, -0.6, 0], [0, -0.4, 0], 0.1, **HELD),
    ],
)
def test_a_window_supplies_the_flux_of_a_disc(window):
    def chance(points):
        radii, heights = np.hypot(points[:, 0], points[:, 2]), points[:, 1] + 0.4
        to_rim = np.hypot(radii - 0.1, heights) + np.hypot(radii + 0.1, heights)
        return 1 - 2 / np.pi * np.arcsin(np.minimum(0.2 / to_rim, 1))

    case = case_of(
        fp.Cuboid([0, -0.5, 0], [2, 0.2, 2], boundary="reflecting", name="floor"), window
    )
    assert flux_through(case, chance) == pytest.approx(4 * 0.1, rel=2e-3)
    assert sink_areas(case)["inlet"] == pytest.approx(np.pi * 0.1**2, rel=1e-3)


def test_a_skin_stops_short_of_a_thin_plate():
    plate = fp.Cuboid([0, 0.495, 0], [0.3, 1e-4, 0.3], boundary="absorbing")
    case = fp.Case(box=fp.Box(dimension=3, top={"concentration": 1.0}), regions=[plate])
    (supply,) = general_supplies(ScaledCase.of(case))
    depths, aside = 0.5 - supply.points[:, 1], np.abs(supply.points[:, ::2]).max(axis=1)
    assert depths[aside < 0.149].max() < 0.0025 and depths[aside > 0.2].min() > 0.01


@pytest.mark.slow
def test_a_turned_pipe_fills_from_its_end_as_a_line_does():
    pipe = fp.Cylinder(TURN @ [0, 0, -0.4], TURN @ [0, 0, 0.4], 0.1, **CELL)
    inlet = fp.Cuboid(TURN @ [0, 0, -0.4], [0.3, 0.3, 0.1], ROTATION, **HELD)
    case = case_of(inlet, pipe, times=[0.01, 0.03], particles=fp.ParticleSettings(count=10_000))
    particles = fp.simulate(case.updated({"fem.tolerance": 0.1})).particles
    exact = np.pi * 0.1**2 * 2 * np.sqrt(np.array(case.times) / np.pi)
    taken, errors = -particles.absorbed_by_wall["inlet"], particles.absorbed_stderr["inlet"]
    assert (np.abs(taken - exact) < 4 * errors).all()
    assert (np.abs(taken - 1.15 * exact) > 4 * errors).all()


@pytest.mark.slow
def test_particles_find_the_diffusivity_along_and_between_rods_that_cross_the_walls():
    walls = dict.fromkeys(["bottom", "top"], "periodic")
    rod = fp.Cylinder([0.4, 0.1, -1], [0.4, 0.1, 1], 0.4, boundary="reflecting")
    settings = fp.ParticleSettings(count=20_000)
    case = fp.Case(box=fp.Box(dimension=3, **walls), regions=[rod], particles=settings)
    found = measure_transport(Question(case, None), MPI.COMM_SELF, 1, silent)[0]
    share = np.pi * 0.4**2
    rayleigh = (1 - 2 * share / (1 + share - 0.305827 * share**4)) / (1 - share)
    values, errors = np.diag(found.diffusivity), np.diag(found.diffusivity_stderr)
    assert (np.abs(values - [rayleigh, rayleigh, 1]) < 4 * errors).all()
    assert (1 - values[:2] > 4 * errors[:2]).all()
    assert found.porosity == pytest.approx(1 - share, abs=4 * found.porosity_stderr)
