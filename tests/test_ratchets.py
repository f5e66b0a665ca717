"""Long-time transport with states and over a period, against closed forms and ``floquet``."""

import json
from dataclasses import replace
from functools import cache

import floquet
import numpy as np
import pytest
from floquet import X
from scipy.special import i0
from support import launch, slow_but

import fpcloak as fp
from fpcloak.comparison.transport import judge_transport

RING = fp.Box(dimension=1, left="periodic", right="periodic")
TORUS = fp.Box(bottom="periodic", top="periodic")
# L = 2 and D0 = 3.
WIDE_RING = fp.Box(bounds=[[1, 3]], diffusivity=3, left="periodic", right="periodic")
WIDE_TORUS = replace(TORUS, size=2, diffusivity=3)
FORMS = ("ito", "stratonovich", "anti-ito", "fick", "transformed")
FEW = fp.ParticleSettings(20_000, tolerance=2e-3)
SAW = "3*(sin(2*pi*x) + sin(4*pi*x)/4)"
FORCE = -6 * np.pi * (np.cos(2 * np.pi * X) + np.cos(4 * np.pi * X) / 2)
FLAT = {"medium.potential": 0}
CELL = fp.Disc([0.8, 0.1], 0.5, diffusivity=1.0, potential=-0.5, membrane=4.0)


def ratchet(**changes):
    return fp.Case(box=RING, medium=fp.Medium(potential=SAW), particles=FEW, **changes)


def binding(on, off):
    return [
        fp.State("free", rates={"bound": on}),
        fp.State("bound", rates={"free": off}, immobile=True),
    ]


def swapping(drift, rate):
    return [
        fp.State("ahead", {"medium.drift": drift}, {"behind": rate}),
        fp.State("behind", {"medium.drift": np.negative(drift).tolist()}, {"ahead": rate}),
    ]


def _rocked(time):
    return [(1, FORCE + 12 * np.sin(2 * np.pi * time / 0.2))], {}


def _with_release(rate):
    return [(1, FORCE), (0, 0)], {(0, 1): 20 * (1.2 + np.cos(2 * np.pi * X)), (1, 0): rate}


# Each with its velocity and diffusivity by ``floquet``.
RATCHETS = {
    "flashed by states": (
        ratchet(
            states=[
                fp.State("on", rates={"off": "40*(1 + sin(2*pi*x))"}),
                fp.State("off", FLAT, {"on": 60}),
            ]
        ),
        lambda: floquet.with_states(
            [(1, FORCE), (1, 0)], {(0, 1): 40 * (1 + np.sin(2 * np.pi * X)), (1, 0): 60}
        ),
    ),
    "flashed by stages": (
        ratchet(stages=[fp.Stage(0.03, FLAT)], period=0.05),
        lambda: floquet.over_stages([(0.03, [(1, FORCE)], {}), (0.02, [(1, 0)], {})]),
    ),
    "rocked": (
        ratchet(period=0.2).updated({"medium.drift": ["12*sin(2*pi*t/0.2)"]}),
        lambda: floquet.driven(_rocked, 0.2, slices=16),
    ),
    "released in stages": (
        ratchet(
            states=binding("20*(1.2 + cos(2*pi*x))", 0),
            stages=[fp.Stage(0.06, {"state.bound.rates.free": 80})],
            period=0.1,
        ),
        lambda: floquet.over_stages([(0.06, *_with_release(0)), (0.04, *_with_release(80))]),
    ),
}


def solved(case, across=None):
    return fp.transport(case, across=across, method="solve").fem


def assert_within_its_estimate(fem, velocity, diffusivity, length=1.0, beside=2e-8):
    """``beside`` is the relative error of the values that are expected."""
    error, diffusivity = fem.error_estimate + beside, np.atleast_2d(diffusivity)
    sizes = np.sqrt(np.diag(diffusivity))
    assert (np.abs(fem.diffusivity - diffusivity) <= error * np.outer(sizes, sizes)).all()
    scale = max(np.abs(velocity).max(), diffusivity.max() / length)
    assert np.abs(fem.velocity - velocity).max() <= error * scale
    assert not any("was not met" in warning for warning in fem.warnings)


@pytest.mark.parametrize("rate", [1e-3, 2.0, 1e6])
def test_velocities_that_swap(rate):
    fem = solved(fp.Case(box=WIDE_RING, states=swapping([5.0], rate)))
    assert_within_its_estimate(fem, 0, 3 + 25 / (2 * rate), length=2)


