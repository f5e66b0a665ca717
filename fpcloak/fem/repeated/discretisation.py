"""Choose a mesh and a degree for one case, and keep them for the cases near it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from fpcloak.arrays import Counts
from fpcloak.fem import solver
from fpcloak.fem.algebra.evolution import Evolution, evolve
from fpcloak.fem.algebra.in_time.piecewise import evolve_in_time
from fpcloak.fem.algebra.in_time.schedule import Schedule
from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.algebra.system import LinearSystem
from fpcloak.fem.discretisation.operators import MeshSystem, Operators
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.fem.image.first_passage import ImagePassage
from fpcloak.fem.image.grid_solution import GridSolution
from fpcloak.fem.readout.fractions import solution_of
from fpcloak.fem.readout.signals import Signals
from fpcloak.fem.readout.solution_fields import MeshFields
from fpcloak.fem.repeated.densities import density_on_a_grid, density_on_a_mesh
from fpcloak.fem.repeated.early_tail import with_early_tails
from fpcloak.fem.states.systems import system_on
from fpcloak.fem.time.solving import systems_in_time
from fpcloak.model.answers.amounts import in_amounts
from fpcloak.model.answers.arrival_density import ArrivalDensity
from fpcloak.model.answers.solutions import FemSolution
from fpcloak.model.case import Case
from fpcloak.model.fem_settings import MAX_DEGREE
from fpcloak.model.scaled import ScaledCase
from fpcloak.runtime.progress import silent

_ALONE = MPI.COMM_SELF
# Of the Krylov space on a mesh, and of all iterations on a grid. Differences must stand above it.
_KRYLOV_TOLERANCE, _GRID_TOLERANCE = 1e-9, 1e-5
# Of the steps and the spaces of a case that changes in time.
_TOLERANCE_IN_TIME = 1e-8
# It is enough for densities whose tails do not count.
_KRYLOV_TOLERANCE_WITHOUT_TAILS = 1e-7
# In L. More cells cost next to nothing in 1D, and the early tail needs them.
_CELL_ON_A_LINE = 0.06


class FixedMesh:
    """A fixed mesh is refined for one case and then reused, so that results vary smoothly.

    It meets the tolerance of ``case``, and its degree is then raised by ``finer``.
    """

    def __init__(self, case: Case, finer: int = 0, whole_potential: bool = False) -> None:
        scaled = ScaledCase.of(until_the_output(case))
        with solver.timed_work(case, _ALONE, 1):
            self._refinement = solver.refinement_for(scaled, _ALONE, whole_potential)
            if case.fem.degree and (case.fem.mesh_size or case.fem.mesh):
                degree = next(self._refinement.levels(case.fem.degree))[1]
            else:
                degree = solver.best_attempt(self._refinement, silent).attempt.fields.space.degree
        # Nearby cases then need not look for barriers.
        self._whole_potential = getattr(self._refinement.medium, "weighs_whole_potential", False)
        self.degree = min(degree + finer, MAX_DEGREE)
        self._space: Space | None = None
        self._glued = np.empty((0, 0))

    def follows(self, case: Case) -> bool:
        """Return whether the mesh can be moved to fit another case.

        If not, that case is meshed afresh, and its results may jump by the mesh's error.
        """
        scaled = ScaledCase.of(case)
        is_alike = case.is_radial == self._refinement.scaled.case.is_radial
        return is_alike and self._refinement.moved(scaled) is not None

    @contextmanager
    def _placed(self, case: Case, with_probes: bool = False) -> Iterator[tuple[Space, Any]]:
        """Give a case's space and medium on the moved mesh, or on a new one if it cannot move."""
        with solver.timed_work(case, _ALONE, 1):
            scaled = ScaledCase.of(case if with_probes else without_probes(case))
            own = solver.refinement_for(scaled, _ALONE, self._whole_potential)
            mesh = self._refinement.moved(scaled) if type(own) is type(self._refinement) else None
            mesh, scaled = mesh or self._refinement.remeshed(own), own.scaled
            if self._space is None or not np.array_equal(mesh.glued, self._glued):
                self._space = Space(MeshDomain.distribute(mesh, scaled, _ALONE), self.degree)
                self._glued, self._order = mesh.glued, self._space.domain.order
            space = copy(self._space)
            space.domain = replace(space.domain, scaled=scaled, cells=mesh.cells[self._order])
            yield space, own.medium

    @contextmanager
    def operators(self, case: Case) -> Iterator[Operators]:
        """Give the operators of a static case."""
        assert case.is_static, "only the adjoint asks for them, and it refuses other cases"
        with self._placed(case) as placed:
            yield (operators := Operators(*placed))
            operators.close()

    @contextmanager
    def systems(
        self, case: Case, with_probes: bool = False
    ) -> Iterator[list[tuple[Any, Schedule | None]]]:
        """Give a case's one system at t = 0, with its schedule if it changes in time."""
        with self._placed(case, with_probes) as placed:
            if case.changes_in_time:
                schedule = systems_in_time(*placed).schedule()
                with _first_system(schedule) as first:
                    yield [(first, schedule)]
            else:
                yield [(system := system_on(*placed), None)]
                system.close()

    def solution(self, case: Case, whole: bool = False) -> FemSolution:
        """Solve a case on this mesh, with curves and fields only if ``whole`` is set.

        The solution's error estimate leaves out the mesh's error.
        """
        with self._placed(case, with_probes=True) as placed:
            if case.changes_in_time:
                fields = solver.solved_fields(*placed, _TOLERANCE_IN_TIME)
            else:
                fields = MeshFields.of(system := system_on(*placed), _evolved(system))
                system.close()
            solution = solution_of(fields)[0]
            if whole:
                solution = replace(solution, curves=fields.curves()[0], evaluator=fields)
                solution = replace(solution, state_curves=fields.state_curves())
            if whole and fields.signals:
                solution = replace(solution, signal_curves=fields.signals.curves[0])
        # The estimate comes relative to the amount.
        solution = replace(solution, error_estimate=solution.error_estimate * solution.amount)
        return in_amounts(solution, case.amount_unit)

    def evolutions(self, case: Case) -> list[list[Evolution]]:
        """Return a case's evolutions as [scheme][part]. A mesh has one of each."""
        with self.systems(case) as [(system, schedule)]:
            return [[_evolved(system, schedule)]]

    def signals(self, case: Case) -> Signals | None:
        with self.systems(case, with_probes=True) as [(system, schedule)]:
            scaled = ScaledCase.of(case)
            return system.probes and Signals(_evolved(system, schedule), system.probes, scaled)

    def density(self, case: Case, earliest: float, places: Any) -> ArrivalDensity:
        """Return a case's first-passage densities up to its last output time.

        They keep their relative accuracy back to the time ``earliest``.
        """
        tolerance = _KRYLOV_TOLERANCE if earliest < np.inf else _KRYLOV_TOLERANCE_WITHOUT_TAILS
        with self.systems(case) as [(system, schedule)]:
            evolution = _evolved(system, schedule, tolerance)
            density = density_on_a_mesh(evolution, system, case, places)
            sinks = range(len(case.sinks)) if schedule else None
            return with_early_tails(system, density, earliest, case.box.time_scale, sinks)


