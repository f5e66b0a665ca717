"""Reservoirs, probes, the current and an axis, by finite elements on an image's own grid."""

import json
import math

import numpy as np
import pytest
from images import HELD, PORES, ROUND, THROUGH, blobs, crank_cylinder, image_case, rich_case
from support import ROOT, largest, launch, slow_but

import fpcloak as fp


def within_estimates(found, flux, lag=None):
    assert abs(found.steady_flux - flux) <= found.steady_flux_error < 0.03 * abs(flux)
    assert lag is None or abs(found.time_lag - lag) <= found.time_lag_error < 0.03 * abs(lag)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_slab_in_si_units_has_its_time_lag_and_its_curve(dimension):
    thickness, width, diffusivity = 2e-4, 5e-5, 3e-11
    bounds = [[1e-3, 1e-3 + width], [-1e-3, -1e-3 + thickness], [0, width]][:dimension]
    lag, area = thickness**2 / (6 * diffusivity), width ** (dimension - 1)
    keys = {"box_size": None, "box_bounds": bounds, "output_times": [lag, 3 * lag]}
    image = np.ones((1, 4, 1)[-dimension:], int)
    case = image_case(image, {1: diffusivity}, box_diffusivity=1e-10, **keys, **THROUGH)
    fem, flux = fp.solve(case).fem, 2 * diffusivity / thickness * area
    within_estimates(fem.permeation["bottom"], flux, lag)
    within_estimates(fem.permeation["top"], -flux, -2 * lag)
    assert fem.permeation["bottom"].permeability == pytest.approx(diffusivity / thickness)
    times, n = lag * np.array([0.5, 1, 3, 1e6]), np.arange(1, 99)[:, None]
    series = ((-1) ** n / n**2 * np.exp(-((n * np.pi) ** 2) * times / lag / 6)).sum(axis=0)
    exact = flux * (times - lag - 12 * lag / np.pi**2 * series)
    assert largest(fem.absorbed_at(times[:3], "bottom") - exact[:3]) < fem.fraction_error
    assert fem.fraction_error < 0.02 * fem.amount
    assert fem.absorbed_at(times[3], "bottom") == pytest.approx(exact[3], rel=1e-5)
    assert largest(fem.absorbed + fem.remaining) < 1e-4 * fem.amount
    middle = np.mean(bounds, axis=1)
    assert fem.steady_at(middle) == pytest.approx(1, rel=1e-5)
    down = -flux / area * np.eye(dimension)[1]
    np.testing.assert_allclose(fem.current_at(middle), down, atol=1e-5 * flux / area)
    assert largest(fem.field.current - down) < 1e-4 * flux / area


@pytest.mark.parametrize(("form", "alpha"), [("fick", 1), ("ito", 0), ("stratonovich", 0.5)])
def test_layers_with_a_well_and_a_transfer_add_their_resistances(form, alpha):
    labels = {1: {"diffusivity": 0.25, "potential": -1.0, "name": "gel"}, 2: 2.0}
    walls = {"box_left": HELD, "box_right": {"concentration": 0.5, "transfer": 4.0}}
    case = image_case([[1, 2, 2, 2]], labels, dynamics_form=form, output_times=[0.2, 50], **walls)
    gel, water = 0.25 ** (alpha - 1) * math.e, 2.0 ** (alpha - 1)  # P over u
    of_gel = 0.25 / (0.25 * gel)
    current = (2 / gel - 0.5 / water) / (of_gel + 0.75 / (2 * water) + 1 / (4 * water))
    fem = fp.solve(case).fem
    assert fem.permeation["right"].steady_flux == pytest.approx(0.25 * current, rel=1e-5)
    in_gel = gel * (2 / gel - current * of_gel / 2) / 16
    assert fem.signals["gel"][-1] == pytest.approx(in_gel, rel=1e-4)
    assert fem.signal_at(0, "gel") == 0


def test_decay_takes_what_the_reservoir_supplies():
    case = image_case(np.ones((4, 1), int), medium_decay=9.0, **THROUGH)
    found = fp.solve(case).fem.permeation
    within_estimates(found["top"], -0.25 * 6 / math.tanh(3))
    within_estimates(found["decay"], 0.25 * 6 * math.tanh(1.5))
    assert abs(found["bottom"].steady_flux - 1.5 / math.sinh(3)) < found["bottom"].steady_flux_error


