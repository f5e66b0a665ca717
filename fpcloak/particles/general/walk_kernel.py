"""The ``adaptive`` kernel for any medium, which passes particles to the lanes and back."""

from functools import cache
from typing import Any

import numpy as np

from fpcloak.arrays import Array, Counts
from fpcloak.particles.box_table import Log
from fpcloak.particles.general.cloak_hops import Cloak
from fpcloak.particles.general.exit_buffer import ROWS
from fpcloak.particles.general.lattice_hops import WORDS as LATTICE_WORDS
from fpcloak.particles.general.scalar_walk import Scratch, scalar_walk
from fpcloak.particles.general.step import Walker
from fpcloak.particles.general.surroundings import WalkTables
from fpcloak.particles.general.vector_walk import (
    HELD,
    INTEGERS,
    LANES,
    REALS,
    SINGLES,
    WORDS,
    Lanes,
    put_walker,
    vector_step,
    walker_in,
)
from fpcloak.particles.numerics.jit import Kernel
from fpcloak.particles.numerics.lanes import last_flagged
from fpcloak.particles.numerics.numba_internals import WIDTH, is_raised, stack_array
from fpcloak.particles.numerics.random_streams import stream_key
from fpcloak.particles.numerics.vectors import as_vector
from fpcloak.particles.tables.corner_table import MOST_MODES
from fpcloak.particles.tables.lattice import Lattice

_TERMS = MOST_MODES + 1


@cache
def walk_kernel(dimension: int, with_cloak: bool, with_lattice: bool) -> Kernel:
    def run(
        tables: WalkTables,
        cloak: Cloak | None,
        lattice: Lattice | None,
        starts: Array,
        zones: Counts,
        seed: int,
        first: int,
        log: Log,
        stop: Any,
    ) -> None:
        scratch = Scratch(
            stack_array(ROWS, WIDTH, np.float32),
            stack_array(1, _TERMS, np.float64)[0],
            stack_array(1, LATTICE_WORDS, np.uint32)[0],
        )
        lanes = Lanes(
            stack_array(REALS, LANES, np.float64),
            stack_array(SINGLES, LANES, np.float32),
            stack_array(WORDS, LANES, np.uint32),
            stack_array(INTEGERS, LANES, np.int64),
        )
        # The first ``busy`` lanes are in use, and the first ``unchecked`` of them may be held.
        started, busy, unchecked = 0, 0, 0
        while (busy or started < len(log.fate)) and not is_raised(stop):
            held = last_flagged(lanes.words, HELD, unchecked)
            unchecked = max(held, 0)
            if held >= 0:
                walker, busy = walker_in(lanes, held, dimension), busy - 1
                # The last lane fills the gap.
                put_walker(tables, lanes, held, walker_in(lanes, busy, dimension), dimension)
            elif busy < LANES and started < len(log.fate):
                key = stream_key(seed, first + started)
                point = as_vector(starts[started], dimension)
                walker = Walker(started, key, zones[started], point, 0.0, 0, 0, 0)
                started += 1
            else:
                vector_step(tables, lanes, busy, dimension)
                unchecked = busy
                continue
            walker, joins = scalar_walk(
                tables, cloak, lattice, walker, scratch, log, stop, dimension
            )
            if joins:
                put_walker(tables, lanes, busy, walker, dimension)
                busy += 1

    return Kernel(run, f"walk_{dimension}d_{with_cloak:d}{with_lattice:d}")
