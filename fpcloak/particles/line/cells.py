"""A 1D medium is cut into cells, so short that each may be taken to have constant coefficients.

In 1D the drift always has a potential. With W = w·exp(∫c/D dx), the flux is J = −WD d(P/W)/dx, so
a cell needs only D, the decay, and ln W as a straight line. None needs a gradient of a field.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.model.fields.scalars import Constant, FormulaField
from fpcloak.model.general.validity import check_values
from fpcloak.model.general.zoned_medium import GeneralMedium
from fpcloak.model.general.zones import Material
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.terms import LOSSES, Support
from fpcloak.particles.tables.starts import Starts

ON_A_LINE = Support(
    {"diffusivity", "drift", "potential", "membrane", *LOSSES},
    "Particles in 1D cannot follow {key}. Use the finite elements alone (solve).",
)
_MOST_CELLS, _SHORTEST = 2**19, 1e-12
# The scale of the source at a place is the distance within which so many of so many starts lie.
_NEAR_STARTS, _STARTS = 16, 512
# No scale of length [L] is taken to be outside these.
_LEAST_SCALE, _LARGEST_SCALE = 1e-9, 1 / 16
_LEAST_RADIUS, _SPARSE = 1e-9, 8
_SIMPSON = np.array([1, 4, 1]) / 6


@dataclass(frozen=True, eq=False)
class LineCells:
    """The cells of a 1D medium hold its fields at their [left end, middle, right end]."""

    x: Array  # [cell][point]
    stretch: Counts  # between two junctions
    diffusivity: Array
    log_weight: Array
    residual_velocity: Array
    decay: Array

    @classmethod
    def between(
        cls, medium: GeneralMedium, low: Array, high: Array, stretch: Counts
    ) -> "LineCells":
        x = np.column_stack([low, (low + high) / 2, high])
        return cls(x, stretch, *np.moveaxis(sampled(medium, _fields, x, stretch), 2, 0))

    def __getitem__(self, chosen: np.ndarray) -> "LineCells":
        return LineCells(*(values[chosen] for values in vars(self).values()))

    @property
    def width(self) -> Array:
        return self.x[:, 2] - self.x[:, 0]

    @property
    def mean_diffusivity(self) -> Array:
        return np.exp(np.log(self.diffusivity) @ _SIMPSON)

    @property
    def mean_decay(self) -> Array:
        return self.decay @ _SIMPSON

    @property
    def peclet(self) -> Array:
        """The rise of ln W over each cell."""
        carried = (self.residual_velocity / self.diffusivity) @ _SIMPSON * self.width
        return self.log_weight[:, 2] - self.log_weight[:, 0] + carried

    @property
    def bulge(self) -> Array:
        """The mean over each cell of what ln W has above the straight line between its ends."""
        slopes = self.residual_velocity / self.diffusivity
        carried = (slopes[:, 0] - slopes[:, 2]) * self.width / 12
        return self.log_weight @ [-1, 2, -1] / 3 + carried

    @property
    def borders(self) -> Array:
        """The x at which one cell gives way to the next. In a hole that is its middle."""
        return (self.x[:-1, 2] + self.x[1:, 0]) / 2


def sampled(
    medium: GeneralMedium, fields: Callable[[Material, Array], Array], x: Array, stretch: Counts
) -> Array:
    """Return ``fields`` [point][field] at the x [cell][point] of cells, as [cell][point][field]."""
    zones = medium.junctions.zones[stretch]
    order = np.argsort(zones, kind="stable")
    present, firsts = np.unique(zones[order], return_index=True)
    values = []
    for zone, places in zip(present.tolist(), np.split(x[order], firsts[1:]), strict=True):
        material, points = medium.materials[zone], places.reshape(-1, 1)
        with np.errstate(all="ignore"):
            values.append(fields(material, points))
        if not np.isfinite(values[-1]).all():
            check_values(material, points, is_narrow=True)
    return np.concatenate(values).reshape(*x.shape, -1)[np.argsort(order)]


def _fields(material: Material, points: Array) -> Array:
    log_weight = material.log_weight(points)
    if power := material.box.radial_power:  # a cell then holds the mass of its whole shell
        log_weight = log_weight + power * np.log(
            np.hypot(material.box.radii(points), _LEAST_RADIUS)
        )
    columns = material.diffusivity(points)[:, 0], log_weight
    rates = material.residual_velocity(points), material.decay_rate(points)
    return np.column_stack([*columns, *rates])


def cells_of(
    scaled: ScaledCase,
    starts: Starts | None,
    tolerance: float,
    is_too_long: Callable[[LineCells], Flags] | None = None,
) -> tuple[LineCells, list[str]]:
    """Return the medium's cells from left to right, and a warning if it needs too many.

    Cells are halved until none spans more than a small share of any scale of length. Legs have
    a further test, ``is_too_long``, and need no ``starts`` once they have left the source.
    """
    medium, share = scaled.case.general, min(3 * math.sqrt(tolerance), 0.5)
    source = KDTree(starts(0, _STARTS)[0][:, :1] if starts else np.empty((0, 1)))
    cells, warnings = _first_cells(medium, is_sparse=starts is None), []
    finished: list[LineCells] = []
    usual_decay = max(float(cells.mean_decay @ cells.width), 1e-30)
    while True:
        of_source = source.query(cells.x[:, 1:2], [_NEAR_STARTS])[0][:, 0]
        is_long = cells.width > share * _scale_of_paths(scaled, cells, of_source)
        is_long |= _change_of_fields(cells, min(usual_decay, 10)) > share
        if is_too_long:
            is_long |= is_too_long(cells)
        is_long &= cells.width > _SHORTEST
        if sum(len(each.x) for each in (*finished, cells)) + int(is_long.sum()) > _MOST_CELLS:
            is_long[:] = False
            warnings.append(
                f"The medium needs over {_MOST_CELLS:,} of the particles' cells, so the bias may "
                "exceed particles.tolerance. Smooth or coarsen it, or raise that tolerance."
            )
        finished.append(cells[~is_long])
        if not is_long.any():
            break
        x, stretch = cells.x[is_long], cells.stretch[is_long].repeat(2)
        cells = LineCells.between(medium, x[:, :2].ravel(), x[:, 1:].ravel(), stretch)
    cells = LineCells(*map(np.concatenate, zip(*(vars(c).values() for c in finished), strict=True)))
    return cells[np.argsort(cells.x[:, 1])], warnings


def _first_cells(medium: GeneralMedium, is_sparse: bool) -> LineCells:
    """Return cells that end at every place where the survey or a map has shown the fields.

    If it ``is_sparse``, formulas get fewer, since their narrow features have points of their own.
    """
    nodes = [medium.junctions.x, medium.map_nodes(_MOST_CELLS // 2)]
    nodes += [feature.points[:, 0] for feature in medium.features]
    for zone, material in medium.materials.items():
        fields = [each for given in material.origins.values() for each in given]
        has_formulas = all(isinstance(each, Constant | FormulaField) for each in fields)
        if not material.uniform:
            nodes.append(medium.probes(zone)[0][:: _SPARSE if is_sparse and has_formulas else 1, 0])
    x = np.unique(np.clip(np.concatenate(nodes), *medium.junctions.x[[0, -1]]))
    stretch = np.searchsorted(medium.junctions.x, x[:-1], side="right") - 1
    kept = np.isnan(medium.reactivities)[medium.junctions.zones[stretch]]
    kept &= np.diff(x) > _SHORTEST / 100  # others differ by rounding
    return LineCells.between(medium, x[:-1][kept], x[1:][kept], stretch[kept])


def _change_of_fields(cells: LineCells, usual_decay: float) -> Array:
    """Return by how much the fields change over each cell. Its square sets the cell's error."""
    levels = 2 * np.log([cells.diffusivity, cells.decay + usual_decay])
    changes = np.abs(np.diff([*levels, cells.log_weight / 2])).sum(axis=2).max(axis=0)
    # A peak of the drift may lie midway between equal values, where it gives no bulge.
    bend = np.abs(np.diff(cells.residual_velocity / cells.diffusivity, 2))[:, 0] * cells.width
    return np.maximum(changes, 3 * np.sqrt(np.abs(cells.bulge) + bend))


