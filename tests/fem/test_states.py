"""The elements with states and resetting, against references, closed forms and identities."""

import json
from dataclasses import replace

import numpy as np
import pytest
from protocols import WITH_STATES, case_of, largest_error
from scipy.linalg import expm
from support import ROOT, launch
from switching import binding_transforms, reset_transforms, transform_of, with_binding
from switching_cases import CASES, LINE, PLAIN, binding, cell, pair

import fpcloak as fp

RATES = [1e-3, 1.0, 1e3, 1e6]
OTHER_FORMS = ["stratonovich", "anti-ito", "fick", "transformed"]
REGIONS = [
    fp.Disc([0.1, 0], 0.2, diffusivity=0.3, membrane=3.0),
    fp.Rectangle([-0.25, -0.1], [0.15, 0.3], diffusivity=[2, 0.5, 1]),
    fp.Disc([0.3, -0.3], 0.05, boundary=5.0, name="target"),
]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def solved(case, **keywords):
    fem = fp.solve(replace(case, **keywords)).fem
    start = fem.absorbed + fem.remaining + fem.trapped
    np.testing.assert_allclose(start, case.start_amount, atol=1e-9 * fem.amount)
    if fem.in_state:
        np.testing.assert_allclose(
            sum(fem.in_state.values()), fem.remaining, atol=1e-9 * fem.amount
        )
    return fem


def assert_mean_time(fem, exact):
    (passage,) = fem.passage.values()
    assert not fem.warnings
    assert abs(passage.mean_time - exact) <= passage.mean_time_error < 2e-3 * exact


@pytest.mark.parametrize("name", WITH_STATES)
def test_the_references_are_met_at_the_defaults_and_on_request(name):
    usual, fine = solved(case_of(name)), solved(case_of(name, {"fem.tolerance": 1e-6}))
    assert largest_error(name, usual) < usual.error_estimate < 1e-4
    assert largest_error(name, fine) < 1e-7 and fine.error_estimate < 1e-6


def test_a_wrong_rate_misses_the_reference():
    assert largest_error("gate", solved(case_of("gate", {"state.shut.rates.open": 2.02}))) > 1e-3


@pytest.mark.parametrize("on", RATES)
@pytest.mark.parametrize("off", [1e-3, 1e6])
def test_binding_stretches_the_mean_and_adds_to_the_variance_at_any_rate(on, off):
    fem, slowing = solved(fp.Case(box=LINE, states=binding(on, off))), 1 + on / off
    assert_mean_time(fem, slowing / 2)
    variance = slowing**2 / 6 + on / off**2
    assert abs(fem.passage["right"].variance - variance) <= fem.passage["right"].variance_error


@pytest.mark.parametrize("rate", RATES)
def test_a_gate_adds_the_resistance_of_its_layer_at_any_rate(rate):
    fem = solved(fp.Case(box=LINE, states=pair({"box.right": "reflecting"}, 3 * rate, rate)))
    depth = 1 / np.sqrt(4 * rate)
    assert_mean_time(fem, 1 / 2 + 3 * depth * np.tanh(1 / depth / 2))


@pytest.mark.parametrize("rate", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("box", [LINE, fp.Box()])
def test_resetting_to_a_wall_has_its_closed_form(box, rate):
    fem = solved(fp.Case(box=box, cloak=PLAIN, source=fp.Source(reset=rate)))
    assert_mean_time(fem, (np.cosh(np.sqrt(rate)) - 1) / rate)


def test_the_quickest_resets_to_a_uniform_source_have_their_closed_form():
    chance = np.tanh(1e3) / 1e3
    fem = solved(fp.Case(box=LINE, source=fp.Source("uniform", reset=1e6)))
    assert_mean_time(fem, (1 / chance - 1) / 1e6)


def test_resets_that_let_nothing_arrive_say_so_and_keep_their_density():
    fem = solved(fp.Case(box=LINE, source=fp.Source(reset=1e6)))
    assert fem.mean_arrival_time is None and fem.absorbed.max() < 1e-12 and not fem.curves.settled
    assert "source.reset is so quick" in fem.warnings[0] and np.isnan(fem.exit_time_at([0.1]))
    x = np.array([0, 0.001, 0.004])
    np.testing.assert_allclose(fem.density_at(x, 0.5), 1e3 * np.exp(-1e3 * x), rtol=1e-4)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [("3e4*exp(-((x-0.6)/1e-4)^2)", 3 * np.sqrt(np.pi) * 0.4), ("4+4*tanh((x-0.6)/1e-7)", 0.64)],
)
def test_a_narrow_rate_and_a_step_are_found(rate, integral):
    # A particle is free at x for the time (1 − x) dx.
    assert_mean_time(solved(fp.Case(box=LINE, states=binding(rate, 2.0))), 1 / 2 + integral / 2)


