"""States and resetting, by finite elements on an image's own grid."""

import json

import numpy as np
import pytest
from images import (
    HELD,
    PORES,
    ROUND,
    THROUGH,
    binding,
    blobs,
    by_label,
    gated,
    image_case,
    with_inclusions,
)
from mpi4py import MPI
from support import ROOT, largest, launch, slow_but

import fpcloak as fp
from fpcloak.fem.image import subdivision
from fpcloak.fem.solver import solve

CELLS = with_inclusions(blobs((8, 8), 1.2, 0.85, 2), 0.25)
LABELS = PORES | {2: {"diffusivity": 0.3, "membrane": 8.0, "name": "nucleus"}}
# On one grid, an identity holds far more closely than the grid's own error.
SAME_GRID = {"box_bottom": "absorbing", "fem_mesh_size": 1 / 16, "output_times": [0.3, 2.0]}


def solved(image=CELLS, labels=LABELS, **keys):
    return fp.solve(image_case(image, labels, **SAME_GRID | keys)).fem


def inverted(transform, times):
    """Invert a Laplace transform on Talbot's contour."""
    angles = np.pi * (np.arange(24) + 0.5) / 24
    path = angles / np.tan(angles) + 1j * angles
    slope = 1 / np.tan(angles) - angles / np.sin(angles) ** 2 + 1j
    return np.array(
        [(np.exp(9 * path) * transform(9 * path / t) * slope).imag.mean() * 9 / t for t in times]
    )


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("speed", [1.0, 1e5])
def test_uniform_binding_in_si_units_follows_its_transform(dimension, speed):
    depth, diffusivity = 2e-5, 4e-12
    unit, (on, off) = depth**2 / diffusivity, np.array([6.0, 3.0]) * speed
    size, times = [depth / 4, depth, depth / 4][:dimension], np.array([0.2, 1.0, 4.0])
    keys = {"box_size": size, "box_diffusivity": 1e-11, "output_times": times * unit}
    keys |= {"state": binding(on / unit, off / unit), "box_bottom": "absorbing"}
    fem = fp.solve(image_case(np.ones((1, 4, 1)[-dimension:], int), {1: diffusivity}, **keys)).fem

    def slowed(s):
        return s * (1 + on / (s + off))

    absorbed = inverted(lambda s: 1 / np.cosh(np.sqrt(slowed(s))) / s, times)
    free = inverted(lambda s: (1 - 1 / np.cosh(np.sqrt(slowed(s)))) / slowed(s), times)
    assert largest(fem.absorbed - absorbed) < fem.fraction_error < 0.01
    assert largest(fem.in_state["free"] - free) < fem.fraction_error
    assert largest(sum(fem.in_state.values()) + fem.absorbed - 1) < 1e-6
    passage, top = fem.passage["bottom"], [0, depth / 2, 0][:dimension]
    assert abs(passage.mean_time - 1.5 * unit) < passage.mean_time_error < 0.02 * unit
    assert abs(passage.variance / unit**2 - 9 / 6 - on / off**2) < passage.variance_error / unit**2
    from_bound = fem.exit_time_at(top, state="bound") / unit
    assert abs(from_bound - 1.5 - 1 / off) < fem.exit_time_error / unit < 0.02
    curve = fem.state_curves.at(times * unit, "free", False)
    assert largest(curve - fem.in_state["free"]) < 1e-3


@pytest.mark.parametrize("form", ["fick", "ito", "stratonovich", "anti-ito"])
def test_uniform_binding_among_pores_only_stretches_the_time(form):
    static, fem = solved(dynamics_form=form), solved(dynamics_form=form, state=binding(6, 3))
    assert fem.ever_absorbed == pytest.approx(static.ever_absorbed, abs=1e-4)
    assert fem.mean_arrival_time == pytest.approx(3 * static.mean_arrival_time, rel=1e-4)
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (30, 2))
    free = static.steady_at(points)
    assert largest(fem.steady_at(points, state="free") - free) < 1e-4 * largest(free)
    assert largest(fem.steady_at(points, state="bound") - 2 * free) < 1e-4 * largest(free)
    current = static.current_at(points)
    assert largest(fem.current_at(points) - current) < 1e-4 * largest(current)
    assert not fem.current_at(points, 0.3, state="bound").any()


