"""Reservoirs and probes under states, resetting, stages and formulas of t, against closed forms."""

import json

import numpy as np
import pytest
from curves import inverted
from support import launch

import fpcloak as fp

N = np.arange(1, 2000)[:, None]
TIMES = np.array([0.05, 0.3, 1.0])
SIDES = {"left": "reflecting", "right": "reflecting"}


def held(concentration, transfer=None):
    return {"concentration": concentration} | ({"transfer": transfer} if transfer else {})


def binding(on, off, **changes):
    return [
        {"name": "free", "rates": {"bound": on}},
        {"name": "bound", "immobile": True, "rates": {"free": off}, "changes": changes},
    ]


def run(box, times=TIMES, count=5000, keep=500, **tables):
    settings = {"output": {"times": list(times)}, "particles": {"count": count, "keep": keep}}
    return fp.simulate(fp.Case.from_dict({"box": box} | settings | tables)).particles


def film(left, **tables):
    return run({"bounds": [[0, 1]], "left": left}, **tables)


def through(t):
    """What has passed a unit slab since its one face was raised to 1."""
    t = np.maximum(t, 0)
    series = 2 / np.pi**2 * ((-1.0) ** N / N**2 * np.exp(-(N**2) * np.pi**2 * t)).sum(0)
    return np.where(t > 0, t - 1 / 6 - series, 0)


def into(t):
    """What has entered it by that face."""
    t = np.maximum(t, 0)
    series = 2 / np.pi**2 * (np.exp(-(N**2) * np.pi**2 * t) / N**2).sum(0)
    return np.where(t > 0, t + 1 / 3 - series, 0)


def is_within(found, expected, stderr, bias=1e-3):
    return bool((np.abs(found - expected) < 4 * stderr + bias).all())


def takes(particles, sink, expected):
    return is_within(particles.absorbed_by_wall[sink], expected, particles.absorbed_stderr[sink])


def holds(particles, state, expected):
    return is_within(particles.in_state[state], expected, particles.in_state_stderr[state])


def bound_film(on, off, times, concentration=lambda s: 1 / s):
    """Return what has passed a film that binds, what has entered, and what is free and bound."""

    def amounts(s):
        q = np.sqrt(s * (1 + on / (s + off)))
        free = concentration(s) * np.tanh(q / 2) / q
        passed, entered = (concentration(s) * q / f(q) / s for f in (np.sinh, np.tanh))
        return passed, entered, free, free * on / (s + off)

    return [inverted(lambda s, k=k: amounts(s)[k], times) for k in range(4)]


@pytest.mark.parametrize(("on", "off"), [(6, 3), (400, 200)])
def test_binding_lengthens_the_time_lag_but_not_the_flux(on, off):
    times = np.array([0.1, 1, 8])
    particles = film(held(1), times=times, state=binding(on, off))
    passed, entered, free, bound = bound_film(on, off, times)
    assert takes(particles, "right", passed) and takes(particles, "left", -entered)
    assert holds(particles, "free", free) and holds(particles, "bound", bound)
    assert not holds(particles, "bound", bound_film(1.5 * on, off, times)[3])
    far = particles.permeation["right"]
    assert abs(far.permeability - 1) < 4 * far.permeability_stderr
    assert abs(far.time_lag - (1 + on / off) / 6) < 4 * far.time_lag_stderr < 0.15


def test_a_reservoir_that_a_stage_turns_down_and_up_again():
    stages = [
        {"start": 0.25, "changes": {"box.left": "absorbing"}},
        {"start": 0.6, "changes": {"box.left": held(3)}},
    ]
    times = np.array([0.05, 0.26, 1.0])
    particles = film(held(2), times=times, count=10_000, stage=stages)

    def summed(step, late=0.0):
        return 2 * step(times) - 2 * step(times - 0.25 - late) + 3 * step(times - 0.6)

    assert takes(particles, "right", summed(through)) and takes(particles, "left", -summed(into))
    assert not takes(particles, "left", -summed(into, late=0.0125))
    assert particles.permeation["right"].steady_flux is None


def test_a_concentration_that_is_a_formula_of_t_with_binding():
    particles = film(held("1 - exp(-4*t)"), state=binding(30, 10), probes={"all": 1})
    passed, entered, free, bound = bound_film(30, 10, TIMES, lambda s: 1 / s - 1 / (s + 4))
    assert takes(particles, "right", passed) and takes(particles, "left", -entered)
    assert holds(particles, "free", free) and holds(particles, "bound", bound)
    assert is_within(particles.signals["all"], free + bound, particles.signal_stderr["all"])
    assert not takes(particles, "left", -bound_film(30, 10, TIMES)[1])
    for stage, mass in enumerate(bound):
        points = particles.supplied
        amounts = points.amount[points.present(stage) & (points.state == 1)]
        assert amounts.sum() == pytest.approx(mass, abs=4 * np.sqrt(np.sum(amounts**2)) + 1e-3)


def test_a_diffusivity_that_changes_in_time_only_changes_the_clock():
    particles = film(held(1), medium={"diffusivity": "1 + 0.8*sin(5*t)"})
    clock = TIMES + 0.16 * (1 - np.cos(5 * TIMES))
    assert takes(particles, "right", through(clock)) and takes(particles, "left", -into(clock))
    assert not takes(particles, "right", through(TIMES))