@pytest.mark.parametrize(
    ("regions", "form"),
    [(REGIONS, "ito"), ([], "ito"), slow(REGIONS, "stratonovich")]
    + [slow([], form) for form in OTHER_FORMS],
)
def test_uniform_binding_and_resetting_follow_from_the_static_transform(regions, form):
    case, s = fp.Case(regions=regions, form=form), 1.5
    assert (case.cloak.kind == "nonlinear") == (not regions)
    bound, reset = solved(with_binding(case, 3.0, 2.0)), solved(case.updated({"source.reset": 5}))
    shares, in_bound = binding_transforms(case, 3.0, 2.0, s)
    for fem, exact in ((bound, shares), (reset, reset_transforms(case, 5.0, s))):
        assert not fem.warnings
        for sink, share in exact.items():
            assert transform_of(fem.curves, sink, s) == pytest.approx(share, abs=2e-5)
    assert transform_of(bound.state_curves, "bound", s) == pytest.approx(s * in_bound, abs=4e-4)


def test_quick_binding_only_slows_the_clock_even_on_the_way_into_a_trap():
    case = fp.Case(form="anti-ito")
    static = fp.solve(case).fem
    bound = solved(with_binding(case, 1e8, 1e6, times=[101 * time for time in case.times]))
    np.testing.assert_allclose(bound.trapped, static.trapped, atol=5e-6)
    np.testing.assert_allclose(bound.arrival, static.arrival, atol=2e-5)


@pytest.mark.parametrize("form", ["ito", "stratonovich", "fick"])
def test_a_plane_of_stripes_gives_the_line_s_answer_in_other_units(form):
    """One state has a membrane, a jump of its potential and a decay that the other lacks."""

    def case(box, region, length, time):
        changes = {"region.film.membrane": 2 * length / time, "region.film.potential": 1.0}
        changes |= {"medium.decay": 0.5 / time, "box.right": 3 * length / time}
        states = pair(changes, f"(4+3*x/{length})/{time}", 2 / time)
        source = fp.Source(wall="left", reset=1 / time, amount=2.0)
        times = [0.1 * time, time]
        return fp.Case(
            box=box, regions=[region], states=states, source=source, times=times, form=form
        )

    line = solved(case(LINE, fp.Interval([0.4, 0.7], diffusivity=0.3, name="film"), 1, 1))
    walls = {"left": "reflecting", "right": "absorbing", "bottom": "periodic", "top": "periodic"}
    box = fp.Box(bounds=[[0, 3], [0, 0.6]], diffusivity=4.5, **walls)
    film = fp.Rectangle([1.65, 0.3], [0.9, 0.6], diffusivity=0.3 * 4.5, name="film")
    plane = solved(case(box, film, 3, 2))
    for name in ("in_state", "absorbed_by_wall"):
        for key, values in getattr(line, name).items():
            np.testing.assert_allclose(getattr(plane, name)[key], values, atol=plane.error_estimate)
    x, points = [0.2, 0.5, 0.9], [[0.6, 0.1], [1.5, 0.2], [2.7, 0.5]]
    for state in ("a", "b", None):
        expected = line.density_at(x, 1.0, state=state) / 1.8
        np.testing.assert_allclose(plane.density_at(points, 2.0, state=state), expected, rtol=1e-3)
        expected = 2 * line.exit_time_at(x, state=state)
        np.testing.assert_allclose(plane.exit_time_at(points, state=state), expected, rtol=1e-4)
        expected = line.current_at(x, state=state).ravel() / 0.6
        np.testing.assert_allclose(plane.current_at(points, state=state)[:, 0], expected, rtol=2e-3)


