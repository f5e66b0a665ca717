"""The conductance between two faces follows from how often paths at equilibrium cross between them.

Between reflecting faces a path crosses each way at the rate flux/capacity. A crossing ends when
it first reaches the face that it did not touch last, so each is a run until that face absorbs.
"""

import math
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpcloak.arrays import Array, Counts
from fpcloak.errors import ComputationError
from fpcloak.model.transport_question import Question
from fpcloak.particles.scheme_choice import Scheme, scheme_for
from fpcloak.particles.transport.paths import Paths, require_few_enough
from fpcloak.runtime.progress import Progress

# There is a path for every so many of particles.count. It lasts for so many usual first passages.
_ONE_IN, _PASSAGES = 32, 16.0
_MOST_STEPS_OF_A_PASSAGE = 2e6
# An exit is known in single precision, and so may lie this far [L] within a hole.
_ROUNDED = (0.0, 1e-7, -1e-7, 1e-6, -1e-6, 1e-5, -1e-5)
_FOR_EVER = 1e30


def by_crossing(
    question: Question, either: Scheme, paths: Paths, progress: Progress
) -> dict[str, Any]:
    """Measure the conductance and tortuosity, as fields of a ``ParticleTransport``. Collective.

    In the scheme ``either``, both faces absorb.
    """
    box, pores = question.lasting.box, paths.pores
    kinds = ("absorbing", "reflecting")
    towards = [scheme_for(question.with_faces(*faces)) for faces in (kinds, kinds[::-1])]
    passage, steps_per_time = _usual_passage(towards[1], paths)
    duration = _PASSAGES * passage
    path_seconds = duration * steps_per_time * either.step_seconds
    count = paths.choose_count(question.case, _ONE_IN, path_seconds)
    walk = partial(_count_crossings, either, towards, question.axis, duration)
    crossings, _ = paths.run(walk, pores.chosen(count, paths.seed), progress)
    capacity, of_capacity = pores.capacity()
    flux = crossings.mean() / (2 * duration) * capacity * float(np.prod(2 * box.half_sides))
    of_rate = crossings.std(ddof=1) / max(crossings.mean(), 1e-300) / math.sqrt(count)
    conductance, shares = question.conductance(flux), pores.shares()
    tortuosity = question.tortuosity(shares["porosity"], conductance)
    of_porosity = shares["porosity_stderr"] / shares["porosity"]
    return {
        "conductance": conductance,
        "conductance_stderr": conductance * math.hypot(of_rate, of_capacity),
        "tortuosity": tortuosity,
        "tortuosity_stderr": tortuosity * math.hypot(of_rate, of_capacity, of_porosity),
        "count": count,
        "duration": duration * box.time_scale,
    }


def _exit_times(
    scheme: Scheme, points: Array, zones: Counts, first: int, stop: NDArray[np.uint8]
) -> tuple[Array, int]:
    """Return each path's time of exit, or ∞ if it has none, and the steps of all paths."""
    log = scheme.run_from(points, zones, first, stop)
    return np.nan_to_num(log.exit_time.astype(float), nan=np.inf), int(log.steps[0])


def _usual_passage(scheme: Scheme, paths: Paths) -> tuple[float, float]:
    """Return the median time from equilibrium to the face that absorbs. Collective.

    It also returns the steps that a path takes in a unit of time.
    """
    chosen, limit = paths.pores.chosen(256, paths.seed), scheme.scaled.diffusion_time / 16
    while True:
        times, steps = paths.run(partial(_exit_times, scheme.until(np.array([limit]))), chosen)
        if math.isfinite(median := float(np.quantile(times, 0.5, method="higher"))):
            return median, steps / float(np.minimum(times, limit).mean())
        require_few_enough(steps, _MOST_STEPS_OF_A_PASSAGE, "to cross the sample")
        limit *= 4


def _count_crossings(
    either: Scheme,
    towards: list[Scheme],
    axis: int,
    duration: float,
    points: Array,
    zones: Counts,
    first: int,
    stop: NDArray[np.uint8],
) -> tuple[Array, int]:
    """Return how often each path crosses between the faces in ``duration``, and all their steps.

    At equilibrium paths are reversible, so another path from the same start shows which face this
    one touched last.
    """
    past = either.until(np.array([_FOR_EVER])).run_from(points, zones, first, stop)
    goal, steps, first = 1 - past.fate % 2, int(past.steps[0]), first + len(points)
    points, zones = points.copy(), zones.copy()
    left, crossings = np.full(len(points), duration), np.zeros(len(points))
    while (left > 0).any() and not stop[0]:
        for face, scheme in enumerate(towards):
            if not len(going := np.flatnonzero((goal == face) & (left > 0))):
                continue
            until = scheme.until(np.array([left[going].max()]))
            log = until.run_from(points[going], zones[going], first, stop)
            steps, first = steps + int(log.steps[0]), first + len(going)
            left[going] -= np.nan_to_num(log.exit_time, nan=np.inf)
            crossed = going[arrived := left[going] > 0]
            crossings[crossed], goal[crossed] = crossings[crossed] + 1, 1 - face
            exits = log.exit_position[arrived].astype(float)
            points[crossed], zones[crossed] = _on_face(towards[1 - face], exits, axis, face)
    return crossings, steps


def _on_face(scheme: Scheme, exits: Array, axis: int, face: int) -> tuple[Array, Counts]:
    """Return the ``exits`` through a face, moved just inside the medium, and their zones."""
    medium = scheme.scaled.case.zoned
    exits[:, axis] = (2 * face - 1) * (medium.half_sides[axis] - 1e-9)
    points, zones = exits.copy(), medium.zone_at(exits)
    for aside, depth in product(_ROUNDED, (0.0, 1e-6)):
        if not (lost := ~np.isnan(medium.reactivities)[zones]).any():
            break
        shift = np.where(np.arange(exits.shape[1]) == axis, (1 - 2 * face) * depth, aside)
        points[lost] = medium.zoning.wrapped(exits[lost] + shift)
        zones[lost] = medium.zone_at(points[lost])
    if not np.isnan(medium.reactivities)[zones].all():
        raise ComputationError("A path left a face of the sample where it has no medium.")
    return points, zones