def test_uniform_resetting_obeys_the_renewal_formula():
    rate, keys = 4.0, {"source_kind": "point", "source_position": [0.3, -0.49]}
    keys |= SAME_GRID | {"medium_diffusivity.labels.0": 0.5}
    decaying = solve(image_case(CELLS, LABELS, medium_decay=rate, **keys), MPI.COMM_SELF)
    fem = solved(source_reset=rate, **keys)
    assert fem.ever_absorbed == pytest.approx(1, abs=1e-6)
    # The formula is not linear, so it holds for each of the two schemes.
    chances = np.array([each.evolution.sink_moments[0, 0] for each in decaying.evaluator.draining])
    times = (1 - chances) / (rate * chances)
    assert fem.mean_arrival_time == pytest.approx(np.sqrt(times.prod()), rel=1e-4)


def test_resetting_in_a_slab_has_its_mean_time_and_its_curve():
    times, keys = [0.1, 0.5, 3.0], {"box_bottom": "absorbing", "source_reset": 9.0}
    fem = fp.solve(image_case(np.ones((4, 1), int), output_times=times, **keys)).fem
    passage = fem.passage["bottom"]
    assert abs(passage.mean_time - (np.cosh(3) - 1) / 9) < passage.mean_time_error < 0.02

    def transform(s):
        return (s + 9) / (s * np.cosh(np.sqrt(s + 9)) + 9) / s

    assert largest(fem.absorbed - inverted(transform, times)) < fem.fraction_error < 0.01


@pytest.mark.parametrize("keys", [{}, ROUND], ids=["planar", "round"])
def test_binding_in_the_nucleus_alone_reaches_its_equilibrium(keys):
    image = np.array([[1, 1, 2, 2], [1, 2, 2, 1], [1, 1, 1, 1], [0, 0, 1, 1]])
    # What is bound beside the nucleus' outline must not be released at the rate outside.
    states = binding(by_label(image, 0, 6), by_label(image, 1e3, 2))
    keys = keys | {"state": states, "dynamics_form": "ito", "output_times": [30]}
    fem = solved(image, box_bottom="reflecting", **keys)
    volumes = np.broadcast_to(np.arange(4) + 0.5 if "box_symmetry" in keys else 1, image.shape)
    outside, inside = volumes[image == 1].sum(), volumes[image == 2].sum() / 0.3
    whole = outside + 4 * inside
    assert fem.in_state["bound"][0] == pytest.approx(3 * inside / whole, rel=1e-5)
    assert fem.signals["nucleus"][0] == pytest.approx(4 * inside / whole, rel=1e-5)
    bound = fem.field.on_grid(fem.field.state_density[1, 0])[::4, ::-4].T
    assert not bound[image == 1].any() and np.ptp(bound[image == 2]) < 1e-4 * bound[0, 2]
    assert fem.exit_time_error is None and fem.ever_absorbed == 0


def test_a_closed_pore_in_which_only_a_part_binds_leaves_the_others_their_exit_times():
    image = np.array([[1, 2, 0, 1, 1], [1, 1, 0, 1, 1], [0, 0, 0, 1, 1]])
    fem, static = solved(image, state=binding(by_label(image, 0, 6), 2)), solved(image)
    closed, draining = [-0.4, 0.2], [0.3, 0.1]
    assert np.isnan(fem.exit_time_at(closed))
    assert fem.exit_time_at(draining) == pytest.approx(static.exit_time_at(draining), rel=1e-4)
    assert fem.steady_at(draining) == pytest.approx(static.steady_at(draining), rel=1e-4)
    assert fem.steady_at(closed) == pytest.approx(static.steady_at(closed) * 4 / 7, rel=1e-4)


def test_a_rate_of_release_with_a_step_within_a_cell():
    keys = {"box_bottom": "absorbing", "fem_mesh_size": 1 / 24}
    states = binding(20, "21+20*tanh(1e4*(y-0.13))")
    passage = fp.solve(image_case(np.ones((24, 1), int), state=states, **keys)).fem.passage[
        "bottom"
    ]
    # The time spent free at the height z is z, and binding adds 20/k_off times that.
    exact = 0.5 + 20 * 0.63**2 / 2 + 20 / 41 * (1 - 0.63**2) / 2
    assert abs(passage.mean_time - exact) < passage.mean_time_error < 0.25 * exact


