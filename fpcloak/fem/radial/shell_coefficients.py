"""Keep a cloak's coefficients wD and w within what double precision can solve with.

Next to a singular or nearly singular ring, w spans hundreds of orders of magnitude. The two
lowest angular modes of the radial problem show how much of the solution's energy lies inside
each radius. Inside the *cut*, where that is far below the tolerance, wD is frozen.

For α > ½ and a small ε the core is a *temporary trap*: its capacity is so large that it returns
nothing in time. It is solved as a trap whose catch is spread in proportion to w.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.model.cloaks.shells import RadialMedium
from fpcloak.model.scaled import ScaledCase

# A typical decay rate [D0/L²] of the modes that carry Π.
_RATE = 30.0
_LOG_RANGE = 200.0
# Below this ln w, the spike of u at a point source leaves the Krylov space no digits for the rest.
_FAINTEST_SOURCE = -45.0
# Makes the frozen zone of a trap part of its absorbing ring.
_TRAP_BOOST = 1e3


@dataclass(frozen=True)
class Sampling:
    """A sampling holds the medium on a fine radial grid through all shells, by its intervals."""

    shell: Array
    depth: Array
    width: Array
    radius: Array
    radial: Array
    tangential: Array
    log_weight: Array

    @classmethod
    def of(cls, medium: RadialMedium) -> "Sampling":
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


class ShellCoefficients:
    """These coefficients are wD_r, wD_φ and w in each shell, with how much each radius matters."""

    def __init__(self, scaled: ScaledCase, is_filled: bool = False) -> None:
        """Survey a cloak. It ``is_filled`` if a switch may leave particles at any depth in it."""
        self.is_filled = is_filled
        self.medium, self._last_time = scaled.radial, max(1.0, scaled.times[-1])
        self._source_radius = scaled.source_radius
        self._tolerance = scaled.case.fem.tolerance or 0.0
        self.negligible = max(1e-3 * self._tolerance, 1e-13)
        # Rounding in the stiffness matrix grows with D, and the cost of a cap falls as 1/D.
        self._fastest = float(np.clip(3 / self._tolerance, 1e4, 1e7))
        self.cut_shell, self.cut_depth = -1, 0.0
        self.is_temporary_trap = False
        self.trap_delay = self.held_delay = self.core_share = self._deep_weight = 0.0
        self.error = 0.0  # an estimate of what these changes do to Π
        if self.medium.shells:
            self.sampling = Sampling.of(self.medium)
            self._survey()

    @property
    def traps(self) -> bool:
        """Return whether the core is solved as a trap, for ever or temporary."""
        return self.is_temporary_trap or self.medium.core == "trap"

    def within(self, shell: int, depth: Array) -> Array:
        """Return depths moved inside their shell, where rounding put them on or past an edge."""
        thickness = self.medium.shells[shell].thickness
        return np.clip(depth, 1e-28 * thickness, thickness)

    def conductivity(self, shell: int, depth: Array, cosine: Array) -> tuple[Array, Array]:
        """Return wD_r and wD_φ at depths in a shell, in directions with this cosine to y."""
        radial, tangential = self._radial_conductivity(shell, depth)
        if not self.medium.pace_power:
            return radial, tangential
        if shell == self.cut_shell:
            depth = np.maximum(depth, self.cut_depth)
        factor = self._pace(shell, depth, cosine) ** -self.medium.pace_power
        return factor * radial, factor * tangential

    def _pace(self, shell: int, depth: Array, cosine: Array) -> Array:
        return self.medium.shells[shell].pace(depth, cosine, self.medium.dimension)

    def _weight_factor(self, shell: int, depth: Array, cosine: Array) -> Array | float:
        if not self.medium.aligned:
            return 1.0
        return self._pace(shell, depth, cosine) ** (1 - self.medium.pace_power)

    def _radial_conductivity(self, shell: int, depth: Array) -> tuple[Array, Array]:
        """Return wD_r and wD_φ at depths in a shell, frozen inside the cut."""
        radial, tangential = self._true_conductivity(shell, depth)
        if shell > self.cut_shell:
            return radial, tangential
        frozen = self._true_conductivity(self.cut_shell, np.array(self.cut_depth))
        deep = self._is_deep(shell, depth)
        if self.traps:
            boosted = _TRAP_BOOST * frozen[0]
            return np.where(deep, boosted, radial), np.where(deep, boosted, tangential)
        # Freezing only ever raises wD_r: a deep zone may matter because it conducts well.
        raised = deep & (radial < 1.001 * frozen[0])
        around = frozen[1] if shell == self.cut_shell else frozen[0]
        return np.where(raised, frozen[0], radial), np.where(raised, around, tangential)

    def _true_conductivity(self, shell: int, depth: Array) -> tuple[Array, Array]:
        weight = np.exp(np.clip(self.medium.log_weight(shell, depth), -_LOG_RANGE, _LOG_RANGE))
        radial, tangential = self.medium.shells[shell].eigenvalues(depth)
        if self.medium.shells[shell].uniform:
            radial = tangential = np.minimum(radial, self._fastest)
        return weight * radial, weight * tangential

    def weight(self, shell: int, depth: Array, cosine: Array) -> Array:
        """Return w at depths in a shell.

        It is 0 in a trap's frozen zone while ``trap_delay`` stands for that.
        """
        weight = np.exp(np.minimum(self.medium.log_weight(shell, depth), _LOG_RANGE))
        weight *= self._weight_factor(shell, depth, cosine)
        return np.where(self.traps & self._is_deep(shell, depth), self._deep_weight, weight)

    def hold_the_delay(self) -> None:
        """Replace ``trap_delay`` by the w with which crossing the frozen zone takes that long.

        Particles can then switch, or be reset, on their way through it.
        """
        depth = np.array(self.cut_depth / 2)
        conductivity = float(self._radial_conductivity(self.cut_shell, depth)[0])
        self._deep_weight = 2 * conductivity * self.trap_delay / self.cut_depth**2
        ring = self.medium.shells[self.cut_shell].inner
        self.error += self.trap_delay * self.cut_depth / ring  # the zone is not flat
        self.held_delay, self.trap_delay = self.trap_delay, 0.0

    def equilibrium_density(self, shell: int, depth: Array, cosine: Array) -> Array:
        """Return the equilibrium P of unit mass in a temporary trap, or 0 if there is none."""
        if not self.is_temporary_trap:
            return np.zeros_like(depth)
        radial = np.exp(np.minimum(self.medium.log_weight(shell, depth) - self._log_capacity, 50))
        return radial * self._weight_factor(shell, depth, cosine)

    def _is_deep(self, shell: int, depth: Array) -> NDArray[np.bool_]:
        return (shell < self.cut_shell) | ((shell == self.cut_shell) & (depth < self.cut_depth))

    def _survey(self) -> None:
        """Find how much each radius matters, where to cut, and whether the core is a trap."""
        grid, medium = self.sampling, self.medium
        weight = np.exp(np.clip(grid.log_weight, -_LOG_RANGE, _LOG_RANGE))
        self.energy_inside, amplitude = _radial_modes(grid, weight, medium)
        uniform = np.array([shell.uniform for shell in medium.shells])[grid.shell.astype(int)]
        if grid.radial[uniform].max(initial=0) > self._fastest:
            self.error += 0.3 / self._fastest
        volume = 2 * np.pi * (medium.dimension - 1) * grid.radius ** (medium.dimension - 1)
        volume *= grid.width
        self.mass_share = weight * volume * amplitude
        allowed = ~uniform & (medium.edges[grid.shell.astype(int)] > 0)
        if self.is_filled:
            return self._count_all_depths()
        if medium.core != "trap":
            self._count_from_the_source()
        candidates = np.flatnonzero(allowed & (self.energy_inside < self.negligible))
        if not len(candidates) and not medium.singular:
            return
        cut = int(candidates.max(initial=0))
        cut = min(cut, np.flatnonzero(grid.shell == grid.shell[cut])[-9])
        self.cut_shell, self.cut_depth = int(grid.shell[cut]), float(grid.depth[cut])
        self.error += 3 * self.negligible
        if medium.core == "open":
            self._look_for_temporary_trap(weight, volume)
        if self.traps:
            self.mass_share[:cut] = 0
            self._settle_delay()

    def _count_all_depths(self) -> None:
        """Let every radius matter in full, or refuse a cloak in which w is tiny or huge."""
        if self.medium.singular or np.abs(self.sampling.log_weight).max() > -_FAINTEST_SOURCE:
            raise InputError(
                "A state or a stage changes the cloak round particles that are in it, and it is "
                "too sharp for finite elements. Raise cloak.epsilon to an eighth of "
                "cloak.inner_radius, or use simulate."
            )
        self.energy_inside = np.ones_like(self.energy_inside)

    def _count_from_the_source(self) -> None:
        """Rescale ``energy_inside`` to a point source in the cloak, or refuse it if w is tiny.

        All that lies outside the source matters in full, however little w is there.
        """
        grid = self.sampling
        if self._source_radius >= self.medium.outer_radius:
            return
        here = np.abs(grid.radius - self._source_radius).argmin()
        if grid.log_weight[here] > 0:
            return
        if grid.log_weight[here] < _FAINTEST_SOURCE:
            nearest = grid.radius[grid.log_weight > _FAINTEST_SOURCE][0] / self.medium.outer_radius
            raise InputError(
                "source.position is where the weight w is too small for finite elements. Move it "
                f"beyond {nearest:.4g} R2 from the cloak's centre, or use simulate."
            )
        self.energy_inside = np.minimum(self.energy_inside / self.energy_inside[here], 1)

    def _look_for_temporary_trap(self, weight: Array, volume: Array) -> None:
        """Mark a core that cannot fill by the last time as a temporary trap, and add that error."""
        grid = self.sampling
        peak = grid.log_weight.max()
        capacity = np.exp(grid.log_weight - peak) * volume
        behind = grid.shell < self.cut_shell
        self._log_capacity = peak + math.log(capacity.sum())
        filling = self._last_time / (weight * volume)[behind].sum()
        resistance = 1 / (weight * grid.radial)[behind].min()
        if filling + resistance < self._tolerance / 10:
            self.is_temporary_trap = True
            self.error += 2 * (filling + resistance)
            in_core = self.medium.edges[grid.shell.astype(int)] < self.medium.core_radius
            self.core_share = capacity[in_core].sum() / capacity.sum()

    def _settle_delay(self) -> None:
        """Set ``trap_delay``, the mean time from the cut to the ring, and add its error."""
        self.trap_delay = self._passage_time(self.medium.pace_power)
        # A delay is applied to first order. The factors are fitted to solves with deeper cuts.
        lag = _RATE * self._passage_time(0.0)
        self.error += lag**2 / 3
        if self.medium.aligned:  # the delay depends on the direction
            self.error += lag / 10
        elif self.is_temporary_trap:  # the cut need not lie between layers
            self.error += lag / 30

    def _passage_time(self, power: float) -> float:
        """Return the mean time from the cut to the ring, which is ∫ m/D_r dr between them.

        Here m(r) is ∫w dV beyond r, over w dV/dr at r.
        """
        shell = self.medium.shells[self.cut_shell]
        # Deeper than the first of these lies a negligible share of the time.
        depth = self.cut_depth * np.exp(np.arange(-3000, 400) / 200)
        depth = depth[depth <= shell.thickness]
        level = self.medium.log_weight(self.cut_shell, depth)
        level += (self.medium.dimension - 1) * np.log(shell.inner + depth)
        # ln(w dV/dr) is taken as straight in each interval, over which it may fall by far.
        fall = np.maximum(-np.diff(level), -1.0)
        own, kept = np.diff(depth) * exprel(-fall), np.exp(-fall)
        beyond = np.zeros_like(depth)
        for index in reversed(range(len(fall))):
            beyond[index] = own[index] + kept[index] * beyond[index + 1]
        slowness = beyond / shell.eigenvalues(depth)[0]
        if power:  # as if u were the same in all directions
            weight, conductance = (
                shell.mean_pace(depth, each, self.medium.dimension) for each in (1 - power, -power)
            )
            slowness *= weight / conductance
        deep = depth <= self.cut_depth
        return float(np.trapezoid(slowness[deep], depth[deep]))


def _radial_modes(grid: Sampling, weight: Array, medium: RadialMedium) -> tuple[Array, Array]:
    """Return the gradient energy inside each radius, and the round mode's amplitude, for u(R2) = 1.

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
