"""Particles in cylinders and spheres, against Crank's series."""

import numpy as np
import pytest
from scipy import special

import fpcloak as fp

TIMES = np.array([0.01, 0.05, 0.2])
ZEROS = {"sphere": np.pi * np.arange(1, 400), "cylinder": special.jn_zeros(0, 400)}
ROD = {"bounds": [[0, 1], [0, 1]], "bottom": "reflecting", "right": "absorbing"}


def released(symmetry, box, **source):
    tables = {"box": {"symmetry": symmetry} | box, "source": source}
    settings = {"output": {"times": TIMES.tolist()}, "particles": {"count": 20_000}}
    return fp.simulate(fp.Case.from_dict(tables | settings)).particles


def assert_follows(particles, symmetry, amplitudes):
    expected = 1 - np.exp(-np.outer(TIMES, ZEROS[symmetry] ** 2)) @ amplitudes
    assert (np.abs(particles.absorbed - expected) < 4 * particles.stderr(expected) + 5e-4).all()


@pytest.mark.parametrize(
    ("symmetry", "box"),
    [("sphere", {"bounds": [[0, 1]]}), ("cylinder", {"bounds": [[0, 1]]}), ("cylinder", ROD)],
)
def test_release_from_an_even_load(symmetry, box):
    amplitudes = {"sphere": 6, "cylinder": 4}[symmetry] / ZEROS[symmetry] ** 2
    assert_follows(released(symmetry, box, kind="uniform"), symmetry, amplitudes)


def test_release_from_the_centre_and_from_the_axis():
    ball = released("sphere", {"bounds": [[0, 1]]}, kind="point", position=[0])
    assert_follows(ball, "sphere", 2 * (-1.0) ** np.arange(399))
    rod, zeros = released("cylinder", ROD, kind="point", position=[0, 0.5]), ZEROS["cylinder"]
    assert_follows(rod, "cylinder", 2 / (zeros * special.j1(zeros)))


def test_a_source_on_an_end_is_even_in_its_area():
    rod = released("cylinder", ROD, kind="line", wall="top")
    assert_follows(rod, "cylinder", 4 / ZEROS["cylinder"] ** 2)
