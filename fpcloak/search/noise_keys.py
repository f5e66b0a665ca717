"""Read the free keys that stand for the noise of localisation, and guess their values."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fpcloak.errors import InputError
from fpcloak.inputs import checks
from fpcloak.model.box import Box
from fpcloak.search.jumps import NOISE, JumpSet, TrackedJumps, distances_behind

_KEY = re.compile(rf"{NOISE}(\..*)?")
# A first guess is at least this part of a typical jump, and of the furthest way behind a wall.
_OF_A_JUMP, _OF_THE_FURTHEST = 0.1, 0.25


def is_noise(key: Any) -> bool:
    return bool(_KEY.fullmatch(str(key)))


def with_noise_keys(
    free: Mapping[str, Any], tracks: Mapping[int, TrackedJumps]
) -> tuple[dict[str, Any], list[JumpSet]]:
    """Return the free keys with one noise for each data set that frees it, and all sets of jumps.

    ``tracks`` has the data sets of trajectories by their numbers.
    """
    keys = {number: f"{NOISE}.{number}" for number in tracks}
    for key in filter(is_noise, free):
        if not tracks:
            raise InputError(
                f"{key} is the noise of localisation, so it belongs to Trajectories. That of a "
                "curve or a movie is estimated unless sigma is given."
            )
        if key not in (NOISE, *keys.values()):
            raise InputError(f"{key} names no trajectories. There are {', '.join(keys.values())}.")
        if key != NOISE and NOISE in free:
            raise InputError(f"{NOISE} frees {key} as well. Keep one of the two.")
        if checks.is_list(free[key]) and min(checks.vector(key, free[key]), default=0) < 0:
            raise InputError(f"The limits of {key} must be from 0.")
    if NOISE in free and len(tracks) == 1:
        keys = dict.fromkeys(tracks, NOISE)
    expanded = {
        own: limits
        for key, limits in free.items()
        for own in (keys.values() if key == NOISE else [key])
    }
    return expanded, [
        jumps.with_free_noise(keys[number]) if keys[number] in expanded else jumps
        for number, each in tracks.items()
        for jumps in each.sets
    ]


def first_noise(jumps: JumpSet, box: Box) -> float:
    """Return the given noise, or else the one that the covariance of successive jumps shows."""
    steps = (jumps.ends - jumps.starts)[jumps.is_plain]
    is_joined = jumps.last[jumps.is_plain][:-1] == jumps.first[jumps.is_plain][1:]
    products = (steps[:-1] * steps[1:])[is_joined]
    shown = math.sqrt(max(-products.sum() / max(products.size, 1), 0))
    furthest = distances_behind(np.vstack([jumps.starts, jumps.ends]), box).max()
    return max(jumps.noise or max(shown, _OF_A_JUMP * steps.std()), _OF_THE_FURTHEST * furthest)
