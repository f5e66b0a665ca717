"""A fit's answer depends on the data and the model alone, and the fit knows when it is unsure."""

import numpy as np
import pytest
from arrivals import line, log_rate_between_walls, passages
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import fpcloak as fp
from fpcloak.fem.repeated import densities
from fpcloak.search.unknowns import Unknowns

FREE = {"medium.drift": (-20, 20), "box.diffusivity": (0.05, 20)}


def fitted(case, data, free, **options):
    return fp.fit(case, data, free, method="solve", **options)


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


def holds_its_answer(seed, drift, slowness, width, from_zero, length, time, outliers):
    data = passages(400, seed)
    data["time"] += 0.1
    usual = fitted(line(2.0, 0.7), data, FREE | {"delay": (0, 0.3)}, outliers=outliers)
    order, speed = np.random.default_rng(seed).permutation(400), length / time
    units = {"medium.drift": speed, "box.diffusivity": length * speed, "delay": time}
    limits = {
        "medium.drift": (0 if from_zero else -20 * width, 20 * width),
        "box.diffusivity": (0 if from_zero else 0.05 / width, 20 * width),
        "delay": (0, 0.3 * width),
    }
    other = fitted(
        line(drift * speed, 0.7 / slowness * length * speed, length),
        {"time": time * data["time"][order], "sink": data["sink"][order]},
        {key: np.array(ends) * units[key] for key, ends in limits.items()},
        outliers=outliers,
    )
    assert usual.converged and other.converged
    for key, unit in units.items():
        assert abs(other.values[key] / unit - usual.values[key]) < 0.1 * usual.stderr[key]
        assert other.stderr[key] / unit == pytest.approx(usual.stderr[key], rel=0.05)


CHANGES = {
    "seed": st.integers(0, 1000),
    "drift": st.floats(-8, 8),
    "slowness": powers(-1, 1),
    "width": powers(0, 8),
    "from_zero": st.booleans(),
    "length": powers(-9, 3),
    "time": powers(-6, 6),
    "outliers": st.sampled_from([0, 0.02]),
}
test_guess_limits_units_and_order_do_not_matter = settings(max_examples=4)(
    given(**CHANGES)(holds_its_answer)
)


@pytest.mark.parametrize("top", [20, 1e6, 1e30])
def test_wide_limits_give_the_exact_maximum(top):
    data = passages(3000, 3000)
    towards = np.where(data["sink"] == "right", 1, -1)
    best = minimize(
        lambda v: -log_rate_between_walls(data["time"], towards * v[0], v[1], 1, 0.5).sum(),
        [2, 0.7],
        method="Nelder-Mead",
    )
    done = fitted(line(1.0), data, FREE | {"medium.drift": (0, top)})
    for key, exact in zip(FREE, best.x, strict=True):
        assert done.values[key] == pytest.approx(exact, abs=0.05 * done.stderr[key])
    assert done.sandwich_stderr == pytest.approx(done.stderr, rel=0.06) and not done.warnings


def test_a_wrong_model_gets_the_errors_of_the_curvature_and_of_the_sandwich():
    """Half of the particles are three times as slow. The references are from the exact density."""
    data = passages(2000, 1, drift=0.0)
    data["time"][::2] *= 3
    done = fitted(line(), data, {"box.diffusivity": (0.05, 20)})
    best, step = done.values["box.diffusivity"], 1e-3
    below, here, above = (
        log_rate_between_walls(data["time"], 0, best + move, 1, 0.5) for move in (-step, 0, step)
    )
    curvature = (2 * here - below - above).sum() / step**2
    sandwich = np.linalg.norm((above - below) / (2 * step)) / curvature
    assert done.stderr["box.diffusivity"] == pytest.approx(curvature**-0.5, rel=0.01)
    assert done.sandwich_stderr["box.diffusivity"] == pytest.approx(sandwich, rel=0.01)
    assert any("sandwich errors differ" in warning for warning in done.warnings)


def test_a_start_at_a_saddle_is_left():
    """Without the sinks, ln L is even in the drift, and has no slope at 0."""
    done = fitted(line(0.0, 0.7), {"time": passages(500, 1, drift=4.0)["time"]}, FREE)
    assert abs(done.values["medium.drift"]) == pytest.approx(4, abs=3 * done.stderr["medium.drift"])
    assert done.converged


def test_an_ordinary_solve_catches_densities_that_are_wrong(monkeypatch):
    honest = densities.density_from
    monkeypatch.setattr(densities, "density_from", lambda t, f, *more: honest(t, 1.02 * f, *more))
    done = fitted(line(), passages(300, 1), FREE)
    assert not done.converged and "An ordinary solve" in done.warnings[0]


def test_a_start_outside_the_box_is_skipped_and_named():
    free = {"medium.drift": (-20, 20), "source.position": (0, 2)}
    done = fitted(line(0.0, 0.7), passages(300, 1), free, starts=3)
    assert done.converged and done.values["source.position"] == pytest.approx(0.5, abs=0.07)
    assert len(done.warnings) == 1 and "was skipped" in done.warnings[0]
    assert "beyond the right wall" in done.warnings[0]


def test_a_free_entry_leaves_the_formulas_of_its_list_alone():
    trap = {"name": "trap", "shape": "disc", "centre": ["a", "-a/2"], "radius": 0.08}
    tables = {"parameters": {"a": -0.2}, "region": [trap | {"boundary": "absorbing"}]}
    free = {"parameters.a": (-0.3, 0.2), "region.trap.centre.y": (-0.3, 0.1)}
    unknowns = Unknowns(fp.Case.from_dict(tables), free)
    assert unknowns.case_at(np.array([1.0, 0.0])).regions[0].centre == pytest.approx((0.2, -0.3))
    assert len(unknowns.warnings) == 1 and 'its formula "-a/2" does not act' in unknowns.warnings[0]
