"""The values of curves and movies on fixed meshes, against closed forms and ordinary solves."""

from functools import reduce

import numpy as np
import pytest
from scipy.special import erf

import fpcloak as fp
from fpcloak.fem.repeated.fixed_line import FixedLine
from fpcloak.fem.repeated.frames import frame_solver, movie_mesh
from fpcloak.fem.repeated.measured import curve_mesh, curve_values

WALLS = ["left", "right", "bottom", "top"]


def closed(bounds, times, **tables):
    box = {"bounds": bounds, "diffusivity": 2.0} | dict.fromkeys(
        WALLS[: 2 * len(bounds)], "reflecting"
    )
    usual = {"cloak": {"kind": "none"}, "dynamics": {"form": "fick"}, "output": {"times": times}}
    return fp.Case.from_dict(usual | tables | {"box": box | tables.get("box", {})})


def gaussian(borders, centre, variance):
    """Its mean in each pixel."""
    each = zip(borders, centre, strict=True)
    sides = [np.diff(erf((x - at) / (2 * variance) ** 0.5)) / 2 / np.diff(x) for x, at in each]
    return reduce(np.multiply.outer, sides)


def frames_of(case, borders, start=None, finer=0):
    with frame_solver(movie_mesh(case, borders, finer, start is not None), case) as solver:
        times = np.array(case.times)
        return solver.of_source(times) if start is None else solver.of_frame(start, times)


def test_a_sphere_releases_as_in_cranks_series_from_the_very_start():
    box = {"symmetry": "sphere", "right": "absorbing"}
    case = closed([[0, 2]], [1e-3, 1], box=box, source={"kind": "uniform", "amount": 5})
    times, n = np.r_[0, 1e-4, np.geomspace(1e-3, 1, 5)], np.arange(1, 3000)[:, None]
    modes, mesh = 30 / np.pi**2 * np.exp(-((n * np.pi) ** 2) * times / 2), curve_mesh(case)
    assert isinstance(mesh, FixedLine)
    amounts, rates = (curve_values(mesh, case, kind, "", times) for kind in ("absorbed", "rate"))
    assert amounts[0] == rates[0] == 0
    assert amounts[1] == pytest.approx(5 - (modes / n**2).sum(axis=0)[1], rel=0.03)
    assert amounts[2:] == pytest.approx(5 - (modes / n**2).sum(axis=0)[2:], abs=1e-6)
    assert rates[2:] == pytest.approx(modes.sum(axis=0)[2:] * np.pi**2 / 2, rel=1e-4)


@pytest.mark.parametrize("left", [{"concentration": 2}, {"concentration": 2, "transfer": 3}])
def test_a_fed_line_gives_the_curves_of_an_ordinary_solve(left):
    times = np.geomspace(1e-2, 3, 5)
    case = closed(
        [[1, 3]],
        list(times),
        box={"symmetry": "cylinder", "left": left, "right": {"concentration": 0.5}},
        medium={"decay": 0.7, "potential": "x"},
        source={"kind": "uniform", "amount": 5},
        probes={"moment": "x"},
    )
    mesh, fem = curve_mesh(case), fp.solve(case.updated({"fem.tolerance": 1e-6})).fem
    assert isinstance(mesh, FixedLine)
    kinds = {"absorbed": fem.absorbed_by_wall, "rate": fem.rate_by_wall, "signal": fem.signals}
    for kind, by_name in kinds.items():
        for name, expected in by_name.items():
            found = curve_values(mesh, case, kind, name, times)
            assert found == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())
    at_first = curve_values(mesh, case, "signal", "moment", np.zeros(1))
    assert at_first == pytest.approx(5 * 13 / 6)


def test_an_image_gives_the_curves_of_a_slab():
    image = {
        "diffusivity": {
            "values": np.ones((2, 8)),
            "labels": {1: {"diffusivity": 2.0, "name": "all"}},
        }
    }
    box = {"left": {"concentration": 3}, "right": "absorbing"}
    case = closed([[0, 4], [0, 1]], [1, 20], box=box, medium=image, fem={"image_grid": True})
    mesh, late = curve_mesh(case), np.array([0, 20.0])
    assert curve_values(mesh, case, "rate", "right", late) == pytest.approx([0, 1.5], rel=1e-4)
    taken = curve_values(mesh, case, "absorbed", "right", late)
    assert taken == pytest.approx([0, 1.5 * (20 - 16 / 12)], rel=1e-3)
    assert curve_values(mesh, case, "signal", "all", late) == pytest.approx([0, 6], rel=1e-3)


def test_a_pixel_is_the_mean_over_it_in_a_part_of_the_box():
    source = {"kind": "point", "position": [13.1, -1.8], "amount": 7}
    case = closed([[10, 16], [-5, 1]], [0.02, 0.06], source=source)
    borders = [np.linspace(12, 14.5, 9), np.linspace(-3, -1, 6)]
    for time, frame in zip(case.times, frames_of(case, borders), strict=True):
        expected = 7 * gaussian(borders, source["position"], 4 * time)
        assert frame == pytest.approx(expected, abs=1e-3 * expected.max())


