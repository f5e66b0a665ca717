"""Membranes, partition, decay, 1D and the steady state, against values from outside."""

import json
from dataclasses import replace

import layered
import numpy as np
import pytest
from random_media import largest_difference, line_case, solved_twice, whole_case
from scipy.integrate import quad
from support import LAYERS, fitted_order, imbalance, largest, launch, layers_case

import fpcloak as fp

FORMS = {"ito": 0, "stratonovich": 0.5, "anti-ito": 1, "fick": 1, "transformed": 0.5, 0.25: 0.25}
CLOSED = fp.Box(bottom="reflecting")


def fractions(fem):
    return np.array([fem.absorbed_by_wall[wall] for wall in ("left", "right")])


@pytest.mark.parametrize("tolerance", [None, 1e-6])
@pytest.mark.parametrize("name", LAYERS)
def test_the_reference_cases(name, tolerance):
    case = layers_case(name, fem_tolerance=tolerance)
    fem = fp.solve(case).fem
    if "arrival" in LAYERS[name]:
        error = largest(fem.arrival - LAYERS[name]["arrival"])
    else:
        error = largest(fractions(fem) - layered.absorbed(layered.SLAB, 1, case.times))
    assert error < min(tolerance or 1e-4, 2 * fem.error_estimate + 1e-8) and imbalance(fem) < 1e-9


@pytest.mark.parametrize("form", FORMS)
def test_a_slab_under_each_form_in_other_units(form):
    case = layers_case("slab-fick", dynamics_form=form, fem_tolerance=1e-7)
    expected = layered.absorbed(layered.SLAB, 1, case.times, FORMS[form])
    length, time = 3e-6, 40.0
    speed, diffusivity = length / time, length**2 / time
    own = {"diffusivity": 0.2 * diffusivity, "decay": 0.5 / time, "membrane": 3 * speed}
    scaled = replace(
        case,
        box=fp.Box(bounds=[[7 * length, 9 * length]], diffusivity=diffusivity, left="absorbing"),
        medium=fp.Medium(drift=speed),
        regions=[fp.Interval([7.8 * length, 8.3 * length], potential=-1, **own)],
        source=fp.Source("point", [7.5 * length]),
        times=[time * each for each in case.times],
    )
    assert all(largest(fractions(fp.solve(c).fem) - expected) < 1e-7 for c in (case, scaled))


def test_in_1d_the_error_falls_at_twice_the_degree():
    case = layers_case("slab-fick", fem_degree=2, fem_tolerance=1e-9)
    sizes, expected = [0.4, 0.2, 0.1, 0.05, 0.025], layered.absorbed(layered.SLAB, 1, case.times)
    found = [fractions(fp.solve(case.updated({"fem.mesh_size": h})).fem) for h in sizes]
    assert fitted_order(sizes, [largest(each - expected) for each in found]) > 3.5


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_membrane_tends_to_the_jump_and_to_a_reflecting_outline(form):
    def arrival(**own):
        square = fp.Rectangle([0.1, 0], [0.4, 0.3], 0.3, **own)
        return fp.solve(fp.Case(regions=[square], form=form)).fem.arrival

    inside = {"diffusivity": 0.3, "potential": 0.5}
    jump, hole = arrival(**inside), arrival(boundary="reflecting")
    assert largest(arrival(**inside, membrane=1e6) - jump) < 5e-5
    assert largest(arrival(**inside, membrane=1e-7) - hole) < 5e-5
    assert largest(arrival(**inside, membrane=0) - hole) < 5e-5 < 0.01 < largest(jump - hole)


def test_the_two_limits_are_approached_at_first_order():
    def arrival(**own):
        case = fp.Case(regions=[fp.Disc([0, 0], 0.3, **own)], fem=fp.FemSettings(1e-7))
        return fp.solve(case).fem.arrival

    small = np.array([1e-3, 1e-4, 1e-5])
    for limit, values in ((arrival(diffusivity=0.25), 1 / small), (arrival(boundary=0), small)):
        errors = [largest(arrival(diffusivity=0.25, membrane=each) - limit) for each in values]
        assert fitted_order(small, errors) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    "case",
    [fp.Case(), fp.Case(box=fp.Box(dimension=1)), layers_case("membrane-ito")],
    ids=["a cloak", "1D", "a membrane"],
)
def test_a_uniform_decay_multiplies_the_first_passage_density(case):
    times, (sink,) = np.array([0.1, 0.3, 1.0]), case.sinks
    plain, decaying = (fp.solve(c).fem for c in (case, case.updated({"medium.decay": 2.5})))
    expected = plain.rate_at(times) * np.exp(-2.5 * times)
    assert decaying.rate_at(times, sink) == pytest.approx(expected, abs=2e-4)
    assert decaying.rate_by_wall["decay"] == pytest.approx(2.5 * decaying.remaining, abs=1e-5)
    assert imbalance(decaying) < 1e-9