def test_velocities_that_swap_along_a_layer_with_a_membrane():
    layer = fp.Rectangle([0, 0.2], [2, 0.8], potential=-1.0, membrane=4.0)
    across = solved(fp.Case(box=WIDE_TORUS, regions=[layer])).diffusivity[1, 1]
    fem = solved(fp.Case(box=WIDE_TORUS, regions=[layer], states=swapping([5.0, 0], 2)))
    assert_within_its_estimate(fem, [0, 0], np.diag([3 + 25 / 4, across]), length=2)


@pytest.mark.slow
def test_velocities_that_swap_and_stages_that_reverse_them_in_3d():
    box, drift = replace(WIDE_TORUS, dimension=3), np.array([1.0, -2, 3])
    coarse = fp.FemSettings(degree=2)
    fem = solved(fp.Case(box=box, states=swapping(drift.tolist(), 2), fem=coarse))
    assert_within_its_estimate(fem, [0] * 3, 3 * np.eye(3) + np.outer(drift, drift) / 4, length=2)
    stage = fp.Stage(0.3, {"medium.drift": (-drift).tolist(), "medium.diffusivity": 1})
    case = fp.Case(box=box, medium=fp.Medium(drift=drift.tolist()), stages=[stage], period=0.4)
    fem = solved(replace(case, fem=coarse))
    assert_within_its_estimate(fem, drift / 2, 2.5 * np.eye(3), length=2)


@pytest.mark.parametrize("form", slow_but(FORMS, "stratonovich"))
def test_uniform_binding_in_a_flow_round_a_cell(form):
    medium = fp.Medium("3 + sin(pi*x)", drift=[4, 1])
    case = fp.Case(box=WIDE_TORUS, medium=medium, regions=[CELL], form=form)
    free, fem = solved(case), solved(replace(case, states=binding(6, 2)))
    # A quarter are free, and the stays spread those that drift.
    spread = free.diffusivity / 4 + np.outer(free.velocity, free.velocity) * 3 / 2 / 4**3
    assert_within_its_estimate(fem, free.velocity / 4, spread, 2, beside=free.error_estimate)


def test_what_is_bound_does_not_pass_a_closed_membrane():
    case = fp.Case(box=TORUS, regions=[fp.Disc([0.4, 0], 0.3, membrane=0)])
    free, fem = solved(case), solved(replace(case, states=binding(6, 2)))
    assert_within_its_estimate(fem, [0, 0], free.diffusivity / 4, beside=free.error_estimate)
    assert fem.connected == pytest.approx(1 - 0.09 * np.pi, abs=1e-5)


@pytest.mark.parametrize("form", slow_but(FORMS, "ito"))
def test_a_medium_that_slides_is_the_static_one_with_the_opposite_drift(form):
    def medium(x, **drift):
        return fp.Medium(f"3 + sin(pi*{x})", potential=f"cos(pi*{x})", **drift)

    static = solved(fp.Case(box=WIDE_RING, medium=medium("x", drift=[-5]), form=form))
    fem = solved(fp.Case(box=WIDE_RING, medium=medium("(x - 5*t)"), form=form, period=0.4))
    assert_within_its_estimate(
        fem, static.velocity + 5, static.diffusivity, 2, beside=10 * static.error_estimate
    )


@pytest.mark.slow
def test_a_medium_that_slides_along_a_layer_with_a_membrane():
    def case(x, **drift):
        layer = fp.Rectangle([0, 0.2], [2, 0.8], diffusivity=1.0, membrane=4.0)
        medium = fp.Medium(potential=f"cos(pi*{x})*(1 + sin(pi*y)/2)", **drift)
        return fp.Case(box=WIDE_TORUS, medium=medium, regions=[layer], form="fick")

    static = solved(case("x", drift=[-5, 0]))
    fem = solved(replace(case("(x - 5*t)"), period=0.4).updated({"fem.tolerance": 1e-3}))
    assert_within_its_estimate(
        fem, np.add(static.velocity, [5, 0]), static.diffusivity, 2, 5 * static.error_estimate
    )


@pytest.mark.slow
def test_a_factor_of_time_gives_its_mean_times_the_static_answer():
    def case(factor):
        cell = {"shape": "disc", "centre": [0.8, 0.1], "radius": 0.5, "potential": -0.5}
        cell |= {"diffusivity": factor, "membrane": f"4*{factor}"}
        medium = {"diffusivity": f"(3 + sin(pi*x))*{factor}"}
        return fp.Case.from_dict(
            {"box": WIDE_TORUS.to_table(), "medium": medium, "region": [cell]}
            | {"fem": {"tolerance": 1e-3}, "parameters": {"one": 1}}
        )

    static = solved(case("one"))
    fem = solved(replace(case("(1 + sin(pi*t/0.3)^2)"), period=0.3))
    assert_within_its_estimate(fem, [0, 0], 1.5 * static.diffusivity, 2, static.error_estimate)


