"""The elements on an image's own grid, against closed forms and against meshes."""

import json
import math

import numpy as np
import pytest
from images import PORES, ball, blobs, image_case, with_inclusions
from layered import absorbed
from support import ROOT, fitted_order, imbalance, largest, launch, slow_but

import fpcloak as fp


def conductance(case, across):
    return fp.transport(case, across=across, method="solve").fem


def layers_along(axis, labels, width=3):
    """A stack that changes only along x, y or z."""
    shape = [width] * 3
    shape["zyx".index(axis)] = len(labels)
    return np.broadcast_to(np.reshape(labels, [-1 if a == axis else 1 for a in "zyx"]), shape)


@pytest.mark.parametrize("axis", "xyz")
def test_layers_in_series_and_in_parallel_in_any_units(axis):
    values = np.array([2.0, 0.1, 0.1, 7.0, 2.0]) * 1e-9
    image, labels = layers_along(axis, [0, 1, 1, 2, 0]), {0: 2e-9, 1: 1e-10, 2: 7e-9}
    case = image_case(image, labels, box_size=[3e-5, 1e-5, 2e-5], box_diffusivity=1e-9)
    for across in "xyz":
        exact = 1 / np.mean(1 / values) if across == axis else values.mean()
        found = conductance(case, across)
        assert [found.conductance, *found.bounds] == pytest.approx([exact] * 3, rel=2e-6, abs=0)


def test_periodic_layers_with_a_membrane():
    labels = {0: 1.0, 1: {"diffusivity": 0.25, "membrane": 2.0}}
    case = image_case(layers_along("x", [0, 1, 0, 0], width=4), labels, walls="periodic")
    found = fp.transport(case, method="solve").fem.diffusivity
    across, along = 1 / (0.75 + 0.25 / 0.25 + 2 / 2.0), 0.75 + 0.25 * 0.25
    np.testing.assert_allclose(found, np.diag([across, along, along]), atol=1e-5)


def test_the_bounds_close_on_an_array_of_square_bars_as_the_four_thirds_power():
    image, exact = np.ones((2, 4, 4), np.uint8), 3**-0.5  # Obnosov
    image[:, 1:3, 1:3] = 0
    sizes = [1 / 8, 1 / 16, 1 / 32]
    found = [conductance(image_case(image, fem_mesh_size=size), "x") for size in sizes]
    lower, upper = np.transpose([each.bounds for each in found]) - exact
    assert (lower < 0).all() and (upper > 0).all()
    assert [fitted_order(sizes, e) for e in (lower, upper)] == pytest.approx([4 / 3] * 2, abs=0.08)
    assert all(abs(each.conductance / exact - 1) < each.error_estimate / 3 for each in found)


@pytest.mark.parametrize("touching", [(0, 1, 1), (1, 1, 1)], ids=["edge", "corner"])
def test_cubes_that_share_no_face_stay_apart(touching):
    image = np.zeros((2, 2, 2), np.uint8)
    image[0, 0, 0] = image[touching] = 1
    found = conductance(image_case(image), "y")
    assert (found.conductance, found.connected, found.tortuosity) == (0, 0, math.inf)


def test_channels_that_touch_along_an_edge_exchange_nothing():
    image = np.zeros((2, 6, 2), np.uint8)
    image[0, :, 0], image[1, :, 1] = [1, 1, 1, 2, 2, 2], [2, 2, 2, 1, 1, 1]
    found = conductance(image_case(image, PORES | {2: 0.01}), "y")
    assert found.bounds == pytest.approx([0.5 * 2 / 101] * 2, rel=1e-5)


def test_sealed_pores_count_in_the_porosity_and_cost_nothing():
    image = np.zeros((8, 8, 8), np.uint8)
    image[:2] = 1
    bare = conductance(image_case(image), "x")
    image[4:7, 2:6, 2:6] = 1
    found = conductance(image_case(image), "x")
    assert (found.unknowns, found.conductance) == (bare.unknowns, pytest.approx(0.25))
    assert (found.porosity, found.connected) == pytest.approx((176 / 512, 128 / 176))


@pytest.mark.slow
def test_a_voxel_ball_approaches_the_smooth_one():
    radius, errors, counts = 0.3, [], (16, 32, 64)
    for count in counts:
        found = conductance(image_case(ball(count, radius), fem_tolerance=0.005), "x")
        share = 1 - found.porosity
        smooth = 1 - 3 * share / (2 + share - 0.3938 * share ** (10 / 3))  # Rayleigh
        errors.append(found.conductance / smooth - 1)
    assert abs(errors[-1]) < 0.006
    assert fitted_order(1 / np.array(counts), errors) == pytest.approx(1, abs=0.25)


