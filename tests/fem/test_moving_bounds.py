"""Bounds that move, by the finite elements, against closed forms."""

import numpy as np
import pytest
from scipy import special
from support import imbalance, largest, slow_but

import fpcloak as fp


def solved(bounds, times, box=None, **tables):
    box = {"dimension": 1, "bounds": [bounds]} | (box or {})
    return fp.solve(fp.Case.from_dict({"box": box, "output": {"times": times}} | tables)).fem


@pytest.mark.parametrize("form", slow_but(["stratonovich", "fick"], "stratonovich"))
def test_a_box_that_carries_its_medium_along_is_the_static_one(form):
    def carried(shift, drift):
        x = f"(x - {shift})"
        return solved(
            [f"1 + {shift}", f"3 + {shift}"],
            [0.3, 2.0],
            {"diffusivity": 2.0, "left": 1.5},
            medium={"diffusivity": f"1 + {x}/2", "potential": f"sin(2*{x})", "drift": [drift]},
            source={"kind": "point", "position": [1.5]},
            dynamics={"form": form},
            parameters={"still": 0.0} if shift == "still" else {},
        )

    moving, static = carried("(1 - exp(-2*t))", "2*exp(-2*t)"), carried("still", 0)
    for wall, passage in static.passage.items():
        assert largest(moving.absorbed_by_wall[wall] - static.absorbed_by_wall[wall]) < 1e-5
        assert moving.passage[wall].mean_time == pytest.approx(passage.mean_time, rel=1e-4)
    points, shift = np.array([[1.2], [2.5]]), -np.expm1(-0.6)
    density = static.density_at(points, 0.3)
    np.testing.assert_allclose(moving.density_at(points + shift, 0.3), density, rtol=1e-4)
    swept = static.current_at(points, 0.3) + 2 * np.exp(-0.6) * density[:, None]
    np.testing.assert_allclose(moving.current_at(points + shift, 0.3), swept, atol=1e-3)
    assert moving.density_at([[1.2]], 0.3) == 0 and imbalance(moving) < 1e-9
    assert moving.field.points_by_time[0].min() == pytest.approx(1 + shift)


@pytest.mark.slow
def test_a_wall_that_comes_nearer_has_the_inverse_gaussian_of_bachelier_and_levy():
    times = np.array([0.1, 0.4, 1.0])
    fem = solved(["-9 + 2*t", "1 - 2*t"], times.tolist(), source={"kind": "point", "position": [0]})
    spread = np.sqrt(2 * times)
    taken = special.ndtr((2 * times - 1) / spread) + np.e**2 * special.ndtr(
        -(2 * times + 1) / spread
    )
    assert largest(fem.absorbed - taken) < fem.error_estimate < 1e-4
    assert fem.ever_absorbed == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("symmetry", "power"), [(None, 1), ("sphere", 3)])
def test_a_piston_pushes_particles_past_a_region_that_stays_put(symmetry, power):
    fem = solved(
        [0, "max(2 - 20*t, 1)"],
        [0.03, 3.0],
        {"right": "reflecting"} | ({"symmetry": symmetry} if symmetry else {}),
        region=[
            {
                "shape": "interval",
                "bounds": [0, 0.5],
                "potential": -1.0,
                "membrane": 20.0,
                "name": "well",
            }
        ],
        source={"kind": "uniform"},
        probes={"mean": "x"},
    )
    well = np.e * 0.5**power / (np.e * 0.5**power + 1 - 0.5**power)
    assert fem.signals["well"][1] == pytest.approx(well, abs=1e-5) and imbalance(fem) < 1e-9
    mean = (
        power
        / (power + 1)
        * (well * 0.5 + (1 - well) * (1 - 0.5 ** (power + 1)) / (1 - 0.5**power))
    )
    assert fem.signals["mean"][1] == pytest.approx(mean, abs=1e-5)
    # Ahead of a fast piston, what it has swept up lies in a layer of the width D/v.
    near, far = fem.density_at([[1.4], [1.35]], 0.03)
    assert 2 < near / far < 3


def test_a_reservoir_behind_a_front_gives_neumann_s_solution():
    # Between 0 and 2√(1 + t), the profile 1 − erf(x/2√(1 + t))/erf(1) keeps its shape.
    times = np.array([0.5, 3.0])
    fem = solved(
        [0, "2*sqrt(1 + t)"],
        times.tolist(),
        {"left": {"concentration": 1.0}},
        source={
            "kind": "density",
            "density": "1 - erf(x/2)/erf(1)",
            "amount": 2 * (1 - np.exp(-1)) / np.sqrt(np.pi) / special.erf(1),
        },
    )
    supplied = 2 * (np.sqrt(1 + times) - 1) / np.sqrt(np.pi) / special.erf(1)
    np.testing.assert_allclose(fem.absorbed_by_wall["left"], -supplied, atol=1e-4)
    np.testing.assert_allclose(fem.absorbed_by_wall["right"], supplied / np.e, atol=1e-4)


@pytest.mark.slow
def test_reactive_walls_that_meet_share_out_what_is_left():
    # Diffusion is so fast that the box is well mixed, and its mass falls as its length to the 0.4.
    box = {"diffusivity": 2e3, "left": 0.1, "right": 0.3}
    fem = solved([0, "1 - t"], [0.5, 2.0], box, source={"kind": "uniform"})
    np.testing.assert_allclose(fem.remaining, [0.5**0.4, 0], atol=1e-4)
    assert fem.absorbed_by_wall["left"][1] == pytest.approx(0.25, abs=1e-4)
    assert fem.mean_arrival_time == pytest.approx(1 / 1.4, rel=1e-4)
    assert imbalance(fem) < fem.error_estimate < 1e-4


@pytest.mark.slow
def test_states_and_resets_between_bounds_that_swing():
    def with_shift(shift, drift, **dynamics):
        return solved(
            [f"{shift}", f"1 + {shift}"],
            [0.2, 1.3],
            medium={"drift": [drift]},
            state=[
                {"name": "fast", "rates": {"slow": f"4*(x - {shift})^2"}},
                {"name": "slow", "rates": {"fast": 2.0}, "changes": {"medium.diffusivity": 0.2}},
            ],
            source={"kind": "uniform", "reset": 1.0},
            dynamics=dynamics,
            parameters={"still": 0.0} if shift == "still" else {},
        )

    moving, static = (
        with_shift("0.3*sin(2*pi*t)", "0.6*pi*cos(2*pi*t)", period=1),
        with_shift("still", 0),
    )
    assert largest(moving.in_state["slow"] - static.in_state["slow"]) < 1e-4
    assert moving.mean_arrival_time == pytest.approx(static.mean_arrival_time, rel=1e-4)


def test_a_bound_that_crosses_the_edge_of_a_region_is_refused():
    region = [{"shape": "interval", "bounds": [0.2, 0.8], "diffusivity": 2.0}]
    with pytest.raises(fp.InputError, match=r"box\.bounds have moved across the edge"):
        solved([0, "1 - t/2"], [1.0], region=region)
