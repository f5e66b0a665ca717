"""Stages, formulas of t and periods by the finite elements, against closed forms and identities."""

import json
import math

import numpy as np
import pytest
from protocols import WITH_TIME, case_of, largest_error
from scipy import integrate
from support import imbalance, largest, launch, slow_but

import fpcloak as fp

LINE = {"dimension": 1, "bounds": [[0, 1]]}
ODD = 2 * np.arange(20_000) + 1


def solved(**tables):
    return fp.solve(fp.Case.from_dict(tables)).fem


def drained(times):
    """What the one absorbing end of a unit line has taken from an even start, and its rate."""
    decays = np.exp(-np.outer(times, (ODD * np.pi / 2) ** 2))
    return 1 - decays @ (8 / (ODD * np.pi) ** 2), 2 * decays.sum(axis=1)


@pytest.mark.parametrize("tolerance", slow_but([None, 1e-6], None))
@pytest.mark.parametrize("name", WITH_TIME)
def test_the_protocols_meet_the_tolerance_and_conserve_mass(name, tolerance):
    fem = fp.solve(case_of(name, {"fem.tolerance": tolerance} if tolerance else {})).fem
    assert largest_error(name, fem) < min(fem.error_estimate + 2e-7, tolerance or 1e-4)
    assert fem.error_estimate < (tolerance or 1e-4) and not fem.warnings
    assert imbalance(fem) < 1e-9 and fem.ever_absorbed == pytest.approx(1, abs=1e-5)


def paced_medium(pace, form, times):
    return {
        "box": {"size": 2.0, "diffusivity": 3.0, "top": f"0.5*{pace}"},
        "medium": {"diffusivity": f"(2 + sin(pi*x)*y)*{pace}", "potential": "0.5*y"},
        "region": [
            {
                "shape": "disc",
                "centre": [0.1, 0.2],
                "radius": 0.4,
                "diffusivity": f"0.7*{pace}",
                "membrane": f"6*{pace}",
                "name": "cell",
            }
        ],
        "dynamics": {"form": form},
        "output": {"times": times},
    }


@pytest.mark.parametrize("form", slow_but(["stratonovich", "fick"]))
def test_a_factor_of_time_in_every_rate_only_changes_the_clock(form):
    times = np.array([0.1, 0.35, 1.0])
    clock = times + 0.6 * (1 - np.cos(2 * np.pi * times)) / (2 * np.pi)
    tables = paced_medium("(1 + 0.6*sin(2*pi*t))", form, times.tolist())
    tables["dynamics"]["period"] = 1.0
    driven, static = (
        solved(**tables),
        solved(**paced_medium("g", form, clock.tolist()), parameters={"g": 1}),
    )
    allowed = driven.error_estimate + static.error_estimate
    assert largest(driven.arrival - static.arrival) < allowed < 2e-4
    assert largest(driven.signals["cell"] - static.signals["cell"]) < allowed
    assert driven.passage["top"].share == pytest.approx(static.passage["top"].share, abs=allowed)
    assert imbalance(driven) < 1e-9
    points = [[0.1, 0.3], [-0.6, -0.5]]
    ours, theirs = driven.density_at(points, times[1]), static.density_at(points, clock[1])
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)
    ours, theirs = driven.current_at(points, times[1]), static.current_at(points, clock[1])
    pace = 1 + 0.6 * np.sin(2 * np.pi * times[1])
    np.testing.assert_allclose(ours, pace * theirs, atol=0.01 * largest(theirs))


@pytest.mark.slow
def test_a_medium_that_slides_is_the_static_one_with_the_opposite_drift():
    def tables(x, drift):
        strip = {"shape": "rectangle", "centre": [0, 0], "size": [1, 0.3], "membrane": 8.0}
        return {
            "medium": {"diffusivity": f"1 + 0.5*sin(2*pi*{x})", "drift": [drift, 0]},
            "region": [strip | {"diffusivity": f"0.6 + 0.2*cos(2*pi*{x})"}],
            "dynamics": {"form": "ito"},
            "output": {"times": [0.125, 0.5], "bins": 20},
        }

    sliding = fp.Case.from_dict(tables("(x - 2*t)", 0)).updated({"dynamics.period": 0.5})
    sliding, static = fp.solve(sliding).fem, solved(**tables("x", -2))
    assert largest(sliding.absorbed - static.absorbed) < 1e-4
    assert sliding.mean_arrival_time == pytest.approx(static.mean_arrival_time, rel=1e-4)
    points = np.array([[0.3, 0.0], [0.1, 0.3], [-0.2, -0.3]])
    moved = static.density_at(points - [0.25, 0], 0.125)
    np.testing.assert_allclose(sliding.density_at(points, 0.125), moved, rtol=2e-3)
    assert largest(moved / static.density_at(points, 0.125) - 1) > 0.02


