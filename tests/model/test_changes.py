"""States, stages and formulas of t, as both solvers are given them."""

import json
import math
import pickle
from itertools import pairwise

import numpy as np
import protocols
import pytest

import fpcloak as fp
from fpcloak.model.identity import fingerprint

LINE = fp.Box(bounds=[[0, 2]], diffusivity=0.5)
MIDDLE = fp.Source("point", [1.0])
BINDING = [
    fp.State("free", rates={"bound": 2}),
    fp.State("bound", rates={"free": 1}, immobile=True),
]


def line(**arguments):
    return fp.Case(**{"box": LINE, "source": MIDDLE, "times": [3]} | arguments)


def diffusivity_at(variant, x):
    box = variant.box
    (material,) = variant.general.materials.values()
    return material.diffusivity(box.to_scaled(np.array([[x]])))[0, 0, 0] * box.diffusivity


@pytest.mark.parametrize("name", [*protocols.WITH_STATES, *protocols.WITH_TIME])
def test_a_case_comes_back_whole_from_its_tables_and_from_another_rank(name):
    case = protocols.case_of(name)
    stored = fp.Case.from_dict(json.loads(json.dumps(case.to_dict())))
    assert stored.to_dict() == case.to_dict() and not stored.is_static
    assert pickle.loads(pickle.dumps(case)).sinks == case.sinks


def test_each_stage_starts_from_the_case_and_the_sinks_are_those_of_all():
    case = protocols.case_of("quench")
    potentials = [case.timetable.at(time).medium.potential for time in (0.29, 0.3, 0.8)]
    assert potentials == ["3*(x^2-1)^2", "-2*x", "3*(x^2-1)^2"]
    assert case.sinks == ("left", "right") and case.timetable.settles_at == 0.8


def test_a_state_s_changes_follow_the_stage_s_and_a_stage_changes_rates():
    states = [fp.State("a", {"medium.decay": 1}, {"b": "k"}), fp.State("b")]
    changes = {"medium.decay": 5, "parameters.k": 7, "state.b.rates.a": 4}
    timetable = line(states=states, stages=[fp.Stage(1, changes)], parameters={"k": 2}).timetable
    assert [timetable.at(2, state).medium.decay for state in (0, 1)] == [1, 5]
    assert [timetable.rates(time, 0)[1].constant for time in (0, 2)] == [2, 7]
    assert not timetable.rates(0, 1) and timetable.rates(2, 1)[0].constant == 4


def test_toml_s_bare_dotted_keys_and_the_word_default_are_understood():
    nested = fp.State("s", {"medium": {"decay": 2, "potential": "default"}})
    variant = line(medium=fp.Medium(potential="x"), states=[nested]).timetable.at(0)
    assert variant.medium == fp.Medium(decay=2)


@pytest.mark.parametrize(
    "given",
    [
        {"medium": fp.Medium("x + 2*t + 1")},
        {"medium": fp.Medium("x + g"), "parameters": {"g": "h + 1", "h": "2*t"}},
        {"medium": fp.Medium(lambda x, t: x + 2 * t + 1)},
        {"medium": fp.Medium(lambda x, *, t: x + 2 * t + 1)},
    ],
)
def test_the_time_reaches_a_field_however_it_is_written(given):
    case = line(**given)
    assert diffusivity_at(case.timetable.at(1.5), 0.25) == pytest.approx(4.25)
    assert fp.Case.from_dict(case.to_dict()).changes_in_time


def test_a_released_use_of_the_name_t_is_not_the_time():
    assert line(medium=fp.Medium("1 + t"), parameters={"t": 2}).is_static
    assert line(medium=fp.Medium(lambda x, t=2: 1 + t)).is_static
    assert fp.Case(medium=fp.Medium(lambda s, t: 2 + t)).is_static
    assert line(regions=[fp.Interval([0.5, 1.5], name="t")], source=fp.Source(region="t")).is_static