def _first_system(schedule: Schedule) -> AbstractContextManager[LinearSystem]:
    return schedule.system_at(0.0, next(iter(schedule.spans())))


def until_the_output(case: Case) -> Case:
    """Return the case, to be followed no further than its last output time if it changes.

    Its shares and mean times are then unknown, but they can take most of a solve.
    """
    if not case.changes_in_time:
        return case
    short = copy(case)
    vars(short).update(vars(case), _ends_with_output=True)
    return short


def without_probes(case: Case) -> Case:
    """Return the case with the same medium and no probes, whose weights are slow to integrate."""
    if not case.probe_names:
        return case
    bare = copy(case)
    if not case.is_static:  # whose variants are checked against all of its names
        bare.__dict__["timetable"] = case.timetable
    vars(bare).update(vars(case), probes={}, probe_names=())
    return bare


def _evolved(
    system: MeshSystem, schedule: Schedule | None = None, tolerance: float = _KRYLOV_TOLERANCE
) -> Any:
    """Return the evolution of a system, or of the ``schedule`` that begins with it."""
    if schedule:
        return evolve_in_time(schedule, _TOLERANCE_IN_TIME)
    with resolvents(system) as solvers:
        if system.source is not None:  # a film that takes up little holds far less than 1
            steady = solvers.steady(system.source) + system.held
            tolerance *= np.clip(system.capacities[0] @ steady + system.load.sum(), 1e-12, 1)
        return evolve(solvers, tolerance, None)


