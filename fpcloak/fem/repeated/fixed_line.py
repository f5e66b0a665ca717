"""Find the first-passage densities of many similar 1D cases, on a few cells of a high degree."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fpcloak.arrays import Array
from fpcloak.fem.algebra.dense import DenseSystem
from fpcloak.fem.algebra.evolution import Evolution
from fpcloak.fem.general.meshing.line_mesh import fixed_nodes, line_nodes
from fpcloak.fem.meshes.sizing import BULK_SIZE, Sizing
from fpcloak.fem.readout.signals import Signals
from fpcloak.fem.repeated.densities import density_of
from fpcloak.fem.repeated.discretisation import Discretisation, discretised
from fpcloak.fem.repeated.early_tail import with_early_tails
from fpcloak.fem.repeated.line_system import is_simple_line, line_system
from fpcloak.model.answers.arrival_density import ArrivalDensity
from fpcloak.model.case import Case
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.scaled import ScaledCase

# With more unknowns, projecting is faster than finding all modes.
_MOST_UNKNOWNS = 160
_DEGREES, _DEGREE_IN_A_TAIL = range(5, 13), 6
# The logarithm of a small density shows an absolute error far more than a fraction does.
SHARE_OF_THE_TOLERANCE = 0.02
# The scale of the cells, and that with which the modes keep their digits where a tail begins.
_SCALE, _SCALE_FOR_TAILS = 2.0, 0.12 / BULK_SIZE
# The most mass that rounding may lose. Differences between cases must stand far above it.
_MOST_IMBALANCE = 1e-10


class FixedLine:
    """A fixed line has the nodes and the degree that meet the tolerance of one simple ``case``.

    Its degree is then raised by ``finer``. A case that it cannot serve goes on a ``FixedMesh``.
    The later cases need not have been surveyed.
    """

    def __init__(self, case: Case, finer: int, has_tails: bool) -> None:
        self._case, self._finer, scaled = case, finer, ScaledCase.of(case)
        self._fixed_nodes = fixed_nodes(scaled)
        sizing = Sizing(scaled, _SCALE_FOR_TAILS if has_tails else _SCALE)
        self._nodes = line_nodes(sizing, _MOST_UNKNOWNS)
        degree = self._least_degree(scaled)
        self.degree = degree and degree + finer

    def _least_degree(self, scaled: ScaledCase) -> int | None:
        """Return the first degree whose arrivals hardly differ from those of the degree below."""
        below, allowed = None, SHARE_OF_THE_TOLERANCE * (scaled.case.fem.tolerance or 0.0)
        for degree in _DEGREES:
            if (system := self._system(scaled, degree)) is None:
                break
            evolution = system.in_modes
            times = np.geomspace(evolution.earliest, scaled.times[-1], 30)
            arrivals = evolution.absorbed(times), evolution.absorption_rate(times) * times[:, None]
            sizes = np.maximum(np.abs(arrivals[0]), _mass(evolution))
            if below and (np.abs(np.subtract(arrivals, below)) < allowed * sizes).all():
                return degree
            below = arrivals
        return None

    def _system(self, scaled: ScaledCase, degree: int) -> DenseSystem | None:
        """Return a case's system on the moved nodes, or None if its modes cannot be trusted."""
        is_alike = len(fixed_nodes(scaled)) == len(self._fixed_nodes)
        if not is_alike or degree * len(self._nodes) > _MOST_UNKNOWNS:
            return None
        system = line_system(scaled, self._moved_nodes(scaled), degree)
        if system is None:
            return None
        try:
            with np.errstate(all="ignore"):
                imbalance = system.in_modes.imbalance(np.array([system.time_scales.earliest]))
        except np.linalg.LinAlgError:
            return None
        return system if imbalance < _MOST_IMBALANCE * _mass(system.in_modes) else None

    def _moved_nodes(self, scaled: ScaledCase) -> Array:
        return np.interp(self._nodes, self._fixed_nodes, fixed_nodes(scaled))

    @cached_property
    def _mesh(self) -> Discretisation:
        return discretised(self._case, self._finer)

    def follows(self, case: Case) -> bool:
        """Return whether the nodes can be moved to fit another case."""
        return len(fixed_nodes(ScaledCase.of(case))) == len(self._fixed_nodes)

    def _trusted(self, case: Case) -> DenseSystem | None:
        degree = self.degree if is_simple_line(case) else None
        return self._system(ScaledCase.of(case), degree) if degree else None

    def evolutions(self, case: Case) -> list[list[Evolution]]:
        """Return a case's evolution, as ``FixedMesh.evolutions`` does."""
        if system := self._trusted(case):
            return [[system.in_modes]]
        return self._mesh.evolutions(replace(case, _is_surveyed=True))

    def signals(self, case: Case) -> Signals | None:
        return self._mesh.signals(replace(case, _is_surveyed=True))

    def density(self, case: Case, earliest: float, places: Any) -> ArrivalDensity:
        """Return a case's first-passage densities, as ``FixedMesh.density`` does."""
        system, scaled = self._trusted(case), ScaledCase.of(case)
        if system is None:
            return self._mesh.density(replace(case, _is_surveyed=True), earliest, places)
        density = density_of(system.in_modes, case)
        if earliest == np.inf:
            return density
        finer = self.tail_system(scaled) or system
        return with_early_tails(finer, density, earliest, case.box.time_scale)

    def tail_system(self, scaled: ScaledCase) -> DenseSystem | None:
        """Return a case's system on halved cells, since a far tail falls steeply across each."""
        if len(fixed_nodes(scaled)) != len(self._fixed_nodes):
            return None
        nodes = self._moved_nodes(scaled)
        halved = np.sort(np.r_[nodes, (nodes[1:] + nodes[:-1]) / 2])
        return line_system(scaled, halved, _DEGREE_IN_A_TAIL + self._finer)


def _mass(evolution: Evolution) -> float:
    """Return the mass at the start, which is 1 without a reservoir, plus that in the end."""
    return evolution.initial_mass + float(evolution.capacities[-1, 0])


def states_only_a_tolerance(case: Case) -> bool:
    """Return whether the case leaves the mesh, the degree and the solver open."""
    settings = replace(case.fem, tolerance=None, max_unknowns=None, small_fractions=None)
    return settings == FemSettings()


def line_or_mesh(case: Case, finer: int, has_tails: bool) -> Discretisation | FixedLine:
    """Return what solves fastest near a case. With ``has_tails``, far tails count too."""
    if is_simple_line(case) and states_only_a_tolerance(case):
        line = FixedLine(case, finer, has_tails)
        if line.degree:
            return line
    return discretised(case, finer)