def test_all_variants_share_the_units_of_the_case():
    slow = line(states=[fp.State("slow", {"box.diffusivity": 0.01})]).timetable.at(0)
    assert slow.box.diffusivity == 0.5 and diffusivity_at(slow, 1) == pytest.approx(0.01)
    late = line(source=fp.Source(), stages=[fp.Stage(1, {"box.left": {"concentration": 3}})])
    assert late.is_fed and late.source.kind == "none"
    assert late.amount_unit == late.timetable.at(0).amount_unit == 6


def test_a_box_and_a_region_take_formulas_of_t():
    box = fp.Box(bounds=[[0, "2 + t"]], left="sin(t)^2", right={"concentration": "1 + t"})
    case = line(box=box, regions=[fp.Interval([0.5, 1.5], membrane="exp(t)")])
    later = case.timetable.at(2.0)
    assert (later.box.bounds[1, 0], later.box.right.concentration) == (4, 3)
    assert (later.box.left, later.regions[0].membrane) == (math.sin(2) ** 2, math.exp(2))
    assert case.sinks == ("left", "right")
    assert case.timetable.bounds_at(1.0, derivative=True).tolist() == [[0, 1]]


def test_cases_that_agree_only_at_the_start_are_different_questions():
    pairs = [
        [line(box=fp.Box(bounds=[[0, 2]], left=f"1 + {n}*t")) for n in (1, 2)],
        [line(medium=fp.Medium("g"), parameters={"g": f"1 + {n}*t"}) for n in (1, 2)],
        [line(medium=fp.Medium(f)) for f in (lambda x, t: 1 + t, lambda x, t: 1 + 2 * t)],
    ]
    assert all(a != b or a.parameters != b.parameters for a, b in pairs)
    assert all(fingerprint(a) != fingerprint(b) for a, b in pairs)


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-9])
def test_a_short_pulse_gets_spans_of_its_own(width):
    timetable = line(medium=fp.Medium(decay=f"exp(-((t - 1.2345)/{width})^2)/{width}")).timetable
    spans = list(timetable.spans())
    assert all(a.end == b.start for a, b in pairwise(spans)) and spans[-1].end == math.inf
    nodes, weights = np.polynomial.legendre.leggauss(16)
    dose = 0.0
    for span in (span for span in spans if span.is_driven):
        half = (span.end - span.start) / 2
        dose += (
            half * weights @ np.exp(-(((span.start + half * (1 + nodes) - 1.2345) / width) ** 2))
        )
    assert dose / width == pytest.approx(math.sqrt(math.pi), rel=1e-5)
    assert 1.2345 < timetable.settles_at < 1.2345 + 0.1 + 20 * width and len(spans) < 12


def test_a_weak_pulse_beside_a_strong_one_is_not_taken_for_a_rest():
    decay = "1e6*exp(-((t - 1)/0.01)^2) + exp(-((t - 2.1)/0.01)^2)"
    spans = line(medium=fp.Medium(decay=decay)).timetable.spans(3)
    assert next(span for span in spans if span.start <= 2.1 < span.end).is_driven


def test_a_ramp_is_cut_at_its_kinks_and_rests_outside_them():
    timetable = line(medium=fp.Medium(drift="min(max(t - 0.7, 0), 1.1)*x")).timetable
    spans = [(span.end, span.is_driven) for span in timetable.spans()]
    assert spans == [(pytest.approx(0.7), False), (pytest.approx(1.8), True), (math.inf, False)]


def test_a_period_repeats_stages_and_formulas():
    stage = fp.Stage(0.25, {"medium.diffusivity": 3})
    timetable = line(medium=fp.Medium("1 + t"), stages=[stage], period=1).timetable
    assert [diffusivity_at(timetable.at(t), 1) for t in (2, 2.1, 2.5)] == pytest.approx([1, 1.1, 3])
    spans = [(span.start, span.stage, span.is_driven) for span in timetable.spans(1.5)]
    assert spans == [(0, 0, True), (0.25, 1, False), (1, 0, True), (1.25, 1, False)]
    assert timetable.settles_at is None