@cache
def reference(name):
    return RATCHETS[name][1]()


@pytest.mark.parametrize("name", slow_but(RATCHETS, "flashed by states", "flashed by stages"))
def test_ratchets_against_fourier_series(name):
    fem = solved(RATCHETS[name][0])
    assert_within_its_estimate(fem, *reference(name), beside=1e-6)
    assert fem.error_estimate < 1e-4


@pytest.mark.parametrize("period", [1e-5, 100])
def test_a_period_far_from_the_time_of_diffusion(period):
    fem = solved(ratchet(stages=[fp.Stage(period / 2, FLAT)], period=period))
    expected = floquet.over_stages([(min(period, 2) / 2, [(1, f)], {}) for f in (FORCE, 0)])
    if period > 2:  # each period then adds the same to what the two media give by themselves
        alone = (solved(ratchet()).diffusivity[0, 0] + 1) / 2
        expected = expected[0] * 2 / period, alone + (expected[1] - alone) * 2 / period
    assert_within_its_estimate(fem, *expected, beside=1e-5)


@pytest.mark.slow
def test_a_pattern_that_drifts_round_the_box_is_followed_or_warned_of():
    """Free of the saw, a drift only shifts P. Here it does so by 1, 2 and 100 laps."""
    one, two, many = (
        solved(ratchet(stages=[fp.Stage(0.03, FLAT | {"medium.drift": [v]})], period=0.05))
        for v in (50, 100, 5000)
    )
    assert_within_its_estimate(two, one.velocity + 20, one.diffusivity, beside=one.error_estimate)
    assert many.error_estimate >= 1 and "the number of steps in a period" in many.warnings[0]


def test_rounding_between_deep_wells_is_in_the_estimate_or_refused():
    def wells(depth):
        return ratchet().updated({"medium.potential": f"{depth}*cos(4*pi*x)"})

    fem = solved(replace(wells(10), states=binding(3, 1)))
    assert 1e-6 < fem.error_estimate < 1e-3
    assert abs(4 * fem.diffusivity[0, 0] * i0(10) ** 2 - 1) < fem.error_estimate
    with pytest.raises(fp.ComputationError, match="Lower the barriers"):
        solved(replace(wells(25), states=binding(3, 1)))


def test_where_nothing_travels_all_is_zero():
    shut = [fp.Interval([0, 0.3], membrane=0)]
    result = fp.transport(fp.Case(box=RING, regions=shut, states=binding(1, 1)))
    assert result.entries("fem") == pytest.approx(result.entries("particles"))
    assert not result.fem.connected and not result.fem.diffusivity.any()


def gates(shut, opened):
    """Two intervals, of which one at a time is shut in."""
    regions = [
        fp.Interval([-0.4, -0.1], potential=0.0, membrane=shut),
        fp.Interval([0.1, 0.2], potential=0.0, membrane=opened),
    ]
    stage = fp.Stage(0.05, {"region.1.membrane": opened, "region.2.membrane": shut})
    return fp.Case(box=RING, regions=regions, stages=[stage], period=0.1, particles=FEW)


def test_gates_that_open_in_turn_let_particles_travel():
    fem, nearly = solved(gates(0, None)), solved(gates(1e-7, 1e6))
    assert fem.connected == 1 and fem.diffusivity[0, 0] > 0.1
    assert_within_its_estimate(fem, [0], nearly.diffusivity, beside=1e-4)


@pytest.mark.parametrize("name", slow_but([*RATCHETS, "gates"], "flashed by states"))
def test_particles_agree_and_would_tell_a_wrong_medium(name):
    case = gates(0, None) if name == "gates" else RATCHETS[name][0]
    result = fp.transport(case)
    assert result.verdict == "agree" and not result.warnings
    wrong = {
        "flashed by states": {"state.off.rates.on": 30},
        "flashed by stages": {"stage.1.start": 0.02},
        "rocked": {"medium.drift": ["9*sin(2*pi*t/0.2)"]},
        "released in stages": {"state.bound.rates.free": 40},
        "gates": {"region.1.membrane": 5},
    }[name]
    other = solved(case.updated(wrong))
    assert judge_transport(case, other, result.particles).verdict == "disagree"


