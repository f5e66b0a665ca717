"""Turn the blocks of an image's states into one linear system, with resets and reservoirs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.algebra.resetting import ResetSolver, returned
from fpcloak.fem.algebra.switching_system import StatePockets, SwitchingSystem
from fpcloak.fem.algebra.system import LinearSolver
from fpcloak.fem.image.network_system import NetworkSystem
from fpcloak.fem.image.reservoir_terms import reservoir_terms
from fpcloak.fem.image.state_blocks import GridBlocks
from fpcloak.fem.image.state_pockets import pockets_of
from fpcloak.fem.image.state_solver import GridStateSolver
from fpcloak.model.case import Case
from fpcloak.model.changes.states_and_stages import RESET
from fpcloak.model.voxels.reservoirs import by_hole

# An immobile unknown is pinned only in a pocket that has no other.
_POOR_PIN = 1e-30
# Iterations do not resolve a smaller chance to end before the next reset.
_LEAST_CHANCE = 1e-9


class GridStateSystem(SwitchingSystem):
    """A state system is one scheme's linear system for all states, at one time.

    ``start`` has the source's load for unit mass, and what each outlet takes of it at once. The
    outflow is that of ``NetworkSystem``. Every method is collective.
    """

    is_lean = True

    def __init__(self, blocks: GridBlocks, case: Case, start: tuple[Array, Array]) -> None:
        self.blocks, self.network = blocks, blocks.networks[case.timetable.start_state]
        self.comm, self.outflow_size = self.network.slab.comm, self.network.outlets.shape[0]
        self.start = sum(self.comm.allgather(blocks.size)[: self.comm.rank])
        self.moving = [NetworkSystem(blocks.networks[n], case.fem, None) for n in blocks.mobile]
        self.free = np.broadcast_to(1.0, blocks.size)
        of_states = [blocks.only(n, each.capacity) for n, each in enumerate(blocks.networks)]
        self.capacities = np.array([blocks.capacity, *of_states[: len(case.states)]])
        self._target, self._reset_into_sinks = start
        self._has_resets = bool(self.total(np.count_nonzero(blocks.resets)))
        self.may_stay_long = self._has_resets or bool(self.total(blocks.transfers.nnz))
        self.is_symmetric = len(blocks.networks) == 1 and not self._has_resets
        # The relative residual below which iterations gain nothing. Resets add up their errors.
        self.least_error = 0.0
        self.allow_rounding(case.fem.tolerance or 0.0)
        if any(blocks.variants[n].is_fed for n in blocks.mobile):
            self._add_reservoirs()

    def _add_reservoirs(self) -> None:
        """Add the terms of each state's reservoirs, and what switches take of the held part."""
        blocks, outflow = self.blocks, np.zeros(self.outflow_size)
        held, source = np.zeros((2, blocks.size))
        for n in blocks.mobile:
            network, own = blocks.networks[n], blocks.slices[n]
            levels = by_hole(network.medium, blocks.variants[n].scaled_concentration)
            held[own], source[own], of_state = reservoir_terms(network, levels)
            outflow += of_state
        self.held, self.source = held, source - self._switched_out(held)
        self.supplied_outflow = outflow + self._reset_flux(held) * self._reset_into_sinks

    def _find_pockets(self) -> StatePockets:
        return pockets_of(self.blocks, self.loss_rates(), self._target)

    def pin_preferences(self) -> Array:
        preferences = self.blocks.capacity + self._has_resets * self._target
        preferences[self.blocks.mobile_size :] *= _POOR_PIN
        return preferences * self._pockets.recurs

    def _reset_flux(self, u: Array) -> float:
        return float(self.total(self.blocks.resets @ u)) if self._has_resets else 0.0

    def _switched_out(self, u: Array, transposed: bool = False) -> Array:
        """Return the product with the part of K that switches and resets make."""
        product = self.blocks.switched_out(u, transposed)
        if not self._has_resets:
            return product
        return product - returned(self, self.blocks.resets, self._target, u, transposed)

    def stiffness_times(self, u: Array, transposed: bool = False) -> Array:
        blocks, product = self.blocks, self._switched_out(u, transposed)
        for n, system in zip(blocks.mobile, self.moving, strict=True):
            product[blocks.slices[n]] += system.stiffness_times(u[blocks.slices[n]])
        product[blocks.mobile_size :] += (blocks.decay * u)[blocks.mobile_size :]
        return product

    def mass_times(self, u: Array, transposed: bool = False) -> Array:
        return self.blocks.capacity * u

    def jump_rates(self) -> Array:
        blocks = self.blocks
        rates = blocks.joined([each.jump_rates() for each in blocks.networks]) + blocks.departures
        return np.where(rates > 0, rates, blocks.capacity)  # K must be regular with them added

    def loss_rates(self) -> Array:
        losses = self.blocks.joined([each.loss_rates() for each in self.blocks.networks])
        return losses + self.blocks.resets * self.totals(self._reset_into_sinks).sum()

    def norm_weights(self) -> Array:
        return self.blocks.capacity

    def steady_outflow(self, load: Array, u: Array) -> Array:
        by_state = [network.outlets @ own for network, own, *_ in self.blocks.split(u)]
        return self.total(np.sum(by_state, axis=0)) + self._reset_flux(u) * self._reset_into_sinks

    def totals(self, outflow: Array) -> Array:
        return outflow[..., : len(self.network.sinks)]

    def largest_change(self, outflow: Array) -> float:
        return float(np.abs(outflow).sum(axis=1).max())

    def may_factorise(self) -> bool:
        return all(system.may_factorise() for system in self.moving)

    def solver(
        self,
        shift: float,
        held: Array | None = None,
        diagonal: Array | None = None,
        factorise: bool = False,
        like: Any = None,
    ) -> LinearSolver:
        added = shift * self.blocks.capacity + (0.0 if diagonal is None else diagonal)
        least_error = 0.0 if self._has_resets else self.least_error
        inner = GridStateSolver(self, self.blocks, self.moving, added, held, factorise, least_error)
        if not self._has_resets:
            return inner
        solver = ResetSolver(self, inner, self.blocks.resets, self._target, shift, held, diagonal)
        if not (shift or inner.is_direct or abs(solver.chance) > _LEAST_CHANCE):
            solver.close()
            raise InputError(
                f"Particles are reset over {1 / _LEAST_CHANCE:.0e} times before they end, which "
                f'iterations cannot resolve. Lower {RESET}, or set fem.solver = "direct".'
            )
        return solver

    @contextmanager
    def closing(self) -> Iterator[Self]:
        """Give this system, and free its matrices when the context ends without an error."""
        with ExitStack() as stack:
            for system in self.moving:
                stack.enter_context(system.closing())
            yield self