def test_bounds_that_meet_have_a_closing_time():
    meeting = line(box=fp.Box(bounds=[["0.4*t", "2 - 0.6*t"]], left="absorbing")).timetable
    assert meeting.closing_time == pytest.approx(2)
    shrinking = protocols.case_of("collapsing").timetable
    assert shrinking.closing_time == math.inf and shrinking.settles_at is None


def test_updated_reaches_into_states_and_stages():
    case = line(states=BINDING, stages=[fp.Stage(1, {"medium.decay": 1})], parameters={"on": 2})
    changes = {
        "state.free.rates.bound": 9,
        "stage.1.changes.medium.decay": 4,
        "stage.1.start": "on",
    }
    changed = case.updated(changes).updated({"parameters.on": 2.5})
    assert changed.states[0].rates == {"bound": 9}
    assert changed.stages == (fp.Stage(2.5, {"medium.decay": 4}),)
    assert case.updated({"state": None, "stage": None}).is_static


def test_a_region_that_only_a_state_acts_on_has_its_outline_in_every_state():
    states = [fp.State("a", rates={"b": 1}), fp.State("b", {"region.spot.diffusivity": 3})]
    timetable = line(regions=[fp.Interval([0.5, 1.5], name="spot")], states=states).timetable
    assert len(timetable.at(0, 0).general.zones) == len(timetable.at(0, 1).general.zones)


DISC = {"shape": "disc", "centre": [0, 0], "radius": 0.1, "boundary": "absorbing", "name": "hole"}
ONE_D = {"box": {"dimension": 1}}


def staged(changes, **tables):
    return {"stage": [{"start": 1, "changes": changes}]} | tables


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"state": [{"name": "a"}, {"name": "a"}]}, "'a' is given twice"),
        ({"state": [{"rates": {}}]}, "state.name is missing"),
        ({"state": {"name": "a"}}, r"\[\[state\]\]"),
        ({"state": [{"name": "a", "rates": {"a": 1}}]}, "rates.a names no other state"),
        ({"state": [{"name": "a", "rates": {"bond": 1}}, {"name": "bound"}]}, "mean 'bound'"),
        ({"state": [{"name": "a", "rates": {"b": -1}}, {"name": "b"}]}, "state.a.rates.b"),
        ({"state": [{"name": "a", "rates": {"b": "x"}}, {"name": "b"}]}, "'a': rates.b is -"),
        ({"state": [{"name": "a"}], "source": {"state": "b"}}, "source.state = 'b' is unknown"),
        (ONE_D | {"source": {"reset": "1 - t"}}, "At t = 2: source.reset is -1"),
        (ONE_D | {"medium": {"diffusivity": "cos(3*t)"}}, "At t = .*medium.diffusivity is -"),
        (ONE_D | {"medium": {"decay": "1 + sin(1e7*t)"}}, "medium.decay changes too often"),
        (ONE_D | {"probes": {"beam": "x*t"}}, "probes.beam differs"),
        (ONE_D | {"source": {"density": "1 + x*sin(t)"}}, "The source differs"),
        (ONE_D | {"output": {"times": ["1 + t"]}}, "output.times cannot depend on t"),
        ({"box": {"bounds": [[0, "1 + t"], [0, 1]]}}, "box.bounds differs"),
        ({"region": [DISC | {"radius": "0.1 + t/100"}]}, "outline of region.hole"),
        (staged({"region.hole.radius": 0.2}, region=[DISC]), "In stage 1: The outline of region"),
        (staged({"cloak.epsilon": 0.1}), "singular cloak"),
        (staged({"cloak.kind": "none"}), "set cloak.epsilon to cloak.inner_radius"),
        (staged({"box.left": "reflecting", "box.right": "reflecting"}), "periodic walls"),
        (staged({"box.diffusivity": 2}), "cloak.gain instead"),
        (staged({"output.bins": 3}), "cannot change 'output.bins'"),
        (staged({"medium.decy": 3}), "In stage 1: Unknown key medium.decy"),
        (staged({}, dynamics={"period": 1}), "not within dynamics.period"),
        ({"stage": [{"start": 1}, {"start": 1}]}, "given twice"),
        (staged({"cloak.gain": "matched"}), "matched_gain"),
        (staged({}, cloak={"gain": "matched"}), "matched_gain"),
        (
            {"box": {"bounds": [[0, "1 + t"]]}, "dynamics": {"period": 1}},
            "box.bounds jumps at the end of dynamics.period",
        ),
    ],
)
def test_what_cannot_be_computed_is_refused_by_name(tables, said):
    with pytest.raises(fp.InputError, match=said):
        fp.Case.from_dict(tables)