def test_particles_wait_for_a_switch_that_is_rare():
    few = fp.ParticleSettings(4000, tolerance=2e-3)
    result = fp.transport(fp.Case(box=WIDE_RING, states=binding(0.06, 0.02), particles=few))
    assert result.fem.diffusivity[0, 0] == pytest.approx(3 / 4, rel=1e-8)
    assert result.verdict == "agree"


@pytest.mark.slow
def test_particles_refuse_a_period_that_they_could_not_walk_through():
    with pytest.raises(fp.InputError, match=r"steps for one dynamics\.period"):
        fp.transport(ratchet(stages=[fp.Stage(5e5, FLAT)], period=1e6))


def stripes():
    """An image whose three stripes make a saw, and the same as a line."""
    labels = {n: {"value": 1 + n, "potential": 1.5 * n} for n in range(3)}
    flat = {n: 1 + n for n in range(3)}
    values = np.tile([0, 1, 2], (3, 1))
    on, off = ({"values": values, "labels": each} for each in (labels, flat))
    image = fp.Case(box=TORUS, medium=fp.Medium(on), fem=fp.FemSettings(image_grid=True))
    parts = [
        fp.Interval([n / 3 - 0.5, n / 3 - 1 / 6], diffusivity=1 + n, potential=1.5 * n)
        for n in (1, 2)
    ]
    line = fp.Case(box=RING, regions=parts)
    return (
        (image, {"medium.diffusivity": off}),
        (line, {"region.1.potential": 0, "region.2.potential": 0}),
    )


@pytest.mark.parametrize("by", slow_but(["states", "stages"], "states"))
def test_a_ratchet_on_an_image_is_that_on_a_line(by):
    def flashed(case, off):
        if by == "stages":
            return replace(case, stages=[fp.Stage(0.03, off)], period=0.05)
        states = [fp.State("on", rates={"off": 30}), fp.State("off", off, {"on": 50})]
        return replace(case, states=states)

    image, line = (solved(flashed(*each)) for each in stripes())
    assert image.cuts is not None and image.bounds is None
    assert abs(line.velocity[0]) > 10 * image.error_estimate * image.diffusivity.max()
    expected = np.diag([line.diffusivity[0, 0], image.diffusivity[1, 1]])
    assert_within_its_estimate(image, [line.velocity[0], 0], expected, beside=1e-4)


@pytest.mark.slow
def test_binding_in_a_3d_image_by_both_methods():
    values = np.ones((6, 6, 6))
    values[1:4, 1:5, 2:4] = 0
    medium = fp.Medium({"values": values, "labels": {0: "reflecting", 1: 1.0}})
    settings = {"fem": fp.FemSettings(mesh_size=1 / 12), "particles": fp.ParticleSettings(5000)}
    case = fp.Case(box=replace(TORUS, dimension=3), medium=medium, **settings)
    free, result = solved(case), fp.transport(replace(case, states=binding(60, 20)))
    assert result.fem.diffusivity == pytest.approx(free.diffusivity / 4, abs=2e-4)
    assert result.verdict == "agree"


def test_stages_without_a_period_give_the_last_and_say_so(tmp_path):
    first = fp.Stage(0.1, {"medium.decay": 1, "source.reset": 2})
    case = ratchet(states=binding(6, 2), stages=[fp.Stage(0.2, FLAT), first])
    result = fp.transport(case, tmp_path, method="solve")
    assert result.fem.diffusivity[0, 0] == pytest.approx(1 / 4, rel=1e-8)
    assert [text for text in result.warnings if "the last stage, from t = 0.2 on" in text]
    stored = fp.load(tmp_path)
    assert stored.case == case and stored.entries("fem") == result.entries("fem")
    assert "all states together" in str(stored)


def test_states_that_do_not_last_play_no_part():
    states = [
        fp.State("young", {"medium.drift": [7]}, {"old": 1}),
        fp.State("old", {"medium.diffusivity": 2}),
        fp.State("never", rates={"young": 1}),
    ]
    fem = solved(fp.Case(box=RING, states=states))
    assert_within_its_estimate(fem, 0, 2)
    assert [text for text in fem.warnings if "No particle is in 'young' and 'never'" in text]


