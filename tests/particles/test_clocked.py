import numba
import numpy as np
import pytest
from scipy import stats
from support import case

import fpcloak as fp
from fpcloak.model.scaled import ScaledCase
from fpcloak.particles.fixed_step.noise_matrix import NoiseMatrix, noise_eigenvalues
from fpcloak.particles.numerics.random_streams import STEP, random_words, stream_key
from fpcloak.particles.radial.nested_spheres import IN_BAND, nested_spheres
from fpcloak.particles.radial.sphere_hops import hop

POINT = {"source_kind": "point", "source_position": [0.1, 0.27], "fem_small_fractions": False}


def verdict(judged, particles):
    return fp.judge(judged, fp.solve(judged).fem, particles).verdict


@pytest.mark.slow
def test_a_million_particles_find_the_aligned_cloak_exact_and_sealed():
    aligned = case(cloak_clock="aligned", particles_count=1_000_000, particles_keep=0)
    particles = fp.simulate(aligned).particles
    assert not particles.entered_core.any()
    assert verdict(aligned, particles) == "agree"
    assert verdict(aligned.updated({"cloak.clock": "none"}), particles) == "disagree"


@pytest.mark.parametrize(
    "changes",
    [
        {"cloak_kind": "linear", "cloak_centre": [0.05, -0.05], "cloak_gain": 0.5},
        {"cloak_epsilon": 0.3, "box_size": [1.5, 1], "box_diffusivity": 3},
        {"cloak_epsilon": 0.05, "dynamics_form": "transformed"},
        {"cloak_clock": "trace", "dynamics_form": "fick"},
        {"cloak_clock": "trace", "dynamics_form": 0.5},
        {"cloak_clock": "trace", "dynamics_form": 0.7},
    ],
)
def test_adaptive_agrees_under_a_clock(changes):
    clocked = case(**{"cloak_clock": "aligned", "particles_count": 100_000} | changes)
    assert verdict(clocked, fp.simulate(clocked).particles) == "agree"


def test_a_start_in_the_cloak_tells_the_two_clocks_apart():
    aligned = case(cloak_clock="aligned", output_times=[0.02, 0.05, 0.2], **POINT)
    particles = fp.simulate(aligned).particles
    assert verdict(aligned, particles) == "agree"
    assert verdict(aligned.updated({"cloak.clock": "trace"}), particles) == "disagree"


@pytest.mark.parametrize("dimension", [2, 3])
def test_in_a_closed_box_particles_gather_where_the_clock_is_slow(dimension):
    """At rest P is proportional to w, and so at each radius to D_yy before the division."""
    keys = {"box_dimension": dimension, "box_bottom": "reflecting", "output_times": [1]}
    run = fp.simulate(case(cloak_clock="aligned", particles_count=60_000, **keys)).particles
    radii = np.linalg.norm(run.tracks.snapshots[0], axis=1)
    inside = radii < 0.34
    radial, tangential, _ = case(**keys).radial.at(radii[inside])
    squares = (run.tracks.snapshots[0, inside, 1] / radii[inside]) ** 2
    second, fourth = 1 / dimension, 3 / (dimension * (dimension + 2))  # even means of cosⁿ
    expected = radial * fourth + tangential * (second - fourth)
    expected /= radial * second + tangential * (1 - second)
    assert abs(np.mean(squares - expected)) < 4 * stats.sem(squares)
    assert second - np.mean(squares) > 20 * stats.sem(squares)


@numba.njit
def hops_from(spheres, row, height, direction, count):
    ends = np.empty((count, 3))
    for n in range(count):
        words = random_words(stream_key(0, n), 0, STEP)
        side, duration, _, end = hop(spheres, row, height, direction, words, 2)
        ends[n] = float(side), duration, end[1]
    return ends.T


@pytest.mark.slow
@pytest.mark.parametrize("in_band", [False, True])
def test_over_a_hop_y_spreads_as_if_there_were_no_cloak(in_band):
    """Under the aligned clock, y and y² − 2t are martingales."""
    spheres = nested_spheres(ScaledCase.of(case(cloak_clock="aligned")))
    row, height = (IN_BAND, 0.71 * spheres.band) if in_band else (spheres.outermost - 2, 0.0)
    radii = 0.35 + np.array([0, height, 2 * height])
    if not in_band:
        radii = spheres.radius_quantiles[row - 1 : row + 2, 0, -1]
    for cosine in (0.3, 1.0):
        direction = (np.sqrt(1 - cosine**2), cosine, 0.0)
        side, duration, end = hops_from(spheres, row, height, direction, 200_000)
        step = np.where(side, radii[2], radii[0]) * end - radii[1] * cosine
        assert abs(step.mean()) < 4 * stats.sem(step)
        assert np.mean(step**2) == pytest.approx(2 * duration.mean(), rel=0.02)


@pytest.mark.parametrize(("kind", "dimension"), [("nonlinear", 2), ("nonlinear", 3), ("linear", 2)])
@pytest.mark.parametrize("clock", ["aligned", "trace"])
def test_fixed_steps_see_the_divided_tensor(kind, dimension, clock):
    keys = {"cloak_kind": kind, "cloak_epsilon": 0.05, "box_dimension": dimension}
    roots = NoiseMatrix.of(case(cloak_clock=clock, cloak_gain=2, **keys).radial)
    for r, cosine in [(0.1, 0.3), (0.26, 1), (0.27, 0.5), (0.34, 0), (0.4, 0.7)]:
        radial, tangential, _ = np.ravel(case(**keys).radial.at([r]))
        share = cosine**2 if clock == "aligned" else 1 / dimension
        factor = (2 if r < 0.35 else 1) / (share * radial + (1 - share) * tangential)
        offset = tuple(np.float32([r * np.sqrt(1 - cosine**2), r * cosine, 0]))
        found = np.square(roots_of(roots, offset)[:2])
        assert found == pytest.approx([factor * radial, factor * tangential], rel=1e-4)


@numba.njit
def roots_of(roots, offset):
    return noise_eigenvalues(roots, offset, roots.recipe)


@pytest.mark.slow
def test_the_paper_scheme_confirms_the_weight_of_an_aligned_convention():
    """It knows only the tensor. The trace clock differs by the factor h^(1−α) alone."""
    keys = {"dynamics_form": 0.5, "cloak_epsilon": 0.15, "output_times": [0.05, 0.2], **POINT}
    aligned = case(cloak_clock="aligned", particles_scheme="paper", particles_count=50_000, **keys)
    particles = fp.simulate(aligned).particles
    assert verdict(aligned, particles) == "agree"
    assert verdict(aligned.updated({"cloak.clock": "trace"}), particles) == "disagree"


@pytest.mark.slow
def test_light_particles_are_late_by_their_inertia_alone():
    def absorbed(**cloak):
        keys = {
            "dynamics_mass": 5e-4,
            "particles_dt": 1,
            "output_times": [0.5],
            "particles_count": 20_000,
        }
        return fp.simulate(case(**keys, **cloak)).particles.absorbed[0]

    aligned = absorbed(cloak_clock="aligned")
    assert aligned == pytest.approx(absorbed(cloak_kind="none"), abs=0.017)
    assert aligned > absorbed() + 0.02


@pytest.mark.parametrize("form", ["fick", 0.5])
def test_adaptive_refuses_a_clock_that_bends_paths(form):
    with pytest.raises(fp.InputError, match=r'cloak\.clock = "aligned".*cloak\.clock = "trace"'):
        fp.simulate(case(cloak_clock="aligned", dynamics_form=form))
