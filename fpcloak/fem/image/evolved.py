"""Evolve one scheme's network, with the poles and the accuracy that suit an image."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcloak.arrays import Array, Flags
from fpcloak.fem.algebra.evolution import Evolution, evolve
from fpcloak.fem.algebra.krylov import FIRST_RESIDUAL
from fpcloak.fem.algebra.resolvents import Resolvents, resolvents
from fpcloak.fem.algebra.system import TimeScales
from fpcloak.fem.image.network import Network
from fpcloak.fem.image.network_system import NetworkSystem
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.fem.readout.time_integrals import time_integrals
from fpcloak.model.scaled import ScaledCase

# The share of the tolerance by which further directions may still change the outflow.
_SHARE_OF_THE_EVOLUTION = 0.02
# Where sinks are dense, the curves begin this many times before the mean time. They are checked
# until so many times after it.
_BEFORE_THE_MEAN, _AFTER_THE_MEAN = 30.0, 1000.0


@dataclass(frozen=True, eq=False)
class EvolvedNetwork:
    """An evolved network pairs a network with the evolution of its u, in the solvers' units."""

    network: Network
    evolution: Evolution
    end: float  # the last output time

    def u(self, time: float) -> Array:
        """Return u at this rank's nodes, at one time."""
        return self.evolution.u(np.array([time]))

    @cached_property
    def time_integrals(self) -> Array:
        """Return ∫u dt and ∫t u dt up to the last output time, as [2][node]."""
        return time_integrals(self.evolution, self.end)[0]


def evolved(
    network: Network,
    loads: tuple[Array, Array],
    closed: Flags | None,
    scaled: ScaledCase,
    step: Callable[[], None],
) -> EvolvedNetwork:
    """Evolve a network whose pores all drain, or else one that is made of the ``closed`` pores.

    The ``loads`` are the mass at the nodes, and what each outlet takes at once. Collective.
    """
    settings, end = scaled.case.fem, float(scaled.times[-1])
    tolerance = _SHARE_OF_THE_EVOLUTION * (settings.tolerance or 0.0)
    with NetworkSystem(network, settings, closed).closing() as system:
        system.load, system.taken_at_once = loads
        system.is_sealed = closed is not None
        system.time_scales = TimeScales(earliest_time(scaled), end, scaled.slow_rate)
        with resolvents(system) as solvers:
            solvers.allowed_error = FIRST_RESIDUAL * tolerance
            if closed is None and system.total(np.abs(system.load).sum()):
                system.time_scales = _from_the_mean_time(solvers, scaled)
            evolution = evolve(solvers, tolerance, settings.krylov_size, step=step)
    return EvolvedNetwork(network, evolution, end)


def _from_the_mean_time(solvers: Resolvents[NetworkSystem], scaled: ScaledCase) -> TimeScales:
    """Return the time scales of the pores themselves, which may be far from those of the box."""
    system = solvers.system
    mean_time = system.total(solvers.exit_times @ system.load) / system.total(system.load.sum())
    cell_time = system.network.slab.spacing.max() ** 2 * scaled.diffusion_time / 2
    earliest = min(earliest_time(scaled), max(mean_time / _BEFORE_THE_MEAN, cell_time))
    slow_time = max(min(mean_time, _AFTER_THE_MEAN / scaled.slow_rate), earliest)
    return TimeScales(earliest, _AFTER_THE_MEAN * max(mean_time, earliest), 1 / slow_time)
