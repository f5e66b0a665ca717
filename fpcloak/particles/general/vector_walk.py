"""Particles in a field that are clear of all edges, stepping side by side in packs.

A particle that needs anything but the exit from an ellipse is *held* for ``scalar_walk``.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from fpcloak.particles.general.exit_buffer import drawn_exit, purpose_of_step
from fpcloak.particles.general.step import Walker
from fpcloak.particles.general.surroundings import (
    LONGEST_STAY,
    WalkTables,
    clear_of_edges,
    step_in_field,
)
from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.lanes import get_vector, load_vectors, put_vector, store_vectors
from fpcloak.particles.numerics.matrices import Matrix, applied, largest_eigenvalue
from fpcloak.particles.numerics.numba_internals import WIDTH, cast, load, store, where
from fpcloak.particles.numerics.random_streams import LIFE, random_words
from fpcloak.particles.numerics.vectors import dot, either, minus, moved, times
from fpcloak.particles.tables.coefficient_lookup import (
    PatchGrid,
    interpolated,
    lagrange,
    patch_at,
    patch_grid,
)
from fpcloak.particles.tables.coefficient_table import CoefficientTable
from fpcloak.particles.tables.distance_query import cell_of, wrapped
from fpcloak.particles.tables.edge_table import NO_DECAY

LANES = 64

# Rows of reals: where and when a particle is, its next output time, and its zone's patch grid.
_POINT, _NOW, _DEADLINE, _NODE, _LOW, _DENSITY, _COUNTS, REALS = 0, 3, 4, 5, 6, 9, 12, 15
# Rows in single precision: the weights along each axis, and the coefficients that they give.
_ALONG_X, _ALONG_Y, _ALONG_Z, _ROOT, _DRIFT, _STEP_LIMIT, _DECAY, SINGLES = (
    0,
    3,
    6,
    9,
    15,
    18,
    19,
    20,
)
# Rows of words. COUNTER and PURPOSE pick the next random numbers.
_KEY0, _KEY1, _COUNTER, _PURPOSE, _PATCH, HELD, WORDS = range(7)
# Rows of integers, as they were when the particle joined.
_PARTICLE, _ZONE, _STAGE, _STEPS, _DRAWS, INTEGERS = range(6)


class Lanes(NamedTuple):
    """Arrays of [row][lane]."""

    reals: Any
    singles: Any
    words: Any
    integers: Any


@inlined
def walker_in(lanes: Lanes, lane: int, dimension: int) -> Walker:
    particle, zone, stage = get_vector(lanes.integers, _PARTICLE, lane)
    key = lanes.words[_KEY0, lane], lanes.words[_KEY1, lane]
    (x, y, z), time = get_vector(lanes.reals, _POINT, lane), lanes.reals[_NOW, lane]
    steps, draws = lanes.integers[_STEPS, lane], lanes.integers[_DRAWS, lane]
    steps += np.uint32(lanes.words[_COUNTER, lane] - steps)
    return Walker(
        particle, key, zone, (x, y, z if dimension == 3 else 0.0), time, stage, steps, draws
    )


@inlined
def put_walker(tables: WalkTables, lanes: Lanes, lane: int, walker: Walker, dimension: int) -> None:
    reals, words, grid = (
        lanes.reals,
        lanes.words,
        patch_grid(tables.coefficients, walker.zone, dimension),
    )
    put_vector(lanes.integers, _PARTICLE, lane, (walker.particle, walker.zone, walker.stage))
    lanes.integers[_STEPS, lane], lanes.integers[_DRAWS, lane] = walker.steps, walker.draws
    words[_KEY0, lane], words[_KEY1, lane] = walker.key
    words[_COUNTER, lane], words[_PURPOSE, lane] = walker.steps, purpose_of_step(walker.steps)
    put_vector(reals, _POINT, lane, walker.point)
    reals[_NOW, lane], reals[_DEADLINE, lane] = walker.time, tables.times[walker.stage]
    reals[_NODE, lane] = grid.first_node
    put_vector(reals, _LOW, lane, grid.low)
    put_vector(reals, _DENSITY, lane, grid.density)
    put_vector(reals, _COUNTS, lane, grid.counts)


@inlined
def _locate(coefficients: CoefficientTable, lanes: Lanes, first: int, dimension: int) -> None:
    """Each particle's patch, and its weights there."""
    reals = lanes.reals
    grid = PatchGrid(
        load(reals, _NODE, first),
        load_vectors(reals, _LOW, first, dimension),
        load_vectors(reals, _DENSITY, first, dimension),
        load_vectors(reals, _COUNTS, first, dimension),
    )
    patch, (x, y, z) = patch_at(
        coefficients, grid, load_vectors(reals, _POINT, first, dimension), dimension
    )
    store(lanes.words, _PATCH, first, patch)
    store_vectors(lanes.singles, _ALONG_X, first, lagrange(x), 3)
    store_vectors(lanes.singles, _ALONG_Y, first, lagrange(y), 3)
    if dimension == 3:
        store_vectors(lanes.singles, _ALONG_Z, first, lagrange(z), 3)


