"""Refuse a matrix that PETSc cannot number. Its usual builds have indices of 32 bits."""

import math

import numpy as np
from petsc4py import PETSc

from fpcloak.errors import InputError

MOST_INDEX = int(np.iinfo(PETSc.IntType).max)


def fits_indices(unknowns: float, nonzeros: float) -> bool:
    """Return whether PETSc can number the unknowns of all ranks, and the nonzeros of one."""
    return max(unknowns, nonzeros) <= MOST_INDEX


def require_indices(unknowns: float, nonzeros: float, ranks: int, remedy: str = "") -> None:
    """Raise an error with the remedies, unless ``fits_indices``."""
    if fits_indices(unknowns, nonzeros):
        return
    amount, more_ranks = f"{unknowns:.3g} unknowns", ""
    if unknowns <= MOST_INDEX:
        amount = f"about {nonzeros:.3g} nonzeros on a rank"
        more_ranks = f"use at least {math.ceil(ranks * nonzeros / MOST_INDEX)} ranks, "
    raise InputError(
        f"The image's matrix would have {amount}, and this PETSc can number only {MOST_INDEX:,}. "
        f"{remedy}Give its map a crop, {more_ranks}or install a 64-bit PETSc, which is configured "
        "with --with-64-bit-indices."
    )
