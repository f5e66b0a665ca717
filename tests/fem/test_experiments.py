"""Reservoirs, round bodies, probes and the current, by finite elements against closed forms."""

import json

import numpy as np
import protocols
import pytest
from random_media import experiment_case, solved_twice, true_over_estimated
from scipy import special
from support import ROOT, launch

import fpcloak as fp
from fpcloak.validation.experiments import (
    ball_with_a_cap,
    escape_through_a_cap,
    released,
    through_a_slab,
)

FORMS = ["ito", "stratonovich", "anti-ito", "fick", "transformed"]
CLOSED = dict.fromkeys(["left", "right", "bottom", "top"], "reflecting")
ON_THE_BOTTOM = {"shape": "disc", "centre": [0, -0.5], "radius": 0.2, "potential": 1}


def solved(**arguments):
    fem = fp.solve(fp.Case(**arguments)).fem
    assert not fem.warnings
    return fem


@pytest.mark.parametrize("name", protocols.EXPERIMENTS)
def test_the_reference_protocols_are_met_within_the_estimate(name):
    fem = fp.solve(protocols.case_of(name)).fem
    assert protocols.largest_error(name, fem) < fem.error_estimate < 1e-4 * fem.amount
    assert np.abs(fem.absorbed + fem.remaining).max() < 1e-9 * fem.amount


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_slab_in_si_units_has_its_time_lag_and_permeability(dimension):
    length, diffusivity, concentration = 2e-4, 3e-11, 40.0
    unit, sides = length**2 / diffusivity, [[1e-3, 1e-3 + length], [0, 1.5 * length], [0, length]]
    walls = {"bottom": "reflecting"} if dimension > 1 else {}
    box = fp.Box(
        bounds=sides[:dimension],
        diffusivity=diffusivity,
        left={"concentration": concentration},
        right="absorbing",
        **walls,
    )
    fem = solved(box=box, times=[0.1 * unit, unit])
    held, far = concentration * box.volume, fem.permeation["right"]
    times = np.array([0.1, 0.37, 1.0, 500.0])
    error = fem.absorbed_at(times * unit, "right") - held * through_a_slab(times)
    assert (np.abs(error) < fem.error_estimate * np.maximum(times, 1)).all()
    assert abs(far.time_lag - unit / 6) < far.time_lag_error < 1e-2 * unit
    assert fem.permeation["left"].time_lag == pytest.approx(-unit / 3, 1e-3)
    assert far.permeability == pytest.approx(diffusivity / length, 1e-6)
    assert fem.permeation["left"].steady_flux == pytest.approx(-held / unit, 1e-6)
    assert fem.rate_at(1e6 * unit, "left") == pytest.approx(-held / unit, 1e-6)
    point = box.bounds[0] + 0.25 * np.array(box.sides)
    assert fem.steady_at(point) == pytest.approx(0.75 * concentration, 1e-6)
    current = np.eye(dimension)[0] * diffusivity * concentration / length
    assert fem.current_at(point) == pytest.approx(current, abs=1e-6 * current[0])


@pytest.mark.parametrize("form", FORMS)
def test_resistances_in_series_add_up_under_every_form(form):
    box = fp.Box(
        bounds=[[0, 3]],
        left={"concentration": 5, "transfer": 2},
        right={"concentration": 1, "transfer": 0.5},
    )
    layer = fp.Interval([1, 2], diffusivity=4, potential=np.log(3), membrane=1.5, name="layer")
    fem = solved(box=box, regions=[layer], form=form)
    power = {"ito": -1, "stratonovich": -0.5, "transformed": -0.5}.get(form, 0)
    partition = 4.0**power / 3
    resistance = 1 / 2 + 2 + 2 / 1.5 + 1 / (4 * partition) + 1 / 0.5
    assert fem.permeation["right"].permeability == pytest.approx(1 / resistance, 1e-8)
    assert fem.current_at([0.5, 1.5, 2.9]) == pytest.approx(4 / resistance, 1e-8)
    middle = 5 - 4 / resistance * (1.5 + 1 / 1.5 + 1 / (8 * partition))
    assert fem.signal_at(1e4, "layer") == pytest.approx(partition * middle, 1e-5)


