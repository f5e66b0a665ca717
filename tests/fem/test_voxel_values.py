"""Images in which every voxel has a diffusivity, a potential or a decay of its own."""

import tracemalloc

import numpy as np
import pytest
from images import PORES, blobs, image_case
from layered import absorbed
from support import largest, slow_but

import fpcloak as fp

RANDOM = np.random.default_rng(0)
ROWS = [RANDOM.uniform(0.3, 2, count) for count in (21, 22, 23)]


def pixels(values):
    return {"values": values, "interpolation": "pixels"}


def with_values(values, **keys):
    return image_case(values, **{"medium_diffusivity": pixels(values)} | keys)


def product_of_rows():
    """Return D = a(z) b(y) c(x), which has 10,626 values and a closed form."""
    return np.einsum("i,j,k", *ROWS)


def test_a_product_of_rows_conducts_as_its_means():
    """The flux runs along x alone, so it has the harmonic mean there and plain means across."""
    case = with_values(2e-9 * product_of_rows(), box_diffusivity=1e-9, box_size=[3e-5, 2e-5, 2e-5])
    found = fp.transport(case.updated({"fem.mesh_size": 1.0}), across="x", method="solve").fem
    exact = 2e-9 * ROWS[0].mean() * ROWS[1].mean() / (1 / ROWS[2]).mean()
    assert found.bounds == pytest.approx([exact, exact], rel=1e-5)


@pytest.mark.slow
def test_particles_find_that_conductance_too():
    case = with_values(product_of_rows() ** 0.5, particles_count=12_000, particles_tolerance=0.02)
    found = fp.transport(case, across="x").particles
    exact = (ROWS[0] ** 0.5).mean() * (ROWS[1] ** 0.5).mean() / (ROWS[2] ** -0.5).mean()
    assert abs(found.conductance - exact) < 3.5 * found.conductance_stderr < 0.06 * exact


@pytest.mark.parametrize("alpha", slow_but([0.0, 0.6], 0.6))
def test_layers_with_three_maps_have_the_exact_arrivals_by_both_methods(alpha):
    """Noise of 10⁻⁶ gives each of 9,216 voxels its own values, and leaves the layers' answer."""
    random, times = np.random.default_rng(1), [0.05, 0.3]
    rows = {"diffusivity": (0.4, 2), "potential": (-1, 1), "decay": (0, 3)}
    rows = {name: random.uniform(*limits, 8) for name, limits in rows.items()}
    noise = 1 + 1e-6 * random.random((3, 288, 32))
    keys = {
        f"medium_{name}": pixels(row.repeat(4) * own)
        for (name, row), own in zip(rows.items(), noise, strict=True)
    }
    keys |= {"box_left": "absorbing", "box_right": "absorbing", "box_size": [1, 9]}
    keys |= {"source_kind": "point", "source_position": [-0.1875, 0.0], "output_times": times}
    keys |= {"dynamics_form": alpha, "particles_count": 10_000, "particles_tolerance": 0.02}
    result = fp.compare(image_case(noise[0], fem_mesh_size=1 / 32, **keys))

    def exact(decay):
        layers = [
            {"width": 1 / 16} | {name: row[n // 2] for name, row in (rows | decay).items()}
            for n in range(16)
        ]
        return absorbed(layers, 5, times, alpha)

    fem, particles = (
        np.array([each.absorbed_by_wall[wall] for wall in ("left", "right")])
        for each in (result.fem, result.particles)
    )
    right, wrong = exact({}), exact({"decay": 2 * rows["decay"]})
    assert largest(fem - right) < result.fem.fraction_error < 0.02
    assert largest((particles - right) / result.particles.stderr(right)) < 3.5
    assert largest((particles - wrong) / result.particles.stderr(wrong)) > 5


def test_a_label_keeps_its_own_decay_and_adds_its_potential_to_the_map():
    image, values = blobs((12, 12, 12), 1, 0.5), np.random.default_rng(2).random((2, 12, 12, 12))
    labels = {0: {"diffusivity": 0.5, "decay": 7.0, "potential": 1.0}, 1: 2.0}
    keys = {"medium_potential": pixels(values[0]), "medium_decay": pixels(values[1])}
    medium = image_case(image, labels, **keys).voxels
    phases = np.flip(medium.image, 1).T
    assert medium.decay[phases] == pytest.approx(np.where(image, values[1], 7))
    assert medium.potential[phases] == pytest.approx(values[0] + (image == 0))
    assert medium.diffusivity[phases] == pytest.approx(np.where(image, 2, 0.5))


@pytest.mark.parametrize(
    ("key", "bad", "message"),
    [("decay", -1.0, "must lie from 0"), ("potential", 400.0, "within ±300")],
)
def test_one_bad_voxel_is_refused_with_its_place_unless_it_is_in_a_hole(key, bad, message):
    values, image = np.random.default_rng(3).random((12, 12, 12)), np.ones((12, 12, 12), int)
    values[7, 1, 4] = bad
    with pytest.raises(fp.InputError, match=rf"medium\.{key} .*-0\.125.*0\.375.*{message}"):
        image_case(image, PORES, **{f"medium_{key}": pixels(values)})
    image[7, 1, 4] = 0
    assert image_case(image, PORES, **{f"medium_{key}": pixels(values)}).voxels


def test_a_potential_for_each_voxel_needs_no_map_of_the_diffusivity():
    """Under Fick's law the conductivity is D e^(−U)."""
    box = fp.Box(dimension=3, **dict.fromkeys(("left", "right", "back", "front"), "reflecting"))
    medium = fp.Medium(potential=pixels(-np.log(product_of_rows())))
    case = fp.Case(box=box, medium=medium, fem=fp.FemSettings(mesh_size=1))
    exact = ROWS[0].mean() * ROWS[2].mean() / (1 / ROWS[1]).mean()
    assert fp.transport(case, across="y", method="solve").fem.conductance == pytest.approx(exact)


@pytest.mark.parametrize(("side", "on_grid"), [(8, False), (36, True), (80, True)])
def test_a_plane_with_many_values_takes_the_grid_by_itself(side, on_grid):
    values = np.random.default_rng(4).uniform(0.1, 1, (side, side))
    assert bool(with_values(values, fem_image_grid=None).voxels) == on_grid


def test_memory_grows_with_the_values_and_not_with_their_square():
    values = np.random.default_rng(5).uniform(0.1, 1, (32, 32, 32))
    tracemalloc.start()
    fp.transport(with_values(values, fem_mesh_size=1), across="x", method="solve")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1200 * values.size
