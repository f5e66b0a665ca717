"""Find the rates of switching and resetting in the cells of an image's grid."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.image.cell_weights import CellWeights
from fpcloak.fem.image.slab import Slab
from fpcloak.model.case import Case
from fpcloak.model.fields.scalars import Field, place
from fpcloak.model.maps.interpolation import SmoothField
from fpcloak.model.probes import Probe, probe_with_weight
from fpcloak.model.voxels.route import follows_the_voxels
from fpcloak.runtime.mpi import together

# A rate counts as at least this part of its largest value, where it is inverted.
_LEAST = 1e-9


class CellRates(NamedTuple):
    """Cell rates are the ``means`` [D0/L²] of a rate in this rank's cells, as [x][y][z].

    If it varies within them, it has ``slopes`` [axis][x][y][z] from their centres to their faces,
    and ``spreads`` such that the mean times 1 ± each has the same harmonic mean.
    """

    means: Array
    slopes: Array | None = None
    spreads: Array | None = None

    @classmethod
    def of(cls, key: str, rate: Field, case: Case, slab: Slab) -> "CellRates":
        """Sample the rate at this key in the active cells, as a probe's weight is. Collective."""
        box, means = case.box, np.zeros(slab.active.shape)
        if rate.constant is not None:
            return cls(np.broadcast_to(rate.constant * box.time_scale, means.shape))
        count = slab.total(int(np.count_nonzero(slab.active)))
        with together(slab.comm):  # a rate may be refused on one rank alone
            probe = Probe(lambda points: rate(box.to_case(points)))
            if not follows_the_voxels(rate, slab.medium):
                probe = probe_with_weight(case, key, rate, float(slab.spacing.max()))
            found = CellWeights.of(probe, slab, count)
            # A spline may dip a little between zeros.
            if (is_bad := ~(found.means >= 0)).any() and not isinstance(rate, SmoothField):
                middle = slab.indices(slab.active)[is_bad.argmax()] + 0.5
                where = place(box.to_case(middle * slab.spacing - box.half_sides))
                raise InputError(
                    f"{key} is {found.means[is_bad.argmax()]:.4g} at {where}. It must be a number "
                    "that is not negative."
                )
        means[slab.active] = np.maximum(found.means, 0) * box.time_scale
        if math.isinf(probe.spacing):
            return cls(means)
        slopes = np.zeros((slab.dimension, *means.shape))
        slopes[:, slab.active] = 6 * found.moments * box.time_scale
        # The time in a state goes by the harmonic mean, which a small slow part of a cell decides.
        least, spreads = _LEAST * probe.largest, np.zeros(means.shape)
        stays = replace(probe, weight=lambda points: 1 / (np.abs(probe.weight(points)) + least))
        ratios = CellWeights.of(stays, slab, count).means * (np.abs(found.means) + least)
        spreads[slab.active] = np.sqrt(np.maximum(1 - 1 / ratios, 0))
        # At a step a corner would overshoot to 0, and then hold for ever what is bound there.
        slopes *= means / np.maximum(2 * np.abs(slopes).sum(axis=0), np.maximum(means, 1e-300))
        return cls(means, slopes, spreads)