def test_a_wall_that_is_sealed_keeps_what_its_skin_held():
    stage = [{"start": 0.04, "changes": {"box.left": "reflecting"}}]
    box = {"bounds": [[0, 1]], "left": held(1), "right": "reflecting"}
    particles = run(box, [0.04, 0.5], stage=stage, probes={"all": 1})
    taken_up = 2 * np.sqrt(0.04 / np.pi)
    assert takes(particles, "left", -taken_up)
    assert is_within(particles.signals["all"], taken_up, particles.signal_stderr["all"])
    assert np.ptp(particles.absorbed_by_wall["left"]) < 0.1 * taken_up


def test_what_is_supplied_is_reset_too():
    """With the rate r and a source at ½, the steady density is known piece by piece."""
    source = {"kind": "point", "position": [0.5], "amount": 0.2, "reset": 9}
    far = film(held(1), times=[0.2, 3], count=10_000, source=source).permeation["right"]
    direct, returned = 3 / np.sinh(3), 3 * np.tanh(1.5)
    assert abs(far.steady_flux - (direct + returned / 2)) < 4 * far.steady_flux_stderr < 0.2


def test_a_reservoir_beside_moving_bounds_is_refused():
    with pytest.raises(fp.InputError, match=r"box\.bounds"):
        run({"bounds": [[0, "1 + t"]], "left": held(1)})


def test_a_bleached_stretch_recovers_slowly_where_it_binds():
    """A cosine of the density decays by two exponentials, of which the probe sees the sum."""
    box = {"bounds": [[0, 1]], "right": "reflecting"}
    source = {"kind": "density", "density": "1 + cos(pi*x)"}
    particles = run(
        box, count=20_000, source=source, state=binding(8, 2), probes={"p": "cos(pi*x)"}
    )

    def signal(on, times):
        return inverted(lambda s: 0.5 / (s + np.pi**2 / (1 + on / (s + 2))), times)

    curves, stderr = particles.signal_curves, particles.signal_curve_stderr["p"]
    later = curves.times > 1e-3  # where the inversion holds
    assert is_within(curves.absorbed["p"][later], signal(8, curves.times[later]), stderr[later])
    assert not is_within(particles.signals["p"], signal(4, TIMES), particles.signal_stderr["p"])


def pulsed(count):
    """A wall in SI units that is held for half of each period, beside a source that binds."""
    length, unit = 2e-5, 8.0
    box = {"size": length, "diffusivity": length**2 / unit, "top": held(40)}
    tables = {
        "box": box,
        "stage": [{"start": 0.125 * unit, "changes": {"box.top": "absorbing"}}],
        "dynamics": {"period": 0.25 * unit},
        "state": binding(4 / unit, 8 / unit),
        "probes": {"all": 1},
        "output": {"times": [0.1 * unit, 0.4 * unit, 0.5 * unit], "bins": 4},
        "particles": {"count": count, "keep": 500},
    }
    return fp.Case.from_dict(tables), 40 * length**2


def test_a_periodic_reservoir_with_binding_in_a_slab():
    case, full = pulsed(1500)
    particles, times = fp.simulate(case).particles, np.array([0.1, 0.4, 0.5])
    steps = [(-1) ** k * np.array(bound_film(4, 8, times - k / 8)) for k in range(4)]
    passed, entered, _, bound = np.sum(steps, axis=0)
    for found, stderr, expected in (
        (particles.absorbed_by_wall["bottom"], particles.absorbed_stderr["bottom"], passed),
        (particles.absorbed_by_wall["top"], particles.absorbed_stderr["top"], -entered),
        (particles.in_state["bound"], particles.in_state_stderr["bound"], bound),
        (particles.arrival, particles.arrival_stderr, passed[:, None]),
    ):
        assert is_within(found / full, expected, stderr / full)
    top, stderr = particles.absorbed_by_wall["top"], particles.absorbed_stderr["top"]
    assert not is_within(top / full, -steps[0][1] / 2, stderr / full)


def test_a_reservoir_that_opens_late_or_too_late():
    def opened(start):
        stage = [{"start": start, "changes": {"box.left": held(1)}}]
        return film("absorbing", stage=stage, source={"kind": "none"}, count=2000, probes={"p": 1})

    particles = opened(0.2)
    assert particles.absorbed_by_wall["left"][0] == 0
    assert takes(particles, "left", -into(TIMES - 0.2))
    empty = opened(2)
    assert not empty.absorbed.any() and not empty.signals["p"].any()


@pytest.mark.slow
def test_the_standard_errors_of_a_reservoir_that_changes_are_honest():
    scores, stage = [], [{"start": 0.25, "changes": {"box.left": held(0.5)}}]
    at_first, later = (np.array(bound_film(10, 10, TIMES - start)) for start in (0, 0.25))
    passed, entered, free, _ = at_first - later / 2
    for seed in range(12):
        particles = {"count": 1500, "seed": seed}
        found = film(held(1), state=binding(10, 10), stage=stage, particles=particles)
        scores += [
            (found.absorbed_by_wall["left"] + entered) / found.absorbed_stderr["left"],
            ((found.absorbed_by_wall["right"] - passed) / found.absorbed_stderr["right"])[1:],
            (found.in_state["free"] - free) / found.in_state_stderr["free"],
        ]
    assert 0.75 < np.sqrt(np.mean(np.concatenate(scores) ** 2)) < 1.3


@pytest.mark.slow
def test_two_ranks_change_nothing():
    case = pulsed(9000)[0]
    program = f"""
import fpcloak as fp, json
found = fp.simulate(fp.Case.from_dict(json.loads({json.dumps(case.to_dict())!r}))).particles
if not fp.is_root():
    print([*found.absorbed.tolist(), *found.in_state["bound"].tolist()])
"""
    done, found = launch("-c", program, ranks=2), fp.simulate(case).particles
    assert json.loads(done.stdout) == [*found.absorbed, *found.in_state["bound"]], done.stderr
