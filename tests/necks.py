"""Media whose fast regions touch at corners, and an exact law for the way through one of those."""

import math

import numpy as np
from scipy.optimize import brentq

import fpcloak as fp


def squares(cells, shift=0.0, **fields):
    """The fast squares of a checkerboard in the unit box, moved along x by the ``shift``."""
    places = [(i, j) for i, j in np.ndindex(cells, cells) if (i + j) % 2]
    centres = np.add(places, 0.5) / cells - [0.5 - shift, 0.5]
    return [fp.Rectangle(centre, 1 / cells, **fields) for centre in centres.tolist()]


def pixels(cells, each, contrast):
    """The same as a map, with so many pixels to the side of each square."""
    is_fast = (np.indices((cells * each,) * 2) // each).sum(axis=0) % 2
    return fp.Medium({"values": np.where(is_fast, contrast, 1.0), "interpolation": "pixels"})


def bow_tie(opening, **fields):
    """Two sectors of this angle [degrees] about the x axis, which touch at the origin."""
    x, y = 2 * math.cos(math.radians(opening / 2)), 2 * math.sin(math.radians(opening / 2))
    return [fp.Polygon([[0, 0], [side * x, -y], [side * x, y]], **fields) for side in (1, -1)]


def diamond(tip, **fields):
    """A square that stands on its tip."""
    corners = np.add(tip, [[0, 0], [0.3, 0.3], [0, 0.6], [-0.3, 0.3]])
    return fp.Polygon(corners.tolist(), **fields)


def neck_mode(points, opening, contrast):
    """The steady solution r^μ Θ of a bow tie that is odd in x, by separation of variables.

    Θ is a cosine about the middle of a fast sector and a sine about that of a slow one. The flux
    is continuous between them if contrast · tan(μ·fast) · tan(μ·slow) = 1, for their half angles.
    """
    fast, slow = math.radians(opening / 2), math.radians(90 - opening / 2)
    mu = brentq(lambda mu: contrast * math.tan(mu * fast) * math.tan(mu * slow) - 1, 0, 1)
    x, y = np.transpose(points).astype(float)
    angle = np.arctan2(np.abs(y), np.abs(x))
    in_slow = np.sin(mu * (np.pi / 2 - angle)) * math.cos(mu * fast) / math.sin(mu * slow)
    return np.sign(x) * np.hypot(x, y) ** mu * np.where(angle < fast, np.cos(mu * angle), in_slow)


def excess_through(opening, contrast, count, tolerance, at_a_sink=False):
    """The error in the share of particles that pass a bow tie's neck, its noise, and the warnings.

    The mean of a steady solution over the places where they end is its value at their start.
    That solution is 0 on the y axis, so a wall that absorbs may stand there.
    """
    walls = dict.fromkeys(("left", "right", "bottom", "top"), "absorbing")
    box = fp.Box(bounds=[[0 if at_a_sink else -0.5, 0.5], [-0.5, 0.5]], **walls)
    start, regions = [0.05, 0.0], bow_tie(opening, diffusivity=contrast)
    result = fp.simulate(
        fp.Case(
            box=box,
            regions=regions[:1] if at_a_sink else regions,
            source=fp.Source("point", start),
            form="fick",
            times=[10.0],
            particles=fp.ParticleSettings(count, keep=count, tolerance=tolerance),
        )
    )
    places = result.particles.tracks.exit_position
    ends = neck_mode(places, opening, contrast) * (np.abs(places[:, 0]) > 1e-6)
    # One that passes changes the solution by this much.
    change = np.abs(ends[np.abs(places[:, 0]) > 0.1]).mean() * (1 if at_a_sink else 2)
    shares = (neck_mode([start], opening, contrast) - ends) / change
    return shares.mean(), shares.std() / math.sqrt(count), result.warnings