def test_a_reactive_staircase_acts_with_all_its_faces_and_the_result_says_so():
    image, reactivity = ball(16, 0.3), 1e-3
    labels = {0: {"boundary": reactivity, "name": "grain"}, 1: 1.0}
    result = fp.solve(image_case(image, labels, source_kind="uniform", fem_mesh_size=1 / 16))
    area = sum(np.count_nonzero(np.diff(image, axis=axis)) for axis in range(3)) / 16**2
    assert area / (4 * math.pi * 0.3**2) == pytest.approx(1.5, rel=0.1)
    assert result.fem.mean_arrival_time == pytest.approx(image.mean() / reactivity / area, rel=1e-3)
    assert "3/2 of the area" in " ".join(str(result).split())


GEL = {"diffusivity": 0.2, "potential": -1.0, "decay": 0.5, "membrane": 3.0}
TIMES = [0.02, 0.1, 0.5]


def slab_case(alpha, **keys):
    """With a gel from x = 0.5 to 0.8, and a start at 0.25."""
    box = {"box_left": "absorbing", "box_right": "absorbing"}
    source = {"source_kind": "point", "source_position": [-0.25, 0.0, 0.0]}
    image = layers_along("x", [0] * 5 + [1] * 3 + [0] * 2, width=1)
    keys = box | source | {"dynamics_form": alpha, "output_times": TIMES} | keys
    return image_case(image, {0: 1.0, 1: GEL}, **keys)


@pytest.mark.parametrize("alpha", slow_but([0.0, 0.3, 1.0], 0.3))
def test_arrivals_through_a_gel_converge_at_second_order(alpha):
    layers = [{"width": 0.25}, {"width": 0.25}, {"width": 0.3} | GEL, {"width": 0.2}]
    exact, errors, sizes = absorbed(layers, 1, TIMES, alpha), [], [1 / 20, 1 / 40, 1 / 80]
    for size in sizes:
        fem = fp.solve(slab_case(alpha, fem_mesh_size=size, fem_tolerance=1e-4)).fem
        errors.append(largest([fem.absorbed_by_wall[w] for w in ("left", "right")] - exact))
        assert errors[-1] < fem.fraction_error and imbalance(fem) < 1e-6
    assert errors[-1] < 2e-4 and fitted_order(sizes, errors) == pytest.approx(2, abs=0.3)


def test_fields_of_an_empty_box_in_other_units():
    depth, diffusivity, reactivity = 4e-5, 2e-9, 1e-4
    keys = {"box_size": [1e-5, depth, 2e-5], "box_diffusivity": 1e-9, "box_bottom": reactivity}
    case = image_case(np.ones((2, 8, 2), int), {1: diffusivity}, output_times=[0.3], **keys)
    fem, heights = fp.solve(case).fem, np.array([0.1, 0.55, 0.9]) * depth
    points = np.column_stack([0 * heights, heights - depth / 2, 0 * heights])
    exit_times = depth / reactivity + heights * (2 * depth - heights) / (2 * diffusivity)
    steady = (1 / reactivity + heights / diffusivity) / 2e-10
    assert fem.exit_time_at(points) == pytest.approx(exit_times, rel=1e-3)
    assert fem.steady_at(points) == pytest.approx(steady, rel=1e-3)
    assert fem.arrival_at([[0.0, 0.0]], 0.3) == pytest.approx(fem.absorbed, rel=1e-4)
    grid = fem.to_pyvista()
    assert grid["P(t=0.3)"].mean() * depth * 2e-10 == pytest.approx(fem.remaining[0], rel=1e-5)
    assert grid.bounds == pytest.approx(case.box.bounds.T.ravel())


def test_the_density_for_dolfinx_has_the_mass_that_remains():
    import dolfinx
    import ufl

    case = image_case(blobs((6, 6, 6), 1, 0.8), box_bottom="absorbing", fem_mesh_size=1 / 6)
    fem = fp.solve(case).fem
    mass = dolfinx.fem.assemble_scalar(dolfinx.fem.form(fem.to_dolfinx(case.times[1]) * ufl.dx))
    assert mass == pytest.approx(fem.remaining[1], rel=1e-6)


