import numpy as np
import pytest
from support import case

import fpcloak as fp
from fpcloak.model.identity import fingerprint

RADII = np.linspace(0.251, 0.35, 12)


def tensors(medium, points):
    """D/D0 at points of the annulus, [point][row][column]."""
    radius = np.linalg.norm(points, axis=1)
    unit, annulus = points / radius[:, None], medium.shells[-1]
    radial, tangential = annulus.eigenvalues(radius - annulus.inner)
    projector = unit[:, :, None] * unit[:, None]
    tensor = radial[:, None, None] * projector
    tensor += tangential[:, None, None] * (np.eye(medium.dimension) - projector)
    if medium.aligned:
        tensor /= annulus.pace(radius - annulus.inner, unit[:, 1], medium.dimension)[:, None, None]
    return tensor


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_clock_divides_the_tensor_and_the_gain_comes_after(dimension):
    points = np.random.default_rng(0).normal(size=(len(RADII), dimension))
    points *= (RADII / np.linalg.norm(points, axis=1))[:, None]
    keys = {"box_dimension": dimension, "cloak_epsilon": 0.05}
    plain = tensors(case(**keys).radial, points)
    clocks = {"aligned": plain[:, 1, 1], "trace": np.einsum("pii->p", plain) / dimension}
    for name, clock in clocks.items():
        medium = case(cloak_clock=name, cloak_gain=3, **keys).radial
        assert tensors(medium, points) == pytest.approx(3 * plain / clock[:, None, None])
        assert medium.at([0.1])[0] == pytest.approx(3)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("clock", ["aligned", "trace"])
@pytest.mark.parametrize("epsilon", [0, 0.05])
def test_either_clock_gives_ito_the_capacity_of_the_empty_box(dimension, clock, epsilon):
    keys = {"box_dimension": dimension, "cloak_epsilon": epsilon, "cloak_clock": clock}
    medium = case(cloak_gain=2, box_size=3, box_diffusivity=0.2, **keys).radial
    assert medium.capacity == pytest.approx(medium.volume / 2, rel=1e-8)
    assert fp.matched_gain(case(**keys)) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_transformed_capacity_is_that_of_the_divided_tensor(dimension):
    """∫ det(D/D0)^(−1/2), by Gauss's rule in the radius and the angle from the y axis."""
    keys = {"box_dimension": dimension, "cloak_epsilon": 0.1, "cloak_clock": "aligned"}
    medium = case(dynamics_form="transformed", **keys).radial
    nodes, weights = np.polynomial.legendre.leggauss(80)
    r, angle = (each.ravel() for each in np.meshgrid(0.3 + 0.05 * nodes, np.pi / 2 * (nodes + 1)))
    points = np.column_stack([r * np.sin(angle), r * np.cos(angle), 0 * r][:dimension])
    volumes = np.outer(weights, weights).ravel() * 0.05 * np.pi / 2
    volumes *= 2 * r if dimension == 2 else 2 * np.pi * r**2 * np.sin(angle)
    core = medium.volume * (0.25 / 0.35) ** dimension
    expected = core + volumes @ np.linalg.det(tensors(medium, points)) ** -0.5
    assert medium.capacity == pytest.approx(expected, rel=1e-7)


def test_no_clock_leaves_no_mark_on_a_case():
    assert "clock" not in case(cloak_clock="none").to_dict()["cloak"]
    assert case(cloak_kind="obstacle", cloak_clock="none") == case(cloak_kind="obstacle")
    aligned = case(cloak_clock="aligned")
    assert fp.Case.from_dict(aligned.to_dict()).cloak.clock == "aligned"
    assert fingerprint(aligned) != fingerprint(case())


def test_a_cloak_written_in_python_takes_a_clock_and_records_it():
    plain = fp.Case(cloak=fp.MapCloak(0.25, 0.35, lambda rho: 0.25 + rho * 0.1 / 0.35))
    aligned = plain.updated({"cloak.clock": "aligned"})
    assert aligned.radial.aligned
    assert fp.Case.from_dict(aligned.to_dict()).cloak.clock == "aligned"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cloak_clock": "fast"}, r"cloak\.clock.*aligned"),
        ({"cloak_clock": "trace", "cloak_kind": "obstacle"}, r"cloak\.clock has no meaning"),
        ({"cloak_clock": "trace", "dynamics_form": "transformed"}, r"cloak\.epsilon above 0"),
    ],
)
def test_a_clock_that_cannot_be_is_refused(changes, message):
    with pytest.raises(fp.InputError, match=message):
        fp.solve(case(**changes))
