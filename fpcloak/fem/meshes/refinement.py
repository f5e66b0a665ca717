"""Offer ever higher degrees and finer meshes, for the solver to try until the tolerance is met."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Array
from fpcloak.errors import InputError
from fpcloak.fem.algebra.solver_choice import bytes_needed, direct_limits, is_direct
from fpcloak.fem.convergence import LimitReached
from fpcloak.fem.discretisation.meshed_medium import MeshedMedium
from fpcloak.fem.discretisation.space import MeshDomain
from fpcloak.fem.meshes.sizing import BULK_SIZE, Sizing
from fpcloak.model.fem_settings import MAX_DEGREE
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.mpi import on_root
from fpcloak.runtime.resources import memory_per_rank, require_memory

_HIGHEST_DEGREE = {1: MAX_DEGREE, 2: MAX_DEGREE, 3: 5}
_REFINEMENT, _GAIN_OF_A_DEGREE = 0.6, 3.0
# Thin fronts can use up any number of unknowns. They get this part of fem.max_unknowns, or this
# many times what the other results need.
_SPARE_PART, _SPARE_FACTOR = {1: 2, 2: 10, 3: 2}, 3
# Far less than the loaded libraries take, so not worth a look at the limits.
_NEGLIGIBLE_BYTES = 5e7


def _first_degree(dimension: int, tolerance: float) -> int:
    """Return the degree that usually meets a tolerance on the first mesh."""
    digits = -math.log10(tolerance)
    wanted = (0.5 * digits + 4, 0.75 * digits + 1.6, digits + 1.4)[dimension - 1]
    return max(3, min(int(wanted), _HIGHEST_DEGREE[dimension]))


def first_sizing(scaled: ScaledCase) -> Sizing:
    """Return the sizing of a case's first mesh, scaled to ``fem.mesh_size`` if given."""
    size = scaled.case.fem.mesh_size
    return Sizing(scaled, 1.0 if size is None else size / scaled.case.box.length_scale / BULK_SIZE)