def test_a_reservoir_across_jumps_of_the_density_has_an_honest_flux():
    """Under Itô the steady flux is the mean of DP along the reservoir, whatever lies below."""
    blocks = [fp.Rectangle([x, 0.45], [0.11, 0.2], diffusivity=0.2) for x in (-0.3, 0, 0.21)]
    coarse = fp.FemSettings(tolerance=1e-3)
    fem = solved(box=fp.Box(top={"concentration": 1}), regions=blocks, form="ito", fem=coarse)
    far = fem.permeation["bottom"]
    assert abs(far.steady_flux - (1 - 0.33 * 0.8)) < far.steady_flux_error < 1e-3


def test_the_permeability_of_a_porous_sample_is_that_of_its_whole_face():
    box = fp.Box(bounds=[[0, 2], [0, 1]], symmetry="cylinder", top={"concentration": 3})
    solid = fp.Rectangle([2, 0.5], [2, 3], boundary="reflecting")
    for side in solved(box=box, regions=[solid]).permeation.values():
        assert side.permeability == pytest.approx(1 / 4)


def test_a_tiny_flux_keeps_its_digits_at_both_reservoirs():
    barrier = fp.Interval([0.4, 0.6], diffusivity=1, membrane=1e-14)
    fem = solved(box=fp.Box(bounds=[[0, 1]], left={"concentration": 1}), regions=[barrier])
    fluxes = [fem.permeation[wall].steady_flux for wall in ("left", "right")]
    assert fluxes == pytest.approx([-5e-15, 5e-15], rel=1e-6, abs=0)


def test_equal_reservoirs_have_no_flux_and_so_no_time_lag():
    both = {"concentration": 2}
    fem = solved(box=fp.Box(dimension=1, left=both, right=both), medium=fp.Medium("1+x^2"))
    assert [(p.steady_flux, p.time_lag) for p in fem.permeation.values()] == [(0, None)] * 2
    assert fem.absorbed_at(1e12) == pytest.approx(fem.ever_absorbed, 1e-8)


def test_a_source_and_a_reservoir_add_up():
    medium, box = fp.Medium("1+0.5*x", drift=2, decay=1), fp.Box(dimension=1, left=3.0)
    pulse = fp.Case(box=box, medium=medium, source=fp.Source("point", [0.1], amount=7))
    both = pulse.updated({"box.left": {"concentration": 2, "transfer": 3}})
    empty = both.updated({"source.kind": "none", "source.position": None, "source.amount": None})
    first, second, whole = (fp.solve(case).fem for case in (pulse, empty, both))
    assert first.absorbed + first.remaining == pytest.approx(7)
    assert sum(passage.share for passage in first.passage.values()) == pytest.approx(1)
    for sink, amounts in whole.absorbed_by_wall.items():
        parts = first.absorbed_by_wall[sink] + second.absorbed_by_wall[sink]
        assert amounts == pytest.approx(parts, abs=1e-5)


@pytest.mark.parametrize("symmetry", ["sphere", "cylinder"])
def test_release_from_a_round_body_follows_cranks_series(symmetry):
    times, radius, diffusivity = np.array([1e-3, 0.05, 0.4]), 3.0, 0.2
    box = fp.Box(radius, diffusivity, 1, symmetry=symmetry, right={"concentration": 0})
    source = fp.Source("uniform", amount=12)
    fem = solved(box=box, source=source, times=times * radius**2 / diffusivity)
    assert np.abs(fem.absorbed - 12 * released(symmetry, times)).max() < fem.error_estimate < 12e-4
    assert fem.density_at(0.0, 1e-3 * box.time_scale) == pytest.approx(12 / box.volume, 1e-3)


