"""A map gives the answer of the medium that it pictures."""

import numpy as np
import pytest
from PIL import Image
from support import fitted_order, imbalance, largest

import fpcloak as fp
from fpcloak.inputs.formula import Formula
from fpcloak.model.fields.coefficients import checked_scalar, spread_points

BOX = fp.Box(size=[3, 2], diffusivity=0.5)
SMOOTH = "0.5*exp(0.6*sin(2*pi*x/3 + 1)*cos(2*y) + 0.3*y)"


def sampled(formula, count, box=BOX):
    """At the pixels' centres, with the first row at the top."""
    axes = [(np.arange(count) + 0.5 - count / 2) * side / count for side in box.sides]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    values = Formula("D", formula)(points.reshape(-1, box.dimension))
    return np.flip(values.reshape(points.shape[:-1]), 1).T


def case_of(tolerance=1e-3, regions=(), source=None, box=BOX, **medium):
    return fp.Case(
        box=box,
        medium=fp.Medium(**medium),
        regions=regions,
        source=source or fp.Source(),
        cloak=fp.NoCloak(),
        times=[1, 4],
        bins=6,
        fem=fp.FemSettings(tolerance),
        particles=fp.ParticleSettings(8000),
    )


def arrival(*arguments, **keys):
    fem = fp.solve(case_of(*arguments, **keys)).fem
    assert imbalance(fem) < 1e-9 and not fem.warnings
    return fem.arrival


def field_of(box=BOX, **table):
    return checked_scalar("D", table).field("D", box, box.bounds, positive=True)


def test_a_sampled_formula_converges_to_the_formula():
    exact, counts = arrival(1e-6, diffusivity=SMOOTH), np.array([6, 9, 14])
    errors = [largest(arrival(1e-6, diffusivity=sampled(SMOOTH, n)) - exact) for n in counts]
    assert fitted_order(1 / counts, errors) > 3.5 and errors[-1] < 1e-5


def test_scattered_points_converge_at_second_order():
    exact, probes = Formula("D", SMOOTH), spread_points(BOX.bounds, 2000)
    counts, errors = np.array([250, 1000, 4000, 16_000]), []
    for count in counts:
        points = np.random.default_rng(0).uniform(*BOX.bounds, (count, 2))
        errors.append(np.abs(field_of(points=points, values=exact(points))(probes) - exact(probes)))
    assert fitted_order(counts**-0.5, np.mean(errors, axis=1)) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("layout", ["matrix", "both walls", "one wall", "scattered"])
