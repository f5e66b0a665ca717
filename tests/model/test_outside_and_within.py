"""A region may be all but its shape, and may keep only its part in an earlier one."""

from dataclasses import replace

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.model.controls import plain_box
from fpcloak.model.probes import probes_of
from fpcloak.model.transport_question import Question

UNIFORM = fp.Source("uniform")
CELL = {"outside": True, "boundary": "reflecting", "name": "cell"}


def names_at(case, points):
    medium = case.general
    zones = medium.zone_at(case.box.to_scaled(np.array(points, dtype=float)))
    return [medium.zones[zone].name for zone in zones]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_chains_keep_what_all_their_shapes_have_in_common(dimension):
    box = fp.Box(bounds=[[10, 14]] * dimension, diffusivity=3)

    def ball(x, radius, **keys):
        if dimension == 1:
            return fp.Interval([x - radius, x + radius], **keys)
        return fp.Disc([x] + [12] * (dimension - 1), radius, **keys)

    regions = [
        ball(12, 1.5, **CELL),
        ball(13.5, 0.2, within="cell", boundary="absorbing", name="window"),
        ball(12, 1, name="marked"),
        ball(12, 0.3, outside=True, within="marked", decay=1.0, name="shell"),
        ball(11.5, 0.7, within="shell", diffusivity=1.0, name="patch"),
    ]
    case = fp.Case(box=box, regions=regions, source=UNIFORM, form="fick")
    expected = {10.2: "cell", 10.9: "medium", 11.3: "patch", 12.1: "medium", 12.6: "shell"}
    expected |= {13.4: "medium", 13.6: "window", 13.8: "cell"}
    points = [[x] + [12] * (dimension - 1) for x in expected]
    assert names_at(case, points) == list(expected.values())
    assert fp.Case.from_dict(case.to_dict()) == case


def test_an_outside_that_absorbs_gives_the_time_to_leave_a_disc():
    disc = fp.Disc([0.05, 0], 0.4, outside=True, boundary="absorbing", name="rim")
    fem = fp.solve(fp.Case(regions=[disc], source=fp.Source("point", [0.15, 0]))).fem
    assert fem.mean_arrival_time == pytest.approx((0.4**2 - 0.1**2) / 4, rel=1e-4)
    assert not fem.absorbed_by_wall["bottom"].any()


def test_on_a_line_both_solvers_treat_it_as_the_plain_intervals():
    keys = {"diffusivity": "0.5 + x^2", "membrane": 2.0}
    holder = fp.Interval([-0.3, 0.4], name="holder")
    cut = [holder, fp.Interval([0, 0.1], outside=True, within="holder", **keys)]
    plain = [fp.Interval([-0.3, 0], **keys), fp.Interval([0.1, 0.4], **keys)]
    case = fp.Case(box=fp.Box(dimension=1), regions=cut, form="fick", times=[0.5, 2])
    one, other = (fp.solve(replace(case, regions=each)).fem for each in (cut, plain))
    assert one.mean_arrival_time == pytest.approx(other.mean_arrival_time, rel=1e-9)
    unsplit = fp.solve(replace(case, regions=[fp.Interval([-0.3, 0.4], **keys)])).fem
    assert unsplit.mean_arrival_time < 0.8 * one.mean_arrival_time
    sides = [replace(case, regions=each).general.junctions for each in (cut, plain)]
    np.testing.assert_allclose(sides[0].x, sides[1].x, atol=1e-15)
    np.testing.assert_array_equal(sides[0].resistances, sides[1].resistances)


def test_the_outside_is_that_of_all_periodic_images():
    regions = [
        fp.Disc([0.45, 0], 0.2, **CELL),
        fp.Disc([-0.35, 0], 0.05, within="cell", boundary=1),
    ]
    case = fp.Case(regions=regions, source=UNIFORM)
    points = [[0.4, 0], [-0.45, 0], [-0.37, 0], [-0.33, 0], [0, 0]]
    assert names_at(case, points) == ["medium", "medium", "medium", "region-2", "cell"]


