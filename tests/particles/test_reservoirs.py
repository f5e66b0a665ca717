"""Particles beside reservoirs, against closed forms and values from spectral elements."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import launch, slow_but

import fpcloak as fp
from fpcloak.model import lowered_count
from fpcloak.particles.scheme_choice import scheme_for
from fpcloak.particles.tally import Tally

SIDES = {"left": "reflecting", "right": "reflecting"}
N = np.arange(1, 200)[:, None]


def held(concentration, transfer=None):
    return {"concentration": concentration} | ({"transfer": transfer} if transfer else {})


def case(box, times=(0.05, 0.3, 1.5), count=10_000, keep=1000, **tables):
    settings = {"output": {"times": list(times)}, "particles": {"count": count, "keep": keep}}
    return fp.Case.from_dict({"box": box} | settings | tables)


def assert_within_noise(particles, sink, expected):
    gap = np.abs(particles.absorbed_by_wall[sink] - expected)
    assert (gap < 4 * particles.absorbed_stderr[sink] + 5e-4 * particles.amount).all()


def through_a_slab(t):
    return t - 1 / 6 - 2 / np.pi**2 * ((-1.0) ** N / N**2 * np.exp(-(N**2) * np.pi**2 * t)).sum(0)


def test_a_film_in_si_units_has_its_flux_permeability_and_time_lag():
    thickness, diffusivity, c = 2e-4, 3e-11, 40.0
    unit, times = thickness**2 / diffusivity, np.array([0.05, 0.3, 2])
    box = {"bounds": [[1e-3, 1e-3 + thickness]], "diffusivity": diffusivity, "left": held(c)}
    particles = fp.simulate(case(box, unit * times, 20_000)).particles
    assert_within_noise(particles, "right", c * thickness * through_a_slab(times))
    # The default count is ten times as large, and resolves this to under a per cent.
    assert particles.absorbed_stderr["right"][-1] < 0.025 * particles.absorbed_by_wall["right"][-1]
    far, near = particles.permeation["right"], particles.permeation["left"]
    assert abs(far.permeability - diffusivity / thickness) < 4 * far.permeability_stderr
    assert abs(far.time_lag - unit / 6) < 4 * far.time_lag_stderr < 0.1 * unit / 6
    assert abs(near.time_lag + unit / 3) < 4 * near.time_lag_stderr
    assert near.steady_flux == pytest.approx(-far.steady_flux)
    late = particles.absorbed_at(10 * unit, "right")
    assert late == pytest.approx(far.steady_flux * (10 * unit - far.time_lag), rel=1e-3)
    with pytest.raises(fp.InputError, match="absorbed_stderr"):
        particles.stderr(0.5)


def test_unfinished_particles_know_no_steady_state():
    particles = fp.simulate(case({"bounds": [[0, 1]], "left": held(1)}, [0.1], 2000)).particles
    assert particles.permeation["right"].steady_flux is None
    with pytest.raises(fp.InputError, match="later time"):
        particles.absorbed_at(0.2)


def test_a_film_with_a_potential_and_decay_and_a_bead_match_spectral_elements():
    medium = {"diffusivity": "1+x", "potential": "x^2", "decay": 0.5}
    box, fick = {"bounds": [[0, 1]], "left": held(2)}, {"form": "fick"}
    film = fp.simulate(case(box, [0.05, 0.3, 2], medium=medium, dynamics=fick)).particles
    assert_within_noise(film, "left", [-0.52372349, -1.322129624, -5.413648327])
    assert_within_noise(film, "right", [0.002594437, 0.358376782, 3.696297762])
    box = {"bounds": [[0, 1]], "symmetry": "sphere", "right": held(1, 4)}
    bead = fp.simulate(case(box, [0.02, 0.1, 0.5], medium={"diffusivity": "0.5+x^2"})).particles
    assert_within_noise(bead, "right", [-0.722381338, -2.478926308, -5.467539135])


def test_a_skin_on_a_line_holds_a_membrane_exactly():
    coat = {"shape": "interval", "bounds": [0, 0.002], "diffusivity": 0.5, "membrane": 4}
    box = {"bounds": [[0, 1]], "left": held(1, 10)}
    (supply,) = scheme_for(case(box, region=[coat], dynamics={"form": "fick"})).supplies
    beyond = supply.points[0, 0] + 0.5 - 0.002
    assert beyond > 0 and supply.rate == pytest.approx(1 / (0.1 + 0.004 + 0.25 + beyond), rel=1e-5)


def test_the_skin_of_a_disc_carries_the_flux_of_the_logarithm():
    hole = {"shape": "disc", "centre": [0, 0], "radius": 0.1, "boundary": held(1)}
    (supply,) = scheme_for(case(SIDES, region=[hole])).supplies
    outer = np.linalg.norm(supply.points, axis=1).mean()
    assert supply.rate == pytest.approx(2 * np.pi / np.log(outer / 0.1), rel=5e-4)


def test_the_skin_of_a_ball_carries_the_flux_between_two_spheres():
    hole = {"shape": "ball", "centre": [0, 0, 0], "radius": 0.2, "boundary": held(1)}
    scheme = scheme_for(case({"dimension": 3}, region=[hole]))
    outer = np.linalg.norm(scheme.supplies[0].points, axis=1).mean()
    assert scheme.supplies[0].rate == pytest.approx(4 * np.pi / (5 - 1 / outer), rel=5e-4)
    assert scheme.areas == pytest.approx({"bottom": 1, "region-1": 0.16 * np.pi})


@pytest.mark.parametrize("dimension", slow_but([2, 3], 2))
def test_a_slab_between_two_reservoirs(dimension):
    box = {"dimension": dimension, "top": held(3), "bottom": held(1)}
    result = fp.simulate(case(box))
    times, particles = np.array(result.times), result.particles
    taken_in = times + 1 / 3 - 2 / np.pi**2 * (np.exp(-(N**2) * np.pi**2 * times) / N**2).sum(0)
    assert_within_noise(particles, "bottom", 3 * through_a_slab(times) - taken_in)
    total = particles.absorbed_by_wall["bottom"][:, None]
    assert particles.arrival.mean(axis=1) == pytest.approx(total[:, 0])
    assert 0.6 < np.std((particles.arrival - total) / particles.arrival_stderr) < 1.4


def test_equal_reservoirs_that_meet_share_the_uptake_with_little_noise():
    box = {"left": held(2), "top": held(2), "right": "reflecting", "bottom": "reflecting"}
    particles = fp.simulate(case(box, [5], 4000)).particles
    for wall in ("left", "top"):
        assert_within_noise(particles, wall, -1)
        assert particles.absorbed_stderr[wall][0] < 0.1
        assert particles.permeation[wall].steady_flux == 0


FED = {"bounds": [[0, 1]], "left": held(1), "right": held(0.2, 3)}
BESIDE = {"source": {"kind": "uniform", "amount": 0.5}, "probes": {"position": "x"}}


def numbers(particles):
    series = (*particles.absorbed_by_wall.values(), *particles.signals.values())
    return np.concatenate(series).tolist()


def test_threads_and_a_checkpoint_change_nothing(tmp_path, monkeypatch):
    fed, add = case(FED, [0.1], 17_000, **BESIDE), Tally.add
    whole = fp.simulate(fed, threads=2).particles

    def add_one_and_stop(tally, chunk):
        add(tally, chunk)
        tally.save(tmp_path / "checkpoint.npz")
        raise fp.ComputationError("stopped")

    with monkeypatch.context() as patch, pytest.raises(fp.ComputationError, match="stopped"):
        patch.setattr(Tally, "add", add_one_and_stop)
        fp.simulate(fed, tmp_path)
    assert numbers(fp.simulate(fed, tmp_path, threads=1).particles) == numbers(whole)
    assert numbers(fp.load(tmp_path).particles) == numbers(whole)


def test_a_lowered_count_gives_the_run_that_states_it(monkeypatch):
    monkeypatch.setattr(lowered_count, "BUDGET", 0.03)
    lowered = fp.simulate(replace(case(FED, [0.1], **BESIDE), particles=fp.ParticleSettings()))
    assert lowered.particles.count < 20_000
    assert numbers(fp.simulate(lowered.case).particles) == numbers(lowered.particles)


@pytest.mark.slow
def test_two_ranks_change_nothing():
    fed = case(FED, [0.1], 17_000, **BESIDE)
    program = f"""
import fpcloak as fp, json, numpy as np
found = fp.simulate(fp.Case.from_dict(json.loads({json.dumps(fed.to_dict())!r}))).particles
if not fp.is_root():
    print(np.concatenate([*found.absorbed_by_wall.values(), *found.signals.values()]).tolist())
"""
    done = launch("-c", program, ranks=2)
    assert json.loads(done.stdout) == numbers(fp.simulate(fed).particles), done.stderr
