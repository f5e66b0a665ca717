"""Bodies for the particles among solids, each with a case of fewer dimensions that equals it."""

from functools import partial

import numpy as np
from bodies import ball
from scipy.spatial import ConvexHull, KDTree
from solid_bodies import closed_box, drawn_out, flat, point, turned

import fpcloak as fp

TIMES = (0.02, 0.1, 0.4, 60.0)
REFLECTS, ABSORBS = {"boundary": "reflecting"}, {"boundary": "absorbing"}


def on_axis(height):
    return turned([0, 0, height])


class LumpyBody:
    """A body of ``count`` uneven triangles, with hollows, that every ray from 0 leaves once."""

    def __init__(self, count, roughness=0.0):
        directions, self.faces = ball(count // 2 + 2)
        x, y, z = directions.T
        radii = 0.7 + 0.15 * np.sin(4 * x + 1) * np.cos(3 * y) + 0.12 * np.sin(5 * z * x + 2 * y)
        radii *= 1 + roughness * np.random.default_rng(1).uniform(-1, 1, len(radii))
        self.vertices = directions * radii[:, None]
        # A plane is p·x = 1. The triangle that a ray meets on the ball has the largest p·x there.
        self._planes, of_ball = (
            np.linalg.solve(points[self.faces], np.ones((len(self.faces), 3, 1)))[..., 0]
            for points in (self.vertices, directions)
        )
        squares = (of_ball**2).sum(axis=1)
        self._tree = KDTree(np.column_stack([of_ball, np.sqrt(squares.max() - squares)]))
        self._volumes = np.linalg.det(self.vertices[self.faces]) / 6

    def case(self, times, boundary="reflecting", **keys):
        skin = fp.Surface(vertices=self.vertices, faces=self.faces, outside=True, boundary=boundary)
        keys = {"source": fp.Source("uniform"), "times": times} | keys
        return fp.Case(box=closed_box(2.6), regions=[skin], **keys)

    def shares_within(self, points):
        """The share of the volume in the shrunken copy through each point, and its triangle."""
        directions = points / np.linalg.norm(points, axis=1, keepdims=True)
        own = self._tree.query(np.pad(directions, ((0, 0), (0, 1))))[1]
        return (self._planes[own] * points).sum(axis=1) ** 3, own

    def unevenness(self, points):
        """How far layers at the wall and sectors of it are from an even density, and the errors.

        The outermost layer is 1/300 of the radius thick.
        """
        shares, own = self.shares_within(points)
        edges = np.array([0, 0.5, 0.7, 0.8, 0.88, 0.94, 0.97, 0.99, 1 + 1e-5])
        sector = (self.vertices[self.faces].sum(axis=1) > 0) @ [1, 2, 4]
        by_sector = 0.2 * np.bincount(sector, self._volumes) / self._volumes.sum()
        found = np.r_[np.histogram(shares, edges)[0], np.bincount(sector[own[shares > 0.8]])]
        expected = len(points) * np.r_[np.diff(edges), by_sector]
        return found / expected - 1, expected**-0.5


def even_ball(count):
    """The vertices and the ``count`` outward triangles of Fibonacci's spiral on a unit sphere."""
    number = np.arange(count // 2 + 2)
    heights, turns = 1 - (2 * number + 1) / len(number), np.pi * (1 + 5**0.5) * number
    radii = np.sqrt(1 - heights**2)
    vertices = np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights])
    faces = ConvexHull(vertices).simplices
    return vertices, np.where(np.linalg.det(vertices[faces])[:, None] > 0, faces, faces[:, ::-1])


def revolved(parts, start, form="fick", medium=None):
    """A turned body of revolution and its section.

    Each part is a ball (height, radius) or a cylinder (low, high, radius) on the axis, with keys.
    """
    solids, sections = [], []
    for shape, keys in parts:
        if len(shape) == 2:
            solids.append(fp.Disc(on_axis(shape[0]), shape[1], **keys))
            sections.append(fp.Disc([0, shape[0]], shape[1], **keys))
        else:
            low, high, radius = shape
            solids.append(fp.Cylinder(on_axis(low), on_axis(high), radius, **keys))
            sections.append(fp.Rectangle([0, (low + high) / 2], [2 * radius, high - low], **keys))
    shared = {"times": TIMES, "form": form}
    in_space, in_section = medium or ({}, {})
    walls = dict.fromkeys(("right", "bottom", "top"), "reflecting")
    half_plane = fp.Box(bounds=[[0, 1.25], [-1.25, 1.25]], symmetry="cylinder", **walls)
    body = fp.Case(
        box=closed_box(2.5),
        regions=solids,
        source=point(*on_axis(start)),
        medium=fp.Medium(**in_space),
        **shared,
    )
    section = fp.Case(
        box=half_plane,
        regions=sections,
        source=point(0, start),
        medium=fp.Medium(**in_section),
        **shared,
    )
    return body, section