def test_a_closed_box_settles_in_each_pore_by_itself():
    image = layers_along("x", [1, 2, 0, 1, 1, 1], width=1)
    labels = PORES | {2: {"potential": -math.log(3)}}
    case = image_case(image, labels, box_size=[6, 1, 1], source_kind="uniform", output_times=[90])
    fem, points = fp.solve(case).fem, [[x, 0, 0] for x in (-2.5, -1.5, 1.5)]
    assert fem.density_at(points, 90) == pytest.approx([0.1, 0.3, 0.2], rel=1e-4)
    assert fem.steady_at(points) == pytest.approx([0.1, 0.3, 0.2], rel=1e-6)
    assert fem.remaining == pytest.approx(1) and np.isnan(fem.exit_time_at(points)).all()


PORE_SPACE = blobs((16, 16), 1.2, 0.8)
TARGETS = with_inclusions(PORE_SPACE, 0.04)
GRAIN = {"boundary": 2.0, "name": "grain"}
PLANES = {
    "pores": (PORE_SPACE, PORES, {}),
    "targets": (TARGETS, PORES | {2: {"boundary": 20.0}}, {"source_kind": "uniform"}),
    "from a grain": (TARGETS, PORES | {2: GRAIN}, {"source_wall": "grain"}),
    "cells": (PORE_SPACE, {0: GEL, 1: 1.0}, {"dynamics_form": "stratonovich"}),
    "flat": (PORE_SPACE, PORES, {"box_size": [3, 1], "box_diffusivity": 0.5}),
    "periodic": (PORE_SPACE, PORES, {"box_left": "periodic", "box_right": "periodic"}),
}


@pytest.mark.parametrize("name", slow_but(PLANES, "targets"))
def test_the_estimates_cover_the_distance_to_a_mesh(name):
    image, labels, keys = PLANES[name]
    keys = keys | {"box_bottom": "absorbing", "output_times": [0.05, 0.5]}
    truth = fp.solve(image_case(image, labels, fem_image_grid=False, **keys)).fem
    fem = fp.solve(image_case(image, labels, **keys)).fem
    assert largest(fem.arrival - truth.arrival) < fem.error_estimate <= 0.01
    for sink, passage in fem.passage.items():
        for quantity in ("share", "mean_time", "variance"):
            error = getattr(passage, quantity) - getattr(truth.passage[sink], quantity)
            assert abs(error) < getattr(passage, f"{quantity}_error")


def test_a_misspelt_option_of_petsc_is_named():
    keys = {"fem_petsc_options": {"ksp_max_itt": 5}, "fem_mesh_size": 1, "box_bottom": 1.0}
    assert "did not use ksp_max_itt" in fp.solve(image_case(PORE_SPACE, **keys)).warnings[0]


ON_RANKS = """
import json, numpy as np, fpcloak as fp
from images import PORES, blobs, image_case, with_inclusions
image = with_inclusions(blobs((9, 12, 7), 1, 0.6), 0.2)
labels = PORES | {2: {"diffusivity": 0.1, "membrane": 5.0}}
keys = {"fem_mesh_size": 1 / 24, "fem_solver": "iterative", "fem_tolerance": 1e-3}
ends = {"box_bottom": "absorbing", "box_top": "reflecting", "source_kind": "uniform"}
fem = fp.solve(image_case(image, labels, "periodic", **keys, **ends)).fem
across = fp.transport(image_case(image, labels, **keys), across="x", method="solve").fem
cell = fp.transport(image_case(image, labels, "periodic", **keys), method="solve").fem
pair = image_case(np.ones((1, 1, 2), int), fem_mesh_size=1)
thin = fp.transport(pair, across="x", method="solve")
at_points = fem.density_at(np.linspace(-0.25, 0.25, 15).reshape(5, 3), 0.1)
if fp.is_root():
    parts = [fem.arrival_map, fem.mean_arrival_time, fem.field.density, np.nan_to_num(at_points)]
    parts += [across.bounds, across.flux, cell.diffusivity, thin.fem.conductance]
    print(json.dumps([np.ravel(part).tolist() for part in parts]))
"""


@pytest.mark.parametrize("ranks", slow_but([2, 3], 3))
def test_ranks_change_nothing(ranks):
    runs = [launch("-c", ON_RANKS, ranks=count, cwd=ROOT / "tests") for count in (1, ranks)]
    assert not any(run.returncode for run in runs), [run.stderr for run in runs]
    for serial, parallel in zip(*(json.loads(run.stdout) for run in runs), strict=True):
        np.testing.assert_allclose(parallel, serial, atol=3e-4 * largest(serial))
