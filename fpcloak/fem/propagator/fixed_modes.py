"""Choose a mesh and its slow modes for some jumps once, and give their law in any case nearby."""

import math
from typing import NamedTuple

import numpy as np

from fpcloak.arrays import Array, Counts, Flags
from fpcloak.fem.propagator.jumps import ScaledJumps, periods_of
from fpcloak.fem.propagator.matrices import Matrices, Numbering
from fpcloak.fem.propagator.mesh import JumpMesh, WantedSizes
from fpcloak.fem.propagator.mesh_law import MeshLaw
from fpcloak.fem.propagator.modes import SlowModes, modes_below, slowest_modes
from fpcloak.fem.propagator.readings import NoiseRule, Readings
from fpcloak.model.case import Case


class Resolution(NamedTuple):
    """A resolution says how finely jumps are resolved, and how much that may cost."""

    degree: int
    cell: float  # its size, in spreads
    cut: float  # a mode is dropped if it falls by so many factors of e in a jump
    floor: float  # the kernel's error in its tails, as a share of its largest value
    most_order: int  # of the rule for the noise
    most_modes: int
    most_unknowns: int

    def finer(self, steps: int) -> "Resolution":
        growth = 1 + 0.3 * steps
        return self._replace(
            degree=self.degree + steps,
            cut=self.cut * growth,
            floor=self.floor / 3**steps,
            most_modes=int(self.most_modes * growth),
            most_unknowns=int(self.most_unknowns * growth**2),
        )

    @property
    def most_noise(self) -> float:
        """The largest noise, in spreads, for which its rule errs by under 2e-3."""
        ratio = 2e-3 ** (1 / self.most_order)
        return math.sqrt(2 * ratio / (1 - ratio))


RESOLUTIONS = {
    1: Resolution(8, 2.5, 30.0, 1e-7, 24, 700, 4000),
    2: Resolution(5, 2.2, 13.0, 2e-5, 6, 1000, 12_000),
}
# The shift of the solve that bends the modes, as a share of the fastest rate that is kept.
_SHIFT = 0.2
_SPARE_MODES, _FASTEST_SPARE, _MORE_UNDER_A_DRIFT = 8, 1e3, 100.0
# In kT above the highest position. No jump gets there, and w would span too many digits.
_UNREACHED = 16.0
# The share of each cell's first rate down to which the modes serve, and the most by which it rises.
_SLOWEST, _FASTEST = 0.68, 3.0
_NOISE_ERROR = 2e-4


class TooManyModes(Exception):
    """The jumps are too short for the modes that can be afforded."""


