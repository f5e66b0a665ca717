"""Generated images, and cases made of them. Arrays are [z][row][column], as in a file."""

import numpy as np
from scipy import ndimage, special

from fpcloak import Case
from fpcloak.model.box import WALLS
from fpcloak.model.keys import with_changes

PORES = {0: "reflecting", 1: 1.0}
HELD = {"concentration": 2.0}
THROUGH = {"box_top": HELD, "box_bottom": "absorbing"}
# The keys that turn a square image about its left wall.
ROUND = {"box_size": None, "box_bounds": [[0.0, 1.0], [0.0, 1.0]], "box_symmetry": "cylinder"}


def blobs(shape, width, porosity, seed=0):
    """Smoothed noise, cut at the level that leaves this share at 1. It repeats."""
    noise = np.random.default_rng(seed).normal(size=shape)
    field = ndimage.gaussian_filter(noise, width, mode="wrap")
    return (field < np.quantile(field, porosity)).astype(np.uint8)


def with_inclusions(image, share, seed=1, width=1.0):
    """Label 2 over that share of it."""
    return np.where(blobs(image.shape, width, share, seed), 2, image)


def ball(count, radius):
    """0 within a ball at the centre of a unit cube."""
    centres = (np.indices((count,) * 3) + 0.5) / count - 0.5
    return ((centres**2).sum(axis=0) > radius**2).astype(np.uint8)


def crank_cylinder(times):
    """The share that has left a cylinder with R = D = 1, from an even start."""
    squares = special.jn_zeros(0, 200) ** 2
    return 1 - np.exp(-np.outer(times, squares)) @ (4 / squares)


def image_case(image, labels=PORES, walls="reflecting", **changes):
    """Under Fick's law on its own grid, with cubic voxels. Keys are written as box_top=1.0."""
    image = np.asarray(image)
    size = [count / max(image.shape) for count in image.shape[::-1]]
    tables = {
        "box": {"dimension": image.ndim, "size": size}
        | dict.fromkeys(WALLS[: 2 * image.ndim], walls),
        "dynamics": {"form": "fick"},
        "medium": {"diffusivity": {"values": image, "labels": labels}},
        "fem": {"image_grid": True},
    }
    keys = {key.replace("_", ".", 1): value for key, value in changes.items()}
    return Case.from_dict(with_changes(tables, keys))


def rich_case(**changes):
    """A depot among pores and cells, with a source, probes, a transfer and a sink."""
    image = with_inclusions(blobs((12, 12), 1.2, 0.8), 0.2)
    image[4:6, 5:8] = 3
    cell = {"diffusivity": 0.2, "membrane": 5.0, "decay": 2.0, "name": "cell"}
    labels = PORES | {2: cell, 3: {"boundary": HELD, "name": "depot"}}
    keys = {"box_bottom": "absorbing", "box_top": {"concentration": 0.5, "transfer": 3.0}}
    keys |= {"probes_beam": "exp(-8*(x-0.3)^2)", "output_times": [0.02, 0.2, 1]}
    keys |= {"source_kind": "uniform", "source_amount": 0.3}
    return image_case(image, labels, **keys | changes)


def by_label(image, *values):
    """A map with these values for the labels from 1 on."""
    return {"values": image, "labels": dict(enumerate([0, *values]))}


def binding(on, off):
    """The tables of a free state and a bound one."""
    bound = {"name": "bound", "immobile": True, "rates": {"free": off}}
    return [{"name": "free", "rates": {"bound": on}}, bound]


def gated(closing, opening, changes):
    """The tables of two states that move, of which the second has these changes."""
    shut = {"name": "shut", "rates": {"open": opening}, "changes": changes}
    return [{"name": "open", "rates": {"shut": closing}}, shut]
