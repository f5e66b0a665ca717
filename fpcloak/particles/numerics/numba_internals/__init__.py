"""What the kernels need and Numba lacks is written here in LLVM, on Numba's internals.

No other package uses those internals.
"""

from fpcloak.particles.numerics.numba_internals.arrays import (
    PATCH_ENTRIES,
    contracted,
    four_at,
    is_raised,
    load,
    one_at,
    stack_array,
    store,
)
from fpcloak.particles.numerics.numba_internals.cached import load_if_cached
from fpcloak.particles.numerics.numba_internals.helpers import HelperCompiler
from fpcloak.particles.numerics.numba_internals.packs import (
    WIDTH,
    anywhere,
    cast,
    larger,
    last_lane,
    narrowed,
    smaller,
    threefry,
    viewed,
    where,
)
from fpcloak.particles.numerics.numba_internals.records import gathered, scatter
from fpcloak.particles.numerics.numba_internals.references import by_reference

__all__ = [
    "PATCH_ENTRIES",
    "WIDTH",
    "HelperCompiler",
    "anywhere",
    "by_reference",
    "cast",
    "contracted",
    "four_at",
    "gathered",
    "is_raised",
    "larger",
    "last_lane",
    "load",
    "load_if_cached",
    "narrowed",
    "one_at",
    "scatter",
    "smaller",
    "stack_array",
    "store",
    "threefry",
    "viewed",
    "where",
]