@inlined
def _interpolate(coefficients: CoefficientTable, lanes: Lanes, lane: int, dimension: int) -> None:
    """For one lane: here a vector holds the components of the medium."""
    singles, patch = lanes.singles, lanes.words[_PATCH, lane]
    x, y = get_vector(singles, _ALONG_X, lane), get_vector(singles, _ALONG_Y, lane)
    weights = x, y, get_vector(singles, _ALONG_Z, lane)
    root, drift, scalars = interpolated(coefficients.values, patch, weights, dimension)
    put_vector(singles, _ROOT, lane, root[:3])
    singles[_DRIFT, lane], singles[_DRIFT + 1, lane] = drift[:2]
    if dimension == 3:
        put_vector(singles, _ROOT + 3, lane, root[3:])
        singles[_DRIFT + 2, lane] = drift[2]
    singles[_STEP_LIMIT, lane] = coefficients.step_limits[patch]
    singles[_DECAY, lane] = scalars[0]


@inlined
def _load_root(singles: Any, first: int, dimension: int) -> Matrix:
    third = load_vectors(singles, _ROOT + 3, first, 3)
    if dimension == 2:
        third = (0.0, 0.0, 1.0)
    return load_vectors(singles, _ROOT, first, 3) + third


@inlined
def _step_or_hold(tables: WalkTables, lanes: Lanes, first: int, dimension: int) -> None:
    """Places and times are doubles, and the step itself is in single precision."""
    reals, singles, words, geometry = lanes.reals, lanes.singles, lanes.words, tables.geometry
    point, time = load_vectors(reals, _POINT, first, dimension), load(reals, _NOW, first)
    root = _load_root(singles, first, dimension)
    drift = load_vectors(singles, _DRIFT, first, dimension)
    step_limit = load(singles, _STEP_LIMIT, first)
    reach = step_in_field(tables, step_limit, cast(point[1], f32), cast(time, f32))
    cell, offset = cell_of(geometry, point, dimension)
    fastest = largest_eigenvalue(root, dimension)
    reach, is_clear = clear_of_edges(geometry, cell, cast(offset, f32), reach, fastest, drift)

    key = load(words, _KEY0, first), load(words, _KEY1, first)
    counter, purpose = load(words, _COUNTER, first), load(words, _PURPOSE, first)
    stay, direction = drawn_exit(tables.ball, key, counter, purpose, dimension)
    duration = stay * reach * reach
    step, later = moved(applied(root, times(reach, direction)), duration, drift), time + duration

    goes = is_clear & (stay < LONGEST_STAY) & (later < load(reals, _DEADLINE, first))
    unwrapped = moved(point, 1.0, step)
    ahead = wrapped(geometry, unwrapped, dimension)
    if geometry.decay_fate != NO_DECAY:  # whatever decays has a smaller number than k·duration
        chance = (cast(random_words(key, counter, purpose + LIFE)[0], f32) + f32(0.5)) * f32(
            2.0**-32
        )
        goes = goes & (chance > load(singles, _DECAY, first) * duration)
    if tables.counts_laps:
        lap = minus(unwrapped, ahead, dimension)
        goes = goes & (dot(lap, lap) < 0.25)
    store_vectors(reals, _POINT, first, either(goes, ahead, point), dimension)
    store(reals, _NOW, first, where(goes, later, time))
    store(words, _COUNTER, first, counter + cast(goes, np.uint32))
    store(words, HELD, first, cast(~goes, np.uint32))


@inlined
def vector_step(tables: WalkTables, lanes: Lanes, count: int, dimension: int) -> None:
    """The first ``count`` lanes each exit from their ellipse, or else are held where they are."""
    # The rest of the last pack goes through the motions, and must not look outside the tables.
    for lane in range(count, count + -count % WIDTH):
        put_walker(tables, lanes, lane, walker_in(lanes, 0, dimension), dimension)
    for first in range(0, count, WIDTH):
        _locate(tables.coefficients, lanes, first, dimension)
    for lane in range(count + -count % WIDTH):
        _interpolate(tables.coefficients, lanes, lane, dimension)
    for first in range(0, count, WIDTH):
        _step_or_hold(tables, lanes, first, dimension)
