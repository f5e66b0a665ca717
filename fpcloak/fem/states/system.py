"""Join the states of a case at one time into one linear system."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from fpcloak.arrays import Array
from fpcloak.fem.algebra.resetting import LEAST_CHANCE, ResetSolver, returned
from fpcloak.fem.algebra.switching_system import StatePockets, SwitchingSystem
from fpcloak.fem.algebra.system import NO_POCKET, LinearSolver, ProbeRows, TimeScales
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.operators import MeshSystem, Operators
from fpcloak.fem.discretisation.profiles import CellReading, Profile
from fpcloak.fem.discretisation.sinks import CommonSinks
from fpcloak.fem.meshes.sizing import earliest_time
from fpcloak.fem.states.blocks import MobileBlock, StateBlock
from fpcloak.fem.states.pockets import pockets_of
from fpcloak.fem.states.sites import Sites
from fpcloak.fem.states.solver import StateSolver
from fpcloak.fem.states.switching import Switching
from fpcloak.model.terms import DECAY

# A slower reset, in units of the slowest diffusion, leaves a fair chance to arrive before it.
_QUICK_RESET = 100.0


@dataclass(frozen=True, eq=False)
class Layout:
    """A layout holds what the systems of one case share on one space, at all times."""

    medium: MeshedMedium
    sites: Sites
    sinks: CommonSinks
    source: Array  # its mass at each site, for unit mass
    start_state: int
    probes: ProbeRows | None  # whose rows act on the masses at the sites


class StateSystem(SwitchingSystem, MeshSystem):
    """This is the linear system of all states of a case, as they are at one time.

    On each rank the unknowns of the mobile states come first. The rows of ``capacities`` are for
    all states, the core, and then each named state. Every method is collective.
    """

    sinks: CommonSinks

    def __init__(
        self,
        layout: Layout,
        blocks: list[StateBlock],
        rates: dict[tuple[int, int], Array],
        resets: dict[int, Array],
        decays: dict[int, Array],
    ) -> None:
        """Couple the blocks by rates [D0/L²] at the sites. The ``decays`` are immobile ones."""
        self.layout, self.blocks, self.medium = layout, blocks, layout.medium
        self.space, self.sinks, self.forms = layout.sites.space, layout.sinks, layout.sites.rule
        self.domain, self.comm = self.space.domain, self.space.comm
        self._mobile = {n: each for n, each in enumerate(blocks) if isinstance(each, MobileBlock)}
        self._order = sorted(range(len(blocks)), key=lambda state: state not in self._mobile)
        ends = np.cumsum([0, *(len(blocks[state].free) for state in self._order)]).tolist()
        places = [self._order.index(state) for state in range(len(blocks))]
        self.slices = [slice(ends[place], ends[place + 1]) for place in places]
        self.start = sum(self.comm.allgather(ends[-1])[: self.comm.rank])
        self.spaces = [block.space for block in self._mobile.values()]
        self.free, self.outflow_size = self._joined([b.free for b in blocks]), self.sinks.size + 1
        self._resets, self._decays, none = resets, decays, np.zeros(len(layout.sites))
        losses = {n: resets.get(n, none) + decays.get(n, none) for n in range(len(blocks))}
        self.switching, self._is_coupled = Switching(rates, losses), bool(rates or resets or decays)
        self._reset_rates, self._decay_rates = self._row(resets), self._row(decays)
        self._target = self._load_of({layout.start_state: layout.source})
        self.load = self._target * self.domain.scaled.start_mass
        self._tabulate_readings()
        if self.domain.scaled.case.is_fed:
            self._add_reservoirs()
        self._describe()

    @property
    def mobile_parts(self) -> list[tuple[Operators, slice]]:
        return [(block.operators, self.slices[state]) for state, block in self._mobile.items()]

    def _joined(self, by_state: list[Array]) -> Array:
        return np.concatenate([by_state[state] for state in self._order])

    def _each(self, method: str, given: dict[int, Array]) -> Array:
        """Return the vector that a method of the blocks gives for some states, and 0 for others."""
        vector = np.zeros(len(self.free))
        for state, values in given.items():
            vector[self.slices[state]] = getattr(self.blocks[state], method)(values)
        return vector

    def _row(self, weights: dict[int, Array]) -> Array:
        return self._each("row", weights)

    def _load_of(self, masses: dict[int, Array]) -> Array:
        return self._each("tested", masses)

    def masses(self, u: Array) -> list[Array]:
        """Return the mass of u as [state][site]."""
        return [block.masses(u[own]) for block, own in zip(self.blocks, self.slices, strict=True)]

    def _tabulate_readings(self) -> None:
        sites, states = self.layout.sites, range(len(self.blocks))

        def of_all(weights: Array) -> Array:
            return self._row(dict.fromkeys(states, weights))

        by_state = [self._row({state: np.ones(len(sites))}) for state in states]
        in_core = of_all(self.medium.in_core(self.domain.cells)[sites.cells].astype(float))
        named = by_state if self.domain.scaled.case.states else []
        self.capacities = np.array([np.sum(by_state, axis=0), in_core, *named])
        if probes := self.layout.probes:
            rows = [sparse.csr_array(of_all(row.toarray().ravel())[None]) for row in probes.matrix]
            self.probes = probes._replace(matrix=sparse.csr_array(sparse.vstack(rows)))

    def _add_reservoirs(self) -> None:
        held, source = np.zeros((2, len(self.free)))
        supplied = np.zeros(self.outflow_size)
        for operators, own in self.mobile_parts:
            if operators.source is not None:
                held[own], source[own] = operators.held, operators.source
                supplied += self.sinks.outflow_of(
                    operators.sinks, np.asarray(operators.supplied_outflow)
                )
        self.held, self.source = held, source - self._switched(held)
        self.supplied_outflow = supplied

    def _describe(self) -> None:
        """Tell the evolution what it needs to know of the states and the case."""
        scaled, parts = self.domain.scaled, [operators for operators, _ in self.mobile_parts]
        slow_rate = min(each.time_scales.slow_rate for each in parts)
        self.time_scales = TimeScales(earliest_time(scaled), scaled.times[-1], slow_rate)
        self.is_symmetric = len(self.blocks) == 1 and parts[0].is_symmetric and not self._resets
        self.is_steep = self.medium.is_steep or any(each.is_steep for each in parts)
        self.has_barrier = any(each.has_barrier for each in parts)
        self.may_stay_long = self._is_coupled
        self.may_relax, self.least_directions = parts[0].may_relax, parts[0].least_directions
        self.allow_rounding(scaled.case.fem.tolerance or 0.0)

    def _switched(self, u: Array, transposed: bool = False) -> Array:
        """Return the product of u with what switches, resets and immobile decays add to K."""
        if not self._is_coupled:
            return np.zeros(len(u))
        if transposed:
            pairs = zip(self.blocks, self.slices, strict=True)
            values = self.switching.times([block.at_sites(u[own]) for block, own in pairs], True)
            product = self._row(dict(enumerate(values)))
        else:
            product = self._load_of(dict(enumerate(self.switching.times(self.masses(u)))))
        if self._resets:
            product -= returned(self, self._reset_rates, self._target, u, transposed)
        return product

    def stiffness_times(self, u: Array, transposed: bool = False) -> Array:
        product = self._switched(u, transposed)
        for operators, own in self.mobile_parts:
            product[own] += operators.stiffness_times(u[own], transposed)
        return product

    def mass_times(self, u: Array, transposed: bool = False) -> Array:
        product = self.capacities[0] * u
        for operators, own in self.mobile_parts:
            product[own] = operators.mass_times(u[own], transposed)
        return product

    def carried(self, before: Self, u: Array) -> Array:
        return self._load_of(dict(enumerate(before.masses(u))))

    def jump_rates(self) -> Array:
        states = range(len(self.blocks))
        rates = np.abs(self._row({state: self.switching.leaving(state) for state in states}))
        for operators, own in self.mobile_parts:
            rates[own] += operators.jump_rates()
        return rates * self.free

    def loss_rates(self) -> Array:
        rates = self._decay_rates.copy()
        for operators, own in self.mobile_parts:
            rates[own] += operators.loss_rates()
        return rates

    def norm_weights(self) -> Array:
        weights = self.capacities[0].copy()
        for operators, own in self.mobile_parts:
            weights[own] = operators.norm_weights()
        return weights

    def steady_outflow(self, load: Array, u: Array) -> Array:
        outflow, load = np.zeros(self.outflow_size), load - self._switched(u)
        for operators, own in self.mobile_parts:
            outflow += self.sinks.outflow_of(
                operators.sinks, operators.steady_outflow(load[own], u[own])
            )
        if self._decays:
            outflow[self.sinks.names.index(DECAY)] += self.total(self._decay_rates @ u)
        return outflow

    def influences(self, of_sinks: Array, of_bins: Array) -> tuple[Array, Array]:
        z, row, names = np.zeros(len(self.free)), np.zeros(len(self.free)), self.sinks.names
        if self._decays:
            row += of_sinks[names.index(DECAY)] * self._decay_rates
        for operators, own in self.mobile_parts:
            chosen = of_sinks[[names.index(name) for name in operators.sinks.names]]
            z[own], row[own] = operators.influences(chosen, of_bins)
        return z, row

    def solver(
        self,
        shift: float,
        held: Array | None = None,
        diagonal: Array | None = None,
        factorise: bool = False,
        like: Any = None,
    ) -> LinearSolver:
        like = like.inner if isinstance(like, ResetSolver) else like
        parts = self.blocks, self.slices, self.switching
        solver = StateSolver(self, *parts, shift, held, diagonal, factorise, like)
        if not self._resets:
            return solver
        return ResetSolver(self, solver, self._reset_rates, self._target, shift, held, diagonal)

    def _find_pockets(self) -> StatePockets:
        rates = self.switching.rates, self._decays, self._resets
        graph = self.blocks, self._order, *rates, self.layout.start_state, self.layout.source
        found = pockets_of(*graph)
        return pockets_of(*graph, resets_hold=True) if self._never_arrive(found) else found

    def _never_arrive(self, pockets: StatePockets) -> bool:
        """Return whether a particle from the source is all but sure to be reset before it ends."""
        fastest = max((rate.max(initial=0) for rate in self._resets.values()), default=0.0)
        if max(self.comm.allgather(fastest)) < _QUICK_RESET * self.time_scales.slow_rate:
            return False
        in_pockets = (pockets.of_unknowns != NO_POCKET) * self.free
        with self.solver(0.0, held=in_pockets).closing() as solver:
            assert isinstance(solver, ResetSolver)
            is_lost = abs(solver.chance) < LEAST_CHANCE
        return is_lost

    def pin_preferences(self) -> Array:
        """Prefer the source of resets, and else a mobile state: those are visited most often."""
        preferences = np.zeros(len(self.free))
        for _, own in self.mobile_parts:
            preferences[own] = np.abs(self.capacities[0, own])
        if self._resets:
            preferences = np.where(self._target > 0, 1e200 * self._target, preferences)
        return np.where(self._pockets.recurs, preferences, -1.0)

    @property
    def reading(self) -> CellReading:
        return self

    @property
    def source_positions(self) -> Array:
        return self.layout.sites.source_positions

    def caveats(self) -> tuple[str, ...]:
        if self.holds_too_long:
            return (
                "source.reset is so quick that a particle needs more than "
                f"{1 / LEAST_CHANCE:.0e} attempts to reach a sink. So there are no mean times or "
                "exit times, and the steady state is the one that it waits in.",
            )
        if self.sinks.drain and self.feeds_pockets:
            return (
                "Particles can switch or be reset to where they never leave. Wherever that can "
                "happen there is no mean exit time, and the steady state is the final density, or "
                "NaN if that grows for ever. Mean times are those of the particles that arrive.",
            )
        return ()

    def profile(self, u: Array) -> Profile:
        """Return the density of u in each state. This works after ``close`` too."""
        pairs = enumerate(zip(self.blocks, self.slices, strict=True))
        return Profile(tuple(block.part(state, u[own]) for state, (block, own) in pairs))

    def in_cells(self, z: Array) -> Array:
        pairs = zip(self.blocks, self.slices, strict=True)
        return np.array([block.in_cells(z[own]) for block, own in pairs])

    def close(self) -> None:
        for operators, _ in self.mobile_parts:
            operators.close()
