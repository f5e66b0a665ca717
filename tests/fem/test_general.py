"""The finite elements in media without symmetry."""

import json

import numpy as np
import pytest
from scipy import integrate
from support import GENERAL, ROOT, general_case, imbalance, largest, launch

import fpcloak as fp

TENSOR = [2.0, 0.9, 0.6]
CLOSED = {"left": "reflecting", "right": "reflecting", "bottom": "reflecting"}


def error_of(fem, reference):
    shares = reference["absorbed_by_wall"].items()
    by_sink = [largest(fem.absorbed_by_wall[sink] - values) for sink, values in shares]
    return max(largest(fem.arrival - reference["arrival"]), *by_sink)


def solved(**tables):
    return fp.solve(fp.Case.from_dict(tables)).fem


def disc(centre, radius, **keys):
    return {"shape": "disc", "centre": centre, "radius": radius, **keys}


def rectangle(centre, size, **keys):
    return {"shape": "rectangle", "centre": centre, "size": size, **keys}


@pytest.mark.parametrize("name", GENERAL)
def test_reference_cases_at_the_defaults(name):
    fem, reference = fp.solve(general_case(name)).fem, GENERAL[name]
    assert error_of(fem, reference) < 1e-4 + reference["uncertainty"]
    assert fem.error_estimate < 1e-4 and imbalance(fem) < 1e-9 and not fem.warnings
    allowed = 1e-4 + reference["uncertainty"]
    assert fem.mean_arrival_time == pytest.approx(reference["mean_arrival_time"], abs=allowed)


@pytest.mark.parametrize("name", ["tensor-field-anti-ito", "flow-ito"])
def test_smooth_media_on_request(name):
    fem = fp.solve(general_case(name, fem_tolerance=1e-6)).fem
    assert error_of(fem, GENERAL[name]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tensor-square-ito", "diamond-ito"])
def test_the_estimate_covers_what_corners_cost(name):
    coarse, fine = (fp.solve(general_case(name, fem_tolerance=t)).fem for t in (3e-3, 2e-5))
    assert 0 < largest(coarse.arrival - fine.arrival) < coarse.error_estimate


@pytest.mark.slow
@pytest.mark.parametrize("peclet", [3, 100])
def test_drift_between_two_absorbing_walls(peclet):
    length, diffusivity, height = 2.0, 0.5, 1.96
    speed = peclet * diffusivity / length
    fem = solved(
        box={"size": length, "diffusivity": diffusivity, "top": "absorbing"},
        medium={"drift": [0.3, -speed]},
        source={"kind": "point", "position": [0.2, height - length / 2]},
        output={"times": [height / speed / 2, height / speed]},
    )
    upstream = np.expm1(speed * height / diffusivity) / np.expm1(peclet)
    assert fem.passage["top"].share == pytest.approx(upstream, abs=1e-4)
    assert fem.mean_arrival_time == pytest.approx((height - length * upstream) / speed, rel=1e-3)


def test_a_drift_beyond_reach_is_refused():
    with pytest.raises(fp.InputError, match="Péclet"):
        solved(medium={"drift": [0, -1e5]})


@pytest.mark.parametrize(("form", "power"), [("ito", -1), (0.3, -0.7), ("fick", 0)])
def test_a_closed_box_settles_to_boltzmann(form, power):
    def weight(y, x):
        return np.exp(-2 * x * x - y) * (1 + 0.4 * x) ** power

    fem = solved(
        box=CLOSED | {"size": 2.0, "diffusivity": 0.7},
        medium={"potential": "2*x^2 + y", "diffusivity": "1 + 0.4*x"},
        dynamics={"form": form},
        output={"times": [30.0]},
    )
    points = np.random.default_rng(1).uniform(-1, 1, (20, 2))
    expected = weight(points[:, 1], points[:, 0]) / integrate.dblquad(weight, -1, 1, -1, 1)[0]
    assert fem.density_at(points, 30.0) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_reactive_wall_adds_its_own_delay(dimension):
    box = {"size": 2.0, "diffusivity": 0.5, "bottom": 0.8, "dimension": dimension}
    result = fp.solve(fp.Case.from_dict({"box": box, "cloak": {"kind": "none"}}))
    assert result.fem.mean_arrival_time == pytest.approx(2**2 / (2 * 0.5) + 2 / 0.8, rel=1e-5)
    assert largest(result.fem.arrival - result.free.arrival) < result.case.fem.tolerance


def test_a_manufactured_steady_state_with_a_tensor_and_a_circulating_flux():
    # v = ∇·D + D∇ln P + curl ψ / P, for P = exp(xy) and ψ = 30 (¼ − x²)(¼ − y²).
    drift = [
        "(2 + y)*y + x*x/2 - 60*y*(0.25 - x^2)*exp(-x*y)",
        "0.5 + x*y/2 + (1 + x^2)*x + 60*x*(0.25 - y^2)*exp(-x*y)",
    ]
    fem = solved(
        box=CLOSED,
        medium={"diffusivity": ["2 + y", "x/2", "1 + x^2"], "drift": drift},
        output={"times": [4.0]},
        fem={"tolerance": 1e-6},
    )
    points = np.random.default_rng(2).uniform(-0.5, 0.5, (20, 2))
    mass = integrate.dblquad(lambda y, x: np.exp(x * y), -0.5, 0.5, -0.5, 0.5)[0]
    assert fem.density_at(points, 4.0) == pytest.approx(np.exp(points.prod(1)) / mass, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0, 0.5, 0.8])
