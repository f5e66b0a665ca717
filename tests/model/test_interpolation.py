"""A smooth map stays near its data, and closes up between periodic walls only if they do."""

import numpy as np
import pytest
from scipy import ndimage
from support import fitted_order, largest

import fpcloak as fp
from fpcloak.model.box import WALLS
from fpcloak.model.fields.coefficients import checked_scalar, spread_points
from fpcloak.model.fields.scalars import differences

BOX = fp.Box([3, 2], 0.5)


def on_grid(function, *axes):
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return {"points": points, "values": function(*points.T)}


def field_of(table, box=BOX, positive=False):
    return checked_scalar("D", table).field("D", box, box.bounds, positive)


def centres(count, side):
    return (np.arange(count) + 0.5 - count / 2) * side / count


def test_a_step_on_a_graded_grid_has_the_mean_time_of_the_step():
    y = np.sort(np.outer([-1, 1], [0.005, 0.1, 0.2, 0.3, 0.4, 0.5]).ravel())
    table = on_grid(lambda x, y: np.where(y > 0, 1, 0.1), np.linspace(-0.5, 0.5, 11), y)
    case = fp.Case(medium=fp.Medium(table), form="fick", fem=fp.FemSettings(1e-3))
    values = case.general.materials[max(case.general.materials)].diffusivity(
        spread_points(case.box.bounds, 10_000)
    )[:, 0, 0]
    assert (values.min(), values.max()) == pytest.approx((0.1, 1))
    assert fp.solve(case).fem.mean_arrival_time == pytest.approx(3.875, rel=3e-3)


@pytest.mark.parametrize("shape", [(2, 3), (4, 4), (5, 9), (24, 17), (6, 7, 8)])
@pytest.mark.parametrize("positive", [False, True])
def test_two_levels_are_hardly_left(shape, positive):
    box, random = fp.Box(2, 0.5, len(shape)), np.random.default_rng(0)
    probes = spread_points(box.bounds, 5000)
    for _ in range(5):
        axes = [np.r_[-1, np.sort(random.uniform(-1, 1, n - 2)), 1] for n in shape]
        table = on_grid(lambda x, *_: random.choice([1.0, 2.0], len(x)), *axes)
        values = field_of(table, box, positive)(probes)
        assert values.min() > 0.75 and values.max() < 2.35


@pytest.mark.parametrize("rows", [slice(0, 1), slice(3, 4), slice(3, 5), slice(2, 9), slice(6, 12)])
def test_a_stripe_of_pixels_is_not_overshot(rows):
    image = np.ones((12, 12))
    image[rows, 4:6] = 1e-4
    values = field_of({"values": image}, positive=True)(spread_points(BOX.bounds, 20_000))
    assert values.min() > 0.999e-4 and values.max() < 1.001