class FixedGrid:
    """A fixed grid is an image's subdivision, which is chosen for one case and then reused.

    Each step of ``finer`` cuts the voxels about a third more finely.
    """

    def __init__(self, case: Case, finer: int = 0, cuts: Counts | None = None) -> None:
        cuts = np.array(solver.solve(case, _ALONE).cuts) if cuts is None else cuts
        self._cuts = cuts + finer * np.ceil(cuts / 3).astype(np.int64)

    def follows(self, case: Case) -> bool:
        return True

    @contextmanager
    def systems(self, case: Case) -> Iterator[list[tuple[Any, Schedule | None]]]:
        """Give both schemes' systems, for the pores that drain and for any sealed ones."""
        with solver.timed_work(case, _ALONE, 1), ExitStack() as stack:
            passage = ImagePassage(ScaledCase.of(case), _ALONE, silent)
            yield [
                _on_a_grid(problem, passage.scaled, stack)
                for slab, closed in passage.slabs(self._cuts)
                if slab.active.any()
                for problem in passage.problems(slab, closed)
            ]

    def solution(self, case: Case, whole: bool = True) -> FemSolution:
        """Solve a case on this grid, with iterations tight enough to take differences."""
        found = self.solved(case)
        return in_amounts(replace(found.solution, evaluator=found.fields), case.amount_unit)

    def solved(self, case: Case) -> GridSolution:
        """Solve a case for the solvers' unit of mass."""
        tight = replace(case.fem, tolerance=_GRID_TOLERANCE, image_grid=True)
        with solver.timed_work(case, _ALONE, 1):
            scaled = ScaledCase.of(replace(case, fem=tight))
            return ImagePassage(scaled, _ALONE, silent).with_cuts(self._cuts)

    def evolutions(self, case: Case) -> list[list[Evolution]]:
        """Return a case's evolutions as [scheme][part]: of pores that drain, and of sealed ones."""
        fields = self.solved(case).fields
        return [[part.evolution for part in scheme] for scheme in zip(*fields.pairs, strict=True)]

    def signals(self, case: Case) -> Signals | None:
        return self.solved(case).signals

    def density(self, case: Case, earliest: float, places: Any) -> ArrivalDensity:
        """Return a case's first-passage densities on this grid, which has no early tails."""
        return density_on_a_grid(self.solved(case).fields, places)


def _on_a_grid(problem: Any, scaled: ScaledCase, stack: ExitStack) -> tuple[Any, Schedule | None]:
    """Return a problem's system at t = 0, with its schedule if it changes in time."""
    if not scaled.case.changes_in_time:
        return stack.enter_context(problem.system(scaled)), None
    schedule = problem.schedule(scaled)
    return stack.enter_context(_first_system(schedule)), schedule


type Discretisation = FixedMesh | FixedGrid


def discretised(case: Case, finer: int = 0) -> Discretisation:
    """Return the fixed grid or mesh for a case, made ``finer`` by so many steps."""
    if case.voxels:
        return FixedGrid(case, finer)
    if case.box.dimension == 1 and not case.fem.mesh_size:
        size = _CELL_ON_A_LINE * case.box.length_scale / (1 + finer)
        case = replace(case, fem=replace(case.fem, mesh_size=size))
    return FixedMesh(case, finer)
