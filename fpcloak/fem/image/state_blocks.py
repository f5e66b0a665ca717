"""Join the networks of a case's states at one time, by the rates between them.

A vector has one block for each state: first those that move, and then the immobile ones. Switches
keep a particle's place, so they link only nodes of one rank.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array
from fpcloak.fem.image.cell_rates import CellRates
from fpcloak.fem.image.network import GridBlock, Network
from fpcloak.model.case import Case


class StateOnAGrid(NamedTuple):
    """One state has a ``network`` for its ``variant``, and ``rates`` by the state they lead to."""

    variant: Case
    network: Network
    rates: dict[int, CellRates]
    reset: CellRates | None


class GridBlocks:
    """State blocks hold one scheme's networks for all states. Making them is collective.

    For unit u at an unknown, ``transfers`` [to][from] are the fluxes into other states, and
    ``resets`` those back to the source. The ``spreads`` are the same for the rates' deviations.
    """

    def __init__(self, states: Sequence[StateOnAGrid]) -> None:
        self.variants = [state.variant for state in states]
        self.networks = networks = [state.network for state in states]
        self.mobile = [n for n, each in enumerate(networks) if not each.medium.is_immobile]
        self.immobile = [n for n, each in enumerate(networks) if each.medium.is_immobile]
        self._order = self.mobile + self.immobile
        ends = np.cumsum([0, *(networks[n].size for n in self._order)]).tolist()
        self.slices = [slice(*ends[k : k + 2]) for k in np.argsort(self._order)]
        self.size, self.mobile_size = ends[-1], ends[len(self.mobile)]
        self.capacity = self.joined([each.capacity for each in networks])
        self.decay = self.joined([each.decay for each in networks])
        self.transfers = sparse.block_array(
            [[_transfer(states[a], b, networks[b]) for a in self._order] for b in self._order],
            format="csr",
        )
        self.transfers.eliminate_zeros()
        self.resets = self.joined([_resets(state) for state in states])
        self.spreads = self.joined([_spreads(state) for state in states])

    def joined(self, by_state: Sequence[Any]) -> Any:
        """Return the vectors […][unknown] that have these blocks."""
        return np.concatenate([by_state[n] for n in self._order], axis=-1)

    def only(self, state: int, block: Array) -> Array:
        """Return the vector that has this block for one state, and 0 for the others."""
        vector = np.zeros(self.size)
        vector[self.slices[state]] = block
        return vector

    def split(self, u: Array) -> list[GridBlock]:
        """Return each state's block of a vector."""
        each = zip(self.networks, self.slices, self.variants, strict=True)
        return [GridBlock(nodes, u[own], case, n) for n, (nodes, own, case) in enumerate(each)]

    @cached_property
    def departures(self) -> Array:
        """The flux out of each unknown by switches and resets, for unit u."""
        return self.transfers.sum(axis=0) + self.resets

    def switched_out(self, u: Array, transposed: bool = False) -> Array:
        """Return the product with the part of K that switches make, and resets as a mere loss."""
        return self.departures * u - (self.transfers.T if transposed else self.transfers) @ u


def _transfer(state: StateOnAGrid, other: int, network: Network) -> sparse.csr_array:
    if other not in state.rates:
        return sparse.csr_array((network.size, state.network.size))
    return state.network.transfer_to(network, *state.rates[other][:2])


def _resets(state: StateOnAGrid) -> Array:
    network = state.network
    return network.integrated(*state.reset[:2]) if state.reset else np.zeros(network.size)


def _spreads(state: StateOnAGrid) -> Array:
    given = filter(None, (*state.rates.values(), state.reset))
    varying = [
        state.network.integrated(means * spreads, slopes * spreads)
        for means, slopes, spreads in given
        if slopes is not None and spreads is not None
    ]
    return sum(varying, np.zeros(state.network.size))