def cell(boundary="reflecting"):
    return (0, 1.0), {"outside": True, "boundary": boundary, "name": "cell"}


def window(angle, boundary="absorbing", side=1, name="window"):
    return (side, 2 * np.sin(angle / 2)), {"within": "cell", "boundary": boundary, "name": name}


def with_an_organelle(form="fick", **keys):
    return revolved([cell("absorbing"), window(1.5), ((0.2, 0.4), keys)], -0.25, form)


def in_a_field():
    height = "({:.17g}*x + {:.17g}*y + {:.17g}*z)".format(*on_axis(1.0))
    medium = [
        {"diffusivity": f"exp(0.8*{z})", "potential": f"-1.5*{z}", "decay": f"0.5 + {z}^2"}
        for z in (height, "y")
    ]
    parts = [cell(0.5), window(0.8), ((-0.2, 0.35), {"diffusivity": 0.3, "potential": -1})]
    return revolved(parts, -0.7, "stratonovich", medium)


def spine():
    everything = (0, 9.0), REFLECTS
    inside = {"diffusivity": 1.0}
    end = (-1.1, -0.9, 0.5), ABSORBS | {"name": "shaft"}
    tip = (0.75, 0.2), {"boundary": 1.0, "name": "tip"}
    return revolved([everything, ((0.2, 0.5), inside), ((-1.0, 0, 0.2), inside), end, tip], 0.0)


def prisms(name):
    return drawn_out(name, times=TIMES), flat(name, times=TIMES)


def bars(form="fick", **keys):
    """A square bar of a material, or two that touch along an edge, between two sinks."""
    touching = keys.pop("touching", False)
    squares = [([-0.15, -0.15], 0.3), ([0.15, 0.15], 0.3)] if touching else [([0, 0.05], 0.4)]
    sinks = {"bottom": "absorbing", "top": "absorbing"}
    solids = [fp.Cuboid([*centre, 0], [size, size, 3], **keys) for centre, size in squares]
    flats = [fp.Rectangle(centre, size, **keys) for centre, size in squares]
    shared = {"times": TIMES, "form": form}
    return (
        fp.Case(box=closed_box(1.0, **sinks), regions=solids, source=point(0.1, -0.2, 0), **shared),
        fp.Case(box=closed_box(1.0, 2, **sinks), regions=flats, source=point(0.1, -0.2), **shared),
    )


def triangulated_cap(count=20_000):
    """The ball with a cap, as a polyhedron of its volume."""
    (body, section), (vertices, faces) = revolved([cell(), window(0.5)], -0.3), ball(count // 2)
    scale = (4 * np.pi / 3 / (np.linalg.det(vertices[faces]).sum() / 6)) ** (1 / 3)
    skin = fp.Surface(vertices=scale * vertices, faces=faces, **cell()[1])
    shared = {"box": body.box, "source": body.source, "times": TIMES}
    return fp.Case(regions=[skin, body.regions[1]], **shared), section


PAIRS = {
    "cap": partial(revolved, [cell(), window(0.5)], -0.3),
    "triangulated cap": triangulated_cap,
    "reactive cap": partial(revolved, [cell(), window(0.8, 6.0)], -0.3),
    "reactive ball": partial(revolved, [cell(2.0), window(1.0, 30.0)], -0.5),
    "slow organelle": partial(with_an_organelle, diffusivity=0.1),
    "fast organelle": partial(with_an_organelle, diffusivity=8.0),
    "dense organelle": partial(with_an_organelle, "ito", diffusivity=0.3, potential=-1.5),
    "membrane": partial(with_an_organelle, "transformed", diffusivity=0.5, membrane=3.0),
    "field": in_a_field,
    "spine": spine,
    "slow bar": partial(bars, diffusivity=0.1),
    "fast bar": partial(bars, diffusivity=10.0),
    "hollow bar": partial(bars, **REFLECTS),
    "touching bars": partial(bars, diffusivity=10.0, touching=True),
} | {name: partial(prisms, name) for name in ("targets", "block and window", "materials")}


def differences(particles, fem):
    """The errors of the fractions and the relative one of the mean time, with standard errors."""
    taken = np.concatenate([fem.absorbed_by_wall[sink] for sink in particles.absorbed_by_wall])
    errors = np.concatenate(list(particles.absorbed_by_wall.values())) - taken
    stderrs = np.sqrt(np.maximum(taken * (1 - taken), 1e-3) / particles.count)
    sinks = [each for each in particles.passage.values() if each.share > 0]
    mean = sum(each.share * each.mean_time for each in sinks)
    spread = sum(each.share * (each.variance + (each.mean_time - mean) ** 2) for each in sinks)
    in_time = mean - fem.mean_arrival_time, np.sqrt(spread / particles.count)
    return np.column_stack([[errors, stderrs], np.divide(in_time, fem.mean_arrival_time)])