def test_the_source_must_fit_only_where_particles_start_or_return():
    opened = [fp.Stage(1, {"box.left": "absorbing"})]
    line(source=fp.Source(), stages=opened).check_source()
    with pytest.raises(fp.InputError, match="In stage 1: A line source lies on the left wall"):
        line(source=fp.Source(reset=1), stages=opened).check_source()
    fed = fp.Box(dimension=1, left={"concentration": 1})
    with pytest.raises(fp.InputError, match="needs a source to return to"):
        line(box=fed, source=fp.Source(reset=1)).check_source()


def test_a_membrane_may_come_and_go():
    gone = fp.Stage(1, {"region.1.membrane": None})
    timetable = line(regions=[fp.Interval([0.5, 1.5], membrane=2)], stages=[gone]).timetable
    assert [timetable.at(time).has("membrane") for time in (0, 1)] == [True, False]


@pytest.mark.parametrize("name", ["channel", "file", "name"])
def test_a_state_may_have_the_name_of_a_key(name, tmp_path):
    def read(rate):
        text = f'[[state]]\nname = "a"\nrates = {{{name} = "{rate}"}}\n[[state]]\nname = "{name}"'
        (tmp_path / "case.toml").write_text(f"box.dimension = 1\n{text}")
        return fp.Case.from_file(tmp_path / "case.toml")

    assert fingerprint(read("1 + x")) != fingerprint(read("2 + x"))
    assert read("1 + t").timetable.rates(2.0)[1].constant == 3


def test_a_pulse_that_is_narrow_in_space_too_is_found():
    flash = "1 + 50*exp(-((x - 0.123)^2 + (y + 0.2)^2)/1e-6 - ((t - 0.777)/1e-3)^2)"
    timetable = fp.Case(medium=fp.Medium(decay=flash), times=[1]).timetable
    driven = [span for span in timetable.spans() if span.is_driven]
    assert 0.7 < driven[0].start < 0.777 < driven[-1].end < 0.85
    assert any(sample.general.features for sample in timetable.samples)


def test_bounds_that_have_no_value_once_they_have_met_are_followed_until_then():
    box = fp.Box(bounds=[[0, "sqrt(4 - 4*t)"]], symmetry="sphere")
    timetable = line(box=box, source=fp.Source("uniform"), times=[0.75]).timetable
    assert timetable.closing_time == pytest.approx(1) and timetable.settles_at is None


def test_the_tail_of_a_pulse_does_not_act_for_ever():
    """Else it would take all particles in the end, however slowly."""
    closed = fp.Box(bounds=[[0, 2]], right="reflecting")
    pulse = fp.Medium(decay="20*exp(-((t - 0.5)/0.02)^2)")
    decay = fp.solve(line(box=closed, medium=pulse, times=[0.6])).fem.passage["decay"]
    assert decay.share == pytest.approx(1 - math.exp(-0.4 * math.sqrt(math.pi)), abs=1e-4)
    assert decay.mean_time == pytest.approx(0.5, abs=0.01)
