"""A cell whose nucleus lies behind a membrane, and movies that particles make of any case."""

import numpy as np
import tifffile

import fpcloak as fp

CELL_TRUTH = {"parameters.cytoplasm": 10.0, "parameters.nucleus": 4.0, "parameters.kappa": 1.5}
CELL_GUESS = {"parameters.cytoplasm": 5.0, "parameters.nucleus": 8.0, "parameters.kappa": 0.5}
CELL_LIMITS = dict.fromkeys(CELL_TRUTH, (0.01, 100))
SPOT_TIMES = 0.05 * np.arange(1, 17)
CLOSED = dict.fromkeys(["left", "right", "bottom", "top"], "reflecting")


def cell_case(size, times, particles=1000, seed=0):
    """A mask of size² pixels on 32 µm, in which a disc across the nucleus's rim is bleached."""
    centres = (np.arange(size) + 0.5) * 32 / size - 16
    x, y = np.meshgrid(centres, centres[::-1])
    angle = np.arctan2(y, x)
    mask = 1 * (np.hypot(x, y) < 13 + 1.5 * np.cos(3 * angle) + np.sin(2 * angle + 1))
    mask[np.hypot((x + 2) / 6.5, (y - 1) / 5) < 1] = 2
    labels = {0: "reflecting", 1: "cytoplasm", 2: {"diffusivity": "nucleus", "membrane": "kappa"}}
    bright = np.where(np.hypot(x - 2.5, y - 0.5) < 5, 0.1, 1.0)
    return fp.Case.from_dict(
        {
            "box": {"size": 32, "diffusivity": 10, **CLOSED},
            "medium": {"diffusivity": {"values": mask, "labels": labels}},
            "source": {"density": {"values": bright, "interpolation": "pixels"}},
            "dynamics": {"form": "fick"},
            "parameters": {key.split(".")[1]: value for key, value in CELL_TRUTH.items()},
            "output": {"times": list(times)},
            "particles": {"count": particles, "keep": particles, "seed": seed},
        }
    )


def counted_frames(case, size):
    """The number of particles in each pixel at the output times, with the top row first."""
    snapshots = fp.simulate(case).particles.tracks.snapshots
    borders = [np.linspace(*ends, size + 1) for ends in case.box.bounds.T]
    counts = np.array([np.histogramdd(each, borders)[0].T for each in snapshots])
    return counts if case.box.dimension == 1 else np.flip(counts, -2)


def spot_case(**changes):
    """A closed square, in which a bright disc spreads. Its diffusivity is a wrong guess."""
    tables = {
        "box": {"size": 8, "diffusivity": 2.0, **CLOSED},
        "region": [{"shape": "disc", "centre": [0.5, 1], "radius": 2, "name": "spot"}],
        "source": {"region": "spot"},
    }
    return fp.Case.from_dict(tables).updated(changes)


def spot_movie(seed, fresh=False, size=24, times=SPOT_TIMES, count=20_000):
    """Frames of ``spot_case`` for D = 1, from free paths that are folded at the walls.

    The same particles are counted in all frames, or else ``fresh`` ones in each, as photons are.
    """
    random, borders = np.random.default_rng(seed), [np.linspace(-4, 4, size + 1)] * 2

    def paths(count, times):
        radii, angles = 2 * random.random(count) ** 0.5, 2 * np.pi * random.random(count)
        steps = random.normal(size=(len(times), count, 2))
        moves = np.cumsum(steps * np.sqrt(2 * np.diff(times, prepend=0))[:, None, None], axis=0)
        return moves + np.column_stack([0.5 + radii * np.cos(angles), 1 + radii * np.sin(angles)])

    places = paths(random.poisson(count), times)
    if fresh:
        places = [paths(random.poisson(count), times[n : n + 1])[0] for n in range(len(times))]
    folded = (4 - np.abs((each + 4) % 16 - 8) for each in places)
    return np.array([np.histogramdd(each, borders)[0].T[::-1] for each in folded])


def write_cell_movie(size=16):
    """Write the mask and the frames that the manual's cell is fitted to."""
    case = cell_case(size, 0.2 * np.arange(1, 9), particles=40_000)
    tifffile.imwrite("mask.tif", case.medium.diffusivity.samples.values.astype(np.uint8))
    frames = counted_frames(case.updated({"fem.image_grid": True}), size)
    tifffile.imwrite("frames.tif", frames.astype(np.uint16))
