"""Escape over barriers and out of wells, against the quadratures of one dimension."""

import json

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from support import launch

import fpcloak as fp
from fpcloak.fem.algebra import basins

Y = np.linspace(-0.5, 0.5, 40_001)
BUMP = np.exp(-(Y**2) / 0.02)
# The problems have one dimension, so a narrow box is as good, and quicker.
STRIP = {"size": [0.25, 1.0]}


def from_below(values, y=Y):
    return cumulative_simpson(values, x=y, initial=0)


def from_above(values, y=Y):
    return from_below(values[::-1], y)[::-1]


def passage(weight, diffusivity=1.0, y=Y):
    """The mean and variance from the reflecting top to the bottom, where P = weight at rest."""
    first = from_below(from_above(weight, y) / (weight * diffusivity), y)
    second = from_below(from_above(2 * first * weight, y) / (weight * diffusivity), y)
    return first[-1], second[-1] - first[-1] ** 2


def solved(box=STRIP, **tables):
    return fp.solve(fp.Case.from_dict({"box": box, **tables})).fem


def check(fem, mean, variance, sink="bottom"):
    found = fem.passage[sink]
    assert not fem.warnings and found.share == pytest.approx(1, abs=1e-6)
    assert abs(found.mean_time - mean) < found.mean_time_error < 1e-3 * mean
    assert abs(found.variance - variance) < found.variance_error < 3e-3 * variance


def test_output_times_may_be_as_late_as_the_escape():
    times = np.array([1e15, 1e16])
    fem = solved(medium={"potential": "-40*exp(-y^2/0.02)"}, output={"times": times})
    assert fem.absorbed == pytest.approx(-np.expm1(-times / 1.98726e15), abs=1e-4)


@pytest.mark.parametrize(("height", "mean"), [(-40, 1.98726e15), (25, 8.36568e8)])
def test_a_deep_well_and_a_high_barrier(height, mean):
    fem = solved({}, medium={"potential": f"{height}*exp(-y^2/0.02)"})
    exact = passage(np.exp(-height * BUMP))
    assert exact[0] == pytest.approx(mean, rel=1e-5)
    check(fem, *exact)
    times, absorbed = fem.curves.times, fem.curves.absorbed["bottom"]
    assert times[-1] > 10 * mean
    assert absorbed == pytest.approx(-np.expm1(-times / mean), abs=1e-4)
    assert fem.remaining == pytest.approx(1, abs=1e-5)


def test_the_same_well_as_a_drift_in_other_units():
    length, diffusivity = 3e-6, 2e-11
    force = f"-4000*(y/{length})*exp(-(y/{length})^2/0.02)"
    box = {"size": [length / 4, length], "diffusivity": diffusivity}
    fem = solved(box, medium={"drift": [0, f"{force}*{diffusivity / length}"]})
    (mean, variance), unit = passage(np.exp(40 * BUMP)), length**2 / diffusivity
    check(fem, mean * unit, variance * unit**2)


@pytest.mark.parametrize(("form", "power"), [("ito", -1), ("stratonovich", -0.5)])
def test_a_well_in_a_varying_medium(form, power):
    medium = {"potential": "-30*exp(-y^2/0.02)", "diffusivity": "exp(3*y)"}
    fem = solved(medium=medium, dynamics={"form": form})
    check(fem, *passage(np.exp(30 * BUMP + 3 * power * Y), np.exp(3 * Y)))


def test_a_round_well():
    radii = np.linspace(0.45, 1e-9, 40_001)
    weight = radii * np.exp(40 * np.exp(-(radii**2) / 0.02))
    fem = solved(
        {},
        medium={"potential": "-40*exp(-(x^2+y^2)/0.02)"},
        source={"kind": "point", "position": [0, 0]},
        region=[
            {"shape": "rectangle", "centre": [0, 0], "size": [2, 2], "boundary": "absorbing"},
            {"shape": "disc", "centre": [0, 0], "radius": 0.45, "diffusivity": 1.0},
        ],
    )
    check(fem, *passage(weight, y=0.45 - radii), sink="region-1")


TWO_WELLS = {"potential": "-36*exp(-(y-0.2)^2/0.005)-35*exp(-(y+0.2)^2/0.005)"}


@pytest.mark.slow
def test_two_wells_on_one_and_two_ranks():
    energy = -36 * np.exp(-((Y - 0.2) ** 2) / 0.005) - 35 * np.exp(-((Y + 0.2) ** 2) / 0.005)
    fem = solved(medium=TWO_WELLS)
    check(fem, *passage(np.exp(-energy)))
    script = (
        "import fpcloak as fp, json, sys\n"
        "fem = fp.solve(fp.Case.from_dict(json.loads(sys.argv[1]))).fem\n"
        "if fp.is_root(): print(json.dumps([fem.mean_arrival_time, fem.error_estimate]))"
    )
    done = launch("-c", script, json.dumps({"box": STRIP, "medium": TWO_WELLS}), ranks=2)
    assert done.returncode == 0, done.stderr
    mean, estimate = json.loads(done.stdout)
    assert mean == pytest.approx(fem.mean_arrival_time, rel=1e-6) and estimate < 1e-4


def test_the_small_share_that_crosses_a_barrier():
    fem = solved(
        STRIP | {"top": "absorbing"},
        medium={"potential": "40*exp(-y^2/0.02)"},
        source={"kind": "point", "position": [0, 0.35]},
    )
    weight, start = np.exp(-40 * BUMP), np.searchsorted(Y, 0.35 - 1e-9)
    below, above = from_below(1 / weight), from_above(1 / weight)
    share = above / above[0]
    timed = above * from_below(below * weight * share) + below * from_above(above * weight * share)
    mean = (timed / above[0] / share.clip(1e-300))[start]
    found = fem.passage["bottom"]
    assert not fem.warnings and share[start] < 1e-16
    assert abs(found.share - share[start]) < found.share_error < 1e-3 * share[start]
    assert abs(found.mean_time - mean) < found.mean_time_error < 1e-3 * mean


def test_two_basins_of_a_closed_box_even_out_at_the_rate_of_crossing():
    crossing = passage(np.exp(-25 * BUMP))[0]
    result = fp.solve(
        fp.Case.from_dict(
            {
                "box": {"bottom": "reflecting"},
                "medium": {"potential": "25*exp(-y^2/0.02)"},
                "output": {"times": [crossing / 2]},
            }
        )
    )
    below, above = (result.fem.density_at([0, y], crossing / 2) for y in (-0.45, 0.45))
    assert (above - below) / (above + below) == pytest.approx(np.exp(-1), rel=1e-3)


def test_a_wall_that_hardly_reacts():
    fem = solved(STRIP | {"bottom": 1e-13}, medium={"diffusivity": 1.0})
    assert fem.mean_arrival_time == pytest.approx(1e13, rel=1e-9) and not fem.warnings


def test_basins_without_pins_give_a_warning(monkeypatch):
    monkeypatch.setattr(basins, "MOST_BASINS", 0)
    fem = solved(medium={"potential": "-40*exp(-y^2/0.02)"}, fem={"max_unknowns": 4000})
    assert fem.error_estimate > 0.1 and "was not met" in fem.warnings[0]