def test_a_tiny_core_in_a_sphere_takes_smoluchowskis_flux():
    box = fp.Box(
        bounds=[[1e-6, 1]], symmetry="sphere", left="absorbing", right={"concentration": 2}
    )
    flux = solved(box=box).permeation["left"].steady_flux
    assert flux == pytest.approx(4 * np.pi * 2 / (1e6 - 1), 1e-5)


def test_a_tablet_releases_as_a_cylinder_and_a_slab_together():
    walls = dict.fromkeys(["right", "bottom", "top"], "absorbing")
    times, n = np.array([0.01, 0.1]), np.arange(1, 999, 2) * np.pi
    box = fp.Box(bounds=[[0, 1], [0, 1]], symmetry="cylinder", **walls)
    fem = solved(box=box, source=fp.Source("uniform"), times=times)
    left = (1 - released("cylinder", times)) * (8 * np.exp(-np.outer(times, n**2)) @ n**-2.0)
    assert np.abs(fem.remaining - left).max() < fem.error_estimate < 1e-4


@pytest.mark.parametrize("form", FORMS)
def test_a_ball_about_its_axis_is_the_sphere_of_one_dimension(form):
    inside = {"diffusivity": "0.3 + x^2", "membrane": 2.0, "name": "core"}
    shared = {"form": form, "times": [0.05, 0.5], "source": fp.Source("point", [0])}
    line = fp.Box(bounds=[[0, 1]], symmetry="sphere", right="reflecting")
    sphere = solved(box=line, regions=[fp.Interval([0, 0.4], **inside)], **shared)
    inside["diffusivity"], shared["source"] = "0.3 + x^2 + y^2", fp.Source("point", [0, 0])
    regions = [
        fp.Rectangle([0, 0], [4, 4], boundary="reflecting"),
        fp.Disc([0, 0], 1, diffusivity=1),
        fp.Disc([0, 0], 0.4, **inside),
    ]
    box = fp.Box(bounds=[[0, 1.1], [-1.1, 1.1]], symmetry="cylinder", **CLOSED)
    section = solved(box=box, regions=regions, **shared)
    assert section.signals["core"] == pytest.approx(sphere.signals["core"], abs=1e-4)
    assert section.density_at([0.3, 0.4], 0.5) == pytest.approx(sphere.density_at(0.5, 0.5), 1e-3)


def test_the_escape_from_a_ball_through_a_cap_has_its_known_time():
    cap = fp.solve(fp.Case(cloak=fp.NoCloak()).updated(ball_with_a_cap(1, 0.2))).fem.passage["cap"]
    assert abs(cap.mean_time - escape_through_a_cap(0.2)) < cap.mean_time_error < 1e-4 * 5.427


def test_a_hollow_cylinder_and_a_hole_have_the_logarithmic_flux():
    inner, expected = {"concentration": 3}, 2 * np.pi * 3 / np.log(5)
    pipe = solved(box=fp.Box(bounds=[[0.2, 1]], symmetry="cylinder", left=inner))
    regions = [
        fp.Rectangle([0, 0], [4, 4], boundary="absorbing", name="outside"),
        fp.Disc([0, 0], 1, diffusivity=1),
        fp.Disc([0, 0], 0.2, boundary=inner, name="pipe"),
    ]
    plane = solved(box=fp.Box(2.2, **CLOSED), regions=regions, times=[0.05, 1])
    for ours, theirs in zip(plane.permeation.values(), ["right", "left"], strict=True):
        assert abs(abs(ours.steady_flux) - expected) < ours.steady_flux_error < 1e-4 * expected
        assert ours.permeability == pytest.approx(pipe.permeation[theirs].permeability, 1e-5)
        assert ours.time_lag == pytest.approx(pipe.permeation[theirs].time_lag, 1e-4)
    assert pipe.permeation["left"].permeability == pytest.approx(1 / (0.2 * np.log(5)))
    assert plane.current_at([0.3, 0.4]) == pytest.approx(expected / np.pi * np.r_[0.6, 0.8], 1e-3)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_bleached_disc_recovers_as_the_bessel_functions_say(dimension):
    times = np.array([0.05, 0.3, 1.0])
    if dimension == 1:
        box, spot = fp.Box(12, dimension=1, symmetry="cylinder"), fp.Interval([0, 1], name="spot")
    else:
        box, spot = fp.Box(16, **CLOSED), fp.Disc([0, 0], 1, name="spot")
    fem = solved(box=box, regions=[spot], source=fp.Source(region="spot"), times=times)
    times = np.r_[times, 0.123]
    recovery = special.i0e(0.5 / times) + special.i1e(0.5 / times)
    error = np.abs(1 - fem.signal_at(times, "spot") - recovery).max()
    assert error < fem.signal_error["spot"] < 1e-4
    assert fem.signal_at(0, "spot") == pytest.approx(1)


