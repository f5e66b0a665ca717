"""Evolve one scheme's network, with the poles and the accuracy that suit an image."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.fem.algebra.evolution import Evolution, evolve
from fpcloak.fem.algebra.krylov import FIRST_RESIDUAL
from fpcloak.fem.algebra.resolvents import Resolvents, resolvents
from fpcloak.fem.algebra.system import LinearSystem, ProbeRows, TimeScales
from fpcloak.fem.image.network import GridBlock, Network
from fpcloak.fem.image.network_system import NetworkSystem
from fpcloak.fem.image.reservoir_terms import reservoir_terms
from fpcloak.fem.image.slab import Slab
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.fem.readout.time_integrals import time_integrals
from fpcloak.model.case import Case
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.voxels.reservoirs import by_hole

# The share of the tolerance by which further directions may still change the outflow.
_SHARE_OF_THE_EVOLUTION = 0.02
# Where sinks are dense, the curves begin this many times before the mean time. They are checked
# until so many times after it.
_BEFORE_THE_MEAN, _AFTER_THE_MEAN = 30.0, 1000.0
# The mass that reservoirs usually bring, in the solvers' unit. If it is so many times less, the
# evolution is repeated to match.
_LIKELY_MASS, _LEEWAY = 0.2, 5.0
# A chord misses a parabola by h²/8, and a cell's mean is not its middle.
BEND = 4.0


@dataclass(frozen=True, eq=False)
class LoadedNetwork:
    """A loaded network is one whose pores all drain, or else one that is made of ``closed`` pores.

    The ``loads`` are the mass at the nodes, and what each outlet takes at once.
    """

    network: Network
    loads: tuple[Array, Array]
    closed: Flags | None
    probes: ProbeRows | None = None

    @contextmanager
    def system(self, scaled: ScaledCase) -> Iterator[NetworkSystem]:
        """Give the linear system, with its loads and its reservoirs. Collective."""
        network, case = self.network, scaled.case
        with NetworkSystem(network, case.fem, self.closed).closing() as system:
            system.load, system.taken_at_once = self.loads
            system.is_sealed, system.probes = self.closed is not None, self.probes
            system.time_scales = time_scales_of(scaled)
            if case.is_fed and not system.is_sealed:
                terms = reservoir_terms(network, by_hole(network.medium, case.scaled_concentration))
                system.held, system.source, system.supplied_outflow = terms
            yield system

    def evolved(self, scaled: ScaledCase, step: Callable[[], None]) -> "EvolvedNetwork":
        """Evolve the problem, to a small share of the case's tolerance. Collective."""
        with self.system(scaled) as system:
            evolution = evolution_of(system, self.network.slab, scaled, step)
        return EvolvedNetwork(self.network, evolution, scaled.case)


