"""``transport`` keeps the medium that it was given, and names or refuses what it cannot use."""

from dataclasses import replace

import numpy as np
import pytest

import fpcloak as fp

R, A = "reflecting", "absorbing"
RING = fp.Box(dimension=1, left="periodic", right="periodic")
CHANNEL = fp.Box(bottom=R)
FEW = fp.ParticleSettings(20_000, tolerance=2e-3)
CASING = [fp.Rectangle([0, y], [1, 0.2], boundary=R) for y in (-0.4, 0.4)]
TENSOR = [2.0, 0.5, 1.0]


def across(case, axis="x"):
    return fp.transport(case, across=axis, method="solve")


def test_a_grain_that_wraps_through_the_reservoirs_walls_stays_whole():
    grain = fp.Case(box=CHANNEL, regions=[fp.Disc([0.5, 0], 0.3, boundary=R)], particles=FEW)
    result = fp.transport(grain, across="x")
    # Perrins, McKenzie and McPhedran's formula for a square array of cylinders.
    f = 0.09 * np.pi
    array = 1 - 2 * f / (1 + f - 0.305827 * f**4 / (1 - 1.402958 * f**8) - 0.013362 * f**8)
    assert [result.fem.conductance, result.fem.porosity] == pytest.approx([array, 1 - f], rel=1e-5)
    assert result.verdict == "agree" and not result.warnings


def test_a_layer_that_wraps_keeps_its_formula_and_its_membranes():
    layer = fp.Interval([0.25, 0.65], diffusivity="x", membrane=4.0)
    result = fp.transport(
        fp.Case(box=RING, regions=[layer], form="fick", particles=FEW), across="x"
    )
    in_series = 0.6 + np.log(0.65 / 0.25) + 2 / 4
    assert result.fem.conductance == pytest.approx(1 / in_series, rel=1e-6)
    assert result.verdict == "agree"


def test_a_region_does_not_wrap_through_a_wall_that_was_never_periodic():
    layer = fp.Interval([0.25, 0.65], diffusivity=0.5)
    case = fp.Case(box=fp.Box(dimension=1), regions=[layer], form="fick")
    assert across(case).fem.conductance == pytest.approx(1 / 1.25)


@pytest.mark.parametrize("extent", [[-0.5, 0.5], [-0.5625, 0.4375]])
def test_a_map_that_closes_up_stays_closed(extent):
    values = {"values": np.exp(np.sin(2 * np.pi * np.arange(8) / 8 + 1)), "extent": extent}
    case = fp.Case(box=RING, medium=fp.Medium(values), form="fick")
    periodic = fp.transport(case, method="solve").fem.diffusivity[0, 0]
    assert across(case).fem.conductance == pytest.approx(periodic, rel=1e-6)  # both are 1/⟨1/D⟩


def test_a_sample_in_a_casing_needs_no_source_and_no_bottom():
    voxels = np.pad(np.zeros((6, 4, 6), int), ((0, 0), (1, 1), (0, 0)), constant_values=1)
    image = fp.Medium({"values": voxels, "labels": {0: 1.0, 1: R}})
    for case in (fp.Case(box=fp.Box(dimension=3), medium=image), fp.Case(regions=CASING)):
        result = across(case)
        assert result.fem.tortuosity == pytest.approx(1, rel=1e-6) and not result.warnings
        for method in (fp.solve, fp.simulate):
            with pytest.raises(fp.InputError, match="top wall, and no medium reaches it"):
                method(case)


def test_the_command_needs_no_source_and_does_not_speak_of_one(cli, tmp_path):
    (tmp_path / "case.toml").write_text("[box]\ndimension = 1\nleft = 'absorbing'\n")
    status, said = cli("transport", "case.toml", "--across", "x", "--method", "solve")
    assert status == 0 and "Warning" not in said
    status, said = cli("solve", "case.toml")
    assert status == 2 and "would take it" in said


def test_the_bottom_of_a_sample_reflects_unless_it_is_stated(tmp_path):
    case = fp.Case(regions=[fp.Rectangle([0, 0], 0.5, boundary=R)])
    fp.transport(case.updated({"fem.tolerance": 1e-4}), tmp_path, "x", "solve")
    stored = fp.load(tmp_path)
    assert stored.fem.conductance == pytest.approx(3**-0.5, rel=1e-4)  # Obnosov's
    assert stored.case.box.bottom == R and "box.bottom was not given" in stored.warnings[0]
    assert "touch reservoirs" in str(stored)
    with pytest.raises(fp.InputError, match="'bottom' does"):
        across(replace(case, box=fp.Box(bottom=A)))


