"""Solids, surfaces and windows in 3D are checked against closed forms.

No length or diffusivity is 1, and each body is turned.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from fpcloak.validation.estimates import ClosedForm, of_passage
from fpcloak.validation.experiments import escape_through_a_cap
from fpcloak.validation.runner import Changes, Runner

_LENGTH, _DIFFUSIVITY = 2.0, 0.7
_TIME_SCALE = _LENGTH**2 / _DIFFUSIVITY
_TURN = [0.3, -0.5, 0.8]
_MIDDLE = {"centre": [0, 0, 0]}
_ABSORBING = {"outside": True, "boundary": "absorbing", "name": "skin"}
_FROM_THE_MIDDLE = {"source.kind": "point", "source.position": [0, 0, 0]}
_TOLERANCE = 1e-3


def time_in_a_cube(from_the_centre: bool) -> float:
    """Return the mean time [a²/D] to leave a cube, from its centre or from an even start."""
    odd = np.arange(1, 300, 2)
    along_an_axis = 4 / (np.pi * odd) * (-1.0) ** (odd // 2)
    weights = along_an_axis if from_the_centre else 8 / (np.pi * odd) ** 2
    # The sum along the third axis is done exactly.
    rates = np.pi * np.hypot.outer(odd, odd)
    kept = 1 - 1 / np.cosh(rates / 2) if from_the_centre else 1 - np.tanh(rates / 2) / (rates / 2)
    return float(weights @ (kept / rates**2) @ weights)


def _body(runner: Runner, *regions: Changes, one_in: int = 4) -> Changes:
    """Return a case in which these regions make a body, well within the box."""
    return {
        "box.dimension": 3,
        "box.size": 2.5 * _LENGTH,
        "box.diffusivity": _DIFFUSIVITY,
        "box.bottom": "reflecting",
        "region": list(regions),
        "source.kind": "uniform",
        "fem.tolerance": _TOLERANCE,
        "particles.count": runner.sizes.adaptive_count // one_in,
        "particles.keep": 0,
    }


def solids(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the mean times to leave a cube, as a solid and as triangles, and an ellipsoid."""
    cuboid = _MIDDLE | {"shape": "cuboid", "size": [_LENGTH] * 3, "rotation": _TURN}
    corners = Rotation.from_rotvec(_TURN).apply(list(product([-0.5, 0.5], repeat=3))) * _LENGTH
    faces = ConvexHull(corners).simplices  # some of them face inwards, and are mended
    surface = {"shape": "surface", "vertices": corners.tolist(), "faces": faces.tolist()}
    radii = _LENGTH * np.array([0.9, 0.6, 0.4])
    ellipsoid = _MIDDLE | {"shape": "ellipsoid", "radii": radii.tolist(), "rotation": _TURN}
    in_the_ellipsoid = 1 / (2 * _DIFFUSIVITY * float((radii**-2).sum()))
    from_the_centre, from_anywhere = (time_in_a_cube(each) * _TIME_SCALE for each in (True, False))
    for name, shape, start, formula, exact in (
        ("a cube from its centre", cuboid, _FROM_THE_MIDDLE, "Fourier's series", from_the_centre),
        ("a cube of triangles from anywhere", surface, {}, "Fourier's series", from_anywhere),
        (
            "an ellipsoid from its centre",
            ellipsoid,
            _FROM_THE_MIDDLE,
            "1/(2D Σ 1/a²)",
            in_the_ellipsoid,
        ),
    ):
        changes = _body(runner, shape | _ABSORBING) | start | {"output.times": [30 * exact]}
        found = of_passage(runner, changes, "skin", "mean_time", exact)
        yield ClosedForm(f"The mean time to leave {name}", formula, exact, found)


def windows(runner: Runner) -> Iterator[ClosedForm]:
    """Yield the mean time to leave a ball in 3D through a small cap of it."""
    angle, pole = 0.2, Rotation.from_rotvec(_TURN).apply([0, 0, _LENGTH])
    cell = _MIDDLE | {"shape": "disc", "radius": _LENGTH, "name": "cell"}
    cell |= {"outside": True, "boundary": "reflecting"}
    window = {"shape": "disc", "centre": pole.tolist(), "radius": 2 * _LENGTH * np.sin(angle / 2)}
    window |= {"within": "cell", "boundary": "absorbing", "name": "window"}
    exact = escape_through_a_cap(angle) * _TIME_SCALE
    changes = _body(runner, cell, window, one_in=20)
    changes |= {"output.times": [30 * exact], "fem.tolerance": 5 * _TOLERANCE}
    yield ClosedForm(
        "The mean time to leave a ball in 3D through a window of half-angle 0.2",
        "Legendre's series",
        exact,
        of_passage(runner, changes, "window", "mean_time", exact),
    )