@pytest.mark.slow
def test_a_stage_switches_a_cloak_on_and_off():
    def with_stages(epsilon, *stages):
        return solved(
            cloak={
                "kind": "linear",
                "inner_radius": 0.15,
                "outer_radius": 0.3,
                "epsilon": epsilon,
            },
            stage=[{"start": start, "changes": {"cloak.epsilon": to}} for start, to in stages],
            output={"times": [0.1, 0.3, 0.6]},
            fem={"tolerance": 1e-3},
        )

    # No particle has reached the cloak by the first switch, so until the second it is always on.
    switched, on, off = (
        with_stages(0.15, (1e-3, 0.03), (0.3, 0.15)),
        with_stages(0.03),
        with_stages(0.15),
    )
    assert largest(switched.in_core[:2] - on.in_core[:2]) < 1e-3 < largest(on.in_core - off.in_core)
    assert largest(switched.arrival[:2] - on.arrival[:2]) < 1e-3 and imbalance(switched) < 1e-9
    # Afterwards the plain box spreads what the cloak held, and its slowest mode takes over.
    later = np.array([1.5, 2.0])
    left = 1 - switched.absorbed_at(later)
    assert left[1] / left[0] == pytest.approx(math.exp(-(math.pi**2) / 8), rel=2e-3)
    assert switched.in_core[2] / switched.remaining[2] == pytest.approx(
        off.in_core[2] / off.remaining[2], rel=2e-3
    )


def test_a_short_pulse_of_decay_is_found():
    pulse = {"decay": "1e5*exp(-((t - 0.3137)/1e-5)^2)"}
    fem = solved(box=LINE, medium=pulse, source={"kind": "uniform"}, output={"times": [0.2, 1.0]})
    (_, at_pulse, at_end), survive = drained([0.2, 0.3137, 1.0])[0], math.exp(-math.sqrt(math.pi))
    taken = (1 - at_pulse) * (1 - survive)
    np.testing.assert_allclose(fem.absorbed_by_wall["decay"], [0, taken], atol=1e-4)
    assert fem.remaining[1] == pytest.approx((1 - at_end) * survive, abs=1e-5)
    assert fem.absorbed_at(0.3137, "decay") == pytest.approx(
        (1 - at_pulse) * (1 - math.sqrt(survive)), abs=1e-4
    )
    assert fem.passage["decay"].mean_time == pytest.approx(0.3137, abs=1e-4)


@pytest.mark.parametrize("dimension", slow_but([1, 2, 3], 1, 2))
def test_curves_follow_a_wall_that_begins_to_absorb(dimension):
    wall = "right" if dimension == 1 else "bottom"
    fem = solved(
        box={"dimension": dimension, wall: "reflecting"},
        cloak={"kind": "none"},
        source={"kind": "uniform"},
        stage=[{"start": 0.5, "changes": {f"box.{wall}": "absorbing"}}],
        output={"times": [0.5, 1.0]},
        probes={"all": "1"},
    )
    since = np.geomspace(1e-7, 3, 60)
    taken, rates = drained(since)
    assert fem.absorbed_at(0.5) == fem.rate_at(0.49) == fem.absorbed[0] == 0
    assert largest(fem.absorbed_at(0.5 + since) - taken) < fem.error_estimate < fem_tolerance(fem)
    assert largest(fem.signal_at(0.5 + since, "all") - 1 + taken) < fem.error_estimate
    np.testing.assert_allclose(fem.rate_at(0.5 + since), rates, 5e-3, fem.error_estimate)
    passage = fem.passage[wall]
    assert (passage.mean_time, passage.variance) == pytest.approx((0.5 + 1 / 3, 7 / 45), rel=1e-4)
    # By then it has been 1 for half a unit of time, and afterwards ∫P dt is a parabola.
    assert fem.steady_at([[0.0] * dimension])[0] == pytest.approx(0.5 + 3 / 8, rel=1e-3)


def fem_tolerance(fem):
    return 1e-3 if fem.field.points.shape[1] == 3 else 1e-4


@pytest.mark.parametrize("period", [None, 1e-4])
def test_mean_times_are_summed_over_all_time(period):
    # Only a decay takes particles, so that they survive as exp(−∫k dt).
    length = period or 2.0
    fem = solved(
        box=LINE | {"right": "reflecting"},
        medium={"decay": f"1 + sin(2*pi*t/{length}) + 1e-12*t"},
        dynamics={"period": period} if period else {},
        output={"times": [0.1, 0.5]},
    )

    def survival(t):
        return np.exp(-t - (1 - np.cos(2 * np.pi * t / length)) * length / (2 * np.pi))

    plain, by_time = (
        integrate.quad(lambda t, k=k: t**k * survival(t), 0, length)[0] for k in (0, 1)
    )
    lost = -math.expm1(-length)
    mean, square = plain / lost, 2 * by_time / lost + 2 * length * plain * (1 - lost) / lost**2
    passage = fem.passage["decay"]
    assert abs(passage.mean_time - mean) < passage.mean_time_error < 1e-3
    assert abs(passage.variance - square + mean**2) < passage.variance_error < 1e-2
    np.testing.assert_allclose(fem.remaining, survival(np.array([0.1, 0.5])), atol=1e-6)
    assert fem.density_at([[0.5]], 7.3)[0] == pytest.approx(survival(7.3), rel=1e-3)


