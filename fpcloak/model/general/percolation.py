"""Which connected parts of a periodic medium let a particle travel without bound."""

from collections import defaultdict

import numpy as np

from fpcloak.arrays import Counts, Flags
from fpcloak.model.geometry.arrangement import groups


def winding_parts(count: int, links: Counts, laps: Counts) -> tuple[Counts, Flags]:
    """Return the connected part of each of ``count`` pieces, and the axes that each winds round.

    ``links`` [link][from, to] join pieces, and ``laps`` [link][axis] says which periodic walls they
    cross. A part winds if it has a loop whose laps do not add up to 0.
    """
    crosses = laps.any(axis=1)
    patch = groups(count, links[~crosses])
    neighbours = defaultdict(list)
    for start, end, *lap in np.unique(np.c_[patch[links[crosses]], laps[crosses]], axis=0).tolist():
        neighbours[start].append((end, np.array(lap)))
        neighbours[end].append((start, -np.array(lap)))
    part = groups(int(patch.max()) + 1, patch[links[crosses]])
    winds = np.zeros((part.max() + 1, laps.shape[1]), dtype=bool)
    image: dict[int, Counts] = {}  # the copy of the box in which each patch was first reached
    for first in neighbours:
        waiting = [] if first in image else [first]
        image.setdefault(first, np.zeros(laps.shape[1], dtype=np.int64))
        while waiting:
            here = waiting.pop()
            for there, lap in neighbours[here]:
                if there not in image:
                    image[there] = image[here] + lap
                    waiting.append(there)
                winds[part[here]] |= image[there] != image[here] + lap
    return part[patch], winds
