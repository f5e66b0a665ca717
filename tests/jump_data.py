"""Cases and tracks for fits to trajectories."""

import numpy as np

import fpcloak as fp
from fpcloak.model.box import WALLS
from fpcloak.model.keys import with_changes

TRIAL = {"parameters.D0": 1.0, "parameters.length": 0.3, "dynamics.form": 1.0}
# α is a fraction of a step, so it cannot go beyond 1.
FREE_IN_THE_TRIAL = {
    "parameters.D0": (0.1, 10),
    "parameters.length": (0.01, 3),
    "dynamics.form": (0, 1),
}
FAR_FROM_THE_TRIAL = {"parameters.D0": 0.5, "parameters.length": 0.1, "dynamics.form": 0.5}
INCLUSION = {"box.diffusivity": 1.0, "region.core.diffusivity": 0.2, "region.core.radius": 0.4}
FREE_IN_THE_DISC = {
    "box.diffusivity": (0.05, 20),
    "region.core.diffusivity": (0.01, 20),
    "region.core.radius": (0.1, 0.7),
}
FAR_FROM_THE_DISC = dict(zip(INCLUSION, (0.6, 0.4, 0.33), strict=True))


def closed(bounds, changes=None, walls="reflecting"):
    tables = {
        "box": {"bounds": bounds} | dict.fromkeys(WALLS[: 2 * len(bounds)], walls),
        "source": {"kind": "uniform"},
        "cloak": {"kind": "none"},
        "dynamics": {"form": "fick"},
    }
    return fp.Case.from_dict(with_changes(tables, changes or {}))


def trial(changes=None):
    """A particle that sinks towards a wall, which slows it."""
    medium = {"diffusivity": "D0*(x + 0.05)/(x + 0.05 + length)", "potential": "3*x"}
    keys = {f"medium.{key}": value for key, value in medium.items()}
    return closed([[0, 1]], TRIAL | keys | (changes or {}))


def disc(changes=None):
    """A closed disc of radius 1, with a slow core that is off its centre."""
    regions = [
        {"shape": "rectangle", "centre": [0, 0], "size": [3, 3], "boundary": "reflecting"},
        {"shape": "disc", "centre": [0, 0], "radius": 1, "name": "cell"},
        {"shape": "disc", "centre": [0.2, 0.1], "radius": 0.4, "name": "core"},
    ]
    case = closed([[-1.1, 1.1]] * 2, {"region": regions, "region.core.diffusivity": 0.2})
    return case.updated(changes or {})


def tracks(case, count, interval, frames, seed=0, noise=0.0):
    return fp.trajectories(case.updated({"particles.seed": seed}), count, interval, frames, noise)


def reflected(count, frames, spread, seed=0, bounds=(0, 1)):
    """Exact walks [particle][frame][axis] between two walls, by folding free ones."""
    random, (low, high) = np.random.default_rng(seed), bounds
    steps = random.normal(size=(count, frames)) * np.reshape(spread, (-1, 1))
    free = random.uniform(0, high - low, (count, 1)) + steps.cumsum(axis=1)
    return (high - np.abs(free % (2 * (high - low)) - (high - low)))[:, :, None]