def test_a_state_that_is_never_entered_changes_nothing():
    """The mesh is cut and graded for a state that stays empty, and must still serve the other."""
    block = fp.Rectangle([0, 0], [0.4, 0.3], diffusivity=[2, 0.7, 1], name="block")
    case = fp.Case(regions=[block], form="stratonovich")
    other = {"region.block.membrane": 0.1, "region.block.diffusivity": 5.0, "box.bottom": 1.0}
    static = fp.solve(case).fem
    fem = solved(case, states=[fp.State("own"), fp.State("other", other, {"own": 1.0})])
    allowed = fem.error_estimate + static.error_estimate
    np.testing.assert_allclose(fem.arrival, static.arrival, atol=allowed)
    assert fem.in_state["other"].max() < 1e-12


def test_a_chain_of_immobile_states_holds_a_point_source_and_decays():
    states = [
        fp.State("held", {"medium.decay": 0.5}, {"loose": 2.0}, immobile=True),
        fp.State("loose", rates={"held": 1.0, "free": 3.0}, immobile=True),
        fp.State("free", rates={"held": 4.0}),
    ]
    box, times = fp.Box(bounds=[[0, 1]], right="reflecting"), [0.1, 1.0, 20.0]
    source = fp.Source("point", [0.5])
    fem = solved(fp.Case(box=box, source=source, states=states, times=times, probes={"x": "x"}))
    rates = np.array([[-2.5, 1, 4], [2, -4, 0], [0, 3, -4]])
    exact = np.array([expm(time * rates)[:, 0] for time in times])
    np.testing.assert_allclose(np.transpose([*fem.in_state.values()]), exact, atol=1e-5)
    assert fem.signals["x"] == pytest.approx(0.5 * exact.sum(axis=1), abs=1e-5)
    assert fem.exit_time_at([0.8], state="loose") == pytest.approx(
        -np.linalg.inv(rates)[:, 1].sum()
    )
    by_state = [each.totals for each in fem.evaluator.occupancy().states]
    np.testing.assert_allclose(by_state, exact.T, atol=1e-5)


@pytest.mark.parametrize("left", ["reflecting", {"concentration": 2.0}])
def test_binding_for_ever_is_a_decay_whose_mass_stays(left):
    case = fp.Case(box=fp.Box(bounds=[[0, 1]], left=left), times=[0.05, 0.5, 30])
    fem, decaying = solved(with_binding(case, "4*x", 0.0)), case.updated({"medium.decay": "4*x"})
    expected = fp.solve(decaying).fem
    taken = expected.absorbed_by_wall
    np.testing.assert_allclose(fem.in_state["bound"], taken["decay"], atol=1e-5, rtol=1e-6)
    np.testing.assert_allclose(fem.absorbed_by_wall["right"], taken["right"], atol=1e-5, rtol=1e-6)
    assert "never leave" in fem.warnings[0] and np.isnan(fem.exit_time_at([0.5]))
    if case.is_fed:
        assert np.isnan(fem.steady_at([0.5]))
        assert fem.steady_at([0.5], state="free") == pytest.approx(expected.steady_at([0.5]))
    else:
        assert fem.passage["right"].mean_time == pytest.approx(expected.passage["right"].mean_time)


def test_binding_lengthens_the_time_lag_and_keeps_the_flux():
    box = fp.Box(bounds=[[0, 2]], diffusivity=0.5, left={"concentration": 3.0})
    fem = solved(fp.Case(box=box, states=binding(6.0, 2.0)))
    assert fem.permeation["right"].steady_flux == pytest.approx(0.75)
    assert fem.permeation["right"].time_lag == pytest.approx(4 * 4 / (6 * 0.5))
    # What is bound beside the wall is not held at the reservoir's concentration.
    assert fem.density_at([0.0], 0.5, state="bound") == pytest.approx(9 * (1 - np.exp(-1)), 1e-3)


def test_a_closed_sphere_settles_to_the_balance_of_its_states():
    box = fp.Box(bounds=[[0, 1]], symmetry="sphere", right="reflecting")
    case = fp.Case(box=box, source=fp.Source("uniform"), states=binding("5*x", 2.0), times=[40.0])
    fem, free = solved(case), 1 / (1 + 2.5 * 3 / 4)
    assert fem.in_state["free"] == pytest.approx(free) and not fem.warnings
    assert fem.steady_at([0.4], state="bound") == pytest.approx(free / (4 / 3 * np.pi), rel=1e-5)


