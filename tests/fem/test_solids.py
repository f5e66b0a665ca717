"""The elements among solids, against closed forms and the same cases in 2D."""

import json

import numpy as np
import pytest
import solid_bodies as bodies
from solid_bodies import TURN, closed_box, point, turned
from support import ROOT, launch, slow_but

import fpcloak as fp

UNIFORM = fp.Source("uniform")


def rough(tolerance=5e-3, **keys):
    return fp.FemSettings(tolerance, **keys)


def assert_mean_time(fem, exact):
    assert not fem.warnings
    assert abs(fem.mean_arrival_time / exact - 1) < fem.error_estimate


def left_in_a_slab(times, x=None):
    """What is left in a unit slab that absorbs, of a uniform start or of one at x."""
    waves = np.pi * np.arange(1, 4001, 2)[:, None]
    amplitudes = 8 / waves**2 if x is None else 4 / waves * np.sin(waves * (x + 0.5))
    return (amplitudes * np.exp(-(waves**2) * np.array(times))).sum(axis=0)


@pytest.mark.parametrize("kind", slow_but(["Cuboid", "STL", ".msh"]))
def test_a_turned_cube(kind, tmp_path):
    fem = fp.solve(bodies.cube(kind, tmp_path, source=point(0, 0, 0))).fem
    assert_mean_time(fem, bodies.CUBE_FROM_CENTRE)
    assert abs(fem.remaining - left_in_a_slab([0.02, 0.1], 0) ** 3).max() < fem.error_estimate


def test_the_fields_in_an_ellipsoid():
    case, exact = bodies.ellipsoid()
    fem = fp.solve(case).fem
    assert_mean_time(fem, exact)
    start = [-0.5, 0.3, 0.1]
    assert abs(fem.exit_time_at(turned(start)) - bodies.ellipsoid(start)[1]) < fem.exit_time_error
    assert np.isnan(fem.exit_time_at(turned([0, 0, 0.41])))


def test_escape_through_a_cap():
    fem = fp.solve(bodies.ball_with_a_cap(fem=rough())).fem
    assert_mean_time(fem, bodies.THROUGH_THE_CAP)


@pytest.mark.slow
def test_the_estimate_covers_a_rim_whose_layers_do_not_fit():
    fem = fp.solve(bodies.ball_with_a_cap(fem=fp.FemSettings(degree=4, max_unknowns=100))).fem
    error = abs(fem.mean_arrival_time / bodies.THROUGH_THE_CAP - 1)
    assert 0.01 < error < fem.error_estimate < 5 * error
    assert "fem.max_unknowns" in fem.warnings[0]


@pytest.mark.parametrize("name", slow_but(bodies.FLAT_CASES, "block and window"))
def test_a_flat_case_drawn_out_and_turned(name):
    exact = fp.solve(bodies.flat(name, fem=fp.FemSettings(1e-5))).fem
    fem = fp.solve(bodies.drawn_out(name, fem=rough())).fem
    assert not fem.warnings
    assert max(bodies.errors_against(fem, exact)[1].values()) < 1


def test_a_thin_front_at_a_curved_face():
    ball = fp.Disc([1, 2, 3], 2.0, outside=True, boundary="absorbing", name="skin")
    box = fp.Box(bounds=[[-1.5, 3.5], [-0.5, 4.5], [0.5, 5.5]], diffusivity=3.0)
    times = np.array([1e-4, 1e-2])
    fem = fp.solve(fp.Case(box=box, regions=[ball], source=UNIFORM, times=times, fem=rough())).fem
    assert_mean_time(fem, 4 / 45)
    exact = 6 * np.sqrt(0.75 * times / np.pi) - 2.25 * times
    assert fem.absorbed == pytest.approx(exact, rel=0.01)


def test_a_reservoir_round_a_sink():
    bath = fp.Disc([0, 0, 0], 1.0, outside=True, boundary={"concentration": 2.0}, name="bath")
    core = fp.Disc([0, 0, 0], 0.3, boundary="absorbing", name="core")
    case = fp.Case(box=closed_box(2.2), regions=[bath, core], source=fp.Source("none"))
    found = fp.solve(case).fem.permeation["core"]
    assert abs(found.steady_flux - 8 * np.pi * 0.3 / 0.7) < found.steady_flux_error
    assert abs(found.time_lag - 0.7**2 / 6) < found.time_lag_error


