"""A cell whose nucleus lies behind a membrane, and movies that particles make of any case."""

import numpy as np

import fpcloak as fp

CELL_TRUTH = {"parameters.cytoplasm": 10.0, "parameters.nucleus": 4.0, "parameters.kappa": 1.5}
CELL_GUESS = {"parameters.cytoplasm": 5.0, "parameters.nucleus": 8.0, "parameters.kappa": 0.5}
CELL_LIMITS = dict.fromkeys(CELL_TRUTH, (0.01, 100))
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
