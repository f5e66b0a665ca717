"""Where the particles are at the output times, against closed forms."""

import numpy as np
import pytest
from scipy import ndimage, stats

import fpcloak as fp
from fpcloak.model.answers.strips import Strips

TOLERANCE = 2e-3
CLOSED = {"bottom": "reflecting", "left": "reflecting", "right": "reflecting"}
# Not uniform to the kernel, which therefore steps onto the walls and off them.
ALMOST_ONE = "1 + 1e-9*y"
PIXELS = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((24, 24)), 1) > 0


def region(shape, centre, **keys):
    return {"region": [{"shape": shape, "centre": centre, **keys}]}


EVEN = {
    "walls in a field": {"medium": {"diffusivity": "1 + 0.2*x"}},
    "a fast disc": region("disc", [0, 0], radius=0.25, diffusivity=4.0),
    "a tensor square": region("rectangle", [0, 0], size=[0.4, 0.4], diffusivity=[2, 0.9, 0.6]),
    "a lattice": {
        "medium": {"diffusivity": {"values": 0.2 + 0.8 * PIXELS, "interpolation": "pixels"}}
    },
    "a ball": region("disc", [0, 0, 0], radius=0.3, diffusivity=4.0)
    | {"box": {"dimension": 3, "bottom": "reflecting"}},
}


def closed_case(tables, times, count, form="fick"):
    settings = {
        "box": CLOSED,
        "source": {"kind": "uniform"},
        "dynamics": {"form": form},
        "output": {"times": list(times)},
        "particles": {"count": count, "tolerance": TOLERANCE},
    }
    return fp.Case.from_dict(settings | tables)


def snapshots(case):
    return fp.simulate(case).particles.tracks.snapshots.astype(float)


def unevenness(case):
    """The largest error in the mass of a strip along an edge, less 4 standard errors."""
    strips, places = Strips.of(case), snapshots(case)

    def masses(points):
        return np.bincount(strips.members(points)[1], minlength=len(strips.names)) / len(points)

    even = masses(stats.qmc.Sobol(case.box.dimension, seed=0).random(2**18) - 0.5)
    found = masses(places.reshape(-1, case.box.dimension))
    # A particle's snapshots are not quite independent.
    stderr = np.sqrt(2 * even / (len(case.times) * case.particles.count))
    return (np.abs(found - even) - 4 * stderr).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", EVEN)
def test_an_even_density_stays_even_beside_edges_and_corners(name):
    assert unevenness(closed_case(EVEN[name], np.arange(3, 11) / 100, 20_000)) < TOLERANCE / 2


def test_under_ito_it_does_not():
    case = closed_case(EVEN["a fast disc"], np.arange(3, 11) / 100, 20_000, "ito")
    assert unevenness(case) > 5 * TOLERANCE


def test_an_even_density_stays_even_in_a_radial_cloak():
    case = closed_case({"cloak": {"epsilon": 0.2}}, np.linspace(1, 3, 21), 20_000)
    assert unevenness(case) < TOLERANCE / 2


@pytest.mark.slow
def test_a_sediment_is_barometric_down_to_the_wall():
    case = closed_case({"medium": {"drift": [0, -10]}}, np.linspace(0.3, 0.6, 7), 20_000)
    heights = snapshots(case)[..., 1].ravel() + 0.5

    def distance(decay):
        return stats.kstest(heights, stats.truncexpon(decay, scale=1 / decay).cdf).statistic

    assert distance(10) < TOLERANCE + 2 / np.sqrt(len(heights)) < distance(10.4)


@pytest.mark.parametrize("diffusivity", [1.0, ALMOST_ONE])
@pytest.mark.parametrize(("wall", "image"), [("reflecting", 1), ("absorbing", -1)])
def test_a_point_source_beside_a_wall_has_its_image(diffusivity, wall, image):
    start, time, count = 0.05, 0.004, 100_000
    tables = {
        "box": {"bottom": wall},
        "medium": {"diffusivity": diffusivity},
        "source": {"kind": "point", "position": [0, start - 0.5]},
    }
    heights = snapshots(closed_case(tables, [time], count))[0, :, 1] + 0.5
    levels = np.geomspace(1e-4, 0.4, 60)
    source, mirrored = (stats.norm(sign * start, np.sqrt(2 * time)).cdf for sign in (1, -1))
    exact = source(levels) - source(0) + image * (mirrored(levels) - mirrored(0))
    found = (heights < levels[:, None]).mean(axis=1)
    assert (np.abs(found - exact) < TOLERANCE / 2 + 4 * np.sqrt(exact / count)).all()
