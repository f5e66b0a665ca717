from dataclasses import replace

import numpy as np
import pytest
from support import case

import fpcloak as fp

CASE = case(particles_count=50_000)


@pytest.fixture(scope="module")
def fem():
    return fp.solve(CASE).fem


@pytest.fixture(scope="module")
def particles():
    return fp.simulate(CASE).particles


def drawn(template, arrival, rng):
    """Exact multinomial samples of these arrivals, in place of a particle run."""
    cells = np.maximum(np.diff(arrival, axis=0, prepend=0), 0).ravel() / 20
    counts = rng.multinomial(template.count, [*cells, 1 - cells.sum()])[:-1]
    found = counts.reshape(arrival.shape).cumsum(axis=0) * 20 / template.count
    counts_only = replace(template, curves=None, tracks=None, passage={})
    return replace(counts_only, arrival_map=found, absorbed_by_wall={"bottom": found.mean(axis=1)})


def test_ito_particles_agree_with_ito_alone(fem, particles):
    assert fp.judge(CASE, fem, particles).verdict == "agree"
    for form in ("fick", "stratonovich"):
        wrong = fp.solve(case(dynamics_form=form)).fem
        assert fp.judge(CASE, wrong, particles).verdict == "disagree"


@pytest.mark.slow
def test_false_alarms_are_no_more_frequent_than_stated(fem, particles):
    rng, strict = np.random.default_rng(0), CASE.updated({"particles.tolerance": 1e-5})
    runs = (drawn(particles, fem.arrival, rng) for _ in range(1000))
    p_values = np.array([fp.judge(strict, fem, run).p_value for run in runs])
    assert (p_values < 1e-3).sum() <= 3
    assert 0.03 < (p_values < 0.2).mean() < 0.2


def test_the_detectable_difference_is_detected(fem, particles):
    rng, size = np.random.default_rng(1), fp.judge(CASE, fem, particles).detectable_absorbed

    def rate(shift):
        arrival = fem.arrival + shift * np.array([0, 0, 1, 0])[:, None]
        runs = (drawn(particles, arrival, rng) for _ in range(200))
        return np.mean([fp.judge(CASE, fem, run).verdict == "disagree" for run in runs])

    assert rate(size) > 0.85
    assert rate(size / 2) < 0.3


def test_one_particle_in_an_empty_cell_is_no_alarm_but_a_leak_is(fem, particles):
    stray = particles.arrival_map.copy()
    stray[0, 3] = 20 / particles.count
    assert fp.judge(CASE, fem, replace(particles, arrival_map=stray)).verdict == "agree"
    leaking = fp.judge(CASE, fem, replace(particles, in_core=np.array([0, 0.002, 0, 0])))
    assert (leaking.verdict, leaking.worst_quantity) == ("disagree", "the fraction in the core")


def random_case(seed):
    rng = np.random.default_rng(seed)
    length, diffusivity = 10 ** rng.uniform(-4, 1), 10 ** rng.uniform(-6, 1)
    radii = length * np.array([0, 0.12, 0.12, 0.2, 0.3]) * rng.uniform(0.8, 1.1)
    values = diffusivity * np.exp(rng.normal(0, 0.8, (5, 2)))
    values[0, 1] = values[0, 0]
    sides = ["periodic"] * 2 if seed % 3 == 0 else rng.choice(["reflecting", "absorbing"], 2)
    kind = ["line", "point", "uniform"][seed // 2 % 3]
    top = "reflecting" if kind == "line" else rng.choice(["reflecting", "absorbing"])
    size = [length * rng.uniform(1, 2), length]
    return fp.Case(
        box=fp.Box(size, diffusivity, left=sides[0], right=sides[1], top=top),
        source=fp.Source(kind, length * rng.uniform(-0.3, 0.3, 2) if kind == "point" else None),
        cloak=fp.TableCloak(
            rows=np.column_stack([radii, values]), centre=length * rng.uniform(-0.1, 0.1, 2)
        ),
        form=[rng.uniform(), rng.uniform(), "fick", rng.uniform(), "transformed"][seed % 5],
        times=np.array([0.03, 0.1, 0.5]) * length**2 / diffusivity,
        fem=fp.FemSettings(small_fractions=False),
        particles=fp.ParticleSettings(60_000, seed=seed),
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_media_walls_and_sources_agree(seed):
    assert fp.compare(random_case(seed)).verdict == "agree"


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"source_position": [0, 0.253]},
        {"source_position": [0, 0.1], "cloak_epsilon": 0.05},
        {"source_position": [0, 0.1], "cloak_epsilon": 0.01, "dynamics_form": 1},
        {"source_position": [0.5, 0.5]},
    ],
)
def test_point_sources_in_awkward_places_agree(changes):
    keys = {"source_kind": "point", "fem_small_fractions": False, "particles_count": 50_000}
    result = fp.compare(case(**keys, **changes))
    assert result.verdict == "agree" and result.fem.error_estimate < 1e-4