@pytest.mark.parametrize("on_a_grid", [False, True])
def test_a_frame_spreads_no_further_than_it_should(on_a_grid):
    """Pixels that are taken as even would be 3% off."""
    image = {"diffusivity": {"values": np.ones((2, 2)), "labels": {1: 2.0}}}
    tables = {"medium": image, "fem": {"image_grid": True}} if on_a_grid else {}
    case = closed([[0, 6], [0, 6]], [0.02, 0.1], source={"kind": "uniform"}, **tables)
    borders = [np.linspace(0, 6, 25)] * 2
    frames = frames_of(case, borders, -gaussian(borders, [3.1, 2.8], 0.2), finer=1)
    for time, frame in zip(case.times, frames, strict=True):
        expected = -gaussian(borders, [3.1, 2.8], 0.2 + 4 * time)
        assert frame == pytest.approx(expected, abs=5e-3 * np.abs(expected).max())


def test_a_pixel_of_a_sphere_is_a_shell():
    source = {"kind": "point", "position": [0]}
    case, radii = (
        closed([[0, 4]], [0.05], box={"symmetry": "sphere"}, source=source),
        np.arange(9) / 4,
    )
    scaled = radii / 0.4**0.5
    within = erf(scaled) - 2 / np.pi**0.5 * scaled * np.exp(-(scaled**2))
    expected = np.diff(within) / np.diff(4 / 3 * np.pi * radii**3)
    assert frames_of(case, [radii])[0] == pytest.approx(expected, abs=1e-4 * expected.max())


@pytest.mark.parametrize("on_a_grid", [False, True])
def test_a_pixel_about_an_axis_is_a_ring(on_a_grid):
    image = {"diffusivity": {"values": np.ones((2, 1)), "labels": {1: 2.0}}}
    tables = {"medium": image, "fem": {"image_grid": True}} if on_a_grid else {}
    source, box = {"kind": "uniform"}, {"symmetry": "cylinder"}
    case = closed([[0, 3], [-3, 3]], [0.05], box=box, source=source, **tables)
    radii, heights = np.linspace(0, 3, 13), np.linspace(-3, 3, 25)

    def cloud(variance):
        across = -np.diff(np.exp(-(radii**2) / 2 / variance)) / np.diff(np.pi * radii**2)
        return np.outer(across, gaussian([heights], [0], variance))

    (frame,) = frames_of(case, [radii, heights], cloud(0.3), finer=1)
    assert frame == pytest.approx(cloud(0.5), abs=5e-3 * frame.max())


def test_a_membrane_within_a_pixel_keeps_its_two_sides_apart():
    """The frame is at rest: 3 in a sealed disc, 1 around it, and 0 in a hole."""
    nucleus = {"shape": "disc", "centre": [2.1, 2], "radius": 1.1, "membrane": 0.0}
    hole = {
        "shape": "rectangle",
        "centre": [4.6, 4.4],
        "size": [1.1, 0.9],
        "boundary": "reflecting",
    }
    source = {"density": 1.0}
    case = closed([[0, 6], [0, 6]], [5.0], region=[nucleus, hole], source=source)
    borders, fine = [np.linspace(0, 6, 17)] * 2, (np.arange(16 * 75) + 0.5) * 6 / (16 * 75)
    x, y = fine[:, None], fine
    density = (
        1.0 + 2 * (np.hypot(x - 2.1, y - 2) < 1.1) - (abs(x - 4.6) < 0.55) * (abs(y - 4.4) < 0.45)
    )
    start = density.reshape(16, 75, 16, 75).mean(axis=(1, 3))
    gappy = start.copy()
    gappy[5, 5] = gappy[12, 1] = np.nan
    assert frames_of(case, borders, gappy)[0] == pytest.approx(start, abs=0.02)


def test_reservoirs_and_a_frame_add_up():
    box = {"left": {"concentration": 4e-3}, "right": {"concentration": 1e-3}}
    case = closed([[0, 3]], [0.1, 9], box=box, source={"kind": "uniform", "amount": 0.01})
    borders, times = np.linspace(0, 3, 31), np.array(case.times)
    steady = 4e-3 - 1e-3 * (borders[1:] + borders[:-1]) / 2
    with frame_solver(movie_mesh(case, [borders], 0, True), case) as solver:
        frames = solver.of_frame(steady, times) + solver.of_reservoirs(times)
    assert frames == pytest.approx(np.array([steady, steady]), rel=1e-3)


def test_noise_is_carried_back_by_the_adjoint_of_its_steps():
    medium = {"drift": ["3*(y - 3)", "3*(3 - x)"], "diffusivity": "1 + x/3"}
    case = closed([[0, 6], [0, 6]], [0.2], medium=medium, source={"kind": "uniform"})
    borders, interval = [np.linspace(0, 6, 13)] * 2, np.array([0.2])
    start = gaussian(borders, [2, 3], 0.5)
    weights = np.random.default_rng(0).normal(size=(2, 1, 12, 12))
    with frame_solver(movie_mesh(case, borders, 0, True), case) as solver:
        (stepped,), (exact,) = (
            solver.stepped(start[None], np.r_[0, interval]),
            solver.of_frame(start, interval),
        )
        carried = solver.carried_back(weights, np.r_[0, interval])[0, 0]
    assert stepped == pytest.approx(exact, abs=0.06 * exact.max())
    assert (carried * start).sum() == pytest.approx((weights[1, 0] * stepped).sum())
