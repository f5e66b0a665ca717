"""What cannot be computed in a general medium is refused when the case is made, by name."""

import numpy as np
import pytest

import fpcloak as fp
from fpcloak.api import check_method
from fpcloak.model.keys import with_changes


def disc(centre=(0, 0), radius=0.1, **keys):
    content = {} if "diffusivity" in keys else {"boundary": "absorbing"}
    return {"shape": "disc", "centre": centre, "radius": radius} | content | keys


def shape(name, **keys):
    return {"region": [{"shape": name, "diffusivity": 2} | keys]}


def pixels(values):
    return {"values": values, "interpolation": "pixels"}


def circle(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return (0.2 * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()


D, U = "medium.diffusivity", "medium.potential"
MESHED = {"fem.image_grid": False}
SOLID, CLOAK, ORIGIN = {"box.dimension": 3}, {"cloak.kind": "nonlinear"}, (0, 0, 0)
NOISE = 1 + np.random.default_rng(0).random((130, 130))
POINT = {"source.kind": "point", "source.position": [0.0, 0.1]}

REFUSED = {
    "negative": ({D: "0.3 + y"}, r"medium.diffusivity is -0\.\d+ at \(.*, -0\.\d+\).* positive"),
    "zero at a point": ({D: "(x-0.123)^2 + (y-0.2)^2"}, r"at \(0.123, 0.2\)"),
    "zero on a line": ({D: "abs(y - 0.123)"}, r"at \(.*, 0.123\)"),
    "undefined": ({D: "1 + sqrt(y)"}, "is nan at"),
    "indefinite": ({D: [1, "3*y", 1]}, r"\[1, .*, 1\] at \(.*positive definite"),
    "constant and indefinite": ({D: [1, 2, 1]}, "positive definite"),
    "asymmetric": ({D: [[1, 0.1], [0.2, 1]]}, "not symmetric"),
    "two entries": ({D: [1, 2]}, r"\[xx, xy, yy\]"),
    "in a region": ({"region": [disc(name="gel", diffusivity="x")]}, r"region\.gel\.diffusivity"),
    "jump": ({D: "2 + abs(y-0.123)/(y-0.123)"}, r"jumps .* at \(.*, 0.123\).*\[\[region\]\]"),
    "jump of a function": ({D: lambda x, y: 2 if x**2 + y**2 < 0.01 else 1}, "jumps"),
    "branch cut": ({U: "atan2(y, x)*cos(pi*x)^2"}, "medium.potential jumps"),
    "tilt": ({U: "x"}, r"across the periodic walls.*medium\.drift"),
    "contrast": ({D: 1e-12}, "Check the units"),
    "Péclet number": ({"medium.drift": [0, -2e4]}, "Péclet"),
    "depth": ({U: "700*y"}, "±300 kT"),
    "one drift": ({"medium.drift": 1}, "one entry for each axis"),
    "three drifts": ({"medium.drift": [0, 1, 0]}, "needs 2 entries"),
    "function of r": ({D: lambda r: 1 + r}, r"function of \(x, y\)"),
    "function of nothing": ({D: lambda x, y: None}, "medium.diffusivity"),
    "list for a scalar": ({U: lambda x, y: [x, y]}, "one number"),
    "hole in a drift": (
        {"medium.drift": [0, {"values": [[0, 1]], "labels": {0: "absorbing", 1: 1}}]},
        "scalar diffusivity",
    ),
    "label named after a wall": (
        {D: {"values": [[0, 1]], "labels": {0: {"boundary": 1, "name": "top"}, 1: 1}}},
        "name of a wall",
    ),
    "key of a map": ({D: {"values": [[1]], "interpolate": "pixels"}}, "mean 'interpolation'"),
    "file as a formula": ({D: "maps/d.csv"}, 'write {file = "maps/d.csv"}'),
    "number as a map": ({D: {"values": 3, "points": [1, 2]}}, "needs a matrix"),
    "noise as pixels": (MESHED | {D: pixels(np.tile(NOISE, (8, 8)))}, "limit of 30,000"),
    "regions": ({"region": [disc()] * 1001}, "limit of 1,000"),
    "vertices": (shape("polygon", vertices=circle(10_001)), "limit of 10,000"),
    "edges": (MESHED | {D: pixels(np.indices((200, 200)).sum(0) % 2 + 1)}, "limit of 30,000"),
    "zones": (MESHED | {D: pixels(NOISE[:72, :72])}, "limit of 5,000"),
    "faces": ({"cloak.kind": "convex", "cloak.vertices": circle(65)}, "limit of 64"),
    "tiny": ({"region": [disc(radius=1e-6)]}, "1e-05 to 20 times"),
    "huge": ({"region": [disc(radius=11)]}, "1e-05 to 20 times"),
    "outside": ({"region": [disc((3, 0))]}, "region.1 lies outside"),
    "all holes": ({"region": [disc(radius=2)]}, "no medium"),
    "degrees": (shape("ellipse", centre=[0, 0], radii=[0.1, 0.2], angle=30), "radians"),
    "bow tie": (shape("polygon", vertices=[[0, 0], [0.1, 0.1], [0.1, 0], [0, 0.1]]), "simple"),
    "key of another shape": (shape("ellipse", centre=[0, 0], radius=0.1), "radius has no meaning"),
    "both": ({"region": [disc(diffusivity=1, boundary=2)]}, "Give one of them"),
    "neither": ({"region": [disc(boundary=None)]}, "needs a diffusivity"),
    "twins": ({"region": [disc(name="a"), disc(name="a")]}, "given twice"),
    "group without a mesh": ({"region": [{"name": "a", "boundary": 1}]}, r"fem\.mesh"),
    "source in a hole": ({"region": [disc()]} | POINT, "in or on 'region-1'"),
    "source that is a hole": ({"region": [disc(name="a")], "source.region": "a"}, "no medium"),
    "unknown source": ({"region": [disc(name="inlet")], "source.region": "inlt"}, "mean 'inlet'"),
    "negative source": ({"source.density": "x"}, "not negative"),
    "negative map of a source": ({"source.density": [[1, 1, -1, 1]]}, r"is -1 at \(0.125, 0\)"),
    "empty source": ({"source.density": 0}, "is 0 in the medium"),
    "cloak in a medium": (CLOAK | {D: "2 + y"}, "radial cloak .* medium.diffusivity"),
    "cloak in a potential": (CLOAK | {U: "y"}, "radial cloak .* medium.potential"),
    "cloak on pixels": (CLOAK | {"source.density": pixels([[1, 2]])}, "map of pixels"),
    "region on a cloak": (CLOAK | {"region": [disc((0.4, 0), 0.06)]}, "region.1 touches"),
    "region in a cloak": (CLOAK | {"region": [disc()]}, "region.1 touches"),
    "drift at a ring": (
        CLOAK | {"medium.drift": [0, -1], "dynamics.form": "stratonovich"},
        "medium.drift reaches",
    ),
    "small fractions": ({D: 2, "fem.small_fractions": True}, "small_fractions"),
    "mesh and disc": ({"region": [disc()], "fem.mesh": "a.msh"}, "round region"),
    "3D rectangle": (SOLID | shape("rectangle", centre=[0, 0], size=0.1), "cuboid"),
    "3D disc": (SOLID | {"region": [disc()]}, "3 numbers"),
    "3D anisotropic ball": (
        SOLID | {"region": [disc(ORIGIN, diffusivity=[1, 0, 0, 2, 0, 1])]},
        "isotropic",
    ),
    "3D ball in a tensor": (
        SOLID | {D: [1, 0, 0, 2, 0, 1], "region": [disc(ORIGIN, diffusivity=3)]},
        "anisotropic medium",
    ),
    "3D pixels of U": (SOLID | MESHED | {U: pixels(NOISE[:4, :4, None])}, "its own grid"),
    "3D seam": (SOLID | {D: "2 + z"}, "periodic walls in z"),
    "3D cloak": (SOLID | CLOAK | {"box.bottom": 2.0}, "In 3D a cloak"),
    "3D diamond": (SOLID | {"cloak.kind": "diamond"}, "is for 2D"),
}
ACCEPTED = {
    "steep": {D: "2 + tanh(500*y)"},
    "grid of points": {D: {"values": NOISE[:3, :3], "points": np.indices((3, 3)).T / 2 - 0.5}},
    "kink": {D: "1 + abs(x)", U: "max(y, 0)"},
    "seam": {D: "2 + x"},
    "singular in a hole": {D: "1/hypot(x, y)", "region": [disc()]},
    "undefined beyond its region": {"region": [disc(diffusivity="1 + sqrt(0.02 - x^2 - y^2)")]},
    "source on a reactive edge": {"region": [disc(boundary=1.0)]} | POINT,
    "region beside a cloak": CLOAK | {"region": [disc((0.45, 0), 0.04)], "medium.drift": [0, -1]},
    "nested balls": SOLID | {"region": [disc(ORIGIN, 0.3, diffusivity=2), disc(ORIGIN)]},
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name):
    changes, message = REFUSED[name]
    with pytest.raises(fp.InputError, match=message):
        check_method("solve", fp.Case.from_dict(with_changes({}, changes)))


@pytest.mark.parametrize("name", ACCEPTED)
def test_its_neighbours_are_accepted(name):
    assert fp.Case.from_dict(with_changes({}, ACCEPTED[name])).general.materials
