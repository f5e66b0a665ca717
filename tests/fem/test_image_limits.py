"""What an image's grid cannot do is refused before the solve, or warned of after it."""

import math
import tracemalloc

import numpy as np
import pytest
import pyvista
from images import blobs, image_case

import fpcloak as fp
from fpcloak.fem.image import index_limit
from fpcloak.fem.image.network_solver import NetworkSolver
from fpcloak.results.exports import write_flux

STACK = blobs((10, 10, 10), 1, 0.8)
ASKED = {
    "solve": lambda case: fp.solve(case.updated({"box.bottom": "absorbing"})),
    "transport": lambda case: fp.transport(case, across="x", method="solve"),
}


@pytest.mark.parametrize("question", ASKED)
@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (700, "unknowns, and .* crop, or install a 64-bit PETSc"),
        (3000, "nonzeros on a rank, .* at least 2 ranks, or install a 64-bit PETSc"),
        (6000, "nonzeros on a rank, .* 64-bit PETSc"),  # 800 cells fit, and their vertices do not
    ],
)
def test_too_many_indices_are_refused_before_any_solve(monkeypatch, question, limit, message):
    monkeypatch.setattr(index_limit, "MOST_INDEX", limit)
    monkeypatch.setattr(NetworkSolver, "__init__", lambda *_: pytest.fail("a solve began"))
    with pytest.raises(fp.InputError, match=message):
        ASKED[question](image_case(STACK))


def test_voxels_are_cut_no_further_than_the_indices_allow(monkeypatch):
    monkeypatch.setattr(index_limit, "MOST_INDEX", 20_000)
    found = ASKED["transport"](image_case(STACK, fem_tolerance=1e-3)).fem
    assert max(found.cuts) == 1 and "32-bit indices" in " ".join(found.warnings)


@pytest.mark.parametrize("shape", [(5, 7), (3, 5, 7)])
def test_the_flux_that_paraview_reads_is_that_of_the_result(tmp_path, shape):
    case = image_case(blobs(shape, 1, 0.9), fem_mesh_size=0.1)
    flux = fp.transport(case, tmp_path, across="x", method="solve").fem.flux
    grid = pyvista.read(tmp_path / "flux.vti")
    centres = grid.cell_centers().points[:, : len(shape)]
    voxels = ((centres - case.box.bounds[0]) * 7).astype(int)
    np.testing.assert_array_equal(grid["flux"][:, : len(shape)], flux[tuple(voxels.T)])


def test_writing_the_flux_makes_no_copy_of_it(tmp_path):
    case = image_case(blobs((24, 24, 24), 2, 0.7), fem_mesh_size=1)
    flux = ASKED["transport"](case).fem.flux
    write_flux(tmp_path / "first.vti", case.box.bounds, flux)  # which loads VTK
    tracemalloc.start()
    write_flux(tmp_path / "flux.vti", case.box.bounds, flux)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < flux.nbytes / 4


def test_a_file_that_vtk_cannot_write_is_an_error(tmp_path):
    with pytest.raises(OSError, match=r"flux\.vti"):
        write_flux(tmp_path / "missing" / "flux.vti", np.eye(2), np.ones((2, 2, 2), np.float32))


@pytest.mark.parametrize(("decay", "warns"), [(4.0, False), (1e6, True)])
def test_the_exit_time_has_an_estimate_and_an_unresolved_layer_warns(decay, warns):
    """With L = 2 and D = 3, τ = (1 − cosh(q(L − y))/cosh(qL))/k, where q² = k/D."""
    keys = {"box_bottom": "absorbing", "box_size": [0.5, 2], "box_diffusivity": 3}
    case = image_case(
        np.ones((8, 2), int), {1: 3.0}, medium_decay=decay, fem_mesh_size=1 / 16, **keys
    )
    fem, heights, q = fp.solve(case).fem, np.geomspace(1e-4, 2, 200), math.sqrt(decay / 3)
    ratio = (np.exp(-q * heights) + np.exp(q * (heights - 4))) / (1 + math.exp(-4 * q))
    found = fem.exit_time_at(np.column_stack([0 * heights, heights - 1]))
    error = np.abs(found - (1 - ratio) / decay).max()
    assert error < fem.exit_time_error < 10 * error
    for field in ("exit time", "steady state"):
        assert any(field in warning for warning in fem.warnings) == warns


@pytest.mark.parametrize("contrast", [6, 30, 100])
def test_the_estimate_covers_the_error_in_a_checkerboard(contrast):
    """Its conductance is the geometric mean, by Keller's duality."""
    board = np.indices((4, 4)).sum(axis=0) % 2
    case = image_case(board, {0: 1.0, 1: contrast}, "periodic", fem_max_unknowns=5000)
    found = fp.transport(case, method="solve").fem
    assert found.diffusivity[0, 0] == pytest.approx(math.sqrt(contrast), rel=found.error_estimate)
    assert found.bounds[0, 0] < math.sqrt(contrast) < found.bounds[1, 0]
