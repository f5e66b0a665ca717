"""Particles advance side by side, one in each SIMD *lane*, in arrays of [row][lane].

A vector takes three rows. ``get`` and ``put`` act on a lane, ``load`` and ``store`` on a pack.
"""

from typing import Any

from fpcloak.particles.numerics.jit import inlined
from fpcloak.particles.numerics.numba_internals import WIDTH, last_lane, load, store
from fpcloak.particles.numerics.vectors import Vector


@inlined
def get_vector(rows: Any, row: int, lane: int) -> Vector:
    return rows[row, lane], rows[row + 1, lane], rows[row + 2, lane]


@inlined
def put_vector(rows: Any, row: int, lane: int, vector: Vector) -> None:
    rows[row, lane], rows[row + 1, lane], rows[row + 2, lane] = vector


@inlined
def load_vectors(rows: Any, row: int, lane: int, dimension: int) -> Vector:
    x, y = load(rows, row, lane), load(rows, row + 1, lane)
    return x, y, load(rows, row + 2, lane) if dimension == 3 else 0.0


@inlined
def store_vectors(rows: Any, row: int, lane: int, vectors: Vector, dimension: int) -> None:
    store(rows, row, lane, vectors[0])
    store(rows, row + 1, lane, vectors[1])
    if dimension == 3:
        store(rows, row + 2, lane, vectors[2])


@inlined
def copy_lane(rows: Any, source: int, target: int) -> None:
    for row in range(len(rows)):
        rows[row, target] = rows[row, source]


@inlined
def last_flagged(rows: Any, row: int, count: int) -> int:
    """Return the last of the first ``count`` lanes that is above 0 in this row, or −1."""
    for first in range((count - 1) // WIDTH * WIDTH, -1, -WIDTH):
        lane = last_lane(load(rows, row, first) > 0, count - first)
        if lane >= 0:
            return first + lane
    return -1
