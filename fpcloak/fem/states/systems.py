"""Build the linear system of a whole case at any time, on one space."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.errors import ComputationError, InputError
from fpcloak.fem.discretisation.assembly import integration
from fpcloak.fem.discretisation.gluing import GluedSpace
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium, SourcePoints
from fpcloak.fem.discretisation.operators import MeshSystem, Operators
from fpcloak.fem.discretisation.probe_rows import probe_rows_by
from fpcloak.fem.discretisation.sinks import CommonSinks
from fpcloak.fem.discretisation.space import Space
from fpcloak.fem.meshes.variants import rate_at
from fpcloak.fem.states.blocks import ImmobileBlock, MobileBlock, Resting, StateBlock
from fpcloak.fem.states.sites import Sites
from fpcloak.fem.states.system import Layout, StateSystem
from fpcloak.model.case import Case
from fpcloak.model.fields.scalars import Field, place
from fpcloak.runtime.mpi import together

# Rates [D0/L²]: one that changes in time is 0 below the first, and no exit is below the second.
_TAIL_OF_A_PULSE, _SLOWEST_EXIT = 1e-30, 1e-130


class MediumOfVariants(MeshedMedium):
    """This is the medium of a case with variants, which gives that of each on the common mesh."""

    resting_weight: MeshedMedium | None  # whose w an immobile state follows in a cloak

    @abstractmethod
    def medium_of(self, variant: Case, like: Any = None) -> MeshedMedium:
        """Return a variant's medium, with its weight chosen as in one that is ``like`` it."""

    @abstractmethod
    def cells_of(self, medium: Any, cells: Any) -> Any:
        """Return all cells of the mesh with the membranes and the pockets of a variant's medium."""

    @abstractmethod
    def source_points(self, space: Space) -> SourcePoints:
        """Return this rank's points of a point or a line source. Collective."""


def system_on(space: Space, medium: MeshedMedium) -> MeshSystem:
    """Return the system of a case that stays as it is, which the caller must close. Collective."""
    if medium.scaled.case.is_static:
        return Operators(space, medium)
    if medium.scaled.case.changes_in_time:
        raise InputError("This needs a case without [[stage]] and formulas of t. Remove them.")
    return CaseSystems(space, medium).at(0.0)