def _scale_of_paths(scaled: ScaledCase, cells: LineCells, of_source: Array) -> Array:
    """Return the shortest length at each cell over which the density of particles may change.

    That is the distance from the source, or from a junction with its layer, or a front's width.
    """
    medium, diffusivity = scaled.case.general, cells.mean_diffusivity
    junctions = np.column_stack([cells.stretch, cells.stretch + 1])
    ends = medium.junctions.x[junctions]
    spread = np.sqrt(diffusivity * scaled.times[0])
    with np.errstate(divide="ignore", over="ignore"):
        of_drift = cells.width / np.abs(cells.peclet)
        layer = np.min([spread, of_drift, np.sqrt(diffusivity / cells.mean_decay)], axis=0)
    is_sink = (medium.reactivities[medium.sides] > 0).any(axis=1)[junctions]
    beside_sink = np.where(is_sink, np.diff(ends) * _NEAR_STARTS / _STARTS, np.inf)
    layers = np.minimum(layer[:, None], beside_sink)
    of_junctions = np.maximum(np.abs(cells.x[:, 1:2] - ends), layers).min(axis=1)
    distance = np.clip(np.minimum(of_source, of_junctions), _LEAST_SCALE, None)
    front = np.maximum(spread, np.sqrt(distance * of_drift))
    return np.minimum(np.minimum(distance, front), _LARGEST_SCALE)