def test_a_point_source_between_four_sinks_matches_the_series_in_both_methods():
    walls = {f"box_{wall}": "absorbing" for wall in ("left", "right", "top")}
    source = {"source_kind": "point", "source_position": [0.5, 0.2], "cloak_kind": "none"}
    keys = {"box_size": [3, 2], "box_diffusivity": 5, "output_times": [0.05, 0.2]}
    result = fp.compare(case(**walls, **source, **keys))
    assert result.fem.arrival == pytest.approx(result.free.arrival, abs=1e-4)
    for wall, exact in result.free.absorbed_by_wall.items():
        assert result.fem.absorbed_by_wall[wall] == pytest.approx(exact, rel=1e-3)
        errors = result.particles.stderr(exact)
        assert np.all(np.abs(result.particles.absorbed_by_wall[wall] - exact) < 4 * errors)


@pytest.mark.parametrize(
    ("tolerance", "error", "verdict"),
    [
        (1e-12, 1e-4, "agree"),  # missed, but far below the noise
        (1e-4, 9e-3, "undecided"),
        (1e-2, 9e-3, "agree"),  # as asked for
        (0.5, 0.2, "undecided"),
    ],
)
def test_elements_that_swamp_the_noise_decide_nothing(fem, particles, tolerance, error, verdict):
    asked = CASE.updated({"fem.tolerance": tolerance})
    agreement = fp.judge(asked, replace(fem, error_estimate=error), particles)
    assert agreement.verdict == verdict
    assert (agreement.cause is None) == (verdict == "agree")


def test_an_undecided_comparison_fails_and_says_why(cli):
    keys = ("fem.krylov_size=3", "fem.degree=3", "fem.mesh_size=0.25", "particles.count=3000")
    settings = [f"--set={key}" for key in keys]
    status, said = cli("compare", "-o", "out", *settings)
    assert status == 1 and "Verdict: undecided" in said and "fem.krylov_size" in said
    assert "swamps" in fp.load("out").agreement.cause
    status, said = cli("sweep", "--method=compare", "--vary=output.bins=4", *settings)
    assert status == 1 and "undecided" in said


@pytest.mark.parametrize("seed", [61, 86])
def test_a_sample_without_the_long_stays_in_a_slow_region_raises_no_alarm(seed):
    """With its own variance, each of these is over five standard errors short in one box."""
    regions = [
        fp.Rectangle([-0.2, 0.1], [0.3, 0.2], 0.4, diffusivity=[0.4, 0.1, 0.2]),
        fp.Disc([0.2, 0], 0.1, boundary="reflecting"),
        fp.Disc([0, -0.25], 0.03, boundary=0.5),
    ]
    case = fp.Case(regions=regions, particles=fp.ParticleSettings(300, seed=seed))
    assert fp.compare(case).verdict == "agree"