@pytest.mark.parametrize("shape", slow_but([(24, 24), (12, 12, 12)], (24, 24)))
def test_the_steady_flux_is_the_conductance_of_transport(shape):
    image, size = blobs(shape, 1.5, 0.75), {"fem_mesh_size": 1 / 24}
    across = fp.transport(image_case(image, **size), across="y", method="solve").fem
    fem = fp.solve(image_case(image, **THROUGH, **size)).fem
    flux = fem.permeation["bottom"].steady_flux
    assert flux == pytest.approx(2 * across.bounds.mean(), rel=1e-4)
    downwards = -np.nan_to_num(fem.field.on_grid(fem.field.current[:, 1]))
    np.testing.assert_allclose(
        np.moveaxis(downwards, 1, 0).reshape(24, -1).mean(axis=1), flux, 1e-4
    )


def test_a_tight_membrane_keeps_the_digits_of_its_flux():
    labels = {1: 1.0, 2: {"diffusivity": 1.0, "membrane": 1e-9}}
    fem = fp.solve(image_case([[1], [2], [1]], labels, **THROUGH)).fem
    assert fem.permeation["bottom"].steady_flux == pytest.approx(1e-9 / 3, rel=1e-4)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_reservoir_fills_its_pore_and_leaves_a_sealed_one_its_start(solver):
    image = np.repeat([[2, 1, 1, 1, 0, 1, 1, 0]], 2, axis=0)
    labels = PORES | {2: {"boundary": HELD, "name": "depot"}}
    keys = {"source_kind": "uniform", "source_amount": 0.1, "output_times": [0.01, 1e7]}
    fem = fp.solve(image_case(image, labels, fem_solver=solver, **keys)).fem
    assert fem.remaining[-1] == pytest.approx(2 * 6 / 64 + 0.04, rel=1e-4)
    assert fem.absorbed_by_wall["depot"][-1] == pytest.approx(0.06 - 2 * 6 / 64, rel=1e-4)
    assert fem.permeation["depot"].steady_flux == 0
    assert fem.permeation["depot"].time_lag is None
    np.testing.assert_allclose(fem.steady_at([[-0.2, 0], [0.25, 0]]), [2, 0.64], rtol=1e-4)


def test_held_faces_that_meet_are_refused_unless_they_are_alike():
    image, labels = (
        [[1, 1, 2, 1], [1, 1, 1, 1]],
        {1: 1.0, 2: {"boundary": "absorbing", "name": "pit"}},
    )
    with pytest.raises(fp.InputError, match="top meets 'pit'"):
        fp.solve(image_case(image, labels, box_top=HELD))
    both = fp.solve(image_case(np.ones((4, 4), int), box_top=HELD, box_left=HELD)).fem
    np.testing.assert_allclose(*both.absorbed_by_wall.values(), rtol=1e-4)


def test_the_estimates_cover_a_fast_transfer_that_touches_a_sink():
    keys = {"box_top": HELD | {"transfer": 1e5}, "box_left": "absorbing", "output_times": [100]}
    fem = fp.solve(image_case(np.ones((2, 2), int), fem_max_unknowns=1100, **keys)).fem
    flux = 2 * 2 / np.pi * math.log(1e5)  # but for a few percent
    assert abs(fem.permeation["left"].steady_flux - flux) < fem.permeation["left"].steady_flux_error
    assert abs(fem.absorbed_by_wall["left"][0] - 100 * flux) < fem.fraction_error
    assert "was not met" in fem.warnings[0]


def test_a_reservoir_that_touches_no_medium_is_refused():
    with pytest.raises(fp.InputError, match="does not touch top"):
        fp.solve(image_case([[0, 0], [1, 1]], **THROUGH))


def test_a_cylinder_releases_and_takes_up_by_cranks_series():
    image, times = np.ones((4, 4), int), np.array([0.01, 0.05, 0.3])
    keys, exact = ROUND | {"output_times": times.tolist()}, crank_cylinder(times)
    release = fp.solve(image_case(image, box_right="absorbing", source_kind="uniform", **keys)).fem
    assert largest(release.absorbed - exact) < min(release.fraction_error, 2e-3)
    assert release.mean_arrival_time == pytest.approx(1 / 8, rel=2e-3)
    uptake = fp.solve(image_case(image, box_right=HELD, **keys)).fem
    assert largest(uptake.remaining - 2 * np.pi * exact) < uptake.fraction_error
    assert uptake.steady_at([0.0, 0.5]) == pytest.approx(2)