@pytest.mark.parametrize("rate", [1e-6, 3.0, 1e6])
def test_decay_alone_is_exponential(rate):
    case = fp.Case(box=CLOSED, medium=fp.Medium(decay=rate), times=[1 / rate])
    passage = fp.solve(case).fem.passage["decay"]
    assert [passage.share, passage.mean_time * rate, passage.variance * rate**2] == pytest.approx(
        [1] * 3, 1e-5
    )


def test_a_ball_with_a_membrane_empties_at_its_closed_form_time():
    """Outside it all decays at once, but for the depth √(D/k), which adds a resistance."""
    radius, permeability, rate = 0.2, 0.5, 400.0
    cell = fp.Disc([0, 0, 0], radius, diffusivity=0.5, decay=0, membrane=permeability, name="cell")
    box, source = fp.Box(dimension=3, bottom="reflecting"), fp.Source(region="cell")
    case = fp.Case(
        box=box, source=source, medium=fp.Medium(decay=rate), regions=[cell], form="fick"
    )
    resistance = 1 / permeability + 1 / (rate**0.5 + 1 / radius)
    expected = radius**2 / (15 * 0.5) + radius / 3 * resistance + 1 / rate
    fem = fp.solve(case).fem
    assert fem.mean_arrival_time == pytest.approx(expected, rel=1e-3) and imbalance(fem) < 1e-6


def test_membranes_that_coincide_act_in_series_and_a_covered_one_does_not_act():
    def mean_time(*regions):
        case = fp.Case(box=fp.Box(dimension=1), regions=regions, form="fick")
        return fp.solve(case).fem.mean_arrival_time

    # A resistance adds the mass behind it.
    first, second = fp.Interval([-0.2, 0], membrane=2), fp.Interval([0, 0.1], membrane=5)
    assert mean_time(first, second) == pytest.approx(0.5 + 0.8 / 2 + 1.1 / 5)
    assert mean_time(first, fp.Interval([-0.1, 0.2], decay=0)) == pytest.approx(0.5 + 0.3 / 2)


def test_labels_with_fields_and_a_membrane_are_the_same_as_regions():
    own = {"potential": "-0.5 + y", "decay": "rate", "membrane": 3.0, "drift": [1.0, 0.0]}
    x = (np.arange(40) + 0.5) / 40 - 0.5
    grey = 0.5 * np.exp(x[None] + 0 * x[:, None])
    mask = np.zeros((4, 4))
    mask[1:3, 1], mask[2, 3] = 1, 2
    labels = {0: {"potential": 0.0}, 1: own | {"diffusivity": {"values": grey}}, 2: "reflecting"}
    image = fp.Case(medium=fp.Medium({"values": mask, "labels": labels}), parameters={"rate": 2})
    shapes = [
        fp.Rectangle([-0.125, 0], [0.25, 0.5], diffusivity="0.5*exp(x)", **own),
        fp.Rectangle([0.375, -0.125], 0.25, boundary="reflecting"),
    ]
    stored = fp.Case.from_dict(json.loads(json.dumps(image.to_dict())))
    found, expected = (
        fp.solve(c).fem for c in (stored, fp.Case(regions=shapes, parameters={"rate": 2}))
    )
    assert largest_difference(found, expected) < 5e-5 and found.passage["decay"].share > 0.1


def test_a_steep_potential_beside_the_step_of_a_region():
    def potential(x):
        return -30 * x + 2.0 * (0 < x < 0.2)

    def behind(x):
        return quad(
            lambda z: np.exp(potential(x) - potential(z)), -0.5, x, points=[min(0, x), min(0.2, x)]
        )[0]

    expected = quad(behind, -0.5, 0.5, points=[0, 0.2])[0]
    line = fp.Case(
        box=fp.Box(dimension=1),
        medium=fp.Medium(potential="-30*x"),
        regions=[fp.Interval([0, 0.2], potential=2)],
    )
    band = fp.Rectangle([0, -0.1], [1, 0.2], potential=2)
    plane = fp.Case(medium=fp.Medium(potential="30*y"), regions=[band])
    for case in (line, plane):
        assert fp.solve(case).fem.mean_arrival_time == pytest.approx(expected, rel=1e-4)


