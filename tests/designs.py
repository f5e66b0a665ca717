"""Cases with free maps, and their gradients beside finite differences."""

import numpy as np

import fpcloak as fp
from fpcloak.search.design_search import Problem
from fpcloak.search.goals import Goal
from fpcloak.search.many_values import Penalised
from fpcloak.search.unknowns import Unknowns

FREE_MAPS = {"region.patch.diffusivity": (0.1, 10), "region.patch.potential": (-3, 3)}
# The objective, and changes to the patch's case.
PATCHES = {
    "fick": ("cloaking", {}),
    "ito": ("cloaking", {"dynamics.form": "ito"}),
    "flow": ("cloaking", {"medium.drift": [0.7, -1.0], "dynamics.form": "stratonovich"}),
    "reactive": ("share.core", {"region.core.boundary": 3.0, "box.bottom": 5.0}),
    "decay": ("mean_time.decay", {"medium.decay": 2.0, "dynamics.form": "ito"}),
}


def between_walls(changes=None, length=1.0, diffusivity=1.0):
    """A line with two absorbing walls, and a source half way."""
    walls = {"left": "absorbing", "right": "absorbing"}
    tables = {
        "box": {"bounds": [[0, length]], "diffusivity": diffusivity} | walls,
        "medium": {"drift": [0.0]},
        "source": {"kind": "point", "position": [length / 2]},
    }
    return fp.Case.from_dict(tables).updated(changes or {})


def patch(size, length=1.0, diffusivity=1.0, roughness=0.3, **changes):
    """Random maps of ``size``² values in a disc, round a core that is off its centre."""
    random, extent = np.random.default_rng(1), [length * end for end in (-0.4, 0.4, -0.4, 0.4)]
    noise = roughness * random.standard_normal((2, size, size))
    maps = {
        "diffusivity": {"values": (diffusivity * np.exp(noise[0])).tolist(), "extent": extent},
        "potential": {"values": noise[1].tolist(), "extent": extent},
    }
    disc = {"shape": "disc", "name": "patch", "centre": [0, 0], "radius": 0.4 * length}
    core = disc | {"name": "core", "centre": [0.1 * length, 0], "radius": 0.15 * length}
    tables = {
        "box": {"size": length, "diffusivity": diffusivity},
        "region": [disc | maps, core | {"boundary": "reflecting"}],
        "dynamics": {"form": "fick"},
        "output": {"times": [time * length**2 / diffusivity for time in (0.1, 0.5, 2.0)]},
    }
    return fp.Case.from_dict(tables).updated(changes)


def penalised(case, objective, free=FREE_MAPS, roughness=1e-3):
    """The function that a search descends, and its first guess."""
    fp.solve(fp.Case())  # starts the libraries
    unknowns = Unknowns(case, free)
    problem = Problem(unknowns, Goal.named(objective, case), roughness, steps=1)
    return Penalised(problem, unknowns.guess, 0), unknowns.guess


def gradient_error(function, point, step=1e-6):
    """Relative, against central differences along a random direction."""
    direction = np.random.default_rng(2).standard_normal(len(point))
    above, below = (function(point + sign * step * direction)[0] for sign in (1, -1))
    return abs(function(point)[1] @ direction * 2 * step / (above - below) - 1)
