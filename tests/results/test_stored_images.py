"""Results on an image's grid are stored whole, and those that were meshed go on."""

import shutil

import numpy as np
import pytest
from support import ROOT

import fpcloak as fp
from fpcloak.model.identity import fingerprint

SAMPLE = ROOT / "tests/data/format-1-image"


def test_a_stored_stack_opens_with_its_fields():
    stored, case = fp.load(SAMPLE / "stack"), fp.Case.from_file(SAMPLE / "stack.toml")
    fresh = fp.solve(case).fem
    assert fingerprint(stored.case) == fingerprint(case)
    assert (stored.verdict, stored.fem.cuts) == ("agree", (2, 2, 2))
    np.testing.assert_allclose(stored.fem.arrival_map, fresh.arrival_map, atol=1e-3)
    np.testing.assert_allclose(stored.fem.field.density, fresh.field.density, atol=1e-3)
    across = fp.load(SAMPLE / "across").fem
    assert across.bounds[0] < across.conductance < across.bounds[1]
    assert across.flux.shape == (5, 4, 3, 3) and across.flux[..., 0].mean() == pytest.approx(1)


@pytest.mark.slow
def test_an_image_that_was_meshed_is_solved_on_a_mesh_again(tmp_path):
    shutil.copytree(SAMPLE / "meshed", out := tmp_path / "out")
    case = fp.Case.from_file(SAMPLE / "grains.toml")
    taken_up, fresh = fp.solve(case, out), fp.solve(case).fem
    assert (taken_up.fem.cuts, taken_up.case.fem.tolerance) == (None, 1e-4)
    stored = fp.load(SAMPLE / "meshed").fem
    assert np.abs(taken_up.fem.arrival - stored.arrival).max() < stored.error_estimate
    assert taken_up.fem.mean_arrival_time == pytest.approx(
        stored.mean_arrival_time, rel=stored.error_estimate
    )
    assert fresh.cuts
    error = fresh.mean_arrival_time - taken_up.fem.mean_arrival_time
    assert abs(error) < fresh.passage["bottom"].mean_time_error


def test_the_commands_on_a_stack_write_fields_for_paraview(cli):
    import pyvista

    sealed = ["--set=box.bottom=reflecting", "--set=medium.diffusivity.labels.2=reflecting"]
    assert cli("show", SAMPLE / "stack.toml", "-o", "medium.png")[0] == 0
    assert cli("solve", SAMPLE / "stack.toml", "-o", "out")[0] == 0
    options = ["--across=x", "--method=solve", "-o", "across"]
    assert cli("transport", SAMPLE / "stack.toml", *sealed, *options)[0] == 0
    density, flux = pyvista.read("out/density_0.vti"), pyvista.read("across/flux.vti")
    assert density.bounds == pytest.approx((-0.5, 0.5, -0.4, 0.4, -0.3, 0.3))
    mass = np.nansum(density["P"]) * np.prod(density.spacing)
    assert mass == pytest.approx(fp.load("out").fem.remaining[0], rel=1e-5)
    # The file's voxel [1, 1, 1] is solid, and its [1, 1, 3] is not.
    solid, pore = (flux["flux"][flux.find_containing_cell([x, 0.1, 0])] for x in (-0.2, 0.2))
    assert not solid.any() and pore[0] > 0