def test_probes_that_no_mesh_follows_are_integrated_and_change_nothing():
    times, width = np.array([0.004, 0.01]), 1e-4
    probes = {"beam": "exp(-(x^2+y^2)/0.02)", "needle": f"exp(-((x-0.1)^2+y^2)/{width}^2)"}
    probes |= {"moment": lambda x, y: x**2, "half": {"values": [[0, 1]], "interpolation": "pixels"}}
    regions = [fp.Disc([0, 0], 0.15, name="disc"), fp.Rectangle([0, 0], [0.3, 0.02], name="strip")]
    box, source = fp.Box(2, **CLOSED), fp.Source("point", [0, 0])
    fem = solved(box=box, source=source, regions=regions, probes=probes, times=times)
    spread = 4 * times
    expected = {
        "beam": 0.02 / (0.02 + spread),
        "needle": width**2 / (width**2 + spread) * np.exp(-0.01 / (width**2 + spread)),
        "moment": 2 * times,
        "half": 0.5,
        "disc": 1 - np.exp(-(0.15**2) / spread),
        "strip": special.erf(0.15 / spread**0.5) * special.erf(0.01 / spread**0.5),
    }
    for name, values in expected.items():
        assert np.abs(fem.signals[name] - values).max() < fem.signal_error[name], name
        assert fem.signals[name] == pytest.approx(values, 2e-4), name
    assert fem.signal_at([0, 1e9], "beam") == pytest.approx([1, 0.02 * np.pi / 4], 1e-4)


def test_a_probe_in_the_papers_cloak_sees_the_mass_in_its_core():
    cloak = fp.NonlinearCloak(0.25, 0.35, epsilon=0.1)
    probes = {"core": lambda x, y: x**2 + y**2 < 0.25**2, "all": 2}
    fem = solved(cloak=cloak, probes=probes)
    assert fem.signals["core"] == pytest.approx(fem.in_core, abs=1e-5)
    assert fem.signals["all"] == pytest.approx(2 * fem.remaining)
    assert fem.signal_at(0, "all") == pytest.approx(2)