def test_a_reset_empties_a_sealed_cell_or_fills_it():
    sealed = fp.Interval([0.2, 0.4], membrane=0.0)
    case = fp.Case(box=LINE, regions=[sealed], times=[0.5, 200.0])
    emptied = solved(case, source=fp.Source("uniform", reset=2.0))
    chance = np.tanh(0.6 * np.sqrt(2)) / np.sqrt(2)
    assert_mean_time(emptied, (1 / chance - 1) / 2)
    states = [fp.State("a", {"source.reset": 2.0}, {"b": 1.0}), fp.State("b")]
    stuck = solved(case, source=fp.Source("point", [0.3]), states=states)
    assert stuck.absorbed.max() < 1e-12 and stuck.in_state["a"][0] == pytest.approx(np.exp(-0.5))


@pytest.mark.parametrize("release", [3.0, 0.0])
def test_binding_in_part_of_a_sealed_cell_leaves_the_exit_time_outside_it(release):
    sealed, rate = fp.Interval([0.0, 0.4], membrane=0.0), "max(0, 20*(0.2-x))"
    case = fp.Case(box=LINE, regions=[sealed], source=fp.Source("uniform"), times=[400.0])
    fem = solved(case, states=binding(rate, release))
    assert fem.exit_time_at([0.7, 0.3]) == pytest.approx([0.135, np.nan], nan_ok=True)
    assert fem.in_state["bound"] == pytest.approx(0.4 / (1 + release), abs=1e-6)
    assert bool(fem.warnings) == (not release)


def test_binding_for_ever_beside_a_deep_well_gets_its_share():
    case = fp.Case(box=LINE, medium=fp.Medium(potential="30*x^2"))
    decaying = fp.solve(case.updated({"medium.decay": 1e-11})).fem.passage["right"]
    passage = solved(with_binding(case, 1e-11, 0.0)).passage["right"]
    assert 0.1 < passage.share < 0.9 and passage.share == pytest.approx(decaying.share, rel=1e-4)


@pytest.mark.slow
def test_a_membrane_that_closes_later_keeps_what_is_inside_it():
    closing = fp.Stage(0.3, {"region.cell.membrane": 0.0})
    case = fp.Case(regions=[cell(diffusivity=0.3)], states=binding(3.0, 2.0), times=[0.3, 1.0])
    fem, open_for_ever = solved(case, stages=[closing]), solved(case)
    np.testing.assert_allclose(fem.signals["cell"], open_for_ever.signals["cell"][0], atol=1e-5)


@pytest.mark.slow
def test_a_cloak_still_hides_on_the_layers_that_it_shares_with_another():
    cloak = fp.NonlinearCloak(0.25, 0.35, epsilon=0.05)
    states = [fp.State("on"), fp.State("off", {"cloak.epsilon": 0.25}, {"on": 1.0})]
    free = fp.solve(fp.Case(cloak=PLAIN)).fem
    fem = solved(fp.Case(cloak=cloak, form="transformed", states=states))
    np.testing.assert_allclose(fem.arrival, free.arrival, atol=fem.error_estimate)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cloak on and off", "gated membrane", "bound on a wall"])
def test_the_estimate_covers_the_error_in_each_state(name):
    case = CASES[name]()
    fem, fine = solved(case), solved(case.updated({"fem.tolerance": 3e-6}))
    misses = [fem.arrival - fine.arrival, *(v - fine.in_state[k] for k, v in fem.in_state.items())]
    assert not fem.warnings and max(np.abs(each).max() for each in misses) < fem.error_estimate


def test_a_layer_that_no_cell_resolves_is_in_the_estimate():
    states = pair({"box.bottom": "reflecting"}, 3e7, 1e7)
    settings = fp.FemSettings(degree=4, mesh_size=2.0)
    fem = solved(fp.Case(cloak=PLAIN, states=states, fem=settings, times=[1.0]))
    passage = fem.passage["bottom"]
    assert 1e-4 < abs(passage.mean_time - 1 / 2 - 3 / np.sqrt(4e7)) < passage.mean_time_error


