"""Images keep their digits however weak a membrane or a decay is, and check their solves."""

import numpy as np
import pytest
from images import blobs, image_case
from support import launch

import fpcloak as fp

STRIPES = np.tile(np.repeat([0, 1, 0, 1, 0, 1, 0], [5, 3, 7, 1, 9, 2, 5])[:, None], (1, 32))
SQUARE = np.pad(np.ones((8, 8), int), 12)


def stripes(membrane, image=STRIPES, walls="periodic", **changes):
    return image_case(image, {0: 1.0, 1: {"membrane": membrane}}, walls, **changes)


@pytest.mark.parametrize("membrane", [1e-3, 1e-9, 1e-12, 1e-20])
@pytest.mark.parametrize("turned", [False, True])
def test_the_bounds_hold_the_diffusivity_across_tight_membranes(membrane, turned):
    case = stripes(membrane, STRIPES.T if turned else STRIPES)
    lower, upper = fp.transport(case, method="solve").fem.bounds[:, int(not turned)]
    assert lower < 1 / (1 + 6 / membrane) < upper < lower * (1 + 1e-5)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_bounds_hold_the_conductance_across_tight_membranes_in_3d(solver):
    case = stripes(1e-13, np.tile(STRIPES[:, :4], (4, 1, 1)), "reflecting", fem_solver=solver)
    found = fp.transport(case, across="y", method="solve").fem
    assert found.tortuosity == pytest.approx(1 + 6e13, rel=1e-6)


@pytest.mark.parametrize("rate", [1e-7, 1e-14])
def test_a_slow_decay_takes_everything_from_a_closed_box(rate):
    case = image_case(SQUARE, {0: 1.0, 1: {"decay": rate}}, source_kind="uniform")
    fem = fp.solve(case.updated({"fem.max_unknowns": 1100})).fem
    assert fem.passage["decay"].share == pytest.approx(1, abs=1e-9)
    assert fem.mean_arrival_time == pytest.approx(16 / rate, rel=1e-6)
    assert fem.absorbed_at(16 / rate, "decay") == pytest.approx(1 - 1 / np.e, abs=1e-5)


@pytest.mark.parametrize("membrane", [1e-10, 1e-16])
def test_a_tight_membrane_keeps_the_mean_time_that_it_has_on_a_mesh(membrane):
    case = image_case(SQUARE, {0: 1.0, 1: {"membrane": membrane}}, box_bottom="absorbing")
    grid = fp.solve(case.updated({"fem.max_unknowns": 1100})).fem.passage["bottom"]
    mesh = fp.solve(case.updated({"fem.image_grid": False, "fem.tolerance": 1e-2})).fem
    assert abs(grid.mean_time - mesh.mean_arrival_time) < grid.mean_time_error < 0.01


@pytest.mark.parametrize(
    "options", [{"ksp_type": "preonly", "pc_type": "icc"}, {"ksp_rtol": 0.1}, {"ksp_atol": 1e3}]
)
def test_petsc_options_that_spoil_a_solve_are_corrected_or_refused(options):
    case = image_case(blobs((16, 16, 16), 1.5, 0.6), fem_mesh_size=1, fem_solver="iterative")
    right = fp.transport(case, across="y", method="solve").fem.tortuosity
    try:
        found = fp.transport(
            case.updated({"fem.petsc_options": options}), across="y", method="solve"
        )
    except fp.ComputationError as error:
        assert "fem.petsc_options" in str(error)
    else:
        assert found.fem.tortuosity == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_keep_those_digits(ranks):
    program = f"""
import numpy as np, fpcloak as fp
labels = {{0: 1.0, 1: {{"membrane": 1e-14}}}}
image = {{"values": np.array({STRIPES.tolist()}).T, "labels": labels}}
tables = {{"medium": {{"diffusivity": image}}, "fem": {{"image_grid": True, "max_unknowns": 1100}}}}
closed = fp.Case.from_dict(tables | {{"box": {{"bottom": "reflecting"}}}})
lower, upper = fp.transport(closed, method="solve").fem.bounds[:, 0]
assert lower < 1e-14 / 6 < upper < lower * 1.00001
ends = {{"left": "absorbing", "right": "reflecting", "bottom": "reflecting"}}
case = fp.Case.from_dict(tables | {{"box": ends, "source": {{"wall": "right"}}}})
behind_membranes = (27 + 24 + 17 + 16 + 7 + 5) / 32
assert abs(fp.solve(case).fem.mean_arrival_time * 1e-14 / behind_membranes - 1) < 1e-6
"""
    done = launch("-c", program, ranks=ranks)
    assert done.returncode == 0, done.stderr
