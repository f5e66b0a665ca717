"""``adaptive`` in media without symmetry. Long runs are in ``benchmarks/general_particles.py``."""

from dataclasses import replace

import numpy as np
import pytest
from support import GENERAL, ROOT, general_case, launch

import fpcloak as fp
from fpcloak.particles.scheme_choice import scheme_for
from fpcloak.report.wording import verdict_lines

TENSOR = [2.0, 0.9, 0.6]
QUICK = {"count": 20_000, "tolerance": 2e-3}
SIDES = {"left": "reflecting", "right": "reflecting"}


def shape(kind, centre, **keys):
    return {"shape": kind, "centre": centre, **keys}


MEDIA = {
    "reflecting sides that meet the bottom": {"box": SIDES, "medium": {"diffusivity": 1.0}},
    "an interface that meets the bottom": {
        "region": [shape("rectangle", [0.25, 0], size=[0.5, 1], diffusivity=[0.5, 0.3, 2])],
        "dynamics": {"form": 1},
    },
    "a thin barrier": {
        "region": [shape("rectangle", [0, 0], size=[2, 0.001], diffusivity=0.002)],
        "dynamics": {"form": "fick"},
    },
    "overlapping regions": {
        "region": [
            shape("disc", [0.4, 0], radius=0.2, diffusivity=TENSOR),
            shape("ellipse", [0.25, 0.1], radii=[0.25, 0.08], angle=0.6, diffusivity=0.4),
            shape("rectangle", [0.3, -0.1], size=[0.3, 0.1], boundary=2.0),
        ],
        "dynamics": {"form": 0.7},
    },
    "other units and walls": {
        "box": {"left": "absorbing", "right": 2.0, "size": [4, 2], "diffusivity": 0.3},
        "source": {"kind": "point", "position": [0.6, 0.2]},
        "medium": {"diffusivity": [0.6, 0.2, 0.2]},
    },
    "a wedge too narrow for any mode": {
        "box": {"bottom": 6.0},
        "region": [shape("disc", [0, -0.32], radius=0.2, boundary="reflecting")],
    },
    "a strong flow": {"medium": {"drift": [30, -100]}, "output": {"times": [0.008, 0.01, 0.012]}},
    "a radial cloak in a flow": {"cloak": {}, "medium": {"drift": [2, -3]}},
    "balls and a field in 3D": {
        "box": {"dimension": 3, "bottom": 4.0},
        "medium": {"diffusivity": "1 + 0.3*cos(2*pi*z)", "drift": [1, -1, 0]},
        "region": [shape("disc", [0, 0, 0], radius=0.2, diffusivity=0.3)],
        "dynamics": {"form": "stratonovich"},
    },
}


def quick(name, **changes):
    return general_case(name, particles_count=20_000, particles_tolerance=2e-3, **changes)


@pytest.mark.parametrize(
    "name",
    ["tensor-field-stratonovich", "flow-ito", "tensor-disc-fick", "targets-stratonovich"],
)
def test_reference_cases_agree(name):
    assert fp.compare(quick(name)).verdict == "agree"


@pytest.mark.slow
@pytest.mark.parametrize("name", MEDIA)
def test_awkward_media_agree(name):
    assert fp.compare(fp.Case.from_dict(MEDIA[name] | {"particles": QUICK})).verdict == "agree"


@pytest.mark.slow
def test_the_verdict_needs_the_right_alpha_and_the_interface_current(monkeypatch):
    case = quick("tensor-square-ito").updated({"particles.count": 40_000})
    particles = fp.simulate(case).particles

    def verdict(solved):
        return fp.judge(case, fp.solve(solved).fem, particles).verdict

    assert verdict(case) == "agree"
    assert verdict(case.updated({"dynamics.form": 0.5})) == "disagree"
    monkeypatch.setattr("fpcloak.model.general.jump_law.carries_current", lambda *sides: False)
    assert verdict(quick("tensor-square-ito")) == "disagree"


def test_the_verdict_tests_each_named_sink():
    case = quick("targets-stratonovich")
    stickier = fp.solve(case.updated({"region.sticky.boundary": 4.0})).fem
    result = fp.simulate(case)
    agreement = fp.judge(case, stickier, result.particles)
    assert agreement.verdict == "disagree" and "sticky" in agreement.worst_quantity
    said = verdict_lines(replace(result, fem=stickier, agreement=agreement))
    assert "'sticky'" in said[1] and "particles.tolerance" in said[2]


def test_an_attracting_corner_takes_bounded_work():
    particles = fp.simulate(general_case("diamond-ito", particles_count=2000)).particles
    assert particles.steps / particles.count < 5000
    expected = GENERAL["diamond-ito"]["absorbed_by_wall"]["bottom"][2]
    assert abs(particles.absorbed[2] - expected) < 4 * particles.stderr(particles.absorbed)[2]


@pytest.mark.parametrize(
    ("dimension", "radius", "asymptote"),
    [(2, 0.002, (-np.log(0.002) - 1.310533) / (2 * np.pi)), (3, 0.04, (25 - 2.837297) / 4 / np.pi)],
)
def test_a_small_target_is_found_in_the_narrow_capture_time(dimension, radius, asymptote):
    tables = {
        "box": {"bottom": "reflecting", "top": "reflecting", "dimension": dimension},
        "region": [shape("disc", [0] * dimension, radius=radius, boundary="absorbing")],
        "source": {"kind": "uniform"},
        "output": {"times": [20 * asymptote]},
    }
    times = fp.simulate(fp.Case.from_dict(tables | {"particles": QUICK})).particles.tracks.exit_time
    assert times.mean() == pytest.approx(asymptote, abs=4 * times.std() / np.sqrt(len(times)))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_path_in_a_field_does_not_depend_on_its_lane_or_its_neighbours(dimension):
    tables = {
        "box": {"dimension": dimension},
        "medium": {"diffusivity": "1 + 2*exp(-200*(x^2 + y^2))", "drift": [3, 0, 0][:dimension]},
        "source": {"kind": "point", "position": [0.1, 0.3, 0][:dimension]},
        "particles": {"tolerance": 4e-3},
    }
    scheme, go = scheme_for(fp.Case.from_dict(tables)), np.zeros(1, dtype=np.uint8)
    whole = scheme.run(0, 200, 200, go)
    parts = [scheme.run(first, count, count, go) for first, count in [(0, 1), (1, 18), (19, 181)]]
    for name in ("fate", "exit_time", "exit_position", "snapshots"):
        joined = np.concatenate([getattr(part, name) for part in parts], int(name == "snapshots"))
        np.testing.assert_array_equal(joined, getattr(whole, name))
    assert sum(part.steps[0] for part in parts) == whole.steps[0]
    assert len(np.unique(whole.exit_time)) > 150


@pytest.mark.slow
def test_ranks_and_threads_change_nothing():
    call = "fp.simulate(support.general_case('targets-stratonovich', particles_count=9000))"
    code = (
        f"import fpcloak as fp, support; run = {call}.particles\n"
        "fp.is_root() and print(run.steps, run.arrival.tolist())"
    )
    run = fp.simulate(general_case("targets-stratonovich", particles_count=9000), threads=1)
    done = launch("-c", code, ranks=3, cwd=ROOT / "tests")
    assert done.stdout == f"{run.particles.steps} {run.particles.arrival.tolist()}\n", done.stderr