@pytest.mark.parametrize("dimension", [2, 3])
def test_noise_is_interpolated_with_its_gradient_and_near_its_neighbours(dimension):
    box, axis = fp.Box(2, 0.5, dimension), centres(12, 2)
    table = on_grid(lambda x, *_: np.random.default_rng(1).normal(size=len(x)), *[axis] * dimension)
    field, probes = field_of(table, box), spread_points(box.bounds * 0.9, 5000)
    assert largest(field(table["points"]) - table["values"]) < 1e-12
    assert largest(field.gradient(probes) - differences(field, probes, 1e-7)) < 1e-4
    data, cells = table["values"].reshape([12] * dimension), np.searchsorted(axis, probes.T)
    low, high = (
        extreme(data, 4, mode="wrap")[tuple(cells)]
        for extreme in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    assert (np.abs(field(probes) - (low + high) / 2) < 0.7 * (high - low)).all()


@pytest.mark.parametrize("graded", [False, True])
def test_smooth_data_converge_at_fourth_order(graded):
    def wavy(x, y):
        return np.sin(2 * np.pi * x / 3 + 1) * np.cos(4 * y + 0.3) + 0.3 * y

    counts, probes, errors = np.array([24, 48, 96, 192]), spread_points(BOX.bounds, 50_000), []
    for count in counts:
        y = np.sinh(2 * np.linspace(-1, 1, count)) / np.sinh(2) if graded else centres(count, 2)
        errors.append(
            largest(field_of(on_grid(wavy, centres(count, 3), y))(probes) - wavy(*probes.T))
        )
    assert fitted_order(1 / counts, errors) == pytest.approx(4, abs=0.35)


def noise(x):
    return np.random.default_rng(0).normal(size=len(x))


LAYOUTS = {
    "centres": lambda n: centres(n, 3),
    "both walls": lambda n: np.linspace(-1.5, 1.5, n),
    "one wall": lambda n: np.linspace(-1.5, 1.5, n, endpoint=False),
}
PERIODIC = {
    "wave": lambda x, y: np.sin(2 * np.pi * x / 3 + y),
    "harmonic trap": lambda x, y: x**2 + y**2,
    "steep trap": lambda x, y: x**6,
    "noise": lambda x, y: noise(x),
    "noisy wave": lambda x, y: np.sin(2 * np.pi * x / 3) + 0.1 * noise(x),
    "well on the wall": lambda x, y: -np.exp(8 * np.cos(2 * np.pi * (x - 1.4) / 3) - 8),
    "stripes": lambda x, y: 1.0 * (x % 3 > 1.49),
}
TILTED = {
    "ramp": (4, lambda x, y: 10 * x),
    "shear": (4, lambda x, y: x * y),
    "noisy ramp": (16, lambda x, y: x + 0.2 * noise(x)),
    "washboard": (32, lambda x, y: np.cos(2 * np.pi * x / 3) + 0.05 * x),
    "ramp under a disc": (32, lambda x, y: 0.3 * x + 5 * (np.hypot(x, y) < 0.5)),
}


def joins_up(table):
    field, y = field_of(table), np.linspace(-1, 1, 9)
    left, right = (field(np.column_stack([np.full(9, x), y])) for x in (-1.5, 1.5))
    return largest(left - right) < 1e-9


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", PERIODIC)
def test_periodic_values_join_up(name, layout):
    for count in (3, 4, 5, 6, 8, 11, 16, 64):
        assert joins_up(on_grid(PERIODIC[name], LAYOUTS[layout](count), centres(count, 2))), count


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", TILTED)
def test_tilted_values_do_not(name, layout):
    fewest, function = TILTED[name]
    for count in (fewest, 2 * fewest, 100):
        assert not joins_up(on_grid(function, LAYOUTS[layout](count), centres(count, 2))), count


def test_scattered_values_join_up_if_they_are_periodic():
    points = np.random.default_rng(0).uniform(*BOX.bounds, (2000, 2))
    for name, function in PERIODIC.items():
        assert joins_up({"points": points, "values": function(*points.T)}), name
    assert not joins_up({"points": points, "values": 10 * points[:, 0]})


def test_a_tilted_map_is_treated_as_its_formula_is():
    ramp = np.tile(centres(16, 1), (16, 1))
    with pytest.raises(fp.InputError, match=r"differs by 10 across the periodic walls"):
        fp.solve(fp.Case(medium=fp.Medium(potential=10 * ramp)))
    with pytest.raises(fp.InputError, match="periodic walls in x"):
        fp.solve(fp.Case(box=fp.Box(dimension=3), medium=fp.Medium(2 + np.tile(ramp, (4, 1, 1)))))
    mapped, exact = (
        fp.solve(fp.Case(medium=fp.Medium(given), fem=fp.FemSettings(1e-3))).fem.arrival
        for given in (np.exp(2 * ramp), "exp(2*x)")
    )
    assert largest(mapped - exact) < 1e-6


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_rough_map_that_is_turned_gives_the_same_field_turned(dimension):
    box = fp.Box(dimension=dimension, **dict.fromkeys(WALLS[: 2 * dimension], "reflecting"))
    values = np.random.default_rng(3).uniform(1, 5, (5,) * dimension)
    points = np.random.default_rng(4).uniform(-0.5, 0.5, (500, dimension))
    given, turned = (
        fp.Case(box=box, medium=fp.Medium({"values": each, "origin": "lower"})).general
        for each in (values, np.flip(values.swapaxes(-1, -2), -1))
    )
    images = np.column_stack([-points[:, 1], points[:, 0], points[:, 2:]])
    (one,), (other,) = given.materials.values(), turned.materials.values()
    assert largest(one.diffusivity(points) - other.diffusivity(images)) < 1e-12