def test_binding_for_ever_is_a_decay_that_stays():
    fem = solved(state=binding(by_label(CELLS, 0, 5), 0))
    decaying = solved(labels=LABELS | {2: LABELS[2] | {"decay": 5.0}})
    assert largest(fem.in_state["bound"] - decaying.absorbed_by_wall["decay"]) < 3e-4
    for name in ("share", "mean_time"):
        expected = getattr(decaying.passage["bottom"], name)
        assert getattr(fem.passage["bottom"], name) == pytest.approx(expected, rel=1e-3)
    assert np.isnan(fem.exit_time_at([0.0, -0.45]))


def test_a_chain_of_immobile_states_that_decay_in_a_closed_pore():
    states = [
        {"name": "deep", "immobile": True, "rates": {"bound": 1.0}, "changes": {"medium.decay": 2}},
        {"name": "free", "rates": {"bound": 4.0}},
        {"name": "bound", "immobile": True, "rates": {"free": 3.0, "deep": 5.0}},
    ]
    fem = solved(state=states, source_state="bound", box_bottom="reflecting")
    generator = np.array([[-3, 0, 5], [0, -4, 3], [1, 4, -8]])
    rates, modes = np.linalg.eig(generator)
    exact = modes * np.linalg.solve(modes, [0, 0, 1]) @ np.exp(np.outer(rates, [0.3, 2.0]))
    assert largest(np.array(list(fem.in_state.values())) - exact) < 2e-4
    assert fem.mean_arrival_time == pytest.approx(-np.linalg.inv(generator)[:, 2].sum(), rel=1e-5)


def test_binding_stretches_a_time_lag_and_leaves_the_flux():
    keys = {"box_size": [0.25, 1.0], "output_times": [0.5, 3.0], "state": binding(6, 3)}
    fem = fp.solve(image_case(np.ones((4, 1), int), **keys, **THROUGH)).fem
    found = fem.permeation["bottom"]
    assert abs(found.steady_flux - 0.5) < found.steady_flux_error < 0.01
    assert abs(found.time_lag - 3 / 6) < found.time_lag_error < 0.01
    assert fem.steady_at([0.0, 0.0], state="bound") == pytest.approx(2, rel=1e-4)


def test_a_reservoir_keeps_feeding_what_binds_for_ever():
    keys = {"box_size": [0.25, 1.0], "output_times": [5, 6], "state": binding(4, 0)}
    fem = fp.solve(image_case(np.ones((4, 1), int), **keys, **THROUGH)).fem
    passed, entered = (fem.permeation[wall] for wall in ("bottom", "top"))
    assert abs(passed.steady_flux - 1 / np.sinh(2)) < passed.steady_flux_error < 0.01
    assert abs(entered.steady_flux + 1 / np.tanh(2)) < entered.steady_flux_error < 0.02
    assert np.diff(fem.in_state["bound"])[0] == pytest.approx(np.tanh(1), rel=2e-3)


def test_resets_too_many_for_iterations_are_refused():
    keys = {"source_reset": 900, "box_bottom": "absorbing", "fem_mesh_size": 1 / 256}
    case = image_case(np.ones((64, 1), int), **keys)
    passage = fp.solve(case).fem.passage["bottom"]
    assert abs(passage.mean_time - np.cosh(30) / 900) < passage.mean_time_error < passage.mean_time
    with pytest.raises(fp.InputError, match=r"Lower source\.reset"):
        fp.solve(case.updated({"fem.solver": "iterative"}))


SLOWER = {"medium.diffusivity.labels.1": 0.1, "box.bottom": "reflecting", "box.left": 2.0}
MEDIA = {
    "gate": {"state": gated(6, "2+2*x", SLOWER), "dynamics_form": "ito", "source_reset": 0.5},
    "membrane": {"state": gated(5, 5, {"medium.diffusivity.labels.2.membrane": "default"})},
    "formula": {"state": binding("60*exp(-40*(y-0.1)^2)", 3), "dynamics_form": "stratonovich"},
    "reservoir": {"state": gated(4, 4, {"box.top": "reflecting"}), "box_top": HELD},
}