class Refinement(ABC):
    """A refinement gives ever finer meshes, with the degrees to try on each.

    Iterating is collective. It raises ``LimitReached`` when the case fixes what is left to refine,
    or at ``fem.max_unknowns``. If even the first level is beyond that and it is ``strict``, it
    refuses the case.
    """

    def __init__(
        self, medium: MeshedMedium, sizing: Sizing, comm: MPI.Intracomm, strict: bool = True
    ) -> None:
        self.strict = strict
        self.medium, self.sizing, self.comm = medium, sizing, comm
        self.scaled, self.settings = sizing.scaled, sizing.scaled.case.fem
        self.tolerance = self.settings.tolerance or 0.0
        self.most_unknowns = self.settings.max_unknowns or 0
        self.corner_error = 0.0  # of the latest solve, which a change of degree does not show
        # The mesh's errors over what is allowed: of the density, and the largest of the others.
        self._density_excess = self._excess = math.inf
        self._changes: list[Sequence[Array]] = []  # with each degree on the latest mesh
        self._in_layers = 0.0  # the part of the latest mesh's cells that are thin layers of solids
        self._layers = 0.0  # the most depths of a layer of switches that one of its cells spans

    def pairs[T](self, solve: Callable[[MeshDomain, int, T | None], T]) -> Iterator[tuple[T, T]]:
        """Yield the solve at each level, and that of the degree below on the same mesh.

        ``solve`` is given the mesh, the degree, and the solve before it on that mesh or None.
        """
        mesh = None
        for domain, degree in self.levels(_first_degree(self.scaled.dimension, self.tolerance)):
            if domain is not mesh:  # linear elements have no degree below, so they take the next
                mesh, latest, self._changes = domain, solve(domain, degree - 1 or 2, None), []
                layers = self.medium.switching_layers(domain.cells).max(initial=0)
                self._layers = max(self.comm.allgather(float(layers)))
            below, latest = latest, solve(domain, degree, latest)
            yield latest, below

    def levels(self, degree: int) -> Iterator[tuple[MeshDomain, int]]:
        """Yield a distributed mesh and a degree for each solve, from about ``degree`` on."""
        settings, dimension = self.settings, self.scaled.dimension
        degree = settings.degree or degree
        highest = settings.degree or _HIGHEST_DEGREE[dimension]
        sizing, started = self.sizing, not self.strict
        if settings.mesh is None:
            bulk = math.prod(2 * self.scaled.half_sides) / (BULK_SIZE * sizing.scale) ** dimension
            cells = math.factorial(dimension) * bulk
            if self.strict:
                self._require_room(cells, settings.degree or 2)
            elif not self._fits(cells, degree):
                raise LimitReached("fem.max_unknowns")
        while True:
            curved, self.sizing = on_root(self.comm, partial(self._mesh, sizing)), sizing
            cells = len(curved.cells)
            if not started:
                while settings.degree is None and degree > 2 and not self._fits(cells, degree):
                    degree -= 1
                self._require_room(cells, degree)
            domain = MeshDomain.distribute(curved, self.scaled, self.comm)
            for trial in range(degree, highest + 1):
                if started and not self._fits(cells, trial):
                    raise LimitReached("fem.max_unknowns")
                started = True
                yield domain, trial
                if focuses := self._focuses(sizing):
                    break
            if focuses:
                sizing, degree = replace(sizing, focus=sizing.focus * _REFINEMENT), trial
                continue
            if settings.mesh is not None or settings.mesh_size is not None:
                raise LimitReached("fem.mesh" if settings.mesh else "fem.mesh_size")
            degree = settings.degree or highest - 1
            if not self._fits(cells / _REFINEMENT**dimension, degree):
                raise LimitReached("fem.max_unknowns")
            sizing = replace(sizing, scale=sizing.scale * _REFINEMENT)

    def _focuses(self, sizing: Sizing) -> bool:
        """Return whether to refine round a point source, as nothing but the density is far off."""
        is_free = self.settings.mesh is None and self.settings.mesh_size is None
        is_point = self.scaled.source_position is not None
        far_off = self._density_excess > _GAIN_OF_A_DEGREE and self._excess <= 1
        return is_free and is_point and far_off and sizing.focus > _REFINEMENT**1.5

    @abstractmethod
    def _mesh(self, sizing: Sizing) -> Any:
        """Return a mesh of these sizes, with ``cells`` and ``glued`` vertices.

        Only rank 0 calls it.
        """

    def moved(self, scaled: ScaledCase) -> Any:
        """Return the latest mesh carried over to a similar case, or None. It works on one rank."""
        return None

    def remeshed(self, other: "Refinement") -> Any:
        """Return another case's first mesh, with the sizes reached here. It works on one rank."""
        return other._mesh(replace(self.sizing, scaled=other.scaled))

    def inspect(self, indicators: Callable[[], Any], domain: MeshDomain) -> None:  # noqa: B027
        """Learn where the error of the latest solve lies, if the mesh adapts. Collective."""

    def mesh_errors(self, changes: Sequence[Array], degree: int) -> list[Array]:
        """Estimate the mesh's error in some results, from their changes within the latest pair."""
        self._changes.append(changes)
        # Two degrees that both miss a layer differ by only 2·degree/layers of what they miss.
        factor = self._layers / (2 * degree) if self._layers > degree**2 else 1.0
        return [
            factor * self._mesh_error(history, degree)
            for history in zip(*self._changes, strict=True)
        ]

    def _mesh_error(self, changes: Sequence[Array], degree: int) -> Array:
        """Estimate the mesh's error in one result, from its ``changes`` with each degree so far.

        The change from the degree below bounds the error as long as each degree halves it.
        """
        if degree == 1:
            return 2 * changes[-1]
        # A change that drops too suddenly is a coincidence.
        return np.maximum(changes[-1], changes[-2] / 20 if len(changes) > 1 else 0)

    def error_per_change(self, change: float, degree: int) -> float:
        """Return the error of Π and the fractions, over their change from the degree below."""
        return 1.0

    def aim(
        self, excess: float, density_excess: float, density_by_cell: Array, map_excess: float = 0.0
    ) -> None:
        """Learn the mesh's errors over what is allowed, and where P changed. Collective.

        ``excess`` is the largest of all but those of the density and of ``arrival_map``.
        """
        self._excess, self._density_excess = max(excess, map_excess), density_excess

    def aim_at_points(self, domain: MeshDomain, excesses: Array, largest: float) -> None:
        """Learn each cell's worst error at a point over what is allowed, and the largest of all.

        It takes the place of ``inspect`` and ``aim``. Collective.
        """
        self.aim(0.0, largest, excesses)

    def spare_unknowns(self, needed: int) -> int:
        """Return how many unknowns the density or the first arrivals may use.

        All the other results ``needed`` so many.
        """
        most = self.settings.max_unknowns or 0
        return min(most, max(most // _SPARE_PART[self.scaled.dimension], _SPARE_FACTOR * needed))

    def can_resolve(self, layers: Array, domain: MeshDomain, degree: int) -> bool:
        """Return whether the unknowns suffice for layers that are so many times thinner than cells.

        Here every cell would shrink alike. Collective.
        """
        cuts = max(self.comm.allgather(float(layers.max(initial=0)))) / degree**2
        return self._fits(domain.cell_count * max(cuts, 1) ** self.scaled.dimension, degree)

    def caveats(self, domain: MeshDomain) -> list[str]:
        """Return warnings about what the error estimate cannot see on this mesh. Collective."""
        return []

    def _unknowns(self, cells: float, degree: int) -> float:
        dimension, states = self.scaled.dimension, self.scaled.case.states
        mobile = sum(not state.immobile for state in states) or 1
        return mobile * cells * degree**dimension / math.factorial(dimension)

    def _fits(self, cells: float, degree: int) -> bool:
        return self._unknowns(cells, degree) <= self.most_unknowns

    def _bytes_for_each_rank(self, cells: float, degree: int) -> float:
        unknowns = self._unknowns(cells, degree)
        direct = is_direct(
            self.settings, self.scaled.dimension, unknowns, direct_limits(self._in_layers)
        )
        return bytes_needed(self.medium, degree, unknowns, direct, self._in_layers) / self.comm.size

    def _has_memory(self, cells: float, degree: int) -> bool:
        """Return whether a solve would fit in the memory of every rank. Collective."""
        return self._bytes_for_each_rank(cells, degree) <= memory_per_rank(self.comm)

    def _require_room(self, cells: float, degree: int) -> None:
        """Refuse a mesh that exceeds ``fem.max_unknowns`` or the memory at this degree."""
        unknowns = self._unknowns(cells, degree)
        remedy = "Raise fem.mesh_size, or lower fem.degree."
        # The coarsest mesh is always tried, so that a small limit still gives a result.
        if unknowns > max(self.most_unknowns, 20_000):
            raise InputError(
                f"The mesh would have at least {unknowns:.2g} unknowns, and fem.max_unknowns is "
                f"{self.most_unknowns:,}. {remedy} Or raise that limit."
            )
        for_each_rank = self._bytes_for_each_rank(cells, degree)
        if for_each_rank > _NEGLIGIBLE_BYTES:
            require_memory(for_each_rank, f"{unknowns:.2g} unknowns", remedy, self.comm)