def test_a_pipe_away_from_the_axis_conducts_by_the_logarithm():
    keys = ROUND | {"box_bounds": [[3.0, 6.0], [0.0, 2.0]], "box_right": "absorbing"}
    fem = fp.solve(image_case(np.ones((2, 3), int), box_left=HELD, **keys)).fem
    within_estimates(fem.permeation["right"], 2 * 2 * np.pi * 2 / math.log(2))
    assert fem.permeation["right"].permeability == pytest.approx(1 / (6 * math.log(2)), rel=1e-3)
    assert fem.current_at([4.0, 1.0])[0] == pytest.approx(2 / (4 * math.log(2)), rel=1e-3)


def test_probes_see_a_closed_box_relax_and_a_spot_smaller_than_a_cell():
    spot = {"shape": "disc", "centre": [0.113, 0.207], "radius": 2e-4, "name": "spot"}
    start = {"source_kind": "point", "source_position": [0.25, 0.0], "output_times": [0.05, 5]}
    probes = {"probes_wave": "sin(pi*x)", "probes_beam": "exp(-1e8*((x-0.3)^2+y^2))"}
    case = image_case(np.ones((4, 4), int), region=[spot], fem_mesh_size=1 / 32, **probes, **start)
    fem, times = fp.solve(case).fem, np.array([0, 0.02, 0.05, 0.3, 100])
    exact = math.sin(np.pi / 4) * np.exp(-(np.pi**2) * times)
    assert case.voxels
    assert largest(fem.signal_at(times, "wave") - exact) < fem.signal_error["wave"] < 0.01
    assert fem.signals["spot"][-1] == pytest.approx(np.pi * 4e-8, rel=2e-3)
    assert fem.signals["beam"][-1] == pytest.approx(np.pi * 1e-8, rel=2e-3)
    assert fem.field.current_time == 0.05
    assert fem.current_at([0.5, 0.2], 0.05)[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, ROUND])
def test_the_estimates_cover_the_distance_to_a_mesh(changes):
    fem = fp.solve(rich_case(**changes)).fem
    mesh = fp.solve(rich_case(fem_image_grid=False, fem_tolerance=1e-3, **changes)).fem
    assert fem.error_estimate < 0.01 * fem.amount
    for sink, true in mesh.permeation.items():
        found = fem.permeation[sink]
        assert (
            largest(fem.absorbed_by_wall[sink] - mesh.absorbed_by_wall[sink]) < fem.fraction_error
        )
        assert abs(found.steady_flux - true.steady_flux) < found.steady_flux_error
        assert abs(found.time_lag - true.time_lag) < found.time_lag_error
    for probe, error in fem.signal_error.items():
        times = [0, 0.02, 0.1, 1]
        assert largest(fem.signal_at(times, probe) - mesh.signal_at(times, probe)) < error


ON_RANKS = """
import json, numpy as np, fpcloak as fp
from images import ROUND, rich_case
fem = fp.solve(rich_case(fem_mesh_size=1 / 24, **ROUND)).fem
currents = fem.current_at(np.linspace(0.1, 0.9, 10).reshape(5, 2), 0.1)
if fp.is_root():
    parts = [fem.arrival_map, fem.field.current, currents, *fem.signals.values()]
    parts += [[each.steady_flux, each.time_lag] for each in fem.permeation.values()]
    parts += [list(fem.signal_error.values()), list(fem.signal_curves.start.values())]
    print(json.dumps([np.ravel(part).tolist() for part in parts]))
"""


@pytest.mark.slow
def test_ranks_change_nothing():
    runs = [launch("-c", ON_RANKS, ranks=count, cwd=ROOT / "tests") for count in (1, 2)]
    assert not any(run.returncode for run in runs), [run.stderr for run in runs]
    for serial, parallel in zip(*(json.loads(run.stdout) for run in runs), strict=True):
        np.testing.assert_allclose(parallel, serial, atol=3e-4 * largest(serial))
