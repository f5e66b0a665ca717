"""Regions that wrap through a periodic wall, membranes under later regions, and gaps in 1D maps."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import fpcloak as fp
from fpcloak.model.maps.frame import frame_of
from fpcloak.report.cut import Cut

RING = fp.Box(dimension=1, left="periodic", right="periodic")
UNIT = fp.Box(bounds=[[0, 1]])
FEW = fp.ParticleSettings(20_000, tolerance=2e-3)
NODES = np.linspace(0.25, 0.65, 9)
# Each is 1 + x on [0.25, 0.65].
RAMPS = {
    "formula": "1 + x",
    "function": lambda x: 1 + x,
    "columns": {"values": 1 + NODES, "points": NODES[:, None]},
    "matrix": {"values": 1 + NODES, "extent": [0.225, 0.675]},
}


def values_at(case, quantity, points):
    medium, points = case.general, case.box.to_scaled(np.array(points, dtype=float))
    materials = [medium.materials[zone] for zone in medium.zone_at(points)]
    pairs = zip(materials, points, strict=True)
    return [getattr(material, quantity)(point[None]).flat[0] for material, point in pairs]


@pytest.mark.parametrize("kind", RAMPS)
def test_each_field_of_a_region_goes_with_it_through_the_wall(kind):
    own = dict.fromkeys(("diffusivity", "potential", "decay"), RAMPS[kind])
    case = fp.Case(box=RING, regions=[fp.Interval([0.25, 0.65], drift=[RAMPS[kind]], **own)])
    for quantity in ("diffusivity", "potential", "decay_rate", "velocity"):
        expected = pytest.approx([1.4, 1.6], rel=1e-5)
        assert values_at(case, quantity, [[0.4], [-0.4]]) == expected


def test_a_trap_on_the_wall_drives_no_current():
    trap = fp.Interval([0.25, 0.65], drift="-50*(x-0.45)")
    result = fp.transport(fp.Case(box=RING, regions=[trap], particles=FEW))
    # Lifson and Jackson's 1/⟨e^U⟩⟨e^−U⟩, with U = 25 (x² − 0.04) within 0.2 of the trap's middle.
    up, down = (
        0.6 + quad(lambda x, s=s: np.exp(s * (x * x - 0.04)), -0.2, 0.2)[0] for s in (25, -25)
    )
    assert result.fem.diffusivity[0, 0] == pytest.approx(1 / (up * down), rel=1e-6)
    assert abs(result.fem.velocity[0]) < 1e-9 and result.verdict == "agree"


def test_a_region_in_a_corner_has_its_formula_in_all_four_and_in_its_picture():
    box = fp.Box(bounds=[[1, 3], [0, 4]], bottom="periodic", top="periodic")
    case = fp.Case(box=box, regions=[fp.Disc([3, 4], 0.5, potential="x + 10*y")])
    corners = np.array([[2.9, 3.9], [1.1, 3.9], [2.9, 0.1], [1.1, 0.1]])
    expected = pytest.approx([41.9, 42.1, 43.9, 44.1])
    assert values_at(case, "potential", corners) == expected
    assert Cut(case).field("potential", corners) == expected


def test_a_narrow_peak_beyond_the_wall_is_found():
    region = fp.Interval([0.25, 0.65], diffusivity="1/(1 + 1e4*exp(-((x - 0.6)/1e-4)^2))")
    case = fp.Case(box=RING, regions=[region], form="fick")
    found = fp.transport(case, method="solve").fem.diffusivity[0, 0]
    assert found == pytest.approx(1 / (1 + np.sqrt(np.pi)), rel=1e-4)  # the harmonic mean


def test_a_map_of_the_whole_box_stays_where_it_is():
    for extent in (None, [-0.5, 0.5]):
        picture = {"values": np.arange(1.0, 11), "interpolation": "pixels", "extent": extent}
        picture = {key: value for key, value in picture.items() if value is not None}
        case = fp.Case(box=RING, regions=[fp.Interval([0.25, 0.65], diffusivity=picture)])
        assert values_at(case, "diffusivity", [[0.45], [-0.45]]) == [10, 1]


def test_a_map_that_covers_neither_its_region_nor_the_box_is_refused():
    short = {"values": np.arange(1.0, 11), "extent": [0.25, 0.55]}
    with pytest.raises(fp.InputError, match=r"needed from 0\.25 to 0\.65"):
        fp.Case(box=RING, regions=[fp.Interval([0.25, 0.65], diffusivity=short)])


def test_a_gap_in_a_wrapped_map_matters_unless_a_hole_covers_it():
    values = np.r_[np.ones(7), np.nan]
    region = fp.Interval([0.25, 0.65], diffusivity={"values": values, "extent": [0.25, 0.65]})
    with pytest.raises(fp.InputError, match=r"missing \(NaN\) at \(0\.625\)"):
        fp.Case(box=RING, regions=[region])
    covered = fp.Case(box=RING, regions=[region, fp.Interval([-0.4, -0.3], boundary="absorbing")])
    assert values_at(covered, "diffusivity", [[-0.45]]) == pytest.approx([1])


def test_the_labels_of_a_wrapped_map_keep_their_formulas_and_membranes():
    labels = {0: 1.0, 1: {"diffusivity": "x", "membrane": 4.0}}
    mask = {"values": np.array([0, 1, 1, 0]), "extent": [0.25, 0.65], "labels": labels}
    case = fp.Case(box=RING, regions=[fp.Interval([0.25, 0.65], diffusivity=mask)], form="fick")
    found = fp.transport(case, method="solve").fem.diffusivity[0, 0]
    assert found == pytest.approx(1 / (0.8 + np.log(0.55 / 0.35) + 2 / 4), rel=1e-6)  # in series


def test_a_band_that_is_wider_than_the_box_has_its_formula_as_it_was_given():
    case = fp.Case(regions=[fp.Rectangle([0.2, 0], [3, 0.2], diffusivity="1 + x")])
    assert values_at(case, "diffusivity", [[-0.4, 0], [0.4, 0]]) == pytest.approx([0.6, 1.4])


def test_points_of_the_box_are_brought_onto_a_wrapped_map():
    given = fp.Interval([0.25, 0.65], diffusivity=RAMPS["matrix"]).diffusivity
    frame = frame_of(given, "the map", RING, np.array([[0.25], [0.65]]))
    assert frame.nearest_images(np.array([[0.3], [-0.4]]))[:, 0] == pytest.approx([0.3, 0.6])


CELL = fp.Interval([0.5, 0.8], membrane=1.0)
LID = fp.Interval([0.4, 0.6], potential=0.0)
HALVES = {"values": np.repeat([0, 1], 4), "labels": {0: 1.0, 1: 1 + 1e-9}}
# With a source at 0 and a sink at 1, T = 1/2 + Σ x/κ over the membranes that act.
COVERS = {
    "nothing else there": (None, [CELL, LID], 1.3),
    "a border of pixels": (HALVES, [CELL, LID], 1.3),
    "a later outline": (None, [CELL, LID, fp.Interval([0.5, 0.55], potential=0.0)], 1.3),
    "two lids that meet": (
        None,
        [CELL, *(replace(LID, bounds=[x, x + 0.1]) for x in (0.4, 0.5))],
        1.3,
    ),
    "an earlier region": (HALVES, [LID, CELL], 1.8),
    "a later region that touches": (HALVES, [CELL, replace(LID, bounds=[0.4, 0.5])], 1.8),
    "a later region inside": (HALVES, [CELL, replace(LID, bounds=[0.5, 0.6])], 1.8),
}


@pytest.mark.parametrize("name", COVERS)
def test_a_membrane_acts_unless_later_regions_lie_on_both_its_sides(name):
    background, regions, mean_time = COVERS[name]
    case = fp.Case(box=UNIT, form="fick", medium=fp.Medium(background), regions=regions)
    assert fp.solve(case).fem.mean_arrival_time == pytest.approx(mean_time, rel=1e-6)
    assert fp.compare(case.updated({"particles.count": 20_000})).verdict == "agree"


def test_a_covered_membrane_does_not_act_along_a_border_of_pixels_in_2d():
    cell = fp.Rectangle([0, 0.15], [1, 0.3], membrane=1.0)
    lid = fp.Rectangle([0, 0], [1, 0.2], potential=0.0)
    halves = HALVES | {"values": np.repeat([[0, 0], [1, 1]], 1, axis=0)}
    case = fp.Case(medium=fp.Medium(halves), regions=[cell, lid], form="fick", particles=FEW)
    result = fp.compare(case)
    assert result.fem.mean_arrival_time == pytest.approx(0.5 + 0.2, rel=1e-4)
    assert result.verdict == "agree"


@pytest.mark.parametrize("field", ["diffusivity", "drift", "potential", "decay"])
def test_a_gap_under_a_hole_in_a_smooth_1d_map_changes_nothing(field):
    hole, values = (
        fp.Interval([0.75, 1], boundary="absorbing"),
        np.r_[np.full(6, 2.0), np.nan, np.nan],
    )
    mapped, uniform = (
        fp.Case(box=UNIT, medium=fp.Medium(**{field: given}), regions=[hole])
        for given in (values, 2.0)
    )
    expected = fp.solve(uniform).fem.mean_arrival_time
    assert fp.solve(mapped).fem.mean_arrival_time == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("labels", [{}, {"nan": "absorbing"}])
def test_both_methods_solve_a_1d_map_with_a_gap(labels):
    x = (np.arange(40) + 0.5) / 40
    values = {"values": np.where(x < 0.8, np.exp(x), np.nan), "labels": labels}
    holes = [] if labels else [fp.Interval([0.8, 1], boundary="absorbing")]
    case = fp.Case(box=UNIT, medium=fp.Medium(values), regions=holes, form="fick", particles=FEW)
    result = fp.compare(case)
    assert result.fem.mean_arrival_time == pytest.approx(1 - 1.8 * np.exp(-0.8), rel=1e-3)  # ∫ x/D
    assert result.verdict == "agree"