class FixedModes:
    """Fixed modes serve the jumps ``chosen``, which are sorted by their duration.

    Rates are compared between cases in units of the first jump's duration, which is the *clock*.
    """

    def __init__(
        self,
        case: Case,
        jumps: ScaledJumps,
        chosen: Counts,
        spreads: Array,
        cut_rate: float,
        noise: float,
        resolution: Resolution,
        largest_cell: float,
        copies: Counts,
    ) -> None:
        """Find the modes up to ``cut_rate``, on a mesh for the ``spreads`` [start, end][jump] [L].

        The noise is in L too. The box is repeated to so many ``copies`` along each axis.
        """
        order = np.argsort(jumps.durations[chosen], kind="stable")
        self.chosen, self.resolution, box = chosen[order], resolution, case.box
        scaled, self._spread = jumps[self.chosen], float(np.quantile(spreads, 0.02))
        places = np.vstack([scaled.starts, scaled.ends])
        # A position is mostly the end of one jump and the start of the next.
        _, self._distinct, pairs = np.unique(places, True, True, axis=0)
        self._pairs = pairs.reshape(2, -1)
        sizes = np.minimum(resolution.cell * spreads[:, order].ravel(), largest_cell)
        wanted = WantedSizes(case, places, sizes)
        room = resolution.most_unknowns * box.dimension / copies.prod()
        most_cells = int(room / 3**box.dimension)
        self._mesh = JumpMesh(case, wanted, most_cells, resolution.degree - 3)
        # Where outlines make cells small anyway, as round a mask, a lower degree may do.
        degree = min(resolution.degree, int((room / self._mesh.cell_count) ** (1 / box.dimension)))
        if degree < resolution.degree - 2 * (box.dimension - 1):
            raise TooManyModes
        if degree < resolution.degree:
            wanted = WantedSizes(case, places, sizes * (degree - 1) / (resolution.degree - 1))
            self._mesh = JumpMesh(case, wanted, 2 * most_cells, 0)
            if self._mesh.cell_count * degree**box.dimension > 2 * room:
                raise TooManyModes
        space = self._mesh.with_degree(degree)
        corners = space.domain.cells.corners + space.domain.scaled.centre
        corners += 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
        heights = wanted.heights(corners.reshape(-1, box.dimension)).reshape(len(corners), -1)
        self._numbering = Numbering(space, copies, heights.min(axis=1) > _UNREACHED)
        matrices = Matrices(space, self._mesh.medium, self._numbering)
        decay = matrices.values.decay
        least_decay = 0.0 if decay is None else (decay / matrices.values.capacity).min()
        count = modes_below(matrices.stiffness, matrices.mass, rate := cut_rate + least_decay)
        if count > resolution.most_modes:
            raise TooManyModes
        if box.dimension == 1 and not matrices.is_symmetric:
            # Those of the symmetric part approach the true modes only slowly, and more are cheap.
            rate = _MORE_UNDER_A_DRIFT * rate
            count = max(count, min(modes_below(matrices.stiffness, matrices.mass, rate), 250))
        # The modes within a very thin layer are so fast that they would swamp the others' digits.
        fastest = _FASTEST_SPARE * max(rate, np.quantile(matrices.cell_rates, 0.1, method="lower"))
        usable = modes_below(matrices.stiffness, matrices.mass, fastest)
        self.mode_count = max(min(count + _SPARE_MODES, usable), 1)
        self._first = slowest_modes(matrices.stiffness, matrices.mass, self.mode_count, rate)
        clock = jumps.durations[0]
        self._shift, self._first_rates = _SHIFT * cut_rate * clock, matrices.cell_rates * clock
        self._order = self._order_for(1.3 * noise)
        self._rule: NoiseRule | None = None

    @property
    def unknowns(self) -> int:
        return len(self._numbering.free)

    def _order_for(self, noise: float) -> int:
        ratio = noise**2 / (2 * self._spread**2 + noise**2)
        order = math.ceil(math.log(_NOISE_ERROR) / math.log(ratio)) if ratio else 2
        return min(max(order, 2), self.resolution.most_order)

    def matrices(self, case: Case) -> Matrices | None:
        """Return a case's matrices, or None if the mesh cannot move to it."""
        placed = self._mesh.placed(case)
        if placed is None or not self._numbering.fits(placed[0]):
            return None
        return Matrices(*placed, self._numbering)

    def _speeds(self, matrices: Matrices, clock: float) -> Array:
        """Return the least and the most by which any cell is faster than in the first case."""
        with np.errstate(invalid="ignore"):  # on a cloak's singular ring
            ratios = matrices.cell_rates * clock / self._first_rates
        return np.array([np.nanmin(ratios), np.nanmax(ratios)])

    def serve(self, matrices: Matrices, clock: float, noise: float, leeway: float) -> bool:
        """Return whether the modes resolve a case, or would with a ``leeway`` in its rates."""
        slowest, fastest = self._speeds(matrices, clock)
        is_resolved = slowest * leeway > _SLOWEST and fastest / slowest < _FASTEST * leeway**2
        return bool(is_resolved and self._order_for(noise / leeway) <= self._order)

    def law(self, matrices: Matrices, jumps: ScaledJumps, noise: float) -> MeshLaw:
        space, shift, jumps = matrices.space, self._shift / jumps.durations[0], jumps[self.chosen]
        points = np.vstack([jumps.starts, jumps.ends])[self._distinct]
        if self._rule is None or not self._rule.serves(space, points, noise):
            self._rule = NoiseRule(space, self._numbering, points, noise, self._order)
        modes = SlowModes(
            matrices.stiffness, matrices.mass, self._first, shift, matrices.is_symmetric
        )
        readings = Readings(self._rule, matrices)
        return MeshLaw(matrices, modes, readings, points, self._pairs, jumps.durations, noise)

    def floor(self, matrices: Matrices, clock: float) -> float:
        """Return the share of its largest value below which the kernel is not trusted."""
        cut = self.resolution.cut * self._speeds(matrices, clock)[0]
        return self.resolution.floor + math.exp(-cut) / 3


def copies_for(jumps: ScaledJumps, spreads: Array, case: Case) -> Counts:
    """Return on how many copies of the box, along each axis, jumps do not meet their own images."""
    periods, each = periods_of(case.box), _spans(jumps, spreads)
    # A few mislinked spots are left to the local law.
    spans = np.minimum(each.max(axis=0), (1.5, 1)[len(periods) - 1] * np.quantile(each, 0.998, 0))
    return np.where(periods, np.ceil(spans / np.where(periods, periods, 1)), 1).astype(np.int64)


def is_clear_of_images(jumps: ScaledJumps, spreads: Array, law: MeshLaw) -> Flags:
    """Return which jumps are far likelier than the jump to their end's nearest image."""
    periods = law.matrices.numbering.periods
    return ((_spans(jumps, 0.75 * spreads) <= periods) | (periods == 0)).all(axis=1)


def _spans(jumps: ScaledJumps, spreads: Array) -> Array:
    """Return the period [jump][axis] at which an image is e⁸ times less likely than the end."""
    return np.abs(jumps.steps) + np.hypot(jumps.steps, 4 * spreads[:, None])