def test_a_wall_that_a_cylinder_crosses():
    """The source and the bins of Π end at its exact circle."""
    rod = fp.Cylinder([0.1, -1, 0], [0.1, 1, 0], 0.3, boundary="reflecting")
    fem = fp.solve(fp.Case(box=fp.Box(dimension=3), regions=[rod], fem=rough())).fem
    assert fem.mean_arrival_time == pytest.approx(0.5, rel=1e-6)
    places = (np.arange(2000) + 0.5) / 2000 - 0.5
    is_open = np.hypot(places[:, None] - 0.1, places) > 0.3
    exact = is_open.reshape(20, 100, 20, 100).mean(axis=(1, 3)) / (1 - 0.09 * np.pi)
    assert fem.arrival_map[-1] == pytest.approx(fem.absorbed[-1] * exact, abs=0.01)


@pytest.mark.parametrize(
    "name", slow_but(["rods", "square bars", "balls across the walls"], "rods")
)
def test_transport_through_an_array(name):
    case, exact = bodies.array(name)
    fem = fp.transport(case, method="solve").fem
    assert abs(fem.diffusivity[0, 0] / exact - 1) < fem.error_estimate < 1e-3


@pytest.mark.slow
def test_a_thin_rod_that_is_only_a_probe():
    rod = fp.Cylinder([-0.3, -0.2, 0], [0.3, 0.2, 0.1], 0.03, name="rod")
    case = fp.Case(box=closed_box(1.0), regions=[rod], source=UNIFORM, times=[0.1])
    fem, volume = fp.solve(case).fem, np.pi * 0.03**2 * 0.53**0.5
    assert abs(fem.signal_at(0.1, "rod") - volume) < fem.signal_error["rod"] < 1e-3 * volume


@pytest.mark.slow
def test_binding_delays_the_escape():
    free = fp.State("free", rates={"bound": 3})
    bound = fp.State("bound", rates={"free": 1}, immobile=True)
    fem = fp.solve(bodies.ball_with_a_cap(states=[free, bound], fem=rough())).fem
    assert_mean_time(fem, 4 * bodies.THROUGH_THE_CAP)


@pytest.mark.slow
def test_a_fit_of_a_membrane_keeps_its_mesh():
    gel = fp.Ellipsoid([0, 0, 0], [0.3, 0.2, 0.25], TURN, membrane=2.0, name="gel")
    times, start = np.linspace(0.05, 0.6, 12), fp.Source("region", region="gel")
    box = closed_box(1.0, bottom="absorbing")
    case = fp.Case(
        box=box, regions=[gel], source=start, times=times, fem=rough(0.1, degree=2, mesh_size=0.5)
    )
    curve = fp.Curve({"time": times, "value": fp.solve(case).fem.absorbed}, "absorbed", sigma=1e-3)
    guess = case.updated({"region.gel.membrane": 1.0})
    done = fp.fit(guess, curve, {"region.gel.membrane": (0.3, 10)}, method="solve")
    assert done.values["region.gel.membrane"] == pytest.approx(2.0, rel=0.01)


_ON_RANKS = """
import json, sys
import fpcloak as fp
sys.path.append(sys.argv[1])
from solid_bodies import drawn_out
settings = fp.FemSettings(1e-2, degree=3, solver="iterative")
fem = fp.solve(drawn_out("block and window", fem=settings)).fem
if fp.is_root():
    print(json.dumps([fem.mean_arrival_time, fem.unknowns, fem.warnings]))
"""


@pytest.mark.slow
def test_two_ranks_refine_and_iterate_as_one_factorises():
    done = launch("-c", _ON_RANKS, ROOT / "tests", ranks=2)
    assert done.returncode == 0, done.stderr
    mean_time, unknowns, warnings = json.loads(done.stdout)
    alone = fp.solve(
        bodies.drawn_out("block and window", fem=rough(1e-2, degree=3, solver="direct"))
    ).fem
    assert (unknowns, warnings) == (alone.unknowns, [])
    assert mean_time == pytest.approx(alone.mean_arrival_time, rel=1e-6)
