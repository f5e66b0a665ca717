"""Cases and tracks for fits to trajectories."""

import numpy as np

import fpcloak as fp
from fpcloak.model.box import WALLS
from fpcloak.model.keys import with_changes

TRIAL = {"parameters.D0": 1.0, "parameters.length": 0.3, "dynamics.form": 1.0}
FREE_IN_THE_TRIAL = {
    "parameters.D0": (0.1, 10),
    "parameters.length": (0.01, 3),
    "dynamics.form": (0, 1),
}
FAR_FROM_THE_TRIAL = {"parameters.D0": 0.5, "parameters.length": 0.1, "dynamics.form": 0.5}
INCLUSION = {
    "region.cell.diffusivity": 1.0,
    "region.core.diffusivity": 0.2,
    "region.core.radius": 0.4,
}
FREE_IN_THE_DISC = {
    "region.cell.diffusivity": (0.05, 20),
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
    case = closed([[-1.1, 1.1]] * 2, {"region": regions} | INCLUSION)
    return case.updated(changes or {})


def tracks(case, count, interval, frames, seed=0, noise=0.0):
    return fp.trajectories(case.updated({"particles.seed": seed}), count, interval, frames, noise)


def reflected(count, frames, spread, seed=0, bounds=(0, 1)):
    """Exact walks [particle][frame][axis] between two walls, by folding free ones."""
    random, (low, high) = np.random.default_rng(seed), bounds
    steps = random.normal(size=(count, frames)) * np.reshape(spread, (-1, 1))
    free = random.uniform(0, high - low, (count, 1)) + steps.cumsum(axis=1)
    return (high - np.abs(free % (2 * (high - low)) - (high - low)))[:, :, None]


# Walks between the walls of LINE have D = 3 and jumps of about a seventh of its length.
D, INTERVAL, SPREAD, ENDS = 3.0, 0.015, 0.3, (5, 7)
LINE, RING = closed([ENDS]), closed([[0, 30]], walls="periodic")
ONE_D = {"box.diffusivity": (0.01, 100)}


def walks(seed, count=50, frames=101, spread=SPREAD, noise=0.0, mislinked=0.0):
    positions, random = (
        reflected(count, frames, spread, seed, ENDS),
        np.random.default_rng([seed, 1]),
    )
    positions += random.normal(0, noise, positions.shape)
    is_wrong = random.random(positions.shape) < mislinked
    return np.where(is_wrong, random.uniform(*ENDS, positions.shape), positions)


def free_walks(seed, noise=0.0, count=50, frames=101):
    steps, errors = np.random.default_rng(seed).normal(size=(2, count, frames, 1))
    return SPREAD * steps.cumsum(axis=1) + noise * errors


def _asked(positions, noise=0.0, case=LINE, **free):
    return case, fp.Trajectories(positions, INTERVAL, noise=noise), ONE_D | free


def _with_gaps(positions, seed):
    return np.where(
        np.random.default_rng([seed, 2]).random(positions.shape) < 0.2, np.nan, positions
    )


def _with_free_noise(seed, **settings):
    case, data, free = _asked(walks(seed, noise=0.12, **settings))
    return case, data, free | {"noise": (0, 1)}


_TRUE_D = {"box.diffusivity": D}
# For a seed, each gives the arguments of a fit. Then come the true values.
TRUE_MODELS = {
    "gaps": (lambda seed: _asked(_with_gaps(walks(seed), seed)), _TRUE_D),
    "given noise": (lambda seed: _asked(walks(seed, noise=0.2), 0.2), _TRUE_D),
    "free noise": (_with_free_noise, _TRUE_D | {"noise": 0.12}),
    "free noise, tracks of 4 frames": (
        lambda seed: _with_free_noise(seed, count=1500, frames=4),
        _TRUE_D | {"noise": 0.12},
    ),
    "given noise, 200 jumps": (lambda seed: _asked(walks(seed, 1, 201, noise=0.2), 0.2), _TRUE_D),
    "mislinked spots": (
        lambda seed: _asked(walks(seed, spread=0.1, mislinked=0.01), outliers=(0, 0.5)),
        {"box.diffusivity": D / 9, "outliers": 0.02},
    ),
}
# Then comes a part of the test's words that names the fault.
WRONG_MODELS = {
    "two kinds, with D apart by a factor of 2": (
        lambda seed: _asked(walks(seed, spread=SPREAD * np.resize([1, 2**0.5], 50))),
        "are faster than others",
    ),
    "a wall that is off by a third of a jump": (
        lambda seed: _asked(walks(seed), case=closed([[5, 7.1]])),
        "depend on the place",
    ),
    "a noise of a third of a jump": (
        lambda seed: _asked(free_walks(seed, 0.1), case=RING),
        "turn back",
    ),
    "a noise that is twice the given one": (
        lambda seed: _asked(free_walks(seed, 0.2), 0.1, RING),
        "The answer changes",
    ),
}
