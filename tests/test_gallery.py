"""Each example is run, and its number is checked against one that it did not compute."""

import math
import runpy

import pytest
from matplotlib import pyplot
from scipy.integrate import dblquad
from scipy.optimize import brentq
from scipy.special import iv, kv
from support import ROOT


def settling_time(depth, diffusivity, speed, reactivity):
    """D T″ − v T′ = −1, with T′ = 0 at the top and D T′ = κT at the bottom."""
    lag = diffusivity * -math.expm1(-speed * depth / diffusivity) / speed
    return depth / speed - lag / speed + lag / reactivity


def escape_time():
    """∫ e^U(y) ∫ e^−U(z) dz dy, with z above y."""

    def potential(y):
        return -3 * math.cos(4 * math.pi * (y - 0.5) / 3)

    return dblquad(lambda z, y: math.exp(potential(y) - potential(z)), -0.5, 0.5, lambda y: y, 0.5)[
        0
    ]


def escaping_share(inner, outer, depth):
    """Of a flux into a ring with decay. The nucleus only delays it, since nothing decays there."""
    a, b = inner / depth, outer / depth
    return 1 / (a * (kv(1, a) * iv(0, b) + iv(1, a) * kv(0, b)))


def crossing_time(alpha):
    """∫ D^(−α)(x) ∫ D^(α−1)(z) dz dx, with z below x and D = e^(−2x)."""
    return dblquad(
        lambda z, x: math.exp(2 * alpha * x + 2 * (1 - alpha) * z), 0, 1, 0, lambda x: x
    )[0]


# The value and the relative tolerance.
EXPECTED = {
    "paper_cloak": (0.547968, 1e-5),  # (1 + C − V)/2, with the capacity C by quadrature
    "diamond_cloak": (0.5, 1e-5),
    "sedimentation": (settling_time(100, 2.0, 0.1, 0.05), 1e-5),
    "barrier": (escape_time(), 1e-5),
    "other_tools": (1 / 4 - 1 / (2 * math.tanh(2)), 1e-5),  # Boltzmann's distribution
    "cell_membrane": (escaping_share(4, 10, 40**0.5), 1e-5),
    "conventions_1d": ([crossing_time(alpha) for alpha in (0, 0.5, 1)], 1e-5),
    "resetting": (brentq(lambda z: z / 2 + math.expm1(-z), 1, 2) ** 2, 1e-4),  # on an endless line
    "tortuosity": (0.75 * 3**0.5, 1e-4),  # Obnosov's array of squares
    # Periodic arrays of small discs and balls, to the order a² and a³.
    "narrow_capture": ((math.log(1 / 0.005) - 1.310533) / (2 * math.pi), 5e-4),
    "ball": ((1 - 2.837297 * 0.05) / (4 * math.pi * 0.05), 3e-3),
    # From the body of revolution that has the same cross-sections, solved in 2D.
    "spine": (9.3846, 5e-3),
    "ratchet": (0.426766, 1e-4),  # from the Fourier series of floquet.py
    # Converged with an independent solver in NGSolve. For the map, on the formula that it samples.
    "competing_targets": (0.753810, 1e-4),
    "measured_map": (0.565498, 1e-4),
    # Converged with the same shapes as rectangles, at fem.tolerance = 1e-6.
    "segmented_image": (4.06795, 1e-4),
    # From TauFactor with each voxel cut into 2³ and 3³, and extrapolated.
    "tomogram": (1.971, 0.01),
    # The closed forms that their noisy data come from, within three standard errors.
    "permeation": (2e-7, 0.012),
    "release": (0.1, 0.042),
    "frap": (2.0, 0.024),
    "frap_binding": ([3.0, 1.0], 0.1),
}


# Their features are a few pixels wide, so each warns that a smooth shape would differ.
COARSE_IMAGES = "segmented_image", "tomogram", "tortuosity"
SCRIPTS = sorted(ROOT.glob("examples/*.py"))
RELEASED = sorted(ROOT.glob("tests/data/format-1*/manual/examples/*.txt"))
QUICK = [ROOT / f"examples/{name}.py" for name in ("cell_membrane", "other_tools")]


def distinct_programs():
    """Return today's scripts, and each released one that is no longer among them as it was."""
    by_text = {}
    for script in SCRIPTS + RELEASED:
        name = script.stem if script in SCRIPTS else f"{script.stem}-of-{script.parents[2].name}"
        marks = [] if script in QUICK else [pytest.mark.slow]
        by_text.setdefault(script.read_text(), pytest.param(script, marks=marks, id=name))
    return list(by_text.values())


@pytest.mark.parametrize("script", distinct_programs())
def test_an_example_gives_its_number_and_its_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(script))
    pyplot.close("all")
    expected, tolerance = EXPECTED[script.stem]
    assert names["answer"] == pytest.approx(expected, rel=tolerance, abs=0)
    assert names["result"].verdict in ("agree", None)
    of_staircase = ["The image is only a few" in text for text in names["result"].warnings]
    # A released script may leave unsaid what a warning now points out.
    assert script in RELEASED or of_staircase == ([True] if script.stem in COARSE_IMAGES else [])
    assert (tmp_path / f"{script.stem}.png").exists()


def test_every_example_is_in_the_gallery_and_kept_as_it_was_released():
    gallery = (ROOT / "docs/gallery.md").read_text()
    assert {script.stem for script in SCRIPTS} == set(EXPECTED)
    assert not [name for name in EXPECTED if f"](gallery/{name}.png)" not in gallery]
    assert len(RELEASED) == 9 + 5  # of the second release, and those that the third added