def test_a_probe_has_only_its_own_part_however_small():
    lens = fp.Disc([0.2, 0], 0.1001, within="spot", name="lens")
    case = fp.Case(regions=[fp.Disc([0, 0], 0.1, name="spot"), lens])
    probe = probes_of(case)["lens"]
    assert probe.weight(np.array([[0.09995, 0], [0.2, 0], [0, 0]])).tolist() == [1, 0, 0]
    assert probe.widths[probe.weight(probe.landmarks) > 0].min() < 1e-4


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ([{"within": "a"}], "names no earlier region. List that one first"),
        ([{}, {"within": "aa", "name": "b"}], "Did you mean 'a'"),
        ([{"outside": True, "radius": 2}], "region.a is empty"),
        (
            [{}, {"within": "a", "name": "b", "centre": [0.3, 0]}],
            "nothing of its shape lies within",
        ),
        ([{}, {"within": "a", "name": "b", "outside": True}], "nothing outside its shape"),
        ([{"outside": "yes"}], "true or false"),
        ([{"within": 1}], "the name of an earlier region"),
        ([{"outside": True, "boundary": 1.0}], 'no medium reaches it.*"uniform"'),
    ],
)
def test_mistakes_are_refused(regions, message):
    disc = {"shape": "disc", "centre": [0, 0], "radius": 0.1, "name": "a"}
    with pytest.raises(fp.InputError, match=message):
        fp.Case.from_dict({"region": [disc | each for each in regions]}).check_source()


def test_a_stage_may_change_a_boundary_but_not_turn_a_region_inside_out():
    keys = {"regions": [fp.Disc([0, 0], 0.4, **CELL)], "source": UNIFORM}
    assert "cell" in fp.Case(**keys, stages=[fp.Stage(0.1, {"region.cell.boundary": 2.0})]).sinks
    with pytest.raises(fp.InputError, match=r"outline of region\.cell"):
        fp.Case(**keys, stages=[fp.Stage(0.1, {"region.cell.outside": False})])


def test_derived_cases_keep_the_regions_that_others_lie_within():
    half = fp.Rectangle([0.2, 0], 0.4, diffusivity=2.0)
    inlet = fp.Disc([0, 0], 0.1, within="region-1", name="inlet")
    case = fp.Case(regions=[half, inlet], source=fp.Source(region="inlet"), form="fick")
    assert names_at(plain_box(case, case.fem), [[0.05, 0], [-0.05, 0]]) == ["inlet", "medium"]
    rock = fp.Disc([0, 0], 0.1, within="half", boundary="reflecting", name="rock")
    sample = fp.Case(
        box=fp.Box(bottom="reflecting"), regions=[fp.Rectangle([0.2, 0], 0.4, name="half"), rock]
    )
    assert names_at(Question(sample, "x").closed, [[0.05, 0], [-0.05, 0]]) == ["rock", "medium"]


def test_the_plain_box_of_a_fed_body_is_that_body_if_the_source_fits_it():
    inlet = fp.Disc([0.4, 0], 0.1, within="cell", boundary={"concentration": 1}, name="inlet")
    case = fp.Case(regions=[fp.Disc([0, 0], 0.4, **CELL), inlet])
    assert names_at(plain_box(case, case.fem), [[0, 0.45]]) == ["cell"]
    bulge = fp.Disc([0, 0.4], 0.08, diffusivity=1.0)
    case = replace(case, regions=[*case.regions, bulge], source=fp.Source("point", [0, 0.45]))
    assert names_at(plain_box(case, case.fem), [[0, 0.45]]) == ["medium"]


def test_a_case_without_these_keys_is_stored_as_before():
    table = fp.Case(regions=[fp.Disc([0, 0], 0.1, boundary=1.0)]).to_dict()["region"][0]
    assert table.keys() == {"shape", "centre", "radius", "boundary"}
