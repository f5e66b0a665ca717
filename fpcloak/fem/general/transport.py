"""Answer a question of long-time transport with coefficients and their stated error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from fpcloak.fem.algebra.resolvents import resolvents
from fpcloak.fem.convergence import Estimated, LimitReached, refine, require_finite
from fpcloak.fem.discretisation.operators import Operators
from fpcloak.fem.discretisation.space import MeshDomain, Space
from fpcloak.fem.dispersion.coefficients import STEPS_IN_TIME, Dispersion
from fpcloak.fem.dispersion.spreading import Spreading
from fpcloak.fem.general.adaptive_refinement import general_refinement
from fpcloak.fem.general.cell_problem import (
    Parts,
    indicators_of,
    periodic_solution,
    solution_across,
)
from fpcloak.fem.general.changing_medium import ChangingMedium
from fpcloak.fem.general.dispersion import MeshDispersion
from fpcloak.fem.general.general_medium import MeshedGeneralMedium
from fpcloak.fem.image.dispersion import ImageDispersion
from fpcloak.fem.image.transport import ImageTransport
from fpcloak.fem.meshes.refinement import Refinement
from fpcloak.fem.readout.caveats import missed_tolerance
from fpcloak.fem.solver import timed_work
from fpcloak.model.answers.transport import FemTransport
from fpcloak.model.fem_settings import FemSettings
from fpcloak.model.scaled import ScaledCase
from fpcloak.model.transport_question import Question
from fpcloak.runtime.mpi import together
from fpcloak.runtime.progress import Progress, silent

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class _TransportSolve:
    """This holds one solve, and the relative error that is known of it so far."""

    solution: Spreading
    space: Space
    unknowns: int
    error: float
    parts: Parts | None = None  # of a static medium
    limit: str | None = None  # the main cause of ``error``, if no finer mesh would remove it


type _Solve = Callable[[MeshDomain, int, _TransportSolve | None], _TransportSolve]


def solve_transport(
    question: Question, comm: MPI.Intracomm, threads: int | None, progress: Progress = silent
) -> FemTransport:
    """Return the effective diffusivity and velocity, or the conductance between two faces.

    It refines the mesh, or an image's grid, until the tolerance is met. Collective.
    """
    case = question.with_faces("absorbing", "absorbing")
    with timed_work(case, comm, threads) as (team, seconds):
        if case.voxels:
            found = (
                ImageTransport(question, team, progress).solve()
                if case.is_static
                else ImageDispersion(case, team, progress).solve()
            )
            return replace(found, seconds=comm.bcast(seconds()))
        with together(team):
            kind = MeshedGeneralMedium if case.is_static else ChangingMedium
            medium = kind(ScaledCase.of(case), whole_potential=bool(question.across))
            refinement = general_refinement(medium, team)
        solve = partial(_solved, question, refinement) if case.is_static else _Changing(refinement)
        best, limit = refine(_trials(solve, refinement))
        warnings = refinement.caveats(best.space.domain)
        if not case.is_static:
            warnings += _unused_solver_settings(case.fem)
        if limit:
            error = f"the estimated relative error is {best.error:.1e}"
            warnings.append(missed_tolerance(case.fem, error, limit))
        found = _in_units(question, best, medium.weight_unit)
        return replace(found, warnings=tuple(warnings), seconds=comm.bcast(seconds()))


def _trials(solve: _Solve, refinement: Refinement) -> Iterator[Estimated[_TransportSolve]]:
    """Yield ever finer solves, each with the error that the degree below shows."""
    for latest, below in refinement.pairs(solve):
        change = np.array(latest.solution.change_from(below.solution))
        of_mesh = float(refinement.mesh_errors([change], latest.space.degree)[0])
        require_finite(of_mesh)
        error = latest.error + of_mesh + refinement.corner_error + latest.space.domain.misplaced
        yield Estimated(replace(latest, error=error), error / refinement.tolerance)
        if latest.limit and latest.error > max(refinement.tolerance, of_mesh):
            raise LimitReached(latest.limit)
        refinement.aim(
            of_mesh / refinement.tolerance, 0.0, np.zeros(len(latest.space.domain.cells))
        )


def _solved(
    question: Question,
    refinement: Refinement,
    domain: MeshDomain,
    degree: int,
    below: _TransportSolve | None,
) -> _TransportSolve:
    """Solve the transport problem at one degree, and show the refinement where its error lies."""
    parts = (below and below.parts) or Parts.of(domain)
    operators = Operators(Space(domain, degree), refinement.medium)
    with resolvents(operators) as solvers:
        if question.across:
            solution = solution_across(solvers, parts, question.axis)
        else:
            solution = periodic_solution(solvers, parts)
        if below:
            refinement.inspect(partial(indicators_of, operators, solution), domain)
    operators.close()
    rounding = solvers.rounding + refinement.medium.rounding + _ROUNDING
    return _TransportSolve(solution, operators.space, operators.space.unknowns, rounding, parts)


class _Changing:
    """This does what ``_solved`` does, for a medium with states or a period.

    The first solve on each mesh finds how many steps in time it takes, and their error.
    """

    def __init__(self, refinement: Refinement) -> None:
        self._refinement = refinement
        self._latest: Dispersion | None = None

    def __call__(
        self, domain: MeshDomain, degree: int, below: _TransportSolve | None
    ) -> _TransportSolve:
        refinement, space = self._refinement, Space(domain, degree)
        problem = MeshDispersion(space, refinement)
        self._latest = found = problem.solve(self._latest, recheck=below is None)
        if below:
            refinement.inspect(partial(problem.indicators, found), domain)
        error = found.error + refinement.medium.rounding + _ROUNDING
        limit = STEPS_IN_TIME if found.time_error > found.solver_error else "rounding"
        return _TransportSolve(found, space, found.unknowns, error, limit=limit)


def _unused_solver_settings(settings: FemSettings) -> list[str]:
    """Warn of the settings that a mesh with states or a period has no use for."""
    if settings.solver != "iterative" and not settings.petsc_options:
        return []
    key = "fem.petsc_options" if settings.petsc_options else 'fem.solver = "iterative"'
    return [f"With states or a period, transport on a mesh factorises, so {key} plays no part."]


def _in_units(question: Question, best: _TransportSolve, weight_unit: float) -> FemTransport:
    """Return a solve's transport coefficients in the case's units."""
    box, solution = question.lasting.box, best.solution
    if not question.across:
        solution.require_one_velocity(best.error)
        return solution.as_periodic(box, best.error, best.unknowns, best.space.degree)
    found = solution.as_volumes(box, best.error, best.unknowns, best.space.degree)
    conductance = question.conductance(solution.spreading[0, 0] * weight_unit)
    tortuosity = question.tortuosity(found.porosity, conductance)
    return replace(found, conductance=conductance, tortuosity=tortuosity)