class CaseSystems:
    """This gives the systems of one case on one space. Every method is collective."""

    def __init__(self, space: Space, medium: Any) -> None:
        self.space, self.case = space, medium.scaled.case
        self.medium: MediumOfVariants = medium
        rule = integration(self.case, space.degree)
        self.sites = sites = Sites(space, rule, medium.source_points(space))
        self.sinks, self._spaces = CommonSinks(space, medium), dict[bytes, Space]()
        by_rank = space.comm.allgather(space.domain.cells)
        first = sum(map(len, by_rank[: space.comm.rank]))
        self._all_cells = by_rank[0].joined(by_rank)
        self._mine = slice(first, first + len(space.domain.cells))
        start_state, probes = self.case.timetable.start_state, self._probes()
        self.layout = Layout(medium, sites, self.sinks, self._source(), start_state, probes)
        has_immobile = any(self.case.timetable.immobile)
        resting = Resting(medium.resting_weight)
        self._immobile = ImmobileBlock(sites, resting) if has_immobile else None

    def at(
        self, time: float, stage: int | None = None, like: StateSystem | None = None
    ) -> StateSystem:
        """Return the system at a time in the case's units, which the caller must close.

        Its weights w are chosen as in the system that is ``like`` it, if one is given.
        """
        timetable, comm = self.case.timetable, self.space.comm
        with together(comm):
            variants = [timetable.at(time, state, stage) for state in range(timetable.state_count)]
            rates, resets, decays = self._rates(variants, time, stage)
        blocks: list[StateBlock] = []
        for state, variant in enumerate(variants):
            if self._immobile and timetable.immobile[state]:
                blocks.append(self._immobile)
                continue
            known = like and like.blocks[state].operators
            with together(comm):
                medium = self.medium.medium_of(variant, known and known.medium)
            blocks.append(MobileBlock(self._operators(medium), self.sites))
        system = StateSystem(self.layout, blocks, rates, resets, decays)
        with together(comm):
            self._require_exits(system)
        return system

    def _operators(self, medium: MeshedMedium) -> Operators:
        """Return a variant's operators, on a space that is continuous where it has no membrane."""
        cells, common = self.medium.cells_of(medium, self._all_cells), self._all_cells
        is_glued = np.isnan(cells.resistance) & ~np.isnan(common.resistance)
        if (key := is_glued.tobytes()) not in self._spaces:
            glued = GluedSpace(self.space, is_glued[self._mine]) if is_glued.any() else None
            self._spaces[key] = glued or self.space
        domain = replace(self.space.domain, scaled=medium.scaled, cells=cells[self._mine])
        return Operators(self._spaces[key].on(domain), medium, is_whole=False)

    def _rates(
        self, variants: list[Case], time: float, stage: int | None
    ) -> tuple[dict[tuple[int, int], Array], dict[int, Array], dict[int, Array]]:
        """Return the rates at the sites: of switches, of resets, and of immobile states' decays."""
        timetable, names = self.case.timetable, self.case.state_names
        rates, resets, decays = {}, {}, {}
        for state, variant in enumerate(variants):
            for to, rate in timetable.rates(time, state, stage).items():
                if rate.constant != 0:
                    key = f"state.{names[state]}.rates.{names[to]}"
                    rates[state, to] = self._at_sites(key, rate)
            if (reset := timetable.reset(time, state, stage)) and reset.constant != 0:
                resets[state] = self._at_sites("source.reset", reset)
            if timetable.immobile[state] and variant.general.decays:
                decays[state] = self._decay_of(variant)
        return rates, resets, decays

    def _at_sites(self, key: str, rate: Field) -> Array:
        values = rate_at(rate, self.case, self.sites.positions)
        if not (is_finite := np.isfinite(values)).all():
            where = place(self.case.box.to_case(self.sites.positions[is_finite.argmin()]))
            raise InputError(f"{key} is not finite at {where}. Give it a value everywhere.")
        return values * (values > _TAIL_OF_A_PULSE) if self.case.is_driven else values

    def _require_exits(self, system: StateSystem) -> None:
        """Refuse an immobile state that is left somewhere, but later than can be computed."""
        for state in np.flatnonzero(self.case.timetable.immobile).tolist():
            leaving = system.switching.leaving(state)
            if (is_slow := (leaving > 0) & (leaving < _SLOWEST_EXIT)).any():
                where = place(self.case.box.to_case(self.sites.positions[is_slow.argmax()]))
                raise InputError(
                    f"state.{self.case.state_names[state]}.rates are all but 0 at {where}, so that "
                    "particles stay there for longer than can be computed. Add a small constant "
                    "to one of them."
                )

    def _decay_of(self, variant: Case) -> Array:
        points, rates = self.sites.positions, np.zeros(len(self.sites))
        zones = variant.general.zone_at(points)
        for zone, material in variant.general.materials.items():
            if material.decays and (mine := zones == zone).any():
                rates[mine] = material.decay_rate(points[mine])
        return rates

    def _source(self) -> Array:
        """Return the mass of the source at each site, for unit mass."""
        sites, rule = self.sites, self.sites.rule
        in_cells = 0 * sites.split(sites.volumes)[0]
        if self.case.source.kind not in ("point", "line"):
            density = self.medium.start_density(self.space.domain.cells, rule.points, in_cells)
            in_cells = density * rule.weights
        masses = sites.joined(in_cells, sites.source.mass)
        if not (total := self.space.total(masses.sum())) > 0:
            raise ComputationError("The mesh has no cell at the source. Move the source a little.")
        return masses / total

    def _probes(self) -> Any:
        """Return the probes' rows, which act on the masses at the sites."""
        sites = self.sites
        on_source = sites.source_positions
        empty = 0 * sites.split(sites.volumes)[0]

        def row(probe: Any, cells: Any, weights: Array) -> Array:
            in_cells = empty.copy()
            in_cells[cells] = weights
            return sites.joined(in_cells, probe.weight(on_source) if len(on_source) else 0.0)

        return probe_rows_by(row, self.space, self.medium, sites.rule, empty)