@dataclass(frozen=True, eq=False)
class EvolvedNetwork:
    """An evolved network pairs a network with the evolution of its u, in the solvers' units."""

    network: Network
    evolution: Evolution
    case: Case

    why_not_steady = None

    def u(self, time: float) -> Array:
        """Return u at this rank's nodes, at one time."""
        return self.evolution.u(np.array([time]))

    def split(self, u: Array, time: float = 0.0) -> list[GridBlock]:
        """Return each state's block of a vector that belongs to this time."""
        return [GridBlock(self.network, u, self.case)]

    def at(self, time: float) -> list[GridBlock]:
        return self.split(self.u(time), time)

    def last_change(self, time: float) -> list[GridBlock]:
        """Return what the last few directions of the Krylov space added at one time."""
        return self.split(self.evolution.last_change(np.array([time])), time)

    def steady(self) -> list[GridBlock]:
        """Return ∫u dt where a pulse leaves, in the case's time, and elsewhere the final u."""
        return self.split(self.evolution.steady(self.case.box.time_scale))

    def exit_times(self) -> list[GridBlock]:
        """Return the mean exit times, which are NaN where a particle may never leave."""
        return [each._replace(is_density=False) for each in self.split(self.evolution.exit_times)]

    @cached_property
    def time_integrals(self) -> list[list[GridBlock]]:
        """Return blocks that add up to ∫P dt until the last output time, and those of ∫t P dt."""
        end = self.case.times[-1] / self.case.box.time_scale
        return [self.split(u) for u in time_integrals(self.evolution, end)[0]]

    @property
    def unknowns(self) -> int:
        return self.network.unknowns

    @property
    def directions(self) -> int:
        return len(self.evolution.basis)

    def exit_time_bends(self) -> Array:
        """Return by how much the exit time at each node may bend within a cell. Collective.

        It bends by 1/D, which neither scheme follows. Decay keeps it below 1/k.
        """
        network = self.network
        bends = network.slab.spacing.max() ** 2 * network.slowness / BEND
        return bends / np.hypot(1, bends * network.decay / network.capacity)

    def dispersion(self, time: float) -> tuple[float, float]:
        """Estimate the mass that both schemes may misplace alike by about this time, and all of it.

        Under Laplace's transform at s = 1/t, a grid changes s + k by the factor (s + k)h²/12D.
        Twice that is taken, for a source that lies between the nodes. Collective.
        """
        transform = self.evolution.transform(time)
        if self.evolution.is_fed:
            transform = transform + time * self.evolution.stationary_part
        return self.misplaced(transform, 1 / time)

    def arrived(self, time: float) -> Array:
        """Return about how much each sink has taken by this time."""
        return self.evolution.transformed_absorption(time)

    def steady_dispersion(self, throughput: float) -> float:
        """Estimate the relative error that both schemes share in the steady state of reservoirs."""
        return self.misplaced(self.evolution.stationary_part, 0.0)[0] / throughput

    def unseen_in_cells(self, time: float) -> float:
        """Estimate the ∫|ΔP| that comes from rates which bend within a cell. Collective."""
        return 0.0

    def misplaced(self, u: Array, s: float) -> tuple[float, float]:
        """Return the grid's error in ∫(s + k)|P| for a transform u at s, and that integral."""
        network = self.network
        rates = s + network.decay / network.capacity
        errors = np.minimum(rates * network.slab.spacing.max() ** 2 * network.slowness / 6, 1)
        masses = rates * np.abs(u) * network.capacity
        misplaced, whole = network.slab.total(np.array([masses @ errors, masses.sum()])).tolist()
        return misplaced, whole


def tolerance_in_time(case: Case) -> float:
    """Return the error that the evolution on a grid may have."""
    return _SHARE_OF_THE_EVOLUTION * (case.fem.tolerance or 0.0)


def time_scales_of(scaled: ScaledCase) -> TimeScales:
    return TimeScales(earliest_time(scaled), float(scaled.times[-1]), scaled.slow_rate)


def evolution_of(
    system: LinearSystem, slab: Slab, scaled: ScaledCase, step: Callable[[], None]
) -> Evolution:
    """Return the evolution of a system on a slab, which does not change in time. Collective."""
    settings, tolerance = scaled.case.fem, tolerance_in_time(scaled.case)
    with resolvents(system) as solvers:
        is_fed = system.source is not None
        solvers.allowed_error = FIRST_RESIDUAL * tolerance
        # A reservoir may reach every pore that drains.
        reached = system.capacities[0] if is_fed else system.load
        if not system.is_sealed and system.total(np.abs(reached).sum()):
            system.time_scales = _from_the_mean_time(solvers, reached, slab, scaled)
        scale = _LIKELY_MASS if is_fed else 1.0
        for _ in range(2):
            if is_fed:  # little of what enters may pass, so the steady state needs all its digits
                solvers.allowed_error = 0.0
            evolution = evolve(solvers, scale * tolerance, settings.krylov_size, step=step)
            mass = max(evolution.initial_mass, evolution.masses(scaled.times)[:, 0].max())
            if not (is_fed and 0 < mass < scale / _LEEWAY):
                break
            scale = mass
    return evolution


def _from_the_mean_time(
    solvers: Resolvents, load: Array, slab: Slab, scaled: ScaledCase
) -> TimeScales:
    """Return the time scales of the pores themselves, which may be far from those of the box."""
    system = solvers.system
    leaves = np.isfinite(solvers.exit_times)
    if system.total(np.abs(load) @ ~leaves):  # as where some are sealed in or bound for ever
        return system.time_scales
    mean_time = system.total(np.where(leaves, solvers.exit_times, 0) @ load)
    mean_time /= system.total(load.sum())
    cell_time = slab.spacing.max() ** 2 * scaled.diffusion_time / 2
    earliest = min(earliest_time(scaled), max(mean_time / _BEFORE_THE_MEAN, cell_time))
    slow_time = max(min(mean_time, _AFTER_THE_MEAN / scaled.slow_rate), earliest)
    return TimeScales(earliest, _AFTER_THE_MEAN * max(mean_time, earliest), 1 / slow_time)