def test_kramers_escape_in_1d():
    def potential(x):
        return -15 * np.cos(2 * np.pi * x / 1.5)

    case = fp.Case(box=fp.Box(bounds=[[0, 1]]), medium=fp.Medium(potential="-15*cos(2*pi*x/1.5)"))
    expected = quad(lambda x: quad(lambda z: np.exp(potential(x) - potential(z)), 0, x)[0], 0, 1)[0]
    assert fp.solve(case).fem.mean_arrival_time == pytest.approx(expected, rel=1e-4)


def test_the_steady_state_of_a_supply_and_of_a_closed_box():
    x, box = np.linspace(0, 4, 9), fp.Box(bounds=[[0, 4]], diffusivity=0.5)
    fem = fp.solve(fp.Case(box=box, medium=fp.Medium(decay=0.125))).fem
    assert fem.steady_at(x) == pytest.approx(4 * np.sinh((4 - x) / 2) / np.cosh(2), abs=1e-6)
    assert fem.steady_at(x[:, None]).shape == x.shape and fem.steady_error < 1e-4

    points = [[0.3, -0.9], [0.5, 0.8]]
    plain = fp.Case(box=fp.Box(2, 4), cloak=fp.NoCloak())
    assert fp.solve(plain).fem.steady_at(points) == pytest.approx([0.1 / 8, 1.8 / 8])
    closed = replace(plain, box=fp.Box(2, 4, bottom="reflecting"))
    assert fp.solve(closed).fem.steady_at(points) == pytest.approx([0.25, 0.25])
    well = fp.Disc([0.5, 0.5], 0.4, potential=-1, membrane=0.3)
    outside = 1 / (4 + np.pi * 0.16 * (np.e - 1))
    found = fp.solve(replace(closed, regions=[well])).fem.steady_at(points)
    assert found == pytest.approx([outside, np.e * outside], rel=1e-6)


def test_a_source_on_a_hole_or_on_any_wall():
    ring = [fp.Disc([0, 0], 9, boundary="absorbing"), fp.Disc([0, 0], 0.4, diffusivity=1)]
    ring.append(fp.Disc([0, 0], 0.1, boundary="reflecting", name="rod"))
    fem = fp.solve(fp.Case(regions=ring, source=fp.Source(wall="rod"))).fem
    assert fem.mean_arrival_time == pytest.approx(0.15 / 4 - 0.01 / 2 * np.log(4), rel=1e-5)
    box = fp.Box([2, 1], left="absorbing", right="reflecting", bottom="periodic", top="periodic")
    result = fp.solve(fp.Case(box=box, cloak=fp.NoCloak(), source=fp.Source(wall="right")))
    assert result.fem.mean_arrival_time == pytest.approx(2) == result.free.mean_arrival_time
    assert result.fem.absorbed == pytest.approx(result.free.absorbed, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("make", [whole_case, line_case])
@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_covers_the_error_in_random_media(make, seed):
    fem, fine = solved_twice(make(seed))
    assert not fem.warnings and largest_difference(fem, fine) < 2 * fem.error_estimate


RANKS = """
import json, sys
import fpcloak as fp
tables = json.loads(sys.argv[1])
found = [fp.solve(fp.Case.from_dict(each)).fem for each in tables]
steady = [fem.steady_at([0.1] * size).sum() for fem, size in zip(found, (2, 1, 3))]
if fp.is_root():
    print(json.dumps([[fem.mean_arrival_time for fem in found], steady]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(ranks):
    ball = {"shape": "ball", "centre": [0, 0, 0], "radius": 0.25, "membrane": 2, "decay": 3}
    tables = [LAYERS[name]["case"] for name in ("cell-fick", "slab-fick")]
    tables.append({"box": {"dimension": 3}, "region": [ball], "fem": {"tolerance": 1e-2}})
    done = launch("-c", RANKS, json.dumps(tables), ranks=ranks)
    assert done.returncode == 0, done.stderr
    serial = [fp.solve(fp.Case.from_dict(each)).fem for each in tables]
    steady = [
        fem.steady_at([0.1] * size).sum() for fem, size in zip(serial, (2, 1, 3), strict=True)
    ]
    expected = [[fem.mean_arrival_time for fem in serial], steady]
    assert np.array(json.loads(done.stdout)) == pytest.approx(np.array(expected), rel=1e-5)


def test_a_source_on_a_label_of_an_image():
    labels = {0: 2.0, 1: {"boundary": "reflecting", "name": "lid"}}
    image = fp.Medium({"values": [[1, 1], [0, 0], [0, 0], [0, 0]], "labels": labels})
    case = fp.Case(box=fp.Box(size=[0.5, 1]), medium=image, source=fp.Source(wall="lid"))
    both = fp.compare(case.updated({"particles.count": 5000}))
    assert both.fem.mean_arrival_time == pytest.approx(0.75**2 / (2 * 2), rel=1e-6)
    assert both.verdict == "agree"