def test_the_start_decides_between_states_that_never_switch(tmp_path):
    case = fp.Case(box=RING, states=[fp.State("a"), fp.State("b", {"medium.diffusivity": 2})])
    other = case.updated({"source.state": "b"})
    assert_within_its_estimate(fp.transport(other, tmp_path, method="solve").fem, 0, 2)
    with pytest.raises(fp.InputError, match="the state of the source"):
        fp.transport(case, tmp_path, method="solve")


def test_binding_leaves_a_conductance_as_it_is():
    layer = fp.Interval([0, 0.5], diffusivity=3)
    states = binding("5 + x", 2)
    states[0] = replace(states[0], changes={"region.1.diffusivity": 4})
    case = fp.Case(box=fp.Box(dimension=1), regions=[layer], form="fick", states=states)
    fem = solved(case, "x")
    assert fem.conductance == pytest.approx(1.6)
    assert [text for text in fem.warnings if "that of the state 'free'" in text]


TWO_ENDS = [fp.State("a", rates={"b": 1, "c": 1}), fp.State("b"), fp.State("c")]
MOVING = {"box": {"bounds": [[0, "2 + sin(2*pi*t)"]]}, "dynamics": {"period": 1}}


@pytest.mark.parametrize(
    ("case", "across", "message"),
    [
        (lambda: ratchet(source=fp.Source("uniform", reset=1)), None, "With source.reset"),
        (lambda: ratchet().updated({"medium.drift": ["sin(t)"]}), None, "Give dynamics.period"),
        (lambda: fp.Case.from_dict(MOVING), "x", "Take t out of box.bounds"),
        (lambda: ratchet(states=binding(1, 0)), None, "end up immobile, in 'bound'"),
        (lambda: ratchet(states=TWO_ENDS), None, "end up in the states 'b' and 'c'"),
        (lambda: ratchet(states=binding(1, "max(x^2 - 0.1, 0)")), None, "held for good"),
        (lambda: ratchet(states=binding(1, "max(x^2 - 0.1, 0)")), "x", "'bound' keeps particles"),
        (lambda: RATCHETS["flashed by states"][0], "x", "more than one mobile"),
        (lambda: RATCHETS["flashed by stages"][0], "x", "dynamics.period has no conductance"),
        *[
            (
                lambda: ratchet(states=binding(1, 1)).updated(
                    {"state.bound.changes.medium.decay": 1}
                ),
                across,
                "cannot follow medium.decay",
            )
            for across in (None, "x")
        ],
        (
            lambda: fp.Case(
                box=fp.Box(bottom="reflecting"),
                cloak=fp.NoCloak(),
                stages=[fp.Stage(0.5, {"box.bottom": 2.0})],
                period=1,
            ),
            None,
            "'bottom' does",
        ),
    ],
)
def test_what_has_no_limit_is_refused_by_name(case, across, message):
    case = case()
    with pytest.raises(fp.InputError, match=message):
        solved(case, across)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_give_the_same_answers(ranks, tmp_path):
    """The mesh is gathered on one rank, the image is solved on all, and the line has particles."""
    stages = [fp.Stage(0.3, {"region.1.membrane": "default", "medium.drift": [2, 0]})]
    mesh = fp.Case(box=WIDE_TORUS, regions=[CELL], states=binding(6, 2), stages=stages, period=0.4)
    (image, off), _ = stripes()
    image = replace(image, states=[fp.State("a", rates={"b": 30}), fp.State("b", off, {"a": 50})])
    runs = [
        (mesh.updated({"fem.mesh_size": 0.8, "fem.degree": 2, "fem.tolerance": 0.01}), "solve"),
        (image.updated({"fem.mesh_size": 0.1, "fem.solver": "iterative"}), "solve"),
        (RATCHETS["flashed by stages"][0].updated({"particles.count": 2000}), "compare"),
    ]
    program = (
        "import json, sys, fpcloak as fp\n"
        "for n, (tables, method) in enumerate(json.loads(sys.argv[1])):\n"
        "    fp.transport(fp.Case.from_dict(tables), f'{sys.argv[2]}/{n}', method=method)"
    )
    given = [(case.to_dict(), method) for case, method in runs]
    done = launch(
        "-c", program, json.dumps(given, default=np.ndarray.tolist), tmp_path, ranks=ranks
    )
    assert done.returncode == 0, done.stderr
    for number, (case, method) in enumerate(runs):
        parallel, serial = fp.load(tmp_path / str(number)), fp.transport(case, method=method)
        assert parallel.entries("fem") == pytest.approx(serial.entries("fem"), abs=1e-7)
    assert parallel.entries("particles") == serial.entries("particles")
