"""Stages and formulas of t, by finite elements on an image's own grid."""

import numpy as np
import pytest
from images import HELD, PORES, binding, blobs, by_label, image_case, with_inclusions
from support import largest, slow_but

import fpcloak as fp

CELLS = with_inclusions(blobs((8, 8), 1.2, 0.85, 2), 0.25)
LABELS = PORES | {2: {"diffusivity": 0.3, "name": "nucleus"}}


def stage(start, changes):
    return {"start": start, "changes": changes}


@pytest.mark.parametrize("form", slow_but(["fick", "ito"], "ito"))
def test_a_diffusivity_that_changes_everywhere_alike_only_changes_the_clock(form):
    keys = {"box_bottom": "absorbing", "fem_mesh_size": 1 / 8, "dynamics_form": form}
    labels = PORES | {1: {"diffusivity": "1+0.8*sin(2*pi*t)"}}
    labels[2] = {"diffusivity": "0.3*(1+0.8*sin(2*pi*t))"}
    times = np.array([0.2, 0.7, 2.4])
    case = image_case(CELLS, labels, output_times=times, dynamics_period=1, **keys)
    clock = times + 0.8 * (1 - np.cos(2 * np.pi * times)) / (2 * np.pi)
    fem = fp.solve(case).fem
    static = fp.solve(image_case(CELLS, LABELS, output_times=clock, **keys)).fem
    assert largest(fem.absorbed - static.absorbed) < 3e-4
    assert largest(fem.field.density - static.field.density) < 2e-3 * largest(static.field.density)
    assert fem.ever_absorbed == pytest.approx(static.ever_absorbed, abs=3e-4)
    with pytest.raises(fp.InputError, match="no field of exit times"):
        fem.exit_time_at([0.0, 0.0])


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_wall_that_begins_to_absorb_in_si_units(dimension):
    depth, diffusivity, elapsed = 2e-5, 4e-12, np.array([0.05, 0.5])
    unit, n = depth**2 / diffusivity, (np.arange(99)[:, None] + 0.5) * np.pi
    keys = {"box_size": [depth / 8, depth, depth / 8][:dimension], "box_diffusivity": 1e-11}
    keys |= {"source_kind": "uniform", "output_times": (0.3 + elapsed) * unit}
    keys |= {"stage": [stage(0.3 * unit, {"box.bottom": "absorbing"})]}
    fem = fp.solve(image_case(np.ones((1, 8, 1)[-dimension:], int), {1: diffusivity}, **keys)).fem

    def exact(elapsed):
        return 1 - (2 / n**2 * np.exp(-(n**2) * elapsed)).sum(axis=0)

    assert largest(fem.absorbed - exact(elapsed)) < fem.fraction_error < 0.02
    soon = np.geomspace(1e-4, 0.1, 20)
    assert largest(fem.absorbed_at((0.3 + soon) * unit) - exact(soon)) < fem.fraction_error
    assert fem.absorbed_at(0.29 * unit) == 0
    passage = fem.passage["bottom"]
    assert abs(passage.mean_time - (0.3 + 1 / 3) * unit) < passage.mean_time_error < 0.02 * unit
    # It has spent 0.3 there evenly, and then ½ at the top.
    top, volume = [0, depth / 2, 0][:dimension], np.prod(keys["box_size"])
    assert fem.steady_at(top) * volume / unit == pytest.approx(0.8, rel=2e-3)


def test_the_density_is_continuous_through_a_stage_and_then_finds_its_new_weights():
    changes = {"medium.diffusivity.labels.2.potential": -1.0}
    changes["medium.diffusivity.labels.2.membrane"] = 5.0
    keys = {"source_kind": "uniform", "stage": [stage(0.5, changes)], "fem_mesh_size": 1 / 16}
    case = image_case([[1, 1, 2, 1]], LABELS, output_times=[0.5, 0.5001, 30], **keys)
    fem = fp.solve(case).fem
    before, after, finally_ = fem.signals["nucleus"]
    assert before == pytest.approx(1 / 4, rel=1e-6) and after == pytest.approx(1 / 4, abs=2e-3)
    assert finally_ == pytest.approx(np.e / (3 + np.e), rel=1e-4)
    assert fem.density_at([0.125, 0.0], 0.5001) == pytest.approx(4, rel=0.02)
    assert fem.steady_at([0.125, 0.0]) == pytest.approx(16 * finally_, rel=1e-4)


def test_a_stage_releases_what_the_nucleus_has_bound():
    image, release = np.array([[1, 2, 2, 1]]), stage(5, {"state.free.rates.bound": 0})
    keys = {"state": binding(by_label(image, 0, 6), 3), "stage": [release], "fem_mesh_size": 1 / 8}
    fem = fp.solve(image_case(image, LABELS, output_times=[5, 5.2], **keys)).fem
    assert largest(fem.in_state["bound"] - 0.5 * np.exp([0, -0.6])) < 1e-4
    assert fem.density_at([0.1, 0], 5.2, state="bound") == pytest.approx(4 / np.e**0.6, rel=1e-3)


def test_a_medium_that_never_rests_says_what_it_lacks():
    keys = {"box_top": {"concentration": "1+sqrt(1+t)"}, "box_bottom": "absorbing"}
    fem = fp.solve(image_case([[1], [1]], output_times=[1], fem_mesh_size=1 / 8, **keys)).fem
    assert fem.permeation["bottom"].steady_flux is None and fem.ever_absorbed is None
    assert "never stops changing" in " ".join(fem.warnings) and fem.field.steady is None
    with pytest.raises(fp.InputError, match="no steady state"):
        fem.steady_at([0.0, 0.0])


WELL = stage(0.1, {"medium.diffusivity.labels.2.potential": -1.0})
CORNER = np.array([[1, 1, 1], [2, 2, 1], [1, 1, 1]])
MEDIA = {
    "well": {"stage": [WELL], "dynamics_form": "stratonovich"},
    "wash": {"box_top": HELD, "stage": [stage(0.2, {"box.top": 5.0})], "dynamics_form": "ito"},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MEDIA)
def test_the_grid_and_a_mesh_agree(name):
    keys = MEDIA[name] | {"box_bottom": 20.0, "output_times": [0.15, 1.0]}
    fem = fp.solve(image_case(CORNER, LABELS, fem_mesh_size=1 / 36, **keys)).fem
    truth = fp.solve(
        image_case(CORNER, LABELS, fem_image_grid=False, fem_tolerance=3e-3, **keys)
    ).fem
    assert fem.cuts and not truth.cuts
    assert largest(fem.absorbed - truth.absorbed) < fem.fraction_error < 0.01
    assert largest(fem.signals["nucleus"] - truth.signals["nucleus"]) < fem.signal_error["nucleus"]
    for sink, passage in fem.passage.items():
        assert abs(passage.mean_time - truth.passage[sink].mean_time) < passage.mean_time_error