def test_a_radial_cloak_as_regions_with_formulas_gives_the_radial_answer(alpha):
    inner, outer, epsilon = 0.25, 0.35, 0.15
    beta = (outer**2 - inner**2) / (outer**2 - epsilon**2)
    ratio = f"(1 - {outer**2 * (1 - beta)}/(x^2 + y^2))"
    radial, round_ = f"({beta}*{ratio})", f"({beta}/{ratio})"
    tensor = [f"{radial}*x^2 + {round_}*y^2", f"({radial} - {round_})*x*y"]
    tensor = [f"({entry})/(x^2 + y^2)" for entry in (*tensor, f"{radial}*y^2 + {round_}*x^2")]
    shell, core = disc([0, 0], outer, diffusivity=tensor), (inner / epsilon) ** 2
    general = solved(
        region=[shell, disc([0, 0], inner, diffusivity=core)], dynamics={"form": alpha}
    )
    exact = solved(cloak={"epsilon": epsilon}, dynamics={"form": alpha}, fem={"tolerance": 1e-6})
    assert largest(general.arrival - exact.arrival) < 1e-4


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_a_slab_across_the_periodic_walls_has_the_mean_time_of_one_dimension(alpha):
    slab = rectangle([0, 0.1], [3, 0.2], diffusivity=[2, 0.5, 0.25])
    fem = solved(region=[slab], dynamics={"form": alpha})
    # T = ∫ dy/(w D) ∫ w above y, with w = D^(α − 1).
    depth = (np.arange(100_000) + 0.5) / 100_000
    across = np.where((depth > 0.3) & (depth < 0.5), 0.25, 1.0)
    weight = across ** (alpha - 1)
    above = (np.cumsum(weight) - weight / 2) / len(depth)
    assert fem.mean_arrival_time == pytest.approx(np.mean(above / (weight * across)), rel=1e-5)


def test_a_region_may_cross_a_periodic_wall():
    def arrival(x):
        regions = [disc([x, 0], 0.2, diffusivity=TENSOR), rectangle([x, -0.2], 0.15, boundary=2.0)]
        return solved(region=regions, dynamics={"form": 0.7}).arrival

    assert largest(np.roll(arrival(0.0), 9, axis=1) - arrival(0.45)) < 1e-4


def test_holes_that_touch_seal_the_box():
    holes = [disc([x, 0], 0.25, boundary="reflecting") for x in (-0.25, 0.25)]
    fem = solved(region=holes)
    assert largest(fem.absorbed) < 1e-9 and imbalance(fem) < 1e-9


@pytest.mark.slow
def test_small_targets_approach_the_narrow_capture_times():
    def gap(dimension, radius, asymptote):
        fem = solved(
            box={"bottom": "reflecting", "top": "reflecting", "dimension": dimension},
            region=[disc([0] * dimension, radius, boundary="absorbing")],
            source={"kind": "uniform"},
        )
        return abs(fem.mean_arrival_time / asymptote - 1)

    # The constants are the lattice sums of the square and of the cube.
    flat = [gap(2, a, (-np.log(a) - 1.310533) / (2 * np.pi)) for a in (0.05, 0.005)]
    solid = [gap(3, a, (1 / a - 2.837297) / (4 * np.pi)) for a in (0.15, 0.04)]
    assert flat[1] < min(5e-4, flat[0] / 20) and solid[1] < min(3e-3, solid[0] / 10)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "name"), [(2, "targets-stratonovich"), (3, "tensor-square-ito")])
def test_ranks_agree(ranks, name):
    code = (
        f"import fpcloak as fp, support; fem = fp.solve(support.general_case({name!r})).fem\n"
        "fp.is_root() and print([fem.mean_arrival_time, *fem.arrival.ravel().tolist()])"
    )
    done = launch("-c", code, ranks=ranks, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr
    fem = fp.solve(general_case(name)).fem
    expected = [fem.mean_arrival_time, *fem.arrival.ravel()]
    assert json.loads(done.stdout) == pytest.approx(expected, abs=1e-8, rel=0)