IDLE = {
    "the source": {"source": fp.Source("point", [0, 0.4])},
    "output.times or output.bins": {"times": [1, 2], "bins": 5},
    "'bottom' plays no part": {"box": fp.Box(bottom=A)},
    "'top' plays no part": {"box": fp.Box(top=A)},
    "'trap' plays no part": {
        "regions": [*CASING, fp.Disc([0, 0.4], 0.05, boundary=A, name="trap")]
    },
    "'decay' plays no part": {"medium": fp.Medium(decay=0.0)},
    "reactivity of box.left": {"box": fp.Box(left=2.0, right=A)},
}


@pytest.mark.parametrize("message", IDLE)
def test_what_plays_no_part_is_named(message):
    result = across(fp.Case(**{"regions": CASING} | IDLE[message]))
    assert result.fem.tortuosity == pytest.approx(1, rel=1e-6)
    assert len(result.warnings) == 1 and message in result.warnings[0]


def test_both_methods_pass_over_sinks_that_nothing_reaches():
    case = fp.Case(**IDLE["'trap' plays no part"], medium=fp.Medium(decay=0.0), particles=FEW)
    for axis in (None, "x"):
        assert fp.transport(case, across=axis).verdict == "agree"


def test_a_sink_that_borders_on_the_pores_is_refused():
    labels = {0: 1.0, 1: {"boundary": A, "name": "trap"}}
    image = fp.Medium({"values": np.pad([[[1]]], 1), "labels": labels})
    trap = fp.Disc([0, 0.3], 0.05, boundary=2.0, name="trap")
    for case in (fp.Case(box=fp.Box(dimension=3), medium=image), fp.Case(regions=[*CASING, trap])):
        with pytest.raises(fp.InputError, match="'trap' does"):
            across(case)


def test_a_membrane_on_the_reservoirs_walls_is_named():
    result = across(fp.Case(box=RING, regions=[fp.Interval([0, 0.5], membrane=4.0)]))
    assert result.fem.conductance == pytest.approx(1 / 1.25)
    assert "A membrane lies on the left and right walls" in result.warnings[0]


def test_the_medium_need_not_join_up_across_the_walls_that_reservoirs_replace():
    tilted = fp.Case(box=CHANNEL, medium=fp.Medium(potential="x"))
    assert across(tilted).fem.conductance == pytest.approx(0.5 / np.sinh(0.5), rel=1e-5)  # 1/⟨e^U⟩
    for refused in (fp.solve, fp.transport, lambda case: across(case, "y")):
        with pytest.raises(fp.InputError, match="differs by 1 across the periodic walls"):
            refused(tilted)


@pytest.mark.parametrize("form", ["ito", "stratonovich"])
@pytest.mark.parametrize("own", [{"potential": 1.0}, {"membrane": 3.0}, {"diffusivity": TENSOR}])
def test_a_uniform_tensor_has_one_conductance_under_every_form(own, form):
    case = fp.Case(box=CHANNEL, medium=fp.Medium(TENSOR), regions=[fp.Disc([0, 0], 0.3, **own)])
    found, fick = (across(replace(case, form=each)).fem.conductance for each in (form, "fick"))
    assert found == pytest.approx(fick, rel=1e-6)


def test_a_multiple_of_the_tensor_drives_no_current():
    slow = fp.Disc([0, 0], 0.3, diffusivity=[entry / 4 for entry in TENSOR])
    case = fp.Case(box=CHANNEL, medium=fp.Medium(TENSOR), regions=[slow], form="ito", particles=FEW)
    result = fp.transport(case, across="x")
    plain = across(replace(case, regions=[]))  # under Itô, wD is the same in the disc
    assert result.fem.conductance == pytest.approx(plain.fem.conductance, rel=2e-4)
    assert result.verdict == "agree"


@pytest.mark.slow
def test_a_ball_may_share_the_uniform_tensor_around_it():
    # With a potential of ln 2, wD in the ball is half of that around it, as with half the tensor.
    tensor, box = [3, 0.8, 0, 1, 0.2, 0.5], fp.Box(dimension=3)
    with_a_potential, with_half = (
        fp.Case(
            box=box, medium=fp.Medium(tensor), regions=[fp.Disc([0, 0, 0], 0.3, **own)], form=form
        )
        for own, form in (
            ({"potential": np.log(2)}, "ito"),
            ({"diffusivity": [entry / 2 for entry in tensor]}, "fick"),
        )
    )
    one, other = (across(case, "y").fem for case in (with_a_potential, with_half))
    assert one.conductance == pytest.approx(other.conductance, rel=2 * one.error_estimate)
    assert one.conductance < 0.97 * across(replace(with_half, regions=[]), "y").fem.conductance