def test_smooth_is_positive_and_periodic(layout):
    values = np.random.default_rng(0).choice([1e-3, 1.0], (12, 12))
    x = np.linspace(-1.5, 1.5, 12, endpoint=layout != "one wall")
    points = np.stack(np.meshgrid(x, np.linspace(-1, 1, 12)), axis=-1).reshape(-1, 2)
    if layout == "scattered":
        points = spread_points(BOX.bounds, 144)
    table = (
        {"values": values} if layout == "matrix" else {"values": values.ravel(), "points": points}
    )
    field = field_of(**table)
    assert field(spread_points(BOX.bounds, 10_000)).min() > 0
    left, right = (np.column_stack([[x] * 50, np.linspace(-1, 1, 50)]) for x in (-1.5, 1.5 - 1e-12))
    np.testing.assert_allclose(field(left), field(right), rtol=1e-8)
    np.testing.assert_allclose(field.gradient(left), field.gradient(right), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("interpolation", ["smooth", "pixels"])
def test_flipping_a_map_flips_the_arrivals(interpolation):
    values = sampled(SMOOTH, 4)
    maps = [{"values": v, "interpolation": interpolation} for v in (values, values[:, ::-1])]
    one, other = (arrival(1e-4, diffusivity=each) for each in maps)
    assert largest(one - other[:, ::-1]) < 1e-4 and largest(one - other) > 0.01


@pytest.mark.parametrize("content", [{"diffusivity": 0.1}, {"boundary": 2.0}])
def test_an_image_of_a_rectangle_is_the_rectangle(content, tmp_path):
    image = np.full((16, 24), 255, dtype=np.uint8)
    image[4:10, 6:12] = 7
    Image.fromarray(image).save(tmp_path / "d.png")
    pictured = case_of(diffusivity={"file": tmp_path / "d.png", "labels": {7: content, 255: 0.5}})
    drawn = case_of(regions=[fp.Rectangle([-0.375, 0.125], 0.75, name="label-7", **content)])
    both, exact = fp.compare(pictured, threads=1), fp.solve(drawn).fem
    assert both.verdict == "agree" and pictured.sinks == drawn.sinks
    assert largest(both.fem.arrival - exact.arrival) < 1e-3
    assert largest(both.fem.absorbed - exact.absorbed) < 1e-3
    assert largest(both.fem.arrival - both.free.arrival) > 0.02


def test_a_tensor_a_drift_a_potential_and_a_source_may_be_maps_or_functions():
    formulas = {
        "diffusivity": [SMOOTH, "0.1*sin(2*pi*x/3)", "0.6 + 0.2*y"],
        "drift": ["0.4*y", "-0.3*cos(2*pi*x/3)"],
        "potential": "y*sin(2*pi*x/3)",
        "density": "exp(-2*(x - 0.3)^2 + y)*cos(pi*x/3)^2",
    }

    def given_as(convert):
        medium = {
            key: list(map(convert, text)) if isinstance(text, list) else convert(text)
            for key, text in formulas.items()
        }
        return case_of(source=fp.Source(density=medium.pop("density")), **medium)

    def function(text):
        return lambda x, y: Formula("D", text)(np.column_stack([x, y])).squeeze()

    exact = fp.solve(given_as(str)).fem.arrival
    assert largest(fp.solve(given_as(function)).fem.arrival - exact) < 1e-6
    mapped = fp.compare(given_as(lambda text: sampled(text, 32)), threads=1)
    assert mapped.verdict == "agree" and largest(mapped.fem.arrival - exact) < 1e-3
    assert largest(mapped.free.arrival - exact) > 0.05


def test_a_source_is_the_same_as_a_region_and_as_pixels():
    image = np.zeros((4, 6))
    image[1, 4] = 3
    # The region may share its name with the background.
    region = {"regions": [fp.Rectangle([0.75, 0.25], 0.5, name="medium")]}
    cases = [
        case_of(source=fp.Source(region="medium"), **region),
        case_of(source=fp.Source(density={"values": image, "interpolation": "pixels"})),
    ]
    waves = (np.arange(50) + 0.5) * np.pi / 2
    on_strip = (np.cos(waves) - np.cos(1.5 * waves)) / (0.5 * waves)
    exact = 1 - np.exp(-0.5 * np.outer([1, 4], waves**2)) @ (on_strip / waves)
    for each in cases:
        result = fp.compare(each, threads=1)
        assert result.verdict == "agree" and largest(result.fem.absorbed - exact) < 1e-4
        assert result.fem.arrival[0].argmax() == 4


def test_a_potential_of_pixels_has_its_boltzmann_weights():
    closed = fp.Box([3, 2], 5.0, bottom="reflecting")
    steps = {"values": [[0.0, 1.0], [2.0, 0.5]], "interpolation": "pixels"}
    fem = fp.solve(case_of(box=closed, potential=steps)).fem
    weights = np.exp(-np.ravel(steps["values"]))
    found = fem.density_at([[-1, 0.5], [1, 0.5], [-1, -0.5], [1, -0.5]], time=4)
    np.testing.assert_allclose(found, weights / weights.sum() / 1.5, rtol=1e-4)


def test_a_map_in_3d():
    """Under Itô the mean time from the top is ∫ (y + L/2)/D dy."""
    cube = fp.Box(2, 0.5, 3)
    layered = case_of(box=cube, diffusivity=sampled("0.5*exp(y)", 8, cube))
    assert fp.solve(layered).fem.mean_arrival_time == pytest.approx(2 * (np.e - 3 / np.e), rel=1e-3)