@pytest.mark.parametrize("form", ["ito", "stratonovich", "fick"])
@pytest.mark.parametrize("medium", ["cloak", "drifting cloak", "tensor"])
def test_the_current_through_a_line_is_the_rate_of_arrival_below_it(medium, form):
    tensor = fp.Medium(["1+0.3*sin(2*pi*x)", "0.2+0.3*y", "1+y"], drift=[1, -2], potential="3*y^2")
    cloak = fp.NonlinearCloak(0.25, 0.35, epsilon=0.15)
    parts = {"cloak": {"cloak": cloak}, "tensor": {"medium": tensor}}
    parts["drifting cloak"] = {"cloak": cloak, "medium": fp.Medium(drift=[0, -1])}
    fem = solved(**parts[medium], form=form, times=[0.2], probes={"below": lambda x, y: y < 0.01})
    x = (np.arange(4000) + 0.5) / 4000 - 0.5
    line = np.column_stack([x, np.full_like(x, 0.01)])
    gained = np.diff(fem.signal_at([0.199, 0.201], "below"))[0] / 0.002 + fem.rate_at(0.2)
    assert -fem.current_at(line, 0.2)[:, 1].mean() == pytest.approx(gained, 3e-3)
    assert -fem.current_at(line)[:, 1].mean() == pytest.approx(1, 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_estimates_cover_the_errors_of_random_experiments(seed):
    fem, finer = solved_twice(experiment_case(seed), 30)
    assert not fem.warnings and max(true_over_estimated(fem, finer).values()) < 1


ON_RANKS = """
import json
import fpcloak as fp
from random_media import experiment_case
ball = fp.Disc([0, 0, 0], 0.2, boundary={"concentration": 2, "transfer": 3}, name="ball")
box, coarse = fp.Box(dimension=3, top={"concentration": 1}), fp.FemSettings(tolerance=0.03)
solid = fp.Case(box=box, regions=[ball], probes={"beam": "x^2"}, fem=coarse, times=[0.3])
found = []
for case in (experiment_case(3), solid):
    fem = fp.solve(case).fem
    point = case.box.bounds[1] - 0.05
    found += [*fem.absorbed, *fem.signals["beam"], *fem.current_at(point)]
    found += [fem.signal_at(0, "beam").item(), fem.permeation["top"].time_lag]
if fp.is_root():
    print(json.dumps(found))
"""


@pytest.mark.slow
def test_ranks_change_no_result_of_an_experiment():
    runs = [launch("-c", ON_RANKS, ranks=n, cwd=ROOT / "tests") for n in (1, 2)]
    assert not any(run.returncode for run in runs), runs[-1].stderr
    serial, parallel = (json.loads(run.stdout) for run in runs)
    assert parallel == pytest.approx(serial, 1e-3)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"box": {"left": {"concentration": 1}, "right": "absorbing"}}, "flux .* be infinite"),
        ({"box": {"dimension": 3, "back": {"concentration": 1}, "front": 1}}, "be infinite"),
        ({"box": {"top": {"concentration": 0}}}, "Nothing is in the box"),
        ({"box": {"top": {"concentration": -1}}}, "box.top.concentration must be at least 0"),
        ({"box": {"top": {"transfer": 1}}}, "box.top needs a concentration"),
        ({"box": {"top": {"concentration": 1, "transfre": 1}}}, "Did you mean 'transfer'"),
        ({"box": {"top": {"concentration": 1}}, "dynamics": {"mass": 0.1}}, "overdamped"),
        ({"box": {"top": {"concentration": 1}}, "source": {"kind": "line"}}, "take it at once"),
        ({"box": {"bottom": {"concentration": 1}}, "region": [ON_THE_BOTTOM]}, "bins = 1"),
        ({"box": {"symmetry": "sphere"}}, "Set box.dimension = 1"),
        ({"box": {"symmetry": "sphere", "bounds": [[-1, 1]]}}, "start at 0 or above"),
        ({"box": {"symmetry": "sphere", "dimension": 1, "left": 2}}, "has no area"),
        ({"box": {"symmetry": "cylinder"}, "cloak": {"kind": "linear"}}, "cloak"),
        ({"box": {"symmetry": "cylinder"}, "medium": {"diffusivity": [1, 0.2, 1]}}, "xy = 0"),
        ({"probes": {"a": "log(x)"}}, "probes.a is nan"),
        ({"probes": {"a": "z"}}, "probes.a"),
        ({"probes": {"a.b": 1}}, "dot"),
        (
            {
                "probes": {"a": 1},
                "region": [{"name": "a", "shape": "disc", "centre": [0, 0], "radius": 0.1}],
            },
            "a probe already",
        ),
        ({"source": {"amount": 0}}, "source.amount must be above 0"),
    ],
)
def test_what_cannot_be_computed_is_refused_by_name(tables, words):
    with pytest.raises(fp.InputError, match=words):
        fp.solve(fp.Case.from_dict(tables))