@pytest.mark.slow
def test_three_dimensions_with_iterations_give_the_answer_of_a_sphere():
    changes = {"region.core.membrane": 2.0, "region.core.diffusivity": 0.5}
    states = [fp.State("a", {}, {"b": 9.0, "c": 5.0}), fp.State("b", changes, {"a": 6.0})]
    states.append(fp.State("c", {}, {"b": 8.0}, immobile=True))
    shared = {"states": states, "times": [0.05, 0.3], "source": fp.Source("region", region="core")}
    box = fp.Box(bounds=[[0, 0.4]], symmetry="sphere", right="reflecting")
    core = fp.Interval([0, 0.2], name="core", diffusivity=2.0)
    sphere = solved(fp.Case(box=box, regions=[core], medium=fp.Medium(decay=3.0), **shared))
    regions = [
        fp.Disc([0, 0, 0], 0.4, membrane=0.0),
        fp.Disc([0, 0, 0], 0.2, name="core", diffusivity=2.0),
    ]
    settings = fp.FemSettings(solver="iterative", tolerance=3e-3)
    solid = fp.Case(box=fp.Box(dimension=3), regions=regions, medium=fp.Medium(decay=3.0), **shared)
    fem = solved(solid, fem=settings)
    assert not fem.warnings
    np.testing.assert_allclose(fem.signals["core"], sphere.signals["core"], atol=3e-4)


def summary(solver):
    """Numbers of a case with everything that ranks must share."""
    states = [
        fp.State("bound", {"medium.decay": 0.3}, {"a": "2+x", "stuck": 0.5}, immobile=True),
        fp.State("a", {"region.cell.membrane": 2.0}, {"bound": 3.0, "b": 1.0}),
        fp.State("b", {"medium.potential": "y", "box.bottom": 3.0}, {"a": 4.0}),
        fp.State("stuck", immobile=True),
    ]
    case = fp.Case(
        regions=[cell(diffusivity=0.4)],
        source=fp.Source(reset=1.0),
        states=states if solver == "direct" else [replace(states[0], rates={"a": 2}), *states[1:3]],
        fem=fp.FemSettings(solver=solver, degree=3, mesh_size=0.3, tolerance=1e-2),
        times=[0.3],
    )
    fem = fp.solve(case).fem
    at_points = fem.density_at([[0.1, 0.1], [0.4, -0.3]], 0.3, state="bound")
    totals = fem.evaluator.occupancy().totals
    parts = [*fem.in_state.values(), fem.arrival[0], at_points, totals, fem.signals["cell"]]
    return np.concatenate([*parts, [fem.mean_arrival_time]]).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "solver"), [(2, "iterative"), (3, "direct")])
def test_ranks_change_nothing(ranks, solver):
    code = (
        "import sys; sys.path[:0] = '.', 'fem'\n"
        "import fpcloak as fp; from test_states import summary\n"
        f"found = summary('{solver}'); fp.is_root() and print(found)"
    )
    done = launch("-c", code, ranks=ranks, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(summary(solver))


def test_what_one_mesh_cannot_follow_is_refused_by_name():
    pixels = {"values": [1.0, 2.0, 1.0], "interpolation": "pixels"}
    sharp = fp.NonlinearCloak(0.25, 0.35, epsilon=1e-3)
    layered = fp.LayeredCloak(0.25, 0.35, layers=2)
    refused = {
        "same map of pixels": fp.Case(box=LINE, states=pair({"medium.diffusivity": pixels})),
        "Raise cloak.epsilon": fp.Case(cloak=sharp, states=pair({"cloak.epsilon": 0.25})),
        "state.bound.rates are all but 0": fp.Case(box=LINE, states=binding(1, "exp(-900*x^2)")),
        "cloak.layers": fp.Case(cloak=layered, states=pair({"cloak.layers": 3})),
        "state.free.rates.bound has a feature": fp.Case(
            box=LINE, states=binding("1e7*exp(-((x-0.6)/1e-8)^2)", 1.0)
        ),
    }
    for words, case in refused.items():
        with pytest.raises(fp.InputError, match=words):
            fp.solve(case)
