"""The coefficients wD and w, kept within what double precision can solve with.

Next to a singular or nearly singular ring, w spans hundreds of orders of magnitude. The two
lowest angular modes of the radial problem show how much of the solution's energy lies inside
each radius. Inside the *cut*, where that is far below the tolerance, wD is frozen.
"""

import math
from dataclasses import dataclass

import numpy as np

from fpcloak.model.arrays import Array
from fpcloak.model.medium import Medium

# A typical decay rate [D0/L²] of the modes that carry Π.
_RATE = 30.0
_LOG_RANGE = 200.0
# A region with a larger weight than e³⁰ returns nothing within any time that can be asked for.
_LOG_FULL = 30.0
# Makes the frozen zone of a trap part of its absorbing ring.
_TRAP_BOOST = 1e3


@dataclass(frozen=True)
class Sampling:
    """The medium on a fine radial grid through all shells, one entry for each interval."""

    shell: Array
    depth: Array
    width: Array
    radius: Array
    radial: Array
    tangential: Array
    log_weight: Array

    @classmethod
    def of(cls, medium: Medium) -> "Sampling":
        parts = []
        for index, shell in enumerate(medium.shells):
            if shell.uniform:
                ends = np.linspace(0, shell.thickness, 9)[1:]
            else:
                ends = shell.graded_depths(shell.thickness * (1e-26 if shell.inner else 1e-8))
            width = np.diff(ends, prepend=0.0)
            depth = ends - width / 2
            values = (*shell.eigenvalues(depth), medium.log_weight(index, depth))
            parts.append([np.full(len(depth), index), depth, width, shell.inner + depth, *values])
        return cls(*np.concatenate(parts, axis=1))


class Coefficients:
    """wD_r, wD_φ and w in each shell, and how much each radius matters."""

    def __init__(self, medium: Medium, tolerance: float) -> None:
        self.medium = medium
        self.negligible = max(1e-3 * tolerance, 1e-13)
        # Rounding in the stiffness matrix grows with D, and the cost of a cap falls as 1/D.
        self._fastest = float(np.clip(10 / tolerance, 1e5, 1e7))
        self.cut_shell, self.cut_depth = -1, 0.0
        self.excess_log_weight = 0.0
        self.trap_delay = 0.0
        if medium.shells:
            self.sampling = Sampling.of(medium)
            self._place_cut()

    @property
    def error(self) -> float:
        """An estimate of what freezing and capping change in Π."""
        shells = self.medium.shells[self.cut_shell + 1 :]
        fastest = [shell.eigenvalues(np.array(0.0))[0] for shell in shells if shell.uniform]
        capped = max(fastest, default=0) > self._fastest
        return 3 * self.negligible * (self.cut_shell >= 0) + 0.3 / self._fastest * capped

    def within(self, shell: int, depth: Array) -> Array:
        """Depths that rounding put on or past an edge, moved inside the shell."""
        thickness = self.medium.shells[shell].thickness
        return np.clip(depth, 1e-28 * thickness, thickness)

    def conductivity(self, shell: int, depth: Array) -> tuple[Array, Array]:
        """wD_r and wD_φ."""
        if shell < self.cut_shell:
            frozen = self.conductivity(self.cut_shell, np.zeros(1))[0]
            return np.full_like(depth, frozen[0]), np.full_like(depth, frozen[0])
        deep = self._is_deep(shell, depth)
        depth = np.where(deep, self.cut_depth, depth)
        weight = np.exp(np.clip(self.medium.log_weight(shell, depth), -_LOG_RANGE, _LOG_RANGE))
        if self.medium.core == "trap":
            weight = np.where(deep, _TRAP_BOOST * weight, weight)
        radial, tangential = self.medium.shells[shell].eigenvalues(depth)
        if self.medium.shells[shell].uniform:
            radial = tangential = np.minimum(radial, self._fastest)
        return weight * radial, weight * tangential

    def weight(self, shell: int, depth: Array) -> Array:
        """w. The frozen zone of a trap holds no mass: ``trap_delay`` accounts for it."""
        excess = np.where(self._is_deep(shell, depth), self.excess_log_weight, 0.0)
        return np.exp(np.minimum(self.medium.log_weight(shell, depth) - excess, _LOG_RANGE))

    def _is_deep(self, shell: int, depth: Array) -> Array:
        return (shell < self.cut_shell) | ((shell == self.cut_shell) & (depth < self.cut_depth))

    def _place_cut(self) -> None:
        grid, medium = self.sampling, self.medium
        weight = np.exp(np.clip(grid.log_weight, -_LOG_RANGE, _LOG_RANGE))
        self.energy_inside, amplitude = _radial_modes(grid, weight, medium)
        shells = [medium.shells[int(index)] for index in grid.shell]
        allowed = np.array([s.inner > 0 and not s.uniform for s in shells])
        candidates = np.flatnonzero(allowed & (self.energy_inside < self.negligible))
        if medium.singular and not len(candidates):
            candidates = np.array([0])
        deep = np.zeros(len(weight), dtype=bool)
        if len(candidates):
            cut = min(candidates[-1], np.flatnonzero(grid.shell == grid.shell[candidates[-1]])[-9])
            self.cut_shell, self.cut_depth = int(grid.shell[cut]), float(grid.depth[cut])
            deep[:cut] = True
            self.excess_log_weight = max(0.0, grid.log_weight[: cut + 1].max() - _LOG_FULL)
            if medium.core == "trap":
                self.excess_log_weight = math.inf
                self.trap_delay = self._drift_time(cut)
        # What matters of the mass: its share in each interval, while it moves and once it rests.
        volume = grid.radius ** (medium.dimension - 1) * grid.width
        log_weight = grid.log_weight - np.where(deep, self.excess_log_weight, 0.0)
        capacity = np.exp(np.minimum(log_weight, _LOG_RANGE)) * volume
        self.mass_share = capacity * amplitude * ~deep + capacity * deep / (1 + capacity.sum())

    def _drift_time(self, cut: int) -> float:
        """How long the drift D_r·(ln w)′ takes to carry a path from the cut to the ring."""
        grid = self.sampling
        speed = grid.radial * np.abs(np.gradient(grid.log_weight, grid.depth))
        share = np.r_[np.ones(cut), 0.5]
        return float(np.sum(share * grid.width[: cut + 1] / np.maximum(speed[: cut + 1], 1e-3)))


def _radial_modes(grid: Sampling, weight: Array, medium: Medium) -> tuple[Array, Array]:
    """The gradient energy inside each radius, and the amplitude of the round mode, for u(R2) = 1.

    Each mode is a ladder of conductances, solved by its admittance from the inside out.
    """
    area = weight * grid.radius ** (medium.dimension - 1)
    series = area * grid.radial / grid.width
    around = (medium.dimension - 1) * area * grid.tangential * grid.width / grid.radius**2
    energy, amplitudes = np.zeros(len(series)), []
    for tangential in (0 * around, around):
        shunts = tangential + _RATE * area * grid.width
        admittance = 1e200 if medium.core == "trap" else 0.0
        inside = []
        for conductance, shunt in zip(series.tolist(), shunts.tolist(), strict=True):
            inside.append(admittance + shunt)
            admittance = conductance / (1 + conductance / inside[-1])
        passed = series / (series + inside)
        amplitude = np.exp(np.cumsum(np.log(np.maximum(passed, 1e-300))[::-1])[::-1])
        energy += (amplitude * inside) ** 2 / series + tangential * amplitude**2
        amplitudes.append(amplitude)
    return np.cumsum(energy) / max(1.0, energy.sum()), amplitudes[0]
