"""Read one scheme's evolution of several states, and estimate the errors that both schemes share.

Where a static medium loses mass at the rate s + k, a state loses what is left of all its switches.
Binding that is soon undone thus counts only by the time that it costs.
"""

import math
from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.image.evolved import BEND, EvolvedNetwork
from fpcloak.fem.image.grid_states import has_even_rates
from fpcloak.fem.image.network import GridBlock
from fpcloak.fem.image.state_blocks import GridBlocks

# A transform at s = 1/t sees about this many times less of a longer stay than the time t does.
_OF_THE_UNSEEN = 4.0


@dataclass(frozen=True, eq=False)
class EvolvedStates(EvolvedNetwork):
    """This holds the evolution of some ``blocks``. Its network is that of the source's state."""

    blocks: GridBlocks
    load: Array

    def split(self, u: Array, time: float = 0.0) -> list[GridBlock]:
        return self.blocks.split(u)

    def blocks_at(self, time: float) -> GridBlocks:
        return self.blocks

    def unseen_in_cells(self, time: float) -> float:
        """Estimate it for the mixed elements, from the square of each rate's relative spread."""
        if not self.blocks.immobile or has_even_rates(self.case):
            return 0.0
        blocks, count = self.blocks_at(time), len(self.blocks.networks)
        spreads = (blocks.spreads / np.maximum(blocks.departures, 1e-300)).reshape(count, -1)
        masses = np.abs(self.u(time) * blocks.capacity).reshape(count, -1)[len(blocks.mobile) :]
        return self.network.slab.total(masses.sum(axis=0) @ spreads.max(axis=0) ** 2)

    @property
    def unknowns(self) -> int:
        return sum(network.unknowns for network in self.blocks.networks)

    def exit_time_bends(self) -> Array:
        """Return the bends from what diffusion leaves over in the backward equation."""
        blocks, total = self.blocks, self.network.slab.total
        times = np.nan_to_num(self.evolution.exit_times)
        after_a_reset = total(self.load @ times) / (total(self.load.sum()) or 1.0)
        left = blocks.capacity - blocks.decay * times - blocks.switched_out(times, transposed=True)
        left += blocks.resets * after_a_reset
        bends = np.minimum(np.abs(left) / blocks.capacity * cell_times(blocks) / BEND, times)
        # A particle that is released takes over the error of its place.
        by_place = bends[: blocks.mobile_size].reshape(len(blocks.mobile), -1).max(axis=0)
        return np.tile(by_place, len(blocks.networks))

    def misplaced(self, u: Array, s: float) -> tuple[float, float]:
        blocks, evolution = self.blocks, self.evolution
        lost = (s * blocks.capacity + blocks.decay) * u
        found = shared_error(blocks, u, s, lost + blocks.switched_out(u), s)
        fed = np.abs(evolution.steady_fluxes).sum() / 2 / (s or 1.0)
        pulse = evolution.initial_mass * bool(s or not evolution.is_fed)
        return once_over(*found, self.network.slab.total(np.abs(lost).sum()) + fed + pulse)


def once_over(misplaced: float, whole: float, mass: float) -> tuple[float, float]:
    """Return what is misplaced of a ``mass`` that diffusion moves many times, and that mass.

    Resets and cycles do so, and the logarithm of that number is the distance in decay lengths over
    which errors add up.
    """
    if whole > mass > 0:
        return misplaced * mass / whole * (1 + math.log(whole / mass)), mass
    return misplaced, whole


def cell_times(blocks: GridBlocks) -> Array:
    """Return h²/D for each unknown, or 0 if it is immobile."""
    networks = blocks.networks
    by_state = [each.slowness * (not each.medium.is_immobile) for each in networks]
    return blocks.joined(by_state) * networks[0].slab.spacing.max() ** 2


def shared_error(
    blocks: GridBlocks, u: Array, s: float, brought: Array, fastest: float = math.inf
) -> tuple[float, float]:
    """Return the mass that both schemes may misplace alike, and all that diffusion brings.

    u is a Laplace transform at s, for which diffusion has ``brought`` this to each unknown. But for
    switches and decay, it changes no density at more than the ``fastest`` rate.
    """
    mobile, crossing = slice(blocks.mobile_size), cell_times(blocks)
    masses = np.abs(u) * blocks.capacity
    leaving, brought = (blocks.decay + blocks.departures) / blocks.capacity, np.abs(brought[mobile])
    rates = np.minimum(brought / (masses[mobile] + 1e-100), fastest + leaving[mobile])
    misplaced = brought @ np.minimum(rates * crossing[mobile] / 6, 1)
    # A cell holds more than its mean rate says where that varies, unless diffusion evens it out.
    evening = s + leaving + np.divide(6, crossing, out=np.zeros(len(u)), where=crossing > 0)
    variances = np.square(blocks.spreads / blocks.capacity)
    unseen = variances / np.maximum(evening**2 - variances, 1e-12 * evening**2 + 1e-300)
    sums = [misplaced + _OF_THE_UNSEEN * s * masses @ unseen, brought.sum()]
    return tuple(blocks.networks[0].slab.total(np.array(sums)).tolist())