def test_a_reservoir_that_swings_gives_a_thermal_wave_and_its_mean_flux():
    def with_trend(trend):
        return solved(
            box=LINE | {"left": {"concentration": f"2 + sin(4*pi*t){trend}"}},
            output={"times": [0.1, 3.1]},
        )

    periodic, wave = with_trend(""), np.sqrt(4j * np.pi)
    swing = np.exp(4j * np.pi * 3.1) / np.sinh(wave)
    assert periodic.rate_by_wall["right"][1] == pytest.approx(2 + (wave * swing).imag, abs=2e-4)
    assert periodic.density_at([[0.3]], 1003.1)[0] == pytest.approx(
        1.4 + (np.sinh(0.7 * wave) * swing).imag, abs=2e-4
    )
    through = periodic.permeation["right"]
    assert (through.steady_flux, through.time_lag) == pytest.approx(
        (2, 1 / 6 - 1 / (8 * np.pi)), rel=1e-4
    )
    untold = with_trend(" + 1e-9*t")
    assert largest(untold.absorbed_by_wall["left"] - periodic.absorbed_by_wall["left"]) < 1e-3
    assert (
        untold.permeation["right"].steady_flux is None and "dynamics.period" in untold.warnings[0]
    )
    with pytest.raises(fp.InputError, match="never stops changing"):
        untold.steady_at([[0.5]])


def test_a_reservoir_that_opens_late_has_its_time_lag_from_then():
    fem = solved(
        box={"dimension": 1, "bounds": [[0, 2]], "diffusivity": 0.5},
        source={"kind": "none"},
        stage=[{"start": 3.0, "changes": {"box.left": {"concentration": 5.0}}}],
        output={"times": [1.0, 4.0, 20.0]},
    )
    through = fem.permeation["right"]
    assert (through.steady_flux, through.time_lag) == pytest.approx((1.25, 3 + 4 / 3), rel=1e-5)
    assert fem.absorbed_at(3.001, "left") == pytest.approx(
        -10 * math.sqrt(5e-4 / math.pi), abs=1e-3
    )
    assert fem.steady_at([[0.5]])[0] == pytest.approx(3.75, rel=1e-5)


@pytest.mark.slow
def test_what_cannot_be_known_is_absent_and_says_why():
    fem = solved(
        box=LINE | {"right": "1e-4*(2 + sin(20*t) + sin(20*pi*t))"}, output={"times": [0.1, 0.3]}
    )
    assert fem.passage["right"].share is fem.mean_arrival_time is fem.ever_absorbed is None
    assert "until all has arrived" in fem.warnings[0] and "dynamics.period" in fem.warnings[0]
    with pytest.raises(fp.InputError, match="changes in time"):
        fem.exit_time_at([[0.5]])


@pytest.mark.parametrize("rate", slow_but([3.0, 1e3], 3.0))
def test_states_and_resets_follow_the_clock_too(rate):
    def tables(pace, times):
        return {
            "box": LINE,
            "medium": {"diffusivity": f"(1 + x)*{pace}"},
            "source": {"kind": "point", "position": [0.3], "reset": f"2*x*{pace}"},
            "state": [
                {"name": "free", "rates": {"bound": f"{2 * rate}*(1 + x)*{pace}"}},
                {"name": "bound", "immobile": True, "rates": {"free": f"{rate}*{pace}"}},
            ],
            "dynamics": {"form": "ito"},
            "output": {"times": times.tolist()},
        }

    times = np.array([0.1, 1.0])
    driven = solved(**tables("(1 + 0.5*cos(2*pi*t))", times))
    static = solved(**tables("1", times + np.sin(2 * np.pi * times) / (4 * np.pi)))
    assert largest(driven.absorbed - static.absorbed) < 1e-4 and imbalance(driven) < 1e-9
    assert largest(driven.in_state["bound"] - static.in_state["bound"]) < 1e-4


@pytest.mark.parametrize("ranks", slow_but([2, 3]))
def test_ranks_change_nothing(ranks):
    tables = paced_medium("(1 + t)", "ito", [0.1, 0.4]) | {
        "stage": [{"start": 0.2, "changes": {"box.top": "absorbing", "region.cell.membrane": 1.0}}],
        "fem": {"tolerance": 1e-2},
    }
    tables["stage"][0]["changes"] |= {"medium.diffusivity": 2.0, "region.cell.diffusivity": 1.0}
    code = f"""
import json
import fpcloak as fp
fem = fp.solve(fp.Case.from_dict({tables})).fem
found = [*fem.absorbed, fem.mean_arrival_time, *fem.density_at([[0.2, 0.1]], 0.15)]
if fp.is_root():
    print(json.dumps(found))
"""
    done, fem = launch("-c", code, ranks=ranks, timeout=120), solved(**tables)
    assert done.returncode == 0, done.stderr
    alone = [*fem.absorbed, fem.mean_arrival_time, *fem.density_at([[0.2, 0.1]], 0.15)]
    np.testing.assert_allclose(json.loads(done.stdout), alone, atol=3e-4)