@pytest.mark.parametrize("name", slow_but(MEDIA, "formula"))
def test_the_grid_and_a_mesh_agree(name):
    keys = MEDIA[name] | {"box_bottom": "absorbing", "output_times": [0.1, 1.0]}
    case = image_case(CELLS, LABELS, **keys)
    fem, meshed = fp.solve(case).fem, case.updated({"fem.image_grid": False, "fem.tolerance": 1e-3})
    truth = fp.solve(meshed).fem
    assert fem.cuts and not truth.cuts and not fem.warnings
    for ours, theirs in (
        (fem.absorbed_by_wall, truth.absorbed_by_wall),
        (fem.in_state, truth.in_state),
    ):
        assert max(largest(ours[key] - theirs[key]) for key in theirs) < fem.fraction_error
    assert largest(fem.arrival - truth.arrival) < fem.error_estimate
    assert largest(fem.signals["nucleus"] - truth.signals["nucleus"]) < fem.signal_error["nucleus"]
    for sink, passage in fem.passage.items():
        assert abs(passage.mean_time - truth.passage[sink].mean_time) < passage.mean_time_error


@pytest.mark.parametrize("rate", slow_but([1e-3, 5.0, 1e6], 1e6))
def test_iterations_find_what_factors_do_for_states_that_move(rate):
    stack = with_inclusions(blobs((8, 8, 8), 1, 0.7), 0.2)
    states = gated(rate, 2 * rate, SLOWER)
    states[0]["rates"]["bound"] = by_label(stack, 0, 4)
    states.append({"name": "bound", "immobile": True, "rates": {"shut": 2.0}})
    keys = {"state": states, "fem_mesh_size": 1 / 8}
    one, other = (solved(stack, fem_solver=each, **keys) for each in ("direct", "iterative"))
    assert largest(one.absorbed - other.absorbed) < 1e-5
    assert one.mean_arrival_time == pytest.approx(other.mean_arrival_time, rel=1e-5)
    np.testing.assert_allclose(one.field.exit_time, other.field.exit_time, rtol=1e-3)


def test_states_count_in_the_memory_that_is_asked_for_first(monkeypatch):
    monkeypatch.setattr(subdivision, "memory_per_rank", lambda _: 1e6)
    assert solved().cuts == (2, 2)
    with pytest.raises(fp.InputError, match="would need about"):
        solved(state=gated(1, 1, SLOWER))


def test_a_rate_that_is_negative_in_one_voxel_is_refused():
    rates = np.ones((256, 256))
    rates[100, 7] = -1
    rate = {"values": rates, "interpolation": "pixels"}
    with pytest.raises(fp.InputError, match=r"rates\.bound is -1 at"):
        solved(np.ones((256, 256), int), PORES, state=binding(rate, 1), fem_mesh_size=1)


ON_RANKS = """
import json, numpy as np, fpcloak as fp
from images import *
stack = with_inclusions(blobs((6, 5, 5), 1, 0.6), 0.2)
labels = PORES | {2: {"diffusivity": 0.3, "name": "nucleus"}}
states = gated(6, "2+x", {"medium.diffusivity.labels.2.membrane": 3.0})
states[0]["rates"]["bound"] = by_label(stack, 0, 4)
states.append({"name": "bound", "immobile": True, "rates": {"open": "max(8*z, 0)"}})
keys = {"box_bottom": "absorbing", "fem_mesh_size": 1, "output_times": [0.1, 1]}
stage = {"start": 0.3, "changes": {"box.top": 2.0, "medium.diffusivity.labels.1": 2.0}}
parts = []
for more in (
    {"state": states, "source_reset": 0.5, "fem_solver": "iterative"},
    {"state": binding(3, 1), "box_top": HELD, "stage": [stage]},
):
    fem = fp.solve(image_case(stack, labels, **keys | more)).fem
    points = np.linspace(-0.39, 0.4, 30).reshape(10, 3)
    parts += [fem.absorbed, *fem.in_state.values(), fem.signals["nucleus"], fem.arrival_map]
    parts += [fem.density_at(points, 0.7, state="bound"), fem.current_at(points, 0.7)]
if fp.is_root():
    print(json.dumps([np.ravel(part).tolist() for part in parts]))
"""


@pytest.mark.slow
def test_ranks_change_nothing():
    runs = [launch("-c", ON_RANKS, ranks=count, cwd=ROOT / "tests") for count in (1, 2)]
    assert not any(run.returncode for run in runs), [run.stderr for run in runs]
    for serial, parallel in zip(*(json.loads(run.stdout) for run in runs), strict=True):
        np.testing.assert_allclose(parallel, serial, atol=1e-3 * largest(serial))
